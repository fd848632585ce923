import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import eigsh, splu

from bayespar._logdet import band_derivatives, band_value, joint_determinant, to_bands
from bayespar._logdet.long_runs import LongRun

from . import graphs as g


def gauge_of(region, v):
    return np.linalg.eigvalsh(np.tensordot(v, region, 1))[-1]


def sparse_value(delta, matrices):
    lu = splu(sp.csc_array(sp.eye_array(matrices[0].shape[0]) - g.combine(delta, matrices)))
    return np.log(np.abs(lu.U.diagonal())).sum()


@pytest.mark.parametrize("count", [1, 2, 4])
def test_small_matrices_equal_dense_algebra(count):
    matrices = g.by_direction(g.scatter(50), count)
    found, theta = joint_determinant(matrices), np.linspace(0.9, -0.3, count)
    assert found.spectrum is None
    expected = g.dense_value(theta, matrices), *g.dense_derivatives(theta, matrices)
    methods = found.value(theta), found.gradient(theta), found.hessian(theta)
    for got in (methods, band_derivatives(theta, to_bands(matrices))):
        for one, other in zip(got, expected, strict=True):
            assert_allclose(one, other)
    assert found.hessian(np.zeros((3, 2, count))).shape == (3, 2, count, count)
    assert band_value(np.full(count, 1.01), found.bands) == -np.inf


@pytest.mark.parametrize("count", [1, 2, 3])
def test_small_region_is_exact_in_every_direction(count):
    matrices = g.by_direction(g.scatter(45), count)
    found, looks = joint_determinant(matrices), np.random.default_rng(1).normal(size=(100, count))
    expected = [g.dense_gauge(v, matrices) for v in looks]
    assert_allclose(found.gauge(looks), expected)
    assert_allclose([gauge_of(found.region, v) for v in looks], expected, rtol=3e-8)


def test_a_grid_needs_only_its_four_corner_vectors():
    line = g.grid(1, 12)
    matrices = [sp.csr_array(sp.kron(line, np.eye(12))), sp.csr_array(sp.kron(np.eye(12), line))]
    found = joint_determinant(matrices)
    assert found.bands.shape == (2, 144, 13)
    assert found.region.shape[1] <= 8
    assert_allclose(gauge_of(found.region, [0.3, -0.1]), 0.4 * 2 * np.cos(np.pi / 13))


@pytest.mark.parametrize(
    ("centre", "steps"),
    [
        ([0.7], [[0.03]]),
        ([0.7, -0.3], 0.08 * np.eye(2)),
        ([1.0, 0.97], [[0.06, -0.06], [0.008, 0.008]]),
        ([0.6, 0.2, 0.7], 0.08 * np.eye(3)),
    ],
    ids=["one", "two", "beside the edge", "three"],
)
def test_large_matrices_match_dense_algebra_where_covered(centre, steps):
    matrices = g.by_direction(g.scatter(800), len(centre))
    found, points = joint_determinant(matrices), g.star(centre, steps)
    assert found.bands is None
    assert found.cover(points)
    assert not found.cover(points + 0.02 * np.array(steps)[0])
    assert_allclose(found.value(points), [sparse_value(p, matrices) for p in points], atol=1e-3)
    gradient, hessian = g.dense_derivatives(centre, matrices)
    whiten = np.linalg.inv(np.linalg.cholesky(-hessian))
    assert abs(found.value(centre) - sparse_value(centre, matrices)) < 1e-6
    assert np.abs(whiten @ (found.gradient(centre) - gradient)).max() < 1e-4
    assert np.abs(whiten @ (found.hessian(centre) - hessian) @ whiten.T).max() < 1e-3


@pytest.mark.parametrize("count", [1, 2])
def test_whole_region_is_good_in_every_direction_and_holds_the_nodes(count):
    matrices = g.by_direction(g.scatter(800), count)
    found = joint_determinant(matrices)
    for v in np.random.default_rng(1).normal(size=(25, count)):
        top = eigsh(g.combine(v, matrices), 1, which="LA", v0=g.scatter(800)[:, 0])[0][0]
        assert_allclose(gauge_of(found.whole_region(), v), top, rtol=3e-3)
        assert np.max(found.spectrum.nodes @ v) <= found.gauge(v) * (1 + 1e-12)


def test_a_point_outside_the_true_region_sharpens_it():
    matrices = g.by_direction(g.scatter(3000), 2)
    found, v = joint_determinant(matrices), np.array([0.3, -1.0])
    top = eigsh(g.combine(v, matrices), 1, which="LA", v0=np.ones(3000))[0][0]
    point = (1 - 1e-6) * v / found.gauge(v)
    assert top * point[0] / v[0] > 1
    assert found.cover([point])
    assert found.gauge(point) > 1


def test_an_empty_direction_is_allowed_at_any_size():
    for size in (40, 800):
        links = g.balanced(g.delaunay(g.scatter(size)))
        found = joint_determinant([links, sp.csr_array(links.shape)])
        found.cover(g.star([0.5, 0], 0.03 * np.eye(2)))
        assert_allclose(found.value([0.5, 0]), sparse_value([0.5], [links]), atol=1e-5)


def test_stochastic_error_is_stated_honestly():
    matrices = g.by_direction(g.scatter(800), 2)
    found, points = joint_determinant(matrices, "stochastic"), g.star([0.7, 0.4], 0.05 * np.eye(2))
    found.cover(points)
    assert not found.cover(points)
    assert abs(found.value(points[0]) - sparse_value(points[0], matrices)) < 4 * found.error < 1


@pytest.mark.slow
def test_the_counties_sliver_is_followed_without_false_peaks(shared):
    points = pd.read_csv(shared / "data" / "counties.csv")[["lon", "lat"]].to_numpy()
    matrices, rng = g.by_direction(points, 2), np.random.default_rng(0)
    found, tilts = joint_determinant(matrices), rng.normal(0, 0.035, 1000)
    draws = 1 + np.outer(tilts, [1, -1])
    tops = [eigsh(g.combine(v, matrices), 1, which="LA", v0=np.ones(3107))[0][0] for v in draws]
    draws *= ((1 - rng.gamma(2, 0.004, 1000)) / tops)[:, None]
    found.cover(draws)
    misses = np.abs(found.value(draws) - [sparse_value(draw, matrices) for draw in draws])
    assert misses.mean() < 5e-4
    assert np.quantile(misses, 0.95) < 5e-4
    # f is concave, so it cannot rise on the way out to the edge.
    edge = 1 + np.outer(np.linspace(-0.25, 0.25, 201), [1, -1])
    edge /= found.gauge(edge)[:, None]
    assert np.all(found.value((1 - 1e-9) * edge) < found.value(0.98 * edge))


def test_a_compiled_run_finds_the_dense_ends_and_their_vectors():
    matrix = sp.csr_array(g.combine(np.array([1.0, -0.4]), g.by_direction(g.scatter(300), 2)))
    values, vectors = np.linalg.eigh(matrix.toarray())
    run = LongRun(matrix, 0, 150)
    assert_allclose(run.values[[0, -1]], values[[0, -1]], atol=1e-10)
    assert run.bounds()[0] <= values[0] < values[-1] <= run.bounds()[1]
    for end in (0, -1):
        vector = run.end_vector(end)
        assert_allclose(abs(vector @ vectors[:, end]), np.linalg.norm(vector), rtol=1e-8)
