"""Loading saved results. `model.save` writes them."""

import os
from collections.abc import Mapping
from typing import Any

import bayespar
from bayespar._models.base import Model
from bayespar._results import netcdf
from bayespar._results.fit import Fit
from bayespar._storage.encoders import restore_encoders
from bayespar._storage.pointwise import log_likelihood

__all__ = ["load"]


def load(
    path: str | os.PathLike[str],
    *,
    formula: str | None = None,
    context: Mapping[str, object] | None = None,
) -> Any:
    """Read a saved result: a `Fit`, whose model is `fit.model`, or the pair (model, posterior).

    No code from the file is run. A formula of columns, arithmetic and common functions is not
    code, and such a model reads new data as the original did. Any other model does everything
    else, and reads new data too if you pass its `formula`, which must reproduce the saved design.
    Plain values from a model's `context` are in the file. Its functions are not: pass them in
    `context`, with the `formula`.
    """
    document, tree = netcdf.read(path)
    with netcdf.refusing_damage(path):
        name = document["model"]
        kind = getattr(bayespar, name) if name in bayespar.__all__ else None
        if not (isinstance(kind, type) and issubclass(kind, Model)):
            raise ValueError(f"{name!r} is not a model")
        design = restore_encoders(document["design"], formula, context)
        model = kind.__new__(kind)._assemble(design, **document["options"])
        if "fit" in document:
            return Fit(model, *document["fit"])
        if document["on_demand"]:
            tree["log_likelihood"] = log_likelihood(model._engine, tree)
    return model, tree
