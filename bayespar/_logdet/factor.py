"""Factorisations of one sparse matrix: determinant, solves, draws and entries of the inverse."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cached_property
from importlib.util import find_spec
from threading import RLock
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import SuperLU, splu

from .._errors import InputError
from . import cholmod

_DENSE_UP_TO = 128
_SOLVES_UP_TO = 4_000  # n solves take less time than loading a compiled kernel
_CHOLMOD_FROM = 30_000  # below this QDLDL is as quick

Triangles = tuple[sp.csc_array, np.ndarray, sp.csc_array | None, np.ndarray, np.ndarray]


class NotPositiveDefinite(np.linalg.LinAlgError):
    """A matrix declared symmetric has a pivot that is not positive."""


class OutOfMemory(InputError, MemoryError):
    """A factorisation does not fit in memory, which says nothing about the matrix's rank."""


@contextmanager
def _reporting_memory(matrix: sp.csr_array) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise OutOfMemory(
            f"A sparse factorisation of {matrix.shape[0]:,} units with {matrix.nnz:,} entries ran "
            "out of memory. Free some, or use weights with fewer links. For a fit, "
            'logdet="stochastic" factorises nothing.'
        ) from error


def uses_cholmod(size: int) -> bool:
    """Whether CHOLMOD is installed, allowed, and worth its overhead."""
    allowed = os.environ.get("BAYESPAR_CHOLMOD") != "0"
    return size >= _CHOLMOD_FROM and allowed and find_spec("cvxopt") is not None


def factorise(matrix: sp.sparray, symmetric: bool) -> "Factor":
    """Factorise a square matrix, by Cholesky if `symmetric` and by LU otherwise.

    Raises `NotPositiveDefinite` if a symmetric matrix is not positive definite, and
    `numpy.linalg.LinAlgError` if another is singular. Lack of memory is `OutOfMemory`.
    """
    matrix = _canonical(matrix)
    size = matrix.shape[0]
    if not symmetric:
        return _SuperLU(matrix)
    if size <= _DENSE_UP_TO:
        return _Dense(matrix)
    return _Cholmod(matrix) if uses_cholmod(size) else _Qdldl(matrix)


def _canonical(matrix: sp.sparray) -> sp.csr_array:
    """A private copy with sorted rows, so that later changes by the caller do no harm."""
    matrix = sp.csr_array(matrix, dtype=float, copy=True)
    if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("Only a finite square matrix can be factorised.")
    matrix.sum_duplicates()
    return matrix


