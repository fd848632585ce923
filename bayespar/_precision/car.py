"""The conditional autoregression."""

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, examples
from bayespar._logdet import Factor, factorise
from bayespar._precision.base import Linear, Precision, rows_times, same
from bayespar._precision.one_matrix import OneMatrix
from bayespar._precision.resolvent import combination
from bayespar._weights import Weights


class Conditional(OneMatrix):
    """Q = diag(m) (I - rho W), with m the vector that makes it symmetric.

    For row-standardised links B that is diag(m) - rho B with m the row sums, and for a symmetric
    scale m is 1. An island has m = 1. Case weights w turn Q into diag(w)^1/2 Q diag(w)^1/2.
    """

    power = 0.5
    _last: tuple[bytes, Factor] | None = None

    def __init__(self, weights: Weights, scale: str, logdet: str, case_weights: np.ndarray) -> None:
        super().__init__(weights, scale, logdet, case_weights)
        balance = self.scaled.balance
        if balance is None or (scale != "row" and np.ptp(balance) > 1e-9 * balance.max()):
            raise InputError(_directed_message(weights))
        self.balance = balance
        self.diagonal = balance * case_weights
        root = np.sqrt(case_weights)
        coupling = sparse.diags_array(root * balance) @ self.matrix @ sparse.diags_array(root)
        self.couplings = (sparse.csr_array((coupling + coupling.T) / 2),)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_last": None}

    def facts(self) -> list[tuple[str, str]]:
        islands = [("Islands", "each is independent of the rest, with variance sigma2")]
        return super().facts() + islands * bool(len(self.weights.islands))

    def contains(self, other: Precision) -> bool:
        if not isinstance(other, Conditional) or len(self.diagonal) != len(other.diagonal):
            return super().contains(other)
        return np.allclose(self.diagonal, other.diagonal) and all(map(self._spans, other.couplings))

    def _spans(self, coupling: sparse.csr_array) -> bool:
        """Whether some weighted sum of ours is this matrix."""
        both = [*self.couplings, coupling]
        gram = np.array([[a.multiply(b).sum() for b in both] for a in self.couplings])
        return same(
            coupling, combination(np.linalg.solve(gram[:, :-1], gram[:, -1]), self.couplings)
        )

    def _factor(self, theta: np.ndarray) -> Factor:
        # Read once, since another thread may replace it with the factor for its own theta.
        if (last := self._last) is None or last[0] != theta.tobytes():
            self._last = last = theta.tobytes(), factorise(self.precision(theta), symmetric=True)
        return last[1]

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        coupled = sum(value * (c @ u) for value, c in zip(theta, self.couplings, strict=True))
        return rows_times(self.diagonal, u) - coupled

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._factor(theta).solve(u)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._factor(theta).colour(z)

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(1 / self.diagonal, self.precision_times(theta, u))

    def reduce(
        self, columns: np.ndarray, within: Linear = np.asarray
    ) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(self.diagonal)
        orthonormal, triangle = np.linalg.qr(rows_times(root, columns))
        basis = rows_times(1 / root, orthonormal)
        right = np.stack([triangle, *(-basis.T @ (c @ basis) @ triangle for c in self.couplings)])
        left = np.zeros_like(right)
        left[0] = triangle
        return left, right

    def interpolation(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes = np.vstack([np.zeros(self.size), np.eye(self.size)])
        return nodes, np.column_stack([1 - draws.sum(axis=1), draws])


def _directed_message(weights: Weights) -> str:
    rows, columns = (weights.sparse > weights.sparse.T).nonzero()
    links = (f"{weights.ids[i]} to {weights.ids[j]}" for i, j in zip(rows, columns, strict=True))
    return (
        "A conditional autoregression needs symmetric weights, but these are directed: the links "
        f"{examples(links, len(rows), most=3)} have no equal in the other direction. Use symmetric "
        'ones, such as Weights.knn(..., symmetric=True), with scale="row" if their rows are '
        "standardised already; or use SpatialError."
    )
