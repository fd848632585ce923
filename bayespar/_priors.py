"""Priors as printable data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from bayespar._errors import InputError, examples

# For each family: PyMC's parameters, SciPy's distribution, and SciPy's arguments from PyMC's.
_FAMILIES: dict[str, tuple[tuple[str, ...], str, Callable[..., tuple[float, ...]]]] = {
    "Normal": (("mu", "sigma"), "norm", lambda *p: p),
    "StudentT": (("nu", "mu", "sigma"), "t", lambda *p: p),
    "Laplace": (("mu", "b"), "laplace", lambda *p: p),
    "Cauchy": (("alpha", "beta"), "cauchy", lambda *p: p),
    "Uniform": (("lower", "upper"), "uniform", lambda lower, upper: (lower, upper - lower)),
    "Beta": (("alpha", "beta"), "beta", lambda *p: p),
    "HalfNormal": (("sigma",), "halfnorm", lambda sigma: (0, sigma)),
    "HalfCauchy": (("beta",), "halfcauchy", lambda beta: (0, beta)),
    "Exponential": (("lam",), "expon", lambda lam: (0, 1 / lam)),
    "Gamma": (("alpha", "beta"), "gamma", lambda alpha, beta: (alpha, 0, 1 / beta)),
    "InverseGamma": (("alpha", "beta"), "invgamma", lambda alpha, beta: (alpha, 0, beta)),
    "LogNormal": (("mu", "sigma"), "lognorm", lambda mu, sigma: (sigma, 0, np.exp(mu))),
    "ScaledNormal": (("mu", "scale"), "norm", lambda *p: p),
    "Flat": ((), "", tuple),
    "LogFlat": ((), "", tuple),
}
REAL = ("Normal", "StudentT", "Laplace", "Cauchy", "Flat")
POSITIVE = (
    "HalfNormal",
    "HalfCauchy",
    "Exponential",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "Uniform",
)
BOUNDED = (*REAL, *POSITIVE, "Beta")


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """p(parameter), named as in PyMC: `Prior("Normal", mu=0, sigma=1)`.

    The families are Normal, StudentT, Laplace, Cauchy, Uniform, Beta, HalfNormal, HalfCauchy,
    Exponential, Gamma, InverseGamma and LogNormal, and three more: `ScaledNormal(mu, scale)` is
    the conjugate N(mu, scale^2 sigma2) for a coefficient, `Flat` is constant, and `LogFlat` is
    flat on the logarithm.
    """

    __module__ = "bayespar"
    family: str
    _values: tuple[float, ...]

    def __init__(self, family: str, **parameters: float) -> None:
        if family not in _FAMILIES:
            raise InputError(f"The prior family {family!r} is unknown. Use {', '.join(_FAMILIES)}.")
        names = _FAMILIES[family][0]
        given = ({"mu": 0.0} if "mu" in names else {}) | parameters
        if set(given) != set(names) or not all(
            isinstance(v, int | float | np.number) for v in given.values()
        ):
            raise InputError(f"A {family} prior takes one number for each of: {', '.join(names)}.")
        values = tuple(float(given[name]) for name in names)
        free = {"mu", "lower", "upper", *(["alpha"] if family == "Cauchy" else [])}
        valid = all(
            np.isfinite(v) and (v > 0 or n in free) for n, v in zip(names, values, strict=True)
        )
        if not valid or (family == "Uniform" and values[0] >= values[1]):
            raise InputError(
                f"{family}{values} is not a distribution. Scales and shapes must be positive, "
                "bounds in order, and every number finite."
            )
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "_values", values)

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters by name."""
        return dict(zip(_FAMILIES[self.family][0], self._values, strict=True))

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{n}={v:.4g}' for n, v in self.parameters.items())})"


def is_proper(prior: Prior) -> bool:
    return bool(_FAMILIES[prior.family][1])


def to_scipy(prior: Prior) -> Any:
    """A proper prior as SciPy's frozen distribution."""
    _, name, arguments = _FAMILIES[prior.family]
    return getattr(import_module("scipy.stats"), name)(*arguments(*prior._values))


def support(prior: Prior, lower: float, upper: float) -> tuple[float, float]:
    """The part of an interval on which the prior is positive."""
    if prior.family == "Uniform":
        low, high = prior._values
    else:
        low, high = to_scipy(prior).support() if is_proper(prior) else (lower, upper)
    if max(low, lower) >= min(high, upper):
        raise InputError(
            f"The prior {prior} has no mass between {lower:.4g} and {upper:.4g}, where the model "
            "is valid. Choose one that has."
        )
    return max(low, lower), min(high, upper)


