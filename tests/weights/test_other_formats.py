"""Weights as ArcGIS, Stata, MATLAB, GeoBUGS, R and pandas save them."""

import struct
from contextlib import suppress

import numpy as np
import pandas as pd
import pyogrio
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from bayespar import InputError, Weights

# One-way links and an island, so that a transpose or a lost unit shows.
LINKS = np.array([[0, 0.5, 0, 2], [1.5, 0, 0, 0], [0, 0, 0, 0], [2, 0.25, 0, 0]])
IDS = ["30", "10", "40", "20"]
TABLE = pd.DataFrame(LINKS, IDS, IDS)
BUGS = "list(num = c(2, 1, 0, 2),\n adj = c(2, 4,\n1,\n1, 2),\n sumNumNeigh = 5"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


def read(folder, name, content, **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Weights.read(folder / name, **options)


def check(weights, links=LINKS, ids=IDS):
    assert weights.positional if ids is None else list(weights.ids) == ids
    np.testing.assert_array_equal(weights.sparse.toarray(), links)


def swm(settings, links=LINKS):
    parts = [settings.encode() + b"\n", struct.pack("<2i", 4, 0)]
    for unit, row in zip(IDS, links, strict=True):
        ends, values = np.array(IDS, "<i4")[row > 0], row[row > 0].astype("<f8")
        parts.append(struct.pack("<2i", int(unit), len(ends)))
        if len(ends):
            stored = values[:1] if "FIXEDWEIGHTS@True" in settings else values
            parts += [ends.tobytes(), stored.tobytes(), struct.pack("<d", values.sum())]
    return b"".join(parts)


@pytest.mark.parametrize(
    ("settings", "links"),
    [
        ("TRACT;Unknown", LINKS),
        ("VERSION@10.1;UNIQUEID@TRACT;INPUTFC@a@b.shp;FIXEDWEIGHTS@False", LINKS),
        ("VERSION@10.1;UNIQUEID@TRACT;FIXEDWEIGHTS@True", (LINKS > 0) * np.c_[[0.5, 1, 0, 0.5]]),
    ],
)
def test_arcgis_binary_weights_keep_their_key(folder, settings, links):
    weights = read(folder, "w.swm", swm(settings, links))
    check(weights, links)
    assert weights.ids.name == "TRACT"


@pytest.mark.parametrize("more", [{}, {"Field1": 0}, {"OID": range(5)}])
def test_arcgis_tables_keep_their_key(tmp_path, more):
    rows, cols = np.nonzero(LINKS)
    ids = np.array(IDS, int)
    table = pd.DataFrame(more | {"TRACT": ids[rows], "NID": ids[cols], "WEIGHT": LINKS[rows, cols]})
    pyogrio.write_dataframe(table, tmp_path / "w.dbf")
    check(Weights.read(tmp_path / "w.dbf", ids=IDS))
    assert Weights.read(tmp_path / "w.dbf").ids.name == "TRACT"


def test_a_table_of_data_is_not_taken_for_weights(tmp_path):
    pyogrio.write_dataframe(pd.DataFrame(LINKS[:, :3], columns=list("xyz")), tmp_path / "w.dbf")
    with pytest.raises(InputError, match="NID and WEIGHT"):
        Weights.read(tmp_path / "w.dbf")


def test_arcgis_text_names_its_key(folder):
    assert read(folder, "w.txt", "Station\n1 2 0.5\n2 1 0.5\n").ids.name == "Station"


def test_both_of_statas_layouts_read(folder):
    check(read(folder, "w.txt", "4\n" + TABLE.to_csv(sep=" ", header=False)))
    check(read(folder, "w.txt", "4\n30 10 20\n10 30\n40\n20 30 10\n"), LINKS > 0)


def test_three_numbers_a_line_are_told_from_statas_lists(folder):
    check(read(folder, "w.txt", "3\n1 2 3\n2 1 3\n3 1 2\n"), 1 - np.eye(3), list("123"))
    assert read(folder, "w.txt", "3\n1 2 1\n2 1 1\n3 1 1\n").sparse.nnz == 3


@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
@pytest.mark.parametrize("version", ["4", "5"])
def test_a_matlab_file_gives_its_square_matrix(folder, form, version):
    others = {"y": np.ones((4, 1)), "n": 4, "note": "text"}
    scipy.io.savemat(folder / "w.mat", others | {"links": form(LINKS)}, format=version)
    check(Weights.read(folder / "w.mat"), ids=None)


def test_among_several_square_matrices_only_w_is_chosen(folder):
    scipy.io.savemat(folder / "w.mat", {"A": LINKS.T, "W": LINKS})
    check(Weights.read(folder / "w.mat"), ids=None)
    scipy.io.savemat(folder / "w.mat", {"A": LINKS.T, "B": LINKS})
    with pytest.raises(InputError, match=r"A \(4 by 4\), B.*call the weights W"):
        Weights.read(folder / "w.mat")


@pytest.mark.parametrize("digits", ["%d %d %g", "%10.4f", "%.7e"])
def test_matlabs_triplets_read_however_the_rows_are_spelled(folder, digits):
    cols, rows = np.nonzero(LINKS.T)
    lines = np.column_stack([rows + 1, cols + 1, LINKS[rows, cols]])
    np.savetxt(folder / "w.dat", np.vstack([lines, [4, 4, 0]]), digits)
    check(Weights.read(folder / "w.dat", positions=1), ids=None)


@pytest.mark.parametrize("name", ["map", "map.txt", "map.dat", "map.bugs"])
def test_geobugs_lists_read_under_any_name(folder, name):
    check(read(folder, name, f"# Adjacency\n{BUGS})"), LINKS > 0, None)
    check(read(folder, name, BUGS + ", weights = c(.5, 2L, 1.5, 2, 2.5e-1))"), ids=None)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        (TABLE.to_csv(), IDS),
        (TABLE.to_csv(index=False), IDS),
        (TABLE.to_csv(header=False), IDS),
        (TABLE.to_csv(header=False, index=False), None),
        (TABLE.to_csv(index_label=False, sep=" "), IDS),
        ("Weights\n\n" + TABLE.to_csv(sep=";", decimal=","), IDS),
        (TABLE.to_csv(sep=";", decimal=",", header=False, index=False), None),
        (pd.DataFrame(LINKS, list("ABCD"), list("abcd")).to_csv(), list("ABCD")),
        (TABLE.iloc[:, ::-1].to_csv(), IDS),
        (TABLE.add_prefix("X").to_csv(), IDS),
        (TABLE.to_csv(header=["V1", "V2", "V3", "V4"]), IDS),
        (TABLE.to_csv(header=["V1", "V2", "V3", "V4"], index=False), None),
        (pd.DataFrame(LINKS, list("hijk"), list("hijk")).to_csv(), list("hijk")),
    ],
)
@pytest.mark.parametrize("name", ["w.csv", "w.txt", "w.dat"])
def test_a_full_matrix_reads_with_or_without_labels(folder, name, text, ids):
    check(read(folder, name, text), ids=ids)


