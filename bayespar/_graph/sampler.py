"""A model's log-posterior on the whole of R^d, as NUTS sees it."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace

from bayespar._algebra.data import Data, Numeric
from bayespar._graph.model import Kind, Program, template
from bayespar._graph.priors import VariableForm
from bayespar._threads import building_graphs


class SamplerGraph(NamedTuple):
    """Unconstrained vectors, logp with its Jacobians, its gradients, and what a draw records."""

    inputs: list[Numeric]
    logp: Numeric
    gradients: list[Numeric]
    recorded: dict[str, Numeric]


def _hyperparameters(kind: Kind) -> list[VariableForm]:
    return [variable for form in kind.parameters[1:] for variable in form.variables]


def _turned(kind: Kind, inputs: list[Numeric], data: Data) -> list[Numeric]:
    """The inputs times a matrix of determinant 1, where the form asks for that."""
    if not (kind.response.turned and inputs):
        return inputs
    joined, ends = pt.dot(data("turn", 2), pt.concatenate(inputs)), data("turn_ends", 1, "int64")
    return [joined[ends[j] : ends[j + 1]] for j in range(len(inputs))]


@cache
def sampler_graph(kind: Kind, stabilise: bool = False) -> SamplerGraph:
    """Each variable moves by its own transform, and then beta and any effects move given those."""
    with building_graphs():
        graph, forms, at, jacobians = template(kind), _hyperparameters(kind), {}, []
        inputs = [pt.dvector(f"unconstrained {form.name}") for form in forms]
        for form, own in zip(forms, _turned(kind, inputs, graph.data), strict=True):
            value = z = own if form.vector else own[0]
            if (transform := form.transform(graph.data.within(form.name))) is not None:
                value = transform.backward(z)
                jacobians.append(transform.log_jac_det(z))
            at[graph.model[form.name]] = value
        inputs.append(pt.dvector("standardised"))
        rest, jacobian = kind.response.standardise(inputs[-1], graph.values, graph.data)
        *rest_values, jacobian = graph_replace([*rest.values(), jacobian], at, strict=False)
        at |= {graph.model[name]: value for name, value in zip(rest, rest_values, strict=True)}
        logp = pt.add(*graph.log_densities(graph.model.basic_RVs, at), *jacobians, jacobian)
        logp = rewrite_pregrad(logp) if stabilise else logp
        recorded = {variable.name: at[variable] for variable in graph.model.free_RVs}
        for variable in graph.model.deterministics:
            recorded[variable.name] = graph_replace(variable, at, strict=False)
        return SamplerGraph(
            inputs, logp, pt.grad(logp, inputs, disconnected_inputs="ignore"), recorded
        )


def unconstrained_start(program: Program) -> list[np.ndarray]:
    """Each variable but beta at the value that its data call "start", by its own transform."""
    found = []
    for form in _hyperparameters(program.kind):
        data = Data(program.values).within(form.name)
        transform, value = form.transform(data), data("start")
        found.append(np.atleast_1d(value if transform is None else transform.forward(value)))
    return found


def sampler_start(program: Program) -> list[np.ndarray]:
    """The inputs at which each variable has that value."""
    found, data = unconstrained_start(program), Data(program.values)
    if program.kind.response.turned and found:
        joined = np.linalg.solve(data("turn"), np.concatenate(found))
        found = np.split(joined, data("turn_ends", 1, "int64")[1:-1])
    return [*found, np.zeros(int(data("standardised_size")))]
