"""Small panels, and their likelihoods from the dense mean and covariance of y."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import linalg

import bayespar as bp

N, T = 14, 5
UNITS = pd.Index([f"u{i:02}" for i in range(N)], name="unit")
POINTS = pd.DataFrame(np.random.default_rng(5).random((N, 2)), UNITS, ["east", "north"])
WEIGHTS = bp.Weights.delaunay(POINTS, geographic=False)
NEAREST = bp.Weights.knn(POINTS, 3, geographic=False)
ISLAND = bp.Weights(WEIGHTS.sparse.toarray() * np.outer(*[np.arange(N) != 3] * 2), UNITS)
CHANGING = {2000 + t: WEIGHTS if t % 2 else NEAREST for t in range(T)}
LAG, ERROR, CAR = {"lag": True}, {"errors": "sar"}, {"errors": "car"}
DCAR = {"errors": "dcar", "coords": ("east", "north")}


def by_row(links):
    sums = links.sum(axis=1, keepdims=True)
    return links / np.where(sums > 0, sums, 1)


@cache
def table(periods=T):
    """In no order. `size` is constant within a unit, and `batch` is crossed with everything."""
    rng, w = np.random.default_rng(11), by_row(WEIGHTS.sparse.toarray())
    effects, spread = rng.normal(size=N), np.linalg.inv(np.eye(N) - 0.2 * w)
    size, y, rows = rng.integers(1, 4, N), np.zeros(N), []
    for t in range(periods):
        x, z = rng.normal(size=N) + 0.5 * effects, rng.normal(size=N)
        y = spread @ (0.3 * y + x - 0.5 * z + effects + 0.2 * t + spread @ rng.normal(size=N))
        own = {"y": y, "x": x, "z": z, "size": size, "batch": rng.integers(0, 4, N)}
        rows.append(POINTS.assign(year=2000 + t, **own).reset_index())
    return pd.concat(rows, ignore_index=True).sample(frac=1, random_state=2)


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def slopes(function, x, step):
    return np.array([(function(x + d) - function(x - d)) / (2 * d.sum()) for d in np.diag(step)])


@dataclass(frozen=True, eq=False)
class Case:
    """`contrasts` and `direct` name the columns whose effects are taken out in each way."""

    options: dict
    contrasts: tuple = ()
    direct: tuple = ()
    weights: object = WEIGHTS
    gaps: str | None = None

    @cached_property
    def data(self):
        data = table()
        gone = np.arange(len(data)) % 9 == 4
        if self.gaps == "drop":
            return data[~gone]
        return data.assign(y=data["y"].mask(gone)) if self.gaps else data

    def model(self, data=None, **more):
        changing = isinstance(self.weights, dict)
        options = {"period_weights" if changing else "weights": self.weights, **self.options}
        options |= {"missing": self.gaps or "raise", **more}
        data = self.data if data is None else data
        return bp.Model("y ~ x + z", data, id="unit", time="year", **options)

    @cached_property
    def fit(self):
        return self.model().fit()

    @cached_property
    def links(self):
        data = self.data
        at, years = UNITS.get_indexer(data["unit"]), data["year"].to_numpy()
        each = (
            self.weights if isinstance(self.weights, dict) else dict.fromkeys(years, self.weights)
        )
        pairs = zip(at, years, strict=True)
        return np.array([each[t].sparse.toarray()[i, at] * (years == t) for i, t in pairs])

    @cached_property
    def seen(self):
        return self.data["y"].notna().to_numpy()

    def columns(self, names):
        each = [np.zeros((len(self.data), 0)), *(dummies(self.data[name]) for name in names)]
        return linalg.orth(np.hstack(each)) if names else each[0]

    def errors(self, params):
        """Their covariance over sigma2."""
        kind, links = self.options.get("errors", "iid"), self.links
        own = self.data["size"].to_numpy(float) if "case_weights" in self.options else 1.0
        root, eye = np.sqrt(own * np.ones(len(links))), np.eye(len(links))
        if kind == "iid":
            return eye / own
        if kind == "sar":
            b = eye - params.get("rho_error", params["rho"]) * by_row(links)
            return np.linalg.inv(b.T @ (root[:, None] ** 2 * b))
        if kind == "dcar":
            east, north = (self.data[[c]].to_numpy() - self.data[c].to_numpy() for c in POINTS)
            coupled = links * np.where(
                east * north > 0, params["delta[0-90]"], params["delta[90-180]"]
            )
        else:
            coupled = params["rho"] * links
        return np.linalg.inv(
            (np.diag(np.maximum(links.sum(1), 1)) - coupled) * np.outer(root, root)
        )

    def moments(self, params):
        """The mean of y without any fixed effects, its covariance, and A^-1."""
        data, w = self.data, by_row(self.links)
        spread = np.linalg.inv(np.eye(len(w)) - (params["rho"] if "lag" in self.options else 0) * w)
        x = data[["x", "z"]].assign(Intercept=1.0)
        x[["W.x", "W.z"]] = w @ x[["x", "z"]].to_numpy()
        eta = sum(params[name] * x[name].to_numpy() for name in x if name in params)
        errors, same = self.errors(params), dummies(data["unit"]) @ dummies(data["unit"]).T
        between = same @ errors @ same / T if self.options.get("effects") == "kkp" else same
        cov = params["sigma2"] * errors + params.get("sigma2_unit", 0) * between
        return spread @ eta, spread @ cov @ spread.T, spread

    def observed(self, params):
        """The contrasts of y, their mean at the best direct effects, and the covariance."""
        (mean, cov, spread), seen = self.moments(params), self.seen
        f = (
            linalg.null_space(self.columns(self.contrasts)[seen].T).T
            if self.contrasts
            else np.eye(seen.sum())
        )
        y, mean, cov = (
            f @ self.data["y"].to_numpy()[seen],
            f @ mean[seen],
            f @ cov[seen][:, seen] @ f.T,
        )
        d, root = f @ (spread @ self.columns(self.direct))[seen], np.linalg.cholesky(cov)
        effects = np.linalg.lstsq(np.linalg.solve(root, d), np.linalg.solve(root, y - mean), 1e-9)[
            0
        ]
        return y, mean, cov, d, effects

    def llf(self, params):
        y, mean, cov, d, effects = self.observed(params)
        rest = y - mean - d @ effects
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + rest @ np.linalg.solve(cov, rest)) / 2

    def information(self, params):
        _, _, cov, d, effects = self.observed(params)

        def moments(values):
            _, mean, cov, d, _ = self.observed(pd.Series(values, params.index))
            return np.column_stack([mean + d @ effects, cov])

        each = slopes(moments, params.to_numpy(), np.full(len(params), 1e-5))
        p, turned = np.linalg.inv(cov), np.linalg.solve(cov, each[:, :, 1:])
        p = p - p @ d @ np.linalg.pinv(d.T @ p @ d, 1e-10) @ d.T @ p
        return each[:, :, 0] @ p @ each[:, :, 0].T + np.einsum("aij,bji->ab", turned, turned) / 2

    def given_the_rest(self, params, row):
        """The mean and variance of one response, with flat priors on any fixed effects."""
        mean, cov, spread = self.moments(params)
        known = np.flatnonzero(self.seen & (np.arange(len(mean)) != row))
        d = spread @ self.columns((*self.contrasts, *self.direct))
        system = np.block(
            [[cov[known][:, known], d[known]], [d[known].T, np.zeros((d.shape[1],) * 2)]]
        )
        right = np.append(cov[known, row], d[row])
        weights = np.linalg.solve(system, right)
        gap = self.data["y"].to_numpy()[known] - mean[known]
        return mean[row] + weights[: len(known)] @ gap, cov[row, row] - weights @ right


UNIT, TIME, BOTH = ("unit",), ("year",), ("unit", "year")
FIXED = {"unit": UNIT, "time": TIME, "twoway": BOTH}
MODELS = {"ols": {}, "durbin": LAG | {"durbin": True}, "error": ERROR, "sac": LAG | ERROR}
MODELS |= {"car": CAR, "dcar": DCAR}
WEIGHTED = {"case_weights": "size"}

CASES = {
    f"{name} {effects}": Case(options | {"effects": effects}, FIXED.get(effects, ()))
    for name, options in MODELS.items()
    for effects in ("pooled", *FIXED, "random", *["kkp"] * ("errors" in options))
} | {
    "weighted error twoway": Case(ERROR | WEIGHTED | {"effects": "twoway"}, BOTH),
    "weighted car twoway": Case(CAR | WEIGHTED | {"effects": "twoway"}, BOTH),
    "directed lag twoway": Case(LAG | {"effects": "twoway"}, BOTH, weights=NEAREST),
    "lag with an island": Case(LAG | {"effects": "unit", "absorb": "year"}, UNIT, TIME, ISLAND),
    "error with an island": Case(ERROR | {"effects": "unit", "absorb": "year"}, UNIT, TIME, ISLAND),
    "car with an island": Case(CAR | {"effects": "twoway"}, BOTH, weights=ISLAND),
    "lag, three absorbed": Case(LAG | {"absorb": [*BOTH, "batch"]}, (), (*BOTH, "batch")),
    "sac, nested absorbed": Case(
        LAG | ERROR | {"absorb": ["size", "batch", "unit"]}, (), ("batch", "unit")
    ),
    "random with time effects": Case(LAG | {"effects": "random", "absorb": "year"}, (), TIME),
    "unbalanced lag": Case(LAG | {"effects": "twoway"}, (), BOTH, gaps="drop"),
    "unbalanced car": Case(CAR | {"effects": "unit"}, (), UNIT, gaps="drop"),
    "unbalanced random dcar": Case(DCAR | {"effects": "random"}, gaps="drop"),
    "unseen lag": Case(LAG | {"effects": "twoway"}, (), BOTH, gaps="integrate"),
    "unseen kkp": Case(ERROR | {"effects": "kkp"}, gaps="integrate"),
    "changing durbin": Case(MODELS["durbin"] | {"effects": "unit"}, (), UNIT, CHANGING),
    "changing error": Case(ERROR, weights=CHANGING),
}
