"""What a factor evaluates to: `Numbers` or `Labels`, with one row for each unit."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from formulaic.materializers.types.factor_values import FactorValues, FactorValuesMetadata
from formulaic.utils.cast import as_columns

from bayespar._columns import as_floats, holds_numbers, holds_text, settle, without_categories

type Values = Numbers | Labels


@dataclass(frozen=True, eq=False)
class Numbers:
    """A float matrix. `fields` names its columns, unless it is one plain column.

    `coding` is what a function of formulaic's said of how to code it.
    """

    matrix: np.ndarray
    fields: tuple[Hashable, ...] | None = None
    coding: FactorValuesMetadata | None = None

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def spans_intercept(self) -> bool:
        return self.coding is not None and self.coding.spans_intercept

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, matrix=self.matrix[rows])

    def agrees_with(self, other: Values, size: np.ndarray | float = 0.0) -> bool:
        """Equal but for rounding, in columns whose values are of the given `size`."""
        return (
            isinstance(other, Numbers)
            and (self.fields, self.matrix.shape) == (other.fields, other.matrix.shape)
            and np.allclose(self.matrix, other.matrix, 1e-10, 1e-13 * size, equal_nan=True)
        )

    def for_formulaic(self) -> object:
        if self.fields is None:
            return self.matrix[:, 0]
        columns = dict(zip(self.fields, self.matrix.T, strict=True))
        return FactorValues(columns, metadata=self.coding, kind="numerical")


@dataclass(frozen=True, eq=False)
class Labels:
    """The values of a categorical factor, with its `levels` if the formula states them."""

    column: pd.Series
    levels: list[object] | None = None
    coding: FactorValuesMetadata | None = None

    @classmethod
    def of(
        cls, data: object, levels: list[object] | None, coding: FactorValuesMetadata | None
    ) -> Self:
        return cls(data.column if isinstance(data, Labels) else _column(data), levels, coding)

    def __len__(self) -> int:
        return len(self.column)

    @property
    def spans_intercept(self) -> bool:
        return self.coding is None or self.coding.spans_intercept

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, column=self.column.iloc[rows])

    def agrees_with(self, other: Values, size: np.ndarray | float = 0.0) -> bool:
        """Whether each row has the same label, or a gap in both."""
        if not isinstance(other, Labels) or len(self) != len(other):
            return False
        ours, theirs = (v.column.astype(object).to_numpy(na_value=None) for v in (self, other))
        return bool((ours == theirs).all())

    def own_levels(self) -> pd.Index:
        """The stated levels, else those of a categorical, else the sorted values."""
        if self.levels is not None:
            return pd.Index(self.levels, dtype=object, tupleize_cols=False)
        return self.column.astype("category").cat.categories

    def for_formulaic(self, codes: np.ndarray, levels: pd.Index) -> object:
        column = pd.Series(pd.Categorical.from_codes(codes, levels))
        return column if self.coding is None else FactorValues(column, metadata=self.coding)


def as_values(result: object, ids: pd.Index) -> Values:
    """Read what an expression returned for the units `ids`. Raises ValueError if it is neither."""
    if isinstance(result, pd.Series) and _is_plain(result, ids):
        return Numbers(result.to_numpy(copy=True)[:, None])
    coding = getattr(result, "__formulaic_metadata__", None)
    if coding is not None and coding.kind.value == "categorical":
        result = Labels.of(result, None, coding)
    if isinstance(result, Labels):
        return replace(result, column=_by_unit(result.column, ids))
    if isinstance(parts := as_columns(result), dict):
        columns = [_numbers(_by_unit(_column(part), ids)) for part in parts.values()]
        return Numbers(np.column_stack(columns), tuple(parts), coding)
    column = _by_unit(_column(np.full(len(ids), result) if np.isscalar(result) else result), ids)
    if isinstance(column.dtype, pd.CategoricalDtype) or holds_text(column):
        return Labels(column)
    return Numbers(_numbers(column)[:, None])


def _is_plain(column: pd.Series, ids: pd.Index) -> bool:
    """Whether a column is of floats in the units' order, and not wrapped in a coding."""
    return type(column) is pd.Series and column.dtype == float and column.index.is_(ids)


def _column(data: object) -> pd.Series:
    if isinstance(data, FactorValues):
        data = data.__wrapped__
    if not pd.api.types.is_list_like(data):
        raise ValueError("it does not give a value for each unit.")
    return settle(pd.Series(data))


def _by_unit(column: pd.Series, ids: pd.Index) -> pd.Series:
    if len(column) != len(ids):
        raise ValueError(
            f"it gives {len(column):,} values for {len(ids):,} units. Add them to the data as a "
            "column."
        )
    # pandas returns rows in another order after sorting or grouping, under their own ids.
    index = column.index
    moved = not index.equals(ids) and not index.equals(pd.RangeIndex(len(ids)))
    return column.reindex(ids) if moved and index.is_unique and ids.isin(index).all() else column


def _numbers(column: pd.Series) -> np.ndarray:
    if not holds_numbers(without_categories(column)):
        raise ValueError(
            "it gives values that are not real numbers, such as dates. Convert them to numbers, "
            "or wrap a factor in C()."
        )
    return as_floats(column)
