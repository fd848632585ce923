"""Lanczos' recurrence from a random probe: a quadrature of the spectrum, and bounds on its ends."""

from bisect import bisect_left
from collections.abc import Iterator
from copy import copy
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from .._progress import progress

MOST_STEPS = 3200
_LEAST_MASS = 1e-12  # a squared normal falls below this once in a million
_OFFSETS = np.geomspace(1e-10, 1e3, 261)

type State = tuple[np.ndarray, np.ndarray, float]
"""The previous and the current vector, and the entry that joins them."""


def probe(size: int, seed: int) -> np.ndarray:
    """A normal vector of length 1. Random signs could be orthogonal to a local eigenvector."""
    # A stream of its own, so that it is unrelated to data simulated from a small seed.
    vector = np.random.default_rng([seed, 0x10DE7]).standard_normal(size)
    return vector / np.sqrt(dot(vector, vector))


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """a . b on this thread: waking the BLAS threads costs more than they save."""
    return float(np.einsum("i,i->", a, b))


def _growth(distances: np.ndarray, offset: float) -> float:
    """log|p| beyond an end, for the monic p whose roots lie at these distances from that end."""
    return float(np.log(distances + offset).sum())


class Lanczos:
    """The tridiagonal projection of a symmetric matrix, which can be extended at any time."""

    def __init__(self, matrix: sp.csr_array, seed: int, steps: int, keep: bool = False) -> None:
        self.matrix, self.seed = matrix, seed
        self._state = self._start()
        self._diagonal: list[float] = []
        self._beside: list[float] = []
        self._kept: list[np.ndarray] | None = [] if keep else None
        self.extend(steps)

    def _start(self) -> State:
        size = self.matrix.shape[0]
        return np.zeros(size), probe(size, self.seed), 0.0

    def _step(
        self, previous: np.ndarray, current: np.ndarray, beside: float
    ) -> tuple[float, State]:
        following = self.matrix @ current
        following -= np.multiply(previous, beside, out=previous)
        diagonal = dot(following, current)
        following -= np.multiply(current, diagonal, out=previous)
        beside = max(dot(following, following) ** 0.5, 1e-300)
        following *= 1 / beside
        return diagonal, (current, following, beside)

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    @property
    def exhausted(self) -> bool:
        """Whether further steps are refused, or could find nothing new."""
        ended = self.steps > 0 and self._beside[-1] <= 1e-14 * self._beside[0] + 1e-300
        return ended or self.steps >= MOST_STEPS

    def extend(self, steps: int) -> None:
        """Go on until `steps` have been taken in all."""
        with progress("Estimating the spectrum", steps - self.steps) as advance:
            while self.steps < steps and not self.exhausted:
                if self._kept is not None:
                    self._kept.append(self._state[1].astype(np.float32))
                diagonal, self._state = self._step(*self._state)
                self._diagonal.append(diagonal)
                self._beside.append(self._state[2])
                advance()
        self.values = eigvalsh_tridiagonal(self._diagonal, self._beside[:-1], lapack_driver="sterf")

    def extended(self, steps: int) -> "Lanczos":
        """A longer run, leaving this one as it is."""
        other = copy(self)
        other._state = self._state[0].copy(), self._state[1].copy(), self._state[2]
        other._diagonal, other._beside = [*self._diagonal], [*self._beside]
        other._kept = copy(self._kept)
        other.extend(steps)
        return other

    def quadrature(self, share: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Gauss nodes and weights that estimate tr h(S), from the first `share` of the steps."""
        whole = share == 1 or (self.exhausted and self.steps < MOST_STEPS)
        steps = self.steps if whole else max(1, int(share * self.steps))
        values, vectors = eigh_tridiagonal(self._diagonal[:steps], self._beside[: steps - 1])
        return values, self.matrix.shape[0] * vectors[0] ** 2

    def bounds(self) -> np.ndarray:
        """Limits below and above every eigenvalue, each wrong with probability 1e-6.

        The Lanczos polynomial p has |p(S) z| = 1, so an eigenvalue x has (u . z)^2 <= 1 / p(x)^2.
        """
        needed = np.log(self.matrix.shape[0] / _LEAST_MASS) / 2 + np.log(self._beside).sum()
        offsets = _OFFSETS * (np.abs(self.values).max() or 1)
        limits = []
        for end, sign in ((self.values[0], -1), (self.values[-1], 1)):
            growth = partial(_growth, np.abs(end - self.values))
            enough = bisect_left(offsets, needed, hi=offsets.size - 1, key=growth)
            limits.append(end + sign * offsets[enough])
        return np.array(limits)

    def _basis(self) -> Iterator[np.ndarray]:
        state = self._start()
        for _ in range(self.steps):
            yield state[1]
            state = self._step(*state)[1]

    def end_vector(self, end: int) -> np.ndarray:
        """The Ritz vector of the least (0) or greatest (-1) value, by a second pass if need be."""
        total = np.zeros(self.matrix.shape[0], float if self._kept is None else np.float32)
        at = end % self.steps
        shares = eigh_tridiagonal(self._diagonal, self._beside[:-1], False, "i", (at, at))[1][:, 0]
        for share, vector in zip(shares, self._kept or self._basis(), strict=True):
            total += float(share) * vector
        return total.astype(float)
