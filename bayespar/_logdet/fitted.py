"""A spectrum that is corrected by exact values where it is used, and checked against more."""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._errors import warn
from .._progress import progress
from .error_model import ErrorModel, most_uncertain
from .regression import features
from .spectrum import Determinant
from .threads import Revisions
from .values import Values

_CHEAP_BELOW = 10_000
FINE, COARSE, _PROMISED = 1e-6, 5e-4, 1e-3
_MOST_FAILURES, _MOST_IMPLAUSIBLE = 12, 6
_NARROW = 5.0  # a request this many natural units wide is about an estimate, not a posterior


class Box:
    """The smallest box around some points, along their principal axes."""

    def __init__(self, points: np.ndarray) -> None:
        self._axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))[1]
        rotated = points @ self._axes
        margin = 1e-9 * np.ptp(rotated, axis=0)
        self._low, self._high = rotated.min(axis=0) - margin, rotated.max(axis=0) + margin

    def holds(self, points: np.ndarray) -> bool:
        rotated = points @ self._axes
        return bool(np.all((rotated >= self._low) & (rotated <= self._high)))


@dataclass(frozen=True)
class _Check:
    """Where f has been checked, and the largest error sd, in tolerances, that still passes."""

    box: Box
    error_sd: float
    narrow: bool
    error: float


