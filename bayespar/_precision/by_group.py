"""One precision within each group, with a parameter of the group's own."""

import numpy as np
from scipy import sparse

from bayespar._logdet.eigen import real_interval
from bayespar._precision import links
from bayespar._precision.base import Precision, Summand
from bayespar._precision.blockwise import Blockwise
from bayespar._precision.one_matrix import OneMatrix
from bayespar._precision.sar import Simultaneous

_ONE = np.ones(1)


class ByGroup(Blockwise):
    """`shared`, whose weights have no links between groups, with rho_j in group j.

    That is `shared` at rho = 1, once each row of W is multiplied by its group's rho.
    """

    def __init__(self, shared: OneMatrix, groups: np.ndarray, labels: list[str]) -> None:
        super().__init__(shared.diagonal)
        self.shared, self.power = shared, shared.power
        self.coefficients = shared.coefficients  # type: ignore[method-assign]
        self.sums_to_covariance = shared.sums_to_covariance
        places = self._number(shared.matrix, groups, labels)
        self._bounds, nodes, owners = np.empty((self.size, 2)), [], []
        for units, stack in links.blocks(shared.matrix, groups):
            each = places[groups[units[:, 0]]], np.linalg.eigvals(stack), stack.sum(axis=2)
            for place, values, sums in zip(*each, strict=True):
                if place >= 0:
                    ends = shared.sign * np.array(real_interval(values, sums.max())[0])
                    self._bounds[place] = np.sort(ends)
                    nodes.append(shared.sign * values)
                    owners.append(np.full(len(values), place))
        self.nodes, self.node_owners = np.concatenate(nodes), np.concatenate(owners)
        self.node_weights = np.full(len(self.nodes), shared.power)

    def summands(self) -> list[Summand]:
        return [
            Summand(summand.middle, t and 1 + (t - 1) * self.size + self.owners)
            for t, summand in enumerate(self.shared.summands())
        ]

    def contains(self, other: Precision) -> bool:
        inner = other.shared if isinstance(other, ByGroup) else other
        return self.shared.contains(inner) and self._has_parameters_of(other)

    def _at(self, theta: np.ndarray) -> OneMatrix:
        return self.shared.with_rows_scaled(theta[self.owners])

    def _filter_at(self, theta: np.ndarray) -> Simultaneous:
        found = self._at(theta)
        assert isinstance(found, Simultaneous)
        return found

    def filter(self, theta: np.ndarray, u: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._filter_at(theta).filter(_ONE, u, transpose)

    def solve(self, theta: np.ndarray, u: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._filter_at(theta).solve(_ONE, u, transpose)

    def precision(self, theta: np.ndarray) -> sparse.csr_array:
        return self._at(theta).precision(_ONE)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._at(theta).precision_times(_ONE, u)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        return self._at(theta).precision_diagonal(_ONE)

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._at(theta).covariance_times(_ONE, u)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._at(theta).colour(_ONE, z)

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._at(theta).innovations(_ONE, u)
