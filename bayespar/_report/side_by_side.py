"""Several fits or posteriors as the columns of one table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayespar._analysis.by_variable import KINDS
from bayespar._errors import InputError, examples
from bayespar._models.model import Model
from bayespar._models.results import Result, is_posterior, require_own
from bayespar._report.findings import divergences, estimates, is_independent
from bayespar._report.impacts import (
    ON_RESPONSE,
    by_term,
    chosen_impacts,
    reaches_others,
    variables_differ,
)
from bayespar._results.fit import Fit
from bayespar._results.plug_in import STATISTICS, Column, Statistic, column_of, of_fit

type Given = Fit | tuple[Model, xr.DataTree]
type Results = Mapping[str, Given] | Sequence[Given]

_LEVEL = re.compile(r"(?:C\(([^,()]+)\)|(?<=.))\[T\.(.*?)\](?=:|$)")
_FACTOR = re.compile(r"^C\(([^,()]+)(?:,.*)?\)(?=\[T\.[^:]*$)")
_LAST = ("Estimator", "se_type", "Largest R-hat", "Divergences", "Converged")


@dataclass(frozen=True, eq=False)
class Entry:
    """A result with its model."""

    model: Model
    result: Result

    @property
    def warnings(self) -> Sequence[str]:
        if isinstance(self.result, Fit):
            return self.result._estimate.warnings
        return self.result["posterior"].attrs.get("warnings", "").splitlines()

    def column(self) -> Column:
        """A posterior has means and standard deviations, and no tests."""
        if isinstance(self.result, Fit):
            return of_fit(self.result)
        table = estimates(self.model, self.result).table
        moments = table.iloc[:, :4].set_axis(["b", "se", "ci95l", "ci95u"], axis=1)
        statistics: dict[str, Statistic | None] = {"Estimator": "posterior mean"}
        if not is_independent(self.result):
            statistics["Largest R-hat"] = float(table["R-hat"].max())
            statistics["Divergences"] = divergences(self.result)
        return column_of(self.model, moments.assign(t=np.nan, p=np.nan), statistics)

    def impacts(self, terms: bool = False) -> pd.DataFrame:
        """Rows like a column's estimates, by what they are of and their kind. There may be none."""
        horizons = {"short": "short-run ", "long": "long-run "}
        rows, by, method = {}, None, by_term if terms else chosen_impacts
        # A level's contrast shares its row, and its fate under drop=, with its coefficient.
        levels = {_FACTOR.sub(r"\1", name): name for name in self.model._design.names}
        for horizon, when in (horizons if self.model._design.dynamic else {"short": ""}).items():
            try:
                table = method(self.model, self.result, 0.05, horizon)
            except InputError:
                continue
            scale, by = table.attrs["scale"], by or table.index.name
            what = " impact" + f" ({scale} scale)" * (scale not in ON_RESPONSE)
            # Such rows hold the other terms of the same variable fixed.
            what += " of the term alone" * bool(table.attrs.get("shared_variables"))
            for kind in ("direct", "total") if table.attrs.get("local") else KINDS:
                for name, row in table.iterrows():
                    b, se, lower, upper = (row[kind + e] for e in ("", "_sd", "_lower", "_upper"))
                    z = b / se if isinstance(self.result, Fit) and se > 0 else np.nan
                    key = (when + kind + what).capitalize(), levels.get(str(name), str(name))
                    rows[key] = (b, se, z, 2 * ndtr(-abs(z)), lower, upper)
        columns = ["b", "se", "t", "p", "ci95l", "ci95u"]
        found = pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)
        found.attrs["by"] = by
        return found


def entries_of(results: Results) -> dict[str, Entry]:
    """By name. Those of a list are numbered."""
    if isinstance(results, list | tuple) and not _is_pair(results):
        results = {f"({k})": result for k, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise InputError('Give a dict of results by name, such as {"lag": fit, "error": other}.')
    found = {}
    for name, given in results.items():
        if isinstance(given, Fit):
            found[str(name)] = Entry(given.model, given)
        elif _is_pair(given):
            require_own(*given)
            found[str(name)] = Entry(*given)
        else:
            what = "a posterior alone" if is_posterior(given) else f"a {type(given).__name__}"
            raise InputError(f"{name!r} is {what}. Give a fit, or the pair (model, posterior).")
    if len(found) < len(results):
        raise InputError("Two results have names that read the same. Rename one.")
    return found


def _is_pair(given: object) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], Model)


def _label(name: str, labels: Mapping[str, str], literal: set[str]) -> str:
    """`C(g)[T.a]` reads `g = a`. The name of a column of the data stays as it is."""
    if name in labels or name in literal:
        return labels.get(name, name)
    if name.startswith("W."):
        return "W." + _label(name[2:], labels, literal)
    variable, equals, level = _LEVEL.sub(r"\1 = \2", name).partition(" = ")
    return labels.get(variable, variable) + equals + level


