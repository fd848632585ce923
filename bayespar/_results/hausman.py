"""Hausman's test of two fits: of a panel's effects, or of dependent errors."""

import numpy as np
import pandas as pd

from bayespar._analysis.panel_tests import COLUMNS, hausman_row
from bayespar._analysis.spatial_hausman import spatial_hausman_row
from bayespar._errors import InputError, warn
from bayespar._estimate.requirements import available
from bayespar._results.assumptions import is_robust, warn_not_robust
from bayespar._results.compare import require_one_response
from bayespar._results.fit import Fit
from bayespar._spec.options import RANDOM_EFFECTS


def hausman(fixed: Fit, random: Fit) -> pd.Series:
    """d' (V_fixed - V_random)^-1 d, where d is the difference of two fits' estimates.

    The result has `statistic`, `df`, `pvalue` and the `null`.

    For a panel's fixed and random effects, d holds the coefficients that both have, and rho of a
    lag. Each V is from the expected information. A negative statistic is shown as it is, with no
    p-value and a warning.

    `hausman(ols, error)` is the spatial test of Pace and LeSage (2008): least squares against the
    same regression with SAR, SMA, CAR or DCAR errors, under which both V are found.
    """
    if all(isinstance(fit, Fit) and fit._spec.plain for fit in (fixed, random)):
        return _against_least_squares(fixed, random)
    for fit in (fixed, random):
        usable = isinstance(fit, Fit) and fit.method == "ml" and not fit._estimate.fixed
        if not (usable and fit._spec.design.panel and "expected" in available(fit._spec, "cov")):
            raise InputError(
                "hausman takes two fits of a static Gaussian panel, from fit(); or those of OLS "
                "and of an error model, with no effects and no missing response."
            )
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


def _against_least_squares(ols: Fit, error: Fit) -> pd.Series:
    if ols._spec.dependence.size or error._spec.lag or not error._spec.dependence.size:
        raise InputError(
            "Give the fit of OLS first, and then one with spatial errors and no lag, such as "
            "SpatialError's. Least squares is not consistent under a lag of the response."
        )
    for fit in (ols, error):
        if fit.method not in ("ml", "reml") or {*fit._estimate.fixed} & {*fit._spec.design.names}:
            raise InputError(
                'The spatial Hausman test needs fits by method="ml" or "reml", with no coefficient '
                "fixed. Fit both that way."
            )
    require_one_response({"OLS": ols, "error": error})
    ours, theirs = _regression(ols), _regression(error)
    sizes = theirs.abs().max().to_numpy()
    if (
        set(ours.columns) != set(theirs.columns)
        or (np.abs(ours.reindex_like(theirs) - theirs).to_numpy() > 1e-12 * sizes).any()
    ):
        raise InputError(
            "The two models must differ only in their errors. Give them the same terms, durbin=, "
            "offset and case weights."
        )
    if is_robust(ols) or is_robust(error):
        warn_not_robust("Hausman's statistic and p-value")
    if not error.converged or error.bse.drop(list(error._estimate.fixed)).isna().any():
        warn("The error model lies on a bound or did not converge, so the p-value is not valid.")
    row = spatial_hausman_row(error._spec, error._estimate.params)
    return pd.Series(row, COLUMNS, name="Spatial Hausman")


def _regression(fit: Fit) -> pd.DataFrame:
    """X by id and name, then the offset and the case weights."""
    design = fit._spec.design
    values = np.column_stack([design.x, design.offset, design.case_weights])
    return pd.DataFrame(values, design.ids, [*design.names, 0, 1])
