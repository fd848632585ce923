"""The size of a design matrix, counted before it is built."""

from collections.abc import Sequence
from itertools import combinations
from math import prod
from typing import NamedTuple

from bayespar._design.expression import shorten
from bayespar._errors import InputError
from bayespar._weights.sizes import memory_at_hand

MOST_TERMS = 10_000
MOST_COLUMNS = 20_000
MOST_CROSSED = 10
"""Categorical factors in one term. formulaic's search for its coding is exponential in them."""

# The coded factors, their products, the stacked matrix and its QR factors exist side by side.
_COPIES = 4
_SMALL_BYTES = 50_000_000
_REMEDY = (
    "Use fewer terms or levels. A factor of many levels can be a group effect, such as (1 | g), "
    "and a column of numbers that was read as text must be converted."
)


class Width(NamedTuple):
    """A factor's columns. One that spans the intercept loses a column to its lower terms."""

    label: str
    columns: int
    spans_intercept: bool


def count_columns(terms: Sequence[tuple[str, list[Width]]], rows: int) -> int:
    """The columns of the named terms together, or a refusal that names the term past a limit."""
    for name, widths in reversed(terms):
        require_room(name, rows, prod(width.columns for width in widths))
        if (count := sum(width.spans_intercept for width in widths)) > MOST_CROSSED:
            raise InputError(
                f"The term {shorten(name)} crosses {count} factors, and the limit is "
                f"{MOST_CROSSED}. Use a lower order, or join them into one column of labels."
            )
    total, spanned = 0, set[frozenset[str]]()
    for name, widths in terms:
        crossed = [width for width in widths if width.spans_intercept]
        others = [width for width in widths if not width.spans_intercept]
        for order in range(len(crossed) + 1):
            for chosen in combinations(crossed, order):
                part = frozenset(width.label for width in (*others, *chosen))
                if part not in spanned:
                    spanned.add(part)
                    total += prod([w.columns for w in others] + [w.columns - 1 for w in chosen])
        require_room(name, rows, total)
    return total


def require_room(term: str, rows: int, columns: int) -> None:
    """Refuse a term that brings X to more columns than units, the limit or the memory allow."""
    cause = f"{shorten(term)} brings the design to {columns:,} columns"
    if columns > max(rows, 1):
        raise InputError(f"There are {rows:,} units, but {cause}. {_REMEDY}")
    if columns > MOST_COLUMNS:
        raise InputError(f"{cause}, and the limit is {MOST_COLUMNS:,}. {_REMEDY}")
    require_memory(term, rows, columns)


def require_memory(term: str, rows: int, columns: int) -> None:
    """Refuse a term that brings X to more than can be built in memory."""
    needed = 8 * _COPIES * rows * columns
    if needed > _SMALL_BYTES and needed > (room := memory_at_hand()):
        raise InputError(
            f"{shorten(term)} brings the design to {columns:,} columns of {rows:,} rows, which "
            f"need {needed / 1e9:.1f} GB to build, and there are {room / 1e9:.1f} GB. {_REMEDY}"
        )
