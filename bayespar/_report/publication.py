"""Regression tables for a paper. maketables lays them out and writes them."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import zip_longest
from pathlib import Path
from types import ModuleType

import pandas as pd

from bayespar._errors import InputError, require_count
from bayespar._io.atomic import atomic_path, writable
from bayespar._report import markup
from bayespar._report.side_by_side import Entry, Layout, Results, entries_of, lay_out
from bayespar._report.tables import aligned, number_format
from bayespar._results.fit import Fit
from bayespar._results.plug_in import STATISTICS

_SUFFIXES = (".tex", ".docx", ".html", ".htm", ".md")
_STARS = [0.01, 0.05, 0.1]
_PAGE = '<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>Table</title>\n{}</html>\n'
_PREAMBLE = "% Needs \\usepackage{booktabs, makecell, tabularx, threeparttable}\n"


def load_maketables() -> ModuleType:
    try:
        return import_module("maketables")
    except ImportError:
        raise InputError(
            "A table needs maketables. Install it with `pip install maketables`, or in the folder "
            'of bayespar with `pip install ".[tables]"`.'
        ) from None


def _suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(
            f"Cannot write a table to {path}. Use the suffix .tex, .docx, .html or .md."
        )
    return suffix


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What `bayespar.table` returns. `cells` holds its text, by block and row."""

    cells: pd.DataFrame
    notes: str
    caption: str | None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .tex, .docx, .html or .md file. One that exists is replaced."""
        suffix = _suffix(path)
        with atomic_path(path) as temporary:
            if suffix == ".docx":
                self._made("docx").save(str(temporary))  # type: ignore[attr-defined]
            elif suffix == ".tex":
                temporary.write_text(f"{_PREAMBLE}{self._latex()}\n", "utf-8")
            elif suffix == ".md":
                temporary.write_text(self._markdown(), "utf-8")
            else:
                temporary.write_text(_PAGE.format(self._repr_html_()), "utf-8")

    def _made(self, kind: str) -> object:
        made = load_maketables().MTable(self.cells, self.notes, self.caption, rgroup_display=False)
        return made.make(kind)

    def _escaped(self, text: Callable[[str], str], numbers: Callable[[str], str]) -> "Table":
        cells = self.cells.map(numbers).rename(columns=text).rename(index=text, level=1)
        return Table(cells, text(self.notes), self.caption and text(self.caption))

    def _rows(self) -> list[list[str]]:
        """The header first."""
        body = ([label, *row] for (_, label), row in self.cells.iterrows())
        return [["", *self.cells.columns], *body]

    def _latex(self) -> str:
        return str(self._escaped(markup.latex, markup.latex_numbers)._made("tex"))

    def _markdown(self) -> str:
        own = self._escaped(markup.markdown, markup.markdown)
        head, *body = (
            line
            for row in own._rows()
            for line in zip_longest(*(cell.split("\n") for cell in row), fillvalue="")
        )
        align = ["left", *["center"] * self.cells.shape[1]]
        grid = import_module("tabulate").tabulate(
            body, head, "pipe", colalign=align, disable_numparse=True
        )
        caption = [f"Table: {own.caption}"] if own.caption else []
        return "\n\n".join([*caption, grid, own.notes]) + "\n"

    def __repr__(self) -> str:
        return "\n".join(filter(None, [self.caption, aligned(self._rows()), self.notes]))

    def _repr_html_(self) -> str:
        return str(self._made("html"))


def _cells(layout: Layout, names: Sequence[str], formats: Sequence[str]) -> pd.DataFrame:
    """`formats` has maketables' `coef_fmt` for each row, where an ETable takes one for all."""
    # Rows go by number, since maketables would take some names for interactions or levels.
    columns = [replace(own, estimates=own.estimates.rename(index=str)) for own in layout.columns]
    tables = {
        own: load_maketables().ETable(
            columns, coef_fmt=own, signif_code=_STARS, model_stats=layout.statistics, labels={}
        )
        for own in set(formats)
    }
    body = [tables[own].df.loc["coef"].loc[str(k)].tolist() for k, own in enumerate(formats)]
    body += tables[formats[0]].df.loc["stats"].map(markup.one_line).to_numpy().tolist()
    rows = [
        (kind or "estimates", f"{kind}: {label}" if kind else label) for kind, label in layout.rows
    ]
    rows += [("statistics", STATISTICS.get(key, key)) for key in layout.statistics]
    index = pd.MultiIndex.from_tuples([(block, markup.one_line(label)) for block, label in rows])
    return pd.DataFrame(body, index, [markup.one_line(name) for name in names])


