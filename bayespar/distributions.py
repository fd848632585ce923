"""The spatial distributions, for users' own PyMC models.

    with pm.Model():
        rho = pm.Uniform("rho", *bayespar.ops.interval(w))
        bayespar.distributions.CAR("y", mu, rho, sigma2, w, observed=y)

Each has the full normalised logp and exact draws, and may be observed or latent. Values are in
the order of the weights' rows. `scale`, `logdet` and `case_weights` are as in the models, and
`within` as in `bayespar.ops.logdet`. A latent one is sampled through a change of variable that
separates its level; `default_transform=None` turns that off.
"""

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_shape, convert_size
from pytensor.graph.utils import MissingInputError

from bayespar._design.places import points_by_id
from bayespar._errors import InputError
from bayespar._graph import backends
from bayespar._graph.gaussian import SpatialNormal
from bayespar._precision import Conditional, Dependence, Directional, Precision, Simultaneous
from bayespar._precision.corners import corners
from bayespar._threads import building_graphs
from bayespar._weights import as_weights

__all__ = ["CAR", "DCAR", "SpatialError", "SpatialLag"]

backends.register()


def _constant(length: Any) -> int | None:
    """A symbolic length, where it is fixed or is a model's dimension."""
    try:
        return int(length.eval(mode="FAST_COMPILE"))
    except MissingInputError:
        return None


def _require_length(name: str, shape: tuple[int | None, ...], allowed: tuple[int, ...]) -> None:
    if shape and shape[-1] not in (None, *allowed):
        raise InputError(
            f"{name} must end in an axis of length {allowed[-1]:,}, not {shape[-1]:,}."
        )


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
        with building_graphs():
            distribution = SpatialNormal(cls.__name__, dependence, corners(within, dependence.size))
            theta = pt.as_tensor_variable(rho)
            theta = theta if dependence.errors.labels else theta[..., None]
            mu, sigma2 = pt.as_tensor_variable(mu), pt.as_tensor_variable(sigma2)
            _require_length("mu", mu.type.shape, (1, weights.n))
            _require_length("delta", theta.type.shape or (0,), (dependence.size,))
            if shape is not None:
                shape = convert_shape(shape)
                last = tuple(
                    int(n) if isinstance(n, Integral) else _constant(n) for n in shape[-1:]
                )
                _require_length("shape", last or (0,), (weights.n,))
                size = shape[:-1]
            eta = mu + np.zeros(weights.n)
            return distribution.dist(eta, theta, sigma2, size=convert_size(size) or None)

    @staticmethod
    def _dependence(*arguments: Any) -> Dependence:
        raise NotImplementedError


class SpatialLag(_Spatial):
    """y = rho W y + mu + e: `SpatialLag(name, mu, rho, sigma2, weights)`."""

    @staticmethod
    def _dependence(*arguments: Any) -> Dependence:
        return Dependence(Precision(arguments[-1]), Simultaneous(*arguments))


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
        points = points_by_id(coords, geographic, weights)
        return Dependence(Directional(weights, scale, logdet, case_weights, points, **sectors))