def as_prior(given: Any) -> Prior:
    """Take a `Prior`, or a PyMC distribution made by `.dist()`."""
    if isinstance(given, Prior):
        return given
    node = getattr(given, "owner", None)
    name = getattr(node.op, "name", "").replace("_", "").lower() if node is not None else ""
    aliases = {"t": "studentt", "invgamma": "inversegamma"}
    family = {family.lower(): family for family in _FAMILIES}.get(aliases.get(name, name))
    if node is None or family is None or given.ndim:
        raise InputError(
            f"{given!r} is not a prior for one number. Write it as "
            f"bayespar.Prior('Normal', mu=0, sigma=1), with one of {', '.join(_FAMILIES)}."
        )
    names = _FAMILIES[family][0]
    values = [float(value.eval(mode="FAST_COMPILE")) for value in node.op.dist_params(node)]
    values = values[len(values) - len(names) :]
    if family in ("Exponential", "Gamma"):
        # PyMC takes a rate and keeps a scale.
        values[-1] = 1 / values[-1]
    return Prior(family, **dict(zip(names, values, strict=True)))


def overrides(
    given: Any, terms: Sequence[str], families: Mapping[str, Sequence[str]]
) -> dict[str, Prior]:
    """Check a `priors` argument, and return its single priors with "beta" spread over the terms.

    `families` gives, for "beta" and each other parameter, the families that it may have.
    """
    if given is None or (isinstance(given, str) and given in ("default", "diffuse")):
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'priors={given!r} is unknown. Use None, "diffuse" or a dict of priors.')
    found = {}
    for name, value in given.items():
        allowed = families.get("beta" if name in terms else name)
        if allowed is None:
            raise InputError(
                f"There is a prior for {name!r}, which is not a parameter of this model. "
                f"Use {examples([*families, *terms], most=15)}."
            )
        found[name] = as_prior(value)
        if found[name].family not in allowed:
            raise InputError(
                f"{name} cannot have the prior {found[name]}. Use {', '.join(allowed)}."
            )
    if "sigma" in found and "sigma2" in found:
        raise InputError("There are priors for both sigma and sigma2. Keep one.")
    common = (
        dict.fromkeys(terms, found.pop("beta")) if "beta" in found and "beta" not in terms else {}
    )
    return common | found


def rounded(value: float) -> float:
    """Two figures, so that a default prints whole and rounding error in the data cannot move it."""
    return float(f"{value:.2g}")


def weak_coefficients(
    x: np.ndarray, terms: Sequence[str], centre: float, spread: float, level_spread: float
) -> dict[str, Prior]:
    """Normal priors under which one standard deviation of a column may move the mean by `spread`.

    The intercept's is for the mean at average covariates: see `Priors.centres`.
    """
    if "Intercept" not in terms:
        spread = max(spread, level_spread, 10 * abs(centre))
    sizes = x.std(axis=0) if "Intercept" in terms else np.sqrt((x**2).mean(axis=0))
    return {
        term: Prior("Normal", mu=centre, sigma=rounded(level_spread))
        if term == "Intercept"
        else Prior("Normal", mu=0, sigma=rounded(spread / size))
        for term, size in zip(terms, sizes, strict=True)
    }


@dataclass(frozen=True, eq=False, repr=False)
class Priors(Mapping[str, Prior]):
    """A model's priors by parameter.

    With `centres`, the intercept's prior is on `centres @ beta`, the mean at average covariates,
    so that moving a column's origin changes nothing.
    """

    each: dict[str, Prior]
    terms: tuple[str, ...]
    centres: np.ndarray | None = None

    def __getitem__(self, name: str) -> Prior:
        return self.each[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.each)

    def __len__(self) -> int:
        return len(self.each)

    def __repr__(self) -> str:
        width = max(map(len, self.each))
        notes = (
            {"Intercept": "  (at the means of the other terms)"} if self.centres is not None else {}
        )
        return "\n".join(f"{n:<{width}} ~ {p}{notes.get(n, '')}" for n, p in self.each.items())

    def coefficient_arrays(self) -> dict[str, np.ndarray]:
        """Each of `rows @ beta` is N(mean, fixed + scaled sigma2) where `normal` is 1."""
        rows = np.eye(len(self.terms))
        if self.centres is not None:
            rows[self.terms.index("Intercept")] = self.centres
        found = np.tile([0.0, 1.0, 0.0, 0.0], (len(self.terms), 1))
        for row, prior in zip(found, (self[term] for term in self.terms), strict=True):
            if prior.family in ("Normal", "ScaledNormal"):
                mean, variance = prior._values[0], prior._values[1] ** 2
                row[:] = (
                    (mean, variance, 0, 1) if prior.family == "Normal" else (mean, 0, variance, 1)
                )
        return {"rows": rows} | dict(
            zip(("mean", "fixed", "scaled", "normal"), found.T, strict=True)
        )

    def other_coefficients(self) -> tuple[tuple[int, Prior], ...]:
        """The proper priors on coefficients that are not normal, by position."""
        each = enumerate(self[term] for term in self.terms)
        return tuple((j, p) for j, p in each if is_proper(p) and not p.family.endswith("Normal"))