def _cell_format(rows: pd.DataFrame, digits: int | None, stars: bool, intervals: bool) -> str:
    # maketables would end a format at its comma.
    form = number_format(rows["b"], rows["se"], least=3).lstrip(",")
    form = form if digits is None else f".{digits}f"
    below = f"[ci95l:{form}, ci95u:{form}]" if intervals else f"(se:{form})"
    return f"b:{form}{'*' * bool(stars)}\n{below}"


def _notes(entries: Mapping[str, Entry], layout: Layout, stars: bool, intervals: bool) -> str:
    fitted = [isinstance(entry.result, Fit) for entry in entries.values()]
    spreads = ["standard errors"] * any(fitted) + ["posterior standard deviations"] * (
        not all(fitted)
    )
    found = [f"In parentheses: {', or '.join(spreads)}."]
    if intervals:
        kinds = ["confidence"] * any(fitted) + ["equal-tailed posterior"] * (not all(fitted))
        found = [f"In brackets: 95% {' or '.join(kinds)} intervals."]
    if stars and any(fitted):
        levels = (f"{'*' * k} p < {p}" for k, p in enumerate(reversed(_STARS), 1))
        found.append(f"Stars: {', '.join(levels)}.")
        found += ["A posterior has none."] * (not all(fitted))
    if layout.numbers["se"].isna().any():
        found.append("A parameter that is fixed or on a bound has no standard error.")
    if any(kind for kind, _ in layout.rows):
        found.append("Impacts are left out where they are the coefficients, or do not exist.")
    if warned := [name for name, entry in entries.items() if entry.warnings]:
        found.append(f"See the warnings in the summary of {', '.join(warned)}.")
    return markup.one_line(" ".join(found))


def table(
    results: Results,
    path: str | os.PathLike[str] | None = None,
    *,
    impacts: bool = False,
    labels: Mapping[str, str] | None = None,
    drop: Sequence[str] = (),
    digits: int | None = None,
    stars: bool = True,
    intervals: bool = False,
    caption: str | None = None,
) -> Table:
    """Fits and posteriors side by side, in LaTeX, Word, HTML or Markdown by the suffix of `path`.

    It needs the extra `tables`. The table that it returns prints, shows in a notebook, and has
    `save(path)`. All names and labels stay text in every format.

    Parameters
    ----------
    results
        A dict by name, or a list. Each is a fit or the pair (model, posterior), as `load` gives.
    impacts
        Whether to add the direct, indirect and total impacts of the models that have them.
    labels
        Words in place of the names of rows, factors and responses.
    drop
        Rows to leave out. A term such as "C(region)" stands for all its rows.
    digits
        Decimals. The default is 3, or more in a row whose standard errors need them.
    stars
        Whether to mark p below 0.1, 0.05 and 0.01. A posterior has no p-values, and no stars.
    intervals
        Whether to give 95% intervals in place of standard errors.
    """
    if path is not None:
        _suffix(path)
        writable(path)
    if digits is not None:
        require_count("digits", digits, 0)
    load_maketables()
    entries = entries_of(results)
    layout = lay_out(entries, impacts, {k: str(v) for k, v in (labels or {}).items()}, drop)
    formats = [
        _cell_format(rows, digits, stars, intervals) for _, rows in layout.numbers.groupby(level=0)
    ]
    cells = _cells(layout, list(entries), formats)
    notes = _notes(entries, layout, stars, intervals)
    made = Table(cells, notes, None if caption is None else markup.one_line(str(caption)))
    if path is not None:
        made.save(path)
    return made
