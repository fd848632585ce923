"""A costly log-density of a few variables, learnt from its values and gradients at a few points.

Around the mode, in axes that make the Hessian -I, a Gaussian process models what a normal density
misses. Each new point goes where the mass and that model's doubt are greatest, and first tests it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import gammaln, logsumexp

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""The log-density and its gradient. It is -inf where it cannot be computed."""

RADIUS = 1.5
"""The first points lie this many standard deviations out along each axis."""
_LENGTHS, _NOISE, _FREEDOM = (3.0, 6.0, 12.0), 0.003, 4.0
_BENDS = (0.0, 0.15)
_TEMPER, _LONGEST_STEP, _DEEPEST = 0.4, 1.5, 40.0


def _inverse_root(hessian: np.ndarray) -> np.ndarray:
    """Axes R with R R' = -hessian^-1, where no standard deviation is above 2."""
    values, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), 0.25))


def find_mode(density: Density, z: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """A point within a third of a standard deviation of the mode, and rough axes there, by BFGS."""
    value, gradient = density(z)
    if not np.isfinite(value):
        raise np.linalg.LinAlgError("The posterior has no density at its start.")
    differences = [density(z + step * axis)[1] - gradient for axis in np.eye(len(z))]
    axes = _inverse_root(np.reshape(differences, (len(z),) * 2) / step)
    inverse, share = axes @ axes.T, 1.0
    for _ in range(100):
        if gradient @ (move := inverse @ gradient) < 0.05 or share < 1e-3:
            break
        move = share * move / max(1.0, np.abs(move).max() / _LONGEST_STEP)
        found, slope = density(z + move)
        if np.isfinite(found) and (bend := move @ (gradient - slope)) > 1e-9:
            turn = np.eye(len(z)) - np.outer(move, gradient - slope) / bend
            inverse = turn @ inverse @ turn.T + np.outer(move, move) / bend
        elif found > value:
            inverse = 2 * inverse
        if found > value - 0.05:
            z, value, gradient, share = z + move, found, slope, 1.0
        else:
            share /= 2
    return z, _inverse_root(-np.linalg.inv(inverse))


def _base(w: np.ndarray, bend: float) -> tuple[np.ndarray, np.ndarray]:
    """-|w|^2 / 2 and its gradient. With a `bend` the tails are exponential, as beside a bound."""
    squares = (w**2).sum(axis=1)
    root = np.sqrt(1 + bend * squares)
    return -squares / (1 + root), -w / root[:, None]


def _kernel(a: np.ndarray, b: np.ndarray, length: float, slopes: bool) -> np.ndarray:
    """Matern's 5/2 covariance of the values at a, and any slopes, with both of those at b."""
    gaps, rate = a[:, None] - b, np.sqrt(5) / length
    r = rate * np.sqrt(np.einsum("ijk,ijk->ij", gaps, gaps))
    decay = np.exp(-r)
    first = rate**2 / 3 * (1 + r) * decay
    top = np.concatenate([((1 + r + r * r / 3) * decay)[..., None], first[..., None] * gaps], 2)
    if not slopes:
        return top.reshape(len(a), -1)
    outer = (rate**4 / 3 * decay)[..., None, None] * gaps[..., None] * gaps[..., None, :]
    second = first[..., None, None] * np.eye(a.shape[1]) - outer
    rest = np.concatenate([-top[..., 1:, None], second], 3)
    whole = np.concatenate([top[:, :, None], rest], 2).swapaxes(1, 2)
    return whole.reshape(len(a) * (1 + a.shape[1]), -1)


class Proposal(NamedTuple):
    """Student's t, from which points are weighted to any density."""

    centre: np.ndarray
    root: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and their log-densities."""
        d = len(self.centre)
        t = rng.standard_normal((count, d)) / np.sqrt(
            rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM
        )
        logs = (
            gammaln((_FREEDOM + d) / 2) - gammaln(_FREEDOM / 2) - d / 2 * np.log(_FREEDOM * np.pi)
        )
        logs -= (_FREEDOM + d) / 2 * np.log1p((t**2).sum(axis=1) / _FREEDOM)
        return self.centre + t @ self.root.T, logs - np.log(np.diag(self.root)).sum()

    def fitted(self, points: np.ndarray, logs: np.ndarray) -> "Proposal":
        """Halfway to the moments of the weighted points."""
        weights = np.exp(logs - logsumexp(logs))
        centre = weights @ points
        cov = (weights * (points - centre).T) @ (points - centre) + self.root @ self.root.T
        return Proposal(centre, np.linalg.cholesky(cov / 2))


class Emulator:
    """The density at z = centre + axes w. `error` is its recent miss in the log, by mass."""

    def __init__(self, density: Density, centre: np.ndarray, axes: np.ndarray) -> None:
        self.density, size = density, len(centre)
        self.error = np.inf if size else 0.0
        self.known: list[tuple[np.ndarray, float, np.ndarray]] = []
        self.proposal = Proposal(np.zeros(size), np.eye(size))
        self._add(centre)
        for _ in range(3):
            ends = [self._add(centre + s * RADIUS * axis) for axis in axes.T for s in (1, -1)]
            bends = np.reshape(ends, (size, 2, size))
            hessian = (bends[:, 0] - bends[:, 1]) @ axes / (2 * RADIUS)
            inverse = np.linalg.inv(axes)
            self.centre, self.axes = centre, _inverse_root(inverse.T @ hessian @ inverse)
            sizes, axes = np.linalg.svd(inverse @ self.axes)[1], self.axes
            if ((sizes > 0.4) & (sizes < 2.5)).all():
                break
        self._fit()

    def _add(self, z: np.ndarray) -> np.ndarray:
        value, gradient = self.density(z)
        self.known.append((z, value, gradient))
        return gradient

    def whitened(self, z: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.axes, (z - self.centre).T).T

    def _fit(self) -> None:
        z, values, gradients = (np.array(part) for part in zip(*self.known, strict=True))
        self.points, self.peak = self.whitened(z), float(values.max())
        # Far down a steep side, only the fact that there is no mass matters.
        depths = np.minimum(self.peak - values, _DEEPEST)
        noise, best = np.repeat(_NOISE + 1e-4 * depths**3, 1 + z.shape[1]) ** 2, np.inf
        for length in _LENGTHS:
            matrix = _kernel(self.points, self.points, length, True)
            for bend in _BENDS:
                base, slopes = _base(self.points, bend)
                slopes = np.where(depths[:, None] < _DEEPEST, gradients @ self.axes - slopes, 0)
                wanted = np.column_stack([-depths - base, slopes]).ravel()
                variance = max(float(np.mean(wanted**2)), _NOISE**2)
                for _ in range(2):
                    lower, _ = cho_factor(matrix + np.diag(noise / variance + 1e-12), lower=True)
                    weights = cho_solve((lower, True), wanted)
                    variance = max(weights @ wanted / len(wanted), _NOISE**2)
                if (
                    loss := len(wanted) * np.log(variance) / 2 + np.log(np.diag(lower)).sum()
                ) < best:
                    best, self._lower, self._weights = loss, lower, weights
                    self._length, self._bend = length, bend

    def __call__(self, w: np.ndarray) -> np.ndarray:
        """The log-density less `peak`."""
        parts = np.array_split(w, 1 + len(w) * len(self._weights) // 200_000)
        found = [_kernel(own, self.points, self._length, False) @ self._weights for own in parts]
        return np.concatenate(found) + _base(w, self._bend)[0]

    def _doubt(self, w: np.ndarray) -> np.ndarray:
        shared = _kernel(w, self.points, self._length, False).T
        known = solve_triangular(self._lower, shared, lower=True, check_finite=False)
        return np.sqrt(np.maximum(1 - (known**2).sum(axis=0), 1e-16))

    def refine(self, tolerance: float, most: int) -> None:
        """Add points until several in a row were foreseen within `tolerance`."""
        rng, size, misses = np.random.default_rng(0), len(self.centre), list[float]()
        while self.error > tolerance and len(misses) < most:
            pool, proposed = self.proposal.draw(rng, 400 * min(size, 5))
            logs = self(pool)
            self.proposal = self.proposal.fitted(pool, logs - proposed)
            at = int(np.argmax(_TEMPER * logs + np.log(self._doubt(pool))))
            self._add(self.centre + self.axes @ pool[at])
            found = max(self.known[-1][1] - self.peak, -_DEEPEST)
            misses.append(abs(found - logs[at]) * np.exp(_TEMPER * min(max(found, logs[at]), 0)))
            self.error = max(misses[-size - 2 :]) if len(misses) >= size + 2 else np.inf
            self._fit()

    def draw(
        self, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Draws of z and their log-densities; and log of the integral, with its standard error."""
        for _ in range(2):
            pool, proposed = self.proposal.draw(rng, 4000)
            self.proposal = self.proposal.fitted(pool, self(pool) - proposed)
        pool, proposed = self.proposal.draw(rng, max(8 * count, 20_000))
        logs = self(pool)
        weights = np.exp(logs - proposed - (total := logsumexp(logs - proposed)))
        # Systematic resampling repeats no point whose weight is below 1 / count.
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)
        chosen = rng.permutation(np.minimum(chosen, len(pool) - 1))
        integral = self.peak + total - np.log(len(pool)) + np.linalg.slogdet(self.axes)[1]
        error = float(np.sqrt(max(weights @ weights - 1 / len(pool), 0)))
        return (
            self.centre + pool[chosen] @ self.axes.T,
            self.peak + logs[chosen],
            float(integral),
            error,
        )


def interpolation(points: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Weights (len(at), len(points)) that interpolate values at the points, exactly if linear."""
    from scipy.interpolate import RBFInterpolator

    if len(points) <= points.shape[1] or not points.size:
        return np.eye(len(points))[nearest(points, at)]
    return RBFInterpolator(points, np.eye(len(points)), smoothing=1e-8)(at)


def nearest(points: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For each of `at`, the number of the nearest point."""
    return ((points**2).sum(axis=1) - 2 * at @ points.T).argmin(axis=1)
