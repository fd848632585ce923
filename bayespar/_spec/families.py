"""The distributions of counts and binary responses, as rows of one table.

With eta the linear predictor, each has the log-density

    constant + y eta - N b(eta + shift),

where b is exp or log(1 + exp). Poisson has N = 1, and the binomial N = trials. The negative
binomial, with variance mu + dispersion mu^2, has N = y + 1 / dispersion and shift log(dispersion).
Zero inflation and censoring are sums of such densities: see `counts`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, expit, logit

from bayespar._algebra.data import NUMPY, Functions, Numeric
from bayespar._errors import InputError, choose

_STIRLING_FROM = 1e3
_LARGEST_MEAN = 1e18
_LEAST = 1e-14
"""Added to a dispersion, so that zero gives Poisson's density."""


class Extras(NamedTuple):
    """A family's own parameters, each 0 where it has none. `inflation` is P(an extra zero)."""

    inflation: np.ndarray | float = 0.0
    dispersion: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Family:
    """A response's distribution given eta. `spread` is a large effect on the scale of its link."""

    name: str
    link: str
    spread: float
    dispersed: bool = False
    has_trials: bool = False
    inflated: bool = False

    @property
    def extra_names(self) -> list[str]:
        """Its own parameters, which are a model's last."""
        return ["zero_inflation"] * self.inflated + ["dispersion"] * self.dispersed

    def extras(self, params: np.ndarray) -> Extras:
        """From the end of one vector; or of several, as columns (..., 1)."""
        ends = params if params.ndim == 1 else np.moveaxis(params, -1, 0)[..., None]
        inflation = ends[-1 - self.dispersed] if self.inflated else 0.0
        return Extras(inflation, ends[-1] if self.dispersed else 0.0)

    def rate(self, eta: Numeric) -> Numeric:
        """The inverse of the link."""
        return np.exp(eta) if self.link == "log" else expit(eta)

    def predictor(self, rate: Numeric) -> Numeric:
        """The link."""
        return np.log(rate) if self.link == "log" else logit(rate)

    def mean(self, eta: Numeric, trials: Numeric, extras: Extras) -> Numeric:
        """E[y | eta]."""
        return (1 - extras.inflation) * trials * self.rate(eta)

    def variance(self, eta: Numeric, trials: Numeric, extras: Extras) -> Numeric:
        """Var[y | eta]."""
        spread = 1 + sum(extras) * self.rate(eta) if self.link == "log" else expit(-eta)
        return self.mean(eta, trials, extras) * spread

    def constant(
        self, y: Numeric, trials: Numeric, dispersion: Numeric, math: Functions = NUMPY
    ) -> Numeric:
        """The part of the log-density that does not depend on eta."""
        if self.link == "logit":
            return math.gammaln(trials + 1) - math.gammaln(y + 1) - math.gammaln(trials - y + 1)
        rising = _log_rising(y, 1 / (dispersion + _LEAST), math) if self.dispersed else 0.0
        return rising - math.gammaln(y + 1)

    def kernel(
        self,
        y: Numeric,
        eta: Numeric,
        trials: Numeric,
        dispersion: Numeric,
        math: Functions = NUMPY,
    ) -> Numeric:
        """The rest of the log-density."""
        if self.dispersed:
            dispersion = dispersion + _LEAST
            return y * eta - (y + 1 / dispersion) * math.softplus(eta + math.log(dispersion))
        return y * eta - (math.exp(eta) if self.link == "log" else trials * math.softplus(eta))

    def slopes(
        self, y: Numeric, eta: Numeric, trials: Numeric, dispersion: Numeric
    ) -> tuple[Numeric, Numeric, Numeric]:
        """The log-density's first derivative in eta, and minus its second and third."""
        if self.dispersed:
            trials, eta = y + 1 / (dispersion + _LEAST), eta + np.log(dispersion + _LEAST)
        elif self.link == "log":
            mean = np.exp(eta)
            return y - mean, mean, mean
        p, q = expit(eta), expit(-eta)
        return y - trials * p, trials * p * q, trials * p * q * (q - p)

    def dispersion_slopes(
        self, y: Numeric, eta: Numeric, dispersion: Numeric
    ) -> tuple[Numeric, Numeric, Numeric]:
        """Derivatives in the dispersion of the log-density and of the first two `slopes`."""
        size, shifted = 1 / (dispersion + _LEAST), eta + np.log(dispersion + _LEAST)
        p = expit(shifted)
        _, second, third = self.slopes(y, eta, 1.0, dispersion)
        own = size * (np.logaddexp(0, shifted) - _rising_slope(y, size)) - (y + size) * p
        return size * own, size * (size * p - second), size * (third - size * p * (1 - p))

    def draw(
        self, rng: np.random.Generator, eta: Numeric, trials: Numeric, extras: Extras
    ) -> np.ndarray:
        """Responses with the shape of eta."""
        rate = self.rate(eta)
        if self.link == "logit":
            return rng.binomial(np.asarray(trials).astype(np.int64), rate)
        if self.dispersed:
            dispersion = np.maximum(extras.dispersion, 1e-30)
            rate = rate * rng.gamma(1 / dispersion, dispersion, np.shape(rate))
        if self.inflated:
            rate = rate * (rng.random(np.shape(rate)) >= extras.inflation)
        # A field beside the edge of its region can ask for more than an integer holds.
        return rng.poisson(np.minimum(rate, _LARGEST_MEAN))


def _log_rising(y: Numeric, r: Numeric, math: Functions) -> Numeric:
    """log(Gamma(y + r) / Gamma(r) / r^y), which cancels badly at large r."""
    total = y + r
    series = (total - 0.5) * math.log1p(y / r) - y - y / (12 * r * total)
    exact = math.gammaln(total) - math.gammaln(r) - y * math.log(r)
    return math.where(r > _STIRLING_FROM, series, exact)


def _rising_slope(y: np.ndarray, r: float) -> np.ndarray:
    """The derivative of `_log_rising` in r."""
    total = y + r
    if r <= _STIRLING_FROM:
        return digamma(total) - digamma(r) - y / r
    return np.log1p(y / r) - y / r + y / (2 * r * total) + (r**-2.0 - total**-2.0) / 12


FAMILIES = {
    family.name: family
    for family in (
        Family("poisson", "log", 1.0),
        Family("negative_binomial", "log", 1.0, dispersed=True),
        Family("zero_inflated_poisson", "log", 1.0, inflated=True),
        Family("zero_inflated_negative_binomial", "log", 1.0, dispersed=True, inflated=True),
        Family("binomial", "logit", 2.5, has_trials=True),
        Family("bernoulli", "logit", 2.5),
    )
}


def check_family(family: object, trials: object) -> list[str]:
    """Check a model's `family` and `trials`, and return the columns that the design must keep."""
    choose("family", family, ("gaussian", *FAMILIES))
    if family != "binomial":
        if trials is not None:
            raise InputError(
                'trials= belongs to family="binomial". For the exposure of a count, add '
                "offset(log(exposure)) to the formula."
            )
    elif isinstance(trials, bool) or not isinstance(trials, str | int | np.integer):
        raise InputError(
            'family="binomial" needs trials=: the name of the column of totals, or one whole '
            'number for all units. For responses of 0 and 1 use family="bernoulli".'
        )
    return [trials] if isinstance(trials, str) else []
