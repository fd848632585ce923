"""How far a posterior rests on its priors and on its likelihood, by power-scaling."""

import numpy as np
import pandas as pd
import xarray as xr

from bayespar._analysis.uncertainty import Sampled
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.lazy import unit_blocks
from bayespar._estimate.posterior import JOINT_LIKELIHOOD, arrays_of
from bayespar._likelihood.effects import DrawnEffects
from bayespar._spec.priors import free_variables


def _joint_log_likelihood(estimator: Estimator, known: Sampled) -> np.ndarray:
    """log p(y | what was drawn), at each draw."""
    spec = estimator.spec
    if spec.family is None or spec.shocks is not None:
        spec.verify(known.points)
        return np.array(list(map(LogLikelihood(estimator.integrated().likelihood), known.points)))
    drawn, total = DrawnEffects(spec, known.points, known.effects), np.zeros(len(known.points))
    for rows in (spec.seen[block] for block in unit_blocks(len(spec.seen), len(total))):
        total += spec.counts[rows].log_density(drawn.eta(rows), drawn.extras).sum(axis=1)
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
    if known.integrated:
        likelihood = posterior["sample_stats"][JOINT_LIKELIHOOD].to_numpy()
    else:
        likelihood = _joint_log_likelihood(estimator, known).reshape(shape)
    draws = posterior["posterior"].to_dataset()[[p.name for p in spec.parameters if p.names]]
    # ArviZ makes a dimension of its own called "component".
    groups = {
        "posterior": draws.rename({"component": "entry"} if "component" in draws.dims else {})
    }
    for name, values in (("log_prior", prior), ("log_likelihood", likelihood)):
        groups[name] = xr.Dataset({"joint": (("chain", "draw"), values)})
    return az.psense_summary(xr.DataTree.from_dict(groups))
