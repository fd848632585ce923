import csv
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayespar import InputError, read_table
from bayespar._io import atomic_path, write_table


@pytest.fixture
def results():
    index = pd.Index(["01", "02"], name="FIPS")
    shapes = gpd.points_from_xy([1 / 3, 1], [0, 1])
    return gpd.GeoDataFrame(
        {"fid": [7, 7], "resid": [-0.5, 2]}, index=index, geometry=shapes, crs=4326
    )


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(failure), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_finished_write_replaces_the_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with atomic_path(path) as temporary:
        temporary.write_text("new")
    assert path.read_text() == "new" and list(tmp_path.iterdir()) == [path]


def test_a_path_that_cannot_be_written_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "out.csv"):
        with pytest.raises(InputError, match="folder"), atomic_path(path):
            pass


def test_text_cannot_become_a_formula_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"=x": ["@a", "\t+b"], "y": [-1.5, 2]}, index=["=1+1", "-3"])
    write_table(frame, tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows == [["id", "'=x", "y"], ["'=1+1", "'@a", "-1.5"], ["-3", "'\t+b", "2.0"]]
    assert list(read_table(tmp_path / "out.csv", id="id")) == ["=x", "y"]


@given(
    st.dictionaries(
        st.text("01aNé=-'\",;#", min_size=1, max_size=4),
        st.floats(allow_nan=False),
        min_size=1,
    )
)
def test_a_round_trip_keeps_ids_and_every_digit(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "trip.csv"
    write_table(pd.Series(values).to_frame("x"), path)
    assert read_table(path, id="id")["x"].to_dict() == values


def test_results_keep_their_shapes_for_a_gis(tmp_path, results):
    for _ in range(2):
        write_table(results, tmp_path / "out.gpkg")
    back = gpd.read_file(tmp_path / "out.gpkg").set_index("FIPS")
    assert back.crs == results.crs and back.equals(results)
    write_table(results, tmp_path / "out.csv")
    assert gpd.GeoSeries.from_wkt(pd.read_csv(tmp_path / "out.csv")["geometry"])[0].x == 1 / 3


def test_other_layers_of_a_geopackage_are_not_overwritten(tmp_path, results):
    results[["geometry"]].to_file(tmp_path / "out.gpkg", layer="roads")
    with pytest.raises(InputError, match="roads"):
        write_table(results, tmp_path / "out.gpkg")
    with pytest.raises(InputError, match="shapes"):
        write_table(results[["resid"]], tmp_path / "new.gpkg")


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
def test_a_geopackage_that_is_being_edited_is_not_replaced(tmp_path, results, mode):
    path = tmp_path / "out.gpkg"
    write_table(results, path)
    with closing(sqlite3.connect(path)) as other:
        other.execute(f"PRAGMA journal_mode={mode}")
        other.execute("UPDATE gpkg_contents SET description = 'edited'")
        with pytest.raises(InputError, match="open in another program"):
            write_table(results.assign(resid=9.0), path)
        other.commit()
    assert read_table(path)["resid"].tolist() == [-0.5, 2]
    write_table(results.assign(resid=9.0), path)
    assert read_table(path)["resid"].tolist() == [9, 9] and list(tmp_path.iterdir()) == [path]


def test_a_log_that_appears_while_writing_or_outlives_its_file_stops_the_write(tmp_path, results):
    path = tmp_path / "out.gpkg"
    with pytest.raises(InputError, match="gpkg-wal"), atomic_path(path) as temporary:
        write_table(results, temporary)
        (tmp_path / "out.gpkg-wal").touch()
    with pytest.raises(InputError, match="gpkg-wal"):
        write_table(results, path)
    assert not path.exists()


def test_a_new_file_inherits_its_folders_access_as_on_windows(tmp_path, results, monkeypatch):
    """There, mode 0o700 gives a folder an owner-only list, which its files keep when moved."""
    private, sources, mkdir, replace = [], [], os.mkdir, os.replace

    def make(path, mode=0o777):
        private.extend([Path(path)] * (mode == 0o700))
        mkdir(path, mode)

    monkeypatch.setattr(os, "mkdir", make)
    monkeypatch.setattr(os, "replace", lambda old, new: (sources.append(old), replace(old, new)))
    write_table(results, tmp_path / "out.csv")
    (source,) = sources
    assert tmp_path in source.parents and not set(private) & set(source.parents)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_a_private_file_stays_private_while_and_after_it_is_replaced(tmp_path):
    path = tmp_path / "out.csv"
    path.touch(0o600)
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        assert temporary.parent.stat().st_mode & 0o077 == 0
    assert path.stat().st_mode & 0o777 == 0o600
