"""One model: A(rho) y = offset + X beta + sum_j Z_j b_j + e, or y given that sum by a family."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayespar._design import Design
from bayespar._design.absorbed import Absorbed
from bayespar._design.calls import on_map
from bayespar._precision import Dependence, Precision, Region
from bayespar._precision.arma import Arma
from bayespar._precision.base import Share
from bayespar._spec.arma import ArmaCoefficients
from bayespar._spec.called import called_terms
from bayespar._spec.censoring import bounds_of
from bayespar._spec.counts import Counts
from bayespar._spec.dynamics import Dynamics
from bayespar._spec.effects import flat_terms, unit_terms
from bayespar._spec.errors import innermost, make_dependence
from bayespar._spec.families import FAMILIES, Family, Limited, Shocks, has_shocks
from bayespar._spec.freedom import Freedom
from bayespar._spec.group_covariance import GroupCovariance
from bayespar._spec.options import Options
from bayespar._spec.parameters import Coefficients, Parameter, Probability, Spatial, Variance
from bayespar._spec.penalised import StructuredShare
from bayespar._spec.responses import read_trials
from bayespar._spec.terms import (
    Term,
    field_precision,
    field_term,
    group_terms,
    starts,
)
from bayespar._weights import Points

FIELD = "field"
"""The term that a count model's `errors` make, with one effect for each row."""
LATENT = "latent"
"""The variable that holds the latent responses which a spatial probit or tobit does not show."""


class EffectVariable(NamedTuple):
    """A variable in which a posterior holds drawn effects: those of `terms`, at `place`."""

    name: str
    dimension: str
    labels: Sequence[object]
    terms: tuple[int, ...]
    place: slice


