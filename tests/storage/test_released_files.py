"""Stored results open whole, and give the answers that they gave when they were saved."""

import json

import numpy as np
import pytest
import xarray as xr

import bayespar as bp
from bayespar._errors import collecting_warnings
from tests.fields import twin
from tests.panels import twin as panels
from tests.storage import later_parts
from tests.storage.released import FILES, MODELS
from tests.terms.twin import CASES


@pytest.mark.parametrize("name", MODELS)
def test_a_released_posterior_loads_refits_and_predicts(name, tmp_path):
    said, path = json.loads((FILES / "released.json").read_text())[name], f"{name}-posterior-v1.nc"
    model, posterior = bp.load(FILES / path)
    with xr.open_datatree(FILES / path) as stored:
        for group in ("posterior", "log_likelihood", "sample_stats", "observed_data"):
            for variable, values in stored[group].data_vars.items():
                assert posterior[group][variable].equals(values)
    rows = MODELS[name]()[1][:3].assign(TOWNNO=[1, 2, 999], band=[1, 2, 3])
    with collecting_warnings():
        assert model.fit().llf == pytest.approx(said["llf"], abs=1e-5)
        mode = model.fit(method="map")
    assert mode.params.to_dict() == pytest.approx(said["mode"], rel=1e-3, abs=1e-6)
    predictions = model.predict(posterior, rows)[["mean", "sd"]].to_numpy()
    assert predictions == pytest.approx(np.array(said["predictions"]), rel=1e-6)
    effects = model.group_effects(posterior)[:4].to_numpy()
    assert effects == pytest.approx(np.array(said["effects"]), rel=1e-6)
    model.save(posterior, tmp_path / "again.nc")
    assert bp.load(tmp_path / "again.nc")[1]["posterior"].equals(posterior["posterior"])


def test_fields_of_version_two_open():
    fit = bp.load(FILES / "fields-fit-v2.nc")
    dense = twin.CASES["censored, inflated and dispersed"].log_likelihood(fit.params)
    assert (fit.llf, fit.model.fit().llf) == pytest.approx((dense, dense))
    model, posterior = bp.load(FILES / "fields-posterior-v2.nc")
    assert repr(model.priors["rho[bym2(area)]"]) == "PC(u=0.5, alpha=0.6)"
    table, stored = model.term_effects(posterior, "bym2(area)"), posterior["posterior"]
    gaps = stored["bym2(area)"].mean(("chain", "draw")).to_numpy() - table["mean"]
    assert (gaps.abs() < 4 * table["sd"] / 20**0.5).all()


def test_panels_of_version_two_open():
    fit = bp.load(FILES / "panel-fit-v2.nc")
    dense = panels.CASES["unbalanced random dcar"].llf(fit.params)
    assert (fit.llf, fit.model.fit().llf) == pytest.approx((dense, dense))
    model, posterior = bp.load(FILES / "panel-posterior-v2.nc")
    fresh = panels.Case(panels.LAG | {"effects": "twoway", "dynamic": True}).model()
    assert model.fit().llf == pytest.approx(fresh.fit().llf)
    assert model.impacts(posterior, horizon=3).equals(fresh.impacts(posterior, horizon=3))


def test_files_of_version_two_open():
    """`tests/storage/version_two.py` wrote them."""
    fit = bp.load(FILES / "terms-fit-v2.nc")
    assert (fit.method, fit.params["rho[ar1(t)]"]) == ("reml", 0.5)
    assert fit.llf == pytest.approx(CASES["sar and series"].restricted(fit.params))
    assert fit.model.fit(method="reml", fixed={"rho[ar1(t)]": 0.5}).llf == pytest.approx(fit.llf)
    model, posterior = bp.load(FILES / "terms-posterior-v2.nc")
    assert repr(model.priors["x"]) == "Logistic(mu=0, s=2)"
    field = posterior["posterior"]["dcar(area)"].mean(("chain", "draw")).to_numpy()
    assert model.term_effects(posterior, "dcar(area)")["mean"].to_numpy() == pytest.approx(field)
    fit = model.fit()
    assert fit.llf == pytest.approx(CASES["Poisson dcar"].log_likelihood(fit.params))


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
@pytest.mark.parametrize("name", ["several", "moments", "smooth", "student"])
def test_later_parts_of_version_two_open(name):
    saved, fresh = bp.load(FILES / f"{name}-fit-v2.nc"), later_parts.fits()[name]()
    again = saved.model.fit(saved.cov_type, method=saved.method)
    for fit in (saved, again):
        assert fit.params.to_dict() == pytest.approx(fresh.params.to_dict(), rel=1e-4)
    assert saved.impacts().to_numpy() == pytest.approx(fresh.impacts().to_numpy(), rel=1e-3)
