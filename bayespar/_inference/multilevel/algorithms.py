"""The block relaxations of de Leeuw, Berk, Zheng and Xiong (2003), sections 6 and 7.

Each replaces the deviance by a function that touches it at the current parameters and lies above
it elsewhere. One iteration lowers that function in each block of parameters in turn, so the
likelihood never falls. With mu the effects' conditional mean, C their conditional covariance,
r = A y - X beta - Z mu and R the errors' covariance, all three hold r' R^-1 r + mu' G^-1 mu, and:

    augmentation     tr(V_old^-1 (Z G Z' + R))                          (48)
    augmentation-2   log|R| + log|G| + tr(C (G^-1 + Z' R^-1 Z))         (69)
    em               the same, but C does not scale with the variance   (85)

The paper writes G and R as multiples of sigma2, so its step in sigma2 scales both.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from bayespar._errors import InputError
from bayespar._inference.multilevel.maximum import inner_bounds
from bayespar._structures.multilevel.effects import Term, root_of
from bayespar._structures.multilevel.elimination import Eliminated, Moments
from bayespar._structures.multilevel.marginal import Marginal, Point
from bayespar._structures.multilevel.process import Process

ALGORITHMS = ("augmentation", "augmentation-2", "em")
MOST_ITERATIONS = 5000
_GAIN = 1e-10
_MOST_PROBED = 30_000_000


class _Relaxation:
    """The steps of one algorithm. Its points have components in place of roots."""

    def __init__(self, process: Process, method: str) -> None:
        self.process, self.marginal, self.method = process, process.marginal, method
        self.first, self.width = method == "augmentation", process.effects.z.shape[1]
        errors = process.errors
        self.probes = None
        if self.first and errors.count and not errors.lagged:
            if len(errors.cells) * errors.sizes.max() > _MOST_PROBED:
                raise InputError(
                    'method="augmentation" needs a dense block for each group, and these are too '
                    'large. Use "augmentation-2", "em" or "ml".'
                )
            self.probes = errors.probes()

    def step(self, point: Point, left: Eliminated) -> Point:
        marginal, width = self.marginal, self.width
        moments, old = left.moments(point.coefficients), point.sigma2[marginal.sigma_of]
        matrices = marginal.products(marginal.by_group(point.rho))[0] / old[:, None, None]
        mean, cov = moments[0].mean.copy(), moments[0].cov
        levels = zip(moments, marginal.covariances(point.roots), strict=True)
        penalty = sum(((level.scores @ g) * level.scores).sum() for level, g in levels)

        # Weighted least squares for y - Z mu: (54) and (88), with the variances as weights.
        pull = np.einsum("jab,jb->a", matrices[:, width:-1], mean)
        move = np.linalg.solve(matrices[:, width:-1, width:-1].sum(axis=0), pull)
        mean[:, width:-1] -= move

        # (53), or (90), whose trace is the number of effects.
        squares = np.einsum("ja,jab,jb->j", mean, matrices, mean)
        extra = sum(level.scores.size for level in moments) * (self.method == "em")
        factor = (squares.sum() + penalty + extra) / (marginal.sizes.sum() + extra)
        sigma2, carried = point.sigma2 * factor, 1.0 if self.method == "em" else factor

        components = self._components(point.roots * factor, moments, factor, carried)
        second = mean[:, :, None] * mean[:, None, :] + (0 if self.first else carried * cov)
        # The trace of V_old^-1 R in each group.
        traces = marginal.sizes - np.einsum("jab,jab->j", cov, matrices)
        growth = np.ones(len(old))
        if self.process.separate:
            total = np.einsum("jab,jab->j", second, matrices) / factor
            growth = np.sqrt(total / traces) if self.first else total / marginal.sizes
            sigma2 = sigma2 * growth
        rho = point.rho
        if len(rho):
            trace = self._trace(point, cov, growth)
            rho = self._rho(rho, second / sigma2[marginal.sigma_of, None, None], trace)
        return Point(point.coefficients + move, rho, sigma2, components, point.rho_group)

    def _components(
        self, old: np.ndarray, moments: list[Moments], factor: float, carried: float
    ) -> np.ndarray:
        effects, found = self.process.effects, []
        each = zip(effects.terms, effects.places, strict=True)
        for tier, level in zip(effects.tiers, moments, strict=True):
            start = 0
            for term, place in (next(each) for _ in tier.terms):
                own, start = slice(start, start + len(term.change)), start + len(term.change)
                squares = level.mean[:, own].T @ level.mean[:, own]
                if self.first:
                    information = level.information[:, own, own].sum(axis=0) / factor
                    found.append(_balance(term, old[place], information, squares))
                else:
                    squares = squares + carried * level.cov[:, own, own].sum(axis=0)
                    found.append(_match(term, old[place], squares / len(level.mean)))
        return np.concatenate(found)

    def _trace(
        self, point: Point, cov: np.ndarray, growth: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """What stands for the log-determinant, as a function of rho, for each rho."""
        marginal, errors, probes = self.marginal, self.process.errors, self.probes
        if probes is None:
            return lambda rho: -2 * marginal.jacobian(rho)[0]
        # tr(V^-1 R) = tr(Q Lambda) - tr(C Z' Q Lambda Q Z) / sigma2, for the old Q and C.
        cells, z = errors.cells, self.process.effects.z
        both = errors.precision_times(marginal.by_group(point.rho), np.hstack([z, probes]))
        cov = cov[:, : self.width, : self.width] / point.sigma2[marginal.sigma_of, None, None]
        loaded = np.einsum("ia,iab->ib", both[:, : self.width], cov[cells])
        left = np.hstack([-loaded, probes])

        def trace(rho: np.ndarray) -> np.ndarray:
            right = errors.covariance_times(marginal.by_group(rho), both)
            return marginal.by_rho(growth * np.bincount(cells, (left * right).sum(axis=1)))

        return trace

    def _rho(
        self, rho: np.ndarray, second: np.ndarray, trace: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """One Newton step for each rho, halved until it lowers that rho's own part."""
        marginal = self.marginal

        def loss(values: np.ndarray) -> np.ndarray:
            products = marginal.products(marginal.by_group(values))[0]
            return trace(values) + marginal.by_rho(np.einsum("jab,jab->j", second, products))

        gap = 1e-4 * np.abs(marginal.bounds - rho[:, None]).min(axis=1)
        below, here, above = loss(rho - gap), loss(rho), loss(rho + gap)
        bend = np.maximum(np.abs(above - 2 * here + below), 1e-300)
        target = rho - gap * (above - below) / (2 * bend)
        step = np.clip(target, *inner_bounds(marginal).T) - rho
        for _ in range(30):
            worse = ~(loss(rho + step) <= here + 1e-14 * np.abs(here))
            if not worse.any():
                break
            step[worse] /= 2
        return rho + step * ~worse


