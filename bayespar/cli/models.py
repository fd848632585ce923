"""From flags to models and their results."""

import re
from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

import bayespar
from bayespar._areas import area_columns
from bayespar._design.calls import on_map
from bayespar._design.formula import split_formula, split_terms
from bayespar._errors import InputError
from bayespar._estimate.requirements import GMM
from bayespar._io.names import NoColumnError
from bayespar._spec.options import SPATIAL
from bayespar._weights import Weights
from bayespar._weights.ids import match
from bayespar.cli.flags import given, refuse_flags
from bayespar.cli.inputs import by_flag, read_inputs, weights_sources
from bayespar.cli.panels import period_weights, read_panel
from bayespar.cli.parser import DURBIN_MODELS, MODELS
from bayespar.cli.rules import kind_of
from bayespar.cli.table import coordinates, names_in, provide, read_data

_LATTICE = ("case_weights", "family", "trials", "censored", "logdet")
_SECTORS = ("directions", "rotation", "region")
_PANEL = ("time", "effects", "dynamic", "period_weights", "absorb")
_OWN = dict.fromkeys(MODELS, (*_LATTICE, *_PANEL)) | {
    "sac": (*_LATTICE, *_PANEL, "error_weights"),
    "dcar": (*_LATTICE, *_PANEL, *_SECTORS),
    "multilevel": (
        *_LATTICE,
        *("errors", "order", "per_group", "covariance", "eigenvectors"),
        *("group_weights", "group_errors"),
    ),
}
_WEIGHTS = ("weights", "error_weights", "durbin_weights", "group_weights")
_COLUMNS = ("case_weights", "trials", "order")
_OF_COVARIANCES = {
    "groups": ("cluster",),
    "bandwidth": ("driscoll-kraay", "hac"),
    "neighbours": ("hac",),
}
_SAMPLING = ("draws", "chains", "seed", "tune", "target_accept")


