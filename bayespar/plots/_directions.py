"""A DCAR's dependence by direction."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespar._analysis.directions import by_direction
from bayespar._models.model import Model
from bayespar._models.results import Result, uncertainty
from bayespar._results.fit import normal_quantile
from bayespar.plots._common import COLOURS, GUIDE, axes, model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COMPASS = {0: "E-W", 45: "NE-SW", 90: "N-S", 135: "NW-SE", 180: "E-W"}


def directions(
    result: Result, model: Model | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
) -> "Axes":
    """A link's coefficient against its angle, in a band of 1 - alpha intervals at each angle.

    Smooth directions give a wave, and sectors give steps. A CAR would be a level line.
    """
    normal_quantile(alpha)
    own = model_of(result, model)
    angles = np.linspace(0, 180, 721)[:-1]
    table = by_direction(own._spec, uncertainty(own, result), alpha, angles)
    drawn: Axes = axes(ax)
    band = f"{100 - 100 * alpha:g}% at each angle"
    drawn.fill_between(
        angles, table["lower"], table["upper"], color=COLOURS[0], alpha=0.2, linewidth=0, label=band
    )
    drawn.plot(angles, table["mean"], color=COLOURS[0], label="delta")
    drawn.axhline(table["mean"].mean(), linestyle=":", label="its mean", **GUIDE)
    drawn.axhline(0, **GUIDE)
    drawn.set_xticks(list(_COMPASS), [f"{angle}°\n{name}" for angle, name in _COMPASS.items()])
    drawn.set(
        xlim=(0, 180), xlabel="Direction, anticlockwise from east", ylabel="A link's coefficient"
    )
    drawn.legend(frameon=False)
    return drawn


def against_rotation(table: pd.DataFrame, alpha: float, ax: "Axes") -> "Axes":
    """The p-values of a profile over rotation."""
    ax.plot(table["rotation"], table["pvalue"], "o-", color=COLOURS[0], label="equal deltas")
    ax.axhline(alpha, linestyle=":", label=f"{alpha:g}", **GUIDE)
    ax.set(xlabel="Rotation of the sectors, in degrees", ylabel="p-value", ylim=(0, 1))
    ax.legend(frameon=False)
    return ax
