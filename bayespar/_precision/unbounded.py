"""Refuse a likelihood that rises without limit towards the edge of the region.

If some u = y - X beta - rho W y is an eigenvector of the errors' weights, its sum of squares
vanishes where that eigenvalue makes Q singular, and does so faster than the determinant. That is
so for every y when all units are linked, or when equal groups each have their own mean.
"""

import numpy as np

from bayespar._errors import InputError
from bayespar._precision.base import Precision, rows_times

_ROUNDING = 1e-7


def require_maximum(errors: Precision, columns: np.ndarray, terms: np.ndarray) -> None:
    """`columns` are Z = [X, Wy, y], and `terms` the R of `errors.reduce`."""
    if not errors.size:
        return
    count = columns.shape[1]
    if errors.window is not None:
        terms = errors.reduce_with_lag(columns)
    # The weights projected on the span of Z have any such eigenvector as one of their own.
    whitener = np.linalg.inv(terms[0, :count])
    values, vectors = np.linalg.eig(
        -np.tensordot(errors.isotropic, terms[1:, :count], 1) @ whitener
    )
    involves_response = np.abs(vectors[-1]) > 1e-3
    singular = np.abs(values.imag) < _ROUNDING * np.abs(values.real)
    for at in np.flatnonzero(involves_response & singular):
        rho = 1 / values[at].real
        coefficients = whitener @ vectors[:, at]
        u = columns @ (coefficients / coefficients[-1]).real
        miss = np.linalg.norm(u - rho * _lag(errors, u))
        if miss < _ROUNDING * np.linalg.norm(u) and _is_on_edge(errors, rho):
            raise InputError(
                "The likelihood has no maximum: it rises without limit towards the edge of the "
                f"region of {errors.variable}, because the neighbours' residuals determine each "
                "unit's own. That happens when every unit is linked to every other, or within "
                "groups of one size that each have a term of their own. Use sparser weights, or "
                "leave out the groups' terms."
            )


def _is_on_edge(errors: Precision, rho: float) -> bool:
    """Whether the singularity at rho is the nearest, allowing for an edge that is estimated."""
    theta = errors.sign * rho * errors.isotropic
    estimated = errors.determinant.method in ("sparse", "stochastic")
    return bool(errors.reach(theta) < (1.05 if estimated else 1.001))


def _lag(errors: Precision, u: np.ndarray) -> np.ndarray:
    if not errors.couplings:
        return np.sum([matrix @ u for matrix in errors.matrices], axis=0)
    return rows_times(
        1 / errors.diagonal, np.tensordot(errors.isotropic, [c @ u for c in errors.couplings], 1)
    )
