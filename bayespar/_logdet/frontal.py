"""A multifrontal elimination that keeps only the determinant, for the largest graphs.

It never stores the factor, so two run side by side in less memory than a library needs for one.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from .._errors import InputError
from .._jit import jit
from .._progress import notice
from .eigen import free_memory
from .factor import row_numbers, side_by_side
from .ordering import children_first, minimum_degree
from .values import Pencil, Values

_PANEL, _STRIP = 32, 128
_SLOW_LINKS = 2_000_000


@contextmanager
def _stopper() -> Iterator[np.ndarray]:
    """A flag that tells compiled code on other threads to give up once the caller has left."""
    stop = np.zeros(1, np.bool_)
    try:
        yield stop
    finally:
        stop[0] = True


class FrontalValues(Values):
    """Exact values from one ordering and its tree of dense fronts."""

    @classmethod
    def plan(cls, pencil: Pencil, symmetric: bool, most_work: float) -> "FrontalValues | None":
        """Order the graph, or return None as soon as its work is known to exceed `most_work`."""
        if pencil.union.nnz > _SLOW_LINKS:
            notice(f"Ordering {pencil.union.shape[0]:,} units for a sparse factorisation.")
        graph = pencil.union if symmetric else sp.csr_array(pencil.union + pencil.union.T)
        pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)
        with _stopper() as stop:
            work, *elimination = side_by_side([lambda: minimum_degree(*pattern, most_work, stop)])[
                0
            ]
        return cls(pencil, symmetric, work, *elimination) if np.isfinite(work) else None

    def __init__(self, pencil: Pencil, symmetric: bool, work: float, *elimination: np.ndarray):
        super().__init__(pencil)
        self.symmetric, self.work = symmetric, work
        self.name = f"sparse {'Cholesky' if symmetric else 'LU'} (multifrontal)"
        pivots, parent, weight, spans, cliques, follower = elimination
        fronts, place = children_first(pivots, parent, follower)

        # The rows that each front passes on, as sorted runs of the new numbering.
        firsts, counts = spans[fronts, 0], np.diff(spans[fronts])[:, 0]
        starts = np.append(0, np.cumsum(counts))
        runs = cliques[np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1])]
        passed = sp.csr_array((runs[:, 1], place[runs[:, 0]], starts), (fronts.size, self.size))
        passed.sort_indices()
        children = np.bincount(parent[fronts] + 1, minlength=self.size + 1)[1:][fronts]
        own, rest = weight[fronts].astype(np.int64), passed.sum(axis=1).astype(np.int64)
        self._tree = own, children, starts, passed.indices.astype(np.int32), passed.data

        # A front leaves its update on a stack, from which its parent takes it.
        taken = np.bincount(parent[fronts] + 1, rest**2.0, self.size + 1)[1:][fronts]
        self._room = int((own + rest).max()), int(np.cumsum(rest**2 - taken).max())
        needed, free = 8.0 * (self._room[0] ** 2 + self._room[1]), free_memory()
        if needed > free:
            raise InputError(
                f"A sparse factorisation of these weights needs {needed / 1e9:,.0f} GB, and "
                f'{free / 1e9:,.0f} GB is free. Use logdet="stochastic".'
            )
        self.at_once = 2 if needed < 1e9 else 1

        # Each entry goes to the front that eliminates the earlier of its two units.
        rows, columns = place[row_numbers(pencil.union)], place[pencil.union.indices]
        chosen = np.flatnonzero(rows < columns) if symmetric else np.arange(rows.size)
        earlier = np.minimum(rows, columns)[chosen]
        self._chosen = chosen[np.argsort(earlier, kind="stable")]
        self._entries = (
            np.append(0, np.cumsum(np.bincount(earlier, minlength=self.size))),
            rows[self._chosen].astype(np.int32),
            columns[self._chosen].astype(np.int32),
        )

    def _factorise(self, points: np.ndarray) -> list[float]:
        with _stopper() as self._stop, threadpool_limits(1, "blas"):
            return super()._factorise(points)

    def _value(self, lane: int, theta: np.ndarray) -> float:
        numbers = self.pencil(theta).data[self._chosen]
        layout = *self._tree, *self._entries
        return _logdet(*layout, numbers, *self._room, self.symmetric, self._stop)


@jit(nogil=True)
def _logdet(
    own: np.ndarray,
    children: np.ndarray,
    run_starts: np.ndarray,
    run_firsts: np.ndarray,
    run_lengths: np.ndarray,
    entry_starts: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    numbers: np.ndarray,
    widest: int,
    deepest: int,
    symmetric: bool,
    stop: np.ndarray,
) -> float:
    """log|I - entries|, or NaN at a pivot that cannot be used. Symmetry fills upper halves only."""
    space, stack = np.empty(widest * widest), np.empty(deepest)
    scratch = np.empty((3, widest * _STRIP))
    local, target = np.empty(entry_starts.size, np.uint32), np.empty(widest, np.uint32)
    waiting = np.empty(own.size, np.int64)
    total, lost, unit, depth, top = 0.0, 0.0, 0, 0, 0
    for f in range(own.size):
        width = own[f]
        for i in range(width):
            local[unit + i] = i
        for r in range(run_starts[f], run_starts[f + 1]):
            for i in range(run_firsts[r], run_firsts[r] + run_lengths[r]):
                local[i], width = width, width + 1
        for i in range(width * width):
            space[i] = 0.0
        front = space[: width * width].reshape(width, width)
        for i in range(own[f]):
            front[i, i] = 1.0
        for q in range(entry_starts[unit], entry_starts[unit + own[f]]):
            front[local[rows[q]], local[columns[q]]] = -numbers[q]
        for _ in range(children[f]):
            depth -= 1
            count = 0
            for r in range(run_starts[waiting[depth]], run_starts[waiting[depth] + 1]):
                for i in range(run_firsts[r], run_firsts[r] + run_lengths[r]):
                    target[count], count = local[i], count + 1
            top -= count * count
            for i in range(count):
                for j in range(np.uint64(i if symmetric else 0), np.uint64(count)):
                    front[target[i], target[j]] += stack[np.uint64(top + i * count) + j]
        # Compensated: a million plain additions would lose the sixth decimal.
        term = _eliminate(front, own[f], symmetric, scratch) - lost
        if np.isnan(term) or stop[0]:
            return np.nan
        lost, total = (total + term - total) - term, total + term
        count = width - own[f]
        for i in range(count):
            for j in range(np.uint64(i if symmetric else 0), np.uint64(count)):
                stack[np.uint64(top + i * count) + j] = front[own[f] + i, np.uint64(own[f]) + j]
        waiting[depth], depth, top, unit = f, depth + 1, top + count * count, unit + own[f]
    return total


@jit(nogil=True)
def _eliminate(front: np.ndarray, count: int, symmetric: bool, scratch: np.ndarray) -> float:
    """Eliminate the first `count` units of a front in place, and sum the logs of their pivots."""
    width, total = len(front), 0.0
    for first in range(0, count, _PANEL):
        last = min(first + _PANEL, count)
        # A matrix product repays its overhead only on a large enough update.
        edge = last if (last - first) >= 3 and width - last >= 24 else width
        for k in range(first, last):
            pivot = front[k, k]
            if not (pivot > 0 or (pivot < 0 and not symmetric)):
                return np.nan
            total += np.log(abs(pivot))
            for i in range(k + 1, edge if symmetric else width):
                ratio = (front[k, i] if symmetric else front[i, k]) / pivot
                begin, end = i if symmetric else k + 1, width if i < edge else edge
                for j in range(np.uint64(begin), np.uint64(end)):
                    front[i, j] -= ratio * front[k, j]
        if edge == width:
            continue
        depth, rest = last - first, width - last
        left = scratch[0, : rest * depth].reshape(rest, depth)
        right = scratch[1, : rest * depth].reshape(rest, depth)
        for i in range(rest):
            for k in range(first, last):
                right[i, k - first] = front[k, last + i]
                entry = front[k, last + i] if symmetric else front[last + i, k]
                left[i, k - first] = entry / front[k, k]
        for row in range(0, rest, _STRIP):
            height, skip = min(_STRIP, rest - row), row if symmetric else 0
            product = scratch[2, : height * (rest - skip)].reshape(height, rest - skip)
            np.dot(left[row : row + height], right[skip:].T, product)
            for i in range(height):
                for j in range(np.uint64(rest - skip)):
                    front[last + row + i, np.uint64(last + skip) + j] -= product[i, j]
    return total
