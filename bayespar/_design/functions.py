"""The names that every formula knows, and what to say of one that it does not."""

import builtins
import difflib
from collections.abc import Container, Iterable, Mapping

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayespar._design.terms import Side
from bayespar._design.values import Labels
from bayespar._errors import InputError, examples


def _factor(
    data: object,
    contrasts: object = None,
    *,
    levels: Iterable[object] | None = None,
    spans_intercept: bool = True,
) -> Labels:
    """formulaic's `C`, with its levels in view so that they can be counted and checked."""
    stated = None if levels is None else list(levels)
    marked = TRANSFORMS["C"](data, contrasts, levels=stated, spans_intercept=spans_intercept)
    return Labels.of(data, stated, marked.__formulaic_metadata__)


def _hashed(data: object, levels: int, contrasts: object = None, **options: object) -> Labels:
    marked = TRANSFORMS["hashed"](data, levels, contrasts, **options)
    return Labels.of(marked.__wrapped__, list(range(levels)), marked.__formulaic_metadata__)


# formulaic's lag shifts the rows, which is no spatial lag, and its exp10 is x**10.
FUNCTIONS: dict[str, object] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "Q")},
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "exp10": lambda x: 10.0**x,
    "C": _factor,
    "hashed": _hashed,
    "int": int,
    "float": float,
    "str": str,
    "bool": bool,
}

WIDTH_ARGUMENTS: dict[str, tuple[str, ...]] = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    **dict.fromkeys(("cr", "cc", "cs"), ("df", "knots")),
    "hashed": ("levels",),
    "C": ("", "levels"),
}
"""The arguments after the first, in their order, that set how many columns a function builds."""

_NUMPY = ("sin", "cos", "tan", "tanh", "floor", "sign", "mean", "median", "quantile", "expm1")
_OUR_SPELLING = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), "C(g)"),
    **dict.fromkeys(("as.numeric", "as.double", "as.integer"), "I(x.astype(float))"),
    **dict.fromkeys(("ns", "rcs"), 'cr(x, df=4, constraints="center") for a natural spline'),
    "te": "s(x) + s(z), or a field such as bym2(area) for a surface over a map",
    **dict.fromkeys(("besag", "bym"), "icar(area) or bym2(area)"),
    **dict.fromkeys(
        ("lag", "lag.listw", "slag", "W"),
        'durbin=["x"] for the spatial lag of a term, or SpatialLag for that of the response. '
        "A lag in time must be a column of the data",
    ),
    **{name: f"np.{name}(x)" for name in _NUMPY},
    "cbind": '"successes ~ x" with family="binomial" and trials=, the column of totals',
    "relevel": 'C(g, contr.treatment("b"))',
    "interaction": "C(a):C(b)",
    "ifelse": "np.where(x > 0, a, b)",
    "cut": "C(np.digitize(x, [10, 20]))",
    "is.na": 'missing="drop", or fill the gaps in the data',
    "c": "a list, such as [1, 2]",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "ceiling": "np.ceil(x)",
    "sd": "x.std()",
    "var": "x.var()",
    "rank": "I(x.rank())",
    "offset": "+ offset(z) as a term of its own",
}
_OUR_VALUES = {"TRUE": "True", "FALSE": "False", "NULL": "None", "NA": "np.nan", "pi": "np.pi"}


def find_function(name: str, context: Mapping[str, object]) -> object:
    """What a called name stands for. No column is in the way, since none can be called."""
    if callable(context.get(name)):
        return context[name]
    return FUNCTIONS[name] if name in FUNCTIONS else getattr(builtins, name, None)


def require_names(side: Side, columns: pd.Index, context: Mapping[str, object]) -> None:
    """Refuse a name that stands for nothing, and say what may have been meant."""
    for name in side.functions:
        if find_function(name, context) is None:
            remedy = (
                f"Write {_OUR_SPELLING[name]}."
                if name in _OUR_SPELLING
                else f"If it is your own, pass context={{{name!r}: {name}}}."
            )
            raise InputError(f"A formula has no function {name}(). {remedy}")
    for factor in side.factors.values():
        built_in: Container[str] = () if factor.is_name else FUNCTIONS
        for name in factor.variables:
            if not (name in columns or name in context or name in built_in):
                raise _unknown_column(name, columns)


def _unknown_column(name: str, columns: pd.Index) -> InputError:
    known = {str(column).strip().lower(): column for column in columns}
    if name in _OUR_VALUES and name.lower() not in known:
        hint = f"Write {_OUR_VALUES[name]}."
    elif close := difflib.get_close_matches(name.lower(), known, n=1):
        hint = f"Did you mean {known[close[0]]!r}?"
    else:
        hint = f"It has {examples(columns, most=12)}."
    return InputError(
        f"The formula names {name!r}, which is not a column of the data. {hint} Put a name with "
        "spaces or symbols between backticks, and pass a value of your own in context=."
    )
