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


@cache
def sampler_graph(kind: Kind, stabilise: bool = False) -> SamplerGraph:
    """Each variable moves by its own transform, and then beta and any effects move given those."""
    with building_graphs():
        graph, inputs, at, jacobians = template(kind), [], {}, []
        for form in _hyperparameters(kind):
            inputs.append(pt.dvector(f"unconstrained {form.name}"))
            value = z = inputs[-1] if form.vector else inputs[-1][0]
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


def sampler_start(program: Program) -> list[np.ndarray]:
    """The inputs at which each variable has the value that its data call "start"."""
    found = []
    for form in _hyperparameters(program.kind):
        data = Data(program.values).within(form.name)
        transform, value = form.transform(data), data("start")
        found.append(np.atleast_1d(value if transform is None else transform.forward(value)))
    return [*found, np.zeros(int(Data(program.values)("standardised_size")))]
