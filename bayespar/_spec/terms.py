"""Gaussian effects in the linear predictor: group effects, fields and series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._algebra.data import Data, Numeric, prefixed
from bayespar._design import Design, Grouping
from bayespar._design.formula import Call, split_formula
from bayespar._errors import InputError, choose, examples
from bayespar._precision import Conditional, Directional, Precision, Simultaneous
from bayespar._precision.series import Stationary
from bayespar._spec.covariance import FORMS, Covariance, Form, root_of
from bayespar._spec.domains import Entries, Shape
from bayespar._spec.options import Options
from bayespar._weights import Points, Weights
from bayespar._weights.ids import match

GROUP_COV, GROUP_EFFECTS = "group_cov", "group_effects"
_MOST_PERIODS = 1_000_000

Values = Mapping[str, Numeric]
"""The working value of each parameter, by name."""


@dataclass(frozen=True)
class PrecisionForm:
    """What a graph must know of a precision. `variable` is None if it has no parameter."""

    variable: str | None
    formula: Callable[[Numeric, Data], Numeric]
    jacobian: str

    @classmethod
    def of(cls, precision: Precision) -> Self:
        variable = precision.variable if precision.size else None
        return cls(variable, precision.coefficients, precision.jacobian_data()[0])

    def coefficients(self, values: Values, data: Data) -> Numeric:
        """The weight of each summand."""
        none = next(iter(values.values()))[..., :0]
        return self.formula(values[self.variable] if self.variable else none, data)


def precision_data(precision: Precision) -> dict[str, object]:
    """What a `PrecisionForm` asks for."""
    return precision.jacobian_data()[1] | precision.coefficient_data()


@dataclass(frozen=True)
class TermForm:
    """What a graph must know of a term. Its components begin at `first` in `variance`."""

    variance: str
    first: int
    shape: Shape
    between: PrecisionForm

    def components(self, values: Values) -> Numeric:
        return values[self.variance][..., self.first : self.first + self.shape.count]

    def root(self, values: Values, data: Data) -> Entries:
        """Lambda, with Lambda Lambda' = G."""
        return self.shape.root(self.components(values), data)


@dataclass(frozen=True, eq=False)
class Term:
    """Row i gains z[i] @ b[codes[i]], where the rows of b have covariance `between`^-1 (x) G.

    So b = u Lambda', where each column of u has the precision `between`, and a variance of zero
    is no special case. z is in the working coordinates of `covariance`. A posterior that draws b
    holds it in `variable`, and a fit holds G's components in the parameter `variance`.
    """

    name: str
    codes: np.ndarray
    levels: pd.Index
    z: np.ndarray
    covariance: Covariance
    between: Precision
    variable: str
    variance: str
    first: int = 0
    grouping: Grouping | None = None

    @property
    def size(self) -> int:
        """The number of effects, which are held level by level."""
        return len(self.levels) * self.z.shape[1]

    @property
    def form(self) -> TermForm:
        between = PrecisionForm.of(self.between)
        return TermForm(self.variance, self.first, self.covariance.shape, between)

    def data(self) -> dict[str, object]:
        return self.covariance.data() | precision_data(self.between)

    def components(self, values: Values) -> np.ndarray:
        return values[self.variance][..., self.first : self.first + len(self.covariance.names)]

    def theta(self, values: Values) -> np.ndarray:
        return values[self.between.variable] if self.between.size else np.zeros(0)

    def root(self, values: Values) -> np.ndarray:
        """Lambda as a matrix."""
        entries = self.covariance.shape.root(self.components(values), Data(self.covariance.data()))
        found = np.zeros((self.z.shape[1],) * 2)
        found[tuple(np.transpose(list(entries)))] = list(entries.values())
        return np.where(np.abs(found) < 1e-45, 0, found)

    def on_rows(self, rows: np.ndarray | slice) -> Self:
        """The same effects, as some of the rows see them."""
        return replace(self, codes=self.codes[rows], z=self.z[rows])

    def each_effect(self) -> Self:
        """The same effects, as rows that each read one of them on the user's own columns."""
        count, change = len(self.levels), self.covariance.change
        codes = np.repeat(np.arange(count), len(change))
        return replace(self, codes=codes, z=np.tile(change, (count, 1)))

    def columns(self) -> np.ndarray:
        """The place of each row's effects, (n, q)."""
        return self.codes[:, None] * self.z.shape[1] + np.arange(self.z.shape[1])

    def draw(self, values: Values, rng: np.random.Generator, count: int) -> np.ndarray:
        """b, (count, levels, q)."""
        covariance, levels, q = self.covariance, len(self.levels), self.z.shape[1]
        # Seeds are kept from release to release, so the two orders of the noise are too.
        if covariance.centre:
            white, sizes = rng.standard_normal((levels, count, q)), covariance.sizes[:, None]
            root = root_of(sizes * covariance.matrix(self.components(values)) * sizes.T) / sizes
        else:
            white, root = rng.standard_normal((count, levels, q)).swapaxes(0, 1), self.root(values)
        coloured = self.between.colour(self.theta(values), white.reshape(levels, -1))
        return coloured.reshape(levels, count, q).swapaxes(0, 1) @ root.T


