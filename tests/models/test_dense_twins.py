"""Every lattice model against a dense multivariate normal."""

import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import optimize

import bayespar as bp
from tests import dense

GRAPHS = {"symmetric": {}, "islands": {"islands": 2}, "directed": {"directed": True, "islands": 1}}
CASES = [
    (m, g) for m in dense.MODELS for g in GRAPHS if not (m.endswith("CAR") and g == "directed")
]
FORMULA = "y ~ x + offset(0.3 * z)"


class Twin:
    """A model with an offset, case weights and a lagged term, and the same in dense algebra."""

    def __init__(self, name, graph="islands", n=40, **options):
        self.name, (self.data, self.links) = name, dense.random_map(n, **GRAPHS[graph])
        self.model = dense.model(
            name, FORMULA, self.data, self.links, durbin=True, case_weights="w", **options
        )

    def arguments(self, p):
        d = self.data
        eta = (
            p[0] + p[1] * d.x + p[2] * (dense.standardise(self.links) @ d.x) + 0.3 * d.z
        ).to_numpy()
        return self.name, self.links, d[["X", "Y"]].to_numpy(), eta, p[3:-1], p[-1], d.w

    def loglik(self, p, y=None):
        return dense.loglik(self.data.y if y is None else y, *self.arguments(p))

    def moments(self, p):
        return dense.moments(*self.arguments(p))


def slopes(function, point, steps):
    return np.array(
        [(function(point + h) - function(point - h)) / (2 * h.sum()) for h in np.diag(steps)]
    )


@pytest.mark.filterwarnings("ignore:.*lies against the bound")
@pytest.mark.parametrize(("name", "graph"), CASES)
def test_fit_is_the_dense_maximum_with_both_informations(name, graph):
    twin = Twin(name, graph)
    fit = twin.model.fit()
    point, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    assert fit.converged
    assert fit.llf == pytest.approx(twin.loglik(point), abs=1e-7)
    steps = 1e-4 * errors
    assert slopes(twin.loglik, point, steps) * errors == pytest.approx(0, abs=1e-5)
    hessian = slopes(lambda p: slopes(twin.loglik, p, 5 * steps), point, 5 * steps)
    assert errors == pytest.approx(np.sqrt(np.diag(np.linalg.inv(-hessian))), rel=1e-4)

    precision = np.linalg.inv(twin.moments(point)[1])
    means = slopes(lambda p: twin.moments(p)[0], point, steps)
    covs = precision @ slopes(lambda p: twin.moments(p)[1], point, steps)
    fisher = means @ precision @ means.T + np.einsum("aij,bji->ab", covs, covs) / 2
    found = twin.model.fit(cov="expected").cov_params() / np.outer(errors, errors)
    assert found.to_numpy() == pytest.approx(
        np.linalg.inv(fisher) / np.outer(errors, errors), abs=1e-5
    )


@pytest.mark.parametrize(("name", "graph"), CASES)
def test_observed_logp_is_the_dense_density_at_any_value(name, graph):
    twin = Twin(name, graph)
    model = twin.model.pymc
    spatial = {
        "OLS": {},
        "SAC": {"rho": 0.3, "rho_error": -0.6},
        "DCAR": {"delta": np.array([0.8, -0.5])},
    }
    theta = spatial.get(name, {"rho": -0.6})
    values = {"beta": np.array([0.5, 1.5, -0.2]), "sigma2": 1.7} | theta
    point = np.concatenate([values["beta"], *theta.values(), 1.7], axis=None)
    for y in (twin.data.y.to_numpy(), twin.data.z.to_numpy()):
        terms = pm.logprob.conditional_logp(
            {
                model[key]: model[key].type.make_constant(np.asarray(v, float))
                for key, v in (values | {"y": y}).items()
            }
        )
        (logp,) = (term for value, term in terms.items() if np.shape(value.data) == y.shape)
        assert logp.eval(mode="FAST_COMPILE") == pytest.approx(twin.loglik(point, y), abs=1e-7)


