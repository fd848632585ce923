"""Durbin's and Cochrane and Orcutt's foils, against the same regressions done densely."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
each_method = pytest.mark.parametrize("method", ["durbin-two-step", "cochrane-orcutt"])


def twin(method, y, x, w, precisions=1.0):
    """beta, rho and sigma2."""
    root = np.sqrt(precisions) * np.ones(len(y))

    def regress(response, *columns):
        return np.linalg.lstsq(root[:, None] * np.column_stack(columns), root * response)[0]

    def given(rho):
        return regress(y - rho * w @ y, x - rho * w @ x)

    rho = regress(y, w @ y, x, w @ x)[0] if method == "durbin-two-step" else 0.0
    for _ in range(2000 * (method == "cochrane-orcutt")):
        u = y - x @ given(rho)
        rho = regress(u, w @ u)[0]
    u = y - x @ given(rho)
    return [*given(rho), rho, np.mean((root * (u - rho * w @ u)) ** 2)]


def cars():
    return bp.SpatialError("price ~ tax_charges", *bp.datasets.used_cars())


@each_method
@pytest.mark.parametrize("options", [{}, {"directed": True}, {"islands": 2}])
def test_a_foil_is_its_dense_regressions(method, options):
    data, links = dense.random_map(**options)
    model = bp.SpatialError("y ~ x + offset(z)", data, links, case_weights="w")
    foil, x = model.fit(method=method), np.column_stack([np.ones(30), data["x"]])
    y, w = (data["y"] - data["z"]).to_numpy(), dense.standardise(links)
    *beta, rho, sigma2 = wanted = twin(method, y, x, w, data["w"].to_numpy())
    np.testing.assert_allclose(foil.params, wanted, rtol=1e-7)
    assert foil.llf == pytest.approx(
        dense.loglik(y, "SpatialError", links, None, x @ beta, [rho], sigma2, data["w"])
    )


@each_method
def test_a_panels_unit_effects_are_their_dummies(method):
    links, rng = dense.random_map(12)[1], np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(60, 2)), columns=["x", "y"])
    data["year"], data["unit"] = np.divmod(np.arange(60), 12)
    panel = {"id": "unit", "time": "year", "effects": "unit"}
    foil = bp.SpatialError("y ~ x", data, bp.Weights(links, ids=range(12)), **panel).fit(
        method=method
    )
    x = np.column_stack([data["x"], np.tile(np.eye(12), (5, 1))])
    wanted = twin(method, data["y"].to_numpy(), x, np.kron(np.eye(5), dense.standardise(links)))
    np.testing.assert_allclose(foil.params[["x", "rho"]], [wanted[0], wanted[-2]], rtol=1e-7)


@each_method
def test_on_the_used_cars_a_foil_is_near_hepples_least_squares_and_is_marked(method):
    with pytest.warns(bp.SpatialWarning, match="inconsistent"):
        foil = cars().fit(method=method)
    # He prints no figures for them, and calls them very similar to these: 0.9785, against 0.8164.
    assert abs(foil.params["rho"] - 0.9785) < abs(foil.params["rho"] - 0.8164) / 3
    assert foil.converged and foil.bse.isna().all()
    assert "(inconsistent)" in str(foil.summary())
    with pytest.warns(bp.SpatialWarning, match="not at the maximum"):
        bp.compare({"foil": foil, "ml": cars().fit()})


def test_cochrane_and_orcutt_end_at_the_least_sum_of_squares():
    fits = (cars().fit(method=name) for name in ("cochrane-orcutt", "least-squares"))
    np.testing.assert_allclose(*(fit.params for fit in fits), rtol=1e-5)


@each_method
def test_on_a_series_a_foil_is_near_maximum_likelihood(method):
    rng, weights = np.random.default_rng(0), bp.Weights.series(400)
    x, e = rng.normal(size=(2, 400))
    y = 1 + x + np.linalg.solve(np.eye(400) - 0.6 * weights.sparse.toarray(), e)
    model = bp.SpatialError("y ~ x", pd.DataFrame({"y": y, "x": x}), weights)
    fit = model.fit()
    assert (abs(model.fit(method=method).params - fit.params) < 0.2 * fit.bse).all()


def test_a_rho_beyond_the_region_and_a_stalled_iteration_are_said_aloud():
    row, column = np.divmod(np.arange(100), 10)
    data = pd.DataFrame({"y": row + column + 0.1 * np.cos(np.arange(100.0) ** 2)})
    model = bp.SpatialError("y ~ 1", data, bp.Weights.grid(10, 10))
    with pytest.warns(bp.SpatialWarning, match=r"rho = 1\.0\d+, which is outside"):
        assert model.fit(method="durbin-two-step").params["rho"] == pytest.approx(1, abs=1e-6)
    with pytest.warns(bp.SpatialWarning, match="did not converge"):
        assert not model.fit(method="cochrane-orcutt").converged


@each_method
def test_a_foil_is_saved_and_loaded(method, tmp_path):
    (foil := cars().fit(method=method)).save(tmp_path / "foil.nc")
    loaded = bp.load(tmp_path / "foil.nc")
    assert str((loaded[1] if isinstance(loaded, tuple) else loaded).summary()) == str(
        foil.summary()
    )


@each_method
def test_other_models_and_options_are_refused(method):
    data, links = dense.random_map()
    for name in set(dense.MODELS) - {"SpatialError"}:
        with pytest.raises(bp.InputError, match="needs SAR errors on one matrix and no lag"):
            dense.model(name, "y ~ x", data, links).fit(method=method)
    with pytest.raises(bp.InputError, match="no standard errors"):
        cars().fit("robust", method=method)
    with pytest.raises(bp.InputError, match="estimates every parameter"):
        cars().fit(method=method, fixed={"rho": 0.5})


def test_durbins_regression_needs_more_rows_than_columns():
    data, links = dense.random_map(7)
    with pytest.raises(bp.InputError, match="gives no rho"):
        bp.SpatialError("y ~ x + z + w", data, links).fit(method="durbin-two-step")
