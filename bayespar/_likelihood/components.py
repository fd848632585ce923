"""A normal distribution of a count model's effects given y, at one value of its parameters.

Each response's log-density is replaced by a site, pull eta - weight eta^2 / 2, where eta leaves out
the offset. Sites say nothing of the effects' levels, so they serve a model with more levels too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayespar._algebra.pattern import Factor
from bayespar._likelihood.latent import LatentPrecision, pairs_of
from bayespar._spec.terms import Term, by_rows, loadings


class Sites(NamedTuple):
    weights: np.ndarray
    pulls: np.ndarray


class Component(NamedTuple):
    """The parameters, the covariance of beta about its value among them, and the sites."""

    params: np.ndarray
    cov: np.ndarray
    sites: Sites


class Given(NamedTuple):
    """u | beta ~ N(mean + slopes beta, P^-1), where beta multiplies the columns x that gave it."""

    factor: Factor
    mean: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, latent: LatentPrecision, point: np.ndarray, sites: Sites, x: np.ndarray) -> "Given":
        values, c = latent.loadings(point)
        factor = latent.factorise(point, values, sites.weights)
        solved = factor.solve(c.T @ np.column_stack([sites.pulls, -sites.weights[:, None] * x]))
        return cls(factor, solved[:, 0], solved[:, 1:])


class Readout:
    """x beta + Z b for some rows, where `terms` are as those rows see them.

    With `centred`, Z b is taken from its mean over the rows.
    """

    def __init__(self, x: np.ndarray, terms: Sequence[Term], centred: bool = False) -> None:
        columns, z = loadings(terms, len(x))
        self._used = np.repeat([t.z.any() for t in terms], [t.z.shape[1] for t in terms]).astype(
            bool
        )
        self.x, self.columns, self.z, self.centred = x, columns[:, self._used], z, centred
        self.pairs = pairs_of(self.columns)

    def moments(
        self, latent: LatentPrecision, point: np.ndarray, given: Given, component: Component
    ) -> tuple[np.ndarray, np.ndarray]:
        """Their mean and variance."""
        values = (self.z @ latent.root(point))[:, self._used]
        rows = by_rows(self.columns, values, latent.size)
        inverse = given.factor.inverse()[latent.pattern.places(*self.pairs)]
        variance = np.einsum("ia,iab,ib->i", values, inverse, values)
        mean, slopes = rows @ given.mean, rows @ given.slopes
        if self.centred:
            shared = rows @ given.factor.solve(rows.mean(axis=0))
            variance += shared.mean() - 2 * shared
            mean, slopes = mean - mean.mean(), slopes - slopes.mean(axis=0)
        slopes = slopes + self.x
        variance += ((slopes @ component.cov) * slopes).sum(axis=1)
        return mean + slopes @ component.params[: self.x.shape[1]], np.maximum(variance, 0)
