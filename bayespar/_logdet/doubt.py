"""How far a fitted log-determinant may be wrong where nothing has verified it."""

import numpy as np

from .belief import features
from .fitted import Fitted
from .spectrum import Determinant


def doubt(determinant: Determinant, point: np.ndarray) -> float:
    """An estimate of |error of f| at one point (K,), which costs no factorisation.

    It is three standard deviations of the fit, widened if exact values have surprised it.
    """
    if not isinstance(determinant, Fitted):
        return 0.0
    if determinant.values is None:
        return 3 * determinant._standard_error(point[None])
    belief = determinant._belief
    spread = float(belief.doubt(features(point[None], belief.nodes))[0])
    return 3 * max(1.0, *determinant._surprises[-4:]) * spread
