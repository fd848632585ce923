"""Counts and binary responses. A fit integrates their effects out by Laplace's approximation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayespar._algebra.data import Data, Numeric
from bayespar._graph.compile import Tensors
from bayespar._graph.model import ResponseForm, log_jacobian
from bayespar._graph.ops import Delegated
from bayespar._likelihood.base import Fixed, IntegratedForm, Likelihood
from bayespar._likelihood.components import Component, Sites
from bayespar._likelihood.effects import DrawnEffects
from bayespar._likelihood.integral import Integral
from bayespar._likelihood.joint import joint_posterior
from bayespar._likelihood.standardise import Expansion
from bayespar._spec.prior import is_proper
from bayespar._spec.priors import overall_level
from bayespar._spec.responses import require_overlap
from bayespar._spec.terms import TermForm, Values, design_matrix, effects_from, terms_data
from bayespar._spec.variables import Priors


@dataclass(frozen=True)
class LaplaceForm(IntegratedForm):
    terms: tuple[TermForm, ...]
    extras: tuple[str, ...]

    def point(self, values: Values, data: Data) -> Numeric:
        """That of `Integral`."""
        parts = [values["beta"]]
        for j, term in enumerate(self.terms):
            own = data.within(f"term{j}")
            parts.append(data.math.stack(list(term.root(values, own).values())))
            parts.append(term.between.coefficients(values, own))
        return data.math.join([*parts, *(values[name] for name in self.extras)])

    def log_likelihood(self, values: Values, data: Tensors) -> Numeric:
        total = data("constant") + Delegated()(self.point(values, data), data.opaque("integral"))
        for j, term in enumerate(self.terms):
            if term.between.variables:
                total += term.shape.size * log_jacobian(
                    term.between, values, data.within(f"term{j}")
                )
        return total


class LaplaceLikelihood(Likelihood):
    @cached_property
    def integral(self) -> Integral:
        return Integral(self.spec)

    @property
    def form(self) -> LaplaceForm:
        terms = tuple(term.form for term in self.spec.terms)
        return LaplaceForm(terms, tuple(self.integral.family.extra_names))

    def data(self) -> dict[str, object]:
        terms = self.spec.terms
        constant = sum(term.z.shape[1] * term.between.constant for term in terms)
        return terms_data(terms) | {"constant": constant, "integral": self.integral.afresh()}

    @cached_property
    def _point_data(self) -> Data:
        return Data(terms_data(self.spec.terms))

    def point(self, params: np.ndarray) -> np.ndarray:
        return self.form.point(self.spec.working(params), self._point_data)

    def starts(self, fixed: Fixed, priors: Priors | None) -> list[np.ndarray]:
        """The overall rate everywhere, and moderate variances."""
        spec, names = self.spec, self.spec.design.names
        free = [
            j not in fixed and not (priors and is_proper(priors[n])) for j, n in enumerate(names)
        ]
        require_overlap(spec.design, spec.seen, self.integral.counts, np.array(free, bool))
        start = np.concatenate([parameter.first_guess(0.3) for parameter in spec.parameters])
        level = overall_level(spec) * self.integral.x.mean(axis=0)
        start[spec.places["beta"]] = spec.coefficients.change @ level
        return [start]

    def posterior(
        self, params: np.ndarray, priors: Priors
    ) -> tuple[ResponseForm, dict[str, object]]:
        spec, integral, point = self.spec, self.integral.afresh(), self.point(params)
        mode, values = integral.mode(point), spec.working(params)
        at = Expansion(
            params[spec.places["beta"]],
            effects_from(spec.terms, values, mode.u),
            integral.x,
            spec.coefficients.inverse_change,
            design_matrix([term.on_rows(spec.seen) for term in spec.terms], len(spec.seen)),
            *integral.counts.slopes(mode.eta, integral.family.extras(point))[:2],
        )
        return joint_posterior(spec, values, at, priors)

    def residuals(self, params: np.ndarray) -> np.ndarray:
        integral, found = self.integral.afresh(), self.spec.design.y.copy()
        eta, family = integral.mode(self.point(params)).eta, integral.family
        found[self.spec.seen] -= family.mean(eta, integral.counts.trials, family.extras(params))
        return found

    def at_mode(self, params: np.ndarray, cov: np.ndarray) -> Component:
        """The effects' normal distribution under a fit, where beta has covariance cov."""
        integral, point = self.integral.afresh(), self.point(params)
        eta = integral.mode(point).eta
        first, second, _ = integral.counts.slopes(eta, integral.family.extras(point))
        return Component(params, cov, Sites(second, first + second * (eta - integral.offset)))

    def pointwise(self, params: np.ndarray, effects: np.ndarray) -> DrawnEffects:
        return DrawnEffects(self.spec, params, effects)

    def facts(self) -> list[tuple[str, str]]:
        family = self.integral.family
        return [
            ("Family", f"{family.name.replace('_', ' ')}, {family.link} link"),
            *super().facts(),
        ]
