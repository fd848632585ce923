"""Neighbours depend on the map alone: not on rounding, its frame, its units or its row order."""

from fractions import Fraction
from itertools import combinations

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from shapely import box

from bayespar import InputError, SpatialWarning, Weights, datasets
from bayespar._weights import as_points, bearings

CELLS = np.column_stack(np.divmod(np.arange(42), 7)).astype(float)
STEPS = cdist(CELLS, CELLS, "sqeuclidean")
ON_A_GRID = {"rook": STEPS == 1, "queen": (STEPS == 1) | (STEPS == 2)}
RULES = pytest.mark.parametrize("rule", ["rook", "queen"])
SEEDS = pytest.mark.parametrize("seed", range(6))


def dense(weights):
    return weights.sparse.toarray()


def squares(side=1.0):
    return box(*CELLS.T, *(CELLS + side).T)


def motion(seed):
    """A turn, perhaps a reflection, a shift and a change of units; and that change."""
    rng = np.random.default_rng(seed)
    angle, unit = rng.uniform(0, 2 * np.pi), 10.0 ** rng.integers(-6, 7)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    turn[0] *= rng.choice([-1, 1])
    shift = rng.normal(size=2) * [0, 1e3, 1e6][seed % 3]
    return (lambda xy: unit * (xy @ turn + shift)), unit


def shuffled(build, table, seed, *arguments, **options):
    weights = build(table.sample(frac=1, random_state=seed), *arguments, **options)
    return dense(weights.subset(table.index))


def bricks():
    """A wall in which corners lie on other bricks' edges, and its exact neighbours."""
    rows, starts = CELLS[:, 0], 2 * CELLS[:, 1] + CELLS[:, 0] % 2
    down, along = np.abs(rows - rows[:, None]), np.abs(starts - starts[:, None])
    linked = ((down == 0) & (along == 2)) | ((down == 1) & (along == 1))
    return box(starts, rows, starts + 2, rows + 1), linked


@RULES
def test_edges_apart_by_rounding_still_meet(rule):
    cells = gpd.GeoSeries(box(*(CELLS * 0.1).T, *(CELLS * 0.1 + 0.1).T))
    np.testing.assert_array_equal(dense(Weights.contiguity(cells, rule)), ON_A_GRID[rule])


@RULES
@SEEDS
def test_contiguity_survives_a_motion_of_the_map(rule, seed):
    columbus = datasets.columbus()[0].geometry
    for shapes, expected in (
        (squares(), ON_A_GRID[rule]),
        bricks(),
        (columbus.to_numpy(), dense(Weights.contiguity(columbus, rule))),
    ):
        moved = gpd.GeoSeries(shapely.transform(shapes, motion(seed)[0]))
        np.testing.assert_array_equal(shuffled(Weights.contiguity, moved, seed, rule), expected)


@SEEDS
def test_a_corner_on_an_edge_and_two_separate_corners_are_no_border(seed):
    teeth = shapely.Polygon([(0, 1), (1, 2), (2, 1), (3, 3), (-1, 3)])
    shapes = shapely.transform([box(-2, 0, 4, 1), teeth, box(-2, -1, 4, 0)], motion(seed)[0])
    assert dense(Weights.contiguity(gpd.GeoSeries(shapes)))[0].tolist() == [0, 1, 1]
    assert dense(Weights.contiguity(gpd.GeoSeries(shapes), "rook"))[0].tolist() == [0, 0, 1]


def test_nested_repeated_holed_and_invalid_polygons_keep_their_borders():
    ring = box(5, 0, 8, 3).difference(box(6, 1, 7, 2))
    bow_tie = shapely.Polygon([(7.5, 0), (9, 2), (9, 0), (7.5, 2)])
    shapes = [box(0, 0, 2, 2), box(0, 0, 2, 2), box(2, 0, 4, 2), box(1, 0.5, 2, 1)]
    shapes += [shapely.MultiPolygon([ring, box(20, 0, 21, 1)]), box(6, 1, 7, 2), bow_tie]
    found = np.argwhere(np.triu(dense(Weights.contiguity(gpd.GeoSeries(shapes), "rook"))))
    assert list(map(tuple, found)) == [*combinations(range(4), 2), (4, 5), (4, 6)]
    assert not shapely.is_prepared(shapes).any()


@RULES
@pytest.mark.parametrize("gap", [1e-6, 0.02, -0.02])
@pytest.mark.parametrize("spacing", [2, 0.01])
def test_snap_closes_gaps_and_overlaps(rule, gap, spacing):
    cells = gpd.GeoSeries(shapely.segmentize(squares(1 - gap), spacing))
    found = Weights.contiguity(cells, rule, snap=1.5 * abs(gap))
    np.testing.assert_array_equal(dense(found), ON_A_GRID[rule])


