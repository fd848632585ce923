"""Likelihood-ratio tests: each restriction with every other parameter estimated again."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespar._design import Design
from bayespar._errors import warn
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.estimator import Estimator, verified_maximum
from bayespar._estimate.maximise import Maximum
from bayespar._estimate.requirements import require_likelihood
from bayespar._likelihood import likelihood_of
from bayespar._likelihood.base import Fixed
from bayespar._precision import Conditional, Dependence, Directional, Precision
from bayespar._progress import progress
from bayespar._spec.nesting import contains_mean
from bayespar._spec.spec import Spec


def allowed_error(ratio: float) -> float:
    """A thousandth of a ratio that could decide a test, rising to a hundredth of a huge one."""
    return max(0.005, ratio * float(np.clip(1e-4 * np.sqrt(abs(ratio)), 1e-3, 1e-2)))


def term_columns(design: Design, with_lags: bool) -> dict[str, list[int]]:
    """The columns of X that each row of the table leaves out."""
    first = design.unlagged.shape[1]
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
        found["all lagged terms"] = list(range(first, first + len(design.lagged)))
    found |= {name: [design.names.index(name)] for name in design.dynamic}
    return {name: js for name, js in found.items() if js}


class _Restriction(NamedTuple):
    """A model, and the values that it gives some of its parameters by name."""

    spec: Spec
    known: dict[str, float]


def with_equal_deltas(spec: Spec, part: Directional) -> Spec:
    """The CAR that a DCAR contains. Its rho has the DCAR's variable as its name."""
    single = Conditional(part.weights, spec.design.scale, part.logdet, part.diagonal / part.balance)
    single.variable = part.variable
    terms = tuple(replace(t, between=t.between.replaced({part: single})) for t in spec.terms)
    own = Dependence(single, None, spec.absorbed) if part is spec.dependence.errors else None
    return replace(spec, terms=terms).with_dependence(own or spec.dependence)


def _filters(spec: Spec) -> bool:
    """Whether a filter of the errors leaves the rest of the model as it is."""
    assert spec.lag is not None
    errors = Dependence(spec.lag, None, spec.absorbed)
    return errors.separable and not spec.design.dynamic and spec.lag.size == 1


def _restrictions(spec: Spec, with_lags: bool) -> Iterator[tuple[str, _Restriction]]:
    """The model without each term, and with each simpler dependence that it contains."""
    design, errors, lag = spec.design, spec.dependence.errors, spec.dependence.lag
    for name, columns in term_columns(design, with_lags).items():
        yield name, _Restriction(spec, {design.names[j]: 0.0 for j in columns})
    # A conditional autoregression keeps its unequal variances at rho = 0.
    simpler, independent = {}, Precision(errors.diagonal)
    if lag is not None:
        simpler["rho"] = Dependence(errors, None, spec.absorbed)
    if errors.size:
        simpler[errors.variable] = Dependence(independent, lag, spec.absorbed)
    if lag is not None and errors.size:
        simpler["rho and rho_error"] = Dependence(independent, None, spec.absorbed)
    for name, dependence in simpler.items():
        if spec.reducible and not dependence.size and errors.window is None:
            # Zeros keep the graph and the reduced data that the fit already has.
            yield name, _Restriction(spec, dict.fromkeys(spec.dependence.names, 0.0))
        else:
            yield name, _Restriction(spec.with_dependence(dependence), {})
    for name in (n for part, _ in spec.dependence.parts if part.filters[1:] for n in part.names):
        yield name, _Restriction(spec, {name: 0.0})
    for part in dict.fromkeys(part for term in spec.terms for part in term.parts):
        yield part.variable, _Restriction(spec, dict.fromkeys(part.names, 0.0))
    for part, _ in spec.region.parts:
        if isinstance(part, Directional) and part.size > 1:
            name = part.variable.replace("delta", "isotropy" if part.smooth else "equal deltas", 1)
            yield name, _Restriction(with_equal_deltas(spec, part), {})
    if spec.reducible and lag is not None and not errors.size and design.lagged and _filters(spec):
        names = design.names[: design.unlagged.shape[1]]
        plain = replace(design, x=design.unlagged, names=names, lagged=())
        filtered = replace(
            plain, x=lag.matrix @ plain.x, offset=plain.offset + lag.matrix @ plain.offset
        )
        if contains_mean(design, filtered, spec.within):
            yield (
                "common factor",
                _Restriction(
                    replace(spec, design=plain, dependence=Dependence(lag, None, spec.absorbed)), {}
                ),
            )