def _balance(term: Term, old: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """argmin tr(A G) + tr(G^-1 B): (59) and (61)."""
    if term.form == "general":
        # This is (59) with the roots taken of A, which stays regular when B does not.
        half, inverse = root_of(a), root_of(a, -0.5)
        return (inverse @ root_of(half @ b @ half) @ inverse)[term.rows, term.columns]
    if term.form != "linear":
        inverse = np.linalg.pinv(term.basis, hermitian=True)
        return np.sqrt((inverse * b).sum(axis=(1, 2)) / (term.basis * a).sum(axis=(1, 2)))
    return _descend(term, old, b, lambda g, _: ((a * g).sum(), a))


def _match(term: Term, old: np.ndarray, b: np.ndarray) -> np.ndarray:
    """argmin log|G| + tr(G^-1 B): (72) and (92)."""
    if term.form == "general":
        return b[term.rows, term.columns]
    if term.form != "linear":
        inverse = np.linalg.pinv(term.basis, hermitian=True)
        return (inverse * b).sum(axis=(1, 2)) / (term.basis > 0).sum(axis=(1, 2))
    return _descend(term, old, b, lambda g, inverse: (np.linalg.slogdet(g)[1], inverse))


def _descend(
    term: Term,
    old: np.ndarray,
    b: np.ndarray,
    first: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]],
) -> np.ndarray:
    """Lower first(G) + tr(G^-1 B) over a linear family, which has no closed form: (63)."""
    size = np.abs(old).max()

    def components(roots: np.ndarray) -> np.ndarray:
        return size * np.where(term.signed, roots, roots**2)

    def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
        g = term.basis.T @ components(roots)
        if np.linalg.eigvalsh(g)[0] <= 0:
            return np.inf, np.zeros(len(roots))
        inverse = np.linalg.inv(g)
        value, slope = first(g, inverse)
        slope = (term.basis * (slope - inverse @ b @ inverse)).sum(axis=(1, 2))
        return value + (inverse * b).sum(), size * slope * np.where(term.signed, 1, 2 * roots)

    start = term.roots(old / size)
    with np.errstate(all="ignore"):
        found = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-7})
    return components(found.x) if found.fun <= loss(start)[0] else old


def relax(process: Process, method: str, start: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """The last flat `Point`, and the log-likelihood and parameters at every iteration."""
    algorithm = _Relaxation(process, method)
    marginal: Marginal = algorithm.marginal
    point = marginal.split(start)
    point, values, points = point._replace(roots=marginal.components(point.roots)), [], []
    for iteration in range(MOST_ITERATIONS + 1):
        left = marginal.at(point, point.roots)
        values.append(marginal.value(point, left))
        points.append(np.concatenate(point))
        if iteration == MOST_ITERATIONS or (iteration and not values[-1] - values[-2] > _GAIN):
            break
        point = algorithm.step(point, left)
    params = process.shift + np.array(points) @ process.change.T
    history = pd.DataFrame(np.column_stack([values, params]), columns=["llf", *process.names])
    last = np.concatenate(point._replace(roots=process.effects.roots(point.roots)))
    return last, history.rename_axis("iteration")
