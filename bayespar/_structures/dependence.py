"""A structure of errors, with or without a spatial lag of the response."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayespar._errors import InputError
from bayespar._logdet import Spectrum
from bayespar._structures.base import Structure
from bayespar._structures.reduced import Reduced
from bayespar._structures.simultaneous import Simultaneous
from bayespar._structures.unbounded import require_maximum


@dataclass(frozen=True, eq=False)
class Dependence:
    """A y = eta + u, with A = I - rho W or I, and u ~ N(0, sigma2 Q^-1).

    theta is rho, if the response is lagged, followed by the parameters of the errors. So y has
    mean A^-1 eta and precision A' Q A / sigma2.
    """

    errors: Structure
    lag: Simultaneous | None = None

    @property
    def parts(self) -> list[tuple[Structure, slice]]:
        """Each structure that has parameters, with their place in theta."""
        start = int(self.lag is not None)
        found = [(self.lag, slice(0, 1)), (self.errors, slice(start, start + self.errors.size))]
        return [(part, place) for part, place in found if part is not None and part.size]

    @property
    def names(self) -> list[str]:
        return [name for part, _ in self.parts for name in part.names]

    @property
    def size(self) -> int:
        return int(self.lag is not None) + self.errors.size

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
                edge = theta[place] / part.reach(theta[place])
                raise InputError(
                    f"{part.variable} = {np.squeeze(theta[place])} lies outside the "
                    "region in which "
                    f"the model is valid. Keep it nearer zero than {np.squeeze(edge).round(4)}."
                )

    @property
    def approximate(self) -> bool:
        """Whether anything must be verified by `cover`."""
        return any(part.approximate for part, _ in self.parts)

    @property
    def adaptive(self) -> bool:
        """Whether it is refined by use."""
        return any(part.adaptive for part, _ in self.parts)

    def restarted(self) -> Self:
        """The same dependence before any refinement, so that no earlier call affects a result."""
        if not self.adaptive:
            return self
        return replace(self, errors=self.errors.restarted(), lag=self.lag and self.lag.restarted())

    def contains(self, other: "Dependence") -> bool:
        """Whether the other is this one with some parameters restricted."""
        if other.lag is not None and (self.lag is None or not self.lag.contains(other.lag)):
            return False
        return self.errors.contains(other.errors)

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the summary: each region, and how its log-determinant was computed."""
        found = []
        for part, _ in self.parts:
            if not part.labels:
                found.append(
                    (f"Range of {part.variable}", "{:.4g} to {:.4g}".format(*part.bounds[0]))
                )
            found += [*part.facts(), ("Log-determinant", part.determinant.describe())]
        return list(dict.fromkeys(found))

    def cover(self, points: np.ndarray) -> bool:
        """Verify every approximation around the points (m, K). True if anything changed."""
        changes = [part.cover(points[:, place]) for part, place in self.parts]
        return any(changes)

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
        return theta[int(self.lag is not None) :]

    def filter(self, theta: np.ndarray, y: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A y."""
        if self.lag is None:
            return y
        return y - theta[0] * ((self.lag.matrix.T if transpose else self.lag.matrix) @ y)

    def spread(self, theta: np.ndarray, eta: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A^-1 eta."""
        return eta if self.lag is None else self.lag.resolvent.solve(theta[0], eta, transpose)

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
        sigma2: float,
        rng: np.random.Generator,
        count: int,
    ) -> np.ndarray:
        """Responses (count, n), all from one factorisation."""
        noise = self.errors.colour(self.of_errors(theta), rng.standard_normal((count, len(eta))).T)
        return self.spread(theta, eta[:, None] + np.sqrt(sigma2) * noise).T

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
