"""Hausman's test of two fits of one panel."""

import pandas as pd

from bayespar._analysis.panel_tests import COLUMNS, hausman_row
from bayespar._errors import InputError
from bayespar._estimate.requirements import available
from bayespar._results.assumptions import is_robust, warn_not_robust
from bayespar._results.compare import require_one_response
from bayespar._results.fit import Fit
from bayespar._spec.options import RANDOM_EFFECTS


def hausman(fixed: Fit, random: Fit) -> pd.Series:
    """d' (V_fixed - V_random)^-1 d, where d is the difference of two fits' estimates.

    d holds the coefficients that both have, and rho of a lag. Each V is from the expected
    information. The result has `statistic`, `df`, `pvalue` and the `null`. A negative statistic is
    shown as it is, with no p-value and a warning.
    """
    for fit in (fixed, random):
        usable = isinstance(fit, Fit) and fit.method == "ml" and not fit._estimate.fixed
        if not (usable and fit._spec.design.panel and "expected" in available(fit._spec, "cov")):
            raise InputError("hausman takes two fits of a static Gaussian panel, from fit().")
    ours, theirs = fixed._spec, random._spec
    classes = ours.absorbed.classes if ours.absorbed else ()
    if not (ours.has_unit_effects and theirs.options.effects in RANDOM_EFFECTS):
        raise InputError('Give the fit with effects="unit" first, and then one with "random".')
    require_one_response({"fixed": fixed, "random": random})
    others = {own.name for own in theirs.absorbed.classes} if theirs.absorbed else set()
    if (
        (ours.options.lag, ours.options.errors) != (theirs.options.lag, theirs.options.errors)
        or not set(ours.design.names) <= set(theirs.design.names)
        or len(classes) != len(others) + 1
    ):
        raise InputError(
            "The two models must differ only in the units' effects. Give them the same dependence, "
            "terms and other effects; for time effects, use absorb= in the random one."
        )
    if is_robust(fixed) or is_robust(random):
        warn_not_robust("Hausman's statistic and p-value")
    row = hausman_row(ours, fixed._estimate.params, theirs, random._estimate.params)
    return pd.Series(row, COLUMNS, name="Hausman")
