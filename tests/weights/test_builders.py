from itertools import combinations

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from bayespar import InputError, Weights, datasets
from bayespar._io import limits
from bayespar._weights import as_points, bearings

XY = np.random.default_rng(0).random((30, 2))
CROWDED = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=5, max_size=25)


def dense(weights):
    return weights.sparse.toarray()


def test_nearest_neighbours_decay_with_their_order():
    rank = cdist(XY, XY).argsort(axis=1).argsort(axis=1)
    expected = np.where((rank > 0) & (rank <= 3), 0.5 ** (rank - 1.0), 0)
    assert Weights.knn(XY, 3).positional
    np.testing.assert_array_equal(dense(Weights.knn(XY, 3, decay=0.5)), expected)
    np.testing.assert_array_equal(
        dense(Weights.knn(XY, 3, symmetric=True)), expected + expected.T > 0
    )


@given(CROWDED, st.integers(1, 4))
def test_ties_follow_the_stated_rules(cells, k):
    xy, n = np.array(cells), len(cells)
    squared = cdist(xy, xy, "sqeuclidean") + np.diag(np.full(n, np.inf))
    broken = np.zeros((n, n))
    for i in range(n):
        broken[i, sorted(range(n), key=lambda j: (squared[i, j], *xy[j], j))[:k]] = 1
    closer = (squared[:, None, :] < squared[:, :, None]).sum(axis=2)
    # Tenths are not exact in binary, so the ties hold only up to rounding.
    points = 100 + 0.1 * xy
    np.testing.assert_array_equal(dense(Weights.knn(points, k)), broken)
    kept = dense(Weights.knn(points, k, decay=0.5, ties="keep"))
    np.testing.assert_array_equal(kept, np.where(closer < k, 0.5**closer, 0))


@given(CROWDED, st.booleans())
def test_row_order_does_not_change_the_neighbours(cells, geographic):
    frame = pd.DataFrame(cells)
    shuffled = frame.sample(frac=1, random_state=0)
    for build, arguments in ((Weights.knn, (2,)), (Weights.delaunay, ()), (Weights.distance, ())):
        first, second = (build(f, *arguments, geographic=geographic) for f in (frame, shuffled))
        assert len(first.islands) == 0
        np.testing.assert_array_equal(dense(second.subset(frame.index)), dense(first))


def test_delaunay_links_the_corners_of_empty_circles():
    xy, expected = XY[:12], np.zeros((12, 12))
    for corners in map(list, combinations(range(12), 3)):
        a, rest = xy[corners[0]], xy[corners[1:]]
        centre = np.linalg.solve(2 * (rest - a), (rest**2).sum(axis=1) - a @ a)
        if np.hypot(*(xy - centre).T).min() > np.hypot(*(a - centre)) - 1e-9:
            expected[np.ix_(corners, corners)] = 1 - np.eye(3)
    np.testing.assert_array_equal(dense(Weights.delaunay(xy)), expected)


def test_delaunay_on_the_globe_crosses_the_date_line():
    lon, lat = 160 + 40 * XY[:, 0], 50 + 30 * XY[:, 1]
    points = np.column_stack([(lon + 180) % 360 - 180, lat])
    hull = ConvexHull(as_points(points, geographic=True).cartesian())
    expected = np.zeros((30, 30))
    for corners in hull.simplices[hull.equations[:, 3] < -0.95]:
        expected[np.ix_(corners, corners)] = 1 - np.eye(3)
    assert expected.sum() > 100
    assert (dense(Weights.delaunay(points, geographic=True)) >= expected).all()


def test_points_on_a_line_form_a_chain_and_twins_share_neighbours():
    expected = [[0, 1, 1, 1], [1, 0, 0, 1], [1, 0, 0, 1], [1, 1, 1, 0]]
    np.testing.assert_array_equal(
        dense(Weights.delaunay([[1, 1], [0, 0], [2, 2], [1, 1]])), expected
    )


def test_california_keeps_every_block_in_any_row_order(shared):
    points = pd.read_csv(shared / "data/california.csv")[["longitude", "latitude"]]
    weights = Weights.delaunay(points, geographic=False)
    assert weights.n == 20640 and weights.symmetric and len(weights.islands) == 0
    backwards = Weights.delaunay(points[::-1], geographic=False)
    assert (backwards.subset(points.index).sparse != weights.sparse).nnz == 0


def test_bands_and_inverse_distances_match_dense_distances():
    distance = cdist(XY, XY) + np.diag(np.full(30, np.inf))
    np.testing.assert_array_equal(dense(Weights.distance(XY, 0.3)), distance <= 0.3)
    np.testing.assert_array_equal(
        dense(Weights.distance(XY)), distance <= distance.min(axis=1).max()
    )
    np.testing.assert_allclose(dense(Weights.distance(XY, power=2)), distance**-2)


