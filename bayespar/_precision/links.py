"""Links that stay within groups: a graph cut to them, inverse distance, or an order."""

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, examples
from bayespar._io import limits
from bayespar._weights import Points, Weights
from bayespar._weights.points import EARTH_RADIUS_KM


def cut(weights: Weights, codes: np.ndarray) -> Weights:
    """The weights without their links between groups."""
    links = weights.sparse
    inside = np.repeat(codes, np.diff(links.indptr)) == codes[links.indices]
    if inside.all():
        return weights
    if not inside.any():
        raise InputError(
            "The weights are cut to the innermost groups, and no two units of one group are "
            "linked. Use wider weights, or pass group_weights= for links between groups."
        )
    links = links.copy()
    links.data *= inside
    links.eliminate_zeros()
    return Weights._adopt(links, weights.ids, f"{weights._origin}, then cut between groups")


def membership(codes: np.ndarray, count: int = 0) -> sparse.csr_array:
    """The (groups, units) matrix that sums within groups."""
    shape = max(count, codes.max() + 1), len(codes)
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), shape=shape)


def positions(codes: np.ndarray) -> np.ndarray:
    """Each unit's place in its group, from 0."""
    sizes, found = np.bincount(codes), np.empty(len(codes), int)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    found[np.argsort(codes, kind="stable")] = np.arange(len(codes)) - starts
    return found


def probes(codes: np.ndarray, most: int | None = None) -> np.ndarray:
    """Columns P with P_j P_j' = I in each group j; in expectation, past `most` units."""
    place = positions(codes)
    width = min(int(place.max()) + 1, most or len(place))
    found = np.zeros((len(place), width))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(place))
    found[np.arange(len(place)), place % width] = signs if width <= place.max() else 1
    return found


def pairs(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every ordered pair of units that share a group, each unit with itself too."""
    total = int((np.bincount(codes) ** 2).sum())
    limits.check_links(total, "Linking every pair within a group", "Use sparse weights.")
    members = membership(codes)
    both = sparse.coo_array(members.T @ members)
    return both.row, both.col


def inverse_distance(points: Points, codes: np.ndarray) -> Weights:
    """B[i, j] = 1 / distance for every two units of one group."""
    first, second = pairs(codes)
    first, second = first[first != second], second[first != second]
    xyz, ids = points.cartesian(), points.ids
    distance = np.linalg.norm(xyz[first] - xyz[second], axis=1)
    if len(same := np.flatnonzero((distance <= points.noise()) & (first < second))):
        assert ids is not None
        shown = examples((f"({ids[first[k]]}, {ids[second[k]]})" for k in same), len(same))
        raise InputError(
            f"Inverse distance is infinite between coincident points of one group: {shown}. "
            "Merge them, or pass weights such as Weights.knn."
        )
    if points.geographic:
        distance = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(distance / 2, 1))
    links = sparse.csr_array((1 / distance, (first, second)), shape=(len(xyz),) * 2)
    return Weights._adopt(links, ids, "All pairs within a group, weighted by inverse distance")


def backshift(codes: np.ndarray, ranks: np.ndarray) -> sparse.csr_array:
    """B[i, j] = 1 where j comes just before i in their group."""
    order = np.lexsort((ranks, codes))
    follows = np.flatnonzero(np.diff(codes[order]) == 0)
    ends = order[follows + 1], order[follows]
    return sparse.csr_array((np.ones(len(follows)), ends), shape=(len(codes),) * 2)


def blocks(matrix: sparse.csr_array, codes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The units (g, s) and dense blocks (g, s, s) of the groups of each size s."""
    sizes, place = np.bincount(codes), positions(codes)
    limits.check_links(int((sizes**2).sum()), "A dense block for each group", "Use smaller groups.")
    order, found = np.argsort(codes, kind="stable"), []
    for size in np.unique(sizes):
        units = order[sizes[codes[order]] == size]
        rows, stack = matrix[units].tocoo(), np.zeros((len(units), size))
        stack[rows.row, place[rows.col]] = rows.data
        found.append((units.reshape(-1, size), stack.reshape(-1, size, size)))
    return found
