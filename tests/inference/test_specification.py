"""R-squared, variance inflation, score tests for Durbin terms and the spatial Hausman test."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests import dense
from tests.studies import sizes

DATA, LINKS = dense.random_map(40)
DATA["g"] = np.resize(list("abcd"), 40)
DUMMIES = pd.get_dummies(DATA["g"], dtype=float).to_numpy()


def squares(y, x, weights=1.0):
    """The weighted sum of squared residuals of y on the columns x."""
    root = np.sqrt(np.broadcast_to(weights, len(y)))
    y, x = root * np.asarray(y), root[:, None] * np.column_stack(x)
    return np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)


def test_columbus_equals_spreg():
    """The numbers are from spreg 1.9.2: OLS, LMtests, vif, ML_Lag and ML_Error."""
    ols, lag, error = (
        kind(dense.COLUMBUS, *bp.datasets.columbus()).fit()
        for kind in (bp.OLS, bp.SpatialLag, bp.SpatialError)
    )
    found = [ols.rsquared, ols.rsquared_adj, lag.pseudo_rsquared, error.pseudo_rsquared]
    assert found == pytest.approx([0.552404041, 0.532943347, 0.652345134, 0.535683993])
    assert np.isnan([lag.rsquared, ols.pseudo_rsquared]).all()
    assert "R-squared        0.5524, adjusted 0.5329" in repr(ols)
    assert "Pseudo R-squared  0.6523, the squared correlation" in repr(lag)
    assert ols.vif()["vif"].to_list() == pytest.approx([1.333117497] * 2)
    tests = ols.diagnostics().loc[sizes.DURBIN]
    wanted = [6.173157582, 2.532604962, 5.723130946, 11.896288528, 11.896288528]
    assert tests["statistic"].to_list() == pytest.approx(wanted)
    wanted = [0.045657893, 0.281871924, 0.016742849, 0.007747009, 0.007747009]
    assert tests["pvalue"].to_list() == pytest.approx(wanted)


ONE, X, Z = np.ones(40), DATA["x"], DATA["z"]
REGRESSIONS = {
    "weights and an offset": ("y ~ x + offset(z)", {"case_weights": "w"}, [ONE], [X], 39, 38),
    "no intercept": ("y ~ 0 + x", {}, [0 * ONE], [X], 40, 39),
    "a constant in dummies": ("y ~ 0 + g + x", {}, [ONE], [DUMMIES, X], 39, 35),
    "absorbed": ("y ~ x", {"absorb": ["g"], "case_weights": "w"}, [DUMMIES], [X], 36, 35),
}


@pytest.mark.parametrize("case", REGRESSIONS)
def test_r_squared_compares_two_regressions(case):
    formula, options, null, added, null_df, full_df = REGRESSIONS[case]
    fit = bp.OLS(formula, DATA, **options).fit(method="reml" if "absorb" in options else "ml")
    y, w = DATA["y"] - Z * ("offset" in formula), DATA["w"] if options else 1.0
    ratio = squares(y, null + added, w) / squares(y, null, w)
    assert [fit.rsquared, fit.rsquared_adj] == pytest.approx(
        [1 - ratio, 1 - ratio * null_df / full_df]
    )


@pytest.mark.parametrize("options", [{}, {"absorb": ["g"]}])
def test_missing_responses_count_in_neither_r_squared_nor_inflation(options):
    blind = bp.OLS("y ~ x + z", DATA.assign(y=DATA["y"][5:]), missing="integrate", **options)
    blind, kept = (m.fit(method="reml") for m in (blind, bp.OLS("y ~ x + z", DATA[5:], **options)))
    assert [blind.rsquared, blind.rsquared_adj] == pytest.approx([kept.rsquared, kept.rsquared_adj])
    np.testing.assert_allclose(blind.vif(), kept.vif())


def test_a_count_model_has_a_pseudo_form_and_a_constant_none():
    data = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(1 + X / 2)))
    fit = bp.OLS("y ~ x", data, family="poisson").fit()
    assert fit.pseudo_rsquared == pytest.approx(data["y"].corr(np.exp(fit.params["x"] * X)) ** 2)
    for kind in (bp.OLS, bp.SpatialError):
        assert "R-squared" not in repr(kind("y ~ 1", DATA, LINKS).fit())


def test_inflation_is_fox_and_monettes_ratio_of_determinants():
    table = bp.SpatialLag("y ~ x + g", DATA, LINKS, durbin=True).fit().vif()
    x = np.column_stack([X, DUMMIES[:, 1:]])
    c = np.corrcoef(np.column_stack([x, dense.standardise(LINKS) @ x]).T)
    columns = {"x": [0], "g": [1, 2, 3], "W.x": [4], "W.g": [5, 6, 7]}
    assert set(table.index) == set(columns)
    for term, own in columns.items():
        rest = np.delete(range(8), own)
        a, b = (np.linalg.det(c[np.ix_(at, at)]) for at in (own, rest))
        vif = a * b / np.linalg.det(c)
        assert table.loc[term].to_list() == pytest.approx([vif, len(own), vif ** (0.5 / len(own))])


def test_inflation_is_within_absorbed_effects():
    fit = bp.OLS("y ~ x + z", DATA, absorb=["g"], case_weights="w").fit(method="reml")
    wanted = squares(X, [DUMMIES], DATA["w"]) / squares(X, [DUMMIES, Z], DATA["w"])
    assert fit.vif().loc["x", "vif"] == pytest.approx(wanted)


@pytest.mark.parametrize("name", ["OLS", "SpatialLag", "SpatialError", "SAC", "SMA", "CAR", "DCAR"])
def test_the_test_for_durbin_terms_is_the_dense_score_test(name):
    data, links = dense.random_map(40, directed="CAR" not in name, islands=1)
    fit = dense.model(name, "y ~ x + z", data, links, case_weights="w").fit()
    x, xy = data[["x", "z"]].to_numpy(), data[["X", "Y"]].to_numpy()

    def moments(p):
        eta = p[0] + x @ p[1:3] + dense.standardise(links) @ x @ p[-2:]
        return dense.moments(name, links, xy, eta, p[3:-3], p[-3], data["w"])

    wanted = dense.score_test(data["y"].to_numpy(), moments, np.append(fit.params, [0, 0]))
    found = fit.diagnostics().loc["LM Durbin", ["statistic", "df"]].to_list()
    assert found == pytest.approx([wanted, 2], rel=1e-5)


def test_the_joint_test_with_a_lag_is_dense_where_it_differs_from_that_with_errors():
    data, links = dense.random_map(40, directed=True, islands=3)
    fit, w = bp.OLS("y ~ x + z", data, links).fit(), dense.standardise(links)
    x = data[["x", "z"]].to_numpy()

    def moments(p):
        return dense.moments(
            "SpatialLag", links, x, p[0] + x @ p[1:3] + w @ x @ p[5:], p[4:5], p[3]
        )

    wanted = dense.score_test(data["y"].to_numpy(), moments, np.append(fit.params, [0, 0, 0]))
    found = fit.diagnostics()["statistic"]
    assert found["LM lag and Durbin"] == pytest.approx(wanted, rel=1e-5)
    assert found["LM error and Durbin"] != pytest.approx(wanted, rel=1e-3)


def test_lags_that_the_model_already_spans_are_not_tested():
    def df(formula, **options):
        return bp.OLS(formula, DATA, LINKS, **options).fit().diagnostics()["df"].get("LM Durbin")

    assert df("y ~ x + z", durbin=["x"]) == 1 and df("y ~ x + z", durbin=True) is None
    assert df("y ~ 0 + g") == df("y ~ g") == 3 and df("y ~ I(x + 1e7) + z") == 2


def dense_hausman(fit, x, y, cov, weights):
    ols = np.linalg.solve(x.T * weights @ x, x.T * weights)
    gap = ols @ y - fit.params.to_numpy()[: x.shape[1]]
    difference = ols @ cov @ ols.T - np.linalg.inv(x.T @ np.linalg.solve(cov, x))
    return gap @ np.linalg.pinv(difference, 1e-9) @ gap


@pytest.mark.parametrize("name", ["SpatialError", "SMA", "CAR", "DCAR"])
def test_spatial_hausman_is_pace_and_lesages_formula(name):
    data, links = dense.random_map(40, directed="CAR" not in name, islands=1)
    fit = dense.model(name, "y ~ x + offset(z)", data, links, case_weights="w").fit()
    ols = bp.OLS("y ~ x + offset(z)", data[::-1], case_weights="w").fit()
    p, xy, w = fit.params.to_numpy(), data[["X", "Y"]].to_numpy(), data["w"].to_numpy()
    cov = dense.moments(name, links, xy, np.zeros(40), p[2:-1], p[-1], w)[1]
    wanted = dense_hausman(fit, np.column_stack([ONE, data["x"]]), data["y"] - data["z"], cov, w)
    assert bp.hausman(ols, fit)[["statistic", "df"]].to_list() == pytest.approx(
        [wanted, 2], rel=1e-5
    )


def test_spatialreg_differs_on_columbus_by_a_transpose():
    data, weights = bp.datasets.columbus()
    ols, fit = (kind(dense.COLUMBUS, data, weights).fit() for kind in (bp.OLS, bp.SpatialError))
    x, gap = np.column_stack([np.ones(49), data[["INC", "HOVAL"]]]), (ols.params - fit.params)
    gap = gap[["Intercept", "INC", "HOVAL"]].to_numpy()
    b = np.eye(49) - fit.params["rho"] * dense.standardise(weights.sparse.toarray())

    def statistic(precision):
        ours = np.linalg.pinv(x) @ np.linalg.solve(precision, np.linalg.pinv(x).T)
        difference = fit.params["sigma2"] * (ours - np.linalg.inv(x.T @ b.T @ b @ x))
        return gap @ np.linalg.solve(difference, gap)

    assert statistic(b @ b) == pytest.approx(4.902, abs=5e-4)
    assert bp.hausman(ols, fit).statistic == pytest.approx(statistic(b.T @ b))


def test_an_intercept_that_both_estimate_alike_is_no_degree_of_freedom():
    ring = np.roll(np.eye(40), 1, axis=0) + np.roll(np.eye(40), -1, axis=0)
    ols, fit = (kind("y ~ x", DATA, ring).fit() for kind in (bp.OLS, bp.SpatialError))
    cov = dense.moments("SpatialError", ring, None, ONE, [fit.params["rho"]], fit.params["sigma2"])[
        1
    ]
    wanted = dense_hausman(fit, np.column_stack([ONE, X]), DATA["y"], cov, ONE)
    assert bp.hausman(ols, fit)[["statistic", "df"]].to_list() == pytest.approx(
        [wanted, 1], rel=1e-5
    )


def test_hausman_refuses_fits_that_are_no_such_pair():
    ols, error = (kind("y ~ x", DATA, LINKS).fit() for kind in (bp.OLS, bp.SpatialError))
    for message, pair in {
        "OLS first": (error, ols),
        "no lag": (ols, bp.SAC("y ~ x", DATA, LINKS).fit()),
        "same terms": (bp.OLS("y ~ x", DATA.assign(x=Z)).fit(), error),
        "differ only": (bp.OLS("y ~ x + z", DATA).fit(), error),
        "different responses": (bp.OLS("z ~ x", DATA).fit(), error),
        "no coefficient fixed": (ols, error.model.fit(fixed={"x": 1})),
        "nothing to contrast": (ols, error.model.fit(fixed={"rho": 0})),
    }.items():
        with pytest.raises(bp.InputError, match=message):
            bp.hausman(*pair)
    with pytest.warns(bp.SpatialWarning, match="equal variances"):
        bp.hausman(ols, error.model.fit("robust"))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["OLS", "local lag", "lag", "error"])
def test_true_hypotheses_are_rejected_about_one_time_in_twenty(case):
    for test, rate in sizes.rejections("North Carolina, 100", case, 300, 0).items():
        # Three and a half binomial standard errors. The starred tests' nulls are false.
        assert rate > 0.094 if test.endswith("*") else rate == pytest.approx(0.05, abs=0.044), test
