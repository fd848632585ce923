"""Text with a line for each unit: a full matrix, and the two layouts of Stata's spmat."""

import re
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from bayespar._io.cells import Cells, matches
from bayespar._weights.ids import match
from bayespar._weights.listing import (
    NUMBER,
    Header,
    Listing,
    declared_units,
    encode,
    expect,
    key_name,
    numbers,
    positional,
)
from bayespar._weights.sizes import check_size

_ZERO = r"[+-]?(0+[.,]?0*|[.,]0+)([eE][+-]?[0-9]+)?|FALSE|False"
_TRUE = "TRUE|True"
# What R, MATLAB and Stata call columns that have no names.
_NAMELESS = r"(?:V|X|v|x|c|Var|var|W|w|col|Column)[._ ]?([0-9]+)"


def _layout(cells: Cells) -> tuple[int, bool, bool] | None:
    """Return n, and whether there are column and row labels, if the cells form a square."""
    width, top = int(cells.filled[-1]), cells.row(0)
    if len(cells) == width + 1:
        return width, True, False
    if len(cells) == width - 1:
        return width - 1, False, True
    if len(cells) != width:
        return None
    # R leaves out the corner above the row labels.
    labelled = len(top) == width - 1 or not re.fullmatch(f"{NUMBER}|{_ZERO}|{_TRUE}", top[0])
    return width - labelled, labelled, labelled


def is_matrix(cells: Cells) -> bool:
    """Whether the cells are a square of numbers with a zero diagonal, and so no edge list."""
    layout = _layout(cells)
    if layout is None or cells.filled[-1] < 3:
        return False
    n, has_columns, has_rows = layout
    body = cells[int(has_columns) :]
    if (body.filled != n + has_rows).any():
        return False
    if n == 2 and not (has_columns and cells.row(0)[-2:] == body.column(0).to_pylist()):
        return False
    diagonal = body.words.take(body.starts + has_rows + np.arange(n))
    return bool(matches(diagonal, _ZERO).all())


def read_matrix(cells: Cells) -> Listing:
    """Parse a full matrix, with or without labels on its rows and its columns."""
    layout = _layout(cells)
    if layout is None:
        cells.fail(
            0,
            f"{len(cells):,} rows of {cells.filled[-1]:,} cells are neither a square matrix nor "
            "the columns from, to and perhaps weight. Correct the table.",
        )
    n, has_columns, has_rows = layout
    top, body = cells.row(0), cells[int(has_columns) :]
    expect(body, body.filled == n + has_rows, f"{n + has_rows} cells")
    rows, cols, values = _entries(body, int(has_rows), n)
    lines = body.lines[rows]
    columns = pd.Index(top[-n:], dtype="str") if has_columns else None
    if columns is not None and (len(columns) != n or len(top) > n + has_rows):
        cells.fail(0, f"expected the labels of {n:,} columns. Correct the line.")
    ids = pd.Index(body.column(0), dtype="str") if has_rows else columns
    if ids is None or (not has_rows and _nameless(ids)):
        return positional(n, rows, cols, values, lines)
    for labels in (ids, ids if columns is None else columns):
        if (bad := labels.duplicated() | (labels == "")).any():
            label = labels[bad][0]
            _bad_labels(cells, f"the label {label!r} is empty or repeated. Give each its own.")
    if has_rows and columns is not None:
        cols = _rows_of_columns(cells, ids, columns)[cols]
    key = key_name(top[0]) if has_rows and has_columns and len(top) > n else None
    return Listing(Header(n, key, "weights"), ids, rows, cols, values, lines)


def _nameless(labels: pd.Index) -> bool:
    found = labels.str.extract(f"^{_NAMELESS}$", expand=False)
    return list(found) == [str(number + 1) for number in range(len(labels))]


def _rows_of_columns(cells: Cells, ids: pd.Index, columns: pd.Index) -> np.ndarray:
    """Match the labels of the columns to those of the rows, also as R's make.names spells them."""
    in_order = np.arange(len(ids))
    spelled_by_r = ids.str.replace(r"[^\pL0-9_.]", ".", regex=True)
    spelled_by_r = spelled_by_r.str.replace("^([0-9])", r"X\1", regex=True)
    # Stata and databases change the case of column names.
    folded = (ids.str.lower(), columns.str.lower())
    for labels, names in ((ids, columns), (spelled_by_r, columns), folded):
        if labels.is_unique and np.array_equal(np.sort(order := match(labels, names)), in_order):
            return order
    if _nameless(columns) or list(columns) == list(map(str, in_order)):
        return in_order
    odd = columns[match(ids, columns) < 0].append(columns)[0]
    _bad_labels(cells, f"the column {odd!r} has no row of its own. Label both with the same ids.")


