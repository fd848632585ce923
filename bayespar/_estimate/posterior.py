"""Draws as a DataTree that ArviZ reads as it is, and back."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayespar._errors import InputError, warn
from bayespar._estimate.convergence import convergence_warnings
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.lazy import (
    EffectsOnDemand,
    Guarded,
    OnDemand,
    against_other_replicates,
    against_summed_densities,
)
from bayespar._estimate.mixture import Mixture
from bayespar._estimate.nuts import Draws
from bayespar._estimate.panels import leave_one_out_refusal
from bayespar._likelihood.pointwise import Pointwise
from bayespar._spec.parameters import Parameter, Variance
from bayespar._spec.priors import free_variables, variable_values
from bayespar._spec.spec import FIELD, LATENT, EffectVariable, Spec
from bayespar._spec.terms import starts
from bayespar._spec.variables import Priors, Variable

STORED_VALUES = 5_000_000
"""Past this many draws times units, pointwise values are computed when they are read."""
JOINT_LIKELIHOOD = "joint_log_likelihood"
NO_LOO = "no_leave_one_out"
"""The attribute that says why a posterior has no pointwise likelihood."""
_NO_LATENT = (
    "It needs the latent responses, which were too many to keep. Sample with fewer draws or chains."
)
OF_ANOTHER_MODEL = "The result is of another model. Give a fit or a posterior of this one."

Arrays = Mapping[str, np.ndarray]
"""Variables by name, each (chain, draw, ...)."""


def coordinates(spec: Spec, priors: Priors) -> tuple[dict[str, Sequence[object]], dict[str, str]]:
    """The labels of each dimension, and the dimension of each variable that is a vector."""
    labels: dict[str, Sequence[object]] = {"unit": spec.design.labels}
    labels |= {} if spec.complete else {"observed_unit": spec.design.labels[spec.seen]}
    dimensions = {}
    parts: list[Parameter | Variable | EffectVariable]
    parts = [*spec.parameters, *free_variables(spec, priors), *spec.effect_variables]
    for part in parts:
        if part.dimension is not None:
            labels[part.dimension], dimensions[part.name] = part.labels, part.dimension
    if spec.groups is not None:
        # The groups keep the type of their labels, where a parameter's name has them as text.
        groups = pd.Series(spec.groups[1], spec.groups[1].map(str))
        labels |= {
            d: pd.Index(groups[list(labels[d])]) for d in ("group", "linked_group") if d in labels
        }
    return labels, dimensions


def arrays_of(posterior: xr.DataTree) -> dict[str, np.ndarray]:
    """Its variables, but for effects that were integrated out and are drawn only for show."""
    variables, derived = posterior["posterior"].data_vars.items(), derived_effects(posterior)
    return {
        str(n): v.transpose("chain", "draw", ...).to_numpy()
        for n, v in variables
        if n not in derived
    }


def derived_effects(posterior: xr.DataTree) -> list[str]:
    return posterior["posterior"].attrs.get("derived_effects", "").splitlines()


def _side_by_side(arrays: Arrays, sizes: Mapping[str, int]) -> np.ndarray:
    count = int(np.prod(next(iter(arrays.values())).shape[:2]))
    if any(name not in arrays or arrays[name].size != count * size for name, size in sizes.items()):
        raise InputError(OF_ANOTHER_MODEL)
    parts = [arrays[name].reshape(count, size) for name, size in sizes.items()]
    return parts[0] if len(parts) == 1 else np.hstack([np.zeros((count, 0)), *parts])


def stack(spec: Spec, arrays: Arrays) -> np.ndarray:
    """The parameters, with one row for each draw."""
    return _side_by_side(arrays, {p.name: len(p.names) for p in spec.parameters})


def stack_effects(spec: Spec, arrays: Arrays) -> np.ndarray:
    """A count model's effects, or any latent responses that were kept, with a row for each draw."""
    if spec.augmented and LATENT not in arrays:
        return _side_by_side(arrays, {})
    return _side_by_side(arrays, {v.name: len(v.labels) for v in spec.effect_variables})


def pointwise_of(estimator: Estimator, arrays: Arrays) -> Pointwise:
    spec = estimator.spec
    if _lacks_effects(spec, arrays):
        return Mixture.of(estimator, stack(spec, arrays))
    return estimator.likelihood.pointwise(stack(spec, arrays), stack_effects(spec, arrays))


def _lacks_effects(spec: Spec, arrays: Arrays) -> bool:
    drawn = any(variable.name in arrays for variable in spec.effect_variables)
    return bool(spec.terms and spec.effect_variables) and not drawn


