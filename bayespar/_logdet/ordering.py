"""An approximate minimum degree ordering that also gives the fronts of the elimination.

The method is that of Amestoy, Davis and Duff. Eliminating a unit links all its neighbours, and
that clique is kept as one *element*. Units with the same neighbours merge into one of greater
*weight*. Lists are rows of `lists`, elements first; a clique is a slice of `cliques`.
"""

import numpy as np

from .._jit import jit


@jit(nogil=True)
def minimum_degree(
    starts: np.ndarray, links: np.ndarray, most_work: float, stop: np.ndarray
) -> tuple:
    """Eliminate a symmetric pattern with no diagonal, until `most_work` or `stop[0]` ends it.

    Returns the work (inf if it gave up) and the pivots in order. By pivot: the pivot that absorbs
    its element, its weight, and the slice of its clique. Then the cliques as (unit, weight) rows,
    and for each unit the next one that is eliminated with it.
    """
    size = starts.size - 1
    lists = links.copy()
    table = np.zeros((14, size), np.int32)
    length, elements, weight, degree = table[0], table[1], table[2], table[3]
    parent, follower, tail, pivots = table[4], table[5], table[6], table[7]
    after, before, bucket, chain = table[8], table[9], table[10], table[11]
    inside, outside = table[12], table[13]
    head, seen = np.full(size + 1, -1, np.int32), np.zeros(size, np.int64)
    spans, cliques = np.zeros((size, 2), np.int64), np.empty((2 * size + links.size, 2), np.int32)
    gone = np.zeros(size, np.bool_)
    # A unit linked to a large share of the others would be revisited at every step: it goes last.
    crowded, hubs, hub = max(200, int(10 * np.sqrt(size))), 0, -1
    for i in range(size):
        length[i] = degree[i] = starts[i + 1] - starts[i]
        weight[i], tail[i] = 1, i
        parent[i] = follower[i] = bucket[i] = inside[i] = -1
        if length[i] > crowded:
            follower[i], hub, weight[i], hubs = hub, i, 0, hubs + 1
        else:
            _enlist(i, degree[i], head, after, before)
    left, least, count, used, stamp, work = size - hubs, 0, 0, 0, 0, hubs**3 / 3
    while left > 0:
        while head[least] < 0:
            least += 1
        p = head[least]
        _delist(p, least, head, after, before)
        if used + size + 1 > len(cliques):
            larger = np.empty((2 * len(cliques), 2), np.int32)
            for q in range(used):
                larger[q, 0], larger[q, 1] = cliques[q, 0], cliques[q, 1]
            cliques = larger

        # The new clique joins the pivot's own neighbours with the cliques that it belongs to.
        first, total, inside[p], gone[p] = used, 0, p, True
        for q in range(starts[p], starts[p] + length[p]):
            e, is_element = lists[q], q < starts[p] + elements[p]
            if is_element and parent[e] >= 0:
                continue
            for r in range(spans[e, 0] if is_element else 0, spans[e, 1] if is_element else 1):
                i = cliques[r, 0] if is_element else e
                if weight[i] > 0 and not gone[i] and inside[i] != p:
                    inside[i], cliques[used, 0] = p, i
                    used, total = used + 1, total + weight[i]
                    _delist(i, degree[i], head, after, before)
            if is_element:
                parent[e] = p

        # How much of each neighbouring element lies outside it.
        stamp += 1
        for r in range(first, used):
            i = cliques[r, 0]
            for q in range(starts[i], starts[i] + elements[i]):
                e = lists[q]
                if seen[e] != stamp:
                    seen[e], outside[e] = stamp, degree[e]
                outside[e] -= weight[i]

        # Prune each member's list, and bound its degree.
        for r in range(first, used):
            i = cliques[r, 0]
            end, reach, key, middle = starts[i], 0, 0, starts[i]
            for q in range(starts[i], starts[i] + length[i]):
                e = lists[q]
                if q < starts[i] + elements[i]:
                    if parent[e] < 0 and outside[e] == 0:
                        parent[e] = p
                    if parent[e] >= 0:
                        continue
                    reach, middle = reach + outside[e], middle + 1
                elif weight[e] > 0 and inside[e] != p and not gone[e]:
                    reach += weight[e]
                else:
                    continue
                lists[end], end, key = e, end + 1, key + e
            if reach == 0:
                total -= weight[i]
                _merge(p, i, weight, follower, tail)
                continue
            # The pivot or one of its elements has just left the list, so there is room.
            lists[end] = lists[middle]
            lists[middle] = p
            elements[i], length[i] = middle - starts[i] + 1, end - starts[i] + 1
            degree[i], outside[i] = min(degree[i], reach), key % size
            chain[i], bucket[outside[i]] = bucket[outside[i]], i

        # Members with equal lists have equal keys.
        for r in range(first, used):
            if weight[cliques[r, 0]] == 0:
                continue
            key = outside[cliques[r, 0]]
            i, bucket[key] = bucket[key], -1
            while i >= 0 and chain[i] >= 0:
                stamp += 1
                for q in range(starts[i], starts[i] + length[i]):
                    seen[lists[q]] = stamp
                j = chain[i] if weight[i] > 0 else -1
                while j >= 0:
                    q, end = starts[j], starts[j] + length[j]
                    if weight[j] > 0 and length[j] == length[i]:
                        while q < end and seen[lists[q]] == stamp:
                            q += 1
                        if q == end:
                            _merge(i, j, weight, follower, tail)
                    j = chain[j]
                i = chain[i]

        left, end, used = left - weight[p], used, first
        for r in range(first, end):
            i = cliques[r, 0]
            if weight[i] > 0:
                degree[i] = min(degree[i] + total, left) - weight[i]
                _enlist(i, degree[i], head, after, before)
                least = min(least, degree[i])
                cliques[used, 0], cliques[used, 1], used = i, weight[i], used + 1
        if hubs:
            cliques[used, 0], cliques[used, 1], used = hub, hubs, used + 1
        spans[p, 0], spans[p, 1], degree[p] = first, used, total
        pivots[count], count = p, count + 1
        rest = float(total + hubs)
        work += ((rest + weight[p]) ** 3 - rest**3) / 3
        if work + rest**3 / 3 > most_work or stop[0]:
            work = np.inf
            break
    if hubs:
        for r in range(count):
            if parent[pivots[r]] < 0:
                parent[pivots[r]] = hub
        pivots[count], count, weight[hub] = hub, count + 1, hubs
    return work, pivots[:count], parent, weight, spans, cliques[:used], follower


