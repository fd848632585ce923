import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayespar as bp
from bayespar import plots
from bayespar._errors import collecting_warnings
from tests import areas, dense
from tests.prediction import cases


@pytest.fixture
def ax():
    return Figure().subplots()


def labelled(ax, start):
    (found,) = (a for a in ax.get_children() if str(a.get_label()).startswith(start))
    return found


def svg(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}), io.StringIO() as file:
        ax.figure.savefig(file, format="svg")
        return file.getvalue()


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"effects", "risks"}))
def test_each_plot_makes_one_figure_and_returns_its_axes(name):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    fit, before = cases.columbus("DCAR"), len(pyplot.get_fignums())
    ax = getattr(plots, name)(*((fit.resid, fit) if name == "choropleth" else (fit,)))
    assert len(pyplot.get_fignums()) == before + 1
    assert ax.has_data()
    assert "<svg" in svg(ax)
    pyplot.close(ax.figure)


def test_the_moran_scatter_has_the_published_statistic(ax):
    data, weights = bp.datasets.columbus()
    plots.moran(cases.columbus("OLS"), ax=ax)
    # From spdep: lm.morantest for the residuals, and moran.test for crime itself.
    assert labelled(ax, "Moran").get_label().endswith("0.236")
    ax.clear()
    plots.moran(data["CRIME"].sort_values(), weights=weights, ax=ax)
    assert labelled(ax, "Moran").get_label().endswith("0.511")
    z, lagged = ax.collections[0].get_offsets().T
    np.testing.assert_allclose(lagged, dense.standardise(weights.sparse.toarray()) @ z)


def test_the_profile_peaks_at_the_estimate_and_its_interval_meets_the_curve(ax, reference):
    plots.profile(cases.columbus("SpatialLag"), ax=ax)
    rho, height = ax.lines[0].get_data()
    assert rho[height.argmax()] == pytest.approx(reference["columbus_lag"]["params"]["rho"], 1e-5)
    ends = labelled(ax, "95%").get_xdata()
    np.testing.assert_allclose(np.interp(ends, rho, height), -3.841459 / 2, atol=0.01)


def test_the_correlogram_has_a_line_for_each_direction(ax):
    fit = cases.columbus("OLS")
    plots.correlogram(fit, orders=3, directions=2, ax=ax)
    table = fit.model.correlogram(fit, 3, directions=2).set_index("direction")
    for direction in ("0-90", "90-180"):
        np.testing.assert_allclose(labelled(ax, direction).get_ydata(), table["moran"][direction])


