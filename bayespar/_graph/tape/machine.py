"""The machine that runs a tape, and the C functions by which it calls the fused Ops.

Each is compiled when a model first needs it, and is then on disk for every other.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from bayespar._algebra import elimination
from bayespar._graph import kernels
from bayespar._graph.tape.instructions import WIDTH, Code
from bayespar._jit import jit

_inner = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_DOUBLES, _WHOLE = types.CPointer(types.float64), types.CPointer(types.int64)


def _cast(target: types.Type) -> Any:
    """A compiled function from an address to a pointer of this type."""

    @intrinsic
    def pointer(typing: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(target))

        return target(address), build

    return pointer


_doubles = _cast(_DOUBLES)
_wholes = _cast(types.CPointer(types.uint32))
_void = _cast(types.voidptr)


def _caller(returns: types.Type, *takes: types.Type) -> Any:
    """A compiled function that calls the C function at an address, with two arguments."""

    @intrinsic
    def call(typing: Any, address: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(
                *(context.get_value_type(returns), map(context.get_value_type, takes))
            )
            return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

        return returns(types.int64, *takes), build

    return call


_call_kernel = _caller(types.int64, types.int64, types.int64)
_call_special = _caller(types.float64, types.float64, types.int32)


@_inner
def _scalar(code: int, a: float, b: float, c: float) -> float:
    if code == Code.DIVIDE:
        return a / b
    if code == Code.LESS:
        return 1.0 if a < b else 0.0
    if code == Code.EQUAL:
        return 1.0 if a == b else 0.0
    if code == Code.SWITCH:
        return b if a else c
    if code == Code.SQRT:
        return math.sqrt(a)
    if code == Code.EXP:
        return math.exp(a)
    if code == Code.LOG:
        return math.log(a)
    if code == Code.LOG1P:
        return math.log1p(a)
    if code == Code.EXPM1:
        return math.expm1(a)
    if code == Code.POWER:
        return math.pow(a, b)
    if code == Code.TANH:
        return math.tanh(a)
    if code == Code.COS:
        return math.cos(a)
    if code == Code.SIN:
        return math.sin(a)
    return math.acos(a) if code == Code.ARCCOS else math.atan(a)


@_inner
def _multiply_add(
    count: int, out: Any, a: Any, step_a: int, b: Any, step_b: int, c: Any, step_c: int
) -> None:
    """A loop runs on vectors only if each of its steps is known to be 0 or 1."""
    if not step_a:
        a, step_a, b, step_b = b, step_b, a, step_a
    factor, term = b[0], c[0]
    if not step_a:
        for i in range(count):
            out[i] = a[0] * factor + c[i * step_c]
    elif step_c:
        for i in range(count):
            out[i] = a[i] * (b[i] if step_b else factor) + c[i]
    else:
        for i in range(count):
            out[i] = a[i] * (b[i] if step_b else factor) + term


@numba.njit(fastmath={"reassoc"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _dot(count: int, a: Any, b: Any) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


def _run(size: int, point: Any, outputs: Any, first: Any, address: Any) -> int:
    """nutpie's C signature. `address` points to the table that `Instructions.table` describes."""
    table = carray(address, (1 << 30, WIDTH), np.int64)
    storage = np.empty(table[0, 1])
    base = np.int64(storage.ctypes.data)
    registers = _doubles(base)
    for i in range(np.int64(size)):
        registers[i] = point[i]
    for s in range(1, table[0, 0] + 1):
        code, count, out = table[s, 0], table[s, 1], _doubles(base + 8 * table[s, 2])
        a, step_a = _doubles(table[s, 3] * base + table[s, 4]), table[s, 5]
        b, step_b = _doubles(table[s, 6] * base + table[s, 7]), table[s, 8]
        c, step_c = _doubles(table[s, 9] * base + table[s, 10]), table[s, 11]
        if code == Code.MULTIPLY_ADD:
            _multiply_add(count, out, a, step_a, b, step_b, c, step_c)
        elif code == Code.DOT:
            out[0] = _dot(table[s, 11], a, b)
        elif code == Code.GATHER:
            places = _wholes(table[s, 7])
            for i in range(count):
                out[i] = registers[places[i]]
        elif code == Code.LINEAR:
            ends, places = _wholes(table[s, 4]), _wholes(table[s, 7])
            for i in range(count):
                total = 0.0
                for e in range(ends[i], ends[i + 1]):
                    total += c[e] * registers[places[e]]
                out[i] = total
        elif code == Code.KERNEL:
            for i in range(count):
                out[i] = 0.0
            _call_kernel(table[s, 4], base, table[s, 7])
        elif code == Code.SPECIAL:
            for i in range(count):
                out[i] = _call_special(table[s, 7], a[i * step_a], 0)
        else:
            for i in range(count):
                out[i] = _scalar(code, a[i * step_a], b[i * step_b], c[i * step_c])
    # Reading `storage` itself keeps it alive until here.
    total = first[0] = storage[table[0, 3]]
    for i in range(table[0, 2] - 1):
        outputs[i] = storage[table[0, 3] + 1 + i]
        total += outputs[i]
    return 0 if abs(total) < np.inf else 4


