"""Errors that are given by eigenvectors of W within each group: SIMAR, and low-rank forms."""

import numpy as np
from scipy import sparse

from bayespar._algebra.data import Data, Numeric
from bayespar._errors import InputError
from bayespar._precision import links
from bayespar._precision.base import Precision, Summand, rows_times, same
from bayespar._precision.blockwise import Blockwise

SHAPES = {"simar": (-1, 1), "car": (1, -1), "sar": (1, -2)}
"""The sign and the exponent of each kind."""


class Spectral(Blockwise):
    """Q^-1 = I + K diag(f - 1) K', where W K = K diag(phi) and f = (1 - sign rho phi)^exponent.

    With every eigenvector in K, this is the model that `kind` names. With the `rank` of largest
    |phi| in each group, K holds random coefficients of variance sigma2 (f - 1). Weights w make it
    diag(w)^-1/2 Q^-1 diag(w)^-1/2. With `labels`, each group has its own rho.
    """

    def __init__(
        self,
        kind: str,
        matrix: sparse.csr_array,
        case_weights: np.ndarray,
        groups: np.ndarray,
        labels: list[str],
        rank: int | None,
    ) -> None:
        if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
            raise InputError(
                'errors="simar" and eigenvectors= need a symmetric W. Use symmetric weights, with '
                'scale="symmetric", "doubly", "spectral" or "none".'
            )
        super().__init__(case_weights)
        self.kind, self.rank, (sign, self.exponent) = kind, rank, SHAPES[kind]
        places, parts, nodes, members = self._number(matrix, groups, labels), [], [], []
        for units, stack in links.blocks(matrix, groups):
            values, vectors = np.linalg.eigh(stack)
            # Where phi and -phi tie, as on a rook grid, the smooth eigenvector comes first.
            kept = np.argsort(-np.abs(values) * (1 + 1e-9 * np.sign(values)), axis=1)[:, :rank]
            entries = np.take_along_axis(vectors.mT, kept[:, :, None], axis=1)
            starts = np.arange(kept.size + 1) * units.shape[1]
            arrays = entries.ravel(), np.repeat(units, kept.shape[1], axis=0).ravel(), starts
            parts.append(sparse.csr_array(arrays, shape=(kept.size, len(groups))))
            nodes.append(np.take_along_axis(values, kept, axis=1).ravel())
            members.append(np.repeat(units[:, 0], kept.shape[1]))
        linked = places[groups[np.concatenate(members)]] >= 0
        self._vectors = sparse.vstack(parts, format="csr")[linked]
        self._members, self.nodes = np.concatenate(members)[linked], sign * np.hstack(nodes)[linked]
        self.node_owners = self.owners[self._members]
        self.node_weights = np.full(len(self.nodes), -self.exponent / 2)
        # Where no eigenvalue of one sign is kept, that end of the range is the other's mirror.
        ends = np.zeros((2, self.size))
        np.minimum.at(ends[0], self.node_owners, self.nodes)
        np.maximum.at(ends[1], self.node_owners, self.nodes)
        self._bounds = 1 / np.where(np.abs(ends) > 1e-9 * np.abs(ends[::-1]), ends, -ends[::-1]).T

    def summands(self) -> list[Summand]:
        count = len(self.nodes)
        outer = sparse.csr_array(self._vectors * np.sqrt(self.diagonal))
        middle, each = sparse.eye_array(count, format="csr"), 1 + np.arange(count)
        return [*super().summands(), Summand(middle, each, outer, self._members)]

    @staticmethod
    def coefficients(theta: Numeric, data: Data) -> Numeric:
        gaps = 1 - theta[..., data("node_owners", 1, "int64")] * data("eigenvalues", 1)
        return data.math.with_one(gaps ** data("exponent") - 1)

    def coefficient_data(self) -> dict[str, object]:
        arrays = {"node_owners": self.node_owners, "eigenvalues": self.nodes}
        return {**arrays, "exponent": -self.exponent}

    def contains(self, other: Precision) -> bool:
        if not isinstance(other, Spectral):
            return super().contains(other)
        return (
            super().contains(Precision(other.diagonal))
            and (self.kind, self.rank) == (other.kind, other.rank)
            and same(self.matrix, other.matrix)
            and self._has_parameters_of(other)
        )

    def facts(self) -> list[tuple[str, str]]:
        share = (self.nodes**2).sum() / (self.matrix.data**2).sum()
        text = f"{self.rank} a group, which hold {share:.1%} of the sum of squares of W"
        return super().facts() + [("Eigenvectors", text)] * bool(self.rank)

    def _excess(self, theta: np.ndarray, power: float) -> np.ndarray:
        return (1 - theta[self.node_owners] * self.nodes) ** (self.exponent * power) - 1

    def _times(self, theta: np.ndarray, power: float, u: np.ndarray) -> np.ndarray:
        return u + self._vectors.T @ rows_times(self._excess(theta, power), self._vectors @ u)

    def precision(self, theta: np.ndarray) -> sparse.csr_array:
        outer = self._vectors * np.sqrt(self.diagonal)
        excess = outer.T @ sparse.diags_array(self._excess(theta, -1)) @ outer
        return sparse.csr_array(sparse.diags_array(self.diagonal) + excess)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        root = np.sqrt(self.diagonal)
        return rows_times(root, self._times(theta, -1, rows_times(root, u)))

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        return self.diagonal * (1 + self._vectors.power(2).T @ self._excess(theta, -1))

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        root = self.diagonal**-0.5
        return rows_times(root, self._times(theta, 1, rows_times(root, u)))

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return super().colour(theta, self._times(theta, 0.5, z))

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(1 / self.precision_diagonal(theta), self.precision_times(theta, u))

    innovation_precision = precision_diagonal
