"""The one reader of tables."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._errors import InputError, choose, warn
from bayespar._io import delimited, stored
from bayespar._io.cells import Cells, cleaned, mask, matches, words_of
from bayespar._io.layout import find_table
from bayespar._io.names import as_text, find_column, tidy
from bayespar._io.text import existing_file, read_text
from bayespar._io.values import Column, blank, convert, text_of

# For each kind of file: its suffixes, and the options of those below that it can use.
_KINDS = {
    "text": ((".csv", ".tsv", ".tab", ".txt", ".dat", ""), ("sep", "encoding", "header", "skip")),
    "excel": ((".xlsx", ".xlsm"), ("sheet", "header", "skip")),
    "parquet": ((".parquet", ".pq", ".geoparquet"), ()),
    "stata": ((".dta",), ()),
    "gis": ((".gpkg", ".shp", ".dbf", ".geojson", ".json"), ("layer", "encoding")),
}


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
    """Read a CSV, TSV, Excel, Parquet, Stata, GeoPackage, shapefile or GeoJSON table.

    Separators, decimal marks, encodings and title rows are detected. Where a file can be read in
    two ways, the error names the option that settles it. A file with shapes gives a GeoDataFrame.

    Parameters
    ----------
    id : the column that identifies units. It stays text and becomes the index.
    text : columns to keep as text, exactly as they are written.
    missing : further cell values that mean "no value", such as -999 or "refused".
    decimal : "." or ",".
    sep, encoding : the separator and the encoding of a text file.
    header : the line that has the column names, counted from 1.
    skip : lines to leave out, counted from 1.
    sheet, layer : the part of a workbook or GeoPackage to read.
    """
    file = existing_file(path)
    choose("decimal", decimal, (None, ".", ","))
    skip = _listed(skip)
    kind = _kind(
        file, sep=sep, encoding=encoding, header=header, skip=skip, sheet=sheet, layer=layer
    )
    unclear: set[str] = set()
    if kind == "text":
        cells, sep = delimited.split(file, read_text(file, encoding), sep)
        frame, columns, place = _from_cells(cells, header, skip, ragged=False)
    elif kind == "excel":
        cells, unclear = stored.excel(file, sheet, decimal or ".")
        frame, columns, place = _from_cells(cells, header, skip, ragged=True)
    else:
        read = {"parquet": stored.parquet, "stata": stored.stata}.get(kind)
        frame = read(file) if read else stored.gis(file, layer, encoding)
        frame, columns, place = _from_frame(frame, file, keep_index=id is None)
    key = None if id is None else find_column(frame.columns, id)
    verbatim = {key, *(find_column(frame.columns, name) for name in _listed(text))}
    codes = pd.Index([str(value).strip() for value in _listed(missing)], dtype="str")
    typed, untyped = {}, []
    for name in frame.columns:
        if name in columns:
            words = columns.pop(name)
            if name != key and len(codes):
                words = blank(words, mask(pc.is_in(words, words_of(codes))))
            # A format with types says that digits stored as text are codes.
            declared = frame[name].dtype == "str"
            if name in verbatim or (declared and matches(words.drop_null(), "[0-9]*").all()):
                typed[name] = text_of(words)
            else:
                untyped.append(Column(name, words, place))
        elif name in verbatim:
            typed[name] = pd.Series(as_text(pd.Index(frame[name])))
    for name, values in (typed | convert(untyped, decimal, sep or "", unclear)).items():
        frame[name] = values.set_axis(frame.index)
    # By value too, so that -999 also covers -999.00.
    if len(numbers := pd.to_numeric(codes, errors="coerce").dropna()):
        for name in frame.select_dtypes("number"):
            frame[name] = frame[name].mask(frame[name].isin(numbers))
    return frame.copy() if key is None else _indexed(frame, key, place)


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
        f"{file.name} is not a kind of table that can be read. Save it as .csv, .tsv, .xlsx, "
        ".parquet, .dta, .gpkg, .shp or .geojson."
    )


type _Parts = tuple[pd.DataFrame, dict[str, pa.Array], Callable[[int], str]]


def _from_cells(cells: Cells, header: int | None, skip: list[int], ragged: bool) -> _Parts:
    """Return an empty frame of the right shape, its cells by column, and a namer of rows."""
    if not all(isinstance(line, int | np.integer) for line in skip):
        raise InputError(f"skip={skip!r} is not valid. Give line numbers, counted from 1.")
    names, body = find_table(cells[~np.isin(cells.lines, skip)], header, ragged)
    columns, file, lines = {}, cells.file, body.lines
    for position, name in enumerate(names):
        words = body.column(position)
        if name or mask(pc.not_equal(words, "")).any():
            name = name or f"column_{position + 1}"
            columns[name + "_" * (name != names[position] and name in names)] = words
        if not ragged and len(at := np.flatnonzero(mask(pc.match_substring(words, "\n")))):
            _doubt_line_breaks(body, at, words)
    frame = pd.DataFrame(np.broadcast_to(False, (len(body), len(columns))), columns=list(columns))
    return frame, columns, lambda row: f"{file.name}, line {lines[row]}"


def _doubt_line_breaks(body: Cells, rows: np.ndarray, words: pa.Array) -> None:
    """Two stray quotation marks make one cell of all the rows between them."""
    separators = pc.count_substring_regex(words.take(rows), r"[,;\t|]\s*-?[0-9]").to_numpy()
    if len(suspect := rows[separators >= np.maximum(body.filled[rows] - 2, 1)]):
        warn(
            f"{body.file.name}, line {body.lines[suspect[0]]}: a quoted cell spans several lines "
            "and seems to hold other rows. Check the quotation marks."
        )


def _from_frame(frame: pd.DataFrame, file: Path, keep_index: bool) -> _Parts:
    """Return a typed frame, the cells of its text columns, and a namer of rows."""
    if len(frame) == 0:
        raise InputError(f"{file.name} has no rows. Check that it was saved completely.")
    if not keep_index and any(frame.index.names):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    frame = frame.rename(columns=tidy)
    if not frame.columns.is_unique:
        again = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{file.name}: the column name {again!r} is repeated. Rename one.")
    columns = {}
    for name, values in frame.items():
        labels = values.cat.categories if values.dtype == "category" else values
        kind = pd.api.types.infer_dtype(labels)
        # A Stata column that labels only some of its numbers arrives as mixed categories.
        mixed = kind.startswith("mixed") and all(map(pd.api.types.is_scalar, labels))
        if mixed or (kind == "string" and labels is values):
            cells = pd.Index(values.astype(object) if mixed else values)
            columns[name] = cleaned(words_of(as_text(cells)))
    return frame, columns, lambda row: f"{file.name}, row {row + 1}"


def _indexed(frame: pd.DataFrame, key: str, place: Callable[[int], str]) -> pd.DataFrame:
    ids = frame[key]
    if ids.hasnans:
        raise InputError(f"{place(ids.isna().argmax())}: the id {key!r} is empty. Fill it in.")
    if not ids.is_unique:
        row = ids.duplicated().argmax()
        raise InputError(
            f"{place(row)}: the id {ids.iloc[row]} is repeated in column {key!r}. Each unit needs "
            "one row and an id of its own."
        )
    return frame.set_index(key)
