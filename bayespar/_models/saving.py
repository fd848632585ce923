"""A result with its model as a saved document, and back."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import xarray as xr

import bayespar
from bayespar._errors import InputError
from bayespar._estimate import posterior
from bayespar._estimate.posterior import (
    arrays_of,
    derived_effects,
    drawn_effects,
    held_densities,
    log_prior,
    pointwise_groups,
)
from bayespar._models.results import Result, require_own
from bayespar._results.fit import Fit
from bayespar._spec.checks import checked_spec
from bayespar._spec.options import Options

if TYPE_CHECKING:
    from bayespar._models.model import Model

_POINTWISE = ("log_likelihood", "posterior_predictive")


def save(model: "Model", result: Result, path: str | os.PathLike[str]) -> None:
    from bayespar._storage import netcdf

    require_own(model, result)
    document: dict[str, object] = {}
    if isinstance(result, Fit):
        model, tree = result.model, xr.DataTree()
        document["fit"] = (result._estimate, result.method, result.cov_type)
    else:
        tree, document["on_demand"] = result.copy(), (left_out := {})
        for name in (name for name in _POINTWISE if name in tree.children):
            # Replicates without a seed are the user's own, and could not be made again.
            own = name == "log_likelihood" or "seed" in tree[name].attrs
            if own and any(v.size > posterior.STORED_VALUES for v in tree[name].data_vars.values()):
                left_out[name] = int(tree[name].attrs.get("seed", 0))
                del tree[name]
        effects = derived_effects(tree)
        if (
            sum(tree["posterior"][n].size for n in effects if n in tree["posterior"])
            > posterior.STORED_VALUES
        ):
            tree["posterior"] = tree["posterior"].to_dataset().drop_vars(effects, errors="ignore")
    name = type(model).__name__
    if getattr(bayespar, name, None) is not type(model):
        raise InputError(
            f"{name} is not one of bayespar's own models, so a file could not bring it back. "
            "Save its estimates with pandas, or its posterior with to_netcdf."
        )
    document |= {"model": name, "design": model._design, "options": model._spec.options.changed()}
    netcdf.write(path, document, tree)


def load(
    path: str | os.PathLike[str],
    *,
    formula: str | None = None,
    context: Mapping[str, object] | None = None,
) -> "Fit | tuple[Model, xr.DataTree]":
    """Read a saved result: a `Fit`, whose model is `fit.model`, or the pair (model, posterior).

    No code from the file is run. A formula of columns, arithmetic and common functions is not
    code, and such a model reads new data as the original did. Any other model does everything
    else, and reads new data too if you pass its `formula`, which must reproduce the saved design.
    Plain values from a model's `context` are in the file. Its functions are not: pass them in
    `context`, with the `formula`.
    """
    from bayespar._storage import netcdf, v1
    from bayespar._storage.encoders import restore_encoders

    document, tree = netcdf.read(path)
    with netcdf.refusing_damage(path):
        name = document["model"]
        kind = getattr(bayespar, name) if name in bayespar.__all__ else None
        if not (isinstance(kind, type) and issubclass(kind, bayespar.Model)):
            raise ValueError(f"{name!r} is not a model")
        design = restore_encoders(document["design"], formula, context)
        model = kind._of(checked_spec(design, Options(**document["options"])))
        if "fit" in document:
            return Fit(model, *document["fit"])
        if document["version"] == 1:
            v1.complete_posterior(model._estimator, tree)
        axes = {name: tree["posterior"].coords[name].to_numpy() for name in ("chain", "draw")}
        stored = tree["log_likelihood"].get("y") if "log_likelihood" in tree.children else None
        if isinstance(stored, xr.DataArray) and stored.dims == ("chain", "draw", "unit"):
            tree["log_likelihood"]["y"] = held_densities(model._spec, stored)
        if (effects := derived_effects(tree)) and not tree["posterior"].data_vars.keys() & set(
            effects
        ):
            seed = int(tree["posterior"].attrs["seed"])
            drawn = drawn_effects(model._estimator, arrays_of(tree), axes, seed)
            tree["posterior"] = tree["posterior"].to_dataset().assign(drawn.data_vars)
        for name, seed in document["on_demand"].items():
            tree[name] = pointwise_groups(model._estimator, arrays_of(tree), axes, seed)[name]
        for name, stored in (
            tree["log_prior"].data_vars.items() if "log_prior" in tree.children else ()
        ):
            tree["log_prior"][str(name)] = log_prior(model._spec, stored, stored.to_numpy())
    return model, tree
