"""A model's parameters other than beta as one vector z on the whole of R^d, with its prior."""

from dataclasses import replace

import numpy as np

from bayespar._algebra.data import Data
from bayespar._graph.priors import VariableForm, variable_data
from bayespar._spec.priors import variable_values
from bayespar._spec.spec import Spec
from bayespar._spec.variables import Priors


class Unconstrained:
    """The samplers' own transforms, in NumPy. Each method takes a row for each point."""

    def __init__(self, spec: Spec, priors: Priors) -> None:
        self.spec, self.priors = spec, priors
        self.variables = [v for p in spec.parameters[1:] for v in p.variables(priors)]
        ends = np.cumsum([0, *(len(variable.priors) for variable in self.variables)]).tolist()
        self.size, self._parts = ends[-1], []
        for variable, first, stop in zip(self.variables, ends, ends[1:], strict=False):
            form = replace(
                VariableForm.of(variable), vector=True, softplus=False, on_log_scale=False
            )
            transform = form.transform(Data(variable_data(variable, False)))
            self._parts.append((variable, slice(first, stop), transform))

    def _apply(self, method: str, values: list[np.ndarray]) -> list[np.ndarray]:
        found = []
        for (variable, _, transform), own in zip(self._parts, values, strict=True):
            if transform is None:
                found.append(np.zeros(len(own)) if method == "log_jac_det" else own)
            elif variable.region:
                found.append(np.array([getattr(transform, method)(row) for row in own]))
            else:
                found.append(getattr(transform, method)(own))
        return found

    def _split(self, z: np.ndarray) -> list[np.ndarray]:
        return [z[:, place] for _, place, _ in self._parts]

    def of(self, params: np.ndarray) -> np.ndarray:
        """z."""
        values = variable_values(self.spec, self.priors, params)
        with np.errstate(divide="ignore"):
            each = self._apply("forward", [values[variable.name] for variable in self.variables])
        return np.hstack([params[:, :0], *each]).clip(-700, 700)

    def values(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Each free variable's."""
        each = self._apply("backward", self._split(z))
        return {variable.name: own for variable, own in zip(self.variables, each, strict=True)}

    def params(self, z: np.ndarray) -> np.ndarray:
        """The model's parameters, with beta at zero."""
        values, found = self.values(z), [np.zeros((len(z), len(self.spec.design.names)))]
        for parameter in self.spec.parameters[1:]:
            own = [values[variable.name] for variable in parameter.variables(self.priors)]
            found.append(parameter.domain(self.priors).from_variables(own, Data(parameter.data())))
        return np.hstack(found)

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        """The density of z itself. Cutting to a region is left unnormalised."""
        values = self.values(z)
        densities = (v.log_density(values[v.name]).sum(axis=1) for v in self.variables)
        return sum([*densities, *self._apply("log_jac_det", self._split(z))], np.zeros(len(z)))
