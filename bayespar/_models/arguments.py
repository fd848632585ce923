"""From a model's arguments to its design and its options."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespar._design import Design, build_design
from bayespar._design.calls import on_map, term_calls
from bayespar._design.places import names_columns, panel_points, points_by_id, unit_points
from bayespar._design.rows import require_column, unit_ids, with_index_columns
from bayespar._errors import InputError, choose, examples
from bayespar._logdet import METHODS
from bayespar._models.panels import PanelReader
from bayespar._spec.families import FAMILIES, check_family, has_shocks
from bayespar._spec.options import FIXED_EFFECTS, Options
from bayespar._weights import Points, Weights, align
from bayespar._weights.ids import match
from bayespar._weights.named import Named, are_several, each_of


def read_design(
    formula: str,
    data: pd.DataFrame,
    weights: object,
    options: Options,
    *,
    missing: str,
    keep: Sequence[str] = (),
    lagged: bool = False,
    panel: PanelReader | None = None,
    **arguments: Any,
) -> tuple[Design, Options]:
    """The design, and the options with the weights of any fields. `arguments` are `build_design`'s.

    The weights are matched to the rows, unless only fields use them. `lagged` says that the terms
    will be lagged later.
    """
    choose("logdet", options.logdet, METHODS)
    choose("missing", missing, ("raise", "drop", "integrate"))
    trials, table = check_family(options.family, options.trials), with_index_columns(data)
    for name in trials:
        require_column(table, name, "trials")
    for name in options.absorb:
        require_column(table, name, "absorb")
    for call in term_calls(formula):
        for name in call.columns:
            require_column(table, name, f"{call.kind}()")
    bounds = [end for end in options.censored or () if isinstance(end, str)]
    for name in bounds:
        require_column(table, name, "censored")
    if options.family != "gaussian" and not (
        isinstance(options.covariance, str) and options.covariance == "general"
    ):
        raise InputError('covariance= is for family="gaussian". Leave it out, or write (x || g).')
    if are_several(weights) and (options.within_groups or lagged or on_map(formula)):
        raise InputError(
            "Several weights serve a lag or errors over the whole map, and no field or Multilevel. "
            "Give one matrix, or use Model with terms such as (1 | group)."
        )
    if fields := on_map(formula):
        if weights is None:
            raise InputError(f"{fields[0].text} needs weights. Build them with bayespar.Weights.")
        options = replace(options, unit_weights=each_of(weights))
        lagged = (
            lagged or bool(panel and panel.dynamic) or arguments.get("durbin") not in (False, None)
        )
        weights = options.unit_weights if options.lag or options.errors != "iid" or lagged else None
    arguments |= {
        "missing": "drop" if missing == "drop" else "raise",
        "keep": [*trials, *keep, *options.absorb],
        "optional": bounds,
        "zero_exposure": options.family in FAMILIES and FAMILIES[options.family].link == "log",
        "unobserved": options.family not in ("gaussian", "student") or missing == "integrate",
    }
    if panel is None:
        design = build_design(formula, data, weights, **arguments)
    else:
        design = panel.design(formula, weights, **arguments)
    if options.absorb or options.effects in FIXED_EFFECTS:
        design = design.without_intercept()
    return design, replace(options, covariance=copy.deepcopy(options.covariance))


def with_places(
    design: Design,
    options: Options,
    data: pd.DataFrame,
    id: str | None,
    coords: Any,
    geographic: bool | None,
    panel: PanelReader | None,
) -> Options:
    """The options, with the places that a DCAR's directions need."""
    ids = unit_ids(data, id) if panel is None else panel.pairs
    calls = [call for call in on_map(design.formula) if call.kind == "dcar"]
    if options.errors == "dcar":
        if design.panel is None:
            points = unit_points(coords, geographic, data, ids, design.ids)
        else:
            points = panel_points(coords, geographic, data, ids, design.panel)
        options = replace(
            options, points=points, coords=list(coords) if names_columns(coords) else None
        )
    if not calls or options.unit_weights is None:
        return options
    if coords is not None and not names_columns(coords):
        return replace(options, unit_points=points_by_id(coords, geographic, options.unit_weights))
    rows = unit_points(coords, geographic, data, ids, design.ids)
    units = design.frame[calls[0].column]
    return replace(options, unit_points=_mean_places(rows, units, options.unit_weights))


