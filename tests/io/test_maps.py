"""Shapefiles, GeoPackages and GeoJSON as other programs write them."""

import json
import struct

import geopandas as gpd
import pandas as pd
import pytest

from bayespar import InputError, SpatialWarning, read_table

POINT = {"type": "Point", "coordinates": [1, 2]}


def places(**columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy([0, 1, 2], [0, 1, 0]), crs=4326)


@pytest.fixture
def shapes(tmp_path):
    places(x=[1, 2, 4]).to_file(tmp_path / "t.shp")
    return tmp_path / "t.shp"


@pytest.fixture
def read(tmp_path):
    def read(features, id=None, **members):
        features = [{"type": "Feature", "geometry": POINT, **feature} for feature in features]
        collection = {"type": "FeatureCollection", **members, "features": features}
        (tmp_path / "t.geojson").write_text(json.dumps(collection))
        return read_table(tmp_path / "t.geojson", id)

    return read


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("utf-8", ["Doña", "Łódź", "東京"]), ("ISO-8859-1", ["Doña", "Åre", "José"])],
)
def test_text_without_a_cpg_file_is_not_garbled(tmp_path, encoding, names):
    places(año=names).to_file(tmp_path / "t.shp", encoding=encoding)
    (tmp_path / "t.cpg").unlink()
    for name in ("t.shp", "t.dbf"):
        assert read_table(tmp_path / name)["año"].tolist() == names


def test_a_third_encoding_without_a_cpg_file_is_named(tmp_path):
    places(name=["Москва", "Тверь", "Омск"]).to_file(tmp_path / "t.shp", encoding="cp1251")
    (tmp_path / "t.cpg").unlink()
    with pytest.warns(SpatialWarning, match="encoding="):
        read_table(tmp_path / "t.shp")
    assert read_table(tmp_path / "t.shp", encoding="cp1251")["name"][0] == "Москва"


@pytest.mark.parametrize("rows", [2, 4])
def test_a_table_with_other_rows_than_its_shapes_is_refused(shapes, rows):
    table = shapes.with_suffix(".dbf")
    content = table.read_bytes()
    table.write_bytes(content[:4] + struct.pack("<I", rows) + content[8:] + b" " * 50)
    with pytest.raises(InputError, match=f"3 shapes.*{rows} rows"):
        read_table(shapes)


@pytest.mark.parametrize("suffix", [".shp", ".shx", ".dbf"])
def test_a_part_that_is_cut_short_or_absent_is_named(shapes, suffix):
    part = shapes.with_suffix(suffix)
    part.write_bytes(part.read_bytes()[:-8])
    with pytest.raises(InputError, match=f"t{suffix} is (too short|shorter)"):
        read_table(shapes)
    part.unlink()
    with pytest.raises(InputError, match=f"no {suffix} file|does not exist"):
        read_table(shapes)


def test_rows_marked_as_deleted_are_named(shapes):
    content = bytearray(shapes.with_suffix(".dbf").read_bytes())
    content[struct.unpack_from("<H", content, 8)[0]] = ord("*")
    shapes.with_suffix(".dbf").write_bytes(content)
    with pytest.warns(SpatialWarning, match="1 of its 3 rows"):
        assert read_table(shapes)["x"].tolist() == [2, 4]


@pytest.mark.parametrize("key", ["fid", "TRACT"])
def test_a_geopackages_primary_key_can_be_the_id(tmp_path, key):
    places(**{key: [30, 10, 20]}, x=[3, 1, 2]).to_file(tmp_path / "t.gpkg", FID=key)
    table = read_table(tmp_path / "t.gpkg", id=key.lower())
    assert table["x"].to_dict() == {"10": 1, "20": 2, "30": 3} and table.index.name == key


def test_geojson_needs_no_name_and_may_have_a_box_and_features_without_places(read):
    features = [
        {"properties": {"x": 1}, "bbox": [1, 2, 1, 2]},
        {"properties": None, "geometry": None},
    ]
    table = read(features, bbox=[1, 2, 1, 2])
    assert table.crs == "EPSG:4326" and table.geometry[0].y == 2 and table.geometry[1] is None
    assert table["x"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("kind", "about", "code"),
    [
        ("name", {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}, 4326),
        ("name", {"name": "urn:ogc:def:crs:EPSG::27700"}, 27700),
        ("name", {"name": "urn:ogc:def:crs:EPSG:6.6:4269"}, 4269),
        ("name", {"name": "http://www.opengis.net/def/crs/EPSG/0/25832"}, 25832),
        ("name", {"name": "EPSG:3857"}, 3857),
        ("name", {"name": "+proj=utm +zone=33 +datum=WGS84"}, 32633),
        ("EPSG", {"code": 2154}, 2154),
        ("link", {"href": "https://example.org/ref/epsg/2263/proj4/"}, 2263),
    ],
)
def test_geojson_keeps_the_coordinate_system_that_it_names(read, kind, about, code):
    assert read([{}], crs={"type": kind, "properties": about}).crs.to_epsg() == code


def test_metres_are_not_taken_for_degrees(read):
    with pytest.warns(SpatialWarning, match="cannot be degrees"):
        assert read([{"geometry": {"type": "Point", "coordinates": [5e5, 2e5]}}]).crs is None


@pytest.mark.parametrize("ids", [[7, 0], ["01", "1"], [7, "a"]])
def test_features_own_ids_can_be_the_index_unless_a_property_has_that_name(read, ids):
    assert list(read([{"id": id} for id in ids], "id").index) == list(map(str, ids))
    assert list(read([{"id": 1, "properties": {"id": "x"}}], "id").index) == ["x"]


def test_properties_may_differ_in_type_and_presence_between_features(read):
    rows = [
        {"x": 1, "y": 2, "house": 12, "tags": {"a": 1}, "day": "2020-01-02"},
        {"y": "NA", "x": 2.5, "house": "12a", "tags": [1]},
        {"x": None, "y": "3.5", "house": 14},
    ]
    with pytest.warns(SpatialWarning, match="'12a'.*kept as text"):
        table = read([{"properties": row} for row in rows])
    assert table["x"].sum() == 3.5 and table["y"].sum() == 5.5
    assert table["house"].tolist() == ["12", "12a", "14"]
    assert table["day"][0] == pd.Timestamp(2020, 1, 2)


def test_no_feature_is_skipped_in_silence(read):
    assert len(read([{}, {"type": "feature "}, {"type": None}])) == 3
    with pytest.raises(InputError, match="feature 2: its geometry"):
        read([{}, {"geometry": {"type": "Polygon", "coordinates": [[[0, 0]]]}}])


def test_features_may_come_one_to_a_line_or_in_a_bare_list(tmp_path):
    lines = [{"type": "Feature", "geometry": POINT, "properties": {"x": x}} for x in (1, 2)]
    del lines[1]["type"]
    for text in ("\n".join(map(json.dumps, lines)), json.dumps(lines)):
        (tmp_path / "t.geojsonl").write_text(text)
        assert read_table(tmp_path / "t.geojsonl")["x"].tolist() == [1, 2]
