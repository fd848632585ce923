"""The peak beside a curved edge, found from exact values.

There a spectrum is right only where it has been verified, and has false peaks elsewhere, so it
cannot lead a search. It is verified once, around the peak that is found here.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

type Heights = Callable[[np.ndarray], np.ndarray]
"""A function of points (m, K), which is -inf outside its region."""

_STEP = 0.05
"""Of the differences, in standard errors. A logarithmic barrier is over half of one away."""
_GAIN = 1e-4
_MOST_STEPS = 200


def _derivatives(
    heights: Heights, theta: np.ndarray, value: float, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The gradient and Hessian along the axes, or None if a difference leaves the region."""
    count = axes.shape[1]
    steps, pairs = _STEP * axes.T, list(combinations(range(count), 2))
    crossed = np.reshape([steps[j] + steps[k] for j, k in pairs], (-1, len(theta)))
    rises = heights(theta + np.vstack([steps, -steps, crossed, -crossed])) - value
    if not np.isfinite(rises).all():
        return None
    ahead, behind = rises[: 2 * count].reshape(2, count)
    hessian = np.diag(ahead + behind)
    for (j, k), both in zip(pairs, rises[2 * count :].reshape(2, -1).sum(axis=0), strict=True):
        hessian[j, k] = hessian[k, j] = (both - hessian[j, j] - hessian[k, k]) / 2
    return (ahead - behind) / (2 * _STEP), hessian / _STEP**2


def climb(heights: Heights, theta: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method within the span of `axes` (K, free), which are about standard errors.

    Returns the highest point reached, as a start, and R, with R R' about its covariance.
    """
    (value,) = heights(theta[None])
    for _ in range(_MOST_STEPS):
        if (found := _derivatives(heights, theta, value, axes)) is None:
            axes = axes / 4
            continue
        curvatures, vectors = np.linalg.eigh(-found[1])
        change = vectors / np.sqrt(np.maximum(np.abs(curvatures), 1e-4))
        axes, slope = axes @ change, found[0] @ change
        if slope @ slope < _GAIN:
            break
        # The edge must lie well beyond a step, or the next ones could only creep along it.
        for length in 0.5 ** np.arange(30):
            trial, beyond = theta + length * np.outer([1.0, 1.5], axes @ slope)[:, None]
            if np.isfinite(heights(beyond)[0]) and (reached := heights(trial)[0]) > value:
                theta, value = trial[0], reached
                break
        else:
            break
    return theta, axes
