"""What a map shows: a model's rows, or the areas in which they lie, with their places."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespar._areas import Areas, areas_of, field_areas, places_by_area, unit_places
from bayespar._design.panel import Panel
from bayespar._design.places import places
from bayespar._errors import InputError
from bayespar._models.model import Model
from bayespar._weights import Points
from bayespar._weights.ids import locate, match
from bayespar._weights.points import geometry_of
from bayespar.plots._common import by_unit

_POLYGONS_UP_TO = 20_000
"""Past this a polygon is a few pixels, and a dot at its centre is far quicker to draw."""


class Placed(NamedTuple):
    """The positions of the units that have places, their points, and any polygons worth drawing."""

    positions: np.ndarray
    points: Points
    shapes: pd.Series | None


def areas_for(values: object, model: Model | None) -> Areas | None:
    """The areas by which to show these values, or None to show them by row."""
    if model is None or (areas := field_areas(model._spec)) is None:
        return None
    if model._design.weights is None:
        return areas
    if model._design.panel is not None:
        return None
    # The rows are the units, but a field's table names them by the weights' own ids.
    named = isinstance(values, pd.Series) and values.index.name in areas.columns
    return areas if named and len(np.unique(areas.codes)) == len(areas.codes) else None


def _is_of_rows(given: object, model: Model, areas: Areas) -> bool:
    """Whether values or places are given for the rows. Row numbers can look like areas' ids."""
    design = model._design
    if not isinstance(given, pd.Series | pd.DataFrame):
        count = len(given.xy if isinstance(given, Points) else np.atleast_1d(np.asarray(given)))
        return count == len(design.ids)
    index = given.index
    if design.panel is not None:
        return index.nlevels > 1
    if index.name in areas.columns:
        return False
    if index.name is not None and index.name in (design.ids.name, areas.weights.ids.name):
        return bool(index.name == design.ids.name)
    rows, units = (match(ids, index) for ids in (design.ids, areas.ids))
    every_row = (rows >= 0).sum() == len(design.ids)
    every_area = (units >= 0).sum() == len(areas.ids)
    just_rows = every_row and len(index) <= len(design.ids) + len(design.dropped)
    just_areas = every_area and len(index) == len(areas.ids)
    if just_rows != just_areas:
        return bool(just_rows)
    of_rows, of_areas = every_row or (rows >= 0).all(), every_area or (units >= 0).all()
    if of_rows and of_areas and not np.array_equal(areas.codes[rows], units):
        raise InputError(
            "These ids could be those of rows or of areas. For areas, name the index "
            f"{areas.columns[0]!r}. For rows, give exactly those that the model has."
        )
    return not of_areas


def by_area(values: ArrayLike, model: Model, areas: Areas) -> tuple[np.ndarray, bool]:
    """One number for each area, and whether they are means of several rows."""
    if not _is_of_rows(values, model, areas):
        return by_unit(values, areas.ids), False
    rows = by_unit(values, model._design.ids)
    return areas.means(rows).to_numpy(), bool(np.bincount(areas.codes, ~np.isnan(rows)).max() > 1)


def _area_places(model: Model, areas: Areas, coords: object) -> tuple[np.ndarray, object]:
    """The positions of the areas that have a place, and something that `places` can read."""
    design, name, everywhere = model._design, areas.columns[0], np.arange(areas.weights.n)
    if coords is None and geometry_of(design.frame) is None:
        return everywhere, model._spec.options.unit_points
    if isinstance(coords, pd.DataFrame) and geometry_of(coords) is not None and name in coords:
        coords = coords.set_index(name)
    if coords is not None and not _is_of_rows(coords, model, areas):
        if not isinstance(coords, pd.DataFrame | pd.Series) or coords.index.is_unique:
            return everywhere, coords
        found = places_by_area(coords, coords.index)
    else:
        rows = places(model, coords, design.ids)
        assert rows is not None
        own = pd.DataFrame(rows[0].xy) if rows[1] is None else rows[1]
        found = places_by_area(own, areas.ids[areas.codes])
    return np.sort(locate(areas.ids, found.index)), found


