"""The priors that a user gave, checked, with weak defaults for the rest."""

from collections.abc import Callable, Mapping

import numpy as np

from bayespar._algebra.data import Data
from bayespar._errors import InputError, examples
from bayespar._spec.families import Probit
from bayespar._spec.parameters import Defaults, Spatial
from bayespar._spec.penalised import on_deviation
from bayespar._spec.prior import Prior, as_prior, rounded
from bayespar._spec.responses import require_uncensored
from bayespar._spec.spec import Spec
from bayespar._spec.variables import MIXING, Priors, Variable

_SLOPE, _LEVEL = 2.5, 5.0
"""Default widths for a standardised coefficient and the intercept, on a link's scale."""


def given_priors(spec: Spec) -> dict[str, Prior]:
    """The single priors of the model's `priors` argument."""
    given = spec.options.priors
    if given is None or (isinstance(given, str) and given in ("default", "diffuse")):
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'priors={given!r} is unknown. Use None, "diffuse" or a dict of priors.')
    rules = {name: rule for p in reversed(spec.parameters) for name, rule in p.rules().items()}
    found = {}
    for name, value in given.items():
        if name not in rules:
            raise InputError(
                f"There is a prior for {name!r}, which is not a parameter of this model. "
                f"Use {examples(rules, most=15)}."
            )
        if not rules[name].allows(prior := as_prior(value)):
            raise InputError(f"{name} cannot have the prior {prior}. Use {rules[name].remedy}.")
        key = name
        if prior.family == "PC" and rules[name] is not MIXING:
            key, prior = on_deviation(name, prior)
        if key in found:
            raise InputError(f"There are two priors for {key}, or for its square. Keep one.")
        found[key] = prior
    return found


def _has_link(spec: Spec) -> bool:
    """Whether the coefficients have a scale of their own, and not that of the response."""
    return spec.family is not None and (spec.shocks is None or isinstance(spec.shocks, Probit))


def overall_level(spec: Spec) -> float:
    """About the intercept of a model with nothing else but the offset."""
    y, offset, family = spec.design.y[spec.seen], spec.design.offset[spec.seen], spec.family
    if not _has_link(spec):
        return float((y - offset).mean())
    assert family is not None
    y = spec.counts[spec.seen].typical
    if family.link == "log":
        return float(np.log(y.sum() + 0.5) - np.logaddexp.reduce(offset))
    share = (y.sum() + 0.5) / (spec.trials[spec.seen].sum() + 1)
    return float(family.predictor(share) - offset.mean())


def resolve_priors(spec: Spec, noise: Callable[[], float]) -> Priors:
    """Every parameter's prior. `noise` estimates sigma2, if a default should need that."""
    design, given, level = spec.design, given_priors(spec), overall_level(spec)
    diffuse = isinstance(spec.options.priors, str) and spec.options.priors == "diffuse"
    if spec.family is not None and _has_link(spec):
        defaults = Defaults(diffuse, rounded(level), _LEVEL, _SLOPE, spec.family.spread, noise)
    else:
        sd = spec.within(np.nan_to_num(design.y - design.offset))[spec.seen].std()
        if spec.options.family == "tobit":
            require_uncensored(design)
            # The latent response varies far more than the few values that may lie above the floor.
            sd /= np.sqrt(np.sum(design.y > 0) / len(spec.seen))
        level = 0.0 if spec.absorbed else level
        # A lag scales the intercept by 1 - rho, so it may lie anywhere from 0 to twice the mean.
        spread = sd + (abs(level) if spec.lag else 0)
        defaults = Defaults(diffuse, level, 10 * spread, 10 * sd, 2.5 * sd, noise)
    terms = design.names
    # A column may be called what another prior is, and then the name is the column's.
    others = {name: prior for name, prior in given.items() if name not in terms}
    each = spec.coefficients.priors(given, defaults)
    for parameter in spec.parameters[1:]:
        each |= parameter.priors(others, defaults)
    weak = not (diffuse or "Intercept" in given or ("beta" in given and "beta" not in terms))
    centred = weak and "Intercept" in terms and len(terms) > 1
    return Priors(each, terms, design.x.mean(axis=0) if centred else None)


def free_variables(spec: Spec, priors: Priors) -> list[Variable]:
    return [variable for parameter in spec.parameters for variable in parameter.variables(priors)]


def variable_values(spec: Spec, priors: Priors, params: np.ndarray) -> dict[str, np.ndarray]:
    """Each free variable's value, as a vector, from `params` (..., p)."""
    found, values = dict[str, np.ndarray](), spec.working(params)
    for parameter in spec.parameters:
        each = parameter.domain(priors).to_variables(values[parameter.name], Data(parameter.data()))
        found |= {v.name: own for v, own in zip(parameter.variables(priors), each, strict=True)}
    return found | {"beta": params[..., spec.places["beta"]]}


def start_data(spec: Spec, priors: Priors, params: np.ndarray) -> dict[str, np.ndarray]:
    """The data from which a graph's free variables start at these parameters."""
    first = variable_values(spec, priors, params)
    return {
        f"{variable.name}.start": first[variable.name].reshape((-1,) if variable.dimension else ())
        for variable in free_variables(spec, priors)
    }


def within_priors(spec: Spec, priors: Priors, params: np.ndarray, scale: float) -> np.ndarray:
    """The parameters, with any that lie on or beyond a bound of their priors moved inside.

    `scale` is a likely size of an effect.
    """
    small = np.concatenate([parameter.first_guess(0.1 * scale) for parameter in spec.parameters])
    values, guesses = (variable_values(spec, priors, point) for point in (params, small))
    # A lattice model's rho is known to about 1 / n beside its bound.
    share, found = 0.1 / len(spec.seen), params.copy()
    for parameter in spec.parameters[1:]:
        moved, variables = False, parameter.variables(priors)
        for variable in variables:
            own, (lower, upper) = values[variable.name], variable.limits.T
            if np.isfinite(width := upper - lower).all():
                room = width * (
                    share if spec.reducible and isinstance(parameter, Spatial) else 0.02
                )
                inside, margin = np.clip(own, lower + room, upper - room), 1e-6 * width
            else:
                least = np.maximum(lower, 0)
                inside = np.minimum(1.1 * least + guesses[variable.name], (least + upper) / 2)
                margin = 1e-40
            outside = (own < lower + margin) | (own > upper - margin)
            values[variable.name], moved = np.where(outside, inside, own), moved or outside.any()
        own = found[spec.places[parameter.name]]
        if moved:
            each = [values[variable.name] for variable in variables]
            own[:] = parameter.domain(priors).from_variables(each, Data(parameter.data()))
        if isinstance(parameter, Spatial) and parameter.curved:
            own /= max(1.0, float(parameter.precision.reach(own)) / (1 - 1e-6))
    return found
