"""Tests of what a model leaves in its residuals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from bayespar._analysis.moran import least_squares_row, moran_matrix, normal_row, sided
from bayespar._design import Design
from bayespar._errors import InputError, warn
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.forms import Form, Forms
from bayespar._progress import progress

Row = dict[str, Any]
_ABSORBED = 1e-9
"""A test with less than this share of its variance left repeats what the model estimates."""
_SPANNED = 1e-10
"""A lagged term with less than this share of its length outside X is already in the model."""


def _chi_squared(values: np.ndarray, after: np.ndarray, before: np.ndarray) -> Row | None:
    sizes = np.sqrt(np.diag(before))
    shares, turn = np.linalg.eigh(after / np.outer(sizes, sizes))
    if not (kept := shares > _ABSORBED).any():
        return None
    statistic = float(np.sum(((values / sizes) @ turn)[kept] ** 2 / shares[kept]))
    return _tail(statistic, int(kept.sum()))


def _tail(statistic: float, df: int) -> Row:
    return {"statistic": statistic, "df": df, "pvalue": chdtrc(df, statistic), "exact": False}


def at_maximum(estimator: Estimator) -> Forms:
    """The forms at the maximum-likelihood estimate, where the tests' theory holds."""
    if (best := estimator.maximum_given({})).held.any():
        warn("The estimate lies on a bound, where these tests' p-values are not valid.")
    return Forms(estimator.spec, best.params)


def ratio_rows(forms: Forms, matrices: Sequence[sparse.csr_array], alternative: str) -> list[Row]:
    """r' M r / r' r for each symmetric M, against its distribution under the fitted model."""
    residuals = forms.residuals
    if not forms.dependence.size:
        basis = np.linalg.qr(forms.x).Q
        return [least_squares_row(m, basis, residuals, alternative) for m in matrices]
    values, after, before = forms.efficient([forms.of_residuals(m) for m in matrices], True)
    rows, squares = [], residuals @ residuals
    for a, matrix in enumerate(matrices):
        sd = np.sqrt(after[a, a]) if after[a, a] > _ABSORBED * before[a, a] else np.nan
        ratio = residuals @ (matrix @ residuals) / squares
        rows.append(normal_row(ratio, values[a] / sd, sd / squares, alternative))
    return rows


def _lagged_terms(forms: Forms, design: Design, matrix: sparse.csr_array) -> np.ndarray:
    """White columns that span what W X adds to X, with scores that are independent N(0, 1)."""
    own = [j for j in range(design.unlagged.shape[1]) if design.names[j] != "Intercept"]
    lags, basis = matrix @ design.x[:, own], np.linalg.qr(design.x).Q
    lags = lags / np.maximum(np.linalg.norm(lags, axis=0), np.finfo(float).tiny)
    added, sizes, _ = np.linalg.svd(lags - basis @ (basis.T @ lags), full_matrices=False)
    if not (added := added[:, sizes > _SPANNED]).size:
        return added
    both = np.linalg.qr(forms.whiten(np.column_stack([basis, added]))).Q
    if forms.conditional:
        both = np.linalg.solve(np.linalg.cholesky(both.T @ forms.weigh(both)), both.T).T
    return both[:, basis.shape[1] :]


def multiplier_rows(
    forms: Forms, design: Design, matrix: sparse.csr_array
) -> tuple[dict[str, Row | None], dict[str, Row | None]]:
    """Score tests for a further filter of the errors and any lag of y; and those for W X."""
    tests = [forms.added_filter(matrix, False)]
    if forms.dependence.lag is None:
        tests.append(forms.added_filter(matrix, True))
    count, lags = len(tests), _lagged_terms(forms, design, matrix)
    if lags.size:
        # Only the columns along the mean of W y are correlated with another score. The rest need
        # no traces, however many terms there are.
        own = tests if forms.dependence.lag is None else forms.scores()
        means = np.column_stack([form.linear for form in own if form.linear is not None])
        lags = lags @ np.linalg.qr(lags.T @ forms.weigh(means), mode="complete").Q
        tests += [Form(np.zeros_like, column) for column in lags.T[: means.shape[1]]]
    rest = forms.residuals @ lags[:, len(tests) - count :]
    values, after, before = forms.efficient(tests)
    if not forms.dependence.size:
        # Without a filter the trace is a sparse sum, and needs no probes at any size.
        white = sparse.diags_array(forms.root) @ matrix @ sparse.diags_array(1 / forms.root)
        shift = np.sum((white + white.T).data ** 2) / 2 - before[0, 0]
        shift = shift * np.outer(*[np.arange(len(tests)) < count] * 2)
        after, before = after + shift, before + shift

    def joint(*at: int, durbin: bool = False) -> Row | None:
        at = (*at, *range(count, len(tests))) if durbin else at
        row = _chi_squared(values[[*at]], after[np.ix_(at, at)], before[np.ix_(at, at)])
        if not (durbin and len(rest)):
            return row
        row = row or {"statistic": 0.0, "df": 0}
        return _tail(row["statistic"] + float(rest @ rest), row["df"] + len(rest))

    rows = {name: joint(a) for a, name in enumerate(("LM error", "LM lag")[:count])}
    durbin = {"LM Durbin": joint(durbin=True)} if lags.size else {}
    if not forms.dependence.size:
        both = joint(0, 1)
        # Where W X beta lies in the span of X the two alternatives cannot be told apart.
        if both is not None and both["df"] == 2:
            rows["robust LM error"] = _beyond(both, rows["LM lag"])
            rows["robust LM lag"] = _beyond(both, rows["LM error"])
            rows["LM lag and error"] = both
        if durbin:
            both = joint(1, durbin=True)
            durbin["robust LM Durbin"] = _beyond(both, rows["LM lag"])
            durbin["robust LM lag, given Durbin"] = _beyond(both, durbin["LM Durbin"])
            durbin["LM lag and Durbin"] = both
            durbin["LM error and Durbin"] = joint(0, durbin=True)
    return rows, durbin


