"""Moment fits against their dense twins."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayespar as bp
from bayespar._estimate import error_moments
from bayespar._estimate.admissible import complaint
from bayespar._estimate.two_stage import Equation, TwoStage
from bayespar._logdet import Factor
from bayespar._precision import Simultaneous
from bayespar._precision.one_matrix import OneMatrix
from tests.moments import twin
from tests.moments.twin import FORMULA, N, columns, two_stage, with_lags
from tests.studies import moments, panels

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
DATA, LINKS = twin.world()
W, Y = LINKS.scaled().toarray(), DATA["y"].to_numpy()
X, OUTSIDE = columns(DATA, "x", "v"), columns(DATA, "x", "z1", "z2")
Z, H = np.c_[X, W @ Y], with_lags(OUTSIDE, W)


def assert_two_stage(fit, y, z, h, effects=0):
    """Any columns past those of the fit are dummies."""
    (delta, e, p), k = two_stage(y, z, h), len(fit.params) - 1
    sigma2 = e @ e / (len(y) - effects)
    np.testing.assert_allclose(fit.params, [*delta[:k], sigma2], rtol=1e-9)
    np.testing.assert_allclose(fit.cov_params().iloc[:k, :k], sigma2 * p[:k] @ p[:k].T, rtol=1e-8)
    statistic, df, _ = fit.overidentification.loc["instruments"]
    assert statistic == pytest.approx(e @ twin.projection(h) @ e / sigma2)
    assert df == np.linalg.matrix_rank(h) - z.shape[1]


def test_instruments_without_any_map():
    assert_two_stage(bp.OLS(FORMULA, DATA).fit(method="gmm"), Y, X, OUTSIDE)


def test_a_factor_and_an_interaction_as_instruments():
    data = DATA.assign(side=np.where(DATA["z2"] > 0, "a", "b"))
    fit = bp.OLS("y ~ 0 + x + [v + v:x ~ side] + [I(v**2) ~ z1 * z2]", data).fit(method="gmm")
    z = data.eval("a = v**2").assign(b=data["v"] * data["x"])[["x", "v", "a", "b"]].to_numpy()
    assert_two_stage(fit, Y, z, np.c_[OUTSIDE, data["side"] == "a", data.eval("z1 * z2")])


def test_the_durbin_lag_of_an_endogenous_term_is_endogenous():
    lagged, h = np.c_[X, W @ X[:, 1:]], np.c_[OUTSIDE, W @ OUTSIDE[:, 1:]]
    fit = bp.OLS(FORMULA, DATA, LINKS, durbin=True).fit(method="gmm")
    assert_two_stage(fit, Y, lagged, h)
    fit = bp.SpatialLag(FORMULA, DATA, LINKS, durbin=True).fit(method="gmm")
    assert_two_stage(fit, Y, np.c_[lagged, W @ Y], with_lags(h, W))
    assert list(fit.first_stage.index) == ["v", "W.v", "rho"]


def test_case_weights_and_an_offset():
    model = bp.SpatialLag(f"{FORMULA} + offset(own)", DATA, LINKS, case_weights="size")
    root, own = np.sqrt(DATA[["size"]].to_numpy()), DATA["own"].to_numpy()
    h = np.c_[H, W @ own, W @ W @ own]
    assert_two_stage(model.fit(method="gmm"), root[:, 0] * (Y - own), root * Z, root * h)


def test_absorbed_effects_are_dummies_in_both_stages():
    d = pd.get_dummies(DATA["group"]).to_numpy(float)
    fit = bp.SpatialLag(FORMULA, DATA, LINKS, absorb="group").fit(method="gmm")
    assert_two_stage(fit, Y, np.c_[Z[:, 1:], d], np.c_[H, d], d.shape[1])


@pytest.mark.parametrize("cov", ["cluster", "driscoll-kraay", "hac"])
def test_a_panel_with_two_way_effects(cov):
    data, links = panels.dynamic_panel(30, 7, np.random.default_rng(1))
    places = pd.DataFrame(np.random.default_rng(2).random((30, 2)))
    options = {"hac": {"coords": places, "bandwidth": 0.2}, "driscoll-kraay": {"bandwidth": 2}}
    model = bp.SpatialLag("y ~ x", data[::-1], links, effects="twoway", **panels.PANEL)
    fit = model.fit(cov, method="gmm", **options.get(cov, {}))
    w, (y, x) = np.kron(links.scaled().toarray(), np.eye(8)), data[["y", "x"]].to_numpy().T
    d = linalg.orth(pd.get_dummies(data[["unit", "year"]].astype(str)).to_numpy(float))
    delta, e, p = two_stage(y, np.c_[x, w @ y, d], np.c_[x, w @ x, w @ w @ x, d])
    apart = np.linalg.norm(places.to_numpy()[:, None] - places.to_numpy(), axis=2)
    kernel = {
        "cluster": np.kron(np.eye(30) * 30 / 29, np.ones((8, 8))),
        "hac": np.kron(np.maximum(1 - apart / 0.2, 0), np.ones((8, 8))),
        "driscoll-kraay": np.kron(np.ones((30, 30)), linalg.toeplitz([3, 2, 1, *[0] * 5]) / 3),
    }[cov]
    np.testing.assert_allclose(fit.params[:2], delta[:2])
    np.testing.assert_allclose(fit.cov_params().iloc[:2, :2], twin.sandwich(p[:2], e, kernel))


def test_two_stages_serve_several_lags(monkeypatch):
    other = twin.world(directed=True)[1].scaled()
    spec = bp.SpatialLag(FORMULA, DATA, LINKS)._spec
    monkeypatch.setattr(Simultaneous, "filters", (LINKS.scaled(), other))
    monkeypatch.setattr(spec.lag, "labels", ("near", "other"))
    spec = type(spec)(spec.design, spec.options, spec.dependence, spec.terms)
    equation = Equation.of(spec)
    expected = two_stage(Y, np.c_[Z, other @ Y], with_lags(OUTSIDE, W, other.toarray()))[0]
    found = TwoStage(equation.y, equation.z, equation.basis).coefficients
    np.testing.assert_allclose(found, expected)
    edge = 1 / np.linalg.eigvals(0.7 * W + 0.6 * other).real.max()
    assert f"ends at {0.7 * edge:.4g}, {0.6 * edge:.4g}" in complaint(spec.lag, np.r_[0.7, 0.6])
    assert complaint(spec.lag, np.r_[1.1, -0.4]) is None


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("kind", ["error", "endogenous", "sac", "weighted", "two maps"])
def test_spatial_errors_with_one_variance(kind, directed):
    links = twin.world(directed)[1]
    m, root = links.scaled().toarray(), np.ones((N, 1))
    z, h = np.c_[X, m @ Y], with_lags(OUTSIDE, m)
    if kind == "error":
        model, z, h = bp.SpatialError("y ~ x + v", DATA, links), X, None
    elif kind == "endogenous":
        model, z, h = bp.SpatialError(FORMULA, DATA, links), X, OUTSIDE
    elif kind == "two maps":
        model, z, h = bp.SAC(FORMULA, DATA, LINKS, error_weights=links), Z, H
    elif kind == "weighted":
        model = bp.SAC(FORMULA, DATA, links, case_weights="size")
        root = np.sqrt(DATA[["size"]].to_numpy())
    else:
        model = bp.SAC(FORMULA, DATA, links)
    h = None if h is None else root * h
    params, cov = twin.kelejian_prucha(root[:, 0] * Y, root * z, h, root * m / root.T)
    fit = model.fit(method="gmm")
    np.testing.assert_allclose(fit.params, params, rtol=1e-6)
    np.testing.assert_allclose(fit.cov_params().iloc[:-1, :-1], cov, rtol=1e-5, atol=1e-10)


def test_the_variance_of_sigma2_allows_for_the_coefficients():
    """Against the derivative of sigma2 in each row's weight, which is its influence."""
    h = linalg.orth(OUTSIDE)[:, :3]
    data = DATA.assign(**dict(zip("abc", h.T, strict=True)))

    def sigma2(weights):
        e = Y - X @ np.linalg.solve((h.T * weights) @ X, (h.T * weights) @ Y)
        return np.average(e**2, weights=weights)

    changes = [(sigma2(1 + step) - sigma2(1 - step)) / 2e-5 for step in 1e-5 * np.eye(N)]
    data[["one", "x0"]] = X[:, :2]
    fit = bp.OLS("y ~ 0 + [one + x0 + v ~ a + b + c]", data).fit("robust", method="gmm")
    assert fit.bse["sigma2"] == pytest.approx(np.linalg.norm(changes), rel=1e-6)


