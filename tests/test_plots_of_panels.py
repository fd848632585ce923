"""Plots and reports of panels are by unit, and say what they show."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayespar as bp
from bayespar import plots
from tests.long_table import PAIRS, long_table

DATA, W = long_table()


def lag(data=DATA, weights=W, **options):
    return bp.SpatialLag("y ~ x + z", data, weights, **PAIRS, **options).fit()


@pytest.fixture(scope="module")
def fixed():
    return lag(effects="twoway")


@pytest.fixture(scope="module")
def dynamic():
    return lag(effects="unit", dynamic=True)


def drawn(plot, *arguments, **options):
    return plot(*arguments, ax=Figure().subplots(), **options)


def assert_map(ax, values, label):
    np.testing.assert_allclose(ax.collections[0].get_array(), values)
    assert ax.figure.axes[1].get_ylabel() == label


def test_a_map_shows_each_units_mean_or_one_period(fixed):
    values = fixed.fittedvalues.sort_index()
    means = values.groupby(level=0).mean()
    assert_map(drawn(plots.fitted, fixed), means, "Fitted y, mean over year")
    assert_map(drawn(plots.fitted, fixed, period=2001), values.xs(2001, level=1), "Fitted y, 2001")
    with pytest.raises(bp.InputError, match="Use one of"):
        drawn(plots.fitted, fixed, period=1990)


def test_residuals_that_average_zero_are_shown_for_one_period(fixed):
    last = fixed.resid.xs(2005, level=1).sort_index()
    assert_map(drawn(plots.residuals, fixed), last, "Residual of y, 2005")
    with pytest.raises(bp.InputError, match="average zero"):
        drawn(plots.choropleth, fixed.resid, fixed)


def test_places_are_matched_by_unit(fixed):
    places = pd.DataFrame(DATA[["NEIG", "X", "Y"]])
    ax = drawn(plots.fitted, fixed, coords=places)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), places.groupby("NEIG").first())
    with pytest.raises(bp.InputError, match="Index it by NEIG"):
        drawn(plots.fitted, fixed, coords=places[["X", "Y"]])


def test_effects_of_units_are_mapped_and_those_of_periods_are_in_order(fixed):
    units, years = (fixed.term_effects(name)["mean"] for name in ("NEIG", "year"))
    assert_map(drawn(plots.choropleth, units, fixed), units, "mean")
    np.testing.assert_allclose(drawn(plots.effects, fixed, "year").lines[0].get_ydata(), years)
    with pytest.raises(bp.InputError, match="has no place"):
        drawn(plots.choropleth, years, fixed)


def test_absorbed_effects_are_drawn_on_their_levels_rows():
    rows = DATA[DATA["year"] == 2003]
    fit = bp.SpatialLag("y ~ x", rows, W, id="NEIG", absorb="region").fit(method="reml")
    effects = fit.term_effects("region")["mean"]
    assert_map(drawn(plots.choropleth, effects, fit), effects.loc[rows["region"]], "mean")


def test_a_moran_scatter_lags_each_row_within_its_period(fixed):
    lagged = drawn(plots.moran, fixed).collections[0].get_offsets()[:, 1]
    wide, links = fixed.resid.unstack().loc[W.ids], W.sparse.toarray()
    wide[:] = links / links.sum(axis=1, keepdims=True) @ wide.to_numpy()
    np.testing.assert_allclose(lagged, wide.stack().loc[fixed.resid.index], atol=1e-9)


def test_links_that_change_are_drawn_for_the_last_period():
    each = dict.fromkeys(range(2000, 2005), W) | {
        2005: bp.Weights.knn(bp.datasets.columbus()[0], 2)
    }
    ax = drawn(plots.neighbours, lag(weights=None, period_weights=each))
    assert ax.get_legend().get_title().get_text() == "Links in 2005"


def test_impacts_follow_their_horizons(dynamic):
    horizon = [3, "long", "short", 1]
    ax = drawn(plots.impacts, dynamic, horizon=horizon)
    totals = dynamic.impacts(horizon=horizon)["total"].xs("x", level=1)
    path, limit = (line.get_ydata() for line in ax.lines[:2])
    np.testing.assert_allclose([*path, *limit], totals.loc[["short", 1, 3, "long"]])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0", "1", "3", "long run"]
    assert drawn(plots.impacts, dynamic).get_xlabel().startswith("Short-run")


def page(fit, folder):
    bp.report(fit, folder / "page.html")
    return (folder / "page.html").read_text("utf-8")


def test_a_report_has_effects_and_tests_and_keeps_text_as_text(tmp_path):
    data = pd.DataFrame(DATA.drop(columns="geometry")).assign(year=DATA["year"].map("<b>{}".format))
    text = page(lag(data, effects="twoway"), tmp_path)
    assert all(part in text for part in ("<h3>NEIG</h3>", "&lt;b&gt;2003", ">Hausman</th>"))
    assert "<b>" not in text


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_a_dynamic_report_says_what_it_leaves_out(tmp_path):
    text = page(lag(long_table(persistence=0.9)[0], dynamic=True), tmp_path)
    parts = ("Short-run impacts", "not stable", "Impacts by horizon.", "do not hold in a dynamic")
    assert all(part in text for part in parts)
