import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import splu

from bayespar._errors import SpatialWarning
from bayespar._logdet import determinant, values

from . import graphs as g

POINTS = g.scatter(900)
PIECES = [g.delaunay(POINTS[:500]), sp.csr_array((20, 20)), *[g.grid(1, 2), g.grid(3, 3)] * 40]


@cache
def case(name):
    """The arguments of `determinant`, and all the eigenvalues."""
    if name in ("planar", "components"):
        links = g.delaunay(POINTS) if name == "planar" else g.blocks(PIECES)
        arguments = g.by_rows(links), g.degrees(links), 1.0
        return arguments, np.linalg.eigvalsh(g.balanced(links).toarray())
    if name in ("binary", "bipartite"):
        links = g.delaunay(POINTS) if name == "binary" else g.grid(30, 30)
        return (links, np.ones(900), None), np.linalg.eigvalsh(links.toarray())
    matrix = g.by_rows(g.nearest(POINTS[:600], 8))
    if name == "unscaled nearest":
        matrix.data *= np.random.default_rng(0).uniform(1, 3, matrix.nnz)
    if name == "one way":
        matrix = sp.csr_array(sp.kronsum(g.cycle(np.ones(24)), g.cycle(np.ones(24)))) / 2
    radius = None if name == "unscaled nearest" else 1.0
    return (matrix, None, radius), np.linalg.eigvals(matrix.toarray())


NAMES = ["planar", "components", "binary", "bipartite", "nearest", "unscaled nearest", "one way"]


def true_interval(eigenvalues):
    real = eigenvalues.real[np.abs(eigenvalues.imag) < 1e-7]
    return 1 / real.min(), 1 / real.max()


def sparse_value(matrix, rho):
    lu = splu(sp.csc_array(sp.eye_array(matrix.shape[0]) - rho * matrix))
    return np.log(np.abs(lu.U.diagonal())).sum()


@pytest.mark.parametrize("share", [-0.9, 0.0, 0.6, 0.99, 0.9999])
@pytest.mark.parametrize("name", NAMES)
def test_value_slope_and_curvature_match_the_eigenvalues_where_covered(name, share):
    arguments, eigenvalues = case(name)
    found, (low, high) = determinant(*arguments, "sparse"), true_interval(eigenvalues)
    rho = abs(share) * (high if share > 0 else low)
    value, slope, curvature = g.from_eigenvalues(eigenvalues, rho)
    unit = max(abs(curvature), 100 / high**2) ** -0.5
    found.cover([[found.interval[0] * 0.99]] if rho < found.interval[0] else np.zeros((0, 1)))
    found.cover(g.star([rho], min(0.7 * unit, 0.7 * (high - rho))))
    assert found.error <= 1e-6
    assert abs(found.value([rho]) - value) < 2e-7
    assert abs(found.gradient([rho])[0] - slope) * unit < 2e-6
    assert abs(found.hessian([rho])[0, 0] - curvature) * unit**2 < 1e-5


@pytest.mark.parametrize("name", NAMES)
def test_interval_is_never_too_wide_and_sharpens_with_a_whole_profile(name):
    arguments, eigenvalues = case(name)
    found, truth = determinant(*arguments, "sparse"), np.array(true_interval(eigenvalues))
    for _ in range(4):
        assert np.all(found.interval / truth <= 1 + 1e-12)
        profile = 0.999 * np.linspace(*found.interval, 101)
        if not found.cover(profile[:, None]):
            break
    else:
        pytest.fail("the same request keeps changing the spectrum")
    assert_allclose(found.interval, truth, rtol=2e-4)
    expected = [g.from_eigenvalues(eigenvalues, rho)[0] for rho in profile]
    assert_allclose(found.value(profile[:, None]), expected, atol=5e-4, rtol=0)
    assert found.spectrum.weights.size <= 120
    assert np.abs(found.spectrum.weights).sum() < 1e7


def test_a_slightly_shifted_request_is_free_and_a_distant_one_is_not():
    found = determinant(*case("planar")[0], "sparse")
    assert "not yet verified" in found.describe()
    assert found.cover(g.star([0.6], 0.03))
    spectrum = found.spectrum
    assert not found.cover(g.star([0.61], 0.03))
    assert found.spectrum is spectrum
    assert found.cover(g.star([-0.5], 0.03))


