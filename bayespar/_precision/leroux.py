"""The field of Leroux, Lei and Breslow, between independence and the intrinsic CAR."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayespar._precision.base import Precision, Share, Summand, same
from bayespar._precision.laplacian import Eigenvalues, laplacian, map_facts, positive_eigenvalues
from bayespar._precision.summed import Summed
from bayespar._weights import Weights


class Leroux(Share, Summed):
    """Q = rho R + (1 - rho) I, for the graph's Laplacian R. An island has precision 1 - rho."""

    power = 0.5
    on_bound = "At 0 the field is (1 | area), and near 1 it is icar(area)."

    def __init__(self, weights: Weights, logdet: str) -> None:
        super().__init__(np.ones(weights.n))
        self.weights, self.exact, self._laplacian = weights, logdet == "eigen", laplacian(weights)
        self.matrix = self._laplacian.matrix

    @cached_property
    def eigenvalues(self) -> Eigenvalues:
        if (key := ("Laplacian", self.exact)) not in self.weights._cache:
            found = positive_eigenvalues(self.matrix, self._laplacian.constraints, self.exact)
            self.weights._cache.setdefault(key, found)
        return self.weights._cache[key]

    def summands(self) -> list[Summand]:
        eye = sparse.eye_array(len(self.diagonal), format="csr")
        return [Summand(eye, 0), Summand(sparse.csr_array(self.matrix - eye), 1)]

    def jacobian_data(self) -> tuple[str, dict[str, object]]:
        nodes, weights, _ = self.eigenvalues
        weights = np.append(weights, self._laplacian.components.max() + 1)
        return "spectrum", {"nodes": 1 - np.append(nodes, 0)[:, None], "weights": weights / 2}

    def log_jacobians(self, theta: np.ndarray) -> np.ndarray:
        data = self.jacobian_data()[1]
        return np.atleast_1d(np.log1p(-np.asarray(data["nodes"]) @ theta) @ data["weights"])

    def contains(self, other: Precision) -> bool:
        if isinstance(other, Leroux) and len(self.diagonal) == len(other.diagonal):
            return same(self.matrix, other.matrix)
        return type(other) is Precision and super().contains(other)

    def facts(self) -> list[tuple[str, str]]:
        islands = [("Islands", "each is independent of the rest, with variance sigma2 / (1 - rho)")]
        return [
            ("Log-determinant", self.eigenvalues.describe()),
            *islands * bool(self._laplacian.islands.any()),
            *map_facts(self.weights),
        ]
