"""Evaluate one factor on a table, keeping what it takes from the fitted rows as a whole.

That is the state of formulaic's transforms, such as a spline's knots, and every part of the
expression that reduces columns to a summary, such as `x.mean()` or `np.quantile(x, [0.1, 0.9])`.
"""

import ast
import copy
import operator
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, field
from datetime import date, timedelta
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from bayespar._columns import as_floats, holds_numbers
from bayespar._design.arithmetic import as_count, as_on_reals, as_real
from bayespar._design.expression import Expression, shorten
from bayespar._design.functions import FUNCTIONS, WIDTH_ARGUMENTS, find_function
from bayespar._design.limits import require_room
from bayespar._design.values import Values, as_values
from bayespar._errors import InputError

_OPERATORS: dict[type[ast.AST], Callable[..., object]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_COUNTING = (ast.Add, ast.Sub, ast.USub)
_SCALARS = (Number, str, np.generic, date, timedelta)
_TABLES = (np.ndarray, pd.Series, pd.Index, pd.DataFrame, pd.api.extensions.ExtensionArray)


@dataclass(frozen=True)
class Learnt:
    """What a factor took from the fitted rows, by the node of its tree that took it."""

    summaries: dict[ast.expr, object] = field(default_factory=dict)
    states: dict[ast.expr, dict[str, object]] = field(default_factory=dict)


def evaluate(
    factor: Expression,
    frame: pd.DataFrame,
    context: Mapping[str, object],
    learnt: Learnt,
    *,
    fitting: bool = False,
) -> Values:
    """A factor's values for the rows of `frame`. When `fitting`, this fills `learnt`."""
    try:
        with np.errstate(all="ignore"):
            result = _Evaluation(frame, context, learnt, fitting).value(factor.tree)
            return as_values(result, frame.index)
    except InputError:
        raise
    except Exception as error:
        # The expression is the user's code, which may raise anything.
        reason = str(error).split("\n")[0]
        if not isinstance(error, ValueError | TypeError | FormulaicError):
            reason = f"{type(error).__name__}: {reason}"
        elif reason.startswith("The truth value"):
            reason = "join comparisons with & or |, each in brackets, as in (a > 0) & (b < 1)."
        message = f"Cannot evaluate {shorten(factor.label)!r} in the formula: {reason}"
        raise InputError(message) from error


@dataclass(frozen=True)
class _Evaluation:
    frame: pd.DataFrame
    context: Mapping[str, object]
    learnt: Learnt
    fitting: bool

    def value(self, node: ast.expr) -> Any:
        if node in self.learnt.summaries:
            return copy.copy(self.learnt.summaries[node])
        result = self.compute(node)
        reduces = isinstance(node, ast.Call | ast.Attribute | ast.Subscript)
        if self.fitting and reduces and _is_summary(result, len(self.frame)):
            self.learnt.summaries[node] = copy.copy(result)
        return result

    def compute(self, node: ast.expr) -> object:
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name(id=name):
                return self.variable(name)
            case ast.Attribute(value=owner, attr=attribute):
                return getattr(self.value(owner), attribute)
            case ast.Subscript(value=owner, slice=index):
                return self.value(owner)[self.value(index)]
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(end and self.value(end) for end in (lower, upper, step)))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _operate(op, self.value(left), self.value(right))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _operate(op, self.value(operand))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return _operate(op, self.value(left), self.value(right))
            case ast.List(elts=parts) if not _unpacks(node):
                return [self.value(part) for part in parts]
            case ast.Tuple(elts=parts) if not _unpacks(node):
                return tuple(self.value(part) for part in parts)
            case ast.Call() if not _unpacks(node):
                return self.call(node)
        return self.by_python(node)

    def variable(self, name: str) -> object:
        if name not in self.frame.columns:
            return self.context[name] if name in self.context else FUNCTIONS[name]
        column = self.frame[name]
        if column.dtype != float and holds_numbers(column) and column.hasnans:
            return pd.Series(as_floats(column), column.index, name=name)
        return column

    def call(self, node: ast.Call) -> object:
        given = [self.value(argument) for argument in node.args]
        named = {str(word.arg): self.value(word.value) for word in node.keywords}
        owner, function = None, None
        match node.func:
            case ast.Name(id=name):
                function = find_function(name, self.context)
                if self.fitting and function is FUNCTIONS.get(name):
                    self.count(node, WIDTH_ARGUMENTS.get(name, ()), given[1:], named)
            case ast.Attribute(value=source, attr=method):
                function = getattr(owner := self.value(source), method)
            case other:
                function = self.value(other)
        if getattr(function, "__is_stateful_transform__", False):
            state = self.learnt.states.setdefault(node, {})
            state = state if self.fitting else copy.deepcopy(state)
            return function(*map(as_real, given), **named, _state=state)  # type: ignore[operator]

        def apply(receiver: object, *values: object) -> object:
            target: Any = function if receiver is None else getattr(receiver, method)
            keywords = dict(zip(named, values[len(given) :], strict=True))
            return target(*values[: len(given)], **keywords)

        return as_on_reals(apply, [owner, *given, *named.values()])

    def count(
        self, node: ast.Call, words: tuple[str, ...], given: list[object], named: dict[str, object]
    ) -> None:
        """Refuse a basis that is too wide, before its function builds it."""
        arguments = dict(zip(words, given, strict=False)) | named
        for size in (arguments.get(word) for word in words if word):
            if isinstance(size, Integral | Sized):
                columns = len(size) if isinstance(size, Sized) else int(size)
                require_room(ast.unparse(node), len(self.frame), columns)

    def by_python(self, node: ast.expr) -> object:
        """Lambdas, comprehensions and the like, in which no summaries are kept."""
        part = Expression("", node)
        functions = {name: find_function(name, self.context) for name in part.functions}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")

        def run(*values: object) -> object:
            return eval(code, functions | dict(zip(part.variables, values, strict=True)))

        return as_on_reals(run, [self.variable(name) for name in part.variables])


def _operate(op: ast.AST, *operands: object) -> object:
    if isinstance(op, ast.Pow) and all(as_count(side) is not side for side in operands):
        raise ValueError("^ and ** are powers. For one of two truth values alone, write a != b.")
    values = list(map(as_count, operands)) if isinstance(op, _COUNTING) else operands
    return as_on_reals(_OPERATORS[type(op)], values)


def _unpacks(node: ast.expr) -> bool:
    return any(
        isinstance(part, ast.Starred) or (isinstance(part, ast.keyword) and part.arg is None)
        for part in ast.iter_child_nodes(node)
    )


def _is_summary(value: object, rows: int) -> bool:
    """Whether a value is data, with no axis that runs over the rows."""
    if isinstance(value, _TABLES):
        return rows not in value.shape
    if isinstance(value, list | tuple | set | dict):
        parts = value.values() if isinstance(value, dict) else value
        return len(value) != rows and all(_is_summary(part, rows) for part in parts)
    return isinstance(value, _SCALARS)
