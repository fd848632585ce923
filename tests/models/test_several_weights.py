"""Lags and errors on several matrices, and terms lagged by another, against dense formulas."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayespar as bp
from tests import dense
from tests.panels import twin

N = 40
DATA, NEAR = dense.random_map(N, seed=3)
_, TRADE = dense.random_map(N, seed=4, directed=True)
TRADE = TRADE + 0.5 * np.triu(NEAR)
DATA["g"] = np.arange(N) % 5
DATA["y"] += 2 * np.sin(2.0 * DATA["g"])
BOTH = {"near": bp.Weights(NEAR, range(N)), "trade": bp.Weights(TRADE, range(N))}
W, EYE = np.array([dense.standardise(NEAR), dense.standardise(TRADE)]), np.eye(N)
X = np.column_stack([np.ones(N), DATA["x"]])
CASES = {
    "lag": (bp.SpatialLag, "y ~ x", {}),
    "error": (bp.SpatialError, "y ~ x", {"case_weights": "w"}),
    "SAC": (bp.SAC, "y ~ x", {"error_weights": BOTH["trade"]}),
    "Durbin": (bp.SpatialLag, "y ~ x", {"durbin": True, "durbin_weights": BOTH["trade"]}),
    "lag and groups": (bp.SpatialLag, "y ~ x + (1 | g)", {}),
    "error and groups": (bp.SpatialError, "y ~ x + (1 | g)", {}),
}


@cache
def fitted(case):
    kind, formula, options = CASES[case]
    return kind(formula, DATA, BOTH, **options).fit()


def moments(case, params):
    own = np.linalg.inv(EYE - params["rho[near]"] * W[0] - params["rho[trade]"] * W[1])
    lag, root = (EYE, own) if "error" in case else (own, EYE)
    root = root @ np.linalg.inv(EYE - params.get("rho_error", 0) * W[1])
    cov = params["sigma2"] * root / (DATA["w"].to_numpy() if case == "error" else 1) @ root.T
    if "groups" in case:
        cov = cov + params.iloc[-1] * np.equal.outer(*[DATA["g"].to_numpy()] * 2)
    eta = X @ params.iloc[:2] + params.get("W.x", 0) * W[1] @ X[:, 1]
    return lag @ eta, lag @ cov @ lag.T


def loglik(case, params):
    return stats.multivariate_normal(*moments(case, params)).logpdf(DATA["y"])


def slopes(function, params, step):
    each = np.diag(step * np.ones(len(params)))
    return np.array([(function(params + d) - function(params - d)) / (2 * d.sum()) for d in each])


def test_columbus_matches_the_reference(shared):
    folder = shared / "panels"
    expected = json.loads((folder / "reference.json").read_text())["columbus_two_matrix_lag"]
    weights = {
        k: bp.Weights.read(folder / f) for k, f in zip("ab", expected["weights"], strict=True)
    }
    model = bp.SpatialLag(dense.COLUMBUS, pd.read_csv(folder / "columbus.csv"), weights, id="NEIG")
    fit = model.fit()
    assert list(fit.params.index[3:5]) == ["rho[a]", "rho[b]"]
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-5)
    assert list(fit.params) == pytest.approx(list(expected["params"].values()), rel=1e-5)
    assert list(fit.bse) == pytest.approx(list(expected["bse_observed"].values()), rel=1e-4)
    errors = list(model.fit("expected").bse)
    assert errors == pytest.approx(list(expected["bse_expected"].values()), rel=1e-4)
    for kind, values in expected["impacts"].items():
        assert fit.impacts()[kind].to_dict() == pytest.approx(values, rel=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_the_dense_maximum_with_its_curvature(case):
    fit = fitted(case)
    assert fit.llf == pytest.approx(loglik(case, fit.params), abs=1e-5)
    gradient = lambda p: slopes(lambda q: loglik(case, q), p, 1e-4)  # noqa: E731
    assert np.abs(gradient(fit.params) * fit.bse).max() < 1e-3
    cov = np.linalg.inv(-slopes(gradient, fit.params, 1e-4))
    assert fit.bse.to_numpy() == pytest.approx(np.sqrt(np.diag(cov)), rel=2e-3)


@pytest.mark.parametrize("case", ["lag", "error", "SAC"])
def test_expected_information(case):
    fit = fitted(case).model.fit("expected")
    precision = np.linalg.inv(moments(case, fit.params)[1])
    means, covs = (slopes(lambda p, j=j: moments(case, p)[j], fit.params, 1e-5) for j in (0, 1))
    traces = np.einsum("aij,bji->ab", precision @ covs, precision @ covs)
    cov = np.linalg.inv(means @ precision @ means.T + traces / 2)
    assert fit.bse.to_numpy() == pytest.approx(np.sqrt(np.diag(cov)), rel=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_each_unit_is_predicted_from_the_others(case):
    fit = fitted(case)
    mean, cov = moments(case, fit.params)
    precision, table = np.linalg.inv(cov), fit.model.predict(fit.params)
    expected = DATA["y"] - precision @ (DATA["y"] - mean) / np.diag(precision)
    assert table["mean"].to_numpy() == pytest.approx(expected.to_numpy())
    assert table["sd"].to_numpy() == pytest.approx(np.diag(precision) ** -0.5)


def test_new_units_need_every_matrix():
    old, options = (
        range(N - 4),
        {"durbin": True, "durbin_weights": BOTH["trade"].subset(range(N - 4))},
    )
    model = bp.SpatialLag(
        "y ~ x", DATA.loc[old], {k: w.subset(old) for k, w in BOTH.items()}, **options
    )
    params, new = fitted("Durbin").params, DATA.iloc[-4:]
    table = model.predict(params, new, BOTH, kind="mean", durbin_weights=BOTH["trade"])
    assert table["mean"].to_numpy() == pytest.approx(moments("Durbin", params)[0][-4:])
    with pytest.raises(bp.InputError, match="Pass durbin_weights="):
        model.predict(params, new, BOTH)
    with pytest.raises(bp.InputError, match="names near"):
        model.predict(params, new, BOTH["near"], durbin_weights=BOTH["trade"])


def test_a_missing_response_is_integrated_out():
    seen = np.arange(N) % 7 > 0
    fit = bp.SpatialLag(
        "y ~ x", DATA.assign(y=DATA["y"].where(seen)), BOTH, missing="integrate"
    ).fit()
    mean, cov = moments("lag", fit.params)
    expected = stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(DATA["y"][seen])
    assert fit.llf == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("solves", [0, 4000])
@pytest.mark.parametrize("lags", ["near", "both"])
@pytest.mark.parametrize("terms", ["trade", "another"])
def test_impacts_by_other_durbin_weights(lags, terms, solves, monkeypatch):
    monkeypatch.setattr("bayespar._logdet.factor._SOLVES_UP_TO", solves)
    links = TRADE if terms == "trade" else np.roll(EYE, 7, 1) + 2 * np.roll(EYE, -3, 1)
    model = bp.SpatialLag("y ~ x", DATA, BOTH.get(lags, BOTH), durbin=True, durbin_weights=links)
    p = (fit := model.fit()).params
    a = EYE - p.get("rho", p.get("rho[near]")) * W[0] - p.get("rho[trade]", 0) * W[1]
    s = np.linalg.solve(a, p["x"] * EYE + p["W.x"] * dense.standardise(links))
    units, kinds = fit.impacts(per_unit=True).loc["x"], ["direct", "total", "emitted"]
    expected = np.column_stack([np.diag(s), s.sum(axis=1), s.sum(axis=0) - np.diag(s)])
    assert units[kinds].to_numpy() == pytest.approx(expected)
    assert fit.impacts().loc["x", kinds[:2]].to_numpy() == pytest.approx(expected.mean(0)[:2], 1e-5)


def test_each_matrix_has_a_likelihood_ratio():
    fit, alone = fitted("lag"), bp.SpatialLag("y ~ x", DATA, BOTH["near"]).fit()
    table = fit.model.lr_table(fit)
    assert table.loc["rho[trade]", "statistic"] == pytest.approx(
        2 * (fit.llf - alone.llf), abs=0.01
    )
    assert table.loc["rho", "df"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("case", ["lag", "error"])
def test_the_posterior_is_that_on_a_dense_grid(case):
    kind, formula, _ = CASES[case]
    model = kind(formula, DATA, BOTH, priors="diffuse")
    grid = np.stack(np.meshgrid(*[np.linspace(-1.6, 1.6, 81)] * 2), axis=2).reshape(-1, 2)
    filters = EYE - np.tensordot(grid, W, 1)
    inside, logs = np.linalg.eigvals(filters).real.min(axis=1) > 1e-9, []
    for a in filters[inside]:
        x = a @ X if case == "error" else X
        squares = np.linalg.lstsq(x, a @ DATA["y"])[1][0]
        volume = np.linalg.slogdet(a)[1] - np.linalg.slogdet(x.T @ x)[1] / 2
        logs.append(volume - (N - 2) / 2 * np.log(squares))
    mean = np.average(grid[inside], 0, np.exp(logs - np.max(logs)))
    sd = np.average((grid[inside] - mean) ** 2, 0, np.exp(logs - np.max(logs))) ** 0.5
    posterior = model.sample(1500, 2, 1, False, "nuts" if case == "lag" else "exact")
    rho = posterior["posterior"]["rho"]
    assert list(rho["weights"].values) == ["near", "trade"]
    assert (np.abs(rho.mean(("chain", "draw")) - mean) < 0.15 * sd).all()
    assert rho.std(("chain", "draw")).values == pytest.approx(sd, rel=0.1)
    params = pd.Series(dense.draws(model, posterior)[0], model._spec.names)
    mean, cov = moments(case.replace("error", "error, even"), params)
    precision = np.linalg.inv(cov)
    gaps, sd = precision @ (DATA["y"] - mean) / np.diag(precision), np.diag(precision) ** -0.5
    assert posterior["log_likelihood"]["y"][0, 0].values == pytest.approx(
        stats.norm(0, sd).logpdf(gaps)
    )


@pytest.mark.parametrize("kind", [bp.SpatialLag, bp.SpatialError])
def test_a_panel_with_two_way_effects(kind):
    data, both = twin.table().sort_values(["year", "unit"]), {"a": twin.WEIGHTS, "b": twin.NEAREST}
    fit = kind("y ~ x", data, both, id="unit", time="year", effects="twoway").fit()
    units, years = (np.linalg.svd(np.ones((1, n)))[2][1:] for n in (twin.N, twin.T))
    y, x = (years @ data[name].to_numpy().reshape(twin.T, -1) @ units.T for name in "yx")
    w = np.array([units @ own.scaled().toarray() @ units.T for own in both.values()])

    def loss(rho):
        a = np.eye(twin.N - 1) - np.tensordot(rho, w, 1)
        own = x if kind is bp.SpatialLag else x @ a.T
        squares = np.linalg.lstsq(own.reshape(-1, 1), (y @ a.T).ravel())[1][0]
        return (
            y.size / 2 * (np.log(2 * np.pi * squares / y.size) + 1)
            - len(y) * np.linalg.slogdet(a)[1]
        )

    best = optimize.minimize(loss, np.zeros(2), tol=1e-9)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-4)
    assert fit.params[["rho[a]", "rho[b]"]].to_numpy() == pytest.approx(best.x, abs=1e-4)


def test_each_matrix_is_matched_by_its_own_ids():
    shuffled = BOTH | {"trade": BOTH["trade"].subset(np.random.default_rng(0).permutation(N))}
    fit = bp.SpatialLag("y ~ x", DATA.sample(frac=1, random_state=1), shuffled).fit()
    pd.testing.assert_series_equal(fit.params, fitted("lag").params, rtol=1e-5)


def test_a_fit_is_saved_and_pickled_with_all_its_weights(tmp_path):
    fit = fitted("Durbin")
    fit.model.save(fit, tmp_path / "fit.nc")
    for again in (bp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.impacts(), fit.impacts(), rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "formula", "options", "message"),
    [
        (bp.CAR, "y ~ x", {}, "one matrix"),
        (bp.SMA, "y ~ x", {}, "one matrix"),
        (bp.OLS, "y ~ x", {}, "one matrix"),
        (bp.Model, "y ~ x + car(g)", {}, "no field"),
        (bp.Multilevel, "y ~ x + (1 | g)", {"errors": "sar"}, "Multilevel"),
        (bp.SpatialError, "g ~ x", {"family": "poisson"}, "one matrix"),
        (bp.SpatialLag, "y ~ x", {"durbin": True}, "durbin_weights="),
        (bp.SpatialLag, "y ~ x", {"durbin_weights": NEAR}, "durbin=True"),
        (bp.SpatialLag, "y ~ x", {"logdet": "eigen"}, "no spectrum"),
        (bp.SpatialLag, "y ~ x", {"weights": {"a": NEAR, "b": 2 * NEAR}}, "told apart"),
        (bp.SpatialLag, "y ~ x", {"weights": {"a": NEAR, "b": 0 * NEAR}}, "no links"),
        (bp.SpatialLag, "y ~ x", {"weights": {"a": NEAR, "b": NEAR[1:, 1:]}}, "weights 'b'"),
        (bp.SpatialLag, "y ~ x", {"weights": {1990: NEAR, 1991: TRADE}}, "period_weights="),
    ],
)
def test_what_has_no_meaning_is_refused(kind, formula, options, message):
    with pytest.raises(bp.InputError, match=message):
        kind(formula, DATA, **({"weights": BOTH} | options))


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_other_tests_serve_several_matrices_or_say_how():
    both = {"a": twin.WEIGHTS, "b": twin.NEAREST}
    table = bp.SpatialLag("y ~ x", twin.table(), both, id="unit", time="year").panel_tests()
    assert list(table.index) == ["LM1", "Hausman"] and table.loc["Hausman", "df"] == 3
    fit = fitted("lag")
    assert "any matrix" in fit.model.diagnostics(fit).columns.name
    with pytest.raises(bp.InputError, match="one matrix"):
        bp.autoregress(DATA[["y"]], fit.model.weights)
