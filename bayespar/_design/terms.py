"""From a tree to its terms: `a * b` is `1 + a + b + a:b`. Terms are counted as they are made."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from functools import reduce

from bayespar._design.expression import Expression, shorten
from bayespar._design.limits import MOST_TERMS
from bayespar._design.tree import Atom, Bar, Node, Operation, Sum, parse_tree, walk
from bayespar._errors import InputError

type Term = tuple[str, ...]
"""The labels of a term's factors."""
type _Terms = dict[frozenset[str], Term]

_INTERCEPT = ("1",)
_MOST_PRODUCTS = 100 * MOST_TERMS


@dataclass(frozen=True)
class Side:
    """The `terms` of one side of a formula, by degree, and the `factors` that it names.

    A label that is not in `factors` is a number, which scales its term.
    """

    terms: tuple[Term, ...]
    factors: dict[str, Expression]

    @classmethod
    def parse(cls, text: str, known: Container[str], intercept: bool = True) -> "Side":
        """Expand terms. `known` holds the names of the columns and of the caller's values."""
        tree = parse_tree(text)
        expansion = _Expansion(tree, known)
        try:
            terms = list(expansion.sum(tree, [_INTERCEPT] * intercept).values())
        except RecursionError:
            raise InputError(
                f"{shorten(text)!r} multiplies too many factors in a row. Use fewer."
            ) from None
        factors = expansion.factors
        _require_variables(terms, factors)
        terms.sort(key=lambda term: sum(label in factors for label in term))
        return cls(tuple(terms), factors)

    @property
    def variables(self) -> list[str]:
        """The names that are not called, in order of appearance."""
        return list(dict.fromkeys(n for factor in self.factors.values() for n in factor.variables))

    @property
    def functions(self) -> list[str]:
        """The names that are called."""
        return list(dict.fromkeys(n for factor in self.factors.values() for n in factor.functions))

    def factors_of(self, term: Term) -> list[Expression]:
        """A term's factors, without the numbers that scale it."""
        return [self.factors[label] for label in term if label in self.factors]

    def name(self, term: Term) -> str:
        """The name under which a design lists a term."""
        if not self.factors_of(term):
            return "Intercept"
        return ":".join(f"`{f}`" if ":" in f and self.factors[f].is_name else f for f in term)

    def key(self, term: Term) -> frozenset[str]:
        """What all spellings of a term share, whatever their spacing and order."""
        return frozenset(factor.key for factor in self.factors_of(term))


def _require_variables(terms: list[Term], factors: Container[str]) -> None:
    seen = set()
    for term in terms:
        variables = frozenset(label for label in term if label in factors)
        numbers = [label for label in term if label not in factors]
        scales = all(label.replace(".", "", 1).isdecimal() for label in numbers)
        if variables in seen or not scales or not (variables or term == _INTERCEPT):
            raise InputError(
                f"{shorten(':'.join(term))} cannot be a term, because the operators of a formula "
                "combine columns. Put arithmetic inside I(), as in I(x / 100), and a name with "
                "spaces or symbols between backticks."
            )
        seen.add(variables)


class _Expansion:
    def __init__(self, tree: Sum, known: Container[str]) -> None:
        self.factors: dict[str, Expression] = {}
        self.labels: dict[Atom, str] = {}
        for node in walk(tree):
            if not isinstance(node, Atom) or node in self.labels:
                continue
            self.labels[node] = node.content
            if node.kind != "value":
                bare = node.kind == "name"
                factor = (
                    Expression.of_name(node.content)
                    if bare
                    else Expression.parse(node.content, known)
                )
                self.labels[node] = factor.label
                self.factors.setdefault(factor.label, factor)

    def terms(self, node: Node) -> _Terms:
        if isinstance(node, Atom):
            return _collect([(self.labels[node],)], node)
        if isinstance(node, Sum):
            return self.sum(node, [])
        if isinstance(node, Operation):
            return self.operation(node)
        what = "a group effect" if isinstance(node, Bar) else "an endogenous term"
        raise InputError(f"{shorten(node.text)} is {what}, which cannot stand here.")

    def sum(self, node: Sum, start: list[Term]) -> _Terms:
        found = _collect(start, node)
        for sign, part in node.parts:
            # Adding 0 is removing 1.
            zero = isinstance(part, Atom) and part.text == "0"
            terms = _collect([_INTERCEPT], part) if zero else self.terms(part)
            if (sign == "+") != zero:
                _collect(terms.values(), node, found)
            else:
                for key in terms:
                    found.pop(key, None)
        return found

    def operation(self, node: Operation) -> _Terms:
        left = self.terms(node.left)
        if node.operator == "^":
            power = left
            for _ in range(min(_exponent(node), len(left)) - 1):
                power = _products(power, left, node)
            return power
        right = self.terms(node.right)
        if node.operator == ":":
            return _products(left, right, node)
        if node.operator == "*":
            products = _products(left, right, node)
            return _collect([*right.values(), *products.values()], node, left)
        outer, inner = (left, right) if node.operator == "/" else (right, left)
        common: Term = reduce(_times, outer.values(), ())
        return _collect((_times(common, term) for term in inner.values()), node, outer)


def _exponent(node: Operation) -> int:
    exponent = node.right.text.strip("() ")
    if not (exponent.isdecimal() and len(exponent) < 100 and int(exponent)):
        raise InputError(
            f"{shorten(node.text)} asks for interactions up to an order, which must be a positive "
            f"integer. For a power, write I({shorten(node.left.text)}**{node.right.text})."
        )
    return int(exponent)


def _times(left: Term, right: Term) -> Term:
    return tuple(dict.fromkeys(left + right))


def _products(left: _Terms, right: _Terms, node: Node) -> _Terms:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise _too_many(node)
    return _collect((_times(a, b) for a in left.values() for b in right.values()), node)


def _collect(terms: Iterable[Term], node: Node, found: _Terms | None = None) -> _Terms:
    """Add terms to `found`, where the first spelling of each stays."""
    found = {} if found is None else found
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > MOST_TERMS:
            raise _too_many(node)
    return found


def _too_many(node: Node) -> InputError:
    return InputError(
        f"{shorten(node.text)} has more than {MOST_TERMS:,} terms, which is the limit. Use fewer "
        "columns, or interactions of a lower order, as in (a + b + c)**2."
    )