def test_a_geographic_crs_gives_great_circle_neighbours():
    points = gpd.GeoSeries.from_xy([0, 1.5, 0], [60, 60, 61], crs=4326)
    assert list(dense(Weights.knn(points, 1))[0]) == [0, 1, 0]
    assert list(dense(Weights.knn(points, 1, geographic=False))[0]) == [0, 0, 1]
    # One degree of a meridian is 111.195 km.
    assert 1 / dense(Weights.distance(points, 112, power=1))[0, 2] == pytest.approx(111.195, 1e-5)


@pytest.mark.parametrize("rule", ["rook", "queen", "bishop"])
def test_grids_are_numbered_by_row(rule):
    cells = np.column_stack(np.divmod(np.arange(12), 4))
    squared = {"rook": [1], "queen": [1, 2], "bishop": [2]}[rule]
    weights = Weights.grid(3, 4, rule)
    assert not weights.positional
    np.testing.assert_array_equal(
        dense(weights), np.isin(cdist(cells, cells, "sqeuclidean"), squared)
    )


def test_a_series_looks_one_step_back():
    np.testing.assert_array_equal(dense(Weights.series(4)), np.eye(4, k=-1))


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_contiguity_agrees_with_libpysal(rule):
    from libpysal.graph import Graph

    data, _ = datasets.columbus()
    expected = Graph.build_contiguity(data, rook=rule == "rook").sparse.toarray()
    np.testing.assert_array_equal(dense(Weights.contiguity(data, rule)), expected)


def test_polygons_are_neighbours_without_a_common_vertex():
    shapes = gpd.GeoSeries(
        [shapely.box(0, 0, 3, 1), shapely.box(1, 1, 2, 2), shapely.box(2, 2, 3, 3)]
    )
    assert dense(Weights.contiguity(shapes, "rook")).tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert dense(Weights.contiguity(shapes)).tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Weights.knn(XY, 30), "smaller k"),
        (lambda: Weights.knn(XY, 1.5), "whole number"),
        (lambda: Weights.knn(XY, 2, decay=0), "decay"),
        (lambda: Weights.knn(XY.T, 1), "shape"),
        (lambda: Weights.knn([[0, 0], [1, np.nan]], 1), "missing or infinite for 1"),
        (lambda: Weights.knn(gpd.GeoSeries([shapely.Point(0, 0), None]), 1), "missing"),
        (lambda: Weights.knn(XY * 1000, 1, geographic=True), "latitude"),
        (
            lambda: Weights.knn(pd.DataFrame(XY, columns=["lat", "lon"]), 1, geographic=True),
            "before",
        ),
        (lambda: Weights.delaunay(gpd.GeoSeries.from_xy(*XY.T, crs=3857), geographic=True), "CRS"),
        (lambda: Weights.distance([[0, 0], [0, 0]], power=1), "coincident"),
        (lambda: Weights.distance(XY, 1e-9), "no links"),
        (lambda: Weights.contiguity(gpd.GeoSeries.from_xy(*XY.T)), "needs polygons"),
        (lambda: Weights.contiguity(pd.DataFrame(XY)), "GeoDataFrame"),
        (lambda: Weights.grid(2, 2, "king"), "rook"),
        (lambda: Weights.grid(10**6, 10**6), "limit"),
        (lambda: Weights.delaunay(np.zeros((20_000, 2))), "limit"),
        (lambda: Weights.knn(np.zeros((20_000, 2)), 1, ties="keep"), "limit"),
    ],
)
def test_impossible_requests_name_the_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_a_band_is_counted_before_it_is_built(monkeypatch):
    monkeypatch.setattr(limits, "LINKS", 100)
    with pytest.raises(InputError, match="870 links"):
        Weights.distance(XY, 2)


def test_directions_are_anticlockwise_from_east_and_exact_on_axes():
    points = as_points(
        [[0.3, 0.3], [5, 0.1 + 0.2], [0.1 + 0.2, -4], [0.1, 0.5], [0.3, 0.3], [4.3, 3.3]]
    )
    found = bearings(points, np.zeros(5, int), np.arange(1, 6))
    np.testing.assert_array_equal(found[:4], [0, 90, 135, np.nan])
    assert found[4] == pytest.approx(36.86989765)


@pytest.mark.parametrize("geographic", [False, True])
def test_a_link_has_one_direction_from_either_end(geographic):
    points, (rows, cols) = as_points(50 * XY, geographic), np.triu_indices(30, 1)
    np.testing.assert_array_equal(bearings(points, rows, cols), bearings(points, cols, rows))


def test_directions_on_the_globe_are_true_bearings():
    from pyproj import Geod

    points, (rows, cols) = as_points(80 * XY, geographic=True), np.triu_indices(30, 1)
    sphere, start = Geod(a=1, b=1), points.xy[rows].T
    azimuth, _, length = sphere.inv(*start, *points.xy[cols].T)
    midway = sphere.fwd(*start, azimuth, length / 2)[2]
    np.testing.assert_allclose(bearings(points, rows, cols), (90 - midway) % 180, atol=1e-8)
    parallel = as_points([[179.9, 60], [-179.9, 60], [179.9, 61]], geographic=True)
    assert list(bearings(parallel, np.array([0, 0]), np.array([1, 2]))) == [0, 90]
