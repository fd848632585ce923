"""The data of each benchmark, written once so that every program reads the same numbers."""

import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from jobs import bym2_model
from scipy import sparse
from scipy.sparse.linalg import splu

import bayespar as bp

SHARED = Path(__file__).parents[3] / "shared" / "data"
STATLIB = "https://lib.stat.cmu.edu/datasets"
PUBLISHED = {
    "counties": (3_107, ["lon", "lat"], f"{STATLIB}/space_ga"),
    "california": (20_640, ["longitude", "latitude"], f"{STATLIB}/houses.zip"),
}
"""Pace and Barry's maps, which may not be bundled: their rows, their coordinates and the source."""
FORMULA = "y ~ x1 + x2 + x3 + x4"
BETA = {"Intercept": 1.0, "x1": 1.0, "x2": -1.0, "x3": 0.5, "x4": 0.0}


def points(case):
    return np.random.default_rng(0).random((int(case), 2))


def places(case):
    """A map's points, and a notice if random ones stand in for published ones.

    Those are read from the folder in BAYESPAR_PUBLISHED, which `run.py --published` sets. A folder
    that was asked for must hold them.
    """
    name = case.removesuffix("_knn8")
    if name.isdigit():
        return points(name), None
    if name not in PUBLISHED:
        raise SystemExit(f"No map is named {case!r}. Give a number, or one of {list(PUBLISHED)}.")
    (rows, columns, source), given = PUBLISHED[name], os.environ.get("BAYESPAR_PUBLISHED")
    path = Path(given or SHARED) / f"{name}.csv"
    remedy = (
        f"Save the {rows:,} rows of {source} as {path.name}, with the columns "
        f"{' and '.join(columns)}, and name its folder with --published."
    )
    if not path.is_file():
        if given:
            raise SystemExit(f"There is no {path}. {remedy}")
        notice = f"The map {case!r} is {rows:,} RANDOM points, not the published ones. {remedy}"
        print(notice, file=sys.stderr)
        return points(rows), notice
    table = pd.read_csv(path)
    if len(table) != rows or not set(columns) <= set(table):
        raise SystemExit(f"{path} has {len(table):,} rows of {list(table)}. {remedy}")
    return table[columns].to_numpy(), None


def write(folder, data, links):
    """Raw doubles and integers, which R reads as quickly as NumPy does."""
    folder.mkdir(parents=True)
    (folder / "columns").write_text("\n".join(data.columns) + "\n")
    data.to_numpy(float).T.tofile(folder / "data")
    links.indptr.astype(np.int32).tofile(folder / "indptr")
    links.indices.astype(np.int32).tofile(folder / "indices")


def lattice(folder, case):
    """A lag, an error and a CAR response, with rho 0.6, 0.6 and 0.8, on one map."""
    xy, notice = places(case)
    build = partial(bp.Weights.knn, k=8) if case.endswith("knn8") else bp.Weights.delaunay
    weights = build(xy, geographic=False)
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((len(xy), 5)), columns=["x1", "x2", "x3", "x4", "y"])
    links = sparse.csr_array(weights.sparse > 0).astype(float)
    for name, model, rho in (
        ("lag", bp.SpatialLag, 0.6),
        ("error", bp.SpatialError, 0.6),
        ("car", bp.CAR, 0.8),
    ):
        if name != "car" or (weights.symmetric and len(xy) <= 200_000):
            data[name] = model(FORMULA, data, links).simulate(
                BETA | {"rho": rho, "sigma2": 1}, 1, rng
            )[0]
    write(folder, data.assign(east=xy[:, 0], north=xy[:, 1]), links)
    if notice:
        (folder / "notice").write_text(notice)


def prices(folder):
    """The California blocks' real prices, one for each distinct place."""
    path = Path(os.environ.get("BAYESPAR_PUBLISHED") or SHARED) / "california.csv"
    data = pd.read_csv(path).drop_duplicates(["longitude", "latitude"], ignore_index=True)
    links = bp.Weights.delaunay(data[["longitude", "latitude"]], geographic=False).sparse
    write(folder, data, links)


def columbus(folder):
    """As files that both a command and an R script read."""
    folder.mkdir(parents=True)
    data, weights = bp.datasets.columbus()
    data[["CRIME", "INC", "HOVAL"]].to_csv(folder / "columbus.csv")
    weights.write(folder / "columbus.gal")


