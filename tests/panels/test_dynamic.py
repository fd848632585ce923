"""Dynamic panels against dense powers of S = A^-1 (tau I + eta W)."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv, matrix_power
from scipy import linalg

import bayespar as bp
from tests.panels.twin import ISLAND, NEAREST, UNITS, WEIGHTS, N, slopes, table
from tests.studies import panels

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
PERIODS, EYE = 9, np.eye(N)
DURBIN = {"lag": True, "durbin": True}
CASES = {
    "durbin": (WEIGHTS, DURBIN),
    "twoway": (WEIGHTS, DURBIN | {"effects": "twoway"}),
    "directed": (NEAREST, DURBIN),
    "island": (ISLAND, DURBIN),
    "symmetric scale": (WEIGHTS, DURBIN | {"scale": "symmetric"}),
    "error": (WEIGHTS, {"errors": "sar"}),
    "no weights": (None, {}),
}
each_case = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name):
    weights, options = CASES[name]
    own = {"id": "unit", "time": "year", "effects": "unit", "dynamic": True}
    return bp.Model("y ~ x", table(PERIODS), weights, **own | options).fit()


@cache
def wide(column, periods=PERIODS):
    return table(periods).pivot(index="unit", columns="year", values=column).to_numpy()


def matrices(name, params):
    """A, the errors' filter, S, and the matrix that multiplies x."""
    weights, options = CASES[name]
    w = 0 * EYE if weights is None else weights.scaled(options.get("scale", "row")).toarray()
    a, b = (EYE - params.get("rho", 0) * (key in options) * w for key in ("lag", "errors"))
    step = inv(a) @ (params["rho_time"] * EYE + params.get("rho_space_time", 0) * w)
    return a, b, step, params["x"] * EYE + params.get("W.x", 0) * w


def rests(name, params):
    (a, _, step, slope), y = matrices(name, params), wide("y")
    return a @ (y[:, 1:] - step @ y[:, :-1]) - slope @ wide("x")[:, 1:]


def objective(name, params):
    (a, b, step, _), count = matrices(name, params), PERIODS - 1
    f = linalg.helmert(N) if name == "twoway" else EYE
    e = f @ b @ rests(name, params) @ linalg.helmert(count).T
    total = (count - 1) * np.linalg.slogdet(f @ b @ a @ f.T)[1]
    total -= (e.size * np.log(2 * np.pi * params["sigma2"]) + (e**2).sum() / params["sigma2"]) / 2
    traces = (np.trace(matrix_power(f @ step @ f.T, t)) for t in range(1, count))
    return total + sum((count - t) / (count * t) * trace for t, trace in enumerate(traces, 1))


@each_case
def test_the_fit_is_the_interior_maximum_of_the_adjusted_likelihood(name):
    fit = fitted(name)
    assert fit.converged and fit.llf == pytest.approx(objective(name, fit.params), abs=1e-8)
    steps = 1e-3 * fit.bse.to_numpy()

    def score(values):
        return slopes(lambda v: objective(name, pd.Series(v, fit.params.index)), values, steps)

    assert np.abs(score(fit.params.to_numpy()) * fit.bse).max() < 1e-4
    cov = inv(-slopes(score, fit.params.to_numpy(), steps))
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(cov)), rtol=1e-4)
    assert np.isnan([fit.aic, fit.bic]).all() and "no AIC" in repr(fit)


@each_case
def test_impacts_at_each_horizon_are_sums_of_powers(name):
    fit = fitted(name)

    def impacts(values, horizon):
        a, _, step, slope = matrices(name, pd.Series(values, fit.params.index))
        later = 0 if horizon == "long" else matrix_power(step, horizon + 1)
        each = inv(EYE - step) @ (EYE - later) @ inv(a) @ slope
        return np.array([each.trace(), each.sum()]) / N

    found = fit.impacts(horizon=[0, 1, 6, "long"])
    for horizon in (0, 1, 6, "long"):
        row, values = found.loc[(horizon, "x")], fit.params.to_numpy()
        np.testing.assert_allclose(row[["direct", "total"]], impacts(values, horizon), rtol=1e-8)
        jacobian = slopes(lambda v, h=horizon: impacts(v, h), values, 1e-4 * fit.bse.to_numpy())
        sd = np.sqrt(np.diag(jacobian.T @ fit.cov_params().to_numpy() @ jacobian))
        np.testing.assert_allclose(row[["direct_sd", "total_sd"]], sd, rtol=1e-3)


@pytest.mark.parametrize("name", ["durbin", "error", "no weights"])
def test_forecasts_carry_the_shocks_and_the_effects_error_forward(name):
    fit, longer = fitted(name), table(PERIODS + 3)
    (a, b, step, slope), later = matrices(name, fit.params), longer["year"] >= 2000 + PERIODS
    found = fit.model.predict(fit.params, longer[later].drop(columns="y"))
    effects, y = rests(name, fit.params).mean(axis=1), wide("y")[:, -1]
    responses = [matrix_power(step, h) @ inv(b @ a) for h in range(3)]
    for h, x in enumerate(wide("x", PERIODS + 3).T[PERIODS:]):
        y, own = step @ y + inv(a) @ (slope @ x + effects), responses[: h + 1]
        variance = sum((r**2).sum(1) for r in own) + (sum(own) ** 2).sum(1) / (PERIODS - 1)
        row = found.xs(2000 + PERIODS + h, level="year").loc[UNITS]
        np.testing.assert_allclose(row["mean"], y, rtol=1e-9)
        np.testing.assert_allclose(row["sd"] ** 2, fit.params["sigma2"] * variance, rtol=1e-9)
    assert (fit.predict(longer[later])["sd"] > found["sd"]).all()


