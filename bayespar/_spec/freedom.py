"""nu, the degrees of freedom of Student's shocks.

The optimiser moves 1 / nu, in which the likelihood is smooth all the way to the normal's.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayespar._algebra.data import Data, Numeric
from bayespar._errors import InputError
from bayespar._precision.region import MARGIN
from bayespar._spec.charts import Chart, Sine
from bayespar._spec.domains import Domain, Interval
from bayespar._spec.parameters import Defaults, Parameter
from bayespar._spec.prior import Prior, support
from bayespar._spec.variables import POSITIVE, Priors, Rule, Variable

LEAST, MOST = 0.5, 1000.0
"""Where a maximum is sought. Towards 0 the likelihood grows without limit as sigma2 vanishes."""


@dataclass(frozen=True)
class Reciprocal(Interval):
    """1 / (middle + half sin(t))."""

    def unfold(self, t: Numeric, data: Data) -> Numeric:
        return 1 / super().unfold(t, data)

    def log_room(self, t: Numeric, data: Data) -> Numeric:
        # Without nu itself, the nearer end would push the mode down to a few degrees of freedom.
        return super().log_room(t, data) + data.math.log(self.unfold(t, data)).sum()


class _ReciprocalSine(Sine):
    """Its `bounds` and its `fixed` value are those of 1 / nu."""

    def fold(self, natural: np.ndarray) -> np.ndarray:
        return super().fold(1 / natural)


class Freedom(Parameter):
    """nu, which `count` responses inform."""

    name = "nu"

    def __init__(self, count: int) -> None:
        self.names, self.count = [self.name], count

    def domain(self, priors: Priors | None) -> Domain:
        return Reciprocal()

    def chart(self, fixed: Mapping[int, float], scale: float, priors: Priors | None) -> Chart:
        low, high = (0, np.inf) if priors is None else support(priors[self.name], 0, np.inf)
        lower = low * (1 + MARGIN) or min(LEAST, high / 2)
        upper = high * (1 - MARGIN) if high < np.inf else max(MOST, 2 * low)
        known = {j: 1 / value for j, value in fixed.items()}
        bounds, counts = 1 / np.array([[upper, lower]]), np.array([self.count])
        return _ReciprocalSine(self.names, known, scale, bounds=bounds, counts=counts)

    def first_guess(self, scale: float) -> np.ndarray:
        return np.array([4.0])

    def require_valid(self, natural: np.ndarray) -> None:
        if not natural[0] > 0:
            raise InputError("nu is the shocks' degrees of freedom. Give more than 0.")

    def rules(self) -> dict[str, Rule]:
        return {self.name: POSITIVE}

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        """The likelihood levels off as nu grows, so even a diffuse model has a proper prior."""
        return {self.name: given.get(self.name, Prior("Gamma", alpha=2, beta=0.1))}

    def variables(self, priors: Priors) -> list[Variable]:
        prior = priors[self.name]
        return [Variable(self.name, [prior], np.array([support(prior, 0, np.inf)]))]


def bound_warning(nu: float) -> str:
    """What to say of an estimate on a bound."""
    cause = (
        'The shocks have tails no heavier than a normal\'s, so use family="gaussian".'
        if nu > 30
        else "Look for tied responses or gross errors in the data, or use sample()."
    )
    return (
        f"nu reached {nu:.4g}, the bound of its range. There is no valid standard error on a "
        f"bound, and the others take the value as known. {cause}"
    )
