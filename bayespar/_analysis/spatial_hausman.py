"""Pace and LeSage's (2008) contrast of least squares with a model of dependent errors.

    d = b_OLS - b_GLS = L' y,    L = D X (X' D X)^-1 - Q X (X' Q X)^-1,    var d = sigma2 L' Q^-1 L

D holds the case weights and Q is the errors' precision. var d equals the difference of the two
estimators' covariances under the error model, but in this form it cannot be indefinite.
"""

import numpy as np
from scipy.special import chdtrc

from bayespar._analysis.panel_tests import Row
from bayespar._errors import InputError
from bayespar._spec.spec import Spec

_NULL = "least squares and the error model estimate the same coefficients"


def spatial_hausman_row(spec: Spec, params: np.ndarray) -> Row:
    """d' (var d)^-1 d, at the error model's estimates. It takes one solve for each column of X."""
    design, errors = spec.design, spec.dependence.errors
    _, theta, sigma2 = spec.split(params)
    root = np.sqrt(design.case_weights)[:, None]
    x = np.linalg.qr(root * design.x).Q / root
    weighted = errors.precision_times(theta, x)
    # In these coordinates b_GLS has the covariance sigma2 I.
    factor = np.linalg.cholesky(x.T @ weighted)
    contrast = root**2 * x @ factor - np.linalg.solve(factor, weighted.T).T
    gaps = contrast.T @ (design.y - spec.trend(params))
    losses, axes = np.linalg.eigh(contrast.T @ errors.covariance_times(theta, contrast))
    # The two estimators agree exactly along any eigenvector of Q that lies in the span of X.
    if not (kept := losses > max(1e-12 * losses[-1], 1e-20)).any():
        raise InputError(
            "The two estimators are the same for these terms and weights, so there is nothing to "
            "contrast. Add terms, or leave the spatial parameter free."
        )
    statistic = float(np.sum((gaps @ axes)[kept] ** 2 / losses[kept]) / sigma2)
    return statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic)), _NULL
