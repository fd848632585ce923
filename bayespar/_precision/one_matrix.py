"""What the precisions on one weights matrix share: its scaling and its log-determinant."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, choose
from bayespar._logdet import METHODS, Determinant, Repeated, determinant
from bayespar._precision.base import Precision
from bayespar._weights import Stacked, Weights, scaled

_EIGENVALUES_UP_TO = 2_500
_SORTED_UP_TO = 100_000


class OneMatrix(Precision):
    """A precision with one parameter on one scaled matrix W."""

    size = 1

    def __init__(
        self,
        weights: Weights,
        scale: str,
        logdet: str,
        case_weights: np.ndarray,
        variable: str = "rho",
    ) -> None:
        choose("logdet", logdet, METHODS)
        if not (isinstance(weights, Stacked) or weights.sparse.nnz):
            raise InputError("The weights have no links. Build them with a wider rule, or use OLS.")
        super().__init__(case_weights)
        self.weights, self.logdet, self.variable = weights, logdet, variable
        self.scaled = scaled(weights, scale)
        self.matrix = self.scaled.matrix
        if logdet == "eigen":
            # A request that cannot fit in memory is refused now, not at the first fit.
            _ = self.determinant

    def __getstate__(self) -> dict[str, object]:
        state = dict(self.__dict__)
        # A widened interval must travel with its estimate. The rest is large, and is made again.
        if "_own" in state and (self.approximate or not self.artificial.any()):
            del state["_own"]
        return state

    @cached_property
    def unit(self) -> float:
        # A power of two, so that the usual scales give exactly 1.
        linked = np.count_nonzero(np.diff(self.matrix.indptr))
        return float(2 ** np.round(np.log2(linked / self.matrix.sum())))

    @property
    def _periods(self) -> int:
        """The number of a panel's periods, if they all have the same weights; else 0."""
        weights = self.weights
        return len(weights.places) if isinstance(weights, Stacked) and weights.single else 0

    def on_units(self) -> Self:
        """The precision of the first of those periods, which shares this one's determinant."""
        assert isinstance(self.weights, Stacked) and self.weights.single is not None
        other, rows = copy(self), self.weights.places[0]
        for name in ("_own", "constant", "resolvent", "_last"):
            other.__dict__.pop(name, None)
        other.weights, other.lender, other.diagonal = self.weights.single, self, self.diagonal[rows]
        other.scaled = scaled(other.weights, self.scaled.name)
        other.matrix = other.scaled.matrix
        other.couplings = tuple(sparse.csr_array(c[rows][:, rows]) for c in self.couplings)
        return other

    def _unrefined(self, method: str) -> Determinant:
        """The determinant that every model on these weights starts from. It is never refined."""
        key, shared = ("determinant", self.scaled.name, method), self.weights._shared
        if key not in shared and self._periods:
            shared.setdefault(key, Repeated(self.on_units()._unrefined(method), self._periods))
        if key not in shared:
            known = self.scaled.balance, self.scaled.radius
            shared.setdefault(key, determinant(self.matrix, *known, method, self._order_of_ids()))
        return shared[key]

    def _order_of_ids(self) -> np.ndarray | None:
        """Models in any order of rows share a determinant, which must not depend on the first.

        On the largest maps sorting costs time, and moves a verified result only within its error.
        """
        ids = self.weights.ids
        if isinstance(self.weights, Stacked):
            return np.concatenate(self.weights.places)
        if ids.is_monotonic_increasing or (
            len(ids) > _SORTED_UP_TO and self.logdet != "stochastic"
        ):
            return None
        return (ids if ids.dtype.kind in "iuf" else ids.map(str)).argsort()

    @property
    def determinant(self) -> Determinant:
        """This precision's own fork."""
        if self.lender is not None:
            return cast(Repeated, self.lender.determinant).single
        if "_own" not in self.__dict__:
            self.__dict__.setdefault("_own", self._unrefined(self.logdet).fork())
        return self.__dict__["_own"]

    def use_eigenvalues(self) -> None:
        if self.logdet == "auto" and len(self.diagonal) <= _EIGENVALUES_UP_TO * (
            self._periods or 1
        ):
            self.__dict__["_own"] = self._unrefined("eigen").fork()

    @property
    def approximate(self) -> bool:
        return self.determinant.method in ("sparse", "stochastic") or self.window is not None

    def facts(self) -> list[tuple[str, str]]:
        return [*super().facts(), ("Log-determinant", self.determinant.describe())]

    def with_rows_scaled(self, factors: np.ndarray) -> Self:
        """The products and draws of diag(factors) W, for factors that are equal along any link."""
        other, scale = copy(self), sparse.diags_array(factors)
        other.matrix = sparse.csr_array(scale @ self.matrix)
        other.scaled = replace(self.scaled, matrix=other.matrix, radius=None)
        other.couplings = tuple(sparse.csr_array(scale @ c) for c in self.couplings)
        other.__dict__.pop("resolvent", None)
        return other

    @property
    def adaptive(self) -> bool:
        return self.window is not None or self._unrefined(self.logdet).adaptive

    def restarted(self) -> Self:
        if not self.adaptive:
            return self
        other = copy(self)
        other.__dict__.pop("_own", None)
        return other
