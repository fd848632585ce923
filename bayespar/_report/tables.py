"""Tables of numbers and words, for a terminal or a page. A column has one format."""

from html import escape
from itertools import zip_longest
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespar._results.summary import format_number

_FORMATS = {"df": ",.0f", "ess": ",.0f", "R-hat": ".3f", "z": ".2f"}
_SPREADS = ("std. error", "sd")
_MOST_DECIMALS, _MOST_DIGITS = 7, 14


def number_format(values: ArrayLike, spreads: ArrayLike = (), least: int = 4) -> str:
    """One format for all `values`, in which each standard error in `spreads` keeps two figures."""
    sizes, errors = (np.abs(np.asarray(each, float)) for each in (values, spreads))
    sizes, errors = (each[np.isfinite(each) & (each > 0)] for each in (sizes, errors))
    if not sizes.size:
        return f".{least}f"
    whole = max(int(np.log10(sizes.max())) + 1, 1)
    needed = 1 - int(np.floor(np.log10(errors.min() if errors.size else sizes.max())))
    decimals = max(needed, least if whole <= 5 else 0)
    if decimals > _MOST_DECIMALS or whole + decimals > _MOST_DIGITS:
        return ".3e"
    return f"{',' * (whole > 5)}.{decimals}f"


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cell(value: object, column: str, form: str) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    return format_number(float(value), "p") if column == "p" else f"{float(value):{form}}"


def _column(name: str, values: pd.Series, shared: str | None) -> list[str]:
    numbers = [value for value in values if _is_number(value)]
    if all(isinstance(value, Integral) for value in numbers):
        form = ",.0f"
    else:
        form = _FORMATS.get(name) or shared or number_format(numbers)
    return [name, *(_cell(value, name, form) for value in values)]


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows as text, each with its label first."""
    labels = [", ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in table.index]
    spread = next((table[name] for name in _SPREADS if name in table.columns), None)
    shared = None
    if spread is not None:
        # Estimates, their errors and the ends of their intervals are on one scale.
        alike = table.drop(columns=[*_FORMATS, "p"], errors="ignore").select_dtypes(float)
        shared = number_format(alike, spread)
    columns = [_column(str(name), values, shared) for name, values in table.items()]
    return [list(row) for row in zip([table.columns.name or "", *labels], *columns, strict=True)]


def aligned(rows: list[list[str]]) -> str:
    """Rows as lines of text. A cell may have several lines."""
    rows = [
        list(line)
        for row in rows
        for line in zip_longest(*(cell.split("\n") for cell in row), fillvalue="")
    ]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def as_text(table: pd.DataFrame) -> str:
    """Aligned columns under a header."""
    return aligned(cells(table))


def _lines(cell: str) -> str:
    first, *rest = map(escape, cell.split("\n"))
    return first + "".join(f"<small>{line}</small>" for line in rest)


def as_html(table: pd.DataFrame) -> str:
    """A table whose every cell is escaped."""
    head, *body = ([_lines(cell) for cell in row] for row in cells(table))
    header = "".join(f'<th scope="col">{cell}</th>' for cell in head)
    rows = "".join(
        f'<tr><th scope="row">{label}</th><td>{"</td><td>".join(rest)}</td></tr>'
        for label, *rest in body
    )
    inner = f"<thead><tr>{header}</tr></thead><tbody>{rows}</tbody>"
    return f'<div class="wide"><table>{inner}</table></div>'
