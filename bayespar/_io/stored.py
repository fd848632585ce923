"""Binary and GIS formats, each through its own library."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bayespar._errors import InputError, examples
from bayespar._io import limits
from bayespar._io.cells import Cells
from bayespar._io.text import read_text

_EITHER_MARK = re.compile(r"[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@contextmanager
def reading(file: Path, kind: str) -> Iterator[None]:
    """Report a damaged file as such. The libraries raise every kind of exception for one."""
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{file.name} cannot be read as {kind} ({str(error)[:200] or type(error).__name__}). "
            "Check that it is complete and that its suffix is right."
        ) from error


def _pick(file: Path, option: str, wanted: str | None, names: list[str]) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise InputError(f"{file.name} has no data. Check that it was saved completely.")
    cause = f"several {option}s" if wanted is None else f"no {option} {wanted!r}"
    choices = examples(map(repr, names), most=20)
    raise InputError(f"{file.name} has {cause}. Choose one with {option}=: {choices}.")


def excel(file: Path, sheet: str | None, decimal: str) -> tuple[Cells, set[str]]:
    """Return a sheet's cells as text, so that they get the same checks as a CSV file's.

    With them come the cells that were text already and may be decimals or thousands, as 1.234 may.
    """
    import openpyxl

    unclear: set[str] = set()

    def spell(value: Any) -> str:
        if isinstance(value, str) and _EITHER_MARK.fullmatch(value.strip()):
            unclear.add(value.strip())
        if isinstance(value, float):
            return repr(value).removesuffix(".0").replace(".", decimal)
        return "" if value is None else str(value).removesuffix(" 00:00:00")

    with reading(file, "an Excel workbook"):
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check(size, limits.BYTES, "unpacked bytes", file.name, "Save the sheet as CSV.")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            names, with_numbers = [], []
            for page in book.worksheets:
                # Some programs record a wrong size, which would cut the table short.
                page.reset_dimensions()
                shown = page.sheet_state == "visible" or page.title == sheet
                if shown and any(cell is not None for row in page.values for cell in row):
                    names.append(page.title)
                    if any(isinstance(cell, int | float) for row in page.values for cell in row):
                        with_numbers.append(page.title)
            # The other sheets are then notes.
            if sheet is None and len(with_numbers) == 1:
                names = with_numbers
            rows = book[_pick(file, "sheet", sheet, names)].values
            cells = Cells.from_rows(file, (list(map(spell, row)) for row in rows), multiline=False)
    return cells, unclear


def parquet(file: Path) -> pd.DataFrame:
    """Read Parquet or GeoParquet."""
    from pyarrow.parquet import read_metadata

    with reading(file, "Parquet"):
        about = read_metadata(file)
        limits.check_table(about.num_rows, about.num_columns, file.name)
        if b"geo" not in (about.metadata or {}):
            return pd.read_parquet(file.resolve())
        import geopandas

        return geopandas.read_parquet(file.resolve())


def stata(file: Path) -> pd.DataFrame:
    """Read a Stata file, once its count of rows proves possible."""
    with reading(file, "a Stata file"), pd.read_stata(file, iterator=True) as reader:
        columns = len(reader.variable_labels())
        # pandas has no public count of rows.
        rows = reader._nobs
        limits.check_table(rows, columns, file.name)
        if rows * columns > file.stat().st_size:
            raise ValueError(f"it is too short for the {rows:,} rows that it declares")
        return reader.read()


def gis(file: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """Read a GeoPackage, a shapefile, its .dbf table, or GeoJSON."""
    import pyogrio

    with reading(file, "a GIS layer"):
        source = gdal_source(file, encoding)
        names = [name for name, _ in pyogrio.list_layers(source) if name != "layer_styles"]
        layer = _pick(file, "layer", layer, names)
        about = pyogrio.read_info(source, layer=layer)
        limits.check_table(about["features"], len(about["fields"]), file.name)
        encoding = None if isinstance(source, bytes) else encoding
        return pyogrio.read_dataframe(source, layer=layer, encoding=encoding)


def gdal_source(file: Path, encoding: str | None) -> Path | bytes:
    """GDAL goes by content, and some of its formats open other files or run programs."""
    suffix = file.suffix.lower()
    if suffix in (".geojson", ".json"):
        text = read_text(file, encoding).lstrip()
        if not text.startswith(b"{") or not re.search(rb'"Feature(Collection)?"', text):
            raise ValueError("it is not GeoJSON")
        if re.search(rb'gdal_streamed_alg|<OGRVRT|"crs"\s*:\s*\{[^}]*"(href|url)"', text, re.I):
            raise ValueError("it refers to outside resources")
        return text
    with file.open("rb") as stream:
        head = stream.read(16)
    # Each of these starts holds a zero byte, at which GDAL's search for a text format stops.
    start = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a", ".dbf": b""}[suffix]
    if not head.startswith(start) or b"\0" not in head:
        raise ValueError(f"it does not start as a {suffix} file does")
    if suffix == ".shp" and not any(file.with_suffix(end).exists() for end in (".dbf", ".DBF")):
        raise InputError(f"{file.name} has no .dbf file beside it. Copy all the shapefile's parts.")
    return file.resolve()
