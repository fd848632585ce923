"""The log-determinant Ops, for users' own PyMC models.

Each has first and second derivatives, a Numba kernel and, where JAX is installed, a JAX form.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy import sparse

from bayespar._errors import InputError
from bayespar._graph import backends
from bayespar._graph.gaussian import verify_range
from bayespar._graph.ops import JointLogDet, LogDet
from bayespar._logdet import to_bands
from bayespar._precision import Region, Simultaneous
from bayespar._precision.corners import corners
from bayespar._weights import as_weights

__all__ = ["JointLogDet", "LogDet", "interval", "joint_logdet", "logdet"]

backends.register()


def _structure(weights: Any, scale: str, method: str) -> Simultaneous:
    weights = as_weights(weights)
    return Simultaneous(weights, scale, method, np.ones(weights.n))


def interval(weights: Any, scale: str = "row", method: str = "auto") -> tuple[float, float]:
    """(1 / least eigenvalue, 1 / greatest eigenvalue) of W: the admissible values of rho.

    Where directed weights have no real eigenvalue of one sign, that end is artificial, and
    `logdet(within=)` may reach beyond it.
    """
    lower, upper = _structure(weights, scale, method).bounds[0]
    return float(lower), float(upper)


def logdet(
    rho: Any, weights: Any, scale: str = "row", method: str = "auto", within: Any = None
) -> Any:
    """log|I - rho W| as a tensor, at any size. It is -inf outside `interval`.

    A spectrum fitted to sparse factorisations is first verified on `within`, a pair of values of
    rho. The default is all but the last ten-thousandth of the interval; a narrower range costs
    fewer factorisations. The result is -inf wherever it was not verified.
    """
    structure = _structure(weights, scale, method)
    if (within := corners(within, 1)) is not None:
        structure.widen(within)
    ((lower, upper),) = verify_range(Region([structure]), within)
    spectrum, rho = structure.determinant.spectrum, pt.as_tensor_variable(rho)
    assert spectrum is not None
    core = pt.dscalar()
    value = vectorize_graph(
        LogDet()(core, spectrum.nodes, spectrum.weights), {core: rho.astype("float64")}
    )
    return pt.switch((lower < rho) & (rho < upper), value, -np.inf)


def joint_logdet(delta: Any, matrices: Any) -> Any:
    """log|I - sum_k delta_k S_k| as a tensor, for symmetric S_k. It is -inf outside the region.

    It is exact, and factorises a band at each evaluation, so it suits up to about a thousand
    units. For more, use `bayespar.distributions.DCAR`.
    """
    matrices = [sparse.csr_array(matrix, dtype=float) for matrix in matrices]
    if len({m.shape for m in matrices} | {m.T.shape for m in matrices}) != 1 or any(
        not abs(m - m.T).max() <= 1e-12 * abs(m).max() for m in matrices
    ):
        raise InputError("The matrices must be symmetric and of one size. Pass D^-1/2 B_k D^-1/2.")
    return JointLogDet()(delta, to_bands(matrices))
