"""Putting weights in the row order of the data."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, warn
from bayespar._weights.ids import as_index, check_ids, is_row_numbers, match, show
from bayespar._weights.weights import Weights

_POSITIONS = (
    "If the file's ids are row numbers, say where they start: Weights.read(path, positions=1) "
    "or positions=0."
)


def align(weights: Weights, ids: pd.Index) -> Weights:
    """Return the weights with one row for each of the data's ids, in their order."""
    if not weights._unnamed and weights._ids.equals(ids):
        return weights
    if weights.positional:
        _check_positional(weights, ids)
    last = weights._aligned
    if last is None or not last[0].equals(ids):
        own = as_index(ids)
        check_ids(own, "the data")
        order = np.arange(weights.n) if weights.positional else _order(weights, own)
        result = _reorder(weights, order, own)
        # A view of the caller's index compares equal to that index without reading it.
        last = weights._aligned = (ids.view(), result)
    return last[1]


def _reorder(weights: Weights, order: np.ndarray, ids: pd.Index | None) -> Weights:
    """Take every row once in the given order, where -1 stands for a new island."""
    links, added = weights.sparse, order < 0
    if added.any():
        order = np.where(added, weights.n + np.cumsum(added) - 1, order)
        starts = np.pad(links.indptr, (0, int(added.sum())), mode="edge")
        links = sparse.csr_array((links.data, links.indices, starts), shape=(len(order),) * 2)
    result = Weights._adopt(links[order][:, order], ids)
    if not added.any():
        result._shared = weights._shared
    return result


def _check_positional(weights: Weights, ids: pd.Index) -> None:
    if len(ids) != weights.n:
        raise InputError(
            f"The data have {len(ids):,} rows and the weights {weights.n:,} units. Weights "
            "without ids are matched by position, so the two must be equal. To match by id, "
            "use Weights(matrix, ids=...)."
        )
    if ids.is_unique and is_row_numbers(ids):
        warn(
            "The data's index is a shuffled 0 to n - 1, and the weights have no ids, so they are "
            "matched by position. If they were built before the rows were reordered, use "
            "Weights(matrix, ids=range(n)); if after, Weights(matrix, ids=data.index)."
        )


def _rows_of(weights: Weights, ids: pd.Index) -> np.ndarray:
    """Return the row of each id, or -1, and refuse two ids that spell the same unit."""
    order = match(weights._ids, ids)
    twice = pd.Index(order).duplicated(keep=False) & (order >= 0)
    if twice.any():
        raise InputError(
            f"The ids {show(ids[order == order[twice][0]])} all match the unit "
            f"{weights._ids[order[twice][0]]} of the weights. Spell ids the same on both sides."
        )
    return order


def _order(weights: Weights, ids: pd.Index) -> np.ndarray:
    order = _rows_of(weights, ids)
    extra = ids[order < 0]
    absent = weights._ids.delete(order[order >= 0])
    if len(absent) or len(extra) != weights._unnamed:
        raise InputError(_mismatch(weights, extra, absent))
    # Row numbers from 1 whose last unit is a silent island also fit an index that starts at 0.
    if weights._maybe_positions and is_row_numbers(ids) and 0 in extra:
        raise InputError(
            f"The file leaves out islands, so its ids fit the data in two ways. {_POSITIONS}"
        )
    return order


def _mismatch(weights: Weights, extra: pd.Index, absent: pd.Index) -> str:
    parts = ["The ids of the data and the weights do not match."]
    if len(extra):
        parts.append(f"In the data but missing from the weights: {show(extra)}.")
    if len(absent):
        parts.append(f"In the weights but missing from the data: {show(absent)}.")
    if weights._unnamed:
        parts.append(f"The file counts {weights._unnamed:,} more units than it names.")
    if len(extra) > weights._unnamed and len(absent):
        parts.append("Name the data's id column with id=, or make it the index.")
        if weights._maybe_positions:
            parts.append(_POSITIONS)
        else:
            parts.append(
                "If the rows are already in the same order, use "
                "Weights(weights.sparse, ids=data.index)."
            )
    elif len(extra) > weights._unnamed:
        parts.append(
            "Drop those rows, or build weights that include them. If they are islands that a "
            "file left out, use Weights.read(path, ids=data.index)."
        )
    elif weights._unnamed:
        parts.append("Name every unit with Weights.read(path, ids=...), then use .subset(ids).")
    else:
        parts.append("To leave those units out, use weights.subset(data.index).")
    return " ".join(parts)
