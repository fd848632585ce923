"""Whether part of a formula is only arithmetic on columns, so that evaluating it runs no code."""

import ast
import unicodedata
from collections.abc import Container, Iterable

from bayespar._design.terms import Side
from bayespar._errors import InputError

_ELEMENTARY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_NUMPY = (*_ELEMENTARY, "expm1", "square", "sin", "cos", "tanh", "minimum", "maximum", "where")
_FUNCTIONS = {
    *_ELEMENTARY,
    *("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    *(f"np.{name}" for name in _NUMPY),
}
_PLAIN = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
_COMPOUND = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)


def is_inert(text: str, names: Iterable[str]) -> bool:
    """Check the very trees that would be evaluated. `names` are the columns and plain values."""
    # Python normalises names, so a column in full-width letters could pass for a built-in.
    if not unicodedata.is_normalized("NFKC", text):
        return False
    known = set(names)
    try:
        factors = Side.parse(text, known).factors.values()
        return all(_allowed(factor.tree, known) for factor in factors)
    except (InputError, RecursionError):
        return False


def _allowed(node: ast.AST, columns: Container[str]) -> bool:
    match node:
        case ast.Constant(value=str(text)):
            # formulaic's tokenizer and Python could disagree on where such text ends.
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
