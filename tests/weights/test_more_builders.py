"""Blocks, higher orders, kernels, shared borders and combinations, against dense definitions."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import bayespar as bp
from bayespar import Weights
from tests.dense import random_map

XY = np.random.default_rng(0).random((40, 2))
KERNELS = {
    "triangular": lambda u: 1 - u,
    "epanechnikov": lambda u: (1 - u) * (1 + u),
    "bisquare": lambda u: 1 - 2 * u**2 + u**4,
    "tricube": lambda u: (1 - u * u * u) ** 3,
    "gaussian": lambda u: np.e ** (-0.5 * u * u),
    "uniform": lambda u: u**0,
}
KM_A_DEGREE = 6371.0088 * np.pi / 180


def dense(weights):
    return weights.sparse.toarray()


@pytest.mark.parametrize("dtype", ["str", "category", object])
def test_a_block_links_each_pair_of_one_group(dtype):
    labels = np.array(list("abacbab"))
    w = Weights.block(pd.Series(labels, list("tuvwxyz"), dtype, "region"))
    assert_array_equal(dense(w), (labels[:, None] == labels) - np.eye(7))
    assert list(w.islands) == ["w"] and Weights.block(labels).positional
    assert w.description == "All pairs with the same value of region (3 blocks)."


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("k", [1, 2, 4])
def test_an_order_is_the_length_of_the_shortest_path(directed, k):
    links = random_map(60, directed=directed, islands=2)[1]
    steps, w = shortest_path(links, unweighted=True), Weights(links)
    assert_array_equal(dense(w.higher_order(k)), steps == k)
    assert_array_equal(dense(w.higher_order(k, up_to=True)), (steps > 0) & (steps <= k))


def test_second_order_of_columbus_equals_the_reference():
    found = bp.datasets.columbus()[1].higher_order(2)
    known = Weights.read(Path(__file__).parent / "files" / "columbus-second-order.gal")
    assert_array_equal(dense(found), dense(known.subset(found.ids)))


def test_an_order_keeps_the_islands_and_key_of_a_file(tmp_path):
    (path := tmp_path / "w.gwt").write_text("0 4 map CODE\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n")
    data = pd.DataFrame({"CODE": [4, 3, 2, 1], "y": [1.0, 3, 2, 7]})
    w = bp.OLS("y ~ 1", data, Weights.read(path).higher_order(2)).weights
    assert_array_equal(np.argwhere(dense(w)), [[1, 3], [3, 1]])


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_with_fixed_and_adaptive_bandwidths(kernel):
    d = cdist(XY, XY)
    sixth = np.sort(d, axis=1)[:, [6]]
    for options, h in (({"bandwidth": 0.3}, 0.3), ({"k": 5}, sixth)):
        wanted = np.where((d > 0) & (d < h), KERNELS[kernel](d / h), 0)
        assert_allclose(dense(Weights.kernel(XY, kernel=kernel, **options)), wanted, atol=1e-12)


def test_a_kernel_on_the_globe_is_in_kilometres():
    w = Weights.kernel([[179.5, 0], [-179.5, 0], [170, 0]], 4 * KM_A_DEGREE, geographic=True)
    assert_allclose(dense(w), [[0, 0.75, 0], [0.75, 0, 0], [0, 0, 0]])


def test_ties_and_rounding_do_not_decide_a_kernels_links():
    cells = 0.1 * np.argwhere(np.ones((5, 5))) @ [[0.6, 0.8], [-0.8, 0.6]]
    rook = dense(Weights.grid(5, 5)) * (1 - 0.5**0.5)
    assert_allclose(dense(Weights.kernel(cells, 0.1 * 2**0.5)), rook)
    assert_allclose(dense(Weights.kernel(cells, k=2)), rook)
    twice = Weights.kernel([[0, 0], [0, 0], [1, 0], [3, 0], [7, 0]], k=1)
    assert_allclose(dense(twice)[[0, 2]], [[0, 1, 0, 0, 0], [0.5, 0.5, 0, 0, 0]])


def bricks():
    """Rows that are out of step, so that no long edge has a twin; and a plot in a hole."""
    cells = [
        shapely.box(i + 0.3 * j, j, i + 0.3 * j + 1, j + 1) for i in range(4) for j in range(3)
    ]
    hole = shapely.box(0.2, 0.2, 0.5, 0.6)
    return gpd.GeoSeries([cells[0] - hole, *cells[1:], hole])


def common_outlines(shapes):
    outlines = shapely.boundary(shapely.set_precision(shapes.to_numpy(), 1e-10))
    return shapely.length(shapely.intersection(outlines[:, None], outlines)) * (
        1 - np.eye(len(shapes))
    )


def test_shared_borders_are_the_lengths_of_the_common_outlines():
    data = bp.datasets.columbus()[0]
    w = Weights.shared_border(data)
    assert_allclose(dense(w), common_outlines(data.geometry), atol=1e-8)
    assert w.ids.equals(data.index) and w.symmetric


def test_shared_borders_need_no_common_vertex_and_turn_with_the_map():
    turned = bricks().rotate(31, origin=(0, 0)).translate(4e5, 5e6)
    for shapes in (bricks(), turned, turned.segmentize(0.13)):
        assert_allclose(dense(Weights.shared_border(shapes)), common_outlines(bricks()), atol=1e-7)


def test_snap_measures_across_gaps_and_overlaps():
    shapes = gpd.GeoSeries(shapely.box([0, 1.01, 1.99], 0, [1, 2, 3], [2, 3, 1]))
    wanted = [[0, 2, 0], [2, 0, 1], [0, 1, 0]]
    assert_allclose(dense(Weights.shared_border(shapes, snap=0.02)), wanted, atol=0.02)
    shapes[1] = shapely.box(1, 0, 2, 3)
    with pytest.warns(bp.SpatialWarning, match=r"overlap.*\(1, 2\)"):
        Weights.shared_border(shapes)


def test_borders_on_the_globe_count_once_across_the_date_line():
    boxes = shapely.box([170, -180, -180], [0, 0, 2], [180, -170, -170], [3, 2, 3])
    found = dense(Weights.shared_border(gpd.GeoSeries(boxes, crs=4326))) / KM_A_DEGREE
    assert_allclose(found[0], [0, 2, 1])
    assert found[1, 2] == pytest.approx(10 * np.cos(np.radians(2)), rel=1e-5)


def test_combinations_match_units_by_id():
    a, b = (random_map(seed=seed, directed=True)[1] for seed in (0, 1))
    order = np.random.default_rng(0).permutation(30)
    first = Weights(a, range(100, 130))
    second = Weights(b[order][:, order], [f"0{100 + j}" for j in order])
    assert_array_equal(dense(first + second), a + b)
    assert_array_equal(dense(first.union(second)), np.maximum(a, b))
    assert_array_equal(dense(first.intersection(second)), a * (b > 0))
    assert_array_equal(dense(first.difference(second)), a * (b == 0))
    assert (first + second).ids.equals(first.ids) and (Weights(a) + Weights(b)).positional


def test_a_combination_describes_its_parts():
    queen, rook = Weights.grid(3, 3, "queen"), Weights.grid(3, 3)
    assert queen.difference(rook).higher_order(2, up_to=True).description == (
        "Neighbours of order up to 2 in [the links of [queen neighbours on a grid of 3 by 3 cells] "
        "that are not in [rook neighbours on a grid of 3 by 3 cells]]."
    )


def test_two_numberings_of_one_map_are_not_matched_in_silence():
    data, w = bp.datasets.columbus()
    with pytest.warns(bp.SpatialWarning, match="NEIG and from POLYID"):
        w.union(Weights.block(data.set_index("POLYID")["CP"]))


GRID = Weights.grid(3, 3)
REFUSED = {
    "one group for each unit": lambda: Weights.block("region"),
    "Groups are missing for 1": lambda: Weights.block(["a", None, "a"]),
    "No two units are in one group": lambda: Weights.block([1, 2, 3]),
    "largest has 20,000 units": lambda: Weights.block(np.zeros(20_000)),
    "k=0 is not valid": lambda: GRID.higher_order(0),
    "shortest paths has 4": lambda: GRID.higher_order(5),
    "shortest paths has 1": lambda: Weights.block(np.zeros(2000)).higher_order(2),
    "Give either bandwidth": lambda: Weights.kernel(XY, 1, k=3),
    "bandwidth=-1": lambda: Weights.kernel(XY, -1),
    "kernel='normal'": lambda: Weights.kernel(XY, 1, kernel="normal"),
    "within the bandwidth": lambda: Weights.kernel(XY, 1e-6),
    "first point beyond": lambda: Weights.kernel(XY, k=39),
    "share a stretch": lambda: Weights.shared_border(
        gpd.GeoSeries(shapely.box([0, 1], [0, 1], [1, 2], [1, 2]))
    ),
    "Only in the first: 8": lambda: GRID + GRID.subset(range(8)),
    "Only one of the two": lambda: GRID + Weights(dense(GRID)),
    "9 and 2 units": lambda: Weights(dense(GRID)) + Weights(1 - np.eye(2)),
    "share no link": lambda: GRID.intersection(Weights.grid(3, 3, "bishop")),
    "difference is empty": lambda: GRID.difference(GRID),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(bp.InputError, match=message):
        REFUSED[message]()
