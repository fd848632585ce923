"""`bayespar fit`: one model, its tables and its files."""

import textwrap
from argparse import Namespace
from typing import Any

import pandas as pd

from bayespar._design.calls import term_calls
from bayespar._errors import InputError, collecting_warnings
from bayespar._io import write_table
from bayespar._report.findings import (
    by_moments,
    by_unit,
    estimates,
    further,
    has_rates,
    of_instruments,
    of_panel,
    risks_of,
    term_tables,
    tests_are_quick,
    wald_tests,
    with_levels,
)
from bayespar._report.page import render
from bayespar._report.tables import as_text
from bayespar._results.fit import Fit
from bayespar.cli.flags import refuse_flags
from bayespar.cli.models import build_models, estimate
from bayespar.cli.outputs import Answer, require_shapes, with_shapes
from bayespar.cli.sources import sources_of


def run(args: Namespace) -> Answer:
    calls = term_calls(args.formula)
    if not (calls or args.absorb or args.effects not in (None, "pooled")):
        reason = "needs a term such as car(area) or ar1(t), or --effects or --absorb"
        refuse_flags(args, ("term_effects",), reason)
    # A term is the dependence that was asked for, so no lag is added to it unasked.
    args.model = args.model or ["ols" if calls else "lag"]
    if len(args.model) > 1:
        raise InputError("fit takes one model. For several, use `bayespar compare`.")
    data, models = build_models(args, args.data)
    require_shapes(args.output, data)
    model = models[args.model[0]]
    if not (has_rates(model) and model._spec.terms and (args.output or args.report)):
        refuse_flags(
            args, ("reference",), "is for the risks of counts with effects, in --output or --report"
        )
    result = estimate(args, model, data)
    usual = tests_are_quick(model, patient=bool(args.report))
    tested = usual if args.diagnostics is None else args.diagnostics
    summary = estimates(model, result, args.alpha)
    findings = {"wald_tests": wald_tests(result, args.wald)} if args.wald else {}
    findings |= further(model, result, args.alpha, tested, complete=bool(args.json))
    findings |= of_panel(
        model, result, args.alpha, args.diagnostics is not False, args.horizon, bool(args.json)
    )
    texts = [repr(summary)]
    for finding in findings.values():
        if finding.shown is not None:
            texts.append(
                f"{finding.title}\n{as_text(finding.shown)}\n{textwrap.fill(finding.note, 78)}"
            )
        elif finding.explained:
            texts.append(f"{finding.title}\n{textwrap.fill(finding.note, 78)}")
    if args.sample:
        texts.append("Priors\n" + repr(model.priors))

    files: dict[str, Any] = {}
    if args.save:
        files[args.save] = lambda path: model.save(result, path)
    if args.output:
        units = by_unit(model, result, args.alpha)
        if (risks := risks_of(model, result, args.alpha, args.reference)) is not None:
            units = units.join(risks)
        rows = model._design.frame if args.time else data
        units = with_shapes(with_levels(units, model, rows), rows, args.output)
        files[args.output] = lambda path: write_table(units, path)
    terms = term_tables(model, result, args.alpha) if args.json or args.term_effects else {}
    if args.term_effects:
        if by_moments(result):
            result._require_admissible()
        effects = pd.concat(
            {name: _by_level(t) for name, t in terms.items()}, names=["term", "level"]
        )
        files[args.term_effects] = lambda path: write_table(effects, path)
    if args.report:
        page = render(
            model, result, findings, sources_of(args, args.data), args.alpha, args.reference
        )
        files[args.report] = lambda path: path.write_text(page, "utf-8")

    record = {"model": args.model[0], "formula": model.formula}
    if args.json:
        record |= (
            _of_posterior(model, summary.table) if args.sample else _of_fit(result, args.alpha)
        )
        record |= {name: own.table for name, own in (findings | of_instruments(result)).items()}
        record |= {"term_effects": terms} if terms else {}
        record |= {"facts": dict(summary.facts), "notes": summary.notes}
    return Answer("\n\n".join(texts), record, files, args.sample or result.converged)


def _by_level(table: pd.DataFrame) -> pd.DataFrame:
    """As objects, the levels and periods of one term keep their type beside another's."""
    if table.index.nlevels > 1:
        table = (
            table.rename_axis(["level", "period"]).reset_index("period").astype({"period": object})
        )
    return table.set_axis(table.index.astype(object))


def _of_fit(fit: Fit, alpha: float) -> dict[str, Any]:
    names = ("params", "bse", "llf", "aic", "bic", "nobs", "converged", "method", "cov_type")
    interval, absent = fit.conf_int(alpha), ("llf", "aic", "bic") * by_moments(fit)
    return {name: None if name in absent else getattr(fit, name) for name in names} | {
        # The summary leaves out the tests that do not hold.
        "pvalues": fit.summary().table["p"],
        "lower": interval[0],
        "upper": interval[1],
    }


def _of_posterior(model: Any, table: Any) -> dict[str, Any]:
    """Posterior moments under a fit's names. `llf` keeps its meaning: the likelihood's maximum."""
    names = ("params", "bse", "lower", "upper", "ess", "r_hat")
    # Warnings about that fit's standard errors say nothing about the posterior.
    with collecting_warnings():
        try:
            fit = model.fit()
            llf = fit.llf if fit.converged and not model._spec.adjusted else None
        except InputError:
            llf = None
    return dict(table.set_axis(names, axis=1).items()) | {"llf": llf, "method": "posterior"}
