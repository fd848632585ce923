"""Dense textbook twins of models with terms: 90 people in 20 areas, of which three have none."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import optimize, stats

import bayespar as bp
from tests import dense

AREAS, AREA_LINKS = dense.random_map(20, seed=5, islands=1)
PLACES = AREAS[["X", "Y"]]
PEOPLE, LINKS = dense.random_map(90, seed=6)
_rng = np.random.default_rng(7)
PEOPLE = PEOPLE.assign(
    area=_rng.integers(0, 17, 90), g=PEOPLE.index % 6, h=_rng.integers(0, 5, 90), own=PEOPLE.index
)
PEOPLE["t"] = _rng.choice([1, 2, 3, 4, 6, 7, 8, 9, 10, 11, 12], 90)
_effects = (
    AREAS["y"].to_numpy()[PEOPLE["area"]] / 2
    + _rng.normal(size=6)[PEOPLE["g"]]
    + _rng.normal(size=5)[PEOPLE["h"]]
    + 1.5 * np.sin(PEOPLE["t"] / 2)
)
PEOPLE["y"] += _effects
PEOPLE["patchy"] = PEOPLE["y"].mask(PEOPLE.index % 7 == 0)
PEOPLE["count"] = _rng.poisson(np.exp(1.5 + 0.3 * PEOPLE["x"] + 0.35 * _effects))
PEOPLE["successes"] = _rng.binomial(20, 1 / (1 + np.exp(-0.3 * PEOPLE["x"] - 0.5 * _effects)))
X = np.column_stack([np.ones(90), PEOPLE["x"]])


def term_covariance(term, p):
    """That of a term's effects, and each row's place among them."""
    kind, column = term[:-1].split("(")
    if kind == "ar1":
        gaps = np.abs(np.subtract.outer(*[np.arange(12)] * 2))
        return p[f"sigma2[{term}]"] * p[f"rho[{term}]"] ** gaps, PEOPLE["t"].to_numpy() - 1
    theta = [p[n] for n in p.index if n.startswith((f"rho[{term}]", f"delta[{term}]"))]
    name = {"car": "CAR", "dcar": "DCAR", "sar": "SpatialError"}[kind]
    links, places = (AREA_LINKS, PLACES) if column == "area" else (LINKS, PEOPLE[["X", "Y"]])
    zero = np.zeros(len(links))
    found = dense.moments(name, links, places.to_numpy(), zero, theta, p[f"sigma2[{term}]"])[1]
    return found, PEOPLE[column].to_numpy()


@dataclass(frozen=True)
class Case:
    """`errors` is the dense name of the lattice model that the terms are added to."""

    response: str
    terms: tuple[str, ...] = ()
    errors: str = "OLS"
    options: dict = field(default_factory=dict)

    @property
    def formula(self):
        return " + ".join([f"{self.response} ~ x", *self.terms])

    def model(self, data=PEOPLE, **options):
        by_area = any("(area)" in term for term in self.terms)
        weights = bp.Weights(AREA_LINKS if by_area else LINKS, np.arange(20 if by_area else 90))
        if self.errors == "DCAR" or "dcar(area)" in self.terms:
            options["coords"] = PLACES if by_area else ("X", "Y")
        if not by_area and self.errors == "OLS" and "(own)" not in self.formula:
            weights = None
        return getattr(bp, self.errors)(self.formula, data, weights, **self.options, **options)

    @property
    def y(self):
        return PEOPLE[self.response].to_numpy()

    def effects_covariance(self, p):
        total = np.zeros((90, 90))
        for term in self.terms:
            if term.startswith("(1 | "):
                codes = PEOPLE[term[5:-1]].to_numpy()
                total += p[f"var[Intercept | {term[5:-1]}]"] * np.equal.outer(codes, codes)
            else:
                cov, places = term_covariance(term, p)
                total += cov[np.ix_(places, places)]
        return total

    def filter(self, p):
        lagged = self.errors in ("SpatialLag", "SAC")
        return np.eye(90) - (p["rho"] * dense.standardise(LINKS) if lagged else 0)

    def moments(self, p):
        """The mean and covariance of a Gaussian response."""
        theta = [
            p[n] for n in p.index if n in ("rho", "rho_error") or n[:7] in ("delta[0", "delta[9")
        ]
        places, eta = PEOPLE[["X", "Y"]].to_numpy(), X @ p.iloc[:2]
        mean, cov = dense.moments(self.errors, LINKS, places, eta, theta or [0], p["sigma2"])
        spread = np.linalg.inv(self.filter(p))
        return mean, cov + spread @ self.effects_covariance(p) @ spread.T

    def log_likelihood(self, p):
        if "family" in self.options:
            return self.laplace(p)[0]
        (mean, cov), seen = self.moments(p), ~np.isnan(self.y)
        return stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(self.y[seen])

    def restricted(self, p):
        """log of the likelihood's integral over beta."""
        seen, cov = ~np.isnan(self.y), self.moments(p)[1]
        x, y, cov = np.linalg.solve(self.filter(p), X)[seen], self.y[seen], cov[seen][:, seen]
        information = x.T @ np.linalg.solve(cov, x)
        beta = np.linalg.solve(information, x.T @ np.linalg.solve(cov, y))
        density = stats.multivariate_normal(x @ beta, cov).logpdf(y)
        return density + np.log(2 * np.pi) - np.linalg.slogdet(information)[1] / 2

    def laplace(self, p):
        """Laplace's approximation for counts, and what the terms add to each row at its mode."""
        cov, trend, b = self.effects_covariance(p), X @ p.iloc[:2], np.zeros(90)
        for _ in range(60):
            if self.options["family"] == "binomial":
                chance = 1 / (1 + np.exp(-trend - b))
                density = stats.binom.logpmf(self.y, 20, chance)
                first, second = self.y - 20 * chance, 20 * chance * (1 - chance)
            else:
                mean = np.exp(trend + b)
                density, first, second = stats.poisson.logpmf(self.y, mean), self.y - mean, mean
            step = cov @ np.linalg.solve(np.eye(90) + second[:, None] * cov, second * b + first) - b
            if np.abs(step).max() < 1e-12:
                break
            b = b + step / max(1, np.abs(step).max())
        volume = np.linalg.slogdet(np.eye(90) + cov * second)[1]
        return density.sum() - first @ b / 2 - volume / 2, b


