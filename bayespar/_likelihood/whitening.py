"""The approximate posterior of beta given theta and sigma2, from which NUTS gets its axes."""

import numpy as np
from scipy.linalg import eigh

from bayespar._precision import Dependence, Reduced
from bayespar._spec.variables import Priors


def _polynomial(name: str, values: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """Terms in 1, theta and theta^2, from values at 0, at each unit vector and at its negative.

    If values at the sum of every two unit vectors follow, the squares are of all those pairs.
    """
    middle, up, down, sums = np.split(values, [1, 1 + size, 1 + 2 * size])
    linear, square = (up - down) / 2, (up + down) / 2 - middle
    if len(sums):
        square = (sums + middle - (up[:, None] + up).reshape(sums.shape)) / 2
    return {name: middle[0], f"{name}_linear": linear.T, f"{name}_square": square.T}


def whitening_data(
    dependence: Dependence,
    reduced: Reduced,
    theta: np.ndarray,
    sigma2: float,
    priors: Priors,
) -> dict[str, np.ndarray]:
    """Axes for beta, and along them the curvature and score of q as polynomials in theta.

    The axes diagonalise X' Q X both at the estimate and at the edge of the region. So one of them
    is the intercept's, whose precision vanishes as rho nears 1, and its funnel is undone exactly.
    One Newton step along each axis follows the centre as the errors' parameters move. A lag moves
    it along a line. Any choice gives the right posterior; a good one gives it quickly.
    """
    k, size, white = reduced.coefficients, dependence.size, reduced.whitened
    means, weights = priors.normal_stand_in(sigma2)
    rows = priors.rows @ reduced.whitener
    prior_precision = rows.T @ (weights[:, None] * rows) + 1e-14 * np.eye(k) / sigma2

    def gram(points: np.ndarray) -> np.ndarray:
        left, right = white.sides(points)
        return left[:, :, :k].mT @ right

    # A moving average's X' Q X is no polynomial, so it is held at its estimate.
    moves = (np.arange(size) >= reduced.lags) & (reduced.window is None)
    steps = np.where(theta < 0, 1e-5, -1e-5) * dependence.units * ~moves
    near = gram(np.vstack([theta, theta + np.diag(steps)]))
    precision = near[:, :, :k] / sigma2 + prior_precision
    pull = near[:, :, k] / sigma2 + (weights * means) @ rows
    centres = np.linalg.solve(precision, pull[:, :, None])[:, :, 0]
    slope = reduced.whitener @ (centres[1:] - centres[0]).T / np.where(moves, np.inf, steps)

    ray = moves * np.append(np.zeros(reduced.lags), dependence.errors.isotropic)
    edge = np.where(moves, ray / max(float(dependence.reach(ray)), 1e-300), theta)
    axes = eigh(gram(edge[None])[0, :, :k], precision[0])[1] if k else np.eye(0)
    volume = np.linalg.slogdet(axes)[1] + np.log(np.abs(np.diag(reduced.whitener))).sum()
    axes = axes / np.exp(volume / max(k, 1))

    points = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    if len(dependence.errors.filters) > 1:
        points = np.vstack([points, *(np.eye(size)[:, None] + np.eye(size))])
    grams, v = gram(np.where(moves, points, theta)), np.append(-centres[0], 1.0)
    return {
        "axes": reduced.whitener @ axes,
        "prior_precisions": np.diag(axes.T @ prior_precision @ axes),
        "centre": reduced.whitener @ centres[0] - slope @ theta,
        "centre_linear": slope,
        "centre_square": np.zeros((k, len(points) - 1 - 2 * size or size)),
        **_polynomial("curvature", np.einsum("ij,mik,kj->mj", axes, grams[:, :, :k], axes), size),
        **_polynomial("score", (grams - near[0]) @ v @ axes, size),
    }
