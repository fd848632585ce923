"""The graph of counts and binary responses with Gaussian effects on the scale of the link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant

from bayespar._errors import InputError
from bayespar._families import Family
from bayespar._graph.components import Components
from bayespar._graph.gaussian import log_jacobian
from bayespar._graph.laplace import LAPLACE_DATA, Laplace
from bayespar._graph.laws import Law
from bayespar._graph.priors import Coefficients, Spatial, coefficients, to_pymc
from bayespar._graph.program import Data, Kind
from bayespar._graph.sparse_ops import Colour, SparseTimes
from bayespar._priors import Prior, to_scipy

_MATRIX = (
    ("rows", 1, "uint32"),
    ("columns", 1, "uint32"),
    ("values", 1, "float64"),
    ("size", 0, "int64"),
)
_STANDARDISING: tuple[Any, ...] = (
    ("centre", 1, "float64"),
    ("factor_terms", 2, "float64"),
    ("floors", 1, "float64"),
    ("updates", 2, "uint32"),
    *((name, 1, "uint32") for name in ("starts", "below", "steps", "owners")),
    *((f"{name}_{part}", *kind) for name in ("shear", "unshear") for part, *kind in _MATRIX),
    ("shear_logdet", 0, "float64"),
)
"""The data of `Standardise`. PyMC lets a transform use only its variable's own parameters."""


def _times(data: Callable[..., Any], name: str, x: Any) -> Any:
    """The product of x with the matrix that the data hold under this name."""
    return SparseTimes()(x, *(data(f"{name}_{part}", *kind) for part, *kind in _MATRIX))


def matrix_data(name: str, matrix: Any) -> dict[str, Any]:
    """A SciPy matrix as the data of a graph."""
    found = matrix.tocoo()
    parts = {"rows": found.row, "columns": found.col, "values": found.data, "size": found.shape[0]}
    return {f"{name}_{part}": value for part, value in parts.items()}


@dataclass(frozen=True)
class Scales(Law):
    """Half-normal standard deviations; flat where the precision is 0.

    Each of `others` is a position, a power, and the prior of that scale to that power.
    """

    name = "HalfNormal"
    signature = "(s),(s),()->(s)"
    others: tuple[tuple[int, int, Prior], ...] = ()

    def logp(self, value: Any, *parameters: Any) -> Any:
        _, precisions, constant = parameters
        found = constant - (precisions * value**2).sum() / 2
        for j, power, prior in self.others:
            found += pm.logp(to_pymc(prior), value[j] ** power)
            found += pt.log(power * value[j] ** (power - 1))
        return found

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        precisions = parameters[1]
        if np.count_nonzero(precisions) + len(self.others) < len(precisions):
            raise InputError("A flat prior on a scale has no draws. Use the default priors.")
        values = np.abs(rng.normal(0, np.where(precisions > 0, precisions, 1) ** -0.5))
        for j, power, prior in self.others:
            values[j] = to_scipy(prior).rvs(random_state=rng) ** (1 / power)
        return values


