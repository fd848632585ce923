"""The one reader of tables."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._columns import ZERO_ONE_LABELS
from bayespar._errors import InputError, choose, warn
from bayespar._io import archives, delimited, statistical, stored
from bayespar._io.cells import Cells, mask
from bayespar._io.geojson import geojson
from bayespar._io.labels import Labels
from bayespar._io.layout import find_table
from bayespar._io.missing import MissingCodes
from bayespar._io.names import find_column, tidy
from bayespar._io.text import existing_file, read_text
from bayespar._io.totals import find_total
from bayespar._io.typed import TypedReader
from bayespar._io.values import Column, convert, text_of
from bayespar._io.workbooks import workbook

# For each kind of file: its suffixes, and the options of those below that it can use.
_KINDS = {
    "text": ((".csv", ".tsv", ".tab", ".txt", ".dat", ""), ("sep", "encoding", "header", "skip")),
    "workbook": ((".xlsx", ".xlsm", ".xls", ".ods"), ("sheet", "header", "skip")),
    "parquet": ((".parquet", ".pq", ".geoparquet"), ()),
    "stata": ((".dta",), ()),
    "spss or sas": ((".sav", ".zsav", ".sas7bdat", ".xpt"), ("encoding",)),
    "portable spss": ((".por",), ()),
    "gis": ((".gpkg", ".shp", ".dbf"), ("layer", "encoding")),
    "geojson": ((".geojson", ".json", ".geojsonl", ".geojsons"), ("layer", "encoding")),
}
_SUFFIXES = [suffix for suffixes, _ in _KINDS.values() for suffix in suffixes]


def read_table(
    path: str | os.PathLike[str],
    id: str | None = None,
    *,
    text: Iterable[str] = (),
    missing: Iterable[str | float] = (),
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    skip: Iterable[int] = (),
    sheet: str | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Read a table from text, a workbook, Parquet, Stata, SPSS, SAS or a map, zipped or not.

    Separators, decimal marks, encodings and title rows are detected. Where a file can be read in
    two ways, the error names the option that settles it. A file that stores its columns' types
    keeps them, and one with shapes gives a GeoDataFrame.

    Parameters
    ----------
    id : the column that identifies units. It stays text and becomes the index. Labelled numbers
        give their numbers, or their labels if the column is also in `text`.
    text : columns to keep as text, exactly as they are written.
    missing : further cell values that mean "no value", such as -999 or "refused".
    decimal : "." or ",". Given for a file with types, it also converts decimals stored as text.
    sep, encoding : the separator and the encoding of a text file.
    header : the line that has the column names, counted from 1.
    skip : lines to leave out, counted from 1.
    sheet, layer : the part of a workbook, GeoPackage or zip archive to read.
    """
    file = existing_file(path)
    choose("decimal", decimal, (None, ".", ","))
    skip, text, codes = _listed(skip), _listed(text), MissingCodes(_listed(missing))
    with ExitStack() as stack:
        if file.suffix.lower() in archives.SUFFIXES:
            file, layer = stack.enter_context(archives.unpacked(file, layer, _SUFFIXES))
        kind = _kind(
            file, sep=sep, encoding=encoding, header=header, skip=skip, sheet=sheet, layer=layer
        )
        written: set[str] = set()
        if kind == "text":
            delimited.count_table(file)
            cells, sep = delimited.split(file, read_text(file, encoding), sep)
        elif kind == "workbook":
            cells, written = workbook(file, sheet, decimal or ".")
        else:
            frame, labels = _stored(file, kind, layer, encoding, id)
            return _from_frame(file, frame, labels, id, text, codes, decimal)
    columns, lines = _from_cells(cells, header, skip, ragged=kind == "workbook")
    del cells

    def place(row: int) -> str:
        return f"{file.name}, line {lines[row]}"

    names = list(columns)
    key = None if id is None else find_column(names, id)
    verbatim = {key, *(find_column(names, name) for name in text)}
    found, untyped = {}, []
    for name in names:
        words = columns.pop(name) if name == key else codes.blank_words(columns.pop(name))
        if name in verbatim:
            found[name] = text_of(words)
        else:
            untyped.append(Column(name, words, place))
    found |= convert(untyped, decimal, sep or "", written)
    frame = pd.DataFrame({name: codes.blank(found.pop(name)) for name in names})
    return _units(frame, key, place, lambda row: f"leave it out with skip=[{lines[row]}]")


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [] if values is None else [values]


