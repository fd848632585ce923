"""The log-likelihood that was too large to store, as an array that is computed when it is read."""

from typing import Any

import numpy as np
import xarray as xr

from bayespar._inference.conditional import Conditionals
from bayespar._inference.lattice import LatticeEngine
from bayespar._inference.nuts import Draws
from bayespar._inference.posterior import Pointwise, build_posterior


def log_likelihood(engine: Any, posterior: xr.DataTree) -> xr.Dataset:
    """The group as `sample` made it, for these draws."""
    axes = {name: posterior["posterior"].coords[name].to_numpy() for name in ("chain", "draw")}
    shape = Draws({"shape": np.zeros([len(labels) for labels in axes.values()])}, {})
    units = {"unit": engine.design.ids}
    tree = build_posterior(shape, engine.design, units, {}, _pointwise(engine, posterior), [])
    return tree["log_likelihood"].to_dataset().assign_coords(axes)


def _pointwise(engine: Any, posterior: xr.DataTree) -> Pointwise:
    params = engine.draws(posterior)
    if isinstance(engine, LatticeEngine):
        return Conditionals(engine.design, engine.dependence, params).log_density
    if hasattr(engine, "pointwise"):
        return engine.pointwise(params)
    from bayespar._inference.latent.pointwise import Sampled
    from bayespar._inference.latent.prediction import columns

    names = [name for name in ("field", "group_effects") if name in posterior["posterior"]]
    effects = columns(posterior, names)
    return Sampled(engine.design, engine.layout, engine.trials, params, effects).log_density
