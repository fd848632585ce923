"""What a fit, a posterior or given values say of a model's parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from bayespar._analysis.uncertainty import Estimated, Sampled, Uncertainty
from bayespar._errors import InputError, examples
from bayespar._estimate import posterior
from bayespar._estimate.posterior import (
    OF_ANOTHER_MODEL,
    arrays_of,
    derived_effects,
    pointwise_of,
    stack,
    stack_effects,
)
from bayespar._likelihood.base import Fixed
from bayespar._results.fit import Fit
from bayespar._spec.parameters import Spatial
from bayespar._spec.spec import Spec

if TYPE_CHECKING:
    from bayespar._models.model import Model

type Given = Mapping[str, float] | pd.Series
type Result = Fit | xr.DataTree


def is_posterior(result: object) -> TypeGuard[xr.DataTree]:
    return isinstance(result, xr.DataTree) and "posterior" in result.children


def _numbers(given: Given) -> pd.Series:
    values = pd.to_numeric(pd.Series(dict(given), dtype=object), errors="coerce").astype(float)
    variances = values.index.astype(str).str.startswith(("sigma2", "var[", "dispersion"))
    if len(bad := values.index[~np.isfinite(values) | (variances & (values < 0))]):
        raise InputError(f"{examples(bad)} must be finite, and a variance cannot be negative.")
    return values


def as_vector(spec: Spec, params: Fit | Given) -> np.ndarray:
    """Parameters given by name, in the model's order."""
    given = params.params if isinstance(params, Fit) else params
    if not isinstance(given, Mapping | pd.Series) or set(given.keys()) != set(spec.names):
        raise InputError(
            f"Give a fit of this model, or one value for each of {examples(spec.names, most=20)}."
        )
    return _numbers(given)[spec.names].to_numpy()


def as_fixed(spec: Spec, given: Given | None) -> Fixed:
    """The `fixed` argument by position, unless its values give no model."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f'fixed={given!r} must be a dict of values by name, such as {{"rho": 0.5}}.'
        )
    if unknown := [name for name in dict(given) if name not in spec.names]:
        raise InputError(
            f"fixed= names {examples(unknown)}, which the model does not have. "
            f"Use some of {examples(spec.names, most=20)}."
        )
    fixed = {spec.names.index(str(name)): float(value) for name, value in _numbers(given).items()}
    for parameter in spec.parameters:
        at = spec.places[parameter.name]
        own = {j - at.start: value for j, value in fixed.items() if at.start <= j < at.stop}
        if own and isinstance(parameter, Spatial):
            parameter.require_valid(parameter.completed(own))
        elif own and len(own) == len(parameter.names):
            parameter.require_valid(np.array([own[j] for j in sorted(own)]))
        if 0.0 in own.values() and not getattr(parameter, "may_vanish", True):
            raise InputError(f"{parameter.name} cannot be fixed at 0 in this model. Give more.")
    return fixed


def fixed_in(spec: Spec, result: Result) -> Fixed:
    """What a fit took as known."""
    names = result._estimate.fixed if isinstance(result, Fit) else ()
    return {spec.names.index(name): float(result.params[name]) for name in names}


def uncertainty(model: "Model", result: Result | Given, small_sample: bool = False) -> Uncertainty:
    """With `small_sample`, a fit's intervals are Student's."""
    spec = model._spec
    if isinstance(result, Fit):
        if result.model._kind != model._kind or result.model._spec.names != spec.names:
            raise InputError(OF_ANOTHER_MODEL)
        result._require_admissible()
        estimate, known = result._estimate, list(fixed_in(spec, result))
        cov = estimate.cov.copy()
        cov[known] = cov[:, known] = 0
        left = max(result.nobs - result._estimated + 1, 1)
        # REML's variance has no bias to undo.
        freedom = (left if result.method == "reml" else result.nobs), left
        return Estimated(estimate.params, cov, freedom if small_sample else None)
    if is_posterior(result):
        group, arrays = result["posterior"], arrays_of(result)
        terms = tuple(group.coords["term"].to_numpy()) if "term" in group.coords else ()
        labels = group.attrs.get("model", model._title), group.attrs.get("kind", model._kind)
        if (*labels, terms) != (model._title, model._kind, spec.design.names):
            raise InputError(OF_ANOTHER_MODEL)
        if derived_effects(result):
            return Sampled(stack(spec, arrays), integrated=True)
        return Sampled(stack(spec, arrays), stack_effects(spec, arrays))
    if not isinstance(result, Mapping | pd.Series) or isinstance(result, xr.DataTree):
        raise InputError(
            f"The result is a {type(result).__name__}. Give what fit() or sample() returned, "
            "or a dict with a value for every parameter."
        )
    spec.require_valid(params := as_vector(spec, result))
    return Estimated(params)


def require_same_response(model: "Model", result: Result) -> None:
    """Refuse what is not a fit or a posterior of this model and this response."""
    if isinstance(result, Fit):
        theirs = result.model._design.y[result._spec.seen]
    elif "observed_data" in getattr(result, "children", ()):
        theirs = result["observed_data"]["y"].to_numpy()
    else:
        raise InputError("Pass what this model's fit() or sample() returned.")
    uncertainty(model, result)
    if not np.array_equal(model._design.y[model._spec.seen], theirs, equal_nan=True):
        raise InputError("That result is of another response. Ask the model that gave it.")


def _same_densities(model: "Model", result: xr.DataTree) -> bool:
    """A posterior does not name its weights, but other weights would give other densities."""
    terms = result["log_likelihood"].get("y") if "log_likelihood" in result.children else None
    if not model._spec.plain or not isinstance(terms, xr.DataArray):
        return True
    if terms.dims != ("chain", "draw", "unit") or terms.size > posterior.STORED_VALUES:
        return True
    first = np.arange(min(50, len(model._design.y)))
    found = pointwise_of(model._estimator, arrays_of(result)).log_density(first)
    stored = terms[..., :50].to_numpy()
    return found.size == stored.size and np.allclose(found.ravel(), stored.ravel(), 1e-3, 1e-3)


def require_own(model: "Model", result: Result) -> None:
    """Refuse a result that another model gave, even one with the same parameters and response."""
    design = model._design
    if isinstance(result, Fit):
        other = result.model
        own = other._facts() == model._facts() and other._title == model._title
        own = own and np.array_equal(other._design.y, design.y, equal_nan=True)
    elif is_posterior(result) and "observed_data" in result.children:
        labels = result["posterior"].attrs
        seen = next(iter(result["observed_data"].data_vars.values())).to_numpy()
        own = (labels.get("model"), labels.get("formula")) == (model._title, design.formula)
        own = own and np.array_equal(seen, design.y[model._spec.seen], equal_nan=True)
        own = (
            own
            and stack(model._spec, arrays_of(result)).size > 0
            and _same_densities(model, result)
        )
    else:
        raise InputError("The result must be a fit from fit(), or a posterior from sample().")
    if not own:
        raise InputError(
            "This result is of another model or other data. Use the model that gave it."
        )
