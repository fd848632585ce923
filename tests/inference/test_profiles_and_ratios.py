import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayespar as bp
from bayespar._analysis.ratios import allowed_error
from tests import dense

SPATIAL = dense.MODELS[1:]


def columbus(name, formula=dense.COLUMBUS, **options):
    model = dense.model(name, formula, *bp.datasets.columbus(), **options)
    return model, model.sample(1, 1, method="exact") if name == "OLS" else model.fit()


def concentrated(name, data, links, theta, columns=("x",), offset=0.0):
    """The dense log-likelihood at the generalised least-squares beta and sigma2."""
    x = np.column_stack([np.ones(len(data)), data[list(columns)], offset + 0 * data["y"]])
    mean, cov = dense.moments(name, links, data[["X", "Y"]].to_numpy(), x, theta, 1.0)
    root = np.linalg.cholesky(cov)
    white = np.linalg.solve(root, np.column_stack([mean[:, :-1], data["y"] - mean[:, -1]]))
    squares, n = np.linalg.lstsq(white[:, :-1], white[:, -1])[1][0], len(data)
    return -np.log(np.diag(root)).sum() - n / 2 * (np.log(2 * np.pi * squares / n) + 1)


@pytest.mark.parametrize("name", SPATIAL)
def test_profile_and_score_equal_the_dense_likelihood_and_its_slope(name):
    data, links = dense.random_map(40)
    model = dense.model(name, "y ~ x", data, links)
    fit = model.fit()
    table, names = model.profile(fit), list(fit.params.index[2:-1])
    assert table["llf"].max() == pytest.approx(fit.llf, abs=1e-6)
    for _, row in table.iloc[[len(table) // 3, len(table) // 2]].iterrows():
        theta, step = row[names].to_numpy(), 1e-5 * np.eye(len(names))[0]
        assert row["llf"] == pytest.approx(concentrated(name, data, links, theta), abs=1e-6)
        ahead, behind = (concentrated(name, data, links, theta + s) for s in (step, -step))
        score = row.filter(like="score").iloc[0]
        assert score == pytest.approx((ahead - behind) / 2e-5, rel=1e-4, abs=1e-4)


def test_penalty_is_hepples_power_of_the_determinant():
    data, weights = bp.datasets.used_cars()
    model = bp.SpatialError("price ~ tax_charges", data, weights)
    table = model.profile(model.fit(), values=[-0.9, 0, 0.99])
    w = dense.standardise(weights.sparse.toarray())
    wanted = [np.linalg.det(np.eye(48) - rho * w) ** (-2 / 48) for rho in (-0.9, 0, 0.99)]
    np.testing.assert_allclose(table["penalty"], wanted)


def test_least_squares_gives_hepples_rho_and_is_marked_inconsistent():
    model = bp.SpatialError("price ~ tax_charges", *bp.datasets.used_cars())
    with pytest.warns(bp.SpatialWarning, match="inconsistent"):
        foil = model.fit(method="least-squares")
    assert foil.params["rho"] == pytest.approx(0.9745, abs=5e-5)
    assert foil.bse.isna().all() and "inconsistent" in str(foil.summary())
    there = model.profile(foil, values=[foil.params["rho"]])
    assert foil.llf == pytest.approx(there["llf"][0]) and foil.llf < model.fit().llf


def test_least_squares_in_the_lag_model_is_a_regression_on_the_lag():
    data, links = dense.random_map()
    with pytest.warns(bp.SpatialWarning, match="inconsistent"):
        foil = bp.SpatialLag("y ~ x", data, links).fit(method="least-squares")
    x = np.column_stack([np.ones(30), data["x"], dense.standardise(links) @ data["y"]])
    np.testing.assert_allclose(foil.params[:3], np.linalg.lstsq(x, data["y"])[0], rtol=1e-6)
    for name in ("OLS", "CAR"):
        with pytest.raises(bp.InputError, match=r"fit\(\)"):
            dense.model(name, "y ~ x", data, links).fit(method="least-squares")


@pytest.mark.parametrize("name", ["SpatialLag", "SAC", "DCAR"])
def test_interval_ends_lie_half_a_chi_squared_quantile_below_the_maximum(name):
    data, links = dense.random_map(40)
    model = dense.model(name, "y ~ x", data, links)
    fit = model.fit()
    names, best = list(fit.params.index[2:-1]), fit.params.iloc[2:-1].to_numpy()
    table = model.profile_intervals(fit, [names[0], "x"], alpha=0.2)

    def highest(function, start):
        def loss(point):
            try:
                return -function(point)
            except np.linalg.LinAlgError:
                return 1e9

        return -(
            optimize.minimize(loss, start, method="Nelder-Mead").fun if len(start) else loss([])
        )

    floor = fit.llf - stats.chi2.ppf(0.8, 1) / 2
    end, slope = table.loc[names[0], "lower"], table.loc["x", "upper"] * data["x"]
    found = highest(lambda rest: concentrated(name, data, links, [end, *rest]), best[1:])
    assert found == pytest.approx(floor, abs=1e-4)
    found = highest(lambda theta: concentrated(name, data, links, theta, (), slope), best)
    assert found == pytest.approx(floor, abs=1e-4)


def test_an_interval_that_reaches_the_bound_says_so():
    model, fit = columbus("SMA")
    with pytest.warns(bp.SpatialWarning, match="ends at the bound"):
        model.profile_intervals(fit)


def test_ratios_agree_with_the_reference_likelihoods(reference):
    def ratio(full, restricted):
        return 2 * (
            reference[f"columbus_{full}"]["llf"] - reference[f"columbus_{restricted}"]["llf"]
        )

    model, fit = columbus("SpatialLag", durbin=True)
    table = model.lr_table(fit)
    assert table.loc["common factor", "df"] == 2
    found = [*table.loc[["common factor", "all lagged terms"], "statistic"]]
    for name, rows in (("SAC", ["rho", "rho_error"]), ("DCAR", ["equal deltas"])):
        model, fit = columbus(name)
        found += [*model.lr_table(fit).loc[rows, "statistic"]]
    pairs = "lag_durbin error", "lag_durbin lag", "sac error", "sac lag", "dcar car"
    np.testing.assert_allclose(found, [ratio(*pair.split()) for pair in pairs], atol=1e-5)


@pytest.mark.parametrize("name", ["SpatialLag", "SMA", "CAR"])
def test_a_factor_is_dropped_whole_with_its_lag(name):
    data, links = dense.random_map(60, seed=1)
    data["g"] = np.arange(60) % 3
    model = dense.model(name, "y ~ x + C(g)", data, links, durbin=True)
    fit, smaller = model.fit(), dense.model(name, "y ~ x", data, links, durbin=True).fit()
    table = model.lr_table(fit, with_lags=True)
    assert table.loc["C(g)", "df"] == 4
    assert table.loc["C(g)", "llf"] == pytest.approx(smaller.llf, abs=1e-6)
    assert table.loc["C(g)", "pvalue"] == pytest.approx(
        stats.chi2.sf(2 * (fit.llf - smaller.llf), 4), rel=1e-4
    )


def test_no_common_factor_test_where_the_error_model_is_not_nested():
    data, links = dense.random_map()
    model = bp.SpatialLag("y ~ x + z", data, links, durbin=["x"])
    assert "common factor" not in model.lr_table(model.fit()).index


def test_the_toolbox_table_of_likelihood_ratios(shared):
    data = pd.read_csv(shared / "data" / "counties.csv")
    formula = "ln_turnout ~ ln_pop + ln_education + ln_houses + ln_income"
    nearest = bp.Weights.knn(data[["lon", "lat"]], 8, geographic=False)
    model = bp.SpatialError(formula, data, nearest)
    printed = [77.84, 1022.93, 128.29, 741.33, 0.38, 1321.23]
    np.testing.assert_allclose(model.lr_table(model.fit())["statistic"], printed, atol=0.1)


@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "CAR"])
def test_ratios_from_a_fitted_spectrum_are_within_their_stated_error(name):
    rng = np.random.default_rng(0)
    weights = bp.Weights.delaunay(rng.random((900, 2)))
    data = pd.DataFrame(rng.standard_normal((900, 3)), columns=["x", "z", "y"])
    truth = {"Intercept": 1, "x": 2, "z": 0, "rho": 0.7, "sigma2": 1}
    data["y"] = dense.model(name, "y ~ x + z", data, weights).simulate(truth, random_seed=0)[0]
    models = [dense.model(name, "y ~ x + z", data, weights, logdet=s) for s in ("sparse", "eigen")]
    found, exact = (model.lr_table(model.fit()) for model in models)
    assert (abs(found["statistic"] - exact["statistic"]) <= found["error"] + 1e-5).all()
    assert (found["error"] <= found["statistic"].map(allowed_error) + 1e-3).all()