@pytest.mark.parametrize("gap", [1e-7, 0.02])
def test_a_map_of_near_misses_is_told_a_snap_that_works(gap):
    cells = gpd.GeoSeries(squares(1 - gap))
    with pytest.raises(InputError, match="snap=") as refusal:
        Weights.contiguity(cells)
    snap = float(str(refusal.value).split("snap=")[1].rstrip("."))
    np.testing.assert_array_equal(dense(Weights.contiguity(cells, snap=snap)), ON_A_GRID["queen"])


@RULES
def test_near_misses_that_split_the_map_are_said_aloud(rule):
    left = CELLS[:, 0] + 1e-5 * (CELLS[:, 0] > 2)
    cells = gpd.GeoSeries(box(left, CELLS[:, 1], left + 1, CELLS[:, 1] + 1))
    with pytest.warns(SpatialWarning, match="2 pieces.*snap="):
        Weights.contiguity(cells, rule)
    assert Weights.contiguity(cells, rule, snap=0).describe()["components"] == 2


@pytest.mark.parametrize("snap", [-1, np.nan, np.inf, "1", True])
def test_snap_is_a_distance(snap):
    with pytest.raises(InputError, match="snap="):
        Weights.contiguity(gpd.GeoSeries(squares()), snap=snap)


@pytest.mark.parametrize(
    ("shape", "longitude"),
    [
        (shapely.MultiPolygon([box(179, 0, 180, 1), box(-180, 0, -177, 1)]), -179),
        (shapely.Polygon([(177, 0), (-179, 0), (-179, 1), (177, 1)]), 179),
        (shapely.MultiPolygon([box(359, 0, 360, 1), box(0, 0, 3, 1)]), 1),
        (box(-180, 0, 180, 1), 0),
    ],
)
def test_a_centroid_stays_beside_the_date_line(shape, longitude):
    assert as_points(gpd.GeoSeries([shape], crs=4326)).xy[0] == pytest.approx([longitude, 0.5])


def test_neighbours_and_directions_cross_the_date_line():
    split = shapely.MultiPolygon([box(179, 0, 180, 1), box(-180, 0, -179, 1)])
    areas = gpd.GeoSeries([split, box(176, 0, 177, 1), box(179.5, 5, 180.5, 6), box(9, 0, 10, 1)])
    areas = areas.set_crs(4326)
    assert dense(Weights.knn(areas, 1))[0].tolist() == [0, 1, 0, 0]
    assert bearings(as_points(areas), np.array([0, 0]), np.array([1, 2])).tolist() == [0, 90]


@RULES
@pytest.mark.parametrize("west", [177, 177.5])
def test_polygons_meet_across_the_date_line(rule, west):
    cells = shapely.transform(squares(), lambda xy: xy + np.array([west, 0]))
    before = shapely.intersection(cells, box(0, -90, 180, 90))
    after = shapely.intersection(cells, box(180, -90, 360, 90))
    after = shapely.transform(after, lambda xy: xy - np.array([360, 0]))
    cut = gpd.GeoSeries(
        shapely.MultiPolygon([part for part in parts if part.area])
        for parts in zip(before, after, strict=True)
    )
    for found in (
        Weights.contiguity(cut.set_crs(4326), rule),
        Weights.contiguity(cut, rule, geographic=True),
    ):
        np.testing.assert_array_equal(dense(found), ON_A_GRID[rule])
    with pytest.warns(SpatialWarning, match="date line"):
        Weights.contiguity(cut, rule)


def region(west, east, south, north):
    return np.random.default_rng(0).uniform((west, south), (east, north), (40, 2))


@pytest.mark.parametrize(
    "points",
    [
        pd.DataFrame(region(0, 10, 0, 10), columns=["Longitude", "Latitude"]),
        pd.DataFrame(region(30, 40, 100, 120), columns=["site_lat", "site_lng"]),
        pd.DataFrame(CELLS * 2.5 + (10, 50), columns=["lon", "lat"]),
        pd.DataFrame(region(-124, -67, 25, 49), columns=["X", "Y"]),
        gpd.GeoSeries.from_xy(*region(6, 15, 47, 55).T),
        region(113, 153, -43, -10),
        region(-180, 180, -60, 70),
    ],
)
def test_coordinates_that_look_like_degrees_are_said_aloud(points):
    with pytest.warns(SpatialWarning, match="look like degrees"):
        doubted = Weights.knn(points, 3)
    np.testing.assert_array_equal(dense(Weights.knn(points, 3, geographic=False)), dense(doubted))


