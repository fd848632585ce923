"""A dynamic panel with unit effects: Lee and Yu's log-likelihood, plus sum_j b(phi_j).

That is Lancaster's adjustment for each eigenvector of W, which makes the score unbiased at any
number of periods. It grows without bound outside max|phi| < 1, so it is kept to that region.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayespar._algebra.data import Numeric
from bayespar._algebra.lancaster import lancaster_derivatives
from bayespar._graph.compile import Tensors
from bayespar._graph.model import ResponseForm
from bayespar._graph.ops import Lancaster
from bayespar._likelihood.base import Fixed, whitening_data
from bayespar._likelihood.reduced import ReducedForm, ReducedLikelihood
from bayespar._spec.dynamics import Dynamics
from bayespar._spec.terms import Values
from bayespar._spec.variables import Priors

_INSIDE = 0.98
"""The largest root of a start."""


@dataclass(frozen=True)
class AdjustedForm(ReducedForm):
    """rho is the first of the spatial parameters, if the model is `lagged`."""

    lagged: bool

    def _rho(self, values: Values) -> Numeric:
        return self.theta(values)[:1] if self.lagged else pt.zeros(1)

    def log_likelihood(self, values: Values, data: Tensors) -> Numeric:
        rho, lags = self._rho(values), pt.dot(data("to_lags", 2), values["beta"])
        spectrum = data("roots", 2, "complex128"), data("multiplicities", 1), data("series", 1)
        total = super().log_likelihood(values, data) + Lancaster()(
            pt.concatenate([rho, lags]), *spectrum
        )
        ends = data("ends", 1)
        stable = pt.all(pt.abs(lags[0] + lags[1] * ends) < 1 - rho[0] * ends)
        return pt.switch(stable, total, -np.inf)

    def standardise(
        self, z: Numeric, values: Values, data: Tensors
    ) -> tuple[dict[str, Numeric], Numeric]:
        """The roots at the two ends of the spectrum are then bent smoothly into (-1, 1).

        The other coefficients follow them, so NUTS meets no wall at the edge of stability.
        """
        found, jacobian = super().standardise(z, values, data)
        gaps, width = 1 - self._rho(values)[0] * data("ends", 1), data("bend", 1)
        roots = pt.dot(data("to_ends", 2), found["beta"]) / gaps
        above, below = (pt.softplus((side * roots - 1) / width) for side in (1, -1))
        beta = found["beta"] + pt.dot(data("from_ends", 2), gaps * width * (below - above))
        slopes = pt.log(-pt.expm1(-2 / width)) - above - below
        return {"beta": beta}, jacobian + slopes.sum()


class AdjustedLikelihood(ReducedLikelihood):
    @property
    def dynamics(self) -> Dynamics:
        assert self.spec.dynamics is not None
        return self.spec.dynamics

    @property
    def form(self) -> AdjustedForm:
        plain = super().form
        return AdjustedForm(
            plain.spatial, plain.banded, plain.series, plain.crossed, self.dynamics.has_rho
        )

    def _lag_rows(self) -> np.ndarray:
        """(tau, eta), from beta."""
        count = len(self.spec.design.names)
        return self.dynamics.point(np.eye(count, len(self.spec.names)))[:, 1:].T

    def data(self) -> dict[str, object]:
        dynamics, spectrum = self.dynamics, self.dynamics.spectrum(contrasts=True)
        return super().data() | {
            "to_lags": self._lag_rows() @ self.spec.coefficients.change,
            "roots": spectrum.nodes.astype(complex),
            "multiplicities": spectrum.weights,
            "series": dynamics.series,
            "ends": dynamics.ends,
        }

    def at_theta(self, theta: np.ndarray, fixed: Fixed, unbiased: bool = True) -> np.ndarray:
        """Least squares, and then a climb in beta that stops short of the edge of stability.

        Each step solves the score's equation with the adjustment's slope held, so it comes to the
        interior maximum from below and never crosses the trough beyond it.
        """
        dynamics, count = self.dynamics, len(self.spec.design.names)
        params, reduced = super().at_theta(theta, fixed, unbiased), self._holding(fixed)
        free, spectrum = [j for j in range(count) if j not in fixed], dynamics.spectrum(True)
        left, right = (side[0, :, :-1] for side in reduced.whitened.sides(theta[None]))
        inverse = reduced.whitener @ np.linalg.solve(left.T @ right, reduced.whitener.T)
        plain, rows = params.copy(), self._lag_rows()[:, free]
        for _ in range(200):
            own = spectrum.nodes, spectrum.weights, dynamics.series
            slope = lancaster_derivatives(dynamics.point(params), *own, 1)[1][1:] @ rows
            step, trial = params[-1] * inverse @ slope, plain.copy()
            trial[free] += step
            trial[-1] += params[-1] * (slope @ step) / reduced.nobs
            done = np.abs(dynamics.point(trial - params)).max() < 1e-4
            if done or np.abs(dynamics.end_roots(dynamics.point(trial))).max() > _INSIDE:
                break
            params = trial
        if (root := np.abs(dynamics.end_roots(dynamics.point(params))).max()) > _INSIDE:
            lags = [j for j in dynamics.positions if j in free]
            params[lags] *= _INSIDE / root
        return params

    def posterior(
        self, params: np.ndarray, priors: Priors
    ) -> tuple[ResponseForm, dict[str, object]]:
        form, data = super().posterior(params, priors)
        (beta, theta, _), ends = self.spec.split(params), self.dynamics.ends
        axes, slope = np.asarray(data["beta.axes"]), np.asarray(data["centre_linear"])
        to_ends = np.column_stack([np.ones(len(ends)), ends]) @ self._lag_rows()
        cov = to_ends @ axes @ (to_ends @ axes).T
        own = {
            "centre": beta - slope @ theta,
            "to_ends": to_ends,
            "from_ends": axes @ np.linalg.solve(cov, to_ends @ axes).T,
            "bend": np.sqrt(np.diag(cov)).clip(max=0.5),
        }
        return form, data | own | whitening_data(beta, axes)
