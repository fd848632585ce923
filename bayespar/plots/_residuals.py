"""Plots of the dependence that a model has left unexplained."""

from typing import Any

import numpy as np
import pandas as pd

from bayespar._areas import areas_of
from bayespar._design.panel import stack
from bayespar._errors import InputError
from bayespar._results.fit import normal_quantile
from bayespar._weights import Stacked, align, scaled
from bayespar._weights.named import Named
from bayespar.plots._common import (
    COLOURS,
    GUIDE,
    MANY,
    at_ml,
    axes,
    by_unit,
    colours,
    model_of,
    plain,
    residuals_of,
    weights_named,
)
from bayespar.plots._units import by_area, is_of_pairs


def moran(result: Any, model: Any = None, *, weights: Any = None, ax: Any = None) -> Any:
    """W z against z, with the line of slope z'Wz / z'z, and Moran's I = slope * n / sum(W).

    z is the centred residuals of a result, or any Series by id together with `weights`. Those are
    row-standardised; the default is the model's own W. n counts the units that have neighbours.
    If that W links areas, z is each area's sum of residuals over the root of its number of rows.
    A panel has a point for each row, whose neighbours are those of its own period. Of several
    matrices, the default is the links of any, and `weights` may name one.
    """
    raw = isinstance(result, pd.Series | np.ndarray | list)
    model = None if raw and model is None else model_of(result, model)
    if weights is None and (model is None or model.weights is None):
        raise InputError("A Moran scatter needs neighbours. Pass weights=.")
    scale = model._design.scale if weights is None else "row"
    areas = areas_of(model._spec) if weights is None else None
    weights = weights_named(None if model is None else model.weights, weights)
    axis = "Its spatial lag"
    if isinstance(weights, Named):
        axis += f",\non the links of any of {plain(', '.join(weights.parts))}"
    name = (getattr(result, "name", None) or "Value") if raw else "Residual"
    if areas is not None and raw:
        z, averaged = by_area(result, model, areas)
        name = f"{name}, mean by {areas.columns[0]}" if averaged else name
    elif areas is not None:
        z = areas.totals(residuals_of(result, model)).to_numpy()
        name = f"Sum of residuals / √rows, by {areas.columns[0]}"
    elif model is not None and (panel := model._design.panel) is not None:
        if raw and not is_of_pairs(result, panel):
            if isinstance(weights, Stacked):
                raise InputError("The links change by period. Pass one period's as weights=.")
            weights = align(weights, panel.units)
        elif not isinstance(weights, Stacked):
            weights = stack([weights] * len(panel.periods), panel, "drop")
        z = by_unit(result, weights.ids) if raw else residuals_of(result, model)
        name = f"{name} in each {panel.periods.name}" if isinstance(weights, Stacked) else name
    else:
        if model is not None:
            weights = align(weights, model._design.ids)
        elif weights.positional and isinstance(result, pd.Series):
            weights = align(weights, result.index)
        z = by_unit(result, weights.ids) if raw else residuals_of(result, model)
    if (missing := np.isnan(z)).any():
        z, weights = z[~missing], weights.subset(weights.ids[~missing])
    if not np.ptp(z) or not weights.sparse.nnz:
        raise InputError("Moran's I needs values that vary, and links between their units.")
    z, matrix = z - z.mean(), scaled(weights, scale).matrix
    lagged = matrix @ z
    slope = z @ lagged / (z @ z)
    statistic = slope * (weights.n - len(weights.islands)) / matrix.sum()
    ax = axes(ax)
    if len(z) > MANY:
        cells = ax.hexbin(z, lagged, gridsize=70, bins="log", mincnt=1, linewidths=0.1)
        ax.figure.colorbar(cells, ax=ax, label="Units")
    else:
        size = float(np.clip(4000 / len(z), 5, 25))
        ax.scatter(z, lagged, s=size, color=COLOURS[0], alpha=0.65, linewidths=0)
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ends = np.array([z.min(), z.max()])
    ax.plot(
        ends, lagged.mean() + slope * ends, color=COLOURS[1], label=f"Moran's I = {statistic:.3f}"
    )
    ax.set(xlabel=f"{plain(name)}, centred", ylabel=axis)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def correlogram(
    result: Any, model: Any = None, *, alpha: float = 0.05, ax: Any = None, **options: Any
) -> Any:
    """Moran's I of the residuals by the number of links between units, one line a direction.

    The pale bars hold 1 - alpha of the values that the fitted model would give, by the normal
    approximation. `options`, such as `orders` and `directions`, go to `model.correlogram`.
    """
    z = normal_quantile(alpha)
    model = model_of(result, model)
    if options.get("weights") is not None:
        options["weights"] = weights_named(model.weights, options["weights"])
    table = model.correlogram(result, **options)
    ax, lines = axes(ax), table.groupby("direction", sort=False)
    ax.use_sticky_edges, width = False, 0.5 / lines.ngroups
    for k, ((direction, rows), colour) in enumerate(
        zip(lines, colours(lines.ngroups), strict=True)
    ):
        at, half = rows["order"] + width * (k - (lines.ngroups - 1) / 2), z * rows["sd"]
        band = None if k else f"{100 - 100 * alpha:g}% range under the model"
        ax.bar(at, 2 * half, width, rows["expected"] - half, color=colour, alpha=0.2, label=band)
        label = "residuals" if direction == "all" else f"{direction}°"
        ax.plot(at, rows["moran"], "o-", color=colour, label=label)
    ax.axhline(0, **GUIDE)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="Links apart", ylabel="Moran's I" + at_ml(result))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax
