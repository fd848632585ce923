"""Ratios e' M e / e' e of least-squares residuals: Moran's I, Hepple's s, and their laws."""

import numpy as np
from scipy import sparse
from scipy.special import ndtr

EXACT_UP_TO = 1200
"""The most units for which the eigenvalues behind an exact p-value are found."""


def moran_matrix(links: sparse.csr_array) -> sparse.csr_array:
    """M, symmetric, such that Moran's I is e' M e / e' e."""
    return sparse.csr_array((links + links.T) * (links.shape[0] / (2 * links.sum())))


def ratio_moments(matrix: sparse.csr_array, basis: np.ndarray) -> tuple[float, float]:
    """The exact mean and variance under independent normal errors: Hepple's (35) and (36).

    `matrix` is symmetric with a zero diagonal, and `basis` is an orthonormal basis of X.
    """
    free, lagged = len(basis) - basis.shape[1], matrix @ basis
    inner = basis.T @ lagged
    first = -np.trace(inner)
    second = np.sum(matrix.data**2) - 2 * np.sum(lagged**2) + np.sum(inner**2)
    return first / free, 2 * (free * second - first**2) / (free**2 * (free + 2))


def positive_probability(weights: np.ndarray) -> float:
    """P(sum_j w_j z_j^2 > 0) for independent standard normal z, to ten digits in either tail.

    The moment generating function is inverted along the vertical line through its saddle point,
    where the integrand is no larger than the answer.
    """
    from scipy.integrate import quad
    from scipy.optimize import brentq

    if weights.max() <= 0 or weights.min() >= 0:
        return float(weights.max() > 0)
    if weights.sum() > 0:
        return 1 - positive_probability(-weights)
    w = weights / weights.max()
    c = brentq(lambda s: np.sum(w / (1 - 2 * s * w)) - 1 / s, 1e-12, 0.5 - 1e-13)
    tilted = w / (1 - 2 * c * w)
    width = (2 * np.sum(tilted**2) + c**-2) ** -0.5

    def integrand(t: float) -> float:
        step = 1j * width * t
        return float((np.exp(-np.log(1 - 2 * step * tilted).sum() / 2) / (1 + step / c)).real)

    area = quad(integrand, 0, np.inf, epsabs=1e-11, epsrel=1e-10, limit=500, full_output=True)[0]
    return float(np.exp(-np.log1p(-2 * c * w).sum() / 2) * area * width / (np.pi * c))


def exact_tails(matrix: sparse.csr_array, basis: np.ndarray, ratio: float) -> tuple[float, float]:
    """P(R <= ratio) and P(R >= ratio) under independent normal errors."""
    rest = np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
    weights = np.linalg.eigvalsh(rest.T @ (matrix @ rest)) - ratio
    return positive_probability(-weights), positive_probability(weights)


def sided(below: float, above: float, alternative: str) -> float:
    """A p-value from the two tails."""
    both = np.minimum(2 * np.minimum(below, above), 1.0)
    return float({"greater": above, "less": below, "two-sided": both}[alternative])


def normal_row(statistic: float, z: float, sd: float, alternative: str) -> dict[str, float]:
    """A test that rests on the normal distribution of z."""
    found = {"statistic": statistic, "expected": statistic - z * sd, "sd": sd, "z": z}
    return found | {"pvalue": sided(ndtr(z), ndtr(-z), alternative), "exact": False}


def least_squares_row(
    matrix: sparse.csr_array, basis: np.ndarray, residuals: np.ndarray, alternative: str
) -> dict[str, float]:
    """The test of one ratio, with an exact p-value unless there are too many units."""
    ratio = float(residuals @ (matrix @ residuals) / (residuals @ residuals))
    mean, variance = ratio_moments(matrix, basis)
    if variance < 1e-12 * np.sum(matrix.data**2) / len(basis) ** 2:
        # The terms absorb these links, so the ratio is the same for every response.
        return normal_row(ratio, np.nan, 0.0, alternative)
    row = normal_row(ratio, (ratio - mean) / np.sqrt(variance), np.sqrt(variance), alternative)
    if len(basis) <= EXACT_UP_TO:
        row |= {"pvalue": sided(*exact_tails(matrix, basis, ratio), alternative), "exact": True}
    return row
