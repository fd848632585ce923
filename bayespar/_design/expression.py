"""The Python inside a formula, such as `log(x) / 2`, as a syntax tree. Parsing runs nothing.

It differs from Python in two ways: `^` is a power, and a column may have any name.
"""

import ast
import keyword
import unicodedata
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import cached_property

from bayespar._errors import InputError

_QUOTES = "`'\""


def shorten(text: str, most: int = 80) -> str:
    """Part of a formula, cut to a length that suits a message."""
    return text if len(text) <= most else f"{text[: most - 20]} ... {text[-15:]}"


def _in_word(character: str) -> bool:
    return character.isalnum() or character == "." or f"a{character}".isidentifier()


def tokens(text: str) -> Iterator[str]:
    """Quoted text, words with their dots, and single characters. Joined, they are `text`."""
    start = 0
    while start < len(text):
        first, end = text[start], start + 1
        if first in _QUOTES:
            while end < len(text) and text[end] != first:
                end += 2 if text[end] == "\\" and first != "`" else 1
            end += 1
        elif _in_word(first):
            while end < len(text) and _in_word(text[end]):
                end += 1
        yield text[start:end]
        start = end


def split_terms(text: str, separator: str) -> list[str]:
    """Split at each separator that stands outside brackets and quotes."""
    parts: list[list[str]] = [[]]
    depth = 0
    for token in tokens(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == separator and depth == 0:
            parts.append([])
        else:
            parts[-1].append(token)
    return ["".join(part).strip() for part in parts]


@dataclass(frozen=True, eq=False)
class Expression:
    """One factor of a term. Its `label`, which names coefficients, is spaced in one way.

    A name in `tree` is the column's own, even where Python could not spell it.
    """

    label: str
    tree: ast.expr

    @classmethod
    def of_name(cls, name: str) -> "Expression":
        """A column as it stands."""
        return cls(name, ast.Name(name, ast.Load()))

    @classmethod
    def parse(cls, text: str, known: Container[str]) -> "Expression":
        """Parse Python. The `known` names settle whether `a.b` or `yield` is a column."""
        source, aliases = _as_python(text, known)
        try:
            tree = ast.parse(source, mode="eval").body
            if "^" in tokens(text):
                _keep_exclusive_or(tree)
            names = [(n, aliases[n.id]) for n in _names(tree) if n.id in aliases]
            for node, (_, shown) in names:
                node.id = shown
            label = ast.unparse(tree)
            for node, (name, _) in names:
                node.id = name
            return cls(label, _Unquote().visit(tree))
        except (RecursionError, MemoryError):
            raise InputError(
                f"{shorten(text)!r} in the formula has too many operations, at more than about "
                "300 in a row. Compute it first, and add it to the data as a column."
            ) from None
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"Cannot evaluate {shorten(text)!r} in the formula: "
                f"{getattr(error, 'msg', error)}. Inside a call, write Python, and put a name "
                "with spaces or symbols between backticks."
            ) from None

    @property
    def is_name(self) -> bool:
        """Whether this is one name, with nothing to compute."""
        return isinstance(self.tree, ast.Name)

    @cached_property
    def key(self) -> str:
        """What two spellings of the same expression share."""
        return ast.unparse(self.tree)

    @cached_property
    def functions(self) -> tuple[str, ...]:
        """The names that are called."""
        return self._free(called=True)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The other names, in order of appearance."""
        return self._free(called=False)

    def _free(self, called: bool) -> tuple[str, ...]:
        if isinstance(self.tree, ast.Name):
            return () if called else (self.tree.id,)
        nodes, names = list(ast.walk(self.tree)), _names(self.tree)
        calls = {node.func for node in nodes if isinstance(node, ast.Call)}
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        names.sort(key=lambda node: getattr(node, "col_offset", 0))
        free = (node.id for node in names if (node in calls) == called and node.id not in bound)
        return tuple(dict.fromkeys(free))


def _names(tree: ast.AST) -> list[ast.Name]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name)]


class _Unquote(ast.NodeTransformer):
    """Patsy's `Q("a b")` is a name."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return ast.copy_location(ast.Name(name, ast.Load()), node)
        return self.generic_visit(node)


def _keep_exclusive_or(tree: ast.AST) -> None:
    """`(a > 0) ^ (b > 0)` is no power."""
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(left=ast.Compare(), op=ast.Pow(), right=ast.Compare()):
                node.op = ast.BitXor()


def _as_python(text: str, known: Container[str]) -> tuple[str, dict[str, tuple[str, str]]]:
    """Source that Python parses, and for each alias in it the name and how a label shows it."""
    words = [" " if token.isspace() else token for token in tokens(text.strip())]
    visible = [position for position, word in enumerate(words) if word != " "]
    aliases: dict[str, tuple[str, str]] = {}
    prefix = "_name"
    while prefix in unicodedata.normalize("NFKC", text):
        prefix += "_"
    for rank, position in enumerate(visible):
        word = words[position]
        following = "".join(words[later][0] for later in visible[rank + 1 : rank + 3])
        if word == "^":
            # Exchanged before parsing, so that it also binds as a power does.
            words[position] = "**"
        elif found := _awkward_name(word, following, known):
            name, rest = found
            quoted = (word[0] == "`" or "." in name) and not keyword.iskeyword(name)
            alias = f"{prefix}{position}"
            aliases[alias] = name, f"`{name}`" if quoted else name
            words[position] = f" {alias}{rest} "
    return "".join(words).strip(), aliases


def _awkward_name(word: str, following: str, known: Container[str]) -> tuple[str, str] | None:
    """The name that opens a word and the attributes after it, if Python would misread the name."""
    if len(word) > 2 and word[0] == word[-1] == "`":
        return word[1:-1], ""
    if not word[0].isidentifier() or (following[:1] == "=" and following != "=="):
        return None
    parts = word.split(".")
    for count in range(len(parts) - following.startswith("("), 0, -1):
        if (name := ".".join(parts[:count])) in known:
            plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
            return None if plain and not keyword.iskeyword(name) else (name, word[len(name) :])
    # R's as.factor and is.na are kept whole, so that a message can name them.
    return (word, "") if len(parts) > 1 and keyword.iskeyword(parts[0]) else None
