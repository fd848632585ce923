"""`Model.predict`, and predictions of units that a fit never saw."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespar._analysis import normals
from bayespar._analysis.expectations import expected_responses, kinds_of
from bayespar._analysis.forecasts import Forecast
from bayespar._analysis.lattice_rows import (
    changed_rows,
    changed_terms,
    lattice_rows,
    refuse_changed,
)
from bayespar._analysis.new_rows import NewRows
from bayespar._analysis.panel_rows import with_new_rows
from bayespar._analysis.predictors import KINDS, LatticeRows, lattice_predictions
from bayespar._analysis.rates import held_out_counts, rate_predictions
from bayespar._analysis.uncertainty import COLUMNS, Normal, Uncertainty
from bayespar._errors import InputError, choose, examples, warn
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.nuts import Settings
from bayespar._estimate.panels import leave_one_out_refusal
from bayespar._likelihood import MarginalLikelihood
from bayespar._spec.spec import Spec

_OF_NEW_UNITS = ("weights", "error_weights", "durbin_weights", "coords", "case_weights")


def _kinds(spec: Spec, has_data: bool) -> tuple[str, ...]:
    if spec.shocks is not None:
        return kinds_of(spec)
    if spec.family is not None:
        return ("change",)
    if spec.design.dynamic:
        return ("conditional", "mean") if has_data else ("fitted",)
    if spec.absorbed is not None:
        return ("conditional", "group", *["fitted"] * (not has_data), "change")
    if spec.reducible:
        return KINDS
    whole_map = ["mean"] * (spec.groups is None)
    return ("conditional", "group", "trend", *["fitted"] * (not has_data), *whole_map, "change")


def _check_options(spec: Spec, kind: str, has_data: bool, options: Mapping[str, object]) -> None:
    if spec.shocks is not None and kind in set(KINDS) - set(_kinds(spec, has_data)):
        raise InputError(
            f'kind="{kind}" is not available for family="{spec.options.family}". Use "mean" for '
            "E[y], or simulate() for new responses. A posterior's posterior_predictive draws "
            "each response given the others."
        )
    choose("kind", kind, _kinds(spec, has_data))
    own = {"error_weights": spec.options.error_weights, "coords": spec.options.points}
    own["durbin_weights"] = spec.design.durbin_weights
    for name in options:
        choose("option", name, _OF_NEW_UNITS)
        if not has_data or kind == "change":
            raise InputError(
                f"{name}= describes new units. Pass their rows as data, or leave it out."
            )
        if options[name] is not None and own.get(name, True) is None:
            raise InputError(f"This model was built without {name}. Leave {name}= out.")
    if kind == "change" and not has_data:
        raise InputError('kind="change" needs the changed rows. Pass them as data.')


def predict(
    estimator: Estimator,
    known: Callable[[bool], Uncertainty],
    data: pd.DataFrame | None,
    id: str | None,
    kind: str | None,
    alpha: float,
    options: dict[str, Any],
) -> pd.DataFrame:
    """`known` gives what the result says of the parameters; if asked, with t intervals."""
    spec, design = estimator.spec, estimator.spec.design
    if spec.family is not None and spec.shocks is None and kind != "change":
        threshold, seed = options.pop("threshold", None), options.pop("random_seed", 0)
        if unknown := [*options, *["kind"] * (kind is not None)]:
            raise InputError(
                f'{examples(unknown)} has no meaning for family="{spec.family.name}". Its '
                "predictions take alpha, id, threshold and random_seed. To predict a new place, "
                "fit with its response missing."
            )
        if data is not None and design.panel is not None:
            raise InputError(
                "To predict new rows of a panel of counts, fit with them and a missing response."
            )
        rows = None if data is None else NewRows(data, id)
        rng = Settings(random_seed=seed).generator()
        return rate_predictions(estimator, known(False), rows, alpha, threshold, rng)
    kind = _kinds(spec, data is not None)[0] if kind is None else kind
    _check_options(spec, kind, data is not None, options)
    rows, ids = None if data is None else NewRows(data, id, **options), design.ids
    if spec.shocks is not None:
        return expected_responses(estimator, known(False), rows, kind, alpha)
    if rows is not None and design.dynamic:
        return _forecasts(spec, rows, known(False), kind, alpha)
    wider, chosen = None, np.arange(len(ids))
    if rows is not None and kind != "change" and (design.panel or spec.absorbed):
        frame, chosen = design.read_rows(rows.data, rows.id)
        if (new := chosen < 0).any() or not (spec.plain or kind == "mean"):
            refuse_changed(changed_terms(design, frame, chosen))
            ids = frame.index[new] if new.any() else frame.index
            if new.any() and kind == "fitted":
                raise InputError('kind="fitted" is for fitted rows. Use kind="conditional".')
            if new.any():
                noisy = kind in ("conditional", "marginal")
                wider = with_new_rows(spec, rows, frame, new, noisy)
                chosen = len(design.y) + np.arange(len(ids))
            rows = None
    if spec.plain or kind in ("mean", "change"):
        units = LatticeRows.of(wider or spec, chosen)
        if rows is not None:
            units, ids = (
                (changed_rows(spec, rows), ids)
                if kind == "change"
                else lattice_rows(spec, rows, kind)
            )
        table = lattice_predictions(
            spec, units, known(spec.plain and kind != "change"), kind, alpha
        )
    else:
        if rows is not None:
            normal, ids = normals.new_rows(estimator.marginal, rows, kind)
        elif kind == "fitted":
            normal = normals.fitted_values(estimator.likelihood)
        elif wider is not None:
            normal = normals.own_rows(MarginalLikelihood(wider), kind, chosen)
            normal = normals.carried(normal, spec, wider)
        else:
            _require_others(spec, kind, chosen)
            normal = normals.own_rows(estimator.marginal, kind, chosen)
        table = averaged(spec, normal, known(False), alpha)
        table.attrs["kind"] = kind
    if data is None:
        table.attrs["mspe"] = float(np.nanmean((design.y - table["mean"].to_numpy()) ** 2))
    return table.set_axis(ids)


def _require_others(spec: Spec, kind: str, rows: np.ndarray) -> None:
    if (
        kind == "conditional"
        and np.isin(rows, spec.seen).any()
        and (reason := leave_one_out_refusal(spec))
    ):
        raise InputError(
            f'Each row cannot be predicted from the others. {reason} Or use kind="fitted".'
        )


def _forecasts(
    spec: Spec, rows: NewRows, known: Uncertainty, kind: str, alpha: float
) -> pd.DataFrame:
    if given := [name for name in _OF_NEW_UNITS if getattr(rows, name) is not None]:
        raise InputError(f"A forecast keeps the fitted units as they are. Leave {given[0]}= out.")
    frame = spec.design.read_rows(rows.data, rows.id)[0]
    normal, probes = Forecast(spec, frame).normal(known.points.mean(axis=0), kind == "conditional")
    table = averaged(spec, normal, known, alpha)
    table.attrs |= {"kind": kind, "error": (2 * probes) ** -0.5 if probes else 0.0}
    return table.set_axis(frame.index)


def averaged(spec: Spec, normal: Normal, known: Uncertainty, alpha: float) -> pd.DataFrame:
    """`COLUMNS`, with what is unknown of the parameters carried through."""
    try:
        table = pd.DataFrame(known.average(normal, alpha), columns=list(COLUMNS))
    except np.linalg.LinAlgError:
        raise InputError(
            "With the new units' links, rho lies outside the region in which the model is valid. "
            'Use a scale that keeps the range of rho, such as "row".'
        ) from None
    if known.unknown(list(range(len(spec.design.names)))):
        warn("The fit lacks valid standard errors, so these have no intervals. Use sample().")
        table[list(COLUMNS[1:])] = np.nan
    table.attrs = {"alpha": alpha, "uncertainty": known.description}
    return table


def held_out(
    spec: Spec, hidden: np.ndarray, fitted: Callable[[Spec], Uncertainty], alpha: float
) -> pd.DataFrame:
    """`COLUMNS` and the response's `log_density`, for the masked units that have one.

    `fitted` fits a model. A complete Gaussian one is cut to the other units, as a user with only
    those would fit it. In any other, a unit without a response keeps its place.
    """
    design, units = spec.design, spec.seen[(hidden & ~spec.censored)[spec.seen]]
    if design.dynamic:
        raise InputError(str(leave_one_out_refusal(spec)))
    if spec.shocks is not None:
        raise InputError(
            f'Cross-validation is not available for family="{spec.options.family}". Compare '
            "posteriors by leave-one-out, with bayespar.compare."
        )
    y, blind = design.y[units], spec.with_response(np.where(hidden, np.nan, design.y))
    if spec.family is not None:
        return held_out_counts(spec, blind, fitted(blind), units, alpha).set_axis(design.ids[units])
    cut = spec.complete and design.panel is None and spec.absorbed is None
    smaller = spec.subset(~hidden) if cut else blind
    known = fitted(smaller)
    if smaller.reducible:
        rows = replace(LatticeRows.of(spec, units), y=blind.design.y)
        table = lattice_predictions(smaller, rows, known, "conditional", alpha)
    else:
        normal = normals.given_the_others(MarginalLikelihood(blind), units)
        table = averaged(smaller, normals.carried(normal, smaller, blind), known, alpha)
    z = (y - table["mean"]) / table["sd"]
    table["log_density"] = -0.5 * (np.log(2 * np.pi * table["sd"] ** 2) + z**2)
    return table.set_axis(design.ids[units])
