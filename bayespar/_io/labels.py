"""Numbers that carry value labels, as in Stata and SPSS."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

type Labels = Mapping[float, str]


def spell(number: float) -> str:
    """Write a number with all its digits, and a whole one without a decimal point."""
    return repr(float(number)).removesuffix(".0")


def distinct(labels: Labels) -> dict[float, str]:
    """Order the labels by their numbers, and add its number to a label that several share."""
    uses = Counter(labels.values())
    return {
        code: word if uses[word] == 1 else f"{word} ({spell(code)})"
        for code, word in sorted(labels.items())
    }


def as_factor(codes: pd.Series, labels: Labels) -> pd.Series:
    """Return a factor whose levels are the labels, in the order of their numbers."""
    levels = distinct(labels)
    positions = pd.Index(list(levels), dtype=float).get_indexer(codes.astype(float))
    factor = pd.Categorical.from_codes(positions, list(levels.values()), ordered=True)
    return pd.Series(factor, index=codes.index)


def as_words(codes: pd.Series, labels: Labels) -> pd.Series:
    """Return each number's label, or the number as text where it has none."""
    words = distinct(labels)
    return codes.map(lambda code: words.get(code) or spell(code), na_action="ignore").astype("str")


def is_scale(codes: pd.Series, labels: Labels) -> bool:
    """Whether the labels only name points of a scale, such as 1 "low" and 5 "high".

    A label far from the other numbers, as 99 "refused" is, more likely stands for no value.
    """
    values = np.unique(codes.dropna().to_numpy(float))
    named = np.isin(values, list(labels))
    plain, marked = values[~named], values[named]
    near = (marked >= plain.min() - 1) & (marked <= plain.max() + 1)
    near &= (marked >= 0) | (plain.min() <= -1)
    return bool(near.all() and len(plain) >= len(marked))
