"""Estimates against other software and against the papers."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests import dense
from tests.dense import COLUMBUS

LOG_CRIME = "log(CRIME) ~ INC + HOVAL"
TURNOUT = "ln_turnout ~ ln_pop + ln_education + ln_houses + ln_income"


def columbus(name, k=None, **options):
    data, weights = bp.datasets.columbus()
    weights = bp.Weights.knn(data[["X", "Y"]], k) if k else weights
    return dense.model(name, COLUMBUS, data, weights, **options)


def columbus47(name, **options):
    data, weights = bp.datasets.columbus()
    data = data.drop([4, 17])
    return dense.model(name, LOG_CRIME, data, weights.subset(data.index), **options)


def wheat(name, **options):
    data, weights = bp.datasets.wheat()
    return dense.model(name, "yield ~ 1", data.assign(X=data.lon, Y=data.lat), weights, **options)


ENTRIES = {
    "columbus_lag": lambda: columbus("SpatialLag"),
    "columbus_error": lambda: columbus("SpatialError"),
    "columbus_lag_durbin": lambda: columbus("SpatialLag", durbin=True),
    "columbus_error_durbin": lambda: columbus("SpatialError", durbin=True),
    "columbus_sac": lambda: columbus("SAC"),
    "columbus_sma": lambda: columbus("SMA"),
    "columbus_car": lambda: columbus("CAR"),
    "columbus_car_binary": lambda: columbus("CAR", scale="none"),
    "columbus_lag_knn1": lambda: columbus("SpatialLag", k=1),
    "columbus_lag_knn2": lambda: columbus("SpatialLag", k=2),
    "columbus_lag_knn3": lambda: columbus("SpatialLag", k=3),
    "columbus_dcar": lambda: columbus("DCAR"),
    "columbus47_log_car": lambda: columbus47("CAR"),
    "columbus47_log_dcar": lambda: columbus47("DCAR"),
    "wheat_car": lambda: wheat("CAR"),
    "wheat_dcar": lambda: wheat("DCAR"),
    "used_cars_error": lambda: bp.SpatialError("price ~ tax_charges", *bp.datasets.used_cars()),
}


def assert_close(found, expected, rel):
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=rel)


def assert_entry(model, entry):
    fit = model.fit()
    assert fit.converged
    assert list(fit.params.index) == list(entry["params"])
    assert_close(fit.params, entry["params"], 1e-6)
    assert fit.llf == pytest.approx(entry["llf"], rel=1e-8)
    if "bse_observed" in entry:
        assert_close(fit.bse, entry["bse_observed"], 1e-4)
    if "bse_expected" in entry:
        assert_close(model.fit(cov="expected").bse, entry["bse_expected"], 1e-6)
    return fit


@pytest.mark.filterwarnings("ignore:.*lies against the bound")
@pytest.mark.parametrize("name", ENTRIES)
def test_fit_matches_the_reference(name, reference):
    assert_entry(ENTRIES[name](), reference[name])


@pytest.mark.parametrize(("name", "build"), [("columbus47_log", columbus47), ("wheat", wheat)])
def test_maximum_on_the_box_is_found_and_flagged(name, build, reference):
    entry = reference[f"{name}_dcar_box"]
    with pytest.warns(bp.SpatialWarning, match="reached the bound"):
        fit = build("DCAR", region="box").fit()
    assert_close(fit.params, entry["params"], 1e-6)
    assert fit.llf == pytest.approx(entry["llf"], rel=1e-7)
    assert list(fit.bse.isna()) == [value == 0.9999999 for value in entry["params"].values()]
    assert "reached the bound" in str(fit.summary())


@pytest.mark.slow
def test_pace_and_barry_table_1_on_the_sparse_path(shared, reference):
    data = pd.read_csv(shared / "data" / "counties.csv")
    nearest = bp.Weights.knn(data[["lon", "lat"]], 8, geographic=False)
    model = bp.SpatialError(TURNOUT, data, nearest)
    fit = assert_entry(model, reference["counties_error_knn8"])
    assert "sparse LU" in str(fit.summary())
    assert list(fit.params.round(4))[:6] == [0.5178, -0.7710, 0.2598, 0.4495, 0.0129, 0.7583]
    squares, n = (fit.resid**2).sum(), len(data)
    assert squares == pytest.approx(34.4415, abs=1e-4)
    assert fit.resid.abs().median() == pytest.approx(0.0594, abs=1e-4)
    # Their log-likelihood is logdet - n/2 log(SSE).
    assert fit.llf + n / 2 * (np.log(2 * np.pi / n) + 1) == pytest.approx(-5646.48, abs=0.005)


@pytest.mark.parametrize(
    ("y", "links", "expected"),
    [
        (
            [
                59.93222,
                26.69796,
                26.75263,
                57.67429,
                55.32099,
                44.72922,
                45.65528,
                14.19529,
                37.80421,
            ],
            bp.Weights.grid(3, 3).sparse,
            [40.55963401, 0.01016997, 223.6851, -37.1167],
        ),
        (
            [
                99.51419,
                13.73728,
                33.76472,
                72.56716,
                56.00784,
                45.92709,
                47.57752,
                98.8812,
                97.98247,
            ],
            np.eye(9)[[1, 2, 0, 4, 3, 6, 5, 8, 7]],
            [55.839387, 0.112031, 840.2853, -43.11158],
        ),
    ],
    ids=["real eigenvalues", "complex eigenvalues"],
)
def test_tonmoy_examples(y, links, expected):
    fit = bp.SpatialLag("y ~ 1", pd.DataFrame({"y": y}), links).fit()
    assert [*fit.params, fit.llf] == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("k", "estimates", "errors"),
    [
        (
            None,
            [45.080, -1.032, -0.266, 0.431, 95.495, -182.390, 374.780],
            [7.1773, 0.3051, 0.0885, 0.1177],
        ),
        (
            1,
            [50.539, -1.158, -0.282, 0.306, 93.644, -182.124, 374.248],
            [5.6959, 0.2885, 0.0875, 0.0833],
        ),
        (
            2,
            [41.192, -0.924, -0.260, 0.453, 81.885, -179.407, 368.814],
            [6.2953, 0.2803, 0.0820, 0.0976],
        ),
        (
            3,
            [42.040, -0.941, -0.266, 0.443, 86.261, -180.065, 370.130],
            [6.6462, 0.2884, 0.0841, 0.1058],
        ),
    ],
)
def test_tonmoy_tables_3_4_and_3_6(k, estimates, errors):
    fit = columbus("SpatialLag", k=k).fit(cov="expected")
    assert [*fit.params, fit.llf, fit.aic] == pytest.approx(estimates, abs=1e-3)
    assert list(fit.bse[:4]) == pytest.approx(errors, abs=5e-5)


def test_kyung_and_ghosh_table_4():
    data, _ = bp.datasets.columbus()
    data[["HOVAL", "INC"]] -= data[["HOVAL", "INC"]].mean()
    fit = bp.OLS("log(CRIME) ~ HOVAL + INC", data.drop([4, 17])).fit()
    # Their variance divides by n - k, and ours by n.
    unbiased = np.sqrt(47 / 44)
    assert list(fit.params[:3]) == pytest.approx([3.486, -0.003, -0.066], abs=5e-4)
    assert list(fit.bse[:3] * unbiased) == pytest.approx([0.040, 0.003, 0.009], abs=5e-4)
    assert list(fit.tvalues[:3] / unbiased) == pytest.approx([88.098, -1.010, -7.463], abs=5e-4)
    assert np.sqrt(fit.params["sigma2"]) * unbiased == pytest.approx(0.270, abs=5e-4)
