"""Polygons that meet, to within rounding error or a stated gap, on a plane or the globe."""

from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayespar._errors import InputError, choose, warn
from bayespar._weights.borders import share_border
from bayespar._weights.degrees import unwrapped
from bayespar._weights.ids import show
from bayespar._weights.matrix import both_ways, from_pairs
from bayespar._weights.points import full_circle, geometry_of
from bayespar._weights.sizes import check_size, fits

# Gaps, as shares of the smaller polygon's width.
_ROUNDING = 1e-9
_NEAR_MISS = 2e-3
_ALLEY = 0.05

# Few enough shapes that their indexes stay in the processor's cache.
_BLOCK = 2000
_BYTES_PER_PAIR = 64


class Contacts(NamedTuple):
    """The pairs of `shapes` that meet, with `first < second`.

    On the globe, where `circle` is a full turn, some shapes are repeats; `unit` says whose.
    """

    shapes: np.ndarray
    unit: np.ndarray
    first: np.ndarray
    second: np.ndarray
    rounding: np.ndarray
    circle: float | None


def contiguity(
    frame: pd.DataFrame | pd.Series, rule: str, snap: float | None, geographic: bool | None
) -> sparse.csr_array:
    """Link polygons that meet, whether or not they have a vertex in common."""
    found = contacts(frame, rule, snap, geographic)
    # A pair can meet on both sides of the globe.
    return both_ways(found.unit[found.first], found.unit[found.second], 1, len(frame)).sign()


def contacts(
    frame: pd.DataFrame | pd.Series, rule: str, snap: float | None, geographic: bool | None
) -> Contacts:
    """Find the polygons that meet under a rule."""
    choose("rule", rule, ("queen", "rook"))
    if snap is not None and (
        isinstance(snap, bool) or not isinstance(snap, Real) or not 0 <= float(snap) < np.inf
    ):
        raise InputError(f"snap={snap!r} is not valid. Use a distance, 0 or more.")
    (shapes, bounds), unit = _polygons(frame), np.arange(len(frame))
    crs = geometry_of(frame).crs
    if (circle := full_circle(crs, geographic)) is not None:
        shapes, unit = _across_the_date_line(shapes, circle, float(snap or 0))
        bounds = shapely.bounds(shapes)
    elif crs is None and geographic is None:
        _warn_of_date_line(bounds)

    west, south, east, north = bounds.T
    width = np.maximum(east - west, north - south)
    farthest = np.max([-west, -south, east, north], axis=0)
    rounding = np.maximum(128 * np.finfo(float).eps * farthest, _ROUNDING * width)
    tolerance = rounding + float(snap or 0)
    searched = _NEAR_MISS * width if snap is None else np.zeros(len(width))
    first, second, gap = _gaps(shapes, bounds, unit, tolerance, searched)
    meet = gap <= np.maximum(tolerance[first], tolerance[second])
    if snap is None:
        if meet.sum() < len(frame) / 2:
            # So few links suggest plots with paths between them.
            first, second, gap = _gaps(shapes, bounds, unit, tolerance, _ALLEY * width)
            meet = gap <= np.maximum(tolerance[first], tolerance[second])
        _warn_of_near_misses(frame.index, unit[first], unit[second], gap, meet)
    first, second = first[meet], second[meet]
    if rule == "rook" and len(first):
        shared = share_border(shapes, first, second, rounding, float(snap or 0))
        first, second = first[shared], second[shared]
    return Contacts(shapes, unit, first, second, rounding, circle)


