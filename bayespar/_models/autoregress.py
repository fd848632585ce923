"""The pure autoregression of many responses on one spectrum."""

from typing import Any, Literal, overload

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespar._columns import as_matrix, as_table
from bayespar._design.rows import unit_ids
from bayespar._errors import InputError, examples, warn
from bayespar._estimate.quadrature import FAR, share
from bayespar._logdet import Determinant
from bayespar._precision import Simultaneous
from bayespar._precision.region import inner_bounds, until_verified
from bayespar._threads import blas_threads
from bayespar._weights import align, as_weights
from bayespar._weights.named import are_several

_BLOCK = 256


def _responses(data: Any, id: str | None) -> pd.DataFrame:
    """The columns to fit, as numbers, indexed by id."""
    if isinstance(data, pd.Series) or (isinstance(data, np.ndarray) and data.ndim in (1, 2)):
        data = pd.DataFrame(data)
    data = as_table(data)
    ids = unit_ids(data, id)
    unused = [id, getattr(data, "active_geometry_name", None)]
    frame = pd.DataFrame(data).drop(columns=[n for n in unused if n in data.columns]).set_axis(ids)
    if not frame.shape[1] or len(frame) < 4:
        raise InputError("An autoregression needs a column of at least 4 values. Check the data.")
    values = as_matrix(frame)
    if len(bad := frame.columns[~np.isfinite(values).all(axis=0)]):
        raise InputError(
            f"The columns {examples(bad)} have missing or infinite values. Leave them out, or fit "
            'each with SpatialLag and missing="drop".'
        )
    return pd.DataFrame(values, ids, frame.columns)


def _moments(y: np.ndarray, lagged: np.ndarray) -> np.ndarray:
    """Rows m with SSE(rho) = m_0 + m_1 (rho - m_2)^2, and then the means of y and of Wy."""
    means = y.mean(axis=0), lagged.mean(axis=0)
    y, lagged = y - means[0], lagged - means[1]
    squares = (lagged**2).sum(axis=0)
    slope = (y * lagged).sum(axis=0) / np.where(squares > 0, squares, 1)
    return np.array([((y - slope * lagged) ** 2).sum(axis=0), squares, slope, *means])


def _maxima(determinant: Determinant, n: int, moments: np.ndarray) -> np.ndarray:
    """Each response's rho: the best of a shared grid, then bisection of the score equation."""
    least, squares_of_lag, slope = moments[:3]
    lower, upper = inner_bounds(np.array([determinant.interval]))[0]
    grid = lower + (upper - lower) * share(np.linspace(-FAR, FAR, 401))[0][:, None]
    values = determinant.value(grid)[:, None] - n / 2 * np.log(
        least + squares_of_lag * (grid - slope) ** 2
    )
    best = values.argmax(axis=0)
    low, high = (grid[np.clip(best + side, 0, len(grid) - 1), 0] for side in (-1, 1))
    for _ in range(32):
        rho = (low + high) / 2
        pull = n * squares_of_lag * (rho - slope) / (least + squares_of_lag * (rho - slope) ** 2)
        rising = determinant.gradient(rho[:, None])[:, 0] > pull
        low, high = np.where(rising, rho, low), np.where(rising, high, rho)
    return (low + high) / 2


