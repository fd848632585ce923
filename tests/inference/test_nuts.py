"""Posteriors from NUTS."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayespar as bp
from tests import dense
from tests.models.test_reference import columbus, columbus47, wheat

QUIET = {"random_seed": 1, "progressbar": False}
SPATIAL = ["SpatialLag", "SpatialError", "CAR", "DCAR"]


@pytest.mark.parametrize(
    ("entry", "build", "name"),
    [
        ("columbus_lag", columbus, "SpatialLag"),
        ("columbus_error", columbus, "SpatialError"),
        ("columbus_car", columbus, "CAR"),
        ("columbus_dcar", columbus, "DCAR"),
        ("columbus47_log_car", columbus47, "CAR"),
        ("columbus47_log_dcar", columbus47, "DCAR"),
    ],
)
def test_diffuse_posterior_has_the_reference_moments(entry, build, name, reference):
    posterior = build(name, priors="diffuse").sample(2000, **QUIET)
    table = az.summary(posterior, round_to="none")
    for key, expected in reference[entry].items():
        if key.startswith("posterior"):
            row = table.loc[key.split("_")[1]]
            assert row["mean"] == pytest.approx(expected["mean"], abs=4 * row["mcse_mean"])
            assert row["sd"] == pytest.approx(expected["sd"], abs=4 * row["mcse_sd"])


@pytest.mark.parametrize("build", [columbus, pytest.param(wheat, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SPATIAL)
def test_default_settings_converge_without_divergences(build, name):
    posterior = build(name).sample(**QUIET)
    assert not posterior["sample_stats"]["diverging"].any()
    assert az.summary(posterior, round_to="none")["r_hat"].max() < 1.01
    assert set(posterior["posterior"].data_vars) == {
        "beta",
        "delta" if name == "DCAR" else "rho",
        "sigma2",
    }


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
@pytest.mark.parametrize("name", dense.MODELS)
def test_loo_terms_are_brute_force_conditional_densities(name):
    data, links = dense.random_map(20, islands=1)
    model = dense.model(name, "y ~ x + offset(z)", data, links, case_weights="w")
    posterior = model.sample(100, chains=2, **QUIET)
    y = data.y.to_numpy()
    terms = posterior["log_likelihood"]["y"].to_numpy().reshape(200, 20)
    for draw, found in zip(dense.draws(model, posterior)[::50], terms[::50], strict=True):
        eta = (draw[0] + draw[1] * data.x + data.z).to_numpy()
        mean, cov = dense.moments(
            name, links, data[["X", "Y"]].to_numpy(), eta, draw[2:-1], draw[-1], data.w
        )
        joint = stats.multivariate_normal(mean, cov).logpdf(y)
        others = [np.arange(20) != i for i in range(20)]
        expected = [
            joint - stats.multivariate_normal(mean[o], cov[np.ix_(o, o)]).logpdf(y[o])
            for o in others
        ]
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_seed_fixes_the_draws():
    first, again, other = (
        columbus("CAR").sample(random_seed=s, progressbar=False) for s in (3, 3, 4)
    )
    assert first["posterior"].equals(again["posterior"])
    assert not first["posterior"].equals(other["posterior"])


def test_the_scale_of_the_columns_does_not_matter():
    data, weights = dense.grid_b()
    moved = data.assign(x=data.x * 1e9 + 1e15, y=data.y * 1e6)
    plain, scaled = (
        az.summary(bp.SpatialError("y ~ x", d, weights).sample(**QUIET), round_to="none")
        for d in (data, moved)
    )
    for name, factor in (("rho", 1), ("beta[x]", 1e-3)):
        difference = scaled.loc[name, "mean"] / factor - plain.loc[name, "mean"]
        assert abs(difference) < 4 * np.sqrt(2) * plain.loc[name, "mcse_mean"]


def test_a_replaced_prior_gives_the_textbook_posterior():
    data, _ = dense.grid_b()
    priors = {"x": bp.Prior("ScaledNormal", mu=1, scale=0.2), "sigma2": pm.InverseGamma.dist(3, 2)}
    table = az.summary(bp.OLS("y ~ 0 + x", data, priors=priors).sample(**QUIET), round_to="none")
    precision = data.x @ data.x + 25
    mean = (data.x @ data.y + 25) / precision
    scale = 2 + (data.y @ data.y + 25 - precision * mean**2) / 2
    for name, expected in (("beta[x]", mean), ("sigma2", scale / (3 + 12.5 - 1))):
        assert table.loc[name, "mean"] == pytest.approx(
            expected, abs=4 * table.loc[name, "mcse_mean"]
        )


def test_a_prior_on_rho_keeps_the_draws_within_it():
    rho = columbus("SpatialLag", priors={"rho": pm.Uniform.dist(-5, 0.2)}).sample(**QUIET)[
        "posterior"
    ]["rho"]
    assert 0.19 < rho.max() < 0.2


def test_poor_sampling_is_said_aloud():
    with pytest.warns(bp.SpatialWarning) as caught:
        columbus("SpatialError").sample(40, tune=30, target_accept=0.02, **QUIET)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(word in said for word in ("diverged", "R-hat", "effective sample size"))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_reads_plots_and_saves_the_posterior_as_it_is(tmp_path):
    posterior = columbus("SpatialLag").sample(**QUIET)
    assert list(az.summary(posterior).index) == [
        "beta[Intercept]",
        "beta[INC]",
        "beta[HOVAL]",
        "rho",
        "sigma2",
    ]
    assert (
        len(az.compare({"lag": posterior, "error": columbus("SpatialError").sample(**QUIET)})) == 2
    )
    for plot in (az.plot_dist, az.plot_trace, az.plot_energy):
        assert plot(posterior, backend="none") is not None
    posterior.to_netcdf(tmp_path / "draws.nc")
    assert az.loo(az.from_netcdf(tmp_path / "draws.nc")).elpd == pytest.approx(
        az.loo(posterior).elpd
    )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:Leave-one-out")
def test_pointwise_terms_on_demand_equal_stored_ones(monkeypatch):
    stored = columbus("CAR").sample(**QUIET)
    monkeypatch.setattr("bayespar._estimate.posterior.STORED_VALUES", 50_000)
    monkeypatch.setattr("bayespar._results.compare._CHUNK", 50_000)
    lazy = columbus("CAR").sample(**QUIET)
    terms, whole = lazy["log_likelihood"]["y"], stored["log_likelihood"]["y"]
    for part in ({"unit": 3}, {"chain": 1, "unit": [5, 2]}, {"draw": slice(0, 9, 2)}):
        np.testing.assert_allclose(terms.isel(part), whole.isel(part))
    found, expected = bp.loo(lazy), az.loo(stored, pointwise=True)
    assert not terms.variable._in_memory
    assert (found.elpd, found.se, found.p) == pytest.approx(
        (expected.elpd, expected.se, expected.p)
    )
    monkeypatch.setattr("bayespar._estimate.lazy._READ_VALUES", 100_000)
    with pytest.raises(bp.InputError, match=r"bayespar\.loo"):
        terms.to_numpy()


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["SpatialLag", "DCAR"])
def test_prior_and_posterior_predictive_draws(name, mode):
    model = columbus(name)
    options = {"model": model.pymc, "random_seed": 0, "compile_kwargs": {"mode": mode}}
    prior = pm.sample_prior_predictive(400, **options)
    assert np.isfinite(prior["prior_predictive"]["y"]).all()
    slope = prior["prior"]["beta"].sel(term="INC").to_numpy().ravel()
    assert (
        stats.kstest(slope, stats.norm(0, model.priors["INC"].parameters["sigma"]).cdf).pvalue
        > 1e-3
    )

    posterior = model.sample(**QUIET).isel(draw=slice(0, 100))
    new = pm.sample_posterior_predictive(posterior, progressbar=False, **options)[
        "posterior_predictive"
    ]["y"]
    data, weights = bp.datasets.columbus()
    x, white = np.column_stack([np.ones(49), data.INC, data.HOVAL]), []
    for draw, y in zip(dense.draws(model, posterior), new.to_numpy().reshape(400, 49), strict=True):
        mean, cov = dense.moments(
            name,
            weights.sparse.toarray(),
            data[["X", "Y"]].to_numpy(),
            x @ draw[:3],
            draw[3:-1],
            draw[-1],
        )
        white.append(np.linalg.solve(np.linalg.cholesky(cov), y - mean))
    assert (np.mean(white), np.var(white)) == pytest.approx((0, 1), abs=4 * np.sqrt(2) / 140)


def test_the_prior_of_delta_is_uniform_on_the_region_and_normalised():
    data, weights = bp.datasets.wheat()
    model = bp.DCAR("yield ~ 1", data, weights, coords=("lon", "lat")).pymc
    # The grid is bipartite in each direction, so the region is close to |delta_1| + |delta_2| < 2.
    density = pm.logp(model["delta"], np.zeros(2)).eval(mode="FAST_COMPILE")
    draws = pm.draw(model["delta"], 600, random_seed=0, mode="FAST_COMPILE")
    inside_box = (np.abs(draws) < 1).all(axis=1).mean()
    assert inside_box == pytest.approx(4 * np.exp(density), abs=4 * 0.5 / np.sqrt(600))
    assert 6 < np.exp(-density) < 8


def test_diffuse_priors_have_no_prior_predictive():
    with pytest.raises(bp.InputError, match="improper"):
        pm.draw(columbus("CAR", priors="diffuse").pymc["y"], mode="FAST_COMPILE")
