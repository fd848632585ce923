"""Which effects a panel needs: Baltagi, Song and Koh's score tests, and Hausman's contrast."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from bayespar._design import Design
from bayespar._design.rank import vanished
from bayespar._errors import InputError, warn
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.information import expected_covariance
from bayespar._estimate.requirements import available
from bayespar._spec.checks import checked_spec
from bayespar._spec.effects import UNIT_VARIANCE
from bayespar._spec.options import FIXED_EFFECTS, Options
from bayespar._spec.spec import Spec
from bayespar._weights.named import Named

COLUMNS = ["statistic", "df", "pvalue", "null"]
Row = tuple[float, float, float, str]


def hausman_row(fixed: Spec, ours: np.ndarray, random: Spec, theirs: np.ndarray) -> Row:
    """d' (V_fixed - V_random)^-1 d, over the coefficients that both have and any lag."""
    names = [name for name in fixed.design.names if name in random.design.names]
    names += [] if fixed.lag is None else fixed.lag.names
    if not names:
        raise InputError("The two models share no coefficient, so there is nothing to contrast.")
    each = []
    for spec, params in ((fixed, ours), (random, theirs)):
        at = [spec.names.index(name) for name in names]
        vanished_variance = (params == 0) & (np.array(spec.names) == UNIT_VARIANCE)
        each.append(
            (params[at], expected_covariance(spec, params, vanished_variance)[0][np.ix_(at, at)])
        )
    sizes = np.sqrt(np.diag(each[0][1]))
    gap, (values, vectors) = (
        (each[0][0] - each[1][0]) / sizes,
        np.linalg.eigh((each[0][1] - each[1][1]) / np.outer(sizes, sizes)),
    )
    statistic, null = (
        float(((gap @ vectors) ** 2 / values).sum()),
        "the effects are unrelated to the terms",
    )
    if values[0] <= 0:
        null += " (not chi-squared: the variances' difference is indefinite)"
        sign = "is negative, and has no p-value" if statistic < 0 else "is not chi-squared"
        warn(
            f"Hausman's statistic {sign}, because the random-effects fit is not the more precise "
            "in every direction. That is itself a sign against random effects. Compare the two "
            "fits' estimates, or add each unit's means of the terms to the random-effects model."
        )
    return (
        statistic,
        len(names),
        float(chdtrc(len(names), statistic)) if statistic >= 0 else np.nan,
        null,
    )


def _without_unit_effects(spec: Spec) -> tuple[Design, Options]:
    """The design and options that keep any other effects, or else have an intercept."""
    design, options, panel = spec.design, spec.options, spec.design.panel
    assert panel is not None
    timed = [panel.periods.name] * ("time" in FIXED_EFFECTS.get(options.effects or "", ()))
    absorb = tuple(name for name in (*timed, *options.absorb) if name != panel.units.name)
    if spec.absorbed is not None and not absorb:
        x, names = np.column_stack([design.x, np.ones(len(design.y))]), (*design.names, "Intercept")
        design = replace(design, x=x, names=names)
    return replace(design, lagged=(), terms={}), replace(
        options, absorb=absorb, effects=None, priors=None
    )


def _signed_score(full: Estimator, null: Estimator, name: str) -> float:
    """The score for one of the full model's parameters, over its standard deviation at the null."""
    spec = full.spec
    known = dict(zip(null.spec.names, null.maximum.params, strict=True))
    params = np.array([known.get(own, 0.0) for own in spec.names])
    j, variance = spec.names.index(name), spec.names.index(UNIT_VARIANCE)
    held = np.zeros(len(params), bool)
    held[variance] = name != UNIT_VARIANCE and params[variance] == 0
    # At 0 itself, the graph's root of the variance has no slope.
    params[variance] = max(params[variance], 1e-14 * known["sigma2"])
    spec.verify(params[None])
    score = LogLikelihood(full.likelihood).with_score(params)[1][j]
    return float(score * np.sqrt(expected_covariance(spec, params, held)[0][j, j]))


def _score_rows(design: Design, options: Options) -> dict[str, Row]:
    """The alternative has random effects and spatial errors, and no lag."""

    def model(errors: str, effects: str | None) -> Estimator:
        own = Options(logdet=options.logdet, errors=errors, effects=effects, absorb=options.absorb)
        return Estimator(checked_spec(design, own))

    pooled, random = model("iid", None), model("iid", "random")
    full = random if design.weights is None else model("sar", "random")
    unit = _signed_score(full, pooled, UNIT_VARIANCE)
    rows = {"LM1": (unit, np.nan, ndtr(-unit), "no unit effects, given no spatial errors")}
    if design.weights is None:
        return rows
    spatial, given_effects = (_signed_score(full, null, "rho") for null in (pooled, random))
    given_errors = _signed_score(full, model("sar", None), UNIT_VARIANCE)
    both = max(unit, 0) ** 2 + max(spatial, 0) ** 2
    tail = chdtrc(1, both) / 2 + chdtrc(2, both) / 4 if both else 1.0
    return rows | {
        "LM2": (
            spatial,
            np.nan,
            2 * ndtr(-abs(spatial)),
            "no spatial errors, given no unit effects",
        ),
        "LMH": (both, np.nan, tail, "neither"),
        "CLM unit": (given_errors, np.nan, ndtr(-given_errors), "no unit effects"),
        "CLM spatial": (given_effects, np.nan, 2 * ndtr(-abs(given_effects)), "no spatial errors"),
    }


def _hausman_of(spec: Spec, design: Design, options: Options) -> Row | None:
    """The model's own dependence, under fixed and under random effects."""
    kind = "kkp" if spec.options.effects == "kkp" else "random"
    random = Estimator(checked_spec(design, replace(options, effects=kind)))
    options = replace(options, effects="unit")
    kept = ~vanished(Spec.of(design, options).within(design.x), design.x)
    if not (kept.any() or options.lag):
        return None
    design = replace(
        design, x=design.x[:, kept], names=tuple(np.array(design.names)[kept].tolist())
    )
    fixed = Estimator(checked_spec(design, options))
    return hausman_row(fixed.spec, fixed.maximum.params, random.spec, random.maximum.params)


def panel_tests(spec: Spec) -> pd.DataFrame:
    """The table of `Model.panel_tests`."""
    if spec.design.panel is None or spec.design.dynamic or "expected" not in available(spec, "cov"):
        raise InputError(
            "These tests are for a panel with a Gaussian response, no dynamics, and no terms such "
            "as (1 | group). Build that model with time=."
        )
    design, options = _without_unit_effects(spec)
    # The signed scores for spatial errors are of one parameter.
    several = isinstance(design.weights, Named)
    rows = _score_rows(replace(design, weights=None) if several else design, options)
    if spec.options.errors != "sma" and (row := _hausman_of(spec, design, options)) is not None:
        rows["Hausman"] = row
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), COLUMNS)
