"""Files with one link on each line: GWT, KWT, edge lists and Matrix Market."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._errors import InputError
from bayespar._io import delimited
from bayespar._io.cells import Cells, fail, matches, words_of
from bayespar._io.values import text_of
from bayespar._weights.listing import (
    NUMBER,
    WHOLE,
    Header,
    Listing,
    declared_units,
    encode,
    expect,
    numbers,
    read_header,
)
from bayespar._weights.sizes import check_size

COLUMN_NAMES = (
    "from|source|origin|focal|i|id|row|id1|id_1|from_id",
    "to|target|destination|neighbou?r|j|nid|col|id2|id_2|to_id",
    "weights?|w",
)


def read_gwt(file: Path, text: bytes) -> Listing:
    """Parse lines of `from to value`, under GeoDa's header, ArcGIS's, or none."""
    cells = Cells.from_words(file, text, comment=None)
    top = cells.row(0)
    if len(top) == 3 and re.fullmatch(NUMBER, top[2]):
        header, body = Header(), cells
    elif len(top) == 1 and not re.fullmatch(NUMBER, top[0]):
        header, body = Header(key=top[0]), cells[1:]
    else:
        header, body = read_header(cells), cells[1:]
    expect(body, body.counts == 3, "two ids, without spaces, and a value")
    if file.suffix.lower() == ".kwt":
        header = replace(header, meaning="weights")
    return Listing(header, *encode(body.column(0), body.column(1)), numbers(body, 2), body.lines)


def table_of(file: Path, text: bytes) -> Cells:
    """Split delimited text into cells, without its comments and titles."""
    try:
        cells, _ = delimited.split(file, text, _beside_decimal_commas(text))
    except InputError as error:
        # Weights.read has no such argument.
        raise InputError(str(error).replace("with sep=.", "in a first line, as sep=;")) from None
    cells = cells[~(matches(cells.column(0), "#.*") & (cells.counts != cells.counts[-1]))]
    # Titles sit in one cell above the table.
    return cells[int(np.argmax(cells.filled > 1)) :]


def _beside_decimal_commas(text: bytes) -> str | None:
    """Return the separator if every line ends as `;0,5` does, which a comma would split too."""
    lines = [line for line in text[:1_000_000].split(b"\n", 201)[:200] if line.strip()]
    ends = [line.rstrip()[-40:].decode(errors="ignore") for line in lines]
    for sep in ";\t|":
        last = [re.search(f"[{sep}] *({NUMBER})$", end) for end in ends[: len(ends) - 1 or 1]]
        if all(last) and any("," in found[1] for found in last if found):
            return sep
    return None


def _named_columns(top: list[str]) -> list[list[int]]:
    return [
        [place for place, name in enumerate(top) if re.fullmatch(pattern, name)]
        for pattern in COLUMN_NAMES
    ]


def names_its_ends(cells: Cells) -> bool:
    """Whether the first row is a header such as `from,to`."""
    top = [name.lower() for name in cells.row(0)]
    starts, ends, _ = _named_columns(top)
    return len(starts) == len(ends) == 1 and _is_header(cells, top, known=True)


def read_edges(cells: Cells) -> Listing:
    """Parse a table of `from`, `to` and perhaps `weight`, with or without a header."""
    top = [name.lower() for name in cells.row(0)]
    named = _named_columns(top)
    if names_its_ends(cells):
        spare = [p for p, name in enumerate(top) if name and [p] not in named[:2]]
        if len(named[2] or spare) > 1:
            cells.fail(0, "several columns could hold the weights. Call just one 'weight'.")
        places, body = [*named[0], *named[1], *(named[2] or spare)], cells[1:]
    else:
        layout = "the columns from, to and perhaps weight"
        expect(cells[:1], np.array([len(top) in (2, 3)]), layout)
        places = list(range(len(top)))
        body = cells[1:] if _is_header(cells, top, known=False) else cells
    ends = [body.column(place) for place in places[:2]]
    present = matches(ends[0], "(?s).+") & matches(ends[1], "(?s).+")
    expect(body, present & (body.filled <= len(top)), f"{len(top)} cells with two ids")
    ids, rows, cols = encode(*ends)
    values = numbers(body, places[2]) if len(places) == 3 else None
    # A third column under any other name may be a distance, or a year.
    unclear = len(body) < len(cells) and len(places) == 3 and places[2] not in named[2]
    header = Header(meaning=None if unclear else "weights")
    ids = pd.Index(text_of(words_of(ids)))
    return Listing(header, ids, rows, cols, values, body.lines, edge_list=True)


def _is_header(cells: Cells, top: list[str], known: bool) -> bool:
    if len(top) > 2:
        return not re.fullmatch(NUMBER, top[2])
    ends = pa.concat_arrays([cells.column(0), cells.column(1)])
    uses = pc.sum(pc.is_in(ends, pa.array(cells.row(0), pa.large_string()))).as_py()
    numeric = matches(ends, NUMBER)
    if uses > 2 or numeric[0]:
        return False
    if not known and numeric.sum() != len(ends) - 2:
        cells.fail(0, "this could be a header or a link. Start the file with the header from,to.")
    return True


def read_matrix_market(file: Path, text: bytes) -> Listing:
    """Parse Matrix Market's sparse layout. Comment lines `%id ...` name the units in order."""
    banner = re.match(
        rb"\s*%%MatrixMarket\s+matrix\s+(coordinate|array)"
        rb"\s+(real|double|(?:unsigned-)?integer|pattern)\s+(general|symmetric)\b",
        text,
        re.IGNORECASE,
    )
    if banner is None:
        fail(file, 1, "expected a header such as '%%MatrixMarket matrix coordinate real general'.")
    storage, field, symmetry = (word.lower().decode() for word in banner.groups())
    cells = Cells.from_words(file, text, comment="%")
    size, body = cells.row(0), cells[1:]
    n = declared_units(cells, size[0])
    dense, width = storage == "array", 2 if field == "pattern" else 3
    expect(cells[:1], np.array([len(size) == 3 - dense]), "the size of the matrix")
    if size[1] != size[0]:
        cells.fail(0, f"the matrix is not square: {size[0]} by {size[1]}. Weights are n by n.")
    count = str(n * n if symmetry == "general" else n * (n + 1) // 2) if dense else size[2]
    if count != str(len(body)):
        cells.fail(0, f"{count} entries are declared and {len(body)} follow. Save the file again.")
    check_size(n, 0 if dense else len(body), file.name)
    if dense:
        expect(body, body.counts == 1, "one number")
        cols, rows = np.divmod(np.arange(n * n), n) if symmetry == "general" else np.triu_indices(n)
        values = numbers(body, 0)
    else:
        whole = matches(body.column(0), WHOLE) & matches(body.column(1), WHOLE)
        expect(
            body, whole & (body.counts == width), "a row, a column" + " and a value" * (width > 2)
        )
        rows, cols = (body.column(place).cast(pa.int64()).to_numpy() - 1 for place in (0, 1))
        inside = (np.minimum(rows, cols) >= 0) & (np.maximum(rows, cols) < n)
        expect(body, inside, f"a row and a column from 1 to {n}")
        values = np.ones(len(body)) if field == "pattern" else numbers(body, 2)
    lines = body.lines
    if symmetry == "symmetric":
        off = rows != cols
        rows, cols = np.append(rows, cols[off]), np.append(cols, rows[off])
        values, lines = np.append(values, values[off]), np.append(lines, lines[off])
    names = [name.decode().strip() for name in re.findall(rb"\n%id (.+)", text)]
    if names and len(names) != n:
        cells.fail(0, f"{len(names):,} '%id' lines name {n:,} units. Give one each, or none.")
    header = Header(n, meaning="weights", positions=None if names else 1)
    ids = pd.Index(names, dtype="str") if names else pd.RangeIndex(1, n + 1)
    return Listing(header, ids, rows, cols, values, lines)
