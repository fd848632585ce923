"""Exact values of log|I - sum_k theta_k W_k|, by whichever factorisation suits the graph."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .factor import Factor, factorise, row_numbers, side_by_side
from .threads import Lock

THREADS_FROM = 10_000


def _union(matrices: Sequence[sp.csr_array]) -> sp.csr_array:
    """A matrix with the links of all, in which no signs cancel."""
    return sp.csr_array(
        sum(map(abs, matrices[1:]), abs(matrices[0])) if matrices[1:] else matrices[0]
    )


def reorder(
    matrices: Sequence[sp.csr_array], symmetric: bool
) -> tuple[list[sp.csr_array], float, np.ndarray]:
    """Number neighbours closely, which suits the cache, and estimate the work of factorising.

    The widest front of that numbering cuts the graph in two, and its dense block dominates.
    Returns the renumbered matrices, the work, and the units in their new order.
    """
    union = _union(matrices)
    union = union if symmetric else sp.csr_array(union + union.T)
    order = reverse_cuthill_mckee(union, symmetric_mode=True)
    place = np.empty(order.size, np.int32)
    place[order] = np.arange(order.size)
    linked = np.diff(union.indptr) > 0
    first = np.minimum.reduceat(place[union.indices], union.indptr[:-1][linked])
    first, last = np.minimum(first, place[linked]), place[linked]
    fronts = np.cumsum(np.bincount(first, None, order.size) - np.bincount(last, None, order.size))
    work = min(float(fronts.max()) ** 3 + union.nnz**2 / order.size, np.sum(fronts**2.0))
    moved = []
    for matrix in matrices:
        rows = matrix[order]
        starts = rows.indptr.astype(np.int32 if rows.nnz < 2**31 else np.int64)
        moved.append(sp.csr_array((rows.data, place[rows.indices], starts), shape=rows.shape))
        moved[-1].sort_indices()
    return moved, float(work), order


class Pencil:
    """sum_k theta_k W_k on one fixed pattern, so that an analysis can be reused."""

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        self.count, self.union = len(matrices), _union(matrices)
        self.union.sort_indices()
        if self.count > 1:
            places = np.arange(1, self.union.nnz + 1, dtype=float)
            numbered = sp.csr_array(
                (places, self.union.indices, self.union.indptr), self.union.shape
            )
            rows = [
                numbered[row_numbers(m), m.indices].astype(int) - 1 if m.nnz else m.indices
                for m in matrices
            ]
            starts = np.cumsum([0, *map(len, rows)])
            values = np.concatenate([matrix.data for matrix in matrices])
            shape = self.union.nnz, self.count
            self._entries = sp.csc_array((values, np.concatenate(rows), starts), shape)

    def __call__(self, theta: np.ndarray) -> sp.csr_array:
        values = self._entries @ theta if self.count > 1 else theta[0] * self.union.data
        return sp.csr_array((values, self.union.indices, self.union.indptr), self.union.shape)


class Values:
    """Exact values of f, `at_once` of them at a time. NaN marks a point outside the region.

    Every fork of a determinant asks the same object, which factorises once at each point.
    """

    name: str
    at_once: int
    reuse_changes_rounding = False

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.size = pencil, pencil.union.shape[0]
        self._lock = Lock()
        self._found: dict[tuple[bool, bytes], float] = {}

    def budget(self, count: int) -> int:
        """The most values that one request about `count` parameters may use."""
        return 80 if count == 1 else 400 if self.size < 50_000 else 60 * count

    def __call__(self, points: np.ndarray, first: bool = False) -> list[float]:
        """`first` marks a fork's first values, which must round as they would on new weights."""
        afresh = first and self.reuse_changes_rounding
        keys = [(afresh, point.tobytes()) for point in points]
        with self._lock:
            new = {k: point for k, point in zip(keys, points, strict=True) if k not in self._found}
            if new:
                if afresh:
                    self._forget_ordering()
                self._found |= zip(new, self._factorise(np.array([*new.values()])), strict=True)
            return [self._found[key] for key in keys]

    def _forget_ordering(self) -> None:
        raise NotImplementedError

    def _factorise(self, points: np.ndarray) -> list[float]:
        jobs = [partial(self._value, lane, point) for lane, point in enumerate(points)]
        return side_by_side(jobs) if self.size >= THREADS_FROM else [job() for job in jobs]

    def _value(self, lane: int, theta: np.ndarray) -> float:
        raise NotImplementedError


class LibraryValues(Values):
    """Values from `factorise`, with one factor kept for each thread."""

    def __init__(self, pencil: Pencil, symmetric: bool, backend: str) -> None:
        super().__init__(pencil)
        self.symmetric, self.reuse_changes_rounding = symmetric, backend == "SuperLU"
        self.name = f"sparse {'Cholesky' if symmetric else 'LU'} ({backend})"
        # CHOLMOD holds the interpreter's lock, and has threads of its own.
        self.at_once = 2 if self.size >= THREADS_FROM and backend != "CHOLMOD" else 1
        self._factors: dict[int, Factor] = {}
        self._pattern = sp.csr_array(pencil.union + sp.eye_array(self.size, format="csr"))
        self._pattern.sort_indices()
        self._links = row_numbers(self._pattern) != self._pattern.indices

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_factors": {}}

    def _forget_ordering(self) -> None:
        self._factors.clear()

    def _value(self, lane: int, theta: np.ndarray) -> float:
        matrix = self._pattern.copy()
        matrix.data[self._links] = -self.pencil(theta).data
        # Taken out while in use: after an interrupt, its thread may still be writing to it.
        last = self._factors.pop(lane, None)
        try:
            factor = last.refactor(matrix) if last else factorise(matrix, self.symmetric)
        except np.linalg.LinAlgError:
            return np.nan
        value, self._factors[lane] = factor.logdet, factor
        return value
