"""What the three families cannot do is refused, with its cause and a remedy."""

import numpy as np
import pytest

import bayespar as bp
from tests.limited.twin import RESPONSES, model_of, town, values_for

DATA, WEIGHTS = town()
GAPS = DATA.assign(price=DATA["price"].mask(DATA.index < 2), block=DATA.index % 5)


@pytest.mark.parametrize("options", [{}, {"method": "map"}, {"fixed": {"rho": 0.3}}])
@pytest.mark.parametrize("dependence", ["lag", "error", "sac"])
@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_a_spatial_probit_or_tobit_has_no_fit(family, dependence, options):
    with pytest.raises(bp.InputError, match=r"no closed form.*Use sample\(\)"):
        model_of(family, dependence).fit(**options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("spent ~ x", {"family": "probit"}, "must be 0 or 1"),
        ("x ~ size", {"family": "tobit"}, "at least 0.*ceiling"),
        ("spent ~ x", {"family": "tobit", "censored": (0, 1)}, "censored below at 0"),
        ("chosen ~ x", {"family": "probit", "case_weights": "size"}, "case_weights"),
        ("chosen ~ x + (1 | block)", {"family": "probit"}, 'no group effects.*"bernoulli"'),
        ("spent ~ s(x)", {"family": "tobit"}, "no group effects, fields, smooths"),
        ("spent ~ x", {"family": "tobit", "absorb": "block"}, r"C\(group\)"),
        ("spent ~ x", {"family": "student", "errors": "sma"}, '"iid" or "sar"'),
        ("chosen ~ x", {"family": "probit", "errors": "car"}, '"iid" or "sar"'),
        ("price ~ x", {"family": "student"}, 'missing="drop"'),
        ("price ~ x", {"family": "student", "lag": True, "missing": "integrate"}, "cannot integr"),
        ("chosen ~ x", {"family": "bernoulli", "lag": True}, 'use family="probit"'),
        ("chosen ~ x", {"family": "probit", "priors": {"sigma2": "Flat"}}, "not a parameter"),
        ("spent ~ x", {"family": "student", "priors": {"nu": bp.Prior("Flat")}}, "nu cannot have"),
    ],
)
def test_models_that_have_no_meaning(formula, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.Model(formula, GAPS, WEIGHTS, **options)


def test_a_student_model_can_drop_missing_responses():
    with pytest.warns(bp.SpatialWarning, match="Dropped 2 units"):
        assert model_of("student", "lag", GAPS, missing="drop").fit().nobs == len(DATA) - 2


@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_separation_needs_proper_priors(family):
    data = DATA.assign(x=1.0 * (DATA["chosen"] == 0) * (DATA.index < 30))
    with pytest.raises(bp.InputError, match="predicted perfectly by x"):
        model_of(family, "plain", data).fit()
    with pytest.raises(bp.InputError, match=r"predicted perfectly by x.*proper priors"):
        model_of(family, "lag", data, priors="diffuse").sample()
    assert model_of(family, "plain", data).fit(method="map").params["x"] < 0


@pytest.mark.parametrize("family", RESPONSES)
def test_methods_of_other_families(family):
    model, plain = model_of(family, "lag"), model_of(family, "plain")
    given = values_for(model)
    for call, message in (
        (lambda: model.sample(method="laplace"), "Use one of 'nuts'"),
        (lambda: model.sample(method="exact"), "Use one of 'nuts'"),
        (lambda: plain.fit(method="reml"), "not available"),
        (lambda: model.rate_ratios(given), "log or logit link"),
        (lambda: model.relative_risks(given), "log or logit link"),
        (lambda: model.predict(given, kind="conditional"), 'Use "mean"'),
        (lambda: model.simulate(given | {"rho": 1.2}), "outside the region"),
        (lambda: bp.cross_validate(plain, progressbar=False), "leave-one-out"),
        (lambda: bp.model_probabilities({"lag": model, "plain": plain}), "leave-one-out"),
    ):
        with pytest.raises(bp.InputError, match=message):
            call()


@pytest.mark.parametrize(("dependence", "method"), [("plain", "fit"), ("lag", "sample")])
def test_a_tobit_needs_a_positive_response(dependence, method):
    with pytest.raises(bp.InputError, match="0 everywhere"):
        getattr(model_of("tobit", dependence, DATA.assign(spent=0)), method)()


def test_nu_must_be_positive():
    with pytest.raises(bp.InputError, match="degrees of freedom"):
        model_of("student", "plain").fit(fixed={"nu": 0})


def test_a_tobit_is_not_ranked_beside_a_density_in_silence():
    fits = {"tobit": model_of("tobit", "plain").fit(), "normal": bp.OLS("spent ~ x", DATA).fit()}
    with pytest.warns(bp.SpatialWarning, match="'tobit' is a censored density"):
        assert bp.compare(fits)["lr"].isna().all()
    logit = bp.OLS("chosen ~ x", DATA, family="bernoulli").fit()
    table = bp.compare({"probit": model_of("probit", "plain").fit(), "logit": logit})
    assert "likelihood" not in table and np.isfinite(table["aic"]).all()
