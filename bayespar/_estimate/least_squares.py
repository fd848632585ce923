"""Hepple's foil: the sum of squares minimised as if the Jacobian were 1."""

import numpy as np

from bayespar._errors import InputError
from bayespar._logdet import Spectrum
from bayespar._precision import Dependence

INCONSISTENT = (
    "Least squares leaves out the Jacobian, so these estimates are inconsistent (unless the "
    "weights are triangular) and have no standard errors. They are for comparison with fit()."
)


class WithoutJacobian(Dependence):
    """The same sum of squares, with Hepple's penalty K set to 1."""

    @classmethod
    def of(cls, dependence: Dependence) -> "WithoutJacobian":
        """Refuse a model in which leaving the Jacobian out has no meaning."""
        if not dependence.size:
            raise InputError("This model has no Jacobian, so fit() is least squares already.")
        if dependence.errors.couplings:
            raise InputError(
                "A conditional autoregression's sum of squares is linear in its spatial "
                "parameters, so it has no least value inside their region. Use fit()."
            )
        return cls(dependence.errors, dependence.lag, dependence.absorbed)

    def log_jacobian(self, theta: np.ndarray, exact: bool = False) -> np.ndarray:
        return np.full(theta.shape[:-1], self.constant)

    def log_jacobian_derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.size), np.zeros((self.size, self.size))

    def spectrum(self) -> Spectrum:
        return Spectrum(np.zeros((1, self.size)), np.zeros(1))
