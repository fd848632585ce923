"""What there is to say about a result, whether it is a fit or a posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespar._analysis.directions import is_smooth
from bayespar._analysis.horizons import Horizon
from bayespar._areas import areas_of, effect_columns, formula_terms
from bayespar._design.calls import term_calls
from bayespar._errors import InputError
from bayespar._models.model import Model
from bayespar._models.results import Result, uncertainty
from bayespar._report import impacts
from bayespar._report.tables import cells
from bayespar._results.fit import Fit, normal_quantile
from bayespar._results.summary import Summary
from bayespar._weights.named import Named

_QUICK_TO_REFIT = 1000


class _Summary(Summary):
    """With one format to a column."""

    def _cells(self) -> list[list[str]]:
        return cells(self.table)


def tests_are_quick(model: Any, patient: bool) -> bool:
    """Gaussian lattice models have tests in closed form. The others are fitted 99 more times."""
    small = len(model._design.y) <= _QUICK_TO_REFIT
    return model._spec.reducible or (patient and small)


def by_moments(result: Result) -> bool:
    """Whether it is a fit without a likelihood."""
    return isinstance(result, Fit) and result._by_moments


def has_rates(model: Any) -> bool:
    """Whether the response is a count or binary, with a rate or odds."""
    return model._spec.family is not None and model._spec.family.link in ("log", "logit")


def chains_of(model: Any, posterior: Any) -> np.ndarray:
    """The draws of the model's parameters, (chain, draw, parameter)."""
    draws = uncertainty(model, posterior).points
    return draws.reshape(posterior["posterior"].sizes["chain"], -1, draws.shape[1])


def is_independent(posterior: xr.DataTree) -> bool:
    """Whether the draws are independent, so that there are no chains to judge."""
    return posterior["posterior"].attrs.get("sampling_method") in ("exact", "laplace")


def divergences(posterior: xr.DataTree) -> int | None:
    if "sample_stats" in posterior.children and "diverging" in posterior["sample_stats"]:
        return int(posterior["sample_stats"]["diverging"].sum())
    return None


def estimates(model: Any, result: Any, alpha: float = 0.05) -> Summary:
    """A fit's summary, or the like for a posterior, with equal-tailed intervals."""
    if isinstance(result, Fit):
        own = result.summary(alpha)
        return _Summary(own.title, own.facts, own.table, own.notes)
    from arviz_stats.base import array_stats

    normal_quantile(alpha)
    draws = chains_of(model, result)
    (chains, count, _), flat = draws.shape, draws.reshape(-1, draws.shape[2])
    table = pd.DataFrame({"mean": flat.mean(axis=0), "sd": flat.std(axis=0)}, model._spec.names)
    for share in (alpha / 2, 1 - alpha / 2):
        table[f"{100 * share:g}%"] = np.quantile(flat, share, axis=0)
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        table["ess"] = array_stats.ess(draws, **axes) if count >= 4 else np.nan
        table["R-hat"] = array_stats.rhat(draws, **axes) if count >= 4 and chains > 1 else np.nan
    labels, drawn = result["posterior"].attrs, f"{chains:,} x {count:,}"
    if (divergent := divergences(result)) is not None:
        drawn += f" by NUTS, {divergent:,} divergent"
    elif labels.get("sampling_method") == "exact":
        drawn += ", independent, by numerical integration"
    elif labels.get("sampling_method") == "laplace":
        drawn += ", independent, by a nested Laplace approximation"
        drawn += f" whose error is estimated at {labels['approximation_error']:.2f} sd"
    computed = [line.partition(": ")[::2] for line in labels.get("computation", "").splitlines()]
    facts = [*model._facts(), *computed, ("Draws", drawn)]
    if labels.get("sampling_method") == "laplace" and not labels["improper_priors"]:
        facts.append(("Log marginal lik.", f"{labels['log_marginal_likelihood']:.2f}"))
    notes = labels.get("warnings", "").splitlines()
    return _Summary(f"{model._name}, by posterior", facts, table, notes)


@dataclass(frozen=True)
class Finding:
    """A table under a title, or else the reason why this model has none.

    `shown` is the table as people read it, and `drawn` as it is plotted. `explained` says that the
    note is worth reading even without a table.
    """

    title: str
    table: pd.DataFrame | None
    note: str
    shown: pd.DataFrame | None = None
    drawn: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    explained: bool = False

    @property
    def is_visible(self) -> bool:
        return self.shown is not None or self.explained


def _finding(title: str, note: str, method: Any, *arguments: Any, **options: Any) -> Finding:
    try:
        table = method(*arguments, **options)
    except InputError as error:
        return Finding(title, None, str(error))
    return Finding(title, table, note, table)


