"""What a disease map publishes: rate ratios, and each row's relative risk."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespar._analysis.linear_predictor import Source, block_height, eta_source, fitted_source
from bayespar._analysis.normals import Predictor
from bayespar._analysis.uncertainty import Estimated, Uncertainty
from bayespar._design.calls import on_map
from bayespar._errors import InputError, examples, warn
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.lazy import unit_blocks
from bayespar._spec.families import Family
from bayespar._spec.spec import FIELD, Spec


def _family(spec: Spec, what: str) -> Family:
    if spec.shocks is not None:
        raise InputError(
            f'{what} need a log or logit link, which family="{spec.shocks.name}" lacks. Use '
            "impacts() or predict()."
        )
    if spec.family is None:
        raise InputError(
            f"{what} are for counts and binary responses. Use predict or term_effects."
        )
    return spec.family


def _positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name}={value!r} must be a positive number.")
    return float(value)


def _slopes(known: Uncertainty, columns: list[int], alpha: float) -> np.ndarray:
    """The estimate or the median, and the interval, (3, columns)."""
    levels = np.array([0.5, alpha / 2, 1 - alpha / 2])
    if isinstance(known, Estimated):
        return known.points[:, columns] + np.outer(
            ndtri(levels), np.sqrt(np.diag(known.cov))[columns]
        )
    return np.quantile(known.points[:, columns], levels, axis=0)


def rate_ratios(
    spec: Spec, known: Uncertainty, alpha: float, per: Mapping[str, float] | None
) -> pd.DataFrame:
    """The table of `Model.rate_ratios`."""
    family, names = _family(spec, "Rate ratios"), spec.design.names
    lines = {term.curve.column for term in spec.terms if term.curve is not None}
    columns = [j for j, name in enumerate(names) if name != "Intercept" and j not in lines]
    index = pd.Index([names[j] for j in columns], name="term")
    if per is not None and (not isinstance(per, Mapping) or not set(per) <= set(index)):
        raise InputError(
            f"per= must give a step for some of {examples(index, most=12)}, as a dict."
        )
    steps = np.array([_positive(f"per[{name!r}]", (per or {}).get(name, 1)) for name in index])
    table = pd.DataFrame({"per": steps}, index)
    table[["ratio", "lower", "upper"]] = np.exp(_slopes(known, columns, alpha) * steps).T
    fields = {FIELD, *(call.name for call in on_map(spec.design.formula))}
    rest = tuple(t for t in spec.terms if t.grouping is not None or t.name not in fields)
    if len(rest) < len(spec.terms) and columns:
        labels = [f"without_field{end}" for end in ("", "_lower", "_upper")]
        table[labels] = np.exp(_without_field(replace(spec, terms=rest), columns, alpha) * steps).T
    table.attrs = {"alpha": alpha, "scale": "rate" if family.link == "log" else "odds"}
    return table


def _without_field(spec: Spec, columns: list[int], alpha: float) -> np.ndarray:
    try:
        if (found := Estimator(spec).maximum).converged:
            return _slopes(Estimated(found.params, found.cov), columns, alpha)
        reason = "The optimiser did not converge."
    except InputError as error:
        reason = str(error)
    warn(f"The model could not be fitted without its field. {reason}")
    return np.full((3, len(columns)), np.nan)


def _overall_rate(spec: Spec, family: Family, known: Uncertainty) -> float:
    """The events over the exposure or the trials, among the rows that have a response."""
    counts = spec.counts[spec.seen]
    sizes = np.exp(spec.design.offset[spec.seen]) if family.link == "log" else counts.trials
    at_risk = 1 - np.mean(family.extras(known.points).inflation)
    if not (rate := counts.typical.sum() / sizes.sum() / at_risk) > 0:
        raise InputError("There are no events, so risks have no overall rate. Pass reference=.")
    return float(rate)


def relative_risks(
    estimator: Estimator,
    known: Uncertainty,
    alpha: float,
    threshold: float,
    reference: float | None,
) -> pd.DataFrame:
    """The table of `Model.relative_risks`."""
    spec, threshold = estimator.spec, _positive("threshold", threshold)
    family, design, count = _family(spec, "Relative risks"), spec.design, len(spec.design.y)
    rate = (
        _overall_rate(spec, family, known)
        if reference is None
        else _positive("reference", reference)
    )

    def columns(name: str, source: Source, scale: Family, unit: float) -> pd.DataFrame:
        most = np.inf if scale.link == "log" else 1.0
        limit, parts = scale.predictor(min(threshold * unit, most)), []
        for eta in map(source, unit_blocks(count, block_height(known))):
            parts.append(np.column_stack([eta.summary(alpha, scale.rate) / unit, eta.above(limit)]))
        labels = [name, *(f"{name}_{end}" for end in ("sd", "lower", "upper", "exceedance"))]
        return pd.DataFrame(np.vstack(parts), design.ids, labels)

    offset = design.offset if family.link == "logit" else np.zeros(count)
    table = columns("risk", fitted_source(estimator, known, offset), family, rate)
    # An intercept's column is all ones. Any other column of a term is a covariate's.
    levels = [replace(term, z=term.z * (term.z == 1).all(axis=0)) for term in spec.terms]
    if any(term.z.any() for term in levels):
        rows = Predictor(np.zeros(design.x.shape), np.zeros(count), levels)
        source = eta_source(estimator, known, rows, centred=True)
        table = table.join(columns("adjusted", source, replace(family, link="log"), 1.0))
    table.attrs = {"alpha": alpha, "threshold": threshold, "reference": rate}
    return table