@pytest.mark.parametrize("name", dense.MODELS)
def test_simulated_responses_have_the_dense_moments(name):
    twin = Twin(name, n=15)
    names = twin.model._spec.names
    point = np.array([0.5, 1.5, -0.2, *[0.7, -0.4][: len(names) - 4], 1.7])
    draws = twin.model.simulate(dict(zip(names, point, strict=True)), 40_000, random_seed=0)
    mean, cov = twin.moments(point)
    white = np.linalg.solve(np.linalg.cholesky(cov), draws.to_numpy() - mean[:, None])
    assert white.mean(axis=1) == pytest.approx(0, abs=4.5 / 200)
    assert np.cov(white) == pytest.approx(np.eye(15), abs=4.5 * np.sqrt(2) / 200)


def test_responses_simulated_from_a_posterior_mix_over_its_draws():
    twin, count = Twin("SpatialLag", n=15), 3000
    posterior = twin.model.sample(5, 1, random_seed=0, progressbar=False, method="exact")
    draws = twin.model.simulate(posterior, count, random_seed=0).to_numpy()
    points = np.column_stack([posterior["posterior"][v][0] for v in ("beta", "rho", "sigma2")])
    means, covs = map(np.array, zip(*map(twin.moments, points), strict=True))
    squares = (draws - means.mean(axis=0)[:, None]) ** 2
    variances = means.var(axis=0) + np.diag(covs.mean(axis=0))
    assert (abs(draws.mean(axis=1) - means.mean(axis=0)) < 4.5 * np.sqrt(variances / count)).all()
    assert (abs(squares.mean(axis=1) - variances) < 4.5 * squares.std(axis=1) / count**0.5).all()
    with pytest.raises(bp.InputError, match="model"):
        Twin("SpatialError", n=15).model.simulate(posterior)


def test_the_pymc_model_of_a_pure_autoregression_compiles():
    data, links = dense.random_map()
    graph = bp.SpatialLag("y ~ 0", data, links).pymc
    assert np.isfinite(graph.compile_logp()(graph.initial_point()))


def test_dcar_with_equal_deltas_is_car():
    data, links = dense.random_map(islands=1)
    car = bp.CAR("y ~ x", data, links).fit()
    one = bp.DCAR("y ~ x", data, links, coords=("X", "Y"), directions=1).fit()
    assert list(one.params) == pytest.approx(list(car.params), rel=1e-7)
    points = data[["X", "Y"]]
    three = bp.distributions.DCAR.dist(
        1, [0.6] * 3, 2, links, coords=points, directions=3, rotation=10
    )
    same = bp.distributions.CAR.dist(1, 0.6, 2, links)
    found, expected = (
        pm.logp(d, data.y.to_numpy()).eval(mode="FAST_COMPILE") for d in (three, same)
    )
    assert found == pytest.approx(expected, abs=1e-10)


def test_rotating_by_a_sector_swaps_the_deltas():
    data, weights = bp.datasets.columbus()
    plain, turned = (
        dense.model("DCAR", dense.COLUMBUS, data, weights, rotation=r).fit() for r in (0, 90)
    )
    assert turned.params["delta[180-270]"] == pytest.approx(plain.params["delta[0-90]"])
    assert turned.params["delta[90-180]"] == pytest.approx(plain.params["delta[90-180]"])


def test_sac_with_two_weights_is_the_dense_maximum():
    data, links = dense.random_map(40)
    _, other = dense.random_map(40, seed=1, directed=True)
    w, m, x = (
        dense.standardise(links),
        dense.standardise(other),
        np.column_stack([np.ones(40), data.x]),
    )

    def loss(theta):
        a, b = np.eye(40) - theta[0] * w, np.eye(40) - theta[1] * m
        squares = np.linalg.lstsq(b @ x, b @ a @ data.y)[1][0]
        return 20 * (np.log(2 * np.pi * squares / 40) + 1) - np.linalg.slogdet(b @ a)[1]

    best = optimize.minimize(
        loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    )
    fit = bp.SAC("y ~ x", data, links, error_weights=other).fit()
    assert [*fit.params[["rho", "rho_error"]], -fit.llf] == pytest.approx(
        [*best.x, best.fun], abs=1e-6
    )


