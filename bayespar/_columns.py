"""The gate that a user's table passes, so that how a column is stored cannot change a result.

A settled column is float64, int64, bool, text, a categorical of those, or something that is no
number, such as dates or shapes. Whole numbers stay whole, because they may be labels: with gaps
they are Int64, and beyond int64 they are uint64 or Python's integers.
"""

from decimal import Decimal
from numbers import Integral, Real

import numpy as np
import pandas as pd

from bayespar._errors import InputError, examples

ZERO_ONE_LABELS = "zero_one_labels"
"""The key in a table's `attrs` for the labels, by column, that a file stored as 0 and 1."""

_INT64 = np.iinfo(np.int64)


def as_table(data: object) -> pd.DataFrame:
    """A pandas DataFrame as it is, or a copy of a polars or Arrow table."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(type(data), "collect_schema") and hasattr(type(data), "collect"):
        data = data.collect()  # type: ignore[attr-defined]
    if not is_arrow_table(data):
        raise InputError(
            "The data must be a pandas DataFrame, or a polars or Arrow table, not "
            f"{type(data).__name__}."
        )
    import pyarrow as pa

    try:
        table = pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)
    except pa.ArrowException as error:
        raise InputError(
            f"A column of the data has a type that Arrow cannot read ({error}). Leave it out, or "
            "cast it to 64-bit numbers or to text."
        ) from None
    if not isinstance(table.index, pd.RangeIndex | pd.MultiIndex):
        table.index = settle_ids(table.index)
    return settle_table(table)


def is_arrow_table(data: object) -> bool:
    """Whether `data` is a table of another library that can hand over its columns."""
    return (
        not isinstance(data, pd.DataFrame)
        and hasattr(type(data), "__arrow_c_stream__")
        and hasattr(type(data), "columns")
    )


def settle_table(table: pd.DataFrame) -> pd.DataFrame:
    """The table with every column settled. The caller's own is not changed."""
    table = table.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if not _is_settled(dtype):
            table.isetitem(position, settle(table.iloc[:, position]))
    return table


def settle_ids(ids: pd.Index) -> pd.Index:
    """Ids of a type that can be matched and saved. Those of the usual types stay as they are."""
    if isinstance(ids.dtype, pd.ArrowDtype) or ids.inferred_type == "decimal":
        return pd.Index(settle(pd.Series(ids)), name=ids.name)
    return ids


def settle(column: pd.Series) -> pd.Series:
    """The same values in the widest type of their kind."""
    dtype = column.dtype
    if _is_settled(dtype):
        return column
    if isinstance(dtype, pd.ArrowDtype):
        return settle(_from_arrow(column))
    if isinstance(dtype, pd.SparseDtype):
        return settle(column.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Index(settle(pd.Series(dtype.categories)))
        values = pd.Categorical.from_codes(column.cat.codes, levels, ordered=dtype.ordered)
        return pd.Series(values, column.index, name=column.name)
    if isinstance(dtype, pd.StringDtype):
        return column.astype("str")
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    if dtype.kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if dtype.kind in "iu":
        huge = dtype.kind == "u" and bool((column.dropna() > _INT64.max).any())
        name = "UInt64" if huge else "Int64"
        return column.astype(name if column.hasnans else name.lower())
    return _from_objects(column) if pd.api.types.is_object_dtype(dtype) else column


def holds_numbers(column: pd.Series) -> bool:
    """Whether a settled column is of real numbers or truth values. A categorical is not."""
    if pd.api.types.is_object_dtype(column.dtype):
        return pd.api.types.infer_dtype(column) == "integer"
    return column.dtype.kind in "biuf"


def holds_text(column: pd.Series) -> bool:
    """Whether a settled column is of text, or of objects among which there may be text."""
    return pd.api.types.is_string_dtype(column.dtype) and not holds_numbers(column)


def without_categories(column: pd.Series) -> pd.Series:
    """The settled values themselves, in place of a categorical's codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object if column.hasnans else column.dtype.categories.dtype)
    return settle(column)


def as_floats(column: pd.Series) -> np.ndarray:
    """The numbers in a column of any type, with NaN for a gap or for what is no number."""
    column = without_categories(settle(column))
    if not holds_numbers(column):
        column = pd.to_numeric(column.astype(object), errors="coerce")
    return column.to_numpy(float, na_value=np.nan, copy=True)


def as_matrix(table: pd.DataFrame) -> np.ndarray:
    """A table of numbers of any types as floats, with NaN for a gap."""
    if all(dtype.kind in "biuf" for dtype in table.dtypes):
        return table.to_numpy(float, na_value=np.nan)
    columns = [without_categories(settle(column)) for _, column in table.items()]
    if bad := [column.name for column in columns if not holds_numbers(column)]:
        raise InputError(f"The columns {examples(bad)} are not numbers. Leave them out.")
    return np.column_stack([as_floats(column) for column in columns])


def _is_settled(dtype: object) -> bool:
    if isinstance(dtype, np.dtype):
        return dtype in (np.dtype(float), np.dtype(np.int64), np.dtype(bool))
    return isinstance(dtype, pd.StringDtype) and dtype.na_value is not pd.NA


def _from_arrow(column: pd.Series) -> pd.Series:
    import pyarrow as pa

    array = pa.chunked_array(column.array.__arrow_array__())
    kind = array.type
    if pa.types.is_dictionary(kind):
        array = array.unify_dictionaries().combine_chunks()
        levels = settle(pd.Series(pd.arrays.ArrowExtensionArray(array.dictionary)))
        codes = array.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        # Arrow lists unordered levels as they were met, which would tie them to the rows' order.
        order = pd.Index(levels.dropna().unique())
        order = order if kind.ordered else order.sort_values()
        codes = np.append(order.get_indexer(levels), -1)[codes]
        values = pd.Categorical.from_codes(codes, order, ordered=kind.ordered)
    elif pa.types.is_integer(kind):
        exact = pd.UInt64Dtype() if pa.types.is_unsigned_integer(kind) else pd.Int64Dtype()
        values = array.to_pandas(types_mapper=lambda _: exact).array
    elif pa.types.is_string_view(kind):
        values = array.cast(pa.large_string()).to_pandas().array
    else:
        values = array.to_pandas().array
    return pd.Series(values, column.index, name=column.name)


def _from_objects(column: pd.Series) -> pd.Series:
    gaps = column.isna().to_numpy()
    values = column.to_numpy()[~gaps]
    kinds = set(map(type, values))
    if not kinds or not all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        return column
    if kinds <= {bool, np.bool_}:
        return column.astype("boolean" if gaps.any() else bool)
    whole = all(map(_is_whole, values))
    numbers = np.full(len(column), None if whole else np.nan)
    numbers[~gaps] = [int(value) if whole else float(value) for value in values]
    result = pd.Series(numbers, column.index, numbers.dtype, column.name)
    if whole and _INT64.min <= numbers[~gaps].min() and numbers[~gaps].max() <= _INT64.max:
        return result.astype("Int64" if gaps.any() else "int64")
    return result


def _is_whole(value: object) -> bool:
    """Whether a number is whole by its type, as a decimal without places is and 1.0 is not."""
    if isinstance(value, Decimal):
        return value.is_finite() and int(value.as_tuple().exponent) >= 0
    return isinstance(value, Integral | np.bool_)
