"""Named weights, Durbin weights and the rules that build them, in commands, reports and plots."""

import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayespar as bp

DATA, LINKS = bp.datasets.columbus()
B = LINKS.sparse.toarray()
XY = DATA[["X", "Y"]].to_numpy()
DISTANCES, OTHERS = np.linalg.norm(XY[:, None] - XY, axis=2), 1 - np.eye(49)
FIT = 'fit columbus.csv --formula "CRIME ~ INC" --id NEIG --coords X,Y --planar'


def built(run, table, rule):
    done = run(f"weights {table} --id NEIG --weights {rule} --output w.csv --overwrite")
    assert done.code == 0, done.err
    return bp.Weights.read("w.csv").subset(DATA.index).sparse.toarray()


def test_rules_give_their_dense_definitions(run):
    table, ew = "columbus.csv --coords X,Y --planar", DATA["EW"].to_numpy()
    adaptive = DISTANCES / np.sort(DISTANCES, axis=1)[:, [5]]
    expected = {
        "block:ew": np.equal.outer(ew, ew),
        "kernel:5": np.maximum(1 - DISTANCES / 5, 0),
        "kernel-knn:4:bisquare": np.maximum(1 - adaptive**2, 0) ** 2,
    }
    for rule, links in expected.items():
        assert built(run, table, rule) == pytest.approx(links * OTHERS, abs=1e-8)
    DATA.set_crs(3857).to_file("map.gpkg")
    first = built(run, "map.gpkg", "queen")
    within = (first + first @ first > 0) * OTHERS
    assert (built(run, "map.gpkg", "queen:1-2") == within).all()
    assert (built(run, "map.gpkg", "queen:2") == within - first).all()
    shapes = DATA.geometry.boundary
    lengths = shapes.intersection(shapes.iloc[4]).length.to_numpy() * OTHERS[4]
    assert built(run, "map.gpkg", "border")[4] == pytest.approx(lengths, abs=1e-6)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--weights block", "block:COLUMN"),
        ("--weights block:nowhere", "nowhere"),
        ("--weights kernel", "kernel:2.5"),
        ("--weights kernel-knn:2.5", "kernel-knn:8"),
        ("--weights delaunay:0", "delaunay:1-2"),
        ("--weights border", "need polygons"),
        ("--weights a=knn:3 --weights knn:4", "give each of several a name"),
        ("--weights a=knn:3 --weights a=knn:4", "given twice"),
        ("--weights a=knn:3 --weights b=knn:4 --durbin", "--durbin-weights"),
        ("--weights knn:3 --durbin-weights knn:4", "needs --durbin"),
    ],
)
def test_bad_weights_are_refused(run, flags, words):
    assert words in run(f"{FIT} {flags}").error


def test_a_named_matrix_is_never_replaced(run):
    LINKS.write("w.csv")
    for flags in ("--weights a=knn:3 --weights b=w.csv", "--model slx --durbin-weights w.csv"):
        assert "is an input" in run(f"{FIT} {flags} --output w.csv --overwrite").error


def test_unnamed_weights_keep_their_meaning(run):
    shutil.copy("columbus.gal", "k=1.gal")
    expected = run(f"{FIT} --weights columbus.gal --json").json["params"]
    for flags in ("k=1.gal", "knn:3 --weights columbus.gal", "only=columbus.gal"):
        assert run(f"{FIT} --weights {flags} --json").json["params"] == expected


def test_several_matrices_are_fitted_reported_and_predicted(run):
    table = pd.read_csv("columbus.csv")
    table[:45].to_csv("old.csv", index=False)
    flags = "--weights near=knn:4 --weights side=block:EW --durbin-weights columbus.gal"
    line = f"{FIT.replace('columbus.csv', 'old.csv')} {flags} --durbin --subset"
    params = run(f"{line} --save m.nc --report r.html --json").json["params"]
    page = unescape(Path("r.html").read_text("utf-8"))
    for words in (
        "y = rho[near] W[near] y + rho[side] W[side] y + X beta + V X gamma + e",
        "<h3>W[side]</h3>",
        "<h3>V, of the Durbin terms</h3>",
        "<dt>Weights near, by rule</dt><dd>knn:4</dd>",
    ):
        assert words in page
    assert page.count("<figcaption>Links between") == 3

    line = "predict m.nc columbus.csv --coords X,Y --planar --kind mean --json"
    found = run(f"{line} {flags}").json["predictions"]
    near, ew = (np.sort(DISTANCES, axis=1)[:, [4]] >= DISTANCES) * OTHERS, DATA["EW"].to_numpy()
    near, side, v = (m / m.sum(1)[:, None] for m in (near, np.equal.outer(ew, ew) * OTHERS, B))
    x, a = DATA["INC"].to_numpy(), np.eye(49) - params["rho[near]"] * near
    trend = params["Intercept"] + params["INC"] * x + params["W.INC"] * v @ x
    expected = np.linalg.solve(a - params["rho[side]"] * side, trend)
    assert [found[str(k)]["mean"] for k in DATA.index[45:]] == pytest.approx(
        expected[45:], rel=1e-6
    )
    assert "--weights near=W --weights side=W" in run(f"{line} --weights knn:4").error
    assert "own weights" in run(f"{line} {flags.replace('EW', 'CP')}").error


def test_blocks_of_a_panels_units_or_of_areas_need_one_group_each(run):
    table = pd.read_csv("columbus.csv")
    long = pd.concat([table.assign(t=0), table.assign(t=1, CRIME=table["HOVAL"])])
    long.assign(odd=long["t"]).to_csv("long.csv", index=False)
    line = "weights long.csv --id NEIG --time t --weights block:"
    sizes = table["EW"].value_counts()
    assert run(f"{line}EW --json").json["links"] == (sizes * (sizes - 1)).sum()
    assert "varies among the rows" in run(f"{line}odd").error
    line = 'fit long.csv --formula "CRIME ~ car(NEIG)" --weights block:'
    assert f"{(sizes * (sizes - 1)).sum():,} links" in run(f"{line}EW").out
    assert "varies among the rows" in run(f"{line}odd").error


def test_plots_take_one_matrix_by_name_or_say_that_they_take_all():
    def drawn(plot, **options):
        return plot(fit, ax=Figure().subplots(), **options)

    both = {"near": LINKS, "far": LINKS.higher_order(2)}
    fit = bp.SpatialLag("CRIME ~ INC + I(INC**2)", DATA, both).fit()
    legend = drawn(bp.plots.neighbours, directions=1).get_legend()
    assert legend.get_title().get_text() == "Links in any of near, far"
    legend = drawn(bp.plots.neighbours, weights="near", directions=1).get_legend()
    assert legend.get_texts()[0].get_text() == f"{B.sum() / 2:.0f} pairs"
    z = fit.resid.to_numpy() - fit.resid.mean()
    label = drawn(bp.plots.moran, weights="near").get_legend().get_texts()[0].get_text()
    assert label.endswith(f"{z @ (B @ z / B.sum(1)) / (z @ z):.3f}")
    with pytest.raises(bp.InputError, match="near, far"):
        drawn(bp.plots.moran, weights="trade")
    ticks = drawn(bp.plots.impacts, by="variable").get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["INC"]
    assert "whole effect of INC" in drawn(bp.plots.impacts).get_legend().get_title().get_text()
