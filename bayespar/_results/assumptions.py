"""Say in a table what it assumes, where the result that it came from suggests otherwise."""

import pandas as pd

from bayespar._errors import warn
from bayespar._estimate.fit import SANDWICHES
from bayespar._results.fit import Fit


def is_robust(result: object) -> bool:
    """Whether it is a fit whose standard errors allow unequal variances."""
    return isinstance(result, Fit) and result.cov_type in SANDWICHES


def mark_not_robust(table: pd.DataFrame) -> pd.DataFrame:
    """The same columns and values, under a heading that is printed with them."""
    return table.rename_axis(columns="not robust")


def warn_not_robust(what: str) -> None:
    """Warn that `what`, a plural, rest on the likelihood and not on the sandwich."""
    warn(
        f"{what} assume equal variances, and are not made robust by cov=. The fit's "
        "own pvalues and conf_int() are robust."
    )


def for_result(table: pd.DataFrame, result: object, warn_of: str | None = None) -> pd.DataFrame:
    """Mark a table that rests on maximum likelihood, where the result was robust or by REML."""
    if isinstance(result, Fit) and result.method == "reml":
        return table.rename_axis(columns="by ML, not REML")
    if not is_robust(result):
        return table
    if warn_of:
        warn_not_robust(warn_of)
    return mark_not_robust(table)