@dataclass(frozen=True, eq=False)
class Spec:
    """A design, its lag and errors, and its terms.

    `groups` gives each row's innermost group and their labels, where the errors keep within them.
    Values of the parameters come as one natural vector, `params`, in the order of `names`; or as
    `values`, a dict of working vectors. `withheld` marks responses that bounds must not fill.
    """

    design: Design
    options: Options
    dependence: Dependence
    terms: tuple[Term, ...]
    groups: tuple[np.ndarray, pd.Index] | None = None
    withheld: np.ndarray | bool = False

    @classmethod
    def of(cls, design: Design, options: Options) -> Self:
        groups = innermost(design.groups) if options.within_groups else None
        if options.family == "gaussian" or has_shocks(options.family):
            dependence = make_dependence(design, options, groups)
        else:
            dependence = Dependence(Precision(design.case_weights))
        terms = *make_terms(design, options), *unit_terms(design, options, dependence.errors)
        return cls(design, options, dependence, terms, groups)

    @property
    def family(self) -> Family | None:
        """None for a Gaussian response."""
        return FAMILIES.get(self.options.family)

    @property
    def shocks(self) -> Shocks | None:
        """The family, if it is probit, tobit or Student's, which have a Gaussian `dependence`."""
        return self.family if isinstance(self.family, Shocks) else None

    @property
    def augmented(self) -> bool:
        """Whether it is a spatial probit or tobit, whose latent responses must be sampled."""
        return isinstance(self.family, Limited) and self.dependence.size > 0

    @cached_property
    def hidden(self) -> np.ndarray:
        """The rows of a probit or tobit whose latent response is not known."""
        assert isinstance(self.family, Limited)
        return np.flatnonzero(self.family.sides(self.design.y) != 0)

    @property
    def lag(self) -> Precision | None:
        return self.dependence.lag

    @property
    def absorbed(self) -> Absorbed | None:
        return self.dependence.absorbed

    @cached_property
    def all_terms(self) -> tuple[Term, ...]:
        """`terms`, and then any absorbed effects as terms with no precision."""
        return self.terms + (flat_terms(self.absorbed) if self.absorbed else ())

    @cached_property
    def dynamics(self) -> Dynamics | None:
        if not self.design.dynamic:
            return None
        return Dynamics(self.design, self.dependence, self.options.logdet)

    @property
    def adjusted(self) -> bool:
        """Whether the objective is a dynamic panel's adjusted one, and so no likelihood."""
        return bool(
            self.dynamics and self.absorbed and self.absorbed.with_role("unit", "contrasts")
        )

    @property
    def has_unit_effects(self) -> bool:
        """Whether each unit of a panel has a fixed effect."""
        panel, classes = self.design.panel, self.absorbed.classes if self.absorbed else ()
        return panel is not None and any(own.name == panel.units.name for own in classes)

    @property
    def nobs(self) -> int:
        """The number of responses, or of the contrasts between them that the likelihood is of."""
        return len(self.seen) - (self.absorbed.count("contrasts") if self.absorbed else 0)

    def within(self, values: np.ndarray) -> np.ndarray:
        """A vector or columns, less any absorbed effects as least squares fits them."""
        if self.absorbed is None:
            return values
        return self.absorbed.within(1.0 * ~np.isnan(self.design.y))(values)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's least and greatest count under `censored`, and whether those say anything."""
        assert self.options.censored is not None and self.family is not None
        most = self.trials if self.family.link == "logit" else np.inf
        low, high = bounds_of(self.options.censored, self.design.frame, most)
        return low, high, ((low != 0) | (high != most)) & ~np.asarray(self.withheld)

    @cached_property
    def censored(self) -> np.ndarray:
        """Whether each row's response is known only by its bounds."""
        missing = np.isnan(self.design.y)
        return missing & (self.options.censored is not None and self.bounds[2])

    @property
    def unobserved(self) -> np.ndarray:
        """Whether nothing is known of each row's response."""
        return np.isnan(self.design.y) & ~self.censored

    @cached_property
    def seen(self) -> np.ndarray:
        """The rows that have a response, or bounds on it. With no exposure, a row says nothing."""
        return np.flatnonzero(~self.unobserved & np.isfinite(self.design.offset))

    @cached_property
    def counts(self) -> Counts:
        """Every row's response, in a model with a family."""
        assert self.family is not None
        low = high = self.design.y
        if self.censored.any():
            low, high = (np.where(self.censored, end, low) for end in self.bounds[:2])
        return Counts(self.family, low, high, self.trials)

    @property
    def area_codes(self) -> np.ndarray:
        """Each row's unit in the formula's first field."""
        name = on_map(self.design.formula)[0].name
        term = next(term for term in self.terms if term.name == name and term.grouping is None)
        return term.codes // (len(term.levels) // len(term.between.factors[0][0].diagonal))

    @property
    def complete(self) -> bool:
        return len(self.seen) == len(self.design.y)

    @property
    def reducible(self) -> bool:
        """Whether this is a Gaussian lattice model: nothing has to be integrated out."""
        bare = self.family is None and not self.terms
        return bare and self.complete and self.dependence.separable

    @property
    def plain(self) -> bool:
        """Whether it is one with nothing absorbed and no dynamics, as the papers' are."""
        return self.reducible and self.absorbed is None and not self.design.dynamic

    @cached_property
    def trials(self) -> np.ndarray:
        return read_trials(self.options.trials, self.design.frame)

    @cached_property
    def variance_of(self) -> np.ndarray:
        """The entry of sigma2 that each row's error has."""
        separate = {"sigma2", "scale"} & set(self.options.per_group)
        return self.groups[0] if self.groups and separate else np.zeros(len(self.design.y), int)

    def is_scaled(self, term: Term) -> bool:
        """Whether a term's covariance in group j is G sigma2_j / mean(sigma2)."""
        innermost = term.grouping is not None and term.name == self.terms[0].name
        return innermost and "scale" in self.options.per_group

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        family, found = self.family, list[Parameter]()
        conjugate = family is None and not self.variance_of.any()
        found.append(Coefficients(self.design, self.seen, conjugate, self.absorbed))
        for part, _ in self.dependence.parts:
            found.append(ArmaCoefficients(part) if isinstance(part, Arma) else Spatial(part))
        own = self.shocks.own_names if self.shocks else ()
        if family is None or "sigma2" in own:
            found.append(self._noise())
        if "nu" in own:
            found.append(Freedom(len(self.seen)))
        groups = [term for term in self.terms if term.grouping is not None]
        for term in self.terms:
            if term.grouping is None:
                found += self._parameters_of(term) if term.structured else []
            elif term is groups[-1]:
                found.append(GroupCovariance(groups, family is not None))
                found += [Spatial(term.between)] * bool(term.between.size)
        if family is not None and family.inflated:
            found.append(Probability("zero_inflation", len(self.seen)))
        if family is not None and family.dispersed:
            found.append(
                Variance("dispersion", "sqrt(dispersion)", 1.0, np.array([len(self.seen)]), True)
            )
        return tuple(found)

    def _parameters_of(self, term: Term) -> list[Parameter]:
        found: list[Parameter] = []
        for part in term.parts:
            if part is term.mixing:
                given = self.options.priors if isinstance(self.options.priors, Mapping) else {}
                penalised = getattr(given.get(part.variable), "family", None) == "PC"
                found.append(StructuredShare(term.mixing, penalised))
            else:
                found.append(Spatial(part, term.name != FIELD and not part.labels))
        unit = np.sqrt(term.between.diagonal.mean() / (term.z**2).sum(axis=1).mean())
        root, link = term.variance.replace("sigma2", "sigma", 1), self.family is not None
        return [*found, Variance(term.variance, root, unit, np.array([term.size]), link)]

    def _noise(self) -> Variance:
        labels = [str(g) for g in self.groups[1]] if self.groups and self.variance_of.any() else []
        # A field with a value for every response can take the noise's place.
        saturated = any(
            not term.independent and len(np.unique(term.codes[self.seen])) == len(self.seen)
            for term in self.terms
        ) or (
            not self.groups
            and sum(term.size for term in self.terms if term.grouping) >= len(self.seen)
        )
        unit = np.sqrt(self.dependence.errors.diagonal.mean())
        counts = np.bincount(self.variance_of)
        return Variance("sigma2", "sigma", unit, counts, False, True, saturated, labels)

    @property
    def coefficients(self) -> Coefficients:
        return self.parameters[0]  # type: ignore[return-value]

    def parameter(self, name: str) -> Parameter:
        return next(parameter for parameter in self.parameters if parameter.name == name)

    @cached_property
    def names(self) -> list[str]:
        return [name for parameter in self.parameters for name in parameter.names]

    @property
    def shares(self) -> list[str]:
        """The parameters that lie from 0 to 1."""
        own = [part.variable for part, _ in self.region.parts if isinstance(part, Share)]
        return own + [p.name for p in self.parameters if isinstance(p, Probability)]

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each parameter lies in `params`."""
        ends = np.cumsum([len(parameter.names) for parameter in self.parameters]).tolist()
        each = zip(self.parameters, ends, strict=True)
        return {p.name: slice(end - len(p.names), end) for p, end in each}

    @cached_property
    def region(self) -> Region:
        """That of all the precisions' parameters, which lie at `spatial` in `params`."""
        return Region([p.precision for p in self.parameters if isinstance(p, Spatial)])

    @cached_property
    def spatial(self) -> list[int]:
        each = (range(len(self.names))[self.places[part.variable]] for part, _ in self.region.parts)
        return [j for own in each for j in own]

    @cached_property
    def effect_variables(self) -> list[EffectVariable]:
        """None for a Gaussian model, whose effects are integrated out."""
        if self.augmented:
            hidden = self.design.labels[self.hidden]
            return [EffectVariable(LATENT, "latent_unit", hidden, (), slice(0, len(hidden)))]
        found, ends = [], starts(self.terms).tolist()
        for name in dict.fromkeys(term.variable for term in self.terms if self.family):
            numbers = tuple(j for j, term in enumerate(self.terms) if term.variable == name)
            first = self.terms[numbers[0]]
            labels: Sequence[object] = first.levels if first.z.shape[1] == 1 else range(first.size)
            if isinstance(labels, pd.MultiIndex):
                labels = [f"{unit}, {period}" for unit, period in labels]
            dimension = "unit" if name == FIELD else f"level[{first.name}]"
            if groups := [g for j in numbers if (g := self.terms[j].grouping) is not None]:
                labels = [
                    f"{n} | {g.name}[{at}]" for g in groups for at in g.levels for n in g.names
                ]
                dimension = "effect"
            place = slice(ends[numbers[0]], ends[numbers[-1] + 1])
            found.append(EffectVariable(name, dimension, labels, numbers, place))
        return found

    def working(self, params: np.ndarray) -> dict[str, np.ndarray]:
        """`values`, from `params` (..., p)."""
        found = {}
        for parameter in self.parameters:
            own, change = params[..., self.places[parameter.name]], parameter.inverse_change
            found[parameter.name] = own if change is None else own @ change.T
        return found

    def natural(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The inverse of `working`."""
        each = ((values[p.name], p.change) for p in self.parameters)
        return np.concatenate([v if change is None else v @ change.T for v, change in each], -1)

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """beta, the parameters of `dependence`, and a Gaussian model's first sigma2."""
        k, end = len(self.design.names), self.places["sigma2"].start
        return params[..., :k], params[..., k:end], params[..., end]

    def require_valid(self, params: np.ndarray) -> None:
        """Refuse values that a user gave, if they give no model."""
        for parameter in self.parameters:
            parameter.require_valid(params[self.places[parameter.name]])

    def trend(self, params: np.ndarray) -> np.ndarray:
        """offset + X beta."""
        return self.design.offset + self.design.x @ params[: len(self.design.names)]

    def simulate(
        self,
        params: np.ndarray,
        rng: np.random.Generator,
        count: int,
        errors: np.ndarray | None = None,
    ) -> np.ndarray:
        """Responses (count, n), each with new random effects. Absorbed ones are as they fit y.

        `errors` (count, n) take the place of drawn ones, in a model that has any.
        """
        self.require_valid(params)
        dependence, eta, dynamics = self.dependence, self.trend(params), self.dynamics
        if self.absorbed is not None:
            eta = eta + self.least_squares_effects(params)
        if dynamics is not None:
            own = slice(len(self.design.names) - len(self.design.dynamic), len(self.design.names))
            eta = eta - self.design.x[:, own] @ params[own]

        def effects() -> np.ndarray:
            values = self.working(params)
            total = np.zeros((count, len(eta)))
            for term in self.terms:
                own = (term.draw(values, rng, count)[:, term.codes] * term.z).sum(axis=2)
                if self.is_scaled(term):
                    own *= np.sqrt(values["sigma2"] / values["sigma2"].mean())[self.variance_of]
                total += own
            return total

        if (family := self.shocks) is not None:
            theta = params[self.spatial]
            if errors is not None:
                return family.shown(dependence.spread(theta, (eta + errors).T).T)
            shocks = family.shocks(rng, params, (count, len(eta)))
            noise = dependence.colour(theta, shocks.T).T
            return family.shown(dependence.spread(theta, eta) + noise)
        if self.family is not None:
            return self.family.draw(rng, eta + effects(), self.trials, self.family.extras(params))
        theta, sigma2 = self.split(params)[1], params[self.places["sigma2"]][self.variance_of]
        if errors is None:
            y = dependence.draw(theta, eta, sigma2, rng, count)
        else:
            y = dependence.spread(theta, (eta + errors).T).T
        y = y + dependence.spread(theta, effects().T).T if self.terms else y
        return y if dynamics is None else dynamics.carry_forward(dynamics.point(params), y)

    def filled_response(self, trend: np.ndarray) -> np.ndarray:
        """y, with the trend and any absorbed effects in the place of each that is missing."""
        rest = np.nan_to_num(self.design.y - trend)
        return np.where(np.isnan(self.design.y), trend + (rest - self.within(rest)), self.design.y)

    def least_squares_effects(self, params: np.ndarray) -> np.ndarray:
        """D mu for each row, where mu is fitted to A y - offset - X beta."""
        theta, trend = self.split(params)[1], self.trend(params)
        y = self.filled_response(self.dependence.spread(theta, trend))
        rest = self.dependence.filter(theta, y) - trend
        return rest - self.within(rest)

    def with_response(self, y: np.ndarray) -> Self:
        """The same model for other values of the response, before any refinement.

        A count within its row's bounds is censored, unless that row's own count was not.
        """
        withheld = self.withheld
        if self.options.censored is not None:
            (low, high, bounded), own = self.bounds, self.design.y
            hidden = bounded & (low <= y) & (y <= high) & ~((low <= own) & (own <= high))
            y, withheld = np.where(hidden, np.nan, y), ~hidden & ~(np.isnan(y) & self.censored)
            withheld &= np.isnan(y)
        design = self.design.with_response(y)
        if self.absorbed is not None and (np.isnan(y) != np.isnan(self.design.y)).any():
            return self.of(design, self.options)
        return replace(self.restarted(), design=design, withheld=withheld)

    def with_dependence(self, dependence: Dependence) -> Self:
        """The same with other errors or another lag, which a panel's random effects may share."""
        own = unit_terms(self.design, self.options, dependence.errors)
        return replace(
            self, dependence=dependence, terms=(*self.terms[: -1 if own else None], *own)
        )

    def with_absorbed(self, absorbed: Absorbed) -> Self:
        return replace(
            self, dependence=Dependence(self.dependence.errors, self.dependence.lag, absorbed)
        )

    def integrated(self) -> Self:
        """The model of a posterior and of REML, where absorbed effects have flat priors."""
        if self.absorbed is None or not self.absorbed.count("direct"):
            return self
        return self.with_absorbed(self.absorbed.integrated())

    @property
    def adaptive(self) -> bool:
        """Whether anything in it is refined by use."""
        lag = self.dynamics.lag if self.dynamics else None
        return self.region.adaptive or (lag is not None and lag.adaptive)

    def verify(self, params: np.ndarray) -> bool:
        """Verify every approximation at rows of parameters. True if anything changed."""
        changed = self.region.verify(params[:, self.spatial])
        return self.verify_dynamics(params) or changed

    def verify_dynamics(self, params: np.ndarray) -> bool:
        dynamics = self.dynamics if self.adjusted else None
        return dynamics is not None and dynamics.verify(dynamics.point(params))

    def restarted(self) -> Self:
        """The same model before any refinement, so that no earlier call affects a result."""
        if not self.adaptive:
            return self
        fresh = {part: part.restarted() for term in self.terms for part in term.parts}
        terms = tuple(replace(term, between=term.between.replaced(fresh)) for term in self.terms)
        return replace(self, terms=terms).with_dependence(self.dependence.restarted())

    def subset(self, kept: np.ndarray) -> Self:
        """The model of these rows alone, with their links to the others cut."""
        design, options = self.design.subset(kept), self.options
        if options.error_weights is not None:
            options = replace(options, error_weights=options.error_weights.subset(design.ids))
        if (points := options.points) is not None:
            options = replace(
                options, points=Points(points.xy[kept], design.ids, points.geographic)
            )
        return self.of(design, options)


def make_terms(design: Design, options: Options) -> tuple[Term, ...]:
    """A count model's own field, the group effects, and then the terms that the formula calls."""
    own = []
    if options.family != "gaussian" and not has_shocks(options.family) and options.errors != "iid":
        assert design.weights is not None
        on_rows = options.errors, design.weights, design.scale, options, options.points
        rows = np.arange(len(design.y))
        own.append(field_term(FIELD, rows, design.ids, field_precision(*on_rows), "sigma2"))
    return (*own, *group_terms(design, options), *called_terms(design, options))
