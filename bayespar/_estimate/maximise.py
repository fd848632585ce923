"""Maximise a model's graph with PyTensor's optimiser, and check the answer against its Hessian."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayespar._errors import InputError
from bayespar._estimate.coordinates import Curvature, Objective
from bayespar._likelihood import Likelihood
from bayespar._likelihood.base import Fixed
from bayespar._spec.priors import within_priors
from bayespar._spec.variables import Priors

_TOLERANCE = 1e-4
"""How far Newton's method may still want to move, in standard errors."""
_ATTEMPTS = 8
_SLACK = 1e-6
"""A gain in log-likelihood too small to keep a parameter off its bound."""
_FEW_LAGS = 10


@dataclass(frozen=True)
class Maximum:
    """The parameters, the objective and the log-likelihood there, and axes R with cov = R R'.

    The axes are NaN where the Hessian is not negative definite. `distance` is the length of the
    last Newton step in standard errors. The masks say which parameters are `held` on a bound, which
    are `idle` because their term has vanished, and which are `invalid`: for those reasons or any
    other they have no standard error. `rival` is a lower peak.
    """

    params: np.ndarray
    value: float
    llf: float
    axes: np.ndarray
    distance: float
    held: np.ndarray
    idle: np.ndarray
    invalid: np.ndarray
    rival: "Maximum | None" = None

    @property
    def converged(self) -> bool:
        return bool(self.distance < _TOLERANCE)

    @property
    def cov(self) -> np.ndarray:
        return self.axes @ self.axes.T


class _Ascent:
    """One run from one start. `held` marks the coordinates that lie on a bound."""

    def __init__(self, objective: Objective, start: np.ndarray) -> None:
        self.objective, self.spec = objective, objective.spec
        self.t, self.held = objective.fold(start), np.zeros(len(start), bool)

    def idle(self) -> np.ndarray:
        """The parameters of each precision whose terms all have no variance."""
        spec, found = self.spec, np.zeros(len(self.t), bool)
        if parts := dict.fromkeys(part for term in spec.terms for part in term.parts):
            values = spec.working(self.objective.unfold(self.t))
            for part in parts:
                sharing = (term for term in spec.terms if part in term.parts)
                gone = not any(term.components(values).any() for term in sharing)
                found[spec.places[part.variable]] = gone
        found[list(self.objective.fixed)] = False
        return found

    def rough(self) -> Curvature:
        """First axes. beta and a lag come first, and their ridge is worth measuring at once."""
        spec, axes = self.spec, self.objective.rough_axes(self.t, self.held | self.idle())
        lags = spec.lag.size if spec.lag is not None and spec.lag.size <= _FEW_LAGS else 0
        first = int(axes[: len(spec.design.names) + lags].any(axis=0).sum())
        return self.objective.curvature(self.t, axes, first)

    def hold_at_bounds(self) -> bool:
        """Move each parameter that is near a bound onto it, if that is no worse."""
        objective, best, before = self.objective, None, self.held.sum()
        for chart, at in objective.parts:
            for move in list(chart.onto_bounds(self.t[at], self.held[at])):
                best, trial = objective.value(self.t) if best is None else best, self.t.copy()
                trial[at], held = move(self.t[at])
                if objective.value(trial) > best - _SLACK:
                    self.t, self.held[at] = trial, self.held[at] | held
        return bool(self.held.sum() > before)

    def _departures(self) -> Iterator[np.ndarray]:
        """Points just off the bounds. A field that fades at one theta may still help at another."""
        spec, idle, others = self.spec, self.idle(), [self.t]
        for part, _ in spec.region.parts:
            if idle[at := spec.places[part.variable]].any():
                axes = np.unique(np.vstack([np.ones(part.size), np.eye(part.size)]), axis=0)
                for ray, share in itertools.product((*axes, *-axes), (0.5, 0.9, 0.99)):
                    others.append(self.t.copy())
                    others[-1][at] = self.objective.charts[part.variable].fold(
                        share * ray / part.reach(ray)
                    )
        for chart, at in self.objective.parts:
            for own, other in itertools.product(
                chart.off_bounds(self.t[at], self.held[at]), others
            ):
                yield np.concatenate([other[: at.start], own, other[at.stop :]])

    def leave_bounds(self, value: float) -> bool:
        """On a bound every gradient vanishes, so only a trial shows that it is no maximum."""
        if not self.held.any():
            return False
        trials = [(self.objective.value(t), t) for t in self._departures()]
        best, t = max(trials, key=lambda trial: trial[0], default=(-np.inf, self.t))
        if best <= value + 2 * _SLACK:
            return False
        self.t, self.held = t, self.held & (t == self.t)
        return True

    def run(self) -> Maximum:
        objective, here = self.objective, self.rough()
        here = here._replace(distance=np.inf)
        for _ in range(_ATTEMPTS if np.isfinite(here.value) else 0):
            self.t = objective.climb(self.t, here)
            axes = self.rough().axes if self.hold_at_bounds() else here.axes
            here = objective.curvature(self.t, axes)
            # A line search stalls on rounding error in the value before the gradient runs out.
            if _TOLERANCE <= here.distance < 0.01 or (
                1e-6 < here.distance < _TOLERANCE and objective.kind.response.has_hessian
            ):
                self.t = self.t + here.axes @ here.newton
                here = objective.curvature(self.t, here.axes)
            if self.leave_bounds(here.value):
                here = self.rough()._replace(distance=np.inf)
            elif here.distance < _TOLERANCE:
                self.t, gain = self.t + here.axes @ here.newton, here.distance**2 / 2
                here = here._replace(value=here.value + gain)
                return self.result(here if objective.priors else here._replace(llf=here.value))
        return self.result(here)

    def result(self, here: Curvature) -> Maximum:
        objective, t, idle = self.objective, self.t, self.idle()
        params, axes = objective.unfold(t), objective.natural_axes(t, here.axes)
        for part, _ in self.spec.region.parts:
            if idle[at := self.spec.places[part.variable]].all() and objective.priors is None:
                params[at] = 0
        params[list(objective.fixed)] = list(objective.fixed.values())
        each = (chart.without_errors(t[at], self.held[at]) for chart, at in objective.parts)
        invalid = np.concatenate(list(each)) | idle
        axes = axes if np.isfinite(here.distance) else axes * np.nan
        return Maximum(
            params, here.value, here.llf, axes, here.distance, self.held & ~idle, idle, invalid
        )


