"""Data as tensors, and graphs as functions of them."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.link.c.type import Generic

from bayespar._algebra.data import Data, Functions, Numeric
from bayespar._graph.interpret import INTERPRETED
from bayespar._graph.ops import Gauge, ShareAt
from bayespar._threads import building_graphs

TENSORS = Functions(
    *(pt.sqrt, pt.exp, pt.log, pt.log1p, pt.sin, pt.cos, pt.abs, pt.maximum, pt.switch),
    tanh=pt.tanh,
    softplus=pt.softplus,
    gammaln=pt.gammaln,
    dot=pt.dot,
    stack=pt.stack,
    join=pt.concatenate,
    with_one=lambda x: pt.concatenate([np.ones(1), x]),
    gauge=Gauge(),
    share_at=lambda *given: ShareAt()(*given)[None],
)


class Tensors(Data):
    """Named tensors: constants from `values`, or placeholders if there are none.

    A graph of placeholders is a template, which serves every data set of its kind.
    """

    math = TENSORS

    def __init__(self, values: Mapping[str, object] | None = None) -> None:
        super().__init__(values or {})
        self.is_template, self._made = values is None, dict[str, Numeric]()

    def __call__(self, name: str, ndim: int = 0, dtype: str = "float64") -> Numeric:
        if (name := self.prefix + name) not in self._made:
            if self.is_template:
                self._made[name] = pt.tensor(name, dtype=dtype, shape=(None,) * ndim)
            else:
                array = np.array(self.values[name], dtype)
                # PyTensor's rewrites fail on a product with the empty constants that y ~ 0 gives.
                make = pytensor.shared if array.shape == (0, 0) else pt.constant
                self._made[name] = make(array, name=name)
        return self._made[name]

    def opaque(self, name: str) -> Numeric:
        """A placeholder for a Python object, which only an interpreted Op can take."""
        return self._made.setdefault(self.prefix + name, Generic()(self.prefix + name))

    def given(self, name: str) -> Any:
        """Something that no density needs, such as a name. A template has none."""
        return None if self.is_template else self.values[self.prefix + name]


class Function:
    """A compiled graph, whose arguments are followed by the data that it uses."""

    def __init__(
        self, arguments: Sequence[Numeric], outputs: Sequence[Numeric], mode: object = INTERPRETED
    ) -> None:
        self.data = [v for v in explicit_graph_inputs(outputs) if v not in arguments]
        self._types = [(v.name, getattr(v, "dtype", None)) for v in self.data]
        # A compiled function keeps its intermediate values, so it serves one thread at a time.
        self._lock = threading.Lock()
        with building_graphs():
            self.compiled = pytensor.function(
                [*arguments, *self.data],
                list(outputs),
                mode=mode,
                on_unused_input="ignore",
                trust_input=True,
            )

    def arrays(self, values: Mapping[str, object]) -> list[np.ndarray]:
        return [
            np.asarray(values[name], dtype, order="C") if dtype else values[name]  # type: ignore[misc]
            for name, dtype in self._types
        ]

    def __call__(self, values: Mapping[str, object], *arguments: np.ndarray) -> list[np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            return self.compiled(*(np.asarray(a, float) for a in arguments), *self.arrays(values))
