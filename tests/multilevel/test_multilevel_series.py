"""ARMA errors, effects scaled by their group's variance, and correlated sites, held to twins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import lfilter

import bayespar as bp
from bayespar._precision.arma import from_partials, to_partials
from bayespar._spec.nesting import contains
from tests.dense import standardise
from tests.multilevel import twin

DATA, LINKS = twin.table()
NEW = ((DATA.g == 4) | ((DATA.index % 9 == 0) & (DATA.g > 1))).to_numpy()
MEAN = twin.design(DATA) @ list(twin.BETA.values())
SERIES = {
    "ar2": ([1.1, -0.4], []),
    "ma3": ([], [0.5, 0.2, 0.3]),
    "arma(1,1)": ([0.7], [0.4]),
    "arma(3,2)": ([1.2, -0.6, 0.1], [-1.3, 0.6]),
}
VARIANCES = np.linspace(0.2, 1.5, 12)


def root(data, ar, ma):
    """Errors from unit shocks, by SciPy's recursive filter, which starts from rest."""
    found = np.zeros((len(data),) * 2)
    for rows in data.groupby("g").indices.values():
        rows = rows[np.argsort(data.t.to_numpy()[rows])]
        sides = [1, *ma], [1, *np.negative(ar)]
        found[np.ix_(rows, rows)] = lfilter(*sides, np.eye(len(rows)), axis=0)
    return found


def covariance(name, weights=1.0):
    shocks = root(DATA, *SERIES[name])
    return twin.effects(DATA) + 0.6 * (shocks / weights) @ shocks.T


def params(name):
    each = zip(("ar", "ma"), SERIES[name], strict=True)
    rho = {f"rho[{kind}{k + 1}]": value for kind, own in each for k, value in enumerate(own)}
    return twin.params("iid") | rho


def series_model(name, data=DATA, formula=twin.FORMULA, **options):
    return bp.Multilevel(formula, data, errors=name, order="t", **options)


def simulated(ar, ma, groups=25, steps=12, seed=0, variances=1.0):
    rng = np.random.default_rng(seed)
    shocks = lfilter([1, *ma], [1, *np.negative(ar)], rng.normal(size=(groups, steps)))
    noise = (shocks + rng.normal(0, 1.5, (groups, 1))) * np.sqrt(np.reshape(variances, (-1, 1)))
    g, t = np.divmod(np.arange(groups * steps), steps)
    x = rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "t": t, "x": x, "y": 1 + 2 * x + noise.ravel()})


def dense_llf(data, beta, ar, ma, sigma2, tau2):
    """Of `simulated` data, whose groups all have one covariance."""
    shocks = root(data[data.g == 0], ar, ma)
    rest = (data.y - beta[0] - beta[1] * data.x).to_numpy().reshape(-1, len(shocks))
    return twin.logpdf(rest, None, sigma2 * shocks @ shocks.T + tau2).sum()


def assert_table(table, mean, sd):
    assert_allclose(table["mean"], mean, atol=1e-8)
    assert_allclose(table["sd"], sd, atol=1e-8)


def assert_moments(model, given, mean, cov):
    draws = model.simulate(given, 20_000, random_seed=0).to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(cov), draws - mean[:, None])
    assert_allclose(white @ white.T / 20_000, np.eye(len(cov)), atol=0.045)


def test_the_box_of_partial_autocorrelations_is_the_stable_region():
    points = np.random.default_rng(0).uniform(-1.3, 1.3, (400, 5))
    roots = [[*np.roots([1, *-p[:3]]), *np.roots([1, *p[3:]])] for p in points]
    stable, partials = np.abs(roots).max(axis=1) < 1, to_partials(points, 3, 2)
    assert 10 < stable.sum() < 390
    assert ((np.abs(partials).max(axis=1) < 1) == stable).all()
    assert_allclose(from_partials(partials[stable], 3, 2), points[stable])


def test_each_coefficient_has_the_range_of_the_region():
    bounds = series_model("arma(3,2)")._spec.region.bounds
    assert_allclose(bounds, [[-3, 3], [-3, 1], [-1, 1], [-2, 2], [-1, 1]])


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("missing", [False, True])
def test_the_likelihood_and_each_units_prediction_are_the_dense_ones(name, missing):
    seen = ~(NEW & missing)
    data = DATA.assign(y=DATA.y.where(seen))
    model = series_model(name, data, case_weights="w", missing="integrate")
    cov, y = covariance(name, DATA.w.to_numpy())[np.ix_(seen, seen)], DATA.y[seen]
    assert twin.llf(model, params(name)) == pytest.approx(twin.logpdf(y, MEAN[seen], cov))
    precision = np.linalg.inv(cov)
    centre = y - precision @ (y - MEAN[seen]) / np.diag(precision)
    assert_table(model.predict(params(name))[seen], centre, np.diag(precision) ** -0.5)


