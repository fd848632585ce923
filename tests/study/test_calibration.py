"""A reduced simulation-based calibration, and proof that it can fail."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._precision import Dependence
from tests import dense
from tests.studies import calibration, fields
from tests.studies.calibration import MODELS, PRIORS, Truth, pvalues, ranks

# About 40 tests share this level, so right samplers fail one of them with probability 0.004.
LEVEL = 1e-4


@pytest.mark.parametrize("name", MODELS)
def test_the_dense_truth_is_the_textbook_density(name):
    truth, rng = Truth(name), np.random.default_rng(1)
    params = truth.draw_params(rng)
    y, xy = truth.draw_response(params, rng), truth.data[["X", "Y"]].to_numpy()
    links, eta = truth.weights.sparse.toarray(), truth.x @ params[:2]
    expected = dense.loglik(y, name, links, xy, eta, params[2:-1], params[-1])
    assert truth.loglik(params[None], y)[0] == pytest.approx(expected)


def test_the_test_of_ranks_holds_its_level_and_feels_a_narrow_posterior():
    rng = np.random.default_rng(1)
    uniform = pvalues(pd.DataFrame(rng.random((100, 2000))).assign(divergences=0))
    assert (uniform < 0.05).mean() == pytest.approx(0.05, abs=0.02)
    assert (
        pvalues(pd.DataFrame(rng.beta(0.5, 0.5, (100, 50))).assign(divergences=0)).median() < LEVEL
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["exact", "nuts"])
def test_ranks_are_uniform(name, method):
    # Integrating over two deltas costs thirty times as much as over one rho.
    replications = 40 if method == "nuts" else 15 if name == "DCAR" else 80
    assert pvalues(ranks(name, method, replications, seed=1)).min() > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_ranks_are_uniform_for_bym2(method):
    assert pvalues(fields.ranks(method, 40, seed=1)).min() > LEVEL


@pytest.mark.slow
def test_a_wrong_prior_on_a_field_is_caught():
    priors = fields.PRIORS | {"sigma[bym2(area)]": bp.Prior("PC", u=0.1, alpha=0.05)}
    assert pvalues(fields.ranks("laplace", 30, seed=1, priors=priors)).min() < LEVEL


@pytest.mark.slow
def test_a_wrong_prior_is_caught():
    priors = PRIORS | {"beta": bp.Prior("Normal", mu=0.5, sigma=0.3)}
    assert pvalues(ranks("CAR", "nuts", 40, seed=1, priors=priors)).min() < LEVEL


@pytest.mark.slow
def test_a_sampler_that_leaves_out_the_jacobian_is_caught(monkeypatch):
    monkeypatch.setattr(Dependence, "log_jacobian", lambda _, theta: np.zeros(theta.shape[:-1]))
    assert pvalues(ranks("SpatialError", "exact", 60, seed=1))["rho"] < LEVEL


@pytest.mark.slow
def test_a_sampler_that_ignores_the_data_is_caught_by_the_likelihood_alone(monkeypatch):
    truth, rng = Truth("CAR"), np.random.default_rng(1)
    prior = lambda *_: np.array([truth.draw_params(rng) for _ in range(calibration.DRAWS)])  # noqa: E731
    monkeypatch.setattr(bp.CAR, "sample", lambda *_: None)
    monkeypatch.setattr("tests.dense.draws", prior)
    found = pvalues(ranks("CAR", "exact", 40, seed=1))
    assert found["log-likelihood"] < LEVEL < found.drop("log-likelihood").min()
