"""The order and pattern in which a family of sparse symmetric matrices is factorised."""

import numpy as np
from scipy import sparse

from bayespar._algebra.data import pack


def _fill_reducing(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """An order, and the rows and columns of L beneath its diagonal in that order."""
    if not size:
        return (np.zeros(0, int),) * 3
    import qdldl

    ends = np.minimum(rows, columns), np.maximum(rows, columns)
    links = sparse.csc_matrix((np.ones(len(rows)), ends), (size, size))
    links.data[:] = -1
    lower, _, order = qdldl.Solver(links + 2 * size * sparse.eye(size), upper=True).factors()
    return order, lower.indices, np.repeat(np.arange(size), np.diff(lower.indptr))


class Pattern:
    """The entries of L, for matrices with entries at (rows, columns) and on the diagonal.

    The last `border` variables are taken as dense and eliminated last. `order` lists the
    variables as they are eliminated, and `rank` is its inverse.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, border: int = 0) -> None:
        inner, every = size - border, np.arange(size)
        linked = (rows != columns) & (np.maximum(rows, columns) < inner)
        order, below, owners = _fill_reducing(inner, rows[linked], columns[linked])
        self.size, self.order = size, np.append(order, every[inner:]).astype(int)
        self.rank = np.argsort(self.order)
        dense = (every[:, None] * size + every[inner:])[every[:, None] < every[inner:]]
        self._keys = np.sort(np.concatenate([owners * size + below, every * (size + 1), dense]))
        self._columns, self._rows = np.divmod(self._keys, max(size, 1))
        starts = np.searchsorted(self._columns, np.arange(size + 1))
        self.diagonal = starts[:-1]
        beneath = np.flatnonzero(self._rows != self._columns)
        by_row = beneath[np.argsort(self._rows[beneath], kind="stable")]
        row_starts = np.searchsorted(self._rows[by_row], np.arange(size + 1))
        self.arrays = starts, self._rows, row_starts, by_row, self._columns[by_row]
        self.packed = pack(*self.arrays)

    def __len__(self) -> int:
        return len(self._keys)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries, from either triangle, are held."""
        a, b = self.rank[rows], self.rank[columns]
        return np.searchsorted(self._keys, np.minimum(a, b) * self.size + np.maximum(a, b))


class Factor:
    """M = L D L', from M's values on a pattern. The values are overwritten."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        from bayespar._algebra import elimination

        self.pattern, self.values, self._loops = pattern, values, elimination
        if pattern.size:
            elimination.factorise(values, pattern.packed)

    @property
    def pivots(self) -> np.ndarray:
        """D, in the order of elimination."""
        return self.values[self.pattern.diagonal]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """M^-1 b, for a vector or for columns."""
        found = np.array(b[self.pattern.order].T, float, order="C")
        for x in found.reshape(-1, len(b)) if found.size else ():
            self._loops.solve_lower(self.values, self.pattern.packed, x)
            self._loops.solve_upper(self.values, self.pattern.packed, x)
        return found.T[self.pattern.rank]

    def stationary_point(self) -> np.ndarray:
        """x = (-P^-1 b, 1) for M = [[P, b], [b', c]], where x' M x is level in all but its last."""
        x = np.zeros(self.pattern.size)
        x[-1] = 1
        self._loops.solve_upper(self.values, self.pattern.packed, x)
        return x[self.pattern.rank]

    def inverse(self, border: int = 0) -> np.ndarray:
        """On the pattern, the inverse of M without its last `border` variables."""
        found = self.values.copy()
        if self.pattern.size:
            self._loops.invert(found, self.pattern.packed, self.pattern.size - border)
        return found
