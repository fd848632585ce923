"""Say in a table what it assumes, where the result that it came from suggests otherwise."""

import pandas as pd

from bayespar._errors import InputError, warn
from bayespar._estimate.fit import SANDWICHES
from bayespar._results.fit import Fit


def is_robust(result: object) -> bool:
    """Whether it is a fit whose standard errors allow unequal variances."""
    return isinstance(result, Fit) and result.cov_type in SANDWICHES


def refuse_moments(result: object, what: str) -> None:
    """Refuse something, named in the plural, that rests on a likelihood, for a fit without one."""
    if isinstance(result, Fit) and result._by_moments:
        other = "" if result._spec.design.instruments else ', or fit with method="ml"'
        raise InputError(
            f'{what} need a likelihood, and a fit by method="{result.method}" has none. Use its '
            f"standard errors and its overidentification tests{other}."
        )


def _headed(table: pd.DataFrame, text: str) -> pd.DataFrame:
    return table.rename_axis(columns="; ".join(filter(None, [table.columns.name, text])))


def mark_not_robust(table: pd.DataFrame) -> pd.DataFrame:
    """The same columns and values, under a heading that is printed with them."""
    return _headed(table, "not robust")


def warn_not_robust(what: str) -> None:
    """Warn that `what`, a plural, rest on the likelihood and not on the sandwich."""
    warn(
        f"{what} assume equal variances, and are not made robust by cov=. The fit's "
        "own pvalues and conf_int() are robust."
    )


def for_result(table: pd.DataFrame, result: object, warn_of: str | None = None) -> pd.DataFrame:
    """Mark a table that rests on maximum likelihood, where the result was robust or by REML."""
    if isinstance(result, Fit) and result.method == "reml":
        return _headed(table, "by ML, not REML")
    if not is_robust(result):
        return table
    if warn_of:
        warn_not_robust(warn_of)
    return mark_not_robust(table)