class Softplus(Transform):
    """scale = unit log(1 + exp(v)). On log scale a half-normal tail is a wall that diverges."""

    name = "softplus"
    ndim_supp = 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        ratio = value / inputs[-3]
        return ratio + pt.log(-pt.expm1(-ratio))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-3] * pt.softplus(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return (pt.log(inputs[-3]) - pt.softplus(-value)).sum()


@dataclass(frozen=True, eq=False)
class Effects(Law):
    """(beta, s), where s ~ N(0, K^-1) and K = sum_t phi_t K_t.

    The parameters are the point without beta, log|K| / 2, 1 followed by phi, and the data of
    `Standardise`.
    """

    name = "Effects"
    signature = (
        "(p),(),(t),(m),(t,f),(m),(u,v),(j),(f),(j),(f),(a),(a),(a),(),(b),(b),(b),(),()->(m)"
    )
    data: Data
    others: tuple[tuple[int, Prior], ...]
    layout: Any

    def _prior(self) -> tuple[Any, ...]:
        data = self.data
        return data("mean", 1), data("fixed", 1), data("normal", 1), data("rows", 2)

    def logp(self, value: Any, *parameters: Any) -> Any:
        half_logdet, weights = parameters[1:3]
        beta = value[: self.data("coefficients", dtype="int64")]
        products = _times(self.data, "terms", value).reshape((weights.shape[0], value.shape[0]))
        squares = pt.dot(weights, pt.dot(products, value))
        constant = half_logdet - self.data("effects_constant")
        return constant - squares / 2 + Coefficients(self.others).logp(beta, *self._prior())

    def draw(self, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        beta = Coefficients(self.others).draw(rng, *(part.data for part in self._prior()))
        return np.append(beta, self.layout.draw(parameters[0], rng, 1))

    def centre(self, *parameters: Any) -> Any:
        return parameters[3]


class Standardise(Transform):
    """(beta, s) = centre + B Colour(z), which leaves z near N(0, I) whatever the variances are.

    The factorised matrix is the precision of (beta, s) given the variances and a Gaussian
    stand-in for the responses. So this is the centred form where the data are strong and the
    non-centred one where they are weak, and it undoes the intercept's ridge with the field.
    """

    name = "standardised"
    ndim_supp = 1

    def _data(self, inputs: tuple[Any, ...]) -> Callable[..., Any]:
        names = ("weights", *(name for name, _, _ in _STANDARDISING))
        known = dict(zip(names, inputs[-len(names) :], strict=True))
        return lambda name, *_: known[name]

    def _colour(self, z: Any, data: Callable[..., Any]) -> Any:
        pattern = map(data, ("starts", "below", "steps", "updates", "floors"))
        return Colour()(pt.dot(data("weights"), data("factor_terms")), z, *pattern)

    def forward(self, value: Any, *inputs: Any) -> Any:
        data = self._data(inputs)
        x, starts = _times(data, "unshear", value - data("centre")), data("starts")[:-1]
        eliminated = self._colour(x, data)[2]
        pivots = pt.sqrt(eliminated[starts] ** 2 + data("floors") ** 2)
        upper = data("owners"), data("below"), pt.set_subtensor(eliminated[starts], pivots)
        return SparseTimes()(pt.concatenate([x, [-1.0]]), *upper, x.shape[0]) / pt.sqrt(pivots)

    def backward(self, value: Any, *inputs: Any) -> Any:
        data = self._data(inputs)
        return data("centre") + _times(data, "shear", self._colour(value, data)[0])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        data = self._data(inputs)
        return self._colour(value, data)[1] + data("shear_logdet")


@dataclass(frozen=True, eq=False)
class Response(Law):
    """y given eta, the trials and the dispersion.

    The last two parameters are y and its `Family.constant`, which serve for the observed value.
    """

    name = "Response"
    signature = "(),(),(),(),()->()"
    family: Family
    observed: np.ndarray

    def logp(self, value: Any, *parameters: Any) -> Any:
        eta, trials, dispersion, y, constant = parameters
        if not (isinstance(value, Constant) and np.array_equal(value.data, self.observed)):
            y, constant = value, -pt.gammaln(value + 1)
            if self.family.link == "logit":
                constant += pt.gammaln(trials + 1) - pt.gammaln(trials - y + 1)
        if self.family.link == "logit":
            return constant + y * eta - trials * pt.softplus(eta)
        if not self.family.dispersed:
            return constant + y * eta - pt.exp(eta)
        # Below this floor the family is Poisson's to within the rounding of its gamma functions.
        size = 1 / pt.maximum(dispersion, 1e-9)
        shifted = eta - pt.log(size)
        constant += pt.gammaln(y + size) - pt.gammaln(size)
        return constant + y * shifted - (y + size) * pt.softplus(shifted)

    def draw(self, rng: np.random.Generator, *parameters: Any) -> float:
        return float(self.family.draw(rng, *parameters[:3]))

    def centre(self, *parameters: Any) -> Any:
        return parameters[3]


class _Marginal(Law):
    """The responses with the effects integrated out, whose log-density is its one parameter."""

    name = "Laplace"
    signature = "(),(n)->(n)"

    def logp(self, value: Any, *parameters: Any) -> Any:
        return parameters[0]


@dataclass(frozen=True)
class Latent(Kind):
    """The effects are variables of the model, or if `marginal` are integrated out."""

    components: Components
    spatial: Spatial | None
    jacobian: str
    marginal: bool
    other_coefficients: tuple[tuple[int, Prior], ...] = ()
    other_scales: tuple[tuple[int, int, Prior], ...] = ()

    def build(self, data: Data) -> None:
        parts, half_logdet = self.components, pt.zeros(())
        theta = scales = partials = pt.zeros(0)
        if self.spatial:
            theta = pt.atleast_1d(self.spatial.add(data))
            half_logdet = log_jacobian(self.jacobian, theta, data)
        if parts.scales:
            prior = data("scale_units", 1), data("scale_precisions", 1), data("scale_constant")
            scales = Scales(self.other_scales).register("scales", *prior, transform=Softplus())
            half_logdet -= (data("scale_counts", 1) * pt.log(scales)).sum()
        if parts.partials:
            shapes = data("partial_shapes", 1)
            partials = 2 * pm.Beta("partial_shares", shapes, shapes) - 1
            half_logdet -= (data("partial_counts", 1) * pt.log1p(-(partials**2))).sum() / 2
        rest = pt.concatenate([theta, scales, partials])
        if self.marginal:
            guess = data("centre", 1), data("precisions", 1)
            beta = coefficients(data, self.other_coefficients, 1.0, *guess)
            point = pt.concatenate([pt.dot(data("triangle", 2), beta), rest])
            value = half_logdet + Laplace(parts)(point, *(data(*each) for each in LAPLACE_DATA))
            _Marginal().register("y", value, data("response", 1), observed=np.zeros(2))
            return

        weights = pt.stack([pt.ones(()), *parts.weights(theta, scales, partials)])
        law = Effects(data, self.other_coefficients, data.object("layout"))
        parameters = rest, half_logdet, weights, *(data(*each) for each in _STANDARDISING)
        effects = law.register("effects", *parameters, transform=Standardise())
        eta = data("offset", 1) + _times(data, "design", effects)
        observed = np.zeros(2) if data.values is None else data.object("response")
        known = data("response", 1), data("constant", 1)
        Response(parts.family, observed).register(
            "y",
            *(eta, data("trials", 1), parts.dispersion(scales), *known),
            observed=observed,
            dims=data.object("response_dims"),
        )
        if data.values is not None:
            named = data.object("layout").variables(
                effects, parts.variances(scales, partials), pt.stack
            )
            for name, (dims, value) in named.items():
                pm.Deterministic(name, value, dims=dims)

    def unpack(self, point: Any, data: Data | None = None) -> dict[str, Any]:
        beta, theta, scales, partials = self.components.split(point)
        values = {"beta": beta, "scales": scales, "partial_shares": (partials + 1) / 2}
        if self.spatial:
            values[self.spatial.variable] = theta if self.spatial.vector else theta[0]
        return values
