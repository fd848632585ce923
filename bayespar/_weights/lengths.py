"""The length of the border that each two polygons share."""

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from bayespar._errors import InputError, examples, warn
from bayespar._weights.borders import (
    common_stretch,
    edges,
    identical_edges,
    near_edges,
    pair_codes,
)
from bayespar._weights.contiguity import Contacts, contacts
from bayespar._weights.matrix import both_ways
from bayespar._weights.neighbours import along_surface
from bayespar._weights.points import Points


def border_lengths(
    frame: pd.DataFrame | pd.Series, snap: float | None, geographic: bool | None
) -> tuple[sparse.csr_array, bool]:
    """Return the lengths between rook neighbours, and whether they are kilometres on the globe."""
    found = contacts(frame, "rook", snap, geographic)
    n, tolerance = len(found.shapes), found.rounding + float(snap or 0)
    # Shapes that are repeated across the date line would count their own borders twice.
    once = found.first < len(frame)
    first, second = found.first[once], found.second[once]
    start, end, owner = edges(found.shapes)
    one, other = identical_edges(start, end)
    between = owner[one] != owner[other]
    one, other = one[between], other[between]
    loose = np.ones(len(owner), bool)
    loose[one] = loose[other] = False
    whole = pd.Series(
        _measure(start[one], end[one], found.circle), pair_codes(owner[one], owner[other], n)
    )
    near = _near_lengths(start[loose], end[loose], owner[loose], tolerance, found.circle)
    totals = pd.concat([whole, near]).groupby(level=0).sum()
    lengths = totals.reindex(pair_codes(first, second, n), fill_value=0).to_numpy()
    uneven = np.bincount(owner[loose], minlength=n) > 0
    doubtful = (uneven[first] & uneven[second]) | (lengths == 0)
    _warn_of_overlaps(frame.index, found, first[doubtful], second[doubtful], tolerance)
    if not lengths.any():
        raise InputError(
            "No two polygons share a stretch of border. Close gaps and overlaps with snap=, or use "
            "Weights.contiguity."
        )
    links = both_ways(found.unit[first], found.unit[second], lengths, len(frame))
    return links, found.circle is not None


def _measure(start: np.ndarray, end: np.ndarray, circle: float | None) -> np.ndarray:
    """The distances between points that are given as complex numbers."""
    if circle is None:
        return np.abs(end - start)
    a, b = (
        Points(np.column_stack([z.real, z.imag]) * (360 / circle), None, True) for z in (start, end)
    )
    return along_surface(a, np.linalg.norm(a.cartesian() - b.cartesian(), axis=1))


def _near_lengths(
    start: np.ndarray,
    end: np.ndarray,
    owner: np.ndarray,
    tolerance: np.ndarray,
    circle: float | None,
) -> pd.Series:
    """Half of what each side of a pair has beside the other, by the pair's code."""
    one, other, reach = near_edges(start, end, owner, tolerance)
    one, other, reach = np.append(one, other), np.append(other, one), np.tile(reach, 2)
    low, high = common_stretch(start[one], end[one], start[other], end[other], reach)
    pairs = pair_codes(owner[one], owner[other], len(tolerance))
    stretches = pd.DataFrame({"pair": pairs, "edge": one, "low": low, "high": high})[high > low]
    stretches = stretches.sort_values(["pair", "edge", "low"])
    # A part of an edge counts once, however many of the other shape's edges lie near it.
    keys = [stretches["pair"], stretches["edge"]]
    covered = stretches["high"].groupby(keys).cummax().groupby(keys).shift(fill_value=0)
    low, high = (np.maximum(stretches[side], covered).to_numpy() for side in ("low", "high"))
    a, b = start[stretches["edge"]], end[stretches["edge"]]
    along = (b - a) / np.abs(b - a)
    halves = _measure(a + low * along, a + high * along, circle) / 2
    return pd.Series(halves, stretches["pair"].to_numpy())


def _warn_of_overlaps(
    ids: pd.Index, found: Contacts, first: np.ndarray, second: np.ndarray, tolerance: np.ndarray
) -> None:
    """Where two polygons overlap, their outlines part, and that stretch is not measured."""
    inside = shapely.relate_pattern(found.shapes[first], found.shapes[second], "T********")
    first, second = first[inside], second[inside]
    common = shapely.intersection(*(shapely.make_valid(found.shapes[at]) for at in (first, second)))
    allowed = np.maximum(tolerance[first], tolerance[second]) * shapely.length(common) / 2
    if len(deep := np.flatnonzero(shapely.area(common) > allowed)):
        pairs = (f"({ids[found.unit[first[k]]]}, {ids[found.unit[second[k]]]})" for k in deep)
        warn(
            f"Some polygons overlap, and have no border to measure where they do: "
            f"{examples(pairs, len(deep))}. Use a snap= as wide as the overlaps, or clean the map."
        )
