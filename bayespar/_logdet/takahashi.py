"""Entries of an inverse from its triangular factors, by Takahashi's recurrence."""

import numpy as np
import scipy.sparse as sp

from .._jit import jit
from .._progress import progress

_WORK_PER_CALL = 2e8  # compiled code cannot be interrupted, so it runs in short calls


def inverse_entries(
    lower: sp.csc_array,
    pivots: np.ndarray,
    upper: sp.csc_array | None,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """Z[rows, columns] for Z = (L diag(d) U)^-1, given L, d and U' (None if it is L).

    With R the later units linked to j in the factors, from the last j to the first:
    Z[R, j] = -Z[R, R] L[R, j], Z[j, R] = -U[j, R] Z[R, R], Z[j, j] = 1 / d_j - U[j, R] Z[R, j].
    """
    size = pivots.size
    far, near = np.maximum(rows, columns), np.minimum(rows, columns)
    # Backends drop entries that underflow, and the recurrence needs every place that could fill.
    seed = sp.csc_array((np.ones(far.size, bool), (far, near)), shape=(size, size))
    triangles = [lower] if upper is None else [lower, upper]
    for triangle in triangles:
        seed = seed + sp.csc_array(triangle, dtype=bool)
    starts, index = filled(seed.indptr.astype(np.int64), seed.indices.astype(np.int32))
    del seed
    values = [
        _spread(starts, index, t.indptr.astype(np.int64), t.indices.astype(np.int32), t.data)
        for t in triangles
    ]
    below, above, diagonal = values[0], values[-1], 1 / pivots
    work = np.cumsum(np.diff(starts) ** 2.0) // _WORK_PER_CALL
    cuts = [0, *(np.flatnonzero(np.diff(work)) + 1), size]
    with progress("Inverting", len(cuts) - 1) as advance:
        for first, stop in zip(cuts[-2::-1], cuts[:0:-1], strict=True):
            _recur(starts, index, below, above, diagonal, first, stop)
            advance()
    entries = diagonal[rows]
    for side, numbers in ((rows > columns, below), (rows < columns, above)):
        if side.any():
            found = sp.csc_array((numbers, index, starts), shape=(size, size))
            entries[side] = found[far[side], near[side]]
    return entries


@jit()
def filled(seed_starts: np.ndarray, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strictly lower pattern after elimination: each column passes its rows to its parent."""
    size = seed_starts.size - 1
    starts, index = np.zeros(size + 1, np.int64), np.empty(seed.size + size, np.int32)
    child, sibling, seen = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    for j in range(size):
        end = starts[j]
        if end + size > index.size:
            index = np.concatenate((index, np.empty(index.size // 4 + size, np.int32)))
        source, rows = child[j], seed[seed_starts[j] : seed_starts[j + 1]]
        while True:
            for i in rows:
                if i > j and seen[i] != j:
                    seen[i], index[end] = j, i
                    end += 1
            if source < 0:
                break
            source, rows = sibling[source], index[starts[source] : starts[source + 1]]
        starts[j + 1] = end
        if end > starts[j]:
            index[starts[j] : end].sort()
            parent = index[starts[j]]
            sibling[j], child[parent] = child[parent], j
    return starts, index[: starts[size]]


@jit()
def _spread(
    starts: np.ndarray, index: np.ndarray, own_starts: np.ndarray, own: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """A triangle's values on the closed pattern."""
    values, column = np.zeros(index.size), np.zeros(starts.size - 1)
    for j in range(column.size):
        for p in range(own_starts[j], own_starts[j + 1]):
            column[own[p]] = data[p]
        for p in range(starts[j], starts[j + 1]):
            values[p], column[index[p]] = column[index[p]], 0.0
    return values


@jit(nogil=True)
def _recur(
    starts: np.ndarray,
    index: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    diagonal: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Overwrite columns first to stop of the factors with the inverse. `above` may be `below`."""
    down, across = np.empty(diagonal.size), np.empty(diagonal.size)
    for j in range(stop - 1, first - 1, -1):
        base, count = starts[j], starts[j + 1] - starts[j]
        for a in range(count):
            down[a] = across[a] = 0.0
        for a in range(count):
            k, left, right = index[base + a], below[base + a], above[base + a]
            p, column, row = starts[k], diagonal[k] * left, diagonal[k] * right
            for b in range(a + 1, count):
                while index[p] != index[base + b]:
                    p += 1
                down[b] -= below[p] * left
                across[b] -= above[p] * right
                column += above[p] * below[base + b]
                row += below[p] * above[base + b]
                p += 1
            down[a] -= column
            across[a] -= row
        for a in range(count):
            diagonal[j] -= above[base + a] * down[a]
            above[base + a] = across[a]
            below[base + a] = down[a]
