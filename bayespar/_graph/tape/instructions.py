"""A tape's instructions, and the table from which the machine reads them.

Every instruction writes a fresh run of registers. An array of register numbers stands for a tensor,
so an Op that only rearranges numbers costs nothing. Constants stay where they are, outside the
registers.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

Code = IntEnum(
    "Code",
    "MULTIPLY_ADD DOT GATHER LINEAR KERNEL SPECIAL DIVIDE LESS EQUAL SWITCH SQRT EXP LOG LOG1P "
    "EXPM1 POWER TANH COS SIN ARCCOS ARCTAN",
    module=__name__,
)
_FEW = 40
LONG = 256
"""From this length, a dense run of numbers is worth instructions of its own."""
WIDTH = 12
"""Of a row of the table: the code, the count, the target, and three operands of three numbers."""


class Traced(np.ndarray):
    """An array of register numbers, as opposed to one of known values."""


def traced(registers: np.ndarray) -> Traced:
    return np.asarray(registers).astype(np.int64).view(Traced)


def _is_level(value: np.ndarray) -> bool:
    return value.size == 1 or bool((np.asarray(value) == value.item(0)).all())


class _Step(NamedTuple):
    row: tuple[int, ...]
    reads: set[int]


class Instructions:
    """A growing list of steps. The first `size` registers hold the point."""

    def __init__(self, size: int) -> None:
        self.size, self._starts, self._steps = size, [0], [_Step((), set())]
        self._kept: list[object] = []

    def _add(
        self, code: int, count: int, operands: Sequence[int], read: Sequence[np.ndarray]
    ) -> Traced:
        starts = np.array(self._starts) if any(r.size > _FEW for r in read) else self._starts
        reads: set[int] = set()
        for registers in read:
            if registers.size > _FEW:
                reads.update(np.unique(np.searchsorted(starts, registers, "right") - 1).tolist())
            else:
                reads.update(bisect(self._starts, r) - 1 for r in registers.tolist())
        if count:
            self._starts.append(self.size)
            self._steps.append(_Step((code, count, self.size, *operands), reads))
        self.size += count
        return traced(np.arange(self.size - count, self.size))

    def _address(self, array: np.ndarray) -> int:
        """The machine holds addresses, which are good for as long as these instructions live."""
        self._kept.append(array)
        return array.ctypes.data

    def _operand(
        self, value: np.ndarray, shape: tuple[int, ...], read: list[np.ndarray]
    ) -> list[int]:
        """(1 if it is in the registers, its address or offset in bytes, its stride)."""
        constant = _is_level(value)
        whole = constant or np.shape(value) == shape
        flat = (value if whole else np.broadcast_to(value, shape, subok=True)).ravel()
        if not isinstance(value, Traced):
            own = np.array(flat[:1] if constant else flat, float)
            return [0, self._address(own), int(not constant)]
        run = flat[:1] if constant else self.contiguous(flat)
        read.append(run)
        return [1, 8 * int(run[0]), int(not constant)]

    def elementwise(self, code: int, *values: np.ndarray, function: int = 0) -> Traced:
        """`function` is the address of the C function that a SPECIAL instruction calls."""
        shape, read = np.broadcast(*values).shape, list[np.ndarray]()
        if not (count := math.prod(shape)):
            return traced(np.zeros(shape))
        # What is the same throughout is computed once.
        if count > 1 and all(map(_is_level, values)):
            one = self.elementwise(
                code, *(np.ravel(value)[:1] for value in values), function=function
            )
            return traced(np.full(shape, one[0]))
        operands = [self._operand(value, shape, read) for value in values]
        operands += [[0, function, 0] if function else operands[0]] * (3 - len(values))
        found = self._add(code, count, [n for own in operands for n in own], read)
        return traced(found.reshape(shape))

    def linear(self, matrix: sparse.sparray, x: np.ndarray) -> Traced:
        """matrix @ x, for a known matrix: every sum, product with data, gather and scatter."""
        matrix = sparse.csr_array(matrix)
        matrix.eliminate_zeros()
        registers = np.asarray(self.in_registers(x)).ravel()[matrix.indices]
        return self._linear(matrix.indptr, registers, matrix.data)

    def dot(self, a: np.ndarray, b: np.ndarray) -> Traced:
        """The inner product of two vectors, of which one may be known."""
        operands, read = list[int](), list[np.ndarray]()
        for vector in (a, b):
            if isinstance(vector, Traced):
                read.append(self.contiguous(vector))
                operands += [1, 8 * int(read[-1][0]), 1]
            else:
                operands += [0, self._address(np.array(vector, float)), 1]
        return self._add(Code.DOT, 1, [*operands, 0, 0, len(a)], read)

    def sums(self, rows: np.ndarray) -> Traced:
        """The sum of each row of registers."""
        if rows.shape[1] >= LONG > len(rows) and (np.diff(rows) == 1).all():
            return traced(np.concatenate([self.dot(row, np.ones(len(row))) for row in rows]))
        ends = np.arange(len(rows) + 1) * rows.shape[1]
        return self._linear(ends, np.asarray(rows).ravel(), np.ones(rows.size))

    def _linear(self, ends: np.ndarray, registers: np.ndarray, weights: np.ndarray) -> Traced:
        arrays = ends.astype(np.uint32), registers.astype(np.uint32), weights.astype(float)
        operands = [n for array in arrays for n in (0, self._address(array), 0)]
        copies = (np.diff(ends) == 1).all() and (weights == 1).all()
        return self._add(
            Code.GATHER if copies else Code.LINEAR, len(ends) - 1, operands, [registers]
        )

    def in_registers(self, value: np.ndarray) -> Traced:
        if isinstance(value, Traced):
            return value
        return self.elementwise(Code.MULTIPLY_ADD, value, np.ones(()), np.zeros(()))

    def contiguous(self, value: np.ndarray) -> Traced:
        flat = self.in_registers(value).ravel()
        if len(flat) < 2 or (flat[1:] - flat[:-1] == 1).all():
            return traced(flat)
        return self.sums(flat[:, None])

    def kernel(
        self, function: int, inputs: Sequence[np.ndarray], sizes: Sequence[int]
    ) -> list[Traced]:
        """Call a fused Op's C function, with a row (in registers, address, shape) for each array.

        The outputs follow the inputs, and start at zero.
        """
        rows, read = [], []
        for value in inputs:
            shape = (*np.shape(value), 1, 1, 1)[:3]
            if isinstance(value, Traced):
                read.append(self.contiguous(value))
                rows.append((1, 8 * int(read[-1][:1].sum()), *shape))
            else:
                rows.append((0, self._address(np.ascontiguousarray(value)), *shape))
        ends = np.cumsum(sizes)
        rows += [
            (1, 8 * (self.size + end - n), n, 1, 1) for n, end in zip(sizes, ends, strict=True)
        ]
        operands = [0, function, 0, 0, self._address(np.array(rows, np.int64)), 0, 0, 0, 0]
        return np.split(self._add(Code.KERNEL, int(ends[-1]), operands, read), ends[:-1])

    def table(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        """A header (steps, registers, results, first result), and the steps that outputs need."""
        each = [np.asarray(self.in_registers(np.asanyarray(output))) for output in outputs]
        registers = np.concatenate(each, axis=None)
        results = self.sums(registers[:, None])
        needed, rows = {len(self._steps) - 1}, []
        for number in range(len(self._steps) - 1, 0, -1):
            if number in needed:
                needed |= self._steps[number].reads
                rows.append(self._steps[number].row)
        header = (len(rows), self.size, len(results), int(results[0]), *[0] * (WIDTH - 4))
        return np.array([header, *reversed(rows)], np.int64)
