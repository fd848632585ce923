"""Rows within areas: how a field such as car(area) ties a table's rows to the weights' units."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespar._design.calls import on_map, term_calls
from bayespar._design.panel import Panel
from bayespar._errors import InputError
from bayespar._spec.options import RANDOM_EFFECTS
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term
from bayespar._weights import Stacked, Weights
from bayespar._weights.points import geometry_of

if TYPE_CHECKING:
    from geopandas import GeoSeries


def formula_terms(spec: Spec) -> dict[str, Term]:
    """The terms that the formula calls, such as car(area) and ar1(t), by name."""
    names = [call.name for call in term_calls(spec.design.formula)]
    return {term.name: term for term in spec.terms if term.grouping is None and term.name in names}


def effect_columns(spec: Spec) -> list[str]:
    """The columns whose levels have effects by `effects=` or `absorb=`."""
    panel, fixed = spec.design.panel, spec.absorbed.classes if spec.absorbed else ()
    random = [panel.units.name] if panel and spec.options.effects in RANDOM_EFFECTS else []
    return [*random, *(own.name for own in fixed)]


def area_columns(formula: str) -> list[str]:
    """The columns that give each row's unit in the formula's fields."""
    return list(dict.fromkeys(call.column for call in on_map(formula)))


@dataclass(frozen=True, eq=False)
class Areas:
    """Row i lies in the unit `codes[i]` of `weights`, as the first of `columns` says."""

    columns: list[str]
    codes: np.ndarray
    weights: Weights

    @property
    def ids(self) -> pd.Index:
        return self.weights.ids.rename(self.columns[0])

    def means(self, values: np.ndarray) -> pd.Series:
        """The mean of each area's rows that have a value, which is NaN if none has."""
        means = pd.Series(values).groupby(self.codes).mean()
        return means.reindex(range(self.weights.n)).set_axis(self.ids)

    def totals(self, values: np.ndarray) -> pd.Series:
        """Each area's sum over the root of its count, so that all have about the same variance."""
        counts = np.bincount(self.codes[~np.isnan(values)], minlength=self.weights.n)
        return self.means(values) * np.sqrt(counts)


def field_areas(spec: Spec) -> Areas | None:
    """The areas of the formula's first field, if it has one."""
    if (weights := spec.options.unit_weights) is None:
        return None
    return Areas(area_columns(spec.design.formula), spec.area_codes, weights)


def areas_of(spec: Spec) -> Areas | None:
    """The areas, if the weights link those and not the rows themselves."""
    return field_areas(spec) if spec.design.weights is None else None


def places_by_area(
    places: "pd.DataFrame | GeoSeries", labels: pd.Index
) -> "pd.DataFrame | GeoSeries":
    """Each label's place: the union of its rows' shapes, or the mean of their coordinates."""
    codes, ids = labels.factorize()
    ids = ids.rename(labels.name)
    if (shapes := geometry_of(places)) is None:
        return places.set_axis(codes).groupby(level=0).mean().set_axis(ids)
    import geopandas
    import shapely

    # Rows usually repeat their area's shape, which then stays exactly as it is.
    distinct = ~pd.DataFrame({"area": codes, "shape": shapes.to_wkb().to_numpy()}).duplicated()
    parts = pd.Series(shapes.to_numpy()[distinct]).groupby(codes[distinct])
    merged = [
        own.iloc[0] if len(own) == 1 else shapely.union_all(shapely.make_valid(own.to_numpy()))
        for _, own in parts
    ]
    return geopandas.GeoSeries(merged, ids, crs=shapes.crs)


def last_rows(panel: Panel) -> np.ndarray:
    """The row of each unit's last period."""
    rows = np.empty(len(panel.units), np.intp)
    for own in panel.places:
        rows[panel.unit_codes[own]] = own
    return rows


def last_weights(weights: Weights) -> tuple[Weights, object]:
    """Weights between units. If they change, those of the last period with any, and that period."""
    if not isinstance(weights, Stacked):
        return weights, None
    each = zip(weights.which[::-1], weights.places[::-1], strict=True)
    return next((own, weights.ids[rows[0]][1]) for j, rows in each if (own := weights.blocks[j]))


def unit_places(spec: Spec, coords: object) -> object:
    """A panel's places by unit: from `coords` by unit or by row, or else the model's, if any."""
    panel = spec.design.panel
    assert panel is not None
    if coords is None:
        rows, points = last_rows(panel), spec.options.points
        if (shapes := geometry_of(spec.design.frame)) is not None:
            return shapes.iloc[rows].set_axis(panel.units)
        return None if points is None else replace(points, xy=points.xy[rows], ids=panel.units)
    if not isinstance(coords, pd.DataFrame | pd.Series):
        return coords
    name, index, own = panel.units.name, coords.index, coords
    if isinstance(coords, pd.DataFrame) and name in coords:
        ids, own = pd.Index(coords[name]), coords.drop(columns=name)
    else:
        ids = index.get_level_values(name if name in index.names else 0)
        # A long table's row numbers could be taken for the ids of units.
        if ids.name != name and ids.is_unique and len(ids) >= len(panel.unit_codes):
            raise InputError(
                f"coords must say which unit each place is. Index it by {name}, as in "
                f'data.set_index("{name}")[["x", "y"]].'
            )
    return own.set_axis(ids)[~ids.duplicated(keep="last")]
