"""Laplace's approximation to the integral over a count model's effects.

With eta = offset + X beta + C u, C = Z Lambda and u ~ N(0, K^-1), expand about the mode of u:

    log p(y) ~ log p(y | mode) - mode' K mode / 2 + log|K| / 2 - log|P| / 2,   P = K + C' H C,

where H holds minus the second derivatives of log p(y_i | eta_i).
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from bayespar._algebra.pattern import Factor
from bayespar._likelihood.latent import LatentPrecision
from bayespar._spec.spec import Spec

_NEWTON_STEPS = 200


class Mode(NamedTuple):
    """The u that is most probable at one point, with eta and the factorised P there."""

    u: np.ndarray
    eta: np.ndarray
    factor: Factor


class Integral:
    """One data set's integral, at a point as `LatentPrecision` takes it."""

    def __init__(self, spec: Spec) -> None:
        design, seen = spec.design, spec.seen
        self.counts, self.offset = spec.counts[seen], design.offset[seen]
        self.family, self.x = self.counts.family, design.x[seen] @ spec.coefficients.change
        terms = [term.on_rows(seen) for term in spec.terms]
        self.latent = LatentPrecision(terms, len(seen), self.x.shape[1])
        self._last: np.ndarray | None = None

    def afresh(self) -> Self:
        """A copy that remembers no mode, so that no earlier call affects a result."""
        other = copy(self)
        other._last = None
        return other

    def mode(self, point: np.ndarray) -> Mode:
        """Newton's method from the last mode, or from zero if that is more probable."""
        latent, trend = self.latent, self.offset + self.x @ point[: self.x.shape[1]]
        (values, c), extras = latent.loadings(point), self.family.extras(point)
        if not latent.size:
            return Mode(np.zeros(0), trend, latent.factorise(point, values, trend))

        def density(u: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                total = self.counts.log_density(trend + c @ u, extras).sum()
                total -= u @ latent.prior_times(point, u) / 2
            return -np.inf if np.isnan(total) else float(total)

        u = max([np.zeros(latent.size), *([] if self._last is None else [self._last])], key=density)
        value, change = density(u), np.inf
        for _ in range(_NEWTON_STEPS):
            eta, exact = trend + c @ u, True
            first, second, _ = self.counts.slopes(eta, extras)
            if not np.isfinite(second.sum()):
                break
            try:
                factor = latent.factorise(point, values, second)
            except np.linalg.LinAlgError:
                # The density of an inflated zero is not log-concave.
                factor, exact = latent.factorise(point, values, np.abs(second)), False
            step = factor.solve(c.T @ first - latent.prior_times(point, u))
            previous, change = change, np.abs(moved := c @ step).max()
            # Each step squares the error, so the one after a small one leaves only rounding.
            if exact and (change < 1e-12 or previous < 1e-7):
                self._last = u + step
                return Mode(u + step, eta + moved, factor)
            share = min(1.0, 5 / max(change, 1e-300))
            while (found := density(u + share * step)) < value and share * change > 1e-3:
                share /= 2
            u, value = u + share * step, found
        raise np.linalg.LinAlgError("The effects have no mode.")

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """All of log p(y) but log|K| / 2, and its gradient; -inf where there is no mode."""
        try:
            u, eta, factor = self.mode(point)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(point))
        latent, extras, (values, c) = (
            self.latent,
            self.family.extras(point),
            self.latent.loadings(point),
        )
        value = self.counts.log_density(eta, extras).sum()
        value -= (u @ latent.prior_times(point, u) + factor.logdet) / 2

        # The mode moves with the point, and that matters only through H in log|P|.
        inverse, (first, second, third) = factor.inverse(), self.counts.slopes(eta, extras)
        spread = latent.covariances(inverse, values)
        variances = (spread * values).sum(axis=1)
        pull = -third * variances / 2
        adjoint = factor.solve(c.T @ pull)
        moved = c @ adjoint
        of_eta = first + pull - second * moved
        of_values = (
            of_eta[:, None] * u[latent.columns]
            + first[:, None] * adjoint[latent.columns]
            - second[:, None] * spread
        )
        gradient = latent.gradient(len(point), inverse, [(u + 2 * adjoint, u)], of_values)
        gradient[: self.x.shape[1]] = of_eta @ self.x
        each = self.counts.extra_slopes(eta, extras)
        for j, (own, first, second) in enumerate(each, len(point) - len(each)):
            gradient[j] = (own + moved * first - second * variances / 2).sum()
        return value, gradient