def build_models(args: Namespace, path: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and each model of `--model` by name."""
    bases = {name: DURBIN_MODELS.get(name, name) for name in args.model}
    _check_flags(args, set(bases.values()))
    shared = given(args, ("scale",)) | {"priors": _priors(args)}
    shared["missing"] = _missing(args)
    data, found = _inputs(args, path, bases)
    weights = by_flag(found)
    provide_formula(data, args.formula)
    for column in [*(args.absorb or ()), *given(args, ("groups",)).values()]:
        provide(data, column)
    if args.cov == "hac" and args.coords:
        coordinates(args, data)
    shared |= {"id": args.id} if args.time else {}
    by_period = {"period_weights": period_weights(args)} if args.period_weights else {}
    models = {}
    for name, base in bases.items():
        options: dict[str, Any] = dict(shared)
        options |= {
            key: weights.get(key, v) for key, v in given(args, _own_flags(args, base)).items()
        }
        options |= by_period
        if str(options.get("trials")).isdecimal():
            options["trials"] = int(options["trials"])
        if "censored" in options:
            options["censored"] = [_bound(data, word) for word in options["censored"]]
        for key in _COLUMNS:
            if isinstance(options.get(key), str):
                provide(data, options[key])
        if durbin := args.durbin or name in DURBIN_MODELS:
            options["durbin"] = True if durbin is True else split_terms(durbin, ",")
            options |= {key: weights[key] for key in given(args, ("durbin_weights",))}
        if base == "dcar" or _has_dcar_term(args) or (base == "multilevel" and _needs_places(args)):
            if args.coords:
                options["coords"] = tuple(coordinates(args, data).columns)
            elif base == "multilevel" and getattr(data, "active_geometry_name", None):
                options["coords"] = data.geometry
            options |= given(args, ("geographic",))
        links = weights.get("weights")
        models[name] = getattr(bayespar, MODELS[base])(args.formula, data, links, **options)
    return data, models


def _inputs(
    args: Namespace, path: str, bases: Mapping[str, str]
) -> tuple[pd.DataFrame, dict[str, Weights]]:
    """A lag, spatial errors and Durbin terms link the rows. Fields alone link their areas."""
    sources, columns = weights_sources(args, _WEIGHTS), area_columns(args.formula)
    if columns and args.weights and "weights" not in sources:
        raise InputError(f"A field on {columns[0]} takes one matrix. Give --weights once.")
    on_rows = args.durbin or any(name not in ("ols", "multilevel") for name in bases)
    if args.time:
        return read_panel(args, path, sources, () if on_rows else columns)
    if not columns or not (on_rows or args.errors in (*SPATIAL, "dcar")):
        return read_inputs(args, path, sources, columns)
    remedy = (
        "A lag, spatial errors and --durbin need one row for each unit of the weights, with its id "
        f"in {columns[0]}. For many rows to an area, use --model ols."
    )
    try:
        data, weights = read_inputs(args, path, sources)
    except InputError:
        table = read_data(Namespace(**vars(args) | {"id": None}), path)
        if table[provide(table, columns[0])].is_unique:
            raise
        raise InputError(f"The values of {columns[0]} repeat. {remedy}") from None
    # Weights that were built on row numbers would fit areas' numbers by accident.
    own = pd.Index(data[provide(data, columns[0])])
    if data.index.name is None or (match(data.index, own) != range(len(data))).any():
        raise InputError(f"{columns[0]} is not the table's --id. {remedy}")
    return data, weights


def _bound(data: pd.DataFrame, word: str) -> str | float:
    return float(word) if word.isdecimal() or word == "inf" else provide(data, word)


def _missing(args: Namespace) -> str:
    drop = args.drop_missing or "drop" in (args.missing or ())
    if "integrate" not in (args.missing or ()):
        return "drop" if drop else "raise"
    if drop:
        flag = "--drop-missing" if args.drop_missing else "--missing drop"
        raise InputError(f"{flag} cannot be combined with --missing integrate. Keep one.")
    return "integrate"


def _has_dcar_term(args: Namespace) -> bool:
    return any(call.kind == "dcar" for call in on_map(args.formula))


def _own_flags(args: Namespace, base: str) -> tuple[str, ...]:
    """Those of the model, and those of the formula's terms."""
    sectors = _SECTORS if _has_dcar_term(args) and base != "multilevel" else ()
    return *_OWN[base], *sectors, *["covariance"] * bool(split_formula(args.formula).groups)


def _needs_places(args: Namespace) -> bool:
    """A multilevel model in space without weights takes inverse distances within its groups."""
    return args.errors == "dcar" or (args.errors in SPATIAL and args.weights is None)


def _check_flags(args: Namespace, bases: set[str]) -> None:
    split_formula(args.formula)
    usable = {name for base in bases for name in _own_flags(args, base)}
    others = [name for names in _OWN.values() for name in names if name not in usable]
    refuse_flags(args, others, f"does not apply to --model {','.join(args.model)}. Leave it out")
    if not args.time:
        reason = "is for a panel. Name the periods' column with --time"
        refuse_flags(args, ("effects", "dynamic", "period_weights"), reason)
    if not args.dynamic:
        refuse_flags(args, ("horizon",), "needs --dynamic")
    for name, covs in _OF_COVARIANCES.items():
        if args.cov not in covs:
            refuse_flags(args, (name,), f"needs --cov {' or '.join(covs)}")
    if not (args.durbin or set(args.model) & DURBIN_MODELS.keys()):
        refuse_flags(args, ("durbin_weights",), "needs --durbin, or a model such as durbin")
    elif "multilevel" in bases:
        refuse_flags(args, ("durbin_weights",), "does not apply to --model multilevel")
    if args.method in GMM and getattr(args, "diagnostics", None):
        raise InputError(f"--diagnostics needs a likelihood, which --method {args.method} lacks.")
    if args.sample:
        refuse_flags(args, ("cov", "fixed"), "is for maximum likelihood. Leave it or --sample out")
        refuse_flags(args, ("wald",), "tests a fit, not a posterior. Leave it or --sample out")
    else:
        refuse_flags(args, _SAMPLING, "needs --sample")
        if args.method != "map":
            refuse_flags(args, ("priors", "prior"), "needs --sample or --method map")
    linked = args.weights is not None or args.period_weights
    if not linked and (spatial := sorted(bases - {"ols", "multilevel"})):
        raise InputError(
            f"--model {spatial[0]} needs --weights: a file, or a rule such as queen or knn:8."
        )
    if args.weights is None and (fields := on_map(args.formula)):
        raise InputError(
            f"{fields[0].text} needs --weights: a file of the areas, or a rule such as queen."
        )
    if len(dict(args.fixed or ())) < len(args.fixed or ()):
        raise InputError("--fixed names a parameter twice. Give each one value.")
    if args.group_weights is None:
        refuse_flags(args, ("group_errors",), "needs --group-weights")
    elif kind_of(args.group_weights) != "file":
        raise InputError("--group-weights must be a file whose ids are the groups' labels.")


def provide_formula(data: pd.DataFrame, formula: str) -> None:
    """Let a formula spell columns in its own case. The model reports any that are unknown."""
    for name in names_in(formula):
        with suppress(NoColumnError):
            provide(data, name)


def _priors(args: Namespace) -> Any:
    if not args.prior:
        return args.priors
    refuse_flags(args, ("priors",), "cannot be combined with --prior. Keep one")
    found = {}
    for text in args.prior:
        parts = re.fullmatch(r"\s*(.+?)\s*[=~]\s*(\w+)\s*(?:\(([^()]*)\))?\s*", text)
        try:
            pairs = [p.split("=") for p in (parts[3] or "").split(",") if p] if parts else []
            numbers = {name.strip(): float(value) for name, value in pairs}
        except ValueError:
            parts = None
        if parts is None or "family" in numbers:
            raise InputError(f'Cannot read --prior {text!r}. Write "x=Normal(mu=0,sigma=1)".')
        found[parts[1]] = bayespar.Prior(parts[2], **numbers)
    return found


def estimate(args: Namespace, model: Any, data: pd.DataFrame) -> Any:
    """A fit, or with `--sample` a posterior."""
    if not args.sample:
        options = given(args, ("cov", "method", "bandwidth", "neighbours"))
        if args.cov == "hac":
            options |= given(args, ("geographic", "coords"))
        if args.groups:
            rows = model._design.read_rows(data, None)[0] if args.time else data
            options["groups"] = rows[args.groups]
        return model.fit(fixed=dict(args.fixed or ()), **options)
    options = given(args, ("draws", "chains", "method", "tune", "target_accept"))
    return model.sample(random_seed=args.seed, **options)


def load_saved(path: str, formula: str | None = None) -> tuple[Any, Any]:
    """The model and the result in a file."""
    found = bayespar.load(path, formula=formula)
    return found if isinstance(found, tuple) else (found.model, found)
