"""The order and pattern in which a family of sparse symmetric matrices is factorised."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from bayespar._algebra.constraints import Constraints
from bayespar._algebra.data import pack

_BLOCKS_FROM = 50_000
"""With this many entries in the matrix, dense blocks repay their compilation."""
_WIDEST = 96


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

    The last `border` variables are taken as dense and eliminated last. Just before them in number
    are the multipliers of any `constraints`, whose entries are among those given. `order` lists
    the variables as they are eliminated, and `rank` is its inverse.
    """

    def __init__(
        self,
        size: int,
        rows: np.ndarray,
        columns: np.ndarray,
        border: int = 0,
        constraints: Constraints | None = None,
    ) -> None:
        self.size, self.constraints = size, constraints or Constraints.none(0)
        inner, every = size - border, np.arange(size)
        self.multipliers = every[inner - self.constraints.number : inner]
        linked = (rows != columns) & (np.maximum(rows, columns) < inner)
        self._arrange(inner, rows[linked], columns[linked])

    def _set_order(self, order: np.ndarray) -> None:
        """From that of the variables before the multipliers."""
        rank = np.argsort(order)
        ranks = np.append(rank, self.constraints.ranks(rank))
        self.order = np.append(np.argsort(ranks, kind="stable"), np.arange(len(ranks), self.size))
        self.rank = np.argsort(self.order)

    def _filled(self, size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """The starts and the rows of L's columns, beneath the diagonal."""
        from bayespar._logdet.takahashi import filled

        a, b = self.rank[rows], self.rank[columns]
        ends = np.maximum(a, b), np.minimum(a, b)
        seed = sparse.csc_array((np.ones(len(a), bool), ends), (size, size))
        return filled(seed.indptr.astype(np.int64), seed.indices.astype(np.int32))

    def _arrange(self, inner: int, rows: np.ndarray, columns: np.ndarray) -> None:
        size, every, free = self.size, np.arange(self.size), inner - len(self.multipliers)
        own = np.maximum(rows, columns) < free
        order, below, owners = _fill_reducing(free, rows[own], columns[own])
        self._set_order(order)
        if free < inner:
            starts, below = self._filled(inner, rows, columns)
            owners = np.repeat(np.arange(inner), np.diff(starts))
        dense = (every[:, None] * size + every[inner:])[every[:, None] < every[inner:]]
        self._keys = np.sort(np.concatenate([owners * size + below, every * (size + 1), dense]))
        columns, rows = np.divmod(self._keys, max(size, 1))
        starts = np.searchsorted(columns, np.arange(size + 1))
        self.diagonal = starts[:-1]
        beneath = np.flatnonzero(rows != columns)
        by_row = beneath[np.argsort(rows[beneath], kind="stable")]
        row_starts = np.searchsorted(rows[by_row], np.arange(size + 1))
        self.arrays = starts, rows, row_starts, by_row, columns[by_row]
        self.packed = pack(*self.arrays)

    def __len__(self) -> int:
        return len(self._keys)

    def _wanted(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        a, b = self.rank[rows], self.rank[columns]
        return np.minimum(a, b) * self.size + np.maximum(a, b)

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> bool:
        """Whether all these entries are on the pattern."""
        wanted = self._wanted(rows, columns)
        return bool((self._keys[np.searchsorted(self._keys, wanted)] == wanted).all())

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries, from either triangle, are held."""
        return np.searchsorted(self._keys, self._wanted(rows, columns))

    def factorise(self, values: np.ndarray) -> None:
        from bayespar._algebra import elimination

        elimination.factorise(values, self.packed)

    def invert(self, factor: np.ndarray, count: int) -> None:
        from bayespar._algebra import elimination

        elimination.invert(factor, self.packed, count)

    def sweep(self, factor: np.ndarray, vectors: np.ndarray, lower: bool) -> None:
        """Overwrite each row x with (L D)^-1 x, or with L^-T x."""
        from bayespar._algebra import elimination

        for x in vectors:
            (elimination.solve_lower if lower else elimination.solve_upper)(factor, self.packed, x)


class BlockPattern(Pattern):
    """The same, with runs of columns held as dense blocks: see `supernodes`."""

    def _arrange(self, inner: int, rows: np.ndarray, columns: np.ndarray) -> None:
        from bayespar._jit import announce_compiling
        from bayespar._logdet.ordering import children_first, minimum_degree

        size, free = self.size, inner - len(self.multipliers)
        own = np.maximum(rows, columns) < free
        graph = sparse.csr_array((np.ones(own.sum(), bool), (rows[own], columns[own])), (free,) * 2)
        graph = graph + graph.T
        links = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)
        with announce_compiling():
            _, pivots, parent, *_, follower = minimum_degree(*links, np.inf, np.zeros(1, bool))
        self._set_order(np.argsort(children_first(pivots, parent, follower)[1]))
        dense = np.nonzero(np.arange(size) < np.arange(inner, size)[:, None])
        starts, below = self._filled(
            size, np.append(rows, inner + dense[0]), np.append(columns, dense[1])
        )
        firsts = _block_starts(starts, below)
        widths, lasts = np.diff(firsts), firsts[1:] - 1
        self._heights = widths + np.diff(starts)[lasts]
        self._ends = np.append(0, np.cumsum(self._heights))
        blocks = np.repeat(np.arange(len(widths)), self._heights)
        place = np.arange(self._ends[-1]) - self._ends[blocks]
        rows, beneath = firsts[blocks] + place, place >= widths[blocks]
        rows[beneath] = below[((starts[lasts] - widths)[blocks] + place)[beneath]]
        self._keys, self._firsts = blocks * size + rows, firsts
        self._offsets = np.append(0, np.cumsum(widths * self._heights))
        if self._offsets[-1] >= 2**32:
            raise MemoryError("The model's sparse factor has over four billion entries.")
        self._owners = np.repeat(np.arange(len(widths)), widths)
        self.packed = pack(firsts, self._ends, rows, self._offsets, self._owners)
        self.diagonal = self.places(self.order, self.order)

    def __len__(self) -> int:
        return int(self._offsets[-1])

    def _wanted(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        a, b = self.rank[rows], self.rank[columns]
        return self._owners[np.minimum(a, b)] * self.size + np.maximum(a, b)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        column = np.minimum(self.rank[rows], self.rank[columns])
        block = self._owners[column]
        first = self._offsets[block] + (column - self._firsts[block]) * self._heights[block]
        return first + super().places(rows, columns) - self._ends[block]

    def factorise(self, values: np.ndarray) -> None:
        from bayespar._algebra import supernodes

        supernodes.factorise(values, self.packed, int(self._heights.max()))

    def invert(self, factor: np.ndarray, count: int) -> None:
        from bayespar._algebra import supernodes

        supernodes.invert(factor, self.packed, int(self._heights.max()), count)

    def sweep(self, factor: np.ndarray, vectors: np.ndarray, lower: bool) -> None:
        from bayespar._algebra import supernodes

        for x in vectors:
            (supernodes.solve_lower if lower else supernodes.solve_upper)(factor, self.packed, x)


def _block_starts(starts: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A column joins the next if that is its parent, and has hardly any rows that it lacks."""
    counts, every = np.diff(starts), np.arange(len(starts) - 1)
    parents = np.where(counts > 0, np.append(below[: starts[-1]], 0)[starts[:-1]], -1)
    joins = (parents[:-1] == every[1:]) & (counts[1:] + 1 - counts[:-1] <= 1 + 0.1 * counts[1:])
    opens = np.append(True, ~joins)
    within = every - np.maximum.accumulate(every * opens)
    return np.append(np.flatnonzero(within % _WIDEST == 0), len(every))


def pattern_of(
    size: int, rows: np.ndarray, columns: np.ndarray, constraints: Constraints | None = None
) -> Pattern:
    """By columns or by blocks, whichever is quicker at this size."""
    count = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size)).nnz
    return (BlockPattern if count >= _BLOCKS_FROM else Pattern)(size, rows, columns, 0, constraints)


