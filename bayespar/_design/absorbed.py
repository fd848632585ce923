"""Effects with a free value for each level, which are taken out and never listed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayespar._logdet import factorise

_RIDGE = 1e-12


class Classes(NamedTuple):
    """One column's levels. In a balanced panel, `role` says if they are its units or its periods.

    "direct" effects are parameters that the likelihood is maximised over. "flat" ones are
    integrated out under a flat prior. "contrasts" is Lee and Yu's transformation, which is the same
    but for a lag's Jacobian.
    """

    name: str
    codes: np.ndarray
    levels: pd.Index
    role: Literal["unit", "time"] | None
    removal: Literal["contrasts", "flat", "direct"]

    def dummies(self) -> sparse.csr_array:
        arrays = np.ones(len(self.codes)), self.codes, np.arange(len(self.codes) + 1)
        return sparse.csr_array(arrays, (len(self.codes), len(self.levels)))


@dataclass(frozen=True, eq=False)
class Absorbed:
    """D mu, where D has a column for each level of each of `classes`. Contrasts come first.

    With `discounted`, they stand in for contrasts that a panel does not allow. Once they are flat,
    a lag's Jacobian then counts only for the share of the rows that they leave.
    """

    classes: tuple[Classes, ...]
    discounted: bool = False

    @cached_property
    def pinned(self) -> list[np.ndarray]:
        """For each column, the levels whose effect is 0 because the others determine it."""
        first, found = self.classes[0], [np.zeros(len(own.levels), bool) for own in self.classes]
        for own, pinned in zip(self.classes[1:], found[1:], strict=True):
            if first.role and own.role:
                pinned[0] = True
                continue
            shared = first.dummies().T @ own.dummies()
            graph = sparse.block_array([[None, shared], [shared.T, None]])
            labels = connected_components(graph, directed=False)[1][len(first.levels) :]
            pinned[np.unique(labels, return_index=True)[1]] = True
        if len(found) > 2:
            self._pin_the_rest(found)
        return found

    def _pin_the_rest(self, pinned: list[np.ndarray]) -> None:
        """Three columns can depend on each other in ways that only an elimination shows."""
        import qdldl

        free = np.flatnonzero(~np.concatenate(pinned))
        dummies = sparse.hstack([own.dummies() for own in self.classes], "csc")[:, free]
        gram = dummies.T @ dummies
        gram = sparse.csc_matrix(gram + sparse.diags_array(_RIDGE * gram.diagonal()))
        _, pivots, order = qdldl.Solver(gram).factors()
        lost = free[order[pivots < 1e-7 + 100 * _RIDGE * dummies.shape[0]]]
        for own, first in zip(pinned, np.cumsum([0, *map(len, pinned)]), strict=False):
            own[lost[(first <= lost) & (lost < first + len(own))] - first] = True

    def count(self, *removals: str) -> int:
        """The number of free effects that are removed in these ways, or in any."""
        each = zip(self.classes, self.pinned, strict=True)
        return sum(int((~p).sum()) for own, p in each if not removals or own.removal in removals)

    @property
    def balanced(self) -> bool:
        """Whether they are no more than a balanced panel's units and periods."""
        return all(own.role for own in self.classes)

    def with_role(self, role: str, *removals: str) -> Classes | None:
        """The units or the periods, if they are removed in one of these ways, or in any."""
        each = (own for own in self.classes if not removals or own.removal in removals)
        return next((own for own in each if own.role == role), None)

    def only(self, *removals: str) -> "Absorbed | None":
        own = tuple(own for own in self.classes if own.removal in removals)
        return Absorbed(own) if own else None

    def integrated(self) -> Self:
        """The same effects under flat priors."""
        each = (c._replace(removal="flat") if c.removal == "direct" else c for c in self.classes)
        return replace(self, classes=tuple(each))

    def dummies(self) -> sparse.csr_array:
        """D, of full rank."""
        each = zip(self.classes, self.pinned, strict=True)
        return sparse.hstack([own.dummies()[:, ~pinned] for own, pinned in each], "csr")

    def within(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """v - D (D' diag(weights) D)^-1 D' diag(weights) v, for a vector or for columns."""
        if len(self.classes) > 1 and not self.balanced:
            return residual_maker(self.dummies(), sparse.diags_array(weights))
        totals = [np.bincount(own.codes, weights) for own in self.classes]

        def demeaned(values: np.ndarray) -> np.ndarray:
            found = np.array(values, float)
            for column in found.reshape(len(found), -1).T:
                for own, total in zip(self.classes, totals, strict=True):
                    column -= (np.bincount(own.codes, weights * column) / total)[own.codes]
            return found

        return demeaned

    def jacobian_shares(self, of_lag: bool) -> tuple[float, int]:
        """s and m, such that the log-determinant f(rho) of all the rows becomes

        s f(rho) - m log(1 - rho r), where r is the sum of each row of W.
        """
        rows, removals = len(self.classes[0].codes), ["contrasts", *["flat"] * (not of_lag)]
        units, periods = (self.with_role(role, *removals) for role in ("unit", "time"))
        share = 1 - len(units.levels) / rows if units else 1.0
        roots = len(periods.levels) - bool(units) if periods else 0
        if of_lag and self.discounted:
            share -= self.count("flat") / rows
        return share, roots


def residual_maker(
    columns: sparse.csr_array, precision: sparse.sparray
) -> Callable[[np.ndarray], np.ndarray]:
    """v - C (C' Q C)^-1 C' Q v."""
    weighted = sparse.csr_array(columns.T @ precision)
    factor = factorise(weighted @ columns, symmetric=True)

    def once(values: np.ndarray) -> np.ndarray:
        return values - columns @ factor.solve(weighted @ values)

    # The normal equations lose digits of a large level, which a second pass restores.
    return lambda values: once(once(values))
