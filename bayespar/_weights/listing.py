"""What every weights file comes down to, and the parts that their layouts share."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._io.cells import Cells, mask, matches
from bayespar._weights.sizes import check_size

NUMBER = r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,4})?"
WHOLE = "[0-9]{1,10}"

# A header's layer name is free text, so these can say what the formats themselves cannot.
LAYER_OF_WEIGHTS = "bayespar-weights"
LAYER_OF_POSITIONS = "bayespar-positions"


@dataclass(frozen=True)
class Header:
    """What a file says about itself."""

    units: int | None = None
    key: str | None = None
    meaning: str | None = None
    positions: int | None = None


@dataclass(frozen=True)
class Listing:
    """Link k joins `ids[rows[k]]` to `ids[cols[k]]` on line `lines[k]`.

    `place` is what a binary file has instead of lines. An `edge_list` is typed or comes from
    network software, so it may give each pair only once.
    """

    header: Header
    ids: pd.Index
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray | None
    lines: np.ndarray
    place: str = "line"
    edge_list: bool = False


def positional(
    n: int,
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray | None,
    lines: np.ndarray,
    place: str = "line",
) -> Listing:
    """List the entries of a matrix whose units have no ids."""
    header = Header(n, meaning="weights", positions=1)
    return Listing(header, pd.RangeIndex(1, n + 1), rows, cols, values, lines, place)


def key_name(word: str) -> str | None:
    """Return the name of a key column, or None for what programs write when there is none."""
    name = word.strip('"')
    return None if name.lower() in ("", "#", "unknown", "na", "null") else name


def declared_units(cells: Cells, word: str) -> int:
    """Return the number of units that the first row declares."""
    if not re.fullmatch("[0-9]{1,30}", word):
        cells.fail(0, f"expected the number of units, found {word!r:.40}. Correct the header.")
    check_size(int(word), 0, f"{cells.file.name}, line {cells.lines[0]}", "Check the number.")
    return int(word)


def read_header(cells: Cells) -> Header:
    """Read `n` or `0 n layer key`, the headers of GAL and GWT. Some programs write 1 for 0."""
    words = cells.row(0)
    if len(words) == 1:
        return Header(declared_units(cells, words[0]))
    if words[0] != "0" and (words[0] != "1" or len(words) < 3):
        cells.fail(0, "expected the header 'n' or '0 n layer id-column'. Add or correct it.")
    layer, key = (words[2], words[-1]) if len(words) > 3 else (None, "unknown")
    return Header(
        declared_units(cells, words[1]),
        key=key_name(key),
        meaning="weights" if layer in (LAYER_OF_WEIGHTS, LAYER_OF_POSITIONS) else None,
        positions=1 if layer == LAYER_OF_POSITIONS else None,
    )


def expect(cells: Cells, good: np.ndarray, layout: str) -> None:
    """Refuse the first row that is not good."""
    if not good.all():
        index = int(np.argmin(good))
        found = " ".join(cells.row(index))
        cells.fail(index, f"expected {layout}, found {found!r:.60}. Correct the line.")


def numbers(cells: Cells, position: int) -> np.ndarray:
    """Return one cell of every row as a number, with a point or a comma for its decimals."""
    words = cells.column(position)
    expect(cells, matches(words, NUMBER), f"a number in place {position + 1}")
    if (comma := mask(pc.match_substring(words, ","))).any():
        thousands = matches(words, "[1-9][0-9]{0,2},[0-9]{3}")
        if (thousands == comma).all() or mask(pc.match_substring(words, ".")).any():
            expect(cells, ~comma, "a number whose comma cannot be a thousands separator")
    return pc.replace_substring(words, ",", ".").cast(pa.float64()).to_numpy()


def encode(first: pa.Array, second: pa.Array) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Number the distinct words in order of appearance. Return them, and both lists' numbers."""
    coded = pa.concat_arrays([first, second]).dictionary_encode()
    codes = coded.indices.to_numpy()
    return pd.Index(coded.dictionary, dtype="str"), codes[: len(first)], codes[len(first) :]


def join_rows(words: pa.Array, bounds: np.ndarray) -> pa.Array:
    """Join words into lines, each from one bound to the next."""
    rows = pa.LargeListArray.from_arrays(pa.array(bounds, pa.int64()), words)
    return pc.binary_join(rows, pa.scalar(" ", pa.large_string()))


def join_columns(*columns: pa.Array | np.ndarray, sep: str = " ") -> pa.Array:
    """Join columns into lines. Numbers get the shortest digits that read back exactly."""
    words = [pa.array(column).cast(pa.large_string()) for column in columns]
    return pc.binary_join_element_wise(*words, pa.scalar(sep, pa.large_string()))
