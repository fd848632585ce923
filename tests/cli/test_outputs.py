"""Files appear whole or not at all, and destroy nothing."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespar as bp

FIT = 'fit columbus.csv --formula "CRIME ~ INC + HOVAL" --weights columbus.gal'


def folder():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--output columbus.csv --overwrite", "is an input"),
        ("--output link.csv --overwrite", "is an input"),
        ("--output boston.csv", "--overwrite"),
        ("--report nowhere/a.html", "no folder"),
        ("--report .", "folder"),
        ("--save model.pkl", "must end in .nc"),
        ("--output a.gpkg", "needs shapes"),
    ],
)
def test_a_bad_output_is_refused_before_the_fit(run, monkeypatch, flags, words):
    monkeypatch.setattr(bp.SpatialLag, "fit", pytest.fail)
    os.link("columbus.csv", "link.csv")
    before = folder()
    assert words in run(f"{FIT} {flags}").error
    assert folder() == before


def test_results_by_unit_reach_a_gis_and_a_spreadsheet(run, reference):
    data, weights = bp.datasets.columbus()
    data.set_crs(3735).to_file("areas.gpkg")
    line = FIT.replace("columbus.csv", "areas.gpkg")
    assert run(f"{line} --output out.gpkg").code == 0
    assert run(f"{line} --output boston.csv --overwrite").code == 0
    params, links = reference["columbus_lag"]["params"], weights.sparse
    trend = params["Intercept"] + params["INC"] * data["INC"] + params["HOVAL"] * data["HOVAL"]
    expected = trend + params["rho"] * (links @ data["CRIME"]) / links.sum(axis=1)
    layer = bp.read_table("out.gpkg", id="NEIG")
    np.testing.assert_allclose(layer["fitted"], expected, atol=1e-4)
    np.testing.assert_allclose(pd.read_csv("boston.csv")["fitted"], expected, atol=1e-4)
    assert layer.crs == "EPSG:3735"
    np.testing.assert_allclose(layer.area, data.area)


def test_an_id_cannot_become_a_spreadsheet_formula(run):
    data = pd.read_csv("columbus.csv")
    data.assign(name="=1+" + data["NEIG"].astype(str)).to_csv("named.csv", index=False)
    run('fit named.csv --formula "CRIME ~ INC" --model ols --id name --output out.csv')
    assert pd.read_csv("out.csv")["name"][0] == "'=1+1"


@pytest.fixture
def interruptible():
    """A background job starts with Ctrl-C ignored, and the command line respects that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_while_writing_leaves_none_of_the_files(run, monkeypatch, interruptible):
    def interrupted(table, path):
        path.write_text("half")
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("bayespar.cli.fit.write_table", interrupted)
    before = folder()
    done = run(f"{FIT} --save model.nc --output boston.csv --overwrite")
    assert (done.code, done.out) == (130, "")
    assert folder() == before


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_an_interrupt_stops_compiled_code_that_never_returns_to_python(tmp_path):
    script = """
import hashlib, signal
from bayespar.cli import main, weights
def busy(args):
    print("busy", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"a", b"b", 2**31 - 1)
signal.signal(signal.SIGINT, signal.default_int_handler)
weights.run = busy
main(["weights", "a.gal"])
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as child:
        try:
            assert child.stderr.readline() == b"busy\n"
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == -signal.SIGINT
            assert child.stderr.read() == b""
        finally:
            child.kill()
