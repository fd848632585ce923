"""Sparse Ops whose patterns are data, so that one compiled graph serves every map.

Each is one plain loop, which Python runs as it is and Numba compiles. Raise `_VERSION` with every
edit: it is part of the key of the disk cache.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

_VERSION = 1
Array = np.ndarray


class _Loop(Op):
    """An Op that is its `kernel`, whose outputs have the given ranks."""

    __props__ = ()
    ranks: tuple[int, ...]
    kernel: Callable[..., Any]

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.ranks]
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), outputs)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        for storage, value in zip(outputs, self.kernel(*inputs), strict=True):
            storage[0] = value

    def _only(self, inputs: Sequence[Any], *known: Any) -> list[Any]:
        """The cotangents of the leading inputs. The others are data."""
        rest = range(len(known), len(inputs))
        return [*known, *(grad_not_implemented(self, i, inputs[i]) for i in rest)]


class SparseTimes(_Loop):
    """M x, where M has `size` rows and holds `values` at (`rows`, `columns`)."""

    ranks = (1,)

    @staticmethod
    def kernel(x: Array, rows: Array, columns: Array, values: Array, size: Array) -> Array:
        found = np.zeros(size.item())
        for p in range(len(values)):
            found[rows[p]] += values[p] * x[columns[p]]
        return found

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        x, rows, columns, values, size = inputs
        outputs[0][0] = np.bincount(rows, values * x[columns], size).astype(float)

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [(node.inputs[-1],)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        x, rows, columns, values, _ = inputs
        return self._only(inputs, self(cotangents[0], columns, rows, values, x.shape[0]))


class Colour(_Loop):
    """x = C^-T (z + C^-1 r), where C C' is P's Cholesky factorisation, cut to a fixed pattern.

    If nothing is cut, white z gives x ~ N(P^-1 r, P^-1). Whatever is cut, the map is triangular,
    and the second output is exactly its log Jacobian. The third is the eliminated matrix.

    `values` holds the lower triangle by columns, each ending with its entry of r as a last row.
    Column j takes rows `steps[j]` to `steps[j + 1]` of `updates`, each of which is the places
    (target, a, b) of `target -= a b / pivot`. A pivot d counts as hypot(d, floor).
    """

    ranks = (1, 0, 1)

    @staticmethod
    def kernel(
        values: Array,
        z: Array,
        starts: Array,
        rows: Array,
        steps: Array,
        updates: Array,
        floors: Array,
    ) -> tuple[Array, Array, Array]:
        size, f = len(z), values.copy()
        inverse, x, jacobian = np.empty(size), np.empty(size + 1), 0.0
        for j in range(size):
            inverse[j] = ratio = 1 / np.sqrt(f[starts[j]] ** 2 + floors[j] ** 2)
            for t in range(steps[j], steps[j + 1]):
                f[updates[t, 0]] -= f[updates[t, 1]] * f[updates[t, 2]] * ratio
        x[size], product = -1.0, 1.0
        for j in range(size - 1, -1, -1):
            total = 0.0
            for p in range(starts[j] + np.uint32(1), starts[j + 1]):
                total += f[p] * x[rows[p]]
            x[j] = z[j] * math.sqrt(inverse[j]) - total * inverse[j]
            # A logarithm for each pivot would cost as much as all the rest.
            product *= inverse[j]
            if not 1e-100 < product < 1e100:
                jacobian, product = jacobian + np.log(product), 1.0
        return x[:size], np.array((jacobian + np.log(product)) / 2), f

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[1]), (), tuple(shapes[0])]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        given = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:2], cotangents[:2], strict=True)
        ]
        return self._only(inputs, *_ColourPullback()(*given, outputs[0], outputs[2], *inputs[1:]))


class _ColourPullback(_Loop):
    """`Colour`'s loops in reverse: the cotangents of `values` and `z`."""

    ranks = (1, 1)

    @staticmethod
    def kernel(
        of_x: Array,
        of_jacobian: Array,
        solution: Array,
        f: Array,
        z: Array,
        starts: Array,
        rows: Array,
        steps: Array,
        updates: Array,
        floors: Array,
    ) -> tuple[Array, Array]:
        size, weight = len(z), of_jacobian.item()
        x, owed, of_f = np.empty(size + 1), np.zeros(size + 1), np.zeros(len(f))
        inverse, of_inverse, of_z = np.empty(size), np.empty(size), np.empty(size)
        for j in range(size):
            x[j], owed[j] = solution[j], of_x[j]
            inverse[j] = 1 / np.sqrt(f[starts[j]] ** 2 + floors[j] ** 2)
        x[size] = -1.0
        for j in range(size):
            root, share, total = math.sqrt(inverse[j]), owed[j] * inverse[j], 0.0
            for p in range(starts[j] + np.uint32(1), starts[j + 1]):
                total += f[p] * x[rows[p]]
                of_f[p] = -share * x[rows[p]]
                owed[rows[p]] -= share * f[p]
            of_z[j] = owed[j] * root
            of_inverse[j] = (of_z[j] * z[j] + weight) / (2 * inverse[j]) - owed[j] * total
        for j in range(size - 1, -1, -1):
            ratio, total = inverse[j], of_inverse[j]
            for t in range(steps[j], steps[j + 1]):
                share, a, b = of_f[updates[t, 0]], updates[t, 1], updates[t, 2]
                of_f[a] -= share * ratio * f[b]
                of_f[b] -= share * ratio * f[a]
                total -= share * f[a] * f[b]
            of_f[starts[j]] = -total * ratio * ratio * ratio * f[starts[j]]
        return of_f, of_z

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [tuple(shapes[3]), tuple(shapes[4])]


@cache
def register_kernels() -> None:
    """Make these Ops known to PyTensor's Numba backend, which a fit never loads."""
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_default_op_cache_key(_Loop)
    def _funcify(op: _Loop, **_: Any) -> tuple[Any, int]:
        return basic.numba_njit(op.kernel, error_model="numpy"), _VERSION