@jit()
def _enlist(i: int, degree: int, head: np.ndarray, after: np.ndarray, before: np.ndarray) -> None:
    after[i], before[i] = head[degree], -1
    if head[degree] >= 0:
        before[head[degree]] = i
    head[degree] = i


@jit()
def _delist(i: int, degree: int, head: np.ndarray, after: np.ndarray, before: np.ndarray) -> None:
    if after[i] >= 0:
        before[after[i]] = before[i]
    if before[i] >= 0:
        after[before[i]] = after[i]
    else:
        head[degree] = after[i]


@jit()
def _merge(i: int, j: int, weight: np.ndarray, follower: np.ndarray, tail: np.ndarray) -> None:
    """Append j's units to i's, so that every unit that was ever merged stays in one run."""
    follower[tail[i]], tail[i] = j, tail[j]
    weight[i], weight[j] = weight[i] + weight[j], 0


@jit(nogil=True)
def children_first(
    pivots: np.ndarray, parent: np.ndarray, follower: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pivots with each subtree in one run that ends at its root, and each unit's new place."""
    extent, free = np.zeros(parent.size, np.int64), np.zeros(parent.size, np.int64)
    for p in pivots:
        extent[p] += 1
        if parent[p] >= 0:
            extent[parent[p]] += extent[p]
    fronts, top = np.zeros(pivots.size, np.int64), pivots.size
    for r in range(pivots.size - 1, -1, -1):
        p = pivots[r]
        if parent[p] < 0:
            free[p], top = top - 1, top - int(extent[p])
        else:
            free[p] = free[parent[p]] - 1
            free[parent[p]] -= extent[p]
        fronts[free[p]] = p
    place, count = np.zeros(parent.size, np.int64), 0
    for p in fronts:
        while p >= 0:
            place[p], count, p = count, count + 1, follower[p]
    return fronts, place
