"""The admissible region: its true extent, artificial bounds, and likelihoods with no maximum."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import bayespar as bp


def citations(n, cycle=0):
    """Each paper is linked to the three that cite it, most of which go to a few old papers."""
    rng, citing = np.random.default_rng(0), np.repeat(np.arange(1, n), 3)
    links = np.zeros((n, n))
    links[(citing * rng.random(len(citing)) ** 3).astype(int), citing] = 1
    for step in range(cycle):
        links[n - 1 - step, n - 1 - (step + 1) % cycle] = 1
    return links


def ring(n, ahead):
    return sum(np.roll(np.eye(n), step, axis=1) for step in range(1, ahead + 1)) / ahead


def lagged(w, rho, noise=1.0):
    x, e = np.random.default_rng(1).normal(size=(2, len(w)))
    y = np.linalg.solve(np.eye(len(w)) - rho * w, 1 + 2 * x + noise * e)
    return pd.DataFrame({"x": x, "y": y})


def dense_maximum(data, w, bounds):
    n, y, x = len(w), data["y"].to_numpy(), np.column_stack([np.ones(len(w)), data["x"]])

    def loss(rho):
        a = np.eye(n) - rho * w
        squares = np.linalg.lstsq(x, a @ y)[1][0]
        return n / 2 * (np.log(2 * np.pi * squares / n) + 1) - np.linalg.slogdet(a)[1]

    best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10})
    return best.x, -best.fun


@pytest.mark.parametrize(("rho", "cycle"), [(0.1, 0), (0.6, 0), (-1.2, 0), (0.1, 2), (0.6, 3)])
def test_acyclic_links_do_not_bound_rho_by_their_row_sums(rho, cycle):
    w = citations(120, cycle)
    data = lagged(w, rho)
    model = bp.SpatialLag("y ~ x", data, w, scale="none")
    fit = model.fit()
    wanted = dense_maximum(data, w, (rho - 0.1, rho + 0.1))
    assert_allclose([fit.params["rho"], fit.llf], wanted, rtol=1e-6)
    draws = model.sample(500, 1, 1, method="exact")["posterior"]["rho"]
    assert abs(draws.mean() - wanted[0]) < 0.3 * fit.bse["rho"]
    assert float(draws.std()) == pytest.approx(fit.bse["rho"], rel=0.15)


def test_an_estimate_beyond_the_first_bound_can_be_used_by_a_new_model(tmp_path):
    w = citations(120)
    data = lagged(w, 0.6)
    fit = bp.SpatialLag("y ~ x", data, w, scale="none").fit()
    fit.save(tmp_path / "fit.nc")
    for other in (bp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(other.predict(kind="mean"), fit.predict(kind="mean"), rtol=1e-6)
        assert_allclose(other.impacts(), fit.impacts(), rtol=1e-6)
    fresh = bp.SpatialLag("y ~ x", data, w, scale="none")
    assert_allclose(fresh.simulate(fit, 1, 1), fit.model.simulate(fit, 1, 1))


@pytest.mark.parametrize("n", [99, 100, 101, 402, 403])
def test_a_directed_ring_reaches_a_negative_rho_at_any_size(n):
    w = ring(n, 2)
    data = lagged(w, -1.7, noise=0.2)
    fit = bp.SpatialLag("y ~ x", data, w).fit()
    assert_allclose([fit.params["rho"], fit.llf], dense_maximum(data, w, (-1.8, -1.6)), rtol=1e-6)


def test_a_bound_that_could_not_be_moved_is_called_artificial():
    w = ring(403, 2)
    model = bp.SpatialLag("y ~ x", lagged(w, -1.75, noise=0.2), w, logdet="sparse")
    with pytest.warns(bp.SpatialWarning, match='artificial.*logdet="eigen"'):
        model.fit()
    with pytest.warns(bp.SpatialWarning, match="pile up.*artificial"):
        model.sample(200, 1, 1, method="exact")


def test_a_single_cycle_keeps_its_bound_and_warns_when_draws_reach_it():
    w = ring(15, 1)
    model = bp.SpatialLag("y ~ x", lagged(w, -0.97, noise=3.0), w)
    with pytest.warns(bp.SpatialWarning, match="pile up.*bound -1 is artificial"):
        model.sample(1000, 1, 1, method="exact")


def groups(sizes):
    links = linalg.block_diag(*(1 - np.eye(size) for size in sizes))
    columns = np.random.default_rng(len(links)).normal(size=(len(links), 4))
    data = pd.DataFrame(columns, columns=["x", "y", "u", "v"])
    return data.assign(g=np.repeat(np.arange(len(sizes)), sizes)), links


@pytest.mark.parametrize("logdet", ["auto", "sparse"])
@pytest.mark.parametrize("scale", ["row", "none"])
@pytest.mark.parametrize("sizes", [[30], [121], [5] * 12], ids=["30", "121", "equal groups"])
@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "CAR", "SMA", "SAC", "DCAR"])
def test_a_likelihood_without_a_maximum_is_refused(name, sizes, scale, logdet):
    options = {"coords": ("u", "v")} if name == "DCAR" else {}
    model = getattr(bp, name)("y ~ x + C(g)", *groups(sizes), scale=scale, logdet=logdet, **options)
    with pytest.raises(bp.InputError, match="no maximum"):
        model.fit()
    with pytest.raises(bp.InputError, match="no maximum"):
        model.sample()


@pytest.mark.parametrize(("formula", "sizes"), [("x", [5] * 12), ("x + C(g)", [2, 3, 9] * 20)])
def test_groups_that_leave_a_maximum_are_fitted(formula, sizes):
    assert bp.SpatialError(f"y ~ {formula}", *groups(sizes)).fit().converged


@pytest.mark.parametrize(
    "logdet", ["auto", "sparse", pytest.param("stochastic", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "CAR", "SMA", "SAC", "DCAR"])
def test_the_units_of_the_weights_only_rescale_rho(name, logdet):
    places = np.random.default_rng(2).random((150, 2))
    links = bp.Weights.knn(places, 6, symmetric=True).sparse / 7.5
    x, e = np.random.default_rng(0).normal(size=(2, 150))
    y = 1 + 2 * x + np.linalg.solve(np.eye(150) - 0.2 * links.toarray(), e)
    data = pd.DataFrame({"x": x, "y": y, "u": places[:, 0], "v": places[:, 1]})
    options = {"scale": "none", "logdet": logdet}
    options |= {"coords": ("u", "v")} if name == "DCAR" else {}

    def results(factor):
        model = getattr(bp, name)("y ~ x", data, links * factor, **options)
        fit = model.fit()
        units = np.where(fit.params.index.str.contains("rho|delta"), factor, 1)
        tests = model.diagnostics(fit)["statistic"]
        return np.concatenate([[fit.llf], fit.params * units, fit.bse * units, tests])

    wanted = results(1.0)
    # This spectrum has a standard error of 0.05. Its choice of nodes turns on rounding, so that
    # even a factor of 1 + 1e-14 moves the log-likelihood by 2e-4.
    tolerance = 1e-3 if (name, logdet) == ("DCAR", "stochastic") else 1e-4
    for factor in (1e-8, 1e8):
        assert_allclose(results(factor), wanted, rtol=tolerance, atol=1e-5)


def test_two_corners_give_a_box_of_deltas():
    weights, cells = bp.Weights.grid(8, 8), np.arange(64)
    places, y = np.column_stack([cells % 8, cells // 8]), np.cos(2.9 * cells**2)

    def logp(delta, **options):
        law = bp.distributions.DCAR.dist(0.0, delta, 1.0, weights, coords=places, **options)
        return float(pm.logp(law, y).eval(mode="FAST_COMPILE"))

    box = {"logdet": "sparse", "within": [[0.1, 0.2], [0.5, 0.6]]}
    assert logp([0.15, 0.55], **box) == pytest.approx(logp([0.15, 0.55]), abs=1e-3)
    assert logp([0.05, 0.55], **box) == -np.inf
    for within in ([[0.1, 0.2], [0.1, 0.6]], [[0.1, 0.1], [0.2, 0.2], [0.3, 0.3]], [0.1, 0.2, 0.3]):
        with pytest.raises(bp.InputError, match="within="):
            logp([0.15, 0.55], logdet="sparse", within=within)