def _bad_labels(cells: Cells, message: str) -> NoReturn:
    """Refuse the labels, which may only be the first row of a matrix with a bad first cell."""
    top = cells.row(0)
    if len(top) == len(cells) and all(re.fullmatch(NUMBER, word) for word in top[1:]):
        message += f" If the matrix has no labels, its first cell must be 0, not {top[0]!r:.40}."
    cells.fail(0, message)


def _entries(body: Cells, skip: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, column and value of each cell that is not zero, after `skip` labels."""
    used = np.flatnonzero(~matches(body.words, _ZERO))
    rows = np.searchsorted(body.starts, used, side="right") - 1
    cols = used - body.starts[rows] - skip
    inside = (rows >= 0) & (cols >= 0) & (cols < n)
    used, rows, cols = used[inside], rows[inside], cols[inside]
    check_size(n, len(used), body.file.name)
    words, values = body.words.take(used), np.ones(len(used))
    numeric = matches(words, NUMBER)
    if len(bad := np.flatnonzero(~numeric & ~matches(words, _TRUE))):
        found = (
            f"expected a number for column {cols[bad[0]] + 1}, found {words[bad[0]].as_py()!r:.40}"
        )
        body.fail(rows[bad[0]], f"{found}. Use 0 where there is no link.")
    if numeric.any():
        one = np.ones(numeric.sum(), int)
        lines = body.lines[rows[numeric]]
        values[numeric] = numbers(
            replace(body, starts=used[numeric], counts=one, filled=one, lines=lines), 0
        )
    return rows, cols, values


def is_stata(cells: Cells) -> bool:
    """Whether a count is followed by a line for each unit, rather than by a line for each link."""
    if len(cells) < 3 or cells.counts[0] != 1 or not re.fullmatch("[0-9]{1,30}", cells.row(0)[0]):
        return False
    body, n = cells[1:], int(cells.row(0)[0])
    if matches(body.column(0), "#.*|.*[,;|].*").any() or not re.fullmatch(NUMBER, body.row(0)[0]):
        return False
    if body.counts.max() > 3 or body.counts.min() != body.counts.max():
        return True
    units = body.column(0).to_pylist()
    if body.counts[0] != 3 or len(body) != n or len(set(units)) != n:
        return False
    rows = [body.row(index) for index in range(n)]
    if n == 2:
        return bool(re.fullmatch(_ZERO, rows[0][1]) and re.fullmatch(_ZERO, rows[1][2]))
    known = set(units)
    return all(len(known.intersection(row)) == 3 for row in rows)


def read_stata(cells: Cells) -> Listing:
    """Parse the number of units, and for each its id and then its neighbours or its n weights."""
    n, body = declared_units(cells, cells.row(0)[0]), cells[1:]
    if len(body) != n:
        cells.fail(0, f"{n:,} units are counted and {len(body):,} follow. Save the file again.")
    labels = body.column(0)
    ids = pd.Index(labels, dtype="str")
    if len(again := np.flatnonzero(ids.duplicated())):
        body.fail(again[0], f"unit {ids[again[0]]} has a second line. Remove one.")
    header = Header(n, meaning="weights")
    # A list of neighbours has at most n - 1 of them.
    if body.counts.max() > n:
        expect(body, body.counts == n + 1, f"an id and {n} weights")
        rows, cols, values = _entries(body, 1, n)
        return Listing(header, ids, rows, cols, values, body.lines[rows])
    is_neighbour = np.ones(len(cells.words), bool)
    is_neighbour[cells.starts] = False
    named, _, cols = encode(labels, cells.words.filter(is_neighbour))
    rows = np.repeat(np.arange(n), body.counts - 1)
    if len(unknown := np.flatnonzero(cols >= n)):
        message = f"neighbour {named[cols[unknown[0]]]} has no line. Add one, or correct the id."
        body.fail(rows[unknown[0]], message)
    return Listing(header, ids, rows, cols, None, body.lines[rows])