def placed(model: Model | None, coords: object, ids: pd.Index, areas: Areas | None) -> Placed:
    """The places of the areas if there are any, and else of these ids.

    Where the rows give the places, an area without rows has none.
    """
    positions = np.arange(len(ids))
    if model is not None and areas is not None:
        if not (isinstance(coords, tuple | list) and all(isinstance(c, str) for c in coords)):
            positions, coords = _area_places(model, areas, coords)
        model, ids = None, areas.ids[positions]
    elif model is not None and model._design.panel is not None:
        coords, model = unit_places(model._spec, coords), None
    if (found := places(model, coords, ids)) is None:
        raise InputError(
            'The units\' places are needed. Pass coords=data[["x", "y"]] or a GeoDataFrame.'
        )
    points, shapes = found
    if shapes is None or len(ids) > _POLYGONS_UP_TO:
        return Placed(positions, points, None)
    polygons = shapes.geom_type.isin(["Polygon", "MultiPolygon"]).all()
    return Placed(positions, points, shapes if polygons else None)


def has_places(model: Model) -> bool:
    """Whether the model can be mapped without `coords`."""
    options = model._spec.options
    points = options.points if areas_of(model._spec) is None else options.unit_points
    return points is not None or geometry_of(model._design.frame) is not None


def is_of_pairs(values: object, panel: Panel) -> bool:
    """Whether values are given for a panel's rows, and not for its units."""
    if isinstance(values, pd.Series):
        return values.index.nlevels > 1
    return np.shape(np.asarray(values)) == panel.unit_codes.shape


def _by_panel_unit(values: ArrayLike, panel: Panel) -> tuple[np.ndarray, str]:
    """One number for each unit, and what the label must add if its periods were averaged."""
    if not is_of_pairs(values, panel):
        return by_unit(values, panel.units), ""
    rows = by_unit(values, panel.pairs)
    means = pd.Series(rows).groupby(panel.unit_codes).mean().to_numpy()
    if np.bincount(panel.unit_codes, ~np.isnan(rows)).max() == 1:
        return means, ""
    if np.nanmax(np.abs(means)) < 1e-9 * np.nanmax(np.abs(rows)):
        raise InputError(
            "These values average zero in every unit, as residuals do under unit effects. Map one "
            f"period, as in values.xs({panel.periods[-1]}, level=1)."
        )
    return means, f"mean over {panel.periods.name}"


def _spread_effects(values: ArrayLike, model: Model) -> ArrayLike:
    """Values by the levels of an absorbed column, given to each level's rows. Others stay."""
    design, absorbed = model._design, model._spec.absorbed
    if not isinstance(values, pd.Series) or (name := values.index.name) is None:
        return values
    if design.panel is not None and name == design.panel.periods.name:
        raise InputError(f"These values are by {name}, which has no place. Use plots.effects.")
    for own in absorbed.classes if absorbed and name not in design.ids.names else ():
        if own.name == name:
            return pd.Series(by_unit(values, own.levels)[own.codes], design.ids)
    return values


def mapped(
    values: ArrayLike, model: Model | None, coords: object, ids: pd.Index
) -> tuple[np.ndarray, Placed, str]:
    """The numbers to draw, their places, and what the label must add if rows were averaged."""
    values = values if model is None else _spread_effects(values, model)
    if (areas := areas_for(values, model)) is not None and model is not None:
        numbers, averaged = by_area(values, model, areas)
        found = placed(model, coords, ids, areas)
        return numbers[found.positions], found, f"mean by {areas.columns[0]}" * averaged
    if model is not None and (panel := model._design.panel) is not None:
        numbers, label = _by_panel_unit(values, panel)
        return numbers, placed(model, coords, panel.units, None), label
    numbers, found = by_unit(values, ids), placed(model, coords, ids, None)
    if model is None or not model._spec.all_terms:
        return numbers, found, ""
    # Repeated measures of one place would hide all but the last.
    xy, first, codes = np.unique(found.points.xy, True, True, axis=0)
    if len(xy) == len(ids):
        return numbers, found, ""
    shapes = None if found.shapes is None else found.shapes.iloc[first]
    distinct = Placed(first, Points(xy, ids[first], found.points.geographic), shapes)
    return pd.Series(numbers).groupby(codes).mean().to_numpy(), distinct, "mean at each place"
