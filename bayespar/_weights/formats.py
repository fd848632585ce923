"""Which parser a weights file needs: by its suffix, and for plain text by its layout."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from bayespar._errors import InputError
from bayespar._io.cells import Cells, matches
from bayespar._io.text import read_text
from bayespar._weights import dense
from bayespar._weights.arcgis import read_dbf, read_swm
from bayespar._weights.gal import read_gal
from bayespar._weights.geobugs import is_geobugs, read_geobugs
from bayespar._weights.listing import NUMBER, Listing, key_name
from bayespar._weights.matlab import is_triplets, read_mat, read_triplets
from bayespar._weights.pairs import (
    names_its_ends,
    read_edges,
    read_gwt,
    read_matrix_market,
    table_of,
)
from bayespar._weights.sizes import check_text

_BINARY: dict[str, Callable[[Path, str | None], Listing]] = {
    ".swm": read_swm,
    ".dbf": read_dbf,
    ".mat": read_mat,
}
_TEXT: dict[str, Callable[[Path, bytes], Listing]] = {
    ".gal": read_gal,
    ".gwt": read_gwt,
    ".kwt": read_gwt,
    ".mtx": read_matrix_market,
}
_TABLES = (".csv", ".tsv")
_PLAIN = (".txt", ".dat")


def parse(file: Path, encoding: str | None) -> Listing:
    """List the links of a weights file of any kind."""
    suffix = file.suffix.lower()
    if suffix in _BINARY:
        return _BINARY[suffix](file, encoding)
    if suffix in _TEXT:
        return _TEXT[suffix](file, _text(file, encoding))
    if suffix in _TABLES:
        return _read_table(file, _text(file, encoding))
    if suffix in _PLAIN:
        return _read_plain(file, _text(file, encoding))
    # GeoBUGS files have no suffix of their own.
    with file.open("rb") as stream:
        start = stream.read(4096).replace(b"\0", b"")
    if b"list" in start and is_geobugs(text := _text(file, encoding)):
        return read_geobugs(file, text)
    raise InputError(
        f"{file.name} is not a kind of weights file that can be read. Use one of "
        f"{', '.join([*_TEXT, *_TABLES, *_PLAIN, *_BINARY])}, or a GeoBUGS list."
    )


def _text(file: Path, encoding: str | None) -> bytes:
    check_text(file)
    return read_text(file, encoding)


def _read_table(file: Path, text: bytes) -> Listing:
    cells = table_of(file, text)
    named, wide = names_its_ends(cells), cells.filled[0] > 3
    # The labels of a matrix may include i and j, and an edge list may have further columns.
    if dense.is_matrix(cells) and not (named and cells.filled[0] <= 4):
        return dense.read_matrix(cells)
    return dense.read_matrix(cells) if wide and not named else read_edges(cells)


def _read_plain(file: Path, text: bytes) -> Listing:
    if is_geobugs(text):
        return read_geobugs(file, text)
    under_one_word = re.match(rb"\s*(\w+)[ \t]*\n", text)
    if not under_one_word and file.suffix.lower() != ".dat":
        return _read_table(file, text)
    cells = Cells.from_words(file, text, comment="%")
    if dense.is_stata(cells):
        return dense.read_stata(cells)
    if is_triplets(cells) and not dense.is_matrix(cells):
        return read_triplets(cells)
    listing = _read_table(file, text)
    # ArcGIS puts the name of the key column above its lines of `from to weight`.
    if under_one_word and (word := under_one_word[1].decode()).isidentifier():
        body = cells[1:]
        if (body.counts == 3).all() and matches(cells.words[1:], NUMBER).all():
            return replace(listing, header=replace(listing.header, key=key_name(word)))
    return listing
