"""The log-likelihood that was too large to store, as an array that is computed when it is read."""

from typing import Any

import numpy as np
import xarray as xr

from bayespar._inference.nuts import Draws
from bayespar._inference.posterior import build_posterior


def log_likelihood(engine: Any, posterior: xr.DataTree) -> xr.Dataset:
    """The group as `sample` made it, for these draws."""
    axes = {name: posterior["posterior"].coords[name].to_numpy() for name in ("chain", "draw")}
    shape = Draws({"shape": np.zeros([len(labels) for labels in axes.values()])}, {})
    units = {"unit": engine.design.ids}
    tree = build_posterior(shape, engine.design, units, {}, engine.log_densities(posterior), [])
    return tree["log_likelihood"].to_dataset().assign_coords(axes)
