"""Lancaster's adjustment of a dynamic panel's likelihood, summed over a weighted spectrum."""

import numpy as np
from numpy.polynomial import polynomial


def lancaster_series(periods: int) -> np.ndarray:
    """The coefficients of b(phi) = sum_(t = 1)^(T - 1) (T - t) phi^t / (T t), from that of 1."""
    powers = np.arange(1, periods)
    return np.append(0.0, (periods - powers) / (periods * powers))


def lancaster_derivatives(
    point: np.ndarray, nodes: np.ndarray, weights: np.ndarray, series: np.ndarray, order: int
) -> tuple[np.ndarray, ...]:
    """sum_j w_j Re b(phi_j) with its gradient, or for order 2 its Hessian alone.

    phi_j = (tau + eta omega_j) / (1 - rho omega_j), and `point` is (rho, tau, eta).
    """
    omega, (rho, tau, eta) = nodes[:, 0], point
    inverse = 1 / (1 - rho * omega)
    phi = (tau + eta * omega) * inverse
    slopes = np.stack([phi * omega, np.ones(len(omega)), omega]) * inverse
    first = weights * polynomial.polyval(phi, polynomial.polyder(series))
    if order < 2:
        return (weights @ polynomial.polyval(phi, series)).real, (slopes @ first).real
    second = weights * polynomial.polyval(phi, polynomial.polyder(series, 2))
    half = (slopes * second) @ slopes.T / 2
    half[0] += slopes @ (first * omega * inverse)
    return ((half + half.T).real,)
