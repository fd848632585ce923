"""Penalised-complexity priors (Simpson et al. 2017): exponential in the distance from a base model.

For a standard deviation the base is 0, and the distance is the deviation itself. For BYM2's rho the
base is independence. With gamma the eigenvalues of the scaled field's covariance, zeros included,

    d(rho)^2 = sum_j [rho (gamma_j - 1) - log(1 + rho (gamma_j - 1))].
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayespar._algebra.data import Data, Numeric
from bayespar._algebra.distance import distance
from bayespar._errors import InputError
from bayespar._precision.intrinsic import Mixing
from bayespar._spec import variables as rules
from bayespar._spec.domains import Domain, Interval
from bayespar._spec.parameters import Defaults, Spatial
from bayespar._spec.prior import Prior
from bayespar._spec.variables import Priors, Rule, Variable


def on_deviation(name: str, prior: Prior) -> tuple[str, Prior]:
    """The name of the standard deviation that is meant, and its prior with P(sigma > u) = alpha."""
    root = name.replace("sigma2", "sigma", 1) if name.startswith("sigma2") else name
    root = f"sd{root[3:]}" if root.startswith("var[") else root
    rate = -np.log(prior.parameters["alpha"]) / prior.parameters["u"]
    return "sqrt(dispersion)" if root == "dispersion" else root, Prior("Exponential", lam=rate)


@dataclass(frozen=True)
class Distance(Interval):
    """A share whose prior is on d(rho). Much of it lies nearer to 1 than a number can hold."""

    def from_variables(self, variables: list[Numeric], data: Data) -> Numeric:  # type: ignore[override]
        return data.math.share_at(variables[0], data("shifts", 1), data("counts", 1))

    def to_variables(self, working: Numeric, data: Data) -> list[Numeric]:
        return [distance(working, data("shifts", 1), data("counts", 1), data.math.log1p)]


class StructuredShare(Spatial):
    """BYM2's rho. Under `Prior("PC", u, alpha)`, P(rho < u) = alpha."""

    precision: Mixing

    def __init__(self, mixing: Mixing, penalised: bool) -> None:
        super().__init__(mixing, positive=True)
        self.penalised = penalised

    def domain(self, priors: Priors | None) -> Domain:
        return Distance() if self.penalised and priors is not None else Interval()

    def data(self) -> dict[str, object]:
        if not self.penalised:
            return {}
        (nodes, weights, _), field = self.precision.eigenvalues, self.precision.structured
        counts = np.append(weights, field.constraints.number)
        return {"shifts": np.append(1 / nodes, 0) - 1, "counts": counts}

    def rules(self) -> dict[str, Rule]:
        return {self.name: rules.MIXING}

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        if self.penalised and not given[self.name].parameters["u"] < 1:
            raise InputError(f"The PC prior of {self.name} needs u below 1, as in u=0.5.")
        return super().priors(given, defaults)

    def variables(self, priors: Priors) -> list[Variable]:
        if not self.penalised:
            return super().variables(priors)
        u, alpha = priors[self.name].parameters.values()
        (at_u,) = Distance().to_variables(np.array([u]), Data(self.data()))
        prior = Prior("Exponential", lam=-np.log1p(-alpha) / at_u[0])
        return [Variable(self.name.replace("rho", "distance", 1), [prior], np.array([[0, np.inf]]))]
