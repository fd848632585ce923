"""Exact spectra: the eigenvalues of W are those of its strongly connected blocks."""

from copy import copy
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from .._errors import InputError
from .._progress import notice
from .ladder import Ladder, evaluate
from .spectrum import Determinant, Spectrum

_BATCH_ENTRIES = 4_000_000
_MOST_NODES = 2_000


def free_memory() -> float:
    """Bytes that can be allocated without swapping."""
    import psutil

    return float(psutil.virtual_memory().available)


def refuse_dense(size: int, copies: int) -> None:
    """Refuse dense algebra that needs more memory than is free."""
    needed = 8.0 * copies * size**2
    if needed > 1e8 and needed > (free := free_memory()):
        raise InputError(
            f'logdet="eigen" needs about {needed / 1e9:,.0f} GB for {size:,} connected units, and '
            f'{free / 1e9:,.0f} GB is free. Use logdet="auto" or "sparse", which factorise the '
            "sparse matrix and verify their error."
        )


class Blocks:
    """The strongly connected blocks of W. Links between blocks do not affect the determinant."""

    def __init__(self, matrix: sp.csr_array, symmetric: bool) -> None:
        self.symmetric = symmetric
        count, self.labels = connected_components(matrix, connection="strong")
        self.sizes = np.bincount(self.labels, minlength=count)
        self.matrix = matrix
        if count > 1 and not symmetric:
            inside = np.repeat(self.labels, np.diff(matrix.indptr)) == self.labels[matrix.indices]
            self.matrix = matrix.copy()
            self.matrix.data *= inside
            self.matrix.eliminate_zeros()
        links = np.bincount(self.labels, np.diff(self.matrix.indptr), count)
        self.cycles = links == self.sizes
        self.general = links > self.sizes

    @property
    def work(self) -> float:
        """The cost of all eigenvalues, in units where a symmetric block of size s costs s^3."""
        return float(np.sum(self.sizes[self.general] ** 3.0)) * (1 if self.symmetric else 10)

    @property
    def are_quick(self) -> bool:
        """Whether all eigenvalues cost about as little as a few sparse factorisations."""
        largest = self.sizes[self.general].max(initial=0)
        return bool(largest <= 1000 and self.work <= 5e8 + 2e4 * self.labels.size)

    def eigenvalues(self) -> np.ndarray:
        """Every eigenvalue except the zeros of single units."""
        refuse_dense(int(self.sizes[self.general].max(initial=0)), copies=3)
        if self.work > 1e11:
            notice(f"Finding all {self.labels.size:,} eigenvalues of the weights.")
        return np.concatenate([np.zeros(0), *self._of_cycles(), *self._of_general()])

    def _of_cycles(self) -> list[np.ndarray]:
        """A cycle of length L with links w gives (prod w)^(1/L) times the L-th roots of unity."""
        if not self.cycles.any():
            return []
        owners = self.labels[self.matrix.indices]
        means = np.exp(np.bincount(owners, np.log(self.matrix.data), self.sizes.size) / self.sizes)
        found = []
        for size in np.unique(self.sizes[self.cycles]):
            roots = np.exp(2j * np.pi * np.arange(size) / size)
            found.append(np.outer(means[self.cycles & (self.sizes == size)], roots).ravel())
        return found

    def _of_general(self) -> list[np.ndarray]:
        def solver(a: np.ndarray) -> np.ndarray:
            return np.linalg.eigvalsh(a) if self.symmetric else np.linalg.eigvals(a)

        if self.sizes.size == 1:
            return [solver(self.matrix.toarray())] if self.general[0] else []
        found = []
        order = np.argsort(self.labels, kind="stable")
        starts = np.cumsum(self.sizes) - self.sizes
        place = np.empty_like(order)
        place[order] = np.arange(order.size) - starts[self.labels[order]]
        for size in np.unique(self.sizes[self.general]):
            firsts = starts[self.general & (self.sizes == size)]
            step = max(1, _BATCH_ENTRIES // size**2)
            for at in range(0, firsts.size, step):
                units = order[(firsts[at : at + step, None] + np.arange(size)).ravel()]
                rows = self.matrix[units].tocoo()
                stack = np.zeros((units.size, size))
                stack[rows.row, place[rows.col]] = rows.data
                found.append(solver(stack.reshape(-1, size, size)).ravel())
        return found


def merge(values: np.ndarray) -> Spectrum:
    """One node for each distinct eigenvalue or conjugate pair, weighted by its multiplicity."""
    radius = np.abs(values).max(initial=0)
    if radius == 0:
        return Spectrum(np.zeros((1, 1)), np.zeros(1))
    folded = values.real + 1j * np.abs(values.imag) * (np.abs(values.imag) > 1e-14 * radius)
    if not folded.imag.any():
        folded = folded.real
    _, first, counts = np.unique(
        np.round(folded / radius, 13), return_index=True, return_counts=True
    )
    return Spectrum(folded[first, None], counts)


def real_interval(
    values: np.ndarray, mean_row_sum: float, known: float | None = None
) -> tuple[tuple[float, float], tuple[bool, bool]]:
    """(1 / least real eigenvalue, 1 / greatest), and which of the ends are artificial.

    Where no real eigenvalue is negative the lower end is -1 / radius, and without cycles the mean
    row sum stands in for the radius.
    """
    radius = float(np.abs(values).max(initial=0)) or mean_row_sum or 1.0
    radius = max(radius, known or 0)
    # Rounding scatters a defective eigenvalue around its true place, off the axis or off zero.
    least = float(values.real[np.abs(values.imag) <= 2e-4 * radius].min(initial=0))
    bounded = least < -1e-3 * radius
    return (1 / (least if bounded else -radius), 1 / radius), (not bounded, not values.any())


class Exact(Determinant):
    """f from all the eigenvalues, on fewer nodes if they are many and `compress` allows it."""

    def __init__(
        self, blocks: Blocks, radius: float | None, mean_row_sum: float, compress: bool
    ) -> None:
        self.spectrum = self._whole = whole = merge(blocks.eigenvalues())
        self.interval, self.artificial = real_interval(whole.nodes[:, 0], mean_row_sum, radius)
        self.method = "eigen" if blocks.general.any() else "closed form"
        if compress and whole.weights.size > _MOST_NODES:
            self._compress(whole.nodes[:, 0], whole.weights)

    def fork(self) -> Self:
        return copy(self) if self.adaptive else self

    def cover(self, points: ArrayLike) -> bool:
        """Nothing needs verifying, but a saved estimate may lie beyond an artificial end."""
        rho, before = np.asarray(points, float), self.interval
        if ((rho < before[0]) | (rho > before[1])).any():
            self.widen(rho)
        return self.interval != before

    def widen(self, points: ArrayLike) -> None:
        rho = np.asarray(points, float)
        wanted = 1.01 * rho.min(), 1.01 * rho.max()
        lower, upper = (
            float(further(end, want)) if movable else end
            for further, end, want, movable in zip(
                (min, max), self.interval, wanted, self.artificial, strict=True
            )
        )
        if (lower, upper) != self.interval:
            # A compressed spectrum holds only within the interval for which it was made.
            self.spectrum, self.error, self.interval = self._whole, 0.0, (lower, upper)

    def _compress(self, values: np.ndarray, weights: np.ndarray) -> None:
        """Move the weights to a ladder, unless f then errs between the points that were fitted."""
        angles = (1.5, 2.3) if np.iscomplexobj(values) else ()
        ladder = Ladder(1 / np.array(self.interval), np.zeros(2), angles)
        short = Spectrum(ladder.nodes, ladder.transfer([(values, weights)], 1e-14)[0])
        between = ladder.grid(offset=0.5)[::3]
        error = float(np.abs(short.value(between) - evaluate(between, values, weights)).max())
        if error <= (1e-6 if weights.sum() < 10_000 else 1e-4):
            self.spectrum, self.error = short, error

    def describe(self) -> str:
        source = "all eigenvalues" if self.method == "eigen" else "closed form"
        return f"{source}, compressed, error {self.error:.0e}" if self.error else f"{source}, exact"
