"""Numba kernels of the Ops. Importing this module registers them.

They are plain loops, which compile several times faster than array expressions. Raise `_VERSION`
with every edit: it is part of the key of the disk cache.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

from bayespar._graph.laws import LawRV
from bayespar._graph.ops import Gauge, JointLogDet, LogDet, Quadratic, Smooth

_VERSION = 1
_Pair = tuple[np.ndarray, np.ndarray]


def _logdet(x: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> _Pair:
    value, gradient = 0.0, np.zeros(len(x))
    for j in range(len(weights)):
        real, imaginary = 1.0, 0.0
        for k in range(len(x)):
            real -= x[k] * nodes[j, k].real
            imaginary -= x[k] * nodes[j, k].imag
        square = max(real * real + imaginary * imaginary, 1e-300)
        value += weights[j] * np.log(square)
        for k in range(len(x)):
            gradient[k] -= (
                weights[j] * (real * nodes[j, k].real + imaginary * nodes[j, k].imag) / square
            )
    return np.array(value / 2), gradient


def _quadratic(x: np.ndarray, left: np.ndarray, right: np.ndarray) -> _Pair:
    terms, rows, columns = left.shape
    count = columns - 1
    value, gradient = 0.0, np.zeros(len(x))
    for i in range(rows):
        a, b = 0.0, 0.0
        for t in range(terms):
            phi = x[count + t - 1] if t else 1.0
            for c in range(columns):
                v = -x[c] if c < count else 1.0
                a += phi * v * left[t, i, c]
                b += phi * v * right[t, i, c]
        value += a * b
        for t in range(terms):
            phi = x[count + t - 1] if t else 1.0
            for c in range(columns):
                slope = b * left[t, i, c] + a * right[t, i, c]
                if c < count:
                    gradient[c] -= phi * slope
                if t:
                    gradient[count + t - 1] += (-x[c] if c < count else 1.0) * slope
    return np.array(value), gradient


def _joint_logdet(x: np.ndarray, bands: np.ndarray) -> _Pair:
    """A banded L D L', then the inverse within the band by Takahashi's recurrence."""
    count, n, width = bands.shape
    factor, inverse = np.zeros((n, width)), np.zeros((n, 2 * width))
    value, gradient = 0.0, np.zeros(count)
    for j in range(n):
        factor[j, 0] = 1.0
        for k in range(count):
            for d in range(width):
                factor[j, d] -= x[k] * bands[k, j, d]
    for j in range(n):
        column, reach = factor[j], min(width, n - j)
        if not column[0] > 0:
            return np.array(-np.inf), gradient
        value += np.log(column[0])
        for d in range(1, reach):
            ratio, target, source = column[d] / column[0], factor[j + d], column[d:]
            for e in range(reach - d):
                target[e] -= ratio * source[e]
    # inverse[j, width + d] is the inverse at (j, j + d), for d of either sign.
    for j in range(n - 1, -1, -1):
        column, reach = factor[j], min(width, n - j)
        diagonal = 1 / column[0]
        for d in range(1, reach):
            entry, known = 0.0, inverse[j + d, width - d :]
            for e in range(1, reach):
                entry -= column[e] * known[e]
            entry /= column[0]
            inverse[j, width + d] = inverse[j + d, width - d] = entry
            diagonal -= column[d] / column[0] * entry
            for k in range(count):
                gradient[k] -= 2 * bands[k, j, d] * entry
        inverse[j, width] = diagonal
        for k in range(count):
            gradient[k] -= bands[k, j, 0] * diagonal
    return np.array(value), gradient


def _gauge(x: np.ndarray, region: np.ndarray) -> _Pair:
    count, size, _ = region.shape
    matrix, gradient = np.zeros((size, size)), np.zeros(count)
    for k in range(count):
        if not abs(x[k]) < 1e100:
            return np.array(np.inf), gradient
        for i in range(size):
            for j in range(size):
                matrix[i, j] += x[k] * region[k, i, j]
    values, vectors = np.linalg.eigh(matrix)
    for k in range(count):
        for i in range(size):
            for j in range(size):
                gradient[k] += vectors[i, size - 1] * region[k, i, j] * vectors[j, size - 1]
    return np.array(values[size - 1]), gradient


_KERNELS: dict[type, Callable[..., _Pair]] = {
    LogDet: _logdet,
    Quadratic: _quadratic,
    JointLogDet: _joint_logdet,
    Gauge: _gauge,
}


@register_funcify_default_op_cache_key(Smooth)
def _funcify(op: Smooth, node: Any = None, **_: Any) -> tuple[Any, int]:
    """The Op's kernel; or its NumPy form, for Hessians, which no inner loop needs."""
    if op.order == 1 and type(op) in _KERNELS:
        return numba_njit(_KERNELS[type(op)], error_model="numpy"), _VERSION

    def evaluate(inputs: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(np.array(value, float, order="C") for value in op.evaluate(*inputs))

    types = numba.types.Tuple(
        [numba.types.Array(numba.float64, out.ndim, "C") for out in node.outputs]
    )

    @numba_njit
    def both(*inputs: np.ndarray) -> Any:
        with numba.objmode(found=types):
            found = evaluate(inputs)
        return found

    @numba_njit
    def hessian(*inputs: np.ndarray) -> Any:
        return both(*inputs)[0]

    return both if op.order == 1 else hessian, _VERSION


@numba_core_rv_funcify.register(LawRV)
def _funcify_draw(op: LawRV, node: Any) -> tuple[Any, None]:
    """Draws need sparse factorisations, so they run in NumPy from a seed."""
    kind = numba.types.Array(numba.float64, op.ndim_supp, "C") if op.ndim_supp else numba.float64

    def draw(seed: int, parameters: tuple[Any, ...]) -> Any:
        value = op.law.draw(np.random.default_rng(seed), *parameters)
        return np.array(value, float, order="C") if op.ndim_supp else float(value)

    @numba_njit
    def core(rng: np.random.Generator, *parameters: Any) -> Any:
        seed = rng.integers(0, 2**62)
        with numba.objmode(value=kind):
            value = draw(seed, parameters)
        return value

    return core, None
