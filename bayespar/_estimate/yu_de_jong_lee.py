"""Yu, de Jong and Lee: a dynamic panel's direct estimate, less its bias of order 1 / T."""

from dataclasses import replace

import numpy as np

from bayespar._design.absorbed import Absorbed
from bayespar._errors import InputError
from bayespar._estimate.estimator import verified_maximum
from bayespar._estimate.information import expected_covariance
from bayespar._estimate.maximise import Maximum
from bayespar._likelihood import likelihood_of
from bayespar._spec.dynamics import STABLE
from bayespar._spec.spec import Spec


def with_direct_units(spec: Spec) -> Spec:
    """The model with a dummy for each unit. Time effects are still taken out by contrasts."""
    assert spec.absorbed is not None
    each = [c._replace(removal="direct") if c.role == "unit" else c for c in spec.absorbed.classes]
    return spec.with_absorbed(Absorbed(tuple(sorted(each, key=lambda c: c.removal == "direct"))))


def corrected_maximum(spec: Spec) -> Maximum:
    """The estimate plus V b, where V is its expected covariance and b is minus the mean score.

    `spec` has direct unit effects. With L = ((1 - tau) I - (rho + eta) W)^-1 and G = W A^-1, b is
    tr L for tau, tr W L for eta, tr(G (tau I + eta W) L + G) for rho, and N / (2 sigma2).
    """
    found, dynamics = verified_maximum(likelihood_of(spec), {}), spec.dynamics
    assert dynamics is not None
    rho, tau, eta = point = dynamics.point(found.params)
    if (root := dynamics.largest_root(point)) >= STABLE:
        raise InputError(
            f"Yu, de Jong and Lee's correction is for a stable system, and the largest root is "
            f"{root:.4f} before it. Add time effects or a trend, or model the differences."
        )
    dynamics.verify(point)
    spectrum, drift = dynamics.spectrum(contrasts=True), np.zeros(len(found.params))
    omega = spectrum.nodes[:, 0]
    slopes = np.stack([omega * (tau + eta * omega) / (1 - rho * omega), omega**0, omega])
    traces = (slopes / (1 - tau - (rho + eta) * omega) @ spectrum.weights).real
    drift[dynamics.positions] = traces[int(not dynamics.has_rho) :][: len(dynamics.positions)]
    _, theta, sigma2 = spec.split(found.params)
    drift[spec.spatial] -= spec.dependence.log_jacobian_derivatives(theta)[0] / dynamics.periods
    drift[-1] = spectrum.weights.sum() / (2 * sigma2)
    params = found.params + expected_covariance(spec, found.params, found.invalid)[0] @ drift
    spec.require_valid(params)
    spec.verify(params[None])
    return replace(found, params=params, llf=np.nan)
