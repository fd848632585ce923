"""Evaluate the two sides of a formula with formulaic, refusing what it would let through."""

import difflib
import keyword
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from bayespar._errors import InputError, examples

_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
_KEYWORD = "__keyword"
"""The suffix under which a column named like a Python keyword is evaluated."""
# Quoted text, a backticked name, or a bare name that is neither called, an attribute nor a keyword
# argument.
_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|`(?P<quoted>[^`]*)`"""
    r"|(?<![\w.])(?P<bare>[^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))"
)


def split_terms(text: str, separator: str = "+") -> list[str]:
    """Split at each separator that stands outside brackets and quotes."""
    parts, depth, quote, start = [], 0, "", 0
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character == separator and depth == 0:
            parts.append(text[start:position].strip())
            start = position + 1
    return [*parts, text[start:].strip()]


def split_formula(formula: str) -> tuple[str, str, list[str], list[str]]:
    """Return the response, the predictors, and the inside of each `offset()` and `( | )`."""
    sides = split_terms(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        raise InputError(f"The formula {formula!r} must be text of the form 'y ~ x1 + x2'.")
    if "." in split_terms(sides[1]):
        raise InputError("A formula cannot use '.' for all other columns. List the terms.")
    terms, offsets, groups = [], [], []
    for term in split_terms(sides[1]):
        head, *removed = split_terms(term, "-")
        if found := re.fullmatch(r"offset\s*\((.*)\)", head, flags=re.DOTALL):
            offsets.append(found[1])
        elif head.startswith("(") and len(split_terms(head[1:-1], "|")) > 1:
            groups.append(head[1:-1])
        else:
            terms.append(term)
            continue
        if removed:
            terms.append(" - ".join(["1", *removed]))
    return sides[0], " + ".join(terms) or "1", offsets, groups


def used_columns(text: str, columns: pd.Index) -> list[str]:
    """The columns that a formula names, in order of appearance."""
    names = [found["quoted"] or found["bare"] for found in _TOKEN.finditer(text)]
    names += re.findall(r"([^\W\d]\w*)\.[\w.]+\s*\(", text)
    names += re.findall(r"""Q\(\s*['"](.*?)['"]\s*\)""", text)
    roots = [name if name in columns else name.split(".")[0] for name in names if name]
    return [name for name in dict.fromkeys(roots) if name in columns]


def require_names(text: str, columns: pd.Index) -> str:
    """Name any unknown column, and disguise those that Python would not take as names."""

    def replace(found: re.Match[str]) -> str:
        name = found["quoted"] or found["bare"]
        if name is None:
            return found[0]
        if name in columns:
            if keyword.iskeyword(name):
                return name + _KEYWORD
            return f"`{name}`" if "." in name else found[0]
        root = name.split(".")[0]
        if root in columns or root in TRANSFORMS or root in _FUNCTIONS or keyword.iskeyword(name):
            return found[0]
        known = {str(column).strip().lower(): column for column in columns}
        close = difflib.get_close_matches(name.lower(), known, n=1)
        hint = (
            f"Did you mean {known[close[0]]!r}?"
            if close
            else f"It has {examples(columns, most=12)}."
        )
        raise InputError(
            f"The formula names {name!r}, which is not a column of the data. {hint} "
            "Put a name with spaces or symbols between backticks."
        )

    return _TOKEN.sub(replace, text)


def _materialise(spec: Any, frame: pd.DataFrame, text: str) -> Any:
    # formulaic picks its reader by the exact class, which a GeoDataFrame is not.
    frame = pd.DataFrame(frame)
    if keywords := {name: name + _KEYWORD for name in frame.columns if keyword.iskeyword(name)}:
        frame = frame.rename(columns=keywords)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            if isinstance(spec, str):
                spec = ModelSpec(formula=Formula(spec), na_action="ignore", output="numpy")
            return spec.get_model_matrix(frame, context=_FUNCTIONS)
        except DataMismatchWarning as error:
            found = re.search(r"\{.*\}", str(error))
            raise InputError(
                "The new data have levels that the model has not seen: "
                f"{found[0] if found else ''}. "
                "Recode them as known levels, or fit the model again with them."
            ) from None
        except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
            reason = str(error).split("\n")[0]
            raise InputError(f"Cannot evaluate {text!r} in the formula: {reason}") from None


def _refuse_numbers_as_text(frame: pd.DataFrame, text: str) -> None:
    """A column of numbers that one stray word has made text must not become a factor."""
    for name in used_columns(text, frame.columns):
        column = frame[name]
        if not (column.dtype == object or isinstance(column.dtype, pd.StringDtype)):
            continue
        if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]|{re.escape(name)}`?\s*[=!]=", text):
            continue
        values = column.dropna().astype(str)
        numeric = pd.to_numeric(values.str.replace(",", ".", n=1), errors="coerce").notna()
        if numeric.mean() > 0.5:
            stray = values[~numeric]
            cause = "numbers stored as text"
            if len(stray):
                cause = f"numbers, but also {examples(map(repr, stray.unique()))} "
                cause += f"(at id {examples(stray.index)})"
            raise InputError(
                f"The column {name!r} holds {cause}. Correct it and convert it with "
                f"pandas.to_numeric, or write C({name}) if it is a factor."
            )


@dataclass(frozen=True)
class Encoder:
    """One side of a formula, with the levels and constants that it learnt from the data."""

    text: str
    spec: Any
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame) -> tuple["Encoder", np.ndarray]:
        """Evaluate predictors, such as `x + C(g)`, and keep what new rows will need."""
        prepared = require_names(text, frame.columns)
        _refuse_numbers_as_text(frame, text)
        matrix = _materialise(prepared, frame, text)
        spec = matrix.model_spec
        terms = {
            "Intercept" if str(term) == "1" else str(term).replace(_KEYWORD, ""): tuple(columns)
            for term, columns in spec.term_indices.items()
        }
        names = tuple(name.replace(_KEYWORD, "") for name in spec.column_names)
        encoder = cls(text, spec, names, terms)
        return encoder, encoder._numbers(matrix, len(frame))

    @classmethod
    def learn_column(cls, text: str, frame: pd.DataFrame) -> tuple["Encoder", np.ndarray]:
        """Evaluate arithmetic that must give one number for each row: a response or an offset."""
        bare = text.strip("`")
        inner = f"`{bare}`" if bare in frame.columns else f"{{{text}}}"
        encoder, values = cls.learn(f"0 + {inner}", frame)
        if values.shape[1] != 1 or encoder.spec.factor_contrasts:
            raise InputError(f"{text} must be one column of numbers. Recode it as numbers.")
        return encoder, values[:, 0]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """The matrix for new rows."""
        require_names(self.text, frame.columns)
        _refuse_numbers_as_text(frame, self.text)
        return self._numbers(_materialise(self.spec, frame, self.text), len(frame))

    def _numbers(self, matrix: Any, rows: int) -> np.ndarray:
        try:
            values = np.asarray(matrix)
            if values.dtype.kind in "cmM":
                raise TypeError
            return np.array(values, dtype=float).reshape(rows, len(self.names))
        except (TypeError, ValueError):
            raise InputError(
                f"{self.text!r} gives values that are not real numbers, such as dates. "
                "Convert them to numbers, or wrap a factor in C()."
            ) from None
