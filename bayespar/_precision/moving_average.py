"""The spatial moving average."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebpts2, chebvander
from scipy import sparse

from bayespar._errors import warn
from bayespar._logdet import Revisions, factorise
from bayespar._precision.base import Linear, Precision, Summand, rows_times, same
from bayespar._precision.chebyshev import resolvent_interpolation, squeeze, stretch
from bayespar._precision.one_matrix import OneMatrix
from bayespar._precision.resolvent import Resolvent
from bayespar._precision.sar import Simultaneous
from bayespar._progress import progress

_EDGE = 4.5
"""The range of stretched rho. It stops 1e-4 of the interval short of each end, where a regressor
that spans the null space of I + rho W makes the likelihood unbounded."""
_WHOLE_RANGE_BELOW = 300
_TOLERANCE = 1e-7
_ALARM = 1e-4


class MovingAverage(OneMatrix):
    """u = (I + rho W) e, so that Q^-1 = (I + rho W) diag(case_weights)^-1 (I + rho W)'."""

    power = -1.0
    sign = -1.0
    sums_to_covariance = True
    coefficients = staticmethod(Simultaneous.coefficients)

    @cached_property
    def resolvent(self) -> Resolvent:
        return Resolvent(self.scaled)

    @cached_property
    def poles(self) -> tuple[float, float]:
        """The ends of the interval in which I + rho W is invertible."""
        lower, upper = self.determinant.interval
        return -upper, -lower

    @property
    def bounds(self) -> np.ndarray:
        return squeeze(np.array([[-_EDGE, _EDGE]]), *self.poles)

    def summands(self) -> list[Summand]:
        own = sparse.diags_array(1 / self.diagonal, format="csr")
        half = self.matrix @ own
        each = own, half + half.T, half @ self.matrix.T
        return [Summand(sparse.csr_array(matrix), t) for t, matrix in enumerate(each)]

    def contains(self, other: Precision) -> bool:
        if isinstance(other, MovingAverage):
            return super().contains(Precision(other.diagonal)) and same(self.matrix, other.matrix)
        return super().contains(other)

    def covariance(self, theta: np.ndarray) -> sparse.csr_array:
        """Q^-1, which is sparse."""
        smoother = sparse.eye_array(len(self.diagonal)) + theta[0] * self.matrix
        return sparse.csr_array(smoother @ sparse.diags_array(1 / self.diagonal) @ smoother.T)

    def precision(self, theta: np.ndarray) -> sparse.csr_array:
        raise NotImplementedError("A moving average has a dense precision. Use its covariance.")

    def innovations(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.resolvent.solve(-theta[0], u)

    def precision_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        weighted = rows_times(self.diagonal, self.innovations(theta, u))
        return self.resolvent.solve(-theta[0], weighted, transpose=True)

    def precision_diagonal(self, theta: np.ndarray) -> np.ndarray:
        return factorise(self.covariance(theta), symmetric=True).inverse_diagonal()

    def covariance_times(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        inner = rows_times(1 / self.diagonal, u + theta[0] * (self.matrix.T @ u))
        return inner + theta[0] * (self.matrix @ inner)

    def colour(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        shocks = super().colour(theta, z)
        return shocks + theta[0] * (self.matrix @ shocks)


class ReducibleMovingAverage(MovingAverage):
    """A moving average whose data can be reduced, though Q is dense and no polynomial in rho.

    The triangular root of Z' Q Z is interpolated, over a window of stretched rho that `verify`
    moves to where the likelihood has its mass.
    """

    _window: tuple[float, float] | None = None
    error = 0.0

    @property
    def _revisions(self) -> Revisions:
        return self.__dict__.setdefault("_window_revisions", Revisions())

    def restarted(self) -> Self:
        other = super().restarted()
        for name in ("_window", "_window_revisions", "poles", "error"):
            other.__dict__.pop(name, None)
        return other

    @property
    def _searching(self) -> bool:
        """True while a rough fit over the whole range serves only to find the maximum."""
        return self._window is None and len(self.diagonal) >= _WHOLE_RANGE_BELOW

    @property
    def window(self) -> np.ndarray:
        lower, upper = self._window or ((-2.5, 2.5) if self._searching else (-_EDGE, _EDGE))
        return np.array([*self.poles, (lower + upper) / 2, (upper - lower) / 2])

    def verify(self, points: np.ndarray) -> bool:
        with self._revisions:
            changes = super().verify(points), self._revisions.report(self._move_window(points))
        return any(changes)

    def _move_window(self, points: np.ndarray) -> bool:
        s = np.clip(stretch(points, *self.poles), -_EDGE, _EDGE)
        centre, half = self.window[2:]
        if not self._searching and np.abs(s - centre).max() <= half + 1e-12:
            return False
        # A search that ended on the window's edge has not seen the maximum yet.
        margin = 1.0 if abs(s[0, 0] - centre) > half - 1e-6 else max(np.ptp(s) / 2, 0.1)
        wanted = [s.min() - margin, s.max() + margin, *(self._window or ())]
        self._window = max(min(wanted), -_EDGE), min(max(wanted), _EDGE)
        return True

    def facts(self) -> list[tuple[str, str]]:
        text = f"interpolated in rho, error {self.error:.0e} in the likelihood"
        return super().facts() + [("Sum of squares", text)] * bool(self.error)

    def _root(self, s: float, columns: np.ndarray) -> np.ndarray:
        rho = squeeze(np.array([s]), *self.poles)
        (root,), _ = super().reduce(self.innovations(rho, columns))
        return rows_times(np.where(np.diag(root) < 0, -1.0, 1.0), root)

    def reduce(
        self, columns: np.ndarray, within: Linear = np.asarray
    ) -> tuple[np.ndarray, np.ndarray]:
        centre, half = self.window[2:]
        # With orthonormal columns, the error is measured against what is new in each.
        columns, triangle = np.linalg.qr(columns)
        roots: dict[float, np.ndarray] = {}
        with progress("Moving-average solves") as advance:
            # Each set of nodes holds the one before, and the new nodes check the old fit.
            for degree in (4, 8, 16, 32, 64, 128, 256):
                nodes = np.round(chebpts2(degree + 1), 15)
                for node in nodes:
                    if node not in roots:
                        roots[node] = self._root(centre + half * node, columns)
                        advance()
                values = np.stack([roots[node] for node in nodes])
                flat = values.reshape(len(nodes), -1)
                coarse = chebvander(nodes, degree // 2) @ chebfit(
                    nodes[::2], flat[::2], degree // 2
                )
                sizes = np.linalg.norm(values, axis=1, keepdims=True)
                miss = np.abs((coarse.reshape(values.shape) - values) / sizes).max()
                # Convergence is geometric, so doubling the degree about squares the error.
                self.error = len(columns) * max(miss**1.5, 1e-15)
                if self.error < _TOLERANCE or (self._searching and degree == 8):
                    break
        if self.error > _ALARM and not self._searching:
            warn(f"The moving average's likelihood is accurate only to {self.error:.1g}.")
        terms = chebfit(nodes, flat, degree).reshape(values.shape) @ triangle
        return terms, terms

    def interpolation(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = resolvent_interpolation(draws[:, 0], *self.poles)
        return nodes[:, None], weights
