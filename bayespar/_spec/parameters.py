"""A model's parameters: the one place for their names, order, bounds and priors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayespar._design import Design
from bayespar._design.absorbed import Absorbed
from bayespar._design.rank import triangle
from bayespar._errors import InputError
from bayespar._precision import Precision, Region
from bayespar._precision.region import inner_bounds
from bayespar._spec import variables as rules
from bayespar._spec.charts import Chart, Inside, Linear, Root, Sine, deepest_point
from bayespar._spec.domains import Convex, Domain, Interval, Real, Scale
from bayespar._spec.prior import Prior, rounded, support
from bayespar._spec.variables import Priors, Rule, Variable


class Defaults(NamedTuple):
    """The sizes, on the scale of the link, from which weak priors are made.

    `level` is a likely intercept, give or take `level_spread`. A column's standard deviation may
    move the mean by `slope`, and an effect may move it by `effect`. `noise` estimates sigma2.
    """

    diffuse: bool
    level: float
    level_spread: float
    slope: float
    effect: float
    noise: Callable[[], float]


class Parameter:
    """A vector of a fit's parameters, which a posterior holds as the variable `name`.

    Without a `dimension` it is one number. Its natural value is `change @ working`.
    """

    name: str
    names: list[str]
    dimension: str | None = None
    labels: Sequence[str] = ()

    @property
    def change(self) -> np.ndarray | None:
        return None

    @property
    def inverse_change(self) -> np.ndarray | None:
        return None

    def domain(self, priors: Priors | None) -> Domain:
        raise NotImplementedError

    def data(self) -> dict[str, object]:
        """What the domain asks for, outside the optimiser."""
        if self.change is None or self.inverse_change is None:
            return {}
        return {"to_natural": self.change.T, "to_working": self.inverse_change.T}

    def chart(self, fixed: Mapping[int, float], scale: float, priors: Priors | None) -> Chart:
        raise NotImplementedError

    def first_guess(self, scale: float) -> np.ndarray:
        """A natural value from which to start, where effects have about this size."""
        raise NotImplementedError

    def require_valid(self, natural: np.ndarray) -> None:
        """Refuse a value that a user gave, if it gives no model."""

    def rules(self) -> dict[str, Rule]:
        """The names under which it takes priors."""
        raise NotImplementedError

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        """Those that were given for it, and defaults for the rest."""
        raise NotImplementedError

    def variables(self, priors: Priors) -> list[Variable]:
        raise NotImplementedError


class Coefficients(Parameter):
    """beta. The likelihood takes R beta, where X R^-1 has orthogonal columns of mean square 1."""

    name, dimension = "beta", "term"

    def __init__(
        self, design: Design, seen: np.ndarray, conjugate: bool, absorbed: Absorbed | None
    ) -> None:
        self.design, self.seen, self.conjugate, self.absorbed = design, seen, conjugate, absorbed
        self.names = self.labels = list(design.names)
        self.rows = len(seen)

    def columns(self) -> np.ndarray:
        """X, less what any absorbed effects fit of it."""
        x, seen = self.design.x, ~np.isnan(self.design.y)
        return x if self.absorbed is None else self.absorbed.within(1.0 * seen)(x)

    @cached_property
    def inverse_change(self) -> np.ndarray:
        x = self.columns()
        return triangle(x if self.rows == len(x) else x[self.seen]) / np.sqrt(self.rows)

    @cached_property
    def change(self) -> np.ndarray:
        eye = np.eye(len(self.names))
        return solve_triangular(self.inverse_change, eye, check_finite=False) if len(eye) else eye

    def domain(self, priors: Priors | None) -> Domain:
        return Real()

    def chart(self, fixed: Mapping[int, float], scale: float, priors: Priors | None) -> Chart:
        return Linear(
            self.names,
            fixed,
            scale,
            change=self.change,
            inverse_change=self.inverse_change,
            rows=self.rows,
        )

    def first_guess(self, scale: float) -> np.ndarray:
        return np.zeros(len(self.names))

    def rules(self) -> dict[str, Rule]:
        rule = rules.CONJUGATE if self.conjugate else rules.WHOLE_LINE
        return dict.fromkeys(["beta", *self.names], rule)

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        """The intercept's default is for the mean at average covariates: see `Priors`."""
        x, level, spread = self.columns(), defaults.level, defaults.slope
        if defaults.diffuse:
            return dict.fromkeys(self.names, Prior("Flat"))
        if "Intercept" not in self.names:
            spread = max(spread, defaults.level_spread, 10 * abs(level))
        sizes = x.std(axis=0) if "Intercept" in self.names else np.sqrt((x**2).mean(axis=0))
        weak = {
            term: Prior("Normal", mu=level, sigma=rounded(defaults.level_spread))
            if term == "Intercept"
            else Prior("Normal", mu=0, sigma=rounded(spread / size))
            for term, size in zip(self.names, sizes, strict=True)
        }
        common = given.get("beta") if "beta" not in self.names else None
        return {term: given.get(term, common or prior) for term, prior in weak.items()}

    def variables(self, priors: Priors) -> list[Variable]:
        each = [priors[t] for t in self.names]
        line = np.tile([-np.inf, np.inf], (len(self.names), 1))
        return [Variable(self.name, each, line, self.dimension, self.labels, rows=priors.rows)]


