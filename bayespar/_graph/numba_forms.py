"""The Ops and random variables in PyTensor's Numba backend. Importing this registers them."""

from collections.abc import Callable

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

from bayespar._algebra.elimination import gaussian_integral
from bayespar._graph import kernels, ops
from bayespar._graph.distribution import DistributionRV
from bayespar._graph.sparse_ops import SparseOp, SparseTimes

_KERNELS: dict[type, Callable[..., float]] = {
    ops.LogDet: kernels.logdet,
    ops.LogDetByGroup: kernels.logdet_by_group,
    ops.Lancaster: kernels.lancaster,
    ops.Quadratic: kernels.quadratic,
    ops.JointLogDet: kernels.joint_logdet,
    ops.Gauge: kernels.gauge,
    ops.ShareAt: kernels.share_at,
    ops.GaussianIntegral: gaussian_integral,
}


@register_funcify_default_op_cache_key(SparseOp)
def _through_python(op: ops.Smooth | SparseOp, node: Apply, **_: object) -> tuple[Callable, int]:
    def evaluate(inputs: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(np.array(value, float, order="C") for value in op.evaluate(*inputs))

    types = numba.types.Tuple(
        [numba.types.Array(numba.float64, out.ndim, "C") for out in node.outputs]
    )

    @numba_njit
    def several(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        with numba.objmode(found=types):
            found = evaluate(inputs)
        return found

    @numba_njit
    def single(*inputs: np.ndarray) -> np.ndarray:
        return several(*inputs)[0]

    return several if len(node.outputs) > 1 else single, kernels.VERSION


@register_funcify_default_op_cache_key(ops.Smooth)
def _fused(op: ops.Smooth, node: Apply, **_: object) -> tuple[Callable, int]:
    """The Op's kernel; or its NumPy form, for Hessians, which no inner loop needs."""
    if op.order == 2 or type(op) not in _KERNELS:
        return _through_python(op, node)
    kernel = _KERNELS[type(op)]

    @numba_njit
    def fused(x: np.ndarray, *data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient = np.zeros(len(x))
        return np.array(kernel(x, gradient, *data)), gradient

    return fused, kernels.VERSION


@register_funcify_default_op_cache_key(SparseTimes)
def _sparse_times(op: SparseTimes, **_: object) -> tuple[Callable, int]:
    @numba_njit
    def times(
        x: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        found = np.zeros(size.item())
        for p in range(len(values)):
            found[rows[p]] += values[p] * x[columns[p]]
        return found

    return times, kernels.VERSION


@numba_core_rv_funcify.register(DistributionRV)
def _draw(op: DistributionRV, node: Apply) -> tuple[Callable, None]:
    """Draws need sparse factorisations, so they run in NumPy from a seed."""
    number = numba.from_dtype(np.dtype(op.dtype))
    kind = numba.types.Array(number, op.ndim_supp, "C") if op.ndim_supp else number

    def draw(seed: int, parameters: tuple[np.ndarray, ...]) -> np.ndarray:
        value = op.distribution.draw(np.random.default_rng(seed), *parameters)
        return np.array(value, op.dtype, order="C")[()]

    @numba_njit
    def core(rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        seed = int(rng.integers(0, 2**62))
        with numba.objmode(value=kind):
            value = draw(seed, parameters)
        return value

    return core, None
