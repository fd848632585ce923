"""The simultaneous autoregression."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayespar._algebra.data import Data, Numeric
from bayespar._precision.base import Linear, rows_times
from bayespar._precision.one_matrix import OneMatrix
from bayespar._precision.resolvent import ByPeriod, Resolvent, combination
from bayespar._weights import Stacked


class Simultaneous(OneMatrix):
    """u = rho W u + e, so that Q = (I - rho W)' diag(case_weights) (I - rho W)."""

    power = 1.0

    @property
    def filters(self) -> tuple[sparse.csr_array, ...]:  # type: ignore[override]
        return self.matrices

    @cached_property
    def resolvent(self) -> Resolvent:
        if isinstance(self.weights, Stacked) and self._periods:
            return ByPeriod(self.scaled, self.on_units().resolvent, np.array(self.weights.places))
        return Resolvent(self.scaled)

    @staticmethod
    def coefficients(theta: Numeric, data: Data) -> Numeric:
        return data.math.with_one(data.math.join([theta, theta**2]))

    def filter(self, theta: np.ndarray, u: np.ndarray, transpose: bool = False) -> np.ndarray:
        """(I - rho W) u."""
        found = u
        for rho, matrix in zip(theta, self.matrices, strict=True):
            found = found - rho * ((matrix.T if transpose else matrix) @ u)
        return found

    def solve(self, theta: np.ndarray, u: np.ndarray, transpose: bool = False) -> np.ndarray:
        """(I - rho W)^-1 u."""
        return self.resolvent.solve(theta, u, transpose)

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.filter(theta, u)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        weighted = rows_times(self.diagonal, self.innovations(theta, u))
        return self.filter(theta, weighted, transpose=True)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        return self.diagonal + combination(theta, self.matrices).power(2).T @ self.diagonal

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        inner = self.solve(theta, u, transpose=True)
        return self.solve(theta, rows_times(1 / self.diagonal, inner))

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.solve(theta, super().colour(theta, z))

    def reduce(
        self, columns: np.ndarray, within: Linear = np.asarray
    ) -> tuple[np.ndarray, np.ndarray]:
        terms = self.reduce_with_lag(columns, within)
        return terms, terms
