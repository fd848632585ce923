"""Whether I - sum_k theta_k W_k can be reached from I without a singularity, by products alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigs

from bayespar._precision import Precision
from bayespar._precision.one_matrix import OneMatrix

_DENSE = 10
"""ARPACK needs a few more units than it has vectors."""


def _known_radius(part: Precision) -> float | None:
    single = len(part.filters) == 1
    return part.scaled.radius if single and isinstance(part, OneMatrix) else None


def _norm(matrix: sparse.csr_array) -> float:
    sizes = abs(matrix)
    return float(min(sizes.sum(axis=0).max(), sizes.sum(axis=1).max()))


def radius_bound(part: Precision) -> float:
    """At least the spectral radius of a part's one matrix."""
    radius = _known_radius(part)
    return _norm(part.filters[0]) if radius is None else radius


def _reach(part: Precision, theta: np.ndarray) -> float:
    """The largest real part of an eigenvalue of the sum, or a bound on it that is below 1."""
    radius = _known_radius(part)
    if radius is not None and theta[0] * radius > -1:
        return float(abs(theta[0]) * radius)
    matrix = sparse.csr_array(sum(t * w for t, w in zip(theta, part.filters, strict=True)))
    if (bound := _norm(matrix)) < 1:
        return bound
    if (units := matrix.shape[0]) <= _DENSE:
        return float(np.linalg.eigvals(matrix.toarray()).real.max())
    start = np.random.default_rng(0).random(units)
    try:
        return float(eigs(matrix, 1, which="LR", v0=start, tol=1e-4, maxiter=300)[0][0].real)
    except ArpackError:
        return np.nan


def complaint(part: Precision, theta: np.ndarray) -> str | None:
    """What to say of an estimate that is not admissible."""
    if (reach := _reach(part, theta)) < 1:
        return None
    values = ", ".join(f"{name} = {v:.4g}" for name, v in zip(part.names, theta, strict=True))
    where = "could not be shown to lie inside the admissible region"
    if np.isfinite(reach):
        edge = ", ".join(f"{value:.4g}" for value in theta / reach)
        where = f"lies outside the admissible {'region' if len(theta) > 1 else 'interval'}"
        where += f", which ends at {edge}"
    return (
        f"The estimate {values} {where}. Moments do not keep to it, and beyond it there are no "
        "impacts or predictions. Look for weak instruments, or a trend that the formula leaves out."
    )
