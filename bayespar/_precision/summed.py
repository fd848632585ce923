"""Precisions whose products, solves and draws all come from their sparse summands."""

import numpy as np
from scipy import sparse

from bayespar._algebra.data import Data
from bayespar._logdet import factorise
from bayespar._precision.base import Precision


class Summed(Precision):
    """Q = sum_t phi_t(theta) K_t. One with `constraints` gives its own solves and draws."""

    def precision(self, theta: np.ndarray) -> sparse.csr_array:
        phi = self.coefficients(theta, Data(self.coefficient_data()))
        each = zip(phi, self.summands(), strict=True)
        return sparse.csr_array(sum(value * summand.middle for value, summand in each))

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.precision(theta) @ u

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        return self.precision(theta).diagonal()

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return factorise(self.precision(theta), symmetric=True).solve(u)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return factorise(self.precision(theta), symmetric=True).colour(z)
