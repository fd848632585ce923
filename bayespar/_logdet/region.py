"""The admissible region of several matrices, from a small basis of their extreme eigenvectors."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dsyevx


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
    """The largest eigenvalue of sum_k v_k projected[k], for v of shape (..., K).

    Matrices of one column stand for diagonal ones, whose region is a polytope with those faces.
    """
    if projected.shape[2] == 1:
        return (np.asarray(v, float) @ projected[:, :, 0]).max(axis=-1)[()]
    return np.linalg.eigvalsh(np.tensordot(np.asarray(v, float), projected, 1))[..., -1][()]


def boundary(v: np.ndarray, projected: np.ndarray) -> np.ndarray:
    """(x' S_k x)_k for the top eigenvector x of each direction: the gradient of g, (..., K)."""
    if projected.shape[2] == 1:
        return projected[:, :, 0].T[np.argmax(v @ projected[:, :, 0], axis=-1)]
    size, entries = projected.shape[1], projected.reshape(len(projected), -1)
    # LAPACK is called directly, since SciPy's checks cost as much as these small problems.
    vectors = np.array(
        [
            dsyevx((point @ entries).reshape(size, size), range="I", il=size, iu=size)[1][:, 0]
            for point in v.reshape(-1, v.shape[-1])
        ]
    )
    return np.einsum("kpj,pj->pk", vectors @ projected, vectors).reshape(v.shape)


def spread_out(units: np.ndarray, most: int, lines: bool = False) -> np.ndarray:
    """The first unit vector, then each time the furthest from those taken (or their opposites)."""
    chosen: list[np.ndarray] = []
    nearness = np.full(len(units), -1.0)
    while len(chosen) < most and nearness.min() < 1 - 1e-14:
        chosen.append(units[np.argmin(nearness)])
        cosines = units @ chosen[-1]
        nearness = np.maximum(nearness, np.abs(cosines) if lines else cosines)
    return np.array(chosen)


class Basis:
    """Orthonormal vectors V and the projections V' S_k V, whose eigenvalues bound g from below."""

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        self.matrices = matrices
        self.vectors = np.zeros((0, matrices[0].shape[0]))
        self.projected = np.zeros((len(matrices), 0, 0))

    @property
    def size(self) -> int:
        return len(self.vectors)

    def copy(self) -> "Basis":
        """A basis that can grow without changing this one."""
        return copy(self)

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
        projected = np.pad(self.projected, ((0, 0), (0, 1), (0, 1)))
        projected[:, -1, :] = projected[:, :, -1] = border
        self.projected = projected
