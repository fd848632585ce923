import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from bayespar._logdet import NotPositiveDefinite, factor, factorise

from . import graphs as g

POINTS = g.scatter(200)
SYMMETRIC, DIRECTED = g.balanced(g.delaunay(POINTS)), g.by_rows(g.nearest(POINTS, 4))
EYE = sp.eye_array(200)


@pytest.fixture(params=["LAPACK", "QDLDL", "CHOLMOD", "SuperLU"])
def backend(request, monkeypatch):
    monkeypatch.delenv("BAYESPAR_CHOLMOD", raising=False)
    if request.param == "LAPACK":
        monkeypatch.setattr(factor, "_DENSE_UP_TO", 200)
    if request.param == "CHOLMOD":
        pytest.importorskip("cvxopt")
        monkeypatch.setattr(factor, "_CHOLMOD_FROM", 0)
    return request.param


def build(backend, rho):
    return sp.csr_array(EYE - rho * (DIRECTED if backend == "SuperLU" else SYMMETRIC))


def test_determinant_and_solves_equal_dense_algebra(backend):
    matrix = build(backend, 0.9)
    found, dense = factorise(matrix, backend != "SuperLU"), matrix.toarray()
    assert found.name == backend
    assert_allclose(found.logdet, np.linalg.slogdet(dense)[1])
    for b in (POINTS, POINTS[:, 0], POINTS[:, :0]):
        assert_allclose(found.solve(b), np.linalg.solve(dense, b))
        assert_allclose(found.solve(b, transpose=True), np.linalg.solve(dense.T, b))


@pytest.mark.parametrize("backend", ["LAPACK", "QDLDL", "CHOLMOD"], indirect=True)
def test_coloured_noise_has_the_inverse_as_covariance(backend):
    matrix = build(backend, 0.9)
    found = factorise(matrix, True)
    root = found.colour(np.eye(200))
    assert_allclose(root @ root.T, np.linalg.inv(matrix.toarray()), atol=1e-12)
    assert_allclose(found.colour(POINTS[:, 0]), root @ POINTS[:, 0], atol=1e-12)


@pytest.mark.parametrize("rho", [0.9, 1e-200], ids=["usual", "fill underflows"])
@pytest.mark.parametrize("recurrence", [False, True])
def test_selected_entries_equal_the_dense_inverse(backend, recurrence, rho, monkeypatch):
    if recurrence and backend != "LAPACK":
        monkeypatch.setattr(factor, "_SOLVES_UP_TO", 0)
    matrix = build(backend, rho)
    found = factorise(build(backend, 0.1), backend != "SuperLU").refactor(matrix)
    inverse = np.linalg.inv(matrix.toarray())
    assert_allclose(found.inverse_diagonal(), inverse.diagonal())
    assert_allclose(
        found.selected_inverse().toarray(), inverse * (matrix != 0).toarray(), atol=1e-13
    )
    assert_allclose(found.solve(POINTS), inverse @ POINTS)


def test_inverse_diagonal_survives_pivoting(monkeypatch):
    monkeypatch.setattr(factor, "_SOLVES_UP_TO", 0)
    matrix = sp.csr_array(build("SuperLU", 0.9)[np.roll(np.arange(200), 7)])
    expected = np.linalg.inv(matrix.toarray()).diagonal()
    assert_allclose(factorise(matrix, False).inverse_diagonal(), expected, atol=1e-10)


def test_a_factor_stays_valid_after_refactoring(backend):
    matrices = [build(backend, 0.3), build(backend, -0.8), sp.csr_array(2 * EYE)]
    factors = [factorise(matrices[0], backend != "SuperLU")]
    factors += [factors[0].refactor(matrix) for matrix in matrices[1:]]
    for found, matrix in zip(factors * 2, matrices * 2, strict=True):
        assert_allclose(matrix @ found.solve(POINTS), POINTS)
        assert_allclose(found.logdet, np.linalg.slogdet(matrix.toarray())[1])


@pytest.mark.parametrize("backend", ["LAPACK", "QDLDL", "CHOLMOD"], indirect=True)
def test_indefinite_matrices_are_refused(backend):
    good = factorise(build(backend, 0.5), True)
    for bad in (build(backend, 1.01), SYMMETRIC, SYMMETRIC.sign() + EYE):
        with pytest.raises(NotPositiveDefinite):
            factorise(bad, True)
        with pytest.raises(NotPositiveDefinite):
            good.refactor(bad)
    assert_allclose(build(backend, 0.5) @ good.solve(POINTS), POINTS)


def test_singular_matrices_are_refused():
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        factorise(sp.csr_array(np.ones((2, 2))), False)


def test_the_environment_turns_cholmod_off(monkeypatch):
    monkeypatch.setattr(factor, "_CHOLMOD_FROM", 0)
    monkeypatch.setenv("BAYESPAR_CHOLMOD", "0")
    assert factorise(build("QDLDL", 0.5), True).name == "QDLDL"