def _kind(file: Path, **options: Any) -> str:
    for kind, (suffixes, usable) in _KINDS.items():
        if file.suffix.lower() in suffixes:
            for name, value in options.items():
                if value not in (None, []) and name not in usable:
                    raise InputError(f"{name}= does not apply to {file.name}. Leave it out.")
            return kind
    raise InputError(
        f"{file.name} is not a kind of table that can be read. Save it as .csv, .tsv, .xlsx, .xls, "
        ".ods, .parquet, .dta, .sav, .sas7bdat, .xpt, .gpkg, .shp or .geojson."
    )


def _from_cells(
    cells: Cells, header: int | None, skip: list[int], ragged: bool
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """Return the table's cells by column, and the line of each row."""
    if not all(isinstance(line, int | np.integer) for line in skip):
        raise InputError(f"skip={skip!r} is not valid. Give line numbers, counted from 1.")
    names, body = find_table(cells[~np.isin(cells.lines, skip)], header, ragged)
    columns = {}
    for position, name in enumerate(names):
        words = body.column(position)
        if name or mask(pc.not_equal(words, "")).any():
            name = name or f"column_{position + 1}"
            columns[name + "_" * (name != names[position] and name in names)] = words
        if not ragged and len(at := np.flatnonzero(mask(pc.match_substring(words, "\n")))):
            _warn_of_line_breaks(body, at, words)
    return columns, body.lines


def _warn_of_line_breaks(body: Cells, rows: np.ndarray, words: pa.Array) -> None:
    """Two stray quotation marks make one cell of all the rows between them."""
    separators = pc.count_substring_regex(words.take(rows), r"[,;\t|]\s*-?[0-9]").to_numpy()
    if len(suspect := rows[separators >= np.maximum(body.filled[rows] - 2, 1)]):
        warn(
            f"{body.file.name}, line {body.lines[suspect[0]]}: a quoted cell spans several lines "
            "and seems to hold other rows. Check the quotation marks."
        )


def _stored(
    file: Path, kind: str, layer: str | None, encoding: str | None, id: str | None
) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """Return the table of a format that has types, and the value labels of its columns."""
    if kind == "parquet":
        return stored.parquet(file), {}
    if kind in ("gis", "geojson"):
        return (stored.gis if kind == "gis" else geojson)(file, layer, encoding, id), {}
    return statistical.stata(file) if kind == "stata" else statistical.spss_or_sas(file, encoding)


def _from_frame(
    file: Path,
    frame: pd.DataFrame,
    labels: dict[str, Labels],
    id: str | None,
    text: list[str],
    codes: MissingCodes,
    decimal: str | None,
) -> pd.DataFrame:
    if len(frame) == 0:
        raise InputError(f"{file.name} has no rows. Check that it was saved completely.")
    if id is not None and any(frame.index.names):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    frame, labels = frame.rename(columns=tidy), {tidy(name): labels[name] for name in labels}
    if not frame.columns.is_unique:
        again = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{file.name}: the column name {again!r} is repeated. Rename one.")
    key = None if id is None else find_column(frame.columns, id)
    verbatim = {find_column(frame.columns, name) for name in text}
    reader = TypedReader(codes, decimal, lambda row: f"{file.name}, row {row + 1}")
    for name in frame.columns:
        values = frame[name]
        if name == key:
            values = reader.ids(values, labels.get(name) if name in verbatim else None)
        elif name in verbatim:
            values = reader.text(values, labels.get(name))
        elif values.dtype.name != "geometry":
            values = reader.column(name, values, labels.get(name))
        frame[name] = values.array
    frame = _units(frame.copy(), key, reader.place, lambda row: "remove it from the file")
    factors = frame.select_dtypes("category").columns
    pairs = {name: [words.get(0), words.get(1)] for name, words in labels.items()}
    if binary := {
        name: pair
        for name, pair in pairs.items()
        if name in factors and list(frame[name].cat.categories) == pair
    }:
        frame.attrs[ZERO_ONE_LABELS] = binary
    return frame


def _units(
    frame: pd.DataFrame, key: str | None, place: Callable[[int], str], remedy: Callable[[int], str]
) -> pd.DataFrame:
    """Return the rows that are units, indexed by the column `key`."""
    rows = np.arange(len(frame))
    if (total := find_total(frame, place, remedy)) is not None:
        rows, numbered = np.delete(rows, total), isinstance(frame.index, pd.RangeIndex)
        frame = frame.iloc[rows].reset_index(drop=True) if numbered else frame.iloc[rows]
    if key is None:
        return frame
    ids = frame[key]
    if ids.hasnans:
        row = rows[ids.isna().argmax()]
        raise InputError(f"{place(row)}: the id {key!r} is empty. Fill it in.")
    if not ids.is_unique:
        again = ids.duplicated().argmax()
        raise InputError(
            f"{place(rows[again])}: the id {ids.iloc[again]} is repeated in column {key!r}. Each "
            "unit needs one row and an id of its own."
        )
    return frame.set_index(key)
