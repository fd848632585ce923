"""From one side of a formula to a matrix, for the fitted rows and then for any others.

The factors are evaluated here. formulaic is handed their values, and chooses the contrasts that
keep the matrix of full rank.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from bayespar._columns import holds_text, settle, settle_table
from bayespar._design.context import Context
from bayespar._design.evaluation import Learnt, evaluate
from bayespar._design.expression import shorten
from bayespar._design.functions import require_names
from bayespar._design.limits import Width, count_columns, require_memory
from bayespar._design.new_rows import column_like, evaluate_new, level_codes, refuse_unseen
from bayespar._design.terms import Side
from bayespar._design.text_columns import refuse_numbers_as_text, used_as_labels
from bayespar._design.values import Labels, Numbers, Values
from bayespar._errors import InputError


@dataclass(frozen=True, eq=False)
class Coding:
    """All that new rows need: the `fitted` columns, and what each factor took from them.

    There is no `spec` where every term is one plain column, as there is then nothing to choose.
    """

    side: Side
    fitted: pd.DataFrame
    learnt: dict[str, Learnt]
    levels: dict[str, pd.Index]
    spec: ModelSpec | None


@dataclass(frozen=True)
class Encoder:
    """One side of a formula, with the levels and constants that it learnt from the data.

    `terms` maps each term to its columns, and `context` holds what it uses of the caller's.
    """

    text: str
    coding: Coding | None
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    context: Context = field(default_factory=Context)

    @classmethod
    def learn(
        cls, text: str, frame: pd.DataFrame, context: Mapping[str, object] | None = None
    ) -> tuple["Encoder", np.ndarray]:
        """Evaluate predictors, such as `x + C(g)`, and keep what new rows will need."""
        given = Context(context)
        side = read_side(text, frame.columns, given)
        columns = [name for name in side.variables if name in frame.columns]
        called = (name for name in side.functions if callable(given.get(name)))
        own = given.only([*called, *(n for n in side.variables if n not in frame.columns)])
        fitted, labels = _settled_columns(frame, columns), used_as_labels(side, own)
        for name, dtype in zip(columns, fitted.dtypes, strict=True):
            if name not in labels and dtype.kind not in "biuf":
                refuse_numbers_as_text(name, fitted[name])
        learnt, values, levels = _learn_factors(side, fitted, own)
        widths = {label: _width(label, found, levels) for label, found in values.items()}
        count_columns(
            [(side.name(t), [widths[f.label] for f in side.factors_of(t)]) for t in side.terms],
            len(frame),
        )
        spec, places = None, list[tuple[int, ...]]()
        if (x := _plain_matrix(side, values, len(frame))) is not None:
            names = tuple(label if label in values else "Intercept" for (label,) in side.terms)
            places = [(j,) for j in range(len(names))]
        else:
            spec, x = _matrix(text, side, _blank_spec(side), values, levels, len(frame))
            names, places = tuple(spec.column_names), _term_columns(spec)
        terms = dict(zip(map(side.name, side.terms), places, strict=True))
        return cls(text, Coding(side, fitted, learnt, levels, spec), names, terms, own), x

    @classmethod
    def learn_column(
        cls, text: str, frame: pd.DataFrame, context: Mapping[str, object] | None = None
    ) -> tuple["Encoder", np.ndarray]:
        """Evaluate arithmetic that must give one number for each row: a response or an offset."""
        refusal = InputError(f"{text} must be one column of numbers. Recode it as numbers.")
        side, bare = column_side(text, frame.columns), text.strip("`")
        if bare in frame.columns and isinstance(frame[bare].dtype, pd.CategoricalDtype):
            if holds_text(pd.Series(frame[bare].dtype.categories)):
                raise refusal
            side = f"0 + {{1 * `{bare}`}}"
        elif bare in frame.columns and holds_text(frame[bare]):
            refuse_numbers_as_text(bare, frame[bare])
            raise refusal
        encoder, values = cls.learn(side, frame, context)
        if values.shape[1] != 1 or encoder._coding().levels:
            raise refusal
        return encoder, values[:, 0]

    @property
    def columns(self) -> list[str]:
        """The columns of a table that this reads."""
        return [] if self.coding is None else list(self.coding.fitted.columns)

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """The matrix for new rows."""
        coding = self._coding()
        side, fitted = coding.side, coding.fitted
        require_names(side, frame.columns, self.context)
        labels = used_as_labels(side, self.context)
        for name in fitted:
            if name not in frame.columns or frame[name].ndim > 1:
                raise InputError(f"The new data need one column named {name!r}. Add or rename it.")
            if name not in labels and fitted[name].dtype.kind in "biuf":
                refuse_numbers_as_text(name, settle(frame[name]))
        like = {name: column_like(fitted[name], frame[name]) for name in fitted}
        new, values = pd.DataFrame(like, frame.index), {}
        for label, learnt in coding.learnt.items():
            found = evaluate_new(side.factors[label], fitted, new, self.context, learnt)
            values[label] = _of_fitted_kind(label, found, label in coding.levels)
        if coding.spec is not None:
            return _matrix(self.text, side, coding.spec, values, coding.levels, len(frame))[1]
        if (x := _plain_matrix(side, values, len(frame))) is None:
            raise InputError(
                f"A term of {shorten(self.text)!r} was fitted as one column, and is a table in the "
                "new data. Give it values like the fitted ones."
            )
        return x

    def columns_of(self, term: str) -> tuple[int, ...] | None:
        """The columns of a term, or one column by its name, however it is spaced or ordered."""
        known = {name: (j,) for j, name in enumerate(self.names)} | self.terms
        if term in known:
            return known[term]
        side = self._coding().side
        by_key = {side.key(each): self.terms[side.name(each)] for each in side.terms}
        try:
            asked = Side.parse(term, side.variables, intercept=False)
            return tuple(j for each in asked.terms for j in by_key[asked.key(each)]) or None
        except (InputError, KeyError):
            unspaced = {"".join(name.split()): columns for name, columns in known.items()}
            return unspaced.get("".join(term.split()))

    def _coding(self) -> Coding:
        if self.coding is None:
            raise InputError(f"{self.text!r} has not been evaluated. Build the model again.")
        return self.coding


def read_side(text: str, columns: pd.Index, context: Mapping[str, object]) -> Side:
    """Parse terms, and refuse any name in them that stands for nothing."""
    side = Side.parse(text, {*columns, *context})
    require_names(side, columns, context)
    return side


def column_side(text: str, columns: pd.Index) -> str:
    """A response or an offset, which is arithmetic or a column's name, as a side of one term."""
    bare = text.strip("`")
    return f"0 + `{bare}`" if bare in columns else f"0 + {{{text}}}"


