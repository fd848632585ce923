"""The expected response of a probit or tobit, against dense algebra and numerical integrals."""

import numpy as np
import pytest
from scipy import stats

from bayespar._analysis import response_scale
from tests.limited.twin import DEPENDENCES, model_of, town, twin_of, values_for


@pytest.mark.parametrize("dependence", DEPENDENCES)
@pytest.mark.parametrize("family", ["probit", "tobit"])
def test_the_latent_moments_are_those_of_the_dense_inverse(family, dependence):
    weighted = {"case_weights": town()[0]["size"].to_numpy()} if family == "tobit" else {}
    model = model_of(family, dependence, durbin=True, **weighted)
    twin, params = twin_of(dependence, given := values_for(model), **weighted), [*given.values()]
    np.testing.assert_allclose(response_scale.latent_mean(model._spec, np.array(params)), twin.mean)
    np.testing.assert_allclose(response_scale.latent_sd(model._spec, np.array(params)), twin.sd)


@pytest.mark.parametrize(("family", "shown"), [("probit", lambda z: 1.0), ("tobit", lambda z: z)])
def test_the_expected_response_and_its_slope(family, shown):
    spec, mean = model_of(family, "lag")._spec, np.array([-9.0, -1.0, 0.0, 0.4, 6.0])
    sd = np.array([1.5, 0.7, 1.0, 2.0, 1.2])
    found = response_scale.expected_response(spec, mean, sd)
    each = zip(mean, sd, strict=True)
    expected = [stats.norm(m, s).expect(shown, lb=0, ub=30, epsabs=0) for m, s in each]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    up, down = (response_scale.expected_response(spec, mean + h, sd) for h in (1e-4, -1e-4))
    slope = response_scale.response_slope(spec, mean, sd)
    np.testing.assert_allclose(slope, (up - down) / 2e-4, rtol=1e-5)
