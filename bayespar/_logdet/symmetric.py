"""Several large symmetric matrices, whose region comes from their extreme eigenvectors."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._progress import progress
from .joint import LIGHT_BELOW, Ray, Several
from .lanczos import Lanczos
from .region import Basis, directions, largest, spread_out
from .single import Single
from .spectrum import JointDeterminant
from .traces import exact_traces, traces_along, with_moments
from .values import Pencil, Values

_FIRST_STEPS = 30
_MOST_BASIS = 120
_COMPILED_ABOVE = 3000  # where the factorisations have loaded the compiler already


class SeveralSymmetric(Several):
    """log|I - sum_k delta_k S_k| with nodes inside the joint numerical range {(x' S_k x)_k}."""

    _led_exactly = False
    """Whether a search has used exact values, so that its requests owe nothing to a poor guess."""

    def __init__(
        self,
        matrices: Sequence[sp.csr_array],
        pencil: Pencil,
        values: Values | None,
        probes: int,
        balance: np.ndarray,
        equal: np.ndarray,
    ) -> None:
        self._begin(pencil, exact_traces(matrices, symmetric=True), probes)
        self._basis = Basis(matrices)
        # Under row scaling this is the top eigenvector of sum_k S_k, which short runs miss. It is
        # also a model's intercept, whose precision would turn negative in too wide a region.
        self._basis.add(np.sqrt(balance))
        self._basis.add(np.ones(balance.size))
        self._whole: list[Basis] = []
        units = np.vstack([equal / np.linalg.norm(equal), directions(self._count, 256)])
        lines = spread_out(units, self._count**2 + 4, lines=True)
        starts: list[tuple[np.ndarray, int, tuple[int, ...]]] = [
            (v, _FIRST_STEPS, (0, -1)) for v in lines
        ]
        if balance.size < LIGHT_BELOW:
            # Real data mostly lie near the edge where every link has about 1.
            tilts = directions(self._count - 1, 64)
            across = np.linalg.svd(equal[None])[2][1:]
            aims = spread_out(tilts, 2 * (self._count - 1) ** 2) @ across
            starts += [(equal + tilt * aim, 100, (-1,)) for tilt in (0.15, 0.4) for aim in aims]
        with progress("Probing the spectrum", len(starts)) as advance:
            for v, steps, ends in starts:
                run = Lanczos(pencil(v), 0, steps, keep=True)
                for end in ends:
                    self._improve(self._basis, v if end else -v, run, 1e-4, end)
                self._rays.append(self._ray(v, run))
                advance()
        self._first_basis = self._basis.copy()
        super().__init__(values)

    def fork(self) -> Self:
        other = super().fork()
        other._basis = self._basis.copy()
        return other

    @property
    def region(self) -> np.ndarray:
        return self._basis.projected

    def whole_region(self) -> np.ndarray:
        if not self._whole:
            basis, total = self._first_basis.copy(), 12 * self._count**2
            lines = spread_out(directions(self._count, 20 * total), total, lines=True)
            with progress("Mapping the admissible region", len(lines)) as advance:
                for v in lines:
                    run = Lanczos(self._pencil(v), 0, 100, keep=True)
                    self._improve(basis, v, run, 3e-4)
                    self._improve(basis, -v, run, 3e-4, end=0)
                    advance()
            self._whole.append(basis)
        # Forks share that map, and each adds what it has learnt near its own points.
        basis = self._whole[0].copy()
        for vector in self._basis.vectors[self._first_basis.size :]:
            basis.add(vector)
        return basis.projected

    def exact(self, points: np.ndarray) -> np.ndarray:
        if self.values is None:
            return super().exact(points)
        self._led_exactly, step = True, self.values.at_once
        # The basis's region holds the true one, so what lies outside it needs no factorisation.
        found, inside = super().exact(points), np.flatnonzero(self.gauge(points) < 1)
        for start in range(0, len(inside), step):
            found[inside[start : start + step]] = self.values(points[inside[start : start + step]])
        return found

    def misfit(self, point: np.ndarray) -> float:
        if self.values is None or self.gauge(point) < 1 - 10 / self.values.size:
            return 0.0
        (exact,) = self.values(point[None])
        found = np.inf if np.isnan(exact) else abs(exact - float(self.value(point)))
        self.error = max(self.error, found)
        return found

    def _is_implausible(self, points: np.ndarray) -> bool:
        return not self._led_exactly and super()._is_implausible(points)

    def _ray(self, v: np.ndarray, first: Lanczos) -> Ray:
        shares = (1.0, 0.75) if self._probes == 1 else (1.0, 0.75, 0.5, 0.375)
        rules = {share: [first.quadrature(share)] for share in shares}
        for seed in range(1, self._probes):
            run = Lanczos(first.matrix, seed, min(first.steps, 200))
            for share in shares:
                rules[share].append(run.quadrature(share))
        moments = traces_along(self._traces, v)
        for share, each in rules.items():
            rules[share] = [(x, with_moments(x, w, moments)) for x, w in each]
        return Ray(v, first.bounds(), rules)

    def _converged_run(self, v: np.ndarray, tolerance: float) -> Lanczos:
        """A run whose greatest Ritz value is within a relative `tolerance` of g(v)."""
        matrix = self._pencil(v)
        kind: type[Lanczos] = Lanczos
        if matrix.shape[0] > _COMPILED_ABOVE:
            from .long_runs import LongRun

            kind = LongRun
        run = kind(matrix, 0, 2 * _FIRST_STEPS)
        while not run.exhausted and run.bounds()[1] > run.values[-1] * (1 + tolerance):
            run.extend(int(1.5 * run.steps))
        return run

    @staticmethod
    def _improve(
        basis: Basis, v: np.ndarray, run: Lanczos, tolerance: float, end: int = -1
    ) -> bool:
        """Add the run's extreme vector if the basis falls short of it in the direction v."""
        short = basis.gauge(v) < abs(run.values[end]) * (1 - tolerance)
        if short:
            basis.add(run.end_vector(end))
        return bool(short)

    def _is_exact_along(self, v: np.ndarray, tolerance: float) -> bool:
        """Whether a factorisation just inside the basis's edge proves it to be the true one."""
        if self.values is None or (gauge := self._basis.gauge(v)) <= 0:
            return False
        return not np.isnan(self.values(v[None] * (1 - tolerance) / gauge)[0])

    def _probe(self, units: np.ndarray, gap: float) -> None:
        tolerance, passes, rays = min(1e-2, gap * 1e-2), 0, []
        with progress("Probing the spectrum") as advance:
            for v in spread_out(units, 12 * self._count):
                grew = False
                if not self._is_exact_along(v, tolerance):
                    run = self._converged_run(v, 10 * tolerance)
                    grew = self._basis.size < _MOST_BASIS and self._improve(
                        self._basis, v, run, tolerance
                    )
                    rays.append(self._ray(v, run))
                passes = 0 if grew else passes + 1
                advance()
                if passes > self._count * (1 + (len(self._basis.vectors[0]) < LIGHT_BELOW)):
                    break
        self._rays += rays

    def _factorisation_failed(self, points: np.ndarray, point: np.ndarray) -> None:
        """The region was too wide here, so take in the eigenvector that shows it."""
        if not self._improve(self._basis, point, self._converged_run(point, 1e-9), 1e-13):
            super()._factorisation_failed(points, point)
        self._refocus(points)
        self._rebuild()


class Alone(Single, JointDeterminant):
    """The case of one large matrix, whose region is its interval."""

    @property
    def region(self) -> np.ndarray:
        return np.diag(self.guess.ends)[None]

    def gauge(self, v: ArrayLike) -> np.ndarray:
        return largest(v, self.region)

    def whole_region(self) -> np.ndarray:
        twin = self.guess.fork()
        twin.sharpen((1 - 5e-3) / twin.ends[:, None])
        return np.diag(twin.ends)[None]