def test_multilevel_ratios_agree_with_the_reference_likelihoods(reference):
    formula = "log(CMEDV) ~ RM + LSTAT + (1 + LSTAT | TOWNNO)"
    model = bp.Multilevel(formula, *bp.datasets.boston(), errors="sar")
    fit = model.fit()
    table = model.lr_table(fit)
    assert list(table.index) == ["Intercept", "RM", "LSTAT", "rho"]
    assert table.loc["rho", "llf"] == pytest.approx(
        reference["boston_multilevel_iid"]["llf"], abs=1e-3
    )
    assert model.profile(fit, values=[0])["llf"].item() == pytest.approx(
        reference["boston_multilevel_iid"]["llf"], abs=1e-5
    )


def test_bad_requests_name_their_remedy():
    model, fit = columbus("SpatialLag")
    ols, posterior = columbus("OLS")
    for message, call in {
        "strictly between": lambda: model.profile(fit, values=[0.5, 1.5]),
        "cannot be profiled": lambda: model.profile_intervals(fit, "sigma2"),
        "points=1": lambda: model.profile(fit, points=1),
        "no spatial parameter": lambda: ols.profile(posterior),
        "another response": lambda: model.lr_table(columbus("SpatialLag", "X ~ INC + HOVAL")[1]),
        "Pass what": lambda: model.lr_table(fit.params),
    }.items():
        with pytest.raises(bp.InputError, match=message):
            call()
