"""Each Op's value, shape, derivatives and backends."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayespar as bp
from bayespar._graph.ops import Gauge, Quadratic, ShareAt
from bayespar.ops import LogDet
from tests import dense

RNG = np.random.default_rng(0)
DATA, LINKS = dense.random_map(12, islands=1)
DIRECTED = dense.standardise(dense.random_map(12, directed=True)[1])
HALVES = [part + part.T for part in (np.tril(LINKS, -6) / 12, np.triu(np.tril(LINKS), -5) / 12)]
LEFT, RIGHT = RNG.standard_normal((2, 3, 5, 3))


def quadratic(x):
    v, phi = np.append(-x[:2], 1), np.append(1, x[2:])
    return (np.tensordot(phi, LEFT, 1) @ v) @ (np.tensordot(phi, RIGHT, 1) @ v)


def logdet(matrix):
    return np.linalg.slogdet(np.eye(12) - matrix)[1]


CASES = {
    "real": (
        lambda x: LogDet()(x, np.linalg.eigvalsh(LINKS / 12)),
        lambda x: logdet(x[0] * LINKS / 12),
        [-0.8],
    ),
    "complex": (
        lambda x: LogDet()(x, np.linalg.eigvals(DIRECTED)),
        lambda x: logdet(x[0] * DIRECTED),
        [0.7],
    ),
    "joint": (
        lambda x: bp.ops.joint_logdet(x, HALVES),
        lambda x: logdet(np.tensordot(x, HALVES, 1)),
        [0.9, -0.5],
    ),
    "quadratic": (lambda x: Quadratic()(x, LEFT, RIGHT), quadratic, [0.3, -1.0, 0.5, 2.0]),
    "gauge": (
        lambda x: Gauge()(x, np.array(HALVES)),
        lambda x: np.linalg.eigvalsh(np.tensordot(x, HALVES, 1))[-1],
        [0.9, -0.5],
    ),
}


@pytest.mark.parametrize(
    "mode", ["FAST_COMPILE", *(pytest.param(m, marks=pytest.mark.slow) for m in ("NUMBA", "JAX"))]
)
@pytest.mark.parametrize("case", CASES)
def test_value_and_two_derivatives_match_dense_differences(case, mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    build, twin, point = CASES[case]
    point = np.array(point)
    x = pt.tensor("x", shape=point.shape)
    value = build(x)
    gradient = pt.grad(value, x)
    rows = pt.stack([pt.grad(gradient[i], x) for i in range(len(point))])
    found = pytensor.function([x], [value, gradient, rows, gradient.shape], mode=mode)(point)
    steps = 1e-4 * np.eye(len(point))

    def slope(function, at):
        return np.array([(function(at + h) - function(at - h)) / 2e-4 for h in steps])

    assert found[0] == pytest.approx(twin(point), abs=1e-11)
    assert np.array(found[1]) == pytest.approx(slope(twin, point), abs=1e-6)
    assert np.array(found[2]) == pytest.approx(slope(lambda at: slope(twin, at), point), abs=1e-5)
    assert tuple(found[3]) == point.shape


@pytest.mark.parametrize(
    "mode", ["FAST_COMPILE", *(pytest.param(m, marks=pytest.mark.slow) for m in ("NUMBA", "JAX"))]
)
def test_the_share_at_a_distance_inverts_that_distance(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    shifts, counts, x = np.array([9, 0.5, -0.7, -1]), np.array([1.0, 4, 9, 2]), pt.dvector()
    share = ShareAt()(x, shifts, counts)
    function = pytensor.function([x], [share, pt.grad(share, x)], mode=mode)

    def distance(rho):
        return np.sqrt(counts @ (rho * shifts - np.log1p(rho * shifts)))

    for rho in (1e-4, 0.4, 0.99):
        value, slope = function([distance(rho)])
        assert float(value) == pytest.approx(rho, rel=1e-9)
        assert float(slope[0]) == pytest.approx(
            2e-7 / (distance(rho + 1e-7) - distance(rho - 1e-7)), rel=1e-5
        )


def test_a_scalar_rho_has_a_hessian():
    rho = pt.dscalar("rho")
    curvature = pt.grad(pt.grad(LogDet()(rho, [1.0, -1.0], [2.0, 2.0]), rho), rho)
    # 2 log(1 - rho^2) has the second derivative -4 (1 + rho^2) / (1 - rho^2)^2.
    assert curvature.eval({rho: 0.5}, mode="FAST_COMPILE").item() == pytest.approx(-5 / 0.5625)


def test_a_three_cycle_has_the_textbook_log_determinant():
    values = bp.ops.logdet(np.array([0.5, 1.5]), np.eye(3)[[1, 2, 0]]).eval(mode="FAST_COMPILE")
    assert list(values) == pytest.approx([np.log(1 - 0.125), -np.inf])


def test_the_interval_reaches_below_minus_one():
    _, weights = bp.datasets.columbus()
    least = np.linalg.eigvals(dense.standardise(weights.sparse.toarray())).real.min()
    assert bp.ops.interval(weights) == pytest.approx((1 / least, 1))


def test_a_fitted_spectrum_is_finite_only_where_it_was_verified():
    links = dense.random_map(200)[1]
    values = bp.ops.logdet(np.array([0.5, 0.8]), links, method="sparse", within=(0.2, 0.7)).eval(
        mode="FAST_COMPILE"
    )
    exact = np.linalg.slogdet(np.eye(200) - 0.5 * dense.standardise(links))[1]
    assert list(values) == pytest.approx([exact, -np.inf], abs=1e-6)


def distribution(name, theta, **options):
    own = {"coords": DATA[["X", "Y"]]} if name == "DCAR" else {}
    rho = np.array(theta) if name == "DCAR" else theta[0]
    return getattr(bp.distributions, name).dist(
        DATA.x.to_numpy(), rho, 1.7, LINKS, **own, **options
    )


@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "CAR", "DCAR"])
def test_distributions_have_the_dense_logp_and_moments(name):
    arguments = (
        name,
        LINKS,
        DATA[["X", "Y"]].to_numpy(),
        DATA.x.to_numpy(),
        [0.7, -0.4][: 1 + (name == "DCAR")],
        1.7,
    )
    values = DATA[["y", "z"]].to_numpy().T
    logp = pm.logp(distribution(name, arguments[4]), values).eval(mode="FAST_COMPILE")
    assert logp == pytest.approx(dense.loglik(values, *arguments))
    assert pm.logp(distribution(name, [1.2, 1.2]), values[0]).eval(mode="FAST_COMPILE") == -np.inf

    draws = pm.draw(distribution(name, arguments[4], size=4900), random_seed=0, mode="FAST_COMPILE")
    mean, cov = dense.moments(*arguments)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert white.mean(axis=1) == pytest.approx(0, abs=4.5 / 70)
    assert np.cov(white) == pytest.approx(np.eye(12), abs=4.5 * np.sqrt(2) / 70)


@pytest.mark.slow
def test_a_users_own_model_samples_the_reference_posterior(reference):
    data, weights = bp.datasets.columbus()
    x = np.column_stack([np.ones(49), data.INC, data.HOVAL])
    with pm.Model(coords={"unit": data.index}):
        rho = pm.Uniform("rho", *bp.ops.interval(weights))
        mu, sigma2 = x @ pm.Flat("beta", shape=3), pt.exp(2 * pm.Flat("log_sigma"))
        bp.distributions.SpatialLag("y", mu, rho, sigma2, weights, observed=data.CRIME, dims="unit")
        draws = pm.sample(2000, chains=4, random_seed=0, progressbar=False).posterior["rho"]
    expected = reference["columbus_lag"]["posterior_rho_diffuse"]
    assert (draws.mean(), draws.std()) == pytest.approx(
        (expected["mean"], expected["sd"]), abs=0.012
    )
