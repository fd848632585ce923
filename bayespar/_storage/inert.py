"""Whether part of a formula is only arithmetic on columns, so that evaluating it runs no code."""

import ast
import unicodedata
from collections.abc import Container

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.utils.code import sanitize_variable_names

from bayespar._design.formula import require_names

_ELEMENTARY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_NUMPY = (*_ELEMENTARY, "expm1", "square", "sin", "cos", "tanh", "minimum", "maximum", "where")
_FUNCTIONS = {
    *_ELEMENTARY,
    *("I", "C", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    *(f"np.{name}" for name in _NUMPY),
}
_PLAIN = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
_COMPOUND = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)


def is_inert(text: str, columns: pd.Index) -> bool:
    """Check the very expressions that formulaic would hand to Python. Parsing runs nothing."""
    # Python normalises names, so a column in full-width letters could stand for a built-in.
    if not unicodedata.is_normalized("NFKC", text):
        return False
    try:
        formula = Formula(require_names(text, columns))
        if not isinstance(formula, SimpleFormula):
            return False
        for factor in {factor for term in formula for factor in term.factors}:
            if factor.eval_method.value == "python":
                known = dict.fromkeys(columns)
                code = ast.parse(sanitize_variable_names(factor.expr, known, {}), mode="eval")
                if not _allowed(code.body, known):
                    return False
    except (FormulaicError, SyntaxError, ValueError, IndexError, RecursionError):
        return False
    return True


def _allowed(node: ast.AST, columns: Container[str]) -> bool:
    match node:
        case ast.Constant(value=str(text)):
            # formulaic pastes a call's text between quotation marks, and parses it again.
            return text.isprintable() and not set(text) & set("'\"\\`")
        case ast.Constant():
            return True
        case ast.Name() | ast.Attribute():
            return ast.unparse(node) in {*_FUNCTIONS, "np.pi"} or (
                isinstance(node, ast.Name) and node.id in columns
            )
        case ast.Call(func=function, args=arguments, keywords=keywords):
            return (
                ast.unparse(function) in _FUNCTIONS
                and all(word.arg and not word.arg.startswith("_") for word in keywords)
                and all(_allowed(n, columns) for n in [*arguments, *(w.value for w in keywords)])
            )
    parts = ast.iter_child_nodes(node)
    return isinstance(node, _PLAIN + _COMPOUND) and all(_allowed(n, columns) for n in parts)
