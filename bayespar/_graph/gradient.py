"""A graph's log-density and gradient at a flat point, compiled for nutpie."""

import ctypes
import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad

from bayespar._graph import backends
from bayespar._graph.program import Function, Kind, Program, recorded, template, without_checks
from bayespar._graph.tape import Tape, UntraceableError
from bayespar._progress import notice

Shapes = list[tuple[int, ...]]
Start = Callable[[int], np.ndarray]
_TAPE_BELOW = 200


@contextmanager
def announce_compiling() -> Iterator[None]:
    """Say so, once, if Numba finds nothing in its cache."""
    from numba.core import event

    class Listener(event.Listener):
        said = False

        def on_start(self, found: Any) -> None:
            # Pointers to BLAS and nameless object-mode blocks compile, quickly, in every process.
            name = getattr(found.data["dispatcher"], "__name__", None)
            if not self.said and name and "pointer" not in name:
                self.said = True
                notice("Compiling the sampler. This happens once; later runs use the disk cache.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@contextmanager
def _without_collection() -> Iterator[None]:
    """Loading Numba and ArviZ makes many objects and little garbage, so collecting is time lost."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@cache
def _graph(kind: Kind, stabilise: bool) -> tuple[Any, list[Any], list[Any]]:
    """logp with its Jacobians, its gradient by value variable, and the recorded variables."""
    model, _ = template(kind)
    with pytensor.config.change_flags(cxx=""):
        logp = rewrite_pregrad(without_checks(model.logp())) if stabilise else model.logp()
        return logp, pt.grad(logp, model.value_vars), model.replace_rvs_by_values(recorded(model))


@cache
def gradient_function(kind: Kind) -> Function:
    """The outputs of `_graph`, by PyTensor's Numba backend."""
    backends.register(jax=False)
    logp, gradients, values = _graph(kind, True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")
        return Function(template(kind)[0].value_vars, [logp, *gradients, *values], mode="NUMBA")


class Gradient:
    """Any graph, called through Python. `shapes` are those of the value variables."""

    threads: int | None = 1
    """A second thread would only queue for Python's lock."""

    def __init__(self, program: Program, shapes: Shapes) -> None:
        function = gradient_function(program.kind)
        self._point, self._first = np.zeros(sum(int(np.prod(s)) for s in shapes)), 1 + len(shapes)
        # Numba compiles again for a read-only array, so every array is a writeable copy.
        data = (array.copy() for array in function.arrays(program.values))
        self._arguments = (*split(self._point, shapes), *data)
        self._kernel = function.compiled.vm.jit_fn

    def _evaluate(self, x: np.ndarray) -> Any:
        self._point[:] = x
        return self._kernel(*self._arguments)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        found = self._evaluate(x)
        return float(found[0]), np.concatenate(found[1 : self._first], axis=None)

    def record(self, points: np.ndarray) -> list[np.ndarray]:
        """The recorded variables, with one row for each point."""
        found = [
            np.empty((len(points), *v.shape)) for v in self._evaluate(points[0])[self._first :]
        ]
        for row, point in enumerate(points):
            for column, value in zip(found, self._evaluate(point)[self._first :], strict=True):
                column[row] = value
        return found

    def for_nutpie(self, size: int, start: Start) -> Any:
        """A compiled model whose one variable, "point", is the flat point."""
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


class TapeGradient(Gradient):
    """A small graph, as a `Tape` that nutpie runs on every core."""

    threads = None

    def __init__(self, program: Program, shapes: Shapes) -> None:
        logp, gradients, values = _graph(program.kind, False)
        variables = template(program.kind)[0].value_vars
        with pytensor.config.change_flags(cxx=""):
            self._tape = Tape(dict(zip(variables, shapes, strict=True)), program.values)
            self._gradient, _ = self._tape.table([logp, *gradients])
            self._values, self._shapes = self._tape.table(values)
        with _without_collection():
            import nutpie  # noqa: F401  (it loads ArviZ)

            from bayespar._graph.kernels import machine

            self._machine = machine(self._tape.directional)

    def _run(self, table: np.ndarray, points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, float)
        found = np.empty((len(points), table[0, 2]))
        call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)(
            self._machine.address
        )
        source, target, address = points.ctypes.data, found.ctypes.data, table.ctypes.data
        for row in range(len(points)):
            first = target + row * found[0].nbytes
            call(points.shape[1], source + row * points[0].nbytes, first + 8, first, address)
        return found

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        (found,) = self._run(self._gradient, x[None])
        return found[0], found[1:]

    def record(self, points: np.ndarray) -> list[np.ndarray]:
        return split(self._run(self._values, points), self._shapes)

    def for_nutpie(self, size: int, start: Start) -> Any:
        from nutpie.compile_pymc import CompiledPyMCModel

        from bayespar._graph.kernels import copier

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


def split(flat: np.ndarray, shapes: Shapes) -> list[np.ndarray]:
    """Views of the last axis, cut into arrays of these shapes."""
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]
    parts = np.split(flat, ends, axis=-1)
    return [
        part.reshape(flat.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)
    ]


def compile_gradient(program: Program, shapes: Shapes) -> Gradient:
    """A tape where the graph allows one, and else PyTensor's own compilation."""
    if sum(int(np.prod(shape)) for shape in shapes) < _TAPE_BELOW:
        try:
            return TapeGradient(program, shapes)
        except UntraceableError:
            pass
    return Gradient(program, shapes)
