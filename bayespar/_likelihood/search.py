"""A grid search of a Gaussian lattice model's whole region, for the optimiser's starts.

beta and sigma2 are concentrated out, as the papers do. Nothing here compiles.
"""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from bayespar._likelihood.edge import climb
from bayespar._likelihood.widening import widen_region
from bayespar._precision import Dependence, Precision, Reduced
from bayespar._precision.chebyshev import squeeze
from bayespar._precision.reduced import quadratic_derivatives
from bayespar._precision.region import inner_bounds
from bayespar._spec.charts import deepest_point

COARSE, FINE = 0.05, 1e-7
"""How far below a peak's log-likelihood a search may stop: for a start, and to scale a prior."""
_CANDIDATES = 3
_WIDENINGS = 4
_INSIDE = 0.02


class Peak(NamedTuple):
    """A point beside a local maximum of the concentrated log-likelihood, and its value."""

    value: float
    theta: np.ndarray


def concentrated(
    dependence: Dependence, reduced: Reduced, theta: np.ndarray, exact: bool = False
) -> np.ndarray:
    """The log-likelihood at each row of theta, maximised over beta and sigma2."""
    n, squares = reduced.nobs, reduced.concentrate(theta)[1]
    with np.errstate(all="ignore"):
        values = dependence.log_jacobian(theta, exact)
        values = values - n / 2 * (np.log(2 * np.pi * squares / n) + 1)
    return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)


def _local_maxima(values: np.ndarray) -> np.ndarray:
    """Flat positions of a grid's local maxima, best first."""
    padded = np.full([length + 2 for length in values.shape], -np.inf)
    padded[(slice(1, -1),) * values.ndim] = values
    peak = np.isfinite(values)
    for shift in itertools.product(range(3), repeat=values.ndim):
        peak &= values >= padded[tuple(map(slice, shift, np.add(shift, values.shape)))]
    found = np.flatnonzero(peak)
    return found[np.argsort(-values.ravel()[found])]


def _line(bounds: np.ndarray, count: int) -> np.ndarray:
    """Points of an interval, crowded towards its ends as the log-determinant's changes are."""
    if bounds[0] == bounds[1]:
        return bounds[:1]
    inner = squeeze(np.sinh(np.linspace(-2.7, 2.7, count)), *bounds)
    return np.concatenate([bounds[:1], inner, bounds[1:]])


def _search_line(
    dependence: Dependence, reduced: Reduced, bounds: np.ndarray, tolerance: float
) -> list[Peak]:
    if reduced.window is not None:
        lower, upper, centre, half = reduced.window
        bounds = np.clip(squeeze(centre + half * np.array([-1.0, 1.0]), lower, upper), *bounds)
    grid, found = _line(bounds, 49), []
    heights = concentrated(dependence, reduced, grid[:, None])
    peaks = _local_maxima(heights)
    inside = peaks[(peaks > 0) & (peaks < len(grid) - 1)]
    if reduced.window is not None and len(inside):
        # A moving average's likelihood can rise without bound at an end. That is no estimate.
        peaks = inside
    for at in peaks[:_CANDIDATES]:
        points, values = grid, heights
        for _ in range(10):
            near = slice(max(at - 1, 0), at + 2)
            if np.ptp(values[near]) < 2 * tolerance:
                break
            points = np.linspace(points[near][0], points[near][-1], 17)
            values = concentrated(dependence, reduced, points[:, None])
            at = int(np.argmax(values))
        found.append(Peak(values[at], points[at, None]))
    return found


def _approach(
    dependence: Dependence,
    reduced: Reduced,
    theta: np.ndarray,
    bounds: np.ndarray,
    tolerance: float,
) -> Peak:
    """Newton's steps towards a peak, holding any parameter that presses on its bound."""
    n, k, white = reduced.nobs, reduced.coefficients, reduced.whitened
    value = concentrated(dependence, reduced, theta[None])[0]
    for _ in range(100):
        point = np.append(white.concentrate(theta[None])[0], theta)
        squares, slope = quadratic_derivatives(point, white.left, white.right, 1)
        (second,) = quadratic_derivatives(point, white.left, white.right, 2)
        second = (
            second[k:, k:] - second[k:, :k] @ np.linalg.lstsq(second[:k, :k], second[:k, k:])[0]
        )
        slope = slope[k:] / squares
        gradient, hessian = dependence.log_jacobian_derivatives(theta)
        gradient = gradient - n / 2 * slope
        hessian = hessian - n / 2 * (second / squares - np.outer(slope, slope))
        free = np.where(gradient > 0, theta < bounds[:, 1], theta > bounds[:, 0])
        units = dependence.units[free]
        values, vectors = np.linalg.eigh(-hessian[np.ix_(free, free)] * np.outer(units, units))
        vectors, step = units[:, None] * vectors, np.zeros_like(theta)
        step[free] = vectors @ (gradient[free] @ vectors / np.maximum(np.abs(values), 1e-9))
        if gradient @ step < tolerance:
            break
        for length in 0.5 ** np.arange(40):
            trial = np.clip(theta + length * step, *bounds.T)
            if (
                dependence.admits(trial)
                and (found := concentrated(dependence, reduced, trial[None])[0]) > value
            ):
                break
        else:
            break
        theta, value = trial, found
    return Peak(value, theta)


