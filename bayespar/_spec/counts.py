"""The log-density of observed counts in their linear predictor, with its derivatives.

A count that is known only to lie from `low` to `high` has the sum of those probabilities. Zero
inflation mixes in a zero with probability pi. So a row's likelihood is

    L = pi [low = 0] + (1 - pi) sum_k f(k | eta),

and without an upper bound the sum is 1 less that of the counts below `low`. The ratios L' / L,
L'' / L, ... of a sum are the weighted means of its terms' own, which gives every derivative.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayespar._spec.families import Extras, Family

LEAST_TAIL = 1e-13
"""Added to 1 less a sum, where rounding would leave nothing or less."""
_LEAST_INFLATION = 1e-100

Slopes = tuple[np.ndarray, np.ndarray, np.ndarray]


class Sums(NamedTuple):
    """The terms of some `rows`' sums. Each row's begin at `starts`, and `open` rows subtract."""

    rows: np.ndarray
    starts: np.ndarray
    owners: np.ndarray
    counts: np.ndarray
    open: np.ndarray


def sums_of(rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> Sums:
    unbounded = np.isinf(high[rows])
    first = np.where(unbounded, 0, low[rows])
    lengths = (np.where(unbounded, low[rows], high[rows] + 1) - first).astype(int)
    starts, owners = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(rows)), lengths)
    return Sums(rows, starts, owners, (first - starts)[owners] + np.arange(len(owners)), unbounded)


class Counts:
    """Some rows' responses. eta is (..., rows), and each of the `Extras` a number or (..., 1)."""

    def __init__(self, family: Family, low: np.ndarray, high: np.ndarray, trials: np.ndarray):
        self.family, self.low, self.high, self.trials = family, low, high, trials

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self.family, self.low[rows], self.high[rows], self.trials[rows])

    @cached_property
    def _sums(self) -> Sums:
        summed = (self.high > self.low) | (self.family.inflated & (self.low == 0))
        return sums_of(np.flatnonzero(summed), self.low, self.high)

    @cached_property
    def _constant(self) -> np.ndarray:
        return self.family.constant(self.low, self.trials, 0.0)

    @property
    def typical(self) -> np.ndarray:
        """A count that is likely within each row's bounds."""
        return np.minimum((self.low + self.high) / 2, 2 * self.low + 2)

    def guess(self) -> np.ndarray:
        """The eta that each response alone would suggest."""
        size = 1 if self.family.link == "log" else self.trials + 1
        return self.family.predictor((self.typical + 0.5) / size)

    def _terms(self, eta: np.ndarray, extras: Extras) -> tuple[np.ndarray, ...]:
        """Each term's count, eta, trials and dispersion."""
        rows = self._sums.rows[self._sums.owners]
        return self._sums.counts, eta[..., rows], self.trials[rows], np.asarray(extras.dispersion)

    def _mixed(self, eta: np.ndarray, extras: Extras) -> tuple[np.ndarray, np.ndarray]:
        """log L of the summed rows, and each term's share of L."""
        (rows, starts, owners, _, unbounded), family = self._sums, self.family
        y, own, trials, alpha = self._terms(eta, extras)
        pi = extras.inflation + _LEAST_INFLATION * family.inflated
        logs = family.constant(y, trials, alpha) + family.kernel(y, own, trials, alpha)
        logs = logs + np.log1p(-pi)
        fixed = pi * (self.low[rows] == 0) + (1 - pi) * (1 + LEAST_TAIL) * unbounded
        with np.errstate(divide="ignore", invalid="ignore"):
            peak = np.maximum(np.maximum.reduceat(logs, starts, axis=-1), np.log(fixed))
            terms = (1 - 2 * unbounded[owners]) * np.exp(logs - peak[..., owners])
            total = np.add.reduceat(terms, starts, axis=-1) + np.exp(np.log(fixed) - peak)
            return peak + np.log(total), terms / total[..., owners]

    def log_density(self, eta: np.ndarray, extras: Extras) -> np.ndarray:
        family, given = self.family, (self.trials, extras.dispersion)
        constant = family.constant(self.low, *given) if family.dispersed else self._constant
        found = family.kernel(self.low, eta, *given) + (constant + np.log1p(-extras.inflation))
        if len(self._sums.rows):
            found[..., self._sums.rows] = self._mixed(eta, extras)[0]
        return found

    def _ratios(self, shares: np.ndarray, *each: np.ndarray) -> list[np.ndarray]:
        return [np.add.reduceat(shares * own, self._sums.starts, axis=-1) for own in each]

    def slopes(self, eta: np.ndarray, extras: Extras) -> Slopes:
        """The first derivative in eta, and minus the second and third."""
        found = self.family.slopes(self.low, eta, self.trials, extras.dispersion)
        if not len(rows := self._sums.rows):
            return found
        g, h, t = self.family.slopes(*self._terms(eta, extras))
        g, a, b = self._ratios(self._mixed(eta, extras)[1], g, g**2 - h, g**3 - 3 * g * h - t)
        first, second, third = map(np.array, found)
        first[..., rows], second[..., rows] = g, g**2 - a
        third[..., rows] = g**3 - 3 * g * (g**2 - a) - b
        return first, second, third

    def extra_slopes(self, eta: np.ndarray, extras: Extras) -> list[Slopes]:
        """In each of the family's own parameters, those of the density and of its two `slopes`."""
        family, rows, pi, found = self.family, self._sums.rows, extras.inflation, []
        if family.inflated:
            found.append((np.full(eta.shape, -1 / (1 - pi)), 0 * eta, 0 * eta))
        if family.dispersed:
            found.append(family.dispersion_slopes(self.low, eta, extras.dispersion))
        if not (len(rows) and found):
            return found
        (y, own, trials, dispersion), ratios = self._terms(eta, extras), []
        (logs, shares), (g, h, _) = (
            self._mixed(eta, extras),
            family.slopes(y, own, trials, dispersion),
        )
        first, second = self._ratios(shares, g, g**2 - h)
        if family.inflated:
            zero = np.exp(np.where(self.low[rows] == 0, -logs, -np.inf))
            ratios.append([(zero - 1) / (1 - pi), -first / (1 - pi), -second / (1 - pi)])
        if family.dispersed:
            s, of_g, of_h = family.dispersion_slopes(y, own, extras.dispersion)
            ratios.append(
                self._ratios(shares, s, s * g + of_g, s * (g**2 - h) + 2 * g * of_g - of_h)
            )
        for (of_density, of_first, of_second), (s, a, b) in zip(found, ratios, strict=True):
            of_density[..., rows], of_first[..., rows] = s, a - s * first
            of_second[..., rows] = s * second + 2 * first * (a - s * first) - b
        return found
