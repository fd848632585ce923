"""Both samplers on the fields, against plain Monte Carlo over the prior and dense quadrature."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayespar as bp
from bayespar._errors import collecting_warnings
from tests import dense
from tests.fields.twin import AREAS, CASES, LATER, ROWS, WEIGHTS, intrinsic

SMALL = pd.DataFrame(
    {"area": range(7), "y": [4, 9, 6, 1, 8, 2, 5], "x": [0, 1, 0.5, -1, 0.3, -0.6, 0]}
)
PATHS = np.eye(7, k=1) * np.array([1, 1, 1, 0, 1, 0, 0])[:, None]
"""Paths of four areas and of two, and an island."""
PRIORS = {
    "Intercept": bp.Prior("Normal", mu=1.5, sigma=0.4),
    "x": bp.Prior("StudentT", nu=4, sigma=0.4),
    "sigma[bym2(area)]": bp.Prior("HalfNormal", sigma=0.6),
}


def small_model(**options):
    weights = bp.Weights(PATHS + PATHS.T, np.arange(7))
    return bp.Model(
        "y ~ x + bym2(area)", SMALL, weights, family="poisson", priors=PRIORS, **options
    )


@cache
def from_the_prior():
    """A million draws of the parameters and the field, with each response's log-density."""
    rng, count, cov = np.random.default_rng(0), 1_000_000, np.eye(7)
    laplacian = np.diag((PATHS + PATHS.T).sum(axis=1)) - PATHS - PATHS.T
    for own in (slice(4), slice(4, 6)):
        cov[own, own] = np.linalg.pinv(laplacian[own, own])
        cov[own, own] /= stats.gmean(np.diag(cov[own, own]))
    rho, sigma = rng.random((count, 1)), 0.6 * np.abs(rng.standard_normal((count, 1)))
    beta = np.column_stack([rng.normal(1.5, 0.4, count), 0.4 * rng.standard_t(4, count)])
    structured = rng.multivariate_normal(np.zeros(7), cov, count)
    field = sigma * (np.sqrt(rho) * structured + np.sqrt(1 - rho) * rng.standard_normal((count, 7)))
    eta = beta[:, :1] + beta[:, 1:] * SMALL["x"].to_numpy() + field
    logs = stats.poisson.logpmf(SMALL["y"].to_numpy(), np.exp(eta))
    return np.hstack([beta, rho, sigma**2]), field, eta, logs


@cache
def small_posterior(method):
    model = small_model()
    with collecting_warnings():
        return model, model.sample(2500, method=method, random_seed=1, progressbar=False)


