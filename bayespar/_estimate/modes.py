"""Whether NUTS weighed each mode rightly. Chains that all miss one agree, so R-hat cannot tell."""

from dataclasses import replace

import numpy as np

from bayespar._estimate.estimator import Estimator
from bayespar._estimate.exact import Integral
from bayespar._estimate.nuts import Draws
from bayespar._estimate.posterior import stack
from bayespar._likelihood import ReducedLikelihood
from bayespar._likelihood.reduced import RIVAL
from bayespar._spec.prior import Prior, is_proper, normal_stand_in
from bayespar._spec.variables import Priors

_POINTS = 4096


def _with_normal_coefficients(priors: Priors) -> Priors:
    """Quadrature takes only those, and their tails hardly move the modes."""
    each = dict(priors)
    for term in priors.terms:
        if is_proper(each[term]) and each[term].family not in ("Normal", "ScaledNormal"):
            mean, precision = normal_stand_in(each[term])
            each[term] = Prior("Normal", mu=mean, sigma=precision**-0.5)
    return replace(priors, each=each)


def missed_modes(estimator: Estimator, found: Draws) -> list[str]:
    """Warnings. Where a lattice model can have two modes, its draws are held against quadrature."""
    spec, likelihood = estimator.spec, estimator.likelihood
    if not isinstance(likelihood, ReducedLikelihood):
        best = estimator.maximum if spec.family is None else None
        if best is None or best.rival is None or best.rival.value < best.value - RIVAL:
            return []
        return [
            "The likelihood has two peaks of similar height, and NUTS may stay with one or weigh "
            "them wrongly. Compare them with fit(fixed=), or use priors that choose between them."
        ]
    if not spec.spatial or spec.adjusted or any(part.labels for part, _ in spec.region.parts):
        return []
    if len(spec.spatial) == 1 and len(likelihood.peaks({}, estimator.priors)) == 1:
        return []
    from arviz_stats.base import array_stats

    # A Fibonacci lattice covers the square far more evenly than random numbers would.
    steps = np.array([1 / _POINTS, (np.sqrt(5) - 1) / 2])[: len(spec.spatial)]
    chances = np.outer(np.arange(_POINTS) + 0.5, steps) % 1
    exact = Integral(likelihood, _with_normal_coefficients(estimator.priors)).theta(chances)
    draws = stack(spec, found.values)[:, spec.spatial]
    for name, ours, right in zip(spec.dependence.names, draws.T, exact.T, strict=True):
        chains = found.values[name]
        size = max(float(array_stats.ess(chains)) if chains.shape[1] >= 4 else 1.0, 1.0)
        below = np.searchsorted(np.sort(ours), np.sort(right)) / len(ours)
        gap = np.abs(below - (np.arange(_POINTS) + 0.5) / _POINTS).max()
        unvisited = np.mean((right < ours.min()) | (right > ours.max()))
        if gap > 0.02 + 2 / np.sqrt(size) or unvisited > 0.01 + 15 / size:
            return [
                f"NUTS misplaced about {max(gap, unvisited):.0%} of the posterior of {name}, as "
                'it does when there are two modes, whatever R-hat says. Use sample(method="exact").'
            ]
    return []
