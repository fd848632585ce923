"""A summary that reads well in a terminal and in a notebook."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd


def format_number(value: float, column: str = "") -> str:
    """Enough figures to read, and nothing where there is no valid number."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    if column == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if column == "z":
        return f"{value:.2f}" if abs(value) < 1e5 else f"{value:.2e}"
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e5 or value == 0 else f"{value:#.4g}"


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A title, labelled facts, a table of numbers and notes."""

    title: str
    facts: Sequence[tuple[str, str]]
    table: pd.DataFrame
    notes: Sequence[str] = ()

    def _cells(self) -> list[list[str]]:
        rows = [["", *map(str, self.table.columns)]]
        for name, row in self.table.iterrows():
            rows.append([str(name), *(format_number(v, str(column)) for column, v in row.items())])
        return rows

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join(
                [
                    row[0].ljust(widths[0]),
                    *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True)),
                ]
            ).rstrip()
            for row in cells
        ]
        width = max(len(lines[0]), 78)
        indent = max(len(label) for label, _ in self.facts) + 2
        facts = [
            textwrap.fill(
                text, width, initial_indent=label.ljust(indent), subsequent_indent=" " * indent
            )
            for label, text in self.facts
        ]
        notes = [
            textwrap.fill(note, width, initial_indent="* ", subsequent_indent="  ")
            for note in self.notes
        ]
        rule = "-" * width
        return "\n".join(
            [self.title, "=" * width, *facts, rule, lines[0], *lines[1:], rule, *notes]
        )

    def _repr_html_(self) -> str:
        left = ' style="text-align:left"'
        facts = "".join(
            f"<tr><th{left}>{escape(label)}</th><td{left}>{escape(text)}</td></tr>"
            for label, text in self.facts
        )
        head, *body = self._cells()
        header = "".join(f"<th>{escape(cell)}</th>" for cell in head)
        rows = "".join(
            f"<tr><th{left}>{escape(name)}</th><td>{'</td><td>'.join(map(escape, rest))}</td></tr>"
            for name, *rest in body
        )
        notes = "".join(f"<p><em>{escape(note)}</em></p>" for note in self.notes)
        return (
            f"<div><p><strong>{escape(self.title)}</strong></p><table>{facts}</table>"
            f"<table><thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table>{notes}</div>"
        )
