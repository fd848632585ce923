"""First guesses at the spectrum of one large matrix, with limits that hold all its real part."""

from copy import copy
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .._progress import progress
from .error_model import ErrorModel
from .ladder import Ladder
from .lanczos import Lanczos, dot, probe
from .regression import ridge
from .traces import exact_traces

_STEPS = 100


class Guess:
    """What products with a few probes tell about W.

    Every real eigenvalue lies within `ends`, and `slack` says how far inside the extreme ones may
    be. The error model's weights have one row for each probe.
    """

    ends: np.ndarray
    slack: np.ndarray
    unfound: tuple[bool, bool] = (False, False)
    """The ends at which a search for the last real eigenvalue has failed."""

    def __init__(self, matrix: sp.csr_array, radius: float | None, symmetric: bool) -> None:
        self.matrix, self.radius = matrix, radius
        self.traces = exact_traces([matrix], symmetric)
        self._ceiling = radius or _radius_ceiling(matrix, 1 if symmetric else _STEPS)

    def fork(self) -> Self:
        """A copy to sharpen. Sharpening replaces attributes, and shares only its own results."""
        return copy(self)

    def _ladder(self, angles: tuple[float, ...] = ()) -> Ladder:
        return Ladder(self.ends, self.slack / np.ptp(self.ends) / 3, angles)

    def _gaps(self, points: np.ndarray) -> np.ndarray:
        """How near the points come to each end of the interval, as shares of that end."""
        return 1 - (points * self.ends).max(axis=0)

    def _imprecise_ends(self, points: np.ndarray) -> np.ndarray:
        """The ends that are known too loosely for points as near to them as these."""
        slack, gaps = self.slack / np.abs(self.ends), self._gaps(points)
        return (gaps < 0.2) & (slack > np.maximum(0.1 * gaps, 1e-9))

    def can_sharpen(self, points: np.ndarray) -> bool:
        """Whether points (m, 1) come near an end about which more can be learnt."""
        raise NotImplementedError

    def sharpen(self, points: np.ndarray) -> bool:
        """Learn more about an end that points (m, 1) come near, and say whether anything did."""
        raise NotImplementedError

    def error_model(self, share: float = 1.0) -> ErrorModel:
        """The guess from the first `share` of the products."""
        raise NotImplementedError


def _radius_ceiling(matrix: sp.csr_array, steps: int) -> float:
    """max_i (W x)_i / x_i bounds the radius for any positive x (Collatz and Wielandt)."""
    vector, ceiling = np.ones(matrix.shape[0]), np.inf
    for _ in range(steps):
        image = matrix @ vector
        ceiling = min(ceiling, float((image / vector).max()))
        vector = vector + 3 / ceiling * image
    return ceiling


class SymmetricGuess(Guess):
    """Lanczos quadrature."""

    def __init__(self, matrix: sp.csr_array, radius: float | None, probes: int) -> None:
        super().__init__(matrix, radius, symmetric=True)
        self._first = Lanczos(matrix, 0, _STEPS)
        self._longer: dict[int, Lanczos] = {}
        self._others = []
        with progress("Probing the spectrum", probes - 1) as advance:
            for seed in range(1, probes):
                run = Lanczos(matrix, seed, _STEPS)
                self._others.append({share: run.quadrature(share) for share in (0.5, 1.0)})
                advance()
        self._measure()

    def _measure(self) -> None:
        below, above = self._first.bounds()
        top = self.radius or min(above, self._ceiling)
        self.ends = np.array([max(below, -top), top])
        self.slack = np.abs(self.ends - self._first.values[[0, -1]]) * [1, self.radius is None]

    def can_sharpen(self, points: np.ndarray) -> bool:
        # k steps resolve the spectrum to about 1 / k^2 of an end.
        resolving = min(400, 2 / np.sqrt(max(self._gaps(points).min(), 1e-9)))
        wanted = self._imprecise_ends(points).any() or self._first.steps < resolving
        return bool(wanted) and not self._first.exhausted

    def sharpen(self, points: np.ndarray) -> bool:
        before = self._first.steps
        while self.can_sharpen(points):
            if (steps := 2 * self._first.steps) not in self._longer:
                self._longer[steps] = self._first.extended(steps)
            self._first = self._longer[steps]
            self._measure()
        return self._first.steps > before

    def error_model(self, share: float = 1.0) -> ErrorModel:
        ladder = self._ladder()
        rules = [self._first.quadrature(share), *(other[share] for other in self._others)]
        weights = ladder.transfer([(np.clip(x, *self.ends), w) for x, w in rules], 1e-10, 1e8)
        # A normal probe counts a mass m with variance 2 m.
        variances = 2 * ladder.smooth(ladder.share_out(*rules[0])) + 0.02
        variances[[0, -1]] += 1
        error_model = ErrorModel(ladder.nodes, weights, np.diag(np.sqrt(variances)))
        error_model.observe_traces(self.traces)
        return error_model


