"""Dense twins of the intrinsic, space-time and smooth terms, and of censored and inflated counts.

The map has two components and an island, and two of its areas have no rows. Every covariance is
written between the rows of two tables, so that it serves forecasts too.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.interpolate import BSpline
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

import bayespar as bp
from tests import dense

_large, _links = dense.random_map(12, seed=5, islands=1)
LINKS = linalg.block_diag(_links > 0, np.eye(4, k=1) + np.eye(4, k=-1)).astype(float)
PLACES = pd.concat(
    [_large[["X", "Y"]], pd.DataFrame({"X": [9, 10, 11.5, 12], "Y": [0, 1, 0.5, 2]})]
)
PLACES = PLACES.reset_index(drop=True)
WEIGHTS, AREAS, PERIODS, FIRST = bp.Weights(LINKS, np.arange(16)), 16, 6, 2001
LAPLACIAN = np.diag(LINKS.sum(axis=1)) - LINKS


def intrinsic(scaled=True):
    found, labels = np.eye(AREAS), connected_components(LINKS)[1]
    for own in (np.flatnonzero(labels == c) for c in set(labels) if (labels == c).sum() > 1):
        block = np.linalg.pinv(LAPLACIAN[np.ix_(own, own)], hermitian=True)
        found[np.ix_(own, own)] = block / (stats.gmean(np.diag(block)) if scaled else 1)
    return found


def _table():
    rng = np.random.default_rng(11)
    area, step = np.divmod(np.arange(AREAS * PERIODS), PERIODS)
    n = len(area)
    rows = pd.DataFrame({"area": area, "t": FIRST + step, "x": rng.normal(size=n)})
    rows = rows.assign(v=rng.uniform(0, 3, n), size=rng.uniform(3, 12, n), own=np.arange(n))
    smooth = rng.multivariate_normal(np.zeros(AREAS), intrinsic(), 2 + PERIODS)
    series = 0.3 * smooth[2:].cumsum(axis=0) + 0.3 * rng.normal(size=(PERIODS, AREAS))
    effects = 0.5 * smooth[0, area] + 0.3 * smooth[1, area] * rows["x"] + series[step, area] / 1.5
    effects += (
        0.4 * np.sin(2.5 * rows["v"]) + 0.3 * np.sin(step) + 0.3 * rng.normal(size=AREAS)[area]
    )
    rows["y"] = 1 + 0.5 * rows["x"] + effects + 0.3 * rng.normal(size=n)
    rows["count"] = rng.poisson(rows["size"] * np.exp(0.3 * rows["x"] + 0.7 * effects))
    rows["zeros"] = rows["count"] * (rng.random(n) > 0.25)
    rows["wins"] = rng.binomial(15, expit(0.3 * rows["x"] + effects))
    for name in ("count", "zeros", "wins"):
        rows[f"hidden_{name}"] = rows[name].mask(rows[name].between(1, 4) | (rows[name] > 13))
        rows[f"low_{name}"] = np.where(rows[name] > 13, 14, 1)
        rows[f"high_{name}"] = np.where(rows[name] > 13, np.nan, 4)
    return rows[~rows["area"].isin([3, 13])].drop(index=[1, 40]).reset_index(drop=True)


ROWS = _table()
LATER = ROWS.iloc[[0, 20, 50, 70]].assign(t=[2007, 2009, 1999, 2003], v=[3.5, 1, -0.4, 2])
LATER = LATER.assign(area=[3, 5, 11, 14]).set_axis([901, 902, 903, 904])


def _walk(order, a, b):
    """Sums of white noise from 1991 on, less their fitted trend."""
    years = np.arange(1991, 2015)
    root, null = np.linalg.matrix_power(np.tri(len(years)), order), np.vander(years - 2003.5, order)
    fitted = (years >= FIRST) & (years < FIRST + PERIODS)
    root = root - null @ np.linalg.lstsq(null[fitted], root[fitted])[0]
    cov = root @ root.T
    return cov[np.ix_(a - 1991, b - 1991)] / stats.gmean(np.diag(cov)[fitted])


def _spline(count, a, b):
    def basis(v):
        unit = (v - ROWS["v"].min()) / np.ptp(ROWS["v"])
        each = BSpline(np.arange(-3, count + 1) / (count - 3), np.eye(count), 3)
        inside = unit.clip(0, 1)
        return each(inside) + (unit - inside)[:, None] * each(inside, 1), np.vander(v, 2)

    (fitted, line), differences = basis(ROWS["v"].to_numpy()), np.diff(np.eye(count), 2, axis=0)
    slopes, prior = np.linalg.lstsq(line, fitted)[0], np.linalg.pinv(differences.T @ differences)
    left, right, own = (
        columns - trend @ slopes for columns, trend in (basis(a), basis(b), (fitted, line))
    )
    return left @ prior @ right.T / np.diag(own @ prior @ own.T).mean()


def _between_areas(kind, name, p, scaled):
    rho = p.get(f"rho[{name}]")
    if kind in ("icar", "bym2"):
        share = 1 if kind == "icar" else rho
        return share * intrinsic(scaled) + (1 - share) * np.eye(AREAS)
    if kind == "leroux":
        return np.linalg.inv(rho * LAPLACIAN + (1 - rho) * np.eye(AREAS))
    theta = p.filter(like=f"delta[{name}]").to_numpy() if kind == "dcar" else [rho]
    model = {"car": "CAR", "dcar": "DCAR", "sar": "SpatialError"}[kind]
    return dense.moments(model, LINKS, PLACES.to_numpy(), np.zeros(AREAS), theta, 1.0)[1]


def kernel(term, p, a, b):
    """The covariance of what a term adds to the rows of two tables."""
    kind, column = re.match(r"(\w+)\((\w+)", term).groups()
    given = dict(re.findall(r"(\w+)=(\w+)", term))
    name = f"{kind}({column})" + f":{given.get('by')}" * ("by" in given)
    name += ":t" * (f"sigma2[{name}:t]" in p and "time" in given)
    left, right = a[column].to_numpy(), b[column].to_numpy()
    if kind == "s":
        found = _spline(int(given.get("k", 15)), left, right)
    elif kind == "ar1":
        found = p[f"rho[{name}]"] ** np.abs(np.subtract.outer(left, right))
    elif kind.startswith("rw"):
        found = _walk(int(kind[2]), left, right)
    else:
        found = _between_areas(kind, name, p, given.get("scaled") != "False")[np.ix_(left, right)]
    if "time" in given:
        found = found * p[f"rho_time[{name}]"] ** np.abs(
            np.subtract.outer(*(t["t"].to_numpy() for t in (a, b)))
        )
    return (
        p[f"sigma2[{name}]"]
        * found
        * (np.outer(a[given["by"]], b[given["by"]]) if "by" in given else 1)
    )


@dataclass(frozen=True)
class Case:
    response: str
    terms: tuple[str, ...]
    family: str = "gaussian"
    options: dict = field(default_factory=dict)

    @property
    def counted(self):
        return self.family not in ("gaussian", "binomial")

    def model(self, data=ROWS, **options):
        offset = ["offset(log(size))"] * self.counted
        formula = " + ".join([f"{self.response} ~ x", *offset, *self.terms])
        options |= {"coords": PLACES} if "dcar" in formula else {}
        options |= {"trials": 15} if self.family == "binomial" else {}
        if self.response.startswith("hidden"):
            options["censored"] = [self.response.replace("hidden", end) for end in ("low", "high")]
        weights = WEIGHTS if "(area" in formula else None
        return bp.Model(formula, data, weights, family=self.family, **self.options, **options)

    def covariance(self, p, a=ROWS, b=ROWS):
        return sum((kernel(term, p, a, b) for term in self.terms), np.zeros((len(a), len(b))))

    def columns(self, p, rows=ROWS):
        return rows.assign(Intercept=1.0)[
            [name for name in p.index if name in ("Intercept", *ROWS)]
        ]

    def trend(self, p, rows=ROWS):
        x = self.columns(p, rows)
        return (x @ p[x.columns] + self.counted * np.log(rows["size"])).to_numpy()

    def densities(self, p, eta):
        """Each row's log-likelihood, from SciPy's distribution functions."""
        if self.family == "binomial":
            law = stats.binom(15, expit(eta))
        elif alpha := p.get("dispersion"):
            law = stats.nbinom(1 / alpha, 1 / (1 + alpha * np.exp(eta)))
        else:
            law = stats.poisson(np.exp(eta))
        y, pi = ROWS[self.response].to_numpy(float), p.get("zero_inflation", 0)
        chance = law.pmf(np.nan_to_num(y))
        if self.response.startswith("hidden"):
            top = ROWS[self.response.replace("hidden", "low")].to_numpy() == 14
            between = sum(law.pmf(count) for count in range(1, 5))
            chance = np.where(np.isnan(y), np.where(top, law.sf(13), between), chance)
        with np.errstate(divide="ignore"):
            return np.log(pi * (y == 0) + (1 - pi) * chance)

    def mode(self, p):
        """What the terms add to each row at their mode, with the slopes of the densities there."""
        cov, trend, b, h = self.covariance(p), self.trend(p), np.zeros(len(ROWS)), 1e-2
        for _ in range(200):
            at = self.densities(p, trend + b + h * np.arange(-2, 3)[:, None])
            first = np.array([1, -8, 0, 8, -1]) @ at / (12 * h)
            second = np.array([1, -16, 30, -16, 1]) @ at / (12 * h**2)
            safe = np.abs(second)
            step = cov @ np.linalg.solve(np.eye(len(b)) + safe[:, None] * cov, safe * b + first) - b
            if np.abs(step).max() < 1e-10:
                break
            b = b + step / max(1, np.abs(step).max())
        return b, first, second

    def log_likelihood(self, p):
        cov, eye = self.covariance(p), np.eye(len(ROWS))
        if self.family == "gaussian":
            return stats.multivariate_normal(self.trend(p), cov + p["sigma2"] * eye).logpdf(
                ROWS["y"]
            )
        b, first, second = self.mode(p)
        volume = np.linalg.slogdet(eye + cov * second)[1]
        return self.densities(p, self.trend(p) + b).sum() - first @ b / 2 - volume / 2

    def given_y(self, p, shared, own):
        """The mean and variance of quantities, from their variances and covariances with y."""
        cov = self.covariance(p)
        if self.family == "gaussian":
            inverse = np.linalg.inv(cov + p["sigma2"] * np.eye(len(cov)))
            pull = inverse @ (ROWS["y"] - self.trend(p))
        else:
            _, pull, second = self.mode(p)
            inverse = np.linalg.solve(np.eye(len(cov)) + second[:, None] * cov, np.diag(second))
        return shared @ pull, own - np.diag(shared @ inverse @ shared.T)


ZIP, ZINB = "zero_inflated_poisson", "zero_inflated_negative_binomial"
CASES = {
    "icar and walk": Case("y", ("icar(area)", "rw1(t)")),
    "bym2 and smooth": Case("y", ("bym2(area)", "s(v, k=8)")),
    "slopes and second-order walk": Case(
        "y", ("leroux(area, by=x)", "rw2(t)", "icar(area, scaled=False)")
    ),
    "icar with and without time": Case("y", ("icar(area)", "icar(area, time=t)")),
    "dcar in time": Case("y", ("dcar(area, time=t)",)),
    "Poisson bym2 in time": Case("count", ("bym2(area, time=t)",), "poisson"),
    "Poisson slopes and walk": Case(
        "count", ("icar(area)", "icar(area, by=x)", "rw2(t)"), "poisson"
    ),
    "Poisson car in time": Case("count", ("car(area, time=t)",), "poisson"),
    "binomial smooth": Case("wins", ("leroux(area)", "s(v)", "rw1(t, by=x)"), "binomial"),
    "inflated": Case("zeros", ("bym2(area)",), ZIP),
    "censored": Case("hidden_count", ("icar(area)",), "poisson"),
    "censored binomial": Case("hidden_wins", ("icar(area)",), "binomial"),
    "censored, inflated and dispersed": Case("hidden_zeros", ("icar(area)",), ZINB),
    "inflated and dispersed alone": Case("zeros", (), ZINB),
}
