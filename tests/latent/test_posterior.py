import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayespar as bp
from bayespar._algebra.data import Data
from bayespar._estimate.sample import posterior_program
from bayespar._graph.compile import Function
from bayespar._graph.model import template
from bayespar._graph.sampler import sampler_graph
from bayespar._likelihood import standardise
from bayespar._likelihood.effects import DrawnEffects, integrate
from bayespar._spec.counts import Counts
from bayespar._spec.families import FAMILIES, Extras
from tests import dense
from tests.latent import twins
from tests.latent.twins import SIDS


def test_the_joint_density_is_the_dense_one(fitted):
    twin, fit = fitted
    model, params, rng = twin.model.pymc, fit.params, np.random.default_rng(0)
    names = [name for name in ("beta", "field", "group_effects") if name in model.named_vars]
    values = {
        n: 0.3 * rng.standard_normal(len(model.coords[model.named_vars_to_dims[n][0]]))
        for n in names
    }
    values["beta"] = params.to_numpy()[:2]
    effects, spec = np.concatenate(list(values.values())), twin.model._spec
    for name in twin.model.var_names[1:]:
        values[name] = params.to_numpy()[spec.places[name]].reshape([-1] * model[name].ndim)
    at = {model[name]: value for name, value in values.items()}

    def density(name, value):
        logp = pm.logp(model[name], value)
        return logp.eval(at, mode="FAST_COMPILE", on_unused_input="ignore")

    prior, likelihood = sum(density(n, values[n]) for n in names), density("y", twin.y[twin.seen])

    eta, rest = twin.offset + twin.x @ effects[:2], effects[2:]
    priors, centred = twin.model.priors, [effects[:2] @ twin.x.mean(axis=0), effects[1]]
    expected = sum(
        stats.norm(*priors[n].parameters.values()).logpdf(b)
        for n, b in zip(params.index, centred, strict=False)
    )
    if twin.name != "OLS":
        expected += stats.multivariate_normal(cov=twin.field(params)).logpdf(rest[:120])
        eta, rest = eta + rest[:120], rest[120:]
    if len(rest):
        b = rest.reshape(15, -1)
        q, z = b.shape[1], np.column_stack([np.ones(120), twin.data["z"]])
        expected += stats.multivariate_normal(cov=twin.group_cov(params)[:q, :q]).logpdf(b).sum()
        eta = eta + (b[twin.data["g"]] * z[:, :q]).sum(axis=1)
    assert prior == pytest.approx(expected)
    assert likelihood == pytest.approx(twin.terms(params, eta)[twin.seen])


@pytest.mark.parametrize(("updates", "border"), [(10**6, 8), (0, 8), (0, 0)])
def test_the_standardising_map_is_exact_however_its_factor_is_cut(monkeypatch, updates, border):
    monkeypatch.setattr(standardise, "_UPDATES", updates)
    monkeypatch.setattr(standardise, "_BORDER", border)
    data, links = twins.table(30)
    program = posterior_program(bp.CAR("count ~ x", data, links, family="poisson")._estimator)
    graph, rng = sampler_graph(program.kind), np.random.default_rng(0)
    form, named = program.kind.response, template(program.kind)
    z, weights = pt.dvector(), pt.dvector()
    mapping = Function([z, weights], standardise.standardise(z, weights, named.data))
    density = Function(graph.inputs, [graph.logp, *graph.gradients])
    at, steps = rng.standard_normal(34), 1e-5 * np.eye(34)

    def call(function, flat):
        return function(program.values, flat[:1], flat[1:2], flat[2:])

    phi = form.weights({"rho": np.array([0.6]), "sigma2": np.array([0.8])}, Data(program.values))
    x, jacobian = mapping(program.values, at[2:], phi)
    slopes = [mapping(program.values, at[2:] + h, phi)[0] - x for h in np.eye(32)]
    assert jacobian == pytest.approx(np.linalg.slogdet(slopes)[1])
    expected = [(call(density, at + h)[0] - call(density, at - h)[0]) / 2e-5 for h in steps]
    assert np.concatenate(call(density, at)[1:], axis=None) == pytest.approx(
        expected, rel=1e-5, abs=1e-5
    )


