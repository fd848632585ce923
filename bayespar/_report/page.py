"""The page. Every text passes through `escape`, and the page forbids scripts and fetching."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from bayespar import __version__, plots
from bayespar._areas import areas_of, effect_columns, last_weights
from bayespar._models.model import Model
from bayespar._models.results import Result
from bayespar._report.figures import drawn, traces
from bayespar._report.findings import (
    Finding,
    estimates,
    has_rates,
    risks_of,
    term_tables,
    with_levels,
)
from bayespar._report.tables import as_html
from bayespar._report.weights import describe_weights
from bayespar._results.fit import Fit
from bayespar._weights.points import geometry_of
from bayespar.plots._common import period_name, periods_of
from bayespar.plots._effects import intervals, is_field, risk_map
from bayespar.plots._units import has_places

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_TERMS = 15
_MOST_LINKS = 60_000
_MOST_LEVELS = 12
_MOST_PATHS = 6
_HORIZONS = range(11)
_DELTAS = "Dependence in two directions, inside the region where the model is valid."
_MORAN = (
    "Residuals against their neighbours' residuals. The test's Moran's I can differ, because it "
    "standardises them. A CAR's residuals slope downwards even when the model is right."
)
_LINKS = "Links, by direction in degrees anticlockwise from east."


def _facts(pairs: Iterable[tuple[str, str]]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in pairs) + "</dl>"


def _notes(texts: Iterable[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts if text)


def _row(*parts: str) -> str:
    """Side by side, where the page is wide enough."""
    return f'<div class="row">{"".join(parts)}</div>'


def _finding(finding: Finding, figure: str) -> str:
    table = "" if finding.table is None else as_html(finding.table)
    return _notes([finding.note]) + _row(table, figure)


def _impacts(model: Any, result: Any, finding: Finding, alpha: float) -> str:
    chart, table = "", finding.table
    if table is not None and len(table) <= 3 * _MOST_TERMS:
        options = {"alpha": alpha, "height": 1.4 + 0.2 * len(table)}
        chart = drawn("Average impacts.", plots.impacts, result, model, **options)
    return _finding(finding, chart)


def _long_run(model: Model, result: Result, finding: Finding, alpha: float) -> str:
    """The table, and the path towards it. An unstable system has the path alone."""
    horizon = [*_HORIZONS, *["long"] * (finding.table is not None)]
    chart = ""
    if len(model._design.terms) <= _MOST_PATHS:
        chart = drawn(
            "Impacts by horizon.", plots.impacts, result, model, alpha=alpha, horizon=horizon
        )
    return _finding(finding, chart)


def _term(model: Model, name: str, table: pd.DataFrame, alpha: float) -> str:
    """A term's effects: a field's on its map and by size, and a series' in order."""
    field = is_field(model, name)
    cover = f"{100 - 100 * alpha:g}%"
    note = f"Its effects, with {cover} intervals"
    note += f", on the scale of the {family.link} link." if (family := model._spec.family) else "."
    fixed = [own.name for own in absorbed.classes] if (absorbed := model._spec.absorbed) else []
    if name in fixed[1:]:
        note += f" They are measured from {period_name(table.index[0])}."
    listed, half = table, _MOST_LEVELS // 2
    if not field and table.index.dtype.kind == "f" and len(table) > _MOST_LEVELS:
        listed = table.iloc[:: len(table) // 10].rename(index="{:.4g}".format)
    elif len(table) > _MOST_LEVELS:
        ranked = table.sort_values("mean", ascending=False)
        listed = pd.concat([ranked.head(half), ranked.tail(half)])
        note += f" The {half} highest and lowest of {len(table):,} are listed."
    figures = [drawn(f"Effects of {name}, with {cover} intervals.", intervals, table, ranked=field)]
    if field:
        effects, caption = table["mean"].rename(name), f"Map of the effects of {name}."
        if effects.index.nlevels > 1:
            last = effects.index[-1][1]
            effects, caption = effects.xs(last, level=1), f"{caption[:-1]} in {last}."
        areas = areas_of(model._spec)
        if areas is not None and geometry_of(model._design.frame) is not None:
            empty = len(np.unique(areas.codes)) < areas.weights.n
            caption += " Areas without rows have no shapes, and are not drawn." * empty
        # The first fixed effects hold the intercept, so zero is no centre for them.
        centre = effects.mean() if name in fixed else 0.0
        caption += " Colours diverge from their mean." * (name in fixed)
        figures.insert(0, drawn(caption, plots.choropleth, effects, model, centre=centre))
    listing = as_html(listed.rename_axis(columns=", ".join(table.index.names)))
    return f"<h3>{escape(name)}</h3>{_notes([note])}{_row(listing, *figures)}"


def _risks(model: Model, table: pd.DataFrame, alpha: float) -> str:
    """The highest and lowest, and maps: of the last period, where a field changes in time."""
    note = (
        f"A risk is a row's rate over {table.attrs['reference']:.4g}, with a "
        f"{100 - 100 * alpha:g}% interval. "
        "An adjusted risk is the part that the covariates leave unexplained, relative to "
        "its geometric mean. Exceedance is the probability of a risk above 1."
    )
    listed, half = table.sort_values("risk", ascending=False), _MOST_LEVELS // 2
    if len(table) > _MOST_LEVELS:
        listed = pd.concat([listed.head(half), listed.tail(half)])
        note += f" The {half} highest and lowest of {len(table):,} are listed."
    listed = with_levels(listed.drop(columns=listed.filter(like="_sd")), model, model._design.frame)
    listed = listed.astype(dict.fromkeys(listed.columns.difference(table.columns), str))
    periods, maps = periods_of(model), []
    captions = {
        "risk": "Relative risk.",
        "adjusted": "Relative risk, adjusted for the covariates.",
        "risk_exceedance": "The probability that the risk is above 1.",
    }
    for column, caption in captions.items() if has_places(model) else ():
        period = None if periods is None else periods.max()
        maps.append(drawn(caption, risk_map, table, model, column=column, period=period))
    return _notes([note]) + as_html(listed) + _row(*maps)


def _maps(model: Model, result: Result) -> str:
    if not has_places(model):
        return _notes(["There are no maps, because the data had no shapes or coordinates."])
    if has_rates(model):
        rates = model.predict(result)["rate"]
        first = drawn(
            "Fitted rates, per trial or unit of exposure.", plots.choropleth, rates, model
        )
    else:
        first = drawn("Fitted values.", plots.fitted, result, model)
    areas = areas_of(model._spec)
    note = "Each area shows the mean of its rows." if areas is not None else ""
    if areas is None and model._design.panel is not None:
        note = "Each unit shows its mean over the periods, or the one period that the scale names."
    return _notes([note]) + _row(
        first,
        drawn("Residuals: observed less fitted.", plots.residuals, result, model),
    )


def render(
    model: Any,
    result: Any,
    findings: dict[str, Finding],
    alpha: float = 0.05,
    reference: float | None = None,
) -> str:
    """The whole page. `reference` is that of `Model.relative_risks`."""
    summary, fit = estimates(model, result, alpha), isinstance(result, Fit)
    warned = result._estimate.warnings if fit else summary.notes
    sections = {"Model": _facts(summary.facts)}
    if not fit or result.method == "map":
        sections["Model"] += f"<h3>Priors</h3><pre>{escape(repr(model.priors))}</pre>"
    sections["Estimates"] = _row(
        as_html(summary.table), drawn(_DELTAS, plots.deltas, result, model)
    ) + _notes(note for note in summary.notes if note not in warned)
    if ratios := findings.get("rate_ratios"):
        sections[ratios.title] = _finding(ratios, "")
    if (risks := risks_of(model, result, alpha, reference)) is not None:
        sections["Relative risks"] = _risks(model, risks, alpha)
    for name, table in term_tables(model, result, alpha).items():
        section = "Effects" if name in effect_columns(model._spec) else "Terms"
        sections[section] = sections.get(section, "") + _term(model, name, table, alpha)
    sections[findings["impacts"].title] = _impacts(model, result, findings["impacts"], alpha)
    if long_run := findings.get("long_run_impacts"):
        sections[long_run.title] = _long_run(model, result, long_run, alpha)
    for finding in filter(None, map(findings.get, ("impacts_by_horizon", "panel_tests"))):
        sections[finding.title] = _finding(finding, "")
    scatter = drawn(_MORAN, plots.moran, result, model, height=3.6)
    sections["Diagnostics"] = _finding(findings["diagnostics"], scatter)
    sections["Maps"] = _maps(model, result)
    if model.weights is not None:
        weights, period = last_weights(model.weights)
        when = {} if period is None else {"Period": f"{period_name(period)}; others may differ"}
        facts = _facts((when | describe_weights(weights)).items())
        legible = weights.sparse.nnz <= _MOST_LINKS
        graph = drawn(_LINKS, plots.neighbours, model) if legible else ""
        sections["Weights"] = _row(facts, graph)
    if not fit:
        sections["Posterior"] = _row(traces(model, result))

    title, formula = escape(summary.title), escape(model.formula)
    links = "".join(f'<a href="#s{k}">{escape(name)}</a>' for k, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{k}"><h2>{escape(name)}</h2>{content}</section>'
        for k, (name, content) in enumerate(sections.items())
    )
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}: {formula}</title>
<style>{files(__package__).joinpath("style.css").read_text("utf-8")}</style></head>
<body><header><h1>{title}</h1><p><code>{formula}</code></p><nav>{links}</nav></header>
<main>{_notes(warned, "doubt")}
{body}</main>
<footer>Made with bayespar {__version__}.</footer></body></html>
"""
