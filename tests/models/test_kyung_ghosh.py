"""Tables 5 and 6 of Kyung and Ghosh, on the bundled Columbus data."""

import numpy as np
import pytest

import bayespar as bp

FORMULA = "log(CRIME) ~ HOVAL + INC"


def models(misaligned):
    data, weights = bp.datasets.columbus()
    data[["HOVAL", "INC"]] -= data[["HOVAL", "INC"]].mean()
    if misaligned:
        order = data["POLYID"].to_numpy() - 1
        weights = bp.Weights(weights.sparse[order][:, order], ids=data.index)
    data = data.drop([4, 17])
    weights = weights.subset(data.index)
    return {
        "OLS": bp.OLS(FORMULA, data),
        "CAR": bp.CAR(FORMULA, data, weights),
        "DCAR": bp.DCAR(FORMULA, data, weights, region="box"),
    }


@pytest.mark.parametrize(
    ("name", "estimates", "errors", "criteria"),
    [
        (
            "CAR",
            [3.488, -0.002, -0.070, -0.456, 0.336],
            [0.034, 0.003, 0.009, 0.493, 0.071],
            [28.068, 37.319],
        ),
        (
            "DCAR",
            [3.489, -0.002, -0.073, -0.095, -0.896, 0.320],
            [0.033, 0.003, 0.009, 0.607, 0.566, 0.069],
            [29.095, 40.196],
        ),
    ],
)
def test_table_5_follows_from_misaligned_weights(name, estimates, errors, criteria):
    fit = models(misaligned=True)[name].fit()
    # Every figure rounds to theirs but two of DCAR's: -0.8967, and sigma2's error of 0.06952.
    allowed = np.where(fit.params.index == "delta[90-180]", 1e-3, 5e-4)
    np.testing.assert_array_less(np.abs(fit.params - estimates), allowed)
    allowed = np.where((fit.params.index == "sigma2") & (name == "DCAR"), 1e-3, 5e-4)
    np.testing.assert_array_less(np.abs(fit.bse - errors), allowed)
    assert [fit.aic, fit.bic] == pytest.approx(criteria, abs=5e-4)


def test_weights_matched_by_id_reverse_the_sign_of_table_5():
    fit = models(misaligned=False)["CAR"].fit()
    assert fit.params["rho"] == pytest.approx(0.974, abs=5e-4)
    assert fit.aic < 28.068 - 30


def refitted_errors(named):
    units = named["CAR"].weights.ids.to_series()
    return bp.cross_validate(named, blocks=units, progressbar=False).scores["rmse"] ** 2


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_table_6_is_leave_one_out_with_refitting():
    named = models(misaligned=False)
    errors = refitted_errors(named)
    assert errors["OLS"] == pytest.approx(0.080, abs=5e-4)
    data = bp.datasets.columbus()[0].drop([4, 17])
    x, y = np.column_stack([np.ones(47), data[["HOVAL", "INC"]]]), np.log(data["CRIME"])
    hat = x @ np.linalg.pinv(x)
    assert errors["OLS"] == pytest.approx(np.mean(((y - hat @ y) / (1 - np.diag(hat))) ** 2))
    # These two are close to theirs and not equal; without refitting they are twice as far or more.
    for name, printed in {"CAR": 0.036, "DCAR": 0.037}.items():
        unrefitted = named[name].fit().predict().attrs["mspe"]
        assert errors[name] == pytest.approx(printed, rel=0.1)
        assert abs(unrefitted - printed) > 2 * abs(errors[name] - printed)


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_the_weights_that_give_table_5_do_not_give_table_6():
    assert (refitted_errors(models(misaligned=True))[["CAR", "DCAR"]] > 2 * 0.037).all()
