"""Choose the source of a log-determinant."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._errors import InputError, choose
from .bands import Banded, band_order
from .directed import SeveralDirected
from .eigen import Blocks, Exact, refuse_dense
from .factor import meanwhile, row_numbers, uses_cholmod
from .guess import DirectedGuess, SymmetricGuess
from .single import Single
from .spectrum import Determinant, JointDeterminant
from .symmetric import Alone, SeveralSymmetric
from .values import THREADS_FROM, LibraryValues, Pencil, Values, reorder

METHODS = ("auto", "eigen", "sparse", "stochastic")
_PROBES = 24
_BANDED_UNITS, _BANDED_WORK = 600, 2e6
# Work is the sum of the squared column counts of the factor: about its arithmetic.
# Beyond these units or this estimated work, our own kernel repays the time to load it.
_LIBRARY_LIMITS = {"QDLDL": (15_000, 1e9), "SuperLU": (15_000, 1e9), "CHOLMOD": (2e6, 3e11)}
_SEVERAL = 5
"""Several matrices take so many more values that those limits are this many times lower."""
_MOST_WORK = 5e11


def _tidy(matrix: sp.csr_array) -> sp.csr_array:
    matrix = sp.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _exact_values(pencil: Pencil, symmetric: bool, work: float, insist: bool) -> Values | None:
    """The cheapest source of exact values, or None if the fill is too great and may be refused."""
    size = pencil.union.shape[0]
    backend = "SuperLU" if not symmetric else "CHOLMOD" if uses_cholmod(size) else "QDLDL"
    most_units, most_work = _LIBRARY_LIMITS[backend]
    share = _SEVERAL if pencil.count > 1 and backend != "CHOLMOD" else 1
    if share * size <= most_units and share * work <= most_work:
        return LibraryValues(pencil, symmetric, backend)
    from .frontal import FrontalValues

    return FrontalValues.plan(pencil, symmetric, np.inf if insist else _MOST_WORK)


def _values(pencil: Pencil, symmetric: bool, work: float, method: str) -> Values | None:
    if method == "stochastic":
        return None
    return _exact_values(pencil, symmetric, work, insist=method == "sparse")


def determinant(
    matrix: sp.csr_array,
    balance: np.ndarray | None,
    radius: float | None,
    method: str = "auto",
    order: np.ndarray | None = None,
) -> Determinant:
    """log|I - rho W| for a non-negative W with a zero diagonal.

    `balance` is a positive m with diag(m) W symmetric, and `radius` the spectral radius of W.
    Either may be None. The units are taken in `order`, on which random probes depend.
    """
    choose("logdet", method, METHODS)
    matrix = _tidy(matrix)
    if order is not None:
        matrix = _tidy(matrix[order][:, order])
        balance = None if balance is None else balance[order]
    mean_row_sum = float(matrix.sum() / (np.count_nonzero(np.diff(matrix.indptr)) or 1))
    if balance is not None:
        root = np.sqrt(balance)
        matrix.data *= root[row_numbers(matrix)] / root[matrix.indices]
    symmetric = balance is not None
    blocks = Blocks(matrix, symmetric)
    if method == "eigen" or blocks.matrix.nnz == 0 or (method == "auto" and blocks.are_quick):
        return Exact(blocks, radius, mean_row_sum, compress=method != "eigen")
    (matrix,), work, _ = reorder([blocks.matrix], symmetric)
    del blocks
    kind = SymmetricGuess if symmetric else DirectedGuess
    source = partial(_values, Pencil([matrix]), symmetric, work, method)
    if matrix.shape[0] < THREADS_FROM or method == "stochastic":
        values = source()
        return Single(kind(matrix, radius, 1 if values else _PROBES), values)
    with meanwhile(partial(kind, matrix, radius, 1)) as guess:
        values = source()
    return Single(guess() if values else kind(matrix, radius, _PROBES), values)


def joint_determinant(
    matrices: Sequence[sp.csr_array],
    method: str = "auto",
    balance: np.ndarray | None = None,
    equal: np.ndarray | None = None,
) -> JointDeterminant:
    """log|I - sum_k delta_k S_k| for symmetric S_k with zero diagonals.

    `balance` is the m of S_k = diag(m)^-1/2 B_k diag(m)^-1/2, by default each unit's number of
    links. `equal` is the delta that weighs all links alike, by default ones. Both only improve the
    first picture of a large region.
    """
    choose("logdet", method, METHODS)
    matrices = [_tidy(matrix) for matrix in matrices]
    size = matrices[0].shape[0]
    if not any(matrix.nnz for matrix in matrices):
        raise InputError("The weights have no links, so there is no dependence to estimate.")
    if method == "eigen":
        refuse_dense(size, copies=len(matrices) + 3)
        return Banded(matrices)
    small = method == "auto" and size <= _BANDED_UNITS
    if small and size * band_order(matrices)[1] ** 2 <= _BANDED_WORK:
        return Banded(matrices)
    matrices, work, order = reorder(matrices, symmetric=True)
    pencil = Pencil(matrices)
    values = _values(pencil, True, work, method)
    probes = 1 if values else _PROBES
    if len(matrices) == 1:
        return Alone(SymmetricGuess(matrices[0], None, probes), values)
    masses = np.diff(pencil.union.indptr) if balance is None else balance[order]
    equal = np.ones(len(matrices)) if equal is None else equal
    return SeveralSymmetric(matrices, pencil, values, probes, masses, equal)


def directed_determinant(
    matrices: Sequence[sp.csr_array],
    radii: Sequence[float | None],
    method: str = "auto",
    order: np.ndarray | None = None,
) -> JointDeterminant:
    """log|I - sum_k theta_k W_k| for any two or more non-negative W_k with zero diagonals.

    `radii` are their spectral radii where known, and `order` is as in `determinant`.
    """
    choose("logdet", method, METHODS)
    if method == "eigen":
        raise InputError(
            'Several matrices share no eigenvectors, so logdet="eigen" has no spectrum to give. '
            'Use "auto" or "sparse", which verify their error against exact factorisations.'
        )
    matrices = [_tidy(m if order is None else m[order][:, order]) for m in matrices]
    norms = np.array([matrix.sum(axis=1).max() for matrix in matrices])
    if None not in radii and all(abs(m - m.T).max() <= 1e-12 * m.max() for m in matrices):
        norms = np.array(radii, float)
    matrices, work, _ = reorder(matrices, symmetric=False)
    values = _values(pencil := Pencil(matrices), False, work, method)
    return SeveralDirected(matrices, pencil, values, 1 if values else _PROBES, norms)
