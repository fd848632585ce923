"""Fused Ops for the smooth scalar functions in a likelihood."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayespar._algebra.data import Numeric
from bayespar._algebra.distance import distance, share_at, square_slope
from bayespar._algebra.lancaster import lancaster_derivatives
from bayespar._logdet import Spectrum, band_derivatives
from bayespar._precision.reduced import quadratic_derivatives


class Evaluator(Protocol):
    def evaluate(self, point: np.ndarray, /) -> tuple[float, np.ndarray]: ...


class Smooth(Op):
    """A scalar f(x; data) of a vector x, differentiable twice in x.

    Order 1 has the outputs f and its gradient, which share most of their work; calling the Op
    returns f. Order 2 has the Hessian. A subclass gives `evaluate` and `data_signature`.
    """

    __props__: tuple[str, ...] = ("order",)
    default_output = 0
    data_signature: str

    def __init__(self, order: int = 1) -> None:
        if order not in (1, 2):
            raise ValueError("The order is 1, for the value and gradient, or 2, for the Hessian.")
        self.order = order
        self.gufunc_signature = f"(x),{self.data_signature}->{'(),(x)' if order == 1 else '(x,x)'}"

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        """(f, gradient) for order 1, and (Hessian,) for order 2."""
        raise NotImplementedError

    def make_node(self, x: Numeric, *data: Numeric) -> Apply:
        x = pt.atleast_1d(pt.as_tensor_variable(x).astype("float64"))
        inputs = [x, *map(pt.as_tensor_variable, data)]
        ranks = [
            1,
            *(
                part.count(",") + 1 if part else 0
                for part in self.data_signature[1:-1].split("),(")
            ),
        ]
        if [variable.ndim for variable in inputs] != ranks:
            raise TypeError(
                f"{type(self).__name__} takes inputs of shapes {self.gufunc_signature}."
            )
        shapes = [(), x.type.shape] if self.order == 1 else [x.type.shape * 2]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def output_sizes(self, x: np.ndarray, *data: np.ndarray) -> list[int]:
        return [1, len(x)]

    def infer_shape(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple[Numeric, ...]]:
        return [(), tuple(shapes[0])] if self.order == 1 else [tuple(shapes[0]) * 2]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        for storage, value in zip(outputs, self.evaluate(*inputs), strict=True):
            storage[0] = np.array(value, dtype="float64")

    def pullback(
        self, inputs: Sequence[Numeric], outputs: Sequence[Numeric], cotangents: Sequence[Numeric]
    ) -> list[Numeric]:
        unknown = [grad_not_implemented(self, i, variable) for i, variable in enumerate(inputs)]
        if self.order == 2:
            return unknown
        terms = []
        if not isinstance(cotangents[0].type, DisconnectedType):
            terms.append(cotangents[0] * outputs[1])
        if not isinstance(cotangents[1].type, DisconnectedType):
            second = type(self)(**(self._props_dict() | {"order": 2}))
            terms.append(pt.dot(second(*inputs), cotangents[1]))
        return [sum(terms[1:], terms[0]), *unknown[1:]]


class LogDet(Smooth):
    """log|I - rho W| = sum_j w_j log|1 - rho lambda_j|, over a real or complex spectrum.

    Call it as `LogDet()(rho, eigenvalues, weights)`; the weights default to 1. With a vector of
    K parameters and nodes of shape (J, K), `rho lambda_j` is their dot product.
    """

    data_signature = "(j,x),(j)"

    def make_node(self, x: Numeric, nodes: Numeric, weights: Numeric | None = None) -> Apply:
        nodes = pt.as_tensor_variable(nodes)
        weights = pt.ones(nodes.shape[:1]) if weights is None else weights
        return super().make_node(x, nodes[:, None] if nodes.ndim == 1 else nodes, weights)

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        spectrum = Spectrum(*data)
        return (
            (spectrum.value(x), spectrum.gradient(x)) if self.order == 1 else (spectrum.hessian(x),)
        )


class LogDetByGroup(LogDet):
    """The same sum, where node j has the parameter `owners[j]`: one rho for each group."""

    data_signature = "(j,k),(j),(j)"
    make_node = Smooth.make_node  # type: ignore[assignment]

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        nodes, weights, owners = data[0][:, 0], *data[1:]
        gaps = 1 - x[owners] * nodes
        slopes = -np.bincount(owners, weights * ((nodes / gaps) ** self.order).real, len(x))
        return (weights @ np.log(np.abs(gaps)), slopes) if self.order == 1 else (np.diag(slopes),)


class JointLogDet(Smooth):
    """log|I - sum_k delta_k S_k| for symmetric matrices that share no eigenvectors.

    Call it as `JointLogDet()(delta, bands)`, where `bands[k, j, d]` is `S_k[j + d, j]`. It is
    -inf where the matrix is not positive definite.
    """

    data_signature = "(x,n,b)"
    _last: tuple = (None, None, None)

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        # One inverse gives all three derivatives, and the two orders ask in turn.
        bands, point, found = JointLogDet._last
        if bands is not data[0] or bands.flags.writeable or not np.array_equal(point, x):
            found = band_derivatives(x, data[0])
            JointLogDet._last = data[0], x.copy(), found
        return found[:2] if self.order == 1 else found[2:]


class Quadratic(Smooth):
    """The sum of squares of reduced data: see `quadratic_derivatives`."""

    data_signature = "(t,p,c),(t,p,c)"

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        return quadratic_derivatives(x, data[0], data[1], self.order)


class Lancaster(Smooth):
    """A dynamic panel's adjustment: see `lancaster_derivatives`."""

    data_signature = "(j,k),(j),(t)"

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        return lancaster_derivatives(x, data[0], data[1], data[2], self.order)


