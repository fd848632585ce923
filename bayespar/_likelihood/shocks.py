"""The likelihood of Student's model, and of a probit or tobit whose units are independent:

    log p(y) = log|B| + sum_i log f(e_i) + sum_j log Phi(-side_j e_j),

where f is the shocks' density and e is as in `filters`. The rows j show only a side of zero, and
their e is that of z = 0.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayespar._algebra.data import Numeric, prefixed
from bayespar._design.rank import require_noise
from bayespar._graph.compile import Tensors
from bayespar._graph.model import ResponseForm
from bayespar._likelihood.base import Fixed, IntegratedForm, Likelihood
from bayespar._likelihood.conditionals import LimitedPointwise, StudentPointwise
from bayespar._likelihood.filters import FilterForm, Filters, unit_variances
from bayespar._likelihood.pointwise import Pointwise
from bayespar._likelihood.reduced import ReducedLikelihood
from bayespar._precision import Dependence
from bayespar._spec.families import Limited, Probit, Shocks, inverse_mills
from bayespar._spec.prior import is_proper
from bayespar._spec.priors import overall_level
from bayespar._spec.responses import refuse_separation, require_uncensored
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Values
from bayespar._spec.variables import Priors

_FIRST_NU, _REWEIGHTINGS = 4.0, 20
_LEAST_WEIGHT = 1e-12
_DESCRIPTIONS = {
    "probit": "probit: y is 1 where the latent response is positive",
    "tobit": "tobit: y is the latent response where that is positive, and else 0",
    "student": "Student-t shocks, whose squared scale is sigma2",
}


def _log_normal_cdf(x: Numeric) -> Numeric:
    """Both branches are finite everywhere, and so are their gradients."""
    size = pt.switch(x < 0, -x, x)
    log_tail = pt.log(pt.erfcx(size / np.sqrt(2)) / 2) - size**2 / 2
    return pt.switch(x < 0, log_tail, pt.log1p(-pt.exp(log_tail)))


@dataclass(frozen=True)
class ShocksForm(IntegratedForm):
    """`gaussian` is the form of the Gaussian model that is most like this one."""

    family: str
    filters: FilterForm
    gaussian: ResponseForm | None = None

    @property
    def title(self) -> str:
        name = "StudentT" if self.family == "student" else self.family.title()
        return "Spatial" * bool(self.filters.lag or self.filters.errors) + name

    def log_likelihood(self, values: Values, data: Tensors) -> Numeric:
        weights, total = self.filters.weights(values, data), self.filters.log_jacobian(values, data)
        if self.family != "student":
            total += _log_normal_cdf(pt.dot(data("sided", 2), weights)).sum()
        if self.family == "probit":
            return total
        squares, count = pt.dot(data("columns", 2), weights) ** 2, data("densities")
        if self.family == "tobit":
            return total - (squares.sum() + count * np.log(2 * np.pi)) / 2
        nu = values["nu"][0]
        constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(nu * np.pi) / 2
        return total + count * constant - (nu + 1) / 2 * pt.log1p(squares / nu).sum()

    def standardise(
        self, z: Numeric, values: Values, data: Tensors
    ) -> tuple[dict[str, Numeric], Numeric]:
        assert self.gaussian is not None
        given = {"sigma2": pt.ones(1, "float64"), **values}
        return self.gaussian.standardise(z, given, data.within("gaussian"))


def _student_weights(squares: np.ndarray, nu: float) -> np.ndarray:
    """Those with which least squares has the score of Student's shocks of scale 1."""
    return (nu + 1) / (nu + squares)


class FilteredLikelihood(Likelihood):
    """What the routes of a `Shocks` family share."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        assert spec.shocks is not None
        self.family: Shocks = spec.shocks

    @cached_property
    def filters(self) -> Filters:
        return Filters(self.spec)

    @cached_property
    def sides(self) -> np.ndarray:
        """`Limited.sides`, which are NaN for a missing response."""
        y = self.spec.design.y
        return self.family.sides(y) if isinstance(self.family, Limited) else 0 * y

    @cached_property
    def _least_squares(self) -> tuple[float, np.ndarray]:
        """The shocks' scale from a regression of y on X and its lags, and each row's weight."""
        spec, design = self.spec, self.spec.design
        if isinstance(self.family, Limited):
            require_uncensored(design)
        y = np.where(np.isnan(design.y), np.nanmean(design.y), design.y)
        lags = [matrix @ y for matrix in (spec.lag.filters if spec.lag else ())]
        columns = np.column_stack([design.x @ spec.coefficients.change, *lags, y - design.offset])
        columns = (np.sqrt(spec.dependence.errors.diagonal)[:, None] * columns)[spec.seen]
        require_noise(columns, design.response, len(spec.names) - 1)
        weights, robust = np.ones(len(columns)), not isinstance(self.family, Limited)
        x = columns[:, :-1] / np.linalg.norm(columns[:, :-1], axis=0)
        for _ in range(_REWEIGHTINGS if robust else 1):
            root = np.sqrt(weights)
            slopes = np.linalg.lstsq(root[:, None] * x, root * columns[:, -1])[0]
            squares = (columns[:, -1] - x @ slopes) ** 2
            variance = float(np.mean(weights * squares))
            weights = _student_weights(squares / variance, _FIRST_NU)
        return variance**0.5, weights

    def scale(self) -> float:
        return 1.0 if isinstance(self.family, Probit) else self._least_squares[0]

    def flat_start(self, fixed: Fixed, priors: Priors | None, remedy: str) -> np.ndarray:
        """For a probit or tobit: the overall level everywhere, and no dependence."""
        spec, names, seen = self.spec, self.spec.design.names, self.spec.seen
        start = np.concatenate([p.first_guess(self.scale()) for p in spec.parameters])
        free = [
            j not in fixed and not (priors and is_proper(priors[n])) for j, n in enumerate(names)
        ]
        refuse_separation(spec.design, seen, self.sides[seen], np.array(free, bool), remedy)
        change = spec.coefficients.change
        level = overall_level(spec) * (spec.design.x[seen] @ change).mean(axis=0)
        start[spec.places["beta"]], start[spec.spatial] = change @ level, 0
        return start

    def residuals(self, params: np.ndarray) -> np.ndarray:
        """Student's innovations; or y less its expectation given the terms."""
        spec, dependence = self.spec, self.spec.dependence
        y, eta, theta = spec.design.y, spec.trend(params), params[spec.spatial]
        if not isinstance(self.family, Limited):
            return dependence.innovations(theta, y, eta)
        sd = np.sqrt(self.family.sigma2(params) * unit_variances(dependence, theta))
        return y - self.family.expected(dependence.spread(theta, eta), sd)

    def pointwise(self, params: np.ndarray, effects: np.ndarray) -> Pointwise:
        kind = LimitedPointwise if isinstance(self.family, Limited) else StudentPointwise
        return kind(self.filters, params, effects)

    def facts(self) -> list[tuple[str, str]]:
        text = _DESCRIPTIONS[self.family.name]
        if self.family.name == "tobit":
            text += f" ({np.sum(self.sides < 0):,} of {len(self.spec.seen):,} responses)"
        return [("Family", text), *super().facts()]


