import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from tests.latent import twins
from tests.latent.twins import SIDS


def test_independent_effects_agree_with_lme4(sids, reference):
    expected = reference["nc_sids_poisson_iid_laplace"]
    fit = bp.OLS(f"{SIDS} + (1 | CNTY_ID)", sids[0], family="poisson").fit()
    assert fit.params.to_numpy()[:2] == pytest.approx(expected["coefficients"], rel=1e-3)
    assert fit.group_cov.loc["Intercept", "Intercept"] == pytest.approx(
        expected["group_variance"], rel=1e-3
    )
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-3)
    assert "Laplace approximation" in str(fit.summary())


@pytest.mark.parametrize("family", ["binomial", "bernoulli"])
def test_group_effects_are_their_normal_about_the_dense_mode(family):
    twin = twins.Twin(family, *twins.table())
    fit = twin.model.fit()
    params, data, q = fit.params, twin.data, len(fit.group_cov)
    z = np.column_stack([(data.g == j) * v for j in range(15) for v in (1, data.z)[:q]])
    prior = np.kron(np.eye(15), twin.group_cov(params)[:q, :q])
    (trend, covariance), (_, eta, spread) = twin.moments(params), twin.laplace(params)
    gain = prior @ z.T @ np.linalg.pinv(covariance, 1e-10, hermitian=True)
    sd = np.sqrt(np.diag(prior - gain @ z @ prior + gain @ spread @ gain.T))
    table = twin.model.group_effects(params, alpha=0.2)
    assert table["mean"].to_numpy() == pytest.approx(gain @ (eta - trend), abs=1e-5)
    assert (table["upper"] - table["mean"]).to_numpy() == pytest.approx(1.281552 * sd, rel=1e-4)
    assert table["sd"].to_numpy() == pytest.approx(sd, rel=1e-4)
    pd.testing.assert_frame_equal(twin.model.group_effects(fit), fit.group_effects)


def test_a_model_without_effects_agrees_with_glm_in_r(sids):
    fit = bp.OLS(SIDS, sids[0], family="poisson").fit()
    assert fit.params.to_numpy() == pytest.approx([-6.850214684, 1.868498052], rel=1e-6)
    assert fit.bse.to_numpy() == pytest.approx([0.09007195427, 0.2172046617], rel=1e-5)
    assert fit.llf == pytest.approx(-218.8111174)
    assert "Laplace" not in str(fit.summary())


def test_the_fit_is_the_maximum_of_the_dense_approximation(fitted):
    twin, fit = fitted
    assert fit.converged
    assert fit.nobs == 117
    assert fit.llf == pytest.approx(twin.laplace(fit.params)[0], abs=1e-6)
    # Along axes of one standard error the likelihood must be level, with curvature 1.
    root, h = np.linalg.cholesky(fit.cov_params()), 0.03
    for axis in (root[:, 0], root[:, -1], root.sum(axis=1) / np.sqrt(len(root))):
        up, down = (twin.laplace(fit.params + step * axis)[0] for step in (h, -h))
        assert (up - down) / (2 * h) == pytest.approx(0, abs=2e-3)
        assert (2 * fit.llf - up - down) / h**2 == pytest.approx(1, abs=5e-3)


def test_dense_blocks_give_the_same_gradient_as_columns(monkeypatch):
    def gradient():
        likelihood = twins.Twin("binomial", *twins.table()).model._estimator.likelihood
        point = likelihood.point(np.array([0.1, 0.5, 0.6, 0.25, 1, 0.49, 0.14]))
        return likelihood.integral.evaluate(point)[1]

    expected = gradient()
    monkeypatch.setattr("bayespar._algebra.pattern._BLOCKS_FROM", 0)
    assert gradient() == pytest.approx(expected, rel=1e-8)


