"""A prior cut to a convex region g(delta) < 1, with g the top eigenvalue of sum_k delta_k R_k."""

from math import lgamma

import numpy as np

from bayespar._algebra.data import NUMPY
from bayespar._spec.prior import Prior, log_density


def normaliser(region: np.ndarray, prior: Prior) -> tuple[float, float]:
    """log of the mass in the region when each delta has this prior, and a radius that holds it.

    The region is star-shaped, so its mass is an average over directions of a radial integral.
    """
    count = len(region)
    if count == 2:
        angles = np.linspace(0, 2 * np.pi, 1024, endpoint=False)
        rays = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        rays = np.random.default_rng(0).standard_normal((2048, count))
        rays = np.vstack([rays, -rays]) / np.tile(np.linalg.norm(rays, axis=1), 2)[:, None]
    lengths = 1 / np.concatenate([NUMPY.gauge(block, region) for block in np.split(rays, 64)])
    nodes, weights = np.polynomial.legendre.leggauss(64)
    radii = lengths[:, None] * (nodes + 1) / 2
    density = np.exp(log_density(prior, radii[:, :, None] * rays[:, None]).sum(axis=2))
    radial = (radii ** (count - 1) * density) @ weights * lengths / 2
    sphere = np.log(2) + count / 2 * np.log(np.pi) - lgamma(count / 2)
    return sphere + np.log(radial.mean() + 1e-300), lengths.max() * (1.01 if count <= 2 else 1.3)
