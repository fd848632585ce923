"""The values that the parameters of several precisions may take together."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from bayespar._errors import InputError
from bayespar._precision.base import Precision, Share

MARGIN = 1e-7
"""How far inside a bound a search stops, as a part of the bound."""
_ROUNDS = 12
"""The most times that an approximation is refined around a moving answer."""


def until_verified[T](attempt: Callable[[], T], refine: Callable[[T], bool]) -> tuple[T, bool]:
    """Repeat a computation while `refine` changes the approximations around its answer.

    Returns the last answer, and whether it was verified.
    """
    for _ in range(_ROUNDS):
        if not refine(found := attempt()):
            return found, True
    return found, False


class Region:
    """theta, which joins the parameters of some precisions, and where it is valid."""

    def __init__(self, precisions: Sequence[Precision] = ()) -> None:
        ends = np.cumsum([part.size for part in precisions]).tolist()
        each = zip(precisions, ends, strict=True)
        self.parts = [(part, slice(end - part.size, end)) for part, end in each if part.size]
        """Each precision that has parameters, with their place in theta."""
        self.size = ends[-1] if ends else 0

    @property
    def names(self) -> list[str]:
        return [name for part, _ in self.parts for name in part.names]

    @property
    def bounds(self) -> np.ndarray:
        return np.vstack([np.zeros((0, 2)), *(part.bounds for part, _ in self.parts)])

    @property
    def units(self) -> np.ndarray:
        """The size of a strong dependence in each parameter, (K,), by which to scale any step."""
        return np.array([part.unit for part, _ in self.parts for _ in range(part.size)])

    def reach(self, theta: np.ndarray) -> np.ndarray:
        """How far points (..., K) lie from 0 towards the edge of the region, which is at 1."""
        each = [part.reach(theta[..., place]) for part, place in self.parts]
        return np.max([np.zeros(theta.shape[:-1]), *each], axis=0)

    def admits(self, theta: np.ndarray) -> bool:
        """Whether one point lies inside the region."""
        return all(part.admits(theta[place]) for part, place in self.parts)

    def is_valid(self, theta: np.ndarray) -> bool:
        """Whether the model holds at one point, even past an artificial or estimated bound."""
        return all(
            part.admits(theta[at]) or part.is_valid(theta[None, at])[0] for part, at in self.parts
        )

    def require_admissible(self, theta: np.ndarray) -> None:
        """Refuse values that a user gave outside the region."""
        for part, place in self.parts:
            if not (part.admits(theta[place]) or part.is_valid(theta[None, place])[0]):
                edge = np.squeeze(theta[place] / part.reach(theta[place])).round(4)
                keep = "between 0 and 1" if isinstance(part, Share) else f"nearer zero than {edge}"
                raise InputError(
                    f"{part.variable} = {np.squeeze(theta[place])} lies outside the region in "
                    f"which the model is valid. Keep it {keep}."
                )

    @property
    def approximate(self) -> bool:
        """Whether anything must be verified."""
        return any(part.approximate for part, _ in self.parts)

    @property
    def adaptive(self) -> bool:
        """Whether it is refined by use."""
        return any(part.adaptive for part, _ in self.parts)

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the summary: each region, and how its log-determinant was computed."""
        return list(dict.fromkeys(fact for part, _ in self.parts for fact in part.facts()))

    def verify(self, points: np.ndarray) -> bool:
        """Verify every approximation around the points (m, K). True if anything changed."""
        changes = [part.verify(points[:, at]) for part, at in self.parts if part.approximate]
        return any(changes)

    def verify_around(self, theta: np.ndarray, axes: np.ndarray, width: float) -> bool:
        """The same to `width` standard errors, where `axes @ axes.T` is the covariance of theta."""
        changes = [
            part.verify(_points_around(part, theta[at], axes[at], width))
            for part, at in self.parts
            if part.approximate
        ]
        return any(changes)

    def misfit(self, theta: np.ndarray) -> float:
        """By how much factorisations show the log-likelihood to be wrong beside an edge."""
        return sum(
            abs(part.power) * part.determinant.misfit(part.sign * theta[place])
            for part, place in self.parts
            if part.approximate
        )

    def error_at(self, theta: np.ndarray) -> float:
        """How far the log-likelihood at theta may be wrong through its log-determinants."""
        return sum(
            abs(part.power) * part.determinant.error_sd(part.sign * theta[place])
            for part, place in self.parts
            if part.approximate
        )


def _points_around(
    part: Precision, theta: np.ndarray, axes: np.ndarray, width: float
) -> np.ndarray:
    """The estimate, and points `width` standard errors from it, drawn in from the region's edge.

    Beside the edge a posterior thins out like a power of the distance to it, so wider requests go
    closer.
    """
    variances, vectors = np.linalg.eigh(np.nan_to_num(axes @ axes.T) / part.unit**2)
    root = part.unit * vectors * np.sqrt(np.maximum(variances, 1e-12))
    rays = list(np.eye(len(theta)))
    if width > 2:
        rays += [
            (a + s * b) / np.sqrt(2) for a, b in itertools.combinations(rays, 2) for s in (1, -1)
        ]
    steps = width * np.vstack([rays, np.negative(rays)]) @ root.T
    limit = 1 - (1 - part.reach(theta)) * np.exp(-width)
    short, long = np.zeros(len(steps)), np.ones(len(steps))
    if not (part.reach(theta + steps) <= limit).all():
        for _ in range(30):
            middle = (short + long) / 2
            inside = part.reach(theta + middle[:, None] * steps) <= limit
            short, long = np.where(inside, middle, short), np.where(inside, long, middle)
        steps = short[:, None] * steps
    return np.vstack([theta, theta + steps])


def inner_bounds(bounds: np.ndarray) -> np.ndarray:
    """Bounds (K, 2) moved just inside, where the likelihood and any prior are finite."""
    width = np.where(np.isfinite(bounds), np.abs(bounds).max(axis=1, keepdims=True), 0)
    return bounds + MARGIN * width * [1, -1]
