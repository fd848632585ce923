"""The right side of a formula as a tree, from formulaic's tokens.

The operators and their precedence are formulaic's. Its own parser is not used, because it has no
`( | )` and expands every product before the terms can be counted.

    sum         = signs product {signs product}
    product     = interaction {("*" | "/" | "%in%") interaction}
    interaction = power {":" power}
    power       = atom [("**" | "^") power]
    atom        = name | number | call | "{" python "}" | "(" sum [("|" | "||") groups] ")"
                | "[" sum "~" sum "]"
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, NoReturn

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from bayespar._design.expression import shorten
from bayespar._errors import InputError


@dataclass(frozen=True)
class Atom:
    """A "name", a "value" or some "python". `content` is `text` without backticks or braces."""

    text: str
    kind: str
    content: str


@dataclass(frozen=True)
class Operation:
    """`left` and `right`, joined by one of * / in : and ^."""

    text: str
    operator: str
    left: "Node"
    right: "Node"


@dataclass(frozen=True)
class Sum:
    """Parts in their order, each with its sign: "+" adds it, and "-" removes it."""

    text: str
    parts: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True)
class Bar:
    """`(effects | a / b:c)`, whose `levels` are (a,) and (b, c). With `||`, not `correlated`."""

    text: str
    effects: Sum
    levels: tuple[tuple[str, ...], ...]
    correlated: bool


@dataclass(frozen=True)
class Instrumented:
    """`[endogenous ~ instruments]`."""

    text: str
    endogenous: Sum
    instruments: Sum


type Node = Atom | Operation | Sum | Bar | Instrumented


# One design reads each side several times, and a tree cannot be changed.
@lru_cache(maxsize=16)
def parse_tree(text: str) -> Sum:
    """Parse terms, such as `a * b - 1 + (1 | g)`."""
    try:
        return _Parser(text).whole()
    except FormulaicError as error:
        reason = str(error).split("\n")[0]
    except RecursionError:
        reason = "its brackets are nested too deeply"
    raise InputError(f"Cannot read {shorten(text)!r} in the formula: {reason}")


def walk(root: Node) -> Iterator[Node]:
    """Every node from left to right, without entering a group effect or `[x ~ z]`."""
    waiting = [root]
    while waiting:
        yield (node := waiting.pop())
        if isinstance(node, Operation):
            waiting += [node.right, node.left]
        elif isinstance(node, Sum):
            waiting += [part for _, part in reversed(node.parts)]


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def _tokens(text: str) -> Iterator[_Token]:
    for token in tokenize(text):
        kind, rest, start = token.kind.value, token.token, token.source_start
        if kind not in ("operator", "context"):
            yield _Token(kind, rest, start)
            continue
        # formulaic joins neighbouring operators into one token.
        while rest:
            size = 2 if rest[:2] in ("**", "||", "in") else 1
            yield _Token("symbol", "^" if rest[:size] == "**" else rest[:size], start)
            rest, start = rest[size:], start + size
    yield _Token("end", "", len(text))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens, self.position = text, list(_tokens(text)), 0

    def whole(self) -> Sum:
        tree = self.sum()
        if self.next.kind != "end":
            self.refuse()
        return tree

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self, *symbols: str) -> str | None:
        """Pass the next token if it is one of these symbols, and return it."""
        token = self.next
        if token.kind != "symbol" or token.text not in symbols:
            return None
        self.position += 1
        return token.text

    def since(self, start: int) -> str:
        return self.text[start : self.next.start].strip()

    def refuse(self) -> NoReturn:
        token = self.next
        if token.kind == "end":
            fault = "it ends early. Complete the last term, or close its bracket"
        elif token.kind != "symbol":
            fault = (
                f"an operator is missing before {shorten(token.text)!r}. Join terms with +, and "
                "put a name with spaces or symbols between backticks"
            )
        elif token.text == "~":
            fault = "an endogenous term needs square brackets. Write it as [x ~ z1 + z2]"
        elif token.text in ("|", "||"):
            fault = "a group effect needs brackets. Write it as (1 + x | group)"
        elif token.text == "]" and self.tokens[self.position - 1].text == "~":
            fault = "an endogenous term needs instruments. Write it as [x ~ z1 + z2]"
        else:
            fault = (
                f"{token.text!r} is out of place. Put arithmetic inside I(), as in I(x**-1), and "
                "a name with symbols between backticks"
            )
        raise InputError(f"Cannot read {shorten(self.text)!r} in the formula: {fault}.")

    def sum(self) -> Sum:
        start, parts = self.next.start, list[tuple[str, Node]]()
        while True:
            signs = list(iter(lambda: self.take("+", "-"), None))
            if parts and not signs:
                return Sum(self.since(start), tuple(parts))
            parts.append(("-" if signs.count("-") % 2 else "+", self.product()))

    def product(self) -> Node:
        return self.chain(("*", "/", "in"), lambda: self.chain((":",), self.power))

    def chain(self, operators: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        start, node = self.next.start, operand()
        while operator := self.take(*operators):
            right = operand()
            node = Operation(self.since(start), operator, node, right)
        return node

    def power(self) -> Node:
        start, node = self.next.start, self.atom()
        if not self.take("^"):
            return node
        exponent = self.power()
        return Operation(self.since(start), "^", node, exponent)

    def atom(self) -> Node:
        token = self.next
        if opener := self.take("(", "["):
            return self.bracket(token.start, ")" if opener == "(" else "]")
        if token.kind in ("symbol", "end"):
            self.refuse()
        self.position += 1
        if token.kind == "name" and self.take("("):
            # A space before its bracket hides a call from the tokenizer.
            self.close()
            return Atom(self.since(token.start), "python", self.since(token.start))
        return Atom(self.since(token.start), token.kind, token.text)

    def close(self) -> None:
        """Pass everything up to the end of the bracket that is open."""
        while not self.take(")"):
            if self.take("("):
                self.close()
            elif self.next.kind == "end":
                self.refuse()
            else:
                self.position += 1

    def bracket(self, start: int, closer: str) -> Node:
        empty = self.next.kind == "symbol" and self.next.text in ("|", "||")
        inside = Sum("", ()) if empty else self.sum()
        if closer == "]" and self.take("~"):
            instruments = self.sum()
            if not self.take(closer):
                self.refuse()
            return Instrumented(self.since(start), inside, instruments)
        if bar := self.take("|", "||"):
            levels = self.levels()
            if empty or not all(map(all, levels)) or not self.take(closer):
                raise InputError(
                    f"{shorten(self.text[start:])} does not open with a group effect. Write it "
                    "as (1 + x | group)."
                )
            return Bar(self.since(start), inside, levels, bar == "|")
        if not self.take(closer):
            self.refuse()
        (sign, first), *others = inside.parts
        if sign == "+" and not others and isinstance(first, Bar):
            return first
        return Sum(self.since(start), inside.parts)

    def levels(self) -> tuple[tuple[str, ...], ...]:
        levels: list[tuple[str, ...]] = [()]
        while True:
            start = self.next.start
            while self.next.kind != "end" and (
                self.next.kind != "symbol" or self.next.text not in (":", "/", ")", "]", "|", "||")
            ):
                self.position += 1
            levels[-1] += (self.since(start).strip("`"),)
            if self.take("/"):
                levels.append(())
            elif not self.take(":"):
                return tuple(levels)