@pytest.mark.parametrize("cov", ["observed", "robust"])
def test_the_units_of_the_weights_and_blocks_of_their_square_change_nothing(cov, monkeypatch):
    def fit(size):
        links = bp.Weights(LINKS.sparse * size, LINKS.ids)
        return bp.SAC(FORMULA, DATA, links, scale="none").fit(cov, method="gmm")

    expected = fit(1.0)
    monkeypatch.setattr(error_moments, "_BLOCK_PRODUCTS", 300)
    monkeypatch.setattr(error_moments, "_KEPT_PRODUCTS", 0)
    found = fit(1e4)
    np.testing.assert_allclose(found.params * [1, 1, 1, 1e4, 1e4, 1], expected.params)
    np.testing.assert_allclose(found.tvalues, expected.tvalues)
    pd.testing.assert_frame_equal(found.overidentification, expected.overidentification)


def test_in_equal_blocks_the_two_moments_are_one():
    links = bp.Weights(np.kron(np.eye(18), 1 - np.eye(5)), DATA.index)
    for cov in ("observed", "robust"):
        fit = bp.SpatialError("y ~ x + v", DATA, links).fit(cov, method="gmm")
        assert np.isfinite(fit.bse).all() and "none to spare" in repr(fit)


def f_statistic(column, inside, h):
    within, left = (np.linalg.lstsq(own, column)[1][0] for own in (inside, h))
    return (within - left) / (left / (N - h.shape[1])), 1 - left / within


