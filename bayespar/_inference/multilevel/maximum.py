"""The maximum of a multilevel likelihood, and what to say of one that lies on a bound."""

import numpy as np
from scipy.optimize import minimize

from bayespar._errors import examples
from bayespar._graph.multilevel import Unrestricted, likelihood_data
from bayespar._graph.program import Program
from bayespar._inference.edges import points_around
from bayespar._inference.optimise import Maximum, maximise
from bayespar._structures import Dependence
from bayespar._structures.multilevel.marginal import Marginal
from bayespar._structures.multilevel.process import Process

ROUNDS = 12
"""The most times that an approximate log-determinant is refined around a moving answer."""
_MARGIN = 1e-6


def inner_bounds(marginal: Marginal) -> np.ndarray:
    """The range of each rho, drawn in from its poles."""
    return marginal.bounds * (1 - _MARGIN)


def positions(process: Process) -> tuple[np.ndarray, ...]:
    """The places of the coefficients, every rho, the variances and the roots in a flat point."""
    at = process.marginal.split(np.arange(len(process.names)))
    return at.coefficients, np.concatenate([at.rho, at.rho_group]), at.sigma2, at.roots


def first_guess(process: Process) -> np.ndarray:
    """Least squares, with its variance shared between the errors and uncorrelated effects."""
    x, (_, _, variances, roots) = np.zeros(len(process.names)), positions(process)
    half = (process.errors.diagonal * process.columns[:, -1] ** 2).mean() / 2
    effects, each = process.effects, process.columns[:, -1].var() / 2 / process.effects.z.shape[1]
    x[variances] = half
    x[roots] = np.sqrt(each) * np.concatenate([t.rows == t.columns for t in effects.terms])
    x[roots] *= ~effects.signed
    return x


def lengths(process: Process, x: np.ndarray) -> np.ndarray:
    """Roughly each parameter's standard error."""
    marginal, (coefficients, rho, variances, roots) = process.marginal, positions(process)
    counts, groups = np.zeros(len(x)), len(process.effects.tiers[-1].members)
    counts[coefficients], counts[roots] = groups, groups
    counts[rho] = np.append(marginal.by_rho(marginal.sizes), [groups] * (process.field is not None))
    counts[variances] = np.bincount(marginal.sigma_of, marginal.sizes)
    return marginal.scales(x) / np.sqrt(counts)


