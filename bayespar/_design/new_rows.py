"""Code new rows as the fitted ones were, or refuse."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespar._columns import as_floats, holds_numbers, holds_text, settle, without_categories
from bayespar._design.evaluation import Learnt, evaluate
from bayespar._design.expression import Expression, shorten
from bayespar._design.values import Numbers, Values
from bayespar._errors import InputError, examples
from bayespar._weights.ids import match

_SINGLE_ROWS = 6


def level_codes(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Each value's position among the levels, or -1. The level 1 is also 1.0, True and "1"."""
    codes, distinct = without_categories(column).factorize()
    position = {level: code for code, level in enumerate(levels)}
    found = np.array([position.get(value, -1) for value in distinct], dtype=np.intp)
    texts = (holds_text(settle(pd.Series(each))) for each in (levels, distinct))
    if (found < 0).any() and sum(texts) == 1:
        found[found < 0] = match(levels.infer_objects(), distinct[found < 0])
    return np.append(found, -1)[codes]


def column_like(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """A new column, spelt and stored as the fitted one is, as far as its values allow."""
    new = without_categories(settle(new))
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        levels = fitted.dtype.categories
        codes = level_codes(levels, new)
        if (unseen := (codes < 0) & new.notna().to_numpy()).any():
            added, others = new[unseen].factorize()
            codes[unseen], levels = len(levels) + added, levels.append(others)
        values = pd.Categorical.from_codes(codes, levels, ordered=fitted.dtype.ordered)
        return pd.Series(values, new.index, name=new.name)
    if new.dtype == fitted.dtype:
        return new
    if holds_text(fitted) != holds_text(new):
        levels = pd.Index(fitted.unique())
        codes = level_codes(levels, new)
        spelt = np.where(codes < 0, new.to_numpy(object), levels.to_numpy(object)[codes])
        return settle(pd.Series(spelt, new.index, name=new.name))
    if holds_numbers(fitted) and holds_numbers(new):
        numbers = as_floats(new)
        with np.errstate(invalid="ignore"):
            if fitted.dtype.kind in "bif" and (numbers.astype(fitted.dtype) == numbers).all():
                return new.astype(fitted.dtype)
    return new


def evaluate_new(
    factor: Expression,
    fitted: pd.DataFrame,
    new: pd.DataFrame,
    context: Mapping[str, object],
    learnt: Learnt,
) -> Values:
    """A factor's values for new rows, which must not depend on what other rows come with them.

    No list of functions could tell that, so it is tried: see `_is_row_by_row`.
    """
    columns = [name for name in factor.variables if name in fitted.columns]
    fitted, new = fitted[columns], new[columns]
    if factor.is_name and columns:
        return evaluate(factor, new, context, learnt)
    before = evaluate(factor, fitted, context, learnt)
    rows = match(fitted.index, new.index)
    if (rows >= 0).all() and fitted.iloc[rows].set_axis(new.index).equals(new):
        return before.take(rows)
    failures = []
    # A summary can also be what makes an expression fit any table, as in np.ones(len(x)).
    for kept in (learnt, replace(learnt, summaries={})):
        try:
            found = evaluate(factor, new, context, kept)
        except InputError as error:
            failures.append(error)
            continue
        if _is_row_by_row(factor, fitted, new, context, kept, before, found):
            return found
    if len(failures) == 2:
        raise failures[0]
    raise InputError(
        f"{shorten(factor.label)} looks at other rows than its own, so new or changed rows cannot "
        "be coded as the fitted ones were. Compute it as a column of both tables; or write its "
        "summaries in the formula, as in I(x - x.mean()), where they keep their fitted values."
    )


def _is_row_by_row(
    factor: Expression,
    fitted: pd.DataFrame,
    new: pd.DataFrame,
    context: Mapping[str, object],
    learnt: Learnt,
    before: Values,
    found: Values,
) -> bool:
    """Whether old and new rows keep their values together, in parts, reversed and alone."""
    size: np.ndarray | float = 0.0
    if isinstance(before, Numbers):
        size = np.abs(before.matrix).max(axis=0, initial=0, where=np.isfinite(before.matrix))
    try:
        both = evaluate(factor, _stacked(fitted, new), context, learnt)
        old, added = np.split(np.arange(len(both)), [len(fitted)])
        return (
            before.agrees_with(both.take(old), size)
            and found.agrees_with(both.take(added), size)
            and all(
                values.take(rows).agrees_with(
                    evaluate(factor, frame.iloc[rows], context, learnt), size
                )
                for frame, values in ((fitted, before), (new, found))
                for rows in _parts(len(frame))
            )
        )
    except InputError:
        return False


def _stacked(fitted: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    categories = {name: dtype for name, dtype in new.dtypes.items() if dtype == "category"}
    return pd.concat([fitted.astype(categories), new])


def _parts(count: int) -> Iterator[np.ndarray]:
    if count > 1:
        yield np.arange(count)[::-2]
        yield np.arange(count // 2)
        yield from np.unique(np.linspace(0, count - 1, _SINGLE_ROWS).astype(int))[:, None]


def refuse_unseen(label: str, column: pd.Series, codes: np.ndarray, stated: bool) -> None:
    """Refuse values that are among no levels, which formulaic would take for the first."""
    if (codes >= 0).all():
        return
    unseen = column[(codes < 0) & column.notna().to_numpy()]
    if not len(unseen):
        return
    shown = examples(map(repr, unseen.drop_duplicates().tolist()))
    if stated:
        raise InputError(f"{shorten(label)} leaves out the levels {shown}. Add them to levels=.")
    raise InputError(
        f"The new data have levels that the model has not seen: {shown} in {shorten(label)}. "
        "Recode them as known levels, or fit the model again with them."
    )
