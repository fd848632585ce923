"""The likelihood with beta and sigma2 in closed form, as the papers write it. Nothing compiles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespar._inference.edges import on_bound, points_around
from bayespar._inference.start import profile, search
from bayespar._structures import Dependence, Reduced

ROUNDS = 12
"""The most times that an approximation is refined around a moving answer."""


@dataclass(frozen=True)
class Peak:
    """The maximum (beta, theta, sigma2), its log-likelihood, and which of theta lie on a bound."""

    point: np.ndarray
    theta: np.ndarray
    value: float
    held: np.ndarray


def summit(dependence: Dependence, reduced: Reduced, bounds: np.ndarray | None = None) -> Peak:
    """The maximum under the log-determinant as it now stands."""
    theta = search(dependence, reduced, bounds)
    held = on_bound(dependence, reduced, theta, dependence.bounds if bounds is None else bounds)
    return _at(dependence, reduced, theta, held)


def _at(dependence: Dependence, reduced: Reduced, theta: np.ndarray, held: np.ndarray) -> Peak:
    beta, squares = reduced.concentrate(theta[None])
    value = float(profile(dependence, reduced, theta[None])[0])
    return Peak(np.concatenate([beta[0], theta, squares / reduced.nobs]), theta, value, held)


def _polished(dependence: Dependence, reduced: Reduced, found: Peak) -> Peak:
    """One Newton step on the score equation. The search stops once the value has settled."""
    if found.held.all():
        return found
    axes = spread(dependence, reduced, found)
    step = scores(dependence, reduced, found.theta[None])[0] @ axes
    theta = found.theta + axes @ step
    small = np.linalg.norm(step) < 0.05 and dependence.admits(theta)
    return _at(dependence, reduced, theta, found.held) if small else found


def _step(dependence: Dependence, theta: np.ndarray, share: float) -> np.ndarray:
    """For each parameter, about `share` times the distance from theta to the region's edge."""
    units = dependence.units
    nearest = 1 / float(dependence.reach(np.vstack([np.diag(units), -np.diag(units)])).max())
    return share * nearest * units * max(1 - float(dependence.reach(theta).max()), 1e-7)


def scores(dependence: Dependence, reduced: Reduced, theta: np.ndarray) -> np.ndarray:
    """d log|J| / d theta - n q'(theta) / 2 q(theta) at each row of theta, (m, K)."""
    size = dependence.size
    steps = _step(dependence, np.zeros(size), 1e-6)
    spectrum, found = dependence.spectrum(), np.empty(theta.shape)
    for j, shift in enumerate(np.diag(steps)):
        step = steps[j]
        ahead, behind = (reduced.concentrate(theta + s)[1] for s in (shift, -shift))
        found[:, j] = -reduced.nobs / 2 * np.log(ahead / behind) / (2 * step)
        if spectrum is None:
            rise = dependence.log_jacobian(theta + shift) - dependence.log_jacobian(theta - shift)
            found[:, j] += rise / (2 * step)
    return found if spectrum is None else found + spectrum.gradient(theta)


def spread(dependence: Dependence, reduced: Reduced, found: Peak) -> np.ndarray:
    """Axes R, with R R' about the covariance of theta. One on its bound does not move."""
    free, axes = ~found.held, np.zeros((dependence.size,) * 2)
    if free.any():
        steps, units = _step(dependence, found.theta, 1e-3), dependence.units[free, None]
        shifts = np.diag(steps)[free]
        ahead, behind = (scores(dependence, reduced, found.theta + s) for s in (shifts, -shifts))
        bend = np.nan_to_num((behind - ahead)[:, free] / (2 * steps[free, None])) * units * units.T
        curvatures, turn = np.linalg.eigh((bend + bend.T) / 2)
        axes[np.ix_(free, free)] = units * turn / np.sqrt(np.maximum(np.abs(curvatures), 1e-2))
    return axes


def verify(dependence: Dependence, reduced: Reduced, found: Peak, width: float) -> bool:
    """Verify the approximations to `width` standard errors. True if anything changed."""
    return dependence.approximate and dependence.cover(
        points_around(dependence, found.theta, spread(dependence, reduced, found), width)
    )


def verify_at_maximum(dependence: Dependence, reduce: Callable[[], Reduced]) -> None:
    """Correct any approximation around its own maximum, which spares the graph a wasted search."""
    if dependence.approximate:
        reduced = reduce()
        verify(dependence, reduced, summit(dependence, reduced), 1.0)


def uncertainty(dependence: Dependence, theta: np.ndarray) -> float:
    """How far the log-likelihood at theta may be wrong through its log-determinants."""
    return sum(
        abs(part.power) * part.determinant.doubt(part.sign * theta[place])
        for part, place in dependence.parts
    )


def peak(
    dependence: Dependence,
    reduce: Callable[[], Reduced],
    bounds: np.ndarray | None = None,
    suffices: Callable[[Peak], bool] = lambda _: False,
) -> Peak:
    """The maximum, with the approximations verified around it unless it `suffices` without.

    `reduce` is asked again after each change, because a moving average shifts its window.
    """
    for _ in range(ROUNDS):
        reduced = reduce()
        found = summit(dependence, reduced, bounds)
        if reduced.window is None and suffices(found):
            break
        if not verify(dependence, reduced, found, 1.0):
            break
    return _polished(dependence, reduced, found)
