"""Dense textbook twins of the moment estimators and their sandwiches, and a table for them."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import bayespar as bp

N = 90
FORMULA = "y ~ x + [v ~ z1 + z2]"


def world(directed=False):
    """v is endogenous. The rows are in no order, and their ids are text."""
    rng = np.random.default_rng(7)
    ids = pd.Index([f"u{i}" for i in rng.permutation(N)], name="unit")
    names = ["x", "z1", "z2", "own", "e"]
    data = pd.DataFrame(rng.normal(size=(N, 5)), ids, names)
    data[["east", "north"]], data["size"] = 10 * rng.random((N, 2)), rng.uniform(0.5, 3, N)
    data["group"], data["v"] = rng.integers(0, 22, N), data.eval("z1 + z2 + 0.5 * e + 0.5 * own")
    places = data[["east", "north"]]
    links = bp.Weights.knn(places, 4, 0.8, geographic=False)
    links = links if directed else bp.Weights.delaunay(places, geographic=False)
    spread = np.linalg.inv(np.eye(N) - 0.4 * links.scaled().toarray())
    data["y"] = spread @ (data.eval("1 + x + v") + spread @ data["e"])
    return data, links


def columns(data, *names):
    return np.column_stack([np.ones(len(data)), data[list(names)]])


def with_lags(exogenous, *matrices):
    """The constant comes first, and is not lagged."""
    once = [w @ exogenous[:, 1:] for w in matrices]
    return np.hstack([exogenous, *once, *(w @ own for w in matrices for own in once)])


def projection(h):
    basis = linalg.orth(h)
    return basis @ basis.T


def influence(z, h):
    fitted = projection(h) @ z
    return np.linalg.solve(fitted.T @ z, fitted.T)


def two_stage(y, z, h):
    """The coefficients, the residuals and the matrix that gives the first from y."""
    p = influence(z, h)
    return p @ y, y - z @ p @ y, p


def sandwich(p, e, kernel):
    return (p * e) @ (kernel + kernel.T) @ (p * e).T / 2


def hansen(y, z, h, e, kernel):
    """The least value of the efficiently weighted objective."""
    h = linalg.orth(h)
    root = np.linalg.inv(np.linalg.cholesky(sandwich(h.T, e, kernel)))
    return np.linalg.lstsq(root @ h.T @ z, root @ h.T @ y)[1][0]


def kelejian_prucha(y, z, h, m):
    """The estimates of 1998 and 1999, and the covariance of delta and rho without normality.

    h is None for an error model. rho and a variance minimise the three moments' squares.
    """
    n, eye = len(y), np.eye(len(y))
    _, u, first = two_stage(y, z, z if h is None else h)
    forms, means = np.array([eye, m.T @ m, (m + m.T) / 2]), np.array([1, np.sum(m**2) / n, 0])

    def gaps(rho, variance):
        return (u - rho * m @ u) @ forms @ (u - rho * m @ u) / n - variance * means

    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    rho, variance = optimize.least_squares(lambda t: gaps(*t), [0, 1], "cs", **tolerances).x
    b = eye - rho * m
    delta, e, p = two_stage(b @ y, b @ z, b @ z if h is None else h)
    slopes = np.column_stack([(gaps(rho + 1, variance) - gaps(rho - 1, variance)) / 2, -means])
    form = np.tensordot(-np.linalg.pinv(slopes)[0], forms, 1) / n
    linear = 0 * e if h is None else -2 * e @ form @ b @ z @ first @ np.linalg.inv(b)
    linear, diagonals = np.vstack([p, linear]), np.vstack([0 * p, np.diag(form)])
    s2, third, fourth = (np.mean(e**k) for k in (2, 3, 4))
    third -= s2 * e.mean()
    cov = s2 * linear @ linear.T + third * (linear @ diagonals.T + diagonals @ linear.T)
    cov[-1, -1] += 2 * s2**2 * np.sum(form**2) + (fourth - 3 * s2**2) * np.sum(diagonals**2)
    return np.r_[delta, rho, s2], cov
