"""Posteriors of models with terms, against importance sampling of their dense twins."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from bayespar._errors import collecting_warnings
from tests import dense
from tests.terms.test_terms_analysis import conditional
from tests.terms.twin import CASES


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sar and series", "missing, groups and SAC", "Poisson dcar"])
def test_a_posterior_is_saved_whole_and_predicts(name, tmp_path):
    model = CASES[name].model()
    with collecting_warnings():
        posterior = model.sample(30, 2, random_seed=0, progressbar=False)
    model.save(posterior, tmp_path / "posterior.nc")
    again, loaded = bp.load(tmp_path / "posterior.nc")
    assert all(loaded[group].equals(posterior[group]) for group in posterior.children)
    pd.testing.assert_frame_equal(again.predict(loaded), model.predict(posterior))
    assert len(model.sensitivity(posterior)) == len(model._spec.names)
    if name != "Poisson dcar":
        case, draw = CASES[name], pd.Series(dense.draws(model, posterior)[0], model._spec.names)
        seen = np.flatnonzero(~np.isnan(case.y))
        laws = np.transpose([conditional(*case.moments(draw), case.y, i) for i in seen])
        expected = stats.norm(*laws).logpdf(case.y[seen])
        assert posterior["log_likelihood"]["y"][0, 0].to_numpy() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "term"), [("car", "car(area)"), ("Poisson car", "car(area)")])
def test_nuts_gives_the_moments_of_the_dense_posterior(name, term):
    """These counts are large enough for Laplace's error to be below that of sampling."""
    case, laws = CASES[name], {"Intercept": stats.norm(2, 2), "x": stats.norm(1, 2)}
    priors = {
        "Intercept": bp.Prior("Normal", mu=2, sigma=2),
        "x": bp.Prior("Normal", mu=1, sigma=2),
    }
    laws[f"rho[{term}]"] = stats.uniform()
    for variance in [f"sigma2[{term}]", *["sigma2"] * (name == "car")]:
        laws[variance], priors[variance] = stats.gamma(3), bp.Prior("Gamma", alpha=3, beta=1)
    model = case.model(priors=priors)
    posterior = model.sample(2000, random_seed=0, progressbar=False)
    draws = pd.DataFrame(dense.draws(model, posterior), columns=model._spec.names)
    proposal = stats.multivariate_t(draws.mean(), 1.3 * draws.cov(), df=6, seed=0)
    points = pd.DataFrame(proposal.rvs(4000), columns=draws.columns)
    logs = sum(law.logpdf(points[n]) for n, law in laws.items()) - proposal.logpdf(points)
    points, logs = points[np.isfinite(logs)], logs[np.isfinite(logs)]
    logs += [case.log_likelihood(point) for _, point in points.iterrows()]
    weights = np.exp(logs - logs.max())
    mean = np.average(points, 0, weights)
    sd = np.sqrt(np.average((points - mean) ** 2, 0, weights))
    assert ((draws.mean() - mean) / sd).to_numpy() == pytest.approx(0, abs=0.1)
    assert draws.std().to_numpy() == pytest.approx(sd, rel=0.08)
