"""Precisions with a null space, which constraints remove: the intrinsic CAR and random walks."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayespar._algebra.constraints import Constraints
from bayespar._algebra.pattern import Factor, Symmetric
from bayespar._precision.base import Extrapolation, Precision, Share, Summand, rows_times, same
from bayespar._precision.laplacian import Eigenvalues, laplacian, map_facts, positive_eigenvalues
from bayespar._precision.summed import Summed
from bayespar._weights import Weights


class Intrinsic(Summed):
    """u ~ N(0, Q^+) with N u = 0, where Q is `matrix` times a factor for each component.

    With `scaled`, that factor makes the geometric mean of the variances 1 among the component's
    `typical` units, so that sigma means the same on any graph (Sorbye and Rue 2014).
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        constraints: Constraints,
        components: np.ndarray,
        scaled: bool,
        typical: slice = slice(None),
    ) -> None:
        super().__init__(np.ones(matrix.shape[0]))
        self.matrix, self._constraints, self.components = matrix, constraints, components
        self.scaled, self.typical = scaled, typical

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_factor"}

    @property
    def constraints(self) -> Constraints:
        return self._constraints

    @cached_property
    def _factor(self) -> Factor:
        return Symmetric(self.matrix, self.constraints).factorise()

    @cached_property
    def scales(self) -> np.ndarray:
        """The factor of each unit's component."""
        if not self.scaled:
            return np.ones(len(self.components))
        logs, own = np.log(self._factor.variances()[self.typical]), self.components[self.typical]
        return np.exp(np.bincount(own, logs) / np.bincount(own))[self.components]

    @cached_property
    def constant(self) -> float:
        logs = np.log(self.scales)
        return (
            float(self._factor.logdet + logs.sum() - (self.constraints.matrix**2 @ logs).sum()) / 2
        )

    def summands(self) -> list[Summand]:
        return [Summand(sparse.csr_array(sparse.diags_array(self.scales) @ self.matrix), 0)]

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(1 / self.scales, self._factor.solve(u))

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return rows_times(self.scales**-0.5, self._factor.colour(z))

    def contains(self, other: Precision) -> bool:
        if not isinstance(other, Intrinsic) or self.matrix.shape != other.matrix.shape:
            return False
        ratios = self.scales / other.scales
        return same(self.matrix, other.matrix) and np.allclose(ratios, ratios[0])


class Besag(Intrinsic):
    """The intrinsic CAR, on a graph's Laplacian. An island is independent, with variance 1."""

    def __init__(self, weights: Weights, scaled: bool = True) -> None:
        self.weights, graph = weights, laplacian(weights)
        matrix = sparse.csr_array(graph.matrix + sparse.diags_array(1.0 * graph.islands))
        super().__init__(matrix, graph.constraints, graph.components, scaled)
        self.linked = ~graph.islands

    def facts(self) -> list[tuple[str, str]]:
        count, islands = self.constraints.number, int((~self.linked).sum())
        text = "scaled" if self.scaled else "not scaled"
        text += ", sums to zero" + f" in each of {count:,} components" * (count > 1)
        text += f"; islands ({islands:,}) are independent, with variance sigma2" * bool(islands)
        return [("Intrinsic field", text), *map_facts(self.weights)]


class Mixing(Share):
    """BYM2's rho, the share of a field's variance that is `structured`. It has no matrix.

    The field is two terms, an intrinsic CAR and an independent one, whose variances rho divides.
    """

    closed = True
    on_bound = "At 0 the field is (1 | area), and at 1 it is icar(area). sample() weighs both."

    def __init__(self, structured: Besag, logdet: str) -> None:
        super().__init__(structured.diagonal)
        self.structured, self.exact = structured, logdet == "eigen"

    @cached_property
    def eigenvalues(self) -> Eigenvalues:
        """Those of the structured part's precision. An island's is 1, and is left out."""
        field = self.structured
        matrix = sparse.diags_array(1.0 * field.linked) @ field.summands()[0].middle
        return positive_eigenvalues(sparse.csr_array(matrix), field.constraints, self.exact)

    def facts(self) -> list[tuple[str, str]]:
        return []


class Walk(Intrinsic):
    """Independent differences of this `order`, over `steps` periods.

    Over the `fitted` periods it is scaled and has no level, nor at order 2 a slope.
    """

    def __init__(self, order: int, steps: int, fitted: slice) -> None:
        self.order, differences = order, sparse.eye_array(steps, format="csr")
        for _ in range(order):
            differences = differences[1:] - differences[:-1]
        periods = np.arange(steps)[fitted]
        trends = np.linalg.qr(np.vander(periods - periods.mean(), order, increasing=True)).Q.T
        # A zero in the middle of the slope's row keeps its place, as a family needs.
        ends = np.arange(order + 1) * len(periods)
        rows = sparse.csr_array((trends.ravel(), np.tile(periods, order), ends), (order, steps))
        matrix, together = sparse.csr_array(differences.T @ differences), np.zeros(steps, int)
        super().__init__(matrix, Constraints(rows, together[:order]), together, True, fitted)

    def extrapolation(self, theta: np.ndarray, known: np.ndarray, new: np.ndarray) -> Extrapolation:
        nearest = np.clip(new, known[0], known[-1])
        ahead, last = np.abs(new - nearest)[None], nearest - known[0]
        if self.order == 1:
            return Extrapolation([(last, np.ones(ahead.shape))], ahead / self.scales[0])
        variance = ahead * (ahead + 1) * (2 * ahead + 1) / 6 / self.scales[0]
        return Extrapolation([(last, 1 + ahead), (last - np.sign(new - nearest), -ahead)], variance)
