"""Names of columns and of units, as people spell them."""

import difflib
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from bayespar._errors import InputError, examples


class NoColumnError(InputError):
    """A table has no column of the name that was asked for."""


def tidy(name: object) -> str:
    """Remove padding, and give accents and inner spaces one spelling."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def is_named(column: object, name: object | None) -> bool:
    """Whether a column has this name, up to case and padding."""
    return name is not None and tidy(column).casefold() == tidy(name).casefold()


def find_column[Name: Hashable](columns: Iterable[Name], name: Hashable) -> Name:
    """Return the column called `name`: exactly, or else up to case and padding."""
    columns, key = list(columns), tidy(name).casefold()
    keys = [tidy(column).casefold() for column in columns]
    found = [column for column in columns if column == name] or [
        column for column, other in zip(columns, keys, strict=True) if other == key
    ]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"The column {name!r} is ambiguous: it could be {examples(map(repr, found))}. "
            "Spell it exactly, and give each column a name of its own."
        )
    close = difflib.get_close_matches(key, keys, n=1)
    hint = f" Did you mean {columns[keys.index(close[0])]!r}?" if close else ""
    raise NoColumnError(
        f"There is no column {name!r}.{hint} The columns are {examples(columns, most=20)}."
    )


def as_text(ids: pd.Index) -> pd.Index:
    """Spell ids as a file would, whole numbers without a decimal point."""
    if ids.dtype.kind == "f":
        values = ids.to_numpy(float, na_value=np.nan)
        if (np.abs(values) < 2**53).all() and (values == np.floor(values)).all():
            ids = pd.Index(values.astype(np.int64), name=ids.name)
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu":
        # Several times quicker than going through Python's integers.
        return ids.astype(f"{ids.dtype}[pyarrow]").astype("string[pyarrow]").astype("str")
    if ids.dtype == object:
        ids = ids.to_flat_index().map(str, na_action="ignore")
    return ids.astype("str")
