"""ARMA(p, q) errors along an order, and the partial autocorrelations that keep them stable."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from bayespar._algebra.data import NUMPY, Data, Functions, Numeric
from bayespar._logdet import factorise
from bayespar._precision.base import Precision, Summand, rows_times, same
from bayespar._precision.series import Autoregressive, MovingSeries


def _polynomials(values: Numeric, p: int, q: int) -> Iterator[tuple[float, list[Numeric]]]:
    """Each sign, with the a_k of 1 - sum_k a_k z^k. A moving average has a_k = -ma_k."""
    yield 1.0, [values[..., k] for k in range(p)]
    yield -1.0, [-values[..., k] for k in range(p, p + q)]


def from_partials(partials: Numeric, p: int, q: int, math: Functions = NUMPY) -> Numeric:
    """The coefficients, by Durbin and Levinson's recursion.

    It maps the box (-1, 1)^(p + q) onto the stationary and invertible region.
    """
    found: list[Numeric] = []
    for sign, steps in _polynomials(partials, p, q):
        own: list[Numeric] = []
        for last in steps:
            own = [*(a - last * b for a, b in zip(own, own[::-1], strict=True)), last]
        found += [sign * a for a in own]
    return math.stack(found)


def to_partials(coefficients: Numeric, p: int, q: int, math: Functions = NUMPY) -> Numeric:
    """The inverse of `from_partials`. Outside the region, some lie outside (-1, 1)."""
    found: list[Numeric] = []
    for sign, own in _polynomials(coefficients, p, q):
        first = len(found)
        while own:
            *own, last = own
            found.insert(first, sign * last)
            rest = math.maximum(1 - last**2, 1e-15)
            own = [(a + last * b) / rest for a, b in zip(own, own[::-1], strict=True)]
    return math.stack(found)


class Arma(Precision):
    """F u = S e, with F = I - sum_k ar_k B^k and S = I + sum_k ma_k B^k for the backshift B.

    theta is (ar, ma), and |F| = |S| = 1. Without a moving average, the summands give Q = F' D F for
    the case weights D. With one, Q is dense, and they give S D^-1 S', the covariance of F u.
    """

    dimension = "lag"
    on_bound = "Use a lower order, or look for a trend that the formula leaves out."

    def __init__(
        self, backshift: sparse.csr_array, case_weights: np.ndarray, p: int, q: int
    ) -> None:
        super().__init__(case_weights)
        self.matrix, self.p, self.q, self.size = backshift, p, q, p + q
        self.labels = (*(f"ar{k + 1}" for k in range(p)), *(f"ma{k + 1}" for k in range(q)))
        self.sums_to_covariance = q > 0
        self.powers = [sparse.eye_array(len(case_weights), format="csr")]
        """I, B, B^2, ..."""
        for _ in range(max(p, q)):
            self.powers.append(sparse.csr_array(backshift @ self.powers[-1]))
        self._pairs = list(combinations_with_replacement(range((q or p) + 1), 2))

    def summands(self) -> list[Summand]:
        middle = sparse.diags_array(1 / self.diagonal if self.q else self.diagonal)
        sides = self.powers if self.q else [self.powers[0], *(-m.T for m in self.powers[1:])]
        products = ((sides[k] @ middle @ sides[j].T, k == j) for k, j in self._pairs)
        return [
            Summand(sparse.csr_array(product if square else product + product.T), t)
            for t, (product, square) in enumerate(products)
        ]

    @property
    def prefilter(self) -> list[tuple[sparse.csr_array, int]]:
        """The terms of F, each with its place in `coefficients`, if the summands leave F out."""
        lags = range(self.p if self.q else 0)
        terms = [(-self.powers[k + 1], len(self._pairs) + k) for k in lags]
        return [(self.powers[0], 0), *terms] if terms else []

    @staticmethod
    def coefficients(theta: Numeric, data: Data) -> Numeric:
        values = data.math.with_one(theta)
        return values[..., data("left", 1, "int64")] * values[..., data("right", 1, "int64")]

    def coefficient_data(self) -> dict[str, object]:
        pairs = np.array(self._pairs)
        if self.q:
            alone = np.outer(np.arange(self.p) + 1, [0, 1])
            pairs = np.vstack([pairs + self.p * (pairs > 0), alone])
        return {"left": pairs[:, 0], "right": pairs[:, 1]}

    def jacobian_data(self) -> tuple[str, dict[str, object]]:
        return "spectrum", {"nodes": np.zeros((1, self.size)), "weights": np.zeros(1)}

    def log_jacobians(self, theta: np.ndarray) -> np.ndarray:
        return np.zeros(1)

    @property
    def bounds(self) -> np.ndarray:
        """The region's convex hull has the corners (1 - z)^k (1 + z)^(order - k)."""
        found = []
        for order, sign in ((self.p, -1), (self.q, 1)):
            roots = (np.where(np.arange(order) < k, 1, -1) for k in range(order + 1))
            corners = sign * np.array([np.atleast_1d(np.poly(own))[1:] for own in roots])
            found.append(np.column_stack([corners.min(axis=0), corners.max(axis=0)]))
        return np.vstack(found)

    @property
    def artificial(self) -> np.ndarray:
        return np.zeros(2, bool)

    def reach(self, theta: np.ndarray) -> np.ndarray:
        return np.abs(to_partials(theta, self.p, self.q)).max(axis=-1)

    def contains(self, other: Precision) -> bool:
        if isinstance(other, Arma):
            lower = other.p <= self.p and other.q <= self.q
        elif isinstance(other, Autoregressive | MovingSeries):
            lower = (self.p if isinstance(other, Autoregressive) else self.q) > 0
        else:
            return super().contains(other)
        alike = super().contains(Precision(other.diagonal))
        return lower and alike and same(self.matrix, other.matrix)

    def _polynomial(self, values: np.ndarray) -> sparse.csr_array:
        terms = (value * power for value, power in zip(values, self.powers[1:], strict=False))
        return sparse.csr_array(sum(terms, self.powers[0]))

    def _ratio(
        self, top: np.ndarray, bottom: np.ndarray, u: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        """One polynomial in B over another, times u. They commute."""
        above = self._polynomial(top)
        u = (above.T if transpose else above) @ u
        if not bottom.any():
            return u
        return factorise(self._polynomial(bottom), symmetric=False).solve(u, transpose=transpose)

    def _sides(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of F and of S."""
        return -theta[: self.p], theta[self.p :]

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._ratio(*self._sides(theta), u)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        weighted = rows_times(self.diagonal, self.innovations(theta, u))
        return self._ratio(*self._sides(theta), weighted, transpose=True)

    def precision(self, theta: np.ndarray) -> sparse.csr_array:
        if self.q:
            raise NotImplementedError("A moving average has a dense precision.")
        outer = self._polynomial(-theta)
        return sparse.csr_array(outer.T @ sparse.diags_array(self.diagonal) @ outer)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        outer, smoother = map(self._polynomial, self._sides(theta))
        inner = smoother @ sparse.diags_array(1 / self.diagonal) @ smoother.T
        # Negligible entries put the pairs that F joins on the pattern of the selected inverse.
        padded = inner + 1e-40 * (abs(outer) @ abs(outer).T != 0)
        inverse = factorise(padded, symmetric=True).selected_inverse()
        return (inverse @ outer).multiply(outer).sum(axis=0)

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        ar, ma = self._sides(theta)
        inner = rows_times(1 / self.diagonal, self._ratio(ma, ar, u, transpose=True))
        return self._ratio(ma, ar, inner)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        ar, ma = self._sides(theta)
        return self._ratio(ma, ar, super().colour(theta, z))