def _beyond(both: Row | None, other: Row | None) -> Row | None:
    """The test of one alternative that allows for the other (Bera and Yoon 1993)."""
    if both is None or other is None or both["df"] == other["df"]:
        return None
    return _tail(max(both["statistic"] - other["statistic"], 0.0), both["df"] - other["df"])


def breusch_pagan(forms: Forms, x: np.ndarray) -> Row | None:
    """Koenker's n R^2 of the squared residuals on X, which does not assume normal errors.

    X is not filtered: the alternative is that a unit's variance follows its own terms.
    """
    varying = x[:, np.ptp(x, axis=0) > 0]
    if not varying.size:
        return None
    basis, sizes, _ = np.linalg.svd(
        (varying - varying.mean(axis=0)) / varying.std(axis=0), full_matrices=False
    )
    basis, squares = basis[:, sizes > 1e-7 * sizes[0]], forms.residuals**2
    if not forms.conditional:
        return _tail(float(np.sum((squares @ basis) ** 2) / squares.var()), basis.shape[1])
    # Neighbours' conditional residuals are correlated, and so are their squares.
    tests = [forms.of_residuals(sparse.diags_array(z, format="csr")) for z in basis.T]
    values, after, before = forms.efficient(tests)
    return _chi_squared(values * squares.mean() * np.sqrt(2 / squares.var()), after, before)


def lattice_tests(
    estimator: Estimator, matrix: sparse.csr_array | None, alternative: str
) -> dict[str, Row]:
    """Every test that is valid for this model. `matrix` is the scaled weights, if there are any."""
    forms = at_maximum(estimator)
    rows, durbin = dict[str, Row | None](), dict[str, Row | None]()
    if matrix is not None:
        ratios = {"Moran's I": moran_matrix(matrix)}
        if not forms.dependence.size:
            contiguity = sparse.csr_array(matrix != 0, dtype=float)
            ratios["Hepple's s"] = sparse.csr_array((contiguity + contiguity.T) / 2)
        found = ratio_rows(forms, list(ratios.values()), alternative)
        filters, durbin = multiplier_rows(forms, estimator.spec.design, matrix)
        rows |= dict(zip(ratios, found, strict=True)) | filters
    rows["Breusch-Pagan"] = breusch_pagan(forms, estimator.spec.design.x)
    return {name: row for name, row in (rows | durbin).items() if row is not None}


def simulated_rows(
    estimator: Estimator,
    matrices: Sequence[sparse.csr_array],
    totals: sparse.csr_array | None,
    alternative: str,
    simulations: int,
    rng: np.random.Generator,
) -> list[Row]:
    """The same ratios for any model, against responses simulated at the maximum and fitted again.

    With `totals`, the matrices are on units that each sum some rows.
    """

    def ratios(owner: Estimator, params: np.ndarray) -> list[float]:
        residuals = np.where(
            np.isnan(owner.spec.design.y), np.nan, owner.likelihood.residuals(params)
        )
        centred = np.nan_to_num(residuals - np.nanmean(residuals))
        centred = centred if totals is None else totals @ centred
        return [centred @ (matrix @ centred) / (centred @ centred) for matrix in matrices]

    observed = ratios(estimator, estimator.maximum.params)
    draws = np.reshape(_refits(estimator, simulations, rng, ratios), (-1, len(matrices)))
    rows = []
    for value, null in zip(observed, draws.T, strict=True):
        row = {"statistic": value, "exact": False}
        if len(null) > 1:
            below, above = ((1 + np.sum(s * null >= s * value)) / (1 + len(null)) for s in (-1, 1))
            sd = null.std(ddof=1)
            row = normal_row(value, (value - null.mean()) / sd, sd, alternative)
            row["pvalue"] = sided(below, above, alternative)
        rows.append(row)
    return rows


def _refits(
    estimator: Estimator,
    count: int,
    rng: np.random.Generator,
    measure: Callable[[Estimator, np.ndarray], list[float]],
) -> list[list[float]]:
    found, spec, best = [], estimator.spec, estimator.maximum.params
    with progress("Simulating and fitting again", count) as advance:
        for _ in range(count):
            y = np.where(spec.unobserved, np.nan, spec.simulate(best, rng, 1)[0])
            try:
                other = Estimator(spec.with_response(y))
                estimate = other.maximum
            except InputError:
                continue
            finally:
                advance()
            if estimate.converged:
                found.append(measure(other, estimate.params))
    if len(found) < 0.9 * count:
        warn(f"Only {len(found)} of {count} simulated responses could be fitted, and are used.")
    return found
