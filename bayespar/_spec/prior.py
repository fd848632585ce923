"""The prior of one number, as printable data."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple, Protocol

import numpy as np

from bayespar._algebra.data import Numeric
from bayespar._errors import InputError
from bayespar._spec import pymc_priors
from bayespar._threads import building_graphs


class _Family(NamedTuple):
    """PyMC's parameters, the support, and SciPy's distribution with its arguments from PyMC's."""

    names: tuple[str, ...]
    support: tuple[float, float]
    scipy: str = ""
    arguments: Callable[..., tuple[float, ...]] = lambda *values: values


LINE, _HALF = (-np.inf, np.inf), (0.0, np.inf)
_FAMILIES = {
    "Normal": _Family(("mu", "sigma"), LINE, "norm"),
    "StudentT": _Family(("nu", "mu", "sigma"), LINE, "t"),
    "Laplace": _Family(("mu", "b"), LINE, "laplace"),
    "Cauchy": _Family(("alpha", "beta"), LINE, "cauchy"),
    "Uniform": _Family(("lower", "upper"), LINE, "uniform", lambda a, b: (a, b - a)),
    "Beta": _Family(("alpha", "beta"), (0.0, 1.0), "beta"),
    "HalfNormal": _Family(("sigma",), _HALF, "halfnorm", lambda sigma: (0, sigma)),
    "HalfCauchy": _Family(("beta",), _HALF, "halfcauchy", lambda beta: (0, beta)),
    "Exponential": _Family(("lam",), _HALF, "expon", lambda lam: (0, 1 / lam)),
    "Gamma": _Family(("alpha", "beta"), _HALF, "gamma", lambda a, b: (a, 0, 1 / b)),
    "InverseGamma": _Family(("alpha", "beta"), _HALF, "invgamma", lambda a, b: (a, 0, b)),
    "LogNormal": _Family(("mu", "sigma"), _HALF, "lognorm", lambda m, s: (s, 0, np.exp(m))),
    "ScaledNormal": _Family(("mu", "scale"), LINE, "norm"),
    "PC": _Family(("u", "alpha"), _HALF, "expon", lambda u, alpha: (0, -u / np.log(alpha))),
    "Flat": _Family((), LINE),
    "HalfFlat": _Family((), _HALF),
    "LogFlat": _Family((), _HALF),
}


class Univariate(Protocol):
    """What is needed of SciPy's frozen distributions."""

    def logpdf(self, x: np.ndarray) -> np.ndarray: ...
    def cdf(self, x: float) -> float: ...
    def sf(self, x: float) -> float: ...
    def ppf(self, levels: np.ndarray) -> np.ndarray: ...
    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray: ...


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """p(parameter), named as in PyMC: `Prior("Normal", mu=0, sigma=1)`.

    The family is any of PyMC's continuous distributions of one number, or one of three more:
    `ScaledNormal(mu, scale)` is the conjugate N(mu, scale^2 sigma2) for a coefficient, `LogFlat` is
    flat on the logarithm, and `PC(u, alpha)` penalises complexity: P(sigma > u) = alpha for a
    standard deviation or its variance, and P(rho < u) = alpha for BYM2's share.
    """

    __module__ = "bayespar"
    family: str
    _values: tuple[float, ...]
    _names: tuple[str, ...]

    def __init__(self, family: str, **parameters: float) -> None:
        if family not in _FAMILIES and not pymc_priors.is_family(family):
            raise InputError(
                f"The prior family {family!r} is unknown. Use {', '.join(_FAMILIES)}, or another "
                "of PyMC's continuous distributions."
            )
        names = _FAMILIES[family].names if family in _FAMILIES else tuple(parameters)
        given = ({"mu": 0.0} if "mu" in names else {}) | parameters
        if set(given) != set(names) or not all(
            isinstance(v, int | float | np.number) for v in given.values()
        ):
            raise InputError(f"A {family} prior takes one number for each of: {', '.join(names)}.")
        values = tuple(float(given[name]) for name in names)
        self.__dict__.update(family=family, _values=values, _names=names)
        if not (np.isfinite(values).all() and self._is_valid()):
            raise InputError(
                f"{family}{values} is not a distribution. Scales and shapes must be positive, "
                "bounds in order, probabilities below 1, and every number finite."
            )

    def _is_valid(self) -> bool:
        if self.family not in _FAMILIES:
            return pymc_priors.is_valid(lambda: to_pymc(self))
        if self.family == "Uniform":
            return self._values[0] < self._values[1]
        if self.family == "PC" and not self._values[1] < 1:
            return False
        free = {"mu", *(["alpha"] if self.family == "Cauchy" else [])}
        return all(value > 0 or name in free for name, value in self.parameters.items())

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters by name."""
        return dict(zip(self._names, self._values, strict=True))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_numeric"}

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{n}={v:.4g}' for n, v in self.parameters.items())})"


class Composed(Prior):
    """A PyMC distribution that a name and numbers do not describe, such as a mixture."""

    variable: Numeric
    text: str

    def __init__(self, variable: Numeric) -> None:
        family, self.__dict__["text"] = pymc_priors.describe(variable)
        self.__dict__.update(family=family, _values=(), _names=(), variable=variable)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Composed) and other.variable is self.variable

    def __hash__(self) -> int:
        return hash(self.variable)

    def __repr__(self) -> str:
        return self.text


def _tabled(prior: Prior) -> _Family | None:
    return None if isinstance(prior, Composed) else _FAMILIES.get(prior.family)


def is_proper(prior: Prior) -> bool:
    return (family := _tabled(prior)) is None or bool(family.scipy)


def to_pymc(prior: Prior) -> Numeric:
    """A proper prior as an unnamed PyMC variable."""
    if isinstance(prior, Composed):
        return prior.variable
    return getattr(import_module("pymc"), prior.family).dist(**prior.parameters)


def _through_pymc(prior: Prior) -> pymc_priors.Numerical:
    if "_numeric" not in prior.__dict__:
        with building_graphs():
            prior.__dict__["_numeric"] = pymc_priors.Numerical(to_pymc(prior))
    return prior.__dict__["_numeric"]


def to_scipy(prior: Prior) -> Univariate:
    """A proper prior's density, quantiles and draws as numbers."""
    if (family := _tabled(prior)) is None:
        return _through_pymc(prior)
    return getattr(import_module("scipy.stats"), family.scipy)(*family.arguments(*prior._values))


