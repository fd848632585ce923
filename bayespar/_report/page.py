"""The page. Every text passes through `escape`, and the page forbids scripts and fetching."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import Any

from bayespar import __version__, plots
from bayespar._design.places import places
from bayespar._report.figures import drawn, traces
from bayespar._report.findings import Finding, estimates, has_rates
from bayespar._report.tables import as_html
from bayespar._report.weights import describe_weights
from bayespar._results.fit import Fit

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_TERMS = 15
_MOST_LINKS = 60_000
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


def _maps(model: Any, result: Any) -> str:
    if places(model, None, model._design.ids) is None:
        return _notes(["There are no maps, because the data had no shapes or coordinates."])
    if has_rates(model):
        rates = model.predict(result)["rate"]
        first = drawn(
            "Fitted rates, per trial or unit of exposure.", plots.choropleth, rates, model
        )
    else:
        first = drawn("Fitted values.", plots.fitted, result, model)
    return _row(
        first,
        drawn("Residuals: observed less fitted.", plots.residuals, result, model),
    )


def render(model: Any, result: Any, findings: dict[str, Finding], alpha: float = 0.05) -> str:
    """The whole page."""
    summary, fit = estimates(model, result, alpha), isinstance(result, Fit)
    doubts = result._estimate.warnings if fit else summary.notes
    sections = {"Model": _facts(summary.facts)}
    if not fit or result.method == "map":
        sections["Model"] += f"<h3>Priors</h3><pre>{escape(repr(model.priors))}</pre>"
    sections["Estimates"] = _row(
        as_html(summary.table), drawn(_DELTAS, plots.deltas, result, model)
    ) + _notes(note for note in summary.notes if note not in doubts)
    sections["Impacts"] = _impacts(model, result, findings["impacts"], alpha)
    scatter = drawn(_MORAN, plots.moran, result, model, height=3.6)
    sections["Diagnostics"] = _finding(findings["diagnostics"], scatter)
    sections["Maps"] = _maps(model, result)
    if model.weights is not None:
        facts = _facts(describe_weights(model.weights).items())
        legible = model.weights.sparse.nnz <= _MOST_LINKS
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
<main>{_notes(doubts, "doubt")}
{body}</main>
<footer>Made with bayespar {__version__}.</footer></body></html>
"""
