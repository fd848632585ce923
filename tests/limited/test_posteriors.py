"""Posteriors of the three families: the references, exact integrals, and what is done with them."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import bayespar as bp
from bayespar._errors import collecting_warnings
from bayespar._estimate import augmentation
from bayespar._models.results import uncertainty
from tests.limited.twin import REFERENCE, RESPONSES, Twin, model_of, town, twin_of, values_for

DATA, WEIGHTS = town()
QUIET = {"progressbar": False, "random_seed": 1}


def short(model, **options):
    with collecting_warnings():
        return model.sample(100, 2, tune=100, **QUIET | options)


@cache
def sampled(family, dependence="lag"):
    model = model_of(family, dependence)
    return model, short(model)


def chains_of(model, posterior):
    points = uncertainty(model, posterior).points
    draws = points.reshape(posterior.posterior.sizes["chain"], -1, points.shape[1])
    return dict(zip(model._spec.names, np.moveaxis(draws, 2, 0), strict=True))


def assert_moments(draws, expected):
    """To four combined Monte Carlo errors."""
    for moment, found in (("mean", draws.mean()), ("sd", draws.std())):
        error = np.hypot(az.mcse(draws, method=moment), expected.get(f"mcse_{moment}", 0))
        assert abs(found - expected[moment]) < 4 * error, (moment, found, expected)


def with_errors(draws):
    errors = {f"mcse_{moment}": az.mcse(draws, method=moment) for moment in ("mean", "sd")}
    return {"mean": draws.mean(), "sd": draws.std()} | errors


@cache
def columbus(family):
    data, weights = bp.datasets.columbus()
    data["y"] = 1 * (data["CRIME"] > 40) if family == "probit" else (data["CRIME"] - 30).clip(0)
    model = bp.SpatialLag("y ~ INC + HOVAL", data, weights, family=family, priors="diffuse")
    return model, model.sample(5000, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_the_lag_posteriors_of_columbus(family):
    draws, expected = chains_of(*columbus(family)), REFERENCE[f"lag_{family}"]["posterior"]
    assert list(draws) == list(expected)
    for name, own in draws.items():
        assert_moments(own, expected[name])


@pytest.mark.slow
def test_the_probit_effects_of_columbus():
    model, posterior = columbus("probit")
    points, names = uncertainty(model, posterior).points[::5], model._spec.names
    each = [model.impacts(dict(zip(names, own, strict=True)), by="variable") for own in points]
    for name, expected in REFERENCE["lag_probit"]["impacts"].items():
        for kind, moments in expected.items():
            assert_moments(np.reshape([own.loc[name, kind] for own in each], (4, -1)), moments)


def by_rejection(y, w, x, count, rng):
    """Exact draws of a small probit SAC's posterior: prior draws that happen to give y."""
    rho, error = rng.uniform(0, 0.9, count), 0.9 * rng.random(count) - 0.2
    beta = np.column_stack([rng.normal(0.3, 1, count), rng.laplace(0, 0.7, count)])
    roots, vectors = np.linalg.eig(w)

    def spread(values, theta):
        return ((values @ np.linalg.inv(vectors).T / (1 - theta[:, None] * roots)) @ vectors.T).real

    z = spread(
        beta[:, :1] + beta[:, 1:] * x + spread(rng.normal(size=(count, len(x))), error) + x**2, rho
    )
    agrees = ((z > 0) == y) | np.isnan(y)
    return np.column_stack([beta, rho, error]), z, agrees