def test_links_are_coloured_by_their_direction_and_islands_marked(ax):
    links = np.pad(bp.Weights.grid(2, 3).sparse.toarray(), (0, 1))
    xy = np.array([[i % 3, i // 3] for i in range(7)])
    plots.neighbours(links, coords=xy, ax=ax)
    for start, count, step in (("0-90", 4, [1, 0]), ("90-180", 3, [0, 1])):
        ends = labelled(ax, start).get_paths()[0].vertices.reshape(-1, 3, 2)
        np.testing.assert_array_equal(ends[:, 1] - ends[:, 0], [step] * count)
    np.testing.assert_array_equal(labelled(ax, "islands").get_offsets(), [[0, 2]])


def test_maps_put_each_value_at_its_own_unit(ax):
    fit, (data, _) = cases.columbus("SpatialLag"), bp.datasets.columbus()
    drawn = plots.residuals(fit, coords=data[["X", "Y"]].iloc[::-1], ax=ax).collections[0]
    np.testing.assert_allclose(drawn.get_offsets(), data[["X", "Y"]])
    np.testing.assert_allclose(drawn.get_array(), fit.resid)
    assert drawn.norm(0) == pytest.approx(0.5)
    drawn = plots.choropleth(data["INC"].iloc[:0:-1], fit, ax=ax).collections[-1]
    np.testing.assert_allclose(drawn.get_array()[1:], data["INC"].iloc[1:])
    assert drawn.get_array().mask[0]
    np.testing.assert_allclose([p.get_extents().extents for p in drawn.get_paths()], data.bounds)


def test_a_posterior_is_mapped_at_its_mean(ax):
    fit = cases.columbus("SpatialLag")
    draws = fit.params.to_numpy() + np.array([[0.1], [-0.1]])
    plots.fitted(cases.posterior(fit.model, draws), fit.model, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), fit.fittedvalues)


def test_impacts_are_drawn_beside_their_terms(ax, reference):
    plots.impacts(cases.columbus("SpatialLag"), terms=["HOVAL", "INC"], ax=ax)
    expected = reference["columbus_lag"]["impacts"]["total"]
    terms = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose(
        labelled(ax, "total").get_xdata(), [expected[t] for t in terms], 1e-5
    )


def test_the_outline_of_the_deltas_is_where_the_precision_turns_singular(ax):
    data, links = dense.random_map()
    model = dense.model("DCAR", "y ~ x", data, links)
    plots.deltas(cases.posterior(model, cases.scatter(model, "DCAR")), model, ax=ax)
    xy = data[["X", "Y"]].to_numpy()
    for point in labelled(ax, "admissible").get_xy()[::10]:
        inside, outside = (
            dense.moments("DCAR", links, xy, 0, s * point, 1)[1] for s in (0.99, 1.01)
        )
        assert np.linalg.eigvalsh(inside)[0] > 0 > np.linalg.eigvalsh(outside)[0]


def test_draws_of_three_directions_lie_inside_the_shadow_of_the_region(ax):
    data, links = dense.random_map()
    model = dense.model("DCAR", "y ~ 1", data, links, directions=3)
    draws = np.random.default_rng(0).standard_normal((100, 5))
    draws[:, 1:4] *= 0.98 / model._spec.dependence.reach(draws[:, 1:4])[:, None]
    plots.deltas(cases.posterior(model, draws), model, pair=(2, 0), ax=ax)
    assert ax.get_xlabel() == "delta[120-180]"
    assert labelled(ax, "admissible").get_path().contains_points(draws[:, [3, 1]]).all()


@pytest.mark.parametrize("name", ["impacts", "fitted"])
def test_dollars_in_names_stay_text(ax, name):
    data, weights = dense.grid_b()
    data = data.rename(columns={"y": "US$ per $_", "x": "$x^$"})
    fit = bp.OLS("`US$ per $_` ~ `$x^$`", data, weights).fit()
    options = {"coords": data[["X", "Y"]]} if name == "fitted" else {}
    assert "US$ per $_" in svg(getattr(plots, name)(fit, ax=ax, **options))


def test_many_units_give_a_small_vector_file():
    i = np.arange(150**2)
    values, weights = pd.Series(np.sin(i)), bp.Weights.grid(150, 150)
    xy, panels = np.column_stack([i % 150, i // 150]), Figure().subplots(1, 3)
    plots.choropleth(values, coords=xy, ax=panels[0])
    plots.neighbours(weights, coords=xy, ax=panels[1])
    assert len(svg(plots.moran(values, weights=weights, ax=panels[2]))) < 1_000_000


def test_mistaken_requests_name_their_remedy(ax):
    fit, (data, weights) = cases.columbus("SpatialLag"), dense.grid_b()
    bare = bp.OLS("y ~ x", data).fit()
    for plot, arguments, options, message in (
        (plots.fitted, [bare], {}, "coords="),
        (plots.fitted, [cases.posterior(fit.model, np.ones((2, 5)))], {}, "model="),
        (plots.moran, [bare], {}, "weights="),
        (plots.moran, [np.ones(25)], {"weights": weights}, "vary"),
        (plots.neighbours, [bare], {}, "no weights"),
        (plots.neighbours, [weights], {"coords": np.eye(2)}, "2 points for 25"),
        (plots.choropleth, [[1, 2], fit], {}, "49 numbers"),
        (plots.choropleth, [pd.Series(["a"]), fit], {}, "not all numbers"),
        (plots.impacts, [fit], {"terms": "AGE"}, "INC, HOVAL"),
        (plots.deltas, [fit], {}, "DCAR"),
        (plots.deltas, [cases.columbus("DCAR")], {"pair": (0, 2)}, "pair="),
    ):
        with pytest.raises(bp.InputError, match=message):
            plot(*arguments, ax=ax, **options)


def test_maps_can_share_a_scale():
    data, _ = bp.datasets.columbus()
    drawn = plots.choropleth(data["INC"], coords=data, limits=(0, 20)).collections[-1]
    assert drawn.get_clim() == (0, 20)
    assert drawn.colorbar.extend == "both"


def test_the_centre_stays_white_between_uneven_limits():
    data, _ = bp.datasets.columbus()
    drawn = plots.choropleth(data["INC"], coords=data, centre=10, limits=(0, 50)).collections[-1]
    assert drawn.norm([0, 10, 50]).tolist() == [0, 0.5, 1]
    with pytest.raises(bp.InputError, match="centre between"):
        plots.choropleth(data["INC"], coords=data, centre=60, limits=(0, 50))


@pytest.fixture(scope="module")
def by_area():
    """Area 5 has no rows."""
    model = bp.Model("y ~ x + car(area)", areas.rows(empty=[5], shapes=True), areas.weights())
    return model.fit(fixed={"rho[car(area)]": 0.5})


def on_the_map(ax):
    """The values drawn, by the id of the area at each mark's place."""
    drawn = ax.collections[0]
    xy = drawn.get_offsets()
    if len(xy) == 1:
        xy = [path.vertices[:4].mean(axis=0) for path in drawn.get_paths()]
    ids = {tuple(place): name for name, place in areas.PLACES.iterrows()}
    values = np.ma.filled(drawn.get_array(), np.nan)
    return pd.Series(values, [ids[tuple(np.round(place))] for place in xy]).sort_index()


@pytest.mark.parametrize(
    "coords",
    [None, areas.PLACES, areas.PLACES.rename_axis(None), areas.rows([5])[["east", "north"]]],
)
def test_rows_within_areas_are_mapped_by_area(by_area, ax, coords):
    rows, params = areas.rows([5]), by_area.params
    effects = areas.dense(rows, params)[1]
    left = (rows["y"] - params["Intercept"] - params["x"] * rows["x"]).groupby(rows["area"]).mean()
    drawn = on_the_map(plots.residuals(by_area, coords=coords, ax=ax)).dropna()
    pd.testing.assert_series_equal(drawn, (left - effects).dropna(), check_names=False, atol=1e-6)
    assert "mean by area" in svg(ax)


def test_a_fields_effects_are_mapped_where_there_are_no_rows_too(by_area, ax):
    effects = by_area.term_effects("car(area)")["mean"]
    drawn = on_the_map(plots.choropleth(effects, by_area, coords=areas.PLACES, ax=ax))
    expected = areas.dense(areas.rows([5]), by_area.params)[1]
    np.testing.assert_allclose(drawn, expected.sort_index(), atol=1e-6)


def test_ids_that_could_be_of_rows_or_of_areas_are_refused(by_area, ax):
    with pytest.raises(bp.InputError, match="rows or of areas"):
        plots.choropleth(by_area.resid[:10], by_area, ax=ax)
    with pytest.raises(bp.InputError, match="rows or of areas"):
        plots.fitted(by_area, coords=areas.rows()[["east", "north"]], ax=ax)


def test_the_moran_scatter_and_the_links_are_of_areas(by_area, ax):
    groups = by_area.resid.groupby(areas.rows([5])["area"])
    kept = areas.IDS != 5
    z, links = (groups.sum() / np.sqrt(groups.size()))[areas.IDS[kept]], areas.LINKS[kept][:, kept]
    z = z.to_numpy() - z.mean()
    expected = np.column_stack([z, links @ z / links.sum(axis=1)])
    np.testing.assert_allclose(plots.moran(by_area, ax=ax).collections[0].get_offsets(), expected)
    drawn = svg(plots.neighbours(by_area, directions=1, ax=Figure().subplots()))
    assert ">20 pairs" in drawn
    assert "1 of 16 areas" in drawn


def test_repeated_measures_of_a_place_are_averaged(ax):
    rows = areas.rows(shapes=True)
    fit = bp.Model("y ~ x + (1 | area)", rows).fit()
    drawn = on_the_map(plots.choropleth(rows["y"], fit, ax=ax))
    np.testing.assert_allclose(drawn, rows.groupby("area")["y"].mean())


def test_a_profile_says_what_was_fixed_and_that_it_is_not_reml(by_area, ax):
    with warnings.catch_warnings(action="ignore", category=bp.SpatialWarning):
        drawn = svg(plots.profile(by_area.model.fit(method="reml", fixed={"sigma2": 1}), ax=ax))
    assert "not REML" in drawn
    assert "sigma2 fixed at 1" in drawn


def test_risks_are_mapped_on_a_log_scale_about_one(ax):
    data = areas.rows(shapes=True)
    data["cases"] = np.random.default_rng(0).poisson(8 * np.exp(0.4 * data["y"]))
    with collecting_warnings():
        fit = bp.Model(
            "cases ~ icar(area, time=year)", data, areas.weights(), family="poisson"
        ).fit()
    drawn = plots.risks(fit, period=2002, ax=ax).collections[0]
    assert drawn.norm.vmin * drawn.norm.vmax == pytest.approx(1)
    assert drawn.norm(np.sqrt(drawn.norm.vmax)) == pytest.approx(0.75)
    own = fit.relative_risks()["risk"][data["year"] == 2002]
    assert np.sort(drawn.get_array().compressed()) == pytest.approx(np.sort(own))
    uneven = plots.choropleth(own, fit, centre=1, limits=(0.5, 9), ax=ax).collections[-1].norm
    assert uneven([0.5, 1, 3]).data == pytest.approx([0, 0.5, 0.75])
    assert plots.choropleth(own, fit, centre=1, log=False, ax=ax).collections[-1].norm.vmin < 0
    raw = plots.choropleth(own * (own > own.min()), fit, centre=1, ax=ax).collections[-1]
    assert raw.norm.vmin * raw.norm.vmax == pytest.approx(1)
    assert (raw.norm(raw.get_array()) < 0).sum() == 1
    with pytest.raises(bp.InputError, match="Use one of 200"):
        plots.risks(fit, period=1999)
    with pytest.raises(bp.InputError, match="above zero"):
        plots.choropleth(own - 1, fit, log=True)


def test_a_smooth_is_drawn_against_its_variable(ax):
    fit = bp.Model("CRIME ~ s(HOVAL)", bp.datasets.columbus()[0]).fit(
        fixed={"sigma2[s(HOVAL)]": 20}
    )
    curve = fit.term_effects("s(HOVAL)")["mean"].reset_index().to_numpy()
    assert plots.effects(fit, "s(HOVAL)", ax=ax).lines[0].get_xydata() == pytest.approx(curve)