class GaussianIntegral(Smooth):
    """log of the integral over Gaussian effects: see `gaussian_integral`. It has no Hessian."""

    data_signature = "(w),(r)"

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        from bayespar._algebra.elimination import gaussian_integral

        if self.order == 2:
            raise NotImplementedError("Effects that are integrated out give a gradient only.")
        gradient = np.zeros(len(x))
        return gaussian_integral(np.array(x), gradient, *data), gradient


class Delegated(Smooth):
    """A function that its one datum, a Python object, gives by `evaluate`. It has no Hessian."""

    data_signature = "()"

    def make_node(self, x: Numeric, *data: Numeric) -> Apply:
        return Apply(self, [x, *data], [pt.dscalar(), x.type()])

    def evaluate(self, x: np.ndarray, source: Evaluator) -> tuple[float, np.ndarray]:  # type: ignore[override]
        return source.evaluate(x)


class Gauge(Smooth):
    """g(v), the largest eigenvalue of sum_k v_k R_k. The admissible region is g < 1.

    Matrices of one column stand for diagonal ones, whose region is a polytope with those faces.
    """

    data_signature = "(x,m,p)"

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        if data[0].shape[2] == 1:
            face = data[0][:, np.argmax(x @ data[0][:, :, 0]), 0]
            return (x @ face, face) if self.order == 1 else (np.zeros((len(x), len(x))),)
        values, vectors = np.linalg.eigh(np.tensordot(x, data[0], 1))
        coupled = data[0] @ vectors[:, -1] @ vectors
        if self.order == 1:
            return values[-1], coupled[:, -1]
        # Where the largest eigenvalue is repeated g has a crease, and that term is left out.
        gaps = values[-1] - values
        return (2 * (coupled / np.where(gaps > 1e-12, gaps, np.inf)) @ coupled.T,)


class ShareAt(Smooth):
    """The rho at which BYM2's distance from independence is x (see `distance`); no Hessian."""

    data_signature = "(j),(j)"

    def evaluate(self, x: np.ndarray, *data: np.ndarray) -> Sequence[np.ndarray | float]:
        if self.order == 2:
            raise NotImplementedError("A penalised-complexity prior gives a gradient only.")
        rho = share_at(x, *data)
        return rho[0], 2 * distance(rho, data[0], data[1]) / square_slope(rho, *data)
