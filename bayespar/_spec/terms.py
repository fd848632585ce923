"""Gaussian effects in the linear predictor: group effects, fields and series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._algebra.constraints import Constraints
from bayespar._algebra.data import Data, Numeric, prefixed
from bayespar._design import Design, Grouping
from bayespar._errors import InputError, choose, examples
from bayespar._precision import Conditional, Directional, Precision, Simultaneous
from bayespar._precision.intrinsic import Mixing
from bayespar._spec.covariance import FORMS, Covariance, Form, root_of
from bayespar._spec.domains import Entries, Shape
from bayespar._spec.options import Options
from bayespar._weights import Points, Weights
from bayespar._weights.ids import match

GROUP_COV, GROUP_EFFECTS = "group_cov", "group_effects"

Values = Mapping[str, Numeric]
"""The working value of each parameter, by name."""


@dataclass(frozen=True)
class PrecisionForm:
    """What a graph must know of a precision. `variable` is None if it has no parameter of its own.

    A product has only its `factors`, whose data are within `factor0` and `factor1`.
    """

    variable: str | None
    formula: Callable[[Numeric, Data], Numeric]
    jacobian: str
    factors: tuple["PrecisionForm", ...] = ()

    @classmethod
    def of(cls, precision: Precision) -> Self:
        if len(precision.factors) > 1:
            each = tuple(cls.of(factor) for factor, _ in precision.factors)
            return cls(None, Precision.coefficients, "product", each)
        variable = precision.variable if precision.size else None
        return cls(variable, precision.coefficients, precision.jacobian_data()[0])

    @property
    def variables(self) -> list[str]:
        return [form.variable for form in (self, *self.factors) if form.variable is not None]

    def coefficients(self, values: Values, data: Data) -> Numeric:
        """The weight of each summand."""
        if not self.factors:
            none = next(iter(values.values()))[..., :0]
            return self.formula(values[self.variable] if self.variable else none, data)
        a, b = (
            f.coefficients(values, data.within(f"factor{j}")) for j, f in enumerate(self.factors)
        )
        draws = (a.shape[axis] for axis in range(a.ndim - 1))
        return (a[..., :, None] * b[..., None, :]).reshape((*draws, -1))


def precision_data(precision: Precision) -> dict[str, object]:
    """What a `PrecisionForm` asks for."""
    if len(precision.factors) == 1:
        return precision.jacobian_data()[1] | precision.coefficient_data()
    found: dict[str, object] = {}
    for j, (factor, copies) in enumerate(precision.factors):
        found |= prefixed(f"factor{j}", precision_data(factor) | {"copies": copies})
    return found


@dataclass(frozen=True)
class TermForm:
    """What a graph must know of a term. Its components begin at `first` in `variance`.

    With `mixing`, it has that parameter's share of them if it is `structured`, and else the rest.
    """

    variance: str
    first: int
    shape: Shape
    between: PrecisionForm
    mixing: str | None
    structured: bool

    @property
    def variables(self) -> list[str]:
        return [*filter(None, [self.mixing]), *self.between.variables, self.variance]

    def components(self, values: Values) -> Numeric:
        return _shared(values, self.variance, self.first, self.shape, self.mixing, self.structured)

    def root(self, values: Values, data: Data) -> Entries:
        """Lambda, with Lambda Lambda' = G."""
        return self.shape.root(self.components(values), data)


def _shared(
    values: Values, variance: str, first: int, shape: Shape, mixing: str | None, structured: bool
) -> Numeric:
    whole = values[variance][..., first : first + shape.count]
    if mixing is None:
        return whole
    return whole * (values[mixing] if structured else 1 - values[mixing])


class Curve(NamedTuple):
    """A term at the `points`, with the straight line that column `column` of X holds."""

    points: pd.Index
    codes: np.ndarray
    z: np.ndarray
    column: int
    line: np.ndarray


@dataclass(frozen=True, eq=False)
class Term:
    """Row i gains z[i] @ b[codes[i]], where the rows of b have covariance `between`^-1 (x) G.

    So b = u Lambda', where each column of u has the precision `between`, and a variance of zero
    is no special case. z is in the working coordinates of `covariance`. A posterior that draws b
    holds it in `variable`, and a fit holds G's components in the parameter `variance`.
    `mixing` and `structured` are as in `TermForm`. Levels that are `pinned` have no effect.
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
    mixing: Mixing | None = None
    structured: bool = True
    curve: Curve | None = None
    pinned: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The number of effects, which are held level by level."""
        return len(self.levels) * self.z.shape[1]

    @property
    def form(self) -> TermForm:
        own = self.variance, self.first, self.covariance.shape
        return TermForm(*own, PrecisionForm.of(self.between), self._share, self.structured)

    @property
    def _share(self) -> str | None:
        return None if self.mixing is None else self.mixing.variable

    @property
    def parts(self) -> list[Precision]:
        """Whatever gives it a parameter besides its variance."""
        factors = [factor for factor, _ in self.between.factors if factor.size]
        factors = [factor for factor in factors if factor.lender is None]
        return factors if self.mixing is None else [self.mixing, *factors]

    @property
    def independent(self) -> bool:
        """Whether its levels are."""
        return type(self.between) is Precision

    @property
    def constraints(self) -> Constraints:
        """Only a term with one effect for each level has any."""
        return self.between.constraints if self.z.shape[1] == 1 else Constraints.none(self.size)

    def data(self) -> dict[str, object]:
        return self.covariance.data() | precision_data(self.between)

    def components(self, values: Values) -> np.ndarray:
        own = self.variance, self.first, self.covariance.shape
        return _shared(values, *own, self._share, self.structured)

    def theta(self, values: Values) -> np.ndarray:
        """The parameters of `between`."""
        own = (values[factor.variable] for factor, _ in self.between.factors if factor.size)
        return np.concatenate([values[self.variance][..., :0], *own], axis=-1)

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
        z = np.tile(change, (count, 1))
        return replace(self, codes=codes, z=z if self.pinned is None else z * ~self.pinned[:, None])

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


def constraints_of(terms: Sequence[Term]) -> Constraints:
    """Those on the effects of all."""
    return Constraints.join([term.constraints for term in terms])


def starts(terms: Sequence[Term]) -> np.ndarray:
    """Where each term's effects begin among those of all, and last their total."""
    return np.cumsum([0, *(term.size for term in terms)])


def loadings(terms: Sequence[Term], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the values of each row of Z, both (rows, sum of q)."""
    columns = [first + term.columns() for first, term in zip(starts(terms), terms, strict=False)]
    none = np.zeros((rows, 0))
    return np.hstack([none, *columns]).astype(int), np.hstack([none, *(term.z for term in terms)])


def effects_from(terms: Sequence[Term], values: Values, u: np.ndarray) -> np.ndarray:
    """b = u Lambda', for each term in turn along the last axis."""
    found = [u[..., :0]]
    for term, own in zip(terms, np.split(u, starts(terms)[1:], axis=-1), strict=False):
        found.append((own.reshape(-1, term.z.shape[1]) @ term.root(values).T).reshape(own.shape))
    return np.concatenate(found, axis=-1)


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
