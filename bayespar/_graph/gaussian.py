"""A Gaussian lattice process at any value and any mean, by sparse products."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from scipy import sparse
from scipy.spatial import ConvexHull

from bayespar._algebra.data import Numeric
from bayespar._errors import InputError
from bayespar._graph.compile import Tensors
from bayespar._graph.distribution import Distribution
from bayespar._graph.model import log_jacobian
from bayespar._graph.ops import Gauge
from bayespar._graph.transforms import Levelled
from bayespar._precision import Dependence, Precision, Region
from bayespar._spec.terms import PrecisionForm, precision_data


def sparse_times(matrix: sparse.csr_array, value: Numeric) -> Numeric:
    """matrix @ value along the last axis, for a SciPy matrix and a tensor."""
    from pytensor.sparse import as_sparse_variable, structured_dot

    columns = value.reshape((-1, matrix.shape[1])).T
    return structured_dot(as_sparse_variable(sparse.csr_matrix(matrix)), columns).T.reshape(
        value.shape
    )


class _SolvedSquares(Op):
    """u' Q u where Q is known only through solves. It has no gradient."""

    __props__ = ("precision",)
    gufunc_signature = "(k),(n)->()"

    def __init__(self, precision: Precision) -> None:
        self.precision = precision

    def make_node(self, theta: Numeric, u: Numeric) -> Apply:
        return Apply(self, [theta, u], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        outputs[0][0] = np.asarray(inputs[1] @ self.precision.precision_times(*inputs))


def sum_of_squares(dependence: Dependence, value: Numeric, eta: Numeric, theta: Numeric) -> Numeric:
    """(A y - eta)' Q (A y - eta)."""
    errors, u = dependence.errors, value - eta
    if dependence.lag is not None:
        for k, matrix in enumerate(dependence.lag.matrices):
            u = u - theta[..., k, None] * sparse_times(matrix, value)
        theta = theta[..., dependence.lag.size :]
    if errors.sums_to_covariance:
        return pt.vectorize(_SolvedSquares(errors))(theta, u)
    e = u - sum(theta[..., k, None] * sparse_times(f, u) for k, f in enumerate(errors.filters))
    coupled = sum(theta[..., k, None] * sparse_times(c, e) for k, c in enumerate(errors.couplings))
    return (e * (errors.diagonal * e - coupled)).sum(axis=-1)


def verify_range(region: Region, within: ArrayLike | None) -> np.ndarray:
    """Verify any approximation where a user's model may go. Returns that range, (K, 2)."""
    if not region.approximate:
        return region.bounds
    if within is None and any(part.approximate and part.labels for part, _ in region.parts):
        raise InputError(
            "At this size the log-determinant is fitted where it is needed. Pass within=, the "
            "corners of a set that holds the posterior of delta, such as a fit's -+6 standard "
            "errors, to bayespar.distributions.DCAR."
        )
    points = 0.9999 * region.bounds.T if within is None else np.reshape(within, (-1, region.size))
    for point in points:
        region.require_admissible(point)
    region.verify(points)
    return np.column_stack([points.min(axis=0), points.max(axis=0)])


class SpatialNormal(Distribution):
    """A y = eta + u, u ~ N(0, sigma2 Q^-1), whose parameters are eta, theta and sigma2:

        logp = log|A| + log|Q| / 2 - n/2 log(2 pi sigma2) - (A y - eta)' Q (A y - eta) / (2 sigma2).

    No prior keeps theta in range here, so logp is -inf wherever it is not known to be right.
    """

    ranks = (1, 1)

    def __init__(self, name: str, dependence: Dependence, within: np.ndarray | None = None) -> None:
        self.name, self.dependence, self.within = name, dependence, within
        self.range = verify_range(dependence, within)
        self._parts = [
            (PrecisionForm.of(part), place, Tensors(precision_data(part)))
            for part, place in dependence.parts
        ]

    def length(self, *parameters: Numeric) -> int:
        return len(self.dependence.errors.diagonal)

    def start(self, *parameters: Numeric) -> Numeric:
        return parameters[0]

    def transform(self) -> Levelled:
        return Levelled(self.dependence.parts[0][0].matrix)

    def _log_jacobian(self, theta: Numeric) -> Numeric:
        errors, core = self.dependence.errors, pt.dvector()
        total = errors.constant + sum(
            log_jacobian(form, {str(form.variable): core[place]}, data)
            for form, place, data in self._parts
        )
        inside = pt.all((self.range[:, 0] < core) & (core < self.range[:, 1]))
        if errors.labels and errors.determinant.spectrum is not None:
            inside &= Gauge()(core, errors.determinant.region) < 1  # type: ignore[attr-defined]
            if errors.size > 1 and self.within is not None:
                # The corners span a convex set, which may be much less than their bounding box.
                faces = ConvexHull(self.within).equations
                inside &= pt.all(pt.dot(faces[:, :-1], core) + faces[:, -1] <= 0)
        return vectorize_graph(pt.switch(inside, total, -np.inf), {core: theta.astype("float64")})

    def logp(self, value: Numeric, *parameters: Numeric) -> Numeric:
        (eta, theta, sigma2), n = parameters, self.length()
        if not value.ndim or value.type.shape[-1] not in (None, n):
            raise InputError(f"A value of {self.name} must have {n:,} entries, one for each unit.")
        value = pt.specify_shape(value, (*[None] * (value.ndim - 1), n))
        squares = sum_of_squares(self.dependence, value, eta, theta)
        density = (
            self._log_jacobian(theta) - n / 2 * pt.log(2 * np.pi * sigma2) - squares / (2 * sigma2)
        )
        return check_parameters(density, sigma2 > 0, msg="sigma2 > 0")

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        eta, theta, sigma2 = parameters
        self.dependence.require_admissible(theta)
        if not sigma2 >= 0:
            raise InputError(f"sigma2 = {sigma2} is no variance. Give a positive number.")
        return self.dependence.draw(theta, eta, float(sigma2), rng, 1)[0]
