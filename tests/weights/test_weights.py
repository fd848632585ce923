import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from bayespar import InputError, SpatialWarning, Weights
from bayespar._weights import align, as_weights, locate, scaled

PATH = np.array([[0, 1, 0], [1, 0, 2], [0, 2, 0]], dtype=float)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.coo_matrix, sparse.dok_array])
def test_any_matrix_gives_the_same_positional_weights(form):
    weights = as_weights(form(PATH))
    assert weights.positional and weights.symmetric and weights.n == 3
    assert isinstance(weights.sparse, sparse.csr_array)
    np.testing.assert_array_equal(weights.sparse.toarray(), PATH)


def test_stored_zeros_are_not_links():
    matrix = sparse.csr_array(([1.0, 0.0, 1.0, 0.0], [2, 1, 0, 2], [0, 2, 2, 4]), shape=(3, 3))
    assert Weights(matrix).sparse.nnz == 2
    assert matrix.nnz == 4


def test_a_frames_columns_are_matched_to_its_rows():
    frame = pd.DataFrame(PATH, index=[1, 2, 3], columns=["1", "2", "3"])[["3", "1", "2"]]
    weights = Weights(frame)
    assert list(weights.ids) == [1, 2, 3]
    np.testing.assert_array_equal(weights.sparse.toarray(), PATH)


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
def test_libpysal_objects_keep_their_ids_and_islands():
    from libpysal.graph import Graph

    graph = Graph.from_dicts({"z": ["a"], "lone": [], "a": ["z", "m"], "m": ["a"]})
    for source in (graph, graph.to_W()):
        weights = Weights(source)
        assert list(weights.islands) == ["lone"]
        path = weights.subset(["z", "a", "m"]).sparse.toarray()
        np.testing.assert_array_equal(path, PATH > 0)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (-PATH, "negative"),
        (np.where(PATH == 2, np.nan, PATH), "NaN"),
        (PATH[:2], "not square"),
        (0 * PATH, "no links"),
        (PATH + np.eye(3), "diagonal"),
        (PATH * 1j, "complex"),
        (np.ma.masked_equal(PATH, 2), "masked"),
        ({"a": ["b"]}, "Cannot make weights"),
        (None, "Cannot make weights"),
        (sparse.coo_array((10**9, 10**9)), "limit"),
    ],
)
def test_bad_weights_are_refused_with_the_cause(matrix, cause):
    with pytest.raises(InputError, match=cause):
        Weights(matrix)


@pytest.mark.parametrize(
    ("ids", "cause"), [([1, 2], "2 ids"), ([1, 1, 2], "repeated"), ([1, None, 2], "missing")]
)
def test_bad_ids_are_refused(ids, cause):
    with pytest.raises(InputError, match=cause):
        Weights(PATH, ids)


def test_weights_cannot_be_changed_from_outside():
    matrix, ids = sparse.csr_array(PATH), np.array([7, 8, 9])
    weights = Weights(matrix, ids)
    matrix.data[:], ids[:] = 5, 0
    weights.sparse.data = np.zeros(4)
    weights.ids.name = "changed"
    with pytest.raises(ValueError, match="read-only"):
        weights.sparse.data[0] = 3
    np.testing.assert_array_equal(weights.sparse.toarray(), PATH)
    assert list(weights.ids) == [7, 8, 9] and weights.ids.name is None


def test_pickling_leaves_the_caches_behind():
    weights = Weights(PATH, list("abc"))
    weights._cache["f"] = weights._shared["f"] = lambda: 0
    copy = pickle.loads(pickle.dumps(weights))
    assert copy._cache == copy._shared == {} and list(copy.ids) == list("abc")
    assert not copy.sparse.data.flags.writeable


def test_the_description_counts_islands_and_components():
    weights = Weights(np.pad(PATH, (0, 1)), list("abcd"))
    facts = weights.describe()
    assert list(facts[["units", "links", "islands", "components"]]) == [4, 4, 1, 2]
    assert repr(weights) == "<Weights: 4 units, 4 links, symmetric, 1 island; ids a, b, c, d>"


def test_rows_follow_the_ids_of_the_data():
    aligned = align(Weights(PATH, list("abc")), pd.Index(list("cab")))
    assert list(aligned.ids) == list("cab")
    np.testing.assert_array_equal(aligned.sparse.toarray(), [[0, 0, 2], [0, 0, 1], [2, 1, 0]])


def test_a_second_model_gets_the_same_object_and_its_caches():
    weights = Weights(PATH, list("abc"))
    assert align(weights, pd.Index(list("abc"))) is weights
    aligned = align(weights, pd.Index(list("cab")))
    assert align(weights, pd.Index(list("cab"))) is aligned
    assert scaled(aligned, "row") is scaled(aligned, "row") is not scaled(weights, "row")
    assert aligned._shared is weights._shared is not weights.subset(["a", "b"])._shared


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["01001", "01003", "01005"], [1005, 1001, 1003]),
        ([1, 2, 3], [3.0, 1.0, 2.0]),
        (["1", "2", "3"], ["3.0", " 1", "02"]),
        (["1e+05", "1.5", "0"], [0.0, 100000.0, 1.5]),
        (["01", "2", "1"], ["1", "01", "2"]),
        (["e\u0301", "b", "c"], pd.CategoricalIndex(["c", "\xe9", "b"])),
        (["1", "2", "3"], pd.array([3, 1, 2], dtype="Int64")),
        ([(1, "a"), (1, "b"), (2, "a")], [(2, "a"), (1, "a"), (1, "b")]),
    ],
)
def test_two_spellings_of_an_id_match(ours, theirs):
    assert list(locate(pd.Index(ours), theirs)) == [2, 0, 1]
    assert align(Weights(PATH, ours), pd.Index(theirs)).sparse[0, 2] == 2


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        (["01", "2", "1"], [1, 2, 3], "ambiguous.*01, 1"),
        ([1, 2, 3], ["1", "01", "2"], "1, 01 all match"),
        ([1, 2, 3], [1, 2, 2], "repeated in the data: 2"),
        ([1, 2, 3], [1, 2], r"missing from the data: 3.*subset"),
        ([1, 2, 3], [1, 2, 3, 4], "missing from the weights: 4"),
        ([1, 2, 3], [0, 1, 2], "weights: 0.*data: 3.*id="),
        (None, [5, 6], "2 rows and the weights 3"),
    ],
)
def test_ids_that_do_not_match_are_listed(ours, theirs, cause):
    with pytest.raises(InputError, match=cause):
        align(Weights(PATH, ours), pd.Index(theirs))


def test_positional_weights_doubt_a_shuffled_index():
    with pytest.warns(SpatialWarning, match="shuffled"):
        aligned = align(Weights(PATH), pd.Index([2, 0, 1]))
    np.testing.assert_array_equal(aligned.sparse.toarray(), PATH)
    assert list(align(Weights(PATH), pd.Index([30, 10, 20])).ids) == [30, 10, 20]


@pytest.mark.parametrize(("ids", "cause"), [([0, 9], "Unknown ids: 9"), ([True, False], "mask")])
def test_a_subset_takes_only_known_ids(ids, cause):
    with pytest.raises(InputError, match=cause):
        Weights(PATH).subset(ids)


def test_loading_weights_imports_nothing_heavy():
    heavy = "pymc pytensor arviz numba geopandas libpysal pyproj scipy.spatial openpyxl shapely"
    code = (
        "import sys, bayespar; bayespar.datasets.boston(); "
        f"assert not set(sys.modules) & set({heavy.split()})"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
