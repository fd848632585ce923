"""The Ops and random variables in PyTensor's Numba backend. Importing this registers them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

from bayespar._graph import kernels
from bayespar._graph.laws import LawRV
from bayespar._graph.ops import Gauge, JointLogDet, LogDet, Quadratic, Smooth

_KERNELS: dict[type, Callable[..., float]] = {
    LogDet: kernels.logdet,
    Quadratic: kernels.quadratic,
    JointLogDet: kernels.joint_logdet,
    Gauge: kernels.gauge,
}


@register_funcify_default_op_cache_key(Smooth)
def _funcify(op: Smooth, node: Any = None, **_: Any) -> tuple[Any, int]:
    """The Op's kernel; or its NumPy form, for Hessians, which no inner loop needs."""
    if op.order == 1 and type(op) in _KERNELS:
        kernel = _KERNELS[type(op)]

        @numba_njit
        def fused(x: np.ndarray, *data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gradient = np.zeros(len(x))
            return np.array(kernel(x, gradient, *data)), gradient

        return fused, kernels.VERSION

    def evaluate(inputs: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(np.array(value, float, order="C") for value in op.evaluate(*inputs))

    types = numba.types.Tuple(
        [numba.types.Array(numba.float64, out.ndim, "C") for out in node.outputs]
    )

    @numba_njit
    def both(*inputs: np.ndarray) -> Any:
        with numba.objmode(found=types):
            found = evaluate(inputs)
        return found

    @numba_njit
    def hessian(*inputs: np.ndarray) -> Any:
        return both(*inputs)[0]

    return both if op.order == 1 else hessian, kernels.VERSION


@numba_core_rv_funcify.register(LawRV)
def _funcify_draw(op: LawRV, node: Any) -> tuple[Any, None]:
    """Draws need sparse factorisations, so they run in NumPy from a seed."""
    kind = numba.types.Array(numba.float64, op.ndim_supp, "C") if op.ndim_supp else numba.float64

    def draw(seed: Any, parameters: tuple[Any, ...]) -> Any:
        value = op.law.draw(np.random.default_rng(seed), *parameters)
        return np.array(value, float, order="C") if op.ndim_supp else float(value)

    @numba_njit
    def core(rng: np.random.Generator, *parameters: Any) -> Any:
        seed = rng.integers(0, 2**62)
        with numba.objmode(value=kind):
            value = draw(seed, parameters)
        return value

    return core, None
