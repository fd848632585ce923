"""Errors, with or without a spatial lag of the response."""

from functools import cached_property, partial
from typing import Self, cast

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayespar._design.absorbed import Absorbed
from bayespar._logdet import Spectrum
from bayespar._precision.base import Linear, Precision, rows_times
from bayespar._precision.by_group import ByGroup
from bayespar._precision.reduced import Reduced
from bayespar._precision.region import Region
from bayespar._precision.sar import Simultaneous
from bayespar._precision.unbounded import require_maximum


def has_equal_row_sums(part: Precision) -> bool:
    each = (matrix.sum(axis=1) for matrix in part.matrices)
    return all(np.ptp(sums) <= 1e-9 * sums.max() for sums in each)


class Dependence(Region):
    """A y = eta + u, with A = I - rho W or I, and u ~ N(0, sigma2 Q^-1).

    theta is rho, if the response is lagged, followed by the parameters of the errors. So y has
    mean A^-1 eta and precision A' Q A / sigma2. The Jacobians and the reduced data are those of
    what any `absorbed` effects leave of y.
    """

    def __init__(
        self,
        errors: Precision,
        lag: Simultaneous | ByGroup | None = None,
        absorbed: Absorbed | None = None,
    ) -> None:
        super().__init__([errors] if lag is None else [lag, errors])
        self.errors, self.lag, self.absorbed = errors, lag, absorbed

    @cached_property
    def separable(self) -> bool:
        """Whether one projection takes the effects out, whatever the errors' parameters are."""
        errors, absorbed = self.errors, self.absorbed
        if absorbed is None or not errors.size:
            return True
        if not absorbed.balanced or not absorbed.with_role("time"):
            return absorbed.balanced
        sums = errors.couplings[0].sum(axis=1) / errors.diagonal if errors.couplings else np.ones(1)
        directional = bool(errors.labels and not errors.filters)
        return not directional and has_equal_row_sums(errors) and bool(np.ptp(sums) < 1e-9)

    def within(self) -> Linear:
        """That projection."""
        return np.asarray if self.absorbed is None else self.absorbed.within(self.errors.diagonal)

    @cached_property
    def _adjustments(self) -> dict[Precision, tuple[float, Spectrum]]:
        """The share of each part's log-determinant that counts, and what is added to it."""
        found = {}
        for part, _ in self.parts:
            share, roots = 1.0, 0
            if self.absorbed is not None:
                share, roots = self.absorbed.jacobian_shares(part is self.lag)
            nodes = np.zeros((int(roots > 0), part.size))
            nodes[:] = [matrix[[0]].sum() for matrix in part.matrices] if roots else 0.0
            found[part] = share, Spectrum(nodes, np.full(len(nodes), -roots))
        return found

    @cached_property
    def constant(self) -> float:
        """`log_jacobian` at theta = 0."""
        if self.absorbed is None:
            return self.errors.constant
        share, roots = self.absorbed.jacobian_shares(False)
        return share * self.errors.constant - roots / 2 * np.log(self.errors.diagonal.mean())

    def restarted(self) -> Self:
        """The same dependence before any refinement, so that no earlier call affects a result."""
        if not self.adaptive:
            return self
        return type(self)(self.errors.restarted(), self.lag and self.lag.restarted(), self.absorbed)

    def contains(self, other: "Dependence") -> bool:
        """Whether the other is this one with some parameters restricted."""
        if other.lag is not None and (self.lag is None or not self.lag.contains(other.lag)):
            return False
        return self.errors.contains(other.errors)

    def log_jacobian(self, theta: np.ndarray, exact: bool = False) -> np.ndarray:
        """log|A| + log|Q| / 2 at points (..., K), or by `Determinant.exact` at points (m, K)."""
        total = np.full(theta.shape[:-1], self.constant)
        for part, place in self.parts:
            (share, extra), point = self._adjustments[part], part.sign * theta[..., place]
            logdet = part.determinant.exact if exact else part.determinant.value
            total = total + part.power * (share * logdet(point))
            total = total + part.power * extra.value(point) if len(extra.weights) else total
        return total

    def log_jacobian_derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of `log_jacobian` at one point."""
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        for part, place in self.parts:
            (share, extra), point = self._adjustments[part], part.sign * theta[place]
            slope = share * part.determinant.gradient(point) + extra.gradient(point)
            curvature = share * part.determinant.hessian(point) + extra.hessian(point)
            gradient[place] = part.power * part.sign * slope
            hessian[place, place] = part.power * curvature
        return gradient, hessian

    def jacobian_data(self, part: Precision) -> dict[str, object]:
        """One part's `Precision.jacobian_data`, for what the effects leave."""
        (share, extra), (kind, data) = self._adjustments[part], part.jacobian_data()
        if self.absorbed is None:
            return data
        if kind == "bands":
            return data | {"power": share * np.asarray(data["power"])}
        nodes = np.vstack([np.asarray(data["nodes"]), part.sign * extra.nodes])
        weights = np.append(share * np.asarray(data["weights"]), part.power * extra.weights)
        return {"nodes": nodes, "weights": weights}

    def spectrum(self) -> Spectrum | None:
        """One spectrum that gives `log_jacobian` less its constant, if the parts have spectra."""
        each = [self.jacobian_data(part) for part, _ in self.parts]
        if not each or any("nodes" not in data for data in each):
            return None
        nodes, weights = (
            [np.asarray(data[name]) for data in each] for name in ("nodes", "weights")
        )
        return Spectrum(block_diag(*nodes), np.concatenate(weights))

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
        outer = self.filter(theta, sparse.eye_array(inner.shape[0], format="csr"))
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
        rho, first = self.lag.interpolation(draws[:, : self.lag.size])
        rest, second = self.errors.interpolation(draws[:, self.lag.size :])
        nodes = np.column_stack([np.repeat(rho, len(rest), axis=0), np.tile(rest, (len(rho), 1))])
        return nodes, (first[:, :, None] * second[:, None, :]).reshape(len(draws), -1)

    def slopes(self, theta: np.ndarray) -> list[tuple[Precision, Linear, Linear]]:
        """For each parameter of a filter: its part, and products with G and G'.

        A step in it moves the errors u as -G u would, with G = W A^-1 for a lag and A^-1 W for the
        errors' own filter. One matrix commutes with its filter, but several do not.
        """

        def one(
            part: Precision, rho: np.ndarray, matrix: sparse.csr_array
        ) -> tuple[Linear, Linear]:
            solve = partial(cast(Simultaneous, part).resolvent.solve, rho)
            if part is self.lag:
                return lambda u: matrix @ solve(u), lambda u: solve(matrix.T @ u, True)
            return lambda u: solve(matrix @ u), lambda u: matrix.T @ solve(u, True)

        return [
            (part, *one(part, part.sign * theta[at], matrix))
            for part, at in self.parts
            for matrix in part.matrices
        ]

    def lags(self, y: np.ndarray) -> list[np.ndarray]:
        """W y for each matrix of the lag."""
        return [] if self.lag is None else [matrix @ y for matrix in self.lag.matrices]

    def columns(self, x: np.ndarray, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Z = [X, Wy, y - offset] less any effects, without Wy unless the response is lagged."""
        return self.within()(np.column_stack([x, *self.lags(y), y - offset]))

    def reduce(self, columns: np.ndarray) -> Reduced:
        """The reduced `columns`, unless their likelihood has no maximum."""
        while True:
            window = self.errors.window
            left, right = map(np.ascontiguousarray, self.errors.reduce(columns, self.within()))
            # Another thread may have moved the window meanwhile.
            if window is None or (window == self.errors.window).all():
                break
        require_maximum(self.errors, columns, right)
        count = len(columns) - (self.absorbed.count("contrasts", "flat") if self.absorbed else 0)
        lags = 0 if self.lag is None else self.lag.size
        return Reduced(left, right, columns.shape[1] - 1 - lags, count, window)