class Fitted(Determinant):
    """The cycle shared by one matrix and several: guess, test against exact values, include them.

    Without `values` the guess stands, and `error` is its standard error over the probes.
    """

    def __init__(self, values: Values | None) -> None:
        self.values = values
        self.method = "stochastic" if values is None else "sparse"
        self._known: list[tuple[np.ndarray, float, float]] = []
        self._z_scores, self._implausible_count = [1.0], 0
        self._revisions = Revisions()
        self._rebuild()
        self.error = np.inf

    @property
    def adaptive(self) -> bool:
        return True

    def fork(self) -> Self:
        with self._revisions:
            other = copy(self)
            other._revisions, other._error_model = Revisions(), copy(self._error_model)
            other._known, other._checks = [*self._known], [*self._checks]
            other._z_scores = [*self._z_scores]
        return other

    def _guess(self, share: float = 1.0) -> ErrorModel:
        """The error model before any exact value, from the first `share` of the products."""
        raise NotImplementedError

    def _sharpen(self, points: np.ndarray) -> bool:
        """Improve the guess and the region near the points, and say whether they changed."""
        raise NotImplementedError

    def _reach(self, points: np.ndarray) -> np.ndarray:
        """g(points): 0 at the origin, and 1 on the edge of the region."""
        raise NotImplementedError

    def _fill(self, corners: np.ndarray) -> np.ndarray:
        """Points throughout the convex hull of the corners."""
        raise NotImplementedError

    def _rebuild(self) -> None:
        self._error_model = self._guess()
        for point, value, noise in self._known:
            self._error_model.observe(features(point, self._error_model.nodes), value, noise)
        self._checks: list[_Check] = []
        self._halved: ErrorModel | None = None
        self.spectrum = self._error_model.spectrum()

    def _inside(self, points: np.ndarray, limit: float | np.ndarray = 1 - 1e-10) -> np.ndarray:
        """Draw points towards the origin until g is at most `limit`."""
        return points / np.maximum(self._reach(points) / limit, 1)[:, None]

    def _admissible(self, points: np.ndarray) -> np.ndarray:
        """The admissible points that stand for a request."""
        return self._inside(points)

    def _shared_points(self, chosen: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Points beside the chosen trials at which other forks are likely to factorise too."""
        return chosen

    def _nugget(self, trials: np.ndarray) -> float:
        """The share of its tolerance by which the fit may differ from an exact value."""
        return 1e-4

    def _is_implausible(self, points: np.ndarray) -> bool:
        """Whether a request is a sign of a poor guess, to be corrected and not yet verified."""
        return False

    def _pad(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        """A slightly larger set, and its radius in the units where f has curvature 1."""
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        centre = centre if centre.size == 1 else points.mean(axis=0)
        curvatures, axes = np.linalg.eigh(-self.hessian(centre))
        floor = 400 * np.abs(self._error_model.nodes).max() ** 2
        roots = np.sqrt(np.maximum(np.abs(curvatures), floor))
        offsets = points - centre
        radius = float(np.linalg.norm(offsets @ axes * roots, axis=1).max())
        wider = points + 0.6 * min(1, 3 / max(radius, 1e-9)) * offsets
        # Slope and curvature are only pinned down by values some way apart.
        steps = 0.3 * (axes / roots).T
        sources = np.vstack([points, np.tile(centre, (2 * centre.size, 1))])
        targets = np.vstack([wider, centre + steps, centre - steps])
        limits = self._reach(sources) + 0.5 * (1 - self._reach(sources))
        return np.vstack([points, self._inside(targets, limits)]), radius

    def cover(self, points: ArrayLike) -> bool:
        asked = np.asarray(points, float).reshape(-1, self._error_model.nodes.shape[1])
        if not np.isfinite(asked).all():
            raise ValueError("Only finite points can be covered.")
        with self._revisions:
            return self._revisions.report(self._refine(asked))

    def _refine(self, asked: np.ndarray) -> bool:
        if not asked.size or self._is_verified(self._admissible(asked)):
            return False
        if changed := self._sharpen(asked):
            self._rebuild()
        if self.values is None:
            self.error = self._standard_error(self._fill(self._inside(asked)))
            return changed
        try:
            for _ in range(_MOST_FAILURES):
                implausible = self._implausible_count < _MOST_IMPLAUSIBLE and self._is_implausible(
                    asked
                )
                if self._verify(self._admissible(asked), self.values, implausible):
                    self._implausible_count += implausible
                    break
            else:
                self.error = np.inf
                warn("The edge of the admissible region could not be located near these points.")
        finally:
            self.spectrum = self._error_model.spectrum()
        return True

    def _trials(
        self, points: np.ndarray, corners: np.ndarray, narrow: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where to test f within the corners around a request, and the error allowed at each."""
        trials = self._fill(corners)
        return trials, np.full(len(trials), FINE if narrow and self._is_cheap else COARSE)

    @property
    def _is_cheap(self) -> bool:
        return self.values is not None and self.values.size < _CHEAP_BELOW

    def _is_verified(self, points: np.ndarray) -> bool:
        checks = [check for check in self._checks if check.box.holds(points)]
        if not checks:
            return False
        # The margin stops a request on the border between the tolerances from changing sides.
        narrow = 1.2 * self._pad(points)[1] <= _NARROW
        trials, allowed = self._trials(points, points, narrow)
        error_sd = np.max(
            self._error_model.error_sd(features(trials, self._error_model.nodes)) / allowed
        )
        errors = [c.error for c in checks if c.narrow >= narrow and error_sd <= c.error_sd]
        self.error = min(errors, default=self.error)
        return bool(errors)

    def error_sd(self, point: np.ndarray) -> float:
        """3 sd of the error of f, times the largest recent z-score if that is above 1."""
        with self._revisions:
            if self.values is None:
                return 3 * self._standard_error(point[None])
            sd = float(
                self._error_model.error_sd(features(point[None], self._error_model.nodes))[0]
            )
            return 3 * max(1.0, *self._z_scores[-4:]) * sd

    def error_of_sums(self, terms: np.ndarray) -> np.ndarray:
        with self._revisions:
            each = terms @ self._error_model.weights.T
            if self.values is None:
                return 3 * each.std(axis=1, ddof=1) / np.sqrt(each.shape[1])
            return 3 * max(1.0, *self._z_scores[-4:]) * self._error_model.error_sd(terms)

    def _standard_error(self, points: np.ndarray) -> float:
        """The spread over probes, with the change since half of the products as the bias."""
        self._halved = self._halved or self._guess(0.5)
        each = features(points, self._error_model.nodes) @ self._error_model.weights.T
        bias = each.mean(axis=1) - self._halved.spectrum().value(points)
        return float(np.sqrt(each.var(axis=1, ddof=1) / each.shape[1] + bias**2).max())

    def _verify(self, points: np.ndarray, values: Values, briefly: bool) -> bool:
        """Take exact values where f is least certain, until they are predicted well enough.

        Returns False if the region proved too wide, so that the points must be placed again.
        """
        count = points.shape[1]
        corners, radius = self._pad(points)
        trials, allowed = self._trials(points, corners, radius <= _NARROW)
        error_model = self._error_model
        rows = features(trials, error_model.nodes) / allowed[:, None]
        nugget, loadings = self._nugget(trials), error_model.loadings(rows)
        residuals: list[float] = []
        with progress("Exact log-determinants") as advance:
            while True:
                chosen = most_uncertain(loadings, values.at_once)
                places = self._shared_points(trials[chosen], trials)
                exact = values(places, first=not self._known)
                for at, place, value in zip(chosen, places, exact, strict=True):
                    advance()
                    if np.isnan(value):
                        self._factorisation_failed(points, place)
                        return False
                    noise = nugget * allowed[at]
                    residual, z_score = error_model.observe(
                        features(place, error_model.nodes), value, noise
                    )
                    self._known.append((place, value, noise))
                    self._z_scores.append(z_score)
                    residuals.append(residual / allowed[at])
                if briefly and len(residuals) >= 5 * count:
                    self.error = np.inf
                    return True
                # A check can pass by luck, so the remaining error sd, scaled by the recent
                # z-scores, must be small as well.
                scale = 3 * max(self._z_scores[-max(count + 2, len(residuals) // 2) :])
                loadings = error_model.loadings(rows)
                error_sd = float(np.einsum("ij,ij->i", loadings, loadings).max() ** 0.5)
                shortfall = max(*residuals[-min(count, 2) :], scale * error_sd)
                enough = len(residuals) >= min(count, 2) and shortfall <= 1
                if enough or len(residuals) >= values.budget(count):
                    break
        self.error = shortfall * min(COARSE, float(allowed.max()))
        if self.error > _PROMISED:
            warn(
                f"The log-determinant is only verified to {self.error:.1g} after {len(residuals)} "
                'exact values, and the log-likelihood shares that error. logdet="eigen" is exact '
                "if the weights are small enough."
            )
        acceptable = max(2 * error_sd, 2 / max(scale, 1e-3))
        self._checks.append(_Check(Box(corners), acceptable, radius <= _NARROW, self.error))
        return True

    def _factorisation_failed(self, points: np.ndarray, point: np.ndarray) -> None:
        """Answer a factorisation that failed at a point thought to be admissible."""
        raise np.linalg.LinAlgError(
            f"The matrix at {point} cannot be factorised, although it was thought admissible. "
            "Check the spectral radius that was given."
        )

    def describe(self) -> str:
        if self.values is None:
            probes = len(self._error_model.weights)
            error = f", standard error {self.error:.1g}" if np.isfinite(self.error) else ""
            return f"stochastic, {probes} probes{error}"
        error = f"error {self.error:.0e}" if np.isfinite(self.error) else "not yet verified"
        return f"{self.values.name}, {len(self._known)} exact values, {error}"
