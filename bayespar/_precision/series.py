"""Dependence along an order: AR(1), MA(1) and the random walk, for the backshift B."""

import numpy as np
from scipy import sparse

from bayespar._algebra.data import Data, Numeric
from bayespar._precision.base import Extrapolation, Precision, Summand, same
from bayespar._precision.blockwise import Blockwise
from bayespar._precision.moving_average import MovingAverage
from bayespar._precision.one_matrix import OneMatrix
from bayespar._precision.sar import Simultaneous
from bayespar._precision.summed import Summed
from bayespar._weights import Weights

_ONE = np.ones(1)


class _OnBackshift(OneMatrix):
    """|I - rho B| = 1 at any rho, so it is stability alone that keeps |rho| below 1."""

    def __init__(self, backshift: sparse.csr_array, case_weights: np.ndarray) -> None:
        super().__init__(Weights(backshift), "none", "auto", case_weights)

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-1.0, 1.0]])

    @property
    def artificial(self) -> np.ndarray:
        return np.zeros(2, bool)

    @property
    def adaptive(self) -> bool:
        return False


class Autoregressive(_OnBackshift, Simultaneous):
    """e = rho B e + noise, which starts from the noise alone."""


class MovingSeries(_OnBackshift, MovingAverage):
    """e = (I + rho B) noise."""


class RandomWalk(Precision):
    """e = B e + noise."""

    def __init__(self, backshift: sparse.csr_array, case_weights: np.ndarray) -> None:
        super().__init__(case_weights)
        self._series, self.matrix = Autoregressive(backshift, case_weights), backshift

    def summands(self) -> list[Summand]:
        return [Summand(self.precision(_ONE), 0)]

    def contains(self, other: Precision) -> bool:
        return isinstance(other, RandomWalk) and self._series.contains(other._series)

    def precision(self, theta: np.ndarray) -> sparse.csr_array:
        return self._series.precision(_ONE)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._series.precision_times(_ONE, u)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        return self._series.precision_diagonal(_ONE)

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._series.covariance_times(_ONE, u)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._series.colour(_ONE, z)

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._series.innovations(_ONE, u)


class Stationary(Blockwise, Summed):
    """Cov(u_s, u_t) = rho^|s - t|, over `steps` periods: AR(1) with variance 1.

    (1 - rho^2) Q is tridiagonal, and |Q| = (1 - rho^2)^(1 - steps).
    """

    def __init__(self, steps: int) -> None:
        super().__init__(np.ones(steps))
        back = sparse.eye_array(steps, k=-1, format="csr")
        self._number(sparse.csr_array(back + back.T), np.zeros(steps, int), [])
        self._bounds, self.node_owners = np.array([[-1.0, 1.0]]), np.zeros(2, int)
        self.nodes, self.node_weights = np.array([-1.0, 1.0]), np.full(2, (1 - steps) / 2)

    def summands(self) -> list[Summand]:
        inside = sparse.diags_array(self.matrix.sum(axis=1) - 1, format="csr")
        each = sparse.eye_array(len(self.diagonal), format="csr"), -self.matrix, inside
        return [Summand(matrix, t) for t, matrix in enumerate(each)]

    @staticmethod
    def coefficients(theta: Numeric, data: Data) -> Numeric:
        return Simultaneous.coefficients(theta, data) / (1 - theta[..., 0, None] ** 2)

    def contains(self, other: Precision) -> bool:
        if isinstance(other, Stationary):
            return len(self.diagonal) == len(other.diagonal) and same(self.matrix, other.matrix)
        return super().contains(other)

    def extrapolation(self, theta: np.ndarray, known: np.ndarray, new: np.ndarray) -> Extrapolation:
        nearest = np.clip(new, known[0], known[-1])
        correlation = theta ** np.abs(new - nearest)
        return Extrapolation([(nearest - known[0], correlation)], 1 - correlation**2)
