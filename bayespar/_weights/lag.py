"""The spatial lag W x of values that are matched to the units by id."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespar._errors import InputError
from bayespar._weights.align import align
from bayespar._weights.scaling import scaled

if TYPE_CHECKING:
    from bayespar._weights.weights import Weights


def spatial_lag(
    weights: Weights, values: pd.Series | pd.DataFrame | ArrayLike, scale: str
) -> pd.Series | pd.DataFrame | np.ndarray:
    """Do the work of `Weights.lag`."""
    table = values if isinstance(values, pd.Series | pd.DataFrame) else None
    try:
        x = np.asarray(values, float) if table is None else table.astype(float).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(f"A spatial lag needs numbers ({error}). Pass numeric columns.") from None
    if table is None:
        weights._require_names()
        if x.ndim not in (1, 2) or len(x) != weights.n:
            raise InputError(
                f"The values have shape {x.shape} and the weights {weights.n:,} units. Give one "
                "row for each unit."
            )
        return scaled(weights, scale).matrix @ x
    ordered = align(weights, table.index.to_flat_index(), pd.DataFrame(table))
    lagged = scaled(ordered, scale).matrix @ x
    if isinstance(table, pd.Series):
        return pd.Series(lagged, table.index, name=table.name)
    return pd.DataFrame(lagged, table.index, table.columns)
