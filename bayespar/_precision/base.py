"""What every precision Q(theta) provides. The base class is independence."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy import sparse

from bayespar._algebra.constraints import Constraints
from bayespar._algebra.data import Data, Numeric
from bayespar._design.rank import triangle
from bayespar._logdet import Determinant
from bayespar._precision.chebyshev import lagrange

if TYPE_CHECKING:
    from bayespar._precision.one_matrix import OneMatrix

Linear = Callable[[np.ndarray], np.ndarray]


def rows_times(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """diag(factors) values, for a vector or for columns."""
    return (factors * values.T).T


def same(a: sparse.csr_array, b: sparse.csr_array) -> bool:
    """Whether two matrices are equal to rounding error."""
    return bool(abs(a - b).max() <= 1e-10 * abs(a).max())


class Summand(NamedTuple):
    """outer' diag(phi[coefficient]) middle outer, where no `outer` is the identity.

    `units` names, for each row of `outer`, a unit of the group to which that row belongs.
    """

    middle: sparse.csr_array
    coefficient: np.ndarray | int
    outer: sparse.csr_array | None = None
    units: np.ndarray | slice = slice(None)


class Extrapolation(NamedTuple):
    """New levels are sum(weight * u[place]) over `pieces`, plus independent noise of `variance`.

    Weights and variances have a row for each draw, or one for all. In a product, the variance is a
    share of that which its first factor has at `units`.
    """

    pieces: list[tuple[np.ndarray, np.ndarray]]
    variance: np.ndarray
    units: np.ndarray | None = None


class Precision:
    """u ~ N(0, sigma2 Q(theta)^-1), with

        log|Q(theta)| / 2 = constant + power * log|I - sign * sum_k theta_k W_k|.

    Here Q is diag(case_weights). Vectors `u` and `z` are (n,) or (n, m), and theta is (K,).
    """

    variable = "rho"
    labels: tuple[str, ...] = ()
    """The coordinates of a vector parameter."""
    dimension: str | None = None
    """What a posterior calls those coordinates."""
    size = 0
    box = False
    """Whether a vector parameter is kept to a box within its region."""
    matrix: sparse.csr_array
    power = 0.0
    sign = 1.0
    filters: tuple[sparse.csr_array, ...] = ()
    couplings: tuple[sparse.csr_array, ...] = ()
    """Q = F' (diag(diagonal) - sum_k theta_k couplings_k) F, F = I - sum_k theta_k filters_k."""

    on_bound = "Look for a trend that the formula leaves out."
    """What to tell a user whose estimate lies on a bound."""

    sums_to_covariance = False
    """Whether `summands` give the inverse of Q, because that is the sparse one."""

    lender: "OneMatrix | None" = None
    """A panel's precision, if this is one period of it and has no parameters of its own."""

    def __init__(self, case_weights: np.ndarray) -> None:
        self.diagonal = case_weights

    @property
    def matrices(self) -> tuple[sparse.csr_array, ...]:
        """Each W that has a parameter of its own, or the one that all share."""
        return (self.matrix,)

    @property
    def curved(self) -> bool:
        """Whether the region is convex, and no box."""
        return False

    @property
    def constraints(self) -> Constraints:
        """What u must satisfy. Q and its determinant are then those within the constraints."""
        return Constraints.none(len(self.diagonal))

    @property
    def factors(self) -> list[tuple["Precision", int]]:
        """Those of a product, or itself, with the number of times that each determinant counts."""
        return [(self, 1)]

    def replaced(self, others: Mapping["Precision", "Precision"]) -> "Precision":
        """The same, with others in the place of some `factors`."""
        return others.get(self, self)

    def summands(self) -> list[Summand]:
        """Fixed sparse matrices that, weighted by `coefficients`, sum to Q."""
        own = sparse.diags_array(self.diagonal, format="csr")
        rest = [-coupling for coupling in self.couplings]
        halves = [own @ matrix for matrix in self.filters]
        rest += [-(half + half.T) for half in halves]
        for k, j in combinations_with_replacement(range(len(halves)), 2):
            product = self.filters[k].T @ halves[j]
            rest.append(product if k == j else product + product.T)
        return [Summand(sparse.csr_array(matrix), t) for t, matrix in enumerate([own, *rest])]

    @staticmethod
    def coefficients(theta: Numeric, data: Data) -> Numeric:
        """phi(theta), from `coefficient_data`."""
        return data.math.with_one(theta)

    def coefficient_data(self) -> dict[str, object]:
        return {}

    @property
    def owners(self) -> np.ndarray:
        """For each unit, the place in theta of the parameter that acts on it."""
        return np.zeros(len(self.diagonal), int)

    def jacobian_data(self) -> tuple[str, dict[str, object]]:
        """Which Op gives log|Q| / 2 less `constant` in a graph, and that Op's data."""
        if not self.size:
            return "none", {}
        if (spectrum := self.determinant.spectrum) is None:
            bands = getattr(self.determinant, "bands", None)
            return "bands", {"bands": bands, "power": self.power * self.determinant.copies}
        nodes, weights = self.sign * spectrum.nodes, self.power * spectrum.weights
        return "spectrum", {"nodes": nodes, "weights": weights}

    def log_jacobians(self, theta: np.ndarray) -> np.ndarray:
        """The same as a number, in one part for each group that has its own parameter."""
        return np.atleast_1d(self.power * self.determinant.value(self.sign * theta))

    @property
    def names(self) -> list[str]:
        return [f"{self.variable}[{label}]" for label in self.labels] or [self.variable] * self.size

    @cached_property
    def constant(self) -> float:
        return float(np.log(self.diagonal).sum() / 2)

    @property
    def determinant(self) -> Determinant:
        raise NotImplementedError

    @property
    def bounds(self) -> np.ndarray:
        """The least and greatest value of each parameter, (K, 2)."""
        return np.sort(self.sign * np.array([self.determinant.interval]))

    @property
    def artificial(self) -> np.ndarray:
        """Which of a single parameter's two bounds are no singularities: see `Determinant`."""
        return np.array(self.determinant.artificial)[:: int(self.sign)]

    @property
    def unit(self) -> float:
        """The size of a strong dependence: about 1, over any factor that multiplies W."""
        return 1.0

    def reach(self, theta: np.ndarray) -> np.ndarray:
        """How far points (..., K) lie from 0 towards the edge of the region, which is at 1."""
        lower, upper = self.bounds.T
        return np.maximum(theta / lower, theta / upper).max(axis=-1)

    @property
    def isotropic(self) -> np.ndarray:
        """The parameters that give every link the coefficient 1."""
        return np.ones(self.size)

    @property
    def equal_edge(self) -> np.ndarray:
        """The point of the edge at which every link has the same positive parameter."""
        return self.isotropic / self.reach(self.isotropic)

    def admits(self, theta: np.ndarray) -> bool:
        """Whether one point lies inside the region."""
        return bool(self.reach(theta) < 1)

    def is_valid(self, points: np.ndarray) -> np.ndarray:
        """Whether the model holds at points (m, K), even past an artificial or estimated bound."""
        inside = self.reach(points) < 1
        if inside.all() or not self.adaptive or self.labels or self.window is not None:
            return inside
        wider = self.restarted()
        wider.widen(points)
        return inside | (wider.reach(points) < 1)

    def widen(self, points: np.ndarray) -> None:
        """Move the bounds out to hold the points (m, K), as far as the model is valid."""
        self.determinant.widen(self.sign * points)

    def use_eigenvalues(self) -> None:
        """Find the ends of the interval from all the eigenvalues, if that is affordable."""

    @property
    def adaptive(self) -> bool:
        """Whether it is refined by use."""
        return False

    def restarted(self) -> Self:
        """The same precision before any refinement, so that no earlier call affects a result."""
        return self

    @property
    def approximate(self) -> bool:
        """Whether there is anything to `verify`, or an error to measure."""
        return False

    def contains(self, other: "Precision") -> bool:
        """Whether some value of the parameters gives the other's Q, up to a factor."""
        ours, theirs = self.diagonal, other.diagonal
        if len(ours) != len(theirs) or not np.allclose(ours / ours[0], theirs / theirs[0]):
            return False
        if type(other) is Precision:
            return True
        return type(self) is type(other) and same(self.matrix, other.matrix)

    def verify(self, points: np.ndarray) -> bool:
        """Verify every approximation around the points (m, K). True if anything changed."""
        return self.determinant.cover(self.sign * points)

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the summary."""
        if self.size != 1 or self.labels:
            return []
        return [(f"Range of {self.variable}", "{:.4g} to {:.4g}".format(*self.bounds[0]))]

    def precision(self, theta: np.ndarray) -> sparse.csr_array:
        """Q(theta)."""
        middle = sparse.diags_array(self.diagonal, format="csr")
        for value, coupling in zip(theta, self.couplings, strict=False):
            middle = middle - value * coupling
        if not self.filters:
            return middle
        outer = sparse.eye_array(len(self.diagonal), format="csr")
        for value, matrix in zip(theta, self.filters, strict=True):
            outer = outer - value * matrix
        return sparse.csr_array(outer.T @ middle @ outer)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(self.diagonal, u)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        return self.diagonal

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return rows_times(1 / self.diagonal, u)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Turn white noise into errors with covariance Q^-1."""
        return rows_times(self.diagonal**-0.5, z)

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """What is left of the errors once their neighbours are accounted for."""
        return u

    def innovation_precision(self, theta: np.ndarray) -> np.ndarray:
        """sigma2 over the variance of each innovation."""
        return self.diagonal

    def extrapolation(self, theta: np.ndarray, known: np.ndarray, new: np.ndarray) -> Extrapolation:
        """The levels at `new`, given the fitted ones at `known`. theta has rows of draws."""
        return Extrapolation([], np.ones((1, len(new))))

    def reduce(
        self, columns: np.ndarray, within: Linear = np.asarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Arrays L and R, (T, p, c), such that Z' Q Z = (sum_t phi_t L_t)' (sum_t phi_t R_t).

        phi is 1 followed by theta, and p does not grow with n. If effects were taken out of the
        columns, `within` takes them out of the columns' lags.
        """
        root = triangle(columns, roots=np.sqrt(self.diagonal))[None]
        return root, root

    def reduce_with_lag(self, columns: np.ndarray, within: Linear = np.asarray) -> np.ndarray:
        """R, (1 + K, p, c), where R_0 + sum_k rho_k R_k is a root of Z' A' D A Z."""
        lags = [within(matrix @ columns) for matrix in self.matrices]
        root = triangle(columns, *lags, roots=np.sqrt(self.diagonal))
        signs = np.array([1, *[-1] * len(lags)])
        return np.stack(np.split(root, len(signs), axis=1)) * signs[:, None, None]

    @property
    def window(self) -> np.ndarray | None:
        """Where the reduction is a series, not linear in theta: see `Reduced`."""
        return None

    def interpolation(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nodes (T, K) and weights (m, T) with Q(draw) = sum_t weight_t Q(node_t)."""
        if not self.size:
            return np.zeros((1, 0)), np.ones((len(draws), 1))
        nodes, weights = lagrange(draws[:, 0], degree=2)
        return nodes[:, None], weights


class Share(Precision):
    """A precision with one parameter from 0 up to 1, which it may reach if it is `closed`."""

    size, closed = 1, False

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[0.0, 1.0]])

    @property
    def artificial(self) -> np.ndarray:
        return np.zeros(2, bool)

    def reach(self, theta: np.ndarray) -> np.ndarray:
        return np.where(theta < 0, np.inf, theta * (1 - 1e-15 * self.closed)).max(axis=-1)
