"""Several rows to each square of a 4 x 4 grid, and the dense likelihood of a CAR field on it."""

import geopandas
import numpy as np
import pandas as pd
import shapely

import bayespar as bp

IDS = pd.Index(np.arange(16)[::-1], name="area")
"""They run backwards, and look like row numbers, so that any match by position shows."""
PLACES = pd.DataFrame(np.column_stack(np.divmod(np.arange(16), 4)), IDS, ["east", "north"]) * 1000.0
LINKS = (np.abs(PLACES.to_numpy()[:, None] - PLACES.to_numpy()).sum(axis=2) == 1000).astype(float)


def weights():
    return bp.Weights(LINKS, IDS)


def rows(empty=(), shapes=False):
    """From 3 to 5 shuffled rows in each area but the `empty` ones."""
    rng = np.random.default_rng(4)
    table = PLACES.iloc[np.repeat(np.arange(16), 3 + np.arange(16) % 3)].reset_index()
    count, level = len(table), (table["east"] / 2000 + rng.normal(size=16)[table["area"]])
    table = table.assign(x=rng.normal(size=count), year=2001 + np.arange(count) % 5)
    table["y"] = level + table["x"] + np.sin(table["year"]) + rng.normal(size=count)
    table = table[~table["area"].isin(empty)].sample(frac=1, random_state=1, ignore_index=True)
    if not shapes:
        return table
    east, north = table["east"], table["north"]
    squares = shapely.box(east - 500, north - 500, east + 500, north + 500)
    return geopandas.GeoDataFrame(table, geometry=squares, crs=3857)


def dense(table, params, reml=False):
    """The log-likelihood of y ~ x + car(area), and the mean of each area's effect given y."""
    table = table.dropna()
    precision = np.diag(LINKS.sum(axis=1)) - params["rho[car(area)]"] * LINKS
    field = params["sigma2[car(area)]"] * np.linalg.inv(precision)
    z = np.eye(16)[IDS.get_indexer(table["area"])]
    x = np.column_stack([np.ones(len(table)), table["x"]])
    cov = z @ field @ z.T + params["sigma2"] * np.eye(len(table))
    error = table["y"].to_numpy() - x @ [params["Intercept"], params["x"]]
    solved = np.linalg.solve(cov, error)
    deviance = np.linalg.slogdet(2 * np.pi * cov)[1] + error @ solved
    if reml:
        deviance += np.linalg.slogdet(x.T @ np.linalg.solve(cov, x) / (2 * np.pi))[1]
    return -deviance / 2, pd.Series(field @ z.T @ solved, IDS)