class Spatial(Parameter):
    """The parameters of one precision. With `positive`, the default prior is on (0, 1)."""

    def __init__(self, precision: Precision, positive: bool = False) -> None:
        self.precision, self.positive = precision, positive
        self.name, self.names = precision.variable, precision.names
        self.dimension, self.labels = precision.dimension, precision.labels

    @property
    def curved(self) -> bool:
        """Whether the region is no box."""
        return self.precision.curved

    def bounds(self, priors: Priors | None) -> np.ndarray:
        """Those that both the model and any priors allow, (K, 2)."""
        bounds = self.precision.bounds
        return (
            bounds if priors is None else np.array([support(priors[self.name], *b) for b in bounds])
        )

    def domain(self, priors: Priors | None) -> Domain:
        return Convex() if self.curved else Interval()

    def _region(self, whole: bool) -> np.ndarray:
        determinant = self.precision.determinant
        return determinant.whole_region() if whole else determinant.region  # type: ignore[attr-defined]

    def chart(self, fixed: Mapping[int, float], scale: float, priors: Priors | None) -> Chart:
        precision = self.precision
        if not self.curved:
            counts = np.bincount(precision.owners) * np.ones(precision.size)
            bounds = inner_bounds(self.bounds(priors))
            return Sine(self.names, fixed, scale, bounds=bounds, counts=counts)
        # A banded determinant is -inf outside the region, which spares an eigenvalue.
        known = precision.determinant.spectrum is None and priors is None
        edge = np.zeros((precision.size, 1, 1)) if known else self._region(False)
        return Inside(self.names, fixed, scale, {"edge": edge}, precision=precision)

    def first_guess(self, scale: float) -> np.ndarray:
        if self.curved:
            return 0.5 * np.ones(len(self.names)) / self.precision.reach(np.ones(len(self.names)))
        return 0.5 * self.precision.bounds[:, 1]

    def starts(self) -> list[np.ndarray]:
        """Values besides zero, beside which the likelihood may have other peaks."""
        return []

    def completed(self, fixed: Mapping[int, float]) -> np.ndarray:
        """A point with these entries, which lies inside the region if any does."""
        if self.curved:
            return deepest_point(self.precision, fixed)
        return np.array([fixed.get(j, 0.0) for j in range(len(self.names))])

    def require_valid(self, natural: np.ndarray) -> None:
        Region([self.precision]).require_admissible(natural)

    def rules(self) -> dict[str, Rule]:
        remedy = rules.WHOLE_LINE.remedy + '; or region="box"' * (self.dimension == "direction")
        return {
            self.name: rules.WHOLE_LINE._replace(remedy=remedy) if self.curved else rules.BOUNDED
        }

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        if self.name in given or self.curved:
            return {self.name: given.get(self.name, Prior("Flat"))}
        lower, upper = self.precision.bounds.T
        least = 0.0 if self.positive and not defaults.diffuse else lower.min()
        return {self.name: Prior("Uniform", lower=least, upper=upper.max())}

    def variables(self, priors: Priors) -> list[Variable]:
        each, region = [priors[self.name]] * len(self.names), self._region if self.curved else None
        bounds = self.bounds(priors)
        return [Variable(self.name, each, bounds, self.dimension, self.labels, region=region)]


