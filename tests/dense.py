"""Dense textbook twins of the lattice models, and small data sets to try them on."""

import numpy as np
import pandas as pd
from scipy import stats

import bayespar as bp

MODELS = ("OLS", "SpatialLag", "SpatialError", "SAC", "SMA", "CAR", "DCAR")
COLUMBUS = "CRIME ~ INC + HOVAL"


def standardise(links):
    sums = links.sum(axis=1, keepdims=True)
    return links / np.where(sums > 0, sums, 1)


def moments(name, links, xy, eta, theta, sigma2, case_weights=None):
    """The mean and covariance of y, for raw links that are row-standardised."""
    n = len(links)
    eye, w = np.eye(n), standardise(links)
    precisions = np.ones(n) if case_weights is None else np.asarray(case_weights)
    noise = np.diag(sigma2 / precisions)
    if name in ("CAR", "DCAR"):
        dx, dy = (np.subtract.outer(v, v) for v in np.transpose(xy))
        first = (dx * dy > 0) | (dy == 0)
        coupling = links * (theta[0] if name == "CAR" else np.where(first, theta[0], theta[1]))
        degrees = np.where(links.sum(axis=1) > 0, links.sum(axis=1), 1)
        precision = (np.diag(degrees) - coupling) * np.sqrt(np.outer(precisions, precisions))
        return eta, sigma2 * np.linalg.inv(precision)
    lag = np.linalg.inv(eye - theta[0] * w) if name in ("SpatialLag", "SAC") else eye
    error = np.linalg.inv(eye - theta[-1] * w) if name in ("SpatialError", "SAC") else eye
    root = lag @ (eye + theta[0] * w if name == "SMA" else error)
    return lag @ eta, root @ noise @ root.T


def loglik(y, *arguments, **options):
    return stats.multivariate_normal(*moments(*arguments, **options)).logpdf(y)


def model(name, formula, data, weights, **options):
    """Any lattice model, with directions from the columns X and Y."""
    own = {"coords": ("X", "Y")} if name == "DCAR" else {}
    return getattr(bp, name)(formula, data, weights, **(own | options))


def random_map(n=30, seed=0, directed=False, islands=0):
    """A table with y, x, z, w, X and Y, and unequal links between near points."""
    rng = np.random.default_rng(seed)
    xy = rng.random((n, 2))
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    order = distances.argsort(axis=1).argsort(axis=1)
    links = ((order > 0) & (order <= 3)) * rng.uniform(0.5, 2, (n, n))
    if not directed:
        links = links + links.T
    links[:islands] = links[:, :islands] = 0
    x, z, e = rng.standard_normal((3, n))
    y = np.linalg.solve(np.eye(n) - 0.4 * standardise(links), 1 + 2 * x + e)
    columns = {"y": y, "x": x, "z": z, "w": rng.uniform(0.5, 2, n), "X": xy[:, 0], "Y": xy[:, 1]}
    return pd.DataFrame(columns), links


def grid_b():
    """A 5 x 5 rook grid whose lag model has rho 0.6475 and log-likelihood -11.4288."""
    weights, i = bp.Weights.grid(5, 5), np.arange(25)
    x, e = np.sin(1.7 * i), np.cos(2.9 * i**2)
    filtered = np.eye(25) - 0.5 * standardise(weights.sparse.toarray())
    y = np.linalg.solve(filtered, 1 + 2 * x + 0.5 * e)
    return pd.DataFrame({"y": y, "x": x, "X": i % 5, "Y": i // 5}), weights


def score_test(y, moments, point):
    """The score test of the last parameter, by differences of the dense mean and covariance."""
    mean, cov = moments(point)
    precision, slopes = np.linalg.inv(cov), []
    for step in 1e-6 * np.eye(len(point)):
        pairs = zip(moments(point + step), moments(point - step), strict=True)
        slopes.append([(a - b) / 2e-6 for a, b in pairs])
    r = precision @ (y - mean)
    score = np.array([m @ r + (r @ c @ r - np.sum(precision * c)) / 2 for m, c in slopes])
    information = [
        [m @ precision @ n + np.trace(precision @ c @ precision @ d) / 2 for n, d in slopes]
        for m, c in slopes
    ]
    return score @ np.linalg.solve(information, score)


def draws(model, posterior):
    """A posterior's draws, with a column for each of a fit's parameters."""
    group = posterior["posterior"]
    count = group.sizes["chain"] * group.sizes["draw"]
    return np.hstack([group[name].to_numpy().reshape(count, -1) for name in model.var_names])
