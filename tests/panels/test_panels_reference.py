"""Munnell's production and Baltagi and Levin's cigarettes, against independent values."""

import json

import numpy as np
import pandas as pd
import pytest

import bayespar as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
NAMES = {"tau": "rho_time", "eta": "rho_space_time"}
FORMULAS = {"produc": "lgsp ~ lpcap + lpc + lemp + unemp", "cigar": "logc ~ logp + logy"}
COLUMNS = {"unit": ["state"], "time": ["year"], "twoway": ["state", "year"]}
HORIZONS = {"impacts": "short", "impacts_short_run": "short", "impacts_long_run": "long"}


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "panels" / "reference.json").read_text())


def model(shared, key):
    stem, *words = key.split("_")
    data = pd.read_csv(shared / "panels" / f"{stem}.csv").sample(frac=1, random_state=1)
    effects = next((w for w in ("kkp", "random", *COLUMNS) if w in words), None)
    options = {"effects": effects, "durbin": "durbin" in words, "dynamic": "dynamic" in words}
    if "direct" in words:
        options |= {"effects": None, "absorb": COLUMNS[effects]}
    elif "dynamic" in words and words[-1] not in ("corrected", "adjusted"):
        options |= {"effects": "time" if effects == "twoway" else None, "absorb": "state"}
    if "unbalanced" in words:
        data, options["missing"] = data[data["present"] == 1], "drop"
    if "missing" in words:
        data["lgsp"], options["missing"] = data["lgsp"].where(data["present"] == 1), "integrate"
    kind = bp.SpatialError if "error" in words else bp.SpatialLag
    weights = bp.Weights.read(shared / "panels" / f"{stem}.gal")
    return kind(FORMULAS[stem], data, weights, id="state", time="year", **options)


def assert_close(found, expected, tolerance=1e-6):
    expected = pd.Series(expected).rename(NAMES)
    np.testing.assert_allclose(found[expected.index].astype(float), expected, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("stem", ["produc", "cigar"])
def test_every_fit(shared, reference, stem):
    entries = {k: v for k, v in reference.items() if k.startswith(stem) and "params" in v}
    assert len(entries) == {"produc": 28, "cigar": 9}[stem]
    for key, entry in entries.items():
        own, corrected = model(shared, key), key.endswith("corrected")
        fit = own.fit(method="yu-de-jong-lee" if corrected else "ml")
        assert_close(fit.params, entry["params"])
        assert fit.nobs == entry.get("nobs", fit.nobs), key
        if not corrected:
            assert fit.llf == pytest.approx(entry.get("llf", entry.get("objective")), abs=1e-5)
        if "bse_observed" in entry:
            assert_close(fit.bse, entry["bse_observed"], 1e-4)
        if "bse_expected" in entry:
            assert_close((fit if corrected else own.fit("expected")).bse, entry["bse_expected"])
        for name in HORIZONS.keys() & entry.keys():
            for kind, values in entry[name].items():
                assert_close(fit.impacts(horizon=HORIZONS[name])[kind], values)
        if "largest_root" in entry and "twoway" not in key:
            assert f"{entry['largest_root']:.4f}" in repr(fit)


def test_a_corrected_system_that_is_not_stable_has_no_long_run(shared):
    with pytest.warns(bp.SpatialWarning, match="not stable"):
        fit = model(shared, "cigar_dynamic_unit_durbin_corrected").fit(method="yu-de-jong-lee")
    with pytest.raises(bp.InputError, match="not stable"):
        fit.impacts(horizon="long")


@pytest.mark.parametrize("form", ["baltagi", "kkp"])
@pytest.mark.parametrize("way", ["direct", "leeyu"])
def test_hausman_with_spatial_errors(shared, reference, form, way):
    keys = f"produc_unit_error_{way}", f"produc_random_error_{form}"
    found = bp.hausman(*(model(shared, key).fit() for key in keys))
    expected = reference[f"produc_hausman_error_{form}_{way}"]["statistics"]
    assert_close(found, {"statistic": expected["chi2"], "pvalue": expected["pvalue"]}, 1e-5)


def test_the_table_of_tests(shared, reference):
    with pytest.warns(bp.SpatialWarning, match="not chi-squared"):
        found = model(shared, "produc_unit_lag_leeyu").panel_tests()["statistic"]
    expected = {k.replace("_", " "): v for k, v in reference["produc_bsk"]["statistics"].items()}
    expected["Hausman"] = reference["produc_hausman_lag"]["statistics"]["chi2"]
    assert_close(found, expected, 1e-5)
