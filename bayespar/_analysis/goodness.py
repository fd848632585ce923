"""How much of the response the terms explain, and how much of each other. Nothing is solved."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespar._design import Design
from bayespar._errors import InputError
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.fit import Estimate
from bayespar._spec.spec import Spec


class RSquared(NamedTuple):
    """Each is NaN where it does not apply. `facts` holds the summary's line, if there is one."""

    ordinary: float = np.nan
    adjusted: float = np.nan
    pseudo: float = np.nan
    facts: tuple[tuple[str, str], ...] = ()


def term_columns(design: Design) -> dict[str, Sequence[int]]:
    """The columns of each term, of each term's spatial lag, and of anything else in X."""
    found: dict[str, Sequence[int]] = {name: own for name, own in design.terms.items() if own}
    position = {name: j for j, name in enumerate(design.names)}
    taken = {j for own in found.values() for j in own}
    for term, own in list(found.items()):
        lags = [position.get(f"W.{design.names[j]}") for j in own]
        if all(j is not None and j not in taken for j in lags):
            found[f"W.{term}"] = [j for j in lags if j is not None]
    taken = {j for own in found.values() for j in own}
    return found | {name: (j,) for name, j in position.items() if j not in taken}


def _centred(spec: Spec, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Columns less their absorbed effects, or else their means, times the weights' roots."""
    if spec.absorbed is not None:
        values = spec.absorbed.within(weights)(values)
    else:
        values = values - weights @ values / weights.sum()
    return np.sqrt(weights)[:, None] * values


def _has_constant(spec: Spec, weights: np.ndarray) -> bool:
    """Whether the model holds a constant, by name or as a sum of its columns."""
    if spec.absorbed is not None or "Intercept" in spec.design.names:
        return True
    root = np.sqrt(weights)
    basis = np.linalg.qr(root[:, None] * spec.design.x).Q
    return bool(np.linalg.norm(root - basis @ (root @ basis)) < 1e-9 * np.linalg.norm(root))


def _seen_weights(spec: Spec) -> np.ndarray:
    weights = np.zeros(len(spec.design.y))
    weights[spec.seen] = spec.design.case_weights[spec.seen]
    return weights


def r_squared(estimator: Estimator, estimate: Estimate, method: str) -> RSquared:
    """1 - SSE / SST for least squares, and elsewhere a squared correlation with the response."""
    spec = estimator.spec
    design, params, weights = spec.design, estimate.params, _seen_weights(spec)
    within = ", within the fixed effects" * (spec.absorbed is not None)
    bare = not (spec.dependence.size or spec.terms)
    trend = spec.trend(params)
    if spec.family is not None:
        if not bare or spec.censored.any():
            return RSquared()
        fitted, what = design.y - estimator.likelihood.residuals(params), "its fitted mean"
    elif bare and not spec.adjusted and method in ("ml", "reml") and not estimate.fixed:
        return _of_least_squares(spec, trend, weights, within)
    elif spec.lag is None:
        fitted, what = trend, "X beta"
    elif spec.complete:
        fitted = trend + design.y - spec.dependence.filter(spec.split(params)[1], design.y)
        what = "X beta + rho W y"
    else:
        return RSquared()
    pair = np.where(weights[:, None] > 0, np.column_stack([design.y, fitted]), 0)
    centred = _centred(spec, pair, weights)
    squares = np.sum(centred**2, axis=0)
    if not (squares > 1e-24 * (weights @ pair**2)).all():
        return RSquared()
    value = float((centred[:, 0] @ centred[:, 1]) ** 2 / squares.prod())
    text = f"{value:.4f}, the squared correlation of the response with {what}{within}"
    text += ", leaving out random effects and curves" * bool(spec.terms)
    return RSquared(pseudo=value, facts=(("Pseudo R-squared", text),))


def _of_least_squares(spec: Spec, trend: np.ndarray, weights: np.ndarray, within: str) -> RSquared:
    design, constant = spec.design, _has_constant(spec, weights)
    pair = np.column_stack([design.y - trend, design.y - design.offset])
    pair = np.where(weights[:, None] > 0, pair, 0)
    pair = _centred(spec, pair, weights) if constant else np.sqrt(weights)[:, None] * pair
    left, total = np.sum(pair**2, axis=0)
    effects = spec.absorbed.count("direct", "contrasts", "flat") if spec.absorbed else 0
    free = len(spec.seen) - effects
    total_df, left_df = free - (constant and not effects), free - len(design.names)
    if left_df in (0, total_df):
        return RSquared()
    value, adjusted = 1 - left / total, 1 - left / left_df / (total / total_df)
    text = f"{value:.4f}, adjusted {adjusted:.4f}{within}"
    text += ", uncentred as there is no intercept" * (not constant)
    return RSquared(float(value), float(adjusted), facts=(("R-squared", text),))


def variance_inflation(spec: Spec) -> pd.DataFrame:
    """|C_jj| |(C^-1)_jj| for each term j, where C holds the correlations of the columns of X."""
    design, weights = spec.design, _seen_weights(spec)
    kept = [j for j, name in enumerate(design.names) if name != "Intercept"]
    if not kept:
        raise InputError("The model has no terms that could be collinear. Add some to the formula.")
    x = design.x[:, kept]
    centred = spec.absorbed is not None or len(kept) < len(design.names)
    x = _centred(spec, x, weights) if centred else np.sqrt(weights)[:, None] * x
    root = np.linalg.qr(x / np.linalg.norm(x, axis=0), mode="r")
    inverse, rows = np.linalg.inv(root), {}
    for name, own in term_columns(design).items():
        if at := [kept.index(j) for j in own if j in kept]:
            parts = (np.linalg.qr(part, mode="r") for part in (root[:, at], inverse[at].T))
            log_root = sum(np.log(np.abs(np.diag(part))).sum() for part in parts)
            rows[name] = np.exp(2 * log_root), len(at), np.exp(log_root / len(at))
    table = pd.DataFrame.from_dict(rows, "index", columns=["vif", "df", "se_factor"])
    return table.rename_axis(index="term", columns=None if centred else "uncentred")
