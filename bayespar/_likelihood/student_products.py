"""Integrals over d of g(d) = prod_j (1 + (e_j + d b_j)^2 / nu)^(-(nu + 1) / 2).

An outlier gives g several peaks, far apart. So Gauss-Legendre panels march out from the highest,
each as long as the nearest factors allow, until a bound on the rest is negligible.
"""

import math

import numpy as np

from bayespar._jit import jit

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_PANEL, _NEGLIGIBLE, _HALVINGS = 1.5, 1e-6, 20


@jit(error_model="numpy")
def _log_product(b: np.ndarray, e: np.ndarray, nu: float, d: float) -> float:
    """log g(d)."""
    total, product, inverse = 0.0, 1.0, 1 / nu
    for j in range(len(b)):
        product *= 1 + (e[j] + d * b[j]) ** 2 * inverse
        if product > 1e150:
            total, product = total + math.log(product), 1.0
    return -(nu + 1) / 2 * (total + math.log(product))


@jit(error_model="numpy")
def _panel(b: np.ndarray, e: np.ndarray, nu: float, level: float, d: float, step: float) -> float:
    """The mass of g / exp(level) from d to d + step."""
    total = 0.0
    for q in range(len(_NODES)):
        total += _WEIGHTS[q] * math.exp(
            _log_product(b, e, nu, d + step * (1 + _NODES[q]) / 2) - level
        )
    return total * abs(step) / 2


@jit(error_model="numpy")
def _march(
    b: np.ndarray, e: np.ndarray, nu: float, level: float, start: float, way: float, wanted: float
) -> tuple[float, float]:
    """The mass one `way` from the start, and its end: where it is `wanted`, or is all there is."""
    total, d = 0.0, start
    while True:
        # Factors that are falling go on falling, and each has a Mills ratio. The rest are below 1.
        curvature, falling, reach = 0.0, 1.0, np.inf
        for j in range(len(b)):
            shock = e[j] + d * b[j]
            spread = nu + shock * shock
            curvature += b[j] * b[j] / spread
            outward = way * b[j] * shock
            if outward > 0:
                falling = min(falling * spread / nu, 1e300)
                reach = min(reach, spread / (nu * outward))
        if not math.exp(-(nu + 1) / 2 * math.log(falling) - level) * reach > _NEGLIGIBLE * total:
            return total, d
        step = way * min(_PANEL, math.sqrt(nu + 1) / 2) / math.sqrt((nu + 1) * curvature)
        mass = _panel(b, e, nu, level, d, step)
        if total + mass > wanted:
            short, long = 0.0, step
            for _ in range(_HALVINGS):
                middle = (short + long) / 2
                if total + _panel(b, e, nu, level, d, middle) < wanted:
                    short = middle
                else:
                    long = middle
            return wanted, d + (short + long) / 2
        if d + step == d:
            return total, d
        total, d = total + mass, d + step


@jit(error_model="numpy", nogil=True)
def integrate(
    slopes: np.ndarray, shocks: np.ndarray, ends: np.ndarray, nus: np.ndarray, found: np.ndarray
) -> None:
    """Replace each chance in `found` by its quantile of d, and each NaN by the log-density of 0.

    `found` is (draws, units), and unit i has the factors from `ends[i]` to `ends[i + 1]`.
    """
    for draw in range(len(nus)):
        for unit in range(len(ends) - 1):
            first, stop, nu = ends[unit], ends[unit + 1], nus[draw]
            b, e = slopes[draw, first:stop], shocks[draw, first:stop]
            start, level = 0.0, _log_product(b, e, nu, 0.0)
            at_zero = level
            for j in range(len(b)):
                height = _log_product(b, e, nu, -e[j] / b[j]) if b[j] else -np.inf
                if height > level:
                    start, level = -e[j] / b[j], height
            left = _march(b, e, nu, level, start, -1.0, np.inf)[0]
            total = left + _march(b, e, nu, level, start, 1.0, np.inf)[0]
            if math.isnan(found[draw, unit]):
                found[draw, unit] = at_zero - level - math.log(total)
            else:
                past = found[draw, unit] * total - left
                way = math.copysign(1.0, past)
                found[draw, unit] = _march(b, e, nu, level, start, way, abs(past))[1]
