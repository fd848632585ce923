"""The distribution of a Gaussian lattice process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from scipy.sparse import csr_matrix
from scipy.spatial import ConvexHull

from bayespar._errors import InputError
from bayespar._graph.laws import Law
from bayespar._graph.ops import Gauge, JointLogDet, LogDet
from bayespar._graph.program import Data
from bayespar._structures import Dependence


def jacobian_data(dependence: Dependence) -> tuple[str, dict[str, Any]]:
    """The form of `log_jacobian` that a dependence needs, and its data."""
    data: dict[str, Any] = {"jacobian_constant": dependence.errors.constant}
    if not dependence.size:
        return "constant", data
    if (spectrum := dependence.spectrum()) is None:
        return "bands", data | {"bands": dependence.errors.determinant.bands}  # type: ignore[attr-defined]
    return "spectrum", data | {"nodes": spectrum.nodes, "node_weights": spectrum.weights}


def log_jacobian(form: str, theta: Any, data: Data) -> Any:
    """log|A| + log|Q| / 2."""
    constant = data("jacobian_constant")
    if form == "bands":
        return constant + JointLogDet()(theta, data("bands", 3)) / 2
    if form == "spectrum":
        return constant + LogDet()(theta, data("nodes", 2, "complex128"), data("node_weights", 1))
    return constant


def sparse_times(matrix: Any, value: Any) -> Any:
    """matrix @ value along the last axis, for a SciPy matrix and a tensor."""
    from pytensor import sparse

    columns = value.reshape((-1, matrix.shape[1])).T
    return sparse.structured_dot(sparse.as_sparse_variable(csr_matrix(matrix)), columns).T.reshape(
        value.shape
    )


class _SolvedSquares(Op):
    """u' Q u where Q is known only through solves. It has no gradient."""

    __props__ = ("structure",)
    gufunc_signature = "(k),(n)->()"

    def __init__(self, structure: Any) -> None:
        self.structure = structure

    def make_node(self, theta: Any, u: Any) -> Apply:
        return Apply(self, [theta, u], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        outputs[0][0] = np.asarray(inputs[1] @ self.structure.precision_times(*inputs))


def sum_of_squares(dependence: Dependence, value: Any, eta: Any, theta: Any) -> Any:
    """(A y - eta)' Q (A y - eta) by sparse products, for any y and eta."""
    errors, u = dependence.errors, value - eta
    if dependence.lag is not None:
        u, theta = u - theta[..., :1] * sparse_times(dependence.lag.matrix, value), theta[..., 1:]
    if errors.size and not errors.filters and not errors.couplings:
        return pt.vectorize(_SolvedSquares(errors))(theta, u)
    e = u - sum(theta[..., k, None] * sparse_times(f, u) for k, f in enumerate(errors.filters))
    coupled = sum(theta[..., k, None] * sparse_times(c, e) for k, c in enumerate(errors.couplings))
    return (e * (errors.diagonal * e - coupled)).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class SpatialNormal(Law):
    """A y = eta + u, u ~ N(0, sigma2 Q^-1), with

        logp = log|A| + log|Q| / 2 - n/2 log(2 pi sigma2) - q / (2 sigma2).

    The parameters are eta, theta, sigma2, the first two terms of logp, n, and q at `observed`
    from the reduced data, whose cost does not depend on n. Any other value takes sparse products.
    """

    name = "SpatialNormal"
    signature = "(n),(k),(),(),(),()->(n)"
    dependence: Dependence
    observed: np.ndarray | None = None

    def logp(self, value: Any, *parameters: Any) -> Any:
        eta, theta, sigma2, jacobian, n, squares = parameters
        if not (isinstance(value, Constant) and np.array_equal(value.data, self.observed)):  # type: ignore[arg-type]
            squares = sum_of_squares(self.dependence, value, eta, theta)
        return jacobian - n / 2 * pt.log(2 * np.pi * sigma2) - squares / (2 * sigma2)

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        eta, theta, sigma2 = parameters[:3]
        return self.dependence.draw(theta, eta, float(sigma2), rng, 1)[0]


def verify_range(dependence: Dependence, within: Any) -> np.ndarray:
    """Verify any approximation where a user's model may go. Returns that range, (K, 2)."""
    if not dependence.approximate:
        return dependence.bounds
    if within is None and dependence.errors.labels:
        raise InputError(
            "At this size the log-determinant is fitted where it is needed. Pass within=, the "
            "corners of a set that holds the posterior of delta, "
            "such as a fit's -+6 standard errors."
        )
    points = (
        0.9999 * dependence.bounds.T
        if within is None
        else np.reshape(within, (-1, dependence.size))
    )
    for point in points:
        dependence.require_admissible(point)
    dependence.cover(points)
    return np.column_stack([points.min(axis=0), points.max(axis=0)])


def standalone_parameters(
    dependence: Dependence, mu: Any, theta: Any, sigma2: Any, within: Any
) -> tuple[Any, ...]:
    """The parameters of `SpatialNormal` in a user's model, where no prior keeps theta in range."""
    lower, upper = verify_range(dependence, within).T
    form, values = jacobian_data(dependence)
    core = pt.dvector()
    jacobian = log_jacobian(form, core, Data(values))
    inside = pt.all((lower < core) & (core < upper))
    if form == "spectrum" and dependence.errors.labels:
        inside &= Gauge()(core, dependence.errors.determinant.region) < 1  # type: ignore[attr-defined]
        # The corners span a convex set, which may be much less than their bounding box.
        faces = (
            ConvexHull(np.reshape(within, (-1, dependence.size))).equations
            if dependence.size > 1 and within is not None
            else np.zeros((0, dependence.size + 1))
        )
        inside &= pt.all(pt.dot(faces[:, :-1], core) + faces[:, -1] <= 0)
    jacobian = vectorize_graph(
        pt.switch(inside, jacobian, -np.inf), {core: theta.astype("float64")}
    )
    n = len(dependence.errors.diagonal)
    return pt.as_tensor_variable(mu) + np.zeros(n), theta, sigma2, jacobian, float(n), 0.0
