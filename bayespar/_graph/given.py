"""A model's log-posterior as a C function, with one array of its data as a further input."""

import ctypes
import threading
from collections.abc import Callable, Sequence

import numpy as np

from bayespar._graph.gradient import PythonGradient, TapeGradient, _by_numba, compile_gradient
from bayespar._graph.model import Program, template
from bayespar._graph.sampler import sampler_graph
from bayespar._threads import building_graphs

_MACHINE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)
"""The signature of `tape.machine`, with addresses as whole numbers."""


def _doubles(address: int, count: int) -> np.ndarray:
    return np.frombuffer((ctypes.c_double * count).from_address(address))


class GradientGiven:
    """From a point followed by the vector `datum`, to logp, its gradient and the vector `output`.

    Compiled code calls `function`, and passes it `table`. `gradient` is that of the program itself.
    """

    def __init__(self, program: Program, sizes: Sequence[int], datum: str, output: str) -> None:
        self.gradient, self.size = compile_gradient(program, sizes), sum(sizes)
        graph, length = sampler_graph(program.kind), np.size(np.asarray(program.values[datum]))
        given = template(program.kind).data(datum, 1)
        self.function: Callable[..., int]
        if isinstance(self.gradient, TapeGradient):
            from bayespar._graph.tape.machine import machine
            from bayespar._graph.tape.trace import Tape

            inputs = dict(zip([*graph.inputs, given], [*sizes, length], strict=True))
            with building_graphs():
                self._tape = Tape(inputs, program.values)
                outputs = [graph.logp, *graph.gradients, graph.recorded[output]]
                self._table = self._tape.table(outputs)[0]
            self.function, self.table = _MACHINE(machine().address or 0), self._table.ctypes.data
            self._length = int(self._table[0, 2])
        else:
            assert isinstance(self.gradient, PythonGradient)
            self._length = (
                1 + self.size + self.gradient.record(np.zeros((1, self.size)))[output].size
            )
            places = _by_numba(program.kind).data.index(given), list(graph.recorded).index(output)
            self.function, self.table = self._through_python(self.gradient, len(sizes), *places), 0

    def _through_python(
        self, gradient: PythonGradient, parts: int, datum: int, output: int
    ) -> Callable[..., int]:
        lock, target = threading.Lock(), gradient._arguments[parts + datum]

        def evaluate(count: int, point: int, rest: int, first: int, table: int) -> int:
            given, found = _doubles(point, count), _doubles(first, self._length)
            with lock:
                target[:] = given[self.size :]
                values = gradient._evaluate(given[: self.size])
                found[:] = np.concatenate([*values[: 1 + parts], values[1 + parts + output]], None)
            return 0

        return _MACHINE(evaluate)

    def __call__(self, x: np.ndarray, datum: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        point, found = np.concatenate([x, datum]), np.empty(self._length)
        address = found.ctypes.data
        self.function(len(point), point.ctypes.data, address + 8, address, self.table)
        return found[0], found[1 : 1 + self.size], found[1 + self.size :]