def search(process: Process, start: np.ndarray) -> np.ndarray:
    """A point beside the maximum that keeps to the bounds, with the coefficients concentrated."""
    marginal, (coefficients, rho, variances, _) = process.marginal, positions(process)
    k, scale, origin = len(coefficients), lengths(process, start), start.copy()
    scale[variances] /= start[variances]
    origin[variances] = np.log(start[variances])
    bounds = np.tile([-np.inf, np.inf], (len(start), 1))
    bounds[rho], bounds[variances] = inner_bounds(marginal), origin[variances, None] + [-40, 40]
    first = marginal.gradient(start.copy(), concentrate=True)[0]

    def point(step: np.ndarray) -> np.ndarray:
        x = np.clip(origin + scale * np.append(np.zeros(k), step), *bounds.T)
        x[variances] = np.exp(x[variances])
        return x

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        x = point(step)
        value, gradient = marginal.gradient(x, concentrate=True)
        gradient[variances] *= x[variances]
        # The line search can step back from a finite wall, but not from an infinite one.
        return (first - value if np.isfinite(value) else 10.0), -(scale * gradient)[k:]

    limits = ((bounds - origin[:, None]) / scale[:, None])[k:]
    options = {"ftol": 1e-13, "gtol": 1e-6, "maxiter": 2000, "maxcor": 30, "maxls": 50}
    step = np.zeros(len(limits))
    with np.errstate(all="ignore"):
        x = point(
            minimize(loss, step, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
        )
        marginal.gradient(x, concentrate=True)
    return x


def on_bound(process: Process, x: np.ndarray) -> np.ndarray:
    """Which parameters are a rho on its bound, and so are held there."""
    held, rho = np.zeros(len(x), bool), positions(process)[1]
    lower, upper = inner_bounds(process.marginal).T * (1 - 10 * _MARGIN)
    held[rho] = (x[rho] <= lower) | (x[rho] >= upper)
    return held


def free_axes(process: Process, x: np.ndarray) -> np.ndarray:
    """An axis for each parameter that is not held."""
    return np.diag(lengths(process, x))[:, ~on_bound(process, x)]


def likelihood(process: Process) -> Program:
    """The graph with the data of its likelihood alone."""
    return Program(Unrestricted(), likelihood_data(process.marginal))


def cover(process: Process, point: np.ndarray, axes: np.ndarray, width: float) -> bool:
    """Verify a fitted log-determinant to `width` standard errors. True if anything changed."""
    structure, place = process.errors.shared, positions(process)[1][:1]
    if structure is None or not structure.approximate:
        return False
    return structure.cover(points_around(Dependence(structure), point[place], axes[place], width))


def maximum(process: Process) -> Maximum:
    """The maximum of the likelihood, as a flat `Point`."""
    x, rho = first_guess(process), positions(process)[1]
    for _ in range(ROUNDS):
        x[rho] = np.clip(x[rho], *inner_bounds(process.marginal).T)
        x = search(process, x)
        # Refining comes before the graph's steps, which cost more than the search's.
        if cover(process, x, free_axes(process, x), 1.0):
            continue
        found = maximise(likelihood(process), x, free_axes(process, x))
        if not cover(process, found.point, found.axes, 1.0):
            return found
    return Maximum(x, process.marginal.gradient(x)[0], free_axes(process, x) * np.nan, np.inf)


def snapped(process: Process, found: Maximum, tolerance: float) -> np.ndarray:
    """The point, with each root within `tolerance` standard errors of zero set to zero."""
    x, (_, _, variances, roots) = found.point.copy(), positions(process)
    # Where the Hessian failed or is nearly flat, the error of a group's mean stands in.
    rough = np.sqrt(x[variances].min() / process.errors.sizes.mean())
    errors = np.fmin(np.linalg.norm(found.axes[roots], axis=1), rough)
    x[roots] *= (np.abs(x[roots]) > tolerance * errors) | process.effects.signed
    return x


def bound_doubts(process: Process, x: np.ndarray, held: np.ndarray) -> tuple[list[str], np.ndarray]:
    """What to say of estimates on a bound, and which of them have no valid standard error."""
    names, roots, doubts = np.array(process.names), positions(process)[3], []
    invalid, effects = held.copy(), process.effects
    if held.any():
        doubts.append(
            f"{examples(names[held])} reached the bound of the allowed region. There is no valid "
            "standard error on a bound, and the others take the value as known."
        )
    components = process.marginal.components(x[roots])
    for term, place in zip(effects.terms, effects.places, strict=True):
        own, zero = roots[place], components[place] == 0
        values = np.linalg.eigvalsh(term.basis.T @ components[place])
        if term.form == "general":
            singular = ((x[own] == 0) & (term.rows == term.columns)).any() and not zero.all()
            zero &= zero.all()
        else:
            singular, zero = (
                term.signed.any() and values[0] < 1e-5 * values[-1],
                zero & ~term.signed,
            )
        invalid[own] = zero | singular
        if zero.any():
            doubts.append(
                f"The variance {examples(names[own][zero & (term.rows == term.columns)])} is "
                "estimated at zero, the bound of its range, where there is no valid standard "
                "error. Leave that effect out, or use sample()."
            )
        if singular:
            doubts.append(
                f"The covariance of the effects of {term.grouping.name} is singular: some "
                "combination of them has a variance estimated at zero. On that bound there are no "
                "valid standard errors. Use fewer effects, (... || group), or sample()."
            )
    return doubts, invalid


def edge_notes(process: Process, x: np.ndarray, errors: np.ndarray) -> list[str]:
    """A note on each rho whose interval leaves its range."""
    rho = positions(process)[1]
    near = np.abs(process.bounds - x[rho, None]).min(axis=1) < 1.96 * errors[rho]
    if not near.any():
        return []
    return [
        f"The interval for {examples(np.array(process.names)[rho][near])} crosses the edge of the "
        "admissible region. The posterior respects the edge."
    ]