def further(
    model: Any, result: Any, alpha: float = 0.05, diagnostics: bool = True, complete: bool = False
) -> dict[str, Finding]:
    """The rate ratios of a count model, the impacts and the diagnostics.

    `complete` adds the impacts by variable even where they only repeat those by term.
    """
    title = "Short-run impacts" if model._design.dynamic else "Impacts"
    tests = (
        "Tests of the residuals at the maximum of the likelihood. A small p-value points to "
        "something that the model has left unexplained."
    )
    if (areas := areas_of(model._spec)) is not None:
        tests += f" The residuals are totalled by {areas.columns[0]}."
    tests += " Neighbours are units that any matrix links." * isinstance(model.weights, Named)
    found = {"rate_ratios": _ratios(model, result, alpha)} if has_rates(model) else {}
    if is_smooth(model._spec):
        note = "The axis of strongest dependence, in degrees anticlockwise from east, and its size."
        found["anisotropy"] = _finding("Direction", note, _anisotropy, model, result, alpha)
    found |= _impacts("impacts", title, model, result, alpha, "short", complete)
    if by_moments(result):
        return found | {"diagnostics": Finding("Diagnostics", None, "")}
    return found | {
        "diagnostics": _finding("Diagnostics", tests, _diagnostics, model, result, diagnostics)
    }


def _anisotropy(model: Model, result: Result, alpha: float) -> pd.DataFrame:
    table = model.anisotropy(result, alpha)
    if "isotropy_pvalue" in table.attrs:
        table.loc["isotropy", "p"] = table.attrs["isotropy_pvalue"]
    return table.rename_axis(columns=None)


def of_instruments(result: Result) -> dict[str, Finding]:
    """A moment fit's first stages, and its tests of the moments that it had to spare."""
    notes = {
        "first_stage": (
            "How strongly the instruments move each endogenous column, where rho stands for W y. "
            "A conditional F below 10 points to weak instruments."
        ),
        "overidentification": (
            "A small p-value is evidence that some instrument goes with the errors, or in the row "
            "of the errors, that they are no SAR on these weights."
        ),
    }
    found = {}
    for key, note in notes.items() if by_moments(result) else ():
        title, table = key.replace("_", " ").capitalize(), getattr(result, key, None)
        if table is None or not len(table):
            found[key] = Finding(title, None, "")
        else:
            table = table.rename(columns={"pvalue": "p"})
            shown = table.rename(columns=lambda name: name.replace("_", " "))
            found[key] = Finding(title, table, note, shown)
    return found


def wald_tests(fit: Fit, hypotheses: Sequence[str]) -> Finding:
    """A row for each hypothesis, under its text as it was given."""
    rows = {text: fit.wald_test(text).drop("null").to_dict() for text in hypotheses}
    table = pd.DataFrame.from_dict(rows, "index").rename(columns={"pvalue": "p"})
    note = (
        "Each statistic is chi-squared, and uses the covariance of the standard errors above. A "
        "small p-value is evidence against the hypothesis."
    )
    return Finding("Wald tests", table, note, table)


def of_panel(
    model: Model,
    result: Result,
    alpha: float,
    tested: bool,
    horizon: Horizon | None = None,
    complete: bool = False,
) -> dict[str, Finding]:
    """A panel's tests of its effects, and a dynamic one's impacts in later periods."""
    if model._design.panel is None:
        return {}
    found, about = dict[str, Finding](), (model, result, alpha)
    if model._design.dynamic:
        found |= _impacts("long_run_impacts", "Long-run impacts", *about, "long", complete)
    if horizon is not None:
        key = "impacts_by_horizon"
        found[key] = _impacts(key, "Impacts by horizon", *about, horizon, False)[key]
    if by_moments(result):
        return found | {"panel_tests": Finding("Panel tests", None, "")}
    note = (
        "Which effects the panel needs. A small p-value is evidence against the null. Hausman's "
        "contrasts fixed with random unit effects, and the others are of the regression with no "
        "lag. All assume errors of equal variance that are independent over time."
    )
    return found | {"panel_tests": _finding("Panel tests", note, _panel_tests, model, tested)}


def _panel_tests(model: Model, wanted: bool) -> pd.DataFrame:
    if model._design.dynamic:
        raise InputError("These tests do not hold in a dynamic panel, and are left out.")
    if not wanted:
        raise InputError("The panel tests were not run. Ask for diagnostics to add them.")
    return model.panel_tests().rename(columns={"pvalue": "p"}).dropna(axis=1, how="all")


