"""Neighbours of points: the nearest k, the Delaunay triangulation and distance bands."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, choose, examples
from bayespar._io.names import as_text
from bayespar._weights.lattices import check_count
from bayespar._weights.matrix import both_ways, from_pairs
from bayespar._weights.points import EARTH_RADIUS_KM, Points
from bayespar._weights.sizes import BYTES_PER_LINK, check_size, fits

QUERY_CELLS = 1_000_000
_SAMPLE = 2000
# Ranks and distances take more memory for each link than plain pairs do.
BYTES_PER_RANK = 72
_BYTES_PER_DISTANCE = 50


def sites(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Sort units by x, y and id. Return that order, and where in it each location starts."""
    order = np.lexsort(points.xy.T[::-1])
    xy = points.xy[order]
    new = np.append(True, (xy[1:] != xy[:-1]).any(axis=1))
    if points.ids is not None and not new.all():
        try:
            by_id = points.ids.argsort()
        except TypeError:
            by_id = as_text(points.ids).argsort()
        order = by_id[np.lexsort(points.xy[by_id].T[::-1])]
    return order, new


def check_decay(decay: object) -> float:
    """Refuse anything but a number in (0, 1]."""
    if not isinstance(decay, Real) or not 0 < float(decay) <= 1:
        raise InputError(f"decay={decay!r} is not valid. Use a number above 0 and at most 1.")
    return float(decay)


def nearest(
    points: Points,
    k: int,
    decay: float,
    symmetric: bool,
    ties: str,
    for_ties: str = 'Use ties="break".',
) -> sparse.csr_array:
    """Give the l-th nearest point the weight decay^(l - 1), up to l = k."""
    n, k = len(points.xy), check_count("k", k)
    choose("ties", ties, ("break", "keep"))
    if k >= n:
        raise InputError(f"k={k} needs more than {k} points, and there are {n}. Use a smaller k.")
    decay = check_decay(decay)
    check_size(n, n * k, f"k={k}", per_link=BYTES_PER_RANK)
    order, new = sites(points)
    starts = np.flatnonzero(new)
    if ties == "keep":
        crowds = np.diff(starts, append=n)
        check_size(n, int(crowds @ (crowds - 1)), "Keeping ties", for_ties, BYTES_PER_RANK)
        candidates = np.arange(n)
    else:
        # Only the first k + 1 units of a location can win a tie, however crowded it is.
        candidates = np.flatnonzero(np.arange(n) - starts[np.cumsum(new) - 1] <= k)
    order, parts, total = order.astype(np.int32), [], 0
    for row, col, rank in _ranked(points.cartesian()[order], candidates, k, ties, points.noise()):
        total += len(row)
        check_size(n, total, f"k={k}", for_ties, BYTES_PER_RANK)
        parts.append((order[row], order[col], decay**rank))
    rows, cols, values = map(np.concatenate, zip(*parts, strict=True))
    links = from_pairs(rows, cols, values, n)
    return links.maximum(links.T) if symmetric else links


