"""A column of times as evenly spaced periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespar._errors import InputError, examples

_MOST = 1_000_000


class Periods(NamedTuple):
    """Each row's period among the `levels`, of which the fitted rows span `fitted`."""

    codes: np.ndarray
    levels: pd.Index
    fitted: slice


def read_periods(
    term: str, column: pd.Series, fitted_rows: int | None, least: int, most: int = _MOST
) -> Periods:
    """One step is the greatest that divides every gap between the fitted rows' times."""
    if getattr(column.dtype, "ordered", False):
        levels = pd.Index(column.cat.categories, name=column.name)
        _require_span(term, len(levels), 1, least, most)
        return Periods(column.cat.codes.to_numpy(int), levels, slice(0, len(levels)))
    dated = isinstance(column.dtype, pd.PeriodDtype)
    times = column.array.asi8 if dated else column.to_numpy()
    if times.dtype.kind not in "iuf" or not (np.abs(times) < 2**53).all() or (times % 1).any():
        raise InputError(
            f"{term} counts whole steps, so {column.name} must hold whole numbers, periods or "
            'ordered categories. For dates, use .dt.year or .dt.to_period("M").'
        )
    times = times.astype(np.int64)
    first, last = times[:fitted_rows].min(), times[:fitted_rows].max()
    step = int(np.gcd.reduce(times[:fitted_rows] - first)) or 1
    _require_span(term, (last - first) // step + 1, step, least, most)
    if (between := (times - first) % step != 0).any():
        raise InputError(
            f"{term} was fitted in steps of {step}, and {examples(column[between].unique())} fall "
            "between two. Predict on those steps, or fit with such rows and no response."
        )
    codes = (times - times.min()) // step
    _require_span(term, int(codes.max()) + 1, step, least, 2 * most)
    levels = pd.RangeIndex(times.min(), times.max() + 1, step)
    if dated:
        levels = pd.PeriodIndex.from_ordinals(levels, freq=column.array.freq)
    start = int(codes[:fitted_rows].min())
    return Periods(codes, levels.rename(column.name), slice(start, codes[:fitted_rows].max() + 1))


def _require_span(term: str, count: int, step: int, least: int, most: int) -> None:
    if not least <= count <= most:
        remedy = "Use more periods" if count < least else "Use longer periods, or s(x) for a curve"
        raise InputError(
            f"{term} spans {count:,} periods in steps of {step:,}, and needs from {least} to "
            f"{most:,}. {remedy}."
        )
