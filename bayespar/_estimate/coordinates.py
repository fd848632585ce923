"""A model's objective in the coordinates t in which the optimiser moves."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayespar._algebra.data import Data, prefixed
from bayespar._graph import objective
from bayespar._likelihood import Likelihood
from bayespar._likelihood.base import Fixed
from bayespar._spec.variables import Priors

_MANY = 50
"""Past this many directions, the optimiser keeps no dense matrix."""
_DIFFERENCE = 1e-3


class Curvature(NamedTuple):
    """The objective and its log-likelihood, with axes R that make the Hessian's eigenvalues +-1.

    `newton` is the gradient along them. `distance` is its length, the Newton step in standard
    errors; it is infinite unless the Hessian is negative definite.
    """

    value: float
    llf: float
    axes: np.ndarray
    newton: np.ndarray
    distance: float


class Objective:
    """The log-likelihood, plus any log priors. With `room` it keeps off every bound."""

    def __init__(
        self, likelihood: Likelihood, fixed: Fixed, priors: Priors | None = None, room: bool = False
    ) -> None:
        self.spec, self.fixed, self.priors = (spec := likelihood.spec), fixed, priors
        self.kind, self.values = likelihood.program(priors)
        self.scale, self.charts = likelihood.scale(), {}
        for parameter in spec.parameters:
            at = spec.places[parameter.name]
            own = {j - at.start: value for j, value in fixed.items() if at.start <= j < at.stop}
            self.charts[parameter.name] = chart = parameter.chart(own, self.scale, priors)
            self.values |= prefixed(parameter.name, chart.data)
        self.values["room"] = float(room)
        self.parts = [(chart, spec.places[name]) for name, chart in self.charts.items()]

    def fold(self, params: np.ndarray) -> np.ndarray:
        return np.concatenate([chart.fold(params[at]) for chart, at in self.parts])

    def unfold(self, t: np.ndarray) -> np.ndarray:
        """The parameters, for coordinates (..., p)."""
        data, places = Data(self.values), self.spec.places
        each = ((form.name, form.domain) for form in self.kind.parameters)
        return self.spec.natural({n: d.unfold(t[..., places[n]], data.within(n)) for n, d in each})

    def natural_axes(self, t: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The same directions in the parameters. A complex step loses nothing to rounding."""
        return self.unfold(t + 1e-30j * axes.T).imag.T / 1e-30

    def rough_axes(self, t: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The free directions, each a standard error long or less."""
        each = [chart.axes(t[at], held[at]) for chart, at in self.parts]
        axes, first = np.zeros((len(t), sum(own.shape[1] for own in each))), 0
        for (_, at), own in zip(self.parts, each, strict=True):
            axes[at, first : first + own.shape[1]], first = own, first + own.shape[1]
        return axes

    def _around(self, t: np.ndarray, axes: np.ndarray) -> dict[str, object]:
        values = dict(self.values)
        for name, at in self.spec.places.items():
            values[f"{name}.origin"], values[f"{name}.moves"] = t[at], axes[at]
        return values

    def value(self, t: np.ndarray) -> float:
        still = np.zeros((len(t), 1))
        value = float(objective.derivatives(self.kind)(self._around(t, still), still[0])[0])
        return -np.inf if np.isnan(value) else value

    def curvature(self, t: np.ndarray, axes: np.ndarray, first: int | None = None) -> Curvature:
        """Along the axes, where the Hessian is well conditioned however the columns are scaled.

        A graph with no Hessian gives differences of its gradient. With `first`, it gives rough ones
        for that many axes, and the others stay as they are.
        """
        count, function = axes.shape[1], objective.derivatives(self.kind)
        values = self._around(t, axes if count else np.zeros((len(t), 1)))
        value, llf, gradient, *exact = function(values, np.zeros(max(count, 1)))
        if not count:
            return Curvature(float(value), float(llf), axes, np.zeros(0), 0 * abs(float(value)))
        if exact:
            hessian = exact[0]
        elif first is not None:
            rows = [
                function(values, step)[2][:first] - gradient[:first]
                for step in np.eye(first, count)
            ]
            hessian = block_diag(np.reshape(rows, (first, first)), -np.eye(count - first))
        else:
            steps = _DIFFERENCE * np.eye(count)
            rows = [function(values, step)[2] - function(values, -step)[2] for step in steps]
            hessian = np.array(rows) / (2 * _DIFFERENCE)
        if not np.isfinite([value, gradient.sum(), hessian.sum()]).all():
            return Curvature(float(value), float(llf), axes, np.zeros(count), np.inf)
        eigenvalues, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
        least = max(1e-14 * np.abs(eigenvalues).max(), 1e-8)
        vectors = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), least))
        newton = gradient @ vectors
        distance = float(np.linalg.norm(newton)) if eigenvalues[0] > 0 else np.inf
        return Curvature(float(value), float(llf), axes @ vectors, newton, distance)

    def climb(self, t: np.ndarray, here: Curvature) -> np.ndarray:
        """Where PyTensor's optimiser stops."""
        if not (count := here.axes.shape[1]):
            return t
        function = objective.optimiser(self.kind, "BFGS" if count <= _MANY else "L-BFGS-B")
        (step,) = function(self._around(t, here.axes) | {"level": here.value}, np.zeros(count))
        return t + here.axes @ np.nan_to_num(step)


class LogLikelihood:
    """The graph's log-likelihood as a function of the parameters themselves."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.spec, (self.kind, self.values) = likelihood.spec, likelihood.program()

    def with_score(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value and its gradient."""
        spec, working = self.spec, self.spec.working(params)
        value, *slopes = objective.log_likelihood(self.kind)(self.values, *working.values())
        each = zip(slopes, (parameter.inverse_change for parameter in spec.parameters), strict=True)
        return float(value), np.concatenate([g if back is None else g @ back for g, back in each])

    def __call__(self, params: np.ndarray) -> float:
        return self.with_score(params)[0]
