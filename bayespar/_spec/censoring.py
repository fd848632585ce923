"""The `censored` argument: bounds on responses that are missing."""

from numbers import Real

import numpy as np
import pandas as pd

from bayespar._errors import InputError
from bayespar._spec.responses import not_counts, refuse

Bound = str | float
_MOST_TERMS = 5_000_000


def read_censored(given: object, family: str) -> tuple[Bound, Bound] | None:
    """The argument as two columns' names or numbers."""
    if given is None:
        return None
    if family == "tobit":
        raise InputError(
            'censored= is for counts. family="tobit" is censored below at 0. For a floor c write '
            "I(y - c) before the ~, and for a ceiling c write I(c - y)."
        )
    if family in ("gaussian", "bernoulli", "probit", "student"):
        raise InputError(f'censored= is for counts, not family="{family}". Leave it out.')
    ends = list(given) if isinstance(given, tuple | list) else []
    if len(ends) != 2 or any(isinstance(e, bool) or not isinstance(e, str | Real) for e in ends):
        raise InputError(
            f"censored={given!r} must be the least and the greatest count that a missing response "
            'can have, as two columns or two numbers: ("low", "high") or (1, 4).'
        )
    low, high = (end if isinstance(end, str) else float(end) for end in ends)
    return low, high


def _values(bound: Bound, frame: pd.DataFrame) -> np.ndarray:
    if not isinstance(bound, str):
        return np.full(len(frame), bound)
    if frame[bound].dtype.kind not in "iuf" and frame[bound].notna().any():
        raise InputError(
            f"censored= needs numbers in {bound}. For a count given as '<5', write 0 and 4, or 1 "
            "and 4 if zeros are published."
        )
    return np.array(pd.to_numeric(frame[bound]), float)


def bounds_of(
    censored: tuple[Bound, Bound], frame: pd.DataFrame, most: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's least and greatest count. One that is not given is 0, or the `most` there is."""
    low, high = (_values(bound, frame) for bound in censored)
    return np.where(np.isnan(low), 0, low), np.fmin(high, most)


def check_bounds(low: np.ndarray, high: np.ndarray, ids: pd.Index) -> None:
    """Refuse those of missing responses that hold no count, or too many."""
    rule, remedy = "censored= needs counts as bounds", "Both ends are included."
    refuse(not_counts(low), low, ids, rule, remedy)
    refuse(not_counts(high) & (high != np.inf), high, ids, rule, remedy)
    rule = "Each lower bound of censored= must be at most its upper bound and its trials"
    refuse(low > high, low, ids, rule, "Give the least count first.")
    if np.where(np.isinf(high), low, high - low).sum() > _MOST_TERMS:
        raise InputError(
            f"The bounds of censored= hold over {_MOST_TERMS:,} counts in all, each of which is "
            "summed. Narrow them, or leave an upper bound missing where there is none."
        )