def test_the_corner_of_a_matrix_names_its_key(folder):
    weights = read(folder, "w.csv", (TABLE > 0).to_csv(index_label="TRACT"))
    check(weights, LINKS > 0)
    assert weights.ids.name == "TRACT"


@pytest.mark.parametrize("sep", ";\t")
def test_decimal_commas_do_not_separate_links_without_a_header(folder, sep):
    text = "a;b;0,5\nb;a;1,25\n".replace(";", sep)
    check(read(folder, "w.csv", text), [[0, 0.5], [1.25, 0]], ["a", "b"])


def test_a_matrix_of_three_units_is_not_an_edge_list(folder):
    check(read(folder, "w.csv", "0,1,1\n1,0,1\n1,1,0\n"), 1 - np.eye(3), None)


@pytest.mark.parametrize("suffix", ["gwt", "gal"])
def test_a_header_may_start_with_one(folder, suffix):
    body = {"gwt": "1 2 1\n2 1 1\n", "gal": "1 1\n2\n2 1\n1\n"}[suffix]
    weights = read(folder, f"w.{suffix}", "1 2 layer ID\n" + body)
    check(weights, [[0, 1], [1, 0]], ["1", "2"])
    assert weights.ids.name == "ID"


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
def test_unsigned_matrix_market_reads(folder, form):
    scipy.io.mmwrite(folder / "w.mtx", form((4 * LINKS).astype(np.uint32)))
    check(Weights.read(folder / "w.mtx"), 4 * LINKS, None)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("w.swm", swm("A;B")[:-4], "record 4 of 4 is cut short"),
        ("w.swm", swm("A;B") + bytes(8), "goes on"),
        ("w.swm", swm("A;B", LINKS * np.where(LINKS == 2, np.inf, 1)), "record 1.*infinite"),
        ("w.swm", b"A;B\n" + struct.pack("<4i", 40_000_000, 0, 1, 0), "cannot hold"),
        ("w.mat", b"not a matrix", "MATLAB"),
        ("w.txt", "4\n1 2 3\n2 1\n3 1\n", "line 1.*4 units are counted and 3"),
        ("w.txt", "3\n1 2 3\n2 9\n3 1\n", "line 3.*neighbour 9"),
        ("w.txt", "3\n1 0 1 1\n2 1 0\n3 1 0 0\n", "line 3.*3 weights"),
        ("w.dat", "1.5 2 1\n2 1 1\n", "line 1.*whole"),
        ("w.txt", BUGS.replace("= 5", "= 6") + ")", "6 by sumNumNeigh"),
        ("w.txt", BUGS.replace("2, 4,", "2, 5,") + ")", "unit 1: neighbour 5"),
        ("w.txt", BUGS + ", weights = rep(1, 5))", "plain numbers"),
        ("w.csv", TABLE.to_csv().replace("1.5", ""), "line 3.*Use 0"),
        ("w.csv", (TABLE + np.eye(4)).to_csv(), "line 2.*diagonal"),
        ("w.csv", TABLE.rename(columns={"40": "41"}).to_csv(), "'41' has no row"),
        ("w.csv", TABLE[:2].to_csv(), "neither a square matrix"),
        ("w.csv", ",1,0,1\n1,0,1,0\n0,1,0,1\n1,0,1,0\n", "first cell must be 0"),
        ("w.csv", "a;b,c\nb;c,a\n", "in a first line, as sep=;"),
        ("w.wk1", b"\0\0\2\0", "not a kind"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(folder, name, content, cause):
    with pytest.raises(InputError, match=cause):
        read(folder, name, content)


@given(
    st.sampled_from(
        [
            ("w.swm", swm("A;B")),
            ("w.csv", TABLE.to_csv().encode()),
            ("w.txt", b"4\n30 10 20\n10 30\n40\n20 30 10\n"),
            ("w.txt", BUGS.encode() + b")"),
            ("w.dat", b"1.0 2.0 1\n2.0 1.0 1\n"),
        ]
    ),
    st.integers(0, 120),
    st.text('01 \n"-.,a\x7f', max_size=3),
)
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_damage_gives_weights_or_an_input_error(folder, sample, at, junk):
    name, content = sample
    with suppress(InputError):
        read(folder, name, content[:at] + junk.encode() + content[at + 1 :])
