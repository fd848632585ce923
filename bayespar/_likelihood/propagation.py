"""beta and a count model's effects given y and the other parameters, as a normal distribution q.

Laplace's approximation takes each response's site from its slopes at the mode. That misses the
posterior mean by an amount that does not shrink as the map grows, while the posterior does. So the
sites are corrected until each eta has the mean and variance that it would have with its true
density in place of its site t (expectation propagation, Minka 2001). Then

    log p(y) ~ log of the integral with the sites + sum_i log E_q[p(y_i | eta_i) / t_i(eta_i)],

which is stationary in the sites. So one factorisation is enough where they start near.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from bayespar._likelihood.coefficients import CoefficientPriors, Coefficients
from bayespar._likelihood.components import Given, Sites
from bayespar._likelihood.laplace import LaplaceLikelihood
from bayespar._spec.priors import overall_level
from bayespar._spec.variables import Priors

_NODES, _WEIGHTS = hermegauss(17)
_POWERS = np.vander(_NODES, 5, increasing=True).T * _WEIGHTS / _WEIGHTS.sum()
_PASSES, _PROBES, _STEP = 60, 32, 1e-6


class Tilted(NamedTuple):
    """Each eta with its true density in place of its site, in the units that q gives it."""

    log_ratio: np.ndarray
    shift: np.ndarray
    variance: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray


@dataclass(frozen=True, eq=False)
class Approximation:
    """q at some `sites`, under which each eta has `mean` and `variance`. `renewed` are better.

    `value` is log p(y) less log|K| / 2, and `gradient` is in the point. `moved` is each eta's slope
    along the columns of beta's root. `mismatch` is how far q was from its fixed point.
    """

    value: float
    gradient: np.ndarray
    beta: Coefficients
    sites: Sites
    renewed: Sites
    mean: np.ndarray
    variance: np.ndarray
    tilted: Tilted
    mismatch: float
    given: Given
    loadings: sparse.csr_array
    moved: np.ndarray

    def left_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each eta's mean and variance given the other responses, and its own's log-density."""
        (weights, pulls), variance = self.sites, self.variance
        slope, kept = pulls - weights * self.mean, np.maximum(1 - weights * variance, 1e-12)
        density = self.tilted.log_ratio + (np.log(kept) - slope**2 * variance / kept) / 2
        return self.mean - slope * variance / kept, variance / kept, density

    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows on which to measure what q neglects, and weights that carry their sum to all."""
        count = len(self.mean)
        if count <= 2 * _PROBES:
            return np.arange(count), np.ones(count)
        sizes = np.abs(self.tilted.skewness) + 0.2 * np.abs(self.tilted.skewness).mean() + 1e-12
        # In the order of their values, so that the order of the rows does not matter.
        order, levels = np.argsort(self.mean), (np.arange(_PROBES) + 0.5) / _PROBES
        rows = order[np.searchsorted(np.cumsum(sizes[order]), levels * sizes.sum())]
        return rows, sizes.sum() / sizes[rows] / _PROBES

    def neglected(self, rows: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        """The next term of log p(y), and the greatest skewness that q lacks, in an eta or in beta.

        With c the correlations of eta, the term is the sum over pairs of skewness_i skewness_j
        c^3 / 12 and kurtosis_i kurtosis_j c^4 / 48 (Opper, Paquet and Winther 2013).
        """
        c, sds, (*_, skewness, kurtosis) = self.loadings, np.sqrt(self.variance), self.tilted
        shared = c @ self.given.factor.solve(c[rows].T.toarray()) + self.moved @ self.moved[rows].T
        shared /= np.outer(sds, sds[rows])
        shared[rows, np.arange(len(rows))] = 0
        cubes = shared * shared * shared
        third, fourth = skewness @ cubes, kurtosis @ (cubes * shared)
        term = weights @ (skewness[rows] * third / 12 + kurtosis[rows] * fourth / 48)
        return float(term), float(np.abs(third).max())

    def skewness_of(self, directions: np.ndarray) -> np.ndarray:
        """That of `directions @ beta`, which the responses' skewness gives it."""
        axes = directions @ self.beta.root
        shared = (
            self.moved @ (axes.T / np.linalg.norm(axes, axis=1)) / np.sqrt(self.variance)[:, None]
        )
        return self.tilted.skewness @ (shared * shared * shared)


