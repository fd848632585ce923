"""One PyMC random variable for every distribution here: a symbolic logp, and NumPy draws."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable


class Law:
    """A distribution. `signature` gives the core shapes of its parameters and of one draw."""

    name: str
    signature: ClassVar[str]

    def logp(self, value: Any, *parameters: Any) -> Any:
        """The symbolic log-density."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, *parameters: Any) -> Any:
        """One draw, for parameters without batch dimensions."""
        raise NotImplementedError

    def centre(self, *parameters: Any) -> Any:
        """A symbolic point of the support, from which PyMC starts."""
        return parameters[0]

    def dist(self, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
        """The random variable, outside any model."""
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        return LawRV(self)(*parameters, size=size, rng=rng, return_next_rng=True)[1]

    def register(self, name: str, *parameters: Any, transform: Any = None, **options: Any) -> Any:
        """The random variable, in the model of the enclosing `with` block."""
        variable = self.dist(*parameters)
        return pm.modelcontext(None).register_rv(
            variable, name, default_transform=transform, **options
        )


class LawRV(RandomVariable):
    """The random variable of a `Law`."""

    __props__ = ("law", "inplace")

    def __init__(self, law: Law, inplace: bool = False) -> None:
        self.law = law
        self._print_name = (law.name, f"\\operatorname{{{law.name}}}")
        super().__init__(name=law.name, signature=law.signature, dtype="float64", inplace=inplace)

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        cut = [np.ndim(p) - rank for p, rank in zip(parameters, self.ndims_params, strict=True)]
        shapes = [np.shape(p) for p in parameters]
        batch = np.broadcast_shapes(size or (), *(s[:c] for s, c in zip(shapes, cut, strict=True)))
        spread = [
            np.broadcast_to(p, batch + s[c:])
            for p, s, c in zip(parameters, shapes, cut, strict=True)
        ]
        draws = np.array([self.law.draw(rng, *(p[at] for p in spread)) for at in np.ndindex(batch)])
        return draws.reshape(batch + draws.shape[1:])


@_logprob.register(LawRV)
def _law_logp(op: LawRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    return op.law.logp(values[0], *parameters)


@_support_point.register(LawRV)
def _law_centre(op: LawRV, variable: Any, rng: Any, size: Any, *parameters: Any) -> Any:
    centre = op.law.centre(*parameters)
    if rv_size_is_none(size) and centre.ndim == variable.ndim:
        return centre
    return pt.broadcast_to(centre, variable.shape)
