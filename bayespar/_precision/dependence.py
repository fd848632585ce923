"""Errors, with or without a spatial lag of the response."""

from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayespar._logdet import Spectrum
from bayespar._precision.base import Precision, rows_times
from bayespar._precision.by_group import ByGroup
from bayespar._precision.reduced import Reduced
from bayespar._precision.region import Region
from bayespar._precision.sar import Simultaneous
from bayespar._precision.unbounded import require_maximum


class Dependence(Region):
    """A y = eta + u, with A = I - rho W or I, and u ~ N(0, sigma2 Q^-1).

    theta is rho, if the response is lagged, followed by the parameters of the errors. So y has
    mean A^-1 eta and precision A' Q A / sigma2.
    """

    def __init__(self, errors: Precision, lag: Simultaneous | ByGroup | None = None) -> None:
        super().__init__([errors] if lag is None else [lag, errors])
        self.errors, self.lag = errors, lag

    def restarted(self) -> Self:
        """The same dependence before any refinement, so that no earlier call affects a result."""
        if not self.adaptive:
            return self
        return type(self)(self.errors.restarted(), self.lag and self.lag.restarted())

    def contains(self, other: "Dependence") -> bool:
        """Whether the other is this one with some parameters restricted."""
        if other.lag is not None and (self.lag is None or not self.lag.contains(other.lag)):
            return False
        return self.errors.contains(other.errors)

    def log_jacobian(self, theta: np.ndarray) -> np.ndarray:
        """log|A| + log|Q| / 2 at points (..., K)."""
        total = np.full(theta.shape[:-1], self.errors.constant)
        for part, place in self.parts:
            total = total + part.power * part.determinant.value(part.sign * theta[..., place])
        return total

    def log_jacobian_derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of `log_jacobian` at one point."""
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        for part, place in self.parts:
            point = part.sign * theta[place]
            gradient[place] = part.power * part.sign * part.determinant.gradient(point)
            hessian[place, place] = part.power * part.determinant.hessian(point)
        return gradient, hessian

    def spectrum(self) -> Spectrum | None:
        """One spectrum that gives `log_jacobian` less its constant, if the parts have spectra."""
        nodes, weights = [], []
        for part, _ in self.parts:
            if (spectrum := part.determinant.spectrum) is None:
                return None
            nodes.append(part.sign * spectrum.nodes)
            weights.append(part.power * spectrum.weights)
        return Spectrum(block_diag(*nodes), np.concatenate(weights)) if nodes else None

    def of_errors(self, theta: np.ndarray) -> np.ndarray:
        """The part of theta that belongs to the errors."""
        return theta[self.size - self.errors.size :]

    def filter(self, theta: np.ndarray, y: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A y."""
        return y if self.lag is None else self.lag.filter(theta[: self.lag.size], y, transpose)

    def spread(self, theta: np.ndarray, eta: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A^-1 eta."""
        return eta if self.lag is None else self.lag.solve(theta[: self.lag.size], eta, transpose)

    def innovations(self, theta: np.ndarray, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.errors.innovations(self.of_errors(theta), self.filter(theta, y) - eta)

    def error_precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Q u."""
        return self.errors.precision_times(self.of_errors(theta), u)

    def precision_times(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A' Q A y."""
        return self.filter(theta, self.error_precision_times(theta, self.filter(theta, y)), True)

    def covariance_times(self, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(A' Q A)^-1 y."""
        inner = self.errors.covariance_times(self.of_errors(theta), self.spread(theta, y, True))
        return self.spread(theta, inner)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Turn white noise into vectors with covariance (A' Q A)^-1."""
        return self.spread(theta, self.errors.colour(self.of_errors(theta), z))

    def precision(self, theta: np.ndarray) -> sparse.csr_array:
        """A' Q A."""
        inner = self.errors.precision(self.of_errors(theta))
        if self.lag is None:
            return inner
        outer = sparse.eye_array(inner.shape[0]) - theta[0] * self.lag.matrix
        return sparse.csr_array(outer.T @ inner @ outer)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        if self.lag is None:
            return self.errors.precision_diagonal(theta)
        return self.precision(theta).diagonal()

    def draw(
        self,
        theta: np.ndarray,
        eta: np.ndarray,
        sigma2: float | np.ndarray,
        rng: np.random.Generator,
        count: int,
    ) -> np.ndarray:
        """Responses (count, n), all from one factorisation. `sigma2` may differ by unit."""
        noise = self.errors.colour(self.of_errors(theta), rng.standard_normal((count, len(eta))).T)
        return self.spread(theta, eta[:, None] + rows_times(np.sqrt(sigma2), noise)).T

    def interpolation(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nodes (T, K) and weights (m, T) that give A' Q and A' Q A at each draw."""
        if self.lag is None:
            return self.errors.interpolation(draws)
        rho, first = self.lag.interpolation(draws[:, :1])
        rest, second = self.errors.interpolation(draws[:, 1:])
        nodes = np.column_stack([np.repeat(rho, len(rest), axis=0), np.tile(rest, (len(rho), 1))])
        return nodes, (first[:, :, None] * second[:, None, :]).reshape(len(draws), -1)

    def columns(self, x: np.ndarray, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Z = [X, Wy, y - offset], without Wy unless the response is lagged."""
        lagged = [] if self.lag is None else [self.lag.matrix @ y]
        return np.column_stack([x, *lagged, y - offset])

    def reduce(self, x: np.ndarray, y: np.ndarray, offset: np.ndarray) -> Reduced:
        """The reduced data, unless their likelihood has no maximum."""
        columns = self.columns(x, y, offset)
        while True:
            window = self.errors.window
            left, right = map(np.ascontiguousarray, self.errors.reduce(columns))
            # Another thread may have moved the window meanwhile.
            if window is None or (window == self.errors.window).all():
                break
        require_maximum(self.errors, columns, right)
        return Reduced(left, right, x.shape[1], len(y), window)
