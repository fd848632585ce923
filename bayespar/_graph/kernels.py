"""Numba kernels of the fused Ops, and the machine that runs a `Tape` of them.

Each kernel returns f and adds its gradient to `gradient`, which starts at zero. They are plain
loops, which compile several times faster than array expressions. They share a file with the
machine because Numba renews its disk cache only when that file changes. PyTensor's cache is keyed
by `VERSION`: raise it with every edit.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from bayespar._graph.tape import Code

VERSION = 2
_jit = numba.njit(
    error_model="numpy",
    fastmath={"reassoc", "contract", "arcp"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


@_jit
def logdet(x: np.ndarray, gradient: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> float:
    value = 0.0
    for j in range(len(weights)):
        real, imaginary = 1.0, 0.0
        for k in range(len(x)):
            real -= x[k] * nodes[j, k].real
            imaginary -= x[k] * nodes[j, k].imag
        square = real * real + imaginary * imaginary
        value += weights[j] * math.log(square)
        for k in range(len(x)):
            slope = real * nodes[j, k].real + imaginary * nodes[j, k].imag
            gradient[k] -= weights[j] * slope / square
    return value / 2


@_jit
def quadratic(x: np.ndarray, gradient: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
    terms, rows, columns = left.shape
    count, value = columns - 1, 0.0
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
    return value


@_jit
def _eliminate(band: np.ndarray) -> float:
    """Overwrite a band with L D of its L D L'. Returns log|matrix|, or -inf if it is indefinite."""
    n, width = band.shape
    value = 0.0
    for j in range(n):
        column, reach = band[j], min(width, n - j)
        if not column[0] > 0:
            return -np.inf
        value += math.log(column[0])
        for d in range(1, reach):
            ratio, target, source = column[d] / column[0], band[j + d], column[d:]
            for e in range(reach - d):
                target[e] -= ratio * source[e]
    return value


@_jit
def joint_logdet(x: np.ndarray, gradient: np.ndarray, bands: np.ndarray) -> float:
    """A banded L D L', then the inverse within the band by Takahashi's recurrence."""
    count, n, width = bands.shape
    factor, inverse = np.empty((n, width)), np.empty((n, 2 * width))
    for j in range(n):
        for d in range(width):
            factor[j, d] = 0.0 if d else 1.0
        for k in range(count):
            for d in range(width):
                factor[j, d] -= x[k] * bands[k, j, d]
    value = _eliminate(factor)
    if value == -np.inf:
        return value
    # inverse[j, width + d] is the inverse at (j, j + d), for d of either sign.
    for j in range(n - 1, -1, -1):
        below, reach, pivot = factor[j, 1:], min(width, n - j), 1 / factor[j, 0]
        diagonal = pivot
        for d in range(1, reach):
            entry, known = 0.0, inverse[j + d, width - d + 1 :]
            for e in range(reach - 1):
                entry -= below[e] * known[e]
            entry *= pivot
            inverse[j, width + d] = inverse[j + d, width - d] = entry
            diagonal -= factor[j, d] * pivot * entry
        inverse[j, width] = diagonal
        for k in range(count):
            total = -bands[k, j, 0] * diagonal / 2
            for d in range(reach):
                total += bands[k, j, d] * inverse[j, width + d]
            gradient[k] -= 2 * total
    return value


@_jit
def _largest_eigenvalue(matrix: np.ndarray) -> float:
    """Householder's reduction, in place, then bisection. The answer errs upwards by rounding."""
    size = len(matrix)
    work = np.empty((2, size))
    upper = 1e-300
    for j in range(size):
        v, p, rest = matrix[j, j + 1 :], work[0], size - j - 1
        square = 0.0
        for a in range(rest):
            square += v[a] * v[a]
        work[1, j] = square
        upper = max(upper, abs(matrix[j, j]) + 2 * math.sqrt(square))
        if rest < 2 or square < 1e-290:
            continue
        norm = math.copysign(math.sqrt(square), v[0])
        half = square + norm * v[0]
        v[0] += norm
        along = 0.0
        for a in range(rest):
            row, total = matrix[j + 1 + a, j + 1 :], 0.0
            for b in range(rest):
                total += row[b] * v[b]
            p[a] = total / half
            along += p[a] * v[a]
        for a in range(rest):
            p[a] -= along / (2 * half) * v[a]
        for a in range(rest):
            row, first, second = matrix[j + 1 + a, j + 1 :], v[a], p[a]
            for b in range(rest):
                row[b] -= first * p[b] + second * v[b]
    lower, upper = -2 * upper, 2 * upper
    for _ in range(42):
        middle, pivot = (lower + upper) / 2, 1.0
        for j in range(size):
            pivot = middle - matrix[j, j] - (work[1, j - 1] / pivot if j else 0.0)
            if not pivot > 0:
                break
        lower, upper = (lower, middle) if pivot > 0 else (middle, upper)
    return upper


