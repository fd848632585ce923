"""Weights that fall with distance: B[i, j] = K(d_ij / h_i), and 0 beyond the bandwidth h_i."""

from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, choose
from bayespar._weights.ids import show
from bayespar._weights.matrix import row_of_links, with_values
from bayespar._weights.neighbours import along_surface, nearest, within
from bayespar._weights.points import Points

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "triangular": lambda u: 1 - u,
    "epanechnikov": lambda u: 1 - u**2,
    "bisquare": lambda u: (1 - u**2) ** 2,
    "tricube": lambda u: (1 - u**3) ** 3,
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "uniform": np.ones_like,
}


def kernel_links(
    points: Points, bandwidth: float | None, k: int | None, kernel: str
) -> sparse.csr_array:
    """With one bandwidth for all, or with each unit's own, which takes in its k nearest."""
    choose("kernel", kernel, KERNELS)
    if (bandwidth is None) == (k is None):
        raise InputError(
            "Give either bandwidth=, one distance for all units, or k=, the number of neighbours "
            "to which each unit's bandwidth adapts."
        )
    if k is not None:
        links = nearest(points, k, 1, False, "keep", "Use a smaller k, or merge repeated points.")
        widths = _beyond(points, np.diff(links.indptr))
    else:
        number = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
        if not (bandwidth is not None and number and 0 < bandwidth < np.inf):
            raise InputError(f"bandwidth={bandwidth!r} is not valid. Use a positive distance.")
        links = within(points, bandwidth, 0, "Use a smaller bandwidth, or k=.")[0]
        widths = np.full(len(points.xy), float(bandwidth))
    links.sort_indices()
    xyz, rows = points.cartesian(), row_of_links(links)
    straight = np.sqrt(sum((axis[rows] - axis[links.indices]) ** 2 for axis in xyz.T))
    u = along_surface(points, straight) / widths[rows]
    # Rounding must not leave a pair at the bandwidth with a weight of 1e-16.
    u[along_surface(points, straight + points.noise()) >= widths[rows]] = 1
    if not (values := KERNELS[kernel](u)).any():
        raise InputError("No two points lie within the bandwidth. Use a wider one, or k=.")
    return with_values(links, values)


def _beyond(points: Points, counts: np.ndarray) -> np.ndarray:
    """Each unit's distance to the nearest point that is not among its `counts` nearest."""
    from scipy.spatial import KDTree

    xyz, n = points.cartesian(), len(counts)
    if len(full := np.flatnonzero(counts == n - 1)):
        raise InputError(
            "A bandwidth reaches the first point beyond the k nearest and their ties, and there is "
            f"none for {show(pd.Index(full) if points.ids is None else points.ids[full])}. Use a "
            "smaller k, or bandwidth=."
        )
    tree, found = KDTree(xyz, balanced_tree=False), np.empty(n)
    for count in np.unique(counts):
        units = tree.indices[counts[tree.indices] == count]
        found[units] = tree.query(xyz[units], [count + 2])[0][:, 0]
    return along_surface(points, found)
