"""Neighbours of neighbours: the pairs whose shortest path has a given number of links."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, choose
from bayespar._weights.lattices import check_count
from bayespar._weights.sizes import check_size, fits

_SAMPLE = 100


def neighbour_orders(links: sparse.csr_array, most: int) -> Iterator[sparse.csr_array]:
    """The pairs whose shortest path has 1, 2, ... links, for as long as there are any."""
    from scipy.sparse.csgraph import connected_components

    step = ring = sparse.csr_array(links != 0)
    seen = sparse.eye_array(links.shape[0], dtype=bool, format="csr")
    piece = connected_components(step, directed=False)[1]
    reachable = np.bincount(piece)[piece]
    for order in range(1, most + 1):
        if not ring.nnz:
            return
        yield sparse.csr_array(ring, dtype=float)
        if order < most:
            seen = seen + ring
            # In a dense block every path leads back, at a cost that is cubic in its size.
            ring = sparse.diags_array(np.diff(seen.indptr) < reachable, dtype=bool) @ ring
            ring = sparse.csr_array(ring)
            _check_next(ring, step, seen, order + 1)
            ring = sparse.csr_array((ring @ step) > seen)


def _check_next(
    ring: sparse.csr_array, step: sparse.csr_array, seen: sparse.csr_array, order: int
) -> None:
    """Refuse an order that, with those below it, would not fit."""
    n = ring.shape[0]
    paths = ring @ np.diff(step.indptr).astype(float)
    if fits(n, seen.nnz + int(paths.sum())):
        return
    # Rows are sampled in proportion to their paths, so that a few hubs cannot be missed.
    rows = np.searchsorted(np.cumsum(paths), (np.arange(_SAMPLE) + 0.5) * paths.sum() / _SAMPLE)
    shares = [((ring[[i]] @ step) > seen[[i]]).nnz / paths[i] for i in rows]
    total = seen.nnz - n + int(paths.sum() * np.mean(shares))
    check_size(n, total, f"Neighbours up to order {order}", "Use a lower order, or fewer links.")


def higher_order(links: sparse.csr_array, k: int, up_to: bool) -> sparse.csr_array:
    """B[i, j] = 1 where the shortest path from i to j has k links, or with `up_to` at most k."""
    k = check_count("k", k)
    choose("up_to", up_to, (False, True))
    found, reached = sparse.csr_array(links.shape), 0
    for ring in neighbour_orders(links, k):
        found, reached = found + ring if up_to else ring, reached + 1
    if reached < k and not up_to:
        raise InputError(
            f"No two units are {k:,} links apart: the longest of the shortest paths has "
            f"{reached:,}. Use a lower order."
        )
    return found
