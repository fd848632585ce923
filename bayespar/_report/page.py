"""The page. Every text passes through `escape`, and the page forbids scripts and fetching."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayespar import plots
from bayespar._areas import areas_of, effect_columns, last_weights
from bayespar._design.calls import on_map
from bayespar._models.equation import equations, matrices, symbols
from bayespar._models.model import Model
from bayespar._models.results import Result
from bayespar._report import html
from bayespar._report.figures import drawn, impact_panels, posteriors
from bayespar._report.findings import (
    Finding,
    by_moments,
    estimates,
    has_rates,
    is_independent,
    of_instruments,
    risks_of,
    term_tables,
    with_levels,
)
from bayespar._report.sources import Sources
from bayespar._report.tables import as_html
from bayespar._report.weights import describe_weights
from bayespar._results.fit import Fit
from bayespar._results.summary import Summary
from bayespar._weights import Weights
from bayespar._weights.named import Named
from bayespar._weights.points import geometry_of
from bayespar.plots._common import period_name, periods_of
from bayespar.plots._effects import intervals, is_field, risk_map
from bayespar.plots._units import has_places

_MOST_TERMS = 15
_MOST_LINKS = 60_000
_MOST_LEVELS = 12
_MOST_PATHS = 6
_HORIZONS = range(11)
_IN_ORDER = (
    *("impacts_by_variable", "impacts", "long_run_impacts_by_variable", "long_run_impacts"),
    "impacts_by_horizon",
)
_BY_ANGLE = "The coefficient of a link at each angle. A CAR would be a level line."
_DELTAS = "Dependence in two directions, inside the region where the model is valid."
_MORAN = "Moran scatter: residuals against their neighbours' residuals."
_TESTED = " The test's Moran's I can differ, because it standardises them."
_CAR = " A CAR's residuals slope downwards even when the model is right."
_DIRECTIONS = "Links, by direction in degrees anticlockwise from east."
_SCALES = {
    "row": "each row is divided by its sum",
    "symmetric": "each link is divided by the root of the product of its two units' row sums",
    "doubly": "rows and columns sum to 1",
    "spectral": "divided by the largest eigenvalue",
    "none": "none",
}


def _finding(finding: Finding, figure: str) -> str:
    table = "" if finding.shown is None else as_html(finding.shown)
    return html.notes([finding.note]) + html.row(table, figure)


def _impacts(finding: Finding, alpha: float) -> str:
    table = finding.drawn
    legible = table is not None and len(table) <= _MOST_TERMS
    return _finding(finding, impact_panels(table, alpha) if legible else "")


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
    return html.heading(name) + html.notes([note]) + html.row(listing, *figures)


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
    listed = listed.rename(columns={name: name.replace("_", " ") for name in table.columns})
    periods, maps = periods_of(model), []
    captions = {
        "risk": "Relative risk.",
        "adjusted": "Relative risk, adjusted for the covariates.",
        "risk_exceedance": "The probability that the risk is above 1.",
    }
    for column, caption in captions.items() if has_places(model) else ():
        period = None if periods is None else periods.max()
        maps.append(drawn(caption, risk_map, table, model, column=column, period=period))
    return html.notes([note]) + as_html(listed) + html.row(*maps)


def _maps(model: Model, result: Result) -> str:
    if not has_places(model):
        return html.notes(["There are no maps, because the data had no shapes or coordinates."])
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
    return html.notes([note]) + html.row(
        first,
        drawn("Residuals: observed less fitted.", plots.residuals, result, model),
    )


def model_section(
    model: Model, result: Result, summary: Summary, elsewhere: Collection[str] = ()
) -> str:
    """The equations, how they were estimated, and any priors. Some facts may stand `elsewhere`."""
    method = result.method if isinstance(result, Fit) else None
    lines = equations(model._spec, normal=not by_moments(result))
    facts = [(label, fact) for label, fact in summary.facts if label not in elsewhere]
    text = html.verbatim("\n".join(lines), "equation")
    text += html.notes([f"Here {'; '.join(symbols(model._spec))}."]) + html.facts(facts)
    if method in (None, "map"):
        text += "<h4>Priors</h4>" + html.verbatim(repr(model.priors))
    return text


def weights_section(model: Model, sources: Sources) -> str:
    """How each matrix was built and scaled, its counts, and its map."""
    each = dict[str, Weights]()
    for symbol, (role, weights) in matrices(model._spec).items():
        parts = weights.parts if isinstance(weights, Named) else {"": weights}
        for name, part in parts.items():
            each[symbol + f"[{name}]" * bool(name) + f", {role}" * bool(role)] = part
    if not each:
        return ""
    return html.facts(sources.weights) * bool(sources.weights) + "".join(
        html.heading(title) * (len(each) > 1) + _matrix(model, own) for title, own in each.items()
    )


def _matrix(model: Model, given: Weights) -> str:
    weights, period = last_weights(given)
    facts, design = [("Built", weights.description)], model._design
    kinds = {call.kind for call in on_map(model.formula)}
    if design.weights is not None or not kinds <= {"icar", "bym2", "leroux"}:
        facts.append(("Scaling", _SCALES[design.scale]))
    if period is not None:
        facts.append(("Period", f"{period_name(period)}; others may differ"))
    if weights.sparse.nnz > _MOST_LINKS:
        graph = ""
    elif "dcar" in (*kinds, model._spec.options.errors):
        graph = drawn(_DIRECTIONS, plots.neighbours, model, weights=given)
    else:
        graph = drawn(
            "Links between neighbours.", plots.neighbours, model, weights=given, directions=1
        )
    return html.facts(facts) + html.row(html.facts(describe_weights(weights).items()), graph)


def render(
    model: Model,
    result: Result,
    findings: dict[str, Finding],
    sources: Sources,
    alpha: float = 0.05,
    reference: float | None = None,
) -> str:
    """The whole page. `reference` is that of `Model.relative_risks`."""
    summary = estimates(model, result, alpha)
    warned, table = summary.notes, summary.table
    if isinstance(result, Fit):
        warned = result._estimate.warnings
    elif is_independent(result):
        table = table.drop(columns=["ess", "R-hat"])
    instruments = [own for own in of_instruments(result).values() if own.is_visible]
    sections = {
        "Data": html.facts(sources.data) if sources.data else "",
        "Model": model_section(model, result, summary, [own.title for own in instruments]),
        "Estimates": html.row(
            as_html(table),
            drawn(_DELTAS, plots.deltas, result, model)
            or drawn(_BY_ANGLE, plots.directions, result, model, alpha=alpha),
        )
        + html.notes(note for note in summary.notes if note not in warned),
    }
    for finding in [*instruments, *filter(None, map(findings.get, ("anisotropy", "wald_tests")))]:
        sections[finding.title] = _finding(finding, "")
    if (ratios := findings.get("rate_ratios")) and ratios.table is not None:
        sections[ratios.title] = _finding(ratios, "")
    if (risks := risks_of(model, result, alpha, reference)) is not None:
        sections["Relative risks"] = _risks(model, risks, alpha)
    for name, effects in term_tables(model, result, alpha).items():
        section = "Effects" if name in effect_columns(model._spec) else "Terms"
        sections[section] = sections.get(section, "") + _term(model, name, effects, alpha)
    for key in _IN_ORDER:
        if key not in findings or not (finding := findings[key]).is_visible:
            continue
        if key == "long_run_impacts":
            sections[finding.title] = _long_run(model, result, finding, alpha)
        elif key != "impacts_by_horizon":
            sections[finding.title] = _impacts(finding, alpha)
        else:
            sections[finding.title] = _finding(finding, "")
    if (tests := findings.get("panel_tests")) and tests.note:
        sections[tests.title] = _finding(tests, "")
    conditional = model._spec.options.errors in ("car", "dcar") and not has_rates(model)
    caption = _MORAN + _TESTED * (findings["diagnostics"].table is not None) + _CAR * conditional
    caption += " It uses the links of any of the matrices." * isinstance(model.weights, Named)
    scatter = drawn(caption, plots.moran, result, model, height=3.6)
    sections["Diagnostics"] = _finding(findings["diagnostics"], scatter)
    sections["Maps"] = _maps(model, result)
    sections["Weights"] = weights_section(model, sources)
    if not isinstance(result, Fit):
        sections["Posterior"] = html.row(posteriors(model, result))
    return html.document(summary.title, model.formula, warned, sections)
