import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box

import bayespar as bp
from bayespar import Weights
from bayespar._storage.codec import decode, encode
from bayespar._study.checkpoint import _digest
from bayespar._weights import description_under

LINE = np.array([[0.0, 0], [1, 0], [3, 0], [5.5, 0]])
PLOTS = gpd.GeoSeries([box(i, 0, i + 0.98, 1) for i in range(3)])
DAYS = pd.to_datetime(["2024-01-01", "2024-01-05", "2024-02-01", "2024-03-01"])
GRID = "Rook neighbours on a grid of 3 by 4 cells"

BUILT = {
    "Links given as a matrix": lambda: Weights(1 - np.eye(3)),
    "Rook contiguity (polygons that share a stretch of border), across gaps of up to 0.03":
        lambda: Weights.contiguity(PLOTS, "rook", snap=0.03),
    "The nearest neighbour by planar distance": lambda: Weights.knn(LINE, 1),
    "The 2 nearest neighbours by great-circle distance, the l-th weighted by 0.5^(l - 1), with "
    "ties kept, made symmetric":
        lambda: Weights.knn(LINE, 2, 0.5, True, ties="keep", geographic=True),
    "The 2 nearest earlier neighbours by planar distance, within a window of 90 days":
        lambda: Weights.earlier(LINE, DAYS, 2, window=pd.Timedelta(days=90)),
    "Delaunay triangulation on the plane": lambda: Weights.delaunay(LINE),
    "All pairs within a planar distance of 2.5, the least that leaves no islands":
        lambda: Weights.distance(LINE),
    # 2.5 degrees of a circle whose radius is 6371.0088 km.
    "All pairs within a great-circle distance of 277.988 km, the least that leaves no islands":
        lambda: Weights.distance(LINE, geographic=True),
    "All pairs within a planar distance of 3, weighted by inverse distance to the power 2":
        lambda: Weights.distance(LINE, 3, 2),
    "All pairs, weighted by inverse planar distance": lambda: Weights.distance(LINE, power=1),
    GRID: lambda: Weights.grid(3, 4),
    "Links read from columbus_anselin.gal": lambda: bp.datasets.columbus()[1],
}  # fmt: skip


@pytest.mark.parametrize("sentence", BUILT)
def test_each_builder_states_its_rule(sentence):
    assert BUILT[sentence]().description == sentence + "."


def test_a_file_is_named_without_its_folder_and_with_the_meaning_of_its_values(tmp_path):
    Weights.distance(LINE, power=1).write(path := tmp_path / "near.gwt")
    found = Weights.read(path, values="distances").description
    assert found == "Links read from near.gwt, weighted by the inverse of its distances."
    assert Weights.read(path, values="links").description == "Links read from near.gwt."


def test_it_follows_subsets_scaling_new_ids_and_pickling():
    w = Weights.grid(3, 4)
    assert Weights(w.subset(w.ids[::-1]), list("abcdefghijkl")).description == GRID + "."
    part = pickle.loads(pickle.dumps(w.subset(range(8))))
    wanted = GRID + ", then cut from 12 units to 8, then row-standardised."
    assert Weights(part.scaled()).description == description_under(part, "row") == wanted


def test_a_scaled_matrix_that_was_changed_makes_no_claim():
    matrix = Weights.grid(3, 4).scaled()
    matrix.data[0] = 7
    assert Weights(matrix).description == "Links given as a matrix."


def test_a_model_keeps_it_through_sorting_dropping_and_saving(tmp_path):
    data = pd.DataFrame({"y": np.cos(np.arange(12.0) ** 2)})[::-1]
    data.loc[0, "y"] = np.nan
    with pytest.warns(bp.SpatialWarning, match="Dropped"):
        model = bp.SpatialError("y ~ 1", data, Weights.grid(3, 4), missing="drop")
    model.fit().save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc").model
    assert loaded.weights.description == GRID + ", then cut from 12 units to 11."


def test_a_panel_describes_each_of_its_maps():
    data = pd.DataFrame({"unit": np.tile(range(12), 2), "year": np.repeat([1, 2], 12)})
    data["y"] = np.cos(np.arange(24.0) ** 2)
    each = {1: Weights.grid(3, 4), 2: Weights.grid(3, 4, "queen")}
    model = bp.SpatialLag("y ~ 1", data, id="unit", time="year", period_weights=each)
    assert model.weights.description == (
        "Links that differ between periods (rook neighbours on a grid of 3 by 4 cells; queen "
        "neighbours on a grid of 3 by 4 cells)."
    )


def test_neither_a_checkpoint_nor_an_older_file_depends_on_it():
    w, arrays = Weights.grid(3, 4), {}
    assert _digest(w) == _digest(Weights(w.sparse.toarray(), w.ids))
    older = {name: part for name, part in encode(w, arrays).items() if name != "origin"}
    assert decode(older, arrays).description == "Links whose origin was not recorded."
