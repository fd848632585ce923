"""Plots of what was estimated."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from bayespar._analysis.directions import directional_parts
from bayespar._analysis.horizons import Horizon
from bayespar._errors import InputError, examples
from bayespar._logdet.region import directions as unit_vectors
from bayespar._logdet.region import largest
from bayespar._models.results import uncertainty
from bayespar._precision import Directional
from bayespar._results.fit import Fit, normal_quantile
from bayespar.plots._common import COLOURS, GUIDE, at_ml, axes, colours, model_of, plain
from bayespar.plots._directions import against_rotation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"direct": "o", "indirect": "s", "total": "D"}


def _fixed(result: object) -> tuple[str, ...]:
    return tuple(result._estimate.fixed) if isinstance(result, Fit) else ()


def profile(
    result: Any,
    model: Any = None,
    *,
    parameter: str | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """The profile log-likelihood less its maximum, with the 1 - alpha likelihood-ratio region.

    Two spatial parameters give contours, unless `parameter` names one of them. "rotation" draws
    the p-value of a DCAR's equal deltas as its sectors turn.
    """
    model, drop = model_of(result, model), normal_quantile(alpha) ** 2 / 2
    # A small map's contours reach the edge of the region, which a coarse grid leaves ragged.
    fine = parameter is None and model._spec.reducible and len(model._design.y) <= 200
    table = model.profile(result, parameter, points=81 if fine else None)
    if table.columns[0] == "rotation" and "pvalue" in table:
        return against_rotation(table, alpha, axes(ax))
    names = list(table.columns[: table.columns.get_loc("llf")])
    height, best = table["llf"] - table["llf"].max(), table.loc[table["llf"].idxmax()]
    ax, level = axes(ax), f"{100 - 100 * alpha:g}%"
    if parameter is None and len(names) == 2:
        grid = table.assign(llf=height).pivot(index=names[1], columns=names[0], values="llf")
        surface = grid.columns, grid.index, grid.to_numpy()
        drop = chdtri(2, alpha) / 2
        bands = np.linspace(-np.ceil(max(10, 2 * drop)), 0, 11)
        filled = ax.contourf(*surface, levels=bands, cmap="Blues", extend="min")
        ax.figure.colorbar(filled, ax=ax, label="Log-likelihood less its maximum" + at_ml(result))
        ax.contour(*surface, levels=[-drop], colors=COLOURS[1], linestyles="solid")
        ax.plot([], [], color=COLOURS[1], label=f"{level} region")
        ax.plot(*best[names], "o", color=COLOURS[1], markeredgecolor="white", label="maximum")
        ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    else:
        name = parameter or names[0]
        ax.plot(table[name], height, color=COLOURS[0])
        ax.plot(best[name], 0, "o", color=COLOURS[1], label=f"{plain(name)} = {best[name]:.4g}")
        ends = model.profile_intervals(result, [name], alpha=alpha).loc[name, ["lower", "upper"]]
        text = "{} interval: {:.4g} to {:.4g}".format(level, *ends)
        ax.plot(ends, [-drop, -drop], color=COLOURS[1], marker="|", label=text)
        # Beside the edge the curve falls without limit, which would flatten its top.
        ax.set_ylim(max(ax.get_ylim()[0], -max(15, 2 * drop)), 0.7)
        label = "Profile log-likelihood less its maximum" + at_ml(result).replace(" ", "\n", 1)
        ax.set(xlabel=plain(name), ylabel=label)
    held = (f"{plain(name)} fixed at {result.params[name]:.4g}" for name in _fixed(result))
    ax.legend(loc="best", title="\n".join(held) or None)
    return ax


def impacts(
    result: Any,
    model: Any = None,
    *,
    terms: Any = None,
    alpha: float = 0.05,
    horizon: Horizon = "short",
    by: str = "term",
    ax: Any = None,
) -> Any:
    """The average direct, indirect and total impacts of `terms`, with 1 - alpha intervals.

    With `by="variable"` they are those of `Model.impacts`, and `terms` names variables.
    In a dynamic panel, `horizon` is that of `Model.impacts`. A list, such as
    `[*range(11), "long"]`, draws their path: all three for one term, or the totals of several.
    """
    model = model_of(result, model)
    table = model.impacts(result, alpha, horizon=horizon, by=by)
    names = list(table.index.unique(-1))
    wanted = list(names if terms is None else [terms] if isinstance(terms, str) else terms)
    if not wanted or not set(wanted) <= set(names):
        known = f"Choose among {', '.join(names)}." if names else "Add a term to it."
        raise InputError(f"The formula has no such {by}s with impacts. {known}")
    response = plain(model._design.response)
    if table.attrs["scale"] != "response":
        response += f" ({table.attrs['scale']} scale)"
    label = f"on {response}, with {100 - 100 * alpha:g}% intervals"
    own, ax = ax is None, axes(ax)
    if table.index.nlevels > 1:
        _paths(table, wanted, ax)
        what = f"Impact of {plain(wanted[0])}" if len(wanted) == 1 else "Total impact"
        ax.set(xlabel="Periods after a lasting change", ylabel=f"{what}\n{label}")
    else:
        if own:
            ax.figure.set_figheight(min(1.6 + 0.6 * len(wanted), 40))
        _side_by_side(table.loc[wanted], ax)
        runs = {"short": "Short-run impact", "long": "Long-run impact"}
        what = runs.get(str(horizon), f"Impact at horizon {horizon}")
        ax.set_xlabel(f"{what if model._design.dynamic else 'Impact'} {label}")
    title = None
    if shared := table.attrs.get("shared_variables"):
        title = f"By term: no row is the whole effect of {plain(examples(shared, most=3))}"
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, title=title)
    return ax


def _side_by_side(table: pd.DataFrame, ax: "Axes") -> None:
    rows = np.arange(len(table))
    for k, (kind, marker) in enumerate(_MARKERS.items()):
        height = rows + 0.22 * (k - 1)
        ax.hlines(height, table[f"{kind}_lower"], table[f"{kind}_upper"], color=COLOURS[k])
        ax.plot(table[kind], height, marker, color=COLOURS[k], markersize=5, label=kind)
    ax.axvline(0, **GUIDE)
    ax.set_yticks(rows, [plain(term) for term in table.index])
    ax.set_ylim(len(rows) - 0.5, -0.5)


def _paths(table: pd.DataFrame, terms: list[str], ax: "Axes") -> None:
    """Lines in bands over the numbered horizons. The long run stands apart, on the right."""
    lines = {plain(term): (term, "total") for term in terms}
    if len(terms) == 1:
        lines = {kind: (terms[0], kind) for kind in _MARKERS}
    named = {"short": 0, "long": np.inf}
    steps = np.array([named.get(h, h) for h in table.index.get_level_values(0)], float)
    finite = np.unique(steps[np.isfinite(steps)])
    last = finite.max(initial=0)
    far = last + 0.3 * max(last, 1)
    for k, (label, colour) in enumerate(zip(lines, colours(len(lines)), strict=True)):
        term, kind = lines[label]
        rows = table[[kind, f"{kind}_lower", f"{kind}_upper"]].set_axis(steps)
        rows = rows[table.index.get_level_values(1) == term].sort_index()
        path, limit = rows[rows.index < np.inf], rows[rows.index == np.inf].to_numpy()
        ax.fill_between(path.index, *path.to_numpy().T[1:], color=colour, alpha=0.2, linewidth=0)
        ax.plot(path[kind], f"{_MARKERS[kind]}-", color=colour, markersize=3, label=label)
        at = np.full(len(limit), far * (1 + 0.06 * ((k + 0.5) / len(lines) - 0.5)))
        ax.vlines(at, limit[:, 1], limit[:, 2], color=colour)
        ax.plot(at, limit[:, 0], _MARKERS[kind], color=colour, markersize=5)
    ticks = {step: f"{step:g}" for step in finite[:: 1 + len(finite) // 9]}
    ticks |= {far: "long run"} if np.isinf(steps).any() else {}
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.axhline(0, **GUIDE)


def _outline(errors: Directional, inside: np.ndarray, pair: list[int]) -> np.ndarray:
    """The edge of the admissible region as it is seen along the other deltas."""
    from scipy.spatial import ConvexHull

    rays = np.vstack([unit_vectors(errors.size, 300 * (errors.size - 1) ** 2), inside[:500]])
    rays, region = rays[rays.any(axis=1)], errors.determinant.whole_region()
    reach = np.concatenate([largest(some, region) for some in np.array_split(rays, 50)])
    edge = (rays / reach[:, None])[:, pair]
    return edge[ConvexHull(edge).vertices]


def deltas(result: Any, model: Any = None, *, pair: Any = (0, 1), ax: Any = None) -> Any:
    """The joint posterior of two of a DCAR's deltas, inside the region where the model is valid.

    A fit shows its estimate and 95% ellipse. The diagonal is the CAR, and the dashed square is
    Kyung and Ghosh's box. `pair` picks two of several directions by position.
    """
    model = model_of(result, model)
    spec, names = model._spec, model._spec.names
    errors = next(iter(directional_parts(spec)), None)
    if errors is None or errors.smooth:
        raise InputError(
            "This plot is of a DCAR with two or more directions, as sectors. For smooth ones, use "
            "plots.directions."
        )
    place = list(range(len(names))[spec.places[errors.variable]])
    pair = list(pair)
    if len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(range(len(place))):
        raise InputError(f"pair={pair} must be two different positions below {len(place)}.")
    points = uncertainty(model, result).points[:, place]
    ax, labels = axes(ax), [names[place[k]] for k in pair]
    edge = _outline(errors, points, pair)
    ax.fill(*edge.T, facecolor="0.95", edgecolor="0.4", zorder=0, label="admissible")
    side = 1 / (errors.scaled.radius or float(errors.determinant.gauge(np.ones(errors.size))))
    square = side * np.array([[1, -1, -1, 1, 1], [1, 1, -1, -1, 1]])
    ax.plot(*square, linestyle="--", label="box", **GUIDE)
    ax.plot([-side, side], [-side, side], linestyle=":", label="equal (CAR)", **GUIDE)
    shown, centre = points[:: -(-len(points) // 4000), pair], points[:, pair].mean(axis=0)
    if len(points) > 1:
        ax.scatter(*shown.T, s=5, color=COLOURS[0], alpha=0.25, linewidths=0, label="draws")
    elif isinstance(result, Fit):
        cov = result.cov_params().loc[labels, labels].to_numpy()
        if np.isfinite(cov).all():
            turn = np.linspace(0, 2 * np.pi, 121)
            circle = np.sqrt(chdtri(2, 0.05)) * np.array([np.cos(turn), np.sin(turn)])
            ellipse = centre[:, None] + np.linalg.cholesky(cov) @ circle
            ax.plot(*ellipse, color=COLOURS[0], label="95% ellipse")
    ax.plot(*centre, "o", color=COLOURS[1], label="mean" if len(points) > 1 else "estimate")
    titles = [plain(name) + " (fixed)" * (name in _fixed(result)) for name in labels]
    ax.set(xlabel=titles[0], ylabel=titles[1], aspect="equal")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
