"""A count model's linear predictor eta on any rows, given y: under a fit, or either posterior."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from bayespar._algebra.pattern import Symmetric
from bayespar._analysis.normals import Predictor
from bayespar._analysis.surrogate import interpolate
from bayespar._analysis.uncertainty import Estimated, Sampled, Uncertainty
from bayespar._errors import InputError
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.mixture import Mixture
from bayespar._likelihood import LaplaceLikelihood
from bayespar._likelihood.components import Component, Given, Readout
from bayespar._likelihood.effects import DrawnEffects
from bayespar._likelihood.latent import LatentPrecision
from bayespar._progress import progress
from bayespar._spec.terms import Term, design_matrix, starts

REPLICATES = 2000
_NODES, _WEIGHTS = hermegauss(40)
_GOLDEN = (np.sqrt(5) - 1) / 2


class Eta:
    """Some rows' eta. Moments come from `nodes` and `weights`, and replicates from `draws`.

    Each node and each draw has its row of `params`, for the family's own parameters.
    """

    nodes: np.ndarray
    weights: np.ndarray
    params: np.ndarray

    @property
    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Equally likely values, with their parameters."""
        return self.nodes, self.params

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.quantile(self.nodes, levels, axis=0)

    def above(self, limit: np.ndarray | float) -> np.ndarray:
        return (self.nodes > limit).mean(axis=0)

    def summary(self, alpha: float, function: Callable = np.asarray) -> np.ndarray:
        """`COLUMNS` of an increasing function of it."""
        mean = self.weights @ (values := function(self.nodes))
        sd = np.sqrt(self.weights @ (values - mean) ** 2)
        ends = function(self.quantiles(np.array([alpha / 2, 1 - alpha / 2])))
        return np.column_stack([mean, sd, *ends])


class Drawn(Eta):
    def __init__(self, draws: np.ndarray, params: np.ndarray) -> None:
        self.nodes, self.params, self.weights = draws, params, np.full(len(draws), 1 / len(draws))


class Mixed(Eta):
    """A mixture with these `shares`, whose parts have the `moments` mean, variance and skewness.

    A part is mean + sd T(z), where z is standard normal and T is exp(skewness z / 3), standardised.
    """

    def __init__(self, shares: np.ndarray, moments: np.ndarray, params: np.ndarray) -> None:
        self.shares, self.mean, self.variance, self._params = shares, moments[0], moments[1], params
        self._rate = np.copysign(np.clip(np.abs(moments[2]) / 3, 1e-13, 0.4), moments[2])
        self._scale = np.sqrt(self.variance / np.expm1(self._rate**2)) * np.sign(self._rate)
        self.nodes = self._at(_NODES[:, None, None]).reshape(-1, moments.shape[2])
        self.weights = np.outer(_WEIGHTS / _WEIGHTS.sum(), shares).ravel()
        self.params = np.tile(params, (len(_NODES), 1))

    def _at(self, z: np.ndarray | float, parts: np.ndarray | slice = slice(None)) -> np.ndarray:
        rate = self._rate[parts]
        return self.mean[parts] + self._scale[parts] * np.expm1(rate * (z - rate / 2))

    @cached_property
    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        each = np.arange(REPLICATES)
        parts = np.searchsorted(np.cumsum(self.shares)[:-1], each * _GOLDEN % 1)
        return self._at(ndtri((each[:, None] + 0.5) / REPLICATES), parts), self._params[parts]

    def above(self, limit: np.ndarray | float) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.maximum((limit - self.mean) / self._scale, -1)
            z = np.log1p(gaps) / self._rate + self._rate / 2
        return self.shares @ np.where(self.variance > 0, ndtr(-z), self.mean > limit)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.array([self._quantile(float(ndtri(level))) for level in levels])

    def _quantile(self, z: float) -> np.ndarray:
        """By false position between the parts' own, on the normal scale, which is near linear."""

        def gap(x: np.ndarray) -> np.ndarray:
            return -ndtri(np.clip(self.above(x), 1e-15, 1 - 1e-15)) - z

        each = self._at(z)
        if len(each) == 1:
            return each[0]
        a, b = each.min(axis=0), each.max(axis=0)
        at_a, at_b = gap(a), gap(b)
        for _ in range(30):
            x = b - np.divide(at_b * (b - a), at_b - at_a, np.zeros(len(a)), where=at_b != at_a)
            crossed = (at_x := gap(x)) * at_b < 0
            a, at_a, b, at_b = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2), x, at_x
            if (np.abs(at_b * (b != a)) < 1e-7).all():
                break
        return b


Source = Callable[[slice], Eta]
"""From a block of rows to their eta."""


def eta_source(
    estimator: Estimator,
    known: Uncertainty,
    rows: Predictor,
    *,
    wider: Sequence[Term] | None = None,
    centred: bool = False,
    seed: np.random.Generator | int = 0,
) -> Source:
    """`wider` are the fitted rows' terms, if those of `rows` have more levels than the model's own.

    With `centred`, what the terms add is taken from its mean over the rows.
    """
    if isinstance(known, Sampled) and not known.integrated:
        return _from_draws(
            DrawnEffects(estimator.spec, known.points, known.effects), rows, centred, seed
        )
    shares, components = _components(estimator, known)
    moments = _moments(estimator, components, rows, wider, centred)
    moments[0] += rows.offset
    params = np.array([component.params for component in components])
    return lambda block: Mixed(shares, moments[..., block], params)


