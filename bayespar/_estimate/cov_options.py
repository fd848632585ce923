"""The arguments of `fit` that describe its covariance, matched to the model's rows."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from bayespar._design import Design
from bayespar._design.places import names_columns, panel_points, unit_points
from bayespar._design.rows import with_index_columns
from bayespar._errors import InputError, examples
from bayespar._spec.spec import Spec
from bayespar._weights import Points

_OWNERS = {
    "groups": ("cluster",),
    "bandwidth": ("driscoll-kraay", "hac"),
    "neighbours": ("hac",),
    "coords": ("hac",),
    "geographic": ("hac",),
}


class Table(NamedTuple):
    """The user's whole table, with each row's id. It is neither saved nor sent to workers."""

    data: pd.DataFrame
    ids: pd.Index


@dataclass(frozen=True, eq=False)
class CovOptions:
    """Named as `Model.fit` names them. A `table` lets them name columns that the model lacks."""

    cov: str = "observed"
    groups: object = None
    bandwidth: object = None
    neighbours: object = None
    coords: object = None
    geographic: bool | None = None
    table: Table | None = None

    def require_used(self) -> None:
        """Refuse an argument that this covariance would ignore."""
        for name, owners in _OWNERS.items():
            if getattr(self, name) is not None and self.cov not in owners:
                listed = " or ".join(f'cov="{owner}"' for owner in owners)
                raise InputError(f"{name}= is for {listed}. Pass that, or leave it out.")

    def _table_with(self, design: Design, names: list[str]) -> Table:
        data, ids = self.table or Table(design.frame, design.ids)
        data = with_index_columns(data) if set(names) - set(data.columns) else data
        if absent := [name for name in names if name not in data.columns]:
            raise InputError(
                f"{examples(absent)} is not a column of the data. "
                f"Use one of {examples(data.columns, most=12)}."
                if self.table
                else f"The model keeps only the columns that it uses, and {absent[0]!r} is not "
                "one. Pass the column itself, indexed by the ids."
            )
        return Table(data, ids)

    def column(self, design: Design, name: str) -> pd.Series:
        """Its values in the model's rows."""
        if name in design.frame:
            return pd.Series(design.frame[name].array)
        data, ids = self._table_with(design, [name])
        if data[name].ndim > 1:
            raise InputError(f"The data have more than one column named {name}. Rename them.")
        return pd.Series(data[name].array[ids.get_indexer(design.ids)])

    def points(self, spec: Spec) -> Points:
        """Each row's place: from `coords`, or else from the data's geometry."""
        design, coords = spec.design, self.coords
        names = list(coords) if isinstance(coords, tuple | list) and names_columns(coords) else []
        data, ids = self._table_with(design, names)
        if design.panel is not None:
            return panel_points(coords, self.geographic, data, ids, design.panel)
        return unit_points(coords, self.geographic, data, ids, design.ids)
