"""The routes by which a model's likelihood is computed. `likelihood_of` is the only dispatch."""

from bayespar._likelihood.adjusted import AdjustedLikelihood
from bayespar._likelihood.augmented import AugmentedLikelihood
from bayespar._likelihood.base import Likelihood
from bayespar._likelihood.laplace import LaplaceLikelihood
from bayespar._likelihood.marginal import MarginalLikelihood
from bayespar._likelihood.reduced import ReducedLikelihood
from bayespar._likelihood.shocks import ShocksLikelihood
from bayespar._spec.spec import Spec

__all__ = [
    "AugmentedLikelihood",
    "LaplaceLikelihood",
    "Likelihood",
    "MarginalLikelihood",
    "ReducedLikelihood",
    "likelihood_of",
]


def likelihood_of(spec: Spec) -> Likelihood:
    """Reduced data if nothing is integrated out; else an exact integral, or Laplace's."""
    if spec.shocks is not None:
        return AugmentedLikelihood(spec) if spec.augmented else ShocksLikelihood(spec)
    if spec.family is not None:
        return LaplaceLikelihood(spec)
    if spec.adjusted:
        return AdjustedLikelihood(spec)
    return ReducedLikelihood(spec) if spec.reducible else MarginalLikelihood(spec)