def maximise(
    likelihood: Likelihood,
    fixed: Fixed,
    priors: Priors | None = None,
    *,
    starts: Sequence[np.ndarray] = (),
    room: bool = False,
) -> Maximum:
    """The highest peak that any start leads to, under the approximations as they now stand."""
    starts = starts or likelihood.starts(fixed, priors)
    objective = Objective(likelihood, fixed, priors, room)
    if priors is not None:
        starts = [
            within_priors(likelihood.spec, priors, start, objective.scale) for start in starts
        ]
    peaks = [_Ascent(objective, start).run() for start in starts]
    best, *others = sorted(
        peaks, key=lambda peak: -np.nan_to_num(peak.value, nan=-np.inf) - 1e-3 * peak.converged
    )
    _require_noise(likelihood, best)
    errors = np.linalg.norm(best.axes, axis=1)
    apart = (
        o
        for o in others
        if o.converged
        and (np.abs(o.params - best.params) > errors + 1e-3 * np.abs(best.params)).any()
    )
    return replace(best, rival=next(apart, None))


def verified_starts(
    likelihood: Likelihood, fixed: Fixed, priors: Priors | None
) -> list[np.ndarray]:
    """A first climb, with the dependence's approximations verified where it ends.

    That spares a Hessian which the refinement would make stale. The log-determinant's curvature
    stands in for the information, of which it is a part.
    """
    spec, dependence = likelihood.spec, likelihood.spec.dependence
    if priors is not None or not dependence.approximate:
        return []
    found = []
    for start in likelihood.starts(fixed, None):
        ascent = _Ascent(objective := Objective(likelihood, fixed), start)
        found.append(objective.unfold(objective.climb(ascent.t, ascent.rough())))
        theta = spec.split(found[-1])[1]
        values, vectors = np.linalg.eigh(-dependence.log_jacobian_derivatives(theta)[1])
        dependence.verify_around(theta, vectors / np.sqrt(np.abs(values) + 1e-9), 1.3)
    return found


def assess(likelihood: Likelihood, params: np.ndarray) -> Maximum:
    """A point that was found in another way, judged by the graph's derivatives."""
    ascent = _Ascent(Objective(likelihood, {}), params)
    ascent.hold_at_bounds()
    return ascent.result(ascent.objective.curvature(ascent.t, ascent.rough().axes))


def _require_noise(likelihood: Likelihood, found: Maximum) -> None:
    spec = likelihood.spec
    if spec.family is None and spec.terms and not found.converged:
        noise = found.params[spec.places["sigma2"]].max() / spec.dependence.errors.diagonal.mean()
        if noise < 1e-9 * likelihood.scale() ** 2:
            raise InputError(
                f"The terms and the effects fit {spec.design.response} perfectly, so its "
                "likelihood has no maximum. If it is constant within groups, use one row for each."
            )