def grid_search(
    dependence: Dependence,
    reduced: Reduced,
    bounds: np.ndarray | None = None,
    fixed: Mapping[int, float] | None = None,
    tolerance: float = COARSE,
    beside: np.ndarray | None = None,
) -> list[Peak]:
    """The highest peaks of the concentrated likelihood, best first.

    Without `bounds` the whole region is searched, and artificial ends that are in the way move.
    If the only peak is known to lie `beside` a point within the bounds, the search starts there.
    """
    if beside is not None:
        ends = inner_bounds(dependence.bounds if bounds is None else bounds)
        for j, value in (fixed or {}).items():
            ends[j] = value
        if np.array_equal(beside, np.clip(beside, *ends.T)):
            return [_approach(dependence, reduced, beside, ends, tolerance)]
    for _ in range(_WIDENINGS):
        whole = dependence.bounds
        ends = inner_bounds(whole if bounds is None else bounds)
        peaks = _search_within(dependence, reduced, ends, fixed or {}, tolerance)
        peaks.sort(key=lambda peak: -peak.value)
        if bounds is None and dependence.adaptive:
            widen_region(dependence, peaks[0].theta, partial(concentrated, dependence, reduced))
        if np.array_equal(whole, dependence.bounds):
            break
    return peaks


def exact_peak(
    dependence: Dependence, reduced: Reduced, theta: np.ndarray, fixed: Mapping[int, float]
) -> tuple[np.ndarray, np.ndarray] | None:
    """`climb`, if a spectrum puts the peak at a theta too near a curved edge to be trusted."""
    part = dependence.errors
    free = [j for j in range(dependence.size) if j not in fixed]
    if not (free and part.size == dependence.size and part.curved):
        return None
    if part.reach(theta) < 1 - min(_INSIDE, 100 / reduced.nobs):
        return None
    inner = deepest_point(part, fixed) if fixed else np.zeros(part.size)
    heights = partial(concentrated, dependence, reduced, exact=True)
    axes = np.diag(dependence.units)[:, free] / np.sqrt(reduced.nobs)
    for share in (_INSIDE, 10 * _INSIDE):
        if np.isfinite(heights((start := theta + share * (inner - theta))[None])[0]):
            return climb(heights, start, axes)
    return None


def _candidates(part: Precision, bounds: np.ndarray, fixed: Mapping[int, float]) -> np.ndarray:
    """Points along a line through one part's region, (m, K)."""
    if not part.labels:
        return _line(bounds[0], 31)[:, None]
    if fixed:
        return np.clip(deepest_point(part, fixed), *bounds.T)[None]
    # A DCAR's likelihood is concave in delta / sigma2 and 1 / sigma2 at any beta, so a line of
    # equal deltas, which holds the CAR model, is search enough.
    shares = np.array([-0.9, -0.5, 0, 0.5, 0.8, 0.95, 0.995])
    return np.clip(np.outer(shares, part.equal_edge), *bounds.T)


def _search_within(
    dependence: Dependence,
    reduced: Reduced,
    bounds: np.ndarray,
    fixed: Mapping[int, float],
    tolerance: float,
) -> list[Peak]:
    size = dependence.size
    for j, value in fixed.items():
        bounds[j] = value
    if len(fixed) == size:
        return [Peak(0.0, bounds[:, 0])]
    if size == 1 and not dependence.errors.labels:
        return _search_line(dependence, reduced, bounds[0], tolerance)
    lines = [
        _candidates(
            part, bounds[at], {j - at.start: fixed[j] for j in fixed if j in range(size)[at]}
        )
        for part, at in dependence.parts
    ]
    grid = np.array([np.concatenate(each) for each in itertools.product(*lines)])
    values = concentrated(dependence, reduced, grid).reshape([len(line) for line in lines])
    if len(grid) == 1:
        values[:] = 0
    starts = grid[_local_maxima(values)[:_CANDIDATES]]
    return [_approach(dependence, reduced, start, bounds, tolerance) for start in starts]


def _steps(dependence: Dependence, theta: np.ndarray, share: float) -> np.ndarray:
    """For each parameter, about `share` times the distance from theta to the region's edge."""
    units = dependence.units
    nearest = 1 / float(dependence.reach(np.vstack([np.diag(units), -np.diag(units)])).max())
    return share * nearest * units * max(1 - float(dependence.reach(theta)), 1e-7)


def rough_axes(dependence: Dependence, reduced: Reduced, theta: np.ndarray) -> np.ndarray:
    """R, with R R' about the covariance of theta, from second differences."""
    steps = np.diag(_steps(dependence, theta, 0.01))
    ahead, behind = steps[:, None] + steps, steps[:, None] - steps
    corners = theta + np.stack([ahead, -ahead, behind, -behind])
    values = concentrated(dependence, reduced, corners.reshape(-1, len(theta)))
    with np.errstate(invalid="ignore"):
        hessian = np.tensordot([1, 1, -1, -1], values.reshape(corners.shape[:3]), 1) / 4
    sizes = np.diag(steps) / dependence.units
    values, vectors = np.linalg.eigh(
        np.nan_to_num(hessian, posinf=0, neginf=0) / np.outer(sizes, sizes)
    )
    return dependence.units[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-2))
