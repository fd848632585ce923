"""A saved result does what the original did, and a bad file says what is wrong with it."""

import json
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayespar as bp
from bayespar._estimate import posterior as posteriors
from bayespar._storage.codec import to_bytes

FORMULA = "CRIME ~ INC + HOVAL"
FILES = Path(__file__).parent / "files"


@pytest.fixture(scope="module")
def columbus():
    return bp.datasets.columbus()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.nc"


@pytest.fixture
def saved(columbus, path):
    bp.SpatialLag(FORMULA, *columbus).fit().save(path)
    return path


def rewrite(path, change):
    with xr.open_datatree(path) as opened:
        tree = opened.load().copy()
    group = tree["bayespar"].to_dataset()
    text = change(group["manifest"].to_numpy().tobytes().decode())
    tree["bayespar"] = group.assign(manifest=("edited", to_bytes(json.loads(text))))
    tree.to_netcdf(path, engine="h5netcdf")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("OLS", {"durbin": ["INC"]}),
        ("SpatialLag", {"case_weights": "HOVAL", "priors": {"rho": bp.Prior("Flat")}}),
        ("SpatialError", {"scale": "spectral", "priors": "diffuse"}),
        ("SMA", {}),
        ("SAC", {"error_weights": bp.datasets.columbus("polygons")[1]}),
        ("CAR", {}),
        ("DCAR", {"rotation": 20}),
    ],
)
def test_a_loaded_fit_summarises_predicts_and_fits_again(columbus, path, name, options):
    data, weights = columbus
    formula = "CRIME ~ INC + poly(HOVAL, 2) + C(EW) + offset(log(X))"
    fit = getattr(bp, name)(formula, data, weights, **options).fit()
    fit.save(path)
    found, changed = bp.load(path), data.head(3).assign(HOVAL=50.0)
    assert repr(found) == repr(fit)
    assert repr(found.model.priors) == repr(fit.model.priors)
    pd.testing.assert_frame_equal(found.cov_params(), fit.cov_params(), check_exact=True)
    pd.testing.assert_frame_equal(*(f.predict(changed, kind="mean") for f in (found, fit)))
    assert found.model.fit().llf == pytest.approx(fit.llf, abs=1e-9)


def test_a_loaded_fit_predicts_new_units_beside_dropped_ones(columbus, path):
    data, weights = columbus
    old = data.head(45).assign(INC=data["INC"].mask(data.index == 7))
    with pytest.warns(bp.SpatialWarning, match="Dropped 1"):
        fit = bp.DCAR(FORMULA, old, weights.subset(old.index), missing="drop").fit()
    fit.save(path)
    pd.testing.assert_frame_equal(*(f.predict(data.tail(4), weights) for f in (bp.load(path), fit)))


def test_arviz_opens_a_saved_posterior_and_load_adds_its_model(columbus, path):
    model = bp.SpatialLag(FORMULA, *columbus)
    posterior = model.sample(200, 2, 1, method="exact")
    model.save(posterior, path)
    pd.testing.assert_frame_equal(az.summary(az.from_netcdf(path)), az.summary(posterior))
    again, found = bp.load(path)
    xr.testing.assert_identical(found, posterior)
    pd.testing.assert_frame_equal(again.impacts(found), model.impacts(posterior))
    other_weights = bp.SpatialLag(FORMULA, *bp.datasets.columbus("polygons"))
    for other in (bp.SpatialError(FORMULA, *columbus), other_weights):
        with pytest.raises(bp.InputError, match="another model"):
            other.save(posterior, path)


def test_a_large_log_likelihood_is_left_out_and_comes_back_on_demand(columbus, path, monkeypatch):
    monkeypatch.setattr(posteriors, "STORED_VALUES", 100)
    model = bp.CAR(FORMULA, *columbus)
    posterior = model.sample(50, 2, 1, method="exact").isel(draw=slice(10, None, 2))
    model.save(posterior, path)
    with h5py.File(path) as file:
        assert "log_likelihood" not in file
    terms = bp.load(path)[1]["log_likelihood"]["y"]
    assert not terms.variable._in_memory
    xr.testing.assert_allclose(terms, posterior["log_likelihood"]["y"])


def test_a_stored_formula_is_not_run(columbus, saved, tmp_path):
    witness = tmp_path / "ran.npy"
    code = f"INC + I(np.save('{witness.as_posix()}', INC) or HOVAL)"
    rewrite(saved, lambda text: text.replace("INC + HOVAL", code))
    fit = bp.load(saved)
    assert len(fit.predict()) == 49
    with pytest.raises(bp.InputError, match="formula="):
        fit.predict(columbus[0], kind="trend")
    assert not witness.exists()


