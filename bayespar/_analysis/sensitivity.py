"""How far a posterior rests on its priors and on its likelihood, by power-scaling."""

import numpy as np
import pandas as pd
import xarray as xr

from bayespar._analysis.uncertainty import Sampled
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.lazy import unit_blocks
from bayespar._estimate.posterior import arrays_of
from bayespar._likelihood.effects import DrawnEffects
from bayespar._spec.priors import free_variables
from bayespar._spec.terms import design_matrix


def _joint_log_likelihood(estimator: Estimator, known: Sampled) -> np.ndarray:
    """log p(y | what was drawn), at each draw."""
    spec, design = estimator.spec, estimator.spec.design
    if spec.family is None:
        spec.region.verify(known.points[:, spec.spatial])
        return np.array(list(map(LogLikelihood(estimator.likelihood), known.points)))
    drawn, total = DrawnEffects(spec, known.points, known.effects), np.zeros(len(known.points))
    z = design_matrix(spec.terms, len(design.y))
    for rows in (spec.seen[block] for block in unit_blocks(len(spec.seen), len(total))):
        eta = drawn.trend(design.x[rows], design.offset[rows]) + drawn.times(z[rows])
        y, given = design.y[rows], (spec.trials[rows], spec.dispersion(known.points)[:, None])
        total += (spec.family.constant(y, *given) + spec.family.kernel(y, eta, *given)).sum(axis=1)
    return total


def sensitivity(estimator: Estimator, posterior: xr.DataTree, known: Sampled) -> pd.DataFrame:
    """The table of `Model.sensitivity`."""
    import arviz as az

    spec, arrays = estimator.spec, arrays_of(posterior)
    shape = arrays["beta"].shape[:2]
    sigma2 = arrays["sigma2"] if spec.coefficients.conjugate else 1.0
    prior = sum(
        variable.log_density(
            arrays[variable.name].reshape(*shape, len(variable.priors)), sigma2
        ).sum(axis=2)
        for variable in free_variables(spec, estimator.priors)
    )
    likelihood = _joint_log_likelihood(estimator, known).reshape(shape)
    draws = posterior["posterior"].to_dataset()[[p.name for p in spec.parameters if p.names]]
    # ArviZ makes a dimension of its own called "component".
    groups = {
        "posterior": draws.rename({"component": "entry"} if "component" in draws.dims else {})
    }
    for name, values in (("log_prior", prior), ("log_likelihood", likelihood)):
        groups[name] = xr.Dataset({"joint": (("chain", "draw"), values)})
    return az.psense_summary(xr.DataTree.from_dict(groups))
