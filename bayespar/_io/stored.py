"""Parquet and GIS formats, and what the readers that go through a library share."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import accumulate
from pathlib import Path
from types import ModuleType

import pandas as pd
import pyarrow as pa
from pyarrow.types import is_integer

from bayespar._errors import InputError, examples, warn
from bayespar._io import limits, shapefile
from bayespar._io.names import is_named

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


@contextmanager
def reading(file: Path, kind: str) -> Iterator[None]:
    """Report a damaged file as such. The libraries raise every kind of exception for one."""
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except BaseException as error:
        # A library written in Rust panics with an exception that is no `Exception`.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{file.name} cannot be read as {kind} ({str(error)[:200] or type(error).__name__}). "
            "Check that it is complete and that its suffix is right."
        ) from error


def optional_library(module: str, extra: str, file: Path) -> ModuleType:
    """Import the library that a format needs, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        library = module.replace("_", "-")
        raise InputError(
            f"Reading {file.name} needs {library}. Install it with `pip install {library}`, or in "
            f'the folder of bayespar with `pip install ".[{extra}]"`.'
        ) from None


def pick(file: Path, option: str, wanted: str | None, names: list[str]) -> str:
    """Return the sheet or layer that is wanted, or the only one."""
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise InputError(f"{file.name} has no data. Check that it was saved completely.")
    cause = f"several {option}s" if wanted is None else f"no {option} {wanted!r}"
    choices = examples(map(repr, names), most=20)
    raise InputError(f"{file.name} has {cause}. Choose one with {option}=: {choices}.")


def parquet(file: Path) -> pd.DataFrame:
    """Read Parquet or GeoParquet."""
    from pyarrow.parquet import read_metadata, read_table

    with reading(file, "Parquet"):
        about = read_metadata(file)
        limits.check_table(about.num_rows, about.num_columns, file.name)
        _count_parquet_bytes(file)
        if b"geo" not in (about.metadata or {}):
            frame = pd.read_parquet(file.resolve())
        else:
            import geopandas

            frame = geopandas.read_parquet(file.resolve())
        whole = [field.name for field in about.schema.to_arrow_schema() if is_integer(field.type)]
        for name in _rounded(frame, whole):
            frame[name] = _exact(read_table(file.resolve(), columns=[name])[name])
        return frame


def _count_parquet_bytes(file: Path) -> None:
    """A text that repeats is stored once, so its size is known only by reading it in pieces."""
    from pyarrow.parquet import ParquetFile

    with ParquetFile(file) as source:
        about = source.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check(size, limits.BYTES, "unpacked bytes", file.name, "Split the file.")
        text = [field.name for field in source.schema_arrow if field.type in _TEXT_TYPES]
        if text and size * about.num_rows > limits.BYTES:
            batches = source.iter_batches(2048, columns=text)
            for total in accumulate(batch.nbytes for batch in batches):
                limits.check(total, limits.BYTES, "unpacked bytes", file.name, "Split the file.")


def _rounded(frame: pd.DataFrame, whole: list[str]) -> list[str]:
    """Name the columns of whole numbers that came as floats, for their gaps, and lost digits."""
    floats = frame.select_dtypes("float64")
    return [name for name in whole if name in floats and floats[name].abs().max() >= 2**53]


def _exact(column: pa.ChunkedArray) -> pd.api.extensions.ExtensionArray:
    return pd.array(column.to_pylist(), dtype="UInt64" if column.type == pa.uint64() else "Int64")


def gis(file: Path, layer: str | None, encoding: str | None, id: str | None = None) -> pd.DataFrame:
    """Read a GeoPackage, a shapefile or its .dbf table. A primary key comes if `id` names it."""
    import pyogrio

    with reading(file, "a GIS layer"):
        source, in_parts = gdal_source(file, encoding), file.suffix.lower() != ".gpkg"
        rows = shapefile.count_rows(file) if in_parts else 0
        utf8 = in_parts and encoding is None and shapefile.is_undeclared_utf8(file)
        names = [name for name, _ in pyogrio.list_layers(source) if name != "layer_styles"]
        layer = pick(file, "layer", layer, names)
        options = {"layer": layer, "encoding": "ISO-8859-1" if utf8 else encoding}
        about = pyogrio.read_info(source, **options)
        limits.check_table(about["features"], len(about["fields"]), file.name)
        keyed = bool(about["fid_column"]) and is_named(about["fid_column"], id)
        frame = pyogrio.read_dataframe(source, fid_as_index=keyed, **options)
        if keyed:
            frame = frame.reset_index(names=about["fid_column"])
        kinds = zip(about["fields"], about["dtypes"], strict=True)
        for name in _rounded(frame, [name for name, kind in kinds if kind == "int64"]):
            _, table = pyogrio.read_arrow(source, columns=[name], read_geometry=False, **options)
            frame[name] = _exact(table[name])
        if len(frame) < rows:
            warn(
                f"{file.name}: {rows - len(frame):,} of its {rows:,} rows are marked as deleted, "
                "and were left out. Save the layer again in a GIS to confirm it."
            )
        return shapefile.as_utf8(frame) if utf8 else frame


def gdal_source(file: Path, encoding: str | None = None) -> Path:
    """GDAL goes by content, and some of its formats open other files or run programs."""
    suffix = file.suffix.lower()
    with file.open("rb") as stream:
        head = stream.read(16)
    # Each of these starts holds a zero byte, at which GDAL's search for a text format stops.
    start = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a", ".dbf": b""}[suffix]
    if not head.startswith(start) or b"\0" not in head:
        raise ValueError(f"it does not start as a {suffix} file does")
    return file.resolve()
