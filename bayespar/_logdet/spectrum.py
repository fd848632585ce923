"""A log-determinant as a weighted spectrum, and what every source of one offers."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Spectrum:
    """f(theta) = sum_j w_j log|1 - theta . nodes_j|.

    `nodes` is (J, K), real or complex, and `weights` is (J,). Methods take theta as (..., K).
    """

    nodes: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        nodes = np.array(self.nodes, complex if np.iscomplexobj(self.nodes) else float, order="C")
        weights = np.array(self.weights, float)
        if nodes.ndim != 2 or weights.shape != nodes.shape[:1]:
            raise ValueError("A spectrum needs nodes of shape (J, K) and weights of shape (J,).")
        for name, array in (("nodes", nodes), ("weights", weights)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def _gaps(self, theta: ArrayLike) -> np.ndarray:
        return 1 - np.asarray(theta, float) @ self.nodes.T

    def value(self, theta: ArrayLike) -> np.ndarray:
        """f, of shape (...)."""
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self._gaps(theta))) @ self.weights

    def gradient(self, theta: ArrayLike) -> np.ndarray:
        """-Re sum_j w_j nodes_j / (1 - theta . nodes_j), of shape (..., K)."""
        return -((self.weights / self._gaps(theta)) @ self.nodes).real

    def hessian(self, theta: ArrayLike) -> np.ndarray:
        """-Re sum_j w_j nodes_j nodes_j' / (1 - theta . nodes_j)^2, of shape (..., K, K)."""
        scaled = self.weights / self._gaps(theta) ** 2
        return -((scaled[..., None, :] * self.nodes.T) @ self.nodes).real


class Determinant:
    """f(theta) = log|I - sum_k theta_k W_k|, from one source.

    `spectrum` is the current best spectrum, finite on the whole admissible region. `interval` is
    that region when K = 1. `error` is the absolute error of f at the points last covered.

    `artificial` marks each end of the interval that is no singularity, but stands in for one that
    does not exist or could not be found.
    """

    spectrum: Spectrum | None
    interval: tuple[float, float]
    method: str
    error: float = 0.0
    copies = 1
    """How many periods have the matrices that were given."""
    artificial: tuple[bool, bool] = (False, False)

    @property
    def adaptive(self) -> bool:
        """Whether `cover` or `widen` can change it."""
        return any(self.artificial)

    def fork(self) -> Self:
        """A copy to refine, which shares with this one only results that no history affects."""
        return self

    def widen(self, points: ArrayLike) -> None:
        """Move the interval's ends out to hold the points, as far as I - rho W stays regular."""

    def _current(self) -> Spectrum:
        assert self.spectrum is not None
        return self.spectrum

    def value(self, theta: ArrayLike) -> np.ndarray:
        """f at theta (..., K), of shape (...)."""
        return self._current().value(theta)

    def exact(self, points: np.ndarray) -> np.ndarray:
        """f at points (m, K) by factorising, and NaN where it is undefined or out of reach."""
        return np.full(len(points), np.nan)

    def gradient(self, theta: ArrayLike) -> np.ndarray:
        """First derivatives, of shape (..., K)."""
        return self._current().gradient(theta)

    def hessian(self, theta: ArrayLike) -> np.ndarray:
        """Second derivatives, of shape (..., K, K)."""
        return self._current().hessian(theta)

    def cover(self, points: ArrayLike) -> bool:
        """Verify f on the convex hull of points (m, K), and say whether anything changed."""
        return False

    def error_sd(self, point: np.ndarray) -> float:
        """An estimate of |error of f| at one point (K,), verified or not, with no factorisation."""
        return 0.0

    def misfit(self, point: np.ndarray) -> float:
        """|error of f| by a factorisation, if the point (K,) may be too near the edge to cover."""
        return 0.0

    def error_of_sums(self, terms: np.ndarray) -> np.ndarray:
        """The same for other sums over `spectrum`, whose terms (m, J) are those at its nodes."""
        return np.zeros(len(terms))

    def describe(self) -> str:
        """One line for a summary."""
        return self.method


class JointDeterminant(Determinant):
    """f(delta) = log|I - sum_k delta_k S_k|, on the convex region g(delta) < 1.

    For symmetric S_k, g(v) is the largest eigenvalue of sum_k v_k S_k. `bands` holds the matrices
    when they are small enough to factorise at every evaluation, and `spectrum` is then None.
    """

    bands: np.ndarray | None = None

    @property
    def region(self) -> np.ndarray:
        """The S_k on a small basis of extreme eigenvectors, (K, m, m), which gives the same g.

        That of directed matrices is the faces of a polytope, (K, m, 1).
        """
        raise NotImplementedError

    def whole_region(self) -> np.ndarray:
        """Like `region`, but good to about 1e-3 in every direction at any size."""
        raise NotImplementedError

    def gauge(self, v: ArrayLike) -> np.ndarray:
        """g(v) for v of shape (..., K)."""
        raise NotImplementedError
