"""Factorisations and kernels on other platforms, beside other code, and short of resources."""

import ast
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import bayespar as bp
from bayespar._logdet import factor, factorise

from . import graphs as g

LINKS = g.balanced(g.delaunay(g.scatter(200)))
MATRIX = sp.csr_array(sp.eye_array(200) - 0.9 * LINKS)


@pytest.fixture
def cvxopt(monkeypatch):
    monkeypatch.delenv("BAYESPAR_CHOLMOD", raising=False)
    monkeypatch.setattr(factor, "_CHOLMOD_FROM", 0)
    monkeypatch.setattr(factor, "_SOLVES_UP_TO", 0)
    pytest.importorskip("cvxopt.cholmod")
    return sys.modules["cvxopt"]


def assert_cholmod_equals_dense_algebra():
    found, inverse = factorise(MATRIX, True), np.linalg.inv(MATRIX.toarray())
    assert found.name == "CHOLMOD"
    assert_allclose(found.logdet, -np.linalg.slogdet(inverse)[1])
    root = found.colour(np.eye(200))
    assert_allclose(root @ root.T, inverse, atol=1e-12)
    assert_allclose(found.inverse_diagonal(), inverse.diagonal())


@pytest.mark.parametrize("options", [{"supernodal": 0}, {"supernodal": 1}, {"dbound": 10.0}])
def test_other_codes_cholmod_options_are_neither_used_nor_changed(cvxopt, options, monkeypatch):
    monkeypatch.setattr(cvxopt.cholmod, "options", dict(options))
    assert_cholmod_equals_dense_algebra()
    assert cvxopt.cholmod.options == options


def test_cholmod_is_given_no_64_bit_integers_as_on_windows(cvxopt, monkeypatch):
    original = cvxopt.matrix

    def matrix(values, **options):
        if isinstance(values, np.ndarray) and values.dtype == np.int64:
            raise TypeError("buffer format not supported")
        return original(values, **options)

    monkeypatch.setattr(cvxopt, "matrix", matrix)
    assert_cholmod_equals_dense_algebra()


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
        SystemError("gstrf was called with invalid arguments"),
        MemoryError(),
    ],
)
def test_superlu_out_of_memory_is_not_called_singular(error, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(factor, "splu", fail)
    data, _ = bp.datasets.columbus()
    model = bp.SpatialLag("CRIME ~ INC", data, bp.Weights.knn(data, 4), logdet="sparse")
    with pytest.raises(bp.InputError, match="out of memory"):
        model.fit()


def test_factors_that_share_a_workspace_solve_from_any_thread():
    matrices = [sp.eye_array(200) - rho * LINKS for rho in (0.2, 0.5, -0.7, 0.9)]
    first = factorise(matrices[0], True)
    factors, b = [first.refactor(matrix) for matrix in matrices], g.scatter(200)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda factor: factor.solve(b), factors * 50))
    for matrix, solution in zip(matrices * 50, found, strict=True):
        assert_allclose(matrix @ solution, b)


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from bayespar._jit import jit

    def refuse(_):
        raise PermissionError("Read-only file system")

    def double(x):
        return 2 * x

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert jit(nogil=True)(double)(2.0) == 4.0
    assert jit("float64(float64)")(double).ctypes(2.0) == 4.0


def test_assertions_only_narrow_types_so_that_optimised_python_loses_no_check():
    def narrows(test):
        match test:
            case ast.BoolOp(values=parts):
                return all(map(narrows, parts))
            case ast.Compare(left, [ast.IsNot()], [ast.Constant(None)]):
                return isinstance(left, ast.Name | ast.Attribute)
            case ast.Call(func=ast.Name("isinstance")):
                return True
        return False

    checks = [
        f"{path.name}:{node.lineno}"
        for path in Path(bp.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Assert) and not narrows(node.test)
    ]
    assert not checks
