"""A column of numbers that one stray word has made text must not become a factor."""

import ast
from collections.abc import Container, Iterator

import pandas as pd

from bayespar._columns import holds_text
from bayespar._design.terms import Side
from bayespar._errors import InputError, examples


def used_as_labels(side: Side, own_functions: Container[str]) -> set[str]:
    """The names that a formula handles as text on purpose."""
    return {
        part.id
        for factor in side.factors.values()
        for node in ast.walk(factor.tree)
        for part in _text_operands(node, own_functions)
        if isinstance(part, ast.Name)
    }


def _text_operands(node: ast.AST, own_functions: Container[str]) -> Iterator[ast.expr]:
    match node:
        case ast.Call(func=ast.Name(id=name)) if name in ("C", "hashed") or name in own_functions:
            yield from node.args
        case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
            yield from (left, right)
        case ast.Attribute(value=owner, attr="str" | "isin" | "map" | "astype"):
            yield owner


def refuse_numbers_as_text(name: str, column: pd.Series) -> None:
    """Refuse text that is mostly numbers, and show what is not."""
    if not holds_text(column):
        return
    values = column.dropna().astype(str)
    codes, distinct = values.factorize()
    numeric = pd.to_numeric(distinct.str.replace(",", ".", n=1), errors="coerce").notna()[codes]
    if 2 * numeric.sum() > len(numeric):
        stray = values[~numeric]
        cause = "numbers stored as text"
        if len(stray):
            cause = f"numbers, but also {examples(map(repr, stray.unique()))} "
            cause += f"(at id {examples(stray.index)})"
        raise InputError(
            f"The column {name!r} holds {cause}. Correct it and convert it with "
            f"pandas.to_numeric, or write C({name}) if it is a factor."
        )
