"""Writing one row per unit, for a spreadsheet or a GIS."""

import io
import os
from pathlib import Path

import pandas as pd

from bayespar._errors import InputError, examples
from bayespar._io import stored
from bayespar._io.atomic import atomic_path, writable
from bayespar._io.names import as_text


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table, with its index first, as CSV, TSV or GeoPackage according to the suffix.

    In CSV and TSV, shapes are well-known text, and text that a spreadsheet would run as a formula
    gets a leading apostrophe, which `read_table` removes.
    """
    target = Path(path).expanduser()
    suffix = target.suffix.lower()
    if suffix not in (".csv", ".tsv", ".gpkg"):
        raise InputError(f"Cannot write {target.name}. Use the suffix .csv, .tsv or .gpkg.")
    labels = [_free(str(name or "id"), frame.columns) for name in frame.index.names]
    frame = frame.reset_index(names=labels)
    if suffix == ".gpkg":
        _write_geopackage(frame, target)
    else:
        write_delimited(frame, target)


def write_delimited(frame: pd.DataFrame, target: Path) -> None:
    """Write the columns as text that no spreadsheet takes for a formula."""
    table = pd.DataFrame(frame).set_axis(range(frame.shape[1]), axis=1)
    for position, values in table.items():
        if values.dtype.name == "geometry":
            table[position] = frame.iloc[:, position].to_wkt(rounding_precision=-1)
        elif values.dtype.kind not in "biufmM":
            table[position] = _defused(pd.Index(values.astype(object)))
    sep = "\t" if target.suffix.lower() == ".tsv" else ","
    with atomic_path(target) as temporary:
        # With this line ending, cells that hold either kind of break get quoted.
        names = list(_defused(frame.columns))
        table.to_csv(temporary, sep=sep, index=False, header=names, lineterminator="\r\n")


def _defused(cells: pd.Index) -> pd.Index:
    text = as_text(cells)
    risky = text.str.match(r"'*\s*[-=+@]") & ~text.str.fullmatch(r"[-+]?[0-9]+(\.[0-9]+)?")
    return text.where(~risky, "'" + text)


def _free(name: str, taken: pd.Index) -> str:
    """GeoPackage compares names without their case."""
    while name.lower() in {str(other).lower() for other in taken}:
        name += "_"
    return name


def require_no_other_layers(target: Path) -> None:
    """Refuse to replace a GeoPackage that holds more than the layer of its own name."""
    import pyogrio

    if target.is_file() and target.stat().st_size:
        with stored.reading(target, "a GeoPackage, so it will not be replaced"):
            layers = pyogrio.list_layers(stored.gdal_source(target, None))
        if others := [name for name, _ in layers if name != target.stem]:
            raise InputError(
                f"Replacing {target.name} would lose its layers {examples(others)}. "
                "Write to a new file."
            )


def _write_geopackage(frame: pd.DataFrame, target: Path) -> None:
    import pyogrio

    if getattr(frame, "active_geometry_name", None) is None:
        raise InputError(f"{target.name} needs shapes, and the table has none. Write a .csv file.")
    frame = frame.rename(columns=str)
    if (twins := frame.columns.str.lower().duplicated(keep=False)).any():
        raise InputError(
            f"A GeoPackage cannot tell the columns {examples(frame.columns[twins])} apart. "
            "Rename one."
        )
    writable(target)
    require_no_other_layers(target)
    options = {"FID": _free("fid", frame.columns), "GEOMETRY_NAME": _free("geom", frame.columns)}
    # GDAL does not report every write that fails, so it never meets the disk.
    content = io.BytesIO()
    pyogrio.write_dataframe(frame, content, target.stem, "GPKG", layer_options=options)
    with atomic_path(target) as temporary:
        temporary.write_bytes(content.getvalue())