def terms_data(terms: Sequence[Term]) -> dict[str, object]:
    """Each term's data, within `term0`, `term1`, ..."""
    each = (prefixed(f"term{j}", term.data()) for j, term in enumerate(terms))
    return {name: value for own in each for name, value in own.items()}


def starts(terms: Sequence[Term]) -> np.ndarray:
    """Where each term's effects begin among those of all, and last their total."""
    return np.cumsum([0, *(term.size for term in terms)])


def loadings(terms: Sequence[Term], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the values of each row of Z, both (rows, sum of q)."""
    columns = [first + term.columns() for first, term in zip(starts(terms), terms, strict=False)]
    none = np.zeros((rows, 0))
    return np.hstack([none, *columns]).astype(int), np.hstack([none, *(term.z for term in terms)])


def effects_from(terms: Sequence[Term], values: Values, u: np.ndarray) -> np.ndarray:
    """b = u Lambda', for each term in turn."""
    each = zip(terms, np.split(u, starts(terms)[1:]), strict=False)
    found = [own.reshape(len(term.levels), -1) @ term.root(values).T for term, own in each]
    return np.concatenate([np.zeros(0), *found], axis=None)


def by_rows(columns: np.ndarray, values: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix with these columns and values in each row, which are both (n, width)."""
    ends = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), ends), (len(columns), size))


def design_matrix(terms: Sequence[Term], rows: int) -> sparse.csr_array:
    """Z."""
    return by_rows(*loadings(terms, rows), starts(terms)[-1])


def _forms(groups: Sequence[Grouping], covariance: Form | Mapping[str, Form]) -> list[Form]:
    names = [grouping.name for grouping in groups]
    if isinstance(covariance, Mapping):
        if unknown := [name for name in covariance if name not in names]:
            raise InputError(
                f"covariance= names {examples(unknown)}, which the formula does not group by. "
                f"Use {examples(dict.fromkeys(names))}."
            )
        given: list[Form] = [covariance.get(name, "general") for name in names]  # type: ignore[misc]
    else:
        given = [covariance] * len(groups)
    for position, (grouping, form) in enumerate(zip(groups, given, strict=True)):
        if isinstance(form, str):
            choose("covariance", form, FORMS)
            if form == "general" and not grouping.term.correlated:
                given[position] = "diagonal"
    return given


def group_terms(design: Design, options: Options) -> list[Term]:
    """The terms such as (1 + x | g). A Gaussian model lists them from the innermost out."""
    gaussian = options.family == "gaussian"
    each = list(zip(design.groups, _forms(design.groups, options.covariance), strict=True))
    if gaussian:
        each.sort(key=lambda pair: -len(pair[0].levels))
    linked, terms, first = None, [], 0
    if (weights := options.group_weights) is not None:
        linked = field_precision(options.group_errors, weights, "row", options)
        linked.variable = "rho_group"
    for grouping, form in each:
        covariance = Covariance(grouping.z, grouping.names, grouping.name, form, gaussian)
        codes, levels = grouping.codes, grouping.levels
        between = Precision(np.ones(len(levels)))
        if weights is not None and linked is not None and grouping.name == each[-1][0].name:
            if len(lost := levels[(places := match(weights.ids, levels)) < 0]):
                raise InputError(
                    f"group_weights has no id for the groups {examples(lost)}. Give it the groups' "
                    "labels as ids, and include every group that is fitted or predicted."
                )
            codes, levels, between = places[codes], weights.ids, linked
        own = grouping.name, codes, levels, grouping.z @ covariance.change, covariance, between
        terms.append(Term(*own, GROUP_EFFECTS, GROUP_COV, first, grouping))
        first += len(covariance.names)
    return terms


def field_precision(
    kind: str,
    weights: Weights,
    scale: str,
    options: Options,
    points: Points | None = None,
    case_weights: np.ndarray | None = None,
) -> Simultaneous | Conditional:
    """The precision that "sar", "car" or "dcar" names."""
    own = np.ones(weights.n) if case_weights is None else case_weights
    if kind != "dcar":
        return {"sar": Simultaneous, "car": Conditional}[kind](weights, scale, options.logdet, own)
    assert points is not None
    sectors = options.directions, options.rotation, options.region
    return Directional(weights, scale, options.logdet, own, points, *sectors)


def field_term(
    name: str, codes: np.ndarray, levels: pd.Index, between: Precision, variance: str
) -> Term:
    """One effect for each level."""
    z = np.ones((len(codes), 1))
    covariance = Covariance(z, ["Intercept"], name, "general", centre=False)
    return Term(name, codes, levels, z, covariance, between, name, variance)


Placed = tuple[np.ndarray, pd.Index, Precision]
"""Each row's level, the levels, and the precision between them."""


def _on_map(call: Call, column: pd.Series, design: Design, options: Options) -> Placed:
    weights = options.unit_weights
    assert weights is not None
    codes, labels = pd.factorize(np.asarray(column))
    if len(lost := labels[(places := match(weights.ids, pd.Index(labels))) < 0]):
        raise InputError(
            f"{call.text} needs each row's unit among the weights' ids, which lack "
            f"{examples(lost, len(lost))}. Correct {column.name}, or add them to the weights."
        )
    between = field_precision(call.name, weights, design.scale, options, options.unit_points)
    return places[codes], weights.ids.rename(column.name), between


def _in_time(call: Call, column: pd.Series, design: Design, options: Options) -> Placed:
    if getattr(column.dtype, "ordered", False):
        return (
            column.cat.codes.to_numpy(int),
            column.cat.categories,
            Stationary(len(column.cat.categories)),
        )
    periods = isinstance(column.dtype, pd.PeriodDtype)
    steps = column.array.asi8 if periods else column.to_numpy()
    if steps.dtype.kind not in "iuf" or (steps != np.round(steps)).any():
        raise InputError(
            f"{call.text} counts steps of 1, so {column.name} must hold whole numbers, periods or "
            'ordered categories. For dates, use .dt.year or .dt.to_period("M").'
        )
    count = int(steps.max() - steps.min()) + 1
    if not 3 <= count <= _MOST_PERIODS:
        raise InputError(
            f"{call.text} spans {count:,} steps of 1, and needs from 3 to {_MOST_PERIODS:,}. "
            "Number the periods 1, 2, 3, ..."
        )
    levels = pd.RangeIndex(int(steps.min()), int(steps.min()) + count)
    levels = pd.period_range(column.min(), periods=count) if periods else levels
    return (steps - steps.min()).astype(int), levels.rename(column.name), Stationary(count)


CALLS: dict[str, Callable[[Call, pd.Series, Design, Options], Placed]] = {
    "car": _on_map,
    "dcar": _on_map,
    "sar": _on_map,
    "ar1": _in_time,
}
"""The terms that a formula may call. Each name is in the formula's `LIFTED` too."""


def term_calls(formula: str) -> list[Call]:
    return [call for call in split_formula(formula).calls if call.name in CALLS]


def on_map(formula: str) -> list[Call]:
    """The terms that lie on the weights' units."""
    return [call for call in term_calls(formula) if CALLS[call.name] is _on_map]


def column_of(call: Call) -> str:
    if len(call.arguments) != 1 or call.keywords or "/" in call.arguments[0]:
        raise InputError(
            f"{call.text} must name one column, with no / in its name, as in {call.name}(area)."
        )
    return call.arguments[0].strip("`")


def called_terms(design: Design, options: Options) -> list[Term]:
    """The terms such as car(area), in the formula's order."""
    terms = []
    for call in term_calls(design.formula):
        name = f"{call.name}({column_of(call)})"
        codes, levels, between = CALLS[call.name](
            call, design.frame[column_of(call)], design, options
        )
        between.variable = f"{between.variable}[{name}]"
        terms.append(field_term(name, codes, levels, between, f"sigma2[{name}]"))
    return terms
