"""What users bring, in every lattice model."""

import libpysal
import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests import dense

every_model = pytest.mark.parametrize("name", dense.MODELS)
spatial_models = pytest.mark.parametrize("name", dense.MODELS[1:])
pytestmark = pytest.mark.filterwarnings("ignore:.*lies against the bound")


@pytest.fixture
def table():
    data, links = dense.random_map(40)
    data.index = [f"{1001 + 2 * i:05}" for i in range(40)]
    return data, bp.Weights(links, data.index)


def fit(name, formula, data, weights, **options):
    return dense.model(name, formula, data, weights, **options).fit()


def test_grid_b_in_any_row_order():
    data, weights = dense.grid_b()
    for rows in (data, data.sort_values("x")):
        found = bp.SpatialLag("y ~ x", rows, weights).fit()
        assert (found.params["rho"], found.llf) == pytest.approx((0.6475, -11.4288), abs=5e-5)


@every_model
def test_rows_are_matched_by_id_and_results_keep_the_users_order(name, table):
    data, weights = table
    expected = fit(name, "y ~ x", data, weights)
    shuffled = data.sort_values("x").reset_index(names="code").astype({"code": int})
    found = fit(name, "y ~ x", shuffled, weights, id="code")
    assert list(found.params) == pytest.approx(list(expected.params), rel=1e-6)
    assert list(found.resid.index) == list(shuffled.code)
    assert list(found.resid) == pytest.approx(
        list(expected.resid[data.sort_values("x").index]), abs=1e-6
    )
    assert list(found.resid + found.fittedvalues) == pytest.approx(list(shuffled.y))


@every_model
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.iloc[1:], "01001"),
        (lambda d: d.rename(index={"01003": "99999"}), "99999"),
        (lambda d: d.rename(index={"01003": "01001"}), "01001.*repeated"),
        (lambda d: d.assign(x=d.x.mask(d.index == "01005")), r"x \(id 01005\)"),
        (lambda d: d.assign(y=d.y.mask(d.index == "01005", np.inf)), r"y \(id 01005\)"),
        (lambda d: d.assign(w=d.w.mask(d.index == "01005", 0)), r"log\(w\) \(id 01005\)"),
        (lambda d: d.assign(z=d.x / 3 + 1), "z is collinear with Intercept, x"),
        (lambda d: d.assign(z=d.z.astype(object).mask(d.index == "01005", "n.d.")), "n.d..*01005"),
        (lambda d: d.assign(y=2.0), "constant"),
        (lambda d: d.assign(y=1 + d.x), "perfectly"),
        (lambda d: d.assign(y="a"), "one column of numbers"),
        (lambda d: d.rename(columns={"z": "Z"}), "Did you mean 'Z'"),
    ],
)
def test_bad_tables_are_refused_by_name(name, table, change, message):
    data, weights = table
    with pytest.raises(bp.InputError, match=message):
        fit(name, "y ~ x + z + log(w)", change(data), weights)


@every_model
def test_dropping_missing_units_equals_fitting_the_subset(name, table):
    data, weights = table
    gone = weights.ids[weights.sparse[[0]].indices]
    with pytest.warns(bp.SpatialWarning, match="now islands: .*01001"):
        model = dense.model(
            name,
            "y ~ center(x)",
            data.assign(x=data.x.mask(data.index.isin(gone))),
            weights,
            missing="drop",
        )
    kept = data.drop(gone)
    expected = fit(name, "y ~ center(x)", kept, weights.subset(kept.index))
    assert model.fit().llf == pytest.approx(expected.llf)
    assert "dropped" in str(model.fit().summary())
    assert "islands" in str(expected.summary())


@every_model
@pytest.mark.parametrize(
    "change", [lambda d: d.assign(x=d.x * 1e9, y=d.y * 1e6), lambda d: d.assign(x=d.x + 1e8)]
)
@pytest.mark.parametrize("options", [{}, {"cov": "expected"}, {"method": "map"}])
def test_units_and_origins_do_not_matter(name, table, change, options):
    data, weights = table
    plain, moved = (
        dense.model(name, "y ~ x", d, weights, priors="diffuse").fit(**options)
        for d in (data, change(data))
    )
    assert moved.converged
    for found, expected in ((moved.params, plain.params), (moved.bse, plain.bse)):
        assert list(found[2:-1]) == pytest.approx(list(expected[2:-1]), rel=1e-5)
    assert moved.tvalues["x"] == pytest.approx(plain.tvalues["x"], rel=1e-5)


