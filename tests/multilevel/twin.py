"""A multilevel model as one dense multivariate normal, and a small data set to try it on."""

import numpy as np
import pandas as pd
from scipy import stats

from bayespar._estimate.coordinates import LogLikelihood
from bayespar._models.results import as_vector
from tests.dense import standardise

ERRORS = ("iid", "sar", "car", "lag", "simar", "ar1", "ma1", "random_walk")
FORMULA = "y ~ x * z + (1 + x | g)"
G = np.array([[0.8, -0.2], [-0.2, 0.5]])
COMPONENTS = {"var[Intercept | g]": 0.8, "cov[Intercept, x | g]": -0.2, "var[x | g]": 0.5}
BETA = {"Intercept": 1.0, "x": 2.0, "z": -1.0, "x:z": 0.5}


def table(sizes=(1, 2, 5, 9, 7, 12, 6, 10, 8, 11, 9, 10), seed=0):
    """Unbalanced groups in shuffled rows, and links that also run between groups."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    n, m = len(g), len(sizes)
    links = np.triu((rng.random((n, n)) < 0.4) * rng.uniform(0.5, 2, (n, n)), 1)
    x, z = rng.normal(1, 1, n), rng.normal(size=m)[g]
    # So few groups often give a singular fit, unless their effects have G as sample covariance.
    first = np.unique(g, return_index=True)[1]
    white = np.linalg.qr(np.column_stack([np.ones(m), z[first], rng.normal(size=(m, 2))])).Q[:, 2:]
    b = (np.sqrt(m) * white @ np.linalg.cholesky(G).T)[g]
    data = pd.DataFrame({"g": g, "x": x, "z": z, "t": rng.permutation(n), "top": g // 3})
    data["y"] = design(data) @ list(BETA.values()) + b[:, 0] + b[:, 1] * x + rng.normal(0, 0.7, n)
    data["w"], data["X"], data["Y"] = rng.uniform(0.5, 2, n), rng.random(n), rng.random(n)
    return data, links + links.T


def design(data):
    return np.column_stack([np.ones(len(data)), data.x, data.z, data.x * data.z])


def together(labels):
    return np.equal.outer(np.asarray(labels), np.asarray(labels))


def errors(name, data, links, rho, case_weights=None):
    """A^-1 and Lambda. `rho` is one number, or one for each unit."""
    n, same = len(data), together(data.g)
    eye, links, rho = np.eye(n), links * same, np.reshape(rho, (-1, 1))
    root = np.diag((np.ones(n) if case_weights is None else np.asarray(case_weights)) ** -0.5)
    rank = data.groupby("g").t.rank().to_numpy()
    back = same * (np.subtract.outer(rank, rank) == 1)
    degrees = np.where(links.any(axis=1), links.sum(axis=1), 1)
    if name == "car":
        return eye, root @ np.linalg.inv(np.diag(degrees) - rho * links) @ root
    if name == "simar":
        return eye, root @ (eye + rho * links / np.sqrt(np.outer(degrees, degrees))) @ root
    spread = np.linalg.inv(eye - rho * standardise(links))
    factor = {
        "sar": spread,
        "ar1": np.linalg.inv(eye - rho * back),
        "ma1": eye + rho * back,
        "random_walk": same * np.greater_equal.outer(rank, rank),
    }.get(name, eye) @ root
    return spread if name == "lag" else eye, factor @ factor.T


def effects(data, cov=G, between=None):
    """Z G Z' for a random intercept and slope."""
    z = design(data)[:, :2]
    return z @ cov @ z.T * (together(data.g) if between is None else between)


def moments(name, data, links, rho=0.4, sigma2=0.6, case_weights=None, shared=None):
    """The mean and covariance of y at `BETA`. `shared` is the effects' part, by default of `G`."""
    spread, noise = errors(name, data, links, rho, case_weights)
    cov = (effects(data) if shared is None else shared) + np.reshape(sigma2, (-1, 1)) * noise
    return spread @ design(data) @ list(BETA.values()), spread @ cov @ spread.T


def params(name, rho=0.4, sigma2=0.6):
    return BETA | COMPONENTS | {"sigma2": sigma2} | ({} if name in ERRORS[::7] else {"rho": rho})


def options(name):
    return {"errors": name} | ({"order": "t"} if name in ERRORS[5:] else {})


def logpdf(y, mean, cov):
    return stats.multivariate_normal(mean, cov).logpdf(y)


def llf(model, given):
    """The value of the model's likelihood graph at parameters given by name."""
    return LogLikelihood(model._estimator.likelihood)(as_vector(model._spec, given))


def condition(mean, cov, y, new):
    """The mean and standard deviation of the units `new`, given the others."""
    old = ~new
    gain = np.linalg.solve(cov[np.ix_(old, old)], cov[np.ix_(old, new)]).T
    variance = np.diag(cov)[new] - (gain * cov[np.ix_(new, old)]).sum(axis=1)
    return mean[new] + gain @ (np.asarray(y) - mean)[old], np.sqrt(variance)
