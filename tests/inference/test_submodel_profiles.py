"""The Toolbox's profiles of each delete-one submodel, and the residuals of its autoregression."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")


def concentrated(name, links, data, x, rho):
    """The dense log-likelihood at rho, with beta and sigma2 by generalised least squares."""
    xy, y = data[["X", "Y"]].to_numpy(), data["y"].to_numpy()
    spread, cov = dense.moments(name, links, xy, x, [rho], 1.0)
    precision = np.linalg.inv(cov)
    beta = np.linalg.solve(spread.T @ precision @ spread, spread.T @ precision @ y)
    rest = y - spread @ beta
    return dense.loglik(y, name, links, xy, x @ beta, [rho], rest @ precision @ rest / len(y))


@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "CAR", "SMA"])
def test_each_column_is_the_dense_profile_without_that_term(name):
    data, links = dense.random_map()
    values, x = [-0.6, 0.1, 0.8], np.column_stack([np.ones(30), data[["x", "z"]]])
    fit = dense.model(name, "y ~ x + z", data, links).fit()
    table = fit.profile(values=values, without=True)
    pd.testing.assert_frame_equal(table.iloc[:, :4], fit.profile(values=values))
    for j, term in enumerate(["Intercept", "x", "z"]):
        wanted = [concentrated(name, links, data, np.delete(x, j, 1), rho) for rho in values]
        np.testing.assert_allclose(table[f"without {term}"], wanted, atol=1e-6)


@pytest.mark.parametrize("with_lags", [False, True])
def test_the_default_rows_hold_the_maximum_of_every_likelihood_ratio(with_lags):
    fit = bp.SpatialLag(dense.COLUMBUS, *bp.datasets.columbus(), durbin=True).fit()
    table, ratios = (
        fit.profile(without=True, with_lags=with_lags),
        fit.lr_table(with_lags=with_lags),
    )
    best = table.filter(like="without ").max().rename(lambda name: name.removeprefix("without "))
    assert set(best.index) == set(ratios.index) - {"rho", "common factor"}
    np.testing.assert_allclose(best, ratios.loc[best.index, "llf"], atol=1e-7)
    assert table["llf"].max() == pytest.approx(fit.llf) and table["rho"].is_monotonic_increasing


def test_a_fitted_log_determinant_is_verified_wherever_a_submodel_goes():
    data, weights = bp.datasets.boston()
    arguments = "log(CMEDV) ~ log(LSTAT) + RM", data, weights
    table = bp.SpatialError(*arguments, logdet="sparse").fit().profile(without=True)
    exact = bp.SpatialError(*arguments, logdet="eigen").fit()
    wanted = exact.profile(values=table["rho"], without=True)
    np.testing.assert_allclose(
        table.filter(like="without"), wanted.filter(like="without"), atol=5e-3
    )


@pytest.mark.parametrize(
    ("name", "extra", "options"),
    [("SAC", "", {}), ("SpatialError", " + (1 | g)", {}), ("CAR", "", {"family": "poisson"})],
)
def test_a_column_is_the_profile_of_the_smaller_formula(name, extra, options):
    data, links = dense.random_map()
    data = data.assign(g=np.arange(30) % 5, y=data["y"].abs().round() + np.arange(30) % 5 * 3)
    data["y"] **= 2
    full, smaller = (
        dense.model(name, formula + extra, data, links, **options).fit()
        for formula in ("y ~ x + z", "y ~ x")
    )
    table = full.profile("rho", values=[0.0, 0.4], without="z")
    wanted = smaller.profile("rho", values=[0.0, 0.4])["llf"]
    np.testing.assert_allclose(table["without z"], wanted, atol=1e-5)


def test_the_only_term_can_be_left_out():
    data, links = dense.random_map()
    table = bp.SpatialLag("y ~ 1", data, links).fit().profile(values=[0.3], without=True)
    wanted = concentrated("SpatialLag", links, data, np.zeros((30, 0)), 0.3)
    assert table["without Intercept"][0] == pytest.approx(wanted)


def test_fixed_and_profiled_terms_stay_and_bad_requests_are_refused():
    data, links = dense.random_map()
    fit = bp.SpatialLag("y ~ x + z", data, links).fit(fixed={"z": 0.1})
    assert list(fit.profile("x", points=3, without=True).filter(like="with")) == [
        "without Intercept"
    ]
    for bad in ("z", "rho", ["x", "nothing"], 1):
        with pytest.raises(bp.InputError, match=r"cannot be left out.*Intercept, x"):
            fit.profile(without=bad)
    with pytest.raises(bp.InputError, match="Add without=True"):
        fit.profile(with_lags=True)
    with pytest.raises(bp.InputError, match="Say which parameter"):
        bp.SAC("y ~ x", data, links).fit().profile(without=True)


def test_autoregress_gives_each_responses_residuals_by_id():
    data, weights = bp.datasets.columbus()
    responses = data[["CRIME", "INC"]].sample(frac=1, random_state=0)
    table, residuals = bp.autoregress(responses.reset_index(), weights, id="NEIG", residuals=True)
    pd.testing.assert_frame_equal(table, bp.autoregress(responses, weights))
    assert residuals.index.equals(responses.index)
    for name in responses:
        wanted = bp.SpatialLag(f"{name} ~ 1", data, weights).fit().resid
        np.testing.assert_allclose(residuals.loc[wanted.index, name], wanted, atol=1e-4)
