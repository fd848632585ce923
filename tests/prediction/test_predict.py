import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from tests import dense
from tests.prediction import cases

FORMULA = "y ~ x + offset(z)"
NEW = np.array([29, 0, 3, 4, 11, 17, 18, 22])


def truth(name, data, links, beta, theta, sigma2):
    """The trend, mean and covariance of `FORMULA` with a Durbin term and case weights."""
    x = data["x"].to_numpy()
    eta = data["z"].to_numpy() + beta[0] + beta[1] * x + beta[2] * dense.standardise(links) @ x
    xy = data[["X", "Y"]].to_numpy()
    return eta, *dense.moments(name, links, xy, eta, theta, sigma2, data["w"])


def build(name, held=()):
    data, links = dense.random_map(directed="CAR" not in name, islands=1)
    old = data.drop(index=list(held))
    weights = cases.named(links).subset(old.index)
    return dense.model(name, FORMULA, old, weights, durbin=True, case_weights="w"), data, links


def assert_normal(table, mean, variance):
    np.testing.assert_allclose(table["mean"], mean, atol=1e-9)
    np.testing.assert_allclose(table["sd"] ** 2, variance, atol=1e-9)


def test_the_middle_of_a_path_given_its_ends():
    old = pd.DataFrame({"y": [1.0, 3.0]}, index=[0, 2])
    ends = bp.Weights(np.array([[0, 1], [1, 0]]), ids=[0, 2])
    model, given = bp.SpatialLag("y ~ 1", old, ends), {"Intercept": 0, "rho": 0.5, "sigma2": 1}
    table = model.predict(given, pd.DataFrame(index=[1]), bp.Weights.grid(1, 3), alpha=0.1)
    assert_normal(table, 2, 2 / 3)
    assert table.loc[1, "upper"] == pytest.approx(stats.norm(2, np.sqrt(2 / 3)).ppf(0.95))


@pytest.mark.parametrize("name", dense.MODELS)
def test_fitted_units_have_their_dense_normals(name):
    model, data, links = build(name)
    given, values = cases.parameters(model, name)
    eta, mean, cov = truth(name, data, links, *values)
    each = np.hstack([cases.conditional(mean, cov, data["y"].to_numpy(), [i]) for i in range(30)])
    table = model.predict(given)
    assert_normal(table, *each)
    assert table.attrs["mspe"] == pytest.approx(np.mean((data["y"] - each[0]) ** 2))
    assert_normal(model.predict(given, data.loc[NEW], case_weights="w"), *each[:, NEW])
    assert_normal(model.predict(given, kind="marginal"), mean, np.diag(cov))
    assert_normal(model.predict(given, kind="mean"), mean, 0)
    assert_normal(model.predict(given, kind="trend"), eta, 0)


@pytest.mark.parametrize("name", dense.MODELS)
def test_new_units_have_their_dense_normals(name):
    model, data, links = build(name, NEW)
    given, values = cases.parameters(model, name)
    eta, mean, cov = truth(name, data, links, *values)
    shuffled = cases.named(links).subset(np.random.default_rng(0).permutation(30))

    def predict(kind):
        rows = data.loc[NEW].drop(columns="y")
        return model.predict(given, rows, shuffled, kind=kind, case_weights="w")

    assert list(predict(None).index) == list(NEW)
    assert_normal(predict(None), *cases.conditional(mean, cov, data["y"].to_numpy(), NEW))
    assert_normal(predict("marginal"), mean[NEW], np.diag(cov)[NEW])
    assert_normal(predict("mean"), mean[NEW], 0)
    assert_normal(predict("trend"), eta[NEW], 0)


def test_new_units_are_predicted_as_by_spatialreg():
    (data, weights), new = bp.datasets.columbus(), [10, 20, 21, 30]
    old = data.drop(index=new)
    fit = bp.SpatialLag(dense.COLUMBUS, old, weights.subset(old.index)).fit()
    # predict() on lagsarlm in spatialreg 1.4-3, with power=FALSE and pred.type "BP" and "TC".
    expected = {
        "conditional": [9.4151560, 52.1406312, 37.9193639, 40.5789614],
        "mean": [5.71625065, 50.52138674, 37.67950607, 35.43281521],
    }
    for kind, values in expected.items():
        np.testing.assert_allclose(
            fit.predict(data.loc[new], weights, kind=kind)["mean"], values, 1e-6
        )


