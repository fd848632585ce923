"""The same fit, whichever file holds the table."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import bayespar as bp

pyreadstat = pytest.importorskip("pyreadstat")

FLAGS = '--formula "CRIME ~ INC + HOVAL" --id NEIG --no-diagnostics --json'


@pytest.fixture
def table(run):
    return pd.read_csv("columbus.csv")[["NEIG", "CRIME", "INC", "HOVAL", "X", "Y"]][::-1]


@pytest.mark.parametrize("name", ["t.csv.gz", "t.sav", "t.shp.zip", "t.gpkg", "t.parquet", "t.dta"])
def test_each_format_gives_the_reference_fit(run, table, reference, name):
    places = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["X"], table["Y"]), crs=3735)
    labels = {"NEIG": {int(k): f"area {k}" for k in table["NEIG"]}}
    {
        "t.csv.gz": lambda: table.to_csv(name, index=False),
        "t.sav": lambda: pyreadstat.write_sav(table, name, variable_value_labels=labels),
        "t.shp.zip": lambda: places.to_file(name, driver="ESRI Shapefile"),
        "t.gpkg": lambda: places.to_file(name, FID="NEIG", index=False),
        "t.parquet": lambda: table.astype({"INC": "str"}).to_parquet(name),
        "t.dta": lambda: table.to_stata(name, value_labels=labels),
    }[name]()
    fit = run(f"fit {name} --weights columbus.gal {FLAGS}").json
    assert fit["llf"] == pytest.approx(reference["columbus_lag"]["llf"], abs=1e-5)


def test_labelled_ids_meet_weights_that_use_the_labels(run, table, reference):
    table.to_stata("t.dta", value_labels={"NEIG": {int(k): f"a{k}" for k in table["NEIG"]}})
    weights = bp.Weights.read("columbus.gal")
    bp.Weights(weights.sparse, [f"a{k}" for k in weights.ids]).write("named.gal")
    fit = run(f"fit t.dta --weights named.gal {FLAGS}").json
    assert fit["llf"] == pytest.approx(reference["columbus_lag"]["llf"], abs=1e-5)


def test_a_labelled_response_of_two_levels_is_zero_and_one(run, table):
    table["high"] = (table["CRIME"] > 35).astype(int)
    table.to_stata("t.dta", value_labels={"high": {0: "safe", 1: "risky"}})
    done = run('fit t.dta --formula "high ~ INC" --model ols --json')
    slope = np.polyfit(table["INC"], table["high"], 1)[0]
    assert done.json["params"]["INC"] == pytest.approx(slope)


def test_decimals_stored_as_text_stay_labels_where_the_formula_says_so(run, table):
    table["size class"] = np.where(table["INC"] > 14, "2.5", "0.5")
    table.to_parquet("t.parquet")
    gap = table.groupby("size class")["CRIME"].mean().diff()["2.5"]
    for term, slope in (("`Size class`", gap / 2), ("C( `Size class` )", gap)):
        done = run(f'fit t.parquet --formula "CRIME ~ {term}" --model ols --json')
        assert list(done.json["params"].values())[1] == pytest.approx(slope)
