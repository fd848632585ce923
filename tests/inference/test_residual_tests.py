import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from bayespar._analysis.moran import positive_probability
from bayespar._estimate import forms
from tests import dense


def test_least_squares_tests_equal_spdep(reference):
    model = bp.OLS(dense.COLUMBUS, *bp.datasets.columbus())
    table, known = model.diagnostics(model.fit()), reference["columbus_ols_tests"]
    moran = table.loc["Moran's I", ["statistic", "z", "pvalue"]].to_list()
    assert moran == pytest.approx([known[n] for n in ("moran", "moran_z", "moran_p_exact_greater")])
    names = ("RSerr", "RSlag", "adjRSerr", "adjRSlag", "SARMA")
    assert table.loc["LM error":"LM lag and error", "statistic"].to_list() == pytest.approx(
        [known[name] for name in names]
    )
    assert table.loc["Breusch-Pagan", "statistic"] == pytest.approx(7.21656447)
    assert list(table.index[table["exact"]]) == ["Moran's I", "Hepple's s"]


def test_hepples_statistic_for_the_used_cars():
    model = bp.OLS("price ~ tax_charges", *bp.datasets.used_cars())
    row = model.diagnostics(model.fit()).loc["Hepple's s"]
    assert [row["statistic"], row["z"]] == pytest.approx([2.895, 7.728], abs=5e-4)


def test_lag_model_tests_equal_spatialreg_from_a_posterior():
    model = bp.SpatialLag(dense.COLUMBUS, *bp.datasets.columbus())
    table = model.diagnostics(model.sample(10, 1, method="exact"))
    found = table.loc[["LM error", "Breusch-Pagan"], "statistic"].to_list()
    assert found == pytest.approx([0.319545048, 11.5157834], rel=1e-5)


def test_second_order_of_the_correlogram_equals_spdep():
    model = bp.OLS(dense.COLUMBUS, *bp.datasets.columbus())
    row = model.correlogram(model.fit(), 2, alternative="greater").iloc[1]
    assert row[["moran", "expected", "z", "pvalue"]].to_list() == pytest.approx(
        [0.00390654226, -0.02371141634, 0.39097379123, 0.341081026], rel=1e-5
    )


