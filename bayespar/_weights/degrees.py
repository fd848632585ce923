"""Longitude and latitude: noticing them where nothing declares them, and the date line."""

import re
from collections.abc import Sequence

import numpy as np

from bayespar._errors import warn

_LONGITUDE = r"(.*[^a-z])?(lon|long|lng)([^a-z].*)?|.*longitud.*|intptlon.*"
_LATITUDE = r"(.*[^a-z])?lat([^a-z].*)?|.*latitud.*|intptlat.*"


def is_latitude(name: object) -> bool:
    """Whether a column's name says that it holds latitudes."""
    return bool(re.fullmatch(_LATITUDE, str(name).strip().lower()))


def is_longitude(name: object) -> bool:
    """Whether a column's name says that it holds longitudes."""
    return bool(re.fullmatch(_LONGITUDE, str(name).strip().lower()))


def warn_of_degrees(xy: np.ndarray, names: Sequence[object]) -> None:
    """Warn if coordinates that are about to be taken as planar look like degrees."""
    if names and is_latitude(names[0]) and is_longitude(names[1]):
        xy, names = xy[:, ::-1], names[::-1]
    if (np.abs(xy) > (360, 90)).any():
        return
    named = bool(names) and is_longitude(names[0]) and is_latitude(names[1])
    if not all(map(_counts_plots, xy.T)) if named else _lies_as_a_region_does(xy):
        what = f"{names[0]} and {names[1]}" if names else "The coordinates"
        warn(
            f"{what} look like degrees, but are taken as planar, which distorts distances and "
            "directions. If they are degrees, put longitude first and add geographic=True; if "
            "not, use geographic=False."
        )


def _counts_plots(values: np.ndarray) -> bool:
    """Whether values are multiples of a plot's width, as a field trial's `lon` and `lat` are."""
    levels = np.unique(values.round(9))
    if len(levels) < 2 or levels[0] < 0:
        return False
    step = np.diff(levels).min()
    counts, per_circle = levels / step, 360 / step
    if counts[-1] > 1000 or not np.allclose(counts, counts.round(), rtol=0, atol=1e-4):
        return False
    # A grid on the globe divides the circle evenly, and seldom starts at (0, 0).
    return counts[0] < 1.5 or abs(per_circle - round(per_circle)) > 1e-3


def _lies_as_a_region_does(xy: np.ndarray) -> bool:
    """Small planar coordinates stay near their origin, or cover like ranges on both axes."""
    low, high = xy.min(axis=0), xy.max(axis=0)
    if low[0] < -180 or (xy == xy.round()).all():
        return False
    if low[0] < -150 and 150 < high[0] <= 180:
        return True
    if low.min() >= 0 and low.max() <= high.min():
        return False
    from_origin = np.hypot(*np.clip(0, low, high))
    return bool(from_origin > min(60, max(20, 2 * (high - low).max())))


def unwrapped(shapes: np.ndarray, circle: float) -> np.ndarray:
    """Redraw on one side of the date line each shape that is narrow only when seen across it.

    `circle` is a full turn in the units of the coordinates.
    """
    import shapely

    bounds = shapely.bounds(shapes)
    shapes = shapes.copy()
    for at in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > circle / 2):
        xy, east = shapely.get_coordinates(shapes[at]), bounds[at, 2]
        xy[xy[:, 0] < east - circle / 2, 0] += circle
        # A belt round the globe, given by its corners alone, would collapse to a line.
        if 0 < np.ptp(xy[:, 0]) < circle / 2:
            shapes[at] = shapely.set_coordinates(shapely.force_2d(shapes[at]), xy)
    return shapes
