import json
import struct
from contextlib import suppress

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayespar import InputError, SpatialWarning, read_table
from bayespar._io import find_column, limits

CLEAN = "id,name,pop,rate\n01,Doña,54571,1.5\n02,Bibb,915,-0.25\n10,Clay,1200,\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "id": ["01", "02", "10"],
        "name": ["Doña", "Bibb", "Clay"],
        "pop": [54571, 915, 1200],
        "rate": [1.5, -0.25, np.nan],
    }
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def read(text, /, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_table(path, **options)

    return read


def located(frame):
    return gpd.GeoDataFrame(frame, geometry=gpd.points_from_xy([0, 1, 2], [0, 1, 0]), crs=4326)


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "  "),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("54571", "54.571").replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("54571", '"54,571"'),
    "separator line": "sep=;\n" + SEMICOLONS,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ñ", "n\u0303"),
    "titles": "County table\nSource:,Census\n\n" + CLEAN,
    "padded titles": "County table,,,\nYear,2020,,\n,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n02", "\n\n,,,\n  \n02"),
    "comments and rules": CLEAN.replace("\n01", "\n,,-,-\n-----\n# checked\n01"),
    "padding": CLEAN.replace(",", " , ").replace("Bibb", '"Bibb"'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    **{word: CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "n/a", ".", "#DIV/0!", "NULL")},
}


@pytest.mark.parametrize("kind", SAME)
def test_a_file_as_people_save_it_equals_the_clean_one(read, kind):
    pd.testing.assert_frame_equal(read(SAME[kind]), EXPECTED)


@pytest.mark.parametrize(
    ("text", "cause", "option", "x"),
    [
        ("k,x\na,1\nb,two\nc,3\n", "line 3: 'two' in column 'x'.*missing=", {"missing": "two"}, 1),
        ("k,x\na,1\nb,2b\nc,3\n", "text=", {"text": ["X"]}, "1"),
        ("k,x\na,<LOD\nb,<LOD\nc,<LOD\nd,1\ne,2\n", "looks numeric", {"text": "x"}, "<LOD"),
        ("k,x\na,5%\nb,7%\n", "looks numeric", {"text": "x"}, "5%"),
        ("k,x\na,5 kg\nb,7 kg\nc,9 kg\n", "looks numeric", {"text": "x"}, "5 kg"),
        ("k;x\na;1,234\nb;5\n", "ambiguous.*decimal=", {"decimal": ","}, 1.234),
        ("k;x\na;1.234\nb;5\n", "ambiguous.*decimal=", {"decimal": ","}, 1234),
        ("k,j;x\n1,2;3\n", "sep=", {"sep": ";"}, 3),
        ("k,x\nname,metres\na,1\nb,2\n", "line 2.*skip=", {"skip": [2]}, 1),
        ("k,x\na,1\nb,2,5\nc,3\n", "line 3.*3 cells", {"skip": [3]}, 1),
        ("k,x,y\na,1,2\nb,2\nc,3,4\n", "line 3.*2 cells", {"skip": [3]}, 1),
        ("Title\nk,x,2001\na,1,2\nb,3,4\n", "header=", {"header": 2}, 1),
        (b"k,x\n\x81,1\n", "encoding=", {"encoding": "cp850"}, 1),
    ],
)
def test_doubt_is_an_error_that_names_the_option(read, text, cause, option, x):
    with pytest.raises(InputError, match=cause):
        read(text)
    assert read(text, **option)["x"].iloc[0] == x


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no data"),
        ("k,x\n", "no rows"),
        ("1,2\n3,4\n", "column names"),
        ("x\n1,5\n2,5\n", "column names|cells"),
        ('"x" "y"\n"a" 1 2\n"b" 3 4\n', "column names|cells"),
        ("x,x\n1,2\n", "repeated"),
        ('k,x\n"a\nb",1\nc,"2\nd,3\n', "line 4.*quotation"),
        ('k,x\n"a\nb",1\nc,2\nd,e\n', "line 5"),
        ("a," * 30_000 + "\n", "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_table_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "doubt", "rows"),
    [
        ("k,x\na,1\nb,2\nTotal,3\n", "left out", 2),
        ("k,x\nNorth,1\nNorth,2\nNORTH.,3\n", "nearly the same", 3),
        ("k,x\na,5\nb,012\nc,1500\n", "leading zero", 3),
        ("k,x\nEU,1\nEU,2\nNA,3\n", "kept as a code", 3),
        ('k,x\n"a,1\nb",2\nc,3\n', "quotation", 2),
        (b"k,x\n\xcc\xee\xf1\xea\xe2\xe0,1\n", "encoding=", 1),
    ],
)
def test_a_likely_slip_gets_a_warning(read, text, doubt, rows):
    with pytest.warns(SpatialWarning, match=doubt):
        assert len(read(text)) == rows


def test_a_column_of_row_names_needs_no_name(read):
    assert read(",x\n0,1.5\n1,2.5\n").to_dict("list") == {"column_1": [0, 1], "x": [1.5, 2.5]}


def test_ids_stay_as_they_are_written(read):
    assert list(read("Key ,x\n1,1\n1.0,2\nNA,3\n", id="key").index) == ["1", "1.0", "NA"]
    assert list(read("iso,x\nZA,1\nNA,NA\n")["iso"]) == ["ZA", "NA"]
    assert read("k,x\n12345678901234567890,1\n")["k"][0] == "12345678901234567890"


@pytest.mark.parametrize(("ids", "cause"), [("a", "line 3.*repeated"), ("", "line 3.*empty")])
def test_each_row_needs_its_own_id(read, ids, cause):
    with pytest.raises(InputError, match=cause):
        read(f"k,x\na,1\n{ids},2\n", id="k")