def test_first_stages_are_regressions_on_the_instruments():
    table = bp.SpatialLag(FORMULA, DATA, LINKS).fit(method="gmm").first_stage
    for name, own, other in (("v", 2, 3), ("rho", 3, 2)):
        wald, share = f_statistic(Z[:, own], Z[:, :2], H)
        given = f_statistic(two_stage(Z[:, own], Z[:, [0, 1, other]], H)[1], Z[:, :2], H)[0]
        np.testing.assert_allclose(table.loc[name], [wald / 8, 8, share, given / 7])


def test_a_robust_first_stage_and_hansens_j():
    fit = bp.SpatialLag(FORMULA, DATA, LINKS).fit("cluster", groups="group", method="gmm")
    count, groups = DATA["group"].nunique(), DATA["group"].to_numpy()
    kernel = (groups[:, None] == groups) * count / (count - 1)
    slopes, e, p = two_stage(Z[:, 2], H, H)
    wald = slopes[2:] @ np.linalg.solve(twin.sandwich(p[2:], e, kernel), slopes[2:])
    assert fit.first_stage.loc["v", "F"] == pytest.approx(wald / 8 * (N - 10) / N)
    expected = twin.hansen(Y, Z, H, two_stage(Y, Z, H)[1], kernel)
    assert fit.overidentification.loc["instruments", "statistic"] == pytest.approx(expected)


def test_no_determinant_factor_or_square_array_is_made(monkeypatch):
    def refuse(*_):
        raise AssertionError("A moment fit asked for a determinant or a factor.")

    rng, n = np.random.default_rng(0), 10_000
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=["x", "z1", "z2", "y", "a", "b"])
    data["v"], links = data.eval("z1 + z2 + a"), bp.Weights.grid(100, 100)
    data["y"] += data["x"] + data["v"]
    monkeypatch.setattr(OneMatrix, "_unrefined", refuse)
    for kind in (Factor, *Factor.__subclasses__()):
        monkeypatch.setattr(kind, "__init__", refuse)
    tracemalloc.start()
    fits = [bp.SAC(FORMULA, data, links).fit(cov, method="gmm") for cov in ("observed", "robust")]
    lag = bp.SpatialLag(FORMULA, data, links, scale="none")
    fits.append(lag.fit("hac", method="gmm", coords=("a", "b"), bandwidth=0.1))
    assert all(repr(fit) and fit.resid.notna().all() for fit in fits)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 2


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 6, 8, 9])
def test_five_per_cent_tests_reject_about_as_often(number):
    """0.013 and 0.087 lie 3.4 standard errors from 0.05."""
    rates = moments.rejections(moments.CASES[number], 1600, 400, [0, number])
    if moments.CASES[number].cov != "observed":
        assert rates.pop("x, without cov=") > 0.11
    assert rates.between(0.013, 0.087).all(), rates
