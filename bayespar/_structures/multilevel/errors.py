"""Errors that are independent between groups: e_j ~ N(0, sigma2_j Lambda_j(rho_j))."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayespar._logdet import factorise
from bayespar._logdet.eigen import real_interval
from bayespar._structures.base import OneMatrix, rows_times
from bayespar._structures.multilevel import links
from bayespar._structures.multilevel.marginal import grams

_PROBES = 256


class Errors:
    """Independent errors, with Lambda^-1 = Q = diag(case weights).

    `cells` gives each unit's group. Group j has the parameter `rho_of[j]`, or none if that is -1,
    and `bounds` has a row for each parameter. Methods take `rho` with one value for each group,
    and columns (n, c).
    """

    lagged = False
    """Whether the dependence is in the response, A y with A = I - rho W, and not in Q."""
    fixed = 0.0
    """The rho of a group that has no parameter."""
    shared: OneMatrix | None = None
    """The structure that gives the log-determinant, where one rho serves all groups."""
    matrix: sparse.csr_array | None = None

    def __init__(self, cells: np.ndarray, diagonal: np.ndarray) -> None:
        self.cells, self.diagonal, self.sizes = cells, diagonal, np.bincount(cells)
        self.rho_of, self._bounds = np.full(len(self.sizes), -1), np.zeros((0, 2))

    @property
    def count(self) -> int:
        """The number of parameters."""
        return int(self.rho_of.max()) + 1

    @property
    def bounds(self) -> np.ndarray:
        return self._bounds if self.shared is None else self.shared.bounds

    def _number(self, matrix: sparse.csr_array, per_group: bool) -> None:
        """Give one parameter to all the groups, or one to each that has links."""
        self.matrix = matrix
        linked = np.bincount(self.cells, np.diff(matrix.indptr)) > 0
        self.rho_of = np.where(linked, (np.cumsum(linked) - 1) * per_group, -1)

    def spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log|A| + log|Q| / 2 = constant + sum_i weights_i log|1 - rho[owners_i] nodes_i|."""
        return np.zeros(0), np.zeros(0), np.zeros(0, int)

    def reduce(self, columns: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        """The fields of `Marginal` that give each group's C' Q C. C's last column stems from y."""
        return {"terms": self._grams(columns, rows_times(self.diagonal, columns))[None]}

    def _grams(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        order = np.argsort(self.cells, kind="stable")
        return grams(left[order], right[order], np.cumsum(self.sizes) - self.sizes)

    def _linked(self, rho: np.ndarray, u: np.ndarray, transpose: bool = False) -> np.ndarray:
        """rho W u."""
        assert self.matrix is not None
        return rows_times(rho[self.cells], (self.matrix.T if transpose else self.matrix) @ u)

    def filter(self, rho: np.ndarray) -> sparse.csr_array:
        """A."""
        return sparse.eye_array(len(self.cells), format="csr")

    def filter_times(self, rho: np.ndarray, y: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A y."""
        return y - self._linked(rho, y, transpose) if self.lagged else y

    def spread(self, rho: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """A^-1 eta."""
        return factorise(self.filter(rho), symmetric=False).solve(eta) if self.lagged else eta

    def precision_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(self.diagonal, u)

    def precision_diagonal(self, rho: np.ndarray) -> np.ndarray:
        """The diagonal of A' Q A."""
        return self.diagonal

    def precision(self, rho: np.ndarray) -> sparse.csr_array:
        """Q."""
        return sparse.diags_array(self.diagonal, format="csr")

    def covariance_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(1 / self.diagonal, u)

    def colour(self, rho: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Turn white noise into errors with covariance Lambda."""
        return rows_times(self.diagonal**-0.5, z)

    def innovations(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        """What is left of the errors once their neighbours are accounted for."""
        return u

    def innovation_precision(self, rho: np.ndarray) -> np.ndarray:
        """sigma2 over the variance of each innovation."""
        return self.diagonal

    def probes(self, most: int | None = None) -> np.ndarray:
        """Columns P with P_j P_j' = I in each group; in expectation, past `most` units."""
        place = links.positions(self.cells)
        width = min(int(self.sizes.max()), most or len(place))
        found = np.zeros((len(place), width))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(place))
        found[np.arange(len(place)), place % width] = signs if width <= place.max() else 1
        return found

    def mean_variance(self, rho: np.ndarray) -> np.ndarray:
        """The mean of diag(Lambda) times the case weight, in each group."""
        if self.matrix is None:
            return np.ones(len(self.sizes))
        probes = self.probes(_PROBES)
        each = (probes * self.covariance_times(rho, probes)).sum(axis=1) * self.diagonal
        return np.bincount(self.cells, each) / self.sizes


class OnStructure(Errors):
    """Errors on one of the lattice structures, whose weights have no links between groups."""

    structure: OneMatrix
    matrix: sparse.csr_array

    def __init__(self, cells: np.ndarray, structure: OneMatrix, per_group: bool) -> None:
        super().__init__(cells, structure.diagonal)
        self.structure = structure
        self._number(structure.matrix, per_group)
        if not per_group:
            self.shared = structure
            return
        values: list[Any] = [None] * len(self.sizes)
        for units, stack in links.blocks(structure.matrix, cells):
            for cell, found, block in zip(
                cells[units[:, 0]], np.linalg.eigvals(stack), stack, strict=True
            ):
                values[cell] = found, block.sum(axis=1).max()
        self._values = [values[cell] for cell in np.flatnonzero(self.rho_of >= 0)]
        self._bounds = np.array([real_interval(*each) for each in self._values])

    def spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.shared is None:
            nodes = np.concatenate([values for values, _ in self._values])
            owners = np.repeat(np.arange(len(self.bounds)), self.sizes[self.rho_of >= 0])
            return nodes, np.full(len(nodes), self.structure.power), owners
        found = self.structure.determinant.spectrum
        assert found is not None
        owners = np.zeros(len(found.weights), int)
        return found.nodes[:, 0], self.structure.power * found.weights, owners


class Autoregressive(OnStructure):
    """e = rho W e + noise. With the backshift for W, it is AR(1)."""

    def _filter(self, rho: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(
            super().filter(rho) - sparse.diags_array(rho[self.cells]) @ self.matrix
        )

    def _moved(self, columns: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.matrix @ columns

    def reduce(self, columns: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        root, width = np.sqrt(self.diagonal), columns.shape[1]
        both = rows_times(root, np.column_stack([columns, self._moved(columns, y)]))
        all_ = self._grams(both, both)
        cross = all_[:, :width, width:]
        terms = all_[:, :width, :width], -cross - cross.mT, all_[:, width:, width:]
        return {"terms": np.stack(terms)}

    def innovations(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        return u - self._linked(rho, u)

    def precision_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        weighted = rows_times(self.diagonal, self.innovations(rho, u))
        return weighted - self._linked(rho, weighted, transpose=True)

    @cached_property
    def _squares(self) -> np.ndarray:
        return self.matrix.power(2).T @ self.diagonal

    def precision_diagonal(self, rho: np.ndarray) -> np.ndarray:
        return self.diagonal + rho[self.cells] ** 2 * self._squares

    def precision(self, rho: np.ndarray) -> sparse.csr_array:
        outer = self._filter(rho)
        return sparse.csr_array(outer.T @ super().precision(rho) @ outer)

    def covariance_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        factor = factorise(self._filter(rho), symmetric=False)
        return factor.solve(rows_times(1 / self.diagonal, factor.solve(u, transpose=True)))

    def colour(self, rho: np.ndarray, z: np.ndarray) -> np.ndarray:
        return factorise(self._filter(rho), symmetric=False).solve(super().colour(rho, z))


class RandomWalk(Autoregressive):
    """AR(1) with rho = 1."""

    fixed = 1.0

    def __init__(self, cells: np.ndarray, structure: OneMatrix) -> None:
        Errors.__init__(self, cells, structure.diagonal)
        self.matrix = structure.matrix

    spectrum = Errors.spectrum


class Lagged(Autoregressive):
    """y = rho W y + ..., with independent errors."""

    lagged = True
    filter = Autoregressive._filter
    innovations = Errors.innovations
    precision_times = Errors.precision_times
    precision = Errors.precision
    covariance_times = Errors.covariance_times
    colour = Errors.colour

    def _moved(self, columns: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.column_stack([np.zeros_like(columns[:, 1:]), self.matrix @ y])


class ConditionalErrors(OnStructure):
    """Q = diag(m) - rho B, as in the lattice CAR."""

    def reduce(self, columns: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        coupled = self._grams(columns, self.structure.couplings[0] @ columns)
        return {"terms": np.stack([super().reduce(columns, y)["terms"][0], -coupled])}

    def precision_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        coupled = rows_times(rho[self.cells], self.structure.couplings[0] @ u)
        return rows_times(self.diagonal, u) - coupled

    def precision(self, rho: np.ndarray) -> sparse.csr_array:
        coupled = sparse.diags_array(rho[self.cells]) @ self.structure.couplings[0]
        return sparse.csr_array(super().precision(rho) - coupled)

    def covariance_times(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        return factorise(self.precision(rho), symmetric=True).solve(u)

    def colour(self, rho: np.ndarray, z: np.ndarray) -> np.ndarray:
        return factorise(self.precision(rho), symmetric=True).colour(z)

    def innovations(self, rho: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(1 / self.diagonal, self.precision_times(rho, u))
