"""Delimited text: finding the separator, and splitting into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from bayespar._errors import InputError
from bayespar._io import limits
from bayespar._io.cells import Cells, fail

_SAMPLE_BYTES = 1_000_000
_SPLIT = "Split the file."


def count_table(file: Path) -> None:
    """Refuse a text file of too many rows or cells, before it is held in memory."""
    if file.stat().st_size <= min(limits.UNITS, limits.CELLS):
        return
    lines, separators = Counter[bytes](), Counter[bytes]()
    with file.open("rb") as stream:
        while chunk := stream.read(2**22):
            lines.update({end: chunk.count(end) for end in (b"\n", b"\r") if end in chunk})
            # The margin is for the header and any titles.
            if max(lines.values(), default=0) > limits.UNITS + 200:
                limits.check(max(lines.values()), limits.UNITS, "lines", file.name, _SPLIT)
            separators.update({s: chunk.count(s) for s in (b",", b";", b"\t", b"|") if s in chunk})
            limits.check(
                max(separators.values(), default=0), limits.CELLS, "cells", file.name, _SPLIT
            )


def split(file: Path, text: bytes, sep: str | None = None) -> tuple[Cells, str]:
    """Return the cells of a CSV-like file, and its separator. A space stands for any padding."""
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise InputError(f"sep={sep!r} is not valid. Use one character, such as ',' or ';'.")
    if hint := re.match(rb'"?sep=([\t ,;:|])"?[,;]*(?=\n)', text, re.IGNORECASE):
        sep, text = sep or hint[1].decode(), text[hint.end() :]
    with _long_fields():
        sep = sep or _separator(file, text[:_SAMPLE_BYTES].decode(errors="ignore"))
        limits.check(text.count(sep.encode()), limits.CELLS, "cells", file.name, _SPLIT)
        if sep == " ":
            text = text.replace(b"\t", b" ")
        if b'" ' in text:
            text = re.sub(rb'(?<!")" +(?=%b|\n|$)' % re.escape(sep.encode()), b'"', text)
        return Cells.from_rows(file, _rows(file, text, sep), multiline=b'"' in text), sep


@contextmanager
def _long_fields() -> Iterator[None]:
    """A polygon written as text easily passes the csv module's limit on a field."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _rows(file: Path, text: bytes, sep: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    done = 0

    def counted() -> Iterator[str]:
        for earlier, line in enumerate(lines):
            if len(line) > _SAMPLE_BYTES:
                # A row goes on past a line's end only inside quotation marks.
                _count_columns(file, '"' + line if earlier > done else line, sep)
            yield line

    reader = csv.reader(counted(), delimiter=sep, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            done = reader.line_num
            yield row
    except csv.Error:
        message = "a quotation mark is not closed at the end of its cell. Close or remove it."
        fail(file, done + 1, message)


def _count_columns(file: Path, line: str, sep: str) -> None:
    """Refuse a line of too many cells, before each becomes an object."""
    gap = " +" if sep == " " else re.escape(sep)
    gaps = (found for found in re.finditer(f'"[^"]*"?|({gap})', line) if found[1])
    limits.check_table(0, sum(1 for _ in islice(gaps, 10 * limits.COLUMNS)), file.name)


def _separator(file: Path, sample: str) -> str:
    """Choose the separator that gives the most lines one width."""
    scores = {}
    for sep in ",;\t| ":
        lines = (line.rstrip(" \n") + "\n" for line in io.StringIO(sample) if line.strip())
        rows = list(islice(csv.reader(lines, delimiter=sep, skipinitialspace=True), 200))
        widths = Counter(map(len, rows))
        if sep != " ":
            limits.check_table(0, max(widths, default=0), file.name)
        scores[sep] = max((count for width, count in widths.items() if width > 1), default=0)
    # Spaces are common inside cells, so they separate only where nothing else can.
    by_space, best = scores.pop(" "), max(scores.values())
    if 2 * best < len(rows) and best < by_space and 2 * by_space > len(rows):
        return " "
    found = [sep for sep, score in scores.items() if score == best]
    if best and len(found) > 1:
        raise InputError(
            f"{file.name} could be separated by {' or by '.join(map(repr, found))}. "
            "Say which with sep=."
        )
    return found[0]
