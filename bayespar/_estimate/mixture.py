"""A count model's effects under a posterior that holds its parameters alone.

The draws are gathered into a few clusters. At the centre of each, beta and the effects have the
normal distribution of `Propagation`. Everything about single units then comes from those normals,
so nothing of the size draws x units is needed.
"""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayespar._estimate.emulator import interpolation, nearest
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.unconstrained import Unconstrained
from bayespar._likelihood import LaplaceLikelihood
from bayespar._likelihood.components import Component, Given, Sites
from bayespar._likelihood.effects import replicate
from bayespar._likelihood.pointwise import Pointwise
from bayespar._likelihood.propagation import Propagation
from bayespar._progress import progress
from bayespar._spec.terms import effects_from, starts

_MOST, _WORK, _MISMATCH, _BLOCK_VALUES = 48, 150_000, 0.005, 1_000_000


def _centres(white: np.ndarray, count: int) -> np.ndarray:
    """Lloyd's clusters of white points, started along the widest axis so that no seed is needed."""
    distinct = np.unique(white, axis=0)
    centres = distinct[np.linspace(0, len(distinct) - 1, 2 * count + 1).astype(int)[1::2]]
    for _ in range(25):
        owners = np.unique(nearest(centres, white), return_inverse=True)[1]
        sizes = np.bincount(owners)
        centres = np.array([np.bincount(owners, column) for column in white.T]).T / sizes[:, None]
    return centres


class Marginals(NamedTuple):
    """Arrays (cluster, row with a response): eta less its offset, given y or the other rows."""

    mean: np.ndarray
    variance: np.ndarray
    skewness: np.ndarray
    mean_without: np.ndarray
    variance_without: np.ndarray
    log_density: np.ndarray


class Mixture(Pointwise):
    """Draw i belongs to the cluster `owners[i]`, and each cluster has its `shares` of them."""

    def __init__(self, estimator: Estimator, params: np.ndarray) -> None:
        assert isinstance(estimator.likelihood, LaplaceLikelihood)
        self.spec, self.likelihood, self.params = estimator.spec, estimator.likelihood, params
        self._priors, self._space = (
            estimator.priors,
            Unconstrained(estimator.spec, estimator.priors),
        )

    @classmethod
    def of(cls, estimator: Estimator, params: np.ndarray) -> "Mixture":
        """The last one is kept, since it depends on nothing but the draws."""
        key = hashlib.sha256(np.ascontiguousarray(params)).digest()
        if estimator.last_mixture is None or estimator.last_mixture[0] != key:
            estimator.last_mixture = key, cls(estimator, params)
        found = estimator.last_mixture[1]
        assert isinstance(found, cls)
        return found

    @cached_property
    def _clusters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each one's z; and each draw's cluster, and its place and theirs in white coordinates."""
        z, spec = self._space.of(self.params), self.spec
        # Normal scores draw in the long tails of z, along which nothing else changes.
        scores, order = ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z, axis=0)
        ranks = [np.searchsorted(*pair) for pair in zip(order.T, z.T, strict=True)]
        normal = scores[np.transpose(ranks).astype(int)].reshape(z.shape)
        left, sizes, turn = np.linalg.svd(normal - normal.mean(axis=0), full_matrices=False)
        kept = sizes > 1e-9 * np.sqrt(len(z))
        white = left[:, kept] * np.sqrt(len(z))
        if not kept.any():
            return z[:1], np.zeros(len(z), int), white, white[:1]
        count = np.clip(_WORK // (len(spec.seen) + starts(spec.terms)[-1]), kept.sum() + 2, _MOST)
        centres = _centres(white, int(count))
        used, owners = np.unique(nearest(centres, white), return_inverse=True)
        centres = centres[used]
        if len(centres) > kept.sum():
            # Centres vary less than their draws, so they are moved apart until they vary as much.
            values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(centres[owners].T, ddof=0)))
            centres = centres @ (vectors / np.sqrt(np.maximum(values, 0.2))) @ vectors.T
        placed = normal.mean(axis=0) + centres * sizes[kept] @ turn[kept] / np.sqrt(len(z))
        each = [np.interp(own, scores, known) for own, known in zip(placed.T, order.T, strict=True)]
        return np.transpose(each), owners, white, centres

    @property
    def owners(self) -> np.ndarray:
        return self._clusters[1]

    @property
    def shares(self) -> np.ndarray:
        return np.bincount(self.owners) / len(self.owners)

    @cached_property
    def _solved(self) -> tuple[list[Component], Marginals]:
        (z, _, _, centres), change = self._clusters, self.spec.coefficients.change
        propagation, every = Propagation(self.likelihood, self._priors), self._space.params(z)
        components: dict[int, Component] = {}
        marginals = np.empty((len(Marginals._fields), len(z), len(self.spec.seen)))
        with progress("Effects over the posterior", len(z)) as advance:
            for j in np.argsort((centres**2).sum(axis=1)).tolist():
                params, done = every[j], list(components)
                sites: Sites = (
                    components[done[nearest(centres[done], centres[j, None])[0]]].sites
                    if done
                    else propagation.first_sites(params)
                )
                found = propagation.at(params, sites, _MISMATCH)
                params[: len(change)], root = change @ found.beta.mean, change @ found.beta.root
                components[j], tilted = (
                    Component(params, root @ root.T, found.renewed),
                    found.tilted,
                )
                mean = found.mean + tilted.shift * np.sqrt(found.variance)
                marginals[:, j] = (
                    mean,
                    found.variance * tilted.variance,
                    tilted.skewness,
                    *found.left_out(),
                )
                advance()
        return [components[j] for j in range(len(z))], Marginals(*marginals)

    @property
    def components(self) -> list[Component]:
        return self._solved[0]

    @property
    def marginals(self) -> Marginals:
        return self._solved[1]

    @cached_property
    def _weights(self) -> np.ndarray:
        return interpolation(self._clusters[3], self._clusters[2])

    def log_density(self, units: np.ndarray) -> np.ndarray:
        """Given the other responses and the variances, with beta and the effects integrated out."""
        return self._weights @ self.marginals.log_density[:, np.searchsorted(self.spec.seen, units)]

    def replicates(self, units: np.ndarray, seed: int) -> np.ndarray:
        at, own = np.ix_(self.owners, np.searchsorted(self.spec.seen, units)), self.marginals
        mean = own.mean_without[at] + self.spec.design.offset[units]
        return replicate(self.spec, units, seed, mean, own.variance_without[at], self.params)

    def effects(self, draws: np.ndarray, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some places in `draws`, and joint draws of all the effects given beta at those."""
        spec, latent = self.spec, self.likelihood.integral.latent
        for j in np.unique(self.owners[draws]):
            component, own = self.components[j], np.flatnonzero(self.owners[draws] == j)
            point, values = self.likelihood.point(component.params), spec.working(component.params)
            given = Given.of(latent, point, component.sites, spec.design.x[spec.seen])
            for places in np.array_split(own, 1 + len(own) * latent.size // _BLOCK_VALUES):
                streams = (
                    np.random.default_rng([seed, 1, draw]) for draw in draws[places].tolist()
                )
                white = np.reshape(
                    [rng.standard_normal(latent.size) for rng in streams], (-1, latent.size)
                )
                beta = self.params[draws[places], : given.slopes.shape[1]]
                u = given.mean + beta @ given.slopes.T + given.factor.colour(white.T).T
                yield places, effects_from(spec.terms, values, u)