def test_ordinary_planar_coordinates_raise_no_doubt():
    columbus, wheat = datasets.columbus()[0], datasets.wheat()[0][["lon", "lat"]]
    boxes = [(0, 1, 0, 1), (-5, 5, -5, 5), (0, 100, 0, 50), (50, 51, 50, 51), (0, 300, 0, 80)]
    others = [wheat, wheat[wheat["lon"] > 30], CELLS + np.array([70, 0]), columbus]
    for points in [*others, columbus[["X", "Y"]], *(region(*sides) for sides in boxes)]:
        Weights.knn(points, 3)


@SEEDS
@pytest.mark.parametrize("tied", [False, True])
def test_neighbours_of_points_survive_a_motion_of_the_map(seed, tied):
    xy = np.vstack([CELLS, CELLS[:3]]) if tied else 6 * np.random.default_rng(seed).random((42, 2))
    move, unit = motion(seed)
    moved, options = pd.DataFrame(move(xy)), {"geographic": False}
    ties = {"ties": "keep" if tied else "break"}
    for found, expected in (
        (
            shuffled(Weights.knn, moved, seed, 3, 0.5, **ties, **options),
            Weights.knn(xy, 3, 0.5, **ties),
        ),
        (shuffled(Weights.delaunay, moved, seed, **ties, **options), Weights.delaunay(xy, **ties)),
        (shuffled(Weights.distance, moved, seed, 2 * unit, **options), Weights.distance(xy, 2)),
        (shuffled(Weights.distance, moved, seed, **options), Weights.distance(xy)),
    ):
        np.testing.assert_array_equal(found, dense(expected))


@SEEDS
def test_a_moved_grid_gets_one_diagonal_a_cell_or_both(seed):
    moved = motion(seed)[0](CELLS)
    kept = dense(Weights.delaunay(moved, ties="keep", geographic=False))
    np.testing.assert_array_equal(kept, ON_A_GRID["queen"])
    broken = dense(Weights.delaunay(moved, geographic=False))
    assert (ON_A_GRID["rook"] <= broken).all() and (broken <= kept).all()
    assert broken.sum() == ON_A_GRID["rook"].sum() + 2 * 5 * 6


@SEEDS
def test_a_moved_line_is_still_a_chain(seed):
    line = motion(seed)[0](np.outer(np.arange(9), [1, 0]))
    found = dense(Weights.delaunay(line, geographic=False))
    np.testing.assert_array_equal(found, np.eye(9, k=1) + np.eye(9, k=-1))


def exact_delaunay(xy):
    """The corners of empty circles, in rational arithmetic."""
    points, links = [tuple(map(Fraction, point)) for point in xy], np.zeros((len(xy),) * 2)
    for corners in map(list, combinations(range(len(xy)), 3)):
        x0, y0 = points[corners[0]]
        shifted = [(x - x0, y - y0) for x, y in points]
        (a, b), (c, d) = shifted[corners[1]], shifted[corners[2]]
        p, q, area = a * a + b * b, c * c + d * d, a * d - b * c
        u, v = (d * p - b * q) / area, (a * q - c * p) / area
        if all(x * x + y * y >= u * x + v * y for x, y in shifted):
            links[np.ix_(corners, corners)] = 1 - np.eye(3)
    return links


@pytest.mark.parametrize("far", [1e5, 1e7, 1e9, 1e12])
@pytest.mark.parametrize("count", [1, 6])
def test_far_points_do_not_merge_the_others(far, count):
    xy = np.random.default_rng(count).random((16, 2))
    xy[:count] += (far, -far / 3)
    np.testing.assert_array_equal(dense(Weights.delaunay(xy)), exact_delaunay(xy))


def test_a_far_point_does_not_tie_the_nearest_neighbours():
    xy = np.random.default_rng(0).random((40, 2))
    found = dense(Weights.knn(np.vstack([xy, [1e15, 0]]), 3))[:40, :40]
    rank = cdist(xy, xy).argsort(axis=1).argsort(axis=1)
    np.testing.assert_array_equal(found, (rank > 0) & (rank <= 3))


@SEEDS
def test_delaunay_round_the_globe_has_no_seam(seed):
    xyz = np.random.default_rng(seed).normal(size=(30, 3))
    xyz /= np.linalg.norm(xyz, axis=1, keepdims=True)
    points = np.degrees([np.arctan2(xyz[:, 1], xyz[:, 0]), np.arcsin(xyz[:, 2])]).T
    expected = np.zeros((30, 30))
    for corners in ConvexHull(xyz).simplices:
        expected[np.ix_(corners, corners)] = 1 - np.eye(3)
    np.testing.assert_array_equal(dense(Weights.delaunay(points, geographic=True)), expected)
