"""Each method of `Model.fit`, as an `Estimate`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayespar._errors import InputError
from bayespar._estimate.bounds import bound_messages, misfit_message
from bayespar._estimate.clustered import (
    Sandwich,
    clustered_covariance,
    driscoll_kraay_covariance,
    holds_neighbours,
    read_bandwidth,
    read_clusters,
)
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.cov_options import CovOptions
from bayespar._estimate.de_leeuw import RELAXED, relaxed_maximum
from bayespar._estimate.estimator import Estimator, verified_maximum
from bayespar._estimate.gmm import moment_estimate
from bayespar._estimate.information import expected_covariance
from bayespar._estimate.least_squares import INCONSISTENT, WithoutJacobian
from bayespar._estimate.linear_scores import linear_sandwich
from bayespar._estimate.maximise import Maximum
from bayespar._estimate.meat import Meat
from bayespar._estimate.multistage import multistage_estimate
from bayespar._estimate.panels import direct_messages, dynamic_messages
from bayespar._estimate.requirements import DE_LEEUW, FOILS, GMM, HC, MULTISTAGE, available, require
from bayespar._estimate.result import Estimate
from bayespar._estimate.robust import require_innovations, robust_covariance
from bayespar._estimate.stability import maximum_on_edge
from bayespar._estimate.yu_de_jong_lee import corrected_maximum, with_direct_units
from bayespar._likelihood import MarginalLikelihood, ReducedLikelihood
from bayespar._likelihood.base import Fixed
from bayespar._spec.spec import Spec
from bayespar._spec.terms import starts

SANDWICHES = ("robust", *HC, "cluster", "hac", "driscoll-kraay")
YU_DE_JONG_LEE = "yu-de-jong-lee"

_MOST_MISFIT = 0.01
"""The error of a log-likelihood beyond which its maximum is not to be trusted."""


def check_method(spec: Spec, method: str, cov: str, fixed: Fixed) -> None:
    require(spec, "fit", method)
    if method == YU_DE_JONG_LEE:
        if fixed or cov not in ("observed", "expected"):
            raise InputError(
                f'method="{method}" estimates every parameter, and has the expected information. '
                "Leave fixed= and cov= out."
            )
        return
    require(spec, "cov", cov)
    if cov != "observed" and method in FOILS:
        raise InputError("An inconsistent estimate has no standard errors. Leave cov= out.")
    if method in GMM:
        _check_moments(spec, method, cov, fixed)
    elif cov != "observed" and method != "ml":
        reason = "ignores the priors" if method == "map" else "is for maximum likelihood"
        raise InputError(f'cov="{cov}" {reason}. Use cov="observed" with method="{method}".')
    elif cov in (*HC, "hac") and spec.dependence.size:
        raise InputError(_other_estimator(spec, cov, "Maximum likelihood of a spatial model"))
    if cov in SANDWICHES:
        require_innovations(spec, cov)
    if fixed and method in (*DE_LEEUW, *MULTISTAGE):
        raise InputError(f'method="{method}" estimates every parameter. Use "ml" with fixed=.')
    if method == "reml" and any(j < len(spec.design.names) for j in fixed):
        raise InputError(
            "REML integrates the coefficients out, so none can be fixed. Write a known one into "
            "the formula, as in offset(2 * x)."
        )
    if spec.family is not None and method == "ml" and len(spec.seen) <= len(spec.design.names):
        raise InputError(
            f"There are {len(spec.seen)} responses for {len(spec.design.names)} coefficients. "
            "Use fewer terms."
        )


def _check_moments(spec: Spec, method: str, cov: str, fixed: Fixed) -> None:
    if fixed:
        raise InputError(
            f'method="{method}" estimates every parameter. Leave fixed= out, and write a known '
            "coefficient into the formula, as in offset(2 * x)."
        )
    if cov == "expected":
        raise InputError(
            f'cov="expected" is the information in a likelihood, which method="{method}" does not '
            'have. Leave cov= out, or use cov="robust".'
        )
    spatial, unequal = bool(spec.dependence.errors.size), cov in ("robust", "HC0")
    if method == "gmm-reweighted" and not (spatial and unequal):
        raise InputError(
            f'method="{method}" adds a step to the fit of spatial errors with cov="robust". For '
            'any other, use method="gmm".'
        )
    if spatial and cov != "observed" and not unequal:
        raise InputError(_other_estimator(spec, cov, "The moment estimator of spatial errors"))


def _other_estimator(spec: Spec, cov: str, estimator: str) -> str:
    """Why `estimator` does not take this covariance, and what does."""
    errors = bool(spec.dependence.errors.size)
    call = 'method="gmm" and ' * bool(spec.lag or spec.design.instruments) + f'cov="{cov}"'
    model = f"{'SpatialLag' if spec.lag else 'OLS'} with " * errors
    if cov not in HC:
        return (
            f'{estimator} is inconsistent under the dependence that cov="{cov}" allows. Use '
            f"{model}{call}, which need no form for the errors."
        )
    own = 'method="gmm" and cov="robust"; or ' * (errors and "gmm" in available(spec, "fit"))
    return (
        f'{estimator} has no cov="{cov}", which is for estimates that are linear in the errors and '
        f"so consistent under any variances. Use {own}{model}{call}."
    )


def _sandwich(spec: Spec, options: CovOptions, fixed: Fixed) -> Callable[[Spec, Maximum], Sandwich]:
    """How to find one at a maximum. Its arguments are checked now, before the fit."""
    cov = options.cov
    if cov in (*HC, "hac") or (spec.family is not None and cov in SANDWICHES):
        return partial(linear_sandwich, meat=Meat.read(spec, options))
    if cov == "cluster":
        codes, name = read_clusters(spec, options)
        if spec.lag and spec.spatial[0] not in fixed and holds_neighbours(spec.lag, codes):
            estimator = f"Where neighbours share a cluster of {name}, maximum likelihood of a lag"
            raise InputError(_other_estimator(spec, cov, estimator))
        return partial(clustered_covariance, codes=codes, name=name)
    if cov == "driscoll-kraay":
        bandwidth = read_bandwidth(spec, options.bandwidth)
        return partial(driscoll_kraay_covariance, bandwidth=bandwidth)
    return robust_covariance


def estimate(estimator: Estimator, method: str, options: CovOptions, fixed: Fixed) -> Estimate:
    check_method(spec := estimator.spec, method, cov := options.cov, fixed)
    options.require_used()
    if method in GMM:
        meat = None if cov == "observed" else Meat.read(spec, options)
        return moment_estimate(spec, meat, reweighted=method != "gmm")
    sandwich = _sandwich(spec, options, fixed)
    if method != "ml" or fixed:
        estimator = estimator.restarted()
    if method == "reml":
        estimator = Estimator(estimator.spec.integrated())
    elif method == YU_DE_JONG_LEE:
        estimator, cov = Estimator(with_direct_units(estimator.spec)), "expected"
    spec, likelihood, extras = estimator.spec, estimator.likelihood, dict[str, object]()
    facts, warnings = list[tuple[str, str]](), list[str]()
    if method == "least-squares":
        return _least_squares(estimator, fixed)
    if method in MULTISTAGE:
        assert isinstance(likelihood, ReducedLikelihood)
        return multistage_estimate(likelihood, method)
    if method in DE_LEEUW:
        assert isinstance(likelihood, MarginalLikelihood)
        found, history = relaxed_maximum(likelihood, method)
        extras["history"], facts = history, [("Iterations", f"{len(history) - 1:,}")]
        if not (converged := found.distance < RELAXED):
            warnings.append(f'"{method}" is slow where a variance is near zero. Try method="ml".')
    else:
        if method == "reml":
            found = _restricted_maximum(estimator, fixed)
        elif method == YU_DE_JONG_LEE:
            found = corrected_maximum(spec)
        elif method == "map":
            found = verified_maximum(likelihood, fixed, estimator.priors)
        else:
            found = verified_maximum(likelihood, fixed) if fixed else estimator.maximum
        if not (converged := found.converged) and spec.adjusted and method == "ml":
            found = maximum_on_edge(likelihood, found, fixed)
    matrix = found.cov
    if cov == "expected":
        matrix, facts = expected_covariance(spec, found.params, found.invalid)
    elif cov in SANDWICHES and np.isfinite(matrix).all():
        matrix, facts, warnings = sandwich(spec, found)
    matrix[found.invalid] = matrix[:, found.invalid] = np.nan
    on_bounds, notes = bound_messages(spec, found, np.sqrt(np.abs(np.diag(matrix))), fixed)
    if not (converged or spec.adjusted):
        on_bounds.insert(
            0,
            "The optimiser did not converge, so do not trust these estimates. "
            "Simplify the model, or use sample().",
        )
    if (misfit := spec.region.misfit(found.params[spec.spatial])) > _MOST_MISFIT:
        converged = False
        on_bounds.insert(0, misfit_message(misfit))
    approximation, caution = _laplace_messages(spec)
    facts = [*likelihood.facts(), *approximation, *facts]
    more = [dynamic_messages(spec, found, matrix)]
    more += [direct_messages(spec, cov)] * (method != YU_DE_JONG_LEE)
    for own in more:
        facts, warnings, notes = facts + own[0], warnings + own[1], notes + own[2]
    said = tuple(on_bounds + warnings), tuple(notes + caution), tuple(facts)
    names = tuple(spec.names[j] for j in sorted(fixed))
    return Estimate(found.params.copy(), matrix, found.llf, converged, *said, extras, names)


def _restricted_maximum(estimator: Estimator, fixed: Fixed) -> Maximum:
    """REML. beta's covariance is that of least squares given the rest, plus what a lag moves."""
    spec, likelihood = estimator.spec, MarginalLikelihood(estimator.spec, restricted=True)
    beta, ordinary = spec.places["beta"], estimator.likelihood
    # On a lattice, the whole region can be searched for the ordinary likelihood's peaks.
    begin = ordinary.starts(fixed, None) if spec.reducible else []
    found = verified_maximum(
        likelihood, {**fixed, **dict.fromkeys(range(beta.stop), 0.0)}, starts=begin
    )
    mean, cov, slopes = likelihood.coefficients_given(found.params)
    params, change, invalid = found.params.copy(), spec.coefficients.change, found.invalid.copy()
    params[beta], invalid[beta] = change @ mean, False
    axes = np.hstack([found.axes, np.zeros((len(params), beta.stop))])
    axes[beta] = change @ slopes.T @ axes[beta.stop : beta.stop + len(slopes)]
    axes[beta, found.axes.shape[1] :] = change @ np.linalg.cholesky(cov)
    return replace(found, params=params, axes=axes, invalid=invalid)


