"""How a change spreads: A^-1 for a term and A^-1 V for its lag, where V lags the terms."""

from typing import Self, cast

import numpy as np
from scipy import sparse

from bayespar._errors import InputError
from bayespar._logdet import factorise
from bayespar._precision import Dependence, Precision, Simultaneous
from bayespar._precision.base import same
from bayespar._spec.spec import Spec
from bayespar._weights import scaled


def lag_alone(spec: Spec) -> tuple[Dependence, list[int]]:
    """The part of the dependence that moves the mean, and the places of any rho."""
    if spec.lag is not None and not isinstance(spec.lag, Simultaneous):
        raise InputError(
            "This model has a rho for each group, so it has no single table of impacts. Fit it "
            "with one rho for all groups."
        )
    place = spec.spatial[: spec.lag.size] if spec.lag else []
    return Dependence(Precision(spec.design.case_weights), spec.dependence.lag), place


class Multiplier:
    """Summaries of A^-1 and of A^-1 V, in two columns. Without Durbin terms, V is 0."""

    def __init__(self, lag: Simultaneous | None, durbin: sparse.csr_array) -> None:
        self.lag, self.durbin, self.size = lag, durbin, durbin.shape[0]
        each = enumerate(lag.matrices if lag is not None and durbin.nnz else ())
        self._shared = next((k for k, own in each if own is durbin or same(own, durbin)), None)

    @classmethod
    def of(cls, spec: Spec) -> Self:
        design, lag = spec.design, cast(Simultaneous | None, lag_alone(spec)[0].lag)
        weights = design.durbin_weights or design.weights
        if not design.lagged or weights is None:
            return cls(lag, sparse.csr_array((len(design.y),) * 2))
        return cls(lag, scaled(weights, design.scale).matrix)

    @property
    def is_traced(self) -> bool:
        """Whether the mean diagonals come from the log-determinant, and need no factorisation."""
        return self.lag is not None and (self._shared is not None or not self.durbin.nnz)

    def solve(self, rho: np.ndarray, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A^-1 values."""
        return values if self.lag is None else self.lag.solve(rho, values, transpose)

    def _spread(self, rho: np.ndarray, sums: np.ndarray, transpose: bool) -> np.ndarray:
        if self.lag is None or not sums.any():
            return sums
        # Row-standardised weights, islands and all, have their row sums as an eigenvector.
        images = [(own.T if transpose else own) @ sums for own in self.lag.matrices]
        roots = np.max(images, axis=1) / sums.max()
        if np.allclose(images, np.outer(roots, sums), rtol=1e-13, atol=0):
            return sums / (1 - rho @ roots)
        return self.solve(rho, sums, transpose)

    def sums(self, rho: np.ndarray, axis: int) -> np.ndarray:
        """Of each row (axis 1) or column (axis 0), (n, 2)."""
        lags = () if self.lag is None else self.lag.matrices
        each = [self._spread(rho, own.sum(axis=axis), axis == 0) for own in lags]
        own = np.ones(self.size) + sum(value * h for value, h in zip(rho, each, strict=True))
        if axis == 0:
            return np.column_stack([own, self.durbin.T @ own])
        if self._shared is not None:
            return np.column_stack([own, each[self._shared]])
        return np.column_stack([own, self._spread(rho, self.durbin.sum(axis=1), False)])

    def diagonals(self, rho: np.ndarray) -> np.ndarray:
        """(n, 2)."""
        lag, links = self.lag, self.durbin.tocoo()
        if lag is None or np.abs(rho).max() / lag.unit < 1e-9:
            return np.column_stack([np.ones(self.size), np.zeros(self.size)])
        if not links.nnz or (self._shared is not None and lag.size == 1):
            own = lag.resolvent.factor(rho).inverse_diagonal()
            return np.column_stack([own, (own - 1) / rho[0] if links.nnz else 0 * own])
        # Negligible entries put V's links in the pattern on which the inverse is computed.
        padded = lag.resolvent.shifted(rho) + 1e-40 * (self.durbin + self.durbin.T).sign()
        units = np.arange(self.size)
        rows, columns = np.append(units, links.col), np.append(units, links.row)
        own, beside = np.split(factorise(padded, False).inverse_at(rows, columns), [self.size])
        return np.column_stack([own, np.bincount(links.col, beside * links.data, self.size)])

    def mean_diagonals(self, rho: np.ndarray) -> np.ndarray:
        """(2,). The slope of log|A| in rho_k is -tr(A^-1 W_k)."""
        if self.lag is None or not self.is_traced:
            return self.diagonals(rho).mean(axis=0)
        traces = -self.lag.determinant.gradient(rho) / self.size
        return np.array([1 + rho @ traces, 0 if self._shared is None else traces[self._shared]])
