"""Where a sheet's table is: its header and its rows, among titles, comments and totals."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._errors import warn
from bayespar._io import limits
from bayespar._io.cells import Cells, mask, matches
from bayespar._io.names import tidy
from bayespar._io.values import NUMBER_LIKE, text_of

_TOTAL = r"(?i)(grand )?(totals?|totaal|totale|sum|summe|gesamt|average|mean):?"


def find_table(cells: Cells, header: int | None, ragged: bool) -> tuple[list[str], Cells]:
    """Return the column names, empty where there is none, and the rows under them.

    `ragged` is for formats that do not store the empty cells at the end of a row.
    """
    if header is None:
        top = _find_header(cells)
    elif len(found := np.flatnonzero(cells.lines == header)):
        top = int(found[0])
    else:
        cells.fail(0, f"the data start here, and header={header!r} is not one of their lines.")
    names = [tidy(name) for name in text_of(pa.array(cells.row(top))).fillna("")]
    if again := [name for name, count in Counter(names).items() if name and count > 1]:
        cells.fail(top, f"the column name {again[0]!r} is repeated. Rename one of the columns.")
    if top + 1 == len(cells):
        cells.fail(top, "there are no rows under this header. Check that the file is complete.")
    width = int(cells.counts[top:].max() if ragged else cells.counts[top])
    body = cells[top + 1 :]
    comment = matches(body.column(0), "#.*") & (body.counts != width if not ragged else False)
    body = body[~(comment | _is_rule(body))]
    limits.check_table(len(body), width, cells.file.name)
    if len(
        bad := np.flatnonzero((body.filled > width) | (body.counts < len(names) * (not ragged)))
    ):
        body.fail(
            bad[0],
            f"this line has {body.counts[bad[0]]} cells, and the header on line "
            f"{cells.lines[top]} has {len(names)}. Correct the line, quoting any cell that holds "
            f"the separator, or leave it out with skip=[{body.lines[bad[0]]}].",
        )
    names += [""] * (int(body.filled.max()) - len(names))
    return names, _without_total(body)


def _is_rule(cells: Cells) -> np.ndarray:
    """Mark rows that are only a drawn line, or dashes in place of units."""
    rule = matches(cells.column(0), "[-=_*]*") & (cells.counts.max() > 1)
    rule &= matches(cells.words.take(cells.starts + cells.filled - 1), "[-=_*]+")
    for index in np.flatnonzero(rule).tolist():
        rule[index] = not "".join(cells.row(index)).strip("-=_*")
    return rule


def _numbers(row: list[str]) -> np.ndarray:
    return matches(pa.array(row, pa.string()), NUMBER_LIKE)


def _find_header(cells: Cells) -> int:
    """Take the first row that names every column, or failing that, most of them."""
    rows = [cells.row(index) for index in range(min(len(cells), 200))]
    # Pandas and R leave the column of row names without a name, so the first cell always counts.
    sizes = [1 + sum(map(bool, row[1:])) for row in rows]
    usual = max(Counter(sizes).items(), key=lambda item: item[::-1])[0]
    wide = [index for index, size in enumerate(sizes) if 2 * size > usual]
    wide = [index for index in wide if sizes[index] > 1] or wide
    full = [index for index in wide if sizes[index] >= usual]
    top = full[0] if not _numbers(rows[full[0]]).any() else wide[0]
    if usual == 1 and not _numbers(rows[0]).any() and max(cells.counts[: len(rows)]) == 1:
        top = 0
    numbers = _numbers(rows[top])
    fractions = matches(pa.array(rows[top]), ".*[.,].*") & numbers
    # Years make good column names, but a row with numbers under a title is more likely data.
    if numbers.all() or fractions.any() or (top > 0 and numbers.any()):
        cells.fail(
            top,
            f"expected column names, found {', '.join(rows[top])!r:.60}. Add a row of names, "
            "or give the line that has them with header=.",
        )
    if top > 0 and sizes[top - 1] > 1 and not any(_numbers(row).any() for row in rows[top:]):
        cells.fail(top, "it is not clear if this line is the header. Say which is with header=.")
    return top


def _without_total(body: Cells) -> Cells:
    """Leave out a last row that starts with a label such as Total, which no other row has."""
    last = body.row(-1)
    position, label = next((place, cell) for place, cell in enumerate(last) if cell)
    if len(body) == 1 or len(last) == position + 1 or not re.fullmatch(_TOTAL, label):
        return body
    if mask(pc.equal(body.column(position), label)).sum() > 1:
        return body
    warn(
        f"{body.file.name}, line {body.lines[-1]}: the last row is labelled {label!r} and was "
        f"left out. Rename it if it is a unit, or confirm it with skip=[{body.lines[-1]}]."
    )
    return body[:-1]