@pytest.mark.parametrize("name", SERIES)
def test_new_steps_and_new_groups_are_kriged(name):
    table = series_model(name, DATA[~NEW]).predict(params(name), DATA[NEW])
    assert_table(table, *twin.condition(MEAN, covariance(name), DATA.y, NEW))


def test_missing_responses_go_with_a_constrained_term():
    data = DATA.assign(y=DATA.y.mask(NEW), year=DATA.index % 5)
    options = {"formula": twin.FORMULA + " + rw1(year)", "missing": "integrate"}
    given = twin.params("iid") | {"sigma2[rw1(year)]": 0.3}
    mixed = series_model("arma(1,1)", data, **options)
    for name, (ar, ma) in {"ar1": (0.6, 0.0), "ma1": (0.0, 0.6)}.items():
        expected = twin.llf(series_model(name, data, **options), given | {"rho": 0.6})
        assert twin.llf(mixed, given | {"rho[ar1]": ar, "rho[ma1]": ma}) == pytest.approx(expected)


def test_simulated_series_have_the_models_moments():
    assert_moments(series_model("arma(3,2)"), params("arma(3,2)"), MEAN, covariance("arma(3,2)"))


@pytest.mark.parametrize("fixed", [{}, {"rho[ar1]": 1.2}])
def test_the_fit_is_the_dense_maximum(fixed):
    data = simulated([1.1, -0.4], [0.5])
    fit = series_model("arma(2,1)", data, "y ~ x + (1 | g)").fit(fixed=fixed)

    def loss(v):
        ar = [fixed.get("rho[ar1]", v[2]), v[3]]
        return -dense_llf(data, v[:2], ar, v[4:5], *np.exp(v[5:]))

    best = minimize(loss, [1, 2, 1.1, -0.4, 0.5, 0, 0.8])
    assert fit.converged
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.params[["rho[ar2]", "rho[ma1]"]], best.x[3:5], atol=1e-4)


@pytest.mark.parametrize("method", ["augmentation", "em"])
def test_the_papers_algorithms_reach_the_maximum(method):
    model = series_model("ar2", simulated([0.5, -0.3], []), "y ~ x + (1 | g)")
    fit = model.fit(method=method)
    assert fit.llf == pytest.approx(model.fit().llf, abs=1e-5)
    assert fit.history["llf"].diff().min() > -1e-9


def test_an_explosive_series_stops_on_the_edge_and_says_so():
    model = series_model("ar2", simulated([0.9, 0.35], []), "y ~ x + (1 | g)")
    with pytest.warns(bp.SpatialWarning) as said:
        fit = model.fit()
    assert any("reached the bound" in str(warning.message) for warning in said)
    rho = ["rho[ar1]", "rho[ar2]"]
    assert 0.999 < np.abs(np.roots([1, *-fit.params[rho]])).max() < 1
    assert fit.bse[rho].isna().all()


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_a_ratio_that_lowers_both_orders_has_no_p_value():
    for name, valid in (("arma(1,1)", False), ("ar2", True)):
        assert np.isfinite(series_model(name).fit().lr_table().loc["rho", "pvalue"]) == valid


