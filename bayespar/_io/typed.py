"""Columns from formats that store a type with each. Text stays text, and numbers stay numbers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._errors import warn
from bayespar._io import labels as labelled
from bayespar._io.cells import blank, cleaned, mask, matches, words_of
from bayespar._io.labels import Labels
from bayespar._io.missing import MissingCodes
from bayespar._io.names import as_text
from bayespar._io.values import (
    MISSING,
    NUMBER_LIKE,
    Column,
    ColumnError,
    convert,
    warn_of_spellings,
)

DECIMAL = r"[^\pL]*[0-9][.,][0-9][-+0-9.,eE]*"


@dataclass(frozen=True)
class TypedReader:
    """The options of one reading. `place` names a row for a message."""

    missing: MissingCodes
    decimal: str | None
    place: Callable[[int], str]

    def ids(self, values: pd.Series, labels: Labels | None) -> pd.Series:
        """Return ids as text: their labels if these are given, and else their stored values."""
        return _text(_words(labelled.as_words(values, labels) if labels else values))

    def text(self, values: pd.Series, labels: Labels | None) -> pd.Series:
        """Return any column as text."""
        if labels:
            values = labelled.as_words(self._without_codes(values, labels), labels)
        return _text(self.missing.blank_words(_words(self.missing.blank(values))))

    def column(self, name: str, values: pd.Series, labels: Labels | None) -> pd.Series:
        """Return a column in its own type, with numbers in 64 bits."""
        if labels:
            return self._labelled(name, values, labels)
        kind = pd.api.types.infer_dtype(values)
        if kind == "string":
            return self._declared_text(name, self.missing.blank_words(_words(values)))
        if kind.startswith("mixed") and all(map(pd.api.types.is_scalar, values)):
            return self._mixed(name, self.missing.blank_words(_words(values)))
        if kind == "decimal":
            values = _from_decimals(values)
        return _widened(self.missing.blank(values))

    def _converted(self, name: str, words: pa.Array, decimal: str | None) -> pd.Series:
        column = Column(name, words, self.place)
        return self.missing.blank(convert([column], decimal, "", set())[name])

    def _declared_text(self, name: str, words: pa.Array) -> pd.Series:
        # By naming a decimal mark, the user says that there are numbers written as text.
        decimals = matches(words, DECIMAL)
        if self.decimal and decimals.any():
            return self._converted(name, words, self.decimal)
        text = _text(words)
        present = text.notna().to_numpy()
        absent, stray = present & matches(words, MISSING), present & ~matches(words, NUMBER_LIKE)
        if stray.any() and 2 * decimals.sum() > present.sum():
            row = int(np.argmax(stray))
            warn(
                f"{self.place(row)}: column {name!r} is stored as text and stays so, though apart "
                f"from cells such as {text[row]!r:.40} it holds numbers. Convert it with "
                f'decimal="." and missing=[{text[row]!r:.40}], or use text=[{name!r}].'
            )
        # Among two-letter codes NA is Namibia, or North America.
        elif absent.any() and not matches(words, "[A-Z]{2}")[present].all():
            row = int(np.argmax(absent))
            warn(
                f"{self.place(row)}: {text[row]!r} in the text column {name!r} was kept as a "
                f"label. Use missing=[{text[row]!r}] if it means missing, or text=[{name!r}]."
            )
        warn_of_spellings(name, words.filter(present & ~absent))
        return text

    def _mixed(self, name: str, words: pa.Array) -> pd.Series:
        """A GeoJSON property may be a number in one feature and text in another."""
        try:
            return self._converted(name, words, self.decimal or ".")
        except ColumnError as error:
            warn(f"{error} It was kept as text.")
            return _text(words)

    def _without_codes(self, values: pd.Series, labels: Labels) -> pd.Series:
        named = [code for code, word in labels.items() if word.strip() in self.missing.words]
        values = self.missing.blank(values)
        return values.mask(found) if (found := values.isin(named)).any() else values

    def _labelled(self, name: str, values: pd.Series, labels: Labels) -> pd.Series:
        codes = _widened(self._without_codes(values, labels))
        named = codes.isin(list(labels))
        if not named.any():
            return codes
        if values.dropna().isin(list(labels)).all():
            used = codes.dropna().unique()
            return labelled.as_factor(codes, {code: labels[code] for code in used})
        words = self.missing.blank_words(_words(labelled.as_words(codes, labels)))
        try:
            return self._converted(name, words, ".")
        except ColumnError:
            if named.sum() == codes.count() or not labelled.is_scale(codes, labels):
                raise
        if not codes.dropna().isin([0, 1]).all():
            row = int(np.argmax(named))
            word = labels[codes.iloc[row]]
            warn(
                f"{self.place(row)}: column {name!r} was read as numbers, though "
                f"{labelled.spell(codes.iloc[row])} has the label {word!r}. Use missing=[{word!r}] "
                f"if that stands for no value, or text=[{name!r}] for a factor."
            )
        return codes


def decimals_in_text(name: str, values: pd.Series, place: Callable[[int], str]) -> pd.Series | None:
    """Return the numbers that a text column spells, if it has decimals and they are not codes."""
    words = _words(values)
    if not matches(words, DECIMAL).any():
        return None
    numbers = convert([Column(name, words, place)], None, "", set())[name]
    if numbers.dtype.kind != "f" or numbers.nunique() < values[numbers.notna().array].nunique():
        return None
    return numbers.set_axis(values.index)


def _words(values: pd.Series) -> pa.Array:
    if values.dtype == "category":
        values = values.astype(object)
    if values.dtype.kind == "f" or pd.api.types.infer_dtype(values) == "floating":
        present = values.notna().to_numpy()
        words = np.full(len(values), None, object)
        words[present] = as_text(pd.Index(values[present]).infer_objects())
        return pa.array(words, pa.large_string())
    return cleaned(words_of(as_text(pd.Index(values))))


def _text(words: pa.Array) -> pd.Series:
    """Stata, SPSS and shapefiles have only the empty text for a missing one."""
    return pd.Series(blank(words, mask(pc.equal(words, ""))), dtype="str")


def _from_decimals(values: pd.Series) -> pd.Series:
    """Exact decimals become the nearest floats, unless they are whole numbers that would round."""
    exact = values.astype(object)
    numbers = exact.map(float, na_action="ignore").where(exact.notna(), np.nan).astype(float)
    if any(value.as_tuple().exponent < 0 for value in exact.dropna()):
        return numbers
    if numbers.abs().max() >= 2**53:
        return exact.map(lambda value: str(int(value)), na_action="ignore").astype("str")
    return numbers if numbers.hasnans else numbers.astype(np.int64)


def _widened(values: pd.Series) -> pd.Series:
    """In a narrow type, a square or a product overflows without a word."""
    kind = values.dtype.kind
    if kind not in "iuf" or (kind == "u" and (values >= 2**63).any()):
        return values
    wide = "float64" if kind == "f" else "int64"
    return values.astype(wide if isinstance(values.dtype, np.dtype) else wide.capitalize())