def _ranked(
    xyz: np.ndarray, candidates: np.ndarray, k: int, ties: str, noise: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield blocks of (unit, neighbour, rank from 0), looking further while a tie is open."""
    from scipy.spatial import KDTree

    tree, n = KDTree(xyz[candidates], balanced_tree=False), len(xyz)
    pending, width = np.arange(n), k + 2
    while len(pending):
        width, unsettled = min(width, len(candidates)), []
        for units in np.array_split(pending, 1 + len(pending) * width // QUERY_CELLS):
            distance, found = tree.query(xyz[units], width)
            found = candidates[found]
            farther = np.diff(distance, prepend=0) > noise
            level = np.cumsum(farther, axis=1)
            level, found = np.divmod(np.sort(level * n + found, axis=1), n)
            other = found != units[:, None]
            rank = np.cumsum(other, axis=1) - other
            last = np.max(level, axis=1, where=other & (rank < k), initial=0)
            settled = (level[:, -1] > last) | (width == len(candidates))
            if ties == "keep":
                rank = np.maximum.accumulate(np.where(farther, rank, 0), axis=1)
            row, column = np.nonzero(other & (rank < k) & settled[:, None])
            yield units[row], found[row, column], rank[row, column]
            unsettled.append(units[~settled])
        pending, width = np.concatenate(unsettled), 2 * width


def delaunay(points: Points, ties: str) -> sparse.csr_array:
    """Triangulate the distinct locations, and give each unit the links of its location."""
    from bayespar._weights.triangulation import triangulate

    choose("ties", ties, ("break", "keep"))
    n = len(points.xy)
    order, new = sites(points)
    # Sorted input makes Qhull's choice among points on one circle independent of row order.
    places = points.cartesian()[order[new]]
    adjacent, vertex = triangulate(places, points.noise(), keep_ties=ties == "keep")
    site = vertex[np.cumsum(new) - 1]
    crowds = np.bincount(site, minlength=len(places))
    total = int(crowds @ (adjacent @ crowds + crowds - 1))
    check_size(n, total, "Delaunay on repeated locations", "Use Weights.knn.")
    members = sparse.csr_array((np.ones(n), (order, site)), shape=(n, len(places)))
    links = members @ (adjacent + sparse.eye_array(len(places))) @ members.T
    return sparse.csr_array(links - sparse.eye_array(n))


def within(
    points: Points,
    threshold: float | None,
    power: float,
    remedy: str = "Use a smaller threshold, or Weights.knn.",
) -> tuple[sparse.csr_array, float]:
    """Give each pair at a distance d up to the threshold the weight d^-power.

    Also return the threshold, which is found from the points if none is given.
    """
    from scipy.spatial import KDTree

    if not isinstance(power, Real) or not 0 <= float(power) < np.inf:
        raise InputError(f"power={power!r} is not valid. Use 0 for a band, 1 for 1/d, 2 for 1/d^2.")
    if threshold is not None and not (isinstance(threshold, Real) and float(threshold) > 0):
        raise InputError(f"threshold={threshold!r} is not valid. Use a positive distance.")
    xyz, n = points.cartesian(), len(points.xy)
    tree = KDTree(xyz, balanced_tree=False)
    if threshold is None:
        reach = np.inf if power else tree.query(xyz, 2)[0][:, 1].max()
        threshold = np.inf if power else float(along_surface(points, reach))
    elif points.geographic:
        reach = 2 * np.sin(min(float(threshold) / EARTH_RADIUS_KM, np.pi) / 2)
    else:
        reach = float(threshold)
    reach += points.noise() + 4 * np.finfo(float).eps * reach
    each = _BYTES_PER_DISTANCE if power else BYTES_PER_LINK
    if not fits(n, n * (n - 1), each):
        # A sample spread over the tree settles all but close calls, in a fraction of the time.
        sample = KDTree(xyz[tree.indices[:: max(n // _SAMPLE, 1)]])
        total = int(sample.count_neighbors(tree, reach)) * n // sample.n - n
        if fits(n, total // 2, each) and not fits(n, 4 * total, each):
            total = int(tree.count_neighbors(tree, reach)) - n
        check_size(n, total, "The distance band", remedy, each)
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    if not power:
        return both_ways(first, second, 1, n), threshold
    distance = np.linalg.norm(xyz[first] - xyz[second], axis=1)
    if len(same := np.flatnonzero(distance <= points.noise())):
        ids = np.arange(n) if points.ids is None else points.ids
        pairs = examples((f"({ids[first[k]]}, {ids[second[k]]})" for k in same), len(same))
        raise InputError(
            f"Inverse distance is infinite between coincident points: {pairs}. Merge them, or "
            "use power=0 or Weights.knn."
        )
    return both_ways(first, second, along_surface(points, distance) ** -float(power), n), threshold


def along_surface(points: Points, straight: np.ndarray | float) -> np.ndarray:
    """Turn distances between cartesian coordinates into true ones: kilometres, on the globe."""
    if not points.geographic:
        return np.asarray(straight)
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(straight / 2, 1))