@dataclass(eq=False)
class Variance(Parameter):
    """A variance, whose square root is called `root`. At `unit`, that moves the mean by about 1.

    `counts` says how many values inform each entry. A Gaussian response's own variance is the
    `noise`, and `may_vanish` only if the terms can take its place. With `link`, it lies on the
    scale of a count's link.
    """

    name: str
    root: str
    unit: float
    counts: np.ndarray
    link: bool
    noise: bool = False
    may_vanish: bool = True
    labels: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.names = [f"{self.name}[{label}]" for label in self.labels] or [self.name]
        self.dimension = "group" if self.labels else None

    def domain(self, priors: Priors | None) -> Scale:
        rooted = priors is not None and self.root in priors
        return Scale(priors is not None and rooted and priors[self.root].family != "LogFlat")

    def chart(self, fixed: Mapping[int, float], scale: float, priors: Priors | None) -> Chart:
        return Root(
            self.names, fixed, scale, unit=self.unit, counts=self.counts, may_vanish=self.may_vanish
        )

    def first_guess(self, scale: float) -> np.ndarray:
        return np.full(len(self.names), (scale * self.unit) ** 2)

    def require_valid(self, natural: np.ndarray) -> None:
        if (natural < 0).any():
            raise InputError(f"{self.name} is negative, and a variance cannot be. Give at least 0.")

    def rules(self) -> dict[str, Rule]:
        if not self.may_vanish:
            return dict.fromkeys((self.name, self.root), rules.NOISE)
        return {self.name: rules.POSITIVE, self.root: rules.DEVIATION}

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        if found := one_of(given, self.root, self.name):
            return found
        if self.may_vanish:
            return {self.root: weak_deviation(self.unit, defaults)}
        if defaults.diffuse:
            return {self.name: Prior("LogFlat")}
        return {self.name: Prior("InverseGamma", alpha=1, beta=rounded(defaults.noise()))}

    def variables(self, priors: Priors) -> list[Variable]:
        rooted, count = self.domain(priors).root, len(self.names)
        prior = priors[self.root if self.root in priors else self.name]
        # The mode is that of log sigma2 under the conjugate prior, and of an effect's sigma.
        conjugate = self.noise and prior.family == "InverseGamma"
        return [
            Variable(
                self.root if rooted else self.name,
                [prior] * count,
                np.tile(support(prior, 0, np.inf), (count, 1)),
                self.dimension,
                self.labels,
                units=np.full(count, 0.1 * self.unit) if self.link and rooted else None,
                mode_power=0.0 if rooted else 1.0 * conjugate if self.noise else 0.5,
            )
        ]


class Probability(Parameter):
    """A number from 0 up to 1, which `count` responses inform."""

    def __init__(self, name: str, count: int) -> None:
        self.name, self.names, self.count = name, [name], count

    def _bounds(self, priors: Priors | None) -> np.ndarray:
        return np.array([(0.0, 1.0) if priors is None else support(priors[self.name], 0, 1)])

    def domain(self, priors: Priors | None) -> Domain:
        return Interval()

    def chart(self, fixed: Mapping[int, float], scale: float, priors: Priors | None) -> Chart:
        bounds = inner_bounds(self._bounds(priors))
        # The likelihood is finite at 0, where a prior's density may not be.
        bounds[:, 0] *= priors is not None
        return Sine(self.names, fixed, scale, bounds=bounds, counts=np.array([self.count]))

    def first_guess(self, scale: float) -> np.ndarray:
        return np.array([0.1])

    def require_valid(self, natural: np.ndarray) -> None:
        if not 0 <= natural[0] < 1:
            raise InputError(f"{self.name} is a probability. Give at least 0, and less than 1.")

    def rules(self) -> dict[str, Rule]:
        return {self.name: rules.SHARE}

    def priors(self, given: Mapping[str, Prior], defaults: Defaults) -> dict[str, Prior]:
        return {self.name: given.get(self.name, Prior("Uniform", lower=0, upper=1))}

    def variables(self, priors: Priors) -> list[Variable]:
        return [Variable(self.name, [priors[self.name]], self._bounds(priors))]


def one_of(given: Mapping[str, Prior], root: str, square: str) -> dict[str, Prior]:
    """The prior that was given for a standard deviation or for its square, if any."""
    if root in given and square in given:
        raise InputError(f"There are priors for both {root} and {square}. Keep one.")
    return {name: given[name] for name in (root, square) if name in given}


def weak_deviation(unit: float, defaults: Defaults) -> Prior:
    if defaults.diffuse:
        return Prior("Flat")
    return Prior("HalfNormal", sigma=rounded(defaults.effect * unit))