def test_labels_flags_and_missing_codes_get_their_types(read):
    frame = read("g,f,x\nNone,TRUE,-999.000\nNA,false,1\nSome,true,2\n", missing=[-999])
    assert frame["g"].isna().tolist() == [False, True, False]
    assert frame["f"].tolist() == [True, False, True] and np.isnan(frame["x"][0])


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "gpkg", "shp", "geojson"])
def test_every_format_gives_the_same_table_and_names_a_stray_word(tmp_path, suffix):
    def save(frame, path):
        if suffix == "xlsx":
            frame.to_excel(path, index=False, startrow=2, startcol=1)
        elif suffix == "dta":
            frame.to_stata(path, write_index=False)
        else:
            (frame.to_parquet if suffix == "parquet" else located(frame).to_file)(path)
        return path

    path = save(EXPECTED, tmp_path / f"t.{suffix}")
    frame = read_table(path, id="ID")
    assert isinstance(frame, gpd.GeoDataFrame) == (suffix in ("gpkg", "shp", "geojson"))
    columns = pd.DataFrame(frame[["name", "pop", "rate"]])
    pd.testing.assert_frame_equal(columns, EXPECTED.set_index("id"), check_dtype=False)
    assert list(read_table(path, id="pop").index) == ["54571", "915", "1200"]
    stray = save(EXPECTED.assign(rate=["1.5", "high", "2.5"]), tmp_path / f"u.{suffix}")
    if suffix == "xlsx":
        with pytest.raises(InputError, match="'high' in column 'rate'"):
            read_table(stray)
    else:
        with pytest.warns(SpatialWarning, match="'rate' is stored as text.*'high'"):
            assert read_table(stray)["rate"].tolist() == ["1.5", "high", "2.5"]
    assert read_table(stray, decimal=".", missing="high")["rate"].sum() == 4
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path)


def test_a_partly_labelled_stata_column_is_not_a_factor(tmp_path):
    frame = pd.DataFrame({"x": [10, 20, 99]})
    frame.to_stata(tmp_path / "t.dta", value_labels={"x": {99: "refused"}})
    with pytest.raises(InputError, match="refused"):
        read_table(tmp_path / "t.dta")
    assert read_table(tmp_path / "t.dta", missing=["refused"])["x"].sum() == 30


def test_a_false_count_of_rows_takes_no_memory(tmp_path):
    path = tmp_path / "t.dta"
    EXPECTED.to_stata(path, version=114)
    content = path.read_bytes()
    path.write_bytes(content[:6] + struct.pack("<I", 40_000_000) + content[10:])
    with pytest.raises(InputError, match="too short"):
        read_table(path)


@pytest.mark.parametrize(("text", "decimal", "other"), [("1.091", ".", ","), ("1,091", ",", ".")])
def test_a_workbooks_text_may_be_ambiguous_but_its_numbers_are_not(tmp_path, text, decimal, other):
    frame, path = (
        pd.DataFrame({"x": [text, 542], "y": [1.234, 5], "z": [0.5, 2]}),
        tmp_path / "t.xlsx",
    )
    frame.to_excel(path, index=False)
    with pytest.raises(InputError, match=r"line 2.*column 'x' is ambiguous.*decimal="):
        read_table(path)
    assert read_table(path, decimal=decimal).iloc[0].tolist() == [1.091, 1.234, 0.5]
    assert read_table(path, decimal=other).iloc[0].tolist() == [1091, 1.234, 0.5]
    frame[["y"]].to_excel(path, index=False)
    assert read_table(path)["y"].tolist() == [1.234, 5]


def test_one_of_several_sheets_or_layers_must_be_chosen(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name in "ab":
            EXPECTED.assign(part=name).to_excel(book, sheet_name=name, index=False)
            located(EXPECTED.assign(part=name)).to_file(tmp_path / "t.gpkg", layer=name)
    for file, option in (("t.xlsx", "sheet"), ("t.gpkg", "layer")):
        with pytest.raises(InputError, match=f"{option}=: 'a', 'b'"):
            read_table(tmp_path / file)
        assert read_table(tmp_path / file, **{option: "b"})["part"][0] == "b"


def test_a_gis_file_cannot_point_at_another_source(tmp_path):
    (tmp_path / "other.csv").write_text(CLEAN)
    link = {"type": "link", "properties": {"href": str(tmp_path / "other.csv")}}
    pointer = (
        f"<OGRVRTDataSource><OGRVRTLayer name='other'><SrcDataSource>{tmp_path}/other.csv"
        "</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )
    linked = json.dumps({"type": "FeatureCollection", "crs": link, "features": []})
    for name, text in (("t.gpkg", pointer), ("t.geojson", pointer), ("u.geojson", linked)):
        (tmp_path / name).write_text(text)
        with pytest.raises(InputError, match="cannot be read"):
            read_table(tmp_path / name)


def test_files_and_options_that_do_not_apply_are_refused(tmp_path, read, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="sheet= does not apply"):
        read(CLEAN, sheet="a")
    monkeypatch.setattr(limits, "BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read(CLEAN)


@given(st.integers(0, len(CLEAN)), st.text('01 \n\t"-.,;ae#', max_size=4))
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_damage_gives_a_table_or_an_input_error(read, at, junk):
    with suppress(InputError):
        read(CLEAN[:at] + junk + CLEAN[at + 2 :])


def test_columns_are_found_up_to_case_and_padding():
    assert find_column(["inc", "INC"], "INC") == "INC"
    assert find_column([" House  value", "x"], "house value") == " House  value"
    with pytest.raises(InputError, match="ambiguous"):
        find_column(["inc", "INC"], "Inc")
    with pytest.raises(InputError, match="Did you mean 'CRIME'"):
        find_column(["CRIME", "INC"], "crim")
