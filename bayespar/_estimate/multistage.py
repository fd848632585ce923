"""Hepple's two further foils for y = X beta + u, u = rho W u + e, each a series of regressions.

Durbin's takes rho from the regression of y on W y, X and W X. Cochrane and Orcutt's alternates
between beta given rho and the regression of u on W u. Both then regress (I - rho W) y on
(I - rho W) X. They run on the reduced data, which keep the inner products of the columns.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from bayespar._errors import InputError
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.result import Estimate
from bayespar._likelihood import ReducedLikelihood
from bayespar._precision import Reduced
from bayespar._precision.region import inner_bounds, until_verified

_TOLERANCE = 1e-10
"""The step in rho, as a part of its range, at which Cochrane and Orcutt's iteration ends."""
_ITERATIONS = 5000
_BESIDE = 1e-4
"""Steps this near a bound vanish without converging, since the filter all but removes a column."""
_INCONSISTENT = (
    "{} procedure leaves out the Jacobian, so these estimates are inconsistent (unless the "
    "weights are triangular) and have no standard errors. They are for comparison with fit()."
)


class _Stage(NamedTuple):
    """The last regression's rho, which may lie outside the region."""

    rho: float
    iterations: int = 0
    converged: bool = True


def _durbin(reduced: Reduced) -> _Stage:
    own, lagged = reduced.whitened.left[0], -reduced.whitened.left[1]
    size = np.linalg.norm(lagged[:, :-1]) or 1.0
    # W X can repeat columns of X, as the intercept's lag does.
    basis = orth(np.hstack([own[:, :-1], lagged[:, :-1] / size]), rcond=1e-9)
    rest = lagged[:, -1] - basis @ (basis.T @ lagged[:, -1])
    if np.linalg.norm(rest) <= 1e-12 * np.linalg.norm(lagged[:, -1]):
        raise InputError(
            "The terms and their lags fit the lag of the response perfectly, so Durbin's first "
            "regression gives no rho. Use fewer terms, or fit()."
        )
    return _Stage(float(rest @ own[:, -1] / (rest @ rest)))


def _cochrane_orcutt(reduced: Reduced, bounds: np.ndarray) -> _Stage:
    own, lagged, rho = reduced.left[0], -reduced.left[1], 0.0
    for iteration in range(1, _ITERATIONS + 1):
        combination = np.append(-reduced.concentrate(np.array([[rho]]))[0][0], 1.0)
        u, lag = own @ combination, lagged @ combination
        if np.ptp(bounds) * np.linalg.norm(lag) <= 1e-12 * np.linalg.norm(u):
            raise InputError(
                "The residuals' spatial lag is zero, so their regression gives no rho. Use fit()."
            )
        slope = float(u @ lag / (lag @ lag))
        last, rho = rho, float(np.clip(slope, *bounds))
        if abs(rho - last) <= _TOLERANCE * np.ptp(bounds):
            stalled = rho == slope and np.abs(bounds - rho).min() < _BESIDE * np.ptp(bounds)
            return _Stage(slope, iteration, not stalled)
    return _Stage(slope, _ITERATIONS, converged=False)


def multistage_estimate(likelihood: ReducedLikelihood, method: str) -> Estimate:
    """Either foil, with rho kept inside its region. `llf` is the true log-likelihood there."""
    region, durbin = likelihood.spec.region, method == "durbin-two-step"

    def attempt() -> tuple[_Stage, np.ndarray]:
        bounds, reduced = inner_bounds(region.bounds)[0], likelihood.reduced
        stage = _durbin(reduced) if durbin else _cochrane_orcutt(reduced, bounds)
        return stage, np.clip([stage.rho], *bounds)

    (stage, theta), verified = until_verified(attempt, lambda found: region.verify(found[1][None]))
    warnings = [_INCONSISTENT.format("Durbin's" if durbin else "Cochrane and Orcutt's")]
    if theta[0] != stage.rho:
        warnings.append(
            f"Its regression gives rho = {stage.rho:.7g}, which is outside the region. The "
            f"estimates are those on the bound, {theta[0]:.4g}."
        )
    if not stage.converged:
        warnings.append(
            f"rho did not converge in {stage.iterations:,} iterations, whose steps vanish beside a "
            'bound. method="least-squares" minimises the same sum of squares directly.'
        )
    if not verified:
        warnings.append("The log-determinant was not verified at this rho, so llf may be wrong.")
    params = likelihood.at_theta(theta, {}, unbiased=False)
    facts = [*likelihood.facts(), *[("Iterations", f"{stage.iterations:,}")] * (not durbin)]
    llf, unknown = LogLikelihood(likelihood)(params), np.full((len(params),) * 2, np.nan)
    return Estimate(params, unknown, llf, stage.converged, tuple(warnings), (), tuple(facts), {})
