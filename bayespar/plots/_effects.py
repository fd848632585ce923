"""A term's effects with their intervals, and maps of relative risk."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespar._areas import effect_columns
from bayespar._design.calls import on_map
from bayespar._errors import choose
from bayespar._models.model import Model
from bayespar._models.results import Result
from bayespar.plots._common import COLOURS, GUIDE, axes, in_period, model_of, period_name, plain
from bayespar.plots._maps import choropleth

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "risk": "Relative risk",
    "adjusted": "Relative risk, adjusted for covariates",
    "risk_exceedance": "P(relative risk > {:g})",
    "adjusted_exceedance": "P(adjusted risk > {:g})",
}


def intervals(table: pd.DataFrame, *, ranked: bool, ax: "Axes") -> None:
    """A term's effects with their intervals: in the order of its levels, or by size."""
    table = table.sort_values("mean") if ranked else table
    curve = not ranked and table.index.dtype.kind == "f"
    at = table.index.to_numpy() if curve else np.arange(len(table))
    name, ends = (
        plain(" and ".join(map(str, table.index.names))),
        (at, table["lower"], table["upper"]),
    )
    dots = "." * (len(at) <= 100)
    if ranked:
        ax.vlines(*ends, color=COLOURS[5], linewidth=1)
    else:
        ax.fill_between(*ends, color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(at, table["mean"], dots if ranked and dots else f"{dots}-", color=COLOURS[0])
    ax.axhline(0, **GUIDE)
    if not curve:
        ticks = at[:0] if ranked else at[:: -(-len(at) // 6)]
        ax.set_xticks(ticks, [plain(period_name(level)) for level in table.index[ticks]])
    ax.set(xlabel=f"{name}, by size of effect" if ranked else name, ylabel="Effect")


def is_field(model: Model, term: str) -> bool:
    """Whether the term's levels are places or groups, which have no order of their own."""
    if term in effect_columns(model._spec):
        return (panel := model._design.panel) is None or term != panel.periods.name
    return term.partition("(")[0].strip() in {
        "field",
        *(call.kind for call in on_map(model.formula)),
    }


def effects(
    result: Result,
    term: str,
    model: Model | None = None,
    *,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """A term's effects and intervals: the curve of "s(x)", a series in order, a field by size.

    The name of a panel's unit or period, or of a column in `absorb`, gives its effects.
    """
    model = model_of(result, model)
    table, ax = model.term_effects(result, term, alpha), axes(ax)
    intervals(table, ranked=is_field(model, term), ax=ax)
    return ax


def risk_map(
    table: pd.DataFrame,
    model: Model,
    *,
    column: str,
    period: object,
    coords: object = None,
    ax: "Axes | None",
) -> "Axes":
    """One column of `relative_risks`. The scale is that of all periods, so that they compare."""
    choose(
        "column", column, [name for name in _LABELS if name in table], "not there for this model"
    )
    label = _LABELS[column].format(table.attrs["threshold"])
    values = in_period(table[column].rename(label), model, period)
    if column.endswith("exceedance"):
        return choropleth(values, model, coords=coords, centre=0.5, limits=(0, 1), ax=ax)
    reach = float(np.exp(np.quantile(np.abs(np.log(table[column])), 0.995)))
    limits = None if period is None or reach <= 1 else (1 / reach, reach)
    return choropleth(values, model, coords=coords, centre=1.0, limits=limits, ax=ax)


def risks(
    result: Result,
    model: Model | None = None,
    *,
    column: str = "risk",
    period: object = None,
    threshold: float = 1.0,
    reference: float | None = None,
    coords: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A map of `Model.relative_risks`, on a log scale about 1.

    `column` is "risk", "adjusted", "risk_exceedance" or "adjusted_exceedance". `period` picks one
    of a panel or a field in time. An area with several rows shows their mean.
    """
    model = model_of(result, model)
    table = model.relative_risks(result, threshold=threshold, reference=reference)
    return risk_map(table, model, column=column, period=period, coords=coords, ax=ax)
