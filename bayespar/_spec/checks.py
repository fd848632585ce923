"""Refuse a model whose parameters the data cannot tell apart."""

import numpy as np
import pandas as pd

from bayespar._design import Design
from bayespar._design.calls import term_calls
from bayespar._design.rank import require_full_rank, require_noise, vanished
from bayespar._errors import InputError, examples, warn
from bayespar._spec.censoring import check_bounds
from bayespar._spec.effects import irregularity, require_estimable
from bayespar._spec.errors import innermost
from bayespar._spec.families import has_shocks
from bayespar._spec.nesting import contains_columns
from bayespar._spec.options import Options
from bayespar._spec.priors import given_priors
from bayespar._spec.responses import check_response, check_shown
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term


def checked_spec(design: Design, options: Options) -> Spec:
    """The model, unless something in it has no meaning. Nothing here needs a fit."""
    seen = ~np.isnan(design.y) & np.isfinite(design.offset)
    if not seen.any():
        raise InputError(f"{design.response} is missing for every unit. Give some responses.")
    for grouping in design.groups:
        name = grouping.name
        if not grouping.names:
            raise InputError(f"The effects of {name} have no terms. Write (1 | {name}).")
        if len(np.unique(grouping.codes[seen])) < 2:
            raise InputError(
                f"{name} has one group with responses, so its variance cannot be estimated. "
                "Leave its term out, or add groups."
            )
        require_full_rank(grouping.z[seen], tuple(f"{own} | {name}" for own in grouping.names))
    if has_shocks(options.family):
        _require_filters_alone(design, options)
    _require_nested(design, options)
    spec = Spec.of(design, options)
    if spec.absorbed is not None:
        require_estimable(design, spec.dependence)
    if design.dynamic:
        _check_dynamic(spec)
    if spec.shocks is not None:
        check_shown(design, spec.shocks)
        _require_whole_map(spec)
    elif spec.family is not None:
        check_response(design, spec.family, spec.trials)
    if spec.censored.any():
        counts = spec.counts[spec.censored]
        check_bounds(counts.low, counts.high, design.ids[spec.censored])
    _require_distinct(spec)
    if spec.family is None:
        _require_replicates(spec)
    given_priors(spec)
    _note_missing_slopes(spec)
    return spec


def _require_filters_alone(design: Design, options: Options) -> None:
    """Shocks pass through a lag and a filter of the errors, and nothing else is added to them."""
    family = f'family="{options.family}"'
    other = 'family="bernoulli"' if options.family == "probit" else 'family="gaussian"'
    if design.groups or term_calls(design.formula) or options.effects or options.absorb:
        raise InputError(
            f"{family} takes no group effects, fields, smooths, effects= or absorb=. Write fixed "
            f"effects as C(group) and curves as bs(x), or use {other}."
        )
    if options.errors not in ("iid", "sar"):
        raise InputError(
            f'{family} takes errors="iid" or "sar", not "{options.errors}". Use SpatialError, or '
            f"{other}."
        )


def _require_whole_map(spec: Spec) -> None:
    """A missing probit or tobit response is one more latent one. Student's has no such form."""
    if spec.dependence.size and not (spec.complete or spec.augmented):
        raise InputError(
            'With a lag or spatial errors, family="student" cannot integrate a missing response '
            'out. Use missing="drop", which cuts its links, or family="gaussian".'
        )


def _check_dynamic(spec: Spec) -> None:
    if reason := irregularity(spec.design, spec.options):
        raise InputError(
            f"dynamic=True follows the same units on one map through every period, but {reason}. "
            "Keep the units that are complete, or leave dynamic= out."
        )
    if spec.terms or not spec.reducible:
        raise InputError(
            "dynamic=True takes no random effects or fields, which the first responses would "
            "depend on, and with spatial errors only the effects of units and periods. Use "
            'effects="unit", and write other factors into the formula as C(...).'
        )
    if spec.absorbed and (units := spec.absorbed.with_role("unit", "direct")):
        warn(
            f"With absorb= for {units.name}, rho_time is biased down by about (1 + rho_time) / "
            'periods, and its interval seldom covers. effects="unit" removes that bias.'
        )


