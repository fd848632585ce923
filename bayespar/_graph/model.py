"""Every model as a `pm.Model`.

A `Kind` builds one from named tensors. Given the user's arrays, that is `model.pymc`. Given
placeholders, it is the template from which the optimiser and the sampler take their densities, so
data are inputs and one graph serves every data set of the kind.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from bayespar._algebra.data import Data, Numeric, prefixed
from bayespar._graph import backends
from bayespar._graph.compile import Tensors
from bayespar._graph.ops import JointLogDet, LogDet, LogDetByGroup
from bayespar._graph.priors import VariableForm, variable_data
from bayespar._spec.domains import Domain
from bayespar._spec.spec import Spec
from bayespar._spec.terms import PrecisionForm, Values
from bayespar._spec.variables import Priors
from bayespar._threads import building_graphs


class ResponseForm:
    """How y depends on the parameters. Subclasses are frozen dataclasses, and so cache keys."""

    has_hessian = False
    """Whether the graph can be differentiated twice."""
    turned = False
    """Whether NUTS moves the variances and correlations along axes that make them independent."""

    def declare(self, values: Values, data: Tensors) -> None:
        """Add y, and any effects that are not integrated out, to the enclosing model."""
        raise NotImplementedError

    def standardise(
        self, z: Numeric, values: Values, data: Tensors
    ) -> tuple[dict[str, Numeric], Numeric]:
        """beta and any effects by name, and the log-Jacobian, from a z that is near N(0, I)."""
        raise NotImplementedError


@dataclass(frozen=True)
class ParameterForm:
    """What a graph must know of a `Parameter`. With no `variables` it has no prior."""

    name: str
    vector: bool
    domain: Domain
    variables: tuple[VariableForm, ...] = ()


@dataclass(frozen=True)
class Kind:
    """All that fixes the shape of a graph. beta is the first of the parameters."""

    parameters: tuple[ParameterForm, ...]
    response: ResponseForm

    def build(self, data: Tensors) -> dict[str, Numeric]:
        """Add the variables to the enclosing model, and return each parameter's working value."""
        model, values = pm.modelcontext(None), {}
        # A conjugate prior on beta needs sigma2.
        for form in (*self.parameters[1:], self.parameters[0]):
            own, sigma2 = data.within(form.name), model.named_vars.get("sigma2")
            if not form.variables:
                natural = VariableForm(form.name, True).declare(own, None)
            else:
                free = [v.declare(data.within(v.name), sigma2) for v in form.variables]
                natural = form.domain.from_variables(list(map(pt.atleast_1d, free)), own)
            if form.name not in model.named_vars:
                shown = natural if form.vector else natural[0]
                natural = pt.atleast_1d(
                    pm.Deterministic(form.name, shown, dims=own.given("dimension"))
                )
            values[form.name] = form.domain.to_working(natural, own)
        self.response.declare(values, data)
        return values


class Program(NamedTuple):
    """A kind, and the data that its graphs ask for by name."""

    kind: Kind
    values: dict[str, object]

    def model(self, coords: Mapping[str, Sequence[object]]) -> pm.Model:
        """The model with these data as constants."""
        backends.register()
        with building_graphs(), pm.Model(coords=dict(coords), model=None) as model:
            self.kind.build(Tensors(self.values))
        return model


def program(
    spec: Spec, response: ResponseForm, priors: Priors | None, whole: bool = False
) -> Program:
    """The kind of a model, with the data of its parameters and priors. See `variable_data`."""
    forms, values = [], dict[str, object]()
    for parameter in spec.parameters:
        variables = [] if priors is None else parameter.variables(priors)
        own = parameter.name, parameter.dimension is not None, parameter.domain(priors)
        # Without priors the shape is free, so lag, error and CAR models can share one graph.
        forms.append(ParameterForm(*own, tuple(map(VariableForm.of, variables))))
        values |= prefixed(parameter.name, parameter.data() | {"dimension": parameter.dimension})
        for variable in variables:
            values |= prefixed(variable.name, variable_data(variable, whole))
    return Program(Kind(tuple(forms), response), values)


class Template(NamedTuple):
    """A kind's model on placeholders, with each parameter's working value."""

    model: pm.Model
    values: dict[str, Numeric]
    data: Tensors

    def log_densities(
        self, variables: Sequence[Numeric], at: Mapping[Numeric, Numeric]
    ) -> list[Numeric]:
        """Those of some of the model's variables, with other tensors put in place of any."""
        terms = []
        for variable in variables:
            op, observed = variable.owner.op, variable in self.model.observed_RVs
            parameters = op.dist_params(variable.owner)
            terms.append(op.distribution.logp(None if observed else variable, *parameters).sum())
        return graph_replace(terms, dict(at), strict=False) if terms else []


@cache
def template(kind: Kind) -> Template:
    data = Tensors()
    with building_graphs(), pm.Model(model=None) as model:
        return Template(model, kind.build(data), data)


def log_jacobian(form: PrecisionForm, values: Values, data: Data) -> Numeric | float:
    """log|Q| / 2 or a lag's log|A|, less its constant, by the Op for its source."""
    if form.variable is None:
        each = ((factor, data.within(f"factor{j}")) for j, factor in enumerate(form.factors))
        return sum((own("copies") * log_jacobian(factor, values, own) for factor, own in each), 0.0)
    theta = values[form.variable]
    if form.jacobian == "bands":
        return data("power") * JointLogDet()(theta, data("bands", 3))
    spectrum = data("nodes", 2, "complex128"), data("weights", 1)
    if form.jacobian == "groups":
        return LogDetByGroup()(theta, *spectrum, data("owners", 1, "uint32"))
    return LogDet()(theta, *spectrum)
