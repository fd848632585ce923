"""Links between all the units of one group."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from bayespar._columns import settle
from bayespar._errors import InputError
from bayespar._weights.ids import as_index, show
from bayespar._weights.sizes import check_size


def read_groups(groups: pd.Series | ArrayLike) -> tuple[np.ndarray, pd.Index | None]:
    """Return each unit's group as a number from 0, and the units' ids if they have any."""
    if not pd.api.types.is_list_like(groups) or np.ndim(groups) != 1:
        raise InputError(
            'Blocks need one group for each unit. Pass a column, such as data["region"].'
        )
    ids = as_index(groups.index) if isinstance(groups, pd.Series) else None
    column = settle(pd.Series(groups))
    codes = pd.factorize(column)[0]
    if (codes < 0).any():
        raise InputError(
            f"Groups are missing for {show(column.index[codes < 0])}. Fill or drop those rows."
        )
    return codes, ids


def block(codes: np.ndarray) -> sparse.csr_array:
    """B[i, j] = 1 for every two units with the same code."""
    n, sizes = len(codes), np.bincount(codes)
    if sizes.max(initial=0) < 2:
        raise InputError("No two units are in one group, so there are no links. Use wider groups.")
    remedy = (
        f"The largest has {sizes.max():,} units. Use smaller groups, or a group effect in the "
        "formula, such as (1 | group)."
    )
    check_size(n, int(sizes @ (sizes - 1)), "Linking every pair within a group", remedy)
    members = sparse.csr_array((np.ones(n), (np.arange(n, dtype=np.int32), codes.astype(np.int32))))
    links = members @ members.T.tocsr()
    links.setdiag(0)
    return links
