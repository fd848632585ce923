"""Two sets of weights on the same units, made into one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, warn
from bayespar._weights.ids import is_row_numbers, match, show
from bayespar._weights.sizes import check_size

if TYPE_CHECKING:
    from bayespar._weights.weights import Weights

_RULES: dict[str, Callable[[sparse.csr_array, sparse.csr_array], sparse.csr_array]] = {
    "sum": lambda a, b: a + b,
    "union": lambda a, b: a.maximum(b),
    "intersection": lambda a, b: a.multiply(b != 0),
    "difference": lambda a, b: a - a.multiply(b != 0),
}


def combine(first: Weights, second: Weights, rule: str) -> sparse.csr_array:
    """The links under a rule, in the order of the first's units."""
    a, b = first.sparse, _in_order_of(first, second)
    if rule in ("sum", "union"):
        check_size(first.n, a.nnz + b.nnz, f"The {rule}")
    links = sparse.csr_array(_RULES[rule](a, b))
    if not links.data.any():
        cause = "share no link" if rule == "intersection" else "leave none outside the second"
        raise InputError(f"The {rule} is empty: the two weights {cause}. Use other weights.")
    return links


def _in_order_of(first: Weights, second: Weights) -> sparse.csr_array:
    first._require_names()
    second._require_names()
    if first.positional != second.positional:
        raise InputError(
            "Only one of the two weights has ids, so their units cannot be matched. Give the "
            "other its ids with Weights(weights, ids=...)."
        )
    if first.positional and first.n != second.n:
        raise InputError(
            f"The two weights have {first.n:,} and {second.n:,} units, and no ids. Build both on "
            "the same units."
        )
    _warn_of_other_keys(first, second)
    if first.ids.equals(second.ids):
        return second.sparse
    order = match(second.ids, first.ids)
    order[pd.Index(order).duplicated()] = -1
    alone = {"first": first.ids[order < 0], "second": second.ids.delete(order[order >= 0])}
    if parts := [f"Only in the {side}: {show(ids)}." for side, ids in alone.items() if len(ids)]:
        raise InputError(
            f"The two weights have different units. {' '.join(parts)} Build both on the same "
            "ids, or cut one to the other's with subset()."
        )
    return second.sparse[order][:, order]


def _warn_of_other_keys(first: Weights, second: Weights) -> None:
    """Two numberings of one map can hold the same numbers, and so match without an error."""
    keys = [
        "row numbers" if own.ids.name is None and is_row_numbers(own.ids) else own.ids.name
        for own in (first, second)
    ]
    if None not in keys and str(keys[0]).lower() != str(keys[1]).lower():
        warn(
            f"The two weights take their ids from {keys[0]} and from {keys[1]}, and equal ids are "
            "taken as one unit. If they are, give both one name with Weights(weights, "
            "ids=weights.ids.rename(...)); if not, build both on one column."
        )
