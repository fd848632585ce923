"""Exact traces of low powers of the weights, which are the first moments of their spectrum."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, permutations

import numpy as np
import scipy.sparse as sp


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
        traces[k, j] = trace(matrices[k], matrices[j])
        if cheap:
            product = matrices[k] @ matrices[j]
            for i in range(j, count):
                traces[k, j, i] = trace(product, matrices[i])
                if k < j < i and not symmetric:
                    other = trace(matrices[j] @ matrices[k], matrices[i])
                    traces[k, j, i] = (traces[k, j, i] + other) / 2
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
    residuals = moments / unit ** np.arange(moments.size) - weights @ powers
    return weights * (1 + powers @ np.linalg.lstsq(powers.T * weights @ powers, residuals)[0])