def test_rates_and_exceedances_follow_the_dense_approximation(fitted):
    twin, fit = fitted
    _, eta, covariance = twin.laplace(fit.params)
    link = stats.logistic.ppf if twin.family.startswith("b") else np.log
    threshold = 0.4 if twin.family.startswith("b") else 12
    expected = stats.norm(eta - twin.offset, np.sqrt(np.diag(covariance)))
    table = twin.model.predict(fit.params, threshold=threshold, alpha=0.1)
    assert link(table["rate_lower"].to_numpy()) == pytest.approx(expected.ppf(0.05), abs=1e-5)
    assert table["exceedance"].to_numpy() == pytest.approx(expected.sf(link(threshold)), abs=1e-5)
    means = twins.law(twin.family, eta, twin.trials, fit.params.get("dispersion")).mean()
    assert fit.fittedvalues[twin.seen].to_numpy() == pytest.approx(means[twin.seen], rel=1e-5)

    # Unit 40 has no response.
    grid = eta[40] + expected.std()[40] * np.linspace(-9, 9, 601)
    weights = stats.norm.pdf(np.linspace(-9, 9, 601)) * 0.03
    laws = twins.law(twin.family, grid, twin.trials[40], fit.params.get("dispersion"))
    mean = weights @ laws.mean()
    assert table.loc[40, "mean"] == pytest.approx(mean, rel=1e-5)
    variance = weights @ (laws.var() + (laws.mean() - mean) ** 2)
    assert table.loc[40, "sd"] ** 2 == pytest.approx(variance, rel=1e-4)
    assert weights @ laws.cdf(table.loc[40, "upper"]) > 0.93
    assert weights @ laws.cdf(table.loc[40, "upper"] - 1) < 0.97


def test_intervals_include_the_error_of_the_coefficients(fitted):
    twin, fit = fitted
    _, _, covariance = twin.laplace(fit.params)
    steps = 1e-3 * np.eye(len(fit.params))[:2]
    slopes = (
        np.array([twin.laplace(fit.params + h)[1] - twin.laplace(fit.params - h)[1] for h in steps])
        / 2e-3
    )
    variances = np.diag(covariance + slopes.T @ fit.cov_params().to_numpy()[:2, :2] @ slopes)
    link = stats.logistic.ppf if twin.family.startswith("b") else np.log
    ends = link(fit.predict()[["rate_lower", "rate_upper"]].to_numpy())
    assert np.ptp(ends, axis=1) == pytest.approx(
        2 * stats.norm.ppf(0.975) * np.sqrt(variances), rel=1e-4
    )


def test_new_rows_of_a_new_group_get_the_group_variance():
    data, _ = twins.table()
    model = bp.OLS("count ~ x + (1 | g)", data, family="poisson")
    params = {"Intercept": 1.0, "x": 0.5, "var[Intercept | g]": 0.3}
    table = model.predict(
        params, pd.DataFrame({"x": [2.0, data["x"][5]], "g": [99, 5]}, [500, 501])
    )
    assert table.loc[500, "mean"] == pytest.approx(np.exp(2 + 0.15))
    assert table.loc[501, "rate"] == pytest.approx(model.predict(params).loc[5, "rate"])


def test_simulated_responses_have_the_models_moments(fitted):
    twin, fit = fitted
    draws = twin.model.simulate(fit, 20_000, random_seed=0).to_numpy()
    rng, (trend, covariance) = np.random.default_rng(1), twin.moments(fit.params)
    eta = rng.multivariate_normal(trend, covariance, 20_000, method="eigh")
    trials = twin.trials.astype(int)
    expected = (
        twins.law(twin.family, eta, trials, fit.params.get("dispersion")).rvs(random_state=rng).T
    )
    ours, theirs = np.log1p(draws), np.log1p(expected)
    assert ours.mean(axis=1) == pytest.approx(theirs.mean(axis=1), abs=0.06)
    assert ours.std(axis=1) == pytest.approx(theirs.std(axis=1), rel=0.06)
    assert np.corrcoef(ours) == pytest.approx(np.corrcoef(theirs), abs=0.06)


