"""`compare --table`, and what reports say of their files."""

import hashlib
import sys
from html import unescape
from pathlib import Path

DATA = 'columbus.csv --formula "CRIME ~ INC + HOVAL"'
GAL = f"{DATA} --weights columbus.gal"


def digest(name):
    return hashlib.sha256(Path(name).read_bytes()).hexdigest()


def test_compare_writes_a_table_and_a_report(run, reference):
    line = f"compare {GAL} --model lag,durbin --table t.tex --impacts --report r.html"
    assert run(line).code == 0
    table, page, expected = (*map(Path, ("t.tex", "r.html")), reference["columbus_lag"])
    assert f"$-${-expected['impacts']['total']['INC']:.3f}***" in table.read_text("utf-8")
    for words in (digest("columbus.csv"), digest("columbus.gal"), "durbin: Spatial Durbin model"):
        assert words in page.read_text("utf-8")
    assert "--overwrite" in run(line).error
    assert ".docx" in run(f"compare {GAL} --model lag,error --table t.pdf").error
    assert "needs --table" in run(f"compare {GAL} --model lag,error --impacts").error


def test_saved_results_that_cannot_be_ranked_still_make_a_table(run):
    run(f"fit {GAL} --save ml.nc")
    run(f"fit {GAL} --sample --method exact --draws 20 --seed 1 --save my_draws.nc")
    assert "--table" in run("compare ml.nc my_draws.nc").error
    found = run("compare ml.nc my_draws.nc --table t.md --report r.html --json").json
    assert (found["best"], found["models"]) == (None, None)
    assert "not ranked" in found["warnings"][0]
    assert r"my\_draws" in Path("t.md").read_text("utf-8")
    assert digest("ml.nc") in Path("r.html").read_text("utf-8")


def test_a_missing_extra_is_named_before_any_model_is_read(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "maketables", None)
    assert "[tables]" in run("compare none.nc other.nc --table t.tex").error
    assert run(f"compare {GAL} --model lag,error --report r.html").code == 0


def test_a_report_says_how_its_weights_were_built(run):
    flags = "--weights knn:4 --coords X,Y --planar --symmetric --no-diagnostics --report r.html"
    assert run(f"fit {DATA} {flags}").code == 0
    page = unescape(Path("r.html").read_text("utf-8"))
    for words in ("<dd>knn:4</dd>", "--coords X,Y --symmetric --planar", digest("columbus.csv")):
        assert words in page
    assert f"bayespar fit columbus.csv --formula 'CRIME ~ INC + HOVAL' {flags}" in page
