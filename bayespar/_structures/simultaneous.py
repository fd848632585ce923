"""The simultaneous autoregression."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayespar._structures.base import OneMatrix, rows_times
from bayespar._structures.resolvent import Resolvent


class Simultaneous(OneMatrix):
    """u = rho W u + e, so that Q = (I - rho W)' diag(case_weights) (I - rho W)."""

    power = 1.0

    @property
    def filters(self) -> tuple[sparse.csr_array, ...]:  # type: ignore[override]
        return (self.matrix,)

    @cached_property
    def resolvent(self) -> Resolvent:
        return Resolvent(self.scaled)

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return u - theta[0] * (self.matrix @ u)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        weighted = rows_times(self.diagonal, self.innovations(theta, u))
        return weighted - theta[0] * (self.matrix.T @ weighted)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        return self.diagonal + theta[0] ** 2 * (self.matrix.power(2).T @ self.diagonal)

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        inner = self.resolvent.solve(theta[0], u, transpose=True)
        return self.resolvent.solve(theta[0], rows_times(1 / self.diagonal, inner))

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.resolvent.solve(theta[0], super().colour(theta, z))

    def reduce(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = self.reduce_with_lag(columns)
        return terms, terms
