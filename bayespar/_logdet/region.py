"""The admissible region of several matrices, from a small basis of their extreme eigenvectors."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike


def directions(count: int, total: int) -> np.ndarray:
    """Unit vectors in `count` dimensions, in an order where every leading part is well spread."""
    if count == 1:
        return np.array([[1.0], [-1.0]])
    if count == 2:
        angles = np.pi * (3 - np.sqrt(5)) * np.arange(total)
        rest = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        rest = np.random.default_rng(0).standard_normal((total, count))
    special = np.vstack([np.ones(count), np.eye(count)])
    vectors = np.vstack([special, -special, rest])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def largest(v: ArrayLike, projected: np.ndarray) -> np.ndarray:
    """The largest eigenvalue of sum_k v_k projected[k], for v of shape (..., K)."""
    return np.linalg.eigvalsh(np.tensordot(np.asarray(v, float), projected, 1))[..., -1][()]


class Basis:
    """Orthonormal vectors V and the projections V' S_k V, whose eigenvalues bound g from below."""

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        self.matrices = matrices
        self.vectors = np.zeros((0, matrices[0].shape[0]))
        self.projected = np.zeros((len(matrices), 0, 0))

    @property
    def size(self) -> int:
        return len(self.vectors)

    def gauge(self, v: np.ndarray) -> float:
        """The basis's value of g(v)."""
        return float(largest(v, self.projected)) if self.size else 0.0

    def add(self, vector: np.ndarray) -> None:
        """Extend the basis by what is new in a vector."""
        for _ in range(2):
            vector = vector / np.linalg.norm(vector)
            vector = vector - (self.vectors @ vector) @ self.vectors
            if np.linalg.norm(vector) < 1e-10:
                return
        self.vectors = np.vstack([self.vectors, vector / np.linalg.norm(vector)])
        border = np.array([self.vectors @ (matrix @ self.vectors[-1]) for matrix in self.matrices])
        self.projected = np.pad(self.projected, ((0, 0), (0, 1), (0, 1)))
        self.projected[:, -1, :] = self.projected[:, :, -1] = border