def test_sac_finds_the_higher_of_two_maxima():
    # With one W and weak covariates, swapping rho and rho_error gives a second maximum.
    data, links = dense.random_map(150, seed=3)
    truth = {"Intercept": 0, "x": 0.15, "rho": -0.8, "rho_error": 0.85, "sigma2": 1}
    data["y"] = bp.SAC("y ~ x", data, links).simulate(truth, random_seed=0)[0]
    w, x = dense.standardise(links), np.column_stack([np.ones(150), data.x])
    eigenvalues, grid = np.linalg.eigvals(w).real, np.linspace(-1.2, 0.98, 45)
    surface = np.empty((45, 45))
    for i, j in np.ndindex(45, 45):
        filtered = data.y - grid[i] * w @ data.y
        squares = np.linalg.lstsq(x - grid[j] * w @ x, filtered - grid[j] * w @ filtered)[1][0]
        logdet = np.log(1 - np.outer(grid[[i, j]], eigenvalues)).sum()
        surface[i, j] = logdet - 75 * (np.log(2 * np.pi * squares / 150) + 1)
    halves = surface[np.triu_indices(45, 10)].max(), surface[np.tril_indices(45, -10)].max()
    assert min(halves) > np.diag(surface).max()
    assert bp.SAC("y ~ x", data, links).fit().llf >= max(halves)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "CAR", "DCAR"])
def test_find_map_with_diffuse_priors_agrees_with_fit(name):
    model = dense.model(name, dense.COLUMBUS, *bp.datasets.columbus(), priors="diffuse")
    found = pm.find_MAP(
        model=model.pymc, progressbar=False, tol=1e-14, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    point = np.concatenate(
        [found["beta"], found.get("rho", found.get("delta")), found["sigma2"]], axis=None
    )
    fit = model.fit()
    assert list((point - fit.params) / fit.bse) == pytest.approx([0] * len(point), abs=1e-4)
    assert list(model.fit(method="map").params) == pytest.approx(list(fit.params), rel=1e-6)


def test_map_is_the_dense_mode_under_informative_priors():
    priors = {
        "beta": bp.Prior("Normal", sigma=0.5),
        "x": bp.Prior("StudentT", nu=3, mu=1, sigma=0.2),
        "rho": pm.Beta.dist(2, 8),
        "sigma2": pm.Gamma.dist(3, 2),
    }
    twin = Twin("SpatialError", priors=priors)

    def loss(p):
        from scipy.stats import beta, gamma, norm, t

        prior = norm.logpdf(p[[0, 2]], 0, 0.5).sum() + t.logpdf(p[1], 3, 1, 0.2)
        return -twin.loglik(p) - prior - beta.logpdf(p[3], 2, 8) - gamma.logpdf(p[4], 3, scale=0.5)

    fit = twin.model.fit(method="map")
    point, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    assert slopes(loss, point, 1e-4 * errors) * errors == pytest.approx(0, abs=1e-5)
    assert fit.llf == pytest.approx(twin.loglik(point))


def test_map_pressed_against_its_prior_is_flagged():
    priors = {"rho": bp.Prior("Uniform", lower=0, upper=0.2)}
    with pytest.warns(bp.SpatialWarning, match="reached the bound"):
        fit = bp.SpatialLag(dense.COLUMBUS, *bp.datasets.columbus(), priors=priors).fit(
            method="map"
        )
    assert fit.params["rho"] == pytest.approx(0.2, abs=1e-6)
    assert fit.converged


@pytest.mark.parametrize("name", dense.MODELS)
def test_models_and_fits_survive_pickling(name):
    fit = Twin(name, "symmetric").model.fit()
    copy = pickle.loads(pickle.dumps(fit))
    assert list(copy.model.fit().params) == pytest.approx(list(fit.params))
    assert list(copy.resid) == pytest.approx(list(fit.resid))
