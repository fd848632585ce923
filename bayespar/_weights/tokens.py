"""A weights file as columns of words, each knowing its line. Nothing here loops over lines."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._errors import InputError
from bayespar._io import limits

_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"


@dataclass
class Listing:
    """What a file says: links between numbered ids, before their values are interpreted."""

    ids: pd.Index | None
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray | None
    lines: np.ndarray
    declared: int | None
    keyed: bool


def fail(file: Path, line: int, message: str) -> NoReturn:
    """Refuse a file, naming the line."""
    raise InputError(f"{file.name}, line {line}: {message}")


class Tokens:
    """The words of the lines that are not blank: line i has `counts[i]` from `starts[i]`."""

    def __init__(self, file: Path, text: bytes, comment: str | None = None) -> None:
        self.file = file
        offsets = pa.py_buffer(np.array([0, len(text)], dtype=np.int64))
        whole = pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(text))
        limits.check_links(text.count(b"\n"), file.name)
        lines = pc.utf8_trim_whitespace(pc.split_pattern(whole, "\n").flatten())
        keep = pc.not_equal(lines, "")
        if comment:
            keep = pc.and_not(keep, pc.starts_with(lines, comment))
        self.lines = np.flatnonzero(keep.to_numpy(zero_copy_only=False)) + 1
        if len(self.lines) == 0:
            raise InputError(f"{file.name} is empty. Check that it was saved completely.")
        words = pc.utf8_split_whitespace(lines.filter(keep))
        self.words = words.flatten()
        bounds = words.offsets.to_numpy()
        self.starts, self.counts = bounds[:-1], np.diff(bounds)

    def line(self, index: int) -> list[str]:
        """Return the words of one line."""
        return self.words.slice(self.starts[index], self.counts[index]).to_pylist()

    def fail(self, index: int, message: str) -> NoReturn:
        """Refuse the file at one of its lines."""
        fail(self.file, self.lines[index], message)

    def expect(self, indices: np.ndarray, count: int, layout: str) -> None:
        """Refuse the first of these lines that does not have `count` words."""
        if len(bad := indices[self.counts[indices] != count]):
            self.fail(
                bad[0],
                f"expected {layout}, found {' '.join(self.line(bad[0]))!r:.60}. Correct the line; "
                "ids cannot contain spaces.",
            )

    def column(self, indices: np.ndarray, position: int) -> pa.Array:
        """Return the word at one position of each of these lines."""
        return self.words.take(self.starts[indices] + position)

    def numbers(self, indices: np.ndarray, position: int) -> np.ndarray:
        """Return the word at one position of each of these lines, as a number."""
        # Fields are split on spaces, so a comma inside one can only be a decimal mark.
        words = pc.replace_substring(self.column(indices, position), ",", ".")
        valid = pc.match_substring_regex(words, _NUMBER).to_numpy(zero_copy_only=False)
        if not valid.all():
            index = indices[np.argmin(valid)]
            self.fail(index, f"{self.line(index)[position]!r:.40} is not a number. Correct it.")
        return words.cast(pa.float64()).to_numpy()

    def size(self, word: str) -> int:
        """Return the number of units that the first line declares."""
        if not re.fullmatch(r"[0-9]{1,30}", word):
            self.fail(0, f"expected the number of units, found {word!r:.40}. Correct the header.")
        limits.check_units(int(word), f"{self.file.name}, line {self.lines[0]}")
        return int(word)

    def header(self) -> tuple[int, str | None]:
        """Read `n` or `0 n layer key`. Return n, and the key's name if there is one."""
        words = self.line(0)
        if len(words) > 1 and words[0] != "0":
            self.fail(0, "expected the header 'n' or '0 n layer id-column'. Add or correct it.")
        # spdep writes these placeholders when it numbers the units itself.
        named = len(words) > 3 and words[-1].lower() not in ("unknown", "na", "null")
        return self.size(words[min(1, len(words) - 1)]), words[-1].strip('"') if named else None


def encode(*columns: pa.Array) -> tuple[pd.Index, list[np.ndarray]]:
    """Number the distinct words in order of appearance. Return them, and each column's numbers."""
    coded = pa.concat_arrays([column.cast(pa.large_string()) for column in columns])
    coded = coded.dictionary_encode()
    cuts = np.cumsum([len(column) for column in columns])[:-1]
    return pd.Index(coded.dictionary, dtype="str"), np.split(coded.indices.to_numpy(), cuts)
