"""Compressed tables and zip archives."""

import bz2
import gzip
import lzma
import tempfile
import zipfile

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pytest

from bayespar import InputError, read_table
from bayespar._io import limits

TEXT = "id;rate\n01;1,5\n02;2,25\n"
PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert list(folder.iterdir()) == []


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_compressed_table_reads_unless_it_is_cut_short_or_too_large(
    tmp_path, monkeypatch, suffix
):
    path = tmp_path / f"t.csv.{suffix}"
    path.write_bytes(PACKERS[suffix](TEXT.encode()))
    assert read_table(path, id="id")["rate"].to_dict() == {"01": 1.5, "02": 2.25}
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path)
    path.write_bytes(PACKERS[suffix](b"x\n" * 5000))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 9999)
    with pytest.raises(InputError, match="unpacked bytes is over the limit"):
        read_table(path)


def test_any_format_may_be_compressed(tmp_path):
    pd.DataFrame({"x": [1.5, 2]}).to_stata(tmp_path / "t.dta.gz")
    assert read_table(tmp_path / "t.dta.gz")["x"].tolist() == [1.5, 2]


def test_a_zipped_shapefile_is_found_among_other_files(tmp_path):
    places = gpd.points_from_xy([0, 1], [0, 1])
    gpd.GeoDataFrame({"name": ["Łódź", "Åre"]}, geometry=places, crs=3857).to_file(
        tmp_path / "a.shp"
    )
    members = {f"maps/A{part.suffix.upper()}": part.read_bytes() for part in tmp_path.iterdir()}
    others = {"README.txt": "Terms of use", "LICENSE": "CC0", "__MACOSX/maps/._A.SHP": "x"}
    table = read_table(zipped(tmp_path / "t.zip", members | others))
    assert table["name"].tolist() == ["Łódź", "Åre"] and table.crs == "EPSG:3857"
    del members["maps/A.DBF"]
    with pytest.raises(InputError, match=r"no \.dbf file"):
        read_table(zipped(tmp_path / "t.zip", members))


def test_one_of_several_zipped_tables_must_be_chosen(tmp_path):
    path = zipped(tmp_path / "t.zip", {"a.csv": TEXT, "../b.csv": "x\n7\n"})
    with pytest.raises(InputError, match=r"layer=: 'a\.csv'"):
        read_table(path)
    assert read_table(path, layer="b")["x"].tolist() == [7]
    with pytest.raises(InputError, match="holds no table"):
        read_table(zipped(path, {"map.png": "x"}))


def test_an_archive_and_its_rows_are_counted_before_they_are_built(tmp_path, monkeypatch):
    path = zipped(tmp_path / "t.zip", {"t.csv": "x\n" + "1\n" * 5000})
    monkeypatch.setattr("bayespar._io.tables.read_text", pytest.fail)
    for limit, words in (("UNITS", "5,001 lines"), ("UNPACKED_BYTES", "10,002 unpacked bytes")):
        monkeypatch.setattr(limits, limit, 1000)
        with pytest.raises(InputError, match=words):
            read_table(path)
