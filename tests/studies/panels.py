"""Panels' coverage, and the size of their tests: `python -m tests.studies.panels`."""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import bayespar as bp

TRUTH = {"x": 1.0, "rho_time": 0.5, "rho_space_time": -0.1, "rho": 0.3}
PARAMETERS = list(TRUTH)
PANEL = {"id": "unit", "time": "year"}
_BURN_IN = 20


def links_of(units, rng, weights="delaunay"):
    points = rng.random((units, 2))
    links = bp.Weights.delaunay(points) if weights == "delaunay" else bp.Weights.knn(points, 5)
    return bp.Weights(links, range(units))


def long_table(**columns):
    """From arrays (units, periods)."""
    unit, year = np.indices(columns["y"].shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "year": year} | {n: v.ravel() for n, v in columns.items()})


def dynamic_panel(units, periods, rng, weights="delaunay", **changes):
    """A first period and `periods` more. x goes with the unit effects."""
    truth, links = TRUTH | changes, links_of(units, rng, weights)
    w, effects, y = links.scaled(), rng.normal(size=units), [np.zeros(units)]
    solve = splu(sparse.csc_array(sparse.eye_array(units) - truth["rho"] * w)).solve
    x = rng.normal(size=(_BURN_IN + periods, units)) + 0.5 * effects
    for own in x:
        earlier = truth["rho_time"] * y[-1] + truth["rho_space_time"] * (w @ y[-1])
        y.append(solve(earlier + truth["x"] * own + effects + rng.normal(size=units)))
    return long_table(y=np.transpose(y[-periods - 1 :]), x=x[-periods - 1 :].T), links


def _covers(interval, truth):
    return {name: interval.loc[name, 0] <= v <= interval.loc[name, 1] for name, v in truth.items()}


def dynamic_coverage(units, periods, replications, seed, effects="unit", **changes):
    """The share of 95% intervals that cover. A fit that fails counts as a miss."""
    rng, rows, truth = np.random.default_rng(seed), [], TRUTH | changes
    long_run = truth["x"] / (1 - truth["rho"] - truth["rho_time"] - truth["rho_space_time"])
    for _ in range(replications):
        data, links = dynamic_panel(units, periods, rng, **changes)
        model = bp.SpatialLag("y ~ x", data, links, effects=effects, dynamic=True, **PANEL)
        direct = bp.SpatialLag("y ~ x", data, links, absorb="unit", dynamic=True, **PANEL)
        results = {"adjusted": model.fit(), "direct": direct.fit()}
        results["corrected"] = model.fit(method="yu-de-jong-lee")
        results["sample"] = posterior = model.sample(500, 2, rng, progressbar=False, tune=300)
        draws = {"x": posterior["posterior"]["beta"].sel(term="x")}
        draws = {n: np.ravel(draws.get(n, posterior["posterior"].get(n))) for n in truth}
        for name, result in results.items():
            row = {"method": name, "failed": not getattr(result, "converged", True)}
            if name == "sample":
                interval = pd.DataFrame(
                    {n: np.quantile(v, [0.025, 0.975]) for n, v in draws.items()}
                ).T
                row["mean rho_time"] = draws["rho_time"].mean()
            else:
                interval, row["mean rho_time"] = result.conf_int(), result.params["rho_time"]
                row["z"] = (result.params["rho_time"] - truth["rho_time"]) / result.bse["rho_time"]
            try:
                total = (
                    (direct if name == "direct" else model).impacts(result, horizon="long").loc["x"]
                )
                row["long-run total"] = total["total_lower"] <= long_run <= total["total_upper"]
            except bp.InputError:
                row["long-run total"] = False
            rows.append(row | _covers(interval, truth))
    table = pd.DataFrame(rows).groupby("method")
    return table.mean().drop(columns="z").assign(**{"sd of z": table["z"].std()})


def _dependent(rng, units, periods, kind):
    """A variable whose values depend on each other within a "unit", or a "period" and the next."""
    values = rng.normal(size=(units, periods))
    if kind == "period":
        values += rng.normal(size=periods) * np.linspace(-1, 2, units)[:, None]
    for t in range(1, periods):
        values[:, t] += (0.8 if kind == "unit" else 0.3) * values[:, t - 1]
    return values * (np.linspace(0.5, 1.5, units)[:, None] if kind == "unit" else 1)


def sandwich_coverage(model, cov, units, periods, replications, seed):
    """That of the Hessian's intervals and the sandwich's, under the dependence that it allows."""
    rng, rows = np.random.default_rng(seed), []
    links, kind = links_of(units, rng), "unit" if cov == "cluster" else "period"
    spread = np.linalg.inv(np.eye(units) - 0.4 * links.scaled().toarray())
    for _ in range(replications):
        x, e = (_dependent(rng, units, periods, kind) for _ in range(2))
        y = spread @ (x + e) if model is bp.SpatialLag else x + spread @ e
        own = model("y ~ x", long_table(y=y, x=x), links, effects="twoway", **PANEL)
        for name in ("observed", cov):
            rows.append({"cov": name} | _covers(own.fit(name).conf_int(), {"x": 1, "rho": 0.4}))
    return pd.DataFrame(rows).groupby("cov").mean()


def rejection_rates(units, periods, replications, seed, effects=0.0, rho=0.0):
    """How often each of `panel_tests` rejects at 5%, with random effects of this size."""
    rng, rows = np.random.default_rng(seed), []
    links = links_of(units, rng)
    spread = np.linalg.inv(np.eye(units) - rho * links.scaled().toarray())
    for _ in range(replications):
        x = rng.normal(size=(units, periods)) + rng.normal(size=(units, 1))
        y = x + effects * rng.normal(size=(units, 1)) + spread @ rng.normal(size=x.shape)
        rows.append(
            bp.SpatialError("y ~ x", long_table(y=y, x=x), links, **PANEL).panel_tests()["pvalue"]
            < 0.05
        )
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", bp.SpatialWarning)
    pd.set_option("display.width", 200, "display.max_columns", 20, "display.precision", 3)
    for size, options in [
        ((100, 5), {}),
        ((49, 5), {"effects": "twoway"}),
        ((100, 5), {"rho_time": 0.7}),
    ]:
        print(size, options, dynamic_coverage(*size, 300, 2, **options), sep="\n", flush=True)
    for kind in (bp.SpatialLag, bp.SpatialError):
        print(kind.__name__, sandwich_coverage(kind, "cluster", 100, 8, 400, 3), sep="\n")
        print(sandwich_coverage(kind, "driscoll-kraay", 40, 60, 400, 4), flush=True)
    for options in ({}, {"effects": 1.0}, {"rho": 0.5}):
        print(options, rejection_rates(60, 5, 400, 5, **options).round(3).to_dict(), flush=True)
