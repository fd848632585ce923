"""What arguments name in a table: its columns, and its rows' ids and case weights."""

from typing import Any

import numpy as np
import pandas as pd

from bayespar._columns import as_floats, as_table, settle_ids
from bayespar._errors import InputError, examples


def require_column(data: pd.DataFrame, name: Any, argument: str) -> None:
    """Refuse an argument that names no column."""
    if not isinstance(name, str | int) or name not in data.columns:
        raise InputError(
            f"{argument}={name!r} is not a column of the data. "
            f"Use one of {examples(data.columns, most=12)}."
        )


def unit_ids(data: pd.DataFrame, id: str | None) -> pd.Index:
    """The ids of a table's rows: the `id` column, else the index."""
    data = as_table(data)
    ids = data.index
    if id is not None and (id in data.columns or id != ids.name):
        require_column(data, id, "id")
        ids = pd.Index(data[id])
    if isinstance(ids, pd.MultiIndex):
        ids = ids.to_flat_index()
    ids = settle_ids(ids)
    if ids.hasnans:
        rows = examples(np.flatnonzero(ids.isna()) + 1)
        raise InputError(f"The ids are missing in row {rows}. Give every unit an id.")
    if not ids.is_unique:
        raise InputError(
            f"The ids {examples(ids[ids.duplicated()].unique())} are repeated in the data. "
            "Keep one row for each unit, or name a column of unique ids with id=."
        )
    return ids


def with_index_columns(data: pd.DataFrame) -> pd.DataFrame:
    """The table with each named level of its index as a column too, for a formula to use."""
    names = [n for n in data.index.names if isinstance(n, str) and n not in data.columns]
    return data.assign(**{name: data.index.get_level_values(name) for name in names})


def read_case_weights(data: pd.DataFrame, given: Any) -> np.ndarray:
    if given is None:
        return np.ones(len(data))
    if isinstance(given, str):
        require_column(data, given, "case_weights")
        given = data[given]
    elif isinstance(given, pd.Series) and not given.index.equals(data.index):
        given = given.reindex(data.index)
    values = as_floats(given if isinstance(given, pd.Series) else pd.Series(np.ravel(given)))
    if len(values) != len(data) or (values <= 0).any():
        raise InputError(
            f"case_weights must be {len(data)} positive numbers, one for each row. "
            "To leave a unit out, drop it from the data and the weights."
        )
    return values