class ShocksLikelihood(FilteredLikelihood):
    @property
    def form(self) -> ShocksForm:
        return ShocksForm(self.family.name, self.filters.form)

    @cached_property
    def _columns(self) -> np.ndarray:
        """C, with z = 0 wherever it is hidden."""
        return self.filters.columns(np.where(self.sides == 0, self.spec.design.y, 0))

    def data(self) -> dict[str, object]:
        shown, sided = np.flatnonzero(self.sides == 0), np.abs(self.sides) == 1
        return self.filters.jacobian_data(shown) | {
            "columns": self._columns[shown],
            "sided": -self.sides[sided, None] * self._columns[sided],
        }

    def _gaussian(self, y: np.ndarray, weights: np.ndarray | None = None) -> ReducedLikelihood:
        """The Gaussian model of these responses. Its weights are of the rows that were seen."""
        spec, dependence = self.spec, self.spec.dependence
        if weights is not None:
            every = np.full(len(y), _LEAST_WEIGHT)
            every[spec.seen] = np.maximum(weights, _LEAST_WEIGHT)
            # The copy then shares this determinant, and whatever refines it.
            _ = dependence.bounds
            errors = copy(dependence.errors)
            errors.__dict__.pop("constant", None)
            errors.diagonal = errors.diagonal * every
            dependence = Dependence(errors, dependence.lag)
        design = spec.design.with_response(np.where(np.isnan(y), np.nanmean(y), y))
        options = replace(spec.options, family="gaussian")
        return ReducedLikelihood(Spec(design, options, dependence, ()))

    def _nearest_gaussian(self, params: np.ndarray) -> ReducedLikelihood:
        """That with the same score in beta at these parameters, and about the same curvature."""
        spec, seen = self.spec, self.spec.seen
        shocks = (self._columns @ self.filters.weights(params))[seen]
        if not isinstance(self.family, Limited):
            return self._gaussian(spec.design.y, _student_weights(shocks**2, params[-1]))
        sides, y = self.sides[seen], spec.trend(params)
        ratio = inverse_mills(index := -sides * shocks)
        curvature = np.where(sides, np.maximum(ratio * (ratio + index), _LEAST_WEIGHT), 1)
        sd = np.sqrt(self.family.sigma2(params) / spec.dependence.errors.diagonal[seen])
        y[seen] += sd * np.where(sides, sides * ratio / curvature, shocks)
        return self._gaussian(y, curvature)

    def prepare(self, fixed: Fixed, priors: Priors | None) -> None:
        if self.spec.dependence.approximate:
            self._gaussian(self.spec.design.y, self._least_squares[1]).prepare(fixed, priors)

    def starts(self, fixed: Fixed, priors: Priors | None) -> list[np.ndarray]:
        """Student's model starts from the peaks of a Gaussian one that discounts outliers."""
        if isinstance(self.family, Limited):
            remedy = 'use sample() or fit(method="map") with proper priors'
            return [self.flat_start(fixed, priors, remedy)]
        gaussian = self._gaussian(self.spec.design.y, self._least_squares[1])
        gaussian = self._nearest_gaussian(np.append(gaussian.starts(fixed, priors)[0], _FIRST_NU))
        return [np.append(start, _FIRST_NU) for start in gaussian.starts(fixed, priors)]

    def posterior(
        self, params: np.ndarray, priors: Priors
    ) -> tuple[ResponseForm, dict[str, object]]:
        own = np.append(
            params[: len(params) - len(self.family.own_names)], self.family.sigma2(params)
        )
        gaussian, data = self._nearest_gaussian(params).posterior(own, priors)
        shared = {n: v for n, v in data.items() if n.startswith(("beta.", "standardised_size"))}
        form = replace(self.form, gaussian=gaussian)
        return form, self.data() | prefixed("gaussian", data) | shared
