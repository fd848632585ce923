"""`--weights earlier:K`."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp

RULE = "--weights earlier:3 --coords east,north --planar --id sale"


@pytest.fixture
def sales(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 4)), columns=["east", "north", "area", "price"])
    table["day"] = np.arange(60) // 2
    table["date"] = pd.Timestamp("2024-01-20") + pd.to_timedelta(table["day"], unit="D")
    table["local"] = table["date"].dt.strftime("%d/%m/%Y")
    table = table.set_axis([f"s{i}" for i in range(60)]).rename_axis("sale")
    table.to_csv("sales.csv")
    return table


@pytest.mark.parametrize("flags", ["--times DATE --window 1w", "--times day --window 7"])
def test_the_rule_gives_the_library_weights(run, sales, flags):
    assert run(f"weights sales.csv {RULE} {flags} --decay 0.5 --output w.csv").code == 0
    w = bp.Weights.earlier(sales[["east", "north"]], sales["day"], 3, 0.5, window=7)
    written = bp.Weights.read("w.csv", values="weights").subset(w.ids)
    assert (written.sparse != w.sparse).nnz == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "with --times"),
        ("--times local", "as 2024-01-31"),
        ("--times date --window 7", "such as 90d"),
        ("--times day --window 7d", "in their own units"),
        ("--times date --window 3m", "hours, days or weeks"),
        ("--times date --weights knn:3", "only for earlier"),
    ],
)
def test_unclear_times_are_refused(run, sales, flags, message):
    assert message in run(f"weights sales.csv {RULE} {flags}").error


def test_later_sales_are_predicted_from_a_table_of_all(run, sales):
    sales[:58].to_csv("old.csv")
    sales[58:].to_csv("new.csv")
    rule = f"{RULE} --times date"
    fit = run(f'fit old.csv --formula "price ~ area" {rule} --save m.nc --json').json["params"]
    assert "fitted and the new rows" in run(f"predict m.nc new.csv {rule}").error
    found = run(f"predict m.nc sales.csv {rule} --json").json["predictions"]
    nearby = bp.Weights.earlier(sales[["east", "north"]], sales["day"], 3).lag(sales["price"])
    expected = fit["Intercept"] + fit["area"] * sales["area"] + fit["rho"] * nearby
    assert {sale: row["mean"] for sale, row in found.items()} == pytest.approx(dict(expected[58:]))
