"""Polynomial interpolation of smooth functions of one spatial parameter."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander


def lagrange(points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes over the points' range, and weights with f(points) = weights @ f(nodes)."""
    centre, half = (points.max() + points.min()) / 2, np.ptp(points) / 2
    if len(points) <= degree + 1:
        return points, np.eye(len(points))
    if half == 0:
        return points[:1], np.ones((len(points), 1))
    nodes = chebpts1(degree + 1)
    weights = chebvander((points - centre) / half, degree) @ np.linalg.inv(
        chebvander(nodes, degree)
    )
    return centre + half * nodes, weights


def stretch(rho: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """s = log((rho - lower) / (upper - rho)) / 2, in which poles at the ends move off the line."""
    return np.log((rho - lower) / (upper - rho)) / 2


def squeeze(s: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """The inverse of `stretch`."""
    return lower + (upper - lower) * (1 + np.tanh(s)) / 2


def resolvent_interpolation(
    rho: np.ndarray, lower: float, upper: float
) -> tuple[np.ndarray, np.ndarray]:
    """As `lagrange`, for functions of (I - rho W)^-1, to about ten digits.

    With a real spectrum they are analytic within pi/2 of the stretched line. The degree is set
    for half that width, which leaves room for complex eigenvalues and for growth at the ends.
    """
    s = stretch(rho, lower, upper)
    rate = np.arcsinh(np.pi / 2 / max(np.ptp(s), 1e-12))
    nodes, weights = lagrange(s, int(np.ceil(23 / rate)))
    return squeeze(nodes, lower, upper), weights
