"""From columns of text to numbers, booleans and labels, refusing to guess."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._errors import InputError, warn
from bayespar._io.cells import blank, mask, matches

MISSING = r"|NA|(?i:n/a|nan|null|<na>|#n/a|#null!|#div/0!|#value!|#ref!|#num!|#name\?)"
# These are fair labels of a factor, so they mean "missing" only among numbers.
_NO_NUMBER = MISSING + r"|(?i:na|n\.a\.|none|nil|missing)|\.{1,3}|-{1,3}|[?\x{2013}\x{2014}]"
_GAPS = r" '\x{a0}\x{202f}\x{2009}\x{2019}"
_EITHER_MARK = re.compile(r"[-+\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_AMBIGUOUS = (
    "is ambiguous: its mark may separate decimals or thousands. Say which mark is the "
    'decimal one with decimal="." or decimal=",".'
)


def _number(decimal: str, group: str) -> str:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_GAPS}][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[-+\x{{2212}}]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))"


NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
NUMBER_LIKE = (
    rf"{NUMBERS['.']}|{NUMBERS[',']}"
    r"|[-+(<>~\p{Sc} ]*\p{Nd}+(?:[,' ]\p{Nd}+)*(?:[.,\x{ff0e}]\p{Nd}+)?[-)%*\p{Sc} ]*"
)


class ColumnError(InputError):
    """A column cannot be given a type, though the rest of the table may be sound."""

    column: str


@dataclass(frozen=True)
class Column:
    """A column's cells, with None for those that the user calls missing."""

    name: str
    words: pa.Array
    place: Callable[[int], str]

    def fail(self, index: int, message: str) -> NoReturn:
        """Refuse the column at one of its cells."""
        cell = self.words[int(index)].as_py()
        error = ColumnError(f"{self.place(index)}: {cell!r:.40} in column {self.name!r} {message}")
        error.column = self.name
        raise error


def text_of(words: pa.Array) -> pd.Series:
    """Return cells as text, without the apostrophe that keeps a formula from a spreadsheet."""
    if mask(pc.starts_with(words, "'")).any():
        words = pc.replace_substring_regex(words, r"^'('*\s*[-=+@])", r"\1")
    return pd.Series(blank(words, mask(pc.equal(words, ""))), dtype="str")


def convert(
    columns: list[Column], decimal: str | None, sep: str, written: set[str]
) -> dict[str, pd.Series]:
    """Give each column its type. Columns whose decimal mark is plain settle it for the others.

    `written` holds the decimals that a workbook stores as text. Other columns do not settle
    those, since its numbers are stored without a mark.
    """
    unclear = set(filter(_EITHER_MARK.fullmatch, written))
    result, numeric = {}, []
    for column in columns:
        words = blank(column.words, matches(column.words, _NO_NUMBER))
        if written and _are_codes(words, written):
            result[column.name] = text_of(words)
        elif marks := _marks(column, words, decimal):
            numeric.append((column, words, marks))
        else:
            result[column.name] = _labels(column, words)
    seen = {marks for _, _, marks in numeric if len(marks) == 1}
    for column, words, marks in numeric:
        if len(marks) > 1 and unclear:
            typed = mask(pc.is_in(words, pa.array(list(unclear), words.type)))
            if typed.any():
                column.fail(int(np.argmax(typed)), _AMBIGUOUS)
        mark = marks if len(marks) == 1 else _settle(column, words, seen, sep)
        result[column.name] = _parse(words, mark)
    return result


def _are_codes(words: pa.Array, written: set[str]) -> bool:
    """Text cells such as 1.1 and 1.10 differ, and as numbers they would not."""
    labels = [word for word in pc.unique(words).to_pylist() if word in written]
    return len({word.rstrip("0") for word in labels}) < len(labels)


