"""Lines of text cells held as one array, so that checks need no loop over lines."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NoReturn, Self
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._errors import InputError
from bayespar._io import limits


def fail(file: Path, line: int, message: str) -> NoReturn:
    """Refuse a file, naming the line."""
    raise InputError(f"{file.name}, line {line}: {message}")


def mask(flags: pa.Array) -> np.ndarray:
    """Convert Arrow's booleans, taking null as false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def blank(words: pa.Array, where: np.ndarray) -> pa.Array:
    """Mark cells as missing."""
    return pc.if_else(where, None, words) if where.any() else words


def words_of(text: pd.Index) -> pa.Array:
    """Convert pandas' text, which may come in several chunks, to one array."""
    words = pa.array(text, pa.large_string())
    return words.combine_chunks() if isinstance(words, pa.ChunkedArray) else words


def cleaned(words: pa.Array) -> pa.Array:
    """Remove padding, and give each accented letter one spelling."""
    words = pc.utf8_trim_whitespace(words)
    accented = pc.invert(pc.string_is_ascii(words)).fill_null(False)
    if not mask(accented).any():
        return words
    composed = [normalize("NFC", word) for word in words.filter(accented).to_pylist()]
    return pc.replace_with_mask(words, accented, pa.array(composed, words.type))


def matches(words: pa.Array, pattern: str) -> np.ndarray:
    """Mark the words that the pattern matches in full."""
    return mask(pc.match_substring_regex(words, f"^(?:{pattern})$"))


@dataclass(frozen=True)
class Cells:
    """Row i is line `lines[i]` of the file, and has `counts[i]` words from `starts[i]`.

    `filled[i]` leaves out the empty cells at the end of the row. Blank rows are not held.
    """

    file: Path
    words: pa.Array
    starts: np.ndarray
    counts: np.ndarray
    filled: np.ndarray
    lines: np.ndarray

    def __post_init__(self) -> None:
        if len(self.lines) == 0:
            raise InputError(f"{self.file.name} has no data. Check that it was saved completely.")

    @classmethod
    def from_words(cls, file: Path, text: bytes, comment: str | None) -> Self:
        """Split lines at white space, leaving out those that start with `comment`."""
        limits.check(text.count(b"\n"), limits.LINKS, "lines", file.name, "Use fewer neighbours.")
        offsets = pa.py_buffer(np.array([0, len(text)], dtype=np.int64))
        whole = pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(text))
        lines = pc.utf8_trim_whitespace(pc.split_pattern(whole, "\n").flatten())
        keep = pc.not_equal(lines, "")
        if comment:
            keep = pc.and_not(keep, pc.starts_with(lines, comment))
        words = pc.utf8_split_whitespace(lines.filter(keep))
        bounds = words.offsets.to_numpy() if len(words) else np.zeros(1, int)
        counts = np.diff(bounds)
        numbers = np.flatnonzero(mask(keep)).astype(np.int32) + 1
        return cls(file, cleaned(words.flatten()), bounds[:-1], counts, counts, numbers)

    @classmethod
    def from_rows(cls, file: Path, rows: Iterable[Sequence[str]], multiline: bool) -> Self:
        """Collect rows of cells. With `multiline`, a break within a cell counts as a line."""
        parts, sizes = [pa.array([], pa.large_string())], [np.zeros(0, int)]
        for block in _blocks(file, iter(rows)):
            parts.append(block.flatten())
            sizes.append(np.diff(block.offsets.to_numpy()))
        words, counts = pa.concat_arrays(parts), np.concatenate(sizes)
        del parts
        ends = np.cumsum(counts)
        starts, lines = ends - counts, np.arange(1, len(counts) + 1)
        if multiline:
            lines += np.append(0, np.cumsum(pc.count_substring(words, "\n").to_numpy()))[starts]
        words = cleaned(words)
        used = np.flatnonzero(np.append(True, mask(pc.not_equal(words, ""))))
        filled = used[np.searchsorted(used, ends, side="right") - 1] - starts
        keep = filled > 0
        return cls(file, words, starts[keep], counts[keep], filled[keep], lines[keep])

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return replace(
            self,
            starts=self.starts[rows],
            counts=self.counts[rows],
            filled=self.filled[rows],
            lines=self.lines[rows],
        )

    def row(self, index: int) -> list[str]:
        """Return the cells of one row."""
        return self.words.slice(self.starts[index], self.filled[index]).to_pylist()

    def column(self, position: int) -> pa.Array:
        """Return one cell of every row, empty where the row is too short."""
        short = self.counts <= position
        return self.words.take(pa.array(self.starts + position, mask=short)).fill_null("")

    def fail(self, index: int, message: str) -> NoReturn:
        """Refuse the file at one of its rows."""
        fail(self.file, self.lines[index], message)


def _blocks(file: Path, rows: Iterator[Sequence[str]]) -> Iterator[pa.Array]:
    total = 0
    # Small blocks keep few Python strings alive at once.
    while block := list(islice(rows, 500)):
        total += len(block)
        limits.check_table(0, max(map(len, block)), file.name)
        limits.check(total, limits.LINKS, "lines", file.name, "Split the file.")
        yield pa.array(block, pa.list_(pa.large_string()))
