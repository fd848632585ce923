"""What each route to a likelihood provides. It owns no priors, optimiser, bounds or results."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from bayespar._algebra.data import Numeric, prefixed
from bayespar._errors import InputError
from bayespar._graph.compile import Tensors
from bayespar._graph.distribution import Distribution
from bayespar._graph.gaussian import verify_range
from bayespar._graph.model import Program, ResponseForm, program
from bayespar._likelihood.pointwise import Pointwise
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Values
from bayespar._spec.variables import Priors

Fixed = Mapping[int, float]
"""Known values, by their positions among the parameters."""
ONLY_FIXED_RESPONSES = (
    "This model's density is known only at a fixed vector of responses. Pass an array, not a "
    "symbolic value."
)


class Likelihood:
    """log p(y | parameters) of one `Spec`, as a graph and its data."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @property
    def form(self) -> ResponseForm:
        raise NotImplementedError

    def data(self) -> dict[str, object]:
        """What `form` asks for, with each log-determinant as it now stands."""
        raise NotImplementedError

    def program(self, priors: Priors | None = None) -> Program:
        """The graph that the optimiser climbs, and its data."""
        kind, values = program(self.spec, self.form, priors)
        return Program(kind, values | self.data())

    def scale(self) -> float:
        """About the size of what the coefficients leave unexplained, on the scale of the link."""
        return 1.0

    def starts(self, fixed: Fixed, priors: Priors | None) -> list[np.ndarray]:
        """Coarse parameters from which to start, beside each peak that may be the highest."""
        raise NotImplementedError

    def prepare(self, fixed: Fixed, priors: Priors | None) -> None:
        """Refine any approximation where the maximum will be, if that is cheap to foresee."""

    def posterior(
        self, params: np.ndarray, priors: Priors
    ) -> tuple[ResponseForm, dict[str, object]]:
        """The form that samplers take, with its data, given parameters in the posterior's bulk."""
        raise NotImplementedError

    def residuals(self, params: np.ndarray) -> np.ndarray:
        """The response less its fitted values. It is NaN where the response is missing."""
        raise NotImplementedError

    def pointwise(self, params: np.ndarray, effects: np.ndarray) -> Pointwise:
        """Each unit given the others, from draws of the parameters and of any sampled effects."""
        raise NotImplementedError

    def facts(self) -> list[tuple[str, str]]:
        """Lines for the summary."""
        spec = self.spec
        empty, kept = np.isinf(spec.design.offset), "which keep their place and are predicted"
        rows = {
            "Missing responses": (spec.unobserved & ~empty, kept),
            "Censored responses": (spec.censored & ~empty, "each known to lie within its bounds"),
            "Zero exposure": (empty, kept),
        }
        found = [(name, f"{at.sum():,}, {text}") for name, (at, text) in rows.items() if at.any()]
        fields = (term.between for term in spec.terms if term.constraints.number)
        own = dict.fromkeys(fact for field in fields for fact in field.facts())
        return [*found, *own, *spec.region.facts()]

    def compilable(self) -> tuple["IntegratedForm", dict[str, object]]:
        """A Gaussian model's `form` and `data`, with no Python object among those."""
        assert isinstance(self.form, IntegratedForm)
        return self.form, self.data()

    def _for_response(self, y: np.ndarray) -> Self:
        return type(self)(replace(self.spec, design=self.spec.design.with_response(y)))


def whitening_data(start: np.ndarray, axes: np.ndarray) -> dict[str, object]:
    """What PyMC's own samplers need to whiten beta."""
    own = {"start": start, "axes": axes, "inverse_axes": np.linalg.inv(axes)}
    return prefixed("beta", own | {"log_volume": np.linalg.slogdet(axes)[1]})


def observe(distribution: Distribution, data: Tensors, *parameters: Numeric) -> None:
    """Add y. A template has no responses, and asks its distribution for the density of None."""
    observed, dims = np.zeros(2), None
    if (likelihood := data.given("likelihood")) is not None:
        spec = likelihood.spec
        y = spec.design.y if spec.family is None else spec.counts.low
        observed, dims = y[spec.seen], "unit" if spec.complete else "observed_unit"
    distribution.register("y", *parameters, observed=observed, dims=dims)


class IntegratedForm(ResponseForm):
    """A likelihood that is one function of the parameters, whose data already hold y."""

    @property
    def title(self) -> str | None:
        """What PyMC prints as the distribution of y, unless that is normal."""
        return None

    def log_likelihood(self, values: Values, data: Tensors) -> Numeric:
        raise NotImplementedError

    def declare(self, values: Values, data: Tensors) -> None:
        names = sorted(values, key=lambda name: name != "beta")
        observe(_Responses(self, names, data), data, *(values[name] for name in names))


class _Responses(Distribution):
    """All of y, given each parameter's working value."""

    def __init__(self, form: IntegratedForm, names: list[str], data: Tensors) -> None:
        self.form, self.names, self.data, self.ranks = form, names, data, [1] * len(names)
        self.likelihood: Likelihood = data.given("likelihood")
        spatial = self.likelihood is not None and self.likelihood.spec.region.size
        self.name = form.title or ("SpatialNormal" if spatial else "MultivariateNormal")

    def start(self, *parameters: Numeric) -> Numeric:
        if self.likelihood is None:
            return self.data("y", 1)
        return pt.constant(self.likelihood.spec.design.y[self.likelihood.spec.seen])

    def logp(self, value: Numeric | None, *parameters: Numeric) -> Numeric:
        values = dict(zip(self.names, parameters, strict=True))
        if value is None or (isinstance(value, Constant) and value.equals(self.start())):
            return self.form.log_likelihood(values, self.data)
        general: Callable[..., Numeric] | None = getattr(self.likelihood, "at_any_response", None)
        if isinstance(value, Constant) and value.ndim == 1:
            return self._at_other_response(value.data, values)
        if general is None:
            raise InputError(ONLY_FIXED_RESPONSES)
        return general(value, values)

    def _at_other_response(self, responses: np.ndarray, values: Values) -> Numeric:
        spec = self.likelihood.spec
        if len(responses) != len(spec.seen) or not np.isfinite(responses).all():
            raise InputError(f"y must be {len(spec.seen):,} finite numbers, one for each response.")
        y = spec.design.y.copy()
        y[spec.seen] = responses
        # These responses may lead far from where the log-determinant was verified.
        verify_range(spec.region, None)
        other = self.likelihood._for_response(y)
        form, data = other.compilable()
        return form.log_likelihood(values, Tensors(data))

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        spec = self.likelihood.spec
        params = spec.natural(dict(zip(self.names, parameters, strict=True)))
        return 1.0 * spec.simulate(params, rng, 1)[0, spec.seen]
