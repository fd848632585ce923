"""The spatial distributions, for users' own PyMC models.

    with pm.Model():
        rho = pm.Uniform("rho", *bayespar.ops.interval(w))
        bayespar.distributions.CAR("y", mu, rho, sigma2, w, observed=y)

Each has the full normalised logp and exact draws, and may be observed or latent. Values are in
the order of the weights' rows. `scale`, `logdet` and `case_weights` are as in the models, and
`within` as in `bayespar.ops.logdet`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespar._errors import InputError
from bayespar._graph import backends
from bayespar._graph.gaussian import SpatialNormal, standalone_parameters
from bayespar._structures import Conditional, Dependence, Directional, Simultaneous, Structure
from bayespar._structures.corners import corners
from bayespar._weights import as_points, as_weights, locate

__all__ = ["CAR", "DCAR", "SpatialError", "SpatialLag"]

backends.register()


class _Spatial(pm.Distribution):
    @classmethod
    def dist(
        cls,
        mu: Any,
        rho: Any,
        sigma2: Any,
        weights: Any,
        *,
        scale: str = "row",
        logdet: str = "auto",
        case_weights: Any = None,
        within: Any = None,
        shape: Any = None,
        size: Any = None,
        **own: Any,
    ) -> Any:
        """The distribution outside any model. `mu` is a number or has one value for each unit."""
        weights = as_weights(weights)
        precisions = np.ones(weights.n) if case_weights is None else np.array(case_weights, float)
        if precisions.shape != (weights.n,) or not (precisions > 0).all():
            raise InputError(
                f"case_weights must be {weights.n} positive numbers, one for each unit."
            )
        dependence = cls._dependence(weights, scale, logdet, precisions, **own)
        theta = pt.as_tensor_variable(rho)
        theta = theta if dependence.errors.labels else theta[..., None]
        if shape is not None:
            size = tuple(shape)[:-1] if isinstance(shape, tuple | list) else ()
        parameters = standalone_parameters(
            dependence, mu, theta, sigma2, corners(within, dependence.size)
        )
        return SpatialNormal(dependence).dist(*parameters, size=size or None)

    @staticmethod
    def _dependence(*arguments: Any) -> Dependence:
        raise NotImplementedError


class SpatialLag(_Spatial):
    """y = rho W y + mu + e: `SpatialLag(name, mu, rho, sigma2, weights)`."""

    @staticmethod
    def _dependence(*arguments: Any) -> Dependence:
        return Dependence(Structure(arguments[-1]), Simultaneous(*arguments))


class SpatialError(_Spatial):
    """y = mu + u, u = rho W u + e: `SpatialError(name, mu, rho, sigma2, weights)`."""

    @staticmethod
    def _dependence(*arguments: Any) -> Dependence:
        return Dependence(Simultaneous(*arguments))


class CAR(_Spatial):
    """y ~ N(mu, sigma2 (diag(m) - rho B)^-1): `CAR(name, mu, rho, sigma2, weights)`."""

    @staticmethod
    def _dependence(*arguments: Any) -> Dependence:
        return Dependence(Conditional(*arguments))


class DCAR(_Spatial):
    """y ~ N(mu, sigma2 (diag(m) - sum_k delta_k B_k)^-1).

    `DCAR(name, mu, delta, sigma2, weights, coords=points)` also takes `directions`, `rotation` and
    `geographic`, as the model does. Past a few hundred units it needs `within`: the corners, one
    to a row, of a set of deltas on which to verify the log-determinant. Two rows are the opposite
    corners of a box.
    """

    @staticmethod
    def _dependence(
        *arguments: Any, coords: Any = None, geographic: bool | None = None, **sectors: Any
    ) -> Dependence:
        weights, scale, logdet, case_weights = arguments
        points = as_points(coords, geographic)
        if points.ids is not None and not weights.positional:
            points = as_points(points.xy[locate(points.ids, weights.ids)], points.geographic)
        if len(points.xy) != weights.n:
            raise InputError(
                f"coords has {len(points.xy):,} points for {weights.n:,} units. Give one each."
            )
        return Dependence(Directional(weights, scale, logdet, case_weights, points, **sectors))
