"""beta's posterior, where its log-likelihood is pull' beta - beta' precision beta / 2."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayespar._spec.prior import is_proper, to_scipy
from bayespar._spec.variables import Priors

_GRID = np.linspace(-12, 12, 961)
_SWEEPS = 100


class Coefficients(NamedTuple):
    """A normal distribution with covariance root root'.

    `log_volume` is log of the integral of prior times likelihood, over the likelihood at `mean`.
    `misfit` is the greatest skewness that a prior gives and that the normal lacks.
    """

    mean: np.ndarray
    root: np.ndarray
    log_volume: float
    misfit: float


class CoefficientPriors:
    """They are on `change` times the coefficients that the likelihood takes.

    A prior that is not normal is replaced by the normal one that gives the same posterior mean and
    variance (expectation propagation).
    """

    def __init__(self, priors: Priors, change: np.ndarray) -> None:
        self.priors, self.rows = priors, priors.rows @ change
        self.log_change = float(np.linalg.slogdet(change)[1])
        self.others = {
            j: to_scipy(prior)
            for j, prior in enumerate(priors[term] for term in priors.terms)
            if is_proper(prior) and prior.family not in ("Normal", "ScaledNormal")
        }

    def posterior(
        self, precision: np.ndarray, pull: np.ndarray, sigma2: float = 1.0
    ) -> Coefficients:
        rows, (centres, weights) = self.rows, self.priors.normal_stand_in(sigma2)
        pulls = weights * centres
        for _ in range(_SWEEPS):
            root = np.linalg.inv(
                np.linalg.cholesky(precision + rows.T @ (weights[:, None] * rows))
            ).T
            mean = root @ (root.T @ (pull + pulls @ rows))
            means, sds = rows @ mean, np.linalg.norm(rows @ root, axis=1)
            scales = np.log(np.where(weights > 0, weights / (2 * np.pi), 1))
            logs, moved, misfit = (scales - weights * (means - centres) ** 2) / 2, 0.0, 0.0
            for j, prior in self.others.items():
                steps = sds[j] * _GRID
                site = (pulls[j] - weights[j] * (means[j] + steps / 2)) * steps
                tilted = prior.logpdf(means[j] + steps) - site - _GRID**2 / 2
                total = logsumexp(tilted)
                logs[j], shares = total - logsumexp(-(_GRID**2) / 2), np.exp(tilted - total)
                shift = shares @ _GRID
                ratio = shares @ (_GRID - shift) ** 2
                added = max((1 / ratio - 1) / sds[j] ** 2, -weights[j])
                weights[j] += added / 2
                pulls[j] += (added * (means[j] + shift * sds[j]) + shift / sds[j]) / 2
                moved = max(moved, abs(shift), abs(added) * sds[j] ** 2)
                misfit = max(misfit, abs(shares @ (_GRID - shift) ** 3) / ratio**1.5)
            if moved < 1e-6:
                break
        volume = np.log(np.diag(root)).sum() + len(mean) * np.log(2 * np.pi) / 2 + self.log_change
        return Coefficients(mean, root, float(logs.sum() + volume), misfit)
