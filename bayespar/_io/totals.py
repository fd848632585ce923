"""Rows that add up other rows, and would be fitted as one more unit."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayespar._errors import examples, warn

_MENTIONS_TOTAL = r"(?i)\b((sub-?)?totals?|totaal|totale|sum|summe|gesamt|insgesamt|all)\b"
_SUBTOTAL = r"(?i)(?:sub-?total\b.*|(?:grand )?totals?:?)"


def find_total(
    frame: pd.DataFrame, place: Callable[[int], str], remedy: Callable[[int], str]
) -> int | None:
    """Return a row that sums the others and says so. Warn of a row that does only one of these.

    `place` names a row, and `remedy` says how to leave it out.
    """
    words = frame.select_dtypes(include=["str", "category"])
    row, summed = _sum_of_the_rest(frame)
    if row is not None:
        labels = [cell for cell in words.iloc[row] if isinstance(cell, str)]
        if label := next((cell for cell in labels if re.search(_MENTIONS_TOTAL, cell)), None):
            warn(
                f"{place(row)}: the row labelled {label!r} is the sum of the others, and was left "
                f"out. Rename it if it is a unit, or else {remedy(row)}."
            )
            return row
        if _beyond_chance(frame, summed):
            warn(
                f"{place(row)}: this row is the sum of the others in {examples(summed)}, and was "
                f"kept as a unit. If it is a total, {remedy(row)}."
            )
            return None
    for _, cells in words.items():
        found = cells.astype("str").str.fullmatch(_SUBTOTAL).to_numpy(bool)
        # A column of few labels may well have "Total" as one of them.
        if found.any() and 2 * cells.nunique() > len(cells):
            row = int(np.argmax(found))
            warn(
                f"{place(row)}: the row labelled {cells.iloc[row]!r} was kept as a unit. If it is "
                f"a total, {remedy(row)}."
            )
            break
    return None


def _beyond_chance(frame: pd.DataFrame, summed: list[str]) -> bool:
    """Among a few small counts, or values of both signs, one is easily the sum of the others."""
    if len(frame) > 10 and any(frame[name].min() >= 0 for name in summed):
        return True
    columns = frame.select_dtypes("number").shape[1]
    return len(frame) > 3 and len(summed) >= max(2, columns / 4)


def _sum_of_the_rest(frame: pd.DataFrame) -> tuple[int | None, list[str]]:
    """Return the row that is the sum of all others in the most columns, and these columns."""
    found: dict[int, list[str]] = {}
    for name, column in frame.select_dtypes("number", exclude="timedelta").items():
        values = column.to_numpy(float, na_value=np.nan)
        values = np.where(np.isfinite(values), values, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            total = values.sum()
            row = int(np.argmin(np.abs(values - total / 2)))
            # A total of decimals is often rounded.
            slack = 0 if (values == np.floor(values)).all() else 1e-5 * abs(total)
            inside = 0 < row < len(values) - 1
            # Values of both signs hit half of their sum by chance, so the row must stand out.
            sizes = np.abs(values)
            largest = (sizes >= sizes[row]).sum() == 1
            equal = abs(2 * values[row] - total) <= slack and total != 0
        if equal and largest and np.count_nonzero(values) > 2 and not (inside and values.min() < 0):
            found.setdefault(row, []).append(str(name))
    best = max(found, key=lambda row: len(found[row]), default=None)
    return best, [] if best is None else found[best]