@pytest.mark.slow
def test_a_probit_with_priors_an_offset_and_a_missing_response_has_the_exact_posterior():
    x, y = np.linspace(-1, 1, 8), np.array([0, 0, 1, np.nan, 1, 1, 0, 1])
    weights = bp.Weights.grid(2, 4)
    priors = {
        "Intercept": bp.Prior("Normal", mu=0.3, sigma=1),
        "x": bp.Prior("Laplace", mu=0, b=0.7),
        "rho": bp.Prior("Uniform", lower=0, upper=0.9),
        "rho_error": bp.Prior("Uniform", lower=-0.2, upper=0.7),
    }
    data = pd.DataFrame({"y": y, "x": x}, weights.ids)
    model = bp.SAC("y ~ x + offset(x**2)", data, weights, family="probit", priors=priors)
    posterior, rng = model.sample(4000, **QUIET), np.random.default_rng(0)
    each = (by_rejection(y, weights.scaled().toarray(), x, 500_000, rng) for _ in range(12))
    # Draws that miss one response are kept too, for leave-one-out.
    near = [[own[(~found[2]).sum(axis=1) <= 1] for own in found] for found in each]
    params, z, agrees = (np.concatenate(own) for own in zip(*near, strict=True))
    kept = agrees.all(axis=1)
    for draws, exact in zip(chains_of(model, posterior).values(), params[kept].T, strict=True):
        error = exact.std() / np.sqrt(len(exact))
        assert_moments(
            draws, {"mean": exact.mean(), "sd": exact.std(), "mcse_mean": error, "mcse_sd": error}
        )
    predicted = model.predict(posterior, kind="conditional")
    assert list(predicted.index) == [data.index[3]]
    assert predicted["mean"].iloc[0] == pytest.approx((z[kept, 3] > 0).mean(), abs=0.03)
    with collecting_warnings():
        scores = bp.loo(posterior)
    exact = kept.sum() / (kept.sum() + (~agrees).sum(axis=0))
    # Where Pareto's k is high, loo itself warns that it is rough.
    trusted = (scores.pareto_k <= scores.good_k).to_numpy()
    assert trusted.sum() >= 5
    np.testing.assert_allclose(
        scores.elpd_i[trusted], np.log(exact[~np.isnan(y)])[trusted], atol=0.1
    )


def by_importance(log_density, draws, rng, count=20_000):
    """Means and their errors under a density, from a heavy-tailed proposal around some draws."""
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.3 * np.cov(draws.T), df=5, seed=rng)
    points = proposal.rvs(count)
    weights = special.softmax(np.array(list(map(log_density, points))) - proposal.logpdf(points))
    mean = weights @ points
    return mean, np.sqrt(weights**2 @ (points - mean) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["student", "tobit"])
def test_a_posterior_with_spatial_errors_is_that_of_the_dense_density(family):
    """The tobit hides one response, whose integral has a closed form."""
    y = DATA["price"].to_numpy()
    y = np.maximum(y - np.sort(y)[:2].mean(), 0)
    data, hidden = DATA.assign(price=y, spent=y), np.argmin(y)
    priors = {"beta": bp.Prior("Normal", sigma=8), "sigma2": bp.Prior("Gamma", alpha=2, beta=1)}
    priors["rho"] = bp.Prior("Beta", alpha=2, beta=2)
    model = model_of(family, "error", data, priors=priors, case_weights="size")
    draws, w = chains_of(model, model.sample(2000, **QUIET)), WEIGHTS.scaled().toarray()

    def log_density(point):
        given = dict(zip(draws, point, strict=True))
        if not (point[2:] > 0).all() or point[2] >= 1:
            return -np.inf
        total = (
            -(point[:2] ** 2).sum() / 128 + np.log(point[2] * (1 - point[2]) * point[3]) - point[3]
        )
        twin = Twin(data, w, "error", given, data["size"].to_numpy())
        if family == "student":
            return total + np.log(point[4]) - 0.1 * point[4] + twin.student(y)
        mean, sd = (own[hidden] for own in twin.given_the_others(y))
        total += np.linalg.slogdet(twin.b)[1] - ((twin.b @ y - twin.trend) ** 2).sum() / 2
        return total + special.log_ndtr(-mean / sd) + (mean / sd) ** 2 / 2 + np.log(sd)

    flat = np.column_stack([own.ravel() for own in draws.values()])
    means, errors = by_importance(log_density, flat, np.random.default_rng(0))
    for own, mean, error in zip(draws.values(), means, errors, strict=True):
        assert abs(own.mean() - mean) < 4 * np.hypot(az.mcse(own), error)


