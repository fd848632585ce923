"""A probit or tobit with a lag or spatial errors, through the density of its latent responses:

    log p(z) = log|B| - n/2 log(2 pi) - |C v|^2 / 2,    where z agrees with y.

The likelihood is the integral of that over every hidden z, which has no closed form. So there is no
fit, and samplers move z together with the parameters.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant

from bayespar._algebra.data import Numeric, prefixed
from bayespar._errors import InputError
from bayespar._graph.compile import Tensors
from bayespar._graph.distribution import Distribution
from bayespar._graph.model import ResponseForm
from bayespar._graph.sparse_ops import matrix_data, times
from bayespar._likelihood.base import (
    Fixed,
    IntegratedForm,
    observe,
    whitening_data,
)
from bayespar._likelihood.filters import FilterForm
from bayespar._likelihood.shocks import FilteredLikelihood
from bayespar._spec.spec import LATENT, Spec
from bayespar._spec.terms import Values
from bayespar._spec.variables import Priors

WEIGHTS = "column weights"
"""The name under which `GivenLatentForm` records v."""


@dataclass(frozen=True)
class GivenLatentForm(IntegratedForm):
    """log p(z) as a function of the parameters. All that it needs of z is the "gram", C' C."""

    filters: FilterForm

    def log_likelihood(self, values: Values, data: Tensors) -> Numeric:
        weights = self.filters.weights(values, data)
        gram = data("gram", 1).reshape((weights.shape[0], -1))
        total = self.filters.log_jacobian(values, data) - data("densities") * np.log(2 * np.pi) / 2
        return total - pt.dot(weights, pt.dot(gram, weights)) / 2

    def declare(self, values: Values, data: Tensors) -> None:
        super().declare(values, data)
        pm.Deterministic(WEIGHTS, self.filters.weights(values, data))

    def standardise(
        self, z: Numeric, values: Values, data: Tensors
    ) -> tuple[dict[str, Numeric], Numeric]:
        """z is beta's working value, plus what the lag takes from it: see `lag_slopes`."""
        if (lag := self.filters.lag) is not None and lag.variable is not None:
            z = z - pt.dot(data("lag_slopes", 2), values[lag.variable])
        return {"beta": pt.dot(z, data("beta.to_natural", 2))}, pt.zeros((), "float64")


