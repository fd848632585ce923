"""A small dynamic panel on the Columbus polygons, with its rows in no order."""

import numpy as np
import pandas as pd

import bayespar as bp

PAIRS = {"id": "NEIG", "time": "year"}


def long_table(periods=6, persistence=0.4):
    """The table, and the weights of its units."""
    shapes, w = bp.datasets.columbus()
    rng, links = np.random.default_rng(0), w.sparse.toarray()
    spread = np.linalg.inv(np.eye(w.n) - 0.3 * links / links.sum(axis=1, keepdims=True))
    y, each = np.zeros(w.n), []
    for year in range(2000, 2000 + periods):
        x, z, noise = rng.normal(size=(3, w.n))
        y = spread @ (persistence * y + x - z / 2 + shapes["INC"].to_numpy() / 5 + noise)
        own = {"year": year, "x": x, "z": z, "y": y, "region": shapes.index // 10}
        each.append(shapes[["X", "Y", "geometry"]].assign(**own).reset_index())
    return pd.concat(each, ignore_index=True).sample(frac=1, random_state=0), w