@pytest.mark.parametrize("family", RESPONSES)
def test_a_posterior_has_the_usual_groups_and_follows_its_seed(family):
    model, posterior = sampled(family)
    assert set(posterior.children) == {
        *("posterior", "observed_data", "log_likelihood", "posterior_predictive"),
        *("sample_stats", "log_prior"),
    }
    assert not posterior.sample_stats["diverging"].any()
    assert posterior.observed_data["y"].dtype.kind == ("i" if family == "probit" else "f")
    again, other = short(model_of(family, "lag")), short(model, random_seed=2)
    assert again.posterior.to_dataset().equals(posterior.posterior.to_dataset())
    assert not np.isin(other.posterior["rho"], posterior.posterior["rho"]).any()
    if family != "student":
        latent = posterior.posterior["latent"]
        y = DATA[RESPONSES[family]].loc[latent["latent_unit"].to_numpy()]
        assert ((latent > 0) == (y > 0).to_numpy()).all()
        assert len(y) == (len(DATA) if family == "probit" else (DATA["spent"] == 0).sum())


def test_a_tobit_far_above_its_floor_has_the_gaussian_posterior():
    data, priors = DATA.assign(spent=DATA["price"] + 1e4), {"priors": "diffuse"}
    found = model_of("tobit", "lag", data, **priors).sample(500, **QUIET).posterior["rho"]
    gaussian = bp.SpatialLag("spent ~ x + offset(known)", data, WEIGHTS, **priors)
    exact = gaussian.sample(10_000, method="exact", **QUIET).posterior["rho"].to_numpy()
    assert_moments(found.to_numpy(), {"mean": exact.mean(), "sd": exact.std()})


def test_short_chains_are_warned_of():
    with pytest.warns(bp.SpatialWarning) as caught:
        model_of("probit", "lag").sample(30, tune=20, **QUIET)
    assert any("effective sample size" in str(own.message) for own in caught)


@pytest.mark.parametrize("family", RESPONSES)
def test_a_saved_posterior_comes_back(family, tmp_path):
    model, posterior = sampled(family)
    model.save(posterior, tmp_path / "result.nc")
    loaded, again = bp.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.predict(again), model.predict(posterior))
    for group in ("log_likelihood", "posterior_predictive"):
        np.testing.assert_array_equal(again[group]["y"], posterior[group]["y"])


def test_too_many_latent_responses_are_left_out_and_leave_one_out_says_so(monkeypatch, tmp_path):
    (model, whole), _ = sampled("probit"), monkeypatch.setattr(augmentation, "KEPT_LATENT", 100)
    model.save(posterior := short(model), tmp_path / "result.nc")
    assert "latent" not in posterior.posterior
    pd.testing.assert_frame_equal(model.predict(posterior), model.predict(whole))
    with pytest.raises(bp.InputError, match="too many to keep"):
        bp.loo(bp.load(tmp_path / "result.nc")[1])


@pytest.mark.slow
def test_a_prior_that_the_tape_lacks_gives_the_same_draws(monkeypatch):
    from bayespar._graph import given
    from bayespar._graph.gradient import PythonGradient

    expected = sampled("tobit")[0].sample(1000, 2, **QUIET).posterior
    monkeypatch.setattr(given, "compile_gradient", PythonGradient)
    found = model_of("tobit", "lag").sample(1000, 2, **QUIET).posterior
    for name in ("rho", "sigma2"):
        assert_moments(found[name].to_numpy(), with_errors(expected[name].to_numpy()))


@pytest.mark.parametrize("family", RESPONSES)
def test_the_pymc_model_has_the_dense_density(family):
    model = model_of(family, "sac")
    given, graph, y = values_for(model), model.pymc, DATA[RESPONSES[family]].to_numpy(float)
    values = {name: np.array(given[name]) for name in model.var_names[1:]}
    values["beta"], twin = np.array([given["Intercept"], given["x"]]), twin_of("sac", given)
    if family == "student":
        expected = twin.student(y)
    else:
        z, hidden = y.copy(), model._spec.hidden
        z[hidden] = values["latent"] = (np.where(y > 0, 1, -1) * DATA["size"].to_numpy())[hidden]
        expected = stats.multivariate_normal(twin.mean, twin.cov).logpdf(z)
    plain = pm.model.transform.conditioning.remove_value_transforms(graph)
    found = plain.compile_logp(plain.observed_RVs, mode="FAST_COMPILE")(values)
    assert found == pytest.approx(expected)


