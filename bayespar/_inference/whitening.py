"""The approximate posterior of beta given theta and sigma2, from which NUTS gets its axes."""

import numpy as np
from scipy.linalg import eigh

from bayespar._structures import Dependence, Reduced


def whitening_data(
    dependence: Dependence,
    reduced: Reduced,
    theta: np.ndarray,
    sigma2: float,
    prior: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """The centre of beta, linear in theta, and its precisions, quadratic in theta.

    The axes diagonalise X' Q X both at the estimate and at the edge of the region. So one of them
    is the intercept's, whose precision vanishes as rho nears 1, and its funnel is undone exactly.
    Any choice gives the right posterior; a good one gives it quickly.
    """
    k, size, white = reduced.coefficients, dependence.size, reduced.whitened
    weights = prior["normal"] / (prior["fixed"] + prior["scaled"] * sigma2)
    rows = prior["rows"] @ reduced.whitener
    prior_precision = rows.T @ (weights[:, None] * rows)

    def gram(points: np.ndarray) -> np.ndarray:
        left, right = white.sides(points)
        return left[:, :, :k].mT @ right

    step = (
        1e-4 * (1 - dependence.reach(theta)) / max(float(dependence.reach(np.ones(size))), 1e-300)
    )
    near = gram(np.vstack([theta, theta - step * np.diag(np.where(theta < 0, -1.0, 1.0))]))
    precision = near[:, :, :k] / sigma2 + prior_precision + 1e-14 * np.eye(k) / sigma2
    pull = near[:, :, k] / sigma2 + (weights * prior["mean"]) @ rows
    centres = np.linalg.solve(precision, pull[:, :, None])[:, :, 0] @ reduced.whitener.T
    slope = ((centres[0] - centres[1:]) / (step * np.where(theta < 0, -1.0, 1.0))[:, None]).T
    # The centre is far from linear beside a pole, where its slope would mislead everywhere else.
    if dependence.lag is None and dependence.reach(theta) > 0.99:
        slope = np.zeros_like(slope)

    edge = np.ones((1, size)) / (dependence.reach(np.ones(size)) if size else 1)
    polynomial = reduced.window is None
    axes = (
        eigh(gram(edge if polynomial else theta[None])[0, :, :k], precision[0])[1]
        if k
        else np.eye(0)
    )
    axes = axes / np.exp(
        (np.linalg.slogdet(axes)[1] + np.log(np.abs(np.diag(reduced.whitener))).sum()) / max(k, 1)
    )
    points = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    points = points if polynomial else np.tile(theta, (len(points), 1))
    along = np.einsum("ij,mik,kj->jm", axes, gram(points)[:, :, :k], axes)
    middle, up, down = along[:, :1], along[:, 1 : size + 1], along[:, size + 1 :]
    return {
        "axes": reduced.whitener @ axes,
        "centre": centres[0] - slope @ theta,
        "centre_slope": slope,
        "curvature": middle[:, 0],
        "curvature_slope": (up - down) / 2,
        "curvature_bend": (up + down) / 2 - middle,
        "prior_precisions": np.diag(axes.T @ prior_precision @ axes)
        + 1e-14 * middle[:, 0] / sigma2,
    }