def test_a_given_formula_must_reproduce_the_design(saved):
    assert bp.load(saved, formula="CRIME ~ INC + I(1 * HOVAL)").nobs == 49
    for formula in ("CRIME ~ INC + log(HOVAL)", "CRIME ~ INC", "log(CRIME) ~ INC + HOVAL"):
        with pytest.raises(bp.InputError, match="does not reproduce"):
            bp.load(saved, formula=formula)


def test_an_interrupted_save_leaves_the_old_file(saved, monkeypatch):
    def interrupted(tree, target, **_):
        target.write(b"half")
        raise KeyboardInterrupt

    before, fit = saved.read_bytes(), bp.load(saved)
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("share", [0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    whole = saved.read_bytes()
    saved.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(bp.InputError, match="truncated"):
        bp.load(saved)


def test_a_changed_bit_is_noticed(saved):
    whole = bytearray(saved.read_bytes())
    whole[whole.index(bp.load(saved).params.to_numpy().tobytes())] ^= 1
    saved.write_bytes(whole)
    with pytest.raises(bp.InputError, match="damaged"):
        bp.load(saved)


def test_a_newer_version_asks_for_an_upgrade(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["bayespar_format"] = 3
    with pytest.raises(bp.InputError, match=r"version 3.*Upgrade"):
        bp.load(saved)


def test_another_netcdf_file_is_named_as_such(path):
    xr.Dataset({"a": ("i", np.ones(2))}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bp.InputError, match="not saved by bayespar"):
        bp.load(path)


def test_a_file_can_name_only_a_model(saved):
    rewrite(saved, lambda text: text.replace('"SpatialLag"', '"read_table"'))
    with pytest.raises(bp.InputError, match="is not a model"):
        bp.load(saved)


def test_a_file_cannot_reach_other_files_or_claim_huge_arrays(saved):
    with h5py.File(saved, "r+") as file:
        file["other"] = h5py.ExternalLink("other.nc", "/")
    with pytest.raises(bp.InputError, match="other files"):
        bp.load(saved)
    with h5py.File(saved, "r+") as file:
        del file["other"]
        file.create_dataset("huge", (10**12,), "f8", chunks=(10,))
    with pytest.raises(bp.InputError, match="over the limit"):
        bp.load(saved)


def test_version_1_files_stay_readable(reference):
    fit = bp.load(FILES / "fit-v1.nc")
    assert fit.params.to_dict() == pytest.approx(reference["columbus_dcar"]["params"], rel=1e-5)
    assert fit.model.fit().llf == pytest.approx(reference["columbus_dcar"]["llf"])
    assert len(fit.predict(bp.datasets.columbus()[0], kind="trend")) == 49
    model, posterior = bp.load(FILES / "posterior-v1.nc")
    # 100 independent draws, whose mean has a standard error of 0.013.
    expected = reference["columbus_lag"]["posterior_rho_diffuse"]["mean"]
    assert float(posterior["posterior"]["rho"].mean()) == pytest.approx(expected, abs=0.05)
    assert model.impacts(posterior).loc["INC", "total"] < 0


@pytest.mark.parametrize(
    ("file", "entry", "data"),
    [
        ("multilevel-v1.nc", "boston_multilevel_sar", bp.datasets.boston),
        ("counts-v1.nc", "nc_sids_poisson_iid_laplace", bp.datasets.nc_sids),
    ],
)
def test_version_1_files_with_groups_stay_readable(reference, file, entry, data):
    fit = bp.load(FILES / file)
    for found in (fit, fit.model.fit()):
        assert found.llf == pytest.approx(reference[entry]["llf"], abs=1e-3)
    pd.testing.assert_frame_equal(fit.group_effects, fit.model.group_effects(fit), rtol=1e-5)
    assert fit.predict(data()[0][:3])["mean"].notna().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["OLS", "SMA", "SAC", "DCAR"])
def test_part_of_any_lattice_posterior_can_be_saved(columbus, path, name):
    model = getattr(bp, name)(FORMULA, *columbus)
    part = model.sample(40, 2, 1, method="exact").isel(chain=[1], draw=slice(3))
    model.save(part, path)
    xr.testing.assert_identical(bp.load(path)[1], part)
