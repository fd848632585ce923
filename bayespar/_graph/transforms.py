"""Changes of variable from the whole line, in which samplers move. A parameter's takes numbers."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayespar._algebra.data import Data, Numeric
from bayespar._graph.compile import Tensors
from bayespar._graph.sparse_ops import matrix_data, times
from bayespar._threads import building_graphs

_LEVELS = 8


class Bounded(Transform):
    """value = lower + e / (1 + e / width), with e = unit exp(z): the logit, or the logarithm.

    With `softplus`, e = unit log(1 + exp(z)). On the log scale a half-normal's tail is a wall that
    diverges. A density that is `on_log_scale` already needs no Jacobian.
    """

    def __init__(
        self, name: str, data: Data, vector: bool, softplus: bool, on_log_scale: bool
    ) -> None:
        self.name, self.ndim_supp, self.math = name, int(vector), data.math
        self.softplus, self.on_log_scale = softplus, on_log_scale
        parts = (data(part, int(vector)) for part in ("lower", "unit", "inverse_width"))
        self.lower, self.unit, self.inverse_width = parts

    def _excess(self, z: Numeric) -> Numeric:
        return self.unit * (self.math.softplus(z) if self.softplus else self.math.exp(z))

    def forward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        gap, math = value - self.lower, self.math
        ratio = gap / (1 - gap * self.inverse_width) / self.unit
        return ratio + math.log1p(-math.exp(-ratio)) if self.softplus else math.log(ratio)

    def backward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        excess = self._excess(value)
        return self.lower + excess / (1 + excess * self.inverse_width)

    def log_jac_det(self, value: Numeric, *inputs: Numeric) -> Numeric:
        math = self.math
        slope = math.log(self.unit) + (-math.softplus(-value) if self.softplus else value)
        slope = slope - 2 * math.log1p(self._excess(value) * self.inverse_width)
        slope = pt.zeros_like(value) if self.on_log_scale else slope
        return slope.sum(axis=-1) if self.ndim_supp else slope


class OntoRegion(Transform):
    """delta = v tanh(g) / g with g = g(v), which maps all of R^K onto the region g < 1."""

    name = "region"
    ndim_supp = 1

    def __init__(self, data: Data) -> None:
        self.region, self.math = data("region", 3), data.math

    def _gauge(self, value: Numeric) -> Numeric:
        # tanh(g) / g is 1 to rounding error below this floor, and 0 / 0 at the origin.
        return self.math.maximum(self.math.gauge(value, self.region), 1e-7)

    def forward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        g = self._gauge(value)
        return value * (self.math.log1p(g) - self.math.log1p(-g)) / (2 * g)

    def backward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        g = self._gauge(value)
        return value * (self.math.tanh(g) / g)

    def log_jac_det(self, value: Numeric, *inputs: Numeric) -> Numeric:
        g, math = self._gauge(value), self.math
        log_cosh = g + math.softplus(-2 * g) - np.log(2)
        return -2 * log_cosh + (value.shape[0] - 1) * math.log(math.tanh(g) / g)


class Whiten(Transform):
    """value = centre + axes z, for fixed axes of about a posterior standard deviation each."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, data: Data) -> None:
        self.centre, self.log_volume = data("start", 1), data("log_volume")
        self.axes, self.inverse = data("axes", 2), data("inverse_axes", 2)

    def forward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return pt.dot(value - self.centre, self.inverse.T)

    def backward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return self.centre + pt.dot(value, self.axes.T)

    def log_jac_det(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return pt.zeros_like(value).sum(axis=-1) + self.log_volume


class Rescale(Transform):
    """value = centre + scale z, entry by entry, where both follow the variable's own parameters.

    The scale is that which an entry has given its neighbours and its own data. So this is the
    centred form where the data are strong, and the non-centred one where they are weak.
    """

    name = "rescaled"
    ndim_supp = 1

    def __init__(self, moments: Callable[..., tuple[Numeric, Numeric]]) -> None:
        self._moments = moments

    def moments(self, inputs: tuple[Numeric, ...]) -> tuple[Numeric, Numeric]:
        with building_graphs():
            return self._moments(*inputs[2:])

    def forward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        centre, scale = self.moments(inputs)
        return (value - centre) / scale

    def backward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        centre, scale = self.moments(inputs)
        return centre + scale * value

    def log_jac_det(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return (pt.zeros_like(value) + pt.log(self.moments(inputs)[1])).sum(axis=-1)


class Levelled(Transform):
    """field = mu + H (s z), where the field's data are unknown. It takes mu, theta and sigma2.

    H reflects one axis of each large connected component onto that component's level, so that the
    level's ridge with an intercept is one coordinate and not all of them. There s is 1. Elsewhere
    it is sqrt(sigma), halfway between the centred form, which suits strong data, and the
    non-centred one, which suits weak data.
    """

    name = "levelled"
    ndim_supp = 1

    def __init__(self, links: sparse.csr_array) -> None:
        components = connected_components(links, directed=False)[1]
        sizes = np.bincount(components)
        largest = np.argsort(-sizes, kind="stable")[: min(_LEVELS, (sizes > 1).sum())]
        members = components[:, None] == largest
        first = np.arange(len(members))[:, None] == members.argmax(axis=0)
        mirrors = first - members / np.sqrt(sizes[largest])
        self.mirrors = mirrors / np.linalg.norm(mirrors, axis=0)
        self.powers = 0.25 * ~first.any(axis=1)

    def _reflect(self, value: Numeric) -> Numeric:
        return value - 2 * pt.dot(pt.dot(value, self.mirrors), self.mirrors.T)

    def _log_scale(self, inputs: tuple[Numeric, ...]) -> Numeric:
        return self.powers * pt.log(inputs[-1])[..., None]

    def forward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return self._reflect(value - inputs[2]) * pt.exp(-self._log_scale(inputs))

    def backward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return inputs[2] + self._reflect(value * pt.exp(self._log_scale(inputs)))

    def log_jac_det(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return (pt.zeros_like(value) + self._log_scale(inputs)).sum(axis=-1)


class WithinConstraints(Transform):
    """value = scale B z, where B's orthonormal columns span the vectors that the constraints allow.

    B is some columns, `kept`, of a product of reflections, so it is never formed. The scale is the
    mean of those that `Rescale` would take.
    """

    name = "constrained"
    ndim_supp = 1

    def __init__(
        self,
        moments: Callable[..., tuple[Numeric, Numeric]],
        mirrors: list[sparse.csr_array],
        kept: np.ndarray,
    ) -> None:
        self._rescale, self.mirrors, self.kept = Rescale(moments), mirrors, kept

    def _scale(self, inputs: tuple[Numeric, ...]) -> Numeric:
        return self._rescale.moments(inputs)[1].mean()

    def _reflect(self, value: Numeric, mirrors: list[sparse.csr_array]) -> Numeric:
        for mirror in mirrors:
            there, back = (Tensors(matrix_data(matrix)) for matrix in (mirror, mirror.T))
            value = value - 2 * times(back, times(there, value))
        return value

    def forward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return self._reflect(value, self.mirrors)[self.kept] / self._scale(inputs)

    def backward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        whole = pt.zeros(self.mirrors[0].shape[1], "float64")[self.kept].set(value)
        return self._scale(inputs) * self._reflect(whole, self.mirrors[::-1])

    def log_jac_det(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return (pt.zeros_like(value) + pt.log(self._scale(inputs))).sum(axis=-1)