def _settled_columns(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    # On a small table, pandas takes longer to look up a list of labels than to copy the columns.
    if not frame.columns.is_unique:
        return settle_table(pd.DataFrame(frame[names]))
    places = [frame.columns.get_loc(name) for name in names]
    return settle_table(pd.DataFrame(frame).take(places, axis=1))


def _learn_factors(
    side: Side, fitted: pd.DataFrame, context: Context
) -> tuple[dict[str, Learnt], dict[str, Values], dict[str, pd.Index]]:
    used = {factor.label: factor for term in side.terms for factor in side.factors_of(term)}
    learnt = {label: Learnt() for label in used}
    values, levels, columns = {}, {}, 0
    for label, factor in used.items():
        found = values[label] = evaluate(factor, fitted, context, learnt[label], fitting=True)
        if isinstance(found, Labels):
            levels[label] = found.own_levels()
            if not levels[label].is_unique or not len(levels[label]):
                raise InputError(f"{shorten(label)} has no levels, or one twice. Give each once.")
            refuse_unseen(label, found.column, level_codes(levels[label], found.column), True)
        else:
            columns += found.matrix.shape[1]
            require_memory(label, len(fitted), columns)
    return learnt, values, levels


def _width(label: str, values: Values, levels: dict[str, pd.Index]) -> Width:
    columns = values.matrix.shape[1] if isinstance(values, Numbers) else len(levels[label])
    return Width(label, columns, values.spans_intercept)


def _of_fitted_kind(label: str, values: Values, categorical: bool) -> Values:
    if categorical and isinstance(values, Numbers) and values.fields is None:
        return Labels(pd.Series(values.matrix[:, 0]))
    if categorical != isinstance(values, Labels):
        kind = "a factor" if categorical else "numbers"
        raise InputError(
            f"{shorten(label)} was fitted as {kind}, and is not in the new data. Give it values "
            "like the fitted ones."
        )
    return values


def _plain_matrix(side: Side, values: dict[str, Values], rows: int) -> np.ndarray | None:
    """The matrix, if every term is the intercept or one plain column of numbers."""
    columns = []
    for label, *others in side.terms:
        found = values.get(label)
        if others or label == "Intercept":
            return None
        if found is None:
            columns.append(np.ones(rows))
        elif isinstance(found, Numbers) and found.fields is None:
            columns.append(found.matrix[:, 0])
        else:
            return None
    return np.column_stack(columns) if columns else None


def _blank_spec(side: Side) -> ModelSpec:
    methods = {True: "lookup", False: "literal"}
    terms = [
        Term(Factor(label, eval_method=methods[label in side.factors]) for label in term)
        for term in side.terms
    ]
    return ModelSpec(formula=SimpleFormula(terms), na_action="ignore", output="numpy")


def _term_columns(spec: ModelSpec) -> list[tuple[int, ...]]:
    ends = np.cumsum([0, *(len(term.columns) for term in spec.structure)])
    return [tuple(range(ends[k], ends[k + 1])) for k in range(len(spec.structure))]


def _matrix(
    text: str,
    side: Side,
    spec: ModelSpec,
    values: dict[str, Values],
    levels: dict[str, pd.Index],
    rows: int,
) -> tuple[ModelSpec, np.ndarray]:
    factors, gaps = {}, {}
    for label, found in values.items():
        if isinstance(found, Numbers):
            factors[label] = found.for_formulaic()
            continue
        codes = level_codes(levels[label], found.column)
        refuse_unseen(label, found.column, codes, False)
        factors[label], gaps[label] = found.for_formulaic(codes.clip(0), levels[label]), codes < 0
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=factors)
    except (FormulaicError, TypeError, ValueError, RecursionError, MemoryError) as error:
        reason = str(error).split("\n")[0] or "there is not enough memory. Use fewer terms."
        raise InputError(f"Cannot evaluate {shorten(text)!r} in the formula: {reason}") from None
    spec, x = matrix.model_spec, np.asarray(matrix.__wrapped__, dtype=float)
    # A gap in a factor would otherwise pass for its first level.
    for term, columns in zip(side.terms, _term_columns(spec), strict=True):
        for label in gaps.keys() & term:
            x[np.ix_(np.flatnonzero(gaps[label]), np.array(columns, dtype=int))] = np.nan
    return spec, x
