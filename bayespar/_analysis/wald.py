"""Wald tests and linear combinations, on whatever covariance a fit has."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import qr, solve_triangular
from scipy.special import chdtrc, ndtr

from bayespar._analysis.goodness import term_columns
from bayespar._analysis.linear_text import Expression, read_chains
from bayespar._errors import InputError, examples, warn
from bayespar._estimate.fit import Estimate
from bayespar._spec.spec import Spec

_SINGULAR = 1e-12
"""The least eigenvalue of the restrictions' covariance, on the scale of correlations."""


def _read(spec: Spec, text: str | Sequence[str]) -> list[list[Expression]]:
    """A term, or a vector such as delta, stands for all its parameters."""
    known: dict[str, Sequence[int]] = {name: (j,) for j, name in enumerate(spec.names)}
    vectors = {name: range(at.start, at.stop) for name, at in list(spec.places.items())[1:]}
    for name, own in (term_columns(spec.design) | vectors).items():
        if len(own):
            known.setdefault(name, own)
    return read_chains(text, known, len(spec.names))


def _on_estimated(
    spec: Spec, estimate: Estimate, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the estimated parameters in the rows, and the rows in those alone.

    Fixed ones join the constant, and any without a valid standard error are refused.
    """
    names, used = np.array(spec.names), rows[:, :-1].any(axis=0)
    if not rows[:, :-1].any(axis=1).all():
        raise InputError("One of the expressions depends on no parameter. Correct or remove it.")
    fixed = used & np.isin(names, estimate.fixed)
    free = np.flatnonzero(used & ~fixed)
    if len(lacking := free[~np.isfinite(np.diag(estimate.cov)[free])]):
        cause = " ".join(estimate.warnings) or "It lies on a bound, or is not identified."
        raise InputError(
            f"There is no valid standard error for {examples(names[lacking])}. {cause}"
        )
    if not rows[:, free].any(axis=1).all():
        raise InputError(
            f"{examples(names[fixed])} was fixed, not estimated, so it has no standard error. "
            "Fit again without fixed=."
        )
    if fixed.any():
        warn(f"{examples(names[fixed])} was fixed, and counts here as a known number.")
    if not estimate.converged:
        warn("The fit did not converge, so do not trust this result.")
    for name, at in spec.places.items():
        for message in estimate.warnings:
            if used[at].any() and message.startswith(f"{name} lies against the bound"):
                warn(message)
    constant = rows[:, -1] + rows[:, :-1][:, fixed] @ estimate.params[fixed]
    return free, np.column_stack([rows[:, free], constant])


def _nulls_on_bounds(spec: Spec, free: np.ndarray, rows: np.ndarray) -> list[str]:
    """The variances and shares that the equations hold at, or past, an end of their range."""
    inverse = np.linalg.pinv(rows[:, :-1])
    values, determined = -inverse @ rows[:, -1], np.diag(inverse @ rows[:, :-1]) > 1 - 1e-12
    rounding = 1e-12 * np.abs(inverse) @ np.abs(rows[:, -1])
    found = []
    for j, value, error in zip(*(own[determined] for own in (free, values, rounding)), strict=True):
        name = spec.names[j]
        share = name in spec.shares
        variance = j >= len(spec.design.names) and name.startswith(("sigma2", "var[", "dispersion"))
        if ((share or variance) and value <= error) or (share and value >= 1 - error):
            found.append(name)
    return found


def _independent(rows: np.ndarray) -> np.ndarray:
    """The equations, less those that follow from the others."""
    rows = rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
    left = rows[:, :-1] / np.abs(rows[:, :-1]).max(axis=0)
    kept = qr(left.T, pivoting=True)[2][: np.linalg.matrix_rank(left)]
    implied = np.linalg.lstsq(left[kept].T, left.T)[0].T @ rows[kept, -1]
    if (np.abs(implied - rows[:, -1]) > 1e-9 * np.abs(rows[:, -1]).max()).any():
        raise InputError("The restrictions contradict each other. Remove one of them.")
    return rows[kept]


def wald_test(spec: Spec, estimate: Estimate, hypothesis: str | Sequence[str]) -> pd.Series:
    """(R b - r)' (R V R')^-1 (R b - r), against chi-squared on the rank of R."""
    chains = _read(spec, hypothesis)
    zero = Expression("0", np.zeros((1, len(spec.names) + 1)))
    chains = [chain if len(chain) > 1 else [*chain, zero] for chain in chains]
    rows = np.vstack([a.rows - b.rows for chain in chains for a, b in pairwise(chain)])
    free, rows = _on_estimated(spec, estimate, rows)
    rows = _independent(rows)
    if ends := _nulls_on_bounds(spec, free, rows):
        raise InputError(
            f"The hypothesis puts {examples(ends)} on or past the bound of its range, where a Wald "
            "test does not hold. Use profile_intervals, or compare() the fit with one without it."
        )
    cov, df = estimate.cov[np.ix_(free, free)], len(rows)
    sd = np.sqrt(np.diag(cov))
    # Solving each equation for one parameter keeps parameters of very unlike sizes apart.
    turn, upper, order = qr(rows[:, :-1] * sd, pivoting=True)
    constants, solved = (solve_triangular(upper[:, :df], a) for a in (rows[:, -1] @ turn, upper))
    gaps = solved @ (estimate.params[free] / sd)[order] + constants
    correlation = (cov / np.outer(sd, sd))[np.ix_(order, order)]
    variances, axes = np.linalg.eigh(solved @ correlation @ solved.T)
    if not variances[0] > _SINGULAR:
        raise InputError(
            "The covariance of these restrictions is singular, as it is with fewer clusters than "
            "restrictions or with almost collinear terms. Test fewer, or centre the terms."
        )
    statistic = float(np.sum((gaps @ axes) ** 2 / variances))
    null = ", ".join(" = ".join(side.text for side in chain) for chain in chains)
    found = {"statistic": statistic, "df": df, "pvalue": float(chdtrc(df, statistic)), "null": null}
    return pd.Series(found, name="Wald")


def linear_combinations(
    spec: Spec, estimate: Estimate, expressions: str | Sequence[str], width: float
) -> pd.DataFrame:
    """c' b + constant, with the variance c' V c and an interval of `width` standard errors."""
    chains = _read(spec, expressions)
    for first, *others in chains:
        if others:
            raise InputError("A combination has no = sign. Write a - b, or use wald_test.")
        if len(first.rows) > 1:
            raise InputError(
                f"{first.text} holds a name that stands for several parameters. Name one of them, "
                "as in fit.params, or test them all with wald_test."
            )
    free, rows = _on_estimated(spec, estimate, np.vstack([chain[0].rows for chain in chains]))
    values, weights = rows @ np.append(estimate.params[free], 1), rows[:, :-1]
    cov = estimate.cov[np.ix_(free, free)]
    variances = np.sum(weights @ cov * weights, axis=1)
    if not (variances > _SINGULAR * weights**2 @ np.diag(cov)).all():
        raise InputError(
            "The variance of a combination is lost in rounding, as it is with almost collinear "
            "terms or very few clusters. Centre the terms, or use more clusters."
        )
    errors = np.sqrt(variances)
    z = np.where(
        [bool(_nulls_on_bounds(spec, free, row[None])) for row in rows], np.nan, values / errors
    )
    columns = {"estimate": values, "std_error": errors, "z": z, "pvalue": 2 * ndtr(-np.abs(z))}
    columns |= {"lower": values - width * errors, "upper": values + width * errors}
    return pd.DataFrame(columns, pd.Index([chain[0].text for chain in chains], name="combination"))