def _least_squares(estimator: Estimator, fixed: Fixed) -> Estimate:
    spec = estimator.spec
    foil = ReducedLikelihood(replace(spec, dependence=WithoutJacobian.of(spec.dependence)))
    found, warnings = verified_maximum(foil, fixed), [INCONSISTENT]
    theta = found.params[spec.spatial]
    if creeping := not found.converged and spec.region.reach(theta) > 1 - 1e-5:
        # Towards rho = 1 the intercept runs off to infinity, and no step of rho alone can help.
        found = verified_maximum(foil, {**fixed, **dict(zip(spec.spatial, theta, strict=True))})
    if creeping or found.held.any():
        warnings.append("The sum of squares is least on the bound of the region, or beyond it.")
    llf, unknown = LogLikelihood(estimator.likelihood)(found.params), found.cov * np.nan
    said = (tuple(warnings), (), tuple(foil.facts()))
    names = tuple(spec.names[j] for j in sorted(fixed))
    return Estimate(found.params, unknown, llf, found.converged, *said, {}, names)


def _laplace_messages(spec: Spec) -> tuple[list[tuple[str, str]], list[str]]:
    """A fact, and a note where the approximation is known to be poor."""
    if spec.family is None or not spec.terms:
        return [], []
    y, size = spec.counts[spec.seen].typical, starts(spec.terms)[-1]
    events = np.minimum(y, spec.trials[spec.seen] - y) if spec.family.link == "logit" else y
    note = (
        "With binary responses or few events for each effect, Laplace's approximation can bias the "
        "variances. sample() does not use it."
    )
    poor = spec.family.name == "bernoulli" or events.sum() < 2 * size
    return [("Likelihood", f"Laplace approximation, over {size:,} effects")], [note] * bool(poor)