class _OntoSides(Transform):
    """value = side scale log(1 + exp(z)); or scale z, where the response is missing."""

    name = "sided"
    ndim_supp = 1

    def __init__(self, data: Tensors) -> None:
        self.sides, self.scale = data("sides", 1), data("scale")
        self.free = pt.eq(self.sides, 0)

    def forward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        size = pt.switch(self.free, 1, self.sides * value / self.scale)
        return pt.switch(self.free, value / self.scale, size + pt.log1p(-pt.exp(-size)))

    def backward(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return self.scale * pt.switch(self.free, value, self.sides * pt.softplus(value))

    def log_jac_det(self, value: Numeric, *inputs: Numeric) -> Numeric:
        return (pt.log(self.scale) - pt.switch(self.free, 0, pt.softplus(-value))).sum(axis=-1)


class _OfParameters(Distribution):
    """A vector whose first inputs are each parameter's working value."""

    def __init__(self, names: list[str], data: Tensors) -> None:
        self.names, self.data, self.ranks = names, data, [1] * (len(names) + 1)

    def _draw_latent(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        spec = self.spec
        params = spec.natural(dict(zip(self.names, parameters, strict=False)))
        spec.require_valid(params)
        assert spec.shocks is not None
        sigma2, theta = spec.shocks.sigma2(params), params[spec.spatial]
        return spec.dependence.draw(theta, spec.trend(params), sigma2, rng, 1)[0]

    @property
    def spec(self) -> Spec:
        return self.data.given("likelihood").spec


class _Hidden(_OfParameters):
    """The hidden latent responses. Only their sides are here: their density is part of y's."""

    name = "Latent"

    def start(self, *parameters: Numeric) -> Numeric:
        return self.data("latent_start", 1)

    def logp(self, value: Numeric, *parameters: Numeric) -> Numeric:
        agrees = (self.data("sides", 1) * value >= 0).all(axis=-1)
        return pt.switch(agrees, pt.zeros((), "float64"), -np.inf)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return self._draw_latent(rng, *parameters)[self.spec.hidden]


class _Shown(_OfParameters):
    """y, with the joint density of itself and the hidden responses. It draws whole new maps."""

    def __init__(self, form: "AugmentedForm", names: list[str], data: Tensors) -> None:
        super().__init__(names, data)
        self.filters, self.name = form.filters, f"Spatial{form.family.title()}"

    def start(self, *parameters: Numeric) -> Numeric:
        return self.data("y", 1)

    def logp(self, value: Numeric | None, *parameters: Numeric) -> Numeric:
        own = value is None or (
            isinstance(value, Constant) and np.array_equal(value.data, self.data.given("y"))
        )
        if not own:
            raise InputError(
                "The latent responses belong to the observed y, so this density is known at no "
                "other. Build a model of the other response."
            )
        values, data = dict(zip(self.names, parameters, strict=False)), self.data
        weights, known = self.filters.weights(values, data), data("known", 2)
        z = data("shown", 1)[data("hidden", 1, "int64")].set(parameters[-1])
        filtered = times(data.within("stacked"), z).reshape((-1, z.shape[0]))
        first = known.shape[1]
        shocks = pt.dot(known, weights[:first]) + pt.dot(weights[first:], filtered)
        total = self.filters.log_jacobian(values, data) - data("densities") * np.log(2 * np.pi) / 2
        return total - pt.dot(shocks, shocks) / 2

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        assert self.spec.shocks is not None
        return 1.0 * self.spec.shocks.shown(self._draw_latent(rng, *parameters))[self.spec.seen]


@dataclass(frozen=True)
class AugmentedForm(ResponseForm):
    """The model with its hidden latent responses as a variable, as `model.pymc` has it."""

    family: str
    filters: FilterForm

    def declare(self, values: Values, data: Tensors) -> None:
        names = sorted(values, key=lambda name: name != "beta")
        given = [values[name] for name in names]
        latent = _Hidden(names, data).register(
            LATENT, *given, transform=_OntoSides(data), dims=data.given("latent_dimension")
        )
        observe(_Shown(self, names, data), data, *given, latent)


class AugmentedLikelihood(FilteredLikelihood):
    def _refuse(self) -> NoReturn:
        raise InputError(
            f'With a lag or spatial errors, the likelihood of family="{self.family.name}" is an '
            f"integral over {len(self.spec.hidden):,} latent responses, with no closed form. So "
            "there is no fit(), nor any test, profile or other result that needs the likelihood. "
            "Use sample(), which is exact."
        )

    @property
    def form(self) -> ResponseForm:
        self._refuse()

    def starts(self, fixed: Fixed, priors: Priors | None) -> list[np.ndarray]:
        self._refuse()

    @property
    def hidden_sides(self) -> np.ndarray:
        """The side of zero on which each hidden response lies, or 0 if it is missing."""
        return np.nan_to_num(self.sides[self.spec.hidden])

    def first_latent(self) -> np.ndarray:
        """Latent responses that agree with y."""
        z = self.spec.design.y.copy()
        z[self.spec.hidden] = self.scale() * self.hidden_sides
        return z

    def lag_slopes(self) -> np.ndarray:
        """Those of each lag of a tobit's z on the working columns, which straighten beta's ridge.

        A probit's are 0, so that a change of the latent scale multiplies the sampler's beta.
        """
        spec, z = self.spec, self.first_latent() * bool(self.family.own_names)
        lags = [matrix @ z for matrix in (spec.lag.filters if spec.lag else ())]
        x = spec.design.x @ spec.coefficients.change
        return np.linalg.lstsq(x, np.reshape(lags, (-1, len(z))).T)[0]

    def given_latent(self) -> tuple[GivenLatentForm, dict[str, object]]:
        """The form that the parameters' step takes, and its data at `first_latent`."""
        columns = self.filters.columns(self.first_latent())
        data = self.filters.jacobian_data(np.arange(len(columns)))
        data |= {"lag_slopes": self.lag_slopes(), "gram": np.ravel(columns.T @ columns)}
        return GivenLatentForm(self.filters.form), data

    def posterior(
        self, params: np.ndarray, priors: Priors
    ) -> tuple[ResponseForm, dict[str, object]]:
        spec, filters, z = self.spec, self.filters, self.first_latent()
        scale = float(np.sqrt(self.family.sigma2(params)))
        axes = spec.coefficients.change * scale / np.sqrt(len(z))
        data = filters.jacobian_data(np.arange(len(z))) | {
            "known": filters.known,
            "y": spec.design.y[spec.seen],
            "shown": z,
            "hidden": spec.hidden,
            "sides": self.hidden_sides,
            "scale": scale,
            "latent_start": z[spec.hidden],
            "latent_dimension": spec.effect_variables[0].dimension,
        }
        data |= prefixed("stacked", matrix_data(filters.stacked))
        data |= whitening_data(params[spec.places["beta"]], axes)
        return AugmentedForm(self.family.name, filters.form), data
