"""Sandwiches for maximum likelihood without dependence: least squares, Poisson and logit."""

import numpy as np

from bayespar._estimate.clustered import Sandwich
from bayespar._estimate.maximise import Maximum
from bayespar._estimate.meat import Meat
from bayespar._spec.spec import Spec


def linear_sandwich(spec: Spec, found: Maximum, meat: Meat) -> Sandwich:
    """H^-1 V H^-1, where row i has the score x_i r_i and the information v_i x_i x_i'."""
    design, k, trend = spec.design, len(spec.design.names), spec.trend(found.params)
    if spec.family is None:
        within, sigma2 = spec.dependence.within(), found.params[-1]
        x, v = within(design.x), design.case_weights / sigma2
        r = v * within(design.y - trend)
    else:
        seen = spec.seen
        x = design.x[seen]
        r, v, _ = spec.family.slopes(design.y[seen], trend[seen], spec.trials[seen], 0.0)
        meat = meat.on_rows(seen)
    x, free = x @ found.axes[:k], int((~found.invalid[:k]).sum())
    scores = x * meat.corrected(spec, r, free, lambda: v * (x**2).sum(axis=1))[:, None]
    if spec.family is None:
        squares = r**2 / v
        scores += np.outer(squares - squares.mean(), found.axes[-1] / (2 * sigma2))
    influence = scores @ found.axes.T
    cov = meat.of(influence)
    return cov, list(meat.facts), [*meat.warnings, *meat.repaired(cov, influence, k)]
