"""A shapefile's parts, where GDAL would lose rows or garble text without a word."""

import codecs
import mmap
import re
import struct
from pathlib import Path

import pandas as pd

from bayespar._errors import InputError, warn

_COPY_AGAIN = "Copy all the shapefile's parts again, from one version of it."
# No language, and the "current code page" that most programs write whatever they hold.
_UNSTATED = (0x00, 0x57)
_UTF8_LETTER = re.compile(
    rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}"
)
_HIGH_BYTES = re.compile(rb"[\x80-\xff]+")


def _part(file: Path, suffix: str) -> Path | None:
    spellings = (file.with_suffix(suffix), file.with_suffix(suffix.upper()))
    return next((path for path in spellings if path.is_file()), None)


def _required(file: Path, suffix: str) -> Path:
    if part := _part(file, suffix):
        return part
    raise InputError(f"{file.name} has no {suffix} file beside it. Copy all the shapefile's parts.")


def _head(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(32)


def count_rows(file: Path) -> int:
    """Return the rows of a .shp or .dbf file, refusing parts that are cut short or disagree."""
    table = _required(file, ".dbf")
    rows, start, width = struct.unpack_from("<IHH", _head(table), 4)
    if table.stat().st_size < start + rows * width:
        raise ValueError(f"{table.name} is too short for the {rows:,} rows that it declares")
    # Given the table, GDAL also reads the shapes beside it.
    if file.suffix.lower() == ".dbf" and not (_part(file, ".shp") and _part(file, ".shx")):
        return rows
    file, index = _required(file, ".shp"), _required(file, ".shx")
    for part in (file, index):
        if part.stat().st_size < 2 * struct.unpack_from(">I", _head(part), 24)[0]:
            raise ValueError(f"{part.name} is shorter than it declares")
    shapes = (2 * struct.unpack_from(">I", _head(index), 24)[0] - 100) // 8
    if shapes != rows:
        raise InputError(
            f"{file.name} has {shapes:,} shapes, and {table.name} has {rows:,} rows, so they "
            f"cannot be paired. {_COPY_AGAIN}"
        )
    return rows


def is_undeclared_utf8(file: Path) -> bool:
    """Say whether a table that names no encoding holds UTF-8. Warn if it may be a third one."""
    table, page = _required(file, ".dbf"), _part(file, ".cpg")
    head = _head(table)
    if (page and page.read_bytes().strip()) or head[29] not in _UNSTATED:
        return False
    (start,) = struct.unpack_from("<H", head, 8)
    with table.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        names = b" ".join(raw[at : at + 11].split(b"\0")[0] for at in range(32, start - 32, 32))
        runs = {*_HIGH_BYTES.findall(names), *(m[0] for m in _HIGH_BYTES.finditer(raw, start))}
    # A field of fixed width may end in the middle of a letter.
    rests = [_UTF8_LETTER.sub(b"", run) for run in runs]
    broken = [rest for rest in rests if rest]
    cut = all(re.fullmatch(rb"[\xc2-\xf4][\x80-\xbf]{0,2}", rest) for rest in broken)
    if cut and sum(bool(_UTF8_LETTER.match(run)) for run in runs) >= max(len(broken), 1):
        return True
    if any(len(run) >= 4 for run in runs):
        warn(
            f"{file.name} has no .cpg file, is not UTF-8 and was read as Latin-1, which may garble "
            "its text. Name its encoding with encoding=."
        )
    return False


def as_utf8(frame: pd.DataFrame) -> pd.DataFrame:
    """Decode again a table that was read as Latin-1, dropping a letter cut at a field's end."""

    def decode(text: str) -> str:
        return codecs.getincrementaldecoder("utf-8")("replace").decode(text.encode("latin-1"))

    for name in frame.columns[frame.dtypes == "str"]:
        frame[name] = frame[name].map(decode, na_action="ignore")
    return frame.rename(columns=decode)
