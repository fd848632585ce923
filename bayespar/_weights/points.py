"""Locations on a plane or on the globe, and the directions between them."""

from dataclasses import dataclass
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError
from bayespar._io import limits
from bayespar._weights.degrees import is_latitude, is_longitude, unwrapped, warn_of_degrees
from bayespar._weights.ids import as_index, show

if TYPE_CHECKING:
    from pyproj import CRS

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Points:
    """Coordinates `xy` of shape (n, 2): longitude and latitude in degrees when `geographic`."""

    xy: np.ndarray
    ids: pd.Index | None
    geographic: bool

    def cartesian(self) -> np.ndarray:
        """Return coordinates whose straight-line distances rank as true distances do."""
        if not self.geographic:
            return self.xy
        lon, lat = np.radians(self.xy).T
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def noise(self) -> float:
        """Return the length, in cartesian units, below which a difference is only rounding."""
        size = 1.0
        if not self.geographic:
            sizes = np.maximum(*np.abs(self.xy).T)
            # One far point must not blur the differences among the rest.
            size = min(sizes.max(), 1000 * np.median(sizes[sizes > 0])) if sizes.any() else 0
        return 16 * float(np.finfo(float).eps * size)


def as_points(points: Any, geographic: bool | EllipsisType | None = ...) -> Points:
    """Copy the locations out of a GeoDataFrame, GeoSeries, two-column DataFrame or array.

    Polygons give their centroids. Unless `geographic` says, the CRS decides, and plain columns
    are planar, with a warning if they look like degrees. A caller that offers its user no such
    argument leaves it out, and there is then no warning.
    """
    undeclared = geographic is None and not isinstance(points, Points)
    geographic = None if geographic is ... else geographic
    names = []
    if isinstance(points, Points):
        if geographic in (None, points.geographic):
            return points
        ids, points = points.ids, points.xy
    else:
        ids = as_index(points.index) if isinstance(points, pd.DataFrame | pd.Series) else None
    if (shapes := geometry_of(points)) is not None:
        xy, geographic = _centroids(shapes, geographic)
        undeclared &= shapes.crs is None
    else:
        xy = _columns(points, bool(geographic))
        names = [name for name in getattr(points, "columns", ()) if isinstance(name, str)]
    limits.check_units(len(xy), "The points")
    if len(xy) == 0:
        raise InputError("There are no points. Give one for each unit.")
    labels = pd.RangeIndex(len(xy)) if ids is None else ids
    if (bad := ~np.isfinite(xy).all(axis=1)).any():
        raise InputError(
            f"Coordinates are missing or infinite for {show(labels[bad])}. Fill or drop those rows."
        )
    if geographic and (bad := (np.abs(xy) > (360, 90)).any(axis=1)).any():
        raise InputError(
            f"The coordinates of {show(labels[bad])} are not a longitude and a latitude in "
            "degrees. Put longitude first, or use geographic=False for projected coordinates."
        )
    if undeclared:
        warn_of_degrees(xy, names if len(names) == 2 else ())
    xy.flags.writeable = False
    return Points(xy, ids, bool(geographic))


def geometry_of(source: Any) -> Any:
    """Return the GeoSeries of a GeoPandas object, or None, without importing GeoPandas."""
    if not hasattr(type(source), "geom_type") or not isinstance(source, pd.DataFrame | pd.Series):
        return None
    return getattr(source, "geometry", None)


def full_circle(crs: "CRS | None", geographic: bool | None) -> float | None:
    """Return 360 degrees in the units of geographic coordinates, or None for planar ones."""
    if geographic and crs is not None and crs.is_projected:
        raise InputError(
            f"geographic=True, but the CRS ({crs.name}) is projected. Leave the argument out, or "
            "convert with .to_crs(4326)."
        )
    if crs is None or not crs.is_geographic:
        return 360.0 if geographic else None
    if geographic is not None and not geographic:
        return None
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 11)


def _centroids(geometry: Any, geographic: bool | None) -> tuple[np.ndarray, bool]:
    import shapely

    shapes, circle = geometry.to_numpy(), full_circle(geometry.crs, geographic)
    whole = shapes if circle is None else unwrapped(shapes, circle)
    # Bounds are NaN for missing and empty shapes, where asking for x would raise.
    xy = shapely.bounds(shapely.centroid(whole))[:, :2].copy()
    if circle is None:
        return xy, False
    west, _, east, _ = shapely.bounds(shapes).T
    # Back into the map's own range of longitudes: -180 to 180, or 0 to 360.
    xy[xy[:, 0] > np.maximum(east, np.where(west < 0, circle / 2, circle)) + 1e-9, 0] -= circle
    return xy * (360 / circle), True


def _columns(points: Any, geographic: bool) -> np.ndarray:
    wanted = "Give a GeoDataFrame, or two numeric columns: x and y, or longitude and latitude."
    shape = getattr(points, "shape", None)
    try:
        xy = np.array(points, dtype=float, order="C") if not shape or shape[-1] == 2 else None
    except (TypeError, ValueError) as error:
        raise InputError(f"The coordinates are not all numbers ({error}). {wanted}") from None
    if xy is None or xy.ndim != 2 or xy.shape[1] != 2:
        raise InputError(f"The points have shape {np.shape(points)}, not (n, 2). {wanted}")
    first = str(points.columns[0]) if isinstance(points, pd.DataFrame) else ""
    if geographic and is_latitude(first) and not is_longitude(first):
        raise InputError(f"The first coordinate is {first!r}. Put longitude before latitude.")
    return xy


def bearings(points: Points, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """atan2(dy, dx) modulo 180: each link's direction in degrees anticlockwise from east.

    On the globe it is the direction of the great circle at the link's midpoint, so it is the same
    from both ends. Coincident points give NaN. A link within rounding of a multiple of 45 degrees
    gets exactly that value, because sectors have their edges there.
    """
    coordinates, noise = points.cartesian(), points.noise()
    start, end = coordinates[rows], coordinates[cols]
    step = end - start
    if points.geographic:
        x, y, z = (start + end).T
        lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        outward = step[:, 0] * np.cos(lon) + step[:, 1] * np.sin(lon)
        east = step[:, 1] * np.cos(lon) - step[:, 0] * np.sin(lon)
        north = step[:, 2] * np.cos(lat) - outward * np.sin(lat)
    else:
        east, north = step.T
    # Turning each link to point upwards makes (i, j) and (j, i) the same computation.
    angle = np.degrees(np.arctan2(np.abs(north), np.where(north < 0, -east, east)))
    length = np.hypot(east, north)
    edge = 45 * np.round(angle / 45)
    on_edge = np.radians(np.abs(angle - edge)) * length <= noise + 1e-12 * length
    return np.where(length > noise, np.where(on_edge, edge, angle) % 180, np.nan)
