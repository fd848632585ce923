"""Small models with known parameters, and the dense answers to compare them with."""

from functools import cache

import numpy as np
import xarray as xr

import bayespar as bp
from tests import dense

THETA = {"OLS": [], "SAC": [0.5, -0.3], "DCAR": [0.7, -0.2]}


def parameters(model, name):
    """Arbitrary values, by name and as (beta, theta, sigma2)."""
    names, theta = model._spec.names, THETA.get(name, [0.6])
    beta = np.cos(np.arange(len(names) - len(theta) - 1.0)) + 0.5
    return dict(zip(names, [*beta, *theta, 1.7], strict=True)), (beta, theta, 1.7)


def named(links, ids=None):
    return bp.Weights(links, ids=range(len(links)) if ids is None else ids)


def conditional(mean, cov, y, new):
    """The textbook normal of y[new] given the rest: its mean and variances."""
    old = np.setdiff1d(np.arange(len(y)), new)
    gain = np.linalg.solve(cov[np.ix_(old, old)], cov[np.ix_(old, new)]).T
    left = cov[np.ix_(new, new)] - gain @ cov[np.ix_(old, new)]
    return mean[new] + gain @ (y - mean)[old], np.diag(left)


def posterior(model, draws):
    """Rows of parameters as the DataTree of one chain."""
    beta, theta, sigma2 = model._spec.split(np.asarray(draws)[None])
    variables = {"beta": (("chain", "draw", "term"), beta), "sigma2": (("chain", "draw"), sigma2)}
    for part, place in model._spec.dependence.parts:
        own = theta[..., place]
        variables[part.variable] = (
            (("chain", "draw", "direction"), own)
            if part.labels
            else (("chain", "draw"), own[..., 0])
        )
    group = xr.Dataset(variables, {"term": list(model._design.names)})
    return xr.DataTree.from_dict({"posterior": group})


def scatter(model, name, count=300):
    """Wide draws around `parameters`, inside the admissible region."""
    centre = np.array(list(parameters(model, name)[0].values()))
    return centre + np.random.default_rng(1).uniform(-0.29, 0.29, (count, len(centre)))


def jacobian(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.column_stack([function(point + s) - function(point - s) for s in steps]) / (2 * step)


@cache
def columbus(name, durbin=False):
    data, weights = bp.datasets.columbus()
    return dense.model(name, dense.COLUMBUS, data, weights, durbin=durbin).fit()
