"""`bayespar compare`: models of one table, or saved results."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import bayespar
from bayespar._errors import InputError
from bayespar._report.tables import as_text
from bayespar.cli.inputs import refuse_flags
from bayespar.cli.messages import say
from bayespar.cli.models import build_models, estimate, load_saved
from bayespar.cli.outputs import Answer

_BY_LIKELIHOOD = (
    "Lower AIC and BIC are better. Where a model contains another, lr is the likelihood-ratio\n"
    "statistic against it."
)
_BY_LOO = (
    "Higher elpd, the leave-one-out log density of each unit given the others, is better.\n"
    "dse is the standard error of its difference from the best."
)


def run(args: Namespace) -> Answer:
    if all(path.lower().endswith(".nc") for path in args.files):
        results = _saved(args)
    elif len(args.files) > 1 or not args.formula or len(set(args.model or ())) < 2:
        raise InputError(
            "Give one table with --formula and two or more models, as in --model lag,error; or "
            "give only saved .nc files."
        )
    else:
        results, (data, models) = {}, build_models(args, args.files[0])
        for name, model in models.items():
            if args.sample:
                say(f"Sampling {name}.")
            results[name] = estimate(args, model, data)
    table = bayespar.compare(results)
    record = {"best": table.index[0], "models": table}
    converged = all(r.converged for r in results.values() if isinstance(r, bayespar.Fit))
    reml = any(isinstance(r, bayespar.Fit) and r.method == "reml" for r in results.values())
    text = comparison_text(table) + " The likelihoods are restricted (REML)." * reml
    return Answer(text, record, converged=converged)


def _saved(args: Namespace) -> dict[str, Any]:
    flags = [name for name in vars(args) if name not in ("command", "files", "json")]
    refuse_flags(args, flags, "does not apply to saved results. Leave it out")
    if len(set(args.files)) < 2:
        raise InputError("Give two or more saved results to compare.")
    stems = [Path(path).stem for path in args.files]
    names = stems if len(set(stems)) == len(stems) else args.files
    results = {name: load_saved(path)[1] for name, path in zip(names, args.files, strict=True)}
    if len({type(result) for result in results.values()}) > 1:
        raise InputError("Some files hold fits and some posteriors. Compare one kind at a time.")
    return results


def comparison_text(table: pd.DataFrame) -> str:
    """The columns of `bayespar.compare` that people read, and how to read them."""
    if "aic" in table:
        shown = table.dropna(axis=1, how="all").rename(columns={"lr_pvalue": "p", "lr_df": "df"})
        return f"{as_text(shown)}\n\n{_BY_LIKELIHOOD}"
    wanted = ("elpd", "se", "p", "elpd_diff", "dse", "weight", "likelihood")
    names = [name for name in wanted if name in table]
    return f"{as_text(table[names].rename(columns={'p': 'p_loo'}))}\n\n{_BY_LOO}"
