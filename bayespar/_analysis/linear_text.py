"""Linear expressions in a fit's parameters, read from text that is never run as code.

    list   = chain ("," chain)*            chain  = sum ("=" sum)*
    sum    = product (("+" | "-") product)*        product = factor (("*" | "/") factor)*
    factor = ("+" | "-")* (number | name | `name` | "(" sum ")")

A name may hold any of these signs itself, so the longest known name is taken first.
"""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from bayespar._errors import InputError, examples

_TOKEN = re.compile(r"\w+|\S")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?!\w)")
_DEEPEST = 50


class Expression(NamedTuple):
    """c' params + constant, as rows (c, constant): one, or one for each parameter of a term."""

    text: str
    rows: np.ndarray


def read_chains(
    text: str | Sequence[str], known: Mapping[str, Sequence[int]], size: int
) -> list[list[Expression]]:
    """The sides of each equation. `known` gives each name's positions among `size` parameters."""
    texts = list(text) if isinstance(text, list | tuple) else [text]
    if not texts or not all(isinstance(own, str) for own in texts):
        raise InputError(
            'Write the parameters\' names as text or a list of texts, such as "a - b". They are in '
            "fit.params.index."
        )
    return [chain for own in texts for chain in _Reader(str(own), known, size).chains()]


class _Reader:
    def __init__(self, text: str, known: Mapping[str, Sequence[int]], size: int) -> None:
        self.text, self.known, self.size, self.at, self.depth = text, known, size, 0, 0
        # Names are compared by their words and signs, whatever the spaces and the kind of quotes.
        self.spellings: dict[tuple[str, ...], list[str]] = {}
        for name in known:
            self.spellings.setdefault(tuple(_TOKEN.findall(name.replace('"', "'"))), []).append(
                name
            )
        self.longest = max(map(len, self.spellings), default=0)

    def chains(self) -> list[list[Expression]]:
        found = [self._chain()]
        while self._take(","):
            found.append(self._chain())
        if self.text[self.at :].strip():
            self._refuse_here()
        return found

    def _take(self, *signs: str) -> str | None:
        """Pass over spaces, and over the first of the signs that comes next."""
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        sign = next((sign for sign in signs if self.text.startswith(sign, self.at)), None)
        self.at += len(sign or "")
        return sign

    def _chain(self) -> list[Expression]:
        sides: list[Expression] = []
        while not sides or self._take("==", "="):
            start = self.at
            with np.errstate(all="ignore"):
                rows = self._sum()
            if not np.isfinite(rows).all():
                self._refuse("it divides by 0, or has a number that is too large. Correct it.")
            sides.append(Expression(self.text[start : self.at].strip(), rows))
        self._require_one_term([side.rows for side in sides])
        return sides

    def _sum(self) -> np.ndarray:
        total = self._product()
        while sign := self._take("+", "-"):
            other = self._product()
            self._require_one_term([total, other])
            total = total + other if sign == "+" else total - other
        return total

    def _product(self) -> np.ndarray:
        total = self._factor()
        while sign := self._take("**", "^", "*", "/"):
            other = self._factor()
            if sign in ("*", "/") and not other[:, :-1].any():
                total = total * other[0, -1] if sign == "*" else total / other[0, -1]
            elif sign == "*" and not total[:, :-1].any():
                total = total[0, -1] * other
            else:
                self._refuse(
                    "it is not linear. Only add parameters, and multiply or divide them by "
                    "numbers. Write a / b = 2 as a = 2 * b, and an interaction as a:b."
                )
        return total

    def _factor(self) -> np.ndarray:
        sign = 1
        while (rows := self._name()) is None:
            if not (found := self._take("+", "-")):
                return sign * self._number_or_bracket()
            sign *= 1 if found == "+" else -1
        return sign * rows

    def _number_or_bracket(self) -> np.ndarray:
        if number := _NUMBER.match(self.text, self.at):
            self.at = number.end()
            return np.append(np.zeros(self.size), float(number[0]))[None]
        if self.depth == _DEEPEST or not self._take("("):
            self._refuse_here()
        self.depth += 1
        inside = self._sum()
        self.depth -= 1
        if not self._take(")"):
            self._refuse_here()
        return inside

    def _name(self) -> np.ndarray | None:
        """The rows of the name that comes next, if one does."""
        self._take()
        quoted = (own for own in self.known if self.text.startswith(f"`{own}`", self.at))
        if (name := max(quoted, key=len, default=None)) is not None:
            self.at += len(name) + 2
        elif (name := self._bare_name()) is None:
            return None
        rows = np.zeros((len(self.known[name]), self.size + 1))
        rows[np.arange(len(rows)), self.known[name]] = 1
        return rows

    def _bare_name(self) -> str | None:
        tokens, names, end = list[str](), list[str](), self.at
        for token in _TOKEN.finditer(self.text, self.at):
            tokens.append(token[0].replace('"', "'"))
            if len(tokens) > self.longest:
                break
            if tuple(tokens) in self.spellings:
                names, end = self.spellings[tuple(tokens)], token.end()
        number = _NUMBER.match(self.text, self.at)
        if not names or (number and number.end() > end):
            return None
        written = self.text[self.at : end]
        names = [written] if written in names else names
        if len(names) > 1 or self._is_expression(written, names):
            self._refuse(
                f"{written} can be read in two ways. Put each parameter in backticks, as in "
                f"`{names[0]}`, and write a number with a decimal point."
            )
        self.at = end
        return names[0]

    def _is_expression(self, written: str, names: list[str]) -> bool:
        """Whether a name would also make sense if there were no such parameter."""
        if re.fullmatch(r"[^\W\d]\w*", written):
            return False
        parts = {n: at for n, at in self.known.items() if n not in names and len(n) < len(names[0])}
        try:
            _Reader(written, parts, self.size).chains()
        except InputError:
            return False
        return True

    def _require_one_term(self, parts: list[np.ndarray]) -> None:
        if sum(len(rows) > 1 for rows in parts) > 1:
            self._refuse(
                "it joins two names that each stand for several parameters. Name the parameters "
                "one by one, or separate the two with a comma."
            )

    def _refuse_here(self) -> NoReturn:
        rest = self.text[self.at :].strip()
        if not rest:
            self._refuse("it ends too soon. Complete it, as in a - b.")
        if rest[0] in "<>":
            self._refuse("it is an inequality. Use =, and halve the p-value for one side.")
        start = max(self.text.rfind(sign, 0, self.at) for sign in ",=+-*/") + 1
        word = re.split("[,=]", self.text[start:])[0].strip()
        near = difflib.get_close_matches(word[:100], list(self.known), 3)
        self._refuse(
            f"{word or rest!r:.60} is not made of this fit's parameters, numbers and + - * /. "
            + (f"Did you mean {' or '.join(near)}? " if near else "")
            + f"The names are {examples(self.known, most=12)}."
        )

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"Cannot read {self.text!r:.200}: {cause}")
