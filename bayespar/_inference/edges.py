"""Estimates at or near the edge of the admissible region."""

import itertools

import numpy as np

from bayespar._inference.region import artificial_bound
from bayespar._inference.start import MARGIN, inner_bounds
from bayespar._structures import Dependence, Reduced
from bayespar._structures.chebyshev import stretch

_NEAR = 0.01


def on_bound(
    dependence: Dependence, reduced: Reduced, theta: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Which spatial parameters lie on a bound, and so are held there."""
    inner = inner_bounds(bounds)
    held = (theta <= inner[:, 0]) | (theta >= inner[:, 1])
    if reduced.window is not None:
        lower, upper, centre, half = reduced.window
        held |= np.abs(stretch(theta, lower, upper) - centre) > half - 1e-9
    if not np.isfinite(bounds).all() and not dependence.admits(theta * (1 + 10 * MARGIN)):
        held[:] = True
    return held


def points_around(
    dependence: Dependence, theta: np.ndarray, axes: np.ndarray, width: float
) -> np.ndarray:
    """The estimate, and points `width` standard errors from it, drawn in from the region's edge.

    `axes @ axes.T` is the covariance of theta. Beside the edge a posterior thins out like a power
    of the distance to it, so wider requests go closer.
    """
    size = len(theta)
    units = dependence.units[:, None]
    variances, turn = np.linalg.eigh(np.nan_to_num(axes @ axes.T) / (units * units.T))
    root = units * turn * np.sqrt(np.maximum(variances, 1e-12))
    rays = list(np.eye(size))
    if width > 2:
        rays += [
            (a + s * b) / np.sqrt(2) for a, b in itertools.combinations(rays, 2) for s in (1, -1)
        ]
    steps = width * np.vstack([rays, np.negative(rays)]) @ root.T
    limit = 1 - (1 - dependence.reach(theta)) * np.exp(-width)
    short, long = np.zeros(len(steps)), np.ones(len(steps))
    if not (dependence.reach(theta + steps) <= limit).all():
        for _ in range(30):
            middle = (short + long) / 2
            inside = dependence.reach(theta + middle[:, None] * steps) <= limit
            short, long = np.where(inside, middle, short), np.where(inside, long, middle)
        steps = short[:, None] * steps
    return np.vstack([theta, theta + steps])


def bound_doubts(
    dependence: Dependence, theta: np.ndarray, errors: np.ndarray, held: np.ndarray
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What to warn of, and what merely to note, about estimates beside the edge."""
    doubts, notes = [], []
    for part, place in dependence.parts:
        remedy = artificial_bound(part, theta[place][0]) or (
            'Try region="full".' if part.box else "Look for a trend that the formula leaves out."
        )
        if names := " and ".join(np.array(part.names)[held[place]]):
            doubts.append(
                f"{names} reached the bound of the allowed region. There is no valid standard "
                f"error on a bound, and the others take the value as known. {remedy}"
            )
            continue
        outward = np.nan_to_num(errors[place]) * np.sign(theta[place])
        if all(part.admits(theta[place] + step) for step in np.diag(1.96 * outward)):
            continue
        reach = part.reach(theta[place])
        # An error of gap / sqrt(power) means that one pole, not the data, stopped the climb.
        pole = theta[place] + 1.02 * np.sqrt(abs(part.power)) * outward
        if reach > 1 - _NEAR or (reach > 0.85 and part.size == 1 and not part.admits(pole)):
            doubts.append(
                f"{part.variable} lies against the bound of the allowed region, where its standard "
                f"error and p-value are not valid. Use sample(). {remedy}"
            )
        else:
            notes.append(
                f"The interval for {part.variable} crosses the edge of the admissible region. "
                "The posterior respects the edge."
            )
    return tuple(doubts), tuple(notes)
