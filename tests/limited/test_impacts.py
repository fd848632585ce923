"""Impacts on the response's scale, against differences of a dense expected response."""

import numpy as np
import pytest
from scipy import stats

import bayespar as bp
from tests.limited.twin import (
    DEPENDENCES,
    RESPONSES,
    Twin,
    model_of,
    row_standardised,
    town,
    values_for,
)


def expected(family, dependence, params, data):
    twin = Twin(data, row_standardised(town()[1]), dependence, params)
    mean, z = twin.mean, twin.mean / twin.sd
    if family == "student":
        return mean
    return (
        stats.norm.cdf(z)
        if family == "probit"
        else mean * stats.norm.cdf(z) + twin.sd * stats.norm.pdf(z)
    )


def differences(family, dependence, params):
    data, step = town()[0], 1e-5

    def slopes(moved):
        low, high = (
            expected(family, dependence, params, data.assign(x=data["x"] + h * moved))
            for h in (-step, step)
        )
        return np.asarray(high - low) / (2 * step)

    return [np.mean([slopes(row)[i] for i, row in enumerate(np.eye(len(data)))]), slopes(1).mean()]


@pytest.mark.parametrize("dependence", DEPENDENCES)
@pytest.mark.parametrize("family", RESPONSES)
def test_they_are_the_differences_of_the_expected_response(family, dependence):
    model = model_of(family, dependence, durbin=True)
    found = model.impacts(params := values_for(model), by="variable").loc["x", ["direct", "total"]]
    assert list(found) == pytest.approx(differences(family, dependence, params), rel=1e-6)


def test_a_contrast_is_the_difference_of_two_probabilities():
    data, weights = town()
    model = bp.SpatialLag(
        "chosen ~ high", data.assign(high=data["x"] > 0), weights, family="probit"
    )
    spread = np.linalg.inv(np.eye(len(data)) - 0.5 * weights.scaled().toarray())
    low, high = (
        stats.norm.cdf(eta * spread.sum(axis=1) / np.linalg.norm(spread, axis=1))
        for eta in (-0.3, 0.4)
    )
    table = model.impacts({"Intercept": -0.3, "high": 0.7, "rho": 0.5}, by="variable")
    assert table["total"].iloc[0] == pytest.approx((high - low).mean())


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_a_posterior_averages_those_of_its_draws():
    model = model_of("probit", "lag")
    posterior = model.sample(40, 1, 3, False, tune=100)
    draws = np.column_stack([posterior["posterior"][name][0] for name in ("beta", "rho")])
    each = [
        model.impacts(dict(zip(["Intercept", "x", "rho"], draw, strict=True)), by="variable")
        for draw in draws
    ]
    totals, found = [own.loc["x", "total"] for own in each], model.impacts(posterior, by="variable")
    assert list(found.loc["x", ["total", "total_sd"]]) == pytest.approx(
        [np.mean(totals), np.std(totals)], rel=1e-3
    )
    assert "latent" in model.impacts(posterior).columns.name


@pytest.mark.parametrize(("family", "shown"), [("probit", lambda z: 1.0), ("tobit", lambda z: z)])
def test_the_expected_response_is_its_integral_far_into_the_tails(family, shown):
    mean, sd = np.array([-9.0, -1.0, 0.0, 0.4, 6.0]), np.array([1.5, 0.7, 1.0, 2.0, 1.2])
    each = zip(mean, sd, strict=True)
    integrals = [stats.norm(m, s).expect(shown, lb=0, ub=30, epsabs=0) for m, s in each]
    assert model_of(family, "lag")._spec.family.expected(mean, sd) == pytest.approx(
        integrals, 1e-7, 0
    )