def _note_missing_slopes(spec: Spec) -> None:
    design = spec.design
    for call in term_calls(design.formula):
        if call.by is not None and not contains_columns(
            design.x, design.frame[[call.by]].to_numpy(float)
        ):
            warn(
                f"{call.text} is how the slope of {call.by} departs from its average, which the "
                f"formula takes as 0. Add + {call.by} to estimate it."
            )


def _require_nested(design: Design, options: Options) -> None:
    within = options.lag or options.errors != "iid" or options.per_group or options.group_weights
    if options.within_groups and within and innermost(design.groups) is None:
        names = " and ".join(dict.fromkeys(grouping.name for grouping in design.groups))
        raise InputError(
            f"The groups of {names} are crossed, so none is innermost or outermost, as errors=, "
            "per_group= and group_weights= need. If labels repeat within an outer group, write "
            "(1 | outer / inner). For errors over the whole map, use bayespar.Model."
        )


def _require_distinct(spec: Spec) -> None:
    effects = pd.Index([f"{own} | {g.name}" for g in spec.design.groups for own in g.names])
    if effects.has_duplicates:
        raise InputError(
            f"Two terms give the same effect, {examples(effects[effects.duplicated()])}, so the "
            "data cannot tell them apart. Remove the repeated group effect, or write "
            "(0 + x | group) for a slope alone."
        )
    names = pd.Index(spec.names)
    if not len(names):
        raise InputError("The formula has nothing to estimate. Add a term, such as 1.")
    if names.has_duplicates:
        raise InputError(
            f"{examples(names[names.duplicated()])} would name two parameters. Rename that column, "
            "or remove the repeated term."
        )


def _require_replicates(spec: Spec) -> None:
    design = spec.design
    uneven = np.ptp(design.case_weights) > 0 or (spec.dependence.errors.size and not spec.groups)
    for term in spec.terms:
        if not term.structured and not uneven and (term.z == 1).all():
            _require_noise_apart(spec, term)
        if term.grouping is None:
            continue
        sizes = np.bincount(term.grouping.codes[spec.seen], minlength=len(term.grouping.levels))
        few = sizes <= sum(len(g.names) for g in design.groups if g.name == term.name)
        if few.all() and not (uneven or term.between.size):
            raise InputError(
                f"No group of {term.name} has more units than effects, so the effects cannot be "
                "told from the errors. Use fewer effects, or larger groups."
            )
        if few.any() and spec.variance_of.any() and term is spec.terms[0]:
            raise InputError(
                f"The groups {examples(term.grouping.levels[few])} have no more units than "
                "effects, so they cannot have a variance of their own. Leave them out, or "
                '"sigma2" out of per_group.'
            )


def _require_noise_apart(spec: Spec, term: Term) -> None:
    if term.independent and np.bincount(term.codes[spec.seen]).max() == 1:
        raise InputError(
            f"With one Gaussian response for each unit, the independent part of {term.name} cannot "
            f"be told from the errors. Use {term.name.replace('bym2', 'icar', 1)}: with the "
            "errors, it is the same model."
        )


def require_information(spec: Spec) -> np.ndarray:
    """Refuse a Gaussian response that leaves nothing to estimate. Simulating needs no response.

    Returns the columns that it checked: for a complete response, `Dependence.columns`.
    """
    design, count = spec.design, len(spec.names) - 1
    rest = np.nan_to_num(design.y - design.offset)[:, None]
    if spec.complete:
        columns = spec.dependence.columns(design.x, design.y, design.offset)
    else:
        columns = spec.within(np.column_stack([design.x, rest]))[spec.seen]
    if spec.absorbed is not None:
        count += spec.absorbed.count()
        if vanished(columns[:, -1:], rest[spec.seen]).any():
            raise InputError(
                f"The absorbed effects fit {design.response} perfectly, so its likelihood has no "
                "maximum. Use a response that varies within their levels."
            )
    require_noise(columns, design.response, count)
    return columns