@_jit
def gauge(x: np.ndarray, gradient: np.ndarray, region: np.ndarray) -> float:
    """The largest eigenvalue alone, with its vector by inverse iteration: a fifth of `eigh`."""
    count, size, _ = region.shape
    matrix, band, vector = np.empty((size, size)), np.empty((size, size)), np.empty((1, size))[0]
    scale = 1e-100
    for i in range(size):
        for j in range(size):
            matrix[i, j] = 0.0
        for k in range(count):
            for j in range(size):
                matrix[i, j] += x[k] * region[k, i, j]
        for j in range(i, size):
            band[i, j - i] = -matrix[i, j]
            scale = max(scale, abs(matrix[i, j]))
    shift = _largest_eigenvalue(matrix) + 1e-11 * scale
    for i in range(size):
        band[i, 0] += shift
        vector[i] = math.sin(1.0 + i * i)
    if _eliminate(band) == -np.inf:
        return np.nan
    for _ in range(3):
        for j in range(size):
            vector[j] /= band[j, 0]
            for d in range(1, size - j):
                vector[j + d] -= band[j, d] * vector[j]
        for j in range(size - 1, -1, -1):
            total = 0.0
            for d in range(1, size - j):
                total += band[j, d] * vector[j + d]
            vector[j] -= total / band[j, 0]
        for j in range(size):
            vector[j] *= 1e-11 * scale
    value, square = 0.0, 0.0
    for i in range(size):
        square += vector[i] * vector[i]
    for k in range(count):
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += region[k, i, j] * vector[j]
            gradient[k] += total * vector[i] / square
        value += x[k] * gradient[k]
    return value


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


@_jit
def _scalar(code: int, a: float, b: float, c: float) -> float:
    if code == Code.MULTIPLY_ADD:
        return a * b + c
    if code == Code.DIVIDE:
        return a / b
    if code == Code.LESS:
        return 1.0 if a < b else 0.0
    if code == Code.EQUAL:
        return 1.0 if a == b else 0.0
    if code == Code.SWITCH:
        return b if a else c
    if code == Code.EXP:
        return math.exp(a)
    if code == Code.LOG:
        return math.log(a)
    if code == Code.LOG1P:
        return math.log1p(a)
    if code == Code.POWER:
        return math.pow(a, b)
    if code == Code.TANH:
        return math.tanh(a)
    if code == Code.COS:
        return math.cos(a)
    if code == Code.SIN:
        return math.sin(a)
    return math.acos(a)


def _build(directional: bool) -> Callable[..., int]:
    def run(size: int, point: Any, outputs: Any, first: Any, address: Any) -> int:
        """nutpie's C signature. `address` points to the table that `Tape.table` describes."""
        table = carray(address, (1 << 30, 5), np.int64)
        steps, count, results = table[0, 0], table[0, 1], table[0, 2]
        initial = carray(_pointer(table[0, 3]), (count,), np.float64)
        registers = np.empty(count)
        for i in range(count):
            registers[i] = initial[i]
        for i in range(size):
            registers[1 + i] = point[i]
        for i in range(1, steps + 1):
            code, target, a, b, c = table[i, 0], table[i, 1], table[i, 2], table[i, 3], table[i, 4]
            if code < Code.LOGDET:
                registers[target] = _scalar(code, registers[a], registers[b], registers[c])
                continue
            x, gradient = registers[a : a + b], registers[target + 1 : target + 1 + b]
            data, shape = _pointer(table[c, 0]), (table[c, 1], table[c, 2], table[c, 3])
            block, other = carray(data, shape, np.float64), _pointer(table[c, 4])
            if code == Code.LOGDET:
                nodes = carray(data, shape[:2], np.complex128)
                value = logdet(x, gradient, nodes, carray(other, shape[:1], np.float64))
            elif code == Code.QUADRATIC:
                value = quadratic(x, gradient, block, carray(other, shape, np.float64))
            elif directional:
                joint = code == Code.JOINT_LOGDET
                value = joint_logdet(x, gradient, block) if joint else gauge(x, gradient, block)
            registers[target] = value
        total = first[0] = registers[table[steps + 1, 0]]
        for i in range(results - 1):
            outputs[i] = registers[table[steps + 2 + i, 0]]
            total += outputs[i]
        return 0 if abs(total) < np.inf else 4

    return run


_DOUBLES = types.CPointer(types.float64)


@cache
def machine(directional: bool) -> Any:
    """The C function that runs any tape. The kernels of DCAR double its time to compile."""
    signature = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    return numba.cfunc(signature, cache=True, error_model="numpy")(_build(directional))


def _copy(size: int, count: int, point: Any, outputs: Any, address: Any) -> int:
    for i in range(size):
        outputs[i] = point[i]
    return 0


@cache
def copier() -> Any:
    """The C function by which nutpie records a draw as it is."""
    signature = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return numba.cfunc(signature, cache=True)(_copy)
