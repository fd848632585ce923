"""Version 1 of the saved format, whose options a study's checkpoint hashes too.

It named a model's lag and errors by its class, and held only that class's own options.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from bayespar._estimate.estimator import Estimator
from bayespar._estimate.posterior import arrays_of, labels_of, stack
from bayespar._spec.options import Options
from bayespar._spec.priors import free_variables, variable_values

_IMPLIED: dict[str, dict[str, object]] = {
    "SpatialLag": {"lag": True},
    "SpatialError": {"errors": "sar"},
    "SMA": {"errors": "sma"},
    "CAR": {"errors": "car"},
    "SAC": {"lag": True, "errors": "sar"},
    "DCAR": {"errors": "dcar"},
}
_SHARED = ("priors", "logdet", "family", "trials")
_SECTORS = ("points", "directions", "rotation", "region")
_OWN = {
    "SAC": ("error_weights",),
    "DCAR": (*_SECTORS, "coords"),
    "Multilevel": (
        *("errors", "order", "per_group", "covariance", "eigenvectors"),
        *("group_weights", "group_errors", "coords", "geographic"),
    ),
}


def migrate_manifest(manifest: dict[str, Any]) -> None:
    """Rename an estimate's field, before it is decoded."""
    if "fit" in manifest:
        estimate = manifest["fit"]["items"][0]
        estimate["warnings"] = estimate.pop("doubts")


def migrate_document(document: dict[str, Any]) -> None:
    options = document["options"] | _IMPLIED.get(document["model"], {})
    if document["model"] == "Multilevel":
        options["within_groups"] = options["family"] == "gaussian"
        options |= {"lag": True, "errors": "iid"} if options["errors"] == "lag" else {}
    document["options"] = options
    if "on_demand" in document:
        document["on_demand"] = {"log_likelihood": 0} if document["on_demand"] else {}


def complete_posterior(estimator: Estimator, tree: xr.DataTree) -> None:
    """Add the free variables that a count model's PyMC model has now.

    Without them, PyMC's predictive sampling would draw them and the effects from the prior.
    """
    spec, arrays = estimator.spec, arrays_of(tree)
    if spec.family is None:
        return
    values = variable_values(spec, estimator.priors, stack(spec, arrays))
    for variable in free_variables(spec, estimator.priors):
        if variable.name not in arrays:
            own = {variable.dimension: labels_of(variable.labels)} if variable.dimension else {}
            draws = values[variable.name].reshape(
                *arrays["beta"].shape[:2], *map(len, own.values())
            )
            tree["posterior"][variable.name] = xr.DataArray(draws, own, ("chain", "draw", *own))


def released_options(model: str, options: Options) -> Mapping[str, object]:
    """The options as version 1 held them, and any later one that does not have its default."""
    names = [*_SHARED, *_OWN.get(model, ()), *(_SECTORS if options.errors == "dcar" else ())]
    found = {name: getattr(options, name) for name in names}
    implied = {*_IMPLIED.get(model, ()), "links_cut"}
    if model == "Multilevel":
        found["errors"] = "lag" if options.lag else options.errors
        implied = {*implied, "lag", "within_groups"}
    return {name: v for name, v in options.changed().items() if name not in implied} | found
