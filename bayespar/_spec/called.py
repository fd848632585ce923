"""The terms that a formula calls: fields on the map, series and smooths."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespar._design import Design
from bayespar._design.calls import TermCall, term_calls
from bayespar._design.formula import FIELDS
from bayespar._errors import InputError, examples
from bayespar._precision import Precision
from bayespar._precision.intrinsic import Besag, Mixing, Walk
from bayespar._precision.kronecker import Kronecker
from bayespar._precision.leroux import Leroux
from bayespar._precision.series import Stationary
from bayespar._spec.covariance import Covariance
from bayespar._spec.options import Options
from bayespar._spec.periods import read_periods
from bayespar._spec.smooth import Smooth
from bayespar._spec.terms import Curve, Term, field_precision, field_term
from bayespar._weights.ids import match

_LONGEST_WALK = 1000
"""The precision of a second-order walk loses four digits for each tenfold in its length."""
_CURVE_POINTS, _MOST_EFFECTS = 101, 20_000_000


def _numbers(call: TermCall, column: pd.Series) -> np.ndarray:
    if column.dtype.kind not in "biuf" or not np.isfinite(values := column.to_numpy(float)).all():
        raise InputError(
            f"{call.text} needs finite numbers in {column.name}. Recode it as numbers; for a "
            "factor, make a column of 0 and 1 for each level."
        )
    return values


def _term(call: TermCall, codes: np.ndarray, levels: pd.Index, between: Precision) -> Term:
    between.variable = f"{between.variable}[{call.name}]"
    return field_term(call.name, codes, levels, between, f"sigma2[{call.name}]")


def _in_space(call: TermCall, design: Design, options: Options) -> list[Term]:
    weights, column = options.unit_weights, design.frame[call.column]
    assert weights is not None
    codes, labels = pd.factorize(np.asarray(column))
    if len(lost := labels[(places := match(weights.ids, pd.Index(labels))) < 0]):
        raise InputError(
            f"{call.text} needs each row's unit among the weights' ids, which lack "
            f"{examples(lost, len(lost))}. Correct {column.name}, or add them to the weights."
        )
    between: Precision
    if call.kind in ("icar", "bym2"):
        between = Besag(weights, call.scaled)
    elif call.kind == "leroux":
        between = Leroux(weights, options.logdet)
    else:
        between = field_precision(call.kind, weights, design.scale, options, options.unit_points)
    term = _term(call, places[codes], weights.ids.rename(column.name), between)
    if call.kind != "bym2":
        return [term]
    assert isinstance(between, Besag)
    mixing = Mixing(between, options.logdet)
    mixing.variable = f"rho[{call.name}]"
    term, alone = replace(term, mixing=mixing), Precision(np.ones(weights.n))
    return [
        replace(term, variable=f"structured[{call.name}]"),
        replace(term, variable=f"unstructured[{call.name}]", between=alone, structured=False),
    ]


def _over_time(call: TermCall, terms: list[Term], design: Design, options: Options) -> list[Term]:
    periods = read_periods(call.text, design.frame[call.time], options.fitted_rows, least=2)
    units, count = terms[0].levels, len(periods.levels)
    if len(units) * count > _MOST_EFFECTS:
        raise InputError(
            f"{call.text} has {len(units):,} units by {count:,} periods, which is too many. Use "
            "longer periods."
        )
    time, levels = Stationary(count), pd.MultiIndex.from_product([units, periods.levels])
    time.variable, codes = f"rho_time[{call.name}]", terms[0].codes * count + periods.codes
    return [
        replace(term, codes=codes, levels=levels, between=Kronecker(term.between, time))
        for term in terms
    ]


def _series(call: TermCall, design: Design, options: Options) -> list[Term]:
    column, rows = design.frame[call.column], options.fitted_rows
    if call.kind == "rw2":
        times = _numbers(call, column)
        codes, levels, fitted = read_periods(call.text, column, rows, 4, _LONGEST_WALK)
        term = _term(call, codes, levels, Walk(2, len(levels), fitted))
        every, middle = np.arange(len(levels)), np.mean(levels[fitted])
        line = _place_in(design, times), levels.to_numpy(float) - middle
        return [replace(term, curve=Curve(levels, every, np.ones((len(every), 1)), *line))]
    codes, levels, fitted = read_periods(call.text, column, rows, least=3)
    between = Stationary(len(levels)) if call.kind == "ar1" else Walk(1, len(levels), fitted)
    return [_term(call, codes, levels, between)]


def _smooth(call: TermCall, design: Design, options: Options) -> list[Term]:
    x = _numbers(call, design.frame[call.column])
    if len(np.unique(fitted := x[: options.fitted_rows])) < 4:
        raise InputError(
            f"{call.text} needs at least 4 distinct values of {call.column}. Use C({call.column})."
        )
    smooth = Smooth(fitted, call.splines)
    z, grid = smooth.columns(x), np.linspace(fitted.min(), fitted.max(), _CURVE_POINTS)
    term = _term(call, np.zeros(len(x), int), pd.RangeIndex(1), Precision(np.ones(1)))
    covariance = Covariance(z, list(map(str, range(z.shape[1]))), call.name, "scalar", centre=False)
    points = pd.Index(grid, name=call.column), np.zeros(len(grid), int), smooth.columns(grid)
    curve = Curve(*points, _place_in(design, x), grid - fitted.mean())
    return [replace(term, z=z, covariance=covariance, curve=curve)]


def _place_in(design: Design, values: np.ndarray) -> int:
    """That of the column of X that the formula added for a term's straight line."""
    return int(np.abs(design.unlagged - values[:, None]).max(axis=0).argmin())


_MAKERS: dict[str, Callable[[TermCall, Design, Options], list[Term]]] = {
    **dict.fromkeys(FIELDS, _in_space),
    **dict.fromkeys(("ar1", "rw1", "rw2"), _series),
    "s": _smooth,
}


def called_terms(design: Design, options: Options) -> list[Term]:
    """In the formula's order. BYM2 is two terms, which share their name and their parameters."""
    found = []
    for call in term_calls(design.formula):
        terms = _MAKERS[call.kind](call, design, options)
        if call.time is not None:
            terms = _over_time(call, terms, design, options)
        if call.by is not None:
            z = _numbers(call, design.frame[call.by])[:, None]
            if not np.ptp(z):
                raise InputError(f"In {call.text}, {call.by} is constant. Leave by= out.")
            covariance = Covariance(z, [call.by], call.name, "general", centre=False)
            terms = [replace(term, z=z, covariance=covariance) for term in terms]
        found += terms
    return found


def loadings_at(term: Term, design: Design, frame: pd.DataFrame) -> np.ndarray:
    """A term's z, if the fitted rows had the values in `frame` and kept their levels."""
    if term.grouping is not None:
        return term.grouping.encode(frame) @ term.covariance.change
    call = next((call for call in term_calls(design.formula) if call.name == term.name), None)
    if call is not None and call.kind == "s":
        fitted = _numbers(call, design.frame[call.column])
        return Smooth(fitted, call.splines).columns(_numbers(call, frame[call.column]))
    return term.z if call is None or call.by is None else _numbers(call, frame[call.by])[:, None]