@every_model
@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ 1", ["Intercept"]),
        ("y ~ 0", []),
        ("y ~ 0 + x", ["x"]),
        ("y ~ x + offset(z) - 1", ["x"]),
        ("y ~ kind", ["Intercept", "kind[T.b]"]),
        ("`house price` ~ `floor area` + año", ["Intercept", "floor area", "año"]),
        ("log(yield) ~ class + I(x ** 2)", ["Intercept", "class", "I(x ** 2)"]),
        ("y / w ~ pop.total", ["Intercept", "pop.total"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The likelihood has a second peak")
def test_small_and_awkward_formulas(name, table, formula, terms):
    data, weights = table
    more = {
        "house price": data.y,
        "floor area": data.x,
        "año": data.z,
        "yield": np.exp(data.y),
        "class": data.z,
    }
    data = data.assign(kind=["a", "b"] * 20, **more, **{"pop.total": data.x})
    found = fit(name, formula, data, weights)
    assert [
        term for term in found.params.index if not term.startswith(("rho", "delta", "sigma2"))
    ] == terms
    assert found.converged


@every_model
def test_a_block_dummy_cannot_be_lagged(name):
    data, links = dense.random_map(40)
    block = np.arange(40) < 20
    links = np.add.outer(block * 1, block * 1) != 1
    np.fill_diagonal(links, False)
    with pytest.raises(bp.InputError, match=r"W\.d is collinear with d"):
        dense.model(name, "y ~ d", data.assign(d=block * 1.0), links, durbin=True)


def test_durbin_lags_only_the_listed_terms(table):
    data, weights = table
    found = bp.OLS("y ~ x + z", data, weights, durbin=["z"]).fit()
    x = np.column_stack(
        [np.ones(40), data.x, data.z, dense.standardise(weights.sparse.toarray()) @ data.z]
    )
    assert list(found.params.index) == ["Intercept", "x", "z", "W.z", "sigma2"]
    assert list(found.params[:4]) == pytest.approx(np.linalg.lstsq(x, data.y)[0])


@every_model
def test_too_few_units_are_refused(name):
    data, links = dense.random_map(4)
    with pytest.raises(bp.InputError, match="4 units"):
        fit(name, "y ~ x + z + w", data, links)


@pytest.mark.parametrize("name", ["CAR", "DCAR"])
def test_car_refuses_directed_weights(name):
    data, links = dense.random_map(directed=True)
    with pytest.raises(bp.InputError, match=r"directed.*symmetric=True"):
        dense.model(name, "y ~ x", data, links)


@pytest.mark.parametrize("name", ["CAR", "DCAR"])
def test_car_on_a_standardised_graph_equals_its_binary_form(name):
    data, _ = bp.datasets.columbus()
    graph = libpysal.graph.Graph.build_contiguity(data, rook=False)
    binary, standardised = (
        fit(name, dense.COLUMBUS, data, g) for g in (graph, graph.transform("r"))
    )
    assert list(standardised.params) == pytest.approx(list(binary.params), rel=1e-7)


@spatial_models
def test_weights_without_links_are_refused(name, table):
    with pytest.raises(bp.InputError, match="no links"):
        dense.model(name, "y ~ x", table[0], np.zeros((40, 40)))


def test_a_direction_without_links_is_refused():
    data, weights = dense.grid_b()
    with pytest.raises(bp.InputError, match="no links in the direction 45-90, 135-180"):
        dense.model("DCAR", "y ~ x", data, weights, directions=4)


@pytest.mark.filterwarnings("ignore:.*reached the bound")
@every_model
def test_later_changes_by_the_caller_have_no_effect(name):
    data, links = dense.random_map()
    before, links_before = data.copy(), links.copy()
    expected = fit(name, "y ~ x", data, links, case_weights="w")
    model = dense.model(name, "y ~ x", data, links, case_weights="w")
    pd.testing.assert_frame_equal(data, before)
    assert (links == links_before).all()
    data.iloc[:] = 0.0
    links[:] = 0
    assert model.fit().llf == expected.llf


@pytest.mark.parametrize("name", ["SpatialLag", "SpatialError", "SAC", "SMA", "CAR", "DCAR"])
def test_a_pure_trend_warns_of_the_bound_and_still_prints(name):
    data, weights = dense.grid_b()
    data["y"] = data.Y + 1e-6 * np.cos(2.9 * data.index**2)
    with pytest.warns(bp.SpatialWarning, match="bound"):
        found = fit(name, "y ~ x", data, weights)
    assert "bound" in str(found.summary())


def test_a_lag_model_with_almost_no_noise_keeps_its_digits():
    data, weights = dense.grid_b()
    truth = {"Intercept": 1, "x": 2, "rho": 0.5, "sigma2": 1e-14}
    data["y"] = bp.SpatialLag("y ~ x", data, weights).simulate(truth, random_seed=0)[0]
    found = bp.SpatialLag("y ~ x", data, weights).fit()
    assert found.converged
    assert ((found.params - pd.Series(truth)).abs() < 4 * found.bse).all()


@pytest.mark.parametrize("scale", ["row", "symmetric", "doubly", "spectral", "none"])
@pytest.mark.parametrize("name", ["SpatialLag", "CAR", "DCAR"])
def test_every_scale_is_printed(name, scale):
    data, _ = dense.grid_b()
    found = fit(name, "y ~ x", data, bp.Weights.grid(5, 5, "queen"), scale=scale)
    assert found.converged
    assert f'scale "{scale}"' in str(found.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "rows"}, "'row'"),
        ({"logdet": "fast"}, "'auto'"),
        ({"missing": "omit"}, "'drop'"),
        ({"id": "code"}, "not a column"),
        ({"durbin": ["z"]}, "does not hold"),
        ({"case_weights": "x"}, "positive"),
        ({"priors": {"lambda": bp.Prior("Flat")}}, "not a parameter"),
        ({"priors": {"x": bp.Prior("Gamma", alpha=1, beta=1)}}, "cannot have"),
        ({"priors": {"rho": 0.5}}, "not a prior"),
        ({"priors": "flat"}, "diffuse"),
    ],
)
def test_bad_options_name_the_remedy(table, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.SpatialLag("y ~ x", *table, **options)


def test_simulating_outside_the_region_is_refused(table):
    with pytest.raises(bp.InputError, match="outside the region"):
        bp.CAR("y ~ 1", *table).simulate({"Intercept": 0, "rho": 1.1, "sigma2": 1})


def test_directions_in_degrees_are_true_bearings():
    # At 60 degrees north, (1.5, 1) in degrees runs 53 degrees from east, not 34.
    steps = np.tile([[1.5, 1.0], [1.5, -1.0]], (5, 1))
    lon, lat = (np.array([0.0, 60.0]) + np.vstack([[0, 0], steps.cumsum(axis=0)])).T
    data = pd.DataFrame({"y": np.cos(np.arange(11.0) ** 2), "lon": lon, "lat": lat})
    series = bp.Weights.series(11).sparse
    options = {"coords": ("lon", "lat"), "rotation": 45}
    with pytest.raises(bp.InputError, match="no links in the direction 45-135"):
        bp.DCAR("y ~ 1", data, series + series.T, geographic=False, **options)
    with pytest.raises(bp.InputError, match="no links in the direction 135-225"):
        bp.DCAR("y ~ 1", data, series + series.T, geographic=True, **options)


def test_a_method_may_be_called_on_a_column(table):
    data, _ = table
    found = bp.OLS("y ~ I(x.clip(-1, 1))", data).fit()
    assert list(found.params) == pytest.approx(
        list(bp.OLS("y ~ x", data.assign(x=data.x.clip(-1, 1))).fit().params)
    )


def test_scaled_weights_are_the_models_own_and_a_copy(table):
    _, weights = table
    weights.scaled().data[:] = 0
    assert weights.scaled().toarray() == pytest.approx(dense.standardise(weights.sparse.toarray()))
