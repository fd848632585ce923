"""Errors whose precision is dense within a group, and so not a polynomial in rho."""

from typing import Any

import numpy as np
from scipy import sparse

from bayespar._errors import InputError
from bayespar._structures.base import rows_times
from bayespar._structures.multilevel import links
from bayespar._structures.multilevel.errors import Errors
from bayespar._structures.multilevel.marginal import running_solve


class DenseErrors(Errors):
    """What follows from products with Q alone."""

    def precision(self, rho: np.ndarray) -> sparse.csr_array:
        rows, columns = links.pairs(self.cells)
        values = self.precision_times(rho, self.probes())
        entries = values[rows, links.positions(self.cells)[columns]]
        return sparse.csr_array((entries, (rows, columns)), shape=(len(self.cells),) * 2)


class MovingSeries(DenseErrors):
    """MA(1): e = (I + rho B) noise, for the backshift B. Its determinant is 1."""

    def __init__(
        self, cells: np.ndarray, diagonal: np.ndarray, ranks: np.ndarray, per_group: bool
    ) -> None:
        super().__init__(cells, diagonal)
        self._number(links.backshift(cells, ranks), per_group)
        self._bounds = np.tile([-1.0, 1.0], (self.count, 1))
        self._order = np.lexsort((ranks, cells))
        self._follows = np.diff(cells[self._order], prepend=-1) == 0

    def _solve(self, factors: np.ndarray, u: np.ndarray, transpose: bool = False) -> np.ndarray:
        found, below = np.empty(u.shape), factors[self.cells[self._order]] * self._follows
        found[self._order] = running_solve(below, u[self._order], transpose)
        return found

    def reduce(self, columns: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        return {
            "terms": np.zeros((0, len(self.sizes), columns.shape[1], columns.shape[1])),
            "rows": columns[self._order],
            "row_cells": self.cells[self._order],
            "row_values": self.diagonal[self._order],
        }

    def innovations(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._solve(rho, u)

    def precision_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._solve(rho, rows_times(self.diagonal, self._solve(rho, u)), transpose=True)

    def precision_diagonal(self, rho: np.ndarray) -> np.ndarray:
        return self._solve(-(rho**2), self.diagonal, transpose=True)

    def covariance_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        inner = rows_times(1 / self.diagonal, u + self._linked(rho, u, transpose=True))
        return inner + self._linked(rho, inner)

    def colour(self, rho: np.ndarray, z: np.ndarray) -> np.ndarray:
        noise = super().colour(rho, z)
        return noise + self._linked(rho, noise)


class Spectral(DenseErrors):
    """Lambda = I + K diag(f - 1) K', where W K = K diag(phi) and f = (1 - sign rho phi)^power.

    With every eigenvector in K, (sign, power) is (-1, 1) for SIMAR, (1, -1) for CAR and (1, -2)
    for SAR. With the `rank` of largest |phi| in each group, K holds random coefficients of
    variance sigma2 (f - 1). Weights w make it diag(w)^-1/2 Lambda diag(w)^-1/2.
    """

    def __init__(
        self,
        cells: np.ndarray,
        diagonal: np.ndarray,
        matrix: sparse.csr_array,
        shape: tuple[int, int],
        rank: int | None,
        per_group: bool,
    ) -> None:
        if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
            raise InputError(
                'errors="simar" and eigenvectors= need a symmetric W. Use symmetric weights, with '
                'scale="symmetric", "doubly", "spectral" or "none".'
            )
        super().__init__(cells, diagonal)
        self._number(matrix, per_group)
        self.sign, self.power = shape
        parts, nodes, owners = [], [], []
        for units, stack in links.blocks(matrix, cells):
            values, vectors = np.linalg.eigh(stack)
            # Where phi and -phi tie, as on a rook grid, the smooth eigenvector comes first.
            kept = np.argsort(-np.abs(values) * (1 + 1e-9 * np.sign(values)), axis=1)[:, :rank]
            entries = np.take_along_axis(vectors.mT, kept[:, :, None], axis=1)
            starts = np.arange(kept.size + 1) * units.shape[1]
            arrays = entries.ravel(), np.repeat(units, kept.shape[1], axis=0).ravel(), starts
            parts.append(sparse.csr_array(arrays, shape=(kept.size, len(cells))))
            nodes.append(np.take_along_axis(values, kept, axis=1).ravel())
            owners.append(np.repeat(cells[units[:, 0]], kept.shape[1]))
        order = np.argsort(np.concatenate(owners), kind="stable")
        self._vectors = sparse.vstack(parts, format="csr")[order]
        self._owners, self._nodes = np.concatenate(owners)[order], np.concatenate(nodes)[order]
        self._nodes = self.sign * self._nodes
        self.share = float((self._nodes**2).sum() / (matrix.data**2).sum())
        """The part of W's sum of squares that the eigenvectors hold."""
        # Where no eigenvalue of one sign is kept, that end of the range is the other's mirror.
        ends = np.zeros((2, self.count + 1))
        np.minimum.at(ends[0], self.rho_of[self._owners], self._nodes)
        np.maximum.at(ends[1], self.rho_of[self._owners], self._nodes)
        ends = ends[:, :-1]
        self._bounds = 1 / np.where(np.abs(ends) > 1e-9 * np.abs(ends[::-1]), ends, -ends[::-1]).T

    def spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        owners = self.rho_of[self._owners]
        nodes = self._nodes[owners >= 0]
        return nodes, np.full(len(nodes), -self.power / 2), owners[owners >= 0]

    def reduce(self, columns: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        return super().reduce(columns, y) | {
            "rows": self._vectors @ rows_times(np.sqrt(self.diagonal), columns),
            "row_cells": self._owners,
            "row_values": self._nodes,
            "power": np.array(float(self.power)),
        }

    def _excess(self, rho: np.ndarray, exponent: float) -> np.ndarray:
        return (1 - rho[self._owners] * self._nodes) ** (self.power * exponent) - 1

    def _times(self, rho: np.ndarray, exponent: float, u: np.ndarray) -> np.ndarray:
        return u + self._vectors.T @ rows_times(self._excess(rho, exponent), self._vectors @ u)

    def precision_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        root = np.sqrt(self.diagonal)
        return rows_times(root, self._times(rho, -1, rows_times(root, u)))

    def precision_diagonal(self, rho: np.ndarray) -> np.ndarray:
        return self.diagonal * (1 + self._vectors.power(2).T @ self._excess(rho, -1))

    def covariance_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        root = self.diagonal**-0.5
        return rows_times(root, self._times(rho, 1, rows_times(root, u)))

    def colour(self, rho: np.ndarray, z: np.ndarray) -> np.ndarray:
        return super().colour(rho, self._times(rho, 0.5, z))

    def innovations(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(1 / self.precision_diagonal(rho), self.precision_times(rho, u))

    innovation_precision = precision_diagonal
