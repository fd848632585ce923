"""A latent model's maximum as an estimate, and its draws as a DataTree."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag
from scipy.special import ndtri

from bayespar._errors import examples
from bayespar._graph.laplace import exact_slopes
from bayespar._inference.edges import bound_doubts
from bayespar._inference.engine import Estimate
from bayespar._inference.latent.layout import ZERO
from bayespar._inference.latent.pointwise import Sampled
from bayespar._inference.latent.prediction import Approximate
from bayespar._inference.nuts import Draws
from bayespar._inference.optimise import Maximum
from bayespar._inference.posterior import build_posterior, sampling_doubts, unit_blocks

if TYPE_CHECKING:
    from bayespar._inference.latent.engine import LatentEngine

_WATCHED = 100
"""How many effects of each kind get the full checks of convergence: those that look worst."""


def _facts(engine: "LatentEngine") -> list[tuple[str, str]]:
    family, missing = engine.family, len(engine.design.y) - len(engine.seen)
    facts = [("Family", f"{family.name.replace('_', ' ')}, {family.link} link")]
    if missing:
        facts.append(
            ("Missing responses", f"{missing:,}, which keep their place and are predicted")
        )
    if groups := engine.design.groups:
        facts.append(("Groups", ", ".join(f"{len(g.levels):,} of {g.name}" for g in groups)))
    return facts + engine.layout.dependence.facts()


def _bounds(
    engine: "LatentEngine", point: np.ndarray, held: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, list[str], list[str]]:
    """The point with exact zeros and ones where it is held at them, and what to say of that."""
    layout, point = engine.layout, point.copy()
    _, theta, scales, partials = layout.components.split(point)
    _, held_theta, held_scales, held_partials = layout.components.split(held)
    scales[held_scales] = 0
    doubts, notes = [], []
    if held_scales.any():
        doubts.append(
            f"Estimated at zero: {examples(np.array(layout.scale_names)[held_scales])}. That is a "
            "bound, where there is no valid standard error. Remove that part of the model, or use "
            "sample()."
        )
    if (extreme := held_partials & (np.abs(partials) > 1 - 2 * ZERO)).any():
        names = {
            g.name for (g, _, _), at in zip(layout.partial_entries(), extreme, strict=True) if at
        }
        doubts.append(
            f"The covariance of the effects of {examples(sorted(names))} is singular, and the "
            "standard errors take that as known. Use fewer effects, (1 + x || g), or sample()."
        )
    if engine.field and held_scales[0]:
        doubts.append(
            f"With no field, {engine.field.variable} cannot be estimated. Ignore its value."
        )
    else:
        more = bound_doubts(layout.dependence, theta, errors, held_theta)
        doubts, notes = [*doubts, *more[0]], list(more[1])
    return point, doubts, notes


def _group_tables(engine: "LatentEngine", params: np.ndarray, cov: np.ndarray) -> dict[str, Any]:
    """`field`, `group_cov` and `group_effects`, where the model has them."""
    layout, found = engine.layout, {}
    if not layout.size:
        return {}
    means, variances = Approximate(engine, params, cov).effects()
    table = pd.DataFrame({"mean": means, "sd": np.sqrt(variances)})
    table["lower"], table["upper"] = means + np.outer(ndtri([0.025, 0.975]), table["sd"])
    if engine.field:
        found["field"] = table[: layout.units].set_axis(engine.design.ids)
    if groups := layout.groups:
        each, tables = list(zip(groups, layout.covariances(params), strict=True)), {}
        for name in dict.fromkeys(g.name for g in groups):
            labels = [effect for g in groups if g.name == name for effect in g.names]
            blocks = (matrix for g, matrix in each if g.name == name)
            tables[name] = pd.DataFrame(block_diag(*blocks), labels, labels)
        found["group_cov"] = tables if len(tables) > 1 else tables[groups[0].name]
        found["group_effects"] = table[layout.starts[0] :].set_axis(layout.effect_index)
    return found


def estimate(engine: "LatentEngine", found: Maximum) -> Estimate:
    """The reported parameters. At a maximum the delta method gives their exact Hessian."""
    layout, place = engine.layout, engine.layout.components.places[1]
    held = ~found.axes.any(axis=1)
    errors = np.linalg.norm(found.axes[place], axis=1)
    point, doubts, notes = _bounds(engine, found.point, held, errors)
    params, axes = layout.report(point), exact_slopes(layout.report, point) @ found.axes
    cov, fixed = axes @ axes.T, ~axes.any(axis=1)
    cov[fixed] = cov[:, fixed] = np.nan
    facts = _facts(engine)
    if layout.size:
        facts.insert(1, ("Likelihood", f"Laplace approximation, over {layout.size:,} effects"))
        events = np.minimum(engine.design.y, engine.trials - engine.design.y)
        events = (events if engine.family.link == "logit" else engine.design.y)[engine.seen]
        if engine.family.name == "bernoulli" or events.sum() < 2 * layout.size:
            notes.append(
                "With binary responses or few events for each effect, Laplace's approximation "
                "can bias the variances. sample() does not use it."
            )
    extras = _group_tables(engine, params, cov)
    return Estimate(
        params, cov, found.value, found.converged, tuple(doubts), tuple(notes), tuple(facts), extras
    )


def _worst(values: np.ndarray) -> np.ndarray:
    """The effects whose half-chains disagree most, from (chain, draw, effect)."""
    halves = np.concatenate([half.mean(axis=1) for half in np.array_split(values, 2, axis=1)])
    spread = halves.var(axis=0) / np.maximum(values.var(axis=(0, 1)), 1e-300)
    return values[..., np.argsort(spread)[-_WATCHED:]]


def tree(engine: "LatentEngine", found: Draws, doubts: list[str], rng: np.random.Generator) -> Any:
    """The posterior, with leave-one-out densities and a replicate of y for each draw."""
    layout, values, effects = engine.layout, found.values, found.values["effects"]
    shape, k = effects.shape[:2], layout.coefficients
    none, spatial = np.zeros((*shape, 0)), engine.field.variable if engine.field else ""
    theta, partials = values.get(spatial, none), 2 * values.get("partial_shares", none) - 1
    point = np.dstack([effects[..., :k], theta, values.get("scales", none), partials])
    params = layout.report(np.moveaxis(point, -1, 0))
    named = layout.variables(effects, params[k + layout.dependence.size :], np.stack)
    large: dict[str, Any] = {
        name: named.pop(name) for name in ("field", "group_effects") if name in named
    }
    small = ({spatial: theta} if spatial else {}) | {name: v for name, (_, v) in named.items()}
    if large and shape[1] >= 4:
        calm = {"diverging": np.zeros(shape, bool)}
        doubts = doubts + sampling_doubts(
            Draws({n: _worst(v) for n, (_, v) in large.items()}, calm)
        )

    count = shape[0] * shape[1]
    flat = params.reshape(-1, count).T, effects.reshape(count, -1)[:, k:]
    sampled = Sampled(engine.design, layout, engine.trials, *flat)
    dims = {name: own for name, (own, _) in named.items()} | {"delta": ("direction",)}
    result = build_posterior(
        replace(found, values=small),
        engine.design,
        engine.coords,
        dims,
        sampled.log_density,
        _facts(engine),
        doubts,
    )
    ids = engine.design.ids
    labels = {"unit": np.array(ids if ids.dtype.kind in "iuf" else list(map(str, ids)))}
    labels["effect"] = np.array(layout.effect_labels)
    for name, ((dim,), value) in large.items():
        own = xr.DataArray(value, dims=("chain", "draw", dim), coords={dim: labels[dim]})
        result["posterior"][name] = own
    # Without its own free variables, PyMC's predictive sampling would draw them from the prior.
    for name in sorted(values.keys() - {spatial}):
        own = xr.DataArray(values[name], dims=("chain", "draw", f"{name}_dim_0"))
        result["posterior"][name] = own

    replicates = np.empty((count, len(engine.seen)), np.int64)
    dispersion = layout.dispersion(sampled.params)[:, None]
    for block in unit_blocks(len(engine.seen), count):
        units = engine.seen[block]
        replicates[:, block] = engine.family.draw(
            rng, sampled.eta(units), engine.trials[units], dispersion
        )
    result["posterior_predictive"] = xr.Dataset(
        {"y": (("chain", "draw", "unit"), replicates.reshape(*shape, -1))},
        result["log_likelihood"].coords,
    )
    # ArviZ draws counts as counts only if they are integers.
    result["observed_data"]["y"] = result["observed_data"]["y"].astype(np.int64)
    return result