def likelihood_ratios(estimator: Estimator, fixed: Fixed, with_lags: bool) -> pd.DataFrame:
    """The Toolbox's table. Parameters that the fit took as known stay so, and are not tested."""
    require_likelihood(estimator.spec, "Likelihood ratios")
    spec, full = estimator.spec, estimator.maximum_given(fixed)
    given, rows = {spec.names[j]: value for j, value in fixed.items()}, {}
    if full.held[spec.spatial].any():
        warn("The estimate lies on a bound, where likelihood ratios are not chi-squared.")

    def error(own: Spec, found: Maximum) -> float:
        return 2 * own.region.error_at(found.params[own.spatial])

    def restricted(own: Spec, known: dict[str, float]) -> Maximum:
        likelihood = estimator.likelihood if own is spec else likelihood_of(own)
        return verified_maximum(
            likelihood,
            {own.names.index(name): value for name, value in known.items()},
            suffices=lambda found: (
                own.dependence.errors.window is None
                and error(own, found) <= allowed_error(2 * (full.llf - found.llf))
            ),
        )

    with progress("Likelihood ratios") as advance:
        for name, (own, known) in _restrictions(spec, with_lags):
            if (
                given.keys() & known.keys()
                or not given.keys() <= set(own.names)
                or (given and name == "common factor")
            ):
                continue
            found, known = restricted(own, given | known), given | known
            for part, _ in spec.region.parts:
                # Equal deltas keep to the box in which the DCAR was fitted.
                if part.box and part.variable in own.names:
                    value = found.params[own.names.index(part.variable)]
                    if (edge := np.clip(value, *part.bounds[0])) != value:
                        found = restricted(own, known | {part.variable: float(edge)})
            if not found.converged:
                warn(f"The fit without {name} did not converge, so its ratio may be too large.")
            estimates = dict(zip(own.names, found.params, strict=True))
            rows[name] = {
                "df": len(spec.names) - len(given) - len(own.names) + len(known),
                "llf": found.llf,
                **{
                    n: estimates.get(n, share * estimates.get(p.variable, 0.0))
                    for p, _ in spec.region.parts
                    for n, share in zip(p.names, p.isotropic, strict=True)
                },
                "error": error(own, found) + error(spec, full),
            }
            advance()
    index = pd.Index(list(rows), name="restriction")
    table = pd.DataFrame(list(rows.values()), index, ["df", "llf", *spec.region.names, "error"])
    # The restricted fits may have refined the log-determinant at the full one.
    llf = LogLikelihood(estimator.likelihood)(full.params) if spec.region.approximate else full.llf
    statistic = 2 * (llf - table["llf"])
    if (statistic < -0.01).any():
        warn("A restricted model fits better, so the full fit missed its maximum. Do not trust it.")
    table.insert(0, "statistic", statistic.clip(lower=0))
    table.insert(2, "pvalue", chdtrc(table["df"].astype(float), table["statistic"].astype(float)))
    if {label[:2] for label in spec.dependence.errors.labels} == {"ar", "ma"} and "rho" in rows:
        # Without dependence any two equal roots cancel, so the ratio is not chi-squared.
        table.loc["rho", "pvalue"] = np.nan
    # A share is tested on its bound, where half of all ratios are zero (Self and Liang 1987).
    table.loc[table.index.isin(spec.shares) & (table["statistic"] > 0), "pvalue"] /= 2
    return table
