"""Tables of numbers and words, for a terminal or a page."""

from html import escape
from numbers import Integral, Real
from typing import Any

import pandas as pd

from bayespar._results.summary import format_number

_WHOLE = ("df", "ess")


def _cell(value: Any, column: str) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral) or column in _WHOLE:
        return f"{float(value):,.0f}"
    if column == "R-hat":
        return f"{float(value):.3f}"
    return format_number(float(value), column)


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows as text, each with its label first."""
    labels = [", ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in table.index]
    columns = [[str(name), *(_cell(v, str(name)) for v in col)] for name, col in table.items()]
    return [list(row) for row in zip([table.columns.name or "", *labels], *columns, strict=True)]


def as_text(table: pd.DataFrame) -> str:
    """Aligned columns under a header."""
    rows = cells(table)
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def as_html(table: pd.DataFrame) -> str:
    """A table whose every cell is escaped."""
    head, *body = ([escape(cell) for cell in row] for row in cells(table))
    header = "".join(f'<th scope="col">{cell}</th>' for cell in head)
    rows = "".join(
        f'<tr><th scope="row">{label}</th><td>{"</td><td>".join(rest)}</td></tr>'
        for label, *rest in body
    )
    inner = f"<thead><tr>{header}</tr></thead><tbody>{rows}</tbody>"
    return f'<div class="wide"><table>{inner}</table></div>'