def _polygons(frame: pd.DataFrame | pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the polygons and their bounds."""
    geometry = geometry_of(frame)
    if geometry is None:
        raise InputError(
            "Contiguity needs a GeoDataFrame of polygons. Read a shapefile or a GeoPackage, or "
            "build weights from coordinates with Weights.knn or Weights.delaunay."
        )
    shapes = geometry.to_numpy()
    if len(shapes) == 0:
        raise InputError("There are no polygons. Give one for each unit.")
    bounds = shapely.bounds(shapes)
    bad = (shapely.get_dimensions(shapes) != 2) | ~np.isfinite(bounds).all(axis=1)
    if bad.any():
        raise InputError(
            f"Contiguity needs polygons, and these units have none: {show(frame.index[bad])}. "
            "Drop them, or use Weights.knn or Weights.delaunay for points."
        )
    # A copy, since indexing a shape's edges changes the object that holds it.
    return shapely.force_2d(shapes), bounds


def _across_the_date_line(
    shapes: np.ndarray, circle: float, snap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the westernmost shapes a full turn to the east. Return all, and each one's unit."""
    shapes = unwrapped(shapes, circle)
    west, _, east, _ = shapely.bounds(shapes).T
    again = np.flatnonzero(west + circle <= east.max() + snap + _ALLEY * (east - west))
    copies = shapely.transform(shapes[again], lambda xy: xy + np.array([circle, 0]))
    return np.append(shapes, copies), np.append(np.arange(len(shapes)), again)


def _warn_of_date_line(bounds: np.ndarray) -> None:
    west, south, east, north = (*map(np.min, bounds.T[:2]), *map(np.max, bounds.T[2:]))
    if np.allclose([west, east], [-180, 180], rtol=1e-9) and max(-south, north) <= 90 + 1e-6:
        warn(
            "The polygons have no CRS and look like degrees, but are taken as planar, so none "
            "meet across the date line. If they are degrees, add geographic=True; if not, use "
            "geographic=False."
        )


def _gaps(
    shapes: np.ndarray,
    bounds: np.ndarray,
    unit: np.ndarray,
    tolerance: np.ndarray,
    searched: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs within either's tolerance or both's `searched`, and how far apart they are.

    A pair within tolerance is given a gap of 0.
    """
    parts = []
    for block, first, second in _candidates(bounds, np.maximum(tolerance, searched)):
        keep = np.flatnonzero(first < second)
        keep = keep[unit[first[keep]] != unit[second[keep]]]
        first, second = first[keep], second[keep]
        shapely.prepare(shapes[block])
        gap = np.zeros(len(first))
        apart = np.flatnonzero(~shapely.intersects(shapes[first], shapes[second]))
        i, j = first[apart], second[apart]
        close = np.maximum(tolerance[i], tolerance[j])
        reach = np.maximum(close, np.minimum(searched[i], searched[j]))
        gap[apart] = _gap(shapes[i], shapes[j], close, reach)
        shapely.destroy_prepared(shapes[block])
        near = np.isfinite(gap)
        parts.append((first[near], second[near], gap[near]))
    first, second, gap = map(np.concatenate, zip(*parts, strict=True))
    return first, second, gap


def _gap(a: np.ndarray, b: np.ndarray, close: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the distances between shapes: 0 if up to `close`, and infinity beyond `reach`."""
    missed = shapely.dwithin(a, b, reach)
    gap = np.where(missed, 0, np.inf)
    missed[missed] = ~shapely.dwithin(a[missed], b[missed], close[missed])
    gap[missed] = shapely.length(shapely.shortest_line(a[missed], b[missed]))
    return gap


def _candidates(
    bounds: np.ndarray, margin: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield blocks of shapes, and their pairs whose bounds meet when widened by the margins."""
    n = len(bounds)
    # A diagonal has the bounds of its box, and is quicker to make.
    boxes = shapely.linestrings((bounds + np.outer(margin, [-1, -1, 1, 1])).reshape(n, 2, 2))
    tree = shapely.STRtree(boxes)
    if not fits(n, n * n, _BYTES_PER_PAIR):
        sample = np.array_split(boxes[:: max(n // 400, 1)], 40)
        found = sum(tree.query(part).shape[1] for part in sample)
        estimate = found * n // sum(map(len, sample))
        remedy = "Use a smaller snap=, or polygons that overlap less."
        check_size(n, estimate, "Contiguity", remedy, _BYTES_PER_PAIR)
    for start in range(0, n, _BLOCK):
        block = slice(start, start + _BLOCK)
        first, second = tree.query(boxes[block])
        yield block, first + start, second


def _warn_of_near_misses(
    ids: pd.Index, first: np.ndarray, second: np.ndarray, gap: np.ndarray, meet: np.ndarray
) -> None:
    """Speak up if narrow gaps split the map, or cost it more than a twentieth of its links."""
    if meet.all():
        return
    links = from_pairs(first[meet], second[meet], 1, len(ids))
    pieces, piece = connected_components(links, directed=False)
    splitting = piece[first] != piece[second]
    if not splitting.any() and (~meet).sum() <= max(2, meet.sum() / 20):
        return
    at = np.argmax(splitting if splitting.any() else ~meet)
    effect = f"the map falls into {pieces:,} pieces" if splitting.any() else "they are not linked"
    message = (
        f"{(~meet).sum():,} pairs of polygons, such as {ids[first[at]]} and {ids[second[at]]}, "
        f"miss each other by at most {gap.max():.2g}, so {effect}. If they are neighbours, use "
        f"snap={_decimal(1.1 * gap.max())}"
    )
    if not meet.any():
        raise InputError(f"The weights have no links. {message}.")
    warn(f"{message}; if not, snap=0 confirms it.")


def _decimal(value: float) -> str:
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")
