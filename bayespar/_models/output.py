"""Saving, as a method of every model."""

import os
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr

import bayespar
from bayespar._errors import InputError
from bayespar._inference import posterior
from bayespar._inference.lattice import LatticeEngine
from bayespar._results.fit import Fit

if TYPE_CHECKING:
    from bayespar._models.base import Model


def _same_densities(engine: Any, result: xr.DataTree) -> bool:
    """A posterior does not name its weights, but other weights would give other densities."""
    terms = result["log_likelihood"].get("y") if "log_likelihood" in result.children else None
    if not isinstance(engine, LatticeEngine) or not isinstance(terms, xr.DataArray):
        return True
    if terms.dims != ("chain", "draw", "unit") or terms.size > posterior.STORED_VALUES:
        return True
    first = np.arange(min(50, len(engine.design.y)))
    found, stored = engine.log_densities(result)(first), terms[..., :50].to_numpy()
    return found.size == stored.size and np.allclose(found.ravel(), stored.ravel(), 1e-3, 1e-3)


def require_own(model: "Model", result: Any) -> None:
    """Refuse a result that another model gave."""
    design = model._design
    if isinstance(result, Fit):
        other = result.model
        own = other._facts() == model._facts() and other._title == model._title
        own = own and np.array_equal(other._design.y, design.y, equal_nan=True)
    elif isinstance(result, xr.DataTree) and {"posterior", "observed_data"} <= set(result.children):
        labels = result["posterior"].attrs
        seen = next(iter(result["observed_data"].data_vars.values())).to_numpy()
        own = (labels.get("model"), labels.get("formula")) == (model._title, design.formula)
        own = own and np.array_equal(seen, design.y[~np.isnan(design.y)])
        own = own and model._engine.draws(result).shape[1] == len(model._engine.names)
        own = own and _same_densities(model._engine, result)
    else:
        raise InputError("The result must be a fit from fit(), or a posterior from sample().")
    if not own:
        raise InputError(
            "This result is of another model or other data. Use the model that gave it."
        )


class OutputMethods:
    """Files made from a model's results."""

    def save(self, result: Any, path: str | os.PathLike[str]) -> None:
        """Write a fit or a posterior, with this model and its data, to a NetCDF file.

        `bayespar.load` reads it back, and `arviz.from_netcdf` opens a posterior directly. A file
        at `path` is replaced, but only once the new one is complete.
        """
        from bayespar._results import netcdf

        model = cast("Model", self)
        require_own(model, result)
        document: dict[str, Any] = {}
        if isinstance(result, Fit):
            model, tree = result.model, xr.DataTree()
            document["fit"] = (result._estimate, result.method, result.cov_type)
        else:
            tree = result.copy()
            terms = tree["log_likelihood"].data_vars if "log_likelihood" in tree.children else {}
            document["on_demand"] = any(v.size > posterior.STORED_VALUES for v in terms.values())
            if document["on_demand"]:
                del tree["log_likelihood"]
        name = type(model).__name__
        if getattr(bayespar, name, None) is not type(model):
            raise InputError(
                f"{name} is not one of bayespar's own models, so a file could not bring it back. "
                "Save its estimates with pandas, or its posterior with to_netcdf."
            )
        document |= {"model": name, "design": model._design, "options": model._options}
        netcdf.write(path, document, tree)
