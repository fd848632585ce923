"""A kind of model with one data set, and the functions compiled once for each kind.

A kind's `build` makes a `pm.Model` from a `Data`. Given the user's arrays, that is `model.pymc`.
Given placeholders, it is the template from which every function here is compiled, so data are
inputs and one function serves every data set of the kind.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values
from pytensor.compile.mode import Mode
from pytensor.gradient import jacobian
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.link.vm import VMLinker
from pytensor.tensor.optimize import minimize

from bayespar._graph import backends

_INTERPRETED = Mode(
    VMLinker(use_cloop=False, c_thunks=False, allow_gc=False),
    RewriteDatabaseQuery(include=["merge", "minimum_compile"]),
)
"""A fit's graph is small and runs a few times, so rewriting it would cost more than it saves."""


class Data:
    """Named tensors: constants from `values`, or placeholders if there are none."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        self.values = values
        self._made: dict[str, Any] = {}

    def __call__(self, name: str, ndim: int = 0, dtype: str = "float64") -> Any:
        if name not in self._made:
            if self.values is None:
                self._made[name] = pt.tensor(name, dtype=dtype, shape=(None,) * ndim)
            else:
                array = np.array(self.values[name], dtype)
                # PyTensor's rewrites fail on a product with the empty constants that y ~ 0 gives.
                make = pytensor.shared if array.shape == (0, 0) else pt.constant
                self._made[name] = make(array, name=name)
        return self._made[name]

    def dims(self, *names: str) -> tuple[str, ...] | None:
        """A variable's dimensions, which a template leaves open."""
        return None if self.values is None else names

    def object(self, name: str) -> Any:
        """Something that only draws need, such as a sparse matrix. A template has none."""
        return None if self.values is None else self.values[name]


class Kind:
    """What fixes the shape of a graph. Subclasses are frozen dataclasses, and so cache keys."""

    def build(self, data: Data) -> None:
        """Add the variables to the model of the enclosing `with` block."""
        raise NotImplementedError

    def unpack(self, point: Any, data: Data) -> dict[str, Any]:
        """Each free variable's value, from a symbolic vector of natural parameters."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Program:
    """A kind, and the arrays that its `build` asks for by name."""

    kind: Kind
    values: Mapping[str, Any]

    def model(self, coords: Mapping[str, Any]) -> pm.Model:
        """The model with these data as constants."""
        backends.register()
        with pm.Model(coords=dict(coords)) as model:
            self.kind.build(Data(self.values))
        return model


@cache
def template(kind: Kind) -> tuple[pm.Model, Data]:
    data = Data()
    with pytensor.config.change_flags(cxx=""), pm.Model(model=None) as model:
        kind.build(data)
    return model, data


class Function:
    """A compiled graph, whose arguments are followed by the data that it uses."""

    def __init__(
        self, arguments: Sequence[Any], outputs: Sequence[Any], mode: Any = _INTERPRETED
    ) -> None:
        self.data = [v for v in explicit_graph_inputs(outputs) if v not in arguments]
        # With no C compiler named, the small graphs of a fit are interpreted, which starts at once.
        with pytensor.config.change_flags(cxx=""):
            self.compiled = pytensor.function(
                [*arguments, *self.data],
                list(outputs),
                mode=mode,
                on_unused_input="ignore",
                trust_input=True,
            )

    def arrays(self, values: Mapping[str, Any]) -> list[np.ndarray]:
        return [np.asarray(values[v.name], v.dtype, order="C") for v in self.data]

    def __call__(self, values: Mapping[str, Any], *arguments: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return self.compiled(*(np.asarray(a, float) for a in arguments), *self.arrays(values))


def without_checks(logp: Any) -> Any:
    """Drop PyMC's checks of parameters, which are data that were checked already."""
    drop = node_rewriter([CheckParameterValue])(lambda _, node: [node.inputs[0]])
    return rewrite_graph(logp, include=(), custom_rewrite=in2out(drop))


_OPTIONS = {"options": {"gtol": 1e-6, "maxiter": 200}}


@cache
def natural_functions(kind: Kind, priors: bool) -> tuple[Function, Function]:
    """The optimiser, and the value with its two derivatives, at `start + axes @ step`.

    Both take (start, axes, step), and work on the natural parameters with no Jacobians. The
    objective is the log-likelihood, plus the log prior if `priors`.
    """
    model, data = template(kind)
    start, axes, step = pt.dvector("start"), pt.dmatrix("axes"), pt.dvector("step")
    with pytensor.config.change_flags(cxx=""):
        free = {rv: rv.type(rv.name) for rv in model.free_RVs}
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        terms = conditional_logp(free | observed)
        chosen = [*observed.values(), *(free.values() if priors else ())]
        logp = without_checks(pt.add(*(terms[value].sum() for value in chosen), 0.0))
        unpacked = kind.unpack(start + pt.dot(axes, step), data)
        logp = graph_replace(logp, {free[rv]: unpacked[rv.name] for rv in free}, strict=False)
        solution, _ = minimize(-logp, step, method="BFGS", optimizer_kwargs=_OPTIONS)
        gradient = pt.grad(logp, step)
        hessian = jacobian(gradient, step, vectorize=True)
    arguments = [start, axes, step]
    return Function(arguments, [solution]), Function(arguments, [logp, gradient, hessian])


@cache
def unconstrain(kind: Kind) -> Callable[[Mapping[str, Any], Mapping[str, Any]], list[np.ndarray]]:
    """A function from data, and the free variables' values by name, to PyMC's value variables."""
    model, _ = template(kind)
    free = {rv: rv.type(rv.name) for rv in model.free_RVs}
    changes = [model.rvs_to_transforms[rv] for rv in free]
    outputs = [
        rv if t is None else t.forward(rv, *rv.owner.inputs)
        for rv, t in zip(free, changes, strict=True)
    ]
    function = Function(list(free.values()), replace_rvs_by_values(outputs, rvs_to_values=free))
    return lambda values, point: function(values, *(point[rv.name] for rv in free))


def recorded(model: pm.Model) -> list[Any]:
    """The variables that a posterior holds. Predictive sampling needs every free one."""
    return [*model.free_RVs, *model.deterministics]


@cache
def mode_finder(
    kind: Kind,
) -> Callable[[Mapping[str, Any], Sequence[np.ndarray]], dict[str, np.ndarray]]:
    """A function from data and value variables to the posterior mode, which keeps within bounds."""
    model, _ = template(kind)
    variables, names = model.value_vars, [v.name for v in recorded(model)]
    with pytensor.config.change_flags(cxx=""):
        logp = without_checks(model.logp(jacobian=False))
        solution, _ = minimize(-logp, variables, method="BFGS", optimizer_kwargs=_OPTIONS)
    search = Function(variables, solution)
    natural = Function(variables, model.replace_rvs_by_values(recorded(model)))
    return lambda values, start: dict(
        zip(names, natural(values, *search(values, *start)), strict=True)
    )
