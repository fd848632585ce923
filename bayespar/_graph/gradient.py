"""A model's log-posterior and its gradient at a flat point, compiled for nutpie."""

import ctypes
import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from bayespar._graph import backends
from bayespar._graph.compile import Function
from bayespar._graph.model import Kind, Program
from bayespar._graph.sampler import sampler_graph
from bayespar._progress import notice
from bayespar._threads import building_graphs

Start = Callable[[int], np.ndarray]


@contextmanager
def without_collection() -> Iterator[None]:
    """Loading Numba and ArviZ makes many objects and little garbage, so collecting is time lost."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _split(flat: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Views of the last axis, cut into arrays of these shapes."""
    parts = np.split(flat, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1], axis=-1)
    return [part.reshape(flat.shape[:-1] + own) for part, own in zip(parts, shapes, strict=True)]


class Gradient:
    """The graph of `sampler_graph`, for inputs of the given lengths."""

    threads: int | None = None

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        raise NotImplementedError

    def record(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The recorded variables, with one row for each point."""
        raise NotImplementedError

    def for_nutpie(self, size: int, start: Start) -> Any:
        """A compiled model whose one variable, "point", is the flat point."""
        raise NotImplementedError


class TapeGradient(Gradient):
    """As a tape, which nutpie runs on every core."""

    def __init__(self, program: Program, sizes: Sequence[int]) -> None:
        graph = sampler_graph(program.kind)
        with without_collection(), building_graphs():
            from bayespar._graph.tape.machine import machine
            from bayespar._graph.tape.trace import Tape

            self._tape = Tape(dict(zip(graph.inputs, sizes, strict=True)), program.values)
            self._gradient, _ = self._tape.table([graph.logp, *graph.gradients])
            self._values, self._shapes = self._tape.table(list(graph.recorded.values()))
            self._names, self._machine = list(graph.recorded), machine()

    def _run(self, table: np.ndarray, points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, float)
        found = np.empty((len(points), table[0, 2]))
        call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)(
            self._machine.address or 0
        )
        source, target, address = points.ctypes.data, found.ctypes.data, table.ctypes.data
        for row in range(len(points)):
            first = target + row * found.strides[0]
            call(points.shape[1], source + row * 8 * points.shape[1], first + 8, first, address)
        return found

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        (found,) = self._run(self._gradient, x[None])
        return found[0], found[1:]

    def record(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(
            zip(self._names, _split(self._run(self._values, points), self._shapes), strict=True)
        )

    def for_nutpie(self, size: int, start: Start) -> Any:
        with without_collection():
            from nutpie.compile_pymc import CompiledPyMCModel

            from bayespar._graph.tape.machine import copier

        return CompiledPyMCModel(
            dims={},
            compiled_logp_func=self._machine,
            compiled_expand_func=copier(),
            initial_point_func=start,
            shared_data={},
            shared_var_keys={},
            user_data=self._gradient,
            n_expanded=size,
            shape_info=(["point"], [slice(0, size)], [(size,)]),
            # nutpie holds this for as long as it runs, and with it the arrays that the table names.
            logp_func=self,
            expand_func=None,
            _n_dim=size,
            _shapes={"point": (size,)},
            _coords={},
        )


@cache
def _by_numba(kind: Kind) -> Function:
    notice("A prior needs PyTensor's own compiler. That can take a minute, and NUTS uses one core.")
    backends.register(jax=False)
    graph = sampler_graph(kind, stabilise=True)
    return Function(graph.inputs, [graph.logp, *graph.gradients, *graph.recorded.values()], "NUMBA")


class PythonGradient(Gradient):
    """Any graph, by PyTensor's Numba backend, called through Python."""

    threads = 1
    """A second thread would only queue for Python's lock."""

    def __init__(self, program: Program, sizes: Sequence[int]) -> None:
        function, self._first = _by_numba(program.kind), 1 + len(sizes)
        self._point, self._names = np.zeros(sum(sizes)), list(sampler_graph(program.kind).recorded)
        # Numba compiles again for a read-only array, so every array is a writeable copy.
        data = (array.copy() for array in function.arrays(program.values))
        self._arguments = (*_split(self._point, [(size,) for size in sizes]), *data)
        self._kernel = function.compiled.vm.jit_fn

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        self._point[:] = x
        return self._kernel(*self._arguments)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        found = self._evaluate(x)
        return float(found[0]), np.concatenate(found[1 : self._first], axis=None)

    def record(self, points: np.ndarray) -> dict[str, np.ndarray]:
        rows = [list(map(np.array, self._evaluate(point)[self._first :])) for point in points]
        return dict(zip(self._names, map(np.array, zip(*rows, strict=True)), strict=True))

    def for_nutpie(self, size: int, start: Start) -> Any:
        from nutpie.compiled_pyfunc import from_pyfunc

        return from_pyfunc(
            size,
            lambda: self,
            lambda *_: lambda x: {"point": x.copy()},
            [np.dtype("float64")],
            [(size,)],
            ["point"],
            make_initial_point_fn=start,
        )


def compile_gradient(program: Program, sizes: Sequence[int]) -> Gradient:
    """A tape, unless a prior has an Op that the machine lacks."""
    try:
        return TapeGradient(program, sizes)
    except NotImplementedError:
        return PythonGradient(program, sizes)