def test_the_scale_and_origin_of_a_column_do_not_matter(sids):
    data, weights = sids
    share = data["NWBIR74"] / data["BIR74"]
    plain, moved = (
        bp.CAR("SID74 ~ x + offset(log(BIR74))", data.assign(x=x), weights, family="poisson").fit()
        for x in (share, 1e9 * share + 1e13)
    )
    assert moved.tvalues[1:].to_numpy() == pytest.approx(plain.tvalues[1:].to_numpy(), rel=1e-4)


def test_a_variance_at_zero_is_reported_as_such():
    data = pd.DataFrame({"y": [4, 5, 6, 5] * 9, "g": np.arange(36) // 4})
    with pytest.warns(bp.SpatialWarning, match=r"zero: var\[Intercept \| g\], dispersion"):
        fit = bp.OLS("y ~ 1 + (1 | g)", data, family="negative_binomial").fit()
    assert fit.converged
    assert fit.params.to_numpy() == pytest.approx([np.log(5), 0, 0], abs=1e-8)
    assert fit.bse.to_numpy() == pytest.approx([180**-0.5, np.nan, np.nan], nan_ok=True, rel=1e-5)
    assert fit.llf == pytest.approx(stats.poisson(5).logpmf(data["y"]).sum(), abs=1e-6)


def test_a_field_at_zero_has_no_rho():
    model = bp.CAR("y ~ 1", pd.DataFrame({"y": [5] * 36}), bp.Weights.grid(6, 6), family="poisson")
    with pytest.warns(bp.SpatialWarning, match="zero: sigma2|rho cannot be estimated"):
        fit = model.fit()
    assert fit.params["sigma2"] == 0
    assert np.isnan(fit.bse["rho"])


def test_the_mode_under_diffuse_priors_is_the_maximum_likelihood_estimate(sids):
    model = bp.CAR(SIDS, *sids, family="poisson", priors="diffuse")
    mode, best = model.fit(method="map"), model.fit()
    assert mode.params.to_numpy() == pytest.approx(best.params.to_numpy(), rel=1e-5)
    assert mode.llf == pytest.approx(best.llf)


def test_nested_fits_are_compared_and_survive_pickling(sids):
    fits = {
        "glm": bp.OLS(SIDS, sids[0], family="poisson").fit(),
        "car": pickle.loads(pickle.dumps(bp.CAR(SIDS, *sids, family="poisson").fit())),
    }
    assert bp.compare(fits).loc["car", ["against", "lr_df"]].tolist() == ["glm", 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family", "truth"),
    [
        ("CAR", "poisson", {"rho": 0.9, "sigma2": 0.8}),
        ("DCAR", "poisson", {"delta[0-90]": 1.35, "delta[90-180]": 0.45, "sigma2": 0.8}),
        ("SpatialError", "negative_binomial", {"rho": 0.8, "sigma2": 0.1, "dispersion": 0.1}),
        ("CAR", "binomial", {"rho": 0.9, "sigma2": 0.8}),
    ],
)
def test_known_parameters_are_recovered(name, family, truth):
    rng, at, weights = np.random.default_rng(0), np.arange(1600), bp.Weights.grid(40, 40)
    data = pd.DataFrame({"y": 1, "x": rng.normal(size=1600), "X": at % 40, "Y": at // 40})
    options = {"family": family} | ({"trials": 80} if family == "binomial" else {})
    truth = pd.Series({"Intercept": 2.0, "x": 0.4} | truth)
    data["y"] = twins.dense.model(name, "y ~ x", data, weights, **options).simulate(truth, 1, rng)[
        0
    ]
    fit = twins.dense.model(name, "y ~ x", data, weights, **options).fit()
    assert ((fit.params - truth).abs() < 3.5 * fit.bse).all()
    assert (fit.bse < 0.4 * truth).all()
