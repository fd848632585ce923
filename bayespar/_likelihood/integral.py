"""Laplace's approximation to the integral over a count model's effects.

With eta = offset + X beta + C u, C = Z Lambda and u ~ N(0, K^-1), expand about the mode of u:

    log p(y) ~ log p(y | mode) - mode' K mode / 2 + log|K| / 2 - log|P| / 2,   P = K + C' H C,

where H holds minus the second derivatives of log p(y_i | eta_i).
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from scipy import sparse

from bayespar._algebra.data import Numeric
from bayespar._graph.ops import Smooth
from bayespar._logdet import Factor, factorise
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term, by_rows, loadings, starts

_NEWTON_STEPS = 200


class Mode(NamedTuple):
    """The u that is most probable at one point, with eta, C's values and the factorised P there."""

    u: np.ndarray
    eta: np.ndarray
    loadings: np.ndarray
    factor: Factor


class _NoEffects(Factor):
    logdet = 0.0


class Integral:
    """One data set's integral, at a point that joins these parts.

    They are beta's working value; for each term, the entries of Lambda and then the coefficients
    of its precision; and the dispersion, if there is one.
    """

    def __init__(self, spec: Spec) -> None:
        assert spec.family is not None
        design, seen, self.family = spec.design, spec.seen, spec.family
        self.y, self.trials, self.offset = design.y[seen], spec.trials[seen], design.offset[seen]
        self.x, self.size = design.x[seen] @ spec.coefficients.change, int(starts(spec.terms)[-1])
        self.columns, self.z = loadings([term.on_rows(seen) for term in spec.terms], len(seen))
        roots, prior, place, width = [np.zeros((3, 0), int)], [np.zeros((4, 0))], self.x.shape[1], 0
        for term, first in zip(spec.terms, starts(spec.terms), strict=False):
            pattern, q = np.transpose(term.covariance.shape.pattern), term.z.shape[1]
            roots.append(np.vstack([width + pattern, place + np.arange(pattern.shape[1])]))
            place, width = place + pattern.shape[1], width + q
            for summand in term.between.summands():
                own = sparse.kron(summand.middle, sparse.eye_array(q), "coo")
                prior.append(
                    np.stack([first + own.row, first + own.col, np.full(own.nnz, place), own.data])
                )
                place += 1
        self._roots, (*self._prior, self._values) = np.hstack(roots), np.hstack(prior)
        rows, columns, _ = self._prior = [part.astype(np.int64) for part in self._prior]
        pairs = (self.columns[:, :, None] * self.size + self.columns[:, None, :]).ravel()
        keys, places = np.unique(np.append(rows * self.size + columns, pairs), return_inverse=True)
        self._prior_places = places[: len(rows)]
        self._pair_places = places[len(rows) :].reshape(len(seen), width, width)
        self._at = np.divmod(keys, max(self.size, 1))
        self._starts = np.searchsorted(self._at[0], np.arange(self.size + 1))
        self._last: Mode | None = None

    def afresh(self) -> Self:
        """A copy that remembers no mode, so that no earlier call affects a result."""
        other = copy(self)
        other._last = None
        return other

    def _matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self._at[1], self._starts), (self.size,) * 2)

    def _precision(self, point: np.ndarray) -> sparse.csr_array:
        """K, on the pattern of P."""
        scaled = point[self._prior[2]] * self._values
        return self._matrix(np.bincount(self._prior_places, scaled, len(self._at[0])).astype(float))

    def root(self, point: np.ndarray) -> np.ndarray:
        """Each term's Lambda, along a diagonal."""
        found = np.zeros((self.z.shape[1],) * 2)
        found[self._roots[0], self._roots[1]] = point[self._roots[2]]
        return found

    def given(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The trials and the dispersion."""
        return self.trials, point[-1] * self.family.dispersed if len(point) else 0.0

    def mode(self, point: np.ndarray) -> Mode:
        """Newton's method from the last mode, or from zero if that is more probable."""
        trend, values = self.offset + self.x @ point[: self.x.shape[1]], self.z @ self.root(point)
        if not self.size:
            return Mode(np.zeros(0), trend, values, _NoEffects())
        given, prior = self.given(point), self._precision(point)
        c = by_rows(self.columns, values, self.size)
        products, transposed = values[:, :, None] * values[:, None, :], c.T

        def density(u: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                total = (
                    self.family.kernel(self.y, trend + c @ u, *given).sum() - u @ (prior @ u) / 2
                )
            return -np.inf if np.isnan(total) else float(total)

        factorised = self._last.factor.refactor if self._last else lambda p: factorise(p, True)
        u = max([np.zeros(self.size), *([self._last.u] if self._last else [])], key=density)
        value, change = density(u), np.inf
        for _ in range(_NEWTON_STEPS):
            eta = trend + c @ u
            first, second, _ = self.family.slopes(self.y, eta, *given)
            if not np.isfinite(second.sum()):
                break
            weighted = (second[:, None, None] * products).ravel()
            added = np.bincount(self._pair_places.ravel(), weighted, len(prior.data))
            factor = factorised(self._matrix(prior.data + added))
            factorised = factor.refactor
            step = factor.solve(transposed @ first - prior @ u)
            previous, change = change, np.abs(moved := c @ step).max()
            # Each step squares the error, so the one after a small one leaves only rounding.
            if change < 1e-12 or previous < 1e-7:
                self._last = Mode(u + step, eta + moved, values, factor)
                return self._last
            share = min(1.0, 5 / change)
            while (found := density(u + share * step)) < value and share * change > 1e-3:
                share /= 2
            u, value = u + share * step, found
        raise np.linalg.LinAlgError("The effects have no mode.")

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """All of log p(y) but log|K| / 2, and its gradient; -inf where there is no mode."""
        try:
            u, eta, values, factor = self.mode(point)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(point))
        family, given, columns = self.family, self.given(point), self.columns
        value = (family.constant(self.y, *given) + family.kernel(self.y, eta, *given)).sum()
        value -= (u @ (self._precision(point) @ u) + factor.logdet) / 2

        # The mode moves with the point, and that matters only through H in log|P|.
        inverse = factor.inverse_at(*self._at, often=True) if self.size else np.zeros(0)
        first, second, third = family.slopes(self.y, eta, *given)
        spread = np.einsum("iab,ib->ia", inverse[self._pair_places], values)
        variances = (spread * values).sum(axis=1)
        pull = -third * variances / 2
        adjoint = factor.solve(
            np.bincount(columns.ravel(), (pull[:, None] * values).ravel(), self.size)
        )
        moved = (adjoint[columns] * values).sum(axis=1)
        of_eta = first + pull - second * moved
        of_values = (
            of_eta[:, None] * u[columns]
            + first[:, None] * adjoint[columns]
            - second[:, None] * spread
        )
        rows, others, places = self._prior
        each = (u / 2 + adjoint)[rows] * u[others] + inverse[self._prior_places] / 2
        gradient = -np.bincount(places, each * self._values, len(point)).astype(float)
        gradient[: self.x.shape[1]] = of_eta @ self.x
        gradient[self._roots[2]] = (self.z.T @ of_values)[self._roots[0], self._roots[1]]
        if family.dispersed:
            own, first, second = family.dispersion_slopes(self.y, eta, given[1])
            gradient[-1] = (own + moved * first - second * variances / 2).sum()
        return value, gradient

    def on_rows(
        self, point: np.ndarray, terms: Sequence[Term], count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the terms add to `count` rows, given y: its mean, variance, and slope in beta."""
        if not self.size:
            return np.zeros(count), np.zeros(count), np.zeros((count, self.x.shape[1]))
        u, eta, values, factor = self.mode(point)
        columns, z = loadings(terms, count)
        own, second = z @ self.root(point), self.family.slopes(self.y, eta, *self.given(point))[1]
        slopes = -factor.solve(
            by_rows(self.columns, values, self.size).T @ (second[:, None] * self.x)
        )
        a, b = map(np.ravel, np.broadcast_arrays(columns[:, :, None], columns[:, None, :]))
        # Negligible entries put every pair in the pattern on which the inverse is computed.
        wanted = sparse.csr_array((np.full(len(a), 1e-100), (a, b)), (self.size,) * 2)
        inverse = factorise(factor.matrix + wanted, symmetric=True).inverse_at(a, b, often=True)
        variance = np.einsum("ia,iab,ib->i", own, inverse.reshape(count, *[z.shape[1]] * 2), own)
        rows = by_rows(columns, own, self.size)
        return rows @ u, variance, rows @ slopes


class Laplace(Smooth):
    """`Integral.evaluate`, whose one datum is the `Integral`. It has no Hessian."""

    data_signature = "()"

    def make_node(self, x: Numeric, *data: Numeric) -> Apply:
        return Apply(self, [x, *data], [pt.dscalar(), x.type()])

    def evaluate(self, x: np.ndarray, integral: Integral) -> tuple[float, np.ndarray]:  # type: ignore[override]
        return integral.evaluate(x)
