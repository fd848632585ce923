"""One PyMC random variable for every distribution here: a symbolic logp, and NumPy draws."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable

from bayespar._algebra.data import Numeric
from bayespar._threads import building_graphs


class Distribution:
    """A distribution of one number or, if `vector`, of a vector.

    Parameters are numbers, but for those whose positions `ranks` gives as 1.
    """

    name: str
    vector = True
    ranks: Sequence[int] = ()
    dtype = "float64"

    def logp(self, value: Numeric, *parameters: Numeric) -> Numeric:
        """The symbolic log-density."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray | float:
        """One draw, for parameters without batch dimensions."""
        raise NotImplementedError

    def start(self, *parameters: Numeric) -> Numeric:
        """A symbolic point of the support, from which PyMC starts."""
        raise NotImplementedError

    def length(self, *parameters: Numeric) -> Numeric | int:
        """That of a vector."""
        return self.start(*parameters).shape[-1]

    def transform(self) -> Transform | None:
        """The change of variable in which PyMC samples it, unless the model names another."""
        return None

    def dist(self, *parameters: Numeric, size: Sequence[int] | None = None) -> Numeric:
        """The random variable, outside any model."""
        ranks = [*self.ranks, *[0] * len(parameters)][: len(parameters)]
        shapes = ",".join(f"(p{j})" if rank else "()" for j, rank in enumerate(ranks))
        op = DistributionRV(self, f"{shapes}->({'n' * self.vector})")
        rng = pt.random.shared_rng(seed=None)
        return op(*parameters, size=size, rng=rng, return_next_rng=True)[1]

    def register(
        self,
        name: str,
        *parameters: Numeric,
        transform: Transform | None = None,
        dims: str | None = None,
        observed: np.ndarray | None = None,
    ) -> Numeric:
        """The random variable, in the model of the enclosing `with` block."""
        model = pm.modelcontext(None)
        return model.register_rv(
            self.dist(*parameters),
            name,
            default_transform=transform,
            dims=dims and (dims,),
            observed=observed,
        )


class DistributionRV(RandomVariable):
    """The random variable of a `Distribution`."""

    __props__ = ("distribution", "signature", "inplace")

    def __init__(self, distribution: Distribution, signature: str, inplace: bool = False) -> None:
        self.distribution, name = distribution, distribution.name
        self._print_name = (name, f"\\operatorname{{{name}}}")
        super().__init__(name=name, signature=signature, dtype=distribution.dtype, inplace=inplace)

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def _supp_shape_from_params(
        self, parameters: Sequence[Numeric], param_shapes: object = None
    ) -> tuple[Numeric | int]:
        return (self.distribution.length(*parameters),)

    def rng_fn(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        *parameters, size = arguments
        cut = [np.ndim(p) - rank for p, rank in zip(parameters, self.ndims_params, strict=True)]
        shapes = [np.shape(p) for p in parameters]
        batch = np.broadcast_shapes(size or (), *(s[:c] for s, c in zip(shapes, cut, strict=True)))
        spread = [
            np.broadcast_to(p, batch + s[c:])
            for p, s, c in zip(parameters, shapes, cut, strict=True)
        ]
        draw = self.distribution.draw
        draws = np.array([draw(rng, *(p[at] for p in spread)) for at in np.ndindex(batch)])
        return draws.reshape(batch + draws.shape[1:])


@_logprob.register(DistributionRV)
def _logp(op: DistributionRV, values: Sequence[Numeric], *inputs: Numeric, **_: object) -> Numeric:
    with building_graphs():
        return op.distribution.logp(values[0], *inputs[2:])


@_support_point.register(DistributionRV)
def _start(op: DistributionRV, variable: Numeric, *inputs: Numeric) -> Numeric:
    point = op.distribution.start(*inputs[2:])
    if rv_size_is_none(inputs[1]) and point.ndim == variable.ndim:
        return point
    return pt.broadcast_to(point, variable.shape)


@_default_transform.register(DistributionRV)
def _transform(op: DistributionRV, variable: Numeric) -> Transform | None:
    return op.distribution.transform()
