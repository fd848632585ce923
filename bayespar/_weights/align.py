"""Putting weights in the row order of the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, warn
from bayespar._io.names import NoColumnError, find_column
from bayespar._weights.ids import as_index, check_ids, is_row_numbers, match, show

if TYPE_CHECKING:
    from bayespar._weights.weights import Weights

_POSITIONS = (
    "If the file's ids are row numbers, say where they start: Weights.read(path, positions=1) "
    "or positions=0."
)


def align(weights: Weights, ids: pd.Index, data: pd.DataFrame | None = None) -> Weights:
    """Return the weights with one row for each of the data's ids, in their order.

    `data` is the table whose rows `ids` label. If it has the column that the weights' ids come
    from, as a file's header names it, that column says which unit each row is.
    """
    keys = None if data is None else _key_column(weights, data)
    if keys is not None and (order := _order_by_key(weights, ids, keys)) is not None:
        own = as_index(ids)
        check_ids(own, "the data")
        last = weights._aligned_by_key
        if last is None or not (np.array_equal(last[0], order) and last[1]._ids.identical(own)):
            last = weights._aligned_by_key = (order, _reorder(weights, order, own))
        return last[1]
    result = align_ids(weights, ids)
    if weights._key_from_file and ids.name is None and is_row_numbers(ids):
        warn(
            f"The weights' file takes its ids from a column {weights._ids.name}, and they were "
            "matched to the data's row numbers instead. Index the data by that column, or "
            "confirm the row numbers with Weights.read(path, positions=0)."
        )
    return result


def align_ids(weights: Weights, ids: pd.Index) -> Weights:
    """Return the weights in the order of ids that are known to be those of the units."""
    # A result that kept the key's name would be doubted again by every later use.
    renamed = weights._key_from_file and ids.name is None
    if not weights._unnamed and not renamed and weights._ids.equals(ids):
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


def _key_column(weights: Weights, data: pd.DataFrame) -> pd.Index | None:
    """Return the column, or level of the index, that has the name of the weights' ids."""
    if not isinstance(key := weights._ids.name, str):
        return None
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    try:
        name = find_column([*data.columns, *levels], key)
    except NoColumnError:
        return None
    return as_index(data.index.get_level_values(name) if name in levels else data[name])


def _order_by_key(weights: Weights, ids: pd.Index, keys: pd.Index) -> np.ndarray | None:
    """Return each row's unit by the key column, or None where the ids themselves settle it."""
    if ids.name is not None and keys.equals(ids):
        return None
    try:
        check_ids(keys, "the data")
        order = _order(weights, keys)
    except InputError as error:
        # Row numbers can fit by chance, so they never stand in for a key with a flaw.
        if ids.name is None and is_row_numbers(ids):
            raise InputError(
                f"The weights take their ids from the column {keys.name}. {error}"
            ) from None
        return None
    if ids.name is not None:
        rival = match(weights._ids, ids)
        if (rival >= 0).sum() == weights.n and (rival != order).any():
            raise InputError(
                f"The weights take their ids from the column {keys.name}, which puts the rows on "
                f"other units than {ids.name} does. Use id={keys.name!r}, or drop that column."
            )
    return order


def _reorder(weights: Weights, order: np.ndarray, ids: pd.Index | None) -> Weights:
    """Take every row once in the given order, where -1 stands for a new island."""
    links, added = weights.sparse, order < 0
    if added.any():
        order = np.where(added, weights.n + np.cumsum(added) - 1, order)
        starts = np.pad(links.indptr, (0, int(added.sum())), mode="edge")
        links = sparse.csr_array((links.data, links.indices, starts), shape=(len(order),) * 2)
    result = weights._adopt(links[order][:, order], ids, weights._origin)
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
