"""The three families with a lag and errors on two matrices each."""

import numpy as np
import pytest
from scipy import stats

import bayespar as bp
from bayespar._likelihood.filters import unit_variances
from tests.limited.test_posteriors import QUIET, assert_moments, chains_of, with_errors
from tests.limited.twin import row_standardised, town

DATA, NEAR = town()
WEIGHTS = {"near": NEAR, "alike": bp.Weights.knn(DATA[["size", "known"]], 3, geographic=False)}


def dense(params):
    """B and the trend, where B z - trend is the shocks."""
    lag, errors = (
        np.eye(len(DATA))
        - sum(params[f"{name}[{label}]"] * row_standardised(w) for label, w in WEIGHTS.items())
        for name in ("rho", "rho_error")
    )
    errors /= np.sqrt(params.get("sigma2", 1))
    return errors @ lag, errors @ (params["Intercept"] + params["x"] * DATA["x"].to_numpy())


def test_a_student_fit_is_the_dense_maximum():
    fit = bp.SAC("price ~ x", DATA, WEIGHTS, family="student").fit()

    def llf(params):
        b, trend = dense(params)
        shocks = b @ DATA["price"].to_numpy() - trend
        return np.linalg.slogdet(b)[1] + stats.t.logpdf(shocks, params["nu"]).sum()

    assert fit.converged and fit.llf == pytest.approx(llf(fit.params), abs=1e-7)
    for step in 1e-3 * np.linalg.cholesky(fit.cov_params()).T:
        assert llf(fit.params + step) == pytest.approx(llf(fit.params - step), abs=2e-7)


def test_a_probits_latent_moments():
    model = bp.SAC("chosen ~ x", DATA, WEIGHTS, family="probit")
    params = np.array([0.2, 0.7, 0.4, 0.2, -0.3, 0.35])
    b, trend = dense(given := dict(zip(model._spec.names, params, strict=True)))
    sd = np.linalg.norm(np.linalg.inv(b), axis=1)
    variances = unit_variances(model._spec.dependence, params[model._spec.spatial])
    np.testing.assert_allclose(model._spec.family.sigma2(params) * variances, sd**2)
    expected = stats.norm.cdf(np.linalg.solve(b, trend) / sd)
    np.testing.assert_allclose(model.predict(given)["mean"], expected)


@pytest.mark.slow
@pytest.mark.parametrize("preset", [bp.SpatialLag, bp.SpatialError])
def test_a_tobit_that_hides_little_has_the_gaussian_posterior(preset):
    """Its one hidden response is a missing one, which the Gaussian model integrates out."""
    data = DATA.assign(y=(DATA["price"] + 20).mask(DATA.index == 4))
    priors = {"beta": bp.Prior("Normal", sigma=20), "sigma": bp.Prior("HalfNormal", sigma=3)}
    tobit, gaussian = (
        preset("y ~ x", data, WEIGHTS, family=family, priors=priors, missing="integrate")
        for family in ("tobit", "gaussian")
    )
    found, expected = (chains_of(own, own.sample(**QUIET)) for own in (tobit, gaussian))
    for name, own in expected.items():
        assert_moments(found[name], with_errors(own))
