"""The nearest earlier neighbours, against a search of every pair."""

from datetime import UTC, datetime, timedelta

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayespar as bp
from bayespar._errors import InputError

START = pd.Timestamp("2020-01-01")


def dense_earlier(xy, t, k, decay=1, window=np.inf, distance=None):
    if distance is None:
        distance = ((xy[:, None] - xy) ** 2).sum(axis=2)
    links = np.zeros(distance.shape)
    for i in range(len(t)):
        j = np.flatnonzero((t < t[i]) & (t[i] - t <= window))
        best = j[np.lexsort((j, xy[j, 1], xy[j, 0], -t[j], distance[i, j]))][:k]
        links[i, best] = decay ** np.arange(len(best))
    return links


def built(*args, geographic=False, **options):
    return bp.Weights.earlier(*args, geographic=geographic, **options).sparse.toarray()


def sales(n=60, side=8, dates=20):
    rng = np.random.default_rng(n)
    return rng.integers(0, side, (n, 2)), rng.integers(0, dates, n)


@pytest.mark.parametrize(("k", "window"), [(1, None), (6, None), (6, 9), (70, 14), (900, None)])
@pytest.mark.parametrize(("side", "dates"), [(10**6, 10**6), (10**6, 4), (12, 30), (2, 30), (1, 3)])
def test_links_are_those_of_the_dense_search(side, dates, k, window):
    xy, t = sales(600, side, dates)
    window = window and window * max(dates // 30, 1)
    assert_allclose(
        built(xy, t, k, 0.9, window=window), dense_earlier(xy, t, k, 0.9, window or np.inf)
    )


def test_ties_survive_rounding_and_any_order_of_rows():
    xy, t = sales(500)
    table = pd.DataFrame(xy * 0.1 + 1000.3).assign(date=t).sample(frac=1, random_state=1)
    w = bp.Weights.earlier(table, "date", 5, 0.5, geographic=False)
    assert_array_equal(w.subset(range(500)).sparse.toarray(), dense_earlier(xy, t, 5, 0.5))


def test_geographic_points_are_ranked_on_the_sphere():
    rng = np.random.default_rng(0)
    xy, t = rng.uniform((-180, 50), (180, 89), (300, 2)), rng.integers(0, 50, 300)
    lon, lat = np.radians(xy).T
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    expected = dense_earlier(xy, t, 4, 0.5, distance=haversine)
    frame = gpd.GeoDataFrame({"date": t}, geometry=gpd.points_from_xy(*xy.T), crs=4326)
    assert_array_equal(built(frame, "date", 4, 0.5, geographic=None), expected)
    assert_array_equal(built(xy, t, 4, 0.5, geographic=True), expected)


def days(t):
    return pd.Series(START + pd.to_timedelta(t, unit="D"))


@pytest.mark.parametrize(
    ("convert", "window"),
    [
        (list, 3.5),
        (lambda t: t / 10 + 2000, 0.3),
        (lambda t: t + 2**62, 3),
        (lambda t: (t * 12 - 120).astype("int8"), 36),
        (lambda t: pd.array(t, "Int32"), 3),
        (pd.Categorical, 3),
        (days, timedelta(days=3)),
        (lambda t: days(t).to_numpy("datetime64[D]"), np.timedelta64(3, "D")),
        (lambda t: days(t).dt.date, pd.Timedelta(hours=80)),
        (lambda t: days(t).dt.date.astype("date32[pyarrow]"), timedelta(days=3)),
        (lambda t: days(t).dt.tz_localize("Asia/Tokyo"), timedelta(days=3)),
        (lambda t: days(t) - START, timedelta(days=3)),
        (lambda t: [pd.Period("2020-01", "M") + int(step) for step in t], 3),
        (lambda t: [pd.Period("2020-01", "2M") + int(step) for step in t], 3),
        (lambda t: pd.Categorical.from_codes(t, list("tsrqponmlkjihgfedcba"), ordered=True), None),
    ],
)
def test_every_type_of_time_gives_the_same_links(convert, window):
    xy, t = sales()
    expected = dense_earlier(xy, t, 12, window=np.inf if window is None else 3)
    assert_array_equal(built(xy, convert(t), 12, window=window), expected)


def test_a_series_is_matched_by_its_index():
    xy, t = sales()
    points, times = pd.DataFrame(xy), pd.Series(t).iloc[::-1]
    assert_array_equal(built(points, times, 3), dense_earlier(xy, t, 3))
    with pytest.raises(InputError, match="lacks the points 60"):
        built(points.set_axis(range(1, 61)), times, 3)
    with pytest.warns(UserWarning, match="matched by position"):
        built(xy, times, 3)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["1/2/2020", "2/1/2020", "3/1/2020"], {}, "text.*to_datetime"),
        (pd.Categorical(["May", "June", "July"]), {}, "text.*ordered categories"),
        ([1, None, 3], {}, "missing for 1. Fill or drop"),
        ([START, pd.NaT, START], {}, "missing for 1"),
        ([1, 2, np.inf], {}, "infinite for 2"),
        ([True, False, True], {}, "type bool"),
        ([1, START, 3], {}, "type object"),
        ([START, START, datetime(2021, 1, 1, tzinfo=UTC)], {}, "time zone"),
        ([1, 2], {}, "one time for each point"),
        (2020, {}, "one time for each point"),
        ("date", {}, "names a column"),
        ([1, 1, 1], {}, "same time"),
        ([1, 3, 5], {"window": 1}, "longer window"),
        ([1, 2, 3], {"window": 0}, "positive number"),
        ([1, 2, 3], {"window": np.timedelta64(3, "D")}, "positive number"),
        (days([1, 2, 3]), {"window": 3}, "Timedelta"),
        (days([1, 2, 3]), {"window": np.timedelta64(3, "M")}, "Timedelta"),
        (pd.Categorical([1, 2, 3], ordered=True), {"window": 1}, "only an order"),
        ([1, 2, 3], {"decay": 2}, "decay=2"),
        ([1, 2, 3], {"k": 0}, "k=0"),
    ],
)
def test_unclear_input_is_refused(times, options, message):
    with pytest.raises(InputError, match=message):
        built(np.eye(3, 2), times, **{"k": 1} | options)


def test_a_lag_fit_is_least_squares_and_its_impacts_are_those_of_dense_algebra():
    xy, t = sales(200, 1000)
    data = pd.DataFrame({"x": np.random.default_rng(1).normal(size=200)})
    w = bp.Weights.earlier(pd.DataFrame(xy), t, 4, 0.8, geographic=False)
    lag = w.scaled().toarray()
    shock = np.random.default_rng(2).normal(size=200)
    data["y"] = np.linalg.solve(np.eye(200) - 0.5 * lag, 1 + 2 * data["x"] + shock)
    fit = bp.SpatialLag("y ~ x", data, w).fit()
    columns = np.column_stack([np.ones(200), data["x"], lag @ data["y"].to_numpy()])
    expected = np.linalg.lstsq(columns, data["y"])[0]
    assert_allclose(fit.params[["Intercept", "x", "rho"]], expected, rtol=1e-6)
    assert "closed form" in str(fit.summary())
    effects = np.linalg.inv(np.eye(200) - fit.params["rho"] * lag) * fit.params["x"]
    assert_allclose(
        fit.impacts().loc["x", ["direct", "total"]], [effects.trace() / 200, effects.sum() / 200]
    )