def test_results_repeat_exactly_and_survive_pickling():
    first, second = (determinant(*case("planar")[0], "sparse") for _ in range(2))
    for point in (0.3, 0.9):
        first.cover([[point]])
        second.cover([[point]])
        second = pickle.loads(pickle.dumps(second))
    assert_array_equal(first.spectrum.weights, second.spectrum.weights)


def test_running_out_of_effort_warns_once_with_the_error_reached(monkeypatch):
    monkeypatch.setattr(values.Values, "budget", lambda self, count: 3)
    found = determinant(*case("planar")[0], "sparse")
    with pytest.warns(SpatialWarning, match="only verified to"):
        found.cover([[-1], [0.99]])
    assert found.error > 1e-3
    assert not found.cover([[-1], [0.99]])


def test_a_wrong_radius_is_not_answered_silently():
    matrix, balance, _ = case("planar")[0]
    with pytest.raises(np.linalg.LinAlgError, match="radius"):
        determinant(matrix, balance, 0.8, "sparse").cover([[1.1]])


@pytest.mark.parametrize("name", ["planar", "binary", "nearest"])
def test_stochastic_error_is_stated_honestly(name):
    arguments, eigenvalues = case(name)
    found = determinant(*arguments, "stochastic")
    for rho in np.array([-1, 0.5, 0.75]) * true_interval(eigenvalues)[1]:
        assert not found.cover([[rho]])
        miss = abs(found.value([rho]) - g.from_eigenvalues(eigenvalues, rho)[0])
        assert miss < 4 * found.error < 1
    assert "standard error" in found.describe()


@pytest.mark.parametrize("directed", [False, True], ids=["Delaunay", "8 nearest"])
@pytest.mark.parametrize(
    ("file", "step", "most", "error"),
    [("counties", 0.016, 6, 1e-7), ("california", 0.005, 4, 1e-4)],
)
def test_real_maps_need_few_factorisations(shared, file, step, most, error, directed):
    points = pd.read_csv(shared / "data" / f"{file}.csv").filter(regex="(?i)^l(on|at)").to_numpy()
    points = points + 1e-5 * g.scatter(len(points))
    links = g.nearest(points, 8) if directed else g.delaunay(points)
    found = determinant(g.by_rows(links), None if directed else g.degrees(links), 1.0)
    found.cover(g.star([0.7], step))
    assert int(found.describe().split(", ")[1].split()[0]) <= most
    rho = 0.7 + 0.4 * step
    assert abs(found.value([rho]) - sparse_value(g.by_rows(links), rho)) < error


@pytest.mark.slow
@pytest.mark.parametrize("cholmod", ["0", "1"])
@pytest.mark.parametrize("share", [0.7, 0.9999])
def test_a_large_grid_matches_its_known_eigenvalues(share, cholmod, monkeypatch):
    monkeypatch.setenv("BAYESPAR_CHOLMOD", cholmod)
    line = 2 * np.cos(np.pi * np.arange(1, 601) / 601)
    value, slope, curvature = g.from_eigenvalues((line + line[:, None]).ravel(), share / 4)
    found, unit = determinant(g.grid(600, 600), np.ones(600**2), None), (-curvature) ** -0.5
    found.cover(g.star([share / 4], unit))
    assert abs(found.value([share / 4]) - value) < 1e-4
    assert abs(found.gradient([share / 4])[0] - slope) * unit < 1e-3
    assert_allclose(found.hessian([share / 4]), curvature, rtol=1e-3)


@pytest.mark.parametrize("method", ["sparse", "stochastic"])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("links", "symmetric"),
    [
        (g.grid(1, 2), True),
        (g.grid(3, 3), True),
        (sp.csr_array(1 - np.eye(9)), True),
        (g.cycle([1, 2, 3.0]), False),
        (g.cycle([1, 2.0]), False),
        (g.nearest(POINTS[:40], 1), False),
    ],
    ids=["pair", "square", "complete", "cycle", "uneven pair", "closest"],
)
def test_tiny_graphs_in_any_units_may_ask_for_the_large_methods(links, symmetric, unit, method):
    found = determinant(unit * links, np.ones(links.shape[0]) if symmetric else None, None, method)
    for rho in 0.9 * np.array(found.interval):
        found.cover([[rho]])
        miss = abs(found.value([rho]) - g.dense_value([rho], [unit * links]))
        assert miss < 4 * found.error + 1e-7
