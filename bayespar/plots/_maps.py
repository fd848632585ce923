"""Maps: values by unit, and the links between units."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._areas import areas_of, effect_columns, last_rows, last_weights
from bayespar._errors import InputError
from bayespar._precision.dcar import sectors
from bayespar._results.fit import Fit
from bayespar._spec.options import Options
from bayespar._weights import Points, align, as_weights, bearings
from bayespar._weights.named import Named
from bayespar.plots._common import (
    MANY,
    axes,
    colours,
    in_period,
    model_of,
    period_name,
    plain,
    residuals_of,
    weights_named,
)
from bayespar.plots._units import mapped, placed


def _polygons(ax: Any, shapes: Any, **style: Any) -> Any:
    from matplotlib.collections import PatchCollection
    from shapely.plotting import patch_from_polygon

    patches = [patch_from_polygon(shape) for shape in shapes]
    width = min(0.5, 10 / np.sqrt(len(shapes)))
    drawn = PatchCollection(patches, linewidth=width, rasterized=len(shapes) > MANY, **style)
    return ax.add_collection(drawn)


def _frame(ax: Any, points: Points) -> None:
    """True shapes, and no ticks."""
    latitude = np.radians(np.clip(points.xy[:, 1].mean(), -80, 80)) if points.geographic else 0
    ax.set_aspect(1 / np.cos(latitude))
    ax.autoscale_view()
    ax.set_axis_off()


def _round_ratios(low: float, high: float) -> np.ndarray:
    """A few round numbers that lie about evenly on a log scale."""
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in (
        [1],
        [1, 2, 5],
        [1, 1.5, 2, 3, 5, 7],
        [1, 1.1, 1.25, 1.5, 2, 3, 4, 5, 6, 7, 8, 9],
    ):
        ticks = np.outer(decades, steps).ravel()
        if len(ticks := ticks[(low <= ticks) & (ticks <= high)]) >= 4:
            return ticks
    return np.array([float(f"{tick:.3g}") for tick in np.geomspace(low, high, 7)[1::2]])


def choropleth(
    values: Any,
    model: Any = None,
    *,
    coords: Any = None,
    centre: float | None = None,
    limits: tuple[float, float] | None = None,
    log: bool | None = None,
    ax: Any = None,
) -> Any:
    """A map of one value for each unit, such as a column of predictions or of impacts.

    `values` is a Series indexed by id. The places are `coords` (a GeoDataFrame, or two columns),
    else the model's geometry. With `centre`, the colours diverge from that value. `limits` fixes
    the ends of the scale, so that maps can share it. Missing values are grey. With `log` the scale
    is logarithmic, as it is by default for ratios about `centre=1`. Zeros take its lowest colour.

    A model whose rows lie in areas, as with `car(area)`, is mapped by area. Its `values` and
    `coords` may be by area, as `term_effects` gives them, or by row, and are then averaged.
    A panel is mapped by unit in the same way. Fixed effects from `term_effects` can be mapped.
    """
    from matplotlib import colormaps
    from matplotlib.colors import FuncNorm, LogNorm, Normalize, TwoSlopeNorm

    model = None if model is None else model_of(model, None if isinstance(model, Fit) else model)
    if model is not None:
        ids = model._design.ids
    elif isinstance(values, pd.Series):
        ids = values.index
    else:
        ids = coords.index if isinstance(coords, pd.DataFrame) else pd.RangeIndex(len(values))
    numbers, (_, points, shapes), averaged = mapped(values, model, coords, ids)
    count = len(numbers)
    # Among many units, a few wild values would leave the rest in one colour.
    tail = 0.005 if count > 1000 else 0
    low, high = np.nanquantile(numbers, [tail, 1 - tail])
    positive = min(np.nanmax(numbers), 1 if centre is None else centre, *(limits or [1])) > 0
    positive &= np.nanmin(numbers) >= 0
    if log and not positive:
        raise InputError(
            "A log scale needs limits and a centre above zero, and no value below. Leave log= out."
        )
    if log := (centre == 1 and positive if log is None else log):
        low, high = np.quantile(numbers[numbers > 0], [tail, 1 - tail])
        middle = np.sqrt(low * high) if centre is None else centre
        ratio = max(high / middle, middle / low, 1.01)
        low, high = middle / ratio, middle * ratio
    elif centre is not None:
        half = max(high - centre, centre - low) or 1.0
        low, high = centre - half, centre + half
    if limits is not None:
        low, high = limits
        if not low < ((low + high) / 2 if centre is None else centre) < high:
            raise InputError(
                f"limits={limits!r} must be (low, high), with any centre between them."
            )
    norm = Normalize(low, high) if centre is None else TwoSlopeNorm(centre, low, high)
    if log:
        norm = LogNorm(low, high)
    if log and centre is not None and not np.isclose(low * high, centre**2):
        # Each side of the centre takes half of the colours.
        ends = np.log([low, centre, high]), [0, 0.5, 1]
        there, back = (
            lambda v: np.interp(np.log(v), *ends),
            lambda v: np.exp(np.interp(v, *ends[::-1])),
        )
        norm = FuncNorm((there, back), low, high)
    palette = colormaps["viridis" if centre is None else "RdBu_r"].with_extremes(bad="0.75")
    ax = axes(ax)
    if shapes is None:
        size = float(np.clip(max(60_000 / count, 900 / np.sqrt(count)), 1, 80))
        style = {"linewidths": 0.3 * (count < 1000), "rasterized": count > MANY}
        drawn = ax.scatter(*points.xy.T, s=size, edgecolors="0.4", **style)
    else:
        drawn = _polygons(ax, shapes, edgecolor="0.4")
    numbers = np.where(numbers == 0, low / 2, numbers) if log else numbers
    drawn.set(array=numbers, cmap=palette, norm=norm)
    label = plain(", ".join(filter(None, [str(getattr(values, "name", None) or ""), averaged])))
    beyond = "both" if np.any((numbers < low) | (numbers > high)) else "neither"
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.8, label=label, extend=beyond)
    if log:
        ticks = _round_ratios(low, high)
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        bar.minorticks_off()
    _frame(ax, points)
    return ax


def fitted(
    result: Any, model: Any = None, *, period: object = None, coords: Any = None, ax: Any = None
) -> Any:
    """A map of the fitted values: the trend plus what the neighbours add to it.

    A panel shows each unit's mean over the periods, or one `period`.
    """
    model = model_of(result, model)
    design = model._design
    values = design.y - residuals_of(result, model)
    named = pd.Series(values, design.ids, name=f"Fitted {design.response}")
    return choropleth(in_period(named, model, period), model, coords=coords, ax=ax)


def residuals(
    result: Any, model: Any = None, *, period: object = None, coords: Any = None, ax: Any = None
) -> Any:
    """A map of the response less its fitted values, red above zero and blue below.

    A panel shows each unit's mean over the periods, or one `period`. Effects of the units take up
    those means, so with them the default is the last period.
    """
    model = model_of(result, model)
    design, panel = model._design, model._design.panel
    named = pd.Series(
        residuals_of(result, model), design.ids, name=f"Residual of {design.response}"
    )
    if period is None and panel is not None and panel.units.name in effect_columns(model._spec):
        period = panel.periods[panel.period_codes[named.notna()].max()]
    return choropleth(in_period(named, model, period), model, coords=coords, centre=0.0, ax=ax)


def _links(ax: Any, start: np.ndarray, end: np.ndarray, **style: Any) -> None:
    from matplotlib.collections import LineCollection

    # A path broken by NaN draws a thousand links for the cost of one.
    path = np.stack([start, end, np.full_like(start, np.nan)], axis=1).reshape(-1, 2)
    pieces = np.split(path, np.arange(3000, len(path), 3000))
    ax.add_collection(LineCollection(pieces, rasterized=len(start) > MANY, **style))


def neighbours(
    source: Any,
    *,
    weights: object = None,
    coords: Any = None,
    directions: int | None = None,
    rotation: float | None = None,
    ax: Any = None,
) -> Any:
    """The neighbour graph, with each link coloured by its direction, and islands marked.

    `source` is a model, a fit, or `Weights` with `coords`. The sectors are those of `DCAR`, in
    degrees anticlockwise from east. The default is the model's own, or two; for smooth ones, four.
    Weights that change by period are those of the last. Several matrices are drawn as one, unless
    `weights` names one of them. It may also be other `Weights` on the model's units.
    """
    model = source.model if isinstance(source, Fit) else source
    model = model if hasattr(model, "_spec") else None
    own = as_weights(source) if model is None else model.weights or model._design.durbin_weights
    if (chosen := weights_named(own, weights)) is None:
        raise InputError("This model has no weights, so it has no neighbours to draw.")
    together = ", ".join(chosen.parts) if isinstance(chosen, Named) else ""
    weights, period = last_weights(chosen)
    if weights.positional and own is not None and not own.positional:
        weights = align(weights, last_weights(own)[0].ids)
    options = Options() if model is None else model._spec.options
    areas = None if model is None else areas_of(model._spec)
    shown, points, shapes = placed(model, coords, weights.ids, areas)
    pairs = sparse.triu((weights.sparse + weights.sparse.T)[shown][:, shown]).tocoo()
    measured = options.points if areas is None else options.unit_points
    if measured is None or coords is not None:
        angles = bearings(points, pairs.row, pairs.col)
    else:
        rows = shown
        if model is not None and areas is None and (panel := model._design.panel) is not None:
            rows = last_rows(panel)[panel.units.get_indexer(weights.ids)]
        angles = bearings(measured, rows[pairs.row], rows[pairs.col])
    directed = ~np.isnan(angles)
    start, end = points.xy[pairs.row[directed]], points.xy[pairs.col[directed]]
    count, turn = (
        (4, 0.0) if isinstance(options.directions, str) else (options.directions, options.rotation)
    )
    sector, labels = sectors(
        angles[directed],
        count if directions is None else directions,
        turn if rotation is None else rotation,
    )
    ax, width = axes(ax), float(np.clip(20 / np.sqrt(weights.n), 0.1, 1.3))
    if shapes is not None:
        _polygons(ax, shapes, facecolor="0.96", edgecolor="0.75")
    for k, (label, colour) in enumerate(zip(labels, colours(len(labels)), strict=True)):
        own = sector == k
        text = f"{label}° ({own.sum():,} pairs)" if len(labels) > 1 else f"{own.sum():,} pairs"
        _links(ax, start[own], end[own], color=colour, linewidth=width, label=text)
    if weights.n <= MANY:
        ax.scatter(*points.xy.T, s=7 * width**2, color="0.15", linewidths=0, zorder=3)
    alone = np.diff(weights.sparse.indptr)[shown] == 0
    if alone.any():
        text = f"islands ({alone.sum():,})"
        ax.scatter(*points.xy[alone].T, marker="x", color="black", label=text, zorder=4)
    ax.update_datalim(points.xy)
    # A legend wider than a narrow panel would squeeze the map to nothing.
    columns = 3 if ax.get_position().width > 0.4 else 1 + (len(labels) > 2)
    legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, frameon=False)
    if lost := weights.n - len(shown):
        legend.set_title(f"Not drawn: {lost:,} of {weights.n:,} areas, which have no rows")
    elif period is not None:
        legend.set_title(f"Links in {plain(period_name(period))}")
    elif together:
        legend.set_title(f"Links in any of {plain(together)}")
    for handle in legend.legend_handles:
        handle.set_linewidth(2)
    _frame(ax, points)
    return ax
