"""Where a model's rows lie."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespar._design.panel import Panel
from bayespar._design.rows import require_column
from bayespar._errors import InputError, examples
from bayespar._weights import Points, Weights, as_points, locate
from bayespar._weights.points import geometry_of


def names_columns(coords: Any) -> bool:
    return (
        isinstance(coords, tuple | list)
        and len(coords) == 2
        and all(isinstance(c, str) for c in coords)
    )


def unit_points(
    coords: Any, geographic: bool | None, data: pd.DataFrame, ids: pd.Index, kept: pd.Index
) -> Points:
    """The places of the kept units, from two column names, points, or the data's geometry."""
    rows = ids.get_indexer(kept)
    if names_columns(coords):
        for name in coords:
            require_column(data, name, "coords")
        return as_points(pd.DataFrame(data[list(coords)]).iloc[rows].set_axis(kept), geographic)
    if coords is None:
        if not getattr(data, "active_geometry_name", None):
            raise InputError(
                'The units\' places are needed. Pass coords=("x", "y"), or a GeoDataFrame.'
            )
        return as_points(data.geometry.iloc[rows].set_axis(kept), geographic)
    points = as_points(coords, geographic)
    if points.ids is not None and not points.ids.equals(data.index):
        rows = locate(points.ids, kept)
    elif len(points.xy) != len(data):
        raise InputError(
            f"coords has {len(points.xy):,} points for {len(data):,} rows. Give one for each row."
        )
    return replace(points, xy=points.xy[rows], ids=kept)


def panel_points(
    coords: object, geographic: bool | None, data: pd.DataFrame, ids: pd.Index, panel: Panel
) -> Points:
    """The places of a panel's rows: from the rows themselves, or from points by unit."""
    given = None if coords is None or names_columns(coords) else as_points(coords, geographic)
    if given is not None and len(given.xy) != len(data):
        if given.ids is None:
            raise InputError("coords must say which unit each point is. Index them by the ids.")
        xy = given.xy[locate(given.ids, panel.units)][panel.unit_codes]
        return replace(given, xy=xy, ids=panel.pairs)
    rows = unit_points(
        coords, geographic, data.reset_index(drop=True) if given is None else data, ids, panel.pairs
    )
    own = np.empty((len(panel.units), 2))
    own[panel.unit_codes] = rows.xy
    if len(
        moved := panel.units[
            np.unique(panel.unit_codes[(own[panel.unit_codes] != rows.xy).any(axis=1)])
        ]
    ):
        raise InputError(
            f"The units {examples(moved, len(moved))} have different places in different periods. "
            "Give each one place."
        )
    return rows


def places(model: Any, coords: Any, ids: pd.Index) -> tuple[Points, Any] | None:
    """The points of these units and their shapes, if any, from `coords` or else from the model."""
    if coords is None and model is not None:
        frame = model._design.frame
        coords = model._spec.options.points if geometry_of(frame) is None else frame
    if coords is None:
        return None
    if isinstance(coords, tuple | list) and all(isinstance(name, str) for name in coords):
        raise InputError(
            f"The table is not at hand here, so pass the columns: coords=data[{list(coords)}]."
        )
    points, shapes = as_points(coords), geometry_of(coords)
    if points.ids is not None:
        # A model built with id= has left the index of the user's table behind.
        named = shapes is not None and ids.name in getattr(coords, "columns", ())
        rows = locate(pd.Index(coords[ids.name]) if named else points.ids, ids)
    elif len(points.xy) == len(ids):
        rows = np.arange(len(ids))
    else:
        raise InputError(
            f"coords has {len(points.xy):,} points for {len(ids):,} units. Give one for each."
        )
    own = None if shapes is None else shapes.iloc[rows]
    return Points(points.xy[rows], ids, points.geographic), own


def points_by_id(coords: object, geographic: bool | None, weights: Weights) -> Points:
    """One point for each of the weights' units: by id if both have ids, and else by position."""
    points = as_points(coords, geographic)
    if points.ids is not None and not weights.positional:
        points = replace(points, xy=points.xy[locate(points.ids, weights.ids)])
    if len(points.xy) != weights.n:
        raise InputError(
            f"coords has {len(points.xy):,} points for {weights.n:,} units. Give one each."
        )
    return replace(points, ids=weights.ids)
