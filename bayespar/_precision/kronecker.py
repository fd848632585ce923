"""A field that changes from period to period: the product of two precisions."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from bayespar._algebra.constraints import Constraints
from bayespar._precision.base import Extrapolation, Precision, Summand
from bayespar._precision.series import Stationary

Linear = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Kronecker(Precision):
    """Q = Q_space (x) Q_time, with each unit's periods side by side. theta is space's, then time's.

    log|Q| / 2 takes that of each factor once for every free dimension of the other.
    """

    def __init__(self, space: Precision, time: Stationary) -> None:
        self.space, self.time, self.periods = space, time, len(time.diagonal)
        super().__init__(np.repeat(space.diagonal, self.periods))
        self.size = space.size + time.size

    @property
    def factors(self) -> list[tuple[Precision, int]]:
        free = len(self.space.diagonal) - self.space.constraints.number
        return [(self.space, self.periods), (self.time, free)]

    def replaced(self, others: Mapping[Precision, Precision]) -> Precision:
        time = others.get(self.time, self.time)
        assert isinstance(time, Stationary)
        return Kronecker(self.space.replaced(others), time)

    @cached_property
    def constant(self) -> float:
        return self.periods * self.space.constant

    @cached_property
    def constraints(self) -> Constraints:
        matrix, family = self.space.constraints
        every = sparse.csr_array(sparse.kron(matrix, sparse.eye_array(self.periods), "csr"))
        return Constraints(
            every, (family[:, None] * self.periods + np.arange(self.periods)).ravel()
        )

    def summands(self) -> list[Summand]:
        pairs = ((a, b) for a in self.space.summands() for b in self.time.summands())
        return [
            Summand(sparse.csr_array(sparse.kron(a.middle, b.middle, "csr")), t)
            for t, (a, b) in enumerate(pairs)
        ]

    def _apply(self, space: Linear, time: Linear, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        units, own = len(self.space.diagonal), self.space.size
        found = space(theta[:own], u.reshape(units, -1)).reshape(units, self.periods, -1)
        found = time(theta[own:], found.swapaxes(0, 1).reshape(self.periods, -1))
        return found.reshape(self.periods, units, -1).swapaxes(0, 1).reshape(u.shape)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._apply(self.space.precision_times, self.time.precision_times, theta, u)

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._apply(self.space.covariance_times, self.time.covariance_times, theta, u)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._apply(self.space.colour, self.time.colour, theta, z)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        own = self.space.size
        space = self.space.precision_diagonal(theta[:own])
        return np.kron(space, self.time.precision_diagonal(theta[own:]))

    def contains(self, other: Precision) -> bool:
        if isinstance(other, Kronecker):
            return self.periods == other.periods and self.space.contains(other.space)
        return False

    def extrapolation(self, theta: np.ndarray, known: np.ndarray, new: np.ndarray) -> Extrapolation:
        """Its variance is a share of that of the unit in space."""
        fitted, (units, periods) = known[known < self.periods], np.divmod(new, self.periods)
        ((last, weight),), variance, _ = self.time.extrapolation(theta[:, -1:], fitted, periods)
        return Extrapolation([(units * len(fitted) + last, weight)], variance, units)

    def facts(self) -> list[tuple[str, str]]:
        return self.space.facts()