def fitted_source(estimator: Estimator, known: Uncertainty, offset: np.ndarray) -> Source:
    """That of the model's own rows, with this offset."""
    spec = estimator.spec
    rows = Predictor(spec.design.x, offset, spec.terms)
    if not (isinstance(known, Sampled) and known.integrated):
        return eta_source(estimator, known, rows)
    mixture = Mixture.of(estimator, known.points)
    moments = np.zeros((3, len(mixture.shares), len(offset)))
    if not spec.complete:
        moments = _moments(estimator, mixture.components, rows, None, False)
    moments[..., spec.seen] = mixture.marginals[:3]
    moments[0] += offset
    params = np.array([component.params for component in mixture.components])
    return lambda block: Mixed(mixture.shares, moments[..., block], params)


def block_height(known: Uncertainty) -> int:
    """About how many values a source holds for each row."""
    return max(len(known.points), REPLICATES)


def _components(estimator: Estimator, known: Uncertainty) -> tuple[np.ndarray, list[Component]]:
    if isinstance(known, Sampled):
        mixture = Mixture.of(estimator, known.points)
        return mixture.shares, mixture.components
    assert isinstance(known, Estimated) and isinstance(estimator.likelihood, LaplaceLikelihood)
    k = len(estimator.spec.design.names)
    params, cov = known.points[0], known.cov[:k, :k]
    if not np.isfinite([*params, *np.diag(cov)]).all():
        raise InputError("These estimates or their errors are not finite. Use sample() instead.")
    return np.ones(1), [estimator.likelihood.at_mode(params, cov)]


def _moments(
    estimator: Estimator,
    components: Sequence[Component],
    rows: Predictor,
    wider: Sequence[Term] | None,
    centred: bool,
) -> np.ndarray:
    """(3, components, rows), with no offset and no skewness."""
    spec, likelihood, readout = (
        estimator.spec,
        estimator.likelihood,
        Readout(rows.x, rows.terms, centred),
    )
    assert isinstance(likelihood, LaplaceLikelihood)
    latent, x = likelihood.integral.latent, spec.design.x[spec.seen]
    if grown := wider is not None and starts(wider)[-1] > latent.size:
        likelihood = LaplaceLikelihood(spec := replace(spec, terms=tuple(wider or ())))
    if grown or not latent.pattern.holds(*readout.pairs):
        terms = [term.on_rows(spec.seen) for term in spec.terms]
        latent = LatentPrecision(terms, len(x), x.shape[1], readout.pairs)
    moments = np.zeros((3, len(components), len(rows.x)))
    with progress("Effects over the posterior", len(components)) as advance:
        for j, component in enumerate(components):
            point = likelihood.point(component.params)
            given = Given.of(latent, point, component.sites, x)
            moments[:2, j] = readout.moments(latent, point, given, component)
            advance()
    return moments


def _from_draws(
    drawn: DrawnEffects, rows: Predictor, centred: bool, seed: np.random.Generator | int
) -> Source:
    noise = np.random.default_rng(seed).standard_normal((len(rows.terms), len(drawn.params)))
    each = [_TermDraws(drawn, j, term, noise[j]) for j, term in enumerate(rows.terms)]
    level = np.zeros((len(drawn.params), 1))
    if centred:
        level[:, 0] = drawn.effects @ design_matrix(rows.terms, len(rows.x)).mean(axis=0)

    def source(block: slice) -> Eta:
        trend = drawn.trend(rows.x[block], rows.offset[block]) - level
        return Drawn(sum((own(block) for own in each), trend), drawn.params)

    return source


class _TermDraws:
    """Draws of what one term adds to some rows. A level that was not fitted takes `noise`."""

    def __init__(self, drawn: DrawnEffects, number: int, term: Term, noise: np.ndarray) -> None:
        self.drawn, self.term, self.noise = drawn, term, noise[:, None]
        self.fitted, self.first = drawn.spec.terms[number], starts(drawn.spec.terms)[number]

    def _at(self, codes: np.ndarray, z: np.ndarray) -> np.ndarray:
        rows = design_matrix([replace(self.fitted, codes=codes, z=z)], len(codes))
        return self.drawn.times(rows, self.first)

    @cached_property
    def _known(self) -> pd.Index:
        return pd.Index(self.term.levels.get_indexer(self.fitted.levels))

    @cached_property
    def _variances_in_space(self) -> tuple[np.ndarray, np.ndarray]:
        """Weights and values whose product is each unit's variance at each draw."""
        space = self.fitted.between.factors[0][0]
        theta = self.fitted.theta(self.drawn.values)[:, : space.size]

        def logs(draw: int) -> np.ndarray:
            factor = Symmetric(space.precision(theta[draw]), space.constraints).factorise()
            return np.log(factor.variances())[:, None]

        if not space.size:
            return np.ones((len(theta), 1)), logs(0).T
        # A variance has a pole on the edge of the region.
        gaps = np.log1p(-space.reach(theta))[:, None]
        values, weights, _ = interpolate(logs, theta * (1 - gaps))
        return weights, values[..., 0]

    def __call__(self, block: slice) -> np.ndarray:
        term = self.term.on_rows(block)
        if len(term.levels) == len(self.fitted.levels):
            return self._at(term.codes, term.z)
        codes = self._known.get_indexer(term.codes)
        total, new, values = self._at(codes.clip(0), term.z), codes < 0, self.drawn.values
        theta, z = self.fitted.theta(values), term.z[new]
        pieces, share, units = term.between.extrapolation(
            theta, self._known.to_numpy(), term.codes[new]
        )
        if units is not None:
            weights, logs = self._variances_in_space
            share = share * np.exp(weights @ logs[:, units])
        covariance = self.fitted.covariance.matrix(self.fitted.components(values))
        spread = np.sqrt(np.einsum("ia,dab,ib->di", z, covariance, z) * share) * self.noise
        total[:, new] = sum((weight * self._at(places, z) for places, weight in pieces), spread)
        return total
