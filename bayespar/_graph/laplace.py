"""Laplace's approximation to the integral over a model's Gaussian effects.

With eta = offset + X beta + A s and s ~ N(0, K^-1), expand the log joint density about its mode:

    log p(y) ~ log p(y | mode) - mode' K mode / 2 + log|K| / 2 - log|P| / 2,   P = K + A' H A,

where H holds minus the second derivatives of log p(y_i | eta_i).
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayespar._graph.components import Components
from bayespar._graph.ops import Smooth
from bayespar._logdet import Factor, factorise

_NEWTON_STEPS = 200
_STEP = 1e-5
"""Of the differences that give the Hessian from the exact gradient."""
LAPLACE_DATA = (
    ("response", 1, "float64"),
    ("trials", 1, "float64"),
    ("offset", 1, "float64"),
    ("basis", 2, "float64"),
    ("columns", 2, "int64"),
    ("loadings", 2, "float64"),
    ("entries", 2, "int64"),
    ("entry_values", 1, "float64"),
)


def exact_slopes(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """The Jacobian of plain arithmetic, by complex steps, which lose nothing to rounding."""
    steps = [np.imag(function(x + step)) / 1e-40 for step in 1e-40j * np.eye(len(x))]
    return np.reshape(steps, (len(x), len(function(x)))).T


def by_rows(columns: np.ndarray, loadings: np.ndarray, size: int) -> sparse.csr_array:
    """A, from the columns and values of each row, which are both (n, q)."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((loadings.ravel(), columns.ravel(), starts), (len(columns), size))


@dataclass(frozen=True, eq=False)
class Mode:
    """The effects that are most probable at one point, with eta and the factorised P there."""

    effects: np.ndarray
    eta: np.ndarray
    factor: Factor


