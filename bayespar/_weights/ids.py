"""Ids: checking them, and matching two spellings of the same ones."""

from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError, examples
from bayespar._io.names import as_text


def as_index(ids: Any) -> pd.Index:
    """Copy any collection of ids into an index."""
    if isinstance(ids, pd.Index):
        index = ids.copy(deep=True)
    elif not pd.api.types.is_list_like(ids) or getattr(ids, "ndim", 1) != 1:
        raise InputError(f"Ids must be a flat list, not {type(ids).__name__} {ids!r:.40}.")
    else:
        index = pd.Index(ids if hasattr(ids, "dtype") else list(ids), copy=True)
    if isinstance(index, pd.CategoricalIndex):
        return pd.Index(np.asarray(index), name=index.name)
    return index


def check_ids(ids: pd.Index, owner: str) -> None:
    """Refuse missing and repeated ids."""
    if not isinstance(ids, pd.MultiIndex) and ids.hasnans:
        rows = np.flatnonzero(ids.isna())
        raise InputError(
            f"Ids are missing in {owner}, at positions {examples(rows, len(rows))}. Give every "
            "unit an id. If one is the text NA, read the table with bayespar.read_table(id=...)."
        )
    if not ids.is_unique:
        raise InputError(
            f"Ids are repeated in {owner}: {show(ids[ids.duplicated()].unique())}. "
            "Each unit needs one row and an id of its own."
        )


def show(ids: pd.Index) -> str:
    """List a few ids for a message."""
    return examples(ids, len(ids))


def match(ids: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position in `ids` of each of `wanted`, or -1 where it is absent.

    An exact match wins. Otherwise padding, leading zeros and the type of a number are ignored,
    provided that this leaves a single candidate.
    """
    found = np.full(len(wanted), -1, dtype=np.intp)
    if _kind(ids) == _kind(wanted):
        found = ids.get_indexer(wanted)
    rest = np.flatnonzero(found < 0)
    if len(rest) == 0:
        return found
    keys, wanted_keys = plain(ids), plain(wanted[rest])
    twins = keys.duplicated(keep=False)
    if (unclear := wanted_keys.isin(keys[twins])).any():
        first = np.argmax(unclear)
        raise InputError(
            f"The id {wanted[rest[first]]} is ambiguous: it could be any of "
            f"{show(ids[keys == wanted_keys[first]])}. Keep ids as text, spelled the same way "
            "on both sides; bayespar.read_table(id=...) does."
        )
    positions = np.append(np.flatnonzero(~twins), -1)
    found[rest] = positions[keys[~twins].get_indexer(wanted_keys)]
    return found


def locate(ids: pd.Index, wanted: Any) -> np.ndarray:
    """Return the position in `ids` of each of `wanted`, matching 01001 to 1001 and 1.0 to 1."""
    check_ids(ids, "the units")
    wanted = as_index(wanted)
    found = match(ids, wanted)
    if (found < 0).any():
        raise InputError(f"Unknown ids: {show(wanted[found < 0])}. The known ids are {show(ids)}.")
    return found


def is_row_numbers(ids: pd.Index) -> bool:
    """Whether distinct ids are 0 to n - 1 in some order."""
    return ids.dtype.kind in "iu" and len(ids) > 0 and ids.min() == 0 and ids.max() == len(ids) - 1


def _kind(ids: pd.Index) -> tuple[bool, int]:
    return pd.api.types.is_numeric_dtype(ids.dtype), ids.nlevels


def plain(ids: pd.Index) -> pd.Index:
    """Spell ids as text, without padding, leading zeros or the marks of a number's type."""
    text = as_text(ids)
    if ids.dtype.kind in "iu":
        return text
    text = text.str.strip()
    if not text.str.isascii().all():
        text = text.str.normalize("NFC")
    # R writes 100000 as 1e+05.
    if (exponent := text.str.fullmatch(r"[0-9](\.[0-9]+)?e\+(0[0-9]|1[0-4])")).any():
        spelled = pd.Series(text)
        spelled[exponent] = [repr(float(value)) for value in text[exponent]]
        text = pd.Index(spelled)
    text = text.str.replace(r"^(-?)0+([0-9]+(?:\.[0-9]*)?)$", r"\1\2", regex=True)
    return text.str.replace(r"^(-?[0-9]+)(?:\.0*|(\.[0-9]*[1-9])0*)$", r"\1\2", regex=True)