@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "SAC"])
def test_changed_terms_move_every_unit(name):
    model, data, links = build(name)
    given, values = cases.parameters(model, name)
    after = data.copy()
    after.loc[[7, 2], ["x", "z"]] += np.array([[1.0, 0.0], [-2.0, 0.5]])
    before, mean = (truth(name, table, links, *values)[1] for table in (data, after))
    assert_normal(
        model.predict(given, after.loc[[7, 2], ["x", "z"]], kind="change"), mean - before, 0
    )
    assert_normal(model.predict(given, after, kind="mean"), mean, 0)


def test_a_unit_change_everywhere_is_the_total_impact():
    fit = cases.columbus("SpatialLag", True)
    change = fit.predict(bp.datasets.columbus()[0][["INC"]] + 1, kind="change")
    impacts = fit.impacts(per_unit=True).loc["INC"]
    np.testing.assert_allclose(change, impacts.filter(regex="^total"), rtol=1e-6)


@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "CAR"])
def test_the_toolbox_predictors(name):
    fit, (data, weights) = cases.columbus(name), bp.datasets.columbus()
    w, y = dense.standardise(weights.sparse.toarray()), data["CRIME"].to_numpy()
    trend = fit.params["Intercept"] + data[["INC", "HOVAL"]] @ fit.params[["INC", "HOVAL"]]
    expected = trend + fit.params["rho"] * w @ (y if name == "SpatialLag" else y - trend)
    np.testing.assert_allclose(fit.predict(kind="fitted")["mean"], expected)
    np.testing.assert_allclose(fit.fittedvalues, expected)


def test_least_squares_has_the_textbook_t_intervals():
    data, _ = dense.random_map()
    new = pd.DataFrame({"x": [0.0, 3.0]})
    x, at = (np.column_stack([np.ones(len(t)), t["x"]]) for t in (data, new))
    beta, (squares,), *_ = np.linalg.lstsq(x, data["y"])
    leverage = np.diag(at @ np.linalg.solve(x.T @ x, at.T))
    fit = bp.OLS("y ~ x", data).fit()
    for kind, noise in (("conditional", 1), ("mean", 0)):
        half = stats.t(28).ppf(0.975) * np.sqrt(squares / 28 * (noise + leverage))
        np.testing.assert_allclose(
            fit.predict(new, kind=kind)["upper"], at @ beta + half, rtol=1e-6
        )


def at_new_units(name, data, links, params):
    _, mean, cov = truth(name, data, links, params[:3], params[3:-1], params[-1])
    return cases.conditional(mean, cov, data["y"].to_numpy(), NEW)


def test_a_fit_adds_the_variance_of_its_estimates():
    model, data, links = build("SpatialLag", NEW)
    fit = model.fit()
    params = fit.params.to_numpy()
    slopes = cases.jacobian(lambda p: at_new_units("SpatialLag", data, links, p)[0], params)
    added = np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T)
    table = fit.predict(data.loc[NEW], cases.named(links), case_weights="w")
    plain = at_new_units("SpatialLag", data, links, params)[1]
    np.testing.assert_allclose(table["sd"] ** 2 - plain, added, rtol=1e-3)


