"""A free variable and its priors in a graph. Their numbers are data, like any other."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import graph_replace

from bayespar._algebra.data import NUMPY, Data, Numeric, prefixed
from bayespar._errors import InputError
from bayespar._graph.compile import Tensors
from bayespar._graph.distribution import Distribution
from bayespar._graph.transforms import Bounded, OntoRegion, Whiten
from bayespar._spec.convex import normaliser
from bayespar._spec.prior import (
    Composed,
    Prior,
    Univariate,
    is_level,
    is_proper,
    support,
    to_pymc,
    to_scipy,
)
from bayespar._spec.variables import Variable

_SHOWN = 8
_BATCH, _BATCHES = 256, 400


class _Alike(NamedTuple):
    """Entries whose priors differ only in their numbers."""

    family: str
    keywords: tuple[str, ...]
    squared: bool
    composed: Prior | None


def _alike(variable: Variable) -> dict[_Alike, list[int]]:
    """The entries whose densities are not constant."""
    found: dict[_Alike, list[int]] = {}
    for j, (prior, power) in enumerate(zip(variable.priors, variable.powers, strict=True)):
        if power > 1 or (is_proper(prior) and not is_level(prior)):
            composed = prior if isinstance(prior, Composed) else None
            key = _Alike(prior.family, tuple(prior.parameters), bool(power > 1), composed)
            found.setdefault(key, []).append(j)
    return dict(sorted(found.items(), key=lambda item: item[0][:3]))


@dataclass(frozen=True)
class VariableForm:
    """What a graph must know of a `Variable`. With a name alone, it is flat on the whole line."""

    name: str
    vector: bool
    support: str = "line"
    priors: tuple[_Alike, ...] = ()
    mixed: bool = False
    softplus: bool = False
    on_log_scale: bool = False

    @classmethod
    def of(cls, variable: Variable) -> Self:
        bounded = "bounded" if np.isfinite(variable.bounds).any() else "line"
        return cls(
            variable.name,
            variable.dimension is not None,
            "region" if variable.region else bounded,
            tuple(_alike(variable)),
            variable.rows is not None,
            variable.units is not None,
            any(prior.family == "LogFlat" for prior in variable.priors),
        )

    @property
    def conjugate(self) -> bool:
        """Whether a prior scales with sigma2."""
        return any(alike.family == "ScaledNormal" for alike in self.priors)

    def transform(self, data: Data, name: str = "log") -> Transform | None:
        if self.support == "bounded":
            return Bounded(name, data, self.vector, self.softplus, self.on_log_scale)
        return OntoRegion(data) if self.support == "region" else None

    def declare(self, data: Tensors, sigma2: Numeric | None) -> Numeric:
        """Add the variable to the model of the enclosing `with` block."""
        distribution, variable = Independent(self, data), data.given("variable")
        transform, dims = self.transform(data), None
        if variable is not None:
            finite = np.isfinite(variable.limits).all()
            name = "interval" if finite else "softplus" if self.softplus else "log"
            transform = (
                Whiten(data) if self.mixed and variable.priors else self.transform(data, name)
            )
            dims = variable.dimension
        parameters = *distribution.shown, *([sigma2] if self.conjugate else [])
        return distribution.register(self.name, *parameters, transform=transform, dims=dims)


def variable_data(variable: Variable, whole: bool) -> dict[str, object]:
    """What a `VariableForm` asks for. `whole` normalises over a region, which no estimate needs."""
    shape = (-1,) if variable.dimension else ()
    lower, upper = variable.limits.T
    widths = upper - lower
    units = np.where(np.isfinite(widths), widths, 1.0) if variable.units is None else variable.units
    ends = {"lower": lower, "upper": upper, "unit": units, "inverse_width": 1 / widths}
    found: dict[str, object] = {name: values.reshape(shape) for name, values in ends.items()}
    found |= {"variable": variable, "rows": variable.rows, "mode_power": variable.mode_power}
    found["log_mass"] = variable.log_masses().sum()
    if variable.region:
        found["region"] = variable.region(False)
        if whole:
            found["whole_region"] = region = variable.region(True)
            found["log_mass"], found["radius"] = normaliser(region, variable.priors[0])
    for g, (alike, entries) in enumerate(_alike(variable).items()):
        own = {
            name: [variable.priors[j].parameters[name] for j in entries] for name in alike.keywords
        }
        found |= prefixed(str(g), own | {"entries": entries})
    return found


def _label(variable: Variable, j: int) -> str:
    prior = variable.priors[j]
    cut = is_proper(prior) and not is_level(prior) and tuple(variable.bounds[j]) != support(prior)
    words = ["Truncated"] * bool(cut or variable.region) + ["sqrt"] * int(variable.powers[j] - 1)
    name = repr(prior) if isinstance(prior, Composed) else prior.family
    return " ".join([*words, name, *["on"] * (not prior.parameters)])


def _numbers(variable: Variable, j: int) -> list[float]:
    """Its parameters, or else its bounds: Numba cannot draw a variable that has no inputs."""
    prior = variable.priors[j]
    bounded = prior.family == "Uniform" or not prior.parameters
    return list(variable.bounds[j] if bounded else prior.parameters.values())


class Independent(Distribution):
    """The product of a variable's priors. It prints so, with the last one's numbers as inputs."""

    def __init__(self, form: VariableForm, data: Tensors) -> None:
        self.form, self.data, self.vector = form, data, form.vector
        self.variable: Variable = data.given("variable")
        self.name, self.shown = "Flat", [pt.constant(np.float64(0))]
        if self.variable is not None and self.variable.priors:
            entries = range(len(self.variable.priors))
            each = [(_label(self.variable, j), _numbers(self.variable, j)) for j in entries]
            *rest, (last, numbers) = each[:1] if all(own == each[0] for own in each) else each
            texts = [f"{name}({', '.join(f'{v:.3g}' for v in own)})" for name, own in rest]
            self.name = " x ".join([*texts[:_SHOWN], *["..."] * (len(texts) > _SHOWN), last])
            self.shown = [pt.constant(np.float64(number)) for number in numbers]

    def start(self, *parameters: Numeric) -> Numeric:
        return self.data("start", int(self.vector))

    def logp(self, value: Numeric, *parameters: Numeric) -> Numeric:
        form, data, x = self.form, self.data, value if self.vector else value[..., None]
        mixed, total = pt.dot(x, data("rows", 2).T) if form.mixed else x, -data("log_mass")
        for g, alike in enumerate(form.priors):
            own = data.within(str(g))
            entries = mixed[..., own("entries", 1, "int64")]
            given = {keyword: own(keyword, 1) for keyword in alike.keywords}
            if alike.squared:
                total, entries = total + pt.log(2 * entries).sum(axis=-1), entries**2
            if alike.family == "ScaledNormal":
                prior = pm.Normal.dist(given["mu"], given["scale"] * pt.sqrt(parameters[-1]))
            elif alike.composed is not None:
                prior = to_pymc(alike.composed)
            elif alike.family == "Uniform":
                continue
            else:
                prior = getattr(pm, alike.family).dist(**given)
            # PyMC may copy the graph of a value, and a copied variable would stay random.
            value_alone = entries.type()
            density = graph_replace(pm.logp(prior, value_alone), {value_alone: entries})
            total = total + density.sum(axis=-1)
        # The optimiser and the sampler each keep within a region, whose gauge is costly.
        if form.support == "line" or (form.support == "region" and data.is_template):
            return total
        if form.support == "region":
            return pt.switch(data.math.gauge(value, data("region", 3)) < 1, total, -np.inf)
        lower, upper = (data(end, int(self.vector)) for end in ("lower", "upper"))
        return pt.switch(((lower <= x) & (x <= upper)).all(axis=-1), total, -np.inf)

    @cached_property
    def _distributions(self) -> dict[Prior, Univariate]:
        return {prior: to_scipy(prior) for prior in self.variable.priors if is_proper(prior)}

    def _draw_within(
        self, rng: np.random.Generator, prior: Prior, ends: np.ndarray, count: int
    ) -> np.ndarray:
        """Up to `count` draws of one entry."""
        if is_level(prior) and np.isfinite(ends).all():
            return rng.uniform(ends[0], ends[1], count)
        if not is_proper(prior):
            raise InputError(
                "An improper prior has no draws. Use the default priors, or give proper ones."
            )
        values = self._distributions[prior].rvs(size=count, random_state=rng)
        return values[(ends[0] <= values) & (values <= ends[1])]

    def _draw_entry(self, rng: np.random.Generator, prior: Prior, ends: np.ndarray) -> float:
        for count in (1, *[_BATCH] * _BATCHES):
            if len(values := self._draw_within(rng, prior, ends, count)):
                return values[0]
        raise self._too_rare()

    def _too_rare(self) -> InputError:
        name = self.variable.name
        return InputError(
            f"The prior of {name} has almost no mass where the model is valid. Move it."
        )

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray | float:
        variable = self.variable
        if variable.region:
            ends = self.data.given("radius") * np.array([-1, 1])
            for _ in range(_BATCH * _BATCHES):
                point = np.array([self._draw_entry(rng, prior, ends) for prior in variable.priors])
                if NUMPY.gauge(point, self.data.given("whole_region")) < 1:
                    return point
            raise self._too_rare()
        each = zip(variable.priors, variable.bounds, strict=True)
        values = np.array([self._draw_entry(rng, *own) for own in each]) ** (1 / variable.powers)
        for j, prior in enumerate(variable.priors):
            if prior.family == "ScaledNormal":
                values[j] += (values[j] - prior.parameters["mu"]) * (np.sqrt(parameters[-1]) - 1)
        values = values if variable.rows is None else np.linalg.solve(variable.rows, values)
        return values if self.vector else values[0]
