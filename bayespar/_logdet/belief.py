"""Weights on fixed nodes, known up to a Gaussian error, and corrected by exact values."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, permutations

import numpy as np
import scipy.sparse as sp

from .spectrum import Spectrum


def features(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """log|1 - point . node|, of shape (m, J)."""
    return np.log(np.abs(1 - points @ nodes.T))


def ridge(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The x that minimises |design x - target|^2 + |x|^2, for each row of targets."""
    count = design.shape[1]
    stacked = np.block([[design, targets.T], [np.eye(count), np.zeros((count, len(targets)))]])
    triangle = np.linalg.qr(stacked, mode="r")
    return np.linalg.solve(triangle[:count, :count], triangle[:count, count:]).T


def exact_traces(matrices: Sequence[sp.csr_array], symmetric: bool) -> dict[tuple[int, ...], float]:
    """tr(W_k W_l ...) for the short products that are cheap, keyed by (k, l, ...).

    A spectrum reproduces Taylor's series of f at 0 if sum_j w_j x_jk x_jl ... equals these.
    """

    def trace(a: sp.csr_array, b: sp.csr_array) -> float:
        return float(dot_all(a, b if symmetric else sp.csr_array(b.T)))

    def dot_all(a: sp.csr_array, b: sp.csr_array) -> float:
        return np.square(a.data).sum() if a is b else a.multiply(b).data.sum()

    size, count = matrices[0].shape[0], len(matrices)
    degrees = np.sum([np.diff(matrix.indptr) for matrix in matrices], axis=0, dtype=float)
    arriving = np.sum([np.bincount(matrix.indices, minlength=size) for matrix in matrices], axis=0)
    cheap = np.sum(degrees * arriving) <= min(1000 * size, 5e7)
    traces: dict[tuple[int, ...], float] = {(): size} | {(k,): 0.0 for k in range(count)}
    for k, j in combinations_with_replacement(range(count), 2):
        traces[k, j] = trace(matrices[k], matrices[j]) if k == j else 0.0
        if cheap:
            product = matrices[k] @ matrices[j]
            for i in range(j, count):
                traces[k, j, i] = trace(product, matrices[i])
            if count == 1:
                traces[0, 0, 0, 0] = trace(product, product)
    return traces


def traces_along(traces: dict[tuple[int, ...], float], v: np.ndarray) -> np.ndarray:
    """tr (sum_k v_k W_k)^p for p = 0, 1, ..., from `exact_traces`."""
    totals = np.zeros(max(map(len, traces)) + 1)
    for key, trace in traces.items():
        totals[len(key)] += len(set(permutations(key))) * v[list(key)].prod() * trace
    return totals


def with_moments(values: np.ndarray, weights: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """A quadrature's weights, times the polynomial that makes its first moments exact."""
    unit = np.abs(values).max() or 1
    powers = np.vander(values / unit, moments.size, increasing=True)
    misses = moments / unit ** np.arange(moments.size) - weights @ powers
    return weights * (1 + powers @ np.linalg.lstsq(powers.T * weights @ powers, misses)[0])


class Belief:
    """w = weights + root e for standard normal e. Conditioning gives the least such change.

    `weights` is (P, J), with one row for each probe behind the first guess.
    """

    def __init__(self, nodes: np.ndarray, weights: np.ndarray, root: np.ndarray) -> None:
        self.nodes, self.weights, self.root = nodes, weights, root

    def spectrum(self) -> Spectrum:
        return Spectrum(self.nodes, self.weights.mean(axis=0))

    def observe(self, row: np.ndarray, value: float, noise: float) -> tuple[float, float]:
        """Impose row . w = value. Return the miss, and its size in standard deviations."""
        # Potter's update of the root: a covariance would lose half of the digits.
        along = row @ self.root
        spread = float(np.hypot(np.linalg.norm(along), noise))
        gain = self.root @ along / spread**2
        misses = value - self.weights @ row
        self.weights = self.weights + np.outer(misses, gain)
        self.root = self.root - np.outer(gain, along / (1 + noise / spread))
        miss = abs(float(misses.mean()))
        return miss, miss / spread

    def observe_traces(self, traces: dict[tuple[int, ...], float]) -> None:
        """Make the low moments exact, which removes most of a probe's noise."""
        for key, trace in traces.items():
            row = self.nodes[:, list(key)].prod(axis=1).real
            self.observe(row, trace, 1e-11 * float(np.abs(row).max() or 1))

    def doubt(self, rows: np.ndarray) -> np.ndarray:
        """The standard deviation of each row . w."""
        return np.linalg.norm(rows @ self.root, axis=1)

    def least_known(self, rows: np.ndarray, count: int) -> list[int]:
        """The rows to observe next, each the most doubtful once those before it are known."""
        left, chosen = rows @ self.root, []
        for _ in range(count):
            squares = np.einsum("ij,ij->i", left, left)
            chosen.append(best := int(np.argmax(squares)))
            left = left - np.outer(left @ left[best], left[best] / (squares[best] + 1e-300))
        return chosen