class Factor:
    """M = L D L', from M's values on a pattern. The values are overwritten."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        self.pattern, self.values = pattern, values
        if pattern.size:
            pattern.factorise(values)

    @property
    def pivots(self) -> np.ndarray:
        """D, in the order of elimination."""
        return self.values[self.pattern.diagonal]

    @property
    def logdet(self) -> float:
        """That of the matrix within its constraints; NaN unless it is positive definite there."""
        pivots = self.pivots
        pivots[self.pattern.rank[self.pattern.multipliers]] *= -1
        return float(np.log(pivots).sum()) if (pivots > 0).all() else np.nan

    def _sweep(self, vectors: np.ndarray, lower: bool) -> np.ndarray:
        if vectors.size:
            self.pattern.sweep(self.values, vectors.reshape(-1, self.pattern.size), lower)
        return vectors

    def _ordered(self, b: np.ndarray, first: int = 0) -> np.ndarray:
        """Columns with b from `first` on and zeros elsewhere, as rows in elimination order."""
        found = np.zeros((*b.shape[1:], self.pattern.size))
        found[..., self.pattern.rank[first : first + len(b)]] = b.T
        return found

    def solve(self, b: np.ndarray) -> np.ndarray:
        """M^-1 b, for a vector or for columns. Without the multipliers' rows, b is 0 there."""
        found = self._sweep(self._sweep(self._ordered(b), True), False)
        return found.T[self.pattern.rank[: len(b)]]

    def _spread(self, t: np.ndarray, first: int = 0) -> np.ndarray:
        """L^-T |D|^-1/2 t for the variables from `first` on, without the multipliers."""
        found = self._sweep(self._ordered(t, first) / np.sqrt(np.abs(self.pivots)), False)
        return found.T[self.pattern.rank[: self.pattern.size - len(self.pattern.multipliers)]]

    @cached_property
    def _kriging(self) -> tuple[sparse.csc_array, SuperLU]:
        """V, which is how the multipliers' own entries move a draw, and the factors of N V."""
        own = self.pattern.multipliers
        parts = (own[at : at + 64] for at in range(0, len(own), 64))
        moves = sparse.hstack([sparse.csc_array(self._spread(np.eye(len(p)), p[0])) for p in parts])
        return moves, splu(sparse.csc_array(self.pattern.constraints.matrix @ moves))

    def colour(self, z: np.ndarray) -> np.ndarray:
        """From white noise to draws with precision M, within the constraints."""
        found = self._spread(z)
        if not len(self.pattern.multipliers):
            return found
        moves, gaps = self._kriging
        return found - moves @ gaps.solve(self.pattern.constraints.matrix @ found)

    def stationary_point(self) -> np.ndarray:
        """x = (-P^-1 b, 1) for M = [[P, b], [b', c]], where x' M x is level in all but its last."""
        x = np.zeros(self.pattern.size)
        x[-1] = 1
        return self._sweep(x, False)[self.pattern.rank]

    def inverse(self, border: int = 0) -> np.ndarray:
        """On the pattern, the inverse of M without its last `border` variables."""
        found = self.values.copy()
        if self.pattern.size:
            self.pattern.invert(found, self.pattern.size - border)
        return found

    def variances(self) -> np.ndarray:
        """The diagonal of the inverse, without the multipliers."""
        pattern = self.pattern
        own = pattern.rank[: pattern.size - len(pattern.multipliers)]
        return self.inverse()[pattern.diagonal[own]]


class Symmetric:
    """The factorisations of one sparse matrix plus a multiple of I, within some constraints."""

    def __init__(self, matrix: sparse.sparray, constraints: Constraints) -> None:
        size, lower = matrix.shape[0], sparse.coo_array(sparse.tril(matrix))
        each = zip((lower.row, lower.col, lower.data), constraints.entries(size), strict=True)
        rows, columns, self._values = map(np.concatenate, each)
        self.pattern = pattern_of(size + constraints.number, rows, columns, constraints)
        self._places, self._size = self.pattern.places(rows, columns), size

    def factorise(self, shift: float = 0.0) -> Factor:
        values = np.bincount(self._places, self._values, len(self.pattern))
        values[self.pattern.diagonal[self.pattern.rank[: self._size]]] += shift
        return Factor(self.pattern, values)
