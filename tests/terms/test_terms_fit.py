"""Fits of models with terms, against dense twins and other software."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._errors import collecting_warnings
from tests.terms.twin import CASES, GAUSSIAN, PEOPLE, derivatives


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_dense_likelihoods_maximum_with_its_curvature(name, fitted):
    fit, case = fitted(name), CASES[name]
    assert fit.converged
    assert fit.llf == pytest.approx(case.log_likelihood(fit.params), abs=1e-5)
    gradient, hessian = derivatives(case.log_likelihood, fit.params, fit.bse)
    assert gradient == pytest.approx(0, abs=2e-3)
    assert np.diag(np.linalg.inv(-hessian)) == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("name", ["car", "crossed", "groups and lag", "missing DCAR"])
def test_reml_maximises_the_dense_integral_over_the_coefficients(name):
    case = GAUSSIAN[name]
    with collecting_warnings():
        fit = case.model().fit(method="reml")
    assert fit.llf == pytest.approx(case.restricted(fit.params), abs=1e-6)
    errors = fit.bse.mask(np.arange(len(fit.bse)) < 2)
    gradient, hessian = derivatives(case.restricted, fit.params, errors)
    assert gradient == pytest.approx(0, abs=2e-3)
    assert np.diag(np.linalg.inv(-hessian)) == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(
    ("name", "fixed"),
    [
        ("car", {"rho[car(area)]": 0.9}),
        ("crossed", {"var[Intercept | h]": 0.5, "x": 2.0}),
        ("groups and lag", {"rho": -0.2, "sigma2": 3.0}),
        ("Poisson series and groups", {"rho[ar1(t)]": 0.3, "Intercept": 2.0}),
    ],
)
def test_fixed_parameters_stay_and_the_rest_are_at_their_best(name, fixed):
    case = CASES[name]
    fit = case.model().fit(fixed=fixed)
    assert fit.params[list(fixed)].to_dict() == fixed
    assert list(fit.bse.index[fit.bse.isna()].sort_values()) == sorted(fixed)
    assert fit.llf == pytest.approx(case.log_likelihood(fit.params), abs=1e-6)
    assert derivatives(case.log_likelihood, fit.params, fit.bse)[0] == pytest.approx(0, abs=2e-3)
    assert fit.aic == -2 * fit.llf + 2 * (len(fit.params) - len(fixed))


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"lambda": 0.5}, "does not have"),
        ({"rho": 1.5}, "outside the region"),
        ({"sigma2": 0}, "cannot be fixed at 0"),
        ({"rho": np.nan}, "finite"),
        (0.5, "must be a dict"),
    ],
)
def test_fixed_values_that_give_no_model_are_refused(fixed, message):
    with pytest.raises(bp.InputError, match=message):
        bp.SpatialLag("CRIME ~ INC", *bp.datasets.columbus()).fit(fixed=fixed)


def test_splitting_an_areas_count_over_two_rows_changes_no_estimate():
    data, weights = bp.datasets.nc_sids()
    terms = "SID74 ~ I(NWBIR74 / BIR74) + offset(log(births))"
    whole = data.assign(births=data["BIR74"], county=data.index)
    first = whole.assign(SID74=whole["SID74"] // 3, births=0.3 * whole["births"])
    rest = whole.assign(SID74=whole["SID74"] - first["SID74"], births=0.7 * whole["births"])
    split = pd.concat([first, rest], ignore_index=True)
    one = bp.CAR(terms, whole, weights, family="poisson").fit()
    two = bp.Model(f"{terms} + car(county)", split, weights, family="poisson").fit()
    assert two.params.to_numpy() == pytest.approx(one.params.to_numpy(), rel=1e-5)
    assert two.bse.to_numpy() == pytest.approx(one.bse.to_numpy(), rel=1e-4)


LME4 = {
    ("LSTAT + (1 | TOWNNO) + (1 | rooms)", "ml"): (
        175.648390254,
        {"Intercept": 3.51186379856, "LSTAT": -0.0305982337083, "sigma2": 0.0202021572263}
        | {"var[Intercept | TOWNNO]": 0.0265535939465, "var[Intercept | rooms]": 0.0266157458592},
        [],
    ),
    ("LSTAT + (1 | TOWNNO) + (1 | rooms)", "reml"): (
        168.4726828,
        {"Intercept": 3.51088329983, "LSTAT": -0.0305229594789, "sigma2": 0.020242080168}
        | {"var[Intercept | TOWNNO]": 0.0266224173915, "var[Intercept | rooms]": 0.032237640989},
        [0.08050621402948, 0.00162822679334],
    ),
    ("RM + LSTAT + (1 + LSTAT | TOWNNO)", "reml"): (
        180.552931906,
        {"Intercept": 2.46863534767, "RM": 0.148959788906, "LSTAT": -0.0266666305278}
        | {"var[Intercept | TOWNNO]": 0.025859837612, "var[LSTAT | TOWNNO]": 0.000124176229814}
        | {"cov[Intercept, LSTAT | TOWNNO]": -0.000787114131166, "sigma2": 0.018770260852},
        [0.10706338791734, 0.0145517844037, 0.00260882521504],
    ),
}
"""lmer's log-likelihood, estimates and coefficients' standard errors, from lme4 2.0.6."""


@pytest.mark.parametrize(("terms", "method"), LME4)
@pytest.mark.parametrize("model", [bp.Model, bp.Multilevel])
def test_crossed_and_reml_fits_match_lme4(model, terms, method):
    data = bp.datasets.boston()[0].assign(rooms=lambda table: table["RM"].round())
    llf, params, errors = LME4[terms, method]
    fit = model(f"log(CMEDV) ~ {terms}", data).fit(method=method)
    assert fit.llf == pytest.approx(llf, abs=1e-6)
    assert ((fit.params - pd.Series(params)) / fit.bse).to_numpy() == pytest.approx(0, abs=1e-3)
    assert fit.bse.to_numpy()[: len(errors)] == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize(("model", "key"), [(bp.SpatialError, "error"), (bp.CAR, "car")])
def test_reml_on_columbus_matches_the_reference(model, key, reference):
    expected = reference[f"columbus_reml_{key}"]
    fit = model("CRIME ~ INC + HOVAL", *bp.datasets.columbus()).fit(method="reml")
    errors = np.array(list(expected["bse_observed"].values()))
    gaps = fit.params.to_numpy() - list(expected["params"].values())
    assert gaps / errors == pytest.approx(0, abs=1e-3)
    assert fit.bse.to_numpy() == pytest.approx(errors, rel=1e-3)
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-5)


def test_compare_takes_reml_fits_only_with_one_mean():
    data, weights = bp.datasets.columbus()

    def fit(model, terms, method="reml"):
        return model(f"CRIME ~ {terms}", data, weights).fit(method=method)

    error = fit(bp.SpatialError, "INC + HOVAL")
    table = bp.compare({"error": error, "plain": fit(bp.OLS, "HOVAL + INC")})
    assert table.loc["error", "against"] == "plain"
    for other in (fit(bp.SpatialError, "INC"), fit(bp.SpatialLag, "INC + HOVAL")):
        with pytest.raises(bp.InputError, match="different means"):
            bp.compare({"error": error, "other": other})
    with pytest.raises(bp.InputError, match="same method"):
        bp.compare({"error": error, "other": fit(bp.OLS, "INC + HOVAL", "ml")})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ car(area)", {"weights": None}, "needs weights"),
        ("y ~ car(nowhere)", {}, "nowhere"),
        ("y ~ car(area + 1)", {}, "area \\+ 1"),
        ("y ~ car(own)", {}, "which lack"),
        ("y ~ car(area) + car(area)", {}, "two parameters|twice|repeated"),
        ("y ~ x:car(area)", {}, "car"),
        ("y ~ ar1(x)", {"weights": None}, "whole numbers"),
        ("y ~ dcar(area)", {"coords": ("X", "Y")}, "have no rows"),
        ("y ~ car(area)", {"directions": 3}, "is for a DCAR"),
        ("count ~ x", {"family": "poisson", "lag": True}, "has no form"),
    ],
)
def test_terms_without_a_meaning_are_refused(formula, options, message):
    weights = CASES["car"].model().weights
    with pytest.raises(bp.InputError, match=message):
        bp.Model(formula, PEOPLE, **({"weights": weights} | options))
