"""The expected response of a probit or a tobit, whose latent response is z_i ~ N(m_i, s_i^2):

    m = A^-1 (offset + X beta),    s^2 = sigma2 diag (A' Q A)^-1.

A probit has E[y] = Phi(m / s), with sigma2 = 1. A tobit has E[y] = m Phi(m / s) + s phi(m / s).
A term moves m and not s, so its effects are `response_slope` times those on m.
"""

import numpy as np

from bayespar._likelihood.filters import unit_variances
from bayespar._spec.families import Limited
from bayespar._spec.spec import Spec


def _family(spec: Spec) -> Limited:
    assert isinstance(spec.family, Limited)
    return spec.family


def latent_mean(spec: Spec, params: np.ndarray) -> np.ndarray:
    """m, at one vector of parameters."""
    return spec.dependence.spread(params[spec.spatial], spec.trend(params))


def latent_sd(spec: Spec, params: np.ndarray) -> np.ndarray:
    """s, at one vector of parameters."""
    variances = unit_variances(spec.dependence, params[spec.spatial])
    return np.sqrt(_family(spec).sigma2(params) * variances)


def expected_response(spec: Spec, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E[y], given m and s."""
    return _family(spec).expected(mean, sd)


def response_slope(spec: Spec, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """dE[y] / dm, given m and s."""
    return _family(spec).slope(mean, sd)
