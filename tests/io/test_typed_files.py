"""Formats that store a type with each column, and those that add value labels."""

import sys
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bayespar import InputError, SpatialWarning, read_table

pyreadstat = pytest.importorskip("pyreadstat")

TYPED = ["parquet", "dta", "sav", "zsav", "xpt", "gpkg", "shp", "geojson"]
HUGE = 2**53 + 1


@pytest.fixture
def save(tmp_path):
    def save(columns, suffix, labels=None):
        frame, path = pd.DataFrame(columns), tmp_path / f"t.{suffix}"
        if suffix == "parquet":
            frame.to_parquet(path)
        elif suffix == "dta":
            frame.to_stata(path, write_index=False, value_labels=labels)
        elif suffix in ("sav", "zsav"):
            pyreadstat.write_sav(
                frame, path, variable_value_labels=labels, compress=suffix != "sav"
            )
        elif suffix in ("xpt", "por"):
            (pyreadstat.write_xport if suffix == "xpt" else pyreadstat.write_por)(frame, path)
        else:
            places = gpd.points_from_xy(frame.index, frame.index)
            gpd.GeoDataFrame(frame, geometry=places, crs=4326).to_file(path)
        return path

    return save


@pytest.mark.parametrize("suffix", TYPED)
def test_text_stays_as_the_file_has_it(save, suffix):
    columns = {
        "iso": ["NA", "FR", "DE"],
        "code": ["1.10", "1.1", "2.5"],
        "level": ["1.5", "2.5", "-3"],
        "plot": ["1e3", "2E5", "12"],
        "house": ["12", "12a", "14"],
        "flag": ["TRUE", "FALSE", "TRUE"],
        "sign": ["'-", ".", "None"],
    }
    assert read_table(save(columns, suffix))[list(columns)].to_dict("list") == columns


