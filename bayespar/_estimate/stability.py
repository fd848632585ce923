"""The best point on the edge of stability, for an adjusted likelihood that rises all the way."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.maximise import Maximum
from bayespar._likelihood import Likelihood, ReducedLikelihood
from bayespar._likelihood.base import Fixed
from bayespar._likelihood.search import FINE
from bayespar._precision.region import MARGIN, inner_bounds


def maximum_on_edge(likelihood: Likelihood, found: Maximum, fixed: Fixed) -> Maximum:
    """Given rho, the stable region is a box in the roots at the two ends of the spectrum."""
    spec, dynamics = likelihood.spec, likelihood.spec.dynamics
    assert dynamics is not None
    if fixed.keys() & set(dynamics.positions):
        return found
    plain, objective, ends = ReducedLikelihood(spec), LogLikelihood(likelihood), dynamics.ends
    to_ends = np.vander(ends, len(ends), increasing=True)

    def params_at(place: np.ndarray) -> np.ndarray:
        rho, roots = np.split(place, [int(dynamics.has_rho)])
        lags = np.linalg.solve(to_ends, roots * (1 - rho.sum() * ends))
        known = {**fixed, **dict(zip(dynamics.positions, [*rho, *lags], strict=True))}
        return plain.at_theta(plain.peaks(known, None, FINE)[0].theta, known, unbiased=False)

    point = dynamics.point(found.params)
    start = [*point[: int(dynamics.has_rho)], *dynamics.end_roots(point)]
    bounds = [*inner_bounds(spec.dependence.bounds)[: int(dynamics.has_rho)]]
    bounds += [np.array([MARGIN - 1, 1 - MARGIN])] * len(ends)
    best = minimize(lambda at: -objective(params_at(at)) / spec.nobs, start, bounds=bounds).x
    llf = objective(params := params_at(best))
    return replace(found, params=params, value=llf, llf=llf, axes=found.axes * np.nan)
