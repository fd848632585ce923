"""The simultaneous autoregression on several matrices."""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import cast

import numpy as np
from scipy import sparse

from bayespar._algebra.data import Data, Numeric
from bayespar._errors import InputError, choose, examples
from bayespar._logdet import METHODS, JointDeterminant, Repeated, directed_determinant
from bayespar._precision.base import Precision, same
from bayespar._precision.resolvent import Resolvent
from bayespar._precision.sar import Simultaneous
from bayespar._weights import Weights
from bayespar._weights.named import Named


class Combined(Simultaneous):
    """u = sum_k rho_k W_k u + e. It has `matrices`, and no one `matrix`."""

    on_bound = (
        "Several matrices have a region that may stop short of the last valid rho. Look for a "
        "trend that the formula leaves out, or for two matrices that are nearly the same."
    )

    def __init__(
        self,
        weights: Named,
        scale: str,
        logdet: str,
        case_weights: np.ndarray,
        variable: str = "rho",
    ) -> None:
        choose("logdet", logdet, METHODS)
        Precision.__init__(self, case_weights)
        self.weights, self.logdet, self.variable, self._scale = weights, logdet, variable, scale
        self.labels, self.size = tuple(weights.parts), len(weights.parts)
        if empty := [name for name, part in weights.parts.items() if not part.sparse.nnz]:
            raise InputError(f"The weights {examples(empty)} have no links. Leave them out.")
        self.each = [
            Simultaneous(part, scale, "auto", case_weights) for part in weights.parts.values()
        ]
        self._require_independent()
        if logdet == "eigen":
            _ = self.determinant

    def _require_independent(self) -> None:
        gram = np.array([[a.multiply(b).sum() for a in self.matrices] for b in self.matrices])
        values, vectors = np.linalg.eigh(gram / np.sqrt(np.outer(*[np.diag(gram)] * 2)))
        if values[0] < 1e-10:
            names = np.array(self.labels)[np.abs(vectors[:, 0]) > 1e-4]
            raise InputError(
                f"Once scaled, one of the weights {examples(names)} is a multiple or a sum of the "
                "others, so their rho cannot be told apart. Leave one out."
            )

    @property
    def dimension(self) -> str:  # type: ignore[override]
        return "weights" if self.variable == "rho" else "error_weights"

    @property
    def curved(self) -> bool:
        return True

    @property
    def matrices(self) -> tuple[sparse.csr_array, ...]:
        return tuple(part.matrix for part in self.each)

    @cached_property
    def resolvent(self) -> Resolvent:
        return Resolvent(*(part.scaled for part in self.each))

    @cached_property
    def unit(self) -> float:
        return min(part.unit for part in self.each)

    @staticmethod
    def coefficients(theta: Numeric, data: Data) -> Numeric:
        first, second = (theta[..., data(side, 1, "int64")] for side in ("first", "second"))
        return data.math.with_one(data.math.join([theta, first * second]))

    def coefficient_data(self) -> dict[str, object]:
        return dict(zip(("first", "second"), np.triu_indices(self.size), strict=True))

    def _unrefined(self, method: str) -> JointDeterminant:
        key, cache = ("joint determinant", self._scale, method), self.weights._cache
        if key not in cache:
            first, periods = self.each[0], min(part._periods for part in self.each)
            each = [part.on_units() if periods else part for part in self.each]
            order = (each[0] if periods else first)._order_of_ids()
            radii = [part.scaled.radius for part in each]
            found = directed_determinant([part.matrix for part in each], radii, method, order)
            cache.setdefault(key, Repeated(found, periods) if periods else found)
        return cache[key]

    @property
    def determinant(self) -> JointDeterminant:
        return cast(JointDeterminant, super().determinant)

    @property
    def bounds(self) -> np.ndarray:
        return np.tile([-np.inf, np.inf], (self.size, 1))

    def reach(self, theta: np.ndarray) -> np.ndarray:
        return self.determinant.gauge(theta)

    def is_valid(self, points: np.ndarray) -> np.ndarray:
        inside = self.reach(points) < 1
        if inside.all():
            return inside
        wider = self.restarted()
        wider.determinant.widen(points[~inside])
        return inside | (wider.reach(points) < 1)

    def contains(self, other: Precision) -> bool:
        if not isinstance(other, Simultaneous):
            return super().contains(other)
        return super().contains(Precision(other.diagonal)) and all(
            any(same(ours, theirs) for ours in self.matrices) for theirs in other.matrices
        )

    def interpolation(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        corners = np.vstack([np.zeros(self.size), np.eye(self.size) / 2])
        nodes = np.array([a + b for a, b in combinations_with_replacement(corners, 2)])

        def quadratics(points: np.ndarray) -> np.ndarray:
            linear = np.column_stack([np.ones(len(points)), points])
            first, second = np.triu_indices(self.size + 1)
            return linear[:, first] * linear[:, second]

        return self.unit * nodes, quadratics(draws / self.unit) @ np.linalg.inv(quadratics(nodes))


def simultaneous(
    weights: Weights, scale: str, logdet: str, case_weights: np.ndarray
) -> Simultaneous:
    """That on one matrix, or on several."""
    if isinstance(weights, Named):
        return Combined(weights, scale, logdet, case_weights)
    return Simultaneous(weights, scale, logdet, case_weights)
