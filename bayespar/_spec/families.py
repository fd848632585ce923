"""The distributions of responses that are not Gaussian, as rows of one table.

With eta the linear predictor, each count or logit has the log-density

    constant + y eta - N b(eta + shift),

where b is exp or log(1 + exp). Poisson has N = 1, and the binomial N = trials. The negative
binomial, with variance mu + dispersion mu^2, has N = y + 1 / dispersion and shift log(dispersion).
Zero inflation and censoring are sums of such densities: see `counts`.

Probit, tobit and Student's family are linear models instead: see `Shocks`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, erfcx, expit, log_ndtr, logit, ndtr, ndtri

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
    measure: str = "probability"
    """What its likelihood is. Only those of one kind can be compared."""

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


@dataclass(frozen=True)
class Shocks(Family):
    """A z = eta + u, where u has the errors' filter and independent shocks, and y shows z.

    The lag and the errors are those of a Gaussian model. The parameters end in `own_names`.
    """

    own_names: tuple[str, ...] = ()

    def sigma2(self, params: np.ndarray) -> np.ndarray:
        """The shocks' squared scale, from `params` (..., p)."""
        return params[..., -len(self.own_names)] if self.own_names else np.ones(params.shape[:-1])

    def rate(self, eta: Numeric) -> Numeric:
        return eta

    def predictor(self, rate: Numeric) -> Numeric:
        return rate

    def shocks(
        self, rng: np.random.Generator, params: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        """Draws of them, at one vector of parameters."""
        return np.sqrt(self.sigma2(params)) * rng.standard_t(params[-1], shape)

    def shown(self, latent: np.ndarray) -> np.ndarray:
        """y, given z."""
        return latent


@dataclass(frozen=True)
class Limited(Shocks):
    """Normal shocks, and a z that is seen only in part. Alone, z_i is N(`mean`, `sd`^2)."""

    def shocks(
        self, rng: np.random.Generator, params: np.ndarray, shape: tuple[int, int]
    ) -> np.ndarray:
        return np.sqrt(self.sigma2(params)) * rng.standard_normal(shape)

    def sides(self, y: np.ndarray) -> np.ndarray:
        """1 where z is known only to be positive, -1 where only not to be, and 0 where it is y."""
        raise NotImplementedError

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """E[y]."""
        raise NotImplementedError

    def log_density(self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        sides = self.sides(y)
        density = -(((y - mean) / sd) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * sd)
        return np.where(sides, log_ndtr(sides * mean / sd), density)


def inverse_mills(x: np.ndarray) -> np.ndarray:
    """phi(x) / Phi(x)."""
    return np.sqrt(2 / np.pi) / erfcx(-x / np.sqrt(2))


@dataclass(frozen=True)
class Probit(Limited):
    """y = 1(z > 0). Nothing shows the scale of z, so sigma2 is 1."""

    def rate(self, eta: Numeric) -> Numeric:
        return ndtr(eta)

    def predictor(self, rate: Numeric) -> Numeric:
        return ndtri(rate)

    def shown(self, latent: np.ndarray) -> np.ndarray:
        return (latent > 0).astype(np.int64)

    def sides(self, y: np.ndarray) -> np.ndarray:
        return 2 * y - 1

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return ndtr(mean / sd)


@dataclass(frozen=True)
class Tobit(Limited):
    """y = max(z, 0). Its `rate` is the mean of z, since that of y needs sigma2 too."""

    def shown(self, latent: np.ndarray) -> np.ndarray:
        return np.maximum(latent, 0)

    def sides(self, y: np.ndarray) -> np.ndarray:
        return np.sign(y) - 1

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return ndtr(mean / sd) * (mean + sd * inverse_mills(mean / sd))


FAMILIES = {
    family.name: family
    for family in (
        Family("poisson", "log", 1.0),
        Family("negative_binomial", "log", 1.0, dispersed=True),
        Family("zero_inflated_poisson", "log", 1.0, inflated=True),
        Family("zero_inflated_negative_binomial", "log", 1.0, dispersed=True, inflated=True),
        Family("binomial", "logit", 2.5, has_trials=True),
        Family("bernoulli", "logit", 2.5),
        Probit("probit", "probit", 2.5),
        Tobit("tobit", "latent", 1.0, measure="censored density", own_names=("sigma2",)),
        Shocks("student", "identity", 1.0, measure="density", own_names=("sigma2", "nu")),
    )
}


def has_shocks(family: str) -> bool:
    """Whether that is the name of a linear model with a `Family`."""
    return isinstance(FAMILIES.get(family), Shocks)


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
