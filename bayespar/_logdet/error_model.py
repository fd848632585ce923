"""Weights on fixed nodes, known up to a Gaussian error, and corrected by exact values."""

import numpy as np
from scipy.linalg.blas import dger

from .spectrum import Spectrum


class ErrorModel:
    """w = weights + root e for standard normal e. Conditioning gives the least such change.

    `weights` is (P, J), with one row for each probe behind the first guess.
    """

    def __init__(self, nodes: np.ndarray, weights: np.ndarray, root: np.ndarray) -> None:
        self.nodes, self.weights, self.root = nodes, weights, root

    def spectrum(self) -> Spectrum:
        return Spectrum(self.nodes, self.weights.mean(axis=0))

    def observe(self, row: np.ndarray, value: float, noise: float) -> tuple[float, float]:
        """Impose row . w = value. Return the absolute error of prediction, and its z-score."""
        # Potter's update of the root: a covariance would lose half of the digits.
        along = row @ self.root
        sd = float(np.hypot(np.linalg.norm(along), noise))
        gain = self.root @ along / sd**2
        residuals = value - self.weights @ row
        self.weights = self.weights + np.outer(residuals, gain)
        self.root = dger(-1 / (1 + noise / sd), along, gain, a=self.root.T).T
        residual = abs(float(residuals.mean()))
        return residual, residual / sd

    def observe_traces(self, traces: dict[tuple[int, ...], float]) -> None:
        """Make the low moments exact, which removes most of a probe's noise."""
        for key, trace in traces.items():
            row = self.nodes[:, list(key)].prod(axis=1).real
            self.observe(row, trace, 1e-11 * float(np.abs(row).max() or 1))

    def loadings(self, rows: np.ndarray) -> np.ndarray:
        """The error of each row . w, as a combination of the standard normals e."""
        return rows @ self.root

    def error_sd(self, rows: np.ndarray) -> np.ndarray:
        """The standard deviation of each row . w."""
        return np.linalg.norm(self.loadings(rows), axis=1)


def most_uncertain(loadings: np.ndarray, count: int) -> list[int]:
    """The rows to observe next, each of greatest variance given those before it."""
    squares = np.einsum("ij,ij->i", loadings, loadings)
    best = int(np.argmax(squares))
    if count == 1:
        return [best]
    shares = loadings @ loadings[best] / (squares[best] + 1e-300)
    return [best, *most_uncertain(dger(-1.0, loadings[best], shares, a=loadings.T).T, count - 1)]