def test_correlogram_finds_the_direction_of_stripes():
    rng, cells = np.random.default_rng(0), np.arange(400)
    data = pd.DataFrame({"X": cells % 20, "Y": cells // 20})
    data["y"] = rng.standard_normal(20)[data["Y"]] + 0.3 * rng.standard_normal(400)
    model = bp.OLS("y ~ 1", data, bp.Weights.grid(20, 20))
    fit = model.fit()
    table = model.correlogram(fit, 1, directions=2, coords=data[["X", "Y"]])
    assert list(table["direction"]) == ["0-90", "90-180"] and list(table["links"]) == [760, 760]
    assert table["moran"][0] > 0.8 > 0.6 > abs(table["moran"][1])
    with pytest.raises(bp.InputError, match="coords=data"):
        model.correlogram(fit, directions=2, coords=("X", "Y"))


@pytest.mark.parametrize("ratio", [0.01, 1.0, 3.0, 200.0])
def test_exact_probability_is_the_f_distribution_far_into_its_tail(ratio):
    weights = np.repeat([1 / 3, -ratio / 40], [3, 40])
    assert positive_probability(weights) == pytest.approx(stats.f.sf(ratio, 3, 40), rel=1e-7)


@pytest.mark.parametrize("name", ["OLS", "SpatialError", "SMA", "CAR", "DCAR"])
def test_test_for_a_lag_is_the_dense_score_test(name):
    data, links = dense.random_map(40, directed="CAR" not in name, islands=1)
    model = dense.model(name, "y ~ x", data, links, case_weights="w")
    fit, xy = model.fit(), data[["X", "Y"]].to_numpy()

    def moments(p):
        eta = p[0] + p[1] * data["x"].to_numpy()
        mean, cov = dense.moments(name, links, xy, eta, p[2:-2], p[-2], data["w"])
        spread = np.linalg.inv(np.eye(40) - p[-1] * dense.standardise(links))
        return spread @ mean, spread @ cov @ spread.T

    wanted = dense.score_test(data["y"].to_numpy(), moments, np.append(fit.params, 0))
    assert model.diagnostics(fit).loc["LM lag", "statistic"] == pytest.approx(wanted, rel=1e-5)


def test_tests_that_cannot_be_told_apart_are_left_out():
    data, links = dense.random_map()
    model = bp.OLS("y ~ 1", data, links)
    assert list(model.diagnostics(model.fit()).index[2:]) == ["LM error", "LM lag"]
    model = bp.OLS("y ~ x", data)
    assert list(model.diagnostics(model.fit()).index) == ["Breusch-Pagan"]
    assert "Moran's I" in model.diagnostics(model.fit(), links).index
    with pytest.raises(bp.InputError, match="weights="):
        model.correlogram(model.fit())


def grid_model(name, side, rho=0.6):
    cells = np.arange(side**2)
    data = pd.DataFrame({"X": cells % side, "Y": cells // side, "y": 0.0})
    data["x"] = np.cos(2.9 * cells**2)
    truth = {"Intercept": 1, "x": 0.5, "rho": rho, "sigma2": 1}
    return dense.model(name, "y ~ x", data, bp.Weights.grid(side, side, "queen")), truth


def test_random_probes_give_the_exact_tests_and_robust_errors(monkeypatch):
    model, truth = grid_model("SpatialLag", 30)
    model = model._with_response(model.simulate(truth, random_seed=0)[0])

    def answers():
        fit = model.fit("robust")
        return [*fit.bse, *model.diagnostics(fit)["statistic"], *model.correlogram(fit, 2)["sd"]]

    exact = answers()
    monkeypatch.setattr(forms, "_EXACT_BELOW", 0)
    assert answers() == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "CAR"])
def test_tests_of_a_true_model_have_about_their_nominal_size(name):
    model, truth = grid_model(name, 12, 0.85 if name == "CAR" else 0.6)
    found = []
    for _, y in model.simulate(truth, 200, random_seed=0).items():
        other = model._with_response(y)
        fit = other.fit()
        found.append([*other.diagnostics(fit)["pvalue"], *other.correlogram(fit, 2)["pvalue"]])
    # Three and a half binomial standard errors.
    np.testing.assert_allclose(np.mean(np.array(found) < 0.1, axis=0), 0.1, atol=0.075)


@pytest.mark.slow
def test_counts_without_a_field_fail_a_simulated_moran_test():
    cells = np.arange(100)
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(2 + 2 * (cells // 10))})
    model = bp.OLS("y ~ 1", data, bp.Weights.grid(10, 10), family="poisson")
    table = model.diagnostics(model.fit(), simulations=19)
    assert table.loc["Moran's I", "pvalue"] == pytest.approx(1 / 20)


def test_robust_errors_of_a_linear_model_are_whites():
    data, _ = dense.random_map()
    fit = bp.OLS("y ~ x + z", data).fit("robust")
    influence = np.linalg.pinv(np.column_stack([np.ones(30), data[["x", "z"]]])) * fit.resid.values
    np.testing.assert_allclose(fit.cov_params().iloc[:3, :3], influence @ influence.T, rtol=1e-6)


@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "SAC", "SMA"])
def test_robust_covariance_is_the_dense_sandwich(name):
    data, links = dense.random_map(40, directed=True)
    model = dense.model(name, "y ~ x", data, links, case_weights="w")
    fit, w, eye = model.fit("robust"), dense.standardise(links), np.eye(40)

    def white(p):
        """e = F y - c."""
        lag = eye - p[2] * w if name in ("SpatialLag", "SAC") else eye
        error = eye if name == "SpatialLag" else eye - p[-2] * w
        error = np.linalg.inv(eye + p[2] * w) if name == "SMA" else error
        error = np.sqrt(data["w"].to_numpy() / p[-1])[:, None] * error
        return error @ lag, error @ (p[0] + p[1] * data["x"].to_numpy())

    point = fit.params.to_numpy()
    f, c = white(point)
    e, singles, pairs = f @ data["y"].to_numpy() - c, [], []
    for step in 1e-6 * np.eye(len(point)):
        df, dc = (
            (a - b) / 2e-6 for a, b in zip(white(point + step), white(point - step), strict=True)
        )
        b = -df @ np.linalg.inv(f)
        singles.append((b @ c + dc) * e + np.diag(b) * (e**2 - 1))
        pairs.append(((b + b.T) * np.outer(e, e))[np.triu_indices(40, 1)])
    terms, bread = np.hstack([singles, pairs]), model.fit().cov_params().to_numpy()
    np.testing.assert_allclose(fit.cov_params(), bread @ terms @ terms.T @ bread, atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_robust_error_of_rho_matches_its_spread_when_variances_cluster():
    model, _ = grid_model("SpatialError", 20)
    w, rng = dense.standardise(model.weights.sparse.toarray()), np.random.default_rng(0)
    sd = np.where((np.arange(400) // 20 >= 6) & (np.arange(400) // 20 < 14), 4.0, 1.0)
    responses = np.linalg.solve(np.eye(400) - 0.3 * w, sd[:, None] * rng.normal(size=(400, 150)))
    models = [model._with_response(y) for y in responses.T]
    spread = np.std([m.fit().params["rho"] for m in models])
    robust, plain = (
        np.mean([m.fit(c).bse["rho"] for m in models[:25]]) for c in ("robust", "observed")
    )
    assert robust == pytest.approx(spread, rel=0.15) and plain < 0.8 * spread


def test_robust_errors_warn_when_the_variances_bias_rho():
    rng, n = np.random.default_rng(0), 1200
    # Pairs feed back on themselves strongly, and members of large cliques hardly at all.
    groups = np.append(np.arange(600) // 2, 300 + np.arange(600) // 20)
    links = (groups[:, None] == groups) - np.eye(n)
    noise = np.repeat([3.0, 1.0], 600) * rng.standard_normal(n)
    data = pd.DataFrame({"y": np.linalg.solve(np.eye(n) - 0.5 * dense.standardise(links), noise)})
    with pytest.warns(bp.SpatialWarning, match="biases rho"):
        bp.SpatialError("y ~ 1", data, links).fit("robust")


def test_a_conditional_autoregression_has_no_robust_errors():
    with pytest.raises(bp.InputError, match="case_weights"):
        bp.CAR("y ~ x", *dense.random_map()).fit("robust")


def test_a_distant_origin_changes_no_standard_error():
    data, weights = dense.grid_b()
    near, far = (bp.SpatialLag("y ~ x", d, weights) for d in (data, data.assign(x=data["x"] + 1e8)))
    for cov in ("observed", "robust"):
        np.testing.assert_allclose(far.fit(cov).bse[1:], near.fit(cov).bse[1:], rtol=1e-5)
