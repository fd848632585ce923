"""Multilevel and count models, from flags to a report, a saved file and predictions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayespar as bp
from bayespar._estimate import posterior as posteriors

BOSTON = 'fit boston.csv --formula "log(CMEDV) ~ RM + LSTAT + (1 + LSTAT | TOWNNO)" --json'
SIDS = "SID74 ~ I(NWBIR74 / BIR74) + offset(log(BIR74))"
COUNTS = f'fit nc_sids.csv --formula "{SIDS} + (1 | CNTY_ID)" --family poisson --json'


def test_a_multilevel_model_fits_saves_and_predicts_a_new_group(run, reference):
    flags = "--model multilevel --errors sar --weights boston.gal --coords UTM_X,UTM_Y"
    found = run(f"{BOSTON} {flags} --save m.nc --report m.html --no-diagnostics").json
    assert found["llf"] == pytest.approx(reference["boston_multilevel_sar"]["llf"], abs=1e-3)
    assert f"{found['params']['rho']:.6f}" in Path("m.html").read_text()
    np.testing.assert_allclose(
        bp.load("m.nc").group_cov, reference["boston_multilevel_sar"]["group_cov"], rtol=1e-2
    )
    Path("new.csv").write_text("tract,townno,rm,lstat\n1,999,6,10\n")
    params, new = found["params"], run("predict m.nc new.csv --json").json["predictions"]["1"]
    trend = params["Intercept"] + 6 * params["RM"] + 10 * params["LSTAT"]
    assert new["mean"] == pytest.approx(trend)


def test_counts_with_the_id_as_their_group_give_rates(run, reference):
    flags = "--model multilevel --id CNTY_ID --save m.nc --output rates.csv --coords east,north"
    found = run(f"{COUNTS} {flags} --report m.html --no-diagnostics").json
    assert found["llf"] == pytest.approx(reference["nc_sids_poisson_iid_laplace"]["llf"], abs=1e-2)
    assert "Fitted rates" in Path("m.html").read_text()
    units, births = pd.read_csv("rates.csv"), pd.read_csv("nc_sids.csv")["BIR74"]
    np.testing.assert_allclose(units["fitted"], units["rate"] * births)
    again = run("predict m.nc nc_sids.csv --threshold 0.003 --json").json["predictions"]
    table = pd.DataFrame.from_dict(again, "index")
    np.testing.assert_allclose(table["rate"], units["rate"])
    assert (table["exceedance"][table["rate_lower"] > 0.003] > 0.975).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        f"{BOSTON} --model multilevel",
        f'fit nc_sids.csv --formula "{SIDS}" --family poisson --model car --weights nc_sids.gal',
    ],
)
def test_a_posterior_saves_with_or_without_its_log_likelihood(run, monkeypatch, line):
    flags = "--sample --draws 100 --chains 2 --seed 1 --save m.nc --report m.html --output u.csv"
    found = run(f"{line} {flags} --no-diagnostics --json").json
    model, posterior = bp.load("m.nc")
    assert float(posterior["posterior"]["beta"][..., 0].mean()) == pytest.approx(
        found["params"]["Intercept"]
    )
    monkeypatch.setattr(posteriors, "STORED_VALUES", 100)
    model.save(posterior, "lazy.nc")
    terms = bp.load("lazy.nc")[1]["log_likelihood"]["y"]
    assert not terms.variable._in_memory
    xr.testing.assert_allclose(terms, posterior["log_likelihood"]["y"])
