"""The user's codes for "no value", found whatever type a column has."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._io.cells import blank, mask, words_of
from bayespar._io.labels import spell


class MissingCodes:
    """The values of `missing=`, as words and, where they are numbers, as numbers."""

    def __init__(self, values: Iterable[str | float]) -> None:
        given = list(values)
        words = [str(value).strip() for value in given]
        self.numbers = [number for word in words if (number := _number(word)) is not None]
        self.words = words + [spell(value) for value in given if isinstance(value, float)]

    def blank_words(self, words: pa.Array) -> pa.Array:
        """Blank the cells that are spelled as a code."""
        if not self.words:
            return words
        return blank(words, mask(pc.is_in(words, words_of(pd.Index(self.words, dtype="str")))))

    def among(self, values: pd.Series) -> np.ndarray:
        """Mark the values that are codes. Numbers go by value, so -999 covers -999.00."""
        if values.dtype.kind in "iu":
            whole = [int(code) for code in self.numbers if float(code).is_integer()]
            return values.isin(whole).to_numpy(bool)
        if values.dtype.kind != "f":
            return values.astype("str").str.strip().isin(self.words).to_numpy(bool)
        numbers, codes = values.to_numpy(float, na_value=np.nan), np.array(self.numbers, float)
        width = getattr(values.dtype, "numpy_dtype", values.dtype)
        with np.errstate(over="ignore"):
            stored, single = codes.astype(width), codes.astype(np.float32)
            found = np.isin(numbers, np.append(codes, stored[np.isfinite(stored)]))
            # A code such as -99.9 often passes through single precision, and becomes -99.900002.
            # Whole codes that a double holds exactly stay apart from their neighbours.
            fractional = (codes != np.floor(codes)) | (np.abs(codes) > 2**53)
            rounded = single[fractional & (single != codes) & np.isfinite(single) & (single != 0)]
            return found | np.isin(numbers.astype(np.float32), rounded)

    def blank(self, values: pd.Series) -> pd.Series:
        """Return a column without its codes, which a factor also loses as levels."""
        if not self.words:
            return values
        if values.dtype == "category":
            levels = values.cat.categories
            return values.cat.remove_categories(levels[self.among(levels.to_series())])
        if values.dtype.kind not in "iufM" or not (found := self.among(values)).any():
            return values
        if values.dtype.kind in "iu" and (values[~found].astype(float).abs() >= 2**53).any():
            # A float would round these, and they are likely to be ids.
            values = values.convert_dtypes()
        return values.mask(found)


def _number(word: str) -> int | float | None:
    for kind in (int, float):
        try:
            return kind(word) if np.isfinite(float(word)) or "inf" in word.lower() else None
        except ValueError:
            continue
    return None
