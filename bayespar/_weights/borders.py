"""Whether polygons share a stretch of border, when their vertices agree only to a tolerance."""

import numpy as np
import pandas as pd
import shapely


def share_border(
    shapes: np.ndarray, first: np.ndarray, second: np.ndarray, rounding: np.ndarray, snap: float
) -> np.ndarray:
    """Mark the pairs of shapes, with `first < second`, that meet in more than points.

    They do if their borders run together for over twice the tolerance, or if they overlap by
    more than it. A shape's tolerance is its `rounding` plus `snap`.
    """
    n, tolerance = len(shapes), rounding + snap
    start, end, owner = edges(shapes)
    one, other = identical_edges(start, end)
    long = np.abs(end[one] - start[one]) > 2 * rounding[owner[one]]
    # On a clean map this leaves only the outline, so the search for near edges is short.
    loose = np.ones(len(owner), bool)
    between = owner[one] != owner[other]
    loose[one[between]] = loose[other[between]] = False
    linked = np.append(
        pair_codes(owner[one[long]], owner[other[long]], n),
        _running_together(start[loose], end[loose], owner[loose], tolerance),
    )
    shared = pd.Index(pair_codes(first, second, n)).isin(linked)
    first, second = first[~shared], second[~shared]
    depth = np.maximum(tolerance[first], tolerance[second])
    shared[~shared] = _overlap(shapes[first], shapes[second], depth)
    return shared


def pair_codes(first: np.ndarray, second: np.ndarray, n: int) -> np.ndarray:
    """One number for each pair of shapes, whichever comes first."""
    return np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)


def edges(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two ends of every edge as complex numbers, the lesser first, and its shape."""
    rings, owner = shapes.copy(), np.arange(len(shapes))
    # The coordinates of a polygon without holes are already one ring.
    plain = (shapely.get_type_id(shapes) == 3) & (shapely.get_num_interior_rings(shapes) == 0)
    parts, whose = shapes[~plain], owner[~plain]
    while (shapely.get_type_id(parts) > 3).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        whose = whose[index]
    others, index = shapely.get_rings(parts, return_index=True)
    rings, owner = np.append(rings[plain], others), np.append(owner[plain], whose[index])
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    z = xy.view(complex).ravel()
    at = np.flatnonzero((ring[1:] == ring[:-1]) & (z[1:] != z[:-1]))
    backwards = z[at] > z[at + 1]
    return z[at + backwards], z[at + ~backwards], owner[ring[at]]


def identical_edges(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair equal edges by sorting on one number. A pair that this misses is found as near."""
    order = np.argsort((start * np.exp(1j) + end * np.exp(2j)).real)
    start, end = start[order], end[order]
    same = np.flatnonzero((start[1:] == start[:-1]) & (end[1:] == end[:-1]))
    return order[same], order[same + 1]


def near_edges(
    start: np.ndarray, end: np.ndarray, owner: np.ndarray, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pairs of two shapes' edges that may be within tolerance, and that tolerance."""
    margin = tolerance[owner]
    low, high = np.minimum(start.imag, end.imag), np.maximum(start.imag, end.imag)
    boxes = shapely.box(start.real - margin, low - margin, end.real + margin, high + margin)
    one, other = shapely.STRtree(boxes).query(boxes)
    keep = owner[one] < owner[other]
    one, other = one[keep], other[keep]
    return one, other, np.maximum(margin[one], margin[other])


def _running_together(
    start: np.ndarray, end: np.ndarray, owner: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Return the codes of the pairs of shapes whose edges stay within tolerance for a stretch."""
    n = len(tolerance)
    one, other, reach = near_edges(start, end, owner, tolerance)
    low, high = common_stretch(start[one], end[one], start[other], end[other], reach)
    length = high - low
    stretches = pd.DataFrame(
        {"pair": pair_codes(owner[one], owner[other], n), "one": one, "other": other}
    ).assign(length=length)[length > 0]
    # An edge counts once for a pair, however many of the other shape's edges lie near it.
    sides = [
        stretches.groupby(["pair", side])["length"].max().groupby("pair").sum()
        for side in ("one", "other")
    ]
    pairs = sides[0].index.to_numpy(np.int64)
    needed = 2 * np.maximum(tolerance[pairs // n], tolerance[pairs % n])
    return pairs[np.maximum(*sides).to_numpy() > needed]


def common_stretch(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From and to how far along ab the edge cd lies beside it: 0 unless all within reach."""
    length = np.abs(b - a)
    # Turn the plane so that ab runs from 0 along the real axis.
    c, d = ((z - a) * np.conj(b - a) / length for z in (c, d))
    ends = np.clip([c.real, d.real], 0, length)
    common = np.abs(ends[1] - ends[0])
    slope = np.divide((d - c).imag, (d - c).real, out=np.zeros(len(a)), where=common > 0)
    apart = np.abs(c.imag + slope * (ends - c.real)).max(axis=0)
    low, high = np.where(apart <= reach, np.sort(ends, axis=0), 0)
    return low, high


def _overlap(first: np.ndarray, second: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Mark the pairs whose common part has a longer outline than a square of side `depth`."""
    a, b = shapely.bounds(first), shapely.bounds(second)
    sides = np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])
    found = (sides.max(axis=1) > depth) & (sides.min(axis=1) >= 0)
    # Disjoint interiors, and borders that meet in points alone.
    found[found] = ~shapely.relate_pattern(first[found], second[found], "F***0****")
    common = shapely.intersection(*(shapely.make_valid(side[found]) for side in (first, second)))
    found[found] = shapely.length(common) > 4 * depth[found]
    return found
