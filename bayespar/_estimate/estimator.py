"""A model with what has been computed of it: its likelihood's data, its maximum and its priors."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from bayespar._errors import InputError
from bayespar._estimate.maximise import Maximum, maximise, verified_starts
from bayespar._estimate.requirements import require_exogenous
from bayespar._likelihood import (
    AugmentedLikelihood,
    Likelihood,
    MarginalLikelihood,
    ReducedLikelihood,
    likelihood_of,
)
from bayespar._likelihood.base import Fixed
from bayespar._likelihood.search import FINE
from bayespar._precision.region import until_verified
from bayespar._spec.priors import resolve_priors, within_priors
from bayespar._spec.spec import Spec
from bayespar._spec.variables import Priors
from bayespar._threads import blas_threads

_TAILS = 6.0
"""How many standard errors a posterior may reach."""


def verified_maximum(
    likelihood: Likelihood,
    fixed: Fixed,
    priors: Priors | None = None,
    *,
    starts: Sequence[np.ndarray] = (),
    suffices: Callable[[Maximum], bool] | None = None,
) -> Maximum:
    """The maximum, with the approximations verified around it unless it `suffices` without."""
    spec, last = likelihood.spec, list(starts)
    require_exogenous(spec)
    if suffices is None:
        likelihood.prepare(fixed, priors)
        if not (last or spec.reducible) and (spec.design.panel or spec.absorbed):
            last = verified_starts(likelihood, fixed, priors)

    def refine(found: Maximum) -> bool:
        # A grid is searched again, since the region itself may have moved.
        last[:] = [] if spec.reducible else [found.params]
        return not (suffices and suffices(found)) and verify_around(spec, found, 1.0)

    found, verified = until_verified(
        lambda: maximise(likelihood, fixed, priors, starts=last), refine
    )
    return found if verified else replace(found, distance=np.inf)


def verify_around(spec: Spec, found: Maximum, width: float) -> bool:
    """Verify the approximations to `width` standard errors. True if anything changed."""
    changed = spec.region.verify_around(found.params[spec.spatial], found.axes[spec.spatial], width)
    return spec.verify_dynamics(found.params) or changed


class Estimator:
    last_mixture: tuple[bytes, object] | None = None
    """See `Mixture.of`."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self._lock = spec, threading.RLock()

    def __getstate__(self) -> dict[str, object]:
        kept = ("spec", "maximum", "priors")
        return {name: value for name, value in self.__dict__.items() if name in kept}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    @contextmanager
    def working(self) -> Iterator[None]:
        """Its approximations are refined by use, so one thread at a time works on a model."""
        design = self.spec.design
        with self._lock, blas_threads(len(design.panel.units if design.panel else design.y)):
            yield

    def restarted(self) -> Self:
        """The same before any refinement, so that no earlier call affects a result."""
        return type(self)(self.spec.restarted()) if self.spec.adaptive else self

    def integrated(self) -> Self:
        """That of the posterior, which has the same priors: see `Spec.integrated`."""
        if (spec := self.spec.integrated()) is self.spec:
            return self
        other = type(self)(spec)
        other.priors = self.priors
        return other

    @cached_property
    def marginal(self) -> MarginalLikelihood:
        """The route on which a Gaussian model's effects, absorbed ones too, are unknowns."""
        own = self.likelihood
        return own if isinstance(own, MarginalLikelihood) else MarginalLikelihood(self.spec)

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.spec)

    @cached_property
    def maximum(self) -> Maximum:
        """That of the likelihood."""
        return verified_maximum(self.likelihood, {})

    def maximum_given(self, fixed: Fixed) -> Maximum:
        """The same with some parameters known, and verified here even if it was found elsewhere."""
        found = verified_maximum(self.likelihood, fixed) if fixed else self.maximum
        verify_around(self.spec, found, 1.0)
        return found

    def _noise(self) -> float:
        """sigma2, to set the scale of its prior. A lattice model needs no graph for that."""
        if self.spec.shocks is not None:
            return self.likelihood.scale() ** 2
        if isinstance(likelihood := self.likelihood, ReducedLikelihood):
            theta = likelihood.verified_peaks({}, None, 1.0, FINE)[0].theta
            return float(likelihood.at_theta(theta, {}, unbiased=False)[-1])
        return float(np.median(self.maximum.params[self.spec.places["sigma2"]]))

    @cached_property
    def priors(self) -> Priors:
        require_exogenous(self.spec)
        if self.spec.reducible and self.spec.region.adaptive:
            # The data may move an artificial end of the interval that a default prior spans. A
            # model that only simulates has priors too, though its response may give no maximum.
            with suppress(InputError):
                self._noise()
        return resolve_priors(self.spec, self._noise)

    @cached_property
    def mode(self) -> Maximum:
        """That of the posterior, kept off every bound."""
        return maximise(self.likelihood, {}, self.priors, room=True)

    @cached_property
    def centre(self) -> np.ndarray:
        """Parameters in the posterior's bulk, around which the approximations are verified."""
        spec, likelihood, priors = self.spec, self.likelihood, self.priors
        if isinstance(likelihood, ReducedLikelihood):
            params = likelihood.at_theta(likelihood.verified_peaks({}, priors, _TAILS)[0].theta, {})
            spec.verify_dynamics(params)
        elif isinstance(likelihood, AugmentedLikelihood):
            from bayespar._estimate.augmentation import pilot_centre

            params = pilot_centre(likelihood, priors, _TAILS)
        else:
            # A count's likelihood may have no maximum, and a field's may lie on an edge.
            risky = spec.family is not None or any(not t.independent or t.curve for t in spec.terms)
            verify_around(spec, found := self.mode if risky else self.maximum, _TAILS)
            params = found.params
        return within_priors(spec, priors, params, likelihood.scale())
