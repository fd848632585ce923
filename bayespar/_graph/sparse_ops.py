"""Sparse Ops whose patterns are data, so that one graph serves every map."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import sparse

from bayespar._algebra.data import Data, Numeric


class SparseOp(Op):
    """An Op whose outputs have the given ranks, and whose last inputs are data."""

    __props__ = ()
    ranks: tuple[int, ...]

    def evaluate(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        raise NotImplementedError

    def make_node(self, *inputs: Numeric) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.ranks]
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), outputs)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        for storage, value in zip(outputs, self.evaluate(*inputs), strict=True):
            storage[0] = value

    def _only(self, inputs: Sequence[Numeric], *known: Numeric) -> list[Numeric]:
        """The cotangents of the leading inputs. The others are data."""
        rest = range(len(known), len(inputs))
        return [*known, *(grad_not_implemented(self, i, inputs[i]) for i in rest)]


class SparseTimes(SparseOp):
    """M x, where M has `size` rows and holds `values` at (`rows`, `columns`)."""

    ranks = (1,)
    gufunc_signature = "(n),(e),(e),(e),()->(m)"

    def evaluate(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        x, rows, columns, values, size = inputs
        return [np.bincount(rows, values * x[columns], size).astype(float)]

    def infer_shape(self, node: Apply, shapes: object) -> list[tuple[Numeric, ...]]:
        return [(node.inputs[-1],)]

    def pullback(
        self, inputs: list[Numeric], outputs: object, cotangents: list[Numeric]
    ) -> list[Numeric]:
        x, rows, columns, values, _ = inputs
        return self._only(inputs, self(cotangents[0], columns, rows, values, x.shape[0]))


def matrix_data(matrix: sparse.sparray) -> dict[str, object]:
    """What `times` asks for."""
    found = sparse.coo_array(matrix)
    return {"rows": found.row, "columns": found.col, "values": found.data, "size": found.shape[0]}


def times(matrix: Data, x: Numeric) -> Numeric:
    """The product of x with the matrix that these data hold."""
    places = (matrix(name, 1, "uint32") for name in ("rows", "columns"))
    return SparseTimes()(x, *places, matrix("values", 1), matrix("size", 0, "int64"))


@cache
def _compiled(name: str) -> object:
    from bayespar._graph import kernels
    from bayespar._jit import jit

    return jit(error_model="numpy")(getattr(kernels, name).py_func)


class _Filling(SparseOp):
    """An Op whose `kernel` fills arrays that it is given."""

    kernel: str

    def output_sizes(self, *inputs: np.ndarray) -> list[int]:
        raise NotImplementedError

    def evaluate(self, *inputs: np.ndarray) -> Sequence[np.ndarray]:
        outputs = [np.zeros(size) for size in self.output_sizes(*inputs)]
        _compiled(self.kernel)(*(np.array(v, ndmin=1) for v in inputs), *outputs)  # type: ignore[operator]
        return [
            own if rank else own.reshape(()) for own, rank in zip(outputs, self.ranks, strict=True)
        ]


class Colour(_Filling):
    """x = C^-T (z + C^-1 r), where C C' is P's Cholesky factorisation, cut to a fixed pattern.

    If nothing is cut, white z gives x ~ N(P^-1 r, P^-1). Whatever is cut, the map is triangular,
    and the second output is exactly its log Jacobian. The third is the eliminated matrix.

    The inputs are `values`, z, `pattern` and `floors`. `values` holds the lower triangle by
    columns, each ending with its entry of r as a last row. `pattern` packs the columns' starts, the
    rows, `steps` and `updates`: column j takes triples `steps[j]` to `steps[j + 1]`, each of which
    is the places (target, a, b) of `target -= a b / pivot`. A pivot d counts as max(|d|, floor).
    """

    ranks, kernel = (1, 0, 1), "colour"

    def output_sizes(self, *inputs: np.ndarray) -> list[int]:
        return [len(inputs[1]), 1, len(inputs[0])]

    def infer_shape(self, node: Apply, shapes: list[tuple]) -> list[tuple[Numeric, ...]]:
        return [tuple(shapes[1]), (), tuple(shapes[0])]

    def pullback(
        self, inputs: list[Numeric], outputs: list[Numeric], cotangents: list[Numeric]
    ) -> list[Numeric]:
        given = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:2], cotangents[:2], strict=True)
        ]
        return self._only(inputs, *ColourPullback()(*given, outputs[0], outputs[2], *inputs[1:]))


class ColourPullback(_Filling):
    """`Colour`'s loops in reverse: the cotangents of `values` and `z`."""

    ranks, kernel = (1, 1), "colour_pullback"

    def output_sizes(self, *inputs: np.ndarray) -> list[int]:
        return [len(inputs[3]), len(inputs[4])]

    def infer_shape(self, node: Apply, shapes: list[tuple]) -> list[tuple[Numeric, ...]]:
        return [tuple(shapes[3]), tuple(shapes[4])]
