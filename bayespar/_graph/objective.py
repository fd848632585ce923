"""A model's log-likelihood or log-posterior in the optimiser's coordinates, and the optimiser.

Each parameter has the coordinates `origin + axes @ step`, which its domain unfolds.
"""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.inner_function import link_only_mode
from pytensor.gradient import jacobian
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import applys_between
from pytensor.tensor.optimize import MinimizeOp, minimize

from bayespar._algebra.data import Numeric
from bayespar._graph.compile import Function
from bayespar._graph.interpret import INTERPRETED
from bayespar._graph.model import Kind, template
from bayespar._spec.domains import TINY
from bayespar._threads import building_graphs

_OPTIONS = {
    "BFGS": {"gtol": 1e-5, "maxiter": 300},
    "L-BFGS-B": {"gtol": 1e-5, "ftol": 1e-15, "maxiter": 2000, "maxcor": 30, "maxls": 50},
}
_WALL = 10.0
"""The loss outside the domain. A line search can step back only from a finite wall."""


class _Finite(Op):
    """x itself, whose gradient is zero where it would not be finite."""

    __props__ = ("clean",)

    def __init__(self, clean: bool = False) -> None:
        self.clean = clean

    def make_node(self, x: Numeric) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        (x,) = inputs
        outputs[0][0] = np.where(np.isfinite(x), x, 0.0) if self.clean else x.copy()

    def pullback(self, inputs: object, outputs: object, cotangents: list[Numeric]) -> list[Numeric]:
        return [_Finite(clean=True)(cotangents[0])]


def _objective(kind: Kind, step: Numeric) -> tuple[Numeric, Numeric]:
    """The objective, which is -inf outside the domain, and its part that is the log-likelihood."""
    graph = template(kind)
    at, extra, conditions = {}, [], []
    for form in kind.parameters:
        data = graph.data.within(form.name)
        t = data("origin", 1) + pt.dot(data("moves", 2), step)
        at[graph.values[form.name]] = working = form.domain.unfold(t, data)
        conditions += form.domain.conditions(working, data)
        if not form.variables:
            continue
        extra.append(graph.data("room") * form.domain.log_room(t, data))
        for variable, value in zip(
            form.variables, form.domain.to_variables(working, data), strict=True
        ):
            at[graph.model[variable.name]] = value if variable.vector else value[0]
            if variable.support == "bounded":
                power = graph.data.within(variable.name)("mode_power")
                extra.append(power * pt.log(pt.abs(value) + TINY).sum())
        if form.name in graph.model.named_vars and graph.model[form.name] not in at:
            at[graph.model[form.name]] = working if form.vector else working[0]
    priors = graph.model.free_RVs if extra else []
    likelihood, *rest = graph.log_densities([*graph.model.observed_RVs, *priors], at)
    total = pt.add(likelihood, *rest, *extra) if extra else likelihood
    if conditions:
        total = pt.switch(reduce(pt.and_, conditions), total, -np.inf)
    return total, likelihood


@cache
def optimiser(kind: Kind, method: str) -> Function:
    """From a first step to the best one, by PyTensor's `minimize`. "level" is the first value."""
    with building_graphs():
        step = pt.dvector("step")
        loss = template(kind).data("level") - _objective(kind, _Finite()(step))[0]
        loss = pt.switch(pt.abs(loss) < np.inf, loss, _WALL)
        options = {"options": _OPTIONS[method]}
        best = minimize(loss, step, method=method, optimizer_kwargs=options)[0]
        for node in applys_between([step], [best]):
            if isinstance(node.op, MinimizeOp):
                node.op.link_mode = lambda impl: link_only_mode(INTERPRETED.linker)
        return Function([step], [best])


@cache
def derivatives(kind: Kind) -> Function:
    """From a step to the objective, the log-likelihood, the gradient and any Hessian."""
    with building_graphs():
        step = pt.dvector("step")
        total, likelihood = _objective(kind, step)
        outputs = [total, likelihood, pt.grad(total, step)]
        if kind.response.has_hessian:
            outputs.append(jacobian(outputs[-1], step, vectorize=True))
        return Function([step], outputs)


@cache
def log_likelihood(kind: Kind) -> Function:
    """From each parameter's working value to the log-likelihood, and its gradient in each."""
    with building_graphs():
        graph = template(kind)
        at = {graph.values[form.name]: pt.dvector() for form in kind.parameters}
        (total,), inputs = graph.log_densities(graph.model.observed_RVs, at), list(at.values())
        return Function(inputs, [total, *pt.grad(total, inputs, disconnected_inputs="ignore")])
