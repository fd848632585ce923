"""Find a maximum of the Laplace graph, and the parameters that lie on a bound there."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy.optimize import minimize

from bayespar._graph.latent import Latent
from bayespar._graph.program import Function, Program, template, unconstrain, without_checks
from bayespar._inference.latent.layout import EDGE, ZERO, Layout, entry_name
from bayespar._inference.optimise import Maximum, derivatives, maximise
from bayespar._inference.start import inner_bounds
from bayespar._progress import progress

_NEAR = 1e-3
_SLACK = 1e-5
"""A gain in log-likelihood too small to keep a parameter off its bound."""
_FARTHEST = 14.0
"""How far an unconstrained variable may go: to within about 1e-6 of its bound."""


@cache
def _functions(kind: Latent) -> tuple[Function, Function]:
    """At the value variables: the objective with its gradient, and the free variables."""
    model, _ = template(kind)
    variables, shares = model.value_vars, pt.dvector("shares")
    with pytensor.config.change_flags(cxx=""):
        likelihood, posterior = model.logp(model.observed_RVs), model.logp(jacobian=False)
        changes = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        jacobians = [
            change.log_jac_det(variable, *rv.owner.inputs).sum()
            for change, variable, rv in zip(changes, variables, model.free_RVs, strict=True)
        ]
        logp = (
            (1 - shares[0]) * likelihood
            + shares[0] * posterior
            + shares[1] * pt.add(*jacobians, 0.0)
        )
        logp = without_checks(logp)
        outputs = [logp, *pt.grad(logp, variables)]
    natural = model.replace_rvs_by_values(model.free_RVs)
    return Function([shares, *variables], outputs), Function(variables, natural)


def approach(program: Program, point: np.ndarray, priors: bool, jacobians: bool) -> np.ndarray:
    """Climb on the unconstrained scale, which can only approach a bound.

    With the Jacobians the answer is a typical point of the posterior, and never beside a bound.
    """
    kind: Latent = program.kind  # type: ignore[assignment]
    (function, natural), model = _functions(kind), template(kind)[0]
    parts = unconstrain(kind)(program.values, kind.unpack(point))
    ends, names = np.cumsum([part.size for part in parts])[:-1], [v.name for v in model.free_RVs]

    def shaped(x: np.ndarray) -> list[np.ndarray]:
        return [v.reshape(part.shape) for v, part in zip(np.split(x, ends), parts, strict=True)]

    def objective(x: np.ndarray) -> tuple[Any, np.ndarray]:
        value, *slopes = function(program.values, [priors, jacobians], *shaped(x))
        gradient = np.concatenate(slopes, axis=None)
        advance()
        return (-value, -gradient) if np.isfinite(value + gradient.sum()) else (1e12, 0 * x)

    # The region's map saturates twice as fast as the logit does.
    limits = {
        "beta": np.inf,
        "delta": _FARTHEST / (1 + bool(kind.spatial and kind.spatial.in_region)),
    }
    bounds = [
        (-limit, np.inf if name == "scales" else limit)
        for name, part in zip(names, parts, strict=True)
        for limit in [limits.get(name, _FARTHEST)] * part.size
    ]
    options = {"ftol": 1e-8, "gtol": 1e-2} if jacobians else {"ftol": 1e-14, "gtol": 1e-6}
    with progress("Laplace approximation") as advance:
        start = np.concatenate(parts, axis=None)
        found = minimize(
            objective, start, jac=True, bounds=bounds, options=options | {"maxfun": 500}
        )
    values = dict(zip(names, natural(program.values, *shaped(found.x)), strict=True))
    pieces: list[Any] = [values["beta"], values[kind.spatial.variable] if kind.spatial else []]
    pieces += [values.get("scales", []), 2 * values.get("partial_shares", np.zeros(0)) - 1]
    return np.concatenate(pieces, axis=None)


def _valuer(program: Program, priors: bool) -> Callable[[np.ndarray], float]:
    kind: Latent = program.kind  # type: ignore[assignment]

    def value(point: np.ndarray) -> float:
        parts = unconstrain(kind)(program.values, kind.unpack(point))
        return float(_functions(kind)[0](program.values, [priors, False], *parts)[0])

    return value


def _correlations(layout: Layout, scale: int) -> np.ndarray:
    """Which partial correlations involve the effect that has this scale."""
    name, entries = layout.scale_names[scale], layout.partial_entries()
    return np.array(
        [name in (entry_name(g, a, a), entry_name(g, b, b)) for g, a, b in entries], bool
    )


def escape(
    program: Program, layout: Layout, point: np.ndarray, bounds: np.ndarray, priors: bool
) -> np.ndarray | None:
    """A better point, if a scale has only drifted to zero, where every gradient vanishes.

    A field that fades at one theta may still help at another, and so may a group effect at
    another correlation.
    """
    parts, trials, dependence = layout.components, [], layout.dependence
    for j in np.flatnonzero(parts.split(point)[2] < 0.01 * layout.scale_units).tolist():
        thetas = [parts.split(point)[1]]
        if layout.field and not j:
            axes = np.unique(np.vstack([np.ones(parts.spatial), np.eye(parts.spatial)]), axis=0)
            rays = [ray / dependence.reach(ray) for ray in (*axes, *-axes)]
            inner = inner_bounds(bounds).T
            thetas = [np.clip(part * ray, *inner) for ray in rays for part in (0.5, 0.9, 0.99)]
        for theta in thetas:
            trials.append(point.copy())
            _, own, scales, _ = parts.split(trials[-1])
            own[:], scales[j] = theta, 0.02 * layout.scale_units[j]
        for correlation in (-0.95, 0.95) if _correlations(layout, j).any() else ():
            trials.append(point.copy())
            _, _, scales, partials = parts.split(trials[-1])
            np.maximum(scales, 0.02 * layout.scale_units, out=scales)
            partials[_correlations(layout, j)] = correlation
    if not trials:
        return None
    value = _valuer(program, priors)
    best = max(trials, key=value)
    return best if value(best) > value(point) + 1e-4 else None


def rough_axes(program: Program, layout: Layout, point: np.ndarray) -> np.ndarray:
    """Axes of about a standard error each, along which the Hessian is well conditioned."""
    _, theta, scales, partials = layout.components.split(point)
    k, gap = layout.coefficients, 1 - layout.dependence.reach(theta)
    axes = np.diag(
        0.1 * np.concatenate([np.zeros(k), np.full(len(theta), gap), scales, 1 - partials**2])
    )
    axes[:k, :k] = program.values["axes"] / np.sqrt(program.values["precisions"])
    return axes


def spatial_axes(program: Program, layout: Layout, point: np.ndarray) -> np.ndarray:
    """R with R R' about the posterior covariance of theta, at a point that need not be its mode."""
    axes = rough_axes(program, layout, point)[:, layout.coefficients :]
    curvatures, turn = np.linalg.eigh(np.nan_to_num(derivatives(program, point, axes, True)[2]))
    return (axes @ turn / np.sqrt(np.maximum(np.abs(curvatures), 1e-3)))[
        layout.components.places[1]
    ]