def _text(value: Statistic) -> str:
    return format(
        value, ".3f" if isinstance(value, float) else "," if isinstance(value, int) else ""
    )


def _dropped(entries: Mapping[str, Entry], drop: Sequence[str], rows: Sequence[str]) -> set[str]:
    """A term takes its columns and their spatial lags with it."""
    found = {name: {name} & set(rows) for name in ([drop] if isinstance(drop, str) else drop)}
    for design in (entry.model._design for entry in entries.values()):
        for term in found.keys() & design.terms.keys():
            found[term] |= {w + design.names[j] for j in design.terms[term] for w in ("", "W.")}
    if unknown := [name for name, own in found.items() if not own]:
        raise InputError(
            f"drop= names {examples(unknown)}, which no model has. Use a term of a formula, or "
            f"some of {examples(rows, most=20)}."
        )
    return set().union(*found.values())


def _impact_notes(entries: Mapping[str, Entry], tables: Sequence[pd.DataFrame]) -> list[str]:
    """Which models' impacts are by variable, and which are by term although that differs."""
    by = {name: table.attrs["by"] for name, table in zip(entries, tables, strict=True)}
    notes = []
    if "variable" in by.values():
        notes.append("A variable's impact is its average effect through all its terms.")
    if any(own == "variable" and not reaches_others(entries[n].model) for n, own in by.items()):
        notes.append("Without a lag or Durbin terms, there is no indirect impact in one period.")
    if names := [
        n for n, own in by.items() if own == "term" and variables_differ(entries[n].model)
    ]:
        notes.append(f"Those of {', '.join(names)} are by term, and not by variable.")
    return notes


@dataclass(frozen=True, eq=False)
class Layout:
    """Columns whose estimates are indexed by position in `rows`, each a (block, label)."""

    columns: list[Column]
    rows: list[tuple[str, str]]
    statistics: list[str]
    notes: list[str]

    @property
    def numbers(self) -> pd.DataFrame:
        return pd.concat([column.estimates for column in self.columns])


def lay_out(
    entries: Mapping[str, Entry],
    impacts: bool | str = False,
    labels: Mapping[str, str] | None = None,
    drop: Sequence[str] = (),
) -> Layout:
    """All the models' coefficients, then their other parameters, then any impacts."""
    labels, designs = labels or {}, [entry.model._design for entry in entries.values()]
    literal = {str(name) for design in designs for name in design.frame.columns}
    coefficients = {n for d in designs for n in d.names if n not in d.dynamic}
    columns = [entry.column() for entry in entries.values()]
    names = list(dict.fromkeys(name for column in columns for name in column.estimates.index))
    names.sort(key=lambda n: (n not in coefficients, n.startswith(("sigma2", "var (", "cov ("))))
    gone = _dropped(entries, drop, names)
    keys = [("", name) for name in names]
    tables = [c.estimates.set_axis([("", name) for name in c.estimates.index]) for c in columns]
    notes = []
    if impacts:
        each = [entry.impacts(terms=impacts == "term") for entry in entries.values()]
        notes = _impact_notes(entries, each)
        own = list(dict.fromkeys(key for table in each for key in table.index))
        # A model may have no indirect impacts, so the fullest table sets the order.
        fullest = sorted(each, key=lambda table: -len({kind for kind, _ in table.index}))
        kinds = list(dict.fromkeys(kind for table in fullest for kind, _ in table.index))
        keys += sorted(own, key=lambda key: kinds.index(key[0]))
        tables = [pd.concat(pair) for pair in zip(tables, each, strict=True)]
    keys = [key for key in keys if key[1] not in gone]
    if not keys:
        raise InputError("drop= leaves no rows. Keep at least one.")
    places = {key: k for k, key in enumerate(keys)}
    for k, (column, table) in enumerate(zip(columns, tables, strict=True)):
        table = table.set_axis([places.get(key, -1) for key in table.index])
        opening: dict[str, Statistic] = {"Response": labels.get(column.response, column.response)}
        if column.absorbed:
            opening["Fixed effects"] = ", ".join(labels.get(n, n) for n in column.absorbed)
        statistics = {key: _text(value) for key, value in {**opening, **column.statistics}.items()}
        columns[k] = replace(column, estimates=table[table.index >= 0], statistics=statistics)
    present = list(dict.fromkeys(key for column in columns for key in column.statistics))
    first = ["Response", "Model", "Fixed effects", *STATISTICS]
    first = [key for key in first if key in present and key not in _LAST]
    last = [key for key in _LAST if key in present]
    return Layout(
        columns,
        [(kind, _label(name, labels, literal)) for kind, name in keys],
        [*first, *(key for key in present if key not in (*first, *last)), *last],
        notes,
    )
