"""`model.pymc` is the model that the user wrote, and PyMC's own functions are right on it."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayespar as bp
from bayespar._errors import collecting_warnings
from tests import dense
from tests.storage.released import FILES
from tests.terms.twin import CASES, PEOPLE, X

FAST = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 0}
COLUMBUS = (dense.COLUMBUS, *bp.datasets.columbus())


def held(model, params):
    """The PyMC model with every parameter set by `pm.do`."""
    spec = model._spec
    values = {p.name: params.to_numpy()[spec.places[p.name]] for p in spec.parameters}
    shaped = {name: v if model.pymc[name].ndim else v[0] for name, v in values.items()}
    return pm.do(model.pymc, shaped, prune_vars=True)


@pytest.fixture(scope="module")
def scotland(shared):
    data = pd.read_csv(shared / "fields" / "scotland.csv", index_col="id")
    return data, bp.Weights.read(shared / "fields" / "scotland.gal").subset(data.index)


def test_priors_print_under_their_true_names():
    priors = {"sigma": pm.Exponential.dist(0.5), "rho": pm.Beta.dist(2, 3)}
    priors |= {"beta": bp.Prior("StudentT", nu=4, sigma=50)}
    lines = bp.SpatialError(*COLUMBUS, priors=priors).pymc.str_repr().splitlines()
    shown = dict(map(str.strip, line.replace(" = ", " ~ ").split(" ~ ", 1)) for line in lines)
    assert shown["sigma"] == "Exponential(0.5)"
    assert shown["rho"] == "Beta(2, 3)"
    assert shown["beta"] == "StudentT(4, 0, 50)"
    assert "InverseGamma(1, 96)" in bp.SpatialError(*COLUMBUS).pymc.str_repr()


@pytest.mark.parametrize("name", ["sar and series", "groups and lag", "missing DCAR"])
def test_do_and_observe_give_the_dense_density_and_moments(name):
    case, model = CASES[name], CASES[name].model()
    params, seen = model.fit().params * 0.8, ~np.isnan(case.y)
    mean, cov = case.moments(params)
    law, graph = stats.multivariate_normal(mean[seen], cov[seen][:, seen]), held(model, params)
    assert graph.observedlogp.eval(mode="FAST_COMPILE") == pytest.approx(law.logpdf(case.y[seen]))
    other = pm.observe(graph, {"y": case.y[seen][::-1].copy()})
    expected = law.logpdf(case.y[seen][::-1])
    assert other.observedlogp.eval(mode="FAST_COMPILE") == pytest.approx(expected)
    draws = pm.draw(graph["y"], 300, random_seed=0, mode="FAST_COMPILE")
    white = np.linalg.solve(np.linalg.cholesky(law.cov), (draws - law.mean).T)
    assert abs(white.mean()) < 4 / np.sqrt(white.size)
    assert white.var() == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


def test_do_moves_a_count_model():
    case = CASES["Poisson car"]
    params = pd.Series([3.0, 0.1, 0.5, 0.3], case.model()._spec.names)
    draws = pm.draw(held(case.model(), params)["y"], 1000, random_seed=0, mode="FAST_COMPILE")
    expected = np.exp(X @ [3, 0.1] + np.diag(case.effects_covariance(params)) / 2)
    assert draws.mean() == pytest.approx(expected.mean(), rel=0.02)


def test_prior_draws_follow_priors_of_any_family():
    priors = {"rho": pm.LogitNormal.dist(0, 0.5), "sigma2": pm.Weibull.dist(2, 100)}
    priors["INC"] = pm.SkewNormal.dist(alpha=3)
    graph = bp.SpatialLag(*COLUMBUS, priors=priors).pymc
    prior = pm.sample_prior_predictive(400, graph, **FAST)["prior"]
    rho = prior["rho"].to_numpy().ravel()
    for draws, law in (
        (np.log(rho / (1 - rho)), stats.norm(0, 0.5)),
        (prior["sigma2"], stats.weibull_min(2, scale=100)),
        (prior["beta"].sel(term="INC"), stats.skewnorm(3)),
    ):
        assert stats.kstest(np.ravel(draws), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigma2": pm.Normal.dist(0, 1)}, "never negative"),
        ({"INC": pm.HalfNormal.dist(1)}, "whole line"),
        ({"rho": pm.Poisson.dist(1)}, "not a prior for one number"),
        ({"rho": pm.Uniform.dist(2, 3)}, "no mass"),
    ],
)
def test_priors_with_an_unsuitable_support_are_refused(priors, message):
    with pytest.raises(bp.InputError, match=message):
        bp.SpatialLag(*COLUMBUS, priors=priors).fit(method="map")


def test_a_mixture_prior_gives_the_posterior_that_quadrature_does():
    mixture = pm.NormalMixture.dist([0.5, 0.5], [0.1, 0.6], [0.05, 0.2])
    model = bp.SpatialLag(*COLUMBUS, priors={"rho": mixture})
    with collecting_warnings():
        draws = model.sample(2000, random_seed=0, progressbar=False)["posterior"]["rho"]
    flat = bp.SpatialLag(*COLUMBUS).sample(20_000, random_seed=0, method="exact")
    rho = flat["posterior"]["rho"].to_numpy().ravel()
    weights = stats.norm.pdf(rho, 0.1, 0.05) + stats.norm.pdf(rho, 0.6, 0.2)
    assert draws.mean() == pytest.approx(np.average(rho, weights=weights), abs=0.015)


def test_our_distributions_make_pymcs_checks():
    weights = bp.Weights.grid(3, 3)
    negative = pm.logp(bp.distributions.CAR.dist(0, 0.5, -1.0, weights), np.zeros(9))
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        negative.eval(mode="FAST_COMPILE")
    with pytest.raises(bp.InputError, match="9 entries"):
        pm.logp(bp.distributions.CAR.dist(0, 0.5, 1.0, weights), np.zeros(1))
    with pytest.raises(bp.InputError, match="length 9"):
        bp.distributions.CAR.dist(0, 0.5, 1.0, weights, shape=8)
    with pm.Model(coords={"area": range(9), "year": range(2)}) as model:
        bp.distributions.CAR("field", 0, 0.5, 1.0, weights, dims=("year", "area"))
    assert model["field"].eval(mode="FAST_COMPILE").shape == (2, 9)


def test_a_latent_fields_change_of_variable_keeps_its_density():
    links = np.kron(np.eye(2), dense.random_map(8, islands=1)[1])
    with pm.Model() as model:
        field = bp.distributions.CAR("field", np.arange(16.0), 0.5, 3.0, links)
    value, transform = model.rvs_to_values[field], model.rvs_to_transforms[field]
    z = np.random.default_rng(0).standard_normal(16)
    points = transform.backward(z + np.vstack([0 * z, np.eye(16)]), *field.owner.inputs)
    x, *moved = points.eval(mode="FAST_COMPILE")
    expected = dense.loglik(x, "CAR", links, np.zeros((16, 2)), np.arange(16.0), [0.5], 3.0)
    expected += np.linalg.slogdet(moved - x)[1]
    assert model.logp().eval({value: z}, mode="FAST_COMPILE") == pytest.approx(expected)
    assert transform.forward(x, *field.owner.inputs).eval(mode="FAST_COMPILE") == pytest.approx(z)


@pytest.mark.slow
def test_a_zero_inflated_model_built_by_hand_on_our_field_converges(scotland):
    data, weights = scotland
    with pm.Model():
        rho, sigma, beta = pm.Uniform("rho"), pm.HalfNormal("sigma"), pm.Normal("b", 0, 5, shape=2)
        field = bp.distributions.CAR("field", 0, rho, sigma**2, weights)
        rate = pm.math.exp(beta[0] + beta[1] * data["aff"].to_numpy() + field)
        mean = data["expected"].to_numpy() * rate
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 9, 1), mean, observed=data["cases"])
        table = az.summary(pm.sample(chains=4, random_seed=0, progressbar=False), round_to="none")
    assert table["r_hat"].max() < 1.04
    assert table["ess_bulk"].min() > 120


@pytest.mark.slow
@pytest.mark.parametrize("name", ["groups and lag", "Poisson car"])
def test_pymcs_own_samplers_find_our_posterior(name):
    model = CASES[name].model()
    ours = model.sample(2000, random_seed=0, progressbar=False)
    theirs = pm.sample(2000, chains=2, model=model.pymc, random_seed=0, progressbar=False)
    a, b = (az.summary(p, var_names=model.var_names, round_to="none") for p in (ours, theirs))
    assert ((a["mean"] - b["mean"]).abs() < 4 * np.hypot(a["mcse_mean"], b["mcse_mean"])).all()
    rough = pm.fit(20_000, model=model.pymc, random_seed=0, progressbar=False).sample(500)
    gaps = az.summary(rough, var_names=model.var_names, round_to="none")["mean"] - a["mean"]
    assert (gaps.abs() < 1.5 * a["sd"]).all()
    new = pm.sample_posterior_predictive(ours, model=model.pymc, random_seed=0, progressbar=False)
    response = PEOPLE[CASES[name].response]
    assert float(new["posterior_predictive"]["y"].mean()) == pytest.approx(response.mean(), rel=0.1)


@pytest.mark.slow
def test_arviz_checks_by_leave_one_out_match_refits(scotland):
    """The figures are from 56 refits, each without one district."""
    model = bp.CAR("cases ~ aff + offset(log(expected))", *scotland, family="poisson")
    with collecting_warnings():
        posterior = model.sample(random_seed=0, progressbar=False)
    assert az.loo_metrics(posterior, kind="rmse").mean == pytest.approx(7.46, rel=0.05)
    assert float(az.loo_pit(posterior)["y"].std()) == pytest.approx(0.286, abs=0.015)
    assert model.sensitivity(posterior).loc["beta[aff]", "prior"] < 0.02
    with pytest.warns(bp.SpatialWarning, match="model.sensitivity"):
        assert az.psense_summary(posterior, var_names="beta").loc["beta[aff]", "prior"] < 0.02
    assert model.var_names == ["beta", "rho", "sigma2"]


def test_arviz_is_not_left_to_weigh_other_replicates_in_silence():
    model = bp.CAR(*COLUMBUS)
    posterior = model.sample(100, 2, random_seed=0, method="exact")
    assert az.loo_pit(posterior)["y"].size == 49
    theirs = pm.sample_posterior_predictive(posterior, model.pymc, progressbar=False, **FAST)
    posterior["posterior_predictive"] = theirs["posterior_predictive"]
    released = bp.load(FILES / "counts-posterior-v1.nc")[1]
    for check in (az.loo_pit, az.loo_metrics):
        for tree in (posterior, released):
            with pytest.warns(bp.SpatialWarning, match="given the others"):
                check(tree)