class Integral:
    """One data set's integral. Its arguments are those that `LAPLACE_DATA` names.

    `entries` holds the term, row and column of every entry of the K_t.
    """

    def __init__(self, components: Components, *arrays: np.ndarray) -> None:
        self.components, self.family, self.arrays = components, components.family, arrays
        self.y, self.trials, self.offset, self.x, columns, loadings, entries, values = arrays
        self.terms, self.rows, self.columns = entries
        self.values, self.size = values, int(self.rows.max(initial=-1)) + 1
        self.a = by_rows(columns, loadings, self.size)
        n, width = columns.shape
        keys = (columns[:, :, None] * self.size + columns[:, None, :]).ravel()
        pattern, place = np.unique(
            np.append(self.rows * self.size + self.columns, keys), return_inverse=True
        )
        self._place = place[: len(values)]
        products = (loadings[:, :, None] * loadings[:, None, :]).reshape(n, width**2)
        self._outer = by_rows(place[len(values) :].reshape(n, width**2), products, len(pattern))
        self._at = np.divmod(pattern, max(self.size, 1))
        self._starts = np.searchsorted(self._at[0], np.arange(self.size + 1))
        self._last: Mode | None = None

    def _matrix(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self._at[1], self._starts), (self.size,) * 2)

    def _weights(self, rest: np.ndarray) -> list[Any]:
        return self.components.weights(*self.components.split(rest)[1:])

    def precision(self, point: np.ndarray) -> sparse.csr_array:
        """K, on the pattern of P."""
        scaled = np.array(self._weights(point))[self.terms] * self.values
        return self._matrix(np.bincount(self._place, scaled, len(self._at[0])).astype(float))

    def mode(self, point: np.ndarray) -> Mode:
        """Newton's method from the last mode, or from zero if that is more probable."""
        beta, _, scales, _ = self.components.split(point)
        trend, prior = self.offset + self.x @ beta, self.precision(point)
        given = self.trials, self.components.dispersion(scales)
        if not self.size:
            return Mode(np.zeros(0), trend, _Empty())

        def density(s: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                kernel = self.family.kernel(self.y, trend + self.a @ s, *given)
                return float(np.nan_to_num(kernel.sum() - s @ (prior @ s) / 2, nan=-np.inf))

        factorised = self._last.factor.refactor if self._last else lambda p: factorise(p, True)
        s = max([np.zeros(self.size), *([self._last.effects] if self._last else [])], key=density)
        value, change = density(s), np.inf
        for _ in range(_NEWTON_STEPS):
            eta = trend + self.a @ s
            first, second, _ = self.family.slopes(self.y, eta, *given)
            factor = factorised(self._matrix(prior.data + self._outer.T @ second))
            factorised = factor.refactor
            step = factor.solve(self.a.T @ first - prior @ s)
            previous, change = change, np.abs(self.a @ step).max()
            # Each step squares the error, so the one after a small one leaves only rounding.
            if change < 1e-12 or previous < 1e-7:
                self._last = Mode(s + step, eta + self.a @ step, factor)
                return self._last
            step *= min(1.0, 5 / change)
            while (found := density(s + step)) < value and np.abs(self.a @ step).max() > 1e-3:
                step /= 2
            s, value = s + step, found
        raise np.linalg.LinAlgError("The effects have no mode.")

    def inverse(self, mode: Mode) -> np.ndarray:
        """The entries of P^-1 on the pattern of P."""
        return mode.factor.inverse_at(*self._at, often=True) if self.size else np.zeros(0)

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """All of log p(y) but log|K| / 2, and its gradient; -inf where there is no mode."""
        try:
            mode = self.mode(point)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(point))
        family, s, eta, k = self.family, mode.effects, mode.eta, self.x.shape[1]
        scales = self.components.split(point)[2]
        dispersion, inverse = self.components.dispersion(scales), self.inverse(mode)
        given = self.trials, dispersion
        value = (family.constant(self.y, *given) + family.kernel(self.y, eta, *given)).sum()
        value -= (s @ (self.precision(point) @ s) + mode.factor.logdet) / 2

        # The mode moves with the point, and that matters only through H in log|P|.
        first, second, third = family.slopes(self.y, eta, *given)
        variances = self._outer @ inverse
        pull = -third * variances / 2
        adjoint = mode.factor.solve(self.a.T @ pull)
        moved = self.a @ adjoint
        gradient = np.zeros(len(point))
        gradient[:k] = (first + pull - second * moved) @ self.x
        slopes = exact_slopes(self._weights, point[k:])
        each = (s / 2 + adjoint)[self.rows] * s[self.columns] + inverse[self._place] / 2
        gradient[k:] = -np.bincount(self.terms, each * self.values, len(slopes)) @ slopes
        if family.dispersed:
            own, first, second = family.dispersion_slopes(self.y, eta, dispersion)
            total = (own + moved * first - second * variances / 2).sum()
            gradient[self.components.places[2]][-1] += 2 * total / scales[-1]
        return value, gradient

    def hessian(self, point: np.ndarray) -> np.ndarray:
        beta, theta, scales, partials = self.components.split(point)
        sizes = np.ones_like(beta), np.full_like(theta, 0.1), scales, 1 - partials**2
        steps = _STEP * np.abs(np.concatenate(sizes))
        rows = [self.evaluate(point + h)[1] - self.evaluate(point - h)[1] for h in np.diag(steps)]
        return np.array(rows) / (2 * steps[:, None])


class _Empty(Factor):
    """The factor of a model with no effects."""

    logdet = 0.0


_recent = threading.local()


def integral(components: Components, arrays: Sequence[np.ndarray]) -> Integral:
    """The integral for these data, with its last mode and sparse analysis if they are known."""
    known = getattr(_recent, "integral", None)
    if not (
        known and known.components == components and all(map(np.array_equal, known.arrays, arrays))
    ):
        known = _recent.integral = Integral(components, *(array.copy() for array in arrays))
    return known


class Laplace(Smooth):
    """`Integral.evaluate` as a function of the point, whose beta belongs to `basis`."""

    __props__ = ("components", "order")
    data_signature = "(n),(n),(n),(n,k),(n,q),(n,q),(t,e),(e)"

    def __init__(self, components: Components, order: int = 1) -> None:
        super().__init__(order)
        self.components = components

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[Any]:
        found = integral(self.components, data)
        return found.evaluate(x) if self.order == 1 else (found.hessian(x),)
