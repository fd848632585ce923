"""Named data, with the functions that act on them.

A formula that takes its data and its functions from a `Data` is written once, and runs on
numbers, on arrays of draws and on PyTensor's tensors. Parameters lie along the last axis.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import special

from bayespar._algebra.distance import share_at

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

type Numeric = TensorVariable
"""A tensor, or anything with the same arithmetic: a number or an array."""

Function = Callable[..., Numeric]


@dataclass(frozen=True)
class Functions:
    """The functions that NumPy and PyTensor both have. `stack` and `join` act on the last axis."""

    sqrt: Function
    exp: Function
    log: Function
    log1p: Function
    sin: Function
    cos: Function
    abs: Function
    maximum: Function
    where: Function
    tanh: Function
    softplus: Function
    gammaln: Function
    dot: Function
    stack: Callable[[Sequence[Numeric]], Numeric]
    join: Callable[[Sequence[Numeric]], Numeric]
    with_one: Callable[[Numeric], Numeric]
    """1, followed by the values."""
    gauge: Callable[[Numeric, Numeric], Numeric]
    """The largest eigenvalue of sum_k v_k R_k."""
    share_at: Function
    """See `distance`."""


def _gauge(v: np.ndarray, region: np.ndarray) -> np.ndarray:
    summed = np.tensordot(v, region, 1)
    return (summed[..., 0] if region.shape[2] == 1 else np.linalg.eigvalsh(summed)).max(axis=-1)


NUMPY = Functions(
    *(np.sqrt, np.exp, np.log, np.log1p, np.sin, np.cos, np.abs, np.maximum, np.where),
    tanh=np.tanh,
    softplus=lambda x: np.logaddexp(0, x),
    gammaln=special.gammaln,
    dot=np.dot,
    stack=lambda parts: np.stack(np.broadcast_arrays(*parts), axis=-1),
    join=lambda parts: np.concatenate(parts, axis=-1),
    with_one=lambda x: np.concatenate([np.ones((*x.shape[:-1], 1)), x], axis=-1),
    gauge=_gauge,
    share_at=share_at,
)


class Data:
    """Arrays by name. `within` gives a part of the model a namespace of its own."""

    math = NUMPY

    def __init__(self, values: Mapping[str, object]) -> None:
        self.values, self.prefix = values, ""

    def __call__(self, name: str, ndim: int = 0, dtype: str = "float64") -> Numeric:
        return np.asarray(self.values[self.prefix + name], dtype)

    def within(self, name: str) -> Self:
        inner = copy(self)
        inner.prefix = f"{self.prefix}{name}."
        return inner


def prefixed(name: str, values: Mapping[str, object]) -> dict[str, object]:
    """The values as `Data.within(name)` finds them."""
    return {f"{name}.{key}": value for key, value in values.items()}


def pack(*arrays: np.ndarray) -> np.ndarray:
    """Whole numbers as one vector v, in which array i is v[v[i] : v[i + 1]]."""
    ends = np.cumsum([len(arrays) + 1, *map(np.size, arrays)])
    if ends[-1] >= 2**32:
        raise MemoryError("The model's sparse matrices have over four billion entries.")
    return np.concatenate([ends, *arrays], axis=None, dtype=np.uint32, casting="unsafe")
