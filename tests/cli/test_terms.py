"""Formulas with fields, series and group effects, from flags to files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from tests import areas

FIT = '--formula "y ~ x + car(area)" --json'


@pytest.fixture
def table(run):
    found = areas.rows(empty=[5])
    found.to_csv("rows.csv", index=False)
    areas.weights().write("areas.gal")
    return found


def test_a_field_has_effects_and_predictions_for_areas_without_rows(run, table):
    flags = "--method reml --fixed 'rho[car(area)]=0.6' --term-effects e.csv --output u.csv"
    found = run(f"fit rows.csv {FIT} --weights areas.gal {flags} --save m.nc").json
    params = found["params"]
    llf, effects = areas.dense(table, params, reml=True)
    assert (params["rho[car(area)]"], found["bse"]["rho[car(area)]"]) == (0.6, None)
    assert found["llf"] == pytest.approx(llf)
    written = pd.read_csv("e.csv", index_col="level")["mean"]
    np.testing.assert_allclose(written[effects.index], effects, atol=1e-6)
    assert found["term_effects"]["car(area)"]["5"]["mean"] == pytest.approx(effects[5])
    units = pd.read_csv("u.csv")
    np.testing.assert_allclose(units[["area", "observed"]], table[["area", "y"]])

    Path("new.csv").write_text("AREA,x\n05,0\n05,1\n")
    means = [row["mean"] for row in run("predict m.nc new.csv --json").json["predictions"].values()]
    assert means == pytest.approx(params["Intercept"] + effects[5] + np.array([0, params["x"]]))
    assert "Leave --weights out" in run("predict m.nc new.csv --weights areas.gal").error


@pytest.mark.parametrize("rule", ["rook", "distance:1001 --coords east,north", "distance:1001"])
def test_a_rule_links_the_areas_and_not_the_rows(run, rule):
    table = areas.rows(shapes=True)
    table.to_file("rows.gpkg")
    found = run(f"fit rows.gpkg {FIT} --weights {rule}").json
    assert found["llf"] == pytest.approx(areas.dense(table, found["params"])[0])


def test_an_area_is_the_union_of_its_rows_shapes(run):
    table = areas.rows(shapes=True)
    table["strip"] = table["east"].map({0: "a", 1000: "b", 2000: "c", 3000: "d"})
    table.to_file("rows.gpkg")
    found = run('fit rows.gpkg --formula "y ~ car(strip)" --weights rook --json').json
    assert found["facts"]["Weights"].startswith("6 links")


def test_areas_can_be_left_out_or_added_as_islands(run, table):
    table.assign(area=table["area"].replace(0, 99)).to_csv("other.csv", index=False)
    areas.weights().write("links.csv")
    line = f"fit other.csv {FIT} --weights links.csv"
    assert "lack 99" in run(line).error
    found = run(f"{line} --add-islands --subset").json["term_effects"]["car(area)"]
    assert set(map(int, found)) == {*range(1, 16), 99} - {5}


def test_a_directional_field_takes_the_flags_of_a_dcar(run, table):
    line = 'fit rows.csv --formula "y ~ dcar(area)" --weights areas.gal --coords east,north --json'
    assert "Add --subset" in run(line).error
    assert "delta[dcar(area)][45-135]" in run(f"{line} --subset --rotation 45").json["params"]


def test_a_missing_response_can_be_integrated_out(run, table):
    table.assign(y=table["y"].mask(table.index < 4, -999)).to_csv("gaps.csv", index=False)
    flags = "--weights areas.gal --missing=-999 --missing integrate --output u.csv"
    found = run(f"fit gaps.csv {FIT} {flags}").json
    assert found["llf"] == pytest.approx(areas.dense(table[4:], found["params"])[0])
    assert len(pd.read_csv("u.csv")) == len(table)


def test_crossed_groups_go_with_errors_over_the_whole_map(run):
    rng = np.random.default_rng(2)
    table = areas.PLACES.assign(y=areas.PLACES.sum(axis=1) / 1000 + rng.normal(size=16) / 2)
    table.to_csv("map.csv")
    areas.weights().write("areas.gal")
    line = 'fit map.csv --formula "y ~ (1 | east) + (1 | north)" --weights areas.gal --id area'
    found = run(f"{line} --model error --fixed rho=0.4 --json").json
    params, spread = found["params"], np.eye(16) - 0.4 * areas.LINKS / areas.LINKS.sum(1)[:, None]
    cov = params["sigma2"] * np.linalg.inv(spread.T @ spread)
    for name in ("east", "north"):
        cov += params[f"var[Intercept | {name}]"] * np.equal.outer(*[table[name].to_numpy()] * 2)
    expected = multivariate_normal(cov=cov).logpdf(table["y"] - params["Intercept"])
    assert found["llf"] == pytest.approx(expected)


def test_saved_fits_with_terms_are_compared(run, table):
    line = f"fit rows.csv {FIT} --weights areas.gal --method reml"
    free = run(f"{line} --save free.nc").json["llf"]
    held = run(f"{line} --fixed 'rho[car(area)]=0' --save held.nc").json["llf"]
    row = run("compare free.nc held.nc --json").json["models"]["free"]
    assert (row["against"], row["lr"]) == ("held", pytest.approx(2 * (free - held)))
    assert "REML" in run("compare free.nc held.nc").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "car(area) needs --weights"),
        ("--weights areas.gal --model lag", "use --model ols"),
        ("--weights knn:2 --coords east,north --model lag", "area is not the table's --id"),
        ("--weights grid:4x4", "several rows to an area"),
        ("--weights areas.gal --fixed rho", "not a name and a number"),
        ("--weights areas.gal --fixed rho=0.5", "--fixed names rho"),
        ("--weights areas.gal --fixed x=1 --fixed x=2", "twice"),
        ("--weights areas.gal --fixed x=1 --sample", "--fixed is for maximum likelihood"),
        ("--weights areas.gal --missing integrate --drop-missing", "Keep one"),
        ("--weights areas.gal --rotation 10", "--rotation does not apply"),
        ("--weights areas.gal --term-effects rows.csv", "--term-effects rows.csv is an input"),
        ("--formula y~x --model ols --term-effects e.csv", "needs a term"),
    ],
)
def test_what_has_no_meaning_is_refused(run, table, flags, cause):
    assert cause in run(f"fit rows.csv {FIT} {flags}").error
