"""The ranking of several results, and a page about them."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from bayespar._errors import InputError, collecting_warnings, warn
from bayespar._report import html
from bayespar._report.findings import Finding, estimates
from bayespar._report.page import model_section, weights_section
from bayespar._report.side_by_side import Entry, Layout, lay_out
from bayespar._report.sources import Sources
from bayespar._report.tables import as_html, number_format
from bayespar._results.compare import compare
from bayespar._results.fit import Fit
from bayespar._results.plug_in import STATISTICS

_BY_LIKELIHOOD = (
    "Lower AIC and BIC are better. Where a model contains another, lr is the likelihood-ratio\n"
    "statistic against it."
)
_BY_LOO = (
    "Higher elpd, the leave-one-out log density of each unit given the others, is better.\n"
    "dse is the standard error of its difference from the best."
)


def readable_ranking(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The columns of `bayespar.compare` that people read, and how to read them."""
    if "aic" in table:
        shown = table.dropna(axis=1, how="all").rename(columns={"lr_pvalue": "p", "lr_df": "df"})
        return shown, _BY_LIKELIHOOD
    wanted = ("elpd", "se", "p", "elpd_diff", "dse", "weight", "likelihood")
    names = [name for name in wanted if name in table]
    return table[names].rename(columns={"p": "p_loo"}), _BY_LOO


def ranking(entries: Mapping[str, Entry]) -> Finding:
    """The table of `bayespar.compare` with its warnings, or its reason for refusing."""
    results = {name: entry.result for name, entry in entries.items()}
    try:
        with collecting_warnings() as said:
            table = compare(results)
    except InputError as error:
        mixed = len({isinstance(result, Fit) for result in results.values()}) > 1
        reason = "Some are fits and some posteriors. Compare one kind at a time."
        return Finding("Ranking", None, f"The models are not ranked. {reason if mixed else error}")
    for message in said:
        warn(message)
    shown, note = readable_ranking(table)
    reml = any(isinstance(r, Fit) and r.method == "reml" for r in results.values())
    note += " The likelihoods are restricted (REML)." * reml
    return Finding("Ranking", table, note, shown, warnings=tuple(said))


def _estimates(layout: Layout, names: list[str], impacts: bool) -> pd.DataFrame:
    rows = {k: row for k, row in enumerate(layout.rows) if bool(row[0]) == impacts}
    numbers = layout.numbers[layout.numbers.index.isin(rows)]
    form = number_format(numbers["b"], numbers["se"])
    columns = [
        {
            k: f"{row['b']:{form}}" + f"\n({row['se']:{form}})" * int(row["se"] > 0)
            for k, row in column.estimates.iterrows()
        }
        for column in layout.columns
    ]
    return pd.DataFrame(
        [[column.get(k, "") for column in columns] for k in rows],
        [f"{kind}: {label}" if kind else label for kind, label in rows.values()],
        names,
    )


def _statistics(layout: Layout, names: list[str]) -> pd.DataFrame:
    keys = [key for key in layout.statistics if key != "Model"]
    rows = [[column.statistics.get(key, "") for column in layout.columns] for key in keys]
    return pd.DataFrame(rows, [STATISTICS.get(key, key) for key in keys], names)


def render_comparison(entries: Mapping[str, Entry], ranked: Finding, sources: Sources) -> str:
    """The whole page."""
    layout, names = lay_out(entries, impacts=True), list(entries)
    fitted = [isinstance(entry.result, Fit) for entry in entries.values()]
    note = " ".join(
        ["Standard errors are in parentheses."] * any(fitted)
        + ["A posterior has its mean, and its standard deviation in parentheses."]
        * (not all(fitted))
    )
    sections = {
        "Data": html.facts(sources.data) if sources.data else "",
        "Ranking": html.notes([ranked.note]),
        "Estimates": html.notes([note])
        + as_html(pd.concat([_estimates(layout, names, False), _statistics(layout, names)])),
    }
    if ranked.shown is not None:
        sections["Ranking"] += as_html(ranked.shown)
    if len(impacts := _estimates(layout, names, True)):
        note = (
            "The average change in the expected response for a rise of 1: at the unit itself "
            "(direct), by way of other units (indirect) and in all. Models that have only their "
            "coefficients to show are left out."
        )
        sections["Impacts"] = html.notes([note]) + as_html(impacts.loc[:, (impacts != "").any()])
    sections["Models"], users = "", dict[str, list[str]]()
    for name, entry in entries.items():
        summary = estimates(entry.model, entry.result)
        sections["Models"] += html.heading(f"{name}: {summary.title}")
        sections["Models"] += model_section(entry.model, entry.result, summary)
        if weights := weights_section(entry.model, replace(sources, weights=())):
            users.setdefault(weights, []).append(name)
    sections["Weights"] = html.facts(sources.weights) * bool(users and sources.weights) + "".join(
        html.heading(f"Of {', '.join(own)}") + weights for weights, own in users.items()
    )
    warnings = [f"{name}: {text}" for name, entry in entries.items() for text in entry.warnings]
    formulas = "; ".join(dict.fromkeys(entry.model.formula for entry in entries.values()))
    title = f"Comparison of {len(entries)} models"
    return html.document(title, formulas, [*warnings, *ranked.warnings], sections)