def _ratios(model: Model, result: Result, alpha: float) -> Finding:
    table = model.rate_ratios(result, alpha).drop(columns="per")
    scale = table.attrs["scale"]
    if not len(table):
        return Finding(f"{scale.title()} ratios", None, "The model has no slopes.")
    note = f"The factor by which the {scale} changes when a term rises by 1, "
    note += f"with {100 - 100 * alpha:g}% intervals."
    if "without_field" in table:
        note += (
            " Beside it is that of the model without its field, by maximum likelihood. A large "
            "gap suggests that the term shares its pattern with something that is left out."
        )
    shown = table.rename(columns=lambda name: name.replace("_", " "))
    return Finding(f"{scale.title()} ratios", table, note, shown)


def risks_of(
    model: Model, result: Result, alpha: float, reference: float | None
) -> pd.DataFrame | None:
    """Relative risks, if the model has effects and any event from which to take an overall rate."""
    if not (has_rates(model) and model._spec.terms and (reference or np.nansum(model._design.y))):
        return None
    return model.relative_risks(result, alpha, reference=reference)


def _impacts(
    key: str,
    title: str,
    model: Model,
    result: Result,
    alpha: float,
    horizon: Horizon,
    complete: bool,
) -> dict[str, Finding]:
    """The table by variable, where it differs, and then the table by term.

    The second stays in view if it is the only one, or if no variable is split among its rows: a
    logarithm's row is then an elasticity.
    """
    about, differ = (model, result, alpha, horizon), impacts.variables_differ(model)
    terms = _impact_table(title, impacts.by_term, *about)
    terms = replace(terms, explained=impacts.reaches_others(model) or horizon != "short")
    if not (differ or complete):
        return {key: terms}
    variables = _impact_table(f"{title} by variable", impacts.by_variable, *about)
    if not differ:
        variables = replace(variables, shown=None)
    elif variables.table is not None:
        terms = replace(terms, title=f"{title} by term", explained=False)
        if model._design.shared_variables:
            terms = replace(terms, shown=None)
    elif variables.note != terms.note:
        note = f"The impacts by variable are left out. {variables.note}"
        note = f"{terms.note} {note}" if terms.explained else note
        terms = replace(terms, note=note, explained=True)
    return {f"{key}_by_variable": variables, key: terms}


def _impact_table(
    title: str,
    method: Callable[[Model, Result, float, Horizon], pd.DataFrame],
    model: Model,
    result: Result,
    alpha: float,
    horizon: Horizon,
) -> Finding:
    try:
        table = method(model, result, alpha, horizon)
    except InputError as error:
        return Finding(title, None, str(error))
    if horizon == "short":
        note = impacts.meaning(table)
        note += " These are in the period of the change." * bool(model._design.dynamic)
    elif horizon == "long":
        note = "Where the impacts of a change that lasts come to rest."
    else:
        note = "The impacts this many periods after a change that lasts."
    scaled = impacts.rescaled(table, model)
    note += f"{impacts.caveats(table)} {impacts.legend(scaled, isinstance(result, Fit))}"
    return Finding(title, impacts.by_kind(table), note, impacts.readable(scaled), scaled)


def _diagnostics(model: Any, result: Any, wanted: bool) -> pd.DataFrame:
    if not wanted:
        raise InputError(
            "The tests of the residuals were not run. Ask for diagnostics to add them."
        )
    table = model.diagnostics(result).rename(columns={"pvalue": "p"})
    return table.dropna(axis=1, how="all")


def term_tables(model: Model, result: Result, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
    """The effects of each term such as car(area) or ar1(t), and of units and periods, by name."""
    if isinstance(result, Fit) and not getattr(result, "admissible", True):
        return {}
    names = [*effect_columns(model._spec), *formula_terms(model._spec)]
    return {name: model.term_effects(result, name, alpha) for name in names}


def with_levels(table: pd.DataFrame, model: Model, rows: pd.DataFrame) -> pd.DataFrame:
    """A table by row, opened by the columns that give each row's area or period."""
    names = dict.fromkeys(n for c in term_calls(model.formula) for n in (c.column, c.time) if n)
    own = [n for n in names if n in rows and n not in (*table.index.names, *table.columns)]
    return pd.DataFrame(rows[own]).reindex(table.index).join(table) if own else table


def by_unit(model: Any, result: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Each unit's observed and fitted value and its residual, and its rate if it has one."""
    design, rates = model._design, None
    if has_rates(model):
        rates = model.predict(result, alpha=alpha)
        fitted = rates["mean"].to_numpy()
    else:
        point = uncertainty(model, result).points.mean(axis=0)
        fitted = design.y - model._estimator.likelihood.residuals(point)
    columns = {"observed": design.y, "fitted": fitted, "residual": design.y - fitted}
    table = pd.DataFrame(columns, design.ids)
    return table if rates is None else table.join(rates.filter(like="rate"))