def _marks(column: Column, words: pa.Array, decimal: str | None) -> str:
    """Return the decimal marks under which every cell is a number; none for a column of text."""
    if matches(words, "0[0-9]+").any() and not matches(words, ".*[0-9][.,][0-9].*").any():
        _warn_of_padding(column, words)
        return ""
    absent = mask(words.is_null())
    fits = {mark: matches(words, NUMBERS[mark]) | absent for mark in decimal or ".,"}
    if marks := "".join(mark for mark, fit in fits.items() if fit.all()):
        # Whole numbers this long are codes, whose last digits a float would lose.
        codes = matches(words, "[0-9]{16,}").any() and (matches(words, "[0-9]+") | absent).all()
        return "" if codes else marks
    like = matches(words, NUMBER_LIKE)
    numbers, others = words.filter(like), words.filter(~like & ~absent)
    with_unit = pc.extract_regex(others, r"^-?[0-9][0-9.,]* ?(?P<unit>[\pL°][\pL²³/0-9]{0,5})$")
    units = pc.unique(pc.struct_field(with_unit, "unit"))
    if (
        len(numbers) >= len(others)
        or len(pc.unique(numbers)) > len(pc.unique(others))
        or (len(units) == 1 and units.null_count == 0 and len(pc.unique(others)) > 2)
    ):
        index = int(np.argmin(max(fits.values(), key=np.sum)))
        column.fail(
            index,
            "is not a plain number, though the column looks numeric. Correct the cell; or use "
            f"missing=[{words[index].as_py()!r:.40}] if it stands for no value, "
            f"text=[{column.name!r}] if the column holds labels, or skip= to leave the line out.",
        )
    return ""


def _warn_of_padding(column: Column, words: pa.Array) -> None:
    """Codes are padded to one length. Among numbers of all lengths, a leading zero is a slip."""
    lengths = pc.utf8_length(words.filter(matches(words, "[-0-9]+")))
    if len(pc.unique(lengths)) > 1:
        index = int(np.argmax(matches(words, "0[0-9]+")))
        warn(
            f"{column.place(index)}: column {column.name!r} was kept as text because of the "
            f"leading zero in {words[index]}. Remove the zero if the column holds numbers, or "
            f"use text=[{column.name!r}]."
        )


def _settle(column: Column, words: pa.Array, seen: set[str], sep: str) -> str:
    """Decide whether 1,234 or 1.234 is a little over one or over a thousand."""
    comma, point = (mask(pc.match_substring(words, mark)) for mark in ",.")
    if not comma.any() and (not point.any() or ("," not in seen and sep != ";")):
        return "."
    if seen == {"."} or (seen == {","} and (sep == ";" or not point.any())):
        return next(iter(seen))
    column.fail(int(np.argmax(comma | point)), _AMBIGUOUS)


def _parse(words: pa.Array, mark: str) -> pd.Series:
    if (matches(words, "[-0-9.]+" if mark == "." else "[-0-9]+") | mask(words.is_null())).all():
        plain = words
    else:
        group = "," if mark == "." else "."
        plain = pc.replace_substring_regex(words, rf"^\+|[{group}{_GAPS}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), "\u2212", "-")
    kind = pa.int64() if matches(plain, "-?[0-9]{1,18}").all() else pa.float64()
    return pd.Series(plain.cast(kind).to_numpy(zero_copy_only=False))


def _labels(column: Column, present: pa.Array) -> pd.Series:
    lowered = pc.utf8_lower(present)
    if set(pc.unique(lowered).slice(0, 4).to_pylist()) <= {"true", "false", None}:
        flags = pd.Series(pc.equal(lowered, "true").to_pandas(), dtype="boolean")
        return flags if flags.hasnans else flags.astype(bool)
    words = column.words
    absent, code = matches(words, MISSING), mask(pc.equal(words, "NA"))
    if code.any() and (matches(words, "[A-Z]{2}") | absent).all():
        # Among two-letter codes it is Namibia, or North America.
        absent &= ~code
        if len(pc.unique(words)) < len(words):
            warn(
                f"{column.place(int(np.argmax(code)))}: NA in column {column.name!r} was kept as "
                f"a code. Use missing=['NA'] if it means missing, or text=[{column.name!r}]."
            )
    words = blank(words, absent)
    warn_of_spellings(column.name, words)
    return text_of(words)


def warn_of_spellings(name: str, words: pa.Array) -> None:
    """North, NORTH and North. would be three levels of a factor."""
    labels = pc.unique(words).drop_null()
    if len(labels) + words.null_count == len(words):
        return
    keys = pd.Index(pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(labels, "NFKD")), "."))
    if not keys.is_unique:
        first, second, *_ = labels.filter(keys == keys[keys.duplicated()][0]).to_pylist()
        warn(
            f"Column {name!r} has labels that are nearly the same, such as {first!r} and "
            f"{second!r}, and they count as different. Correct them, or use text=[{name!r}]."
        )