def _counts(spec: Spec) -> bool:
    """Whether the responses are whole numbers."""
    return spec.family is not None and spec.family.measure == "probability"


def field_sums(spec: Spec) -> dict[str, list[EffectVariable]]:
    """The variables of which each BYM2 field is the sum."""
    found: dict[str, list[EffectVariable]] = {}
    for variable in spec.effect_variables if spec.terms else ():
        if (term := spec.terms[variable.terms[0]]).mixing is not None:
            found.setdefault(term.name, []).append(variable)
    return found


def drawn_effects(
    estimator: Estimator, arrays: Arrays, axes: Mapping[str, np.ndarray], seed: int
) -> xr.Dataset:
    """The effects of a posterior that integrated them out. Many are drawn only as they are read."""
    spec, shape = estimator.spec, arrays["beta"].shape[:2]
    draw = partial(Mixture.of(estimator, stack(spec, arrays)).effects, seed=seed)
    held = np.prod(shape) * starts(spec.terms)[-1] <= STORED_VALUES
    blocks = list(draw(np.arange(np.prod(shape)))) if held else None
    found, labels = {}, {}
    for name, parts in ({v.name: [v] for v in spec.effect_variables} | field_sums(spec)).items():
        source = draw if blocks is None else lambda _: iter(blocks)
        firsts, (_, dimension, own, *_) = [part.place.start for part in parts], parts[0]
        variable = EffectsOnDemand(source, firsts, len(own), shape).variable(dimension)
        found[name], labels[dimension] = variable.compute() if held else variable, labels_of(own)
    return xr.Dataset(found, {**axes, **labels})


def labels_of(values: Sequence[object]) -> np.ndarray:
    """Numbers, or else plain text, which NetCDF can store."""
    index = pd.Index(values)
    return index.to_numpy() if index.dtype.kind in "iuf" else np.array(list(map(str, index)), str)


def _joined(spec: Spec, priors: Priors, arrays: Arrays) -> dict[str, np.ndarray]:
    """A count model's `effects`, `scales` and `partial_shares`: other variables, side by side."""
    called = any(t.grouping is None and t.name != FIELD for t in spec.terms)
    if spec.family is None or spec.shocks or called or _lacks_effects(spec, arrays):
        return {}
    parts = [arrays["beta"], *(arrays[variable.name] for variable in spec.effect_variables)]
    found, params = {"effects": np.concatenate(parts, axis=2)}, stack(spec, arrays)
    values, scales = variable_values(spec, priors, params), []
    for parameter in spec.parameters:
        if isinstance(parameter, Variance):
            scales.append(np.sqrt(params[:, spec.places[parameter.name]]))
        elif parameter.name == "group_cov":
            scales.append(values["group_sd"])
    if scales:
        found["scales"] = np.hstack(scales).reshape(*found["effects"].shape[:2], -1)
    return found | (
        {"partial_shares": arrays["group_partial"]} if "group_partial" in arrays else {}
    )


def pointwise_groups(
    estimator: Estimator, arrays: Arrays, axes: Mapping[str, np.ndarray], seed: int
) -> dict[str, xr.Dataset]:
    """log_likelihood and posterior_predictive, neither of which is computed yet.

    Both are of each unit given the others, so ArviZ's checks by leave-one-out are right. Units
    whose response is missing are left out.
    """
    spec, shape = estimator.spec, arrays["beta"].shape[:2]
    pointwise = pointwise_of(estimator, arrays)
    units = {**axes, "unit": labels_of(spec.design.labels[spec.seen])}
    densities = OnDemand(pointwise.log_density, spec.seen, shape)
    densities.guard = against_other_replicates if _is_dependent(spec) else None
    draw = partial(pointwise.replicates, seed=seed)
    replicates = OnDemand(draw, spec.seen, shape, np.int64 if _counts(spec) else float)
    return {
        "log_likelihood": xr.Dataset({"y": densities.variable("unit")}, units),
        "posterior_predictive": xr.Dataset(
            {"y": replicates.variable("unit")}, units, {"seed": seed}
        ),
    }


def log_prior(
    spec: Spec, like: xr.DataArray, values: np.ndarray | Callable[[], np.ndarray]
) -> xr.Variable:
    """One variable of that group."""
    guard = against_summed_densities if _is_dependent(spec) else None
    return Guarded(values, like.shape, guard).variable(*map(str, like.dims[2:]))


def _is_dependent(spec: Spec) -> bool:
    return bool(spec.all_terms or spec.region.size)


