"""Factorisations of one sparse matrix: determinant, solves, draws and entries of the inverse."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import splu

_DENSE_UP_TO = 128
_SOLVES_UP_TO = 4_000  # n solves take less time than loading a compiled kernel
_CHOLMOD_FROM = 30_000  # below this QDLDL is as quick


class NotPositiveDefinite(np.linalg.LinAlgError):
    """A matrix declared symmetric has a pivot that is not positive."""


def uses_cholmod(size: int) -> bool:
    """Whether CHOLMOD is installed, allowed, and worth its overhead."""
    allowed = os.environ.get("BAYESPAR_CHOLMOD") != "0"
    return size >= _CHOLMOD_FROM and allowed and find_spec("cvxopt") is not None


def factorise(matrix: Any, symmetric: bool) -> "Factor":
    """Factorise a square matrix, by Cholesky if `symmetric` and by LU otherwise.

    Raises `NotPositiveDefinite` if a symmetric matrix is not positive definite, and
    `numpy.linalg.LinAlgError` if another is singular.
    """
    matrix = _canonical(matrix)
    size = matrix.shape[0]
    if not symmetric:
        return _SuperLU(matrix)
    if size <= _DENSE_UP_TO:
        return _Dense(matrix)
    return _Cholmod(matrix) if uses_cholmod(size) else _Qdldl(matrix)


def _canonical(matrix: Any) -> sp.csr_array:
    """A private copy with sorted rows, so that later changes by the caller do no harm."""
    matrix = sp.csr_array(matrix, dtype=float, copy=True)
    if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("Only a finite square matrix can be factorised.")
    matrix.sum_duplicates()
    return matrix


def side_by_side(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run jobs on threads of their own, so that this one is free to feel an interrupt."""
    pool = ThreadPoolExecutor(len(jobs))
    try:
        return [future.result() for future in [pool.submit(job) for job in jobs]]
    finally:
        pool.shutdown(wait=False)