def assert_moments(mean, sd, values, weights):
    expected = weights @ values
    spread = np.sqrt(weights @ (values - expected) ** 2)
    assert np.abs((np.asarray(mean) - expected) / spread).max() < 0.06
    assert np.asarray(sd) == pytest.approx(spread, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_parameters_fields_and_risks_are_those_of_the_weighted_prior(method):
    (model, posterior), (params, field, eta, logs) = small_posterior(method), from_the_prior()
    weights = np.exp(logs.sum(axis=1) - logsumexp(logs.sum(axis=1)))
    for draws, expected in (
        (dense.draws(model, posterior), params),
        (posterior["posterior"]["bym2(area)"].to_numpy().reshape(-1, 7), field),
    ):
        assert_moments(draws.mean(axis=0), draws.std(axis=0), expected, weights)
    table = model.term_effects(posterior, "bym2(area)")
    assert_moments(table["mean"], table["sd"], field, weights)
    table = model.relative_risks(posterior, threshold=1.2)
    centred = np.exp(field - field.mean(axis=1, keepdims=True))
    for name, values in (("risk", np.exp(eta) / SMALL["y"].mean()), ("adjusted", centred)):
        assert_moments(table[name], table[f"{name}_sd"], values, weights)
        assert table[f"{name}_exceedance"].to_numpy() == pytest.approx(
            weights @ (values > 1.2), abs=0.02
        )
        for end, level in (("lower", 0.025), ("upper", 0.975)):
            below = weights @ (values < table[f"{name}_{end}"].to_numpy())
            assert below == pytest.approx(level, abs=0.012)


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_leave_one_out_is_the_density_given_the_other_responses(method):
    logs = from_the_prior()[3]
    total = logs.sum(axis=1, keepdims=True)
    with collecting_warnings():
        found = bp.loo(small_posterior(method)[1]).elpd_i.to_numpy()
    assert found == pytest.approx(logsumexp(total) - logsumexp(total - logs, axis=0), abs=0.05)


def test_replicates_are_of_each_area_given_the_others():
    *_, eta, logs = from_the_prior()
    weights = np.exp(logs.sum(axis=1, keepdims=True) - logs)
    below = (weights * stats.poisson.cdf(SMALL["y"].to_numpy(), np.exp(eta))).sum(axis=0)
    posterior = small_posterior("laplace")[1]
    draws, densities = (
        posterior[n]["y"].to_numpy().reshape(-1, 7)
        for n in ("posterior_predictive", "log_likelihood")
    )
    found = np.average(draws <= SMALL["y"].to_numpy(), axis=0, weights=np.exp(-densities))
    assert found == pytest.approx(below / weights.sum(axis=0), abs=0.03)


def test_the_marginal_likelihood_is_the_mean_over_the_prior():
    (model, posterior), total = small_posterior("laplace"), from_the_prior()[3].sum(axis=1)
    expected = logsumexp(total) - np.log(len(total))
    assert posterior["posterior"].attrs["log_marginal_likelihood"] == pytest.approx(
        expected, abs=0.03
    )
    table = bp.model_probabilities(
        {"field": model, "none": bp.Model("y ~ x", SMALL, family="poisson")}
    )
    assert table.loc["field", "log_marginal_likelihood"] == pytest.approx(expected, abs=0.03)
    with pytest.raises(bp.InputError, match="one has a density"):
        bp.model_probabilities({"field": model, "normal": bp.Model("y ~ x", SMALL)})


@pytest.mark.slow
def test_a_gaussian_posterior_is_that_of_dense_quadrature():
    priors = {
        "beta": bp.Prior("Normal", mu=0.3, sigma=0.5),
        "sigma[icar(area)]": bp.Prior("PC", u=1, alpha=0.1),
    }
    priors["sigma2"] = bp.Prior("InverseGamma", alpha=2, beta=1)
    model = bp.Model("y ~ x + icar(area)", ROWS, WEIGHTS, priors=priors)
    posterior, x = (
        model.sample(2500, method="laplace", random_seed=1),
        np.vander(ROWS["x"], 2)[:, ::-1],
    )
    noises, sigmas = np.linspace(0.15, 1.4, 41), np.linspace(0.03, 2.4, 41)
    field, logs, values = intrinsic()[np.ix_(ROWS["area"], ROWS["area"])], [], []
    for noise in noises:
        for sigma in sigmas:
            law = stats.multivariate_normal(
                x @ [0.3, 0.3], x @ x.T / 4 + sigma**2 * field + noise * np.eye(len(x))
            )
            prior = stats.invgamma(2).logpdf(noise) + stats.expon.logpdf(
                sigma, scale=1 / np.log(10)
            )
            logs.append(law.logpdf(ROWS["y"]) + prior)
            values.append(
                [*(0.3 + x.T @ np.linalg.solve(law.cov, ROWS["y"] - law.mean) / 4), noise, sigma**2]
            )
    expected = logsumexp(logs) + np.log(np.diff(noises)[0] * np.diff(sigmas)[0])
    assert posterior["posterior"].attrs["log_marginal_likelihood"] == pytest.approx(
        expected, abs=0.02
    )
    draws, mean = dense.draws(model, posterior), np.exp(logs - logsumexp(logs)) @ values
    assert np.abs((draws.mean(axis=0) - mean) / draws.std(axis=0)).max() < 0.04


def test_the_pymc_model_has_the_density_within_the_constraints():
    case = CASES["censored, inflated and dispersed"]
    graph = case.model().pymc
    p = pd.Series(
        {
            "Intercept": 0.1,
            "x": 0.3,
            "sigma2[icar(area)]": 0.16,
            "zero_inflation": 0.2,
            "dispersion": 0.09,
        }
    )
    law = stats.multivariate_normal(np.zeros(AREAS), 0.16 * intrinsic(), allow_singular=True)
    field = law.rvs(random_state=1)
    given = {
        "beta": p.to_numpy()[:2],
        "sigma[icar(area)]": 0.4,
        "zero_inflation": 0.2,
        "sqrt(dispersion)": 0.3,
    }
    values = {variable: variable.type(variable.name) for variable in graph.free_RVs}
    terms = pm.logprob.conditional_logp(values | {graph["y"]: graph.rvs_to_values[graph["y"]]})
    at = {value: (given | {"icar(area)": field})[value.name] for value in values.values()}

    def density(value):
        return terms[value].eval(at, mode="FAST_COMPILE", on_unused_input="ignore")

    assert density(values[graph["icar(area)"]]) == pytest.approx(law.logpdf(field))
    expected = case.densities(p, case.trend(p) + field[ROWS["area"]])
    assert density(graph.rvs_to_values[graph["y"]]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["icar(area)", "rw2(t)"])
def test_pymcs_transform_is_an_isometry_onto_the_constraints(name):
    model = CASES["Poisson slopes and walk"].model()
    graph, variable = model.pymc, model.pymc[name]
    transform, (term,) = (
        graph.rvs_to_transforms[variable],
        (t for t in model._spec.terms if t.name == name),
    )
    inputs = [*variable.owner.inputs[:2], pm.math.constant(np.array([0.3]))]
    z = pm.math.constant(np.random.default_rng(0).normal(size=term.size - term.constraints.number))
    outputs = [
        value := transform.backward(z, *inputs),
        transform.forward(value, *inputs),
        transform.log_jac_det(z, *inputs),
    ]
    value, back, jacobian = (output.eval(mode="FAST_COMPILE") for output in outputs)
    assert term.constraints.matrix @ value == pytest.approx(0, abs=1e-12)
    assert back == pytest.approx(z.data)
    assert jacobian == pytest.approx(
        len(back) * np.log(np.linalg.norm(value) / np.linalg.norm(back))
    )


def test_penalised_priors_hold_the_stated_probabilities():
    priors = {
        "rho[bym2(area)]": bp.Prior("PC", u=0.3, alpha=0.6),
        "sigma2[bym2(area)]": bp.Prior("PC", u=0.5, alpha=0.2),
    }
    graph = bp.Model("count ~ bym2(area)", ROWS, WEIGHTS, family="poisson", priors=priors).pymc
    rho, variance = pm.draw(
        [graph[name] for name in priors], 2000, random_seed=1, mode="FAST_COMPILE"
    )
    assert ((rho < 0.3).mean(), (variance > 0.25).mean()) == pytest.approx((0.6, 0.2), abs=0.04)
    gamma = np.linalg.eigvalsh(intrinsic()).clip(0) - 1

    def distance(share):
        return np.sqrt((share * gamma - np.log1p(share * gamma)).sum())

    assert (rho < 0.9).mean() == pytest.approx(1 - 0.4 ** (distance(0.9) / distance(0.3)), abs=0.04)


def test_the_pymc_model_names_the_whole_field():
    graph = bp.Model("count ~ bym2(area)", ROWS, WEIGHTS, family="poisson").pymc
    names = "bym2(area)", "structured[bym2(area)]", "unstructured[bym2(area)]"
    whole, *parts = pm.draw([graph[name] for name in names], random_seed=1, mode="FAST_COMPILE")
    assert whole == pytest.approx(sum(parts))


@pytest.mark.parametrize("wanted", [True, False])
def test_progress_is_shown_only_if_it_is_wanted(wanted, monkeypatch, capsys):
    monkeypatch.setattr("bayespar._progress._QUIET_SECONDS", -1)
    model = bp.Model("count ~ icar(area)", ROWS, WEIGHTS, family="poisson")
    model.sample(50, 1, 0, wanted, "laplace")
    assert (" done, " in capsys.readouterr().err) == wanted


def test_a_large_maps_short_spectrum_gives_the_exact_answers():
    weights = bp.Weights.delaunay(np.random.default_rng(0).random((900, 2)), geographic=False)
    data = pd.DataFrame({"area": weights.ids, "y": np.random.default_rng(1).poisson(5, 900)})
    priors = {"rho[bym2(area)]": bp.Prior("PC", u=0.5, alpha=0.5)}

    def answers(logdet):
        formula = "y ~ bym2(area) + leroux(area)"
        spec = bp.Model(
            formula, data, weights, family="poisson", priors=priors, logdet=logdet
        )._spec
        rho, share = np.array([0.01, 0.5, 0.9, 1 - 1e-6]), spec.parameter("rho[bym2(area)]")
        shifts, counts = share.data().values()
        assert (len(counts) < 50) == (logdet == "auto")
        squares = (rho[:, None] * shifts - np.log1p(rho[:, None] * shifts)) @ counts
        return np.append(squares, [spec.terms[-1].between.log_jacobians(r[None]) for r in rho])

    assert answers("auto") == pytest.approx(answers("eigen"), abs=1e-5)


def test_a_binary_field_is_said_to_need_nuts_and_counts_are_not():
    data = ROWS[ROWS["t"] < 2003].assign(ill=lambda rows: rows["y"] > 1)
    with pytest.warns(bp.SpatialWarning, match='binary responses.*method="nuts"'):
        bp.Model("ill ~ x + bym2(area)", data, WEIGHTS, family="bernoulli").sample(
            50, method="laplace"
        )
    with collecting_warnings() as said:
        bp.Model("count ~ x + bym2(area)", data, WEIGHTS, family="poisson").sample(
            50, method="laplace"
        )
    assert not said


def test_a_level_with_no_events_is_measured_as_skewed():
    data = ROWS.assign(rare=ROWS.index < 3, count=ROWS["count"].mask(ROWS.index < 3, 0))
    model = bp.Model("count ~ rare + icar(area)", data, WEIGHTS, family="poisson")
    with pytest.warns(bp.SpatialWarning, match="skewness"):
        model.sample(50, method="laplace")


def test_on_a_large_map_effects_are_drawn_as_they_are_read(monkeypatch, tmp_path, approximated):
    model, held = approximated("Poisson bym2 in time")
    monkeypatch.setattr("bayespar._estimate.posterior.STORED_VALUES", 1000)
    posterior = model.sample(500, method="laplace", random_seed=1)
    assert not posterior["posterior"]["bym2(area)"].variable._in_memory
    model.save(posterior, tmp_path / "large.nc")
    model.save(held, tmp_path / "again.nc")
    assert (tmp_path / "large.nc").stat().st_size < 400_000
    loaded, again = bp.load(tmp_path / "large.nc")
    for tree in (posterior, again):
        for group, name in (
            ("posterior", "bym2(area)"),
            ("log_likelihood", "y"),
            ("posterior_predictive", "y"),
        ):
            part = {"chain": 2, "draw": slice(7, 30)}
            assert tree[group][name].isel(part).to_numpy() == pytest.approx(
                held[group][name].isel(part).to_numpy()
            )
    pd.testing.assert_frame_equal(loaded.relative_risks(again), model.relative_risks(held))


def test_the_approximate_posterior_serves_arviz_and_the_checks(approximated):
    model, posterior = approximated("censored")
    assert list(az.summary(posterior, var_names=model.var_names).index)[-1] == "sigma2[icar(area)]"
    assert np.isnan(posterior["observed_data"]["y"]).sum() == ROWS["hidden_count"].isna().sum()
    table = model.sensitivity(posterior)
    assert (table["likelihood"] > table["prior"]).all()
    assert model.simulate(posterior, 2).shape == (len(ROWS), 2)
    missing = bp.Model(model.formula, ROWS, WEIGHTS, family="poisson").sample(50, method="laplace")
    with pytest.raises(bp.InputError, match="different units"):
        bp.compare({"censored": posterior, "missing": missing})
    with pytest.raises(bp.InputError, match="belong to NUTS"):
        model.sample(method="laplace", tune=10)
    with pytest.raises(bp.InputError, match="effects, counts or missing"):
        bp.OLS("y ~ x", ROWS).sample(method="laplace")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_two_samplers_agree_on_parameters_and_forecasts(name, approximated):
    model, quick = approximated(name)
    with collecting_warnings():
        long = model.sample(500, random_seed=1, progressbar=False)
    ours, theirs = (dense.draws(model, posterior) for posterior in (quick, long))
    for level in (0.1, 0.5, 0.9):
        assert (theirs < np.quantile(ours, level, axis=0)).mean(axis=0) == pytest.approx(
            level, abs=0.07
        )
    if (family := model._spec.family) is None:
        return
    ours, theirs = (
        family.predictor(
            model.predict(p, LATER, alpha=0.3)[["rate_lower", "rate_upper"]].to_numpy()
        )
        for p in (quick, long)
    )
    assert np.abs((ours - theirs) / np.diff(theirs)).max() < 0.1


def test_rate_ratios_with_and_without_the_field(fitted, approximated):
    fit, (model, posterior) = (
        fitted("Poisson slopes and walk"),
        approximated("Poisson slopes and walk"),
    )
    plain = bp.Model("count ~ x + offset(log(size)) + rw2(t)", ROWS, family="poisson").fit()
    table = fit.rate_ratios(0.1, per={"x": 2})
    assert list(table.index) == ["x"]
    expected = [[own.params["x"], *own.conf_int(0.1).loc["x"]] for own in (fit, plain)]
    assert table.loc["x"].to_numpy()[1:] == pytest.approx(np.exp(2 * np.ravel(expected)))
    expected = np.exp(
        np.quantile(posterior["posterior"]["beta"].sel(term="x"), [0.5, 0.025, 0.975])
    )
    assert model.rate_ratios(posterior).loc["x"].to_numpy()[1:4] == pytest.approx(expected)
    with pytest.raises(bp.InputError, match="per= must give"):
        fit.rate_ratios(per={"z": 2})
    with pytest.raises(bp.InputError, match="are for counts"):
        fitted("icar and walk").relative_risks()


def test_a_fits_adjusted_risk_comes_from_the_centred_field(fitted):
    fit, case = fitted("Poisson car in time"), CASES["Poisson car in time"]
    centring = np.eye(len(ROWS)) - 1 / len(ROWS)
    shared = centring @ case.covariance(fit.params)
    mean, variance = case.given_y(fit.params, shared, np.diag(shared @ centring))
    table = fit.model.relative_risks(fit.params, reference=2)
    assert table["adjusted"].to_numpy() == pytest.approx(np.exp(mean + variance / 2), rel=1e-5)
    assert table["adjusted_exceedance"].to_numpy() == pytest.approx(
        stats.norm.cdf(mean / np.sqrt(variance)), abs=1e-5
    )
    assert table["risk"].to_numpy() == pytest.approx(fit.model.predict(fit.params)["rate"] / 2)


def test_a_varying_slope_without_its_average_is_pointed_out():
    with pytest.warns(bp.SpatialWarning, match=r"Add \+ x"):
        bp.Model("y ~ icar(area, by=x)", ROWS, WEIGHTS)
