"""A formula's parts: the response, the ordinary terms, and the terms lifted out of its tree."""

from collections.abc import Iterator
from dataclasses import dataclass

from bayespar._design.expression import shorten, split_terms, tokens
from bayespar._design.tree import Atom, Bar, Instrumented, Node, Operation, Sum, parse_tree, walk
from bayespar._errors import InputError

FIELDS = ("car", "dcar", "sar", "icar", "bym2", "leroux")
WITH_LINE = ("rw2", "s")
"""The terms that leave a straight line unpenalised. It becomes a column of X."""
TERMS = (*FIELDS, "ar1", "rw1", *WITH_LINE)
LIFTED = ("offset", *TERMS)
"""The calls that are parts of the model, and not columns of X."""


@dataclass(frozen=True)
class Call:
    """A lifted term, such as `offset(log(n))`, with the source of each argument."""

    text: str
    name: str
    arguments: tuple[str, ...]
    keywords: dict[str, str]

    @property
    def sources(self) -> tuple[str, ...]:
        """Every argument, whether or not it has a keyword."""
        return (*self.arguments, *self.keywords.values())


@dataclass(frozen=True)
class Formula:
    """`response ~ predictors + calls + groups`. `predictors` holds the terms that were left.

    They are the `exogenous` ones, and those on the left of each `instrumented` `[x ~ z]`.
    """

    response: str
    predictors: str
    calls: tuple[Call, ...]
    groups: tuple[Bar, ...]
    warnings: tuple[str, ...]
    exogenous: str
    instrumented: tuple[Instrumented, ...]

    @property
    def endogenous(self) -> str:
        return " + ".join(f"({part.endogenous.text})" for part in self.instrumented)

    @property
    def instruments(self) -> str:
        """All the instruments serve every endogenous term. Without any, this is no term: "0"."""
        return " + ".join(f"({part.instruments.text})" for part in self.instrumented) or "0"

    @property
    def offsets(self) -> tuple[str, ...]:
        """The inside of each `offset()`."""
        return tuple(call.arguments[0] for call in self.calls if call.name == "offset")


def split_formula(formula: str) -> Formula:
    """Parse a formula, and lift out its group effects and the calls named in `LIFTED`."""
    sides = split_terms(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        raise InputError(
            f"The formula {shorten(repr(formula))} must be text of the form 'y ~ x1 + x2'."
            + " Write an endogenous term as [x ~ z1 + z2]." * (len(sides) > 2)
        )
    tree = parse_tree(sides[1])
    kept, exogenous, calls, groups, instrumented = [], [], [], [], []
    for sign, part in tree.parts:
        if sign == "+" and isinstance(part, Bar):
            _refuse_lifted(part.effects)
            groups.append(part)
        elif sign == "+" and (call := _lifted_call(part)):
            calls.append(call)
        elif sign == "+" and isinstance(part, Instrumented):
            _refuse_lifted(part.endogenous)
            _refuse_lifted(part.instruments)
            instrumented.append(part)
            kept.append(f"+ ({part.endogenous.text})")
        else:
            _refuse_lifted(part)
            kept.append(f"{sign} {part.text}")
            exogenous.append(kept[-1])
    for call in calls:
        if call.name == "offset" and (len(call.arguments) != 1 or call.keywords):
            raise InputError(f"{call.text} must have one argument. Write it as offset(log(n)).")
        if call.name in WITH_LINE and len(call.arguments) == 1:
            kept.append(f"+ `{call.arguments[0].strip('`')}`")
    inner = [side for part in instrumented for side in (part.endogenous, part.instruments)]
    inner += [bar.effects for bar in groups]
    warnings = tuple(text for side in (tree, *inner) for text in _warnings(side))
    predictors, outside = (" ".join(own).removeprefix("+ ") or "1" for own in (kept, exogenous))
    return Formula(
        sides[0], predictors, tuple(calls), tuple(groups), warnings, outside, tuple(instrumented)
    )


def names_in(text: str) -> list[str]:
    """Whatever may be a column, a value or a function in a formula that is not yet parsed."""
    names = []
    for token in tokens(text):
        if token[0] in "`'\"":
            names.append(token[1:-1])
        elif token[0].isidentifier():
            names += [token, token.partition(".")[0]]
    return list(dict.fromkeys(names))


def columns_in(text: str) -> list[str]:
    """Whatever may be a column in a formula, for a caller that has no table yet."""
    words, names = [token for token in tokens(text) if not token.isspace()], []
    for position, word in enumerate(words):
        after = words[position + 1 : position + 3]
        called_or_keyword = after[:1] in (["("], ["="]) and after != ["=", "="]
        if word[0] in "`'\"":
            names.append(word[1:-1])
        elif word[0].isidentifier() and not called_or_keyword:
            names.append(word)
    return names


def _lifted_call(node: Node) -> Call | None:
    if not (isinstance(node, Atom) and node.kind == "python" and node.text.endswith(")")):
        return None
    name, _, inside = node.text[:-1].partition("(")
    if name.strip() not in LIFTED:
        return None
    arguments, keywords = [], {}
    for argument in filter(None, split_terms(inside, ",")):
        word, *value = split_terms(argument, "=")
        if word.isidentifier() and value and value[0]:
            keywords[word] = argument.partition("=")[2].strip()
        else:
            arguments.append(argument)
    return Call(node.text, name.strip(), tuple(arguments), keywords)


def _refuse_lifted(root: Node) -> None:
    for node in walk(root):
        if isinstance(node, Bar | Instrumented) or _lifted_call(node):
            raise InputError(
                f"{shorten(node.text)} cannot be removed, multiplied or bracketed with other "
                "terms. Add it on its own, with +."
            )
        if isinstance(node, Atom) and node.text == ".":
            raise InputError(
                "A formula cannot use '.' for all other columns, which may hold ids and places. "
                'List the terms, as in "y ~ " + " + ".join(names).'
            )


def _single(node: Node) -> Atom | None:
    while isinstance(node, Sum) and len(node.parts) == 1:
        node = node.parts[0][1]
    return node if isinstance(node, Atom) else None


def _warnings(root: Node) -> Iterator[str]:
    """Arithmetic that the operators on terms would turn into nothing."""
    for node in walk(root):
        if isinstance(node, Sum):
            for sign, part in node.parts:
                number = isinstance(part, Atom) and part.kind == "value"
                if sign == "-" and number and part.text not in ("0", "1"):
                    yield (
                        f"- {part.text} has no effect in the formula, where - removes a term. To "
                        f"subtract, write I(x - {part.text})."
                    )
        elif isinstance(node, Operation):
            left, right = _single(node.left), _single(node.right)
            if left is None or right is None or left.kind == "value":
                continue
            if right.content != "1" if node.operator == "^" else left == right:
                yield (
                    f"{node.text} is only {left.text} in a formula, where operators combine terms "
                    f"and do no arithmetic. For a power, write "
                    f"I({left.text}**{right.text if node.operator == '^' else 2})."
                )