def groups(folder, count):
    """Groups of 100 on a 10 x 10 grid each, with a random slope and SAR errors."""
    rng, grid = np.random.default_rng(2), bp.Weights.grid(10, 10).sparse
    root = np.linalg.inv(np.eye(100) - 0.5 * grid.toarray() / grid.sum(axis=1)[:, None])
    x, effects = rng.standard_normal((count, 100)), rng.standard_normal((count, 2)) * [1, 0.5]
    y = 1 + effects[:, :1] + (2 + effects[:, 1:]) * x + rng.standard_normal((count, 100)) @ root.T
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "site": np.repeat(np.arange(count), 100)})
    write(folder, data, sparse.csr_array(sparse.kron(sparse.eye_array(count), grid, format="csr")))


def counts(folder):
    """Poisson counts with a CAR field on the counties, less the islands, which pm.CAR refuses."""
    weights = bp.datasets.county_weights()
    links = weights.subset(weights.ids.difference(weights.islands)).sparse
    rng, n = np.random.default_rng(3), links.shape[0]
    data = pd.DataFrame({"x": rng.standard_normal(n), "exposure": rng.lognormal(2.5, 1, n)})
    truth = {"Intercept": 0, "x": 0.3, "rho": 0.95, "sigma2": 0.3}
    field = bp.CAR("exposure ~ x", data, links).simulate(truth, 1, rng)[0]
    write(folder, data.assign(y=rng.poisson(data.exposure * np.exp(field))), links)


def risks(folder, case, periods):
    """Poisson counts with a BYM2 field, of which rho is 0.7, sigma 0.5 and any rho_time 0.8."""
    weights = (
        bp.datasets.county_weights()
        if case == "counties"
        else bp.Weights.delaunay(points(case), geographic=False)
    )
    rng, rows = np.random.default_rng(3), np.arange(weights.n * periods)
    data = pd.DataFrame({"area": rows // periods, "year": rows % periods, "y": 1.0})
    data = data.assign(x=rng.standard_normal(len(rows)), exposure=rng.lognormal(2.5, 1, len(rows)))
    truth = {"Intercept": 0, "x": 0.3, "rho[bym2(area)]": 0.7, "sigma2[bym2(area)]": 0.25}
    if periods > 1:
        truth["rho_time[bym2(area)]"] = 0.8
    data["y"] = bym2_model(data, weights.sparse).simulate(truth, 1, rng)[0]
    write(folder, data, weights.sparse)


def panel(folder, units, periods):
    """Lag and error responses with rho 0.6 and unit effects of variance 1, period by period."""
    weights, rng = (
        bp.Weights.delaunay(points(str(units)), geographic=False),
        np.random.default_rng(4),
    )
    data = pd.DataFrame(rng.standard_normal((units * periods, 4)), columns=["x1", "x2", "x3", "x4"])
    trend = (data @ pd.Series(BETA)[data.columns] + 1).to_numpy().reshape(periods, units).T
    trend, noise = trend + rng.standard_normal((units, 1)), rng.standard_normal(trend.shape)
    solve = splu(sparse.csc_array(sparse.eye_array(units) - 0.6 * weights.scaled())).solve
    data["lag"], data["error"] = solve(trend + noise).T.ravel(), (trend + solve(noise)).T.ravel()
    write(folder, data, weights.sparse)


def choices(folder, case):
    """A lag probit with rho 0.6, in which about half the responses are 1."""
    weights, rng = bp.Weights.delaunay(points(case), geographic=False), np.random.default_rng(5)
    data = pd.DataFrame(rng.standard_normal((weights.n, 4)), columns=["x1", "x2", "x3", "x4"])
    model = bp.SpatialLag(FORMULA, data.assign(y=0), weights.sparse, family="probit")
    truth = BETA | {"Intercept": 0.0, "rho": 0.6}
    write(folder, data.assign(y=model.simulate(truth, 1, rng)[0]), weights.sparse)


def study(folder):
    """A 15 x 15 lattice, with Kyung and Ghosh's trend."""
    i = np.arange(225)
    data = pd.DataFrame({"y": np.sin(i), "east": i % 15, "north": i // 15})
    write(folder, data, bp.Weights.grid(15, 15).sparse)
