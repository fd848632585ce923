"""Every kind of value that a model holds comes back as it was."""

import datetime
import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import bayespar as bp
from bayespar._storage.codec import decode, encode


def again(value):
    arrays = {}
    text = json.dumps(encode(value, arrays), allow_nan=False)
    assert all(a.ndim == 1 and a.size and a.dtype.kind in "iuf" for a in arrays.values())
    return decode(json.loads(text), arrays)


COLUMNS = {
    "float": pd.array(np.array([0.1, np.nan, -np.inf])),
    "single": np.array([1, 2, 3], np.float32),
    "large": np.array([2**63 + 1, 0, 1], np.uint64),
    "bool": np.array([True, False, True]),
    "nullable": pd.array([2**60 + 1, None, 3], "Int64"),
    "text": pd.array(["01001", None, "Zürich\x00"], "str"),
    "mixed": np.array([1, "1", None], object),
    "ordered": pd.Categorical(["b", "a", None], ["c", "b", "a"], ordered=True),
    "binned": pd.cut([1, 5, 9], 2),
    "stamps": pd.to_datetime(["2020-01-01", None, "2021-06-01"]),
    "zoned": pd.date_range("2020-01-01", periods=3, tz="Europe/Paris"),
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "dates": [datetime.date(2020, 1, day) for day in (1, 2, 3)],
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_keeps_its_values_and_type(name):
    frame = pd.DataFrame({name: COLUMNS[name]}, pd.Index(["01", "1", "x"], name="id"))
    pd.testing.assert_frame_equal(again(frame), frame, check_exact=True)


def test_shapes_keep_their_crs_and_gaps():
    shapes = [shapely.box(0, 0, 1, 1 / 3), None, shapely.Point(2, 3)]
    frame = geopandas.GeoDataFrame({"place": shapes}, geometry="place", crs=27700)
    found = again(frame)
    assert (found.crs, found.active_geometry_name) == (frame.crs, "place")
    assert found["place"].tolist() == shapes


def test_containers_keep_their_kind_and_keys():
    value = {1: (1, [2.5, None]), "kind": {"kind": "array"}, ("a", 2): float("inf")}
    assert again(value) == value
    assert again(np.zeros((3, 0))).shape == (3, 0)
    assert again(pd.Index([("a", 1), ("b", 2)]).to_flat_index()).tolist() == [("a", 1), ("b", 2)]


def test_positional_weights_stay_positional():
    assert again(bp.Weights(np.array([[0, 2], [1, 0]]))).positional


def test_an_unknown_object_is_refused_and_not_pickled():
    with pytest.raises(bp.InputError, match="type complex cannot be saved"):
        encode({"a": 1j}, {})