@pytest.mark.slow
def test_pymcs_own_sampler_agrees_on_a_tobit_with_missing_responses():
    model = model_of("tobit", "lag", DATA.assign(spent=DATA["spent"].mask(DATA.index % 9 == 0)))
    ours = model.sample(2000, **QUIET).posterior
    with model.pymc:
        theirs = pm.sample(1500, chains=2, cores=1, **QUIET)
        replicates = pm.sample_posterior_predictive(theirs.sel(draw=slice(200)), **QUIET)
    for name in ("rho", "sigma2"):
        assert_moments(ours[name].to_numpy(), with_errors(theirs.posterior[name].to_numpy()))
    zeros = (replicates.posterior_predictive["y"] == 0).mean()
    assert float(zeros) == pytest.approx((DATA["spent"] == 0).mean(), abs=0.1)


def dense_expectation(family, twin):
    index = twin.mean / twin.sd
    if family != "tobit":
        return stats.norm.cdf(index) if family == "probit" else twin.mean
    return twin.mean * stats.norm.cdf(index) + twin.sd * stats.norm.pdf(index)


@pytest.mark.parametrize("family", RESPONSES)
def test_predictions_summarise_the_expected_response_of_each_draw(family):
    model, posterior = sampled(family)
    names, w, changed = model._spec.names, WEIGHTS.scaled().toarray(), DATA.copy()
    changed.loc[:4, "x"] += 1
    points = [dict(zip(names, own, strict=True)) for own in uncertainty(model, posterior).points]
    before, after = (
        np.array([dense_expectation(family, Twin(data, w, "lag", point)) for point in points])
        for data in (DATA, changed)
    )
    for found, draws in (
        (model.predict(posterior), before),
        (model.predict(posterior, changed), after),
        (model.predict(posterior, changed.loc[:4], kind="change"), after - before),
    ):
        expected = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.025, 0.975], 0)]
        np.testing.assert_allclose(found.to_numpy().T, expected, atol=2e-3 * draws.std())


@pytest.mark.parametrize("dependence", ["error", "sac"])
@pytest.mark.parametrize("family", RESPONSES)
def test_new_units_are_predicted_on_the_wider_map(family, dependence):
    options = {"lag": dependence == "sac", "errors": "sar", "family": family, "durbin": True}
    old = DATA.iloc[:-3]
    model = bp.Model(
        f"{RESPONSES[family]} ~ x + offset(known)", old, WEIGHTS.subset(old.index), **options
    )
    found = model.predict(given := values_for(model), DATA.iloc[-3:], WEIGHTS)
    np.testing.assert_allclose(
        found["mean"], dense_expectation(family, twin_of(dependence, given))[-3:]
    )


@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_a_fits_predictions_have_the_delta_methods_errors_and_stay_in_range(family, tmp_path):
    model_of(family, "plain").fit().save(tmp_path / "fit.nc")
    fit = bp.load(tmp_path / "fit.nc")
    found, axes = fit.predict(alpha=1e-4), np.linalg.cholesky(fit.cov_params()).T

    def at(step):
        return dense_expectation(family, twin_of("plain", fit.params + step))

    slopes = [(at(1e-5 * axis) - at(-1e-5 * axis)) / 2e-5 for axis in axes]
    np.testing.assert_allclose(found["mean"], at(0))
    np.testing.assert_allclose(found["mean"], fit.fittedvalues)
    np.testing.assert_allclose(found["sd"], np.linalg.norm(slopes, axis=0), rtol=1e-3)
    assert ((found["lower"] > 0) & (found["lower"] < at(0)) & (at(0) < found["upper"])).all()
    assert family == "tobit" or (found["upper"] <= 1).all()
