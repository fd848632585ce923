"""From a path to clean UTF-8, whatever program saved the file."""

import codecs
import os
import re
from pathlib import Path

from bayespar._errors import InputError, warn
from bayespar._io import limits

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing_file(path: str | os.PathLike[str]) -> Path:
    """Return the path of a local file that can be read and is within the size limit."""
    file = Path(path).expanduser()
    if not file.is_file():
        cause = "is not a file" if file.exists() else "does not exist"
        raise InputError(f"{file} {cause}. Check the path.")
    if not os.access(file, os.R_OK):
        raise InputError(f"{file} cannot be read. Check its permissions.")
    limits.check(file.stat().st_size, limits.BYTES, "bytes", file.name, "Split the file.")
    return file


def read_text(file: Path, encoding: str | None = None) -> bytes:
    """Return the file as UTF-8 with plain line ends and no byte-order mark."""
    raw = file.read_bytes()
    encoding = encoding or _detect(raw, file)
    if encoding != "ascii" or not raw.isascii():
        try:
            raw = raw.decode(encoding).lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(
                f"{file.name} cannot be read as {encoding} ({error}). "
                "Save it as UTF-8, or name its encoding with encoding=."
            ) from None
    if b"\0" in raw:
        raise InputError(f"{file.name} is not a text file. Check that its suffix is right.")
    if b"\r" in raw:
        raw = re.sub(rb"\r+\n", b"\n", raw) if b"\r\r\n" in raw else raw.replace(b"\r\n", b"\n")
        raw = raw.replace(b"\r", b"\n")
    # DOS programs end a file with Ctrl-Z.
    return raw.rstrip(b"\x1a")


def _detect(raw: bytes, file: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) // 4 and 0 not in head[1 - offset :: 2]:
            return encoding
    if raw.isascii():
        return "ascii"
    try:
        raw.decode()
    except UnicodeDecodeError:
        # Western text has lone accents. Long runs of high bytes mean another alphabet.
        if re.search(rb"[\x80-\xff]{4}", raw) and b"\0" not in raw:
            warn(
                f"{file.name} is not UTF-8 and was read as Windows-1252, which may garble its "
                "text. Name its encoding with encoding=, or save it as UTF-8."
            )
        return "cp1252"
    return "utf-8"
