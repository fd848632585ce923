"""Dense textbook forms of the probit, the tobit and Student's model, and data to try them on."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayespar as bp

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
RESPONSES = {"probit": "chosen", "tobit": "spent", "student": "price"}
DEPENDENCES = {
    "plain": {},
    "lag": {"lag": True},
    "error": {"errors": "sar"},
    "sac": {"lag": True, "errors": "sar"},
}


def row_standardised(weights):
    links = weights.sparse.toarray()
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)


@cache
def town(n=60, seed=5):
    """Three responses to one latent lag model, on directed links."""
    rng = np.random.default_rng(seed)
    weights = bp.Weights.knn(pd.DataFrame(rng.random((n, 2))), 4, geographic=False)
    x, known, size = rng.normal(size=n), 0.3 * rng.normal(size=n), rng.uniform(0.5, 2, n)
    filtered = np.eye(n) - 0.4 * row_standardised(weights)
    latent = np.linalg.solve(filtered, 0.1 + 0.8 * x + known + rng.normal(size=n))
    price = np.linalg.solve(filtered, 2 + x + known + rng.standard_t(3, n))
    columns = {"chosen": 1 * (latent > 0), "spent": np.maximum(latent, 0), "price": price}
    return pd.DataFrame(columns | {"x": x, "known": known, "size": size}), weights


def model_of(family, dependence, data=None, **options):
    own, weights = town()
    formula = f"{RESPONSES[family]} ~ x + offset(known)"
    options |= DEPENDENCES[dependence]
    return bp.Model(formula, own if data is None else data, weights, family=family, **options)


@dataclass
class Twin:
    """B z = trend + shocks of scale 1, for the formula of `model_of` at parameters by name."""

    data: pd.DataFrame
    w: np.ndarray
    dependence: str
    params: dict
    case_weights: np.ndarray | float = 1.0

    def __post_init__(self):
        p, eye, lagged = self.params, np.eye(len(self.w)), self.dependence in ("lag", "sac")
        lag = eye - lagged * p.get("rho", 0) * self.w
        errors = eye - p.get("rho_error" if lagged else "rho", 0) * self.w
        errors = errors * np.reshape(np.sqrt(self.case_weights / p.get("sigma2", 1)), (-1, 1))
        x = self.data["x"].to_numpy()
        eta = p["Intercept"] + p["x"] * x + p.get("W.x", 0) * self.w @ x
        self.b, self.trend = errors @ lag, errors @ (eta + self.data["known"].to_numpy())
        self.mean = np.linalg.solve(self.b, self.trend)
        self.cov = np.linalg.inv(self.b.T @ self.b)
        self.sd = np.sqrt(np.diag(self.cov))

    def student(self, y):
        """The log-density of responses (..., n)."""
        shocks = stats.t.logpdf(y @ self.b.T - self.trend, self.params["nu"])
        return np.linalg.slogdet(self.b)[1] + shocks.sum(axis=-1)

    def given_the_others(self, latent):
        """Each latent response's mean and standard deviation."""
        precision = self.b.T @ self.b
        own = np.diag(precision)
        return latent - precision @ (latent - self.mean) / own, own**-0.5


def twin_of(dependence, params, **options):
    data, weights = town()
    return Twin(data, row_standardised(weights), dependence, dict(params), **options)


def limited_log_density(family, y, mean, sd):
    zero = stats.norm.logcdf(0, mean, sd)
    above = stats.norm.logsf(0, mean, sd) if family == "probit" else stats.norm.logpdf(y, mean, sd)
    return np.where(y > 0, above, zero)


def values_for(model):
    """Parameters at which no term of a formula vanishes."""
    every = {"Intercept": 0.2, "x": 0.7, "W.x": -0.3, "rho": 0.5, "rho_error": -0.35}
    every |= {"sigma2": 1.7, "nu": 4.5}
    return {name: every[name] for name in model._spec.names}
