"""No answer depends on earlier calls, or on other threads, through a shared approximation."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import bayespar as bp
from bayespar._logdet import determinant
from bayespar._precision import Conditional, Simultaneous

from . import graphs as g

POINTS = g.scatter(150)
LINKS = {"symmetric": g.delaunay(POINTS), "directed": g.nearest(POINTS, 5)}


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def in_threads(function, items):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(function, items))


def model(name, weights, rho, logdet):
    x, e = np.random.default_rng(0).normal(size=(2, 150))
    y = x + np.linalg.solve(np.eye(150) - rho * weights.scaled().toarray(), e)
    data = pd.DataFrame({"x": x, "y": y, "u": POINTS[:, 0], "v": POINTS[:, 1]})
    options = {"coords": ("u", "v")} if name == "DCAR" else {}
    return getattr(bp, name)("y ~ x", data, weights, logdet=logdet, **options)


@pytest.mark.parametrize("logdet", ["sparse", "stochastic"])
@pytest.mark.parametrize("kind", LINKS)
def test_forks_in_threads_equal_new_determinants(kind, logdet):
    def new():
        balance = g.degrees(LINKS[kind]) if kind == "symmetric" else None
        return determinant(g.by_rows(LINKS[kind]), balance, 1.0, logdet)

    def refined(found, rho):
        found.cover([[rho - 0.01], [rho + 0.01]])
        return [found.value([rho]), *found.gradient([rho]), *found.interval]

    shared, centres = new(), [0.3, 0.98, -1.5, 0.31, -0.2, 0.9, -1.5, 0.3]
    found = in_threads(lambda rho: refined(shared.fork(), rho), centres)
    assert_array_equal(found, [refined(new(), rho) for rho in centres])


def test_a_thread_is_told_of_a_correction_that_another_made():
    shared, points = g.of_rows(LINKS["symmetric"], "sparse"), [[0.4], [0.5]]
    assert in_threads(shared.cover, [points]) == [True]
    assert [shared.cover(points), shared.cover(points)] == [True, False]


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
@pytest.mark.parametrize("logdet", ["sparse", pytest.param("stochastic", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "kind"), [("SpatialError", "directed"), ("SAC", "symmetric"), ("DCAR", "symmetric")]
)
def test_a_fit_ignores_earlier_fits_on_its_weights(name, kind, logdet):
    used = bp.Weights(LINKS[kind])
    for rho in (0.25,) if name == "DCAR" else (-1.3, 0.25):
        model(name, used, rho, logdet).fit()
    found, wanted = (model(name, w, 0.2, logdet).fit() for w in (used, bp.Weights(LINKS[kind])))
    assert_array_equal([found.llf, *found.bse], [wanted.llf, *wanted.bse])


def test_a_fit_ignores_the_order_of_rows_in_the_first_model_on_its_weights():
    used, new = (bp.Weights(LINKS["symmetric"], range(150)) for _ in range(2))
    data = pd.DataFrame(POINTS, columns=["x", "y"]).assign(y=np.cos(np.arange(150) ** 2))
    bp.SpatialLag("y ~ x", data.sort_values("x"), used, logdet="stochastic").fit()
    found, wanted = (bp.SpatialLag("y ~ x", data, w, logdet="stochastic") for w in (used, new))
    assert found.fit().llf == pytest.approx(wanted.fit().llf, abs=1e-9)


@pytest.mark.parametrize("name", ["SpatialError", "SMA"])
def test_seeded_draws_ignore_earlier_calls_on_the_model(name):
    used, new = (model(name, bp.Weights(LINKS["symmetric"]), 0.3, "sparse") for _ in range(2))
    used.profile(used.fit(), values=[-0.9, 0.99])

    def draws(owner):
        return owner.sample(50, 1, 1, method="exact")["posterior"]["rho"].to_numpy()

    wanted = draws(new)
    for found in in_threads(draws, [used] * 4):
        assert_array_equal(found, wanted)


@pytest.mark.parametrize("kind", [Simultaneous, Conditional])
def test_threads_that_share_a_structure_each_solve_at_their_own_rho(kind):
    structure = kind(bp.Weights(LINKS["symmetric"]), "row", "auto", np.ones(150))
    thetas = np.tile([[0.1], [0.5], [0.9], [-0.5]], (40, 1))
    found = in_threads(lambda theta: structure.covariance_times(theta, POINTS), thetas)
    for theta, solution in zip(thetas, found, strict=True):
        assert_allclose(sp.csr_array(structure.precision(theta)) @ solution, POINTS)
