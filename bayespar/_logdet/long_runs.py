"""Lanczos' recurrence with a compiled step, for runs long enough to repay loading the compiler."""

import numpy as np
import scipy.sparse as sp

from .._jit import jit
from .factor import row_numbers
from .lanczos import Lanczos, State


class LongRun(Lanczos):
    """The same run, of a matrix with a zero diagonal."""

    def __init__(self, matrix: sp.csr_array, seed: int, steps: int) -> None:
        # One flat list of links: a loop over short rows of unequal length mispredicts every end.
        rows = row_numbers(matrix)
        upper = rows < matrix.indices
        ends = rows[upper].astype(np.uint32), matrix.indices[upper].astype(np.uint32)
        self._links = *ends, matrix.data[upper]
        super().__init__(matrix, seed, steps)

    def _step(
        self, previous: np.ndarray, current: np.ndarray, beside: float
    ) -> tuple[float, State]:
        diagonal, beside = _step_in_place(*self._links, previous, current, beside)
        return diagonal, (current, previous, beside)


@jit(nogil=True, fastmath={"reassoc", "contract"})
def _step_in_place(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    other: np.ndarray,
    current: np.ndarray,
    beside: float,
) -> tuple[float, float]:
    """Turn `other` from the previous vector into the following one. Returns the new entries."""
    for i in range(other.size):
        other[i] *= -beside
    for link in range(values.size):
        row, column, value = rows[link], columns[link], values[link]
        other[row] += value * current[column]
        other[column] += value * current[row]
    diagonal = squares = 0.0
    for i in range(other.size):
        diagonal += other[i] * current[i]
    for i in range(other.size):
        other[i] -= diagonal * current[i]
        squares += other[i] * other[i]
    beside = max(squares**0.5, 1e-300)
    scale = 1 / beside
    for i in range(other.size):
        other[i] *= scale
    return diagonal, beside
