"""A model's effects given y and its parameters, for quantities that depend on all at once."""

from collections.abc import Callable

import numpy as np

from bayespar._analysis.uncertainty import Sampled, Uncertainty, evenly_spaced
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.mixture import Mixture
from bayespar._likelihood import LaplaceLikelihood
from bayespar._likelihood.components import Given
from bayespar._spec.terms import effects_from, starts

_DRAWN_VALUES, _FEWEST_PAIRS, _MOST_PAIRS = 2_000_000, 25, 1000


def gaussian_moments(
    estimator: Estimator, params: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The exact mean and variance of `rows` times the effects of a Gaussian model's terms."""
    spec, values = estimator.spec, estimator.spec.working(params)
    each = zip(spec.terms, np.split(rows, starts(spec.terms)[1:], axis=1), strict=False)
    on_u = np.hstack(
        [(own.reshape(-1, t.z.shape[1]) @ t.root(values)).reshape(own.shape) for t, own in each]
    )
    factor = estimator.marginal.with_whole_effects.solver.at(params)
    mean = on_u @ factor.stationary_point()[: on_u.shape[1]]
    # The inverse of the bordered matrix also counts its last entry, which is the constant 1.
    variance = (on_u * factor.solve(on_u.T).T).sum(axis=1) - mean**2 / factor.pivots[-1]
    return mean, np.maximum(variance, 0)


def count_effects(
    estimator: Estimator, known: Uncertainty, most: int
) -> tuple[Callable[[np.ndarray, int], np.ndarray], float]:
    """From the parameters and their draw's number to equally likely effects, as columns.

    Also the Monte Carlo error, as a share of the spread, where `most` of a posterior's draws count.
    """
    spec, size = estimator.spec, int(starts(estimator.spec.terms)[-1])
    thinned = most**-0.5 * (most < len(known.points))
    if not size:
        return lambda params, draw: np.zeros((0, 1)), thinned
    if isinstance(known, Sampled) and not known.integrated:
        return lambda params, draw: known.effects[draw, :, None], thinned
    if isinstance(known, Sampled):
        chosen = evenly_spaced(len(known.points), most)
        each = Mixture.of(estimator, known.points).effects(chosen, seed=0)
        drawn = {
            int(chosen[at]): b
            for places, block in each
            for at, b in zip(places, block, strict=True)
        }
        return lambda params, draw: drawn[draw][:, None], thinned
    likelihood, count = estimator.likelihood, len(spec.design.names)
    assert isinstance(likelihood, LaplaceLikelihood)
    pairs = int(
        np.clip(_DRAWN_VALUES // (2 * max(size, len(spec.design.y))), _FEWEST_PAIRS, _MOST_PAIRS)
    )
    white = np.random.default_rng(0).standard_normal((size, pairs))

    def around_the_mode(params: np.ndarray, draw: int) -> np.ndarray:
        sites = likelihood.at_mode(params, np.zeros((count, count))).sites
        latent, x = likelihood.integral.latent, spec.design.x[spec.seen]
        given = Given.of(latent, likelihood.point(params), sites, x)
        mean, noise = given.mean + given.slopes @ params[:count], given.factor.colour(white).T
        return effects_from(spec.terms, spec.working(params), mean + np.vstack([noise, -noise])).T

    return around_the_mode, (2 * pairs) ** -0.5
