"""A model's priors, and the free variables that carry them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayespar._spec.prior import (
    LINE,
    Prior,
    is_proper,
    log_density,
    log_mass,
    normal_stand_in,
    support,
)


class Rule(NamedTuple):
    """The priors that a parameter may have, and the words for them."""

    allows: Callable[[Prior], bool]
    remedy: str


def _within(prior: Prior, lower: float, upper: float) -> bool:
    low, high = support(prior)
    return is_proper(prior) and lower <= low and high <= upper


WHOLE_LINE = Rule(
    lambda prior: support(prior) == LINE and prior.family != "ScaledNormal",
    "one that is positive on the whole line, such as Normal, StudentT or Flat",
)
CONJUGATE = Rule(lambda prior: support(prior) == LINE, f"{WHOLE_LINE.remedy}, or ScaledNormal")
BOUNDED = Rule(
    lambda prior: prior.family not in ("ScaledNormal", "LogFlat", "PC"),
    "a proper one, such as Uniform, Beta or Normal",
)
MIXING = Rule(
    lambda prior: BOUNDED.allows(prior) or prior.family == "PC", f"{BOUNDED.remedy}; or PC"
)
SHARE = Rule(lambda prior: _within(prior, 0, 1), "one between 0 and 1, such as Beta")
POSITIVE = Rule(
    lambda prior: _within(prior, 0, np.inf),
    "one that is never negative, such as HalfNormal, Gamma or InverseGamma",
)
NOISE = Rule(
    lambda prior: POSITIVE.allows(prior) or prior.family == "LogFlat",
    f"{POSITIVE.remedy}, or LogFlat",
)
DEVIATION = Rule(
    lambda prior: POSITIVE.allows(prior) or prior.family in ("Flat", "HalfFlat"),
    f"{POSITIVE.remedy}, or Flat",
)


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

    @property
    def rows(self) -> np.ndarray:
        """The combinations of beta that have the priors. Their determinant is 1."""
        rows = np.eye(len(self.terms))
        if self.centres is not None:
            rows[self.terms.index("Intercept")] = self.centres
        return rows

    def normal_stand_in(self, sigma2: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The mean and precision of each of `rows @ beta`, with any other prior taken as normal."""
        priors = [self[term] for term in self.terms]
        means, precisions = np.reshape(list(map(normal_stand_in, priors)), (-1, 2)).T
        return means, precisions / [sigma2 if p.family == "ScaledNormal" else 1 for p in priors]


@dataclass(frozen=True, eq=False)
class Variable:
    """A free variable of the PyMC model, whose entries have independent priors.

    Each prior is cut to `bounds`, (m, 2), and is on the entry's square where `squared` says so.
    Without a `dimension` there is one entry. `rows` mixes the entries first, and `region` cuts
    them all to a convex set. A sampler moves log(value), or with `units` a value that is linear
    above its unit. A mode is taken with the density times value^`mode_power`.
    """

    name: str
    priors: Sequence[Prior]
    bounds: np.ndarray
    dimension: str | None = None
    labels: Sequence[str] = ()
    squared: Sequence[bool] = ()
    rows: np.ndarray | None = None
    region: Callable[[bool], np.ndarray] | None = None
    """The matrices of the gauge; if asked, good in every direction."""
    units: np.ndarray | None = None
    mode_power: float = 0.0

    @property
    def powers(self) -> np.ndarray:
        return 1 + np.array(self.squared or [False] * len(self.priors), int)

    @property
    def limits(self) -> np.ndarray:
        """The bounds of the entries themselves."""
        return self.bounds ** (1 / self.powers[:, None]) if any(self.squared) else self.bounds

    def log_masses(self) -> np.ndarray:
        each = [(p, low, high) for p, (low, high) in zip(self.priors, self.bounds, strict=True)]
        known = {key: log_mass(*key) for key in set(each)}
        return np.array([known[key] for key in each])

    def log_density(self, values: np.ndarray, sigma2: np.ndarray | float = 1.0) -> np.ndarray:
        """Of each entry, at values (..., m). Cutting to a `region` is left unnormalised."""
        values = values if self.rows is None else values @ self.rows.T
        found = np.zeros(values.shape) - self.log_masses()
        for j, (prior, power) in enumerate(zip(self.priors, self.powers, strict=True)):
            x = values[..., j]
            if prior.family == "ScaledNormal":
                x = prior.parameters["mu"] + (x - prior.parameters["mu"]) / np.sqrt(sigma2)
                found[..., j] -= np.log(sigma2) / 2
            found[..., j] += log_density(prior, x**power) + (np.log(2 * x) if power > 1 else 0)
        return found
