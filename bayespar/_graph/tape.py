"""Unroll a small PyTensor graph into scalar instructions.

PyTensor's Numba backend compiles every node of every kind of model, which takes half a minute for
a lattice model's gradient. That graph is a few hundred scalar operations around the fused Ops. As
a tape it runs on one machine, compiled once for all models, and NUTS calls it without Python.
Whatever depends on data alone is computed while tracing.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from functools import reduce
from typing import Any

import numpy as np

Code = IntEnum(
    "Code",
    "MULTIPLY_ADD DIVIDE LESS EQUAL SWITCH EXP LOG LOG1P POWER TANH COS SIN ARCCOS "
    "LOGDET QUADRATIC JOINT_LOGDET GAUGE",
    module=__name__,
)
_FUSED = {
    "LogDet": "LOGDET",
    "Quadratic": "QUADRATIC",
    "JointLogDet": "JOINT_LOGDET",
    "Gauge": "GAUGE",
}
_MOVES = {
    "DimShuffle",
    "SpecifyShape",
    "Subtensor",
    "Join",
    "Split",
    "MakeVector",
    "Alloc",
    "Reshape",
}
_PASSES = {"ViewOp", "CheckParameterValue", "Assert", "ScalarFromTensor", "TensorFromScalar"}
_LONGEST = 300_000
_ZERO = 0


class UntraceableError(Exception):
    """The graph is too large for a tape, or has an Op that the machine lacks."""


class _Traced(np.ndarray):
    """An array of register numbers, as opposed to one of known values."""


def _mark(registers: Any) -> _Traced:
    return np.asarray(registers).astype(np.int64).view(_Traced)


class Tape:
    """Instructions (code, target, a, b, c) on registers. Register 0 is zero; the point follows."""

    def __init__(self, point: Mapping[Any, tuple[int, ...]], data: Mapping[str, Any]) -> None:
        self.data, self.initial = data, [0.0]
        self.values: dict[Any, Any] = {}
        for variable, shape in point.items():
            self.values[variable] = _mark(np.reshape(self._fresh(int(np.prod(shape))), shape))
        self.steps: list[tuple[int, ...]] = []
        self.arrays: list[list[np.ndarray]] = []
        self._seen: dict[Any, Any] = {0.0: _ZERO}
        self.one, self.minus = self._constant(1.0), self._constant(-1.0)
        self._rules = self._scalar_rules()

    @property
    def directional(self) -> bool:
        return any(step[0] > Code.QUADRATIC for step in self.steps)

    def _fresh(self, count: int) -> range:
        self.initial += [0.0] * count
        if len(self.initial) > _LONGEST:
            raise UntraceableError
        return range(len(self.initial) - count, len(self.initial))

    def _constant(self, value: float) -> int:
        if value not in self._seen:
            self._seen[value] = self._fresh(1)[0]
            self.initial[-1] = value
        return self._seen[value]

    def _emit(self, code: int, a: int, b: int = _ZERO, c: int = _ZERO) -> int:
        if (code, a, b, c) not in self._seen:
            self._seen[code, a, b, c] = target = self._fresh(1)[0]
            self.steps.append((code, target, a, b, c))
        return self._seen[code, a, b, c]

    def _times(self, a: int, b: int, plus: int = _ZERO) -> int:
        # A known zero wins over anything, so a branch that is never taken cannot leak a NaN.
        if _ZERO in (a, b):
            return plus
        if plus == _ZERO and self.one in (a, b):
            return a if b == self.one else b
        return self._emit(Code.MULTIPLY_ADD, min(a, b), max(a, b), plus)

    def _switch(self, condition: int, a: int, b: int) -> int:
        if condition in (_ZERO, self.one) or a == b:
            return b if condition == _ZERO else a
        return self._emit(Code.SWITCH, condition, a, b)

    def _scalar_rules(self) -> dict[str, Callable[..., int]]:
        """PyTensor's scalar Ops, by class name, in terms of the machine's."""
        times, switch, one, minus = self._times, self._switch, self.one, self.minus
        half, two = self._constant(0.5), self._constant(2.0)

        def emit(code: int) -> Callable[..., int]:
            return lambda *operands: self._emit(code, *operands)

        exp, log1p, less, equal = map(emit, (Code.EXP, Code.LOG1P, Code.LESS, Code.EQUAL))

        def add(*terms: int) -> int:
            return reduce(lambda a, b: times(b, one, a), terms, _ZERO)

        def negative(a: int) -> int:
            return times(a, minus)

        def divide(a: int, b: int) -> int:
            return a if a == _ZERO or b == one else self._emit(Code.DIVIDE, a, b)

        def greatest(a: int, b: int) -> int:
            return switch(less(a, b), b, a)

        def least(a: int, b: int) -> int:
            return switch(less(a, b), a, b)

        def power(a: int, b: int) -> int:
            return a if b == one else times(a, a) if b == two else self._emit(Code.POWER, a, b)

        return {
            **{
                name: emit(Code[name.upper()])
                for name in ("Exp", "Log", "Log1p", "Tanh", "Cos", "Sin", "ArcCos")
            },
            "Identity": lambda a: a,
            "Cast": lambda a: a,
            "Add": add,
            "Mul": lambda *factors: reduce(times, factors, one),
            "Sub": lambda a, b: times(b, minus, a),
            "Neg": negative,
            "TrueDiv": divide,
            "Reciprocal": lambda a: divide(one, a),
            "Pow": power,
            "Sqr": lambda a: times(a, a),
            "Sqrt": lambda a: power(a, half),
            "Abs": lambda a: greatest(a, negative(a)),
            "Sign": lambda a: times(less(a, _ZERO), minus, less(_ZERO, a)),
            "Maximum": greatest,
            "Minimum": least,
            "Clip": lambda a, lower, upper: least(greatest(a, lower), upper),
            "Cosh": lambda a: times(half, add(exp(a), exp(negative(a)))),
            "Sinh": lambda a: times(half, times(exp(negative(a)), minus, exp(a))),
            "Sigmoid": lambda a: divide(one, add(one, exp(negative(a)))),
            "Softplus": lambda a: add(greatest(a, _ZERO), log1p(exp(least(a, negative(a))))),
            "Switch": switch,
            "LT": less,
            "GT": lambda a, b: less(b, a),
            "LE": lambda a, b: add(less(a, b), equal(a, b)),
            "GE": lambda a, b: add(less(b, a), equal(a, b)),
            "EQ": equal,
            "NEQ": lambda a, b: times(equal(a, b), minus, one),
            "AND": lambda *terms: reduce(times, terms, one),
            "OR": lambda a, b: switch(a, one, b),
        }

    def _lift(self, value: Any) -> np.ndarray:
        """Register numbers for any value."""
        if isinstance(value, _Traced):
            return value.view(np.ndarray)
        if np.size(value) > _LONGEST:
            raise UntraceableError
        flat = np.asarray(value, float).ravel().tolist()
        return np.array([self._constant(v) for v in flat], np.int64).reshape(np.shape(value))

    def trace(self, variable: Any) -> Any:
        """A variable's value if the data fix it, and else its registers."""
        if variable not in self.values:
            node = variable.owner
            if node is not None:
                self.values.update(zip(node.outputs, self._apply(node), strict=True))
            elif hasattr(variable, "data"):
                self.values[variable] = variable.data
            else:
                self.values[variable] = np.array(
                    self.data[variable.name], variable.dtype, order="C"
                )
        return self.values[variable]

    def _apply(self, node: Any) -> Sequence[Any]:
        name = type(node.op).__name__
        scalar = type(getattr(node.op, "scalar_op", None)).__name__
        if name in _PASSES:
            return [self.trace(node.inputs[0])]
        inputs = [self.trace(variable) for variable in node.inputs]
        if name == "Shape":
            return [np.array(np.shape(inputs[0]), np.int64)]
        if name == "Elemwise" and scalar == "Second":
            return [
                np.broadcast_to(inputs[1], np.broadcast_shapes(*map(np.shape, inputs)), subok=True)
            ]
        if not any(isinstance(value, _Traced) for value in inputs):
            return _perform(node, inputs)
        if name in _MOVES or name == "IncSubtensor":
            return self._move(node, inputs)
        if (
            name in _FUSED
            and node.op.order == 1
            and not any(isinstance(v, _Traced) for v in inputs[1:])
        ):
            return self._call(Code[_FUSED[name]], self._lift(inputs[0]).tolist(), inputs[1:])
        if (
            name == "Elemwise"
            and scalar in self._rules
            and (scalar != "Cast" or node.outputs[0].dtype == "float64")
        ):
            operands = np.broadcast_arrays(*map(self._lift, inputs))
            found = list(
                map(self._rules[scalar], *(operand.ravel().tolist() for operand in operands))
            )
            return [_mark(np.reshape(found, operands[0].shape))]
        if name in ("Sum", "All"):
            terms = self._lift(inputs[0])
            axes = tuple(range(terms.ndim)) if node.op.axis is None else node.op.axis
            terms = np.moveaxis(terms, axes, range(-len(axes), 0))
            kept = terms.shape[: terms.ndim - len(axes)]
            found = [self._rules[scalar](*terms[at].ravel().tolist()) for at in np.ndindex(kept)]
            return [_mark(np.reshape(found, kept))]
        if name == "Dot":
            left, right = map(self._lift, inputs)
            found = [self._dot(row, column) for row in left.tolist() for column in right.T.tolist()]
            return [_mark(np.reshape(found, (len(left), right.shape[1])))]
        raise UntraceableError

    def _dot(self, row: list[int], column: list[int]) -> int:
        total = _ZERO
        for a, b in zip(row, column, strict=True):
            total = self._times(a, b, total)
        return total

    def _move(self, node: Any, inputs: list[Any]) -> list[_Traced]:
        """An Op that only rearranges numbers rearranges register numbers just as well."""
        numbers = [
            self._lift(value).astype(float)
            if isinstance(value, _Traced) or getattr(variable, "dtype", "").startswith("float")
            else value
            for value, variable in zip(inputs, node.inputs, strict=True)
        ]
        if getattr(node.op, "set_instead_of_inc", True):
            return [_mark(found) for found in _perform(node, numbers)]
        (placed,) = _perform(node, [np.zeros_like(numbers[0]), *numbers[1:]])
        sums = map(
            self._rules["Add"], *(_mark(side).ravel().tolist() for side in (numbers[0], placed))
        )
        return [_mark(np.reshape(list(sums), placed.shape))]

    def _call(self, code: int, x: list[int], arrays: list[np.ndarray]) -> list[_Traced]:
        key = (code, tuple(x), *map(id, arrays))
        if key not in self._seen:
            packed, results = self._fresh(len(x)), self._fresh(1 + len(x))
            self.steps += [
                (Code.MULTIPLY_ADD, to, a, self.one, _ZERO) for to, a in zip(packed, x, strict=True)
            ]
            self.steps.append((code, results[0], packed.start, len(x), len(self.arrays)))
            first = np.ascontiguousarray(arrays[0], complex if code == Code.LOGDET else float)
            self.arrays.append(
                [first, np.ascontiguousarray(arrays[-1], float) if arrays[1:] else first]
            )
            self._seen[key] = [_mark(results[0]), _mark(results[1:])]
        return self._seen[key]

    def table(self, outputs: Sequence[Any]) -> tuple[np.ndarray, list[tuple[int, ...]]]:
        """What the machine reads to compute the outputs, and their shapes.

        The rows are a header (steps, registers, results, address of the registers' first values),
        the steps, each result's register, and for each fused Op (address, shape, second address).
        The addresses are good for as long as this tape lives.
        """
        with np.errstate(all="ignore"):
            found = [self._lift(self.trace(output)) for output in outputs]
        results = np.concatenate(found, axis=None).tolist()
        needed, steps = set(results), []
        for step in reversed(self.steps):
            code, target, a, b, _ = step
            fused = code >= Code.LOGDET
            if not needed.isdisjoint(range(target, target + 1 + (b if fused else 0))):
                needed.update(range(a, a + b) if fused else step[2:])
                steps.append(step)
        base, registers = 1 + len(steps) + len(results), np.array(self.initial)
        rows = [
            (len(steps), len(registers), len(results), registers.ctypes.data, 0),
            *((*step[:4], step[4] + base * (step[0] >= Code.LOGDET)) for step in reversed(steps)),
            *((register, 0, 0, 0, 0) for register in results),
            *((a.ctypes.data, *(*a.shape, 1)[:3], b.ctypes.data) for a, b in self.arrays),
        ]
        self._seen[object()] = registers
        return np.array(rows, np.int64), [value.shape for value in found]


def _perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [value for (value,) in storage]
