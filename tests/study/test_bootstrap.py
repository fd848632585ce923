import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from tests import dense


@pytest.fixture(scope="module")
def small():
    """Least squares on 12 units, whose sampling distributions are known exactly."""
    fit = bp.OLS("y ~ x", dense.random_map(12)[0]).fit()
    return fit, bp.bootstrap(fit, 999, random_seed=1, progressbar=False)


@pytest.mark.slow
def test_bias_and_standard_errors_are_those_of_theory(small):
    fit, found = small
    sigma2 = fit.params["sigma2"]
    spread = sigma2 * np.sqrt(2 * 10) / 12
    assert list(found.bse) == pytest.approx([*fit.bse[:2], spread], rel=0.11)
    assert found.bias["sigma2"] == pytest.approx(-sigma2 * 2 / 12, abs=4 * spread / np.sqrt(999))
    assert np.diag(found.cov_params()) == pytest.approx(found.bse.to_numpy() ** 2)


@pytest.mark.parametrize("method", ["percentile", "basic", "studentized"])
def test_each_interval_ends_at_the_quantiles_of_theory(small, method):
    fit, found = small
    ratio = found.conf_int(0.2, method).loc["sigma2"].to_numpy() / fit.params["sigma2"]
    # 12 t* / t is chi-squared, and studentizing gives the textbook's exact interval.
    ends = {"percentile": ratio, "basic": 2 - ratio[::-1], "studentized": 1 / ratio[::-1]}[method]
    assert stats.chi2(10).cdf(12 * ends) == pytest.approx([0.1, 0.9], abs=4 * 0.3 / np.sqrt(999))


def test_the_summary_says_how_it_was_made(small):
    text = repr(small[1])
    assert "999, of which 0 failed" in text
    assert f"{small[1].bse['x']:.4f}" in text


def test_too_few_replications_for_the_level_are_said_aloud(small):
    with pytest.warns(bp.SpatialWarning, match="at least 1999"):
        small[1].conf_int(0.001)


def test_responses_are_fitted_as_the_data_were(tmp_path):
    fit = bp.SpatialLag("y ~ x", *dense.grid_b()).fit(cov="expected")
    found = bp.bootstrap(fit, 4, random_seed=2, checkpoint=tmp_path / "file")
    models = {"SpatialLag": (fit.model, {"cov": "expected"})}
    expected = bp.Study(fit.model, fit, models, 4, random_seed=2).run()
    pd.testing.assert_frame_equal(found.study.estimates, expected.estimates)
    assert found.draws.equals(bp.bootstrap(fit, 4, checkpoint=tmp_path / "file").draws)


def test_an_estimate_on_a_bound_is_doubted():
    data, weights = dense.grid_b()
    model = dense.model(
        "DCAR", "y ~ 1", data.assign(y=data["Y"] + data["x"] / 9), weights, region="box"
    )
    with pytest.warns(bp.SpatialWarning, match="bound"):
        fit = model.fit()
    with pytest.warns(bp.SpatialWarning, match="not reliable for delta"):
        found = bp.bootstrap(fit, 9, random_seed=3)
    with pytest.warns(bp.SpatialWarning, match="no standard error"):
        assert found.conf_int(0.5, "studentized").loc[fit.bse.isna()].isna().all(axis=None)


def test_bad_arguments_are_refused(small):
    fit, found = small
    for call in (
        lambda: bp.bootstrap(fit.model),
        lambda: bp.bootstrap(fit, 1),
        lambda: found.conf_int(95),
        lambda: found.conf_int(method="bca"),
    ):
        with pytest.raises(bp.InputError):
            call()
