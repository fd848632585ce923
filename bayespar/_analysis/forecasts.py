"""A dynamic panel's later periods: y_t = S y_(t-1) + A^-1 (offset_t + X_t beta + mu + u_t)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayespar._analysis.panel_rows import joint_panel
from bayespar._analysis.uncertainty import Normal
from bayespar._design.panel import require_consecutive
from bayespar._errors import InputError
from bayespar._estimate.forms import probes
from bayespar._precision import Precision
from bayespar._precision.one_matrix import OneMatrix
from bayespar._spec.spec import Spec

_PROBES = 512


class Forecast:
    """The rows of `frame`, which are every unit in each of the periods that follow the last."""

    def __init__(self, spec: Spec, frame: pd.DataFrame) -> None:
        design, panel, dynamics = spec.design, spec.design.panel, spec.dynamics
        assert panel is not None and dynamics is not None
        self.spec, self.dynamics, self.count = spec, dynamics, len(frame)
        if spec.absorbed and any(own.role != "unit" for own in spec.absorbed.classes):
            raise InputError(
                "A forecast needs the effects of the later periods, which are unknown. Use effects="
                '"unit", with a trend or with covariates that move all units.'
            )
        wider, fitted = joint_panel(panel, frame.index), len(panel.periods)
        later = wider.period_codes[len(design.y) :] >= fitted
        if not (wider.balanced and later.all()):
            raise InputError(
                f"A forecast steps all {len(panel.units):,} units on from {panel.periods[-1]}. "
                "Give a row for each of them in each later period, and no others."
            )
        require_consecutive(wider.periods, "A forecast")
        self.places = np.array(wider.places[fitted:]) - len(design.y)
        x, offset = design.encode(frame)
        weights = None if dynamics.lag is None else dynamics.lag.weights
        self.x = [design.with_lags(x[rows], weights) for rows in self.places]
        self.offset = offset[self.places]

    def mean(self, params: np.ndarray) -> np.ndarray:
        spec, dynamics, found = self.spec, self.dynamics, np.empty(self.count)
        point, last = dynamics.point(params), dynamics.places[-1]
        effects = spec.least_squares_effects(params)[last] if spec.absorbed else 0
        y = spec.design.y[last]
        for rows, x, offset in zip(self.places, self.x, self.offset, strict=True):
            eta = offset + x @ params[: x.shape[1]] + effects
            found[rows] = y = dynamics.step(point, y) + dynamics.spread(point, eta)
        return found

    def variance(self, params: np.ndarray, noisy: bool) -> tuple[np.ndarray, int]:
        """Over sigma2: from the shocks since the last period, and from the error of the effects.

        That error is the mean of the fitted periods' errors. Also the number of random probes.
        """
        spec, dynamics, found = self.spec, self.dynamics, np.zeros(self.count)
        errors, theta = spec.dependence.errors, spec.dependence.of_errors(spec.split(params)[1])
        alone = Precision(errors.diagonal[dynamics.places[0]])
        errors, point = (
            errors.on_units() if isinstance(errors, OneMatrix) else alone,
            dynamics.point(params),
        )
        blocks, count = probes(dynamics.units, _PROBES)
        for z in blocks:
            response = dynamics.spread(point, errors.colour(theta, z))
            total, squares = np.zeros(z.shape), np.zeros(len(z))
            for rows in self.places:
                total, squares = total + response, squares + (response**2).sum(axis=1)
                found[rows] += noisy * squares
                found[rows] += bool(spec.absorbed) * (total**2).sum(axis=1) / dynamics.periods
                response = dynamics.step(point, response)
        return found, count

    def normal(self, centre: np.ndarray, noisy: bool) -> tuple[Normal, int]:
        """Each draw scales the variance at the `centre` of the parameters by its own sigma2."""
        variance, count = self.variance(centre, noisy)

        def normal(params: np.ndarray, spread: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for point in params:
                yield self.mean(point)[None], point[-1] * variance[None]

        return normal, count
