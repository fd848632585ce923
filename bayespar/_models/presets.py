"""The classic models by name. Each is `Model` with its `lag` and `errors` set."""

import inspect
from typing import Any

import pandas as pd

from bayespar._models.model import Model


class _Preset(Model):
    _lag, _errors = False, "iid"

    def __init__(
        self, formula: str, data: pd.DataFrame, weights: object = None, **shared: Any
    ) -> None:
        """The arguments are those of `Model`, without `lag` and `errors`."""
        if taken := shared.keys() & {"lag", "errors"}:
            raise TypeError(
                f"{type(self).__name__} sets {taken.pop()}= itself. Use Model to choose it."
            )
        super().__init__(formula, data, weights, lag=self._lag, errors=self._errors, **shared)


_GENERAL = inspect.signature(Model.__init__)
# So that help and completion list the arguments.
_Preset.__init__.__signature__ = _GENERAL.replace(  # type: ignore[attr-defined]
    parameters=[p for name, p in _GENERAL.parameters.items() if name not in ("lag", "errors")]
)


class OLS(_Preset):
    """y = X beta + e, with independent errors. With `durbin`, the model of lagged X (SLX).

    The variance is the maximum-likelihood one, SSE / n, as in every other model.
    """


class SpatialLag(_Preset):
    """y = rho W y + X beta + e. With `durbin`, the mixed or spatial Durbin model."""

    _lag = True


class SpatialError(_Preset):
    """y = X beta + u, u = rho W u + e. With `durbin`, the Durbin error model."""

    _errors = "sar"


class SMA(_Preset):
    """y = X beta + u, u = (I + rho W) e: the spatial moving average."""

    _errors = "sma"


class CAR(_Preset):
    """y ~ N(X beta, sigma2 (diag(m) - rho B)^-1), where m holds the row sums of the links B.

    With a scale other than "row" the precision is (I - rho C) / sigma2, for the scaled links C.
    The weights must be symmetric. An island has variance sigma2.
    """

    _errors = "car"


class SAC(_Preset):
    """y = rho W y + X beta + u, u = rho_error M u + e. With `durbin`, the general nesting model.

    M is `error_weights`, by default the same as W. The other arguments are those of `SpatialLag`.
    """

    _lag, _errors = True, "sar"


class DCAR(_Preset):
    """y ~ N(X beta, sigma2 (diag(m) - sum_k delta_k B_k)^-1), with the links split by direction.

    `coords` is a pair of column names, or points; the default is the data's geometry. Columns
    are planar unless `geographic=True`. The half-circle is cut into `directions` equal sectors,
    starting `rotation` degrees anticlockwise from east. `directions="smooth"` needs no sectors: a
    link at the angle a has delta[mean] + delta[cos] cos 2a + delta[sin] sin 2a. `region` is "full",
    for every delta that gives a valid model, or "box", for Kyung and Ghosh's max|delta| < 1. The
    other arguments are those of `CAR`.
    """

    _errors = "dcar"
