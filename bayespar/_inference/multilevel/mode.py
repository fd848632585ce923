"""The posterior mode of a multilevel model."""

import numpy as np

from bayespar._graph.multilevel import WithPriors
from bayespar._graph.program import Program, mode_finder, unconstrain
from bayespar._inference.multilevel.maximum import lengths, positions
from bayespar._inference.multilevel.priors import PriorModel
from bayespar._inference.optimise import Maximum, maximise

_NEAR = 1e-4


def posterior_mode(
    model: PriorModel, program: Program, start: dict[str, np.ndarray]
) -> tuple[Maximum, np.ndarray]:
    """The mode and its axes as a flat `Point`, and which of its rhos are held on a bound."""
    kind, values, process = program.kind, program.values, model.process
    assert isinstance(kind, WithPriors)
    found = mode_finder(kind)(values, unconstrain(kind)(values, kind.free(start)))
    parts = {name: np.array(found[name], ndmin=1) for name in kind.variables}
    x, (coefficients, rho, variances, roots) = model.point(values, parts), positions(process)
    rough, sizes = lengths(process, x), {}

    # The search only approaches a bound, so a parameter that has all but reached one is held.
    for name, place in (("rho", rho[: process.errors.count]), ("rho_group", rho[-1:])):
        if name in parts:
            lower, upper = values[f"{name}_lower"], values[f"{name}_upper"]
            room = np.minimum(parts[name] - lower, upper - parts[name])
            sizes[name] = np.minimum(rough[place], room) * (room > _NEAR)
    units = np.array([entry.unit for entry in model.sds])
    sizes["group_sd"] = np.array([rough[roots[entry.place]] for entry in model.sds]) / units
    zero = (parts["group_sd"] < 100 * _NEAR * sizes["group_sd"]) & (values["sd_normal"] > 0)
    parts["group_sd"][zero] = sizes["group_sd"][zero] = 0
    if kind.partials:
        sizes["group_partial"] = parts["group_partial"] * (1 - parts["group_partial"]) / 4
    sizes["group_weight"] = np.array([rough[roots[e.place]] / e.unit for e in model.weights])
    sizes |= {"beta": np.ones(len(coefficients)), "sigma2": rough[variances]}
    steps = np.concatenate([sizes[name] for name in kind.variables])
    axes, k = np.diag(steps), len(coefficients)
    axes[:k, :k] = values["axes"] / np.sqrt(values["precisions"])
    best = maximise(program, np.concatenate(list(parts.values())), axes[:, steps > 0], priors=True)

    def point(flat: np.ndarray) -> np.ndarray:
        each = np.split(flat, values["ends"][1:-1])
        return model.point(values, dict(zip(kind.variables, each, strict=True)))

    moved = [point(best.point + h) - point(best.point - h) for h in _NEAR * best.axes.T]
    held = np.zeros(len(x), bool)
    held[rho] = np.concatenate([sizes.get(name, []) for name in ("rho", "rho_group")]) == 0
    x = point(best.point)
    value = process.marginal.gradient(x)[0]
    return Maximum(x, value, np.transpose(moved) / (2 * _NEAR), best.distance), held
