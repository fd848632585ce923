"""The priors that spatial parameters have by default, and those that they may have."""

import numpy as np

from bayespar._priors import BOUNDED, Prior
from bayespar._structures import Dependence


def spatial_families(dependence: Dependence) -> dict[str, tuple[str, ...]]:
    """A region that is not a box can be normalised only for a uniform or a normal."""
    return {
        part.variable: ("Flat", "Normal") if part.labels and not part.box else BOUNDED
        for part, _ in dependence.parts
    }


def default_spatial_priors(dependence: Dependence) -> dict[str, Prior]:
    """Uniform wherever the model is valid."""
    found = {}
    for part, _ in dependence.parts:
        lower, upper = part.bounds[0]
        bounded = np.isfinite(upper)
        found[part.variable] = (
            Prior("Uniform", lower=lower, upper=upper) if bounded else Prior("Flat")
        )
    return found
