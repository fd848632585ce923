import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from bayespar import InputError, SpatialWarning, Weights
from bayespar._weights import align, as_weights

FILES = Path(__file__).parent / "files"
PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
ENDS = [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def sample(code):
    return next(FILES.glob(f"{code}_*"))


def among(weights, ids):
    return align(weights, pd.Index(ids)).sparse.toarray().tolist()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("weights")


def read(folder, suffix, text, **options):
    path = folder / f"w.{suffix}"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return Weights.read(path, **options)


DIALECTS = [
    ("g01 g03 g05 g15 g18 g19 w02 w03 w06 w09 w12 w13", [1, 2, 3], PATH),
    ("g02", [30, 10, 20], PATH),
    ("g04", [0, 1, 2], PATH),
    ("g06 w07", [1001, 1003, 1005], PATH),
    ("g07 g08 g09 w04", [1, 2, 3], ENDS),
    ("g10", [1, 3, 2], ENDS),
    ("g13", ["b", "a", "c"], PATH),
    ("g20", ["01", "2", "1"], PATH),
    ("w05", [1, 2, 3], [[0, 0, 0], [1, 0, 1], [0, 1, 0]]),
    ("w11", ["NA", "ZA", "BW"], PATH),
]


@pytest.mark.parametrize(
    ("code", "ids", "expected"),
    [(code, *rest) for codes, *rest in DIALECTS for code in codes.split()],
)
def test_every_dialect_reads(code, ids, expected):
    assert among(as_weights(sample(code)), ids) == expected


def test_ids_stay_text():
    assert list(Weights.read(sample("g06")).ids) == ["01001", "01003", "01005"]


@pytest.mark.parametrize(
    ("code", "line"), [("g11", 3), ("g12", 5), ("g14", 2), ("g16", 3), ("g17", 6), ("w10", 3)]
)
def test_a_near_miss_is_refused_at_its_line(code, line):
    with pytest.raises(InputError, match=f"line {line}:"):
        Weights.read(sample(code))


def test_the_user_says_what_unequal_gwt_values_are():
    with pytest.raises(InputError, match="values="):
        Weights.read(sample("w01"))
    for values, row in (
        ("weights", [5.5, 0, 10]),
        ("distances", [1 / 5.5, 0, 0.1]),
        ("links", PATH[1]),
    ):
        assert among(Weights.read(sample("w01"), values=values), [1, 2, 3])[1] == row


def test_a_distance_of_zero_is_a_link_without_an_inverse():
    assert Weights.read(sample("w08"), values="links").sparse.nnz == 3
    with pytest.raises(InputError, match=r"line 2.*distance 0"):
        Weights.read(sample("w08"), values="distances")


def test_a_kernels_diagonal_is_dropped_aloud():
    with pytest.warns(SpatialWarning, match="diagonal"):
        weights = Weights.read(sample("w14"))
    assert among(weights, [1, 2, 3]) == [[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]]


def test_a_bare_count_needs_the_user_to_say_that_ids_are_positions(folder):
    with pytest.raises(InputError, match="positions=1"):
        among(Weights.read(sample("g05")), range(3))
    assert among(Weights.read(sample("g05"), positions=1), list("xyz")) == PATH
    with pytest.raises(InputError, match="from 0 to 2, unlike 3"):
        Weights.read(sample("g05"), positions=0)
    with pytest.raises(InputError, match="two ways"):
        among(read(folder, "gwt", "3\n1 2 1\n2 1 1\n"), range(3))


def test_only_as_many_islands_are_supplied_as_the_header_counts(folder):
    weights = Weights.read(sample("g09"))
    for ids in ([1, 3], [1, 2, 3, 4]):
        with pytest.raises(InputError, match="counts 1 more"):
            among(weights, ids)
    with pytest.raises(InputError, match="ids="):
        weights.write(folder / "w.gal")
    assert list(Weights.read(sample("w13"), ids=[1, 2, 3, 4]).islands) == [4]


@pytest.mark.parametrize(
    "text",
    [
        "a,b\nb,a\nb,c\nc,b\n",
        "Target;Source;Weight\r\nb;a;1,0\r\na;b;1\r\nc;b;1\r\nb;c;1\r\n",
        '"","from","to","weights"\n"1","a","b",1\n"2","b","a",1\n"3","b","c",1\n"4","c","b",1\n',
        "# links\na b 1\nb  a 1\nb c 1\nc b 1\n",
    ],
)
def test_edge_lists_read_with_or_without_a_header(folder, text):
    assert among(read(folder, "csv", text), list("abc")) == PATH


def test_two_spellings_of_an_accent_are_one_unit(folder):
    assert read(folder, "csv", "from,to\n\xe9,b\nb,e\u0301\n").n == 2


def test_an_edge_list_of_single_pairs_is_doubted(folder):
    with pytest.warns(SpatialWarning, match="one-way"):
        read(folder, "csv", "from,to\n1,2\n1,3\n2,3\n")


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
def test_scipys_matrix_market_files_read(folder, form, symmetry):
    matrix = np.array([[0, 1.5, 2], [1.5 if symmetry == "symmetric" else 7, 0, 3], [2, 3, 0]])
    scipy.io.mmwrite(folder / "scipy.mtx", form(matrix), symmetry=symmetry)
    weights = Weights.read(folder / "scipy.mtx")
    assert weights.positional and (weights.sparse.toarray() == matrix).all()


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        ("gal", "", "no data"),
        ("gal", "99999999999999\n1 0\n", "line 1.*limit"),
        ("gal", "2\n1 1\n2\n2 1\n", "line 4"),
        ("gal", "2\n1 1\n1\n2 0\n", "line 3.*diagonal"),
        ("gal", "3\n1 0\n\n1 1\n2\n2 0\n", "line 4.*second record"),
        ("gal", "2\n1 0\n\n2 0\n", "no links"),
        ("gal", b"PK\3\4\0\0", "not a text file"),
        ("gwt", "2\n1 2 1\n2 3 1\n", "line 3.*header counts"),
        ("gwt", "2\n1 2 1\n2 1 x\n", "line 3.*number"),
        ("gwt", "2\n1 2 1e999\n", "line 2.*infinite"),
        ("gwt", "2\n1 2 -1\n", "line 2.*negative"),
        ("csv", 'from,to,weight\n1,2,"1,500"\n2,1,3\n', "line 2.*thousands"),
        ("csv", "from,to,km\n1,2,5\n2,1,3\n", "values="),
        ("csv", "from,to\n1,2\n2,\n", "line 3"),
        ("csv", "x,y\na,b\nb,a\n", "header or a link"),
        ("mtx", BANNER + "2 2 2\n1 2 1\n", "line 2.*2 entries"),
        ("mtx", BANNER + "2 2 1\n1 3 1\n", "line 3.*from 1 to 2"),
        ("mtx", BANNER + "2 3 1\n1 2 1\n", "not square"),
        ("mtx", BANNER + "9999999999 9999999999 1\n1 2 1\n", "limit"),
        ("swm", "x", r"\.gal"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(folder, suffix, text, cause):
    with pytest.raises(InputError, match=cause):
        read(folder, suffix, text)


@given(
    st.sampled_from(sorted(FILES.glob("*_*"))),
    st.integers(0, 60),
    st.text('01 \n\t"-.,ae', max_size=4),
)
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_damage_gives_weights_or_an_input_error(folder, file, at, junk):
    text = file.read_bytes()
    with suppress(InputError):
        read(folder, file.suffix[1:], text[:at] + junk.encode() + text[at + 1 :])


@pytest.mark.parametrize("suffix", ["gal", "gwt", "mtx", "csv", "tsv"])
@given(
    links=arrays(float, (4, 4), elements=st.just(0.0) | st.floats(1e-30, 1e30)),
    ids=st.lists(
        st.text("01aNAé=-'\",;#%", min_size=1, max_size=3), min_size=4, max_size=4, unique=True
    ),
)
def test_a_round_trip_keeps_ids_order_islands_and_digits(folder, suffix, links, ids):
    np.fill_diagonal(links, 0)
    links = links > 0 if suffix == "gal" else links
    assume(links.any())
    Weights(links, ids).write(folder / f"trip.{suffix}")
    back = Weights.read(folder / f"trip.{suffix}", values="weights" if "sv" in suffix else None)
    assert list(back.ids) == ids
    np.testing.assert_array_equal(back.sparse.toarray(), links)


@pytest.mark.parametrize("suffix", ["gal", "gwt", "mtx"])
def test_positional_weights_stay_positional(folder, suffix):
    Weights(ENDS).write(folder / f"trip.{suffix}")
    back = Weights.read(folder / f"trip.{suffix}")
    assert back.positional and back.sparse.toarray().tolist() == ENDS


@pytest.mark.parametrize(
    ("weights", "cause"),
    [(Weights(2 * np.array(PATH)), "lose"), (Weights(PATH, ["New York", "b", "c"]), "New York")],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, weights, cause):
    with pytest.raises(InputError, match=cause):
        weights.write(tmp_path / "w.gal")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def written(tmp_path):
    links = np.array([[0, 0, 0.25, 2], [0, 0, 0, 0], [1.5, 0, 0, 0], [2, 0, 1 / 3, 0]])
    ids = pd.Index([30, 10, 40, 20], name="KEY")
    Weights(links > 0, ids).write(tmp_path / "w.gal")
    for suffix in ("gwt", "mtx"):
        Weights(links, ids).write(tmp_path / f"w.{suffix}")
    return tmp_path, links, list(ids)


def test_libpysal_and_scipy_read_what_we_write(written):
    from libpysal.graph import read_gal, read_gwt

    folder, links, ids = written
    for graph, expected in (
        (read_gal(folder / "w.gal"), links > 0),
        (read_gwt(folder / "w.gwt"), links),
    ):
        table = graph.adjacency.unstack(fill_value=0).loc[ids, ids]
        np.testing.assert_allclose(table, expected, rtol=1e-15)
    np.testing.assert_array_equal(
        scipy.io.mmread(folder / "w.mtx", spmatrix=False).toarray(), links
    )


def test_spdep_reads_what_we_write(written):
    if not shutil.which("Rscript"):
        pytest.skip("needs R with spdep")
    folder, links, _ = written
    script = """
        if (!suppressMessages(require(spdep))) quit(status = 3)
        KEY <- c(30, 10, 40, 20)
        cat(t(nb2mat(read.gal("w.gal", KEY), style = "B", zero.policy = TRUE)), "")
        nb <- read.gwt2nb("w.gwt", KEY)
        cat(t(nb2mat(nb, attr(nb, "GeoDa")$dist, style = "B", zero.policy = TRUE)))
    """
    run = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    if run.returncode == 3:
        pytest.skip("needs R with spdep")
    assert run.returncode == 0, run.stderr
    found = np.array(run.stdout.split(), float).reshape(2, 4, 4)
    np.testing.assert_allclose(found, [links > 0, links], rtol=1e-6)
