import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from bayespar._errors import InputError
from bayespar._logdet import Spectrum, determinant, joint_determinant

from . import graphs as g

POINTS = g.scatter(60)
SMALL = {
    "directed": g.by_rows(g.nearest(POINTS, 4)),
    "unscaled": g.delaunay(POINTS),
    "closest": g.nearest(POINTS, 1),
    "islands": g.blocks([g.grid(3, 4), sp.csr_array((2, 2)), g.grid(4, 3), g.cycle([1, 2, 3.0])]),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_graphs_equal_dense_algebra(name):
    matrix = SMALL[name]
    found = determinant(matrix, None, None)
    for rho in 0.95 * np.array(found.interval):
        gradient, hessian = g.dense_derivatives([rho], [matrix])
        assert_allclose(found.value([rho]), g.dense_value([rho], [matrix]), atol=1e-9)
        assert_allclose(found.gradient([rho]), gradient, rtol=1e-9)
        assert_allclose(found.hessian([rho]), hessian, rtol=1e-9)
    assert found.error == 0
    assert not found.cover([[0.01]])


def test_vector_nodes_broadcast_and_match_finite_differences():
    rng = np.random.default_rng(0)
    spectrum = Spectrum(rng.random((5, 2)) + 1j * rng.random((5, 2)), rng.random(5))
    theta, steps = 0.3 * rng.random((3, 4, 2)), 1e-6 * np.eye(2)
    for function, derivative in (
        (spectrum.value, spectrum.gradient),
        (spectrum.gradient, spectrum.hessian),
    ):
        slopes = [(function(theta + step) - function(theta - step)) / 2e-6 for step in steps]
        assert_allclose(derivative(theta), np.stack(slopes, -1), atol=1e-8)


def test_interval_reaches_below_minus_one():
    links = g.delaunay(POINTS)
    least = np.linalg.eigvals(g.by_rows(links).toarray()).real.min()
    assert least > -0.9
    assert_allclose(g.of_rows(links).interval, (1 / least, 1))


@pytest.mark.parametrize(
    ("matrix", "interval"),
    [
        (g.cycle([1, 2, 4.0]), (-0.5, 0.5)),
        (sp.csr_array(np.tril(np.ones((5, 5)), -1)), (-0.4, 0.4)),
        (sp.csr_array((3, 3)), (-1, 1)),
    ],
    ids=["odd cycle", "nilpotent", "no links"],
)
def test_interval_is_finite_where_no_real_eigenvalue_bounds_it(matrix, interval):
    found = determinant(matrix, None, None)
    assert found.method == "closed form"
    assert_allclose(found.interval, interval)
    assert_allclose(found.value([0.2]), g.dense_value([0.2], [matrix]), atol=1e-14)


def test_closest_neighbours_give_pace_and_zou_at_any_size():
    links = g.nearest(g.scatter(50_000), 1)
    found = determinant(links, None, 1.0)
    assert found.method == "closed form"
    assert found.spectrum.weights.size == 2
    assert_allclose(found.value([0.7]), links.multiply(links.T).sum() / 2 * np.log(1 - 0.7**2))


def test_repeated_blocks_share_their_nodes():
    block = g.delaunay(g.scatter(12))
    found = g.of_rows(g.blocks([block] * 1000))
    assert found.spectrum.weights.size <= 24
    assert_allclose(found.value([0.9]), 1000 * g.dense_value([0.9], [g.by_rows(block)]))


@pytest.mark.parametrize("directed", [False, True])
def test_many_distinct_blocks_are_compressed_within_the_stated_error(directed):
    points = [g.scatter(25, seed) for seed in range(200)]
    parts = [g.by_rows(g.nearest(p, 5)) if directed else g.balanced(g.delaunay(p)) for p in points]
    found = determinant(g.blocks(parts), None if directed else np.ones(5000), 1.0)
    assert found.spectrum.weights.size <= 120
    assert 0 < found.error < 1e-6
    for rho in (0.999 * found.interval[0], 0.3, 0.9999):
        expected = sum(g.dense_value([rho], [part]) for part in parts)
        assert abs(found.value([rho]) - expected) < 3 * found.error + 1e-8


def test_eigenvalues_that_cannot_fit_in_memory_are_refused():
    links = g.grid(1000, 1000)
    with pytest.raises(InputError, match=r'GB.*"sparse"'):
        determinant(links, np.ones(10**6), None, "eigen")
    with pytest.raises(InputError, match=r'GB.*"sparse"'):
        joint_determinant([links], "eigen")


def test_unknown_method_is_refused():
    with pytest.raises(InputError, match="stochastic"):
        determinant(g.grid(2, 2), None, None, "chebyshev")


def test_fifteen_thousand_units_load_no_compiler():
    script = """
import sys, numpy as np, scipy.sparse as sp
from scipy.spatial import Delaunay
from bayespar._logdet import determinant
starts, links = Delaunay(np.random.default_rng(0).random((15_000, 2))).vertex_neighbor_vertices
matrix = sp.csr_array((np.ones(links.size), links, starts))
determinant(matrix, np.ones(15_000), None).cover([[0.1]])
assert not {"numba", "cvxopt", "pytensor"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
