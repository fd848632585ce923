"""The distributions of counts and binary responses, as rows of one table.

With eta the linear predictor, each has the log-density

    constant + y eta - N b(eta + shift),

where b is exp or log(1 + exp). Poisson has N = 1, and the binomial N = trials. The negative
binomial, with variance mu + dispersion mu^2, has N = y + 1 / dispersion and shift log(dispersion).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import digamma, expit, gammaln, logit

from bayespar._errors import InputError, choose

_STIRLING_FROM = 1e3
_LARGEST_MEAN = 1e18


@dataclass(frozen=True)
class Family:
    """A response's distribution given eta. `spread` is a large effect on the scale of its link."""

    name: str
    link: str
    spread: float
    dispersed: bool = False
    has_trials: bool = False

    def rate(self, eta: Any) -> Any:
        """The inverse of the link."""
        return np.exp(eta) if self.link == "log" else expit(eta)

    def predictor(self, rate: Any) -> Any:
        """The link."""
        return np.log(rate) if self.link == "log" else logit(rate)

    def variance(self, eta: Any, trials: Any, dispersion: Any) -> Any:
        """Var[y | eta]."""
        rate = self.rate(eta)
        return rate + dispersion * rate**2 if self.link == "log" else trials * rate * expit(-eta)

    def constant(self, y: Any, trials: Any, dispersion: Any) -> Any:
        """The part of the log-density that does not depend on eta."""
        if self.link == "logit":
            return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        return (_rising(y, 1 / dispersion)[0] if self.dispersed else 0.0) - gammaln(y + 1)

    def kernel(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> Any:
        """The rest of the log-density."""
        if self.dispersed:
            return y * eta - (y + 1 / dispersion) * np.logaddexp(0, eta + np.log(dispersion))
        return y * eta - (np.exp(eta) if self.link == "log" else trials * np.logaddexp(0, eta))

    def slopes(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> tuple[Any, Any, Any]:
        """The log-density's first derivative in eta, and minus its second and third."""
        if self.dispersed:
            trials, eta = y + 1 / dispersion, eta + np.log(dispersion)
        elif self.link == "log":
            mean = np.exp(eta)
            return y - mean, mean, mean
        p, q = expit(eta), expit(-eta)
        return y - trials * p, trials * p * q, trials * p * q * (q - p)

    def dispersion_slopes(self, y: Any, eta: Any, dispersion: float) -> tuple[Any, Any, Any]:
        """Derivatives in log(dispersion) of the log-density and of the first two `slopes`."""
        size, shifted = 1 / dispersion, eta + np.log(dispersion)
        p = expit(shifted)
        _, second, third = self.slopes(y, eta, 1.0, dispersion)
        own = size * (np.logaddexp(0, shifted) - _rising(y, size)[1]) - (y + size) * p
        return own, size * p - second, third - size * p * (1 - p)

    def draw(self, rng: np.random.Generator, eta: Any, trials: Any, dispersion: Any) -> np.ndarray:
        """Responses with the shape of eta."""
        rate = self.rate(eta)
        if self.link == "logit":
            return rng.binomial(np.asarray(trials).astype(np.int64), rate)
        if self.dispersed:
            dispersion = np.maximum(dispersion, 1e-30)
            rate = rate * rng.gamma(1 / dispersion, dispersion, np.shape(rate))
        # A field beside the edge of its region can ask for more than an integer holds.
        return rng.poisson(np.minimum(rate, _LARGEST_MEAN))


def _rising(y: Any, r: Any) -> tuple[Any, Any]:
    """log(Gamma(y + r) / Gamma(r) / r^y) and its derivative in r, which cancel badly at large r."""
    ratio, total = np.log1p(y / r), y + r
    series = (total - 0.5) * ratio - y - y / (12 * r * total)
    slope = ratio - y / r + y / (2 * r * total) + (r**-2.0 - total**-2.0) / 12
    return (
        np.where(r > _STIRLING_FROM, series, gammaln(total) - gammaln(r) - y * np.log(r)),
        np.where(r > _STIRLING_FROM, slope, digamma(total) - digamma(r) - y / r),
    )


FAMILIES = {
    family.name: family
    for family in (
        Family("poisson", "log", 1.0),
        Family("negative_binomial", "log", 1.0, dispersed=True),
        Family("binomial", "logit", 2.5, has_trials=True),
        Family("bernoulli", "logit", 2.5),
    )
}


def check_family(family: Any, trials: Any) -> list[str]:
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
