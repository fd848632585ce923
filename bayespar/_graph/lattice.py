"""The graph of every Gaussian lattice model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespar._graph.gaussian import SpatialNormal, log_jacobian
from bayespar._graph.ops import Quadratic
from bayespar._graph.priors import Spatial, Variance, coefficients
from bayespar._graph.program import Data, Kind
from bayespar._priors import Prior


@dataclass(frozen=True)
class Lattice(Kind):
    """Lag, error and CAR models differ only in their data, and so share one kind.

    The natural parameters are beta, then theta, then sigma2.
    """

    spatial: tuple[Spatial, ...]
    jacobian: str
    series: bool = False
    variance: Variance = field(default_factory=Variance)
    other_coefficients: tuple[tuple[int, Prior], ...] = ()

    def build(self, data: Data) -> None:
        theta = pt.concatenate(
            [pt.atleast_1d(part.add(data)) for part in self.spatial] or [pt.zeros(0)]
        )
        sigma2 = self.variance.add(data)

        def polynomial(name: str) -> Any:
            if not self.spatial:
                return data(name, 1)
            slope, bend = data(f"{name}_slope", 2), data(f"{name}_bend", 2)
            return data(name, 1) + pt.dot(slope, theta) + pt.dot(bend, theta**2)

        precisions = pt.abs(polynomial("curvature")) / sigma2 + data("prior_precisions", 1)
        step = polynomial("score") / (sigma2 * precisions)
        centre = polynomial("centre") + pt.dot(data("axes", 2), step)
        beta = coefficients(data, self.other_coefficients, sigma2, centre, precisions)

        # The Op's Hessian squares its columns, so it takes orthonormal ones and their coefficients.
        white = pt.dot(data("root", 2), beta)
        point = pt.concatenate([white, _chebyshev(theta[0], data) if self.series else theta])
        squares = Quadratic()(point, data("left", 3), data("right", 3))
        eta = data("offset", 1) + pt.dot(data("x", 2), beta)
        parameters = (
            eta,
            theta,
            sigma2,
            log_jacobian(self.jacobian, theta, data),
            data("nobs"),
            squares,
        )
        observed = np.zeros(2) if data.values is None else data.object("y")
        law = SpatialNormal(data.object("dependence"), observed)
        law.register("y", *parameters, observed=observed, dims=data.dims("unit"))

    def unpack(self, point: Any, data: Data) -> dict[str, Any]:
        start = data("coefficients", dtype="int64")
        values = {"beta": point[:start]} | self.variance.value(point[-1])
        for place, part in enumerate(self.spatial):
            values[part.variable] = point[start:-1] if part.vector else point[start + place]
        return values


def _chebyshev(rho: Any, data: Data) -> Any:
    """T_1, T_2, ... at rho's place in the window: the symbolic twin of `Reduced.basis`."""
    window = data("window", 1)
    s = pt.log((rho - window[0]) / (window[1] - rho)) / 2
    position = pt.clip((s - window[2]) / window[3], -1 + 1e-12, 1 - 1e-12)
    return pt.cos(data("degrees", 1) * pt.arccos(position))