@pytest.mark.parametrize("name", ["OLS", "SpatialLag", "SAC", "SMA", "DCAR"])
def test_a_posterior_gives_the_mixture_over_its_draws(name):
    model, data, links = build(name, NEW)
    draws = cases.scatter(model, name)
    means, variances = np.stack([at_new_units(name, data, links, row) for row in draws], axis=1)
    table = model.predict(
        cases.posterior(model, draws),
        data.loc[NEW],
        cases.named(links),
        alpha=0.1,
        case_weights="w",
    )
    np.testing.assert_allclose(table["mean"], means.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(table["sd"] ** 2, variances.mean(axis=0) + means.var(axis=0), 1e-4)
    for column, level in (("lower", 0.05), ("upper", 0.95)):
        below = stats.norm(means, np.sqrt(variances)).cdf(table[column]).mean(axis=0)
        np.testing.assert_allclose(below, level, atol=1e-4)


@pytest.mark.parametrize("name", ["SpatialLag", "DCAR"])
def test_draws_beside_the_edge_do_not_spoil_the_rest(name):
    model, data, links = build(name)
    draws = cases.scatter(model, name)
    draws[:, 3:-1] /= model._spec.dependence.reach(draws[:, 3:-1])[:, None]
    draws[:, 3:-1] *= np.random.default_rng(2).beta(6, 0.8, (len(draws), 1))
    each = [truth(name, data, links, row[:3], row[3:-1], row[-1])[1:] for row in draws]
    normals = stats.norm([mean for mean, _ in each], [np.sqrt(np.diag(cov)) for _, cov in each])
    table = model.predict(cases.posterior(model, draws), kind="marginal", alpha=0.5)
    np.testing.assert_allclose(normals.cdf(table["upper"]).mean(axis=0), 0.75, atol=1e-3)
    if name == "DCAR":
        with pytest.warns(bp.SpatialWarning, match="rest on 300 of its draws"):
            model.predict(cases.posterior(model, draws.repeat(2, axis=0)), kind="marginal")


def test_sac_takes_both_weights_for_new_units():
    (data, links), other = dense.random_map(), dense.random_map(seed=1)[1]
    w, m, old = cases.named(links), cases.named(other), data.drop(index=NEW)
    model = bp.SAC("y ~ x", old, w.subset(old.index), error_weights=m.subset(old.index))
    given, (beta, theta, sigma2) = cases.parameters(model, "SAC")
    a, b = (
        np.linalg.inv(np.eye(30) - t * dense.standardise(v))
        for t, v in zip(theta, (links, other), strict=True)
    )
    normal = a @ (beta[0] + beta[1] * data["x"].to_numpy()), sigma2 * a @ b @ b.T @ a.T
    expected = cases.conditional(*normal, data["y"].to_numpy(), NEW)
    assert_normal(model.predict(given, data.loc[NEW], w, error_weights=m), *expected)
    with pytest.raises(bp.InputError, match="error_weights="):
        model.predict(given, data.loc[NEW], w)


def test_new_units_are_found_however_the_rows_are_given():
    data, links = dense.random_map()
    data["code"] = [f"{i:03}" for i in range(30)]
    holed = data.assign(y=data["y"].mask(data.index.isin(NEW)))
    with pytest.warns(bp.SpatialWarning, match="Dropped"):
        model = bp.SpatialLag("y ~ x", holed, cases.named(links), id="code", missing="drop")
    given = cases.parameters(model, "SpatialLag")[0]
    expected = model.predict(given, data.loc[np.sort(NEW)], cases.named(links))
    assert model.predict(given, holed, cases.named(links)).equals(expected)
    assert len(model.predict(given, data.loc[[3]], cases.named(links))) == 1
    old = data.drop(index=NEW)
    numbered = bp.SpatialLag("y ~ x", old, bp.Weights(links).subset(old.index))
    np.testing.assert_allclose(numbered.predict(given, data.loc[np.sort(NEW)], links), expected)


def test_directions_of_new_units_come_from_their_geometry_in_any_projection():
    data, weights = bp.datasets.columbus()
    data, old = data.set_crs(32617), data.index[5:]
    model = bp.DCAR(dense.COLUMBUS, data.loc[old], weights.subset(old))
    given, rows = cases.parameters(model, "DCAR")[0], data.iloc[:5]
    expected = model.predict(given, rows, weights, coords=rows.centroid)
    np.testing.assert_allclose(model.predict(given, rows.to_crs(3857), weights), expected)


def test_mistaken_requests_name_their_remedy():
    model, data, links = build("SpatialLag", NEW)
    given, new, w = cases.parameters(model, "SpatialLag")[0], data.loc[NEW], cases.named(links)
    full = {"weights": w, "case_weights": "w"}
    for rows, options, message in (
        (new, {"case_weights": "w"}, "Pass weights="),
        (new, {"weights": w}, "Pass case_weights="),
        (new, full | {"weights": model.weights}, "missing from the weights"),
        (new.reset_index(), full, "ids of their own"),
        (new.drop(columns="x"), full, "not a column"),
        (new.assign(x=np.nan), full, "missing or infinite"),
        (new.iloc[:0], full, "no rows"),
        (new, full | {"kind": "fitted"}, "new units lack"),
        (new, full | {"coords": ("X", "Y")}, "without coords"),
        (new, {"kind": "change"}, "not among them"),
        (data.loc[[1], ["X"]], {"kind": "change"}, "none of the model's columns"),
        (None, {"kind": "change"}, "changed rows"),
        (None, {"weights": w}, "describes new units"),
        (None, {"kind": "best"}, "unknown"),
        (None, {"level": 0.9}, "unknown"),
    ):
        with pytest.raises(bp.InputError, match=message):
            model.predict(given, rows, **options)


@pytest.mark.parametrize("name", ["SpatialLag", "CAR"])
def test_links_that_make_the_parameters_invalid_are_refused(name):
    data, weights = dense.grid_b()
    model = getattr(bp, name)("y ~ 1", data[:5], weights.subset(range(5)), scale="none")
    with pytest.raises(bp.InputError, match="outside the region"):
        model.predict({"Intercept": 0, "rho": 0.5, "sigma2": 1}, data[5:], weights)


@pytest.mark.parametrize("name", ["SpatialLag", "CAR"])
def test_draws_that_the_new_links_make_invalid_are_left_out(name):
    data, weights = dense.grid_b()
    model = getattr(bp, name)("y ~ 1", data[:5], weights.subset(range(5)), scale="none")
    draws = np.column_stack([np.zeros(4), [0.1, 0.15, 0.2, 0.5], np.ones(4)])
    with pytest.warns(bp.SpatialWarning, match="1 of 4 draws were left out"):
        table = model.predict(cases.posterior(model, draws), data[5:], weights)
    np.testing.assert_allclose(
        table, model.predict(cases.posterior(model, draws[:3]), data[5:], weights)
    )


def test_intervals_lost_to_rounding_are_announced():
    data, _ = dense.grid_b()
    plain, shift = bp.OLS("y ~ x", data).fit()._estimate, np.eye(3)
    shift[0, 1] = -1e8
    moved = replace(plain, params=shift @ plain.params, cov=shift @ plain.cov @ shift.T)
    fit = bp.Fit(bp.OLS("y ~ x", data.assign(x=data["x"] + 1e8)), moved, "ml", "observed")
    with pytest.warns(bp.SpatialWarning, match="rounding"):
        fit.predict(kind="trend")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bayesian"),
    [*((name, False) for name in ("SpatialLag", "SpatialError", "SMA", "CAR")), ("CAR", True)],
)
def test_ninety_percent_intervals_cover_ninety_percent(name, bayesian):
    rng, weights = np.random.default_rng(0), bp.Weights.grid(12, 12)
    data = pd.DataFrame({"x": rng.standard_normal(144), "y": 0.0})
    new = np.flatnonzero(np.arange(144) % 12 >= 10)
    old = data.index.difference(new)
    mean, cov = dense.moments(
        name, weights.sparse.toarray(), np.zeros((144, 2)), 1 + data["x"].to_numpy(), [0.5], 1.0
    )
    covered, kept = [], weights.subset(old)
    for y in rng.multivariate_normal(mean, cov, 100):
        model = getattr(bp, name)("y ~ x", data.assign(y=y).loc[old], kept)
        result = model.sample(250, random_seed=rng, method="exact") if bayesian else model.fit()
        table = model.predict(result, data.loc[new], weights, alpha=0.1)
        covered.append(np.mean((table["lower"] < y[new]) & (y[new] < table["upper"])))
    assert np.mean(covered) == pytest.approx(0.9, abs=3 * np.std(covered) / 10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SpatialLag", "SMA"])
def test_a_large_grid_with_many_new_units_stays_sparse(name):
    side = 300 if name == "SpatialLag" else 100
    rng, weights = np.random.default_rng(0), bp.Weights.grid(side, side)
    data = pd.DataFrame({"x": rng.standard_normal(side**2), "y": 0.0})
    given = {"Intercept": 1, "x": 2, "rho": 0.5, "sigma2": 1}
    whole = getattr(bp, name)("y ~ x", data, weights)
    data["y"] = whole.simulate(given, random_seed=1)[0]
    new = rng.random(side**2) < 0.2
    model = getattr(bp, name)("y ~ x", data[~new], weights.subset(data.index[~new]))
    tracemalloc.start()
    table = model.predict(given, data[new], weights)
    each, average = whole.impacts(given, per_unit=True), whole.impacts(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * side**2
    assert ((data["y"][new] - table["mean"]) / table["sd"]).std() == pytest.approx(1, abs=0.05)
    assert each["direct"].mean() == pytest.approx(average.loc["x", "direct"], rel=1e-6)
