"""Where the data and the weights came from, so that a reader can find the same files."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

type Facts = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Sources:
    """Labelled facts for a report's sections on the data and on the weights."""

    data: Facts = ()
    weights: Facts = ()


def file_facts(label: str, path: str | os.PathLike[str]) -> list[tuple[str, str]]:
    """A file's name, size and SHA-256. A shapefile keeps its columns in a second file."""
    file, found = Path(path).expanduser(), []
    files = [file]
    if file.suffix.lower() == ".shp":
        files += [f for f in map(file.with_suffix, (".dbf", ".DBF")) if f.is_file()][:1]
    for own in files:
        text = own.name
        if own.is_file():
            with own.open("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").hexdigest()
            text += f", {own.stat().st_size:,} bytes\nSHA-256 {digest}"
        found.append((label, text))
    return found
