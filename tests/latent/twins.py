"""Dense textbook twins of the latent models, and data to try them on."""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit

from tests import dense

SIDS = "SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74))"
CASES = {
    "poisson": ("DCAR", "count ~ x + offset(log(w))"),
    "negative_binomial": ("CAR", "count ~ x + offset(log(w))"),
    "binomial": ("SpatialError", "successes ~ x + (1 + z | g)"),
    "bernoulli": ("OLS", "binary ~ x + (1 | g)"),
}


def law(family, eta, trials=1, dispersion=None):
    if family == "poisson":
        return stats.poisson(np.exp(eta))
    if family == "negative_binomial":
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(eta)))
    return stats.binom(trials, expit(eta))


def table(n=120, seed=1):
    """Counts, successes and binary responses on an irregular map with an island and three gaps."""
    data, links = dense.random_map(n, seed, islands=1)
    rng = np.random.default_rng(seed)
    data["g"], data["total"] = np.arange(n) % 15, rng.integers(5, 60, n)
    covariance = dense.moments("CAR", links, data[["X", "Y"]].to_numpy(), 0, [0.9], 1.5)[1]
    field = np.linalg.cholesky(covariance) @ rng.standard_normal(n)
    level, slope = rng.standard_normal((2, 15))[:, data["g"]]
    mean = data["w"] * np.exp(2.5 + 0.3 * data["x"] + field)
    data["count"] = rng.poisson(mean * rng.gamma(5, 0.2, n))
    eta = 0.5 * data["x"] + level
    data["successes"] = rng.binomial(data["total"], expit(eta + field + 0.7 * slope * data["z"]))
    data["binary"] = rng.binomial(1, expit(1.5 * eta))
    for name in ("count", "successes", "binary"):
        data[name] = data[name].mask(data.index.isin([3, 40, 77]))
    return data, links


class Twin:
    """One of `CASES`, with eta ~ N(trend, covariance) written out in full."""

    def __init__(self, family, data, links):
        self.family, (self.name, formula), self.data, self.links = (
            family,
            CASES[family],
            data,
            links,
        )
        options = {"trials": "total"} if family == "binomial" else {}
        self.model = dense.model(self.name, formula, data, links, family=family, **options)
        self.y = data[formula.split()[0]].to_numpy()
        self.seen = ~np.isnan(self.y)
        self.trials = data["total"].to_numpy() if options else np.ones(len(data))
        self.offset = np.log(data["w"].to_numpy()) * ("offset" in formula)
        self.x = np.column_stack([np.ones(len(data)), data["x"]])

    def field(self, params):
        theta = params.filter(regex="^(rho|delta)").to_numpy()
        xy = self.data[["X", "Y"]].to_numpy()
        return dense.moments(
            self.name, self.links, xy, 0 * self.offset, theta, params.get("sigma2", 0)
        )[1]

    def group_cov(self, params):
        names = ["var[Intercept | g]", "cov[Intercept, z | g]", "var[z | g]"]
        level, both, slope = (params.get(name, 0) for name in names)
        return np.array([[level, both], [both, slope]])

    def moments(self, params):
        z, g = np.column_stack([np.ones(len(self.y)), self.data["z"]]), self.data["g"].to_numpy()
        groups = z @ self.group_cov(params) @ z.T * np.equal.outer(g, g)
        return self.offset + self.x @ params.to_numpy()[:2], self.field(params) + groups

    def terms(self, params, eta):
        """Each response's log-density, or 0 where it is missing."""
        found = law(self.family, eta, self.trials, params.get("dispersion"))
        return np.where(self.seen, found.logpmf(np.nan_to_num(self.y)), 0)

    def laplace(self, params):
        """The approximate log-likelihood, and the mode and covariance of eta."""
        trend, covariance = self.moments(params)
        values, vectors = np.linalg.eigh(covariance)
        root, h = vectors * np.sqrt(np.maximum(values, 0)), 1e-2

        def slopes(u):
            at = [self.terms(params, trend + root @ u + j * h) for j in range(-2, 3)]
            first = np.array([1, -8, 0, 8, -1]) @ at / (12 * h)
            second = np.array([1, -16, 30, -16, 1]) @ at / (12 * h**2)
            return u - first @ root, np.eye(len(u)) + root.T @ (second[:, None] * root)

        u = optimize.root(slopes, np.zeros(len(trend)), jac=True, method="lm", tol=1e-13).x
        eta, hessian = trend + root @ u, slopes(u)[1]
        value = self.terms(params, eta).sum() - u @ u / 2 - np.linalg.slogdet(hessian)[1] / 2
        return value, eta, root @ np.linalg.solve(hessian, root.T)