@pytest.mark.parametrize("family", list(twins.CASES))
def test_quadrature_holds_for_extreme_responses(family):
    trials = 400.0 if family == "binomial" else 1.0
    grid = np.linspace(-12, 12, 24_001)
    for y in (0.0, 1.0) if family == "bernoulli" else (0.0, 3.0, 400.0):
        for mean, variance in ((-4.0, 2.0), (0.0, 0.01), (3.0, 1.0)):
            terms = twins.law(family, grid, trials, 0.2).logpmf(y)
            expected = logsumexp(terms + stats.norm(mean, variance**0.5).logpdf(grid), b=1e-3)
            counts = Counts(FAMILIES[family], *np.array([[y], [y], [trials]]))
            found = integrate(counts, *np.array([[mean], [variance]]), Extras(dispersion=0.2))
            assert found == pytest.approx([expected], abs=1e-4)


@pytest.mark.parametrize("name", ["DCAR", "SpatialError"])
def test_each_units_own_effects_are_integrated_out_given_the_others(name):
    data, links = twins.table(30)
    formula = "count ~ x + (1 | own) + (1 | g)"
    data = data.assign(own=data.index, g=data.index % 3)
    spec = dense.model(name, formula, data, links, family="poisson")._spec
    theta = [0.7, 0.2] if name == "DCAR" else [0.6]
    effects = np.random.default_rng(0).normal(0, 0.5, 63)
    params = np.array([[2, 0.3, *theta, 0.5, 0.2, 0.4]])
    found = DrawnEffects(spec, params, effects[None])
    precision = np.linalg.inv(
        dense.moments(name, links, data[["X", "Y"]].to_numpy(), np.zeros(30), theta, 0.5)[1]
    )
    own, grid = np.diag(precision), np.linspace(-8, 12, 4001)[:, None]
    mean = (
        2
        + 0.3 * data["x"]
        + effects[60 + data["g"]]
        + effects[:30]
        - precision @ effects[:30] / own
    )
    terms = stats.poisson(np.exp(grid)).logpmf(data["count"]) + stats.norm(
        mean, np.sqrt(1 / own + 0.2)
    ).logpdf(grid)
    expected = logsumexp(terms[:, spec.seen], axis=0, b=0.005)
    assert found.log_density(spec.seen)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CAR", "DCAR"])
def test_north_carolina_samples_cleanly(sids, name):
    import arviz as az

    own = {"coords": ("east", "north")} if name == "DCAR" else {}
    model = getattr(bp, name)(SIDS, *sids, family="poisson", **own)
    # Any doubt about R-hat, the sample size or divergences would be raised as an error.
    posterior = model.sample(random_seed=1, progressbar=False)
    assert not posterior["sample_stats"]["diverging"].any()
    assert max(float(v.max()) for v in az.rhat(posterior).data_vars.values()) < 1.01
    assert bp.loo(posterior).pareto_k.max() < 0.7
    # Given the drawn field, as PyMC's replicates are, the total is the observed one.
    given = pm.sample_posterior_predictive(posterior, model.pymc, random_seed=1, progressbar=False)
    totals = given["posterior_predictive"]["y"].sum("unit")
    assert float(totals.mean()) == pytest.approx(sids[0]["SID74"].sum(), abs=3)
    table = model.predict(posterior, threshold=0.002)
    assert table["mean"].sum() == pytest.approx(sids[0]["SID74"].sum(), abs=3)
    assert table["exceedance"].corr(model.fit().predict(threshold=0.002)["exceedance"]) > 0.99