def test_simulated_responses_start_from_the_first_period():
    fit, draws = fitted("durbin"), 4000
    (a, _, step, slope), found = matrices("durbin", fit.params), fit.simulate(draws, 3).sort_index()
    mean, cov, effects = wide("y")[:, 0], 0 * EYE, rests("durbin", fit.params).mean(axis=1)
    for t, x in enumerate(wide("x").T[1:], 2001):
        mean = step @ mean + inv(a) @ (slope @ x + effects)
        cov = step @ cov @ step.T + fit.params["sigma2"] * inv(a.T @ a)
        y, sd = found.xs(t, level="year").to_numpy(), np.sqrt(np.diag(cov))
        assert np.abs((y.mean(axis=1) - mean) / sd).max() < 4.5 / np.sqrt(draws)
        assert np.abs((np.cov(y) - cov) / np.outer(sd, sd)).max() < 6 / np.sqrt(draws)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["directed", "no weights"])
def test_the_posterior_is_that_of_the_adjusted_likelihood_in_the_stable_region(name):
    """The dense side is importance sampling, under flat priors on beta and log sigma2."""
    fit, rng = fitted(name), np.random.default_rng(4)
    own = {"id": "unit", "time": "year", "effects": "unit", "dynamic": True, "priors": "diffuse"}
    model = bp.Model("y ~ x", table(PERIODS), CASES[name][0], **own | CASES[name][1])
    posterior = model.sample(random_seed=1, progressbar=False)
    white = 1.3 * rng.normal(size=(4000, len(fit.params)))
    points = pd.DataFrame(white @ np.linalg.cholesky(fit.cov_params()).T, columns=fit.params.index)
    points += fit.params
    points["sigma2"] = fit.params["sigma2"] * np.exp(points["sigma2"] / fit.params["sigma2"] - 1)
    logs = (white**2).sum(axis=1) / (2 * 1.3**2)
    for j, params in enumerate(points.to_dict("records")):
        stable = np.abs(np.linalg.eigvals(matrices(name, params)[2])).max() < 1
        logs[j] += objective(name, params) if stable else -np.inf
    weights = np.exp(logs - logs.max())
    for parameter in ("rho_time", "sigma2"):
        mean = np.average(points[parameter], weights=weights)
        sd = np.sqrt(np.average((points[parameter] - mean) ** 2, weights=weights))
        draws = posterior["posterior"][parameter]
        assert abs(draws.mean() - mean) < 0.1 * sd and draws.std() / sd == pytest.approx(
            1, abs=0.08
        )
    assert not posterior["sample_stats"]["diverging"].any()
    with pytest.raises(bp.InputError, match="regressor of the next period"):
        bp.loo(posterior)


@pytest.mark.parametrize("weights", ["delaunay", "nearest"])
def test_the_adjustment_on_a_fitted_spectrum_is_within_its_stated_error(weights):
    data, links = panels.dynamic_panel(700, 6, np.random.default_rng(1), weights=weights)
    own = {"id": "unit", "time": "year", "effects": "unit", "dynamic": True}
    exact, fit = (
        bp.SpatialLag("y ~ x", data, links, logdet=m, **own).fit() for m in ("eigen", "sparse")
    )
    stated = float(dict(fit._estimate.facts)["Adjustment"].split()[-3])
    assert ((fit.params - exact.params) / exact.bse).abs().max() < max(stated, 1e-4) < 0.05
    ours, theirs = (f.impacts(horizon=[3, "long"])["direct"] for f in (fit, exact))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_an_explosive_response_is_said_to_have_no_stable_maximum():
    data, links = panels.dynamic_panel(40, 8, np.random.default_rng(1), rho_time=1.05)
    own = {"id": "unit", "time": "year", "dynamic": True}
    model = bp.SpatialLag("y ~ x", data, links, effects="unit", **own)
    with pytest.warns(bp.SpatialWarning, match="no maximum inside the region"):
        fit = model.fit()
    assert not fit.converged and fit.bse.isna().all() and "NOT stable" in repr(fit)
    with pytest.raises(bp.InputError, match="no long-run impact"):
        fit.impacts(horizon="long")
    with pytest.warns(bp.SpatialWarning, match="edge of the region where the system is stable"):
        model.sample(300, 2, random_seed=1, progressbar=False)
    with pytest.warns(bp.SpatialWarning, match="The system is not stable"):
        pooled = bp.SpatialLag("y ~ x", data, links, **own).fit()
    with pytest.raises(bp.InputError, match="no long-run impact"):
        pooled.impacts(horizon="long")
    assert np.isfinite(pooled.impacts(horizon=5)).all(axis=None)


def test_a_dynamic_result_survives_saving(tmp_path):
    fit, later = fitted("durbin"), table(PERIODS + 1).query(f"year == {2000 + PERIODS}")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "fit.nc").predict(later), fit.predict(later))
    posterior = fit.model.sample(100, 2, random_seed=1, progressbar=False)
    fit.model.save(posterior, tmp_path / "posterior.nc")
    model, loaded = bp.load(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(
        model.impacts(loaded, horizon="long"), fit.model.impacts(posterior, horizon="long")
    )


@pytest.mark.slow
def test_intervals_cover_with_five_periods():
    found = panels.dynamic_coverage(units=100, periods=5, replications=200, seed=1)
    assert (found.loc[["adjusted", "sample"], panels.PARAMETERS] >= 0.9).all(axis=None)
    assert found.loc["direct", "rho_time"] < 0.2
