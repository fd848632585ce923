import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from bayespar._logdet import sources, values
from bayespar._logdet.frontal import FrontalValues

from . import graphs as g


def plan(matrices, symmetric, most_work=np.inf):
    return FrontalValues.plan(values.Pencil(matrices), symmetric, most_work)


def random_links(size, density, seed):
    links = sp.random_array((size, size), density=density, rng=seed).toarray()
    return sp.csr_array(links * (1 - np.eye(size)))


def with_hubs(links):
    links = links.tolil()
    links[0, 1:] = links[1:, 0] = links[5, 6:] = links[6:, 5] = 1
    return sp.csr_array(links)


GRAPHS = {
    "planar": lambda: g.delaunay(g.scatter(700)),
    "nearest": lambda: g.nearest(g.scatter(700), 8),
    "grid": lambda: g.grid(25, 30),
    "hubs": lambda: with_hubs(g.delaunay(g.scatter(500))),
    "complete": lambda: sp.csr_array(1 - np.eye(300)),
    "wide fronts": lambda: random_links(600, 0.02, 0),
    "islands": lambda: g.blocks([g.grid(5, 5), sp.csr_array((3, 3)), g.grid(1, 2)] * 4),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_elimination_equals_the_dense_determinant(name):
    links = GRAPHS[name]()
    for matrix, symmetric in ((g.balanced(links + links.T), True), (g.by_rows(links), False)):
        points = np.array([[0.99], [-0.9]])
        expected = [g.dense_value(point, [matrix]) for point in points]
        assert_allclose(plan([matrix], symmetric)(points), expected, atol=1e-10)


def test_ordering_is_sound_on_many_random_patterns():
    for seed in range(100):
        matrix = g.by_rows(random_links(5 + seed, (1 + seed % 5) / (5 + seed), seed))
        found = plan([matrix], False)(np.array([[0.9]]))
        assert_allclose(found, g.dense_value([0.9], [matrix]), atol=1e-11)


def test_several_matrices_share_one_plan_and_failure_is_marked():
    matrices = g.by_direction(g.scatter(300), 3)
    inside, outside = plan(matrices, True)(np.array([[0.9, 0, -0.4], [1.1, 1.1, 1.1]]))
    assert_allclose(inside, g.dense_value([0.9, 0, -0.4], matrices))
    assert np.isnan(outside)


def test_ordering_fills_no_more_than_a_library():
    import qdldl

    matrix = g.balanced(g.delaunay(g.scatter(5000)))
    lower = qdldl.Solver(sp.csc_matrix(sp.eye_array(5000) - 0.5 * matrix)).factors()[0]
    assert plan([matrix], True).work < 1.3 * np.sum((np.diff(lower.indptr) + 1.0) ** 2)


def test_too_much_fill_turns_auto_stochastic_but_not_sparse(monkeypatch):
    monkeypatch.setattr(sources, "_LIBRARY_LIMITS", {"QDLDL": (0, 0)})
    monkeypatch.setattr(sources, "_MOST_WORK", 1e7)
    links = random_links(1000, 0.01, 0).sign()
    assert g.of_rows(links + links.T).method == "stochastic"
    found = g.of_rows(links + links.T, "sparse")
    found.cover([[0.5]])
    assert "multifrontal" in found.describe()
    assert_allclose(
        found.value([0.5]), g.dense_value([0.5], [g.by_rows(links + links.T)]), atol=1e-7
    )