@pytest.mark.slow
def test_the_posterior_agrees_with_weighting_draws_from_the_prior():
    links, y = bp.Weights.series(5).sparse.toarray(), np.array([0, 1, np.nan, 4, 2])
    links = 1.0 * (links + links.T > 0)
    priors = {"Intercept": bp.Prior("Normal", mu=0, sigma=1)}
    model = bp.CAR("y ~ 1", pd.DataFrame({"y": y}), links, family="poisson", priors=priors)
    posterior = model.sample(random_seed=0, progressbar=False, target_accept=0.95)

    rng, count, degrees = np.random.default_rng(0), 400_000, links.sum(axis=1)
    values, vectors = np.linalg.eigh(links / np.sqrt(np.outer(degrees, degrees)))
    rho, level = rng.uniform(-1, 1, count), rng.normal(size=count)
    sigma = np.abs(rng.normal(0, model.priors["sigma"].parameters["sigma"], count))
    white = rng.standard_normal((count, 5)) / np.sqrt(1 - np.outer(rho, values))
    field = sigma[:, None] * (white @ vectors.T) / np.sqrt(degrees)
    eta = np.minimum(level[:, None] + field, 30)
    weights = stats.poisson(np.exp(eta)).pmf(y)[:, [0, 1, 3, 4]].prod(axis=1)
    found = posterior["posterior"]
    pairs = (
        (found["rho"], rho),
        (found["sigma2"] ** 0.5, sigma),
        (found["beta"], level),
        (found["field"][..., 2], field[:, 2]),
    )
    for ours, theirs in pairs:
        mean = np.average(theirs, weights=weights)
        spread = np.sqrt(np.average((theirs - mean) ** 2, weights=weights))
        assert float(ours.mean()) == pytest.approx(mean, abs=0.08 * spread)
        assert float(ours.std()) == pytest.approx(spread, rel=0.08)
    assert posterior["log_likelihood"]["unit"].to_numpy().tolist() == [0, 1, 3, 4]
    means = model.predict(posterior)["mean"]
    assert means.notna().all()
    with model.pymc:
        again = pm.sample_posterior_predictive(
            posterior, random_seed=0, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    replicates = again["posterior_predictive"]["y"].mean(("chain", "draw")).to_numpy()
    assert replicates == pytest.approx(means.drop(2).to_numpy(), abs=0.12)


@pytest.mark.slow
def test_the_pymc_model_draws_from_its_priors():
    data, links = twins.table(30)
    formula, priors = "successes ~ x + (1 + z | g)", {"sigma2": bp.Prior("Gamma", alpha=4, beta=8)}
    model = bp.CAR(formula, data, links, family="binomial", trials="total", priors=priors)
    with model.pymc:
        found = pm.sample_prior_predictive(
            600, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    prior = found["prior"].to_dataset().squeeze("chain")
    assert float(prior["sigma2"].mean()) == pytest.approx(0.5, abs=0.04)
    # Unit 0 is an island, and LKJ(2) gives a correlation the variance 1 / 5.
    assert float((prior["field"][:, 0] ** 2 / prior["sigma2"]).mean()) == pytest.approx(1, abs=0.2)
    level, slope, both = prior["group_cov"].to_numpy().T
    assert np.mean(both**2 / (level * slope)) == pytest.approx(0.2, abs=0.035)
    assert (found["prior_predictive"]["y"] <= data["total"].drop(3).to_numpy()).all()


@pytest.mark.slow
def test_a_posteriors_group_effects_summarise_their_draws():
    model = twins.Twin("bernoulli", *twins.table()).model
    posterior = model.sample(random_seed=0, progressbar=False)
    draws = posterior["posterior"]["group_effects"].to_numpy().reshape(-1, 15)
    table = model.group_effects(posterior, alpha=0.2)
    expected = draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.1, 0.9], axis=0)
    np.testing.assert_allclose(table.to_numpy().T, expected, atol=1e-10)
    assert table.index[3] == ("g", 3, "Intercept")
