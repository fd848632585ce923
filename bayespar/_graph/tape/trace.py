"""From a graph to instructions. Whatever depends on data alone is computed while tracing."""

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import unflatten_index_variables
from scipy import sparse

from bayespar._algebra.data import Numeric
from bayespar._graph.tape import machine
from bayespar._graph.tape.instructions import LONG, Code, Instructions, Traced, traced
from bayespar._graph.tape.scalars import scalar_rules

_MOVES = {
    *("DimShuffle", "SpecifyShape", "Subtensor", "AdvancedSubtensor", "Join", "Split"),
    *("MakeVector", "Alloc", "Reshape", "JoinDims", "SplitDims"),
}
_PASSES = {"ViewOp", "CheckParameterValue", "Assert", "ScalarFromTensor", "TensorFromScalar"}
_FEW_DOTS = 4
_REDUCTIONS = {"All": "AND", "Any": "OR", "Max": "Maximum", "Min": "Minimum"}


class Tape:
    """The instructions for a graph whose `inputs` have these lengths.

    It raises `NotImplementedError` for an Op that the machine lacks.
    """

    def __init__(self, inputs: Mapping[Numeric, int], data: Mapping[str, object]) -> None:
        ends = np.cumsum(list(inputs.values()))
        self.data, self.steps = data, Instructions(int(ends[-1]))
        parts = np.split(traced(np.arange(ends[-1])), ends[:-1])
        self._values: dict[Numeric, np.ndarray] = dict(zip(inputs, parts, strict=True))
        self._rules = scalar_rules(self.steps)
        self._done: dict[tuple, tuple[list[np.ndarray], Sequence[np.ndarray]]] = {}

    def table(self, outputs: Sequence[Numeric]) -> tuple[np.ndarray, list[tuple[int, ...]]]:
        """What the machine reads to compute the outputs, and their shapes."""
        with np.errstate(all="ignore"):
            found = [self._trace(output) for output in outputs]
        return self.steps.table(found), [np.shape(value) for value in found]

    def _trace(self, output: Numeric) -> np.ndarray:
        """A variable's value if the data fix it, and else its registers."""
        values, waiting = self._values, [output]
        while waiting:
            variable, node = waiting[-1], waiting[-1].owner
            if variable in values:
                waiting.pop()
            elif node is None:
                values[variable] = self._leaf(variable)
            else:
                passes = type(node.op).__name__ in _PASSES
                if needed := [v for v in node.inputs[: 1 if passes else None] if v not in values]:
                    waiting += needed
                else:
                    found = [values[node.inputs[0]]] if passes else self._once(node)
                    values.update(zip(node.outputs, found, strict=True))
        return values[output]

    def _leaf(self, variable: Numeric) -> np.ndarray:
        if hasattr(variable, "data"):
            return variable.data
        if variable.name not in self.data:
            raise NotImplementedError(variable)
        return np.array(self.data[variable.name], variable.dtype, order="C")

    def _once(self, node: Apply) -> Sequence[np.ndarray]:
        """The same Op on the same values is traced once. Holding the values keeps their ids."""
        inputs = [self._values[variable] for variable in node.inputs]
        key = node.op, *(variable.type for variable in node.outputs), *map(_identity, inputs)
        if key not in self._done:
            self._done[key] = inputs, self._apply(node, list(inputs))
        return self._done[key][1]

    def _apply(self, node: Apply, inputs: list[np.ndarray]) -> Sequence[np.ndarray]:
        name = type(node.op).__name__
        if name in ("Shape", "Shape_i"):
            shape = np.array(np.shape(inputs[0]), np.int64)
            return [shape if name == "Shape" else shape[node.op.i, ...]]
        if isinstance(node.op, OpFromGraph):
            outer, self._values = self._values, dict(zip(node.op.inner_inputs, inputs, strict=True))
            found, self._values = [self._trace(v) for v in node.op.inner_outputs], outer
            return found
        if not any(isinstance(value, Traced) for value in inputs):
            return _perform(node, inputs)
        if name in _MOVES or getattr(node.op, "set_instead_of_inc", False):
            return self._move(node, inputs)
        if name in machine.KERNELS and getattr(node.op, "order", 1) == 1:
            sizes = node.op.output_sizes(*inputs)
            filled = self.steps.kernel(machine.kernel(name).address or 0, inputs, sizes)
            return [
                own if v.ndim else own.reshape(())
                for own, v in zip(filled, node.outputs, strict=True)
            ]
        rule = getattr(self, f"_{name.lower()}", self._reduce if name in _REDUCTIONS else None)
        if rule is None:
            raise NotImplementedError(node.op)
        return [rule(node, *inputs)]

    def _move(self, node: Apply, inputs: list[np.ndarray]) -> list[Traced]:
        """An Op that only rearranges numbers rearranges register numbers just as well."""
        name = type(node.op).__name__
        carried = {"Join": range(-len(inputs), 0), "MakeVector": range(len(inputs))}.get(
            name, range(2 if "Inc" in name else 1)
        )
        for j in carried:
            if name != "Join" or np.ndim(inputs[j]):
                inputs[j] = np.asarray(self.steps.in_registers(np.asanyarray(inputs[j])), float)
        if any(isinstance(value, Traced) for value in inputs):
            raise NotImplementedError(node.op)
        if name == "MakeVector":
            return [traced(np.stack(inputs))]
        return [traced(found) for found in _perform(node, inputs)]

    def _elemwise(self, node: Apply, *inputs: np.ndarray) -> np.ndarray:
        scalar = type(node.op.scalar_op).__name__
        rounds = scalar == "Cast" and node.inputs[0].dtype.startswith("f")
        if scalar not in self._rules or (rounds and node.outputs[0].dtype != "float64"):
            raise NotImplementedError(node.op)
        found = self._rules[scalar](*map(np.asanyarray, inputs))
        found = found if isinstance(found, Traced) else np.asarray(found, node.outputs[0].dtype)
        shape = np.broadcast(*inputs).shape
        return found if found.shape == shape else np.broadcast_to(found, shape, subok=True)

    def _along(self, node: Apply, x: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
        """x with one row for each entry of a reduction's result, and that result's shape."""
        axes = tuple(range(x.ndim)) if node.op.axis is None else node.op.axis
        x = np.moveaxis(x, axes, range(-len(axes), 0))
        kept = x.shape[: x.ndim - len(axes)]
        return x.reshape(int(np.prod(kept)), int(np.prod(x.shape[len(kept) :]))), kept

    def _row_sums(self, x: np.ndarray) -> np.ndarray:
        if x.shape[1] == 1 or not isinstance(x, Traced):
            return x[:, 0] if x.shape[1] == 1 else x.sum(axis=1)
        return self.steps.sums(x)

    def _sum(self, node: Apply, x: np.ndarray) -> np.ndarray:
        rows, kept = self._along(node, x)
        return self._row_sums(rows).reshape(kept)

    def _reduce(self, node: Apply, x: np.ndarray) -> np.ndarray:
        (rows, kept), rule = self._along(node, x), self._rules[_REDUCTIONS[type(node.op).__name__]]
        if not rows.shape[1]:
            return _perform(node, [np.zeros(x.shape, node.inputs[0].dtype)])[0]
        while (width := rows.shape[1]) > 1:
            # Each of these gives the same answer when an entry is used twice.
            rows = rule(rows[:, : (width + 1) // 2], rows[:, width // 2 :])
        return rows.reshape(kept)

    def _dot(self, node: Apply, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        shape = len(left), right.shape[1]
        if not (left.size and right.size):
            return np.zeros(shape)
        if len(right) >= LONG and shape[0] * shape[1] <= _FEW_DOTS:
            each = [self.steps.dot(row, column) for row in left for column in right.T]
            return traced(np.concatenate(each)).reshape(shape)
        if len(right) <= _FEW_DOTS and min(shape) == 1 and max(shape) >= LONG:
            # Long vectors, each times one number, are added in turn.
            total = np.zeros(())
            for column, row in zip(left.T, right, strict=True):
                total = self.steps.elementwise(Code.MULTIPLY_ADD, column[:, None], row[None], total)
            return total
        if not isinstance(right, Traced):
            return self._dot(node, right.T, left.T).T
        if not isinstance(left, Traced):
            matrix = sparse.csr_array(left, dtype=float)
            if shape[1] > 1:
                matrix = sparse.kron(matrix, sparse.eye_array(shape[1]), "csr")
            return self.steps.linear(matrix, right).reshape(shape)
        products = self._rules["Mul"](left[:, None, :], right.T[None])
        return self._row_sums(products.reshape(-1, left.shape[1])).reshape(shape)

    def _scatter(self, places: np.ndarray, size: int, weights: np.ndarray, x: np.ndarray) -> Traced:
        matrix = sparse.coo_array((weights, (places, np.arange(len(places)))), (size, len(places)))
        return self.steps.linear(matrix, x)

    def _incsubtensor(
        self, node: Apply, x: np.ndarray, y: np.ndarray, *index: np.ndarray
    ) -> np.ndarray:
        numbers = np.arange(x.size).reshape(x.shape)
        places = numbers[tuple(unflatten_index_variables(index, node.op.idx_list))]
        y = np.broadcast_to(y, np.shape(places), subok=True)
        added = self._scatter(np.ravel(places), x.size, np.ones(y.size), y).reshape(x.shape)
        return self._rules["Add"](x, added)

    _advancedincsubtensor = _incsubtensor

    def _sparsetimes(self, node: Apply, x: np.ndarray, *matrix: np.ndarray) -> Traced:
        rows, columns, values, size = matrix
        return self.steps.linear(
            sparse.coo_array((values, (rows, columns)), (int(size), len(x))), x
        )


def _identity(value: np.ndarray) -> object:
    if isinstance(value, np.ndarray) and value.size <= 64:
        return type(value), value.dtype, value.shape, value.tobytes()
    return id(value)


def _perform(node: Apply, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    storage: list[list] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [value for (value,) in storage]
