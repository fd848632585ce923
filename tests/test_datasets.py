import pytest

from bayespar import Weights, datasets


@pytest.mark.parametrize(
    ("load", "key", "n"),
    [
        (datasets.columbus, "NEIG", 49),
        (datasets.used_cars, "state", 48),
        (datasets.wheat, None, 500),
        (datasets.boston, "TRACT", 506),
        (datasets.nc_sids, "CNTY_ID", 100),
    ],
)
def test_each_table_comes_with_weights_in_its_order(load, key, n):
    data, weights = load()
    assert data.index.name == key and len(data) == n and not data.isna().any(axis=None)
    assert weights.ids.equals(data.index) and weights.symmetric and not weights.positional


def test_columbus_has_polygons_and_both_neighbour_lists():
    data, weights = datasets.columbus()
    assert data.geometry.geom_type.eq("Polygon").all()
    assert (weights.sparse.nnz, datasets.columbus("polygons")[1].sparse.nnz) == (232, 230)


def test_wheat_plots_are_linked_to_those_beside_them():
    data, weights = datasets.wheat()
    beside = Weights.distance(data[["lon", "lat"]] / [2.51, 3.3], 1.1)
    assert (beside.sparse != weights.sparse).nnz == 0


def test_maine_borders_only_new_hampshire():
    _, weights = datasets.used_cars()
    assert list(weights.ids[weights.sparse.toarray()[weights.ids.get_loc("ME")] > 0]) == ["NH"]


def test_counties_keep_their_zeros_and_islands():
    weights = datasets.county_weights()
    assert (weights.n, weights.ids[0], len(weights.islands)) == (3107, "01001", 4)