def test_a_word_for_missing_in_stored_text_is_named_and_can_be_blanked(save):
    path = save({"g": ["north", "N/A", ""]}, "parquet")
    with pytest.warns(SpatialWarning, match=r"row 2.*missing=\['N/A'\]"):
        assert read_table(path)["g"].isna().tolist() == [False, False, True]
    assert read_table(path, missing="N/A")["g"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize("suffix", TYPED)
@pytest.mark.parametrize("code", [-99.9, "-99.9", -9999.99, -99_999_999])
def test_a_missing_code_is_found_in_single_precision(save, suffix, code):
    if code == -99_999_999 and suffix not in ("parquet", "dta", "gpkg"):
        code = -9999
    path = save({"x": np.float32([1.5, float(code), 2.5])}, suffix)
    np.testing.assert_array_equal(read_table(path, missing=[code])["x"], [1.5, np.nan, 2.5])
    assert read_table(path, missing=[code], text="x")["x"].isna().sum() == 1


@pytest.mark.parametrize("suffix", ["parquet", "dta", "gpkg", "shp", "geojson"])
def test_narrow_numbers_do_not_overflow(save, suffix):
    table = read_table(save({"a": np.int8([100, 3]), "b": np.int32([2**30, 1])}, suffix))
    assert (table["a"] ** 2).tolist() == [10_000, 9] and (table["b"] ** 2)[0] == 2**60


@pytest.mark.parametrize("suffix", ["parquet", "gpkg", "geojson"])
def test_huge_whole_numbers_stay_exact_beside_gaps(save, suffix):
    path = save({"k": pd.array([HUGE, None, -9], "Int64"), "j": [HUGE, 1, -9]}, suffix)
    if suffix == "parquet":
        pq.write_table(pq.read_table(path).replace_schema_metadata(), path)
    table = read_table(path, missing=[-9])
    assert table["k"].dropna().tolist() == [HUGE] and table["j"].dropna().tolist() == [HUGE, 1]


def test_missing_codes_leave_a_factor_and_its_levels(save):
    columns = {"g": pd.Categorical(["a", "refused", "b"]), "n": pd.Categorical([1, -9, 2])}
    table = read_table(save(columns, "parquet"), missing=["refused", -9.0])
    assert table.isna().sum().tolist() == [1, 1]
    assert list(table["g"].cat.categories) == ["a", "b"]


def test_parquet_decimals_are_numbers(tmp_path):
    columns = {
        "x": [Decimal("0.10"), Decimal("-99.90"), None],
        "n": [Decimal(1), Decimal(2), Decimal(3)],
        "k": [Decimal(10**20 + i) for i in range(3)],
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    table = read_table(tmp_path / "t.parquet", missing=[-99.9])
    np.testing.assert_array_equal(table["x"], [0.1, np.nan, np.nan])
    assert table["n"].dtype == np.int64 and table["k"][1] == "100000000000000000001"
    assert list(read_table(tmp_path / "t.parquet", id="n").index) == ["1", "2", "3"]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
class TestValueLabels:
    def test_they_make_a_factor_in_the_order_of_their_numbers(self, save, suffix):
        path = save({"g": [2, 1, 9]}, suffix, {"g": {1: "low", 2: "high", 9: "refused"}})
        assert read_table(path)["g"].tolist() == ["high", "low", "refused"]
        for code in (9, "refused"):
            g = read_table(path, missing=[code])["g"]
            assert list(g.cat.categories) == ["low", "high"] and g.isna().tolist()[2]

    def test_ids_are_their_numbers_or_on_request_their_labels(self, save, suffix):
        path = save({"k": [7, 3, 5], "x": [1, 2, 4]}, suffix, {"k": {3: "Bibb", 7: "Clay"}})
        assert list(read_table(path, id="k").index) == ["7", "3", "5"]
        assert list(read_table(path, id="k", text="k").index) == ["Clay", "Bibb", "5"]

    def test_a_repeated_one_keeps_its_levels_apart(self, save, suffix):
        path = save({"g": [1, 2, 3]}, suffix, {"g": {1: "a", 2: "other", 3: "other"}})
        assert read_table(path)["g"].tolist() == ["a", "other (2)", "other (3)"]

    def test_those_that_no_row_uses_are_not_levels(self, save, suffix):
        path = save({"g": [1, 2, 1]}, suffix, {"g": {0: "none", 1: "a", 2: "b", 3: "b"}})
        assert list(read_table(path)["g"].cat.categories) == ["a", "b"]

    def test_one_on_a_stray_number_is_missing_by_either_name(self, save, suffix):
        path = save({"x": [10.5, 20, 99]}, suffix, {"x": {99: "refused"}})
        with pytest.raises(InputError, match="refused"):
            read_table(path)
        assert [read_table(path, missing=[code])["x"].sum() for code in (99, "refused")] == [
            30.5
        ] * 2

    def test_those_on_the_ends_of_a_scale_leave_it_numeric(self, save, suffix):
        columns = {"x": [1, 2, 3, 4, 5], "y": [0, 1, 0, 0, 1]}
        path = save(columns, suffix, {"x": {1: "low", 5: "high"}, "y": {1: "ill"}})
        with pytest.warns(SpatialWarning, match="1 has the label 'low'"):
            assert read_table(path).to_dict("list") == columns


@pytest.mark.parametrize(
    ("unit", "day"),
    [("tc", "1959-03-04 10:30"), ("td", "2021-03-04"), ("tw", "1958-01-15"), ("tm", "2021-03-01"),
     ("tq", "1950-04-01"), ("th", "2021-07-01")],
)  # fmt: skip
def test_statas_dates_are_dates_and_its_years_are_numbers(tmp_path, unit, day):
    days = pd.to_datetime([day, None])
    frame = pd.DataFrame({"d": days, "year": pd.to_datetime(["2020", "2021"])})
    frame.to_stata(tmp_path / "t.dta", convert_dates={"d": unit, "year": "ty"})
    table = read_table(tmp_path / "t.dta")
    assert table["d"].tolist() == days.tolist() and table["year"].tolist() == [2020, 2021]


def test_values_that_spss_declares_missing_are_missing(tmp_path):
    frame = pd.DataFrame({"x": [1.5, -9, 2]})
    pyreadstat.write_sav(frame, tmp_path / "t.sav", missing_ranges={"x": [-9]})
    assert read_table(tmp_path / "t.sav")["x"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("suffix", ["sav", "zsav", "por", "xpt"])
def test_spss_and_sas_files_read_unless_they_are_cut_short(save, suffix):
    path = save({"K": np.arange(200.0), "X": np.arange(200) / 4}, suffix)
    assert read_table(path, id="k")["X"]["199"] == 49.75
    path.write_bytes(path.read_bytes()[:-101])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path)


@pytest.mark.parametrize(
    ("name", "module", "command"),
    [("t.sas7bdat", "pyreadstat", "spss-sas"), ("t.ods", "python_calamine", "spreadsheets")],
)
def test_an_absent_library_is_named_with_its_command(tmp_path, monkeypatch, name, module, command):
    (tmp_path / name).write_bytes(b"x")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{command}\]"'):
        read_table(tmp_path / name)