def _table(determinant: Determinant, n: int, moments: np.ndarray, rho: np.ndarray) -> pd.DataFrame:
    least, squares_of_lag, slope, mean, lagged_mean = moments
    squares, jacobian = least + squares_of_lag * (rho - slope) ** 2, determinant.value(rho[:, None])
    curvature = (
        n * squares_of_lag / squares - 2 * n * (squares_of_lag * (rho - slope) / squares) ** 2
    )
    curvature -= determinant.hessian(rho[:, None])[:, 0, 0]
    lower, upper = inner_bounds(inner_bounds(np.array([determinant.interval])))[0]
    variance = 1 / np.where((curvature > 0) & (lower < rho) & (rho < upper), curvature, np.nan)
    ratio = np.maximum(2 * jacobian - n * np.log(squares / (least + squares_of_lag * slope**2)), 0)
    return pd.DataFrame(
        {
            "Intercept": mean - rho * lagged_mean,
            "rho": rho,
            "sigma2": squares / n,
            "Intercept_se": np.sqrt(squares / n**2 + lagged_mean**2 * variance),
            "rho_se": np.sqrt(variance),
            "llf": jacobian - n / 2 * (np.log(2 * np.pi * squares / n) + 1),
            "lr": ratio,
            "pvalue": chdtrc(1, ratio),
        }
    )


@overload
def autoregress(
    data: Any,
    weights: Any,
    *,
    id: str | None = ...,
    scale: str = ...,
    logdet: str = ...,
    residuals: Literal[False] = ...,
) -> pd.DataFrame: ...
@overload
def autoregress(
    data: Any,
    weights: Any,
    *,
    id: str | None = ...,
    scale: str = ...,
    logdet: str = ...,
    residuals: Literal[True],
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
def autoregress(
    data: Any,
    weights: Any,
    *,
    id: str | None = None,
    scale: str = "row",
    logdet: str = "auto",
    residuals: bool = False,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """y = Intercept + rho W y + e, by maximum likelihood, for each column of `data`.

    It gives what `SpatialLag("y ~ 1", ...)` would, with one log-determinant for all. `data` is a
    DataFrame, a Series or an array of units by responses. There is one row for each response,
    with `Intercept`, `rho`, `sigma2`, `Intercept_se`, `rho_se`, `llf`, and the likelihood ratio
    `lr` and its `pvalue` for rho = 0. With `residuals`, the result is a pair: that table, and the
    residuals e, with a row for each id and a column for each response.
    """
    if are_several(weights):
        raise InputError("autoregress takes one matrix. For several, use SpatialLag.")
    frame, weights = _responses(data, id), as_weights(weights)
    if isinstance(data, np.ndarray) and not weights.ids.equals(pd.RangeIndex(weights.n)):
        raise InputError(
            "An array has no ids to match to the weights'. If its rows are in their order, "
            "pass pd.DataFrame(array, index=weights.ids)."
        )
    n, y = len(frame), frame.to_numpy()
    keyed = as_table(data) if hasattr(data, "columns") else None
    structure = Simultaneous(align(weights, frame.index, keyed), scale, logdet, np.ones(n))
    blocks = [slice(first, first + _BLOCK) for first in range(0, y.shape[1], _BLOCK)]
    with blas_threads(n):
        moments = [_moments(y[:, at], structure.matrix @ y[:, at]) for at in blocks]
        flat = (np.hstack(moments)[0] <= 1e-26 * np.einsum("ij,ij->j", y, y)) | (np.ptp(y, 0) == 0)
        if flat.any():
            raise InputError(
                f"The columns {examples(frame.columns[flat])} are constant, or fitted perfectly by "
                "their spatial lag. Leave them out."
            )
        determinant = structure.determinant
        rho, _ = until_verified(
            lambda: [_maxima(determinant, n, block) for block in moments],
            lambda found: determinant.cover(np.concatenate(found)[:, None]),
        )
        tables = [_table(determinant, n, *pair) for pair in zip(moments, rho, strict=True)]
    table = pd.concat(tables).set_axis(frame.columns).rename_axis("response")
    if len(edge := table.index[table["rho_se"].isna()]):
        warn(f"rho reached its bound for {examples(edge)}, where there is no valid standard error.")
    table.attrs["log-determinant"] = determinant.describe()
    if not residuals:
        return table
    fitted = table["Intercept"].to_numpy() + table["rho"].to_numpy() * (structure.matrix @ y)
    return table, pd.DataFrame(y - fitted, frame.index, frame.columns)
