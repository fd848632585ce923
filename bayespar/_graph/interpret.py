"""Run a small graph as plain NumPy calls, with nothing to compile.

A fit evaluates a few hundred small operations a few dozen times. Compiling them would take longer
than the fit, and PyTensor's own interpreter spends most of its time checking their inputs.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from importlib import import_module

import numpy as np
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.basic import JITLinker
from pytensor.tensor import TensorType

Call = Callable[..., np.ndarray | Sequence[np.ndarray]]


def _elementwise(node: Apply) -> Call | None:
    """NumPy's function, where it gives the type that PyTensor expects."""
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    name = type(scalar).__name__
    if name == "Second" and dtype == "float64":
        return lambda like, value: np.full(np.broadcast(like, value).shape, value, float)
    carried = [variable.dtype for variable in node.inputs[name == "Switch" :]]
    named = getattr(scalar, "nfunc_spec", None)
    if named is None or not (dtype == "bool" or dtype == "float64" in carried[:2]):
        return None
    module, _, own = named[0].rpartition(".")
    function = getattr(import_module(module or "numpy"), own)
    return function if len(node.inputs) == named[1] else lambda *terms: reduce(function, terms)


def _direct(node: Apply) -> Call | None:
    op, name = node.op, type(node.op).__name__
    if name == "Elemwise":
        return _elementwise(node)
    if name == "DimShuffle" and not op.drop:
        order, index = op.shuffle, (*(None if a == "x" else slice(None) for a in op.new_order), ...)
        return lambda x: x.transpose(order)[index]
    if name == "Sum" and node.inputs[0].dtype == "float64":
        return lambda x: np.add.reduce(x, op.axis)
    if type(getattr(op, "core_op", op)).__name__ == "Dot":
        return np.matmul
    return _batched(node) if name == "Blockwise" else None


def _batched(node: Apply) -> Call:
    """A loop over the leading axes. PyTensor's own would call a C compiler."""
    count = node.op.batch_ndim(node)
    core = node.op.core_op.make_node(
        *(x.type.clone(shape=x.type.shape[count:])() for x in node.inputs)
    )
    inner = _direct(core) or _performed(core)

    def call(*inputs: np.ndarray) -> np.ndarray | list[np.ndarray]:
        batch = np.broadcast_shapes(*(x.shape[:count] for x in inputs))
        spread = [
            x if x.shape[:count] == batch else np.broadcast_to(x, batch + x.shape[count:])
            for x in inputs
        ]
        each = [inner(*(x[at] for x in spread)) for at in np.ndindex(batch)]
        outputs = zip(*each, strict=True) if len(node.outputs) > 1 else [each]
        found = [np.reshape(own, batch + np.shape(own[0])) for own in outputs]
        return found if len(found) > 1 else found[0]

    return call


def _performed(node: Apply) -> Call:
    arrays = [isinstance(variable.type, TensorType) for variable in node.inputs]
    # An Op with an inner function links it now, while graphs may be built.
    getattr(node.op, "fn", None)

    def call(*inputs: object) -> np.ndarray | list[np.ndarray]:
        storage: list[list] = [[None] for _ in node.outputs]
        given = [np.asarray(x) if array else x for x, array in zip(inputs, arrays, strict=True)]
        node.op.perform(node, given, storage)
        return storage[0][0] if len(storage) == 1 else [value for (value,) in storage]

    return call


class _NumPyLinker(JITLinker):
    def fgraph_convert(self, fgraph: FunctionGraph, order: Sequence[Apply], **_: object) -> Call:
        variables = dict.fromkeys([*fgraph.inputs, *fgraph.variables])
        slots = {variable: slot for slot, variable in enumerate(variables)}
        known = [v.data if isinstance(v, Constant) else None for v in variables]
        steps = [
            (
                _direct(n) or _performed(n),
                [slots[v] for v in n.inputs],
                [slots[v] for v in n.outputs],
            )
            for n in order
        ]

        def run(*inputs: object) -> list[np.ndarray]:
            values = [*inputs, *known[len(inputs) :]]
            for call, sources, targets in steps:
                found = call(*[values[slot] for slot in sources])
                if len(targets) == 1:
                    values[targets[0]] = found
                else:
                    for slot, value in zip(targets, found, strict=True):
                        values[slot] = value
            return [np.array(values[slots[output]]) for output in fgraph.outputs]

        return run

    def create_thunk_inputs(self, storage_map: dict[Variable, list]) -> list[list]:
        return [storage_map[variable] for variable in self.fgraph.inputs]

    def jit_compile(self, fn: Call) -> Call:
        return fn


INTERPRETED = Mode(_NumPyLinker(), RewriteDatabaseQuery(include=["merge", "minimum_compile"]))
"""Rewriting such a graph, too, would cost more than it saves."""
