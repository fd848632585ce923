"""A sparse matrix that knows its units, so that `W @ series` cannot mix them up in silence."""

import zlib

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, warn
from bayespar._weights.ids import is_row_numbers, match, show


class LabelledMatrix(sparse.csr_array):
    """A `csr_array` that checks the index of a pandas object before multiplying it."""

    # SciPy makes slices and other results without these, since their rows may be other units.
    _units: pd.Index | None = None
    _positional = False
    # How it was built, and a checksum that shows whether it has been changed since.
    _origin: tuple[str, int] | None = None

    def __matmul__(self, other: object) -> np.ndarray | sparse.csr_array:
        if self._units is None:
            return super().__matmul__(other)
        if isinstance(other, pd.Series | pd.DataFrame) and len(other) == len(self._units):
            _check_order(self._units, self._positional, other.index)
        product = super().__matmul__(other)
        if isinstance(other, LabelledMatrix) and self._units.equals(other._units):
            return labelled(product, self._units, self._positional)
        return product


def labelled(
    matrix: sparse.csr_array, ids: pd.Index, positional: bool, origin: str | None = None
) -> LabelledMatrix:
    """Attach ids to a matrix, copying nothing."""
    result = LabelledMatrix(matrix)
    result._units, result._positional = ids, positional
    if origin is not None:
        result._origin = origin, _checksum(result)
    return result


def origin_of(matrix: object) -> str | None:
    """How a result of `Weights.scaled` was built, unless it has been changed."""
    if not isinstance(matrix, LabelledMatrix) or matrix._origin is None:
        return None
    origin, checksum = matrix._origin
    return origin if checksum == _checksum(matrix) else None


def _checksum(matrix: sparse.csr_array) -> int:
    total = 0
    for array in (matrix.data, matrix.indices, matrix.indptr):
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def _check_order(units: pd.Index, positional: bool, index: pd.Index) -> None:
    if units.equals(index):
        return
    if positional:
        if index.is_unique and is_row_numbers(index):
            warn(
                "The values' index is a shuffled 0 to n - 1, and the weights have no ids, so `@` "
                "goes by position. If the weights were built before the rows were reordered, use "
                "Weights(weights, ids=range(n)).lag(values); if after, pass values.to_numpy()."
            )
        return
    rows, in_order = match(units, index), np.arange(len(units))
    if np.array_equal(rows, in_order):
        return
    remedy = (
        "Index the values by id and use weights.lag(values), which matches them. If they are "
        "already in the order of weights.ids, pass values.to_numpy()."
    )
    if (rows >= 0).all() and not index.equals(pd.RangeIndex(len(index))):
        raise InputError(
            f"The values are in another order ({show(index)}) than the weights ({show(units)}), "
            f"and `@` goes by position. {remedy}"
        )
    warn(f"The values' index is not the weights' ids, and `@` goes by position. {remedy}")