def _mean_places(rows: Points, units: pd.Series, weights: Weights) -> Points:
    """Each of the weights' units lies at the mean of its rows' places."""
    codes, labels = pd.factorize(np.asarray(units))
    places = match(weights.ids, pd.Index(labels))[codes]
    xy = pd.DataFrame(rows.xy).groupby(places).mean().reindex(range(weights.n))
    if len(empty := weights.ids[xy[0].isna()]):
        raise InputError(
            f"dcar({units.name}) needs every unit's place, and {examples(empty, len(empty))} have "
            "no rows to give theirs. Pass coords= as a table of points indexed by the weights' ids."
        )
    return Points(xy.to_numpy(), weights.ids, rows.geographic)


def matched_error_weights(
    given: object, design: Design, data: pd.DataFrame, id: str | None, panel: PanelReader | None
) -> Weights:
    if panel is not None and design.panel is not None:
        return panel.others(given, design.panel)
    weights = each_of(given, lambda own: align(own, unit_ids(data, id), data))
    return weights.subset(design.ids) if len(design.dropped) else weights


def require_consistent(
    name: str, formula: str, options: Options, weights: object, **given: object
) -> None:
    """Refuse a missing argument of `Model`, or one of those `given` that would have no effect."""
    choose("lag", options.lag, (False, True))
    choose("errors", options.errors, ("iid", "sar", "car", "dcar", "sma"))
    check_family(options.family, options.trials)
    counts = options.family != "gaussian" and not has_shocks(options.family)
    if counts and (options.lag or options.errors == "sma"):
        own = name if name != "Model" else "A lag" if options.lag else 'errors="sma"'
        raise InputError(
            f'{own} has no form for family="{options.family}", which needs a latent field. Use '
            "SpatialError, CAR or DCAR, with durbin=True for the neighbours' terms."
            + ' For a lag of a binary response, use family="probit".'
            * (options.family == "bernoulli" and options.lag)
        )
    if options.lag and options.errors not in ("iid", "sar"):
        raise InputError(
            f'lag=True takes errors="iid" or "sar", not "{options.errors}". For a CAR or DCAR '
            "beside a lag, add a term such as car(area)."
        )
    if weights is None and (options.lag or options.errors != "iid"):
        raise InputError(f"{name} needs weights. Build them with bayespar.Weights.")
    if given.pop("error_weights") is not None and not (options.lag and options.errors == "sar"):
        raise InputError(
            "error_weights= is for the errors of a model with a lag (SAC). Leave it out."
        )
    sectors = {key: options.changed().get(key) for key in ("directions", "rotation", "region")}
    directional = options.errors == "dcar" or any(call.kind == "dcar" for call in on_map(formula))
    if not directional and (idle := [key for key, v in (given | sectors).items() if v is not None]):
        raise InputError(f"{idle[0]}= is for a DCAR or a dcar() term. Leave it out.")


def require_use_of_several(design: Design, options: Options) -> None:
    """Refuse `durbin_weights`, or a dict of weights, where the model has no place for them."""
    if design.durbin_weights is not None and not design.lagged:
        raise InputError("durbin_weights= lags the terms that durbin= names. Pass durbin=True.")
    if design.durbin_weights is not None and design.dynamic:
        raise InputError("dynamic=True follows one map. Leave durbin_weights= out.")
    of_errors = options.error_weights or design.weights
    if not (isinstance(design.weights, Named) or isinstance(of_errors, Named)):
        return
    if options.errors not in ("iid", "sar") or not (options.lag or options.errors == "sar"):
        raise InputError(
            'Several weights are for a lag or for errors="sar", which give each its own rho. '
            "Give this model one matrix."
        )
    if options.family in FAMILIES and not has_shocks(options.family):
        raise InputError(f'family="{options.family}" takes one matrix for its field. Give one.')
    if design.dynamic or (options.effects == "kkp" and isinstance(of_errors, Named)):
        given = "dynamic=True" if design.dynamic else 'effects="kkp"'
        raise InputError(f"{given} follows one map. Give one matrix, or leave it out.")