def _cost(spec: Spec) -> int:
    """That of a pointwise density, over the usual. Student's with neighbours is an integral."""
    return 50 if spec.options.family == "student" and spec.region.size else 1


def held_densities(spec: Spec, densities: xr.DataArray) -> xr.Variable:
    """The pointwise log-likelihood, in memory."""
    if not _is_dependent(spec):
        return densities.variable.compute()
    return Guarded(densities.to_numpy(), densities.shape, against_other_replicates).variable("unit")


def _log_priors(estimator: Estimator, posterior: xr.Dataset) -> xr.Dataset:
    """Those of the parameters alone: the density of a term's effects is part of the model."""
    found, spec = {}, estimator.spec
    sigma2 = posterior["sigma2"].to_numpy() if spec.coefficients.conjugate else 1.0
    for variable in free_variables(spec, estimator.priors):
        draws = posterior[variable.name]
        entries = draws.to_numpy().reshape(*draws.shape[:2], len(variable.priors))
        found[variable.name] = log_prior(
            spec, draws, partial(variable.log_density, entries, sigma2)
        )
    return xr.Dataset(found, posterior[list(found)].coords)


def build_posterior(
    estimator: Estimator, found: Draws, warnings: Sequence[str], seed: int
) -> xr.DataTree:
    """All the groups, with warnings about the draws' quality."""
    spec, design = estimator.spec, estimator.spec.design
    arrays = dict(sorted(found.values.items(), key=lambda item: item[0] != "beta"))
    axes = dict(zip(("chain", "draw"), map(np.arange, arrays["beta"].shape), strict=False))
    labels, dimensions = coordinates(spec, estimator.priors)
    # Each latent response is drawn afresh in every sweep, so the parameters are the slowest.
    watched = {name: own for name, own in found.values.items() if name != LATENT}
    warnings = [*warnings, *convergence_warnings(Draws(watched, found.stats))]
    joined, first = _joined(spec, estimator.priors, arrays), len(design.names)
    for variable in spec.effect_variables if joined else ():
        # Views, so that the effects are held once.
        arrays[variable.name] = joined["effects"][..., first:][..., variable.place]
    dimensions |= {name: f"{name}_dim_0" for name in joined}
    integrated = _lacks_effects(spec, arrays)
    for name, (one, other) in () if integrated else field_sums(spec).items():
        joined[name], dimensions[name] = arrays[one.name] + arrays[other.name], one.dimension

    def group(arrays: Arrays) -> xr.Dataset:
        own = {name: [dimensions[name]] if name in dimensions else [] for name in arrays}
        used = {d: labels_of(labels[d]) for each in own.values() for d in each if d in labels}
        return xr.Dataset(
            {n: (("chain", "draw", *own[n]), v) for n, v in arrays.items()}, axes | used
        )

    for name in design.dynamic:
        joined[name] = arrays["beta"][..., design.names.index(name)]
    refusal = _NO_LATENT if spec.augmented and LATENT not in arrays else leave_one_out_refusal(spec)
    derived = {} if refusal else pointwise_groups(estimator, arrays, axes, seed)
    if derived and derived["log_likelihood"]["y"].size <= STORED_VALUES / _cost(spec):
        derived["log_likelihood"]["y"] = held_densities(spec, derived["log_likelihood"]["y"])
    # ArviZ draws counts as counts only if they are integers.
    y = design.y[spec.seen].astype(np.int64 if _counts(spec) and not spec.censored.any() else float)
    groups = {
        "posterior": group(arrays | joined),
        "observed_data": xr.Dataset(
            {"y": ("unit", y)}, {"unit": labels_of(design.labels[spec.seen])}
        ),
        **derived,
        **({"sample_stats": group(found.stats)} if found.stats else {}),
    }
    groups["log_prior"] = _log_priors(estimator, groups["posterior"])
    about: dict[str, object] = {NO_LOO: refusal} if refusal else {}
    if integrated:
        effects = drawn_effects(estimator, arrays, axes, seed)
        groups["posterior"] = groups["posterior"].assign(effects.data_vars)
        about |= {"derived_effects": "\n".join(map(str, effects.data_vars)), "seed": seed}
    groups["posterior"].attrs = about | {
        "inference_library": "bayespar",
        "formula": design.formula,
        "response": design.response,
        "computation": "\n".join(
            f"{label}: {text}" for label, text in estimator.likelihood.facts()
        ),
        "warnings": "\n".join(warnings),
    }
    for warning in warnings:
        warn(warning)
    return xr.DataTree.from_dict(groups)
