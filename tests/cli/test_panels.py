"""Long tables on the command line give the library's answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests.long_table import PAIRS, long_table

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")

DATA, W = long_table()
PANEL = "--formula 'y ~ x + z' --id NEIG --time year"
FIT = f"fit long.csv {PANEL} --weights columbus.gal"


def write(table, path="long.csv"):
    table.drop(columns="geometry").to_csv(path, index=False)


def lag(data=DATA, weights=W, **options):
    return bp.SpatialLag("y ~ x + z", data, weights, **PAIRS, **options)


@pytest.fixture(autouse=True)
def table(run):
    write(DATA)


def test_fixed_effects_give_tables_by_unit_and_period(run):
    flags = "--effects twoway --cov cluster --groups NEIG --term-effects e.csv --output u.csv"
    found = run(f"{FIT} {flags} --json").json
    fit = lag(effects="twoway").fit("cluster")
    assert found["bse"] == pytest.approx(fit.bse.to_dict())
    assert found["panel_tests"]["LM1"]["p"] < 0.01
    rows = pd.read_csv("u.csv", index_col=["NEIG", "year"])
    np.testing.assert_allclose(rows["residual"], fit.resid.loc[rows.index], atol=1e-6)
    assert pd.read_csv("e.csv")["term"].value_counts().to_dict() == {"NEIG": 49, "year": 6}


def test_driscoll_kraay_takes_a_bandwidth(run):
    found = run(f"{FIT} --cov driscoll-kraay --bandwidth 1 --no-diagnostics --json").json
    assert found["bse"] == pytest.approx(lag().fit("driscoll-kraay", bandwidth=1).bse.to_dict())
    assert found["panel_tests"] is None


def test_a_dynamic_fit_has_horizons_and_its_file_forecasts(run):
    early, late = DATA[DATA["year"] < 2005], DATA[DATA["year"] == 2005]
    for rows, path in ((early, "long.csv"), (late.drop(columns="y"), "late.csv")):
        write(rows.assign(year=rows["year"].map("{}-01-01".format)), path)
    found = run(f"{FIT} --effects unit --dynamic --horizon 2 --save m.nc --json").json
    fit = lag(early, effects="unit", dynamic=True).fit()
    totals = fit.impacts(horizon=[2, "long"])["total"]
    assert found["impacts_by_horizon"]["2"]["x"]["total"]["estimate"] == pytest.approx(
        totals[2, "x"]
    )
    assert found["long_run_impacts"]["x"]["total"]["estimate"] == pytest.approx(totals["long", "x"])
    assert found["aic"] is None
    assert run("predict m.nc late.csv --output next.csv").code == 0
    np.testing.assert_allclose(pd.read_csv("next.csv")["mean"], fit.predict(late)["mean"], 1e-5)


def test_an_unstable_system_is_said_to_have_no_long_run(run):
    write(long_table(persistence=0.9)[0])
    done = run(f"{FIT} --dynamic --no-diagnostics")
    assert "Long-run impacts\nThe system is not stable" in done.out


def test_an_unbalanced_table_needs_a_choice_in_flags(run):
    write(DATA.iloc[3:])
    message = run(FIT).error
    assert "--drop-missing" in message and "--missing integrate" in message
    assert "=" not in message
    found = run(f"{FIT} --missing drop --no-diagnostics --json").json
    assert found["params"] == pytest.approx(
        lag(DATA.iloc[3:], missing="drop").fit().params.to_dict()
    )


def test_weights_are_built_between_units(run):
    DATA[["NEIG", "year", "geometry"]].set_crs(3857).to_file("long.gpkg")
    units = DATA.drop_duplicates("NEIG").set_index("NEIG")
    built = run(
        "weights long.gpkg --weights queen --id NEIG --time year --output w.gal --json"
    ).json
    assert (built["units"], built["links"]) == (49, bp.Weights.contiguity(units).sparse.nnz)
    assert bp.Weights.read("w.gal").ids.name == "NEIG"
    line = f"fit long.csv {PANEL} --weights knn:4 --coords X,Y --planar --no-diagnostics"
    fit = lag(weights=bp.Weights.knn(pd.DataFrame(units[["X", "Y"]]), 4, geographic=False)).fit()
    assert run(f"{line} --output u.gpkg --json").json["llf"] == pytest.approx(fit.llf)
    assert len(bp.read_table("u.gpkg")) == len(DATA)
    write(DATA.assign(X=DATA["X"] + DATA["year"]))
    assert "different places in different periods" in run(line).error


def test_weights_may_change_by_period(run):
    (near := bp.Weights.knn(bp.datasets.columbus()[0], 3)).write("near.gal")
    files = {year: "near.gal" if year > 2002 else "columbus.gal" for year in range(2000, 2006)}
    flags = " ".join(f"--period-weights {year}={path}" for year, path in files.items())
    each = {year: near if year > 2002 else W for year in files}
    found = run(f"fit long.csv {PANEL} {flags} --no-diagnostics --json").json
    assert found["llf"] == pytest.approx(lag(weights=None, period_weights=each).fit().llf)


def test_models_of_a_panel_are_compared(run):
    line = f"compare long.csv {PANEL} --weights columbus.gal --effects unit --model ols,lag"
    assert run(f"{line} --json").json["best"] == "lag"


def test_a_cross_section_absorbs_and_clusters(run):
    write(rows := DATA[DATA["year"] == 2003])
    line = "fit long.csv --formula 'y ~ x' --id NEIG --weights columbus.gal --absorb REGION"
    line += " --method gmm"
    found = run(f"{line} --cov cluster --groups region --save m.nc --report r.html --json").json
    fit = bp.SpatialLag("y ~ x", rows, W, id="NEIG", absorb="region").fit(
        "cluster", method="gmm", groups="region"
    )
    assert found["bse"] == pytest.approx(fit.bse.to_dict())
    assert "<h2>Effects</h2>" in Path("r.html").read_text("utf-8")
    assert run("predict m.nc long.csv").code == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit long.csv --formula 'y ~ x' --model ols --id NEIG", "periods with --time"),
        (f"{FIT} --horizon 2", "--horizon needs --dynamic"),
        (f"{FIT} --groups region", "--groups needs --cov cluster"),
        (f"{FIT} --model multilevel", "--time does not apply"),
        (f"{FIT} --effects units", "--effects"),
        (f"{FIT} --dynamic --horizon soon", "not a list of horizons"),
        (f"fit long.csv {PANEL} --weights grid:7x7", "either order"),
        ("fit long.csv --formula 'y ~ x' --model ols --dynamic", "column with --time"),
        ("fit long.csv --formula 'y ~ x' --model ols --time year", "column with --id"),
    ],
)
def test_flags_that_cannot_apply_are_refused(run, line, message):
    assert message in run(line).error