@cache
def machine() -> CFunc:
    """The C function that runs any tape."""
    signature = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    return jit(signature, error_model="numpy")(_run)


def _copy(size: int, count: int, point: Any, outputs: Any, address: Any) -> int:
    for i in range(size):
        outputs[i] = point[i]
    return 0


@cache
def copier() -> CFunc:
    """The C function by which nutpie records a draw as it is."""
    return jit(types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr))(_copy)


@_inner
def _start(base: int, rows: Any, j: int) -> Any:
    return _void(rows[5 * j] * base + rows[5 * j + 1])


@_inner
def _vector(base: int, rows: Any, j: int) -> np.ndarray:
    return carray(_start(base, rows, j), (rows[5 * j + 2],), np.float64)


@_inner
def _indices(base: int, rows: Any, j: int) -> np.ndarray:
    return carray(_start(base, rows, j), (rows[5 * j + 2],), np.uint32)


@_inner
def _block(base: int, rows: Any, j: int) -> np.ndarray:
    shape = rows[5 * j + 2], rows[5 * j + 3], rows[5 * j + 4]
    return carray(_start(base, rows, j), shape, np.float64)


@_inner
def _nodes(base: int, rows: Any, j: int) -> np.ndarray:
    return carray(_start(base, rows, j), (rows[5 * j + 2], rows[5 * j + 3]), np.complex128)


def _logdet(b: int, r: Any) -> int:
    data = _nodes(b, r, 1), _vector(b, r, 2)
    _vector(b, r, 3)[0] = kernels.logdet(_vector(b, r, 0), _vector(b, r, 4), *data)
    return 0


def _logdet_by_group(b: int, r: Any) -> int:
    data = _nodes(b, r, 1), _vector(b, r, 2), _indices(b, r, 3)
    _vector(b, r, 4)[0] = kernels.logdet_by_group(_vector(b, r, 0), _vector(b, r, 5), *data)
    return 0


def _lancaster(b: int, r: Any) -> int:
    data = _nodes(b, r, 1), _vector(b, r, 2), _vector(b, r, 3)
    _vector(b, r, 4)[0] = kernels.lancaster(_vector(b, r, 0), _vector(b, r, 5), *data)
    return 0


def _quadratic(b: int, r: Any) -> int:
    data = _block(b, r, 1), _block(b, r, 2)
    _vector(b, r, 3)[0] = kernels.quadratic(_vector(b, r, 0), _vector(b, r, 4), *data)
    return 0


def _joint_logdet(b: int, r: Any) -> int:
    _vector(b, r, 2)[0] = kernels.joint_logdet(_vector(b, r, 0), _vector(b, r, 3), _block(b, r, 1))
    return 0


def _gauge(b: int, r: Any) -> int:
    _vector(b, r, 2)[0] = kernels.gauge(_vector(b, r, 0), _vector(b, r, 3), _block(b, r, 1))
    return 0


def _share_at(b: int, r: Any) -> int:
    data = _vector(b, r, 1), _vector(b, r, 2)
    _vector(b, r, 3)[0] = kernels.share_at(_vector(b, r, 0), _vector(b, r, 4), *data)
    return 0


def _gaussian_integral(b: int, r: Any) -> int:
    data = _indices(b, r, 1), _vector(b, r, 2)
    _vector(b, r, 3)[0] = elimination.gaussian_integral(_vector(b, r, 0), _vector(b, r, 4), *data)
    return 0


def _colour(b: int, r: Any) -> int:
    inputs = _vector(b, r, 0), _vector(b, r, 1), _indices(b, r, 2), _vector(b, r, 3)
    kernels.colour(*inputs, _vector(b, r, 4), _vector(b, r, 5), _vector(b, r, 6))
    return 0


def _colour_pullback(b: int, r: Any) -> int:
    given = _vector(b, r, 0), _vector(b, r, 1), _vector(b, r, 2), _vector(b, r, 3)
    inputs = given + (_vector(b, r, 4), _indices(b, r, 5), _vector(b, r, 6))  # noqa: RUF005
    kernels.colour_pullback(*inputs, _vector(b, r, 7), _vector(b, r, 8))
    return 0


KERNELS: dict[str, Callable[[int, Any], int]] = {
    "LogDet": _logdet,
    "LogDetByGroup": _logdet_by_group,
    "Lancaster": _lancaster,
    "Quadratic": _quadratic,
    "JointLogDet": _joint_logdet,
    "Gauge": _gauge,
    "ShareAt": _share_at,
    "GaussianIntegral": _gaussian_integral,
    "Colour": _colour,
    "ColourPullback": _colour_pullback,
}
"""For each fused Op, a function of the registers' address and the rows that describe its arrays."""


@cache
def kernel(name: str) -> CFunc:
    return jit(types.int64(types.int64, _WHOLE), error_model="numpy")(KERNELS[name])
