"""Every structure's likelihood, gradient and draws against a dense multivariate normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespar as bp
from tests.dense import standardise
from tests.multilevel import twin

DATA, LINKS = twin.table()
RING = np.roll(np.eye(13), 1, axis=1) + np.roll(np.eye(13), -1, axis=1) + np.eye(13)[::-1]
np.fill_diagonal(RING, 0)


def agrees(model, params, mean, cov):
    """The value, the gradient against its differences, and the moments of draws."""
    assert twin.llf(model, params) == pytest.approx(twin.logpdf(model._design.y, mean, cov), 1e-10)
    likelihood, x = (
        twin.LogLikelihood(model._estimator.likelihood),
        twin.as_vector(model._spec, params),
    )
    # A variance of zero has only one side.
    inside = x != 0
    steps = 1e-6 * np.eye(len(x))[inside]
    slopes = [(likelihood(x + h) - likelihood(x - h)) / 2e-6 for h in steps]
    assert_allclose(likelihood.with_score(x)[1][inside], slopes, rtol=1e-6, atol=1e-6)
    draws = model.simulate(params, 4000, random_seed=0).to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(cov), draws - mean[:, None])
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(4000)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 7 / np.sqrt(4000)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", twin.ERRORS)
def test_each_structure_of_errors_is_its_dense_normal(name, weighted):
    weights = DATA.w if weighted else None
    model = bp.Multilevel(twin.FORMULA, DATA, LINKS, case_weights=weights, **twin.options(name))
    agrees(model, twin.params(name), *twin.moments(name, DATA, LINKS, case_weights=weights))


@pytest.mark.parametrize("name", twin.ERRORS[1:-1])
def test_each_group_may_have_its_own_rho_and_variance(name):
    data, links = twin.table(sizes=(4, 6, 9, 7, 12))
    links[data.g == 0] = links[:, data.g == 0] = 0
    rho, sigma2 = np.linspace(-0.5, 0.6, 5), np.linspace(0.4, 1.5, 5)
    both = ("rho", "sigma2")
    model = bp.Multilevel(twin.FORMULA, data, links, per_group=both, **twin.options(name))
    params = twin.BETA | twin.COMPONENTS | {f"sigma2[{j}]": sigma2[j] for j in range(5)}
    params |= {f"rho[{j}]": rho[j] for j in range(name not in ("ar1", "ma1"), 5)}
    agrees(model, params, *twin.moments(name, data, links, rho[data.g], sigma2[data.g]))


SWAP = [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("term", "covariance", "values", "cov"),
    [
        ("(x || g)", "general", {"var[Intercept | g]": 2, "var[x | g]": 1}, np.diag([2, 1])),
        ("(x | g)", "diagonal", {"var[Intercept | g]": 2, "var[x | g]": 1}, np.diag([2, 1])),
        (
            "(1 | g) + (0 + x | g)",
            "general",
            {"var[Intercept | g]": 2, "var[x | g]": 0},
            [[2, 0], [0, 0]],
        ),
        ("(x | g)", "scalar", {"var[Intercept + x | g]": 2}, 2 * np.eye(2)),
        ("(x | g)", [np.eye(2), SWAP], {"var[T1 | g]": 2, "cov[T2 | g]": -1}, [[2, -1], [-1, 2]]),
    ],
)
def test_each_form_of_covariance_is_its_dense_normal(term, covariance, values, cov):
    model = bp.Multilevel(f"y ~ x * z + {term}", DATA, LINKS, errors="sar", covariance=covariance)
    params = twin.BETA | values | {"rho": 0.4, "sigma2": 0.6}
    agrees(model, params, *twin.moments("sar", DATA, LINKS, shared=twin.effects(DATA, cov)))


@pytest.mark.parametrize("term", ["(1 | top) + (x | g)", "(x | top:g) + (1 | top)"])
def test_three_levels_are_their_dense_normal(term):
    model = bp.Multilevel(f"y ~ x * z + {term}", DATA, LINKS, errors="lag")
    inner = "top:g" if ":" in term else "g"
    params = {name.replace("| g", f"| {inner}"): v for name, v in twin.params("lag").items()}
    shared = twin.effects(DATA) + 0.3 * twin.together(DATA.top)
    params["var[Intercept | top]"] = 0.3
    agrees(model, params, *twin.moments("lag", DATA, LINKS, shared=shared))


@pytest.mark.parametrize("field", ["sar", "car"])
def test_correlated_groups_are_their_dense_normal(field):
    # The weights hold one more group than the data, and are in another order.
    between = bp.Weights(RING).subset(np.arange(13)[::-1])
    model = bp.Multilevel(
        twin.FORMULA, DATA, LINKS, errors="sar", group_weights=between, group_errors=field
    )
    root = np.eye(13) - 0.6 * standardise(RING)
    precision = root.T @ root if field == "sar" else np.diag(RING.sum(axis=1)) - 0.6 * RING
    shared = twin.effects(DATA, between=np.linalg.inv(precision)[np.ix_(DATA.g, DATA.g)])
    params = twin.params("sar") | {"rho_group": 0.6}
    agrees(model, params, *twin.moments("sar", DATA, LINKS, shared=shared))


def test_coordinates_give_doubly_stochastic_inverse_distance():
    model = bp.Multilevel(twin.FORMULA, DATA, errors="simar", coords=("X", "Y"))
    xy = DATA[["X", "Y"]].to_numpy()
    w = twin.together(DATA.g) / (np.linalg.norm(xy[:, None] - xy, axis=2) + np.diag([np.inf] * 90))
    for _ in range(2000):
        sums = np.where(w.any(axis=1), w.sum(axis=1), 1)
        w = w / np.sqrt(np.outer(sums, sums))
    cov = twin.effects(DATA) + 0.6 * (np.eye(90) + 0.4 * w)
    agrees(model, twin.params("simar"), twin.moments("iid", DATA, LINKS)[0], cov)


def test_eigenvectors_are_random_coefficients_with_the_eigenvalues_as_variances():
    data, links = twin.table(sizes=(6, 9, 7, 12))
    links = links + 0.1 - 0.1 * np.eye(len(data))
    model = bp.Multilevel(twin.FORMULA, data, links, errors="simar", eigenvectors=2, scale="none")
    cov = twin.effects(data) + 0.6 * np.eye(len(data))
    for units in data.groupby("g").indices.values():
        values, vectors = np.linalg.eigh(links[np.ix_(units, units)])
        for j in np.argsort(-np.abs(values))[:2]:
            cov[np.ix_(units, units)] += 0.6 * 0.1 * values[j] * np.outer(*[vectors[:, j]] * 2)
    agrees(model, twin.params("simar", rho=0.1), twin.moments("iid", data, links)[0], cov)


@pytest.mark.parametrize("name", ["simar", "sar", "car"])
def test_eigenvectors_are_exact_at_full_rank(name):
    shared = {"errors": name, "scale": "symmetric"}
    exact, full, few = (
        bp.Multilevel(twin.FORMULA, DATA, LINKS, eigenvectors=k, **shared).fit()
        for k in (None, 12, 3)
    )
    assert full.llf == pytest.approx(exact.llf, abs=1e-8) != few.llf
    assert_allclose(full.params, exact.params, rtol=1e-5)
    assert "100.0%" in str(full.summary())


def test_durbin_terms_are_lagged_within_groups_after_dropping_units():
    data = DATA.assign(y=DATA.y.mask(DATA.index == 5))
    with pytest.warns(bp.SpatialWarning, match="Dropped 1"):
        model = bp.Multilevel(twin.FORMULA, data, LINKS, errors="lag", durbin=["x"], missing="drop")
    kept = data.dropna()
    w = standardise(LINKS[np.ix_(kept.index, kept.index)] * twin.together(kept.g))
    assert_allclose(model._design.x[:, -1], w @ kept.x)
    fit = model.fit()
    rho, slopes = fit.params["rho"], fit.params["x"] * np.eye(89) + fit.params["W.x"] * w
    total = np.linalg.solve(np.eye(89) - rho * w, slopes).sum() / 89
    assert fit.impacts().loc["x", "total"] == pytest.approx(total)


def test_the_pymc_model_has_the_same_density_at_any_response():
    import pymc as pm

    graph = bp.Multilevel(twin.FORMULA, DATA, LINKS, errors="sar").pymc
    # The prior is on the covariance of the slope and of the intercept at the mean of x.
    centre = np.array([[1, DATA.x.mean()], [0, 1]])
    cov = centre @ twin.G @ centre.T
    sd = np.sqrt(np.diag(cov))
    values = {"beta": list(twin.BETA.values()), "rho": 0.4, "sigma2": 0.6, "group_sd": sd}
    values["group_partial"] = [(1 + cov[0, 1] / sd.prod()) / 2]
    given = {graph[name]: value for name, value in values.items()}
    assert_allclose(
        graph["group_cov"].eval({k: given[k] for k in list(given)[3:]}, mode="FAST_COMPILE"),
        [0.8, -0.2, 0.5],
    )
    for y in (DATA.y.to_numpy(), DATA.y.to_numpy()[::-1] + 3):
        found = pm.logp(graph["y"], y).eval(given, mode="FAST_COMPILE")
        assert found == pytest.approx(twin.logpdf(y, *twin.moments("sar", DATA, LINKS)))