class Propagation:
    def __init__(self, likelihood: LaplaceLikelihood, priors: Priors) -> None:
        self.likelihood, self.integral = likelihood, likelihood.integral
        self.priors = CoefficientPriors(priors, likelihood.spec.coefficients.change)

    def first_sites(self, params: np.ndarray) -> Sites:
        """From the slopes at a guess between each response and the overall rate."""
        integral, level = self.integral, overall_level(self.likelihood.spec)
        counts, extras, guess = (
            integral.counts,
            integral.family.extras(params),
            integral.counts.guess(),
        )
        weights = np.maximum(counts.slopes(guess, extras)[1], 0)
        eta = level + (guess - integral.offset - level) * weights / (weights + 2)
        first, second, _ = counts.slopes(eta + integral.offset, extras)
        return Sites(np.abs(second), first + np.abs(second) * eta)

    def at(self, params: np.ndarray, sites: Sites, tolerance: float) -> Approximation:
        """Renew the sites until the mismatch is below `tolerance`, or can be made no smaller."""
        point, share = self.likelihood.point(params), 1.0
        try:
            best = self._once(point, sites)
        except np.linalg.LinAlgError:
            best = self._once(point, self.first_sites(params))
        for _ in range(_PASSES):
            if best.mismatch < tolerance or share < 0.01:
                break
            each = zip(best.sites, best.renewed, strict=True)
            try:
                found = self._once(point, Sites(*(old + share * (new - old) for old, new in each)))
            except np.linalg.LinAlgError:
                found = best
            if found.mismatch < best.mismatch:
                best, share = found, min(1.0, 1.3 * share)
            elif found is not best and found.mismatch < 2 * best.mismatch and share < 0.3:
                best = found
            else:
                share /= 2
        return best

    def _tilt(
        self, point: np.ndarray, sites: Sites, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[Tilted, np.ndarray]:
        """By Gauss-Hermite nodes on q, with the slope of log p(y) in the family's parameters."""
        counts, family, steps = (
            self.integral.counts,
            self.integral.family,
            np.outer(_NODES, np.sqrt(variance)),
        )
        eta = mean + self.integral.offset + steps
        densities = counts.log_density(eta, family.extras(point))
        logs = densities - (sites.pulls - sites.weights * (mean + steps / 2)) * steps
        peak = (logs + np.log(_WEIGHTS)[:, None]).max(axis=0)
        ratios = np.exp(logs - peak)
        total, *sums = _POWERS @ ratios
        a, b, c, d = np.array(sums) / total
        spread = np.maximum(b - a * a, 0.05)
        third, fourth = c - 3 * a * b + 2 * a * a * a, d - 4 * a * c + a * a * (6 * b - 3 * a * a)
        tilted = Tilted(
            peak + np.log(total), a, spread, third / spread**1.5, fourth / spread**2 - 3
        )
        slopes = np.zeros(len(family.extra_names))
        for j in range(-len(slopes), 0):
            step = (
                _STEP * (np.arange(len(point)) == len(point) + j) * min(1, abs(1 - point[j]) + 1e-3)
            )
            change = counts.log_density(eta, family.extras(point + step)) - densities
            slopes[j] = (_POWERS[0] @ (ratios * np.nan_to_num(change)) / total).sum() / step[j]
        return tilted, slopes

    def _once(self, point: np.ndarray, sites: Sites) -> Approximation:
        latent, x, (weights, pulls) = self.integral.latent, self.integral.x, sites
        (values, c), given = latent.loadings(point), Given.of(latent, point, sites, x)
        along = x + c @ given.slopes
        beta = self.priors.posterior((weights * x.T) @ along, pulls @ along)
        u, moved, carried = (
            given.mean + given.slopes @ beta.mean,
            along @ beta.root,
            given.slopes @ beta.root,
        )
        mean, inverse = x @ beta.mean + c @ u, given.factor.inverse()
        spread = latent.covariances(inverse, values)
        variance = np.maximum((spread * values).sum(axis=1) + (moved**2).sum(axis=1), 1e-30)
        with np.errstate(all="ignore"):
            tilted, of_extras = self._tilt(point, sites, mean, variance)
        if not np.isfinite(tilted.log_ratio.sum()):
            raise np.linalg.LinAlgError("The responses have no density at these effects.")

        # A site may widen q, as an inflated zero's does, but only to twice the variance without it.
        added = np.maximum((1 / tilted.variance - 1) / variance, -(weights + 1 / variance) / 2)
        force = tilted.shift / np.sqrt(variance) * (1 + added * variance)
        renewed = Sites(weights + added, pulls + force + added * mean)
        of_beta = force @ moved
        step = given.factor.solve(c.T @ force)
        change, step = c @ step + moved @ of_beta, step + carried @ of_beta
        value = (
            tilted.log_ratio.sum() + beta.log_volume + (force @ change - force**2 @ variance) / 2
        )
        value -= (u @ latent.prior_times(point, u) + given.factor.logdet) / 2
        mismatch = (force @ change + ((added * variance) ** 2).sum() / 2) / 2

        u, residuals = u + step, pulls + force - weights * (mean + change)
        spread = spread + np.einsum("iak,ik->ia", carried[latent.columns], moved)
        of_values = residuals[:, None] * u[latent.columns] - weights[:, None] * spread
        outer = [(vector, vector) for vector in (u, *carried.T)]
        gradient = latent.gradient(len(point), inverse, outer, of_values)
        gradient[len(point) - len(of_extras) :] = of_extras
        beta = beta._replace(mean=beta.mean + beta.root @ of_beta)
        own = mean, variance, tilted, float(mismatch), given, c, moved
        return Approximation(float(value), gradient, beta, sites, renewed, *own)
