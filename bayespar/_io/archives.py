"""Compressed files and zip archives: counted first, then unpacked into a scratch folder."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, cast

import pyarrow as pa

from bayespar._errors import InputError
from bayespar._io import limits
from bayespar._io.atomic import write_error
from bayespar._io.stored import pick, reading

_OPENERS: dict[str, Callable[[Path], object]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": lambda file: pa.input_stream(str(file), compression="zstd"),
}
SUFFIXES = (*_OPENERS, ".zip", ".shz")
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_REMEDY = "Unpack it, and read the file inside."


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """Read a stream a megabyte at a time."""
    return iter(partial(stream.read, 2**20), b"")


@contextmanager
def unpacked(
    file: Path, layer: str | None, tables: Collection[str]
) -> Iterator[tuple[Path, str | None]]:
    """Yield the table inside `file`, and `layer` unless it served to choose that table.

    `tables` are the suffixes that can be read.
    """
    with tempfile.TemporaryDirectory(prefix="bayespar-", ignore_cleanup_errors=True) as folder:
        with reading(file, f"a {file.suffix} file"):
            if file.suffix.lower() in _OPENERS:
                inner = _decompress(file, Path(folder))
            else:
                inner, layer = _extract(file, Path(folder), layer, tables)
        yield inner, layer


def _decompress(file: Path, folder: Path) -> Path:
    opener = cast("Callable[[Path], IO[bytes]]", _OPENERS[file.suffix.lower()])
    inner = folder / file.stem
    if inner.suffix.lower() in (*SUFFIXES, ".tar", ".shp"):
        raise InputError(f"{file.name} does not hold one whole table. {_REMEDY}")
    size = 0
    # These formats do not state their size, or state it modulo 4 GB.
    with opener(file) as stream:
        for chunk in chunks(stream):
            size += len(chunk)
            limits.check_unpacked(size, file.name, _REMEDY)
    with opener(file) as stream:
        _copy(stream, inner)
    return inner


def _extract(
    file: Path, folder: Path, layer: str | None, tables: Collection[str]
) -> tuple[Path, str | None]:
    with zipfile.ZipFile(file) as archive:
        members = {
            PurePosixPath(member.filename.replace("\\", "/")): member
            for member in archive.infolist()
            if not member.is_dir()
        }
        # macOS adds a hidden twin of each file.
        found = [p for p in members if p.suffix.lower() in tables and not p.name.startswith(".")]
        chosen, layer = _choose(file, found, layer)
        parts = [chosen]
        if chosen.suffix.lower() in (".shp", ".dbf"):
            stem = str(chosen.with_suffix("")).lower()
            parts = [p for p in members if str(p).lower() in [stem + s for s in _SHAPEFILE_PARTS]]
        # zipfile never reads more than the size that a member states.
        limits.check_unpacked(sum(members[p].file_size for p in parts), file.name, _REMEDY)
        # A name from an archive could point out of the folder, as C:name does on Windows.
        stem = chosen.stem.replace(":", "_")
        for part in parts:
            with archive.open(members[part]) as stream:
                _copy(stream, folder / (stem + part.suffix.lower()))
    return folder / (stem + chosen.suffix.lower()), layer


def _choose(
    file: Path, found: list[PurePosixPath], layer: str | None
) -> tuple[PurePosixPath, str | None]:
    maps = {path.with_suffix("") for path in found if path.suffix.lower() == ".shp"}
    found = [
        path
        for path in found
        if path.suffix and not (path.suffix.lower() == ".dbf" and path.with_suffix("") in maps)
    ]
    if not found:
        raise InputError(f"{file.name} holds no table. Check that it is the right archive.")
    if named := [path for path in found if layer in (str(path), path.name, path.stem)]:
        found, layer = named, None
    # Beside another table, plain text is a licence or a read-me.
    found = [path for path in found if path.suffix.lower() != ".txt"] or found
    if len(found) == 1:
        return found[0], layer
    return PurePosixPath(pick(file, "layer", layer, list(map(str, found)))), None


def _copy(stream: IO[bytes], target: Path) -> None:
    try:
        with target.open("wb") as out:
            shutil.copyfileobj(stream, out)
    except OSError as error:
        raise write_error(target, error, "The table is unpacked there.") from None
