"""Where spatialreg 1.4.3 and spdep 1.4.2 give other numbers, ours follow the definitions."""

import numpy as np
import pytest

import bayespar as bp
from tests import dense
from tests.studies import breusch_pagan


def columbus():
    data, weights = bp.datasets.columbus()
    links = bp.OLS(dense.COLUMBUS, data, weights).weights.sparse.toarray()
    return data, weights, links, np.column_stack([np.ones(49), data[["INC", "HOVAL"]]])


def test_breusch_pagan_after_an_error_model_uses_the_terms_as_given():
    data, weights, links, x = columbus()
    model = bp.SpatialError(dense.COLUMBUS, data, weights)
    fit = model.fit()
    a = np.eye(49) - fit.params["rho"] * dense.standardise(links)
    innovations = a @ (data["CRIME"].to_numpy() - x @ fit.params.to_numpy()[:3])
    raw, filtered = (breusch_pagan.koenker(innovations, z[:, 1:]) for z in (x, a @ x))
    assert model.diagnostics(fit).loc["Breusch-Pagan", "statistic"] == pytest.approx(raw)
    assert filtered == pytest.approx(9.52926, rel=1e-5)  # bptest.Sarlm


@pytest.mark.slow
def test_breusch_pagan_on_the_terms_holds_its_size_and_has_more_power():
    size = breusch_pagan.rejections("North Carolina, 100", 0.8, "equal", 1000, 0)[0]
    assert size == pytest.approx(0.05, abs=3.5 * np.sqrt(0.05 * 0.95 / 1000))
    raw, filtered = breusch_pagan.rejections("North Carolina, 100", 0.8, "follow x", 500, 1)
    assert raw > filtered


def weighted_error_model(links, x, case_weights):
    def moments(p):
        spread = np.linalg.inv(np.eye(49) - p[4] * dense.standardise(links))
        return x @ p[:3], p[3] * (spread / case_weights.to_numpy()) @ spread.T

    return moments


def test_lm_error_with_case_weights_is_the_dense_score_test():
    data, weights, links, x = columbus()
    model = bp.OLS(dense.COLUMBUS, data, weights, case_weights="INC")
    fit, moments = model.fit(), weighted_error_model(links, x, data["INC"])
    wanted = dense.score_test(data["CRIME"].to_numpy(), moments, np.append(fit.params, 0))
    assert model.diagnostics(fit).loc["LM error", "statistic"] == pytest.approx(wanted, rel=1e-5)


def test_expected_error_of_rho_with_case_weights_is_from_the_dense_information():
    data, weights, links, x = columbus()
    fit = bp.SpatialError(dense.COLUMBUS, data, weights, case_weights="INC").fit("expected")
    moments = weighted_error_model(links, x, data["INC"])
    point = fit.params[["Intercept", "INC", "HOVAL", "sigma2", "rho"]].to_numpy()
    slopes = [
        np.linalg.solve(moments(point)[1], moments(point + h)[1] - moments(point - h)[1]) / 2e-6
        for h in 1e-6 * np.eye(5)[3:]
    ]
    information = [[np.trace(a @ b) / 2 for a in slopes] for b in slopes]
    assert fit.bse["rho"] == pytest.approx(np.linalg.inv(information)[1, 1] ** 0.5, rel=1e-5)


def test_total_impacts_do_not_assume_that_rows_sum_to_one():
    data, weights, links, _ = columbus()
    fit = bp.SpatialLag(dense.COLUMBUS, data, weights, scale="none").fit()
    multiplier = np.linalg.inv(np.eye(49) - fit.params["rho"] * links).sum() / 49
    assert fit.impacts().loc["INC", "total"] == pytest.approx(fit.params["INC"] * multiplier)
