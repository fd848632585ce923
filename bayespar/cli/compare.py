"""`bayespar compare`: models of one table, or saved results."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bayespar._errors import InputError, warn
from bayespar._report.comparison import has_likelihood, ranking, readable_ranking, render_comparison
from bayespar._report.publication import load_maketables, table
from bayespar._report.side_by_side import Given, entries_of
from bayespar._report.sources import Sources, file_facts
from bayespar._report.tables import as_text
from bayespar._results.fit import Fit
from bayespar.cli.flags import refuse_flags
from bayespar.cli.messages import say
from bayespar.cli.models import build_models, estimate, load_saved
from bayespar.cli.outputs import Answer
from bayespar.cli.sources import command_line, sources_of

_FOR_SAVED = (
    "command",
    "argv",
    "files",
    "json",
    "report",
    "table",
    "impacts",
    "by_term",
    "overwrite",
)


def run(args: Namespace) -> Answer:
    if args.table:
        load_maketables()
    else:
        refuse_flags(args, ("impacts",), "needs --table")
    if not args.impacts:
        refuse_flags(args, ("by_term",), "needs --table and --impacts")
    saved = all(path.lower().endswith(".nc") for path in args.files)
    results = _saved(args) if saved else _estimated(args)
    entries = entries_of(results)
    ranked = ranking(entries)
    if ranked.table is not None and ranked.shown is not None:
        text, best = f"{as_text(ranked.shown)}\n\n{ranked.note}", ranked.table.index[0]
    elif args.table or args.report:
        # Models that cannot be ranked can still stand side by side.
        if has_likelihood(entries):
            warn(ranked.note)
        text, best = "The models are not ranked.", None
    else:
        raise InputError(f"{ranked.note} --table and --report set any models side by side.")

    files: dict[str, Callable[[Path], object]] = {}
    if args.table:
        files[args.table] = table(
            results, impacts="term" if args.by_term else bool(args.impacts)
        ).save
    if args.report:
        if saved:
            facts = [fact for path in args.files for fact in file_facts("Saved result", path)]
            sources = Sources([*facts, command_line(args)])
        else:
            sources = sources_of(args, args.files[0])
        page = render_comparison(entries, ranked, sources)
        files[args.report] = lambda path: path.write_text(page, "utf-8")
    converged = all(result.converged for result in results.values() if isinstance(result, Fit))
    return Answer(text, {"best": best, "models": ranked.table}, files, converged)


def _estimated(args: Namespace) -> dict[str, Given]:
    if len(args.files) > 1 or not args.formula or len(set(args.model or ())) < 2:
        raise InputError(
            "Give one table with --formula and two or more models, as in --model lag,error; or "
            "give only saved .nc files."
        )
    results, (data, models) = dict[str, Given](), build_models(args, args.files[0])
    for name, model in models.items():
        if args.sample:
            say(f"Sampling {name}.")
        result = estimate(args, model, data)
        results[name] = (model, result) if args.sample else result
    return results


def _saved(args: Namespace) -> dict[str, Given]:
    flags = [name for name in vars(args) if name not in _FOR_SAVED]
    refuse_flags(args, flags, "does not apply to saved results. Leave it out")
    if len(set(args.files)) < 2:
        raise InputError("Give two or more saved results to compare.")
    stems = [Path(path).stem for path in args.files]
    names = stems if len(set(stems)) == len(stems) else args.files
    results = dict[str, Given]()
    for name, path in zip(names, args.files, strict=True):
        model, result = load_saved(path)
        results[name] = result if isinstance(result, Fit) else (model, result)
    return results


def comparison_text(table: pd.DataFrame) -> str:
    """The table of `bayespar.compare`, and how to read it."""
    shown, note = readable_ranking(table)
    return f"{as_text(shown)}\n\n{note}"
