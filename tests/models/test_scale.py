"""The sparse paths against the eigenvalue path, and their memory."""

import re
import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bayespar as bp
from bayespar._estimate import information
from bayespar._precision import resolvent
from tests import dense


def simulated(name, theta, weights, xy, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"y": 0.0, "x": rng.standard_normal(len(xy)), "X": xy[:, 0], "Y": xy[:, 1]})
    model = dense.model(name, "y ~ x", data, weights)
    truth = dict(zip(model._spec.names, [1, 2, *theta, 1], strict=True))
    return data.assign(y=model.simulate(truth, random_seed=rng)[0])


def graph(kind, n=900):
    xy = np.random.default_rng(0).random((n, 2))
    if kind == "components":
        blocks = [
            bp.Weights.delaunay(part).sparse
            for part in np.split(xy[10:], [400, *range(420, n - 20, 10)])
        ]
        return sparse.block_diag([sparse.csr_array((10, 10)), *blocks], format="csr"), xy
    return (bp.Weights.knn(xy, 5) if kind == "directed" else bp.Weights.delaunay(xy)).sparse, xy


def beside_the_eigenvalue_fit(logdet, name, theta, kind):
    links, xy = graph(kind)
    data = simulated(name, theta, links, xy)
    return [dense.model(name, "y ~ x", data, links, logdet=m).fit() for m in (logdet, "eigen")]


@pytest.mark.filterwarnings("ignore:.*lies against the bound")
@pytest.mark.parametrize(
    ("name", "theta", "kind"),
    [
        ("SpatialLag", [0.99], "planar"),
        ("SpatialError", [0.99], "directed"),
        ("SpatialError", [0.99], "components"),
        ("SpatialLag", [-1.4], "planar"),
        ("SpatialError", [-0.9], "directed"),
        ("CAR", [-0.8], "components"),
        ("CAR", [0.99], "planar"),
        ("SAC", [0.5, -0.4], "directed"),
        ("SMA", [0.7], "planar"),
        ("DCAR", [0.9, 0.1], "planar"),
    ],
)
def test_sparse_fit_equals_the_eigenvalue_fit(name, theta, kind):
    found, exact = beside_the_eigenvalue_fit("sparse", name, theta, kind)
    assert ((found.params - exact.params).abs() / exact.bse).max() < 1e-3
    assert list(found.bse) == pytest.approx(list(exact.bse), rel=1e-3)
    assert found.llf == pytest.approx(exact.llf, abs=1e-3)
    assert "sparse" in str(found.summary())


def test_a_large_moving_average_has_the_dense_likelihood():
    links, xy = graph("directed", 400)
    data = simulated("SMA", [0.6], links, xy)
    fit = bp.SMA("y ~ x", data, links).fit()
    a, b, rho, sigma2 = fit.params
    expected = dense.loglik(
        data.y, "SMA", links.toarray(), xy, (a + b * data.x).to_numpy(), [rho], sigma2
    )
    assert fit.llf == pytest.approx(expected, abs=1e-6)


def stated_error(text):
    return float(re.search(r"stochastic, 24 probes, standard error (\S+)", text)[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "theta", "kind"),
    [
        ("SpatialLag", [0.6], "planar"),
        ("SpatialLag", [-1.7], "planar"),
        ("SpatialError", [0.95], "directed"),
        ("SMA", [0.7], "planar"),
        ("CAR", [0.9], "components"),
        ("DCAR", [0.9, 0.1], "planar"),
    ],
)
def test_a_stochastic_fit_is_within_the_error_that_its_summary_states(name, theta, kind):
    found, exact = beside_the_eigenvalue_fit("stochastic", name, theta, kind)
    error = stated_error(str(found.summary()))
    assert 0 < abs(found.llf - exact.llf) < 4 * error < 5


def test_a_stochastic_posterior_states_its_error():
    links, xy = graph("planar")
    data = simulated("SpatialLag", [0.6], links, xy)
    posterior = bp.SpatialLag("y ~ x", data, links, logdet="stochastic").sample(
        random_seed=0, progressbar=False
    )
    assert 0 < stated_error(posterior["posterior"].attrs["computation"]) < 1


