"""The sparse matrix of links: getting it from users' objects, and checking it."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, examples
from bayespar._weights.ids import as_index, check_ids, match, show
from bayespar._weights.sizes import check_size


def from_pairs(rows: np.ndarray, cols: np.ndarray, values: Any, n: int) -> sparse.csr_array:
    """Build the matrix with `values` at (`rows`, `cols`)."""
    data = np.broadcast_to(np.asarray(values, float), rows.shape)
    return sparse.csr_array((data, (rows.astype(np.int32), cols.astype(np.int32))), shape=(n, n))


def both_ways(rows: np.ndarray, cols: np.ndarray, values: Any, n: int) -> sparse.csr_array:
    """Build a symmetric matrix from each pair given once."""
    half = from_pairs(rows, cols, values, n)
    return half + half.T


def row_of_links(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored value."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def with_values(matrix: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    """Return a new matrix object on the same canonical pattern, copying nothing."""
    result = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
    result.has_canonical_format = True
    return result


def frozen(matrix: sparse.csr_array) -> sparse.csr_array:
    """Make a matrix's arrays read-only."""
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


def reverse_values(matrix: sparse.csr_array) -> np.ndarray | None:
    """Return the value of (j, i) for each stored (i, j), or None if some link is one-way."""
    other = matrix.T.tocsr()
    mutual = np.array_equal(other.indptr, matrix.indptr) and np.array_equal(
        other.indices, matrix.indices
    )
    return other.data if mutual else None


def is_symmetric(matrix: sparse.csr_array) -> bool:
    """Whether the matrix equals its transpose, up to rounding."""
    reverse = reverse_values(matrix)
    return reverse is not None and np.allclose(matrix.data, reverse, rtol=1e-12, atol=0)


def unpack(source: Any) -> tuple[sparse.csr_array, pd.Index | None]:
    """Copy a user's object into a square float matrix, with the ids that it carries."""
    ids = None
    if isinstance(source, pd.DataFrame):
        source, ids = _unpack_frame(source)
    elif hasattr(source, "unique_ids") and hasattr(source, "sparse"):
        source, ids = source.sparse, as_index(source.unique_ids).rename(None)
    elif hasattr(source, "id_order") and hasattr(source, "sparse"):
        order = source.id_order
        source, ids = source.sparse, None if order is None else as_index(order)
    if np.ma.is_masked(source):
        raise InputError("The weights have masked entries. Use 0 where there is no link.")
    if not sparse.issparse(source):
        source = _numbers(source)
    if source.ndim != 2 or source.shape[0] != source.shape[1]:
        raise InputError(
            f"The weights are not square: their shape is {source.shape}. Give an n by n matrix, "
            "or build weights from coordinates with Weights.knn or Weights.delaunay."
        )
    if source.dtype.kind == "c":
        raise InputError("The weights are complex. Give real, non-negative numbers.")
    links = source.nnz if sparse.issparse(source) else np.count_nonzero(source)
    check_size(source.shape[0], int(links), "The weights")
    return sparse.csr_array(source, dtype=float, copy=True), ids


def _numbers(source: Any) -> np.ndarray:
    try:
        array = np.asarray(source)
        if array.ndim and array.dtype.kind in "biufcO":
            return array if array.dtype.kind == "c" else array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Cannot make weights from this {type(source).__name__}. Give a square matrix of numbers "
        "or a libpysal Graph or W, or use a constructor such as Weights.read or Weights.knn."
    )


def _unpack_frame(frame: pd.DataFrame) -> tuple[np.ndarray, pd.Index | None]:
    if frame.shape[0] != frame.shape[1]:
        raise InputError(
            f"The weights are not square: the table's shape is {frame.shape}. Put the ids in its "
            "index, or build weights from places with Weights.contiguity or Weights.knn."
        )
    rows, columns = as_index(frame.index), as_index(frame.columns)
    check_ids(rows, "the rows of the weights")
    check_ids(columns, "the columns of the weights")
    order = match(columns, rows)
    if (order >= 0).all() and len(np.unique(order)) == len(order):
        return _numbers(frame)[:, order], rows
    unlabelled = pd.RangeIndex(len(frame))
    if rows.equals(unlabelled) or columns.equals(unlabelled):
        return _numbers(frame), columns if rows.equals(unlabelled) else rows
    raise InputError(
        f"The weights' rows ({show(rows)}) and columns ({show(columns)}) have different ids. "
        "Label both with the same ids."
    )


def checked(matrix: sparse.csr_array, ids: pd.Index) -> sparse.csr_array:
    """Put a matrix that nobody else holds in canonical form, and refuse impossible weights."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if matrix.nnz == 0:
        raise InputError("The weights have no links. Use a rule that gives units some neighbours.")
    rows = row_of_links(matrix)
    for bad, cause, remedy in (
        (~np.isfinite(matrix.data), "are NaN or infinite", "Use 0 where there is no link."),
        (matrix.data < 0, "are negative", "Use positive weights, and 0 where there is no link."),
        (rows == matrix.indices, "have a non-zero diagonal", "Set the diagonal to 0."),
    ):
        if len(at := np.flatnonzero(bad)):
            pairs = (f"({ids[rows[k]]}, {ids[matrix.indices[k]]})" for k in at)
            raise InputError(f"The weights {cause} at {examples(pairs, len(at))}. {remedy}")
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return frozen(matrix)
