"""Linear constraints N u = 0 on a Gaussian vector, and where their multipliers are eliminated.

With P the precision, one factorisation of [[P, N'], [N, 0]] gives the constrained mean, variances
and determinant exactly, even where P is singular along N.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse


class Constraints(NamedTuple):
    """N, whose rows are orthonormal. Rows of one `family` have the same entries' places."""

    matrix: sparse.csr_array
    family: np.ndarray

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(sparse.csr_array((0, size)), np.zeros(0, int))

    @classmethod
    def join(cls, parts: Sequence["Constraints"]) -> Self:
        """Those of several vectors, one after another."""
        if not parts:
            return cls.none(0)
        firsts = np.cumsum([0, *(len(part.family) for part in parts)])
        families = [part.family + first for part, first in zip(parts, firsts, strict=False)]
        matrix = sparse.block_diag([part.matrix for part in parts], "csr")
        return cls(sparse.csr_array(matrix), np.concatenate(families).astype(int))

    @property
    def number(self) -> int:
        return len(self.family)

    def on(self, kept: np.ndarray) -> Self:
        """The same, without some variables that they do not touch."""
        return self._replace(matrix=self.matrix[:, kept])

    def entries(self, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of N, for multipliers numbered from `first`."""
        found = self.matrix.tocoo()
        return first + found.row.astype(np.int64), found.col.astype(np.int64), found.data

    def ranks(self, rank: np.ndarray) -> np.ndarray:
        """Places for the multipliers, between those at which the variables are eliminated.

        A family of r comes just before its last r variables. Earlier, those r would pin the null
        space of P, so no pivot vanishes: a multiplier's is negative, and every other positive.
        """
        if not self.number:
            return np.zeros(0)
        rows, columns, _ = self.entries(0)
        ordered = rank[columns][np.lexsort((rank[columns], rows))]
        return ordered[self.matrix.indptr[1:] - np.bincount(self.family)[self.family]] - 0.5

    def basis(self) -> tuple[list[sparse.csr_array], np.ndarray]:
        """Reflections that turn each row of N onto an axis, and the axes that are left.

        Each matrix holds unit mirrors that share no entry, so it takes one row of every family.
        """
        rows, mirrors, taken = self.matrix, [], np.zeros(self.matrix.shape[1], bool)
        order = np.argsort(self.family, kind="stable")
        turns = np.arange(self.number) - np.searchsorted(self.family[order], self.family[order])
        for turn in range(turns.max() + 1):
            own = rows[order[turns == turn]]
            axes = (abs(own) @ sparse.diags_array(1.0 * ~taken)).argmax(axis=1)
            each = np.arange(len(axes))
            own = own + sparse.csr_array((np.sign(own[each, axes]), (each, axes)), own.shape)
            mirrors.append(sparse.csr_array(own / np.sqrt(own.power(2).sum(axis=1))[:, None]))
            rows, taken[axes] = rows - 2 * (rows @ mirrors[-1].T) @ mirrors[-1], True
        return mirrors, np.flatnonzero(~taken)