class DirectedGuess(Guess):
    """Barry and Pace's estimates of tr W^k, matched by weights on real and complex nodes."""

    def __init__(self, matrix: sp.csr_array, radius: float | None, probes: int) -> None:
        super().__init__(matrix, radius, symmetric=False)
        # The real part of an eigenvalue lies within the spectrum of the symmetric part.
        below, above = Lanczos(sp.csr_array(matrix + matrix.T) / 2, 0, _STEPS // 2).bounds()
        top = radius or min(above, self._ceiling)
        self.ends = np.array([max(below, -top), top])
        self.slack = np.abs(self.ends) * [0.1, 0.1 * (radius is None)]
        self._outliers = np.zeros(0, complex)
        self._searched = np.zeros(2, bool)
        self._extremes: dict[str, np.ndarray] = {}
        self._unit = top
        scaled, size = matrix / top, matrix.shape[0]
        self._moments = np.full((probes, _STEPS + 1), float(size))
        with progress("Probing the spectrum", probes * _STEPS) as advance:
            for seed, moments in enumerate(self._moments):
                start = vector = probe(size, seed)
                for power in range(1, _STEPS + 1):
                    vector = scaled @ vector
                    moments[power] *= dot(start, vector)
                    advance()

    def _extreme(self, which: str, count: int) -> np.ndarray:
        """The leftmost or rightmost eigenvalues, or none if Arnoldi's method does not converge."""
        if which not in self._extremes:
            self._extremes[which] = self._arnoldi(which, count)
        return self._extremes[which]

    def _arnoldi(self, which: str, count: int) -> np.ndarray:
        size = self.matrix.shape[0]
        if size <= 40:
            return np.linalg.eigvals(self.matrix.toarray()).astype(complex)
        with progress("Finding the end of the interval") as advance:

            def product(vector: np.ndarray) -> np.ndarray:
                advance()
                return self.matrix @ vector / self._unit

            operator = LinearOperator(self.matrix.shape, product, dtype=float)
            options = {"ncv": 40, "maxiter": 100, "tol": 1e-11, "v0": probe(size, 0)}
            try:
                found = eigs(operator, count, which=which, return_eigenvectors=False, **options)
            except ArpackError:
                return np.zeros(0, complex)
        return self._unit * found

    def can_sharpen(self, points: np.ndarray) -> bool:
        return bool(np.any(self._imprecise_ends(points) & ~self._searched))

    def sharpen(self, points: np.ndarray) -> bool:
        wanted = self._imprecise_ends(points) & ~self._searched
        self._searched = self._searched | wanted
        no_lower, no_upper = (bool(end) for end in wanted | self.unfound)
        if wanted[1] and (found := self._extreme("LR", 2)).size:
            no_upper = False
            top = min(self.ends[1], found.real.max() * (1 + 1e-9))
            self.ends = np.array([max(self.ends[0], -top), top])
        if wanted[0] and (found := self._extreme("SR", 10)).size:
            real = found.real[np.abs(found.imag) <= 2e-4 * self.ends[1]]
            least = real.min(initial=found.real.max())
            if least < -1e-3 * self.ends[1]:
                no_lower = not real.size
                self.ends = np.array([max(self.ends[0], least * (1 + 1e-9)), self.ends[1]])
                self._outliers = found[found.imag > 2e-4 * self.ends[1]]
        self.unfound = no_lower, no_upper
        self.slack = np.where(wanted, 1e-7 * np.abs(self.ends), self.slack)
        return bool(wanted.any())

    def error_model(self, share: float = 1.0) -> ErrorModel:
        # The less of W that is reciprocated, the further its eigenvalues stray from the real axis.
        mutual = self.traces[0, 0] / np.square(self.matrix.data).sum()
        ladder = self._ladder((1.0,) if mutual > 0.5 else (1.5, 2.3))
        nodes = np.vstack([ladder.nodes, self._outliers[:, None]])
        moments = self._moments[:, : int(share * _STEPS) + 1]
        powers = np.vander(nodes[:, 0] / self._unit, moments.shape[1], increasing=True).real.T
        # Nodes outside the spectral disc can only correct: their powers would grow without limit.
        inside = np.abs(nodes[:, 0]) <= self._unit * (1 + 1e-9)
        powers[:, ~inside] = 0
        # Positive weights extrapolate sensibly to the powers that were not computed.
        damped = np.vstack([powers, 1e-5 * np.eye(len(nodes))])
        rough = nnls(damped, np.pad(moments.mean(axis=0), (0, len(nodes))), maxiter=10_000)[0]
        mass = np.append(ladder.smooth(rough[: len(ladder.nodes)]), np.ones(self._outliers.size))
        sd = np.sqrt(2 * mass + 0.02)
        sd[[0, ladder.real - 1]] += 1
        weights = rough + sd * ridge(10 * powers * sd, 10 * (moments - powers @ rough))
        error_model = ErrorModel(nodes, weights, np.diag(sd))
        error_model.observe_traces(self.traces)
        return error_model
