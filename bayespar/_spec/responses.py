"""Check that a response is what its family describes, and that it can be fitted."""

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from bayespar._design import Design
from bayespar._design.rows import require_column
from bayespar._errors import InputError, examples
from bayespar._spec.counts import Counts
from bayespar._spec.families import Family, Limited, Probit, Shocks


def refuse(bad: np.ndarray, values: np.ndarray, ids: pd.Index, rule: str, remedy: str) -> None:
    if bad.any():
        found = (f"{value:g} (id {at})" for value, at in zip(values[bad], ids[bad], strict=True))
        raise InputError(f"{rule}, but there is {examples(found, int(bad.sum()), 3)}. {remedy}")


def not_counts(values: np.ndarray) -> np.ndarray:
    return ~((values >= 0) & (values < 2**53) & (values == np.round(values)))


def read_trials(trials: str | int | None, frame: pd.DataFrame) -> np.ndarray:
    """Each row's trials, from a column's name or numbers. None is one each."""
    if isinstance(trials, str):
        require_column(frame, trials, "trials")
        trials = pd.to_numeric(frame[trials], errors="coerce").astype(float)
    values = np.full(len(frame), np.asarray(1 if trials is None else trials, float))
    rule = "trials must be whole numbers of at least 0"
    refuse(not_counts(values), values, frame.index, rule, "Give each unit's total.")
    return values


def check_response(design: Design, family: Family, trials: np.ndarray) -> None:
    """Refuse responses that the family cannot give."""
    seen = ~np.isnan(design.y)
    if (design.case_weights != 1).any():
        raise InputError(
            f'case_weights have no meaning for family="{family.name}". Give the size of each '
            "unit as offset(log(exposure)) for a count, or as trials= for a binomial."
        )
    rule = f'For family="{family.name}", {design.response} must be'
    if family.name == "bernoulli":
        remedy = 'Recode it, or use family="binomial" with trials=.'
        refuse(seen & ~np.isin(design.y, (0, 1)), design.y, design.ids, f"{rule} 0 or 1", remedy)
    size = "trials=" if family.has_trials else "offset(log(exposure))"
    remedy = f"For a rate, give the count and {size}. Write a missing response as NaN."
    refuse(seen & not_counts(design.y), design.y, design.ids, f"{rule} a count", remedy)
    rule_of_none = f"Where the exposure is 0, {design.response} must be 0 or missing"
    refuse(
        np.isinf(design.offset) & (design.y > 0), design.y, design.ids, rule_of_none, "Correct one."
    )
    if family.has_trials:
        remedy = "trials= is the total of successes and failures."
        refuse(design.y > trials, design.y, design.ids, f"{rule} at most its trials", remedy)


def check_shown(design: Design, family: Shocks) -> None:
    """Refuse responses that no latent one would show."""
    y, rule = design.y, f'For family="{family.name}", {design.response} must be'
    if isinstance(family, Probit):
        if (design.case_weights != 1).any():
            raise InputError(
                'case_weights have no meaning for family="probit", whose shocks have variance 1. '
                'For totals of successes, use family="binomial" with trials=.'
            )
        remedy = 'Recode it, or use family="binomial" with trials=.'
        refuse(~np.isnan(y) & ~np.isin(y, (0, 1)), y, design.ids, f"{rule} 0 or 1", remedy)
    elif isinstance(family, Limited):
        remedy = "For a floor c write I(y - c) before the ~, and for a ceiling c write I(c - y)."
        refuse(y < 0, y, design.ids, f"{rule} at least 0, where it is censored", remedy)


def require_uncensored(design: Design) -> None:
    if not (design.y > 0).any():
        raise InputError(
            f"{design.response} is 0 everywhere, so a tobit has nothing to fit. Use a response "
            "that is sometimes positive."
        )


def require_overlap(design: Design, seen: np.ndarray, counts: Counts, free: np.ndarray) -> None:
    """`refuse_separation`, for counts."""
    counts, used = counts[counts.trials > 0], seen[counts.trials > 0]
    most = counts.trials if counts.family.link == "logit" else np.inf
    refuse_separation(design, used, (counts.high == most).astype(float) - (counts.low == 0), free)


def refuse_separation(
    design: Design,
    rows: np.ndarray,
    side: np.ndarray,
    free: np.ndarray,
    remedy: str = 'use sample() or fit(method="map") with proper priors',
) -> None:
    """Refuse data whose likelihood rises for ever along some of the `free` coefficients.

    Such a direction leaves eta alone wherever y is inside its range, and elsewhere moves it only
    towards the end at which y lies, which is its `side`. That is a linear programme.
    """
    x = design.x[np.ix_(rows, free)]
    if not x.size:
        return
    basis, triangle = np.linalg.qr(x)
    inside = np.linalg.qr(basis[side == 0], mode="r")
    directions = null_space(inside, 1e-9) if len(inside) else np.eye(x.shape[1])
    if not directions.size:
        return
    from scipy.optimize import linprog

    gains = (side[:, None] * (basis @ directions))[side != 0] * np.sqrt(len(x))
    found = linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    if found.success and (gains @ found.x).max() > 1e-4:
        moves = np.abs(np.linalg.lstsq(triangle, directions @ found.x)[0]) * np.abs(x).max(axis=0)
        names = np.array(design.names)[free][moves > 1e-6 * moves.max()]
        raise InputError(
            f"Some values of {design.response} are predicted perfectly by {examples(names)} "
            "(separation, or a level with no events), so an estimate would be infinite. Merge or "
            f"remove those terms, or {remedy}."
        )
