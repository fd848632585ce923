"""Densities, fits and draws of the three families, against dense forms and the references."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bayespar as bp
from bayespar._estimate.coordinates import LogLikelihood
from tests.limited.twin import (
    DEPENDENCES,
    REFERENCE,
    RESPONSES,
    limited_log_density,
    model_of,
    town,
    twin_of,
    values_for,
)

DATA = town()[0]
WEIGHTED = {"case_weights": DATA["size"].to_numpy()}
FITTED = [*(("student", own) for own in DEPENDENCES), ("probit", "plain"), ("tobit", "plain")]


def weighted(family):
    return {} if family == "probit" else WEIGHTED


def dense_llf(family, dependence, params, y=None):
    twin = twin_of(dependence, params, **weighted(family))
    y = DATA[RESPONSES[family]].to_numpy() if y is None else y
    if family == "student":
        return twin.student(y)
    return limited_log_density(family, y, twin.mean, twin.sd)[~np.isnan(y)].sum()


def test_the_student_lag_of_columbus():
    entry = REFERENCE["student_lag"]
    fit = bp.SpatialLag("CRIME ~ INC + HOVAL", *bp.datasets.columbus(), family="student").fit()
    params, errors = pd.Series(entry["params"]), pd.Series(entry["bse"])
    assert list(fit.params.index) == list(params.index)
    assert fit.llf == pytest.approx(entry["llf"], abs=1e-5)
    assert (abs(fit.params - params) < 1e-3 * errors).all()
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-3)


@pytest.mark.parametrize(("family", "dependence"), FITTED)
def test_the_likelihood_is_the_dense_one(family, dependence):
    model = model_of(family, dependence, durbin=True, **weighted(family))
    given = values_for(model)
    found = LogLikelihood(model._estimator.likelihood)(np.array([*given.values()]))
    assert found == pytest.approx(dense_llf(family, dependence, given), abs=1e-9)


@pytest.mark.parametrize(("family", "dependence"), FITTED)
def test_a_fit_is_the_dense_maximum_with_its_curvature(family, dependence):
    fit = model_of(family, dependence, **weighted(family)).fit()
    root = np.linalg.cholesky(fit.cov_params())

    def loss(step):
        return -dense_llf(family, dependence, fit.params + root @ step)

    steps = 1e-3 * np.eye(len(root))
    hessian = [
        [loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in steps] for b in steps
    ]
    assert fit.converged and fit.llf == pytest.approx(-loss(0 * steps[0]), abs=1e-7)
    np.testing.assert_allclose([loss(a) - loss(-a) for a in steps], 0, atol=2e-7)
    np.testing.assert_allclose(np.array(hessian) / 4e-6, np.eye(len(root)), atol=2e-3)


@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_a_missing_response_adds_nothing_to_an_independent_model(family):
    y = DATA[RESPONSES[family]].mask(DATA.index % 7 == 0)
    fit = model_of(family, "plain", DATA.assign(**{y.name: y}), **weighted(family)).fit()
    assert fit.nobs == y.count()
    assert fit.llf == pytest.approx(dense_llf(family, "plain", fit.params, y.to_numpy()))


def test_a_probit_keeps_its_likelihood_far_in_the_tail():
    model, given = model_of("probit", "plain"), {"Intercept": 0.0, "x": -90.0}
    value, score = LogLikelihood(model._estimator.likelihood).with_score(np.array([0.0, -90.0]))
    assert value == pytest.approx(dense_llf("probit", "plain", given))
    slope = optimize.approx_fprime(
        [-90.0], lambda x: dense_llf("probit", "plain", given | {"x": x[0]}), 1e-4
    )
    assert score[1] == pytest.approx(slope[0], rel=1e-5)


def test_nu_can_be_held_and_profiled():
    model = model_of("student", "lag", **WEIGHTED)
    fit, held = model.fit(), model.fit(fixed={"nu": 1.0})
    assert held.params["nu"] == 1 and np.isnan(held.bse["nu"])
    assert held.llf == pytest.approx(dense_llf("student", "lag", held.params))
    lower = fit.profile_intervals("nu").loc["nu", "lower"]
    assert 2 * (fit.llf - model.fit(fixed={"nu": lower}).llf) == pytest.approx(3.8415, abs=0.01)
    without = model_of("student", "plain", **WEIGHTED).fit()
    assert fit.lr_table().loc["rho", "llf"] == pytest.approx(without.llf)
    assert bp.compare({"lag": fit, "plain": without}).loc["lag", "against"] == "plain"


def test_light_tails_put_nu_on_its_bound_and_say_so():
    light = DATA.assign(price=DATA["x"] + DATA["known"] + np.linspace(-1, 1, len(DATA)))
    with pytest.warns(bp.SpatialWarning, match='nu reached 1000.*family="gaussian"'):
        fit = model_of("student", "plain", light).fit()
    normal = bp.OLS("price ~ x + offset(known)", light).fit()
    assert np.isnan(fit.bse["nu"]) and fit.llf == pytest.approx(normal.llf, abs=0.05)


def test_gross_outliers_hardly_move_a_student_fit():
    w, shock = twin_of("lag", {"Intercept": 0, "x": 0}).w, 1e4 * (DATA.index == 3)
    spoilt = DATA.assign(price=DATA["price"] + np.linalg.solve(np.eye(len(w)) - 0.4 * w, shock))
    clean, fit = (model_of("student", "lag", data).fit() for data in (DATA, spoilt))
    assert fit.converged and abs(fit.params["x"] - clean.params["x"]) < clean.bse["x"]


def log_density_by_quadrature(twin, y, unit):
    def log_at(moves):
        return twin.student(y + np.multiply.outer(moves, np.arange(len(y)) == unit))

    column = twin.b[:, unit]
    peaks = np.sort(-(twin.b @ y - twin.trend)[column != 0] / column[column != 0])
    grid = np.unique(np.add.outer(peaks, np.sinh(np.linspace(-14, 14, 1501))))
    logs = log_at(grid)
    mass = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    return log_at(0.0) - logs.max() - np.log(mass[-1]), grid, mass / mass[-1]


@pytest.mark.parametrize(
    ("dependence", "nu", "outlier"),
    [("plain", 3, 0), ("lag", 4.5, 0), ("error", 0.7, 0), ("sac", 300, 0), ("lag", 2, 400)],
)
def test_each_student_response_given_the_others(dependence, nu, outlier):
    y = DATA["price"].to_numpy() + outlier * (DATA.index == 2)
    model = model_of("student", dependence, DATA.assign(price=y), **WEIGHTED)
    given = values_for(model) | {"nu": nu}
    twin, draws = twin_of(dependence, given, **WEIGHTED), np.tile([*given.values()], (2000, 1))
    units = np.array([2, 0, np.flatnonzero(twin.w[:, 2])[0]])
    pointwise = model._estimator.likelihood.pointwise(draws, draws[:, :0])
    densities, replicates = pointwise.log_density(units)[0], pointwise.replicates(units, 0)
    for unit, density, own in zip(units, densities, replicates.T, strict=True):
        expected, grid, below = log_density_by_quadrature(twin, y, unit)
        assert density == pytest.approx(expected, abs=2e-4)
        assert stats.kstest(np.interp(own - y[unit], grid, below), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("dependence", DEPENDENCES)
@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_each_limited_response_given_the_other_latent_ones(family, dependence):
    model, y = model_of(family, dependence, **weighted(family)), DATA[RESPONSES[family]].to_numpy()
    given, hidden = values_for(model), model._spec.hidden
    latent = y.astype(float)
    latent[hidden] = np.where(y > 0, 1, -1)[hidden] * DATA["size"].to_numpy()[hidden]
    moments = twin_of(dependence, given, **weighted(family)).given_the_others(latent)
    draws = np.tile([*given.values()], (4000, 1)), np.tile(latent[hidden], (4000, 1))
    pointwise, units = model._estimator.likelihood.pointwise(*draws), np.arange(len(y))[::-2]
    expected = limited_log_density(family, y, *moments)[units]
    np.testing.assert_allclose(pointwise.log_density(units)[0], expected, atol=1e-10)
    zeros = (pointwise.replicates(units, 0) == 0).mean(axis=0)
    np.testing.assert_allclose(zeros, stats.norm.cdf(0, *moments)[units], atol=4 * 0.5 / 4000**0.5)


@pytest.mark.parametrize("dependence", ["plain", "sac"])
@pytest.mark.parametrize("family", RESPONSES)
def test_simulated_responses_have_the_models_distribution(family, dependence):
    model, count = model_of(family, dependence, **weighted(family)), 4000
    twin = twin_of(dependence, given := values_for(model), **weighted(family))
    y = model.simulate(given, count, random_seed=0).to_numpy().T
    if family == "student":
        shocks = y @ twin.b.T - twin.trend
        assert stats.kstest(shocks.ravel(), stats.t(given["nu"]).cdf).pvalue > 1e-3
        return
    for level in (0, 0.8) if family == "tobit" else (0,):
        expected = stats.norm.cdf(level, twin.mean, twin.sd)
        np.testing.assert_allclose((y <= level).mean(axis=0), expected, atol=4 * 0.5 / count**0.5)
    pair = [0, np.flatnonzero(twin.w[0])[0]]
    both = stats.multivariate_normal(twin.mean[pair], twin.cov[np.ix_(pair, pair)]).cdf([0, 0])
    assert (y[:, pair] == 0).all(axis=1).mean() == pytest.approx(both, abs=4 * 0.5 / count**0.5)