POISSON, INTEGRATE = {"family": "poisson"}, {"missing": "integrate"}
GAUSSIAN = {
    "car": Case("y", ("car(area)",)),
    "dcar": Case("y", ("dcar(area)",)),
    "sar and series": Case("y", ("sar(area)", "ar1(t)")),
    "field plus noise": Case("y", ("car(own)",)),
    "crossed": Case("y", ("(1 | g)", "(1 | h)")),
    "groups and lag": Case("y", ("(1 | g)",), "SpatialLag"),
    "groups and errors": Case("y", ("(1 | g)",), "SpatialError"),
    "groups and CAR": Case("y", ("(1 | h)",), "CAR"),
    "groups and moving average": Case("y", ("(1 | g)",), "SMA"),
    "missing lag": Case("patchy", (), "SpatialLag", INTEGRATE),
    "missing DCAR": Case("patchy", (), "DCAR", INTEGRATE),
    "missing moving average": Case("patchy", (), "SMA", INTEGRATE),
    "missing, groups and SAC": Case("patchy", ("(1 | h)",), "SAC", INTEGRATE),
}
COUNTS = {
    "Poisson car": Case("count", ("car(area)",), options=POISSON),
    "Poisson series and groups": Case("count", ("ar1(t)", "(1 | g)"), options=POISSON),
    "Poisson dcar": Case("count", ("dcar(area)",), options=POISSON),
    "binomial sar": Case("successes", ("sar(area)",), options={"family": "binomial", "trials": 20}),
}
CASES = GAUSSIAN | COUNTS


def derivatives(function: Callable, params, errors):
    """The gradient and Hessian in units of `errors`, over the parameters that have one."""
    steps = 0.005 * np.diag(errors.fillna(0))[errors.notna()]
    gradient = np.array([function(params + h) - function(params - h) for h in steps]) / 0.01
    hessian = np.zeros((len(steps),) * 2)
    for i, j in zip(*np.tril_indices(len(steps)), strict=True):
        corners = [s * t * function(params + s * steps[i] + t * steps[j]) for s, t in _CORNERS]
        hessian[i, j] = hessian[j, i] = sum(corners) / 1e-4
    return gradient, hessian


_CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


def best_given(function, start, **fixed):
    """The maximum over the parameters that are not `fixed`, by a general optimiser."""
    start = pd.Series(dict(start) | fixed)
    free = start.index.difference(list(fixed), sort=False)

    def loss(values):
        point = start.copy()
        point[free] = values
        try:
            return -function(point)
        except (ValueError, np.linalg.LinAlgError):
            return 1e6

    return -optimize.minimize(loss, start[free], method="BFGS", options={"gtol": 1e-4}).fun
