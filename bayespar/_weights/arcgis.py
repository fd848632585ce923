"""ArcGIS's binary weights (.swm), and the table of links that it exports (.dbf)."""

import re
import struct
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from bayespar._errors import InputError, examples
from bayespar._io import limits, read_table
from bayespar._io.cells import words_of
from bayespar._io.names import as_text
from bayespar._weights.listing import Header, Listing, encode, key_name
from bayespar._weights.pairs import COLUMN_NAMES
from bayespar._weights.sizes import check_size


def read_swm(file: Path, encoding: str | None) -> Listing:
    """Parse a line of settings, the number of units, and a record for each.

    A record is an id and a count, and then, unless the count is 0, the neighbours, their weights
    and the weights' sum. With FIXEDWEIGHTS, one weight stands for all of a unit's.
    """
    raw = file.read_bytes()
    at = raw.find(b"\n") + 1
    if b";" not in raw[:at] or len(raw) < at + 8:
        _damaged(file, "it does not start as one does")
    key, fixed = _settings(raw[:at])
    n, at = struct.unpack_from("<i", raw, at)[0], at + 8
    limits.check_units(n, file.name)
    if not 0 < 8 * n <= len(raw) - at:
        _damaged(file, f"it cannot hold the {n:,} units that it counts")
    check_size(n, (len(raw) - at) // (4 if fixed else 12), file.name)
    units, counts, neighbours, values = [], [], bytearray(), bytearray()
    for record in range(1, n + 1):
        unit, count = struct.unpack_from("<2i", raw, at) if at + 8 <= len(raw) else (0, -1)
        middle = at + 8 + 4 * count
        end = middle + 8 * (min(count, 1) if fixed else count)
        if count < 0 or end + 8 * (count > 0) > len(raw):
            _damaged(file, f"record {record:,} of {n:,} is cut short")
        units.append(unit)
        counts.append(count)
        neighbours += raw[at + 8 : middle]
        values += raw[middle:end] * (count if fixed else 1)
        at = end + 8 * (count > 0)
    if at != len(raw):
        _damaged(file, f"it goes on after its {n:,} records")
    ids, ends = pd.Index(units), np.frombuffer(neighbours, "<i4")
    if not ids.is_unique:
        _damaged(file, f"unit {ids[ids.duplicated()][0]} has two records")
    rows, cols = np.repeat(np.arange(n), counts), ids.get_indexer(ends)
    if (cols < 0).any():
        _damaged(file, f"neighbour {ends[cols < 0][0]} has no record")
    header = Header(n, key, "weights")
    return Listing(
        header, as_text(ids), rows, cols, np.frombuffer(values, "<f8"), rows + 1, "record"
    )


def _settings(line: bytes) -> tuple[str | None, bool]:
    """Return the key column and FIXEDWEIGHTS, from `key;crs` or `VERSION@10.1;UNIQUEID@key;...`."""
    try:
        parts = line.decode().strip().split(";")
    except UnicodeDecodeError:
        parts = line.decode("latin-1").strip().split(";")
    if not parts[0].upper().startswith("VERSION@"):
        return key_name(parts[0]), False
    settings = {name.upper(): value for name, _, value in (part.partition("@") for part in parts)}
    return key_name(settings.get("UNIQUEID", "")), settings.get(
        "FIXEDWEIGHTS", ""
    ).lower() == "true"


def _damaged(file: Path, cause: str) -> NoReturn:
    raise InputError(
        f"{file.name} cannot be read as an ArcGIS weights file: {cause}. Save it again, or export "
        "the weights as a .dbf, .gal or .gwt file."
    )


def read_dbf(file: Path, encoding: str | None) -> Listing:
    """Read a table of the key column, NID and WEIGHT, perhaps after a column of row numbers."""
    table = read_table(file, encoding=encoding)
    names = [str(name) for name in table.columns]
    ends, weights = (
        [name for name in names if re.fullmatch(pattern, name.lower())]
        for pattern in COLUMN_NAMES[1:]
    )
    if not ends and len(names) == 3 and weights == names[2:]:
        ends = [names[1]]
    rest = [name for name in names if name not in (*ends, *weights)]
    starts = rest if len(rest) == 1 else [name for name in rest if not _numbers_rows(name)]
    if len(starts) != 1 or len(ends) != 1 or len(weights) > 1:
        raise InputError(
            f"{file.name} is not a table of weights: its columns are {examples(names, most=8)}. "
            "Give one that has an id column, NID and WEIGHT."
        )
    if len(gaps := np.flatnonzero(table[[*starts, *ends, *weights]].isna().any(axis=1))):
        raise InputError(f"{file.name}, record {gaps[0] + 1}: a cell is empty. Fill or remove it.")
    if weights and not pd.api.types.is_numeric_dtype(table[weights[0]]):
        raise InputError(f"{file.name}: the column {weights[0]} is text. Store it as numbers.")
    links = encode(*(words_of(as_text(pd.Index(table[name]))) for name in (*starts, *ends)))
    values = table[weights[0]].to_numpy(float) if weights else None
    # ArcGIS calls the first column after the key, and the second NID.
    key = key_name(starts[0]) if ends[0].lower() == "nid" else None
    records = np.arange(1, len(table) + 1)
    return Listing(Header(key=key, meaning="weights"), *links, values, records, "record")


def _numbers_rows(name: str) -> bool:
    return bool(re.fullmatch("field1|oid_?|objectid|fid_?|rowid_?", name.lower()))
