"""Sparse matrices whose entries are polynomials in one vector of factors p, with p[0] = 1.

The data are multiplied out once. After that, a matrix such as Lambda' Z' Q(rho) Z Lambda costs one
pass over its entries at any parameters, however many rows Z has.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

DEGREE = 4


class Columns(NamedTuple):
    """C(p), whose column j sums p[factor[e]] matrix[:, e] over the e that have target[e] = j."""

    matrix: sparse.csr_array
    target: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(
        cls, matrix: sparse.sparray | np.ndarray, target: np.ndarray | int, factor: np.ndarray | int
    ) -> "Columns":
        """`target` and `factor` may each be one number for all the columns."""
        width = matrix.shape[1]
        return cls(sparse.csr_array(matrix), np.full(width, target), np.full(width, factor))

    @classmethod
    def join(cls, parts: Sequence["Columns"]) -> "Columns":
        matrices, targets, factors = zip(*parts, strict=True)
        return cls(sparse.hstack(matrices, "csr"), np.concatenate(targets), np.concatenate(factors))

    def rows(self, chosen: np.ndarray) -> "Columns":
        return self._replace(matrix=self.matrix[chosen])

    def times(self, matrix: sparse.sparray | None) -> "Columns":
        """matrix C(p), where None is the identity."""
        return self if matrix is None else self._replace(matrix=(matrix @ self.matrix).tocsr())

    def entries(self) -> "Entries":
        found = self.matrix.tocoo()
        every = Entries.of(found.row, self.target[found.col], found.data, self.factor[found.col])
        return every.where(found.data != 0)


class Entries(NamedTuple):
    """M(p), to whose entry (rows[e], columns[e]) is added values[e] prod_d p[factors[e, d]]."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, *factors: np.ndarray | int
    ) -> "Entries":
        table = np.zeros((len(values), DEGREE), np.int32)
        for column, factor in zip(table.T, factors, strict=False):
            column[:] = factor
        return cls(np.asarray(rows, np.int64), np.asarray(columns, np.int64), values, table)

    @classmethod
    def join(cls, parts: Sequence["Entries"]) -> "Entries":
        empty = cls.of(np.zeros(0), np.zeros(0), np.zeros(0))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def where(self, kept: np.ndarray) -> "Entries":
        return Entries(*(field[kept] for field in self))

    def moved(self, down: int, across: int) -> "Entries":
        return self._replace(rows=self.rows + down, columns=self.columns + across)

    def lower(self) -> "Entries":
        return self.where(self.rows >= self.columns)

    def collect(self, places: np.ndarray, size: int) -> "Assembly":
        """The map from p to a vector of this size, to whose `places` the entries are added."""
        factors = np.sort(self.factors, axis=1)
        monomials, first = _distinct_rows(factors)
        matrix = sparse.csr_array((self.values, (places, monomials)), (size, len(first)))
        return Assembly(factors[first], matrix)


class Assembly(NamedTuple):
    """A vector, `matrix` times the monomials prod_d p[table[:, d]]."""

    table: np.ndarray
    matrix: sparse.csr_array

    def at(self, factors: np.ndarray) -> np.ndarray:
        """The vector for each row of factors."""
        return np.ascontiguousarray((self.matrix @ factors.T[self.table].prod(axis=1)).T)

    def gradient(self, factors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """That of weights @ the vector, in one row of factors."""
        of_monomials, each = weights @ self.matrix, factors[self.table]
        others = np.column_stack([np.delete(each, d, axis=1).prod(axis=1) for d in range(DEGREE)])
        return np.bincount(
            self.table.ravel(), (of_monomials[:, None] * others).ravel(), len(factors)
        )


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct rows, and a row that has each number."""
    codes = np.zeros(len(table), np.int64)
    for column in table.T:
        codes = pd.factorize(codes * (int(column.max(initial=0)) + 1) + column)[0]
    example = np.zeros(codes.max(initial=-1) + 1, int)
    example[codes] = np.arange(len(codes))
    return codes, example


def cross(left: Columns, middle: sparse.csr_array, weights: np.ndarray, right: Columns) -> Entries:
    """left' diag(p[weights[:, 0]] p[weights[:, 1]]) middle right."""
    product = middle @ right.matrix
    if (weights == weights[:1]).all():
        found = (left.matrix.T.tocsr() @ product).tocoo()
        sources, own = found.row, weights[:1]
    else:
        # Rows with different weights must not be summed, so each weight gets its own columns.
        entries = left.matrix.tocoo()
        split, first = _distinct_rows(np.column_stack([entries.col, weights[entries.row]]))
        shape = len(first), len(weights)
        found = (sparse.csr_array((entries.data, (split, entries.row)), shape) @ product).tocoo()
        sources, own = entries.col[first][found.row], weights[entries.row[first]][found.row]
    factors = *own.T, left.factor[sources], right.factor[found.col]
    return Entries.of(left.target[sources], right.target[found.col], found.data, *factors)
