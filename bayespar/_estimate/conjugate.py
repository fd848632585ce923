"""p(y | theta), with beta integrated out analytically, and sigma2 too where that is possible."""

from dataclasses import dataclass
from math import lgamma

import numpy as np

from bayespar._errors import InputError
from bayespar._estimate.quadrature import Grid, locate
from bayespar._precision import Reduced
from bayespar._spec.prior import support, to_scipy
from bayespar._spec.variables import Priors

_LOG_2PI = np.log(2 * np.pi)
_BLOCK_VALUES = 2_000_000


@dataclass(frozen=True)
class _Regression:
    """The whitened coefficients b at each theta, before the priors that do not scale with sigma.

    They are N(centre, sigma2 root root'). Along `turn`, those priors are independent: each sees
    its own coordinate at a distance `misses` with standard deviation `sizes` sigma.
    """

    centre: np.ndarray
    squares: np.ndarray
    root: np.ndarray
    log_volume: np.ndarray
    turn: np.ndarray
    sizes: np.ndarray
    misses: np.ndarray


class Conjugate:
    """log of the integral of N(y | beta, theta, sigma2) p(beta, sigma2), less the log-Jacobian."""

    def __init__(self, reduced: Reduced, priors: Priors) -> None:
        each = [priors[term] for term in priors.terms]
        for term, prior in zip(priors.terms, each, strict=True):
            if prior.family not in ("Normal", "ScaledNormal", "Flat"):
                raise InputError(
                    'method="exact" integrates normal and flat priors on the coefficients, but '
                    f'{term} has {prior}. Use method="nuts".'
                )
        self.white, self.whitener = reduced.whitened, reduced.whitener
        means, precisions = priors.normal_stand_in()
        rows = np.column_stack([priors.rows @ self.whitener, means]) * np.sqrt(precisions)[:, None]
        self.scaled, self.fixed = (
            rows[[prior.family == family for prior in each]]
            for family in ("ScaledNormal", "Normal")
        )
        self.constant = float(np.linalg.slogdet(self.whitener)[1])
        self.constant += np.log(precisions[precisions > 0]).sum() / 2
        # A conjugate prior is one more observation, and each coefficient uses one up.
        self.freedom = reduced.nobs + len(self.scaled) - reduced.coefficients
        self.constant -= (self.freedom + len(self.fixed)) / 2 * _LOG_2PI

        self.power = 0.5 if "sigma" in priors else 1.0
        prior = priors["sigma" if "sigma" in priors else "sigma2"]
        self.prior, self.limits, self.shape, self.scale = None, (-np.inf, np.inf), 0.0, 0.0
        if prior.family == "LogFlat":
            self.constant -= np.log(2)
        elif prior.family == "InverseGamma" and self.power == 1:
            self.shape, self.scale = prior.parameters.values()
            self.constant += self.shape * np.log(self.scale) - lgamma(self.shape)
        else:
            with np.errstate(divide="ignore"):
                self.limits = tuple(np.log(support(prior)) / self.power + [1e-12, -1e-12])
            self.prior = to_scipy(prior)
        self.shape += self.freedom / 2
        self.closed = self.prior is None and not len(self.fixed)

    def _regression(self, theta: np.ndarray) -> _Regression:
        left, right = self.white.sides(theta)
        if len(self.scaled):
            extra = np.broadcast_to(self.scaled, (len(theta), *self.scaled.shape))
            left, right = (np.concatenate([side, extra], axis=1) for side in (left, right))
        gram = left[:, :, :-1].mT @ right
        # Scaling keeps the digits of an intercept that vanishes as rho nears 1.
        lengths = np.sqrt(np.abs(np.einsum("mii->mi", gram[:, :, :-1])))[:, :, None]
        values, vectors = np.linalg.eigh(gram[:, :, :-1] / lengths / lengths.mT)
        values = np.maximum(values, 1e-15)
        root = vectors / lengths / np.sqrt(values)[:, None]
        centre = root @ (root.mT @ gram[:, :, -1:])
        a, b = (side[:, :, -1] - (side[:, :, :-1] @ centre)[:, :, 0] for side in (left, right))
        volume = -np.log(lengths).sum(axis=(1, 2)) - np.log(values).sum(axis=1) / 2
        outer, sizes, turn = np.linalg.svd(self.fixed[:, :-1] @ root, full_matrices=False)
        misses = outer.mT @ (self.fixed[:, -1:] - self.fixed[:, :-1] @ centre)
        return _Regression(centre, (a * b).sum(axis=1), root, volume, turn, sizes, misses[:, :, 0])

    def _variance(self, found: _Regression) -> Grid:
        """The integrand over t = log sigma2 at each theta."""
        rate = self.scale + found.squares[:, None] / 2

        def density(t: np.ndarray) -> np.ndarray:
            sigma2 = np.exp(t)
            widths = 1 + sigma2[:, :, None] * found.sizes[:, None] ** 2
            priors = np.log(widths) + found.misses[:, None] ** 2 / widths
            total = -self.shape * t - rate / sigma2 - priors.sum(axis=2) / 2
            if self.prior is None:
                return total
            return (
                total + self.prior.logpdf(sigma2**self.power) + self.power * t + np.log(self.power)
            )

        # Priors that contradict the data can move sigma2 a long way from the residuals' variance.
        middle = np.clip(np.log(rate / self.shape), *self.limits)
        ends = np.clip(middle + np.array([-48.0, 48.0]), *self.limits)
        return Grid.of(density, locate(density, ends, 17), 65 if self.shape < 10 else 49)

    def _blocks(self, theta: np.ndarray) -> list[np.ndarray]:
        each = (self.white.left.shape[1] + 65) * self.white.left.shape[2]
        return np.array_split(theta, 1 + len(theta) * each // _BLOCK_VALUES)

    def log_density(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integral at each row of theta, and the relative error of any quadrature."""
        parts = []
        for block in self._blocks(theta):
            found = self._regression(block)
            if self.closed:
                value = lgamma(self.shape) - self.shape * np.log(self.scale + found.squares / 2)
                error = np.zeros(len(block))
            else:
                value, error = self._variance(found).integral()
            parts.append((self.constant + found.log_volume + value, error))
        values, errors = map(np.concatenate, zip(*parts, strict=True))
        return values, errors

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """beta and sigma2 from their posterior at each row of theta."""
        parts = []
        for block in self._blocks(theta):
            found, count = self._regression(block), len(block)
            if self.closed:
                sigma2 = (self.scale + found.squares / 2) / rng.gamma(self.shape, size=count)
            else:
                sigma2 = np.exp(
                    self._variance(found).quantiles(np.arange(count), rng.random(count))
                )
            sigma = np.sqrt(sigma2)[:, None]
            noise = rng.standard_normal(found.centre.shape)
            seen, pull = (found.turn @ noise)[:, :, 0], sigma * found.sizes
            moved = (pull * found.misses / np.hypot(1, pull) + seen) / np.hypot(1, pull)
            # The noise that the priors see is replaced, not corrected: it may shrink by 1e9.
            if len(self.fixed) < noise.shape[1]:
                noise = noise - found.turn.mT @ seen[:, :, None]
            else:
                noise = np.zeros_like(noise)
            noise = noise + found.turn.mT @ moved[:, :, None]
            white = (found.centre + sigma[:, :, None] * (found.root @ noise))[:, :, 0]
            parts.append((white @ self.whitener.T, sigma2))
        beta, sigma2 = map(np.concatenate, zip(*parts, strict=True))
        return beta, sigma2
