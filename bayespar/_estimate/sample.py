"""A model's posterior: its PyMC model, and draws by NUTS or by quadrature."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from bayespar._errors import InputError
from bayespar._estimate import exact, nuts
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.modes import missed_modes
from bayespar._estimate.nested_laplace import approximate
from bayespar._estimate.nuts import Draws, Settings
from bayespar._estimate.panels import unstable_draws
from bayespar._estimate.posterior import (
    JOINT_LIKELIHOOD,
    build_posterior,
    coordinates,
    field_sums,
    stack,
)
from bayespar._estimate.requirements import require
from bayespar._graph.model import Program, program
from bayespar._graph.sampler import unconstrained_start
from bayespar._likelihood import AugmentedLikelihood, ReducedLikelihood
from bayespar._likelihood.widening import piled_draws
from bayespar._precision.region import until_verified
from bayespar._spec.priors import start_data, variable_values
from bayespar._spec.spec import Spec

_MANY_EFFECTS = 1000


def posterior_program(estimator: Estimator, whole: bool = False) -> Program:
    """The graph with its priors, and a start for each variable. See `variable_data` for `whole`."""
    spec, priors, centre = estimator.spec, estimator.priors, estimator.centre
    form, data = estimator.likelihood.posterior(centre, priors)
    (kind, values) = program(spec, form, priors, whole)

    def starting_at(params: np.ndarray) -> Program:
        return Program(kind, values | start_data(spec, priors, params) | data)

    found = starting_at(centre)
    if form.turned and (parts := unconstrained_start(found)):
        z, ends = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        axes = estimator.mode.axes.T if _has_many_effects(spec) else np.zeros(0)
        beside = (unconstrained_start(starting_at(centre + 1e-4 * axis)) for axis in axes)
        moves = np.reshape([np.concatenate(own) - z for own in beside], (-1, len(z)))
        found.values.update(turn=_decorrelating(moves.T @ moves), turn_ends=ends)
    return found


def _has_many_effects(spec: Spec) -> bool:
    """With many effects the posterior is nearly normal."""
    return any(not term.independent and len(term.levels) > _MANY_EFFECTS for term in spec.terms)


def _decorrelating(cov: np.ndarray) -> np.ndarray:
    """M of determinant 1, such that M^-1 z is uncorrelated. With no covariance, it is I."""
    sds = np.sqrt(np.diag(cov))
    if not (np.isfinite(cov).all() and (sds > 0).all()):
        return np.eye(len(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(sds, sds))
    roots = np.sqrt(values.clip(0.01))
    return (vectors * roots / np.exp(np.log(roots).mean())) @ vectors.T * np.outer(sds, 1 / sds)


def pymc_model(estimator: Estimator) -> pm.Model:
    estimator = estimator.integrated()
    kind, values = posterior_program(estimator, whole=True)
    own = Program(kind, values | {"likelihood": estimator.likelihood})
    model = own.model(coordinates(estimator.spec, estimator.priors)[0])
    for name, (one, other) in field_sums(estimator.spec).items():
        pm.Deterministic(name, model[one.name] + model[other.name], model, one.dimension)
    for name in estimator.spec.design.dynamic:
        pm.Deterministic(name, model["beta"][estimator.spec.names.index(name)], model)
    return model


def sample(estimator: Estimator, method: str, settings: Settings) -> xr.DataTree:
    require(estimator.spec, "sample", method)
    estimator, rng = estimator.restarted().integrated(), settings.generator()
    settings, attributes = replace(settings, random_seed=rng), dict[str, object]()
    if method != "nuts" and (settings.tune is not None or settings.target_accept is not None):
        raise InputError(f'tune and target_accept belong to NUTS. Leave them out with "{method}".')
    if method == "exact":
        found, warnings, attributes = _by_quadrature(estimator, settings)
    elif method == "laplace":
        found, warnings, attributes = _by_laplace(estimator, settings)
    else:
        found, warnings = _by_nuts(estimator, settings)
    spec = estimator.spec
    warnings += piled_draws(spec.region, stack(spec, found.values)[:, spec.spatial])
    warnings += unstable_draws(spec, stack(spec, found.values))
    tree = build_posterior(estimator, found, warnings, int(rng.integers(2**31)))
    tree["posterior"].attrs.update(attributes)
    return tree


def _by_nuts(estimator: Estimator, settings: Settings) -> tuple[Draws, list[str]]:
    spec, likelihood = estimator.spec, estimator.likelihood
    if spec.family is not None and spec.shocks is None:
        many = _has_many_effects(spec)
        accept = settings.target_accept or (0.7 if many else 0.9)
        settings = replace(
            settings, tune=settings.tune or (200 if many else 300), target_accept=accept
        )

    def attempt() -> Draws:
        if isinstance(likelihood, AugmentedLikelihood):
            from bayespar._estimate import augmentation

            return augmentation.sample(likelihood, estimator.priors, estimator.centre, settings)
        return nuts.sample(posterior_program(estimator), settings)

    found, verified = until_verified(attempt, lambda found: spec.verify(stack(spec, found.values)))
    warnings = missed_modes(estimator, found)
    if not verified:
        warnings.append(
            "The draws kept leaving the range in which the log-determinant was verified."
        )
    return found, warnings


def _by_quadrature(
    estimator: Estimator, settings: Settings
) -> tuple[Draws, list[str], dict[str, object]]:
    """Independent draws, with the log marginal likelihood."""
    spec, priors, likelihood = estimator.spec, estimator.priors, estimator.likelihood
    assert isinstance(likelihood, ReducedLikelihood)
    rng = settings.generator()
    chances = rng.random((settings.chains * settings.draws, spec.dependence.size))
    integral, theta, warnings = exact.integrate(likelihood, priors, chances)
    beta, sigma2 = integral.conjugate.draw(theta, rng)
    values = variable_values(spec, priors, np.column_stack([beta, theta, sigma2]))
    values = _as_chains(estimator, values | {"sigma2": sigma2[:, None]}, settings)
    attributes = {
        "sampling_method": "exact",
        "log_marginal_likelihood": integral.log_value,
        "integration_error": integral.error,
        "improper_priors": ", ".join(exact.improper(spec, priors)),
    }
    return Draws(values, {}), warnings, attributes


def _by_laplace(
    estimator: Estimator, settings: Settings
) -> tuple[Draws, list[str], dict[str, object]]:
    """Independent draws of the parameters alone, with the log marginal likelihood."""
    spec, shape = estimator.spec, (settings.chains, settings.draws)
    found = approximate(estimator, settings.chains * settings.draws, settings.generator())
    natural = {name: found.params[:, place] for name, place in spec.places.items()}
    values = _as_chains(estimator, natural | found.values, settings)
    stats = {JOINT_LIKELIHOOD: found.log_likelihood.reshape(shape)}
    improper = ", ".join(exact.improper(spec, estimator.priors))
    return Draws(values, stats), found.warnings, found.attributes | {"improper_priors": improper}


def _as_chains(
    estimator: Estimator, values: dict[str, np.ndarray], settings: Settings
) -> dict[str, np.ndarray]:
    """From a row for each draw."""
    vectors, shape = (
        coordinates(estimator.spec, estimator.priors)[1],
        (settings.chains, settings.draws),
    )
    return {
        name: own.reshape(shape + own.shape[1:] * (name in vectors)) for name, own in values.items()
    }
