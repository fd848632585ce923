from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._weights import scaled
from tests import dense
from tests.prediction import cases

KINDS = ["direct", "indirect", "total"]


def summaries(slopes):
    own = np.diag(slopes)
    rows, columns = slopes.sum(axis=1), slopes.sum(axis=0)
    return np.column_stack([own, rows - own, rows, columns - own])


@pytest.mark.parametrize("entry", ["columbus_lag", "columbus_lag_durbin"])
def test_columbus_impacts_are_those_of_spatialreg(reference, entry):
    table = cases.columbus("SpatialLag", entry.endswith("durbin")).impacts()
    expected = pd.DataFrame(reference[entry]["impacts"])
    assert list(table.index) == ["INC", "HOVAL"]
    np.testing.assert_allclose(table[KINDS], expected[KINDS], rtol=2e-6)


@pytest.mark.parametrize(
    ("name", "scale", "directed"),
    [
        *(("SpatialLag", scale, False) for scale in ("row", "symmetric", "spectral", "none")),
        ("SpatialLag", "row", True),
        ("SAC", "none", True),
        *((name, "none", False) for name in ("OLS", "SpatialError", "SMA", "CAR", "DCAR")),
    ],
)
def test_impacts_equal_finite_differences_of_the_mean(name, scale, directed):
    data, links = dense.random_map(directed=directed, islands=1)
    if directed:
        links[5] = 0  # a unit that others point to, and that has no neighbours itself
    weights = cases.named(1.0 * (links > 0))
    model = dense.model(name, "y ~ 0 + x + z", data, weights, scale=scale, durbin=["z"])
    given, (beta, _, _) = cases.parameters(model, name)
    if scale == "none":
        given |= dict.fromkeys(model._spec.dependence.names, 0.12)
    w = scaled(weights, scale).matrix.toarray()
    spread = np.linalg.inv(np.eye(30) - (given["rho"] if name in ("SpatialLag", "SAC") else 0) * w)

    def mean(x, z):
        return spread @ (beta[0] * x + beta[1] * z + beta[2] * w @ z)

    x, z = data["x"].to_numpy(), data["z"].to_numpy()
    slopes = {
        "x": cases.jacobian(lambda v: mean(v, z), x, 1.0),
        "z": cases.jacobian(lambda v: mean(x, v), z, 1.0),
    }
    average, each = model.impacts(given), model.impacts(given, per_unit=True)
    for term, matrix in slopes.items():
        expected = summaries(matrix)
        np.testing.assert_allclose(each.loc[term, [*KINDS, "emitted"]], expected, atol=1e-10)
        np.testing.assert_allclose(average.loc[term, KINDS], expected.mean(axis=0)[:3], atol=1e-10)


@pytest.mark.parametrize(("rho", "total"), [(0.5, 5 / 3), (0.0, 1.0)])
def test_an_island_has_no_multiplier(rho, total):
    data = pd.DataFrame({"y": [1.0, 2, 4], "x": [1.0, 3, 2]})
    model = bp.SpatialLag("y ~ 0 + x", data, np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]))
    given = {"x": 1, "rho": rho, "sigma2": 1}
    assert model.impacts(given).loc["x", "total"] == pytest.approx(total)
    assert model.impacts(given, per_unit=True)["total"].mean() == pytest.approx(total)


def dense_impacts(w, beta, gamma, rho):
    eye = np.eye(len(w))
    return summaries(np.linalg.solve(eye - rho * w, beta * eye + gamma * w))


def test_a_fit_has_the_standard_errors_of_the_delta_method():
    fit = cases.columbus("SpatialLag", True)
    w, own = dense.standardise(fit.model.weights.sparse.toarray()), ["INC", "W.INC", "rho"]
    slopes = cases.jacobian(
        lambda p: dense_impacts(w, *p).mean(axis=0)[:3], fit.params[own].to_numpy()
    )
    sd = np.sqrt(np.diag(slopes @ fit.cov_params().loc[own, own].to_numpy() @ slopes.T))
    row = fit.impacts(alpha=0.1).loc["INC"]
    np.testing.assert_allclose(row[[f"{kind}_sd" for kind in KINDS]], sd, rtol=1e-4)
    assert row["total_upper"] - row["total"] == pytest.approx(1.644854 * sd[2], rel=1e-4)


