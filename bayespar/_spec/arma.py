"""The coefficients of ARMA errors, which move and have priors as partial autocorrelations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayespar._algebra.data import Data, Numeric
from bayespar._errors import InputError
from bayespar._precision.arma import Arma, from_partials, to_partials
from bayespar._precision.region import inner_bounds
from bayespar._spec.charts import Chart, Move, Sine
from bayespar._spec.domains import Domain, Interval
from bayespar._spec.parameters import Defaults, Spatial
from bayespar._spec.prior import Prior, support
from bayespar._spec.variables import BOUNDED, Priors, Rule, Variable

PARTIAL = "rho_partial"


@dataclass(frozen=True)
class Stable(Interval):
    """The coefficients whose partial autocorrelations are sines of t.

    A polynomial with a fixed coefficient is `direct`: t holds the coefficients themselves.
    """

    p: int
    q: int

    def unfold(self, t: Numeric, data: Data) -> Numeric:
        folded = from_partials(super().unfold(t, data), self.p, self.q, data.math)
        return data.math.where(data("direct", 1), t, folded)

    def conditions(self, working: Numeric, data: Data) -> list[Numeric]:
        partials = to_partials(working, self.p, self.q, data.math)
        return [(data("direct", 1) * partials**2).max() < 1]

    def from_variables(self, variables: Sequence[Numeric], data: Data) -> Numeric:
        return from_partials(variables[0], self.p, self.q, data.math)

    def to_variables(self, working: Numeric, data: Data) -> list[Numeric]:
        return [to_partials(working, self.p, self.q, data.math)]


class ArmaCoefficients(Spatial):
    precision: Arma

    def bounds(self, priors: Priors | None) -> np.ndarray:
        """Those of the partial autocorrelations."""
        ends = (-1.0, 1.0) if priors is None else support(priors[PARTIAL], -1.0, 1.0)
        return np.tile(ends, (len(self.names), 1))

    def domain(self, priors: Priors | None) -> Domain:
        return Stable(self.precision.p, self.precision.q)

    def chart(self, fixed: Mapping[int, float], scale: float, priors: Priors | None) -> Chart:
        return _Partials(self.names, fixed, scale, parameter=self, ends=self.bounds(priors))

    def first_guess(self, scale: float) -> np.ndarray:
        return np.zeros(len(self.names))

    def starts(self) -> list[np.ndarray]:
        """Where the two polynomials nearly cancel, a peak often lies on each side of zero."""
        p, q = self.precision.p, self.precision.q
        point = np.zeros(p + q)
        if not (p and q):
            return []
        point[[0, p]] = 0.8, -0.6
        return [point, -point]

    def completed(self, fixed: Mapping[int, float]) -> np.ndarray:
        """The point with these entries whose partial autocorrelations are about the least."""
        from scipy.optimize import least_squares

        p, q, at = self.precision.p, self.precision.q, list(fixed)
        values = np.array(list(fixed.values()))

        def misses(z: np.ndarray, pull: float) -> np.ndarray:
            return np.append(from_partials(np.tanh(z), p, q)[at] - values, pull * z)

        # At zero, a product of two partial autocorrelations has no slope.
        z = np.full(p + q, 0.1)
        for pull in (1e-2, 1e-4, 1e-6, 1e-8):
            z = least_squares(misses, z, args=(pull,), gtol=1e-15).x
            point = from_partials(np.tanh(z), p, q)
            point[at] = values
            if self.precision.admits(point):
                break
        return point

    def require_valid(self, natural: np.ndarray) -> None:
        if not self.precision.admits(natural):
            raise InputError(
                f"These values of {', '.join(self.names)} give no stationary and invertible "
                "series. Keep the roots of 1 - sum_k rho[ar k] z^k and of 1 + sum_k rho[ma k] z^k "
                "outside the unit circle."
            )

    def rules(self) -> dict[str, Rule]:
        return {PARTIAL: BOUNDED}

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        return {PARTIAL: given.get(PARTIAL, Prior("Uniform", lower=-1, upper=1))}

    def variables(self, priors: Priors) -> list[Variable]:
        each = [priors[PARTIAL]] * len(self.names)
        return [Variable(PARTIAL, each, self.bounds(priors), self.dimension, self.labels)]


@dataclass(eq=False)
class _Partials(Chart):
    """The chart of `Stable`, for partial autocorrelations between `ends`."""

    parameter: ArmaCoefficients = field(kw_only=True)
    ends: np.ndarray = field(kw_only=True)

    def __post_init__(self) -> None:
        self._arma = arma = self.parameter.precision
        self._direct = self._with_its_polynomial(self.is_fixed)
        bounds, counts = inner_bounds(self.ends), np.full(arma.size, len(arma.diagonal))
        self._sine = Sine(self.names, {}, self.scale, bounds=bounds, counts=counts)
        self.data |= self._sine.data | {"direct": self._direct}

    def _with_its_polynomial(self, marked: np.ndarray) -> np.ndarray:
        p, q = self._arma.p, self._arma.q
        return np.repeat([marked[:p].any(), marked[p:].any()], [p, q])

    def fold(self, natural: np.ndarray) -> np.ndarray:
        angles = self._sine.fold(to_partials(natural, self._arma.p, self._arma.q))
        point = self.with_fixed(natural) * self._direct
        if not self._arma.admits(point):
            centre = self.parameter.completed(self.fixed) * self._direct
            while not self._arma.admits(point) and not np.allclose(point, centre):
                point = (point + centre) / 2
            point = (point + centre) / 2
        return np.where(self._direct, point, angles)

    def steps(self, t: np.ndarray) -> np.ndarray:
        room = max(1 - float(self._arma.reach(t * self._direct)), 1e-7)
        step = min(len(self._arma.diagonal) ** -0.5, room / 4)
        return np.where(self._direct, step, self._sine.steps(t))

    def onto_bounds(
        self, t: np.ndarray, held: np.ndarray
    ) -> Iterator[Callable[[np.ndarray], Move]]:
        yield from self._sine.onto_bounds(t, held | self._direct)
        loose = self._direct & ~self.is_fixed & ~held
        if loose.any() and self._arma.reach(t * self._direct) > 1 - 1e-6:
            yield lambda t: Move(t, loose)

    def off_bounds(self, t: np.ndarray, held: np.ndarray) -> Iterator[np.ndarray]:
        return self._sine.off_bounds(t, held & ~self._direct)

    def without_errors(self, t: np.ndarray, held: np.ndarray) -> np.ndarray:
        return self._with_its_polynomial(held) | self.is_fixed