def test_lower_orders_are_nested():
    names = ["ar1", "ma1", "ar2", "ma2", "arma(2, 1)"]
    specs = {name: series_model(name)._spec for name in names}
    found = {(a, b) for a in names for b in names if a != b and contains(specs[a], specs[b])}
    assert found == {("ar2", "ar1"), ("ma2", "ma1"), *((names[4], b) for b in names[:3])}
    assert "rho" in series_model("arma(1,0)")._spec.names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "ar0"}, "at least 1"),
        ({"errors": "ma13"}, "none above 12"),
        ({"errors": "arma"}, r"arma\(2,1\)"),
        ({"errors": "arma(6,6)"}, "largest has 12"),
        ({"errors": "ar2", "per_group": "rho"}, "share the coefficients"),
        ({"errors": "ar2", "priors": {"rho": bp.Prior("Normal", sigma=1)}}, "rho_partial"),
        ({"per_group": ("scale", "sigma2")}, "Keep one"),
    ],
)
def test_a_model_without_meaning_is_refused(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.Multilevel(twin.FORMULA, DATA, **options)


def test_unstable_coefficients_are_refused():
    model = series_model("ar2")
    with pytest.raises(bp.InputError, match="no stationary"):
        model.simulate(params("ar2") | {"rho[ar2]": 0.2})
    with pytest.raises(bp.InputError, match="no stationary"):
        model.fit(fixed={"rho[ar1]": 2.1})


LARGE = (DATA.g > 1).to_numpy()


def scaled(data, errors, variances, between=None):
    """The paper's (8b), sigma2_j (Z Omega Z' + Lambda), where Omega is G over the mean sigma2."""
    sd, fitted = np.sqrt(variances[data.g]), variances[np.unique(data.g)]
    return np.outer(sd, sd) * (twin.effects(data, twin.G / fitted.mean(), between) + errors)


def own_variances(variances, groups):
    return {f"sigma2[{j}]": variances[j] for j in np.unique(groups)}


@pytest.mark.parametrize("linked", [False, True])
def test_scaled_effects_have_the_papers_covariance(linked):
    data, shocks = DATA[LARGE], root(DATA[LARGE], *SERIES["arma(1,1)"])
    given = params("arma(1,1)") | own_variances(VARIANCES, data.g)
    del given["sigma2"]
    options, between = {}, None
    if linked:
        chain = np.eye(12, k=1) + np.eye(12, k=-1)
        spread = np.linalg.inv(np.eye(12) - 0.5 * standardise(chain))
        between = (spread @ spread.T)[np.ix_(data.g, data.g)]
        options, given["rho_group"] = {"group_weights": bp.Weights(chain, ids=range(12))}, 0.5
    model = series_model("arma(1,1)", data, per_group="scale", **options)
    cov = scaled(data, shocks @ shocks.T, VARIANCES, between)
    assert twin.llf(model, given) == pytest.approx(twin.logpdf(data.y, MEAN[LARGE], cov))
    assert_moments(model, given, MEAN[LARGE], cov)


@pytest.mark.parametrize("name", ["sar", "lag", "simar"])
def test_scaled_effects_go_with_dependence_in_space(name):
    data, links = DATA[LARGE].reset_index(drop=True), LINKS[np.ix_(LARGE, LARGE)]
    model = bp.Multilevel(twin.FORMULA, data, links, errors=name, per_group="scale")
    given = twin.BETA | twin.COMPONENTS | {"rho": 0.4} | own_variances(VARIANCES, data.g)
    spread, errors = twin.errors(name, data, links, 0.4)
    expected = twin.logpdf(
        data.y, spread @ MEAN[LARGE], spread @ scaled(data, errors, VARIANCES) @ spread.T
    )
    assert twin.llf(model, given) == pytest.approx(expected)


def test_outer_effects_are_not_scaled():
    data = DATA[LARGE]
    model = bp.Multilevel(twin.FORMULA + " + (1 | top)", data, per_group="scale")
    given = twin.BETA | twin.COMPONENTS | {"var[Intercept | top]": 0.3}
    given |= dict(zip(model._spec.parameter("sigma2").names, VARIANCES[2:], strict=True))
    cov = scaled(data, np.eye(len(data)), VARIANCES) + 0.3 * twin.together(data.top)
    assert twin.llf(model, given) == pytest.approx(twin.logpdf(data.y, MEAN[LARGE], cov))


@pytest.mark.parametrize("name", ["iid", "ar1"])
def test_a_new_group_has_the_mean_scale(name):
    data, new = DATA[LARGE], NEW[LARGE]
    variances = VARIANCES.copy()
    variances[4] = variances[np.unique(data.g[~new])].mean()
    model = bp.Multilevel(twin.FORMULA, data[~new], per_group="scale", **twin.options(name))
    given = twin.params(name) | own_variances(variances, data.g[~new])
    del given["sigma2"]
    cov = scaled(data, twin.errors(name, data, np.zeros((len(data),) * 2), 0.4)[1], variances)
    assert_table(model.predict(given, data[new]), *twin.condition(MEAN[LARGE], cov, data.y, new))


def test_scaled_and_unscaled_effects_are_different_models():
    data = simulated([], [], groups=6, variances=np.geomspace(0.3, 3, 6))
    plain, own, both = (
        bp.Multilevel("y ~ x + (1 | g)", data, per_group=each) for each in ((), "sigma2", "scale")
    )
    assert contains(both._spec, plain._spec)
    assert not contains(both._spec, own._spec)
    assert not contains(own._spec, both._spec)
    with pytest.raises(bp.InputError, match="another model"):
        own.predict(both.fit())
    with pytest.raises(bp.InputError, match='Use "ml"'):
        both.fit(method="em")


def test_a_saved_fit_predicts_as_before(tmp_path):
    data = simulated([0.6], [0.4], groups=6, steps=25)
    fit = series_model("arma(1,1)", data, "y ~ x + (1 | g)", per_group="scale").fit()
    fit.model.save(fit, tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    rows = pd.DataFrame({"g": [0, 9], "t": [25, 0], "x": 1.0}, [500, 501])
    pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(rows))


def test_panels_give_the_papers_correlated_sites():
    """(12) with Lambda = I, where sigma_jl is the covariance of a SAR field of the sites."""
    data, chain = simulated([], [], groups=8, steps=5), np.eye(8, k=1) + np.eye(8, k=-1)
    spread = np.linalg.inv(np.eye(8) - 0.5 * standardise(chain))
    sites = 0.6 * (spread @ spread.T)[np.ix_(data.g, data.g)]
    weights, panel = bp.Weights(chain, ids=range(8)), {"errors": "sar", "id": "g", "time": "t"}
    given, mean = {"Intercept": 1, "x": 2, "rho": 0.5, "sigma2": 0.6}, 1 + 2 * data.x

    model = bp.Model("y ~ x", data, weights, effects="kkp", **panel)
    cov = sites * (1.5 + twin.together(data.t))
    found = twin.llf(model, given | {"sigma2_unit": 0.6 * 1.5})
    assert found == pytest.approx(twin.logpdf(data.y, mean, cov))

    model = bp.Model("y ~ x + sar(g) + sar(g, by=x)", data, weights, **panel)
    given |= {"rho[sar(g)]": 0.5, "sigma2[sar(g)]": 0.6 * 1.5}
    given |= {"rho[sar(g):x]": 0.5, "sigma2[sar(g):x]": 0.6 * 0.4}
    cov += sites * 0.4 * np.outer(data.x, data.x)
    assert twin.llf(model, given) == pytest.approx(twin.logpdf(data.y, mean, cov))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood has two peaks")
def test_nuts_draws_the_posterior_that_importance_sampling_of_the_dense_model_gives():
    data = simulated([0.6], [0.3], groups=4, steps=10, variances=[0.5, 1, 1, 2])
    priors = {
        "beta": bp.Prior("Normal", sigma=3),
        "sigma2": bp.Prior("InverseGamma", alpha=4, beta=4),
        "sd": bp.Prior("HalfNormal", sigma=1.5),
    }
    model = series_model("arma(1,1)", data, "y ~ x + (1 | g)", per_group="scale", priors=priors)
    drawn = model.sample(2000, 2, random_seed=0, progressbar=False).posterior
    rng, x = np.random.default_rng(0), np.column_stack([np.ones(40), data.x])
    rho, sigma2 = rng.uniform(-1, 1, (40_000, 2)), 4 / rng.gamma(4, size=(40_000, 4))
    points, logs = np.column_stack([rho, sigma2, np.abs(rng.normal(0, 1.5, 40_000))]), []
    for ar, ma, *variances, sd in points:
        shocks = lfilter([1, ma], [1, -ar], np.eye(10), axis=0)
        cov = np.kron(np.diag(variances), shocks @ shocks.T + sd**2 / np.mean(variances))
        lower = np.linalg.cholesky(cov + 9 * x @ x.T)
        white = np.linalg.solve(lower, data.y.to_numpy())
        logs.append(-np.log(np.diag(lower)).sum() - white @ white / 2)
    weights = np.exp(logs - np.max(logs))
    weights /= weights.sum()
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    each = (drawn[name].to_numpy().reshape(4000, -1) for name in ("rho", "sigma2", "group_sd"))
    draws = np.hstack(list(each))
    # Four standard errors of the difference, if a quarter of the draws are effective.
    limit = 4 * np.sqrt(weights @ weights + 1 / 1000)
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=limit)
    assert_allclose(draws[:, :2].std(axis=0), sd[:2], rtol=limit)
