"""Fisher's information of a Gaussian lattice model, with nothing of size n x n."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from bayespar._estimate.moments import Moments
from bayespar._precision import Dependence
from bayespar._progress import progress
from bayespar._spec.spec import Spec

_EXACT_BELOW = 4000
_BLOCK_VALUES = 2_000_000
_PROBES = 256
_TOLERANCE = 4e-4


def _traces(dependence: Dependence, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    """For each probe z: products of the (G_a - G_a') z within a part, and of sums between parts.

    G_a is that of `Dependence.slopes`, acting on the innovations.
    """
    errors, own = dependence.errors, dependence.of_errors(theta)
    u = errors.colour(own, z)
    weighted = errors.precision_times(own, u)
    sums, found = [], np.zeros((z.shape[1], dependence.size, dependence.size))
    each, skews = dependence.slopes(theta), []
    for _, times, transposed_times in each:
        forth, back = times(u), errors.covariance_times(own, transposed_times(weighted))
        sums.append(forth + back)
        skews.append(forth - back)
    for a, b in combinations_with_replacement(range(len(each)), 2):
        sides = skews if each[a][0] is each[b][0] else sums
        products = sides[a] * errors.precision_times(own, sides[b])
        found[:, a, b] = found[:, b, a] = products.sum(axis=0)
    return found


def _spatial_information(
    dependence: Dependence, theta: np.ndarray, n: int
) -> tuple[np.ndarray, float]:
    """tr(G_a G_b) + tr(G_a' G_b), and its relative standard error.

    The log-determinant's curvature gives tr(G^2), which is most of it. Only the skew part of G
    needs solves: one for each unit, or at large n a few random probes.
    """
    curvature = dependence.log_jacobian_derivatives(theta)[1]
    if not dependence.size or dependence.errors.couplings:
        return -curvature, 0.0
    known = -2 * curvature / [p.power for p, _ in dependence.parts for _ in p.names]
    if n < _EXACT_BELOW:
        width = max(_BLOCK_VALUES // n, 1)
        blocks = (np.eye(n, min(width, n - first), -first) for first in range(0, n, width))
        return known + sum(_traces(dependence, theta, z).sum(axis=0) for z in blocks) / 2, 0.0
    # A common seed would tie the probes to any map that was simulated from it.
    rng, width = np.random.default_rng(0x51F15E3D), 16
    samples = np.zeros((0, *known.shape))
    with progress("Fisher's information") as advance:
        while True:
            probes = rng.choice([-1.0, 1.0], (n, width))
            samples = np.concatenate([samples, known + _traces(dependence, theta, probes) / 2])
            mean = samples.mean(axis=0)
            sizes = np.sqrt(np.outer(np.diag(mean), np.diag(mean)))
            error = float((samples.std(axis=0, ddof=1) / sizes).max() / np.sqrt(len(samples)))
            advance()
            if error < _TOLERANCE or len(samples) >= _PROBES:
                return mean, error


def expected_information(
    dependence: Dependence, x: np.ndarray, eta: np.ndarray, theta: np.ndarray, sigma2: float
) -> tuple[np.ndarray, float]:
    """The information about (beta, theta, sigma2), and the relative error of any random traces.

    Pass `x` with well-scaled columns; the information is then about their coefficients.
    """
    n, k = x.shape
    found = np.zeros((k + dependence.size + 1,) * 2)
    found[k:-1, k:-1], error = _spatial_information(dependence, theta, n)
    if dependence.lag is not None:
        x = np.column_stack([x, *dependence.lags(dependence.spread(theta, eta))])
    found[: x.shape[1], : x.shape[1]] += x.T @ dependence.error_precision_times(theta, x) / sigma2
    found[k:-1, -1] = found[-1, k:-1] = -dependence.log_jacobian_derivatives(theta)[0] / sigma2
    found[-1, -1] = n / (2 * sigma2**2)
    return found, error


def information_at(spec: Spec, params: np.ndarray) -> tuple[np.ndarray, float]:
    """That about the working coefficients and the rest, and the error of any random traces."""
    if spec.absorbed is not None or not spec.reducible:
        return Moments(spec, params).information()
    (_, theta, sigma2), x = spec.split(params), spec.design.x @ spec.coefficients.change
    return expected_information(spec.dependence, x, spec.trend(params), theta, float(sigma2))


def expected_covariance(
    spec: Spec, params: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """The inverse of the information about the parameters that are not `known`, and any facts."""
    coefficients, k, change = spec.coefficients, len(spec.design.names), np.eye(len(params))
    change[:k, :k] = coefficients.change
    information, error = information_at(spec, params)
    own = np.linalg.qr(coefficients.inverse_change[:, ~known[:k]]).Q
    free = block_diag(own, np.eye(len(params) - k)[:, ~known[k:]])
    free = free / np.sqrt(np.diag(free.T @ information @ free))
    cov = change @ free @ np.linalg.inv(free.T @ information @ free) @ (change @ free).T
    return cov, [("Information", f"traces by random probes, relative error {error:.0e}")] * bool(
        error
    )