@pytest.mark.parametrize(
    ("name", "theta"), [("SpatialError", [0.9]), ("SAC", [0.5, 0.3]), ("SMA", [0.5])]
)
def test_information_by_probes_and_iteration_is_within_its_stated_error(name, theta, monkeypatch):
    links, xy = graph("directed")
    data = simulated(name, theta, links, xy)
    exact = dense.model(name, "y ~ x", data, links).fit("expected")
    monkeypatch.setattr(information, "_EXACT_BELOW", 0)
    monkeypatch.setattr(resolvent, "_ITERATE_ABOVE", 0)
    found = dense.model(name, "y ~ x", data, links).fit("expected")
    error = float(dict(found._estimate.facts)["Information"].split()[-1])
    assert list(found.bse) == pytest.approx(list(exact.bse), rel=4 * error)
    assert error < 0.01


@pytest.mark.parametrize(
    ("name", "theta"), [("CAR", [0.99]), pytest.param("DCAR", [1.2, 0.6], marks=pytest.mark.slow)]
)
def test_sparse_posterior_equals_the_eigenvalue_posterior(name, theta):
    weights, i = bp.Weights.grid(20, 20, "queen"), np.arange(400)
    data = simulated(name, theta, weights, np.column_stack([i % 20, i // 20]))
    found, exact = (
        az.summary(
            dense.model(name, "y ~ x", data, weights, logdet=m).sample(
                random_seed=1, progressbar=False
            ),
            round_to="none",
        )
        for m in ("sparse", "eigen")
    )
    assert ((found["mean"] - exact["mean"]).abs() < 4 * np.sqrt(2) * exact["mcse_mean"]).all()


def test_a_second_model_on_the_same_weights_repeats_no_factorisation(monkeypatch):
    links, xy = graph("planar", 2000)
    weights, data = bp.Weights(links, range(2000)), simulated("SpatialLag", [0.6], links, xy)
    first = bp.SpatialLag("y ~ x", data, weights).fit()
    monkeypatch.delattr("bayespar._logdet.values.LibraryValues._value")
    second = bp.SpatialLag("y ~ x", data.sort_values("x"), weights).fit()
    assert second.llf == pytest.approx(first.llf, abs=1e-9)


def test_eigenvalues_that_cannot_fit_in_memory_are_refused():
    data = pd.DataFrame({"y": np.arange(250_000.0)})
    with pytest.raises(bp.InputError, match=r"sparse|auto"):
        bp.SpatialLag("y ~ 1", data, bp.Weights.grid(500, 500), logdet="eigen")


@pytest.mark.slow
def test_the_mixed_model_on_closest_neighbours_at_half_a_million():
    rng = np.random.default_rng(0)
    weights = bp.Weights.knn(rng.random((500_000, 2)), 1)
    data = pd.DataFrame({"y": 0.0, "x": rng.standard_normal(500_000)})
    truth = pd.Series({"Intercept": 1, "x": 2, "W.x": -1, "rho": 0.5, "sigma2": 1})
    data["y"] = bp.SpatialLag("y ~ x", data, weights, durbin=True).simulate(truth, random_seed=rng)[
        0
    ]
    fit = bp.SpatialLag("y ~ x", data, weights, durbin=True).fit()
    assert ((fit.params - truth).abs() < 4 * fit.bse).all()
    # Pace and Zou: each mutual pair gives log(1 - rho^2), and nothing else counts.
    pairs = weights.sparse.multiply(weights.sparse.T).nnz / 2
    normal = -250_000 * (np.log(2 * np.pi * (fit.resid**2).mean()) + 1)
    assert fit.llf == pytest.approx(normal + pairs * np.log(1 - fit.params["rho"] ** 2), abs=1e-4)
    assert "closed form" in str(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "theta"), [("SpatialLag", [0.6]), ("DCAR", [0.9, 0.3])])
def test_a_300_by_300_grid_needs_nothing_of_size_n_by_n_or_draws_by_n(name, theta):
    weights, i = bp.Weights.grid(300, 300), np.arange(90_000)
    data = simulated(name, theta, weights, np.column_stack([i % 300, i // 300]))
    model = dense.model(name, "y ~ x", data, weights)
    dense.model(name, "y ~ x", *dense.grid_b()).sample(random_seed=1, progressbar=False)
    tracemalloc.start()
    fit, posterior = model.fit("expected"), model.sample(random_seed=1, progressbar=False)
    fit.impacts(), fit.predict(), posterior["log_likelihood"]["y"][:, :, :100].to_numpy()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 700e6
    assert ((fit.params[2:-1] - theta).abs() < 4 * fit.bse[2:-1]).all()
    assert (np.abs(dense.draws(model, posterior).mean(axis=0) - fit.params) < 0.2 * fit.bse).all()
