"""Search the whole admissible region for the point from which the optimiser starts."""

import itertools
from functools import partial

import numpy as np

from bayespar._inference.region import widen_region
from bayespar._structures import Dependence, Reduced
from bayespar._structures.chebyshev import squeeze
from bayespar._structures.reduced import quadratic_derivatives

MARGIN = 1e-7
"""How far inside a bound the search stops, as a part of the bound."""
_CANDIDATES = 3
_WIDENINGS = 4


def profile(dependence: Dependence, reduced: Reduced, theta: np.ndarray) -> np.ndarray:
    """The log-likelihood at each row of theta, maximised over beta and sigma2."""
    n, squares = reduced.nobs, reduced.concentrate(theta)[1]
    with np.errstate(all="ignore"):
        values = dependence.log_jacobian(theta) - n / 2 * (np.log(2 * np.pi * squares / n) + 1)
    return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)


def inner_bounds(bounds: np.ndarray) -> np.ndarray:
    """Bounds (K, 2) moved just inside, where the likelihood and any prior are finite."""
    width = np.where(np.isfinite(bounds), np.abs(bounds).max(axis=1, keepdims=True), 0)
    return bounds + MARGIN * width * [1, -1]


def _peaks(values: np.ndarray) -> np.ndarray:
    """Flat positions of a grid's local maxima, best first."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    peak = np.isfinite(values)
    for shift in itertools.product(range(3), repeat=values.ndim):
        peak &= (
            values
            >= padded[tuple(slice(s, s + m) for s, m in zip(shift, values.shape, strict=True))]
        )
    found = np.flatnonzero(peak)
    return found[np.argsort(-values.ravel()[found])]


def _line(bounds: np.ndarray, count: int) -> np.ndarray:
    """Points of an interval, crowded towards its ends as the log-determinant's changes are."""
    inner = squeeze(np.sinh(np.linspace(-2.7, 2.7, count)), *bounds)
    return np.concatenate([bounds[:1], inner, bounds[1:]])


def _search_line(dependence: Dependence, reduced: Reduced, bounds: np.ndarray) -> np.ndarray:
    if reduced.window is not None:
        lower, upper, centre, half = reduced.window
        known = squeeze(centre + half * np.array([-1.0, 1.0]), lower, upper)
        bounds = np.clip(known, *bounds)
    grid = _line(bounds, 49)
    peaks = _peaks(profile(dependence, reduced, grid[:, None]))
    inside = peaks[(peaks > 0) & (peaks < len(grid) - 1)]
    if reduced.window is not None and len(inside):
        # A moving average's likelihood can rise without bound at an end. That is no estimate.
        peaks = inside
    best = []
    for at in peaks[:_CANDIDATES]:
        points = grid
        for _ in range(8):
            points = np.linspace(points[max(at - 1, 0)], points[min(at + 1, len(points) - 1)], 17)
            values = profile(dependence, reduced, points[:, None])
            at = int(np.argmax(values))
            near = values[max(at - 1, 0) : at + 2]
            if np.ptp(near) < 1e-2 and len(near) == 3:
                bend = min(near[0] - 2 * near[1] + near[2], -1e-300)
                points[at] += (points[1] - points[0]) * (near[0] - near[2]) / (2 * bend)
                break
        best.append((values[at], points[at]))
    return np.array([max(best)[1]])


def newton(
    dependence: Dependence, reduced: Reduced, theta: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Climb the profile likelihood, holding any parameter that presses on its bound."""
    n, k, white = reduced.nobs, reduced.coefficients, reduced.whitened
    value = profile(dependence, reduced, theta[None])[0]
    for _ in range(100):
        point = np.append(white.concentrate(theta[None])[0], theta)
        squares, slope = quadratic_derivatives(point, white.left, white.right, 1)
        (bend,) = quadratic_derivatives(point, white.left, white.right, 2)
        bend = bend[k:, k:] - bend[k:, :k] @ np.linalg.lstsq(bend[:k, :k], bend[:k, k:])[0]
        slope = slope[k:] / squares
        gradient, hessian = dependence.log_jacobian_derivatives(theta)
        gradient = gradient - n / 2 * slope
        hessian = hessian - n / 2 * (bend / squares - np.outer(slope, slope))
        free = np.where(gradient > 0, theta < bounds[:, 1], theta > bounds[:, 0])
        units = dependence.units[free]
        curvatures, turn = np.linalg.eigh(-hessian[np.ix_(free, free)] * np.outer(units, units))
        turn = units[:, None] * turn
        step = np.zeros_like(theta)
        step[free] = turn @ (gradient[free] @ turn / np.maximum(np.abs(curvatures), 1e-9))
        for length in 0.5 ** np.arange(40):
            trial = np.clip(theta + length * step, *bounds.T)
            if (
                dependence.admits(trial)
                and (found := profile(dependence, reduced, trial[None])[0]) >= value
            ):
                break
        else:
            break
        theta, value, gain = trial, found, found - value
        if gradient @ step < 1e-4 or gain < 1e-12:
            break
    return theta


def search(
    dependence: Dependence, reduced: Reduced, bounds: np.ndarray | None = None
) -> np.ndarray:
    """The theta with the highest profile likelihood, from a grid refined around its peaks.

    Without `bounds` the whole region is searched, and artificial ends that are in the way move.
    """
    if bounds is not None:
        return _search_within(dependence, reduced, bounds)
    for _ in range(_WIDENINGS):
        theta = _search_within(dependence, reduced, bounds := dependence.bounds)
        widen_region(dependence, theta, partial(profile, dependence, reduced))
        if np.array_equal(bounds, dependence.bounds):
            break
    return theta


def _search_within(dependence: Dependence, reduced: Reduced, bounds: np.ndarray) -> np.ndarray:
    bounds = inner_bounds(bounds)
    if not dependence.size:
        return np.zeros(0)
    if dependence.errors.labels:
        # The likelihood is concave in delta / sigma2 and 1 / sigma2 at any beta, so a line of
        # equal deltas, which holds the CAR model, is search enough.
        top = 1 / (dependence.errors.scaled.radius or dependence.reach(np.ones(dependence.size)))  # type: ignore[attr-defined]
        grid = np.clip(
            np.outer(
                top * np.array([-0.9, -0.5, 0, 0.5, 0.8, 0.95, 0.995]), np.ones(dependence.size)
            ),
            *bounds.T,
        )
        values = profile(dependence, reduced, grid)
    elif dependence.size == 1:
        return _search_line(dependence, reduced, bounds[0])
    else:
        lines = [_line(ends, 31) for ends in bounds]
        grid = np.array(list(itertools.product(*lines)))
        values = profile(dependence, reduced, grid).reshape([len(line) for line in lines])
    found = np.array(
        [newton(dependence, reduced, grid[at], bounds) for at in _peaks(values)[:_CANDIDATES]]
    )
    return found[np.argmax(profile(dependence, reduced, found))]