def row_numbers(matrix: sp.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def _log_pivots(pivots: np.ndarray) -> float:
    if not (pivots > 0).all():
        raise NotPositiveDefinite("The matrix is not positive definite.")
    return float(np.log(pivots).sum())


class Factor:
    """A factorised matrix A, with `logdet` = log|det A|."""

    name: str
    logdet: float
    matrix: sp.csr_array

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A^-1 b, or A^-T b, for b of shape (n,) or (n, m)."""
        b = np.asarray(b, float)
        if b.size == 0:
            return b.copy()
        return self._solve(b.reshape(len(b), -1), transpose).reshape(b.shape)

    def colour(self, z: np.ndarray) -> np.ndarray:
        """C z with C C' = A^-1, for symmetric A and z of shape (n,) or (n, m)."""
        z = np.asarray(z, float)
        if z.size == 0:
            return z.copy()
        return self._colour(z.reshape(len(z), -1)).reshape(z.shape)

    def selected_inverse(self) -> sp.csr_array:
        """The entries of A^-1 on the pattern of A and on the diagonal."""
        pattern = sp.csr_array(self.matrix, copy=True)
        pattern.data[:] = 1
        pattern = pattern + sp.eye_array(pattern.shape[0], format="csr")
        pattern.data = self.inverse_at(row_numbers(pattern), pattern.indices)
        return pattern

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of A^-1."""
        units = np.arange(self.matrix.shape[0])
        return self.inverse_at(units, units)

    def refactor(self, matrix: Any) -> "Factor":
        """Factorise a matrix of the same kind, reusing the analysis if its pattern is the same.

        This factor stays valid. The Cholesky backends share one workspace between the two, so
        going back to this one costs a numeric factorisation, and they must not be used from two
        threads at once.
        """
        matrix = _canonical(matrix)
        same = np.array_equal(matrix.indptr, self.matrix.indptr) and np.array_equal(
            matrix.indices, self.matrix.indices
        )
        return self._successor(matrix, same)

    def inverse_at(self, rows: np.ndarray, columns: np.ndarray, often: bool = False) -> np.ndarray:
        """Entries of A^-1 on the pattern of A. Asked `often`, the compiled recurrence soon pays."""
        size = self.matrix.shape[0]
        if size > (min(_SOLVES_UP_TO, 250) if often else _SOLVES_UP_TO):
            from .takahashi import inverse_entries

            lower, pivots, upper, row_place, column_place = self._triangles()
            return inverse_entries(lower, pivots, upper, column_place[rows], row_place[columns])
        entries = np.empty(rows.size)
        for first in range(0, size, 256):
            block = self.solve(np.eye(size, min(256, size - first), -first))
            here = (columns >= first) & (columns < first + 256)
            entries[here] = block[rows[here], columns[here] - first]
        return entries

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        raise NotImplementedError

    def _colour(self, z: np.ndarray) -> np.ndarray:
        raise TypeError("Only a symmetric factorisation can colour noise.")

    def _successor(self, matrix: sp.csr_array, same: bool) -> "Factor":
        raise NotImplementedError

    def _triangles(self) -> tuple[Any, np.ndarray, Any, np.ndarray, np.ndarray]:
        """L, d and U' (None if it is L) of the reordered A = L diag(d) U, and the new places of
        A's rows and columns. The unit diagonals of L and U need not be stored."""
        raise NotImplementedError


class _Dense(Factor):
    name = "LAPACK"

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix
        self._lower, failed = lapack.dpotrf(matrix.toarray(), lower=1)
        self.logdet = 2 * _log_pivots(np.zeros(1) if failed else self._lower.diagonal())

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        return lapack.dpotrs(self._lower, b, lower=1)[0]

    def _colour(self, z: np.ndarray) -> np.ndarray:
        return solve_triangular(self._lower, z, lower=True, trans="T", check_finite=False)

    def _successor(self, matrix: sp.csr_array, same: bool) -> Factor:
        return factorise(matrix, True)


class _Workspace:
    """A backend's analysis and numbers, and the matrix that those numbers belong to."""

    solver: Any = None
    holds: sp.csr_array | None = None


class _Cholesky(Factor):
    """A sparse Cholesky factor whose backend overwrites its numbers when it is reused."""

    def __init__(self, matrix: sp.csr_array, workspace: _Workspace | None = None) -> None:
        self.matrix, self._workspace = matrix, workspace or _Workspace()
        _log_pivots(matrix.diagonal())
        self.logdet = _log_pivots(self._pivots())

    @property
    def _solver(self) -> Any:
        space = self._workspace
        if space.holds is not self.matrix:
            space.holds = None
            rows = row_numbers(self.matrix)
            lower = self.matrix.indices <= rows
            self._load(self.matrix.data[lower], rows[lower], self.matrix.indices[lower])
            space.holds = self.matrix
        return space.solver

    def _successor(self, matrix: sp.csr_array, same: bool) -> Factor:
        return type(self)(matrix, self._workspace) if same else factorise(matrix, True)

    def _load(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        raise NotImplementedError

    def _pivots(self) -> np.ndarray:
        raise NotImplementedError


class _Qdldl(_Cholesky):
    name = "QDLDL"

    def _load(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        import qdldl

        starts = np.append(0, np.cumsum(np.bincount(rows))).astype(columns.dtype)
        upper = sp.csc_matrix((values, columns, starts), shape=self.matrix.shape)
        # Taken out while in use: after an interrupt, its thread may still be writing to it.
        solver, self._workspace.solver = self._workspace.solver, None

        def job() -> Any:
            if solver is None:
                return qdldl.Solver(upper, upper=True)
            solver.update(upper, upper=True)
            return solver

        try:
            self._workspace.solver = side_by_side([job])[0] if values.size > 1e6 else job()
        except RuntimeError as error:
            raise NotPositiveDefinite("The matrix has a zero pivot.") from error

    def _pivots(self) -> np.ndarray:
        return self._solver.factors()[1]

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        solver = self._solver
        return np.array([solver.solve(np.ascontiguousarray(column)) for column in b.T]).T

    def _triangles(self) -> tuple[Any, np.ndarray, Any, np.ndarray, np.ndarray]:
        lower, pivots, order = self._solver.factors()
        place = np.argsort(order)
        return lower, pivots, None, place, place

    @cached_property
    def _root(self) -> tuple[Any, np.ndarray, Any, np.ndarray, np.ndarray]:
        return self._triangles()

    def _colour(self, z: np.ndarray) -> np.ndarray:
        # QDLDL has no half solve, but A^-1 R z has covariance A^-1 whenever R R' = A.
        lower, pivots, _, place, _ = self._root
        scaled = np.sqrt(pivots)[:, None] * z
        return self._solve((scaled + lower @ scaled)[place], False)


class _Cholmod(_Cholesky):
    name = "CHOLMOD"

    def _load(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        from cvxopt import cholmod, matrix, spmatrix

        where = matrix(rows.astype(np.int64)), matrix(columns.astype(np.int64))
        lower = spmatrix(matrix(values), *where, self.matrix.shape)
        if self._workspace.solver is None:
            self._workspace.solver = cholmod.symbolic(lower)
        try:
            cholmod.numeric(lower, self._workspace.solver)
        except ArithmeticError as error:
            raise NotPositiveDefinite("The matrix is not positive definite.") from error

    def _pivots(self) -> np.ndarray:
        from cvxopt import cholmod

        return np.array(cholmod.diag(self._solver)).ravel() ** 2

    def _apply(self, b: np.ndarray, *systems: int) -> np.ndarray:
        """Solve CHOLMOD's numbered systems in turn: 0 is A, 5 is L', and 8 undoes the ordering."""
        from cvxopt import cholmod, matrix

        result = matrix(np.asfortranarray(b))
        for system in systems:
            cholmod.solve(self._solver, result, sys=system)
        return np.array(result)

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        return self._apply(b, 0)

    def _colour(self, z: np.ndarray) -> np.ndarray:
        return self._apply(z, 5, 8)

    def _triangles(self) -> tuple[Any, np.ndarray, Any, np.ndarray, np.ndarray]:
        from cvxopt import cholmod

        place = self._apply(np.arange(float(self.matrix.shape[0]))[:, None], 8).ravel().astype(int)
        starts, rows, values = (np.array(a).ravel() for a in cholmod.getfactor(self._solver).CCS)
        # Reading the factor out destroys it.
        self._workspace.solver = self._workspace.holds = None
        roots = values[starts[:-1]]
        values /= np.repeat(roots, np.diff(starts))
        return sp.csc_array((values, rows, starts)), roots**2, None, place, place


class _SuperLU(Factor):
    name = "SuperLU"

    def __init__(self, matrix: sp.csr_array, order: np.ndarray | None = None) -> None:
        self.matrix = matrix
        self._order = np.arange(matrix.shape[0]) if order is None else order
        try:
            # Preferring diagonal pivots keeps the fill of the symmetric ordering.
            self._lu = splu(
                (matrix if order is None else matrix[order][:, order]).tocsc(),
                permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
                diag_pivot_thresh=0.01,
                relax=1,
                panel_size=4,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError("The matrix is singular.") from error

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return float(np.log(np.abs(self._lu.U.diagonal())).sum())

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        result = np.empty(b.shape)
        result[self._order] = self._lu.solve(b[self._order], "T" if transpose else "N")
        return result

    def _successor(self, matrix: sp.csr_array, same: bool) -> Factor:
        return _SuperLU(matrix, self._order[np.argsort(self._lu.perm_c)] if same else None)

    def _triangles(self) -> tuple[Any, np.ndarray, Any, np.ndarray, np.ndarray]:
        pivots, place = self._lu.U.diagonal(), np.argsort(self._order)
        upper = sp.csc_array(self._lu.U.T @ sp.diags_array(1 / pivots))
        return self._lu.L, pivots, upper, self._lu.perm_r[place], self._lu.perm_c[place]
