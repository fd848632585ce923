"""Rows meet their own units: by a file's key column, and in a spatial lag."""

import pickle

import numpy as np
import pandas as pd
import pytest

from bayespar import InputError, SpatialWarning, Weights
from bayespar._weights import align

# The path 0 - 1 - 2, with its rows and columns in the order 1, 0, 2.
MIDDLE_FIRST = [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


@pytest.fixture
def keyed(tmp_path):
    (tmp_path / "w.gal").write_text("0 3 layer KEY\n0 1\n1\n1 2\n0 2\n2 1\n1\n")
    return Weights.read(tmp_path / "w.gal")


@pytest.mark.parametrize("name", ["KEY", "key "])
@pytest.mark.parametrize("index", [None, [2, 1, 0], pd.Index(list("xyz"), name="town")])
def test_the_column_in_the_header_places_the_rows(keyed, name, index):
    data = pd.DataFrame({name: [1, 0, 2]}, index=index)
    aligned = align(keyed, data.index, data)
    assert aligned.sparse.toarray().tolist() == MIDDLE_FIRST
    assert aligned.ids.equals(data.index)
    assert align(keyed, data.index, data) is aligned


def test_a_second_table_with_the_same_index_gets_its_own_order(keyed):
    for keys, expected in (([1, 0, 2], MIDDLE_FIRST), ([0, 1, 2], PATH.tolist())):
        data = pd.DataFrame({"KEY": keys})
        assert align(keyed, data.index, data).sparse.toarray().tolist() == expected


def test_weights_built_from_an_indexed_table_find_that_column():
    weights = Weights(PATH, pd.Index([0, 1, 2], name="plot"))
    data = pd.DataFrame({"plot": [1, 0, 2]})
    assert align(weights, data.index, data).sparse.toarray().tolist() == MIDDLE_FIRST


@pytest.mark.parametrize("keys", [[1, 0, 7], [1, 1, 2], [1, None, 2]])
def test_row_numbers_do_not_stand_in_for_a_flawed_key(keyed, keys):
    data = pd.DataFrame({"KEY": keys})
    with pytest.raises(InputError, match="column KEY"):
        align(keyed, data.index, data)


def test_an_id_that_contradicts_the_header_is_refused(keyed):
    data = pd.DataFrame({"KEY": [1, 0, 2], "other": [0, 1, 2]})
    with pytest.raises(InputError, match="id='KEY'"):
        align(keyed, pd.Index(data["other"]), data)


def test_row_numbers_in_place_of_an_absent_key_are_doubted_once(keyed):
    data = pd.DataFrame({"x": [1, 0, 2]})
    with pytest.warns(SpatialWarning, match="column KEY"):
        aligned = align(keyed, data.index, data)
    assert align(aligned, data.index) is aligned


def test_a_lag_follows_the_index_of_its_values():
    weights = Weights(PATH, list("abc"))
    values = pd.Series([10, 1, 4], list("bac"), name="x", dtype="Int8")
    expected = pd.Series([2.5, 10, 10], list("bac"), name="x")
    pd.testing.assert_series_equal(weights.lag(values), expected)
    pd.testing.assert_frame_equal(weights.lag(values.to_frame()), expected.to_frame())
    assert weights.lag([1, 10, 4], scale="none").tolist() == [10, 5, 10]


@pytest.mark.parametrize(
    ("values", "cause"),
    [([1, 2], "3 units"), (list("xyz"), "numbers"), (pd.Series([1, 2, 3]), "do not match")],
)
def test_values_without_a_lag_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        Weights(PATH, list("abc")).lag(values)


def test_a_product_refuses_values_in_another_order():
    weights, values = Weights(PATH, list("abc")), pd.Series([1, 10, 4], list("abc"))
    w = weights.scaled()
    assert (w @ values).tolist() == [10, 2.5, 10]
    for matrix in (w, weights.sparse, w @ w, pickle.loads(pickle.dumps(w))):
        with pytest.raises(InputError, match=r"weights\.lag"):
            matrix @ values.sort_values()
    with pytest.raises(InputError, match=r"weights\.lag"):
        w.dot(values.sort_values().to_frame())


def test_a_product_doubts_values_whose_order_is_unknown():
    values = pd.Series([1, 10, 4])
    with pytest.warns(SpatialWarning, match="by position"):
        Weights(PATH, list("abc")).scaled() @ values
    with pytest.warns(SpatialWarning, match="shuffled"):
        Weights(PATH).scaled() @ values.sort_values()


@pytest.mark.parametrize("twin", ["ST. IVES", "St. Ives.", "St Ives"])
def test_nearly_equal_ids_in_an_edge_list_are_said_aloud(tmp_path, twin):
    (tmp_path / "w.csv").write_text(f"from,to\nSt. Ives,Hayle\nHayle,{twin}\n")
    with pytest.warns(SpatialWarning, match="case or a full stop"):
        Weights.read(tmp_path / "w.csv")
    assert Weights.read(tmp_path / "w.csv", ids=["St. Ives", "Hayle", twin]).n == 3


@pytest.mark.parametrize(("one", "other"), [("7", "7.0"), ("07", "7"), ("K", "\uff2b")])
def test_one_id_in_two_forms_is_said_aloud(tmp_path, one, other):
    (tmp_path / "w.csv").write_text(f"from,to\n{one},8\n8,{other}\n", "utf-8")
    with pytest.warns(SpatialWarning, match="count as different units"):
        Weights.read(tmp_path / "w.csv")


def test_a_decimal_point_in_an_id_is_no_full_stop(tmp_path):
    (tmp_path / "w.csv").write_text("from,to\n1.5,15\n15,1.5\n")
    assert Weights.read(tmp_path / "w.csv").n == 2
