"""Precisions whose eigenvalues are all known, group by group."""

import numpy as np
from scipy import sparse

from bayespar._precision.base import Precision


class Blockwise(Precision):
    """log|Q| / 2 = constant + sum_i weights_i log|1 - theta[node_owners_i] nodes_i|."""

    nodes: np.ndarray
    node_weights: np.ndarray
    node_owners: np.ndarray
    _bounds: np.ndarray
    size = 1

    def _number(
        self, matrix: sparse.csr_array, groups: np.ndarray, labels: list[str]
    ) -> np.ndarray:
        """Give each group that has links a parameter; or with no labels, give them one to share.

        Returns the place in theta of each group's parameter, or -1.
        """
        self.matrix, self.groups = matrix, groups
        linked = np.bincount(groups, np.diff(matrix.indptr)) > 0
        if labels:
            self.labels = tuple(label for label, own in zip(labels, linked, strict=True) if own)
            self.size, self.dimension = len(self.labels), "linked_group"
        places = np.where(linked, (np.cumsum(linked) - 1) * bool(labels), -1)
        self._owners = np.maximum(places, 0)[groups]
        return places

    @property
    def owners(self) -> np.ndarray:
        return self._owners

    @property
    def bounds(self) -> np.ndarray:
        return self._bounds.copy()

    @property
    def artificial(self) -> np.ndarray:
        return np.zeros(2, bool)

    def jacobian_data(self) -> tuple[str, dict[str, object]]:
        data: dict[str, object] = {"nodes": self.nodes[:, None], "weights": self.node_weights}
        return (
            ("groups", data | {"owners": self.node_owners}) if self.labels else ("spectrum", data)
        )

    def log_jacobians(self, theta: np.ndarray) -> np.ndarray:
        logs = np.log(np.abs(1 - theta[self.node_owners] * self.nodes))
        return np.bincount(self.node_owners, self.node_weights * logs, self.size)

    def _has_parameters_of(self, other: Precision) -> bool:
        """Whether units that share a parameter here share one in the other too."""
        linked = np.diff(self.matrix.indptr) > 0
        pairs = self.owners[linked] * len(linked) + other.owners[linked]
        return len(np.unique(pairs)) == self.size