def test_a_posterior_gives_the_quantiles_of_its_draws_impacts():
    data, links = dense.random_map(directed=True)
    model = bp.SpatialLag("y ~ x", data, links, durbin=True, scale="spectral")
    draws = cases.scatter(model, "SpatialLag")
    draws[:, 3] = np.linspace(-0.3, 0.99, len(draws))
    w = links / np.abs(np.linalg.eigvals(links)).max()
    each = np.stack([dense_impacts(w, *row[1:4]) for row in draws])
    for per_unit, values in ((True, each), (False, each.mean(axis=1, keepdims=True))):
        table = model.impacts(cases.posterior(model, draws), 0.1, per_unit)
        for kind, own in zip(KINDS, np.moveaxis(values, 2, 0), strict=False):
            expected = [own.mean(axis=0), own.std(axis=0), *np.quantile(own, [0.05, 0.95], axis=0)]
            found = table[[kind, f"{kind}_sd", f"{kind}_lower", f"{kind}_upper"]].T
            np.testing.assert_allclose(found, expected, atol=1e-3 * own.std(axis=0).max())


def test_a_model_without_terms_has_an_empty_table():
    data, weights = dense.grid_b()
    table = bp.SpatialLag("y ~ 1", data, weights).impacts({"Intercept": 1, "rho": 0.5, "sigma2": 1})
    assert table.empty
    assert list(table.columns[:3]) == KINDS


def test_rho_on_a_bound_gives_impacts_without_intervals():
    fit = cases.columbus("SpatialLag")
    cov = fit._estimate.cov.copy()
    cov[3] = cov[:, 3] = np.nan
    held = bp.Fit(fit.model, replace(fit._estimate, cov=cov), "ml", "observed")
    with pytest.warns(bp.SpatialWarning, match="no intervals"):
        table = held.impacts()
    assert table["total_sd"].isna().all()
    assert table["total"].equals(fit.impacts()["total"])
    with pytest.warns(bp.SpatialWarning, match="standard error for rho"):
        assert held.predict().notna().all(axis=None)


def test_results_of_other_models_and_bad_values_are_refused():
    fit = cases.columbus("SpatialLag")
    other = cases.columbus("SpatialError")
    for result, message in (
        (other, "another model"),
        (cases.posterior(cases.columbus("SpatialLag", True).model, np.ones((4, 7))), "another"),
        (fit.model, "what fit"),
        (dict(fit.params) | {"rho": 1.2}, "outside the region"),
    ):
        with pytest.raises(bp.InputError, match=message):
            fit.model.impacts(result)
    with pytest.raises(bp.InputError, match="alpha"):
        fit.impacts(alpha=95)


def test_counts_have_impacts_and_changes_on_the_scale_of_their_link():
    data, weights = dense.grid_b()
    model = bp.CAR("X ~ x", data, weights, durbin=True, family="poisson")
    given = dict.fromkeys(model._spec.names, 0.5) | {"x": 2.0, "W.x": -0.7}
    table = model.impacts(given)
    np.testing.assert_allclose(table.loc["x", KINDS], [2, -0.7, 1.3])
    change = model.predict(given, data[["x"]] + 1, kind="change")
    np.testing.assert_allclose(change["mean"], 1.3)
    assert table.attrs["scale"] == change.attrs["scale"] == "log"


def test_a_multilevel_lag_spreads_within_its_groups_and_needs_one_rho():
    data, links = dense.random_map()
    data["g"] = (data["X"] > 0.5).astype(int)
    arguments, options = ("y ~ x + (1 | g)", data, links), {"errors": "lag", "durbin": True}
    model = bp.Multilevel(*arguments, **options)
    given = dict.fromkeys(model._spec.names, 0.5) | {"x": 2.0, "W.x": -0.7}
    within = dense.standardise(links * np.equal.outer(*[data["g"].to_numpy()] * 2))
    expected = dense_impacts(within, 2, -0.7, 0.5)[:, :3]
    np.testing.assert_allclose(model.impacts(given).loc["x", KINDS], expected.mean(axis=0))
    np.testing.assert_allclose(model.impacts(given, per_unit=True)[KINDS], expected, atol=1e-10)
    model = bp.Multilevel(*arguments, per_group="rho", **options)
    with pytest.raises(bp.InputError, match="rho for each group"):
        model.impacts(dict.fromkeys(model._spec.names, 0.5))