def settle(
    program: Program, layout: Layout, point: np.ndarray, bounds: np.ndarray, priors: bool
) -> Maximum:
    """The maximum near a point from `approach`. Parameters that are held have no axis."""
    parts, value, point = layout.components, _valuer(program, priors), point.copy()
    held = np.zeros(len(point), bool)
    _, theta, scales, partials = parts.split(point)
    _, held_theta, held_scales, held_partials = parts.split(held)
    best = value(point)

    def hold(j: int, bound: float, idle: list[int]) -> None:
        """Move a parameter to its bound if that is no worse. The `idle` ones lose their meaning."""
        trial = point.copy()
        trial[j], trial[idle] = bound, 0
        if value(trial) > best - _SLACK:
            point[:], held[[j, *idle]] = trial, True

    _, at_theta, at_scales, at_partials = parts.split(np.arange(len(point)))
    for j in np.flatnonzero(scales < 0.1 * layout.scale_units).tolist():
        idle = at_partials[_correlations(layout, j)].tolist()
        hold(at_scales[j], ZERO * layout.scale_units[j], idle)
    extreme = np.abs(partials) > 1 - _NEAR
    partials[extreme], held_partials[extreme] = np.sign(partials[extreme]) * EDGE, True
    if layout.field and held_scales[0]:
        theta[:], held_theta[:] = np.clip(0, *inner_bounds(bounds).T), True
    for j, end in np.argwhere(
        np.abs(theta[:, None] - bounds) < _NEAR * np.ptp(bounds, axis=1)[:, None]
    ):
        if np.isfinite(bounds[j, end]) and not held_theta[j]:
            hold(at_theta[j], inner_bounds(bounds)[j, end], [])

    def climb() -> Maximum:
        axes = rough_axes(program, layout, point)[:, ~held]
        if not axes.size:
            return Maximum(point, value(point), axes, 0.0)
        found = maximise(program, point, axes, priors)
        if layout.dependence.admits(parts.split(found.point)[1]):
            return found
        return replace(found, point=point, value=best, distance=np.inf)

    # A field can shrink to one pattern, with theta on the edge of its region and sigma at zero.
    gap = 1 - layout.dependence.reach(theta) if not held_theta.any() else 1.0
    if gap > _NEAR**2 * 10 and ((found := climb()).converged or gap > _NEAR):
        return found
    held_theta[:] = True
    return climb()
