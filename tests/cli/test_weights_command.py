"""`bayespar weights`, and what the command line loads."""

import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
from shapely import box

import bayespar as bp


def test_a_file_is_described(run):
    found = run("weights columbus.gal --json").json
    assert (found["units"], found["links"], found["id"]) == (49, 232, "NEIG")
    assert "Symmetric          yes" in run("weights columbus.gal").out


@pytest.mark.parametrize("key", ["--id NEIG", ""])
def test_built_weights_give_the_reference_fit(run, reference, key):
    assert run(f"weights columbus.csv --weights knn:2 --coords X,Y {key} --output k.gal").code == 0
    done = run('fit columbus.csv --formula "CRIME ~ INC + HOVAL" --weights k.gal --json')
    assert done.json["llf"] == pytest.approx(reference["columbus_lag_knn2"]["llf"])
    assert ("by position" in done.err) == (not key)


def test_polygons_give_contiguity(run):
    bp.datasets.columbus()[0].set_crs(3735).to_file("areas.gpkg")
    # The counts of spdep's poly2nb.
    assert run("weights areas.gpkg --weights queen --json").json["links"] == 236
    assert run("weights areas.gpkg --weights rook --json").json["links"] == 200


def test_snap_closes_the_gaps_between_plots(run):
    x, y = np.divmod(np.arange(9), 3)
    gpd.GeoSeries(box(x, y, x + 0.99, y + 0.99), crs=3857).to_file("plots.gpkg")
    assert "--snap 0.016" in run("weights plots.gpkg --weights rook").error
    assert run("weights plots.gpkg --weights rook --snap 0.016 --json").json["links"] == 24
    assert run("weights plots.gpkg --weights queen --snap 0.016 --json").json["links"] == 40
    assert "only for queen or rook" in run("weights plots.gpkg --weights knn:2 --snap 1").error


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_shapes_without_a_crs_meet_across_the_date_line_when_told(run):
    gpd.GeoSeries(box([178, 179, -180], 0, [179, 180, -179], 1)).to_file("isles.shp")
    line = "weights isles.shp --weights queen --json"
    assert "--geographic" in run(line).err
    assert run(f"{line} --geographic").json["links"] == 4
    assert run(f"{line} --planar").json["links"] == 2


def test_delaunay_keeps_ties_on_request(run):
    Path("t.csv").write_text("x,y\n0,0\n0,1\n1,0\n1,1\n")
    line = "weights t.csv --weights delaunay --coords x,y --json"
    assert (run(line).json["links"], run(f"{line} --ties keep").json["links"]) == (10, 12)


def test_a_geobugs_file_needs_no_suffix(run):
    Path("map").write_text("list(num = c(1, 2, 1), adj = c(2, 1, 3, 2))")
    assert run("weights map --json").json["links"] == 4


def test_a_conversion_asks_what_the_values_are(run):
    Path("a.gwt").write_text("0 3 layer ID\n01 02 4\n02 03 10\n")
    assert "--values distances" in run("weights a.gwt --output b.mtx").error
    run("weights a.gwt --values distances --symmetric --output b.mtx")
    found = bp.Weights.read("b.mtx")
    assert found.ids.tolist() == ["01", "02", "03"]
    assert found.sparse.toarray().tolist() == [[0, 0.25, 0], [0.25, 0, 0.1], [0, 0.1, 0]]


def test_a_table_supplies_the_islands_that_a_file_leaves_out(run):
    Path("a.gwt").write_text("a b 1\nb a 1\n")
    Path("t.csv").write_text("key,x\na,1\nb,2\nc,3\n")
    assert "--add-islands" in run("weights t.csv --weights a.gwt --id key").error
    found = run("weights t.csv --weights a.gwt --id key --add-islands --json").json
    assert found["island_ids"] == ["c"]


@pytest.mark.parametrize("command", ["", "demo", "fit", "compare", "weights", "predict"])
def test_help_has_examples(run, command):
    done = run(f"{command} --help")
    assert done.code == 0
    assert f"examples:\n  bayespar {command}" in done.out


def test_help_and_weights_load_no_statistics():
    script = """
import sys
from bayespar.cli import main
main(["fit", "--help"])
assert "numpy" not in sys.modules
assert main(["weights", "--weights", "grid:3x3"]) == 0
assert not {"pymc", "pytensor", "arviz"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_columns_named_as_degrees_are_not_silently_planar(run):
    Path("t.csv").write_text("lon,lat\n0,60\n1.5,60\n0,61\n")
    line = "weights t.csv --weights knn:1 --coords lon,lat --output w.mtx --overwrite"
    assert run(line).err.count("--geographic") == 1
    assert bp.Weights.read("w.mtx").sparse[0, 2] == 1
    assert "warning" not in run(f"{line} --geographic").err
    assert bp.Weights.read("w.mtx").sparse[0, 1] == 1
