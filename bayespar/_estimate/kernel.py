"""K_ij = max(0, 1 - d_ij / h_i), Kelejian and Prucha's (2007) kernel, a few rows at a time."""

from collections.abc import Iterator
from numbers import Integral, Real

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, require_count
from bayespar._weights import Points
from bayespar._weights.points import EARTH_RADIUS_KM

_BLOCK_PAIRS = 1_000_000
_SAMPLE = 500


class Kernel:
    """It links distinct places, and `codes` gives each row's.

    h is `bandwidth`, or each place's distance to the last of its nearest `neighbours`.
    """

    def __init__(self, points: Points, bandwidth: object, neighbours: object) -> None:
        from scipy.spatial import KDTree

        _, first, self.codes = np.unique(
            points.xy[:, 0] + 1j * points.xy[:, 1], return_index=True, return_inverse=True
        )
        self.geographic, self.size = points.geographic, len(first)
        self.neighbours, self.bandwidth = _read_width(bandwidth, neighbours, self.size)
        self.tree = KDTree(points.cartesian()[first], balanced_tree=False)

    def describe(self) -> str:
        if self.neighbours:
            return f"triangular, out to the last of the {self.neighbours:,} nearest places"
        return f"triangular, out to a distance of {self.bandwidth:g}{' km' * self.geographic}"

    def blocks(self) -> Iterator[tuple[np.ndarray, sparse.coo_array]]:
        """Some places with their rows of K, until all have come."""
        return self._blocks(self.tree.indices)

    def clusters(self) -> float:
        """About n^2 / sum(K): the number of equal clusters that would link as many pairs."""
        rows, some = np.bincount(self.codes), self.tree.indices[:: max(self.size // _SAMPLE, 1)]
        linked = sum(rows[places] @ (block @ rows) for places, block in self._blocks(some))
        return float(len(self.codes) * rows[some].sum() / linked)

    def _blocks(self, places: np.ndarray) -> Iterator[tuple[np.ndarray, sparse.coo_array]]:
        pairs = np.full(len(places), self.neighbours + 1)
        if not self.neighbours:
            pairs = self.tree.query_ball_point(
                self.tree.data[places], self._reach, return_length=True
            )
        cuts = np.flatnonzero(np.diff(np.cumsum(pairs) // _BLOCK_PAIRS)) + 1
        return ((own, self._rows(own)) for own in np.split(places, cuts))

    @property
    def _reach(self) -> float:
        """The bandwidth as a straight line."""
        angle = min(self.bandwidth / EARTH_RADIUS_KM, np.pi)
        return 2 * np.sin(angle / 2) if self.geographic else self.bandwidth

    def _distance(self, straight: np.ndarray) -> np.ndarray:
        if not self.geographic:
            return straight
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(straight / 2, 1))

    def _rows(self, places: np.ndarray) -> sparse.coo_array:
        from scipy.spatial import KDTree

        own = self.tree.data[places]
        if self.neighbours:
            straight, columns = self.tree.query(own, self.neighbours + 1)
            distances, rows = self._distance(straight), np.indices(columns.shape)[0]
            shares = distances / np.maximum(distances[:, -1:], np.finfo(float).tiny)
        else:
            pairs = KDTree(own).sparse_distance_matrix(
                self.tree, self._reach, output_type="ndarray"
            )
            rows, columns = pairs["i"], pairs["j"]
            shares = self._distance(pairs["v"]) / self.bandwidth
        entries = np.maximum(1 - shares, 0).ravel(), (rows.ravel(), columns.ravel())
        return sparse.coo_array(entries, (len(places), self.size))


def _read_width(bandwidth: object, neighbours: object, places: int) -> tuple[int, float]:
    if (bandwidth is None) == (neighbours is None):
        raise InputError(
            'cov="hac" needs to know how far the errors depend on each other. Pass either '
            "bandwidth=, a distance, or neighbours=, a number of nearest places."
        )
    if places < 2:
        raise InputError("All the rows lie at one place, which gives no spread. Check coords=.")
    if bandwidth is None:
        require_count("neighbours", neighbours, 1)
        assert isinstance(neighbours, Integral)
        if (count := int(neighbours)) >= places:
            raise InputError(f"neighbours={count} is too many for {places:,} places. Use fewer.")
        return count, 0.0
    if bandwidth is True or not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
        raise InputError(
            f"bandwidth={bandwidth!r} must be a positive distance: in the units of coords, or in "
            "kilometres on the globe."
        )
    return 0, float(bandwidth)
