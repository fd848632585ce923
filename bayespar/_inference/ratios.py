"""Likelihood-ratio tests: each restriction with every other parameter estimated again."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespar._design import Design
from bayespar._errors import warn
from bayespar._inference.concentrated import Peak, peak, uncertainty, verify
from bayespar._inference.engine import contains_mean
from bayespar._inference.lattice import LatticeEngine
from bayespar._inference.start import profile
from bayespar._progress import progress
from bayespar._structures import Conditional, Dependence, Directional, Structure


def allowed_error(ratio: float) -> float:
    """A thousandth of a ratio that could decide a test, rising to a hundredth of a huge one."""
    return max(0.005, ratio * float(np.clip(1e-4 * np.sqrt(abs(ratio)), 1e-3, 1e-2)))


def term_columns(design: Design, with_lags: bool) -> dict[str, list[int]]:
    """The columns of X that each row of the table leaves out."""
    first = design.x.shape[1] - len(design.lagged)
    own = {("Intercept" if name == "1" else name): list(js) for name, js in design.terms.items()}
    lags = {
        name: [first + at for at, j in enumerate(design.lagged) if j in js]
        for name, js in own.items()
    }
    if with_lags:
        found = {name: js + lags[name] for name, js in own.items()}
    else:
        found = own | {f"W.{name}": js for name, js in lags.items()}
    if sum(map(bool, lags.values())) > int(not with_lags):
        found["all lagged terms"] = list(range(first, design.x.shape[1]))
    return {name: js for name, js in found.items() if js}


def without_columns(design: Design, dropped: list[int]) -> Design:
    """A design for fitting alone: it has no terms, and cannot read new data."""
    kept = [j for j in range(design.x.shape[1]) if j not in dropped]
    names = tuple(design.names[j] for j in kept)
    return replace(design, x=design.x[:, kept], names=names, terms={}, lagged=(), encoder=None)


def _simpler(engine: LatticeEngine) -> Iterator[tuple[str, LatticeEngine, np.ndarray | None]]:
    """The models with a simpler dependence that this one contains, with any bounds they keep."""
    design, errors, lag = engine.design, engine.dependence.errors, engine.lag
    # A conditional autoregression keeps its unequal variances at rho = 0.
    independent = Structure(errors.diagonal)
    if lag is not None:
        yield "rho", LatticeEngine(design, Dependence(errors)), None
    if errors.size:
        yield errors.variable, LatticeEngine(design, Dependence(independent, lag)), None
    if lag is not None and errors.size:
        yield "rho and rho_error", LatticeEngine(design, Dependence(independent)), None
    if isinstance(errors, Directional) and errors.size > 1:
        single = Conditional(errors.weights, design.scale, errors.logdet, design.case_weights)
        bounds = np.clip(single.bounds, *errors.bounds[0])
        yield "equal deltas", LatticeEngine(design, Dependence(single)), bounds
    if lag is not None and not errors.size and design.lagged:
        plain = without_columns(design, list(range(design.unlagged.shape[1], design.x.shape[1])))
        filtered = replace(
            plain, x=lag.matrix @ plain.x, offset=plain.offset + lag.matrix @ plain.offset
        )
        if contains_mean(design, filtered):
            yield "common factor", LatticeEngine(plain, Dependence(lag)), None


def ratio_table(rows: dict[str, dict[str, Any]], llf: float) -> pd.DataFrame:
    """Put 2 (llf - restricted llf) and its chi-squared p-value before rows of `df` and `llf`."""
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="restriction"))
    table = table.reindex(columns=list(dict.fromkeys(["df", "llf", *table.columns])))
    statistic = 2 * (llf - table["llf"])
    if (statistic < -0.01).any():
        warn("A restricted model fits better, so the full fit missed its maximum. Do not trust it.")
    table.insert(0, "statistic", statistic.clip(lower=0))
    table.insert(2, "pvalue", chdtrc(table["df"], table["statistic"]))
    return table


def lattice_ratios(engine: LatticeEngine, with_lags: bool) -> pd.DataFrame:
    """The Toolbox's table, from one reduction of the data and one spectrum."""
    dependence, full, k = engine.dependence, engine.peak, len(engine.design.names)
    # A model that was unpickled has its maximum, but not the spectrum verified there.
    verify(dependence, engine.reduced, full, 1.0)
    if full.held.any():
        warn("The estimate lies on a bound, where likelihood ratios are not chi-squared.")

    def row(owner: LatticeEngine, kept: list[int], bounds: np.ndarray | None) -> dict[str, Any]:
        inner = owner.dependence

        def suffices(found: Peak) -> bool:
            error = 2 * uncertainty(inner, found.theta)
            return error <= allowed_error(2 * (full.value - found.value))

        found = peak(inner, lambda: owner.reduced.select(kept), bounds, suffices)
        return {
            "df": k + dependence.size - len(kept) - inner.size,
            "llf": found.value,
            "error": 2 * (uncertainty(inner, found.theta) + uncertainty(dependence, full.theta)),
        } | dict(zip(inner.names, found.theta, strict=True))

    rows, dropped = {}, term_columns(engine.design, with_lags)
    with progress("Likelihood ratios") as advance:
        for name, columns in dropped.items():
            rows[name] = row(engine, [j for j in range(k) if j not in columns], None)
            advance()
        for name, other, bounds in _simpler(engine):
            rows[name] = row(other, list(range(len(other.design.names))), bounds)
            common = rows[name].pop("rho") if name == "equal deltas" else 0.0
            rows[name] = dict.fromkeys(dependence.names, common) | rows[name]
            advance()
    table = ratio_table(rows, float(profile(dependence, engine.reduced, full.theta[None])[0]))
    return table.reindex(columns=["statistic", "df", "pvalue", "llf", *dependence.names, "error"])
