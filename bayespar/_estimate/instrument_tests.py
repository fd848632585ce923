"""Whether instruments are strong, and whether they agree. Each test is g' Var(g)^-1 g for g = Q' e.

Q is orthonormal. Var(g) is sigma2 I, or the meat of the fit's own sandwich.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespar._errors import examples
from bayespar._estimate.meat import Meat
from bayespar._estimate.two_stage import Equation

WEAK = 10.0
"""Staiger and Stock's (1997) rule of thumb for F."""


def _statistic(basis: np.ndarray, g: np.ndarray, e: np.ndarray, meat: Meat | None) -> float:
    """It is NaN where Var(g) is singular."""
    if not e.any():
        return np.inf
    if meat is None:
        return float(g @ g / np.mean(e**2))
    sizes, axes = np.linalg.eigh(meat.of(basis * e[:, None]))
    return float(np.sum((g @ axes) ** 2 / sizes)) if sizes[0] > 1e-12 * sizes[-1] else np.nan


def first_stage(equation: Equation, meat: Meat | None) -> pd.DataFrame:
    """For each endogenous column: the excluded instruments' `F`, `df` and `partial_r2`.

    `conditional_F` is Sanderson and Windmeijer's (2016), for what the other endogenous columns
    leave of it. The columns can each have a large F, and still not be told apart.
    """
    basis, z = equation.basis, equation.z[:, equation.endogenous]
    assert basis is not None
    slopes, (rows, count), size = basis.T @ z, basis.shape, z.shape[1]
    errors, slopes = z - basis @ slopes, slopes[equation.exogenous :]
    mixtures = np.eye(size)
    for j in range(size):
        others = np.delete(slopes, j, axis=1)
        lengths = np.linalg.norm(others, axis=0)
        mixtures[np.arange(size) != j, j] = (
            -np.linalg.lstsq(others / lengths, slopes[:, j])[0] / lengths
        )
    mixtures = np.hstack([np.eye(size), mixtures]) if size > 1 else mixtures
    excluded = basis[:, equation.exogenous :]
    found = [_statistic(excluded, slopes @ own, errors @ own, meat) for own in mixtures.T]
    # Effects within clusters cost those sums no degrees of freedom.
    effects = equation.effects * (meat is None or meat.sums is None)
    statistics = np.array(found) * (rows - count - effects) / rows
    explained = (slopes**2).sum(axis=0)
    table = {
        "F": statistics[:size] / len(slopes),
        "df": len(slopes),
        "partial_r2": explained / (explained + np.einsum("ij,ij->j", errors, errors)),
        "conditional_F": statistics[-size:] / (len(slopes) - size + 1),
    }
    return pd.DataFrame(table, [equation.names[j] for j in equation.endogenous])


def strength_messages(table: pd.DataFrame) -> tuple[list[tuple[str, str]], list[str]]:
    """Facts and warnings."""
    facts, warnings = [], []
    for name, row in table.iterrows():
        text = f"{name}: F = {row['F']:,.2f} on {row['df']:.0f} df"
        text += f", {row['conditional_F']:,.2f} given the others" * (len(table) > 1)
        text = text if pd.notna(row["F"]) else f"{name}: no F"
        facts.append(("First stage", f"{text}, partial R-squared {row['partial_r2']:.3f}"))
    strength = table["conditional_F"]
    if len(weak := strength[strength < WEAK]):
        warnings.append(
            "The instruments are weak for "
            f"{examples(f'{name} (F = {value:.1f})' for name, value in weak.items())}. With F "
            f"below {WEAK:g}, the estimates lean towards least squares and their intervals cover "
            "too seldom. Find stronger ones. A lag alone can be fitted by maximum likelihood."
        )
    if len(unknown := strength.index[strength.isna()]):
        warnings.append(
            f"The strength of the instruments for {examples(unknown)} is unknown, since this "
            "covariance cannot tell so many apart. Read it from a fit without cov=."
        )
    return facts, warnings


def overidentification(
    spare: np.ndarray, residuals: np.ndarray, sigma2: float, meat: Meat | None
) -> tuple[float, int]:
    """Sargan's statistic, or with a sandwich Hansen's J, and its degrees of freedom."""
    if not (df := spare.shape[1]):
        return np.nan, 0
    values = spare.T @ residuals
    if meat is None:
        return float(values @ values / sigma2), df
    return _statistic(spare, values, residuals, meat), df


def overidentification_table(rows: dict[str, tuple[float, int]]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df"])
    return table.assign(pvalue=chdtrc(table["df"].astype(float), table["statistic"].astype(float)))


def overidentification_facts(table: pd.DataFrame, robust: bool) -> list[tuple[str, str]]:
    facts = []
    for name, (statistic, df, pvalue) in table.iterrows():
        test = "Hansen's J" if robust or name == "errors" else "Sargan's statistic"
        p = "< 0.001" if pvalue < 0.001 else f"= {pvalue:.3f}"
        text = f"{test} {statistic:.3f} on {df:.0f} df, p {p}"
        if np.isnan(statistic):
            text = "too many for this covariance to test" if df else "none to spare, so no test"
        label = "moments of the errors" if name == "errors" else name
        facts.append(("Overidentification", f"{label}: {text}"))
    return facts
