"""The Delaunay triangulation of distinct places, on a plane or on the unit sphere.

Two triangles abc and abd are Delaunay when their angles at c and d sum to at most pi. The sum is
exactly pi when the four places lie on one circle, and either diagonal would then do.
"""

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from bayespar._errors import InputError
from bayespar._weights.matrix import both_ways, from_pairs
from bayespar._weights.sizes import check_size

# Qhull's rounding grows with the square of the map's width, so it can misjudge edges that are
# shorter than this share of it.
_SHORT = 1e-4


def triangulate(
    places: np.ndarray, noise: float, keep_ties: bool
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the edges, and for each place the vertex that stands for it.

    `noise` is the length below which a difference is only rounding. With `keep_ties`, all places
    on one empty circle are linked.
    """
    m, vertex = len(places), np.arange(len(places))
    triangles = _round_the_globe(places) if places.shape[1] == 3 else None
    passing = np.zeros((0, 3), int)
    if triangles is None:
        places = _stereographic(places) if places.shape[1] == 3 else places
        if (chain := _along_a_line(places, noise)) is not None:
            return both_ways(chain[:-1], chain[1:], 1, m), vertex
        triangles, vertex = _by_qhull(places, noise) or _by_insertion(places, noise)
        triangles, passing = _without_slivers(places, triangles, noise)
    if keep_ties:
        edges = _on_common_circles(places, triangles, noise)
    else:
        edges = both_ways(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), 1, m).sign()
    if len(passing):
        sides = both_ways(passing[:, :2].ravel(), np.repeat(passing[:, 2], 2), 1, m)
        edges = (edges + sides).sign()
        edges = edges - edges.multiply(both_ways(passing[:, 0], passing[:, 1], 1, m).sign())
    return edges, vertex


def _round_the_globe(xyz: np.ndarray) -> np.ndarray | None:
    """Places in no one hemisphere have no outer edge: their triangles are their convex hull."""
    if len(xyz) < 4 or (xyz @ xyz.mean(axis=0)).min() > 1e-9:
        return None
    try:
        hull = spatial.ConvexHull(xyz)
    except spatial.QhullError:
        return None
    closed = hull.equations[:, 3].max() < -1e-9 and len(hull.vertices) == len(xyz)
    return hull.simplices if closed else None


def _stereographic(xyz: np.ndarray) -> np.ndarray:
    """Project from opposite the points' centre. Circles stay circles, so triangles stay valid."""
    centre = xyz.mean(axis=0)
    pole = centre / np.linalg.norm(centre) if centre.any() else np.array([0.0, 0.0, 1.0])
    across = np.linalg.svd(pole[None])[2][1:]
    return xyz @ across.T / np.maximum(1 + xyz @ pole, 1e-6)[:, None]


def _complex(xy: np.ndarray) -> np.ndarray:
    return xy[:, 0] + 1j * xy[:, 1]


def _along_a_line(xy: np.ndarray, noise: float) -> np.ndarray | None:
    """Return the order of places that lie on one line, or None."""
    if len(xy) < 3:
        return np.arange(len(xy))
    z = _complex(xy)
    # Measured from a central place, so that a far one does not flatten the rest.
    z = z - z[np.argmin(np.abs(z - complex(*np.median(xy, axis=0))))]
    radius = np.abs(z)
    z = z * np.conj(z[np.argmax(radius)]) / radius.max()
    if (np.abs(z.imag) > 2 * noise + 1e-10 * (radius + np.median(radius))).any():
        return None
    return np.argsort(z.real, kind="stable")


def _by_qhull(xy: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return triangles and vertices, or None if the places' scales are too many for Qhull."""
    try:
        mesh = spatial.Delaunay(xy - xy.mean(axis=0))
    except spatial.QhullError:
        return None
    z, vertex, triangles = _complex(xy), np.arange(len(xy)), mesh.simplices
    # Qhull adds a point of its own, which shows in the result only when rounding defeats it.
    if max(triangles.max(), mesh.coplanar[:, ::2].max(initial=0)) >= len(xy):
        return None
    # Qhull leaves out a point that it cannot tell from a vertex.
    vertex[mesh.coplanar[:, 0]] = mesh.coplanar[:, 2]
    corners = z[triangles]
    shortest = np.abs(corners - np.roll(corners, 1, axis=1)).min(axis=1)
    if np.abs(z - z[vertex]).max() > noise or shortest.min() <= noise:
        return None
    doubtful = shortest < _SHORT * np.ptp(xy, axis=0).max()
    beside = mesh.neighbors[doubtful]
    doubtful[beside[beside >= 0]] = True
    solid, _ = _without_slivers(xy, triangles[doubtful], noise)
    _, _, excess = _angle_sums(xy, solid, noise)
    return None if (excess > 1).any() else (triangles, vertex)


def _by_insertion(xy: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate with GEOS, which is slower but judges each triangle at its own scale."""
    import shapely

    tree = spatial.KDTree(xy)
    first, second = tree.query_pairs(noise, output_type="ndarray").T
    twins = from_pairs(first, second, 1, len(xy))
    label = connected_components(twins, directed=False)[1]
    kept = np.unique(label, return_index=True)[1]
    try:
        mesh = shapely.delaunay_triangles(shapely.multipoints(xy[kept]))
    except shapely.errors.GEOSException as error:
        raise InputError(
            f"The points cannot be triangulated ({error}). Look for a coordinate far from the "
            "rest, such as a code for a missing value, or use Weights.knn."
        ) from None
    corners = shapely.get_coordinates(mesh).reshape(-1, 4, 2)[:, :3]
    if len(corners) == 0:
        raise InputError(
            f"The {len(kept)} distinct points are too close to one line to be triangulated. "
            "Round the coordinates, or use Weights.knn."
        )
    return tree.query(corners)[1], kept[label]


def _without_slivers(
    xy: np.ndarray, triangles: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Split off the triangles that rounding makes of a straight outline.

    Each is returned as the two ends of its long side, and then the place that this side passes.
    """
    corners = _complex(xy)[triangles]
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)
    lengths = np.abs(opposite)
    flat = np.abs((opposite[:, 0] * np.conj(opposite[:, 1])).imag) <= noise * lengths.max(axis=1)
    return triangles[~flat], np.take_along_axis(triangles[flat], lengths[flat].argsort(axis=1), 1)


def _angle_sums(
    places: np.ndarray, triangles: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return pairs of adjacent triangles, and (sum of angles - pi) in units of its rounding."""
    apex, a, b = (np.roll(triangles, turn, axis=1).ravel() for turn in range(3))
    u, v = places[a] - places[apex], places[b] - places[apex]
    u_length, v_length = np.linalg.norm(u, axis=1), np.linalg.norm(v, axis=1)
    u, v = u / u_length[:, None], v / v_length[:, None]
    angle = 2 * np.arctan2(np.linalg.norm(u - v, axis=1), np.linalg.norm(u + v, axis=1))
    error = noise / u_length + noise / v_length + 4 * np.finfo(float).eps
    edge = np.minimum(a, b).astype(np.int64) * len(places) + np.maximum(a, b)
    order = np.argsort(edge)
    same = np.flatnonzero(np.diff(edge[order]) == 0)
    one, other = order[same], order[same + 1]
    return one // 3, other // 3, (angle[one] + angle[other] - np.pi) / (error[one] + error[other])


def _on_common_circles(places: np.ndarray, triangles: np.ndarray, noise: float) -> sparse.csr_array:
    """Merge the triangles that have one circumcircle, and link all corners of each face."""
    m = len(places)
    one, other, excess = _angle_sums(places, triangles, noise)
    tied = excess >= -1
    merged = from_pairs(one[tied], other[tied], 1, len(triangles))
    count, face = connected_components(merged, directed=False)
    entries = np.ones(triangles.size), (np.repeat(face, 3), triangles.ravel())
    corners = sparse.csr_array(entries, shape=(count, m))
    sizes = np.diff(corners.indptr).astype(np.int64)
    check_size(m, int(sizes @ (sizes - 2)), "Keeping ties", 'Use ties="break".')
    edges = (corners.T @ corners).sign()
    return sparse.csr_array(edges - sparse.diags_array(edges.diagonal()))