def side_by_side[T](jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run jobs on threads of their own, so that this one is free to feel an interrupt."""
    pool = ThreadPoolExecutor(len(jobs))
    try:
        return [future.result() for future in [pool.submit(job) for job in jobs]]
    finally:
        pool.shutdown(wait=False)


@contextmanager
def meanwhile[T](job: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Run a job on another thread while this one goes on. Yields a call that waits for it."""
    pool = ThreadPoolExecutor(1)
    try:
        yield pool.submit(copy_context().run, job).result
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

    def refactor(self, matrix: sp.sparray) -> "Factor":
        """Factorise a matrix of the same kind, reusing the analysis if its pattern is the same.

        This factor stays valid. The Cholesky backends share one workspace between the two, so
        going back to this one costs a numeric factorisation.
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

    def _triangles(self) -> Triangles:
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

    def __init__(self) -> None:
        self.lock = RLock()


class _Cholesky(Factor):
    """A sparse Cholesky factor whose backend overwrites its numbers when it is reused."""

    def __init__(self, matrix: sp.csr_array, workspace: _Workspace | None = None) -> None:
        self.matrix, self._workspace = matrix, workspace or _Workspace()
        _log_pivots(matrix.diagonal())
        self.logdet = _log_pivots(self._pivots())

    @contextmanager
    def _loaded(self) -> Iterator[Any]:
        """The backend's solver with this matrix's numbers, kept from other threads meanwhile."""
        space = self._workspace
        with space.lock:
            if space.holds is not self.matrix:
                space.holds = None
                rows = row_numbers(self.matrix)
                lower = self.matrix.indices <= rows
                with _reporting_memory(self.matrix):
                    self._load(self.matrix.data[lower], rows[lower], self.matrix.indices[lower])
                space.holds = self.matrix
            yield space.solver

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
        with self._loaded() as solver:
            return solver.factors()[1]

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        with self._loaded() as solver:
            return np.array([solver.solve(np.ascontiguousarray(column)) for column in b.T]).T

    def _triangles(self) -> Triangles:
        with self._loaded() as solver:
            lower, pivots, order = solver.factors()
        place = np.argsort(order)
        return lower, pivots, None, place, place

    @cached_property
    def _root(self) -> Triangles:
        return self._triangles()

    def _colour(self, z: np.ndarray) -> np.ndarray:
        # QDLDL has no half solve, but A^-1 R z has covariance A^-1 whenever R R' = A.
        lower, pivots, _, place, _ = self._root
        scaled = np.sqrt(pivots)[:, None] * z
        return self._solve((scaled + lower @ scaled)[place], False)


class _Cholmod(_Cholesky):
    name = "CHOLMOD"

    def _load(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        space, size = self._workspace, self.matrix.shape[0]
        try:
            space.solver = cholmod.factorise_lower(values, rows, columns, size, space.solver)
        except ArithmeticError as error:
            raise NotPositiveDefinite("The matrix is not positive definite.") from error

    def _pivots(self) -> np.ndarray:
        with self._loaded() as solver:
            return cholmod.diagonal(solver) ** 2

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        with self._loaded() as solver:
            return cholmod.solve(solver, b, 0)

    def _colour(self, z: np.ndarray) -> np.ndarray:
        with self._loaded() as solver:
            return cholmod.solve(solver, z, 5, 8)

    def _triangles(self) -> Triangles:
        units = np.arange(float(self.matrix.shape[0]))[:, None]
        with self._loaded() as solver:
            place = cholmod.solve(solver, units, 8).ravel().astype(int)
            self._workspace.solver = self._workspace.holds = None
            lower = cholmod.take_lower(solver)
        roots = lower.data[lower.indptr[:-1]]
        lower.data /= np.repeat(roots, np.diff(lower.indptr))
        return lower, roots**2, None, place, place


def _superlu(matrix: sp.csr_array, ordering: str) -> SuperLU:
    try:
        # Preferring diagonal pivots keeps the fill of the symmetric ordering.
        return splu(
            matrix.tocsc(),
            permc_spec=ordering,
            diag_pivot_thresh=0.01,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True},
        )
    except (RuntimeError, SystemError) as error:
        # SuperLU reports a failed allocation with the same type as a zero pivot, or, when its
        # count of the missing bytes overflows, as an invalid argument.
        text = str(error).lower()
        if "singular" in text:
            raise np.linalg.LinAlgError("The matrix is singular.") from error
        if any(sign in text for sign in ("alloc", "memory", "invalid arguments")):
            raise MemoryError(text) from error
        raise


class _SuperLU(Factor):
    name = "SuperLU"

    def __init__(self, matrix: sp.csr_array, order: np.ndarray | None = None) -> None:
        self.matrix = matrix
        self._order = np.arange(matrix.shape[0]) if order is None else order
        with _reporting_memory(matrix):
            ordered = matrix if order is None else matrix[order][:, order]
            self._lu = _superlu(ordered, "MMD_AT_PLUS_A" if order is None else "NATURAL")

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        with _reporting_memory(self.matrix):
            return float(np.log(np.abs(self._lu.U.diagonal())).sum())

    def _solve(self, b: np.ndarray, transpose: bool) -> np.ndarray:
        result = np.empty(b.shape)
        result[self._order] = self._lu.solve(b[self._order], "T" if transpose else "N")
        return result

    def _successor(self, matrix: sp.csr_array, same: bool) -> Factor:
        return _SuperLU(matrix, self._order[np.argsort(self._lu.perm_c)] if same else None)

    def _triangles(self) -> Triangles:
        pivots, place = self._lu.U.diagonal(), np.argsort(self._order)
        upper = sp.csc_array(self._lu.U.T @ sp.diags_array(1 / pivots))
        return self._lu.L, pivots, upper, self._lu.perm_r[place], self._lu.perm_c[place]