def support(prior: Prior, lower: float = -np.inf, upper: float = np.inf) -> tuple[float, float]:
    """The part of an interval on which the prior is positive."""
    family = _tabled(prior)
    low, high = _through_pymc(prior).support if family is None else family.support
    if prior.family == "Uniform" and family is not None:
        low, high = prior._values
    if max(low, lower) >= min(high, upper):
        raise InputError(
            f"The prior {prior} has no mass between {lower:.4g} and {upper:.4g}, where the model "
            "is valid. Choose one that has."
        )
    return max(low, lower), min(high, upper)


def is_level(prior: Prior) -> bool:
    """Whether the density is constant where it is positive."""
    return _tabled(prior) is not None and prior.family in ("Uniform", "Flat", "HalfFlat")


def log_mass(prior: Prior, lower: float, upper: float) -> float:
    """log of the constant that normalises the prior once it is cut to part of its support."""
    if is_level(prior):
        return float(np.log(upper - lower)) if np.isfinite(upper - lower) else 0.0
    if not is_proper(prior) or (lower, upper) == support(prior):
        return 0.0
    frozen = to_scipy(prior)
    return float(
        np.log(max(frozen.cdf(upper) - frozen.cdf(lower), frozen.sf(lower) - frozen.sf(upper)))
    )


def log_density(prior: Prior, x: np.ndarray) -> np.ndarray:
    """The density that `log_mass` normalises."""
    if is_level(prior):
        return np.zeros(np.shape(x))
    return to_scipy(prior).logpdf(x) if is_proper(prior) else -np.log(x)


def normal_stand_in(prior: Prior) -> tuple[float, float]:
    """The mean and precision of a normal distribution with about the prior's quartiles."""
    if not is_proper(prior):
        return 0.0, 0.0
    if prior.family in ("Normal", "ScaledNormal"):
        return prior._values[0], prior._values[1] ** -2
    low, middle, high = to_scipy(prior).ppf(np.array([0.25, 0.5, 0.75]))
    return float(middle), float((1.349 / (high - low)) ** 2)


def as_prior(given: object) -> Prior:
    """Take a `Prior`, or a PyMC distribution made by `.dist()`."""
    if isinstance(given, Prior):
        return given
    if not pymc_priors.is_scalar_distribution(given):
        raise InputError(
            f"{given!r} is not a prior for one number. Write it as "
            "bayespar.Prior('Normal', mu=0, sigma=1), or as pm.Normal.dist(0, 1)."
        )
    with building_graphs():
        named = pymc_priors.keywords(given, {name: row.names for name, row in _FAMILIES.items()})
        return Composed(given) if named is None else Prior(named[0], **named[1])


def rounded(value: float) -> float:
    """Two figures, so that a default prints whole and rounding error in the data cannot move it."""
    return float(f"{value:.2g}")
