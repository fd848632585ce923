"""Neighbours that touch: polygons, the cells of a grid and the steps of a series."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, choose
from bayespar._io import limits
from bayespar._weights.ids import show
from bayespar._weights.matrix import both_ways, from_pairs
from bayespar._weights.points import geometry_of


def check_count(name: str, value: Any) -> int:
    """Refuse anything but a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name}={value!r} is not valid. Use a whole number, 1 or more.")
    return int(value)


def grid(rows: int, cols: int, rule: str) -> sparse.csr_array:
    """Link cells across their sides (rook), their corners (bishop) or both (queen)."""
    choose("rule", rule, ("rook", "queen", "bishop"))
    n = check_count("rows", rows) * check_count("cols", cols)
    limits.check_units(n, "The grid")
    limits.check_links(n * (8 if rule == "queen" else 4), "The grid")
    cell = np.arange(n, dtype=np.int32).reshape(rows, cols)
    sides = [(cell[:, :-1], cell[:, 1:]), (cell[:-1], cell[1:])]
    corners = [(cell[:-1, :-1], cell[1:, 1:]), (cell[:-1, 1:], cell[1:, :-1])]
    pairs = {"rook": sides, "bishop": corners, "queen": sides + corners}[rule]
    first, second = (np.concatenate(end, axis=None) for end in zip(*pairs, strict=True))
    return both_ways(first, second, 1, n)


def series(n: int) -> sparse.csr_array:
    """Link each step to the one before."""
    limits.check_units(check_count("n", n), "The series")
    return from_pairs(np.arange(1, n), np.arange(n - 1), 1, n)


def contiguity(frame: Any, rule: str) -> sparse.csr_array:
    """Link polygons that meet, whether or not they have a vertex in common."""
    import shapely

    choose("rule", rule, ("queen", "rook"))
    geometry = geometry_of(frame)
    if geometry is None:
        raise InputError(
            "Contiguity needs a GeoDataFrame of polygons. Read a shapefile or a GeoPackage, or "
            "build weights from coordinates with Weights.knn or Weights.delaunay."
        )
    shapes = geometry.to_numpy()
    if (bad := (shapely.get_dimensions(shapes) != 2) | shapely.is_empty(shapes)).any():
        raise InputError(
            f"Contiguity needs polygons, and these units have none: {show(frame.index[bad])}. "
            "Drop them, or use Weights.knn or Weights.delaunay for points."
        )
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    first, second = first[first < second], second[first < second]
    if rule == "rook":
        # Disjoint interiors, and borders that meet in points alone.
        corner = shapely.relate_pattern(shapes[first], shapes[second], "F***0****")
        first, second = first[~corner], second[~corner]
    return both_ways(first, second, 1, len(shapes))
