"""What each method needs of a model. The manual's table is this one."""

from collections.abc import Callable
from typing import NamedTuple

from bayespar._errors import InputError, choose
from bayespar._spec.spec import Spec


class Requirement(NamedTuple):
    is_met: Callable[[Spec], bool]
    models: str


def _has_groups_alone(spec: Spec) -> bool:
    plain = all(term.grouping is not None and not term.between.size for term in spec.terms)
    within = spec.groups is not None or not spec.dependence.size
    return spec.family is None and spec.complete and bool(spec.terms) and plain and within


_ANY = Requirement(lambda spec: True, "any model")
_GAUSSIAN = Requirement(lambda spec: spec.family is None, "a Gaussian response")
_LATTICE = Requirement(
    lambda spec: spec.reducible, "a Gaussian response with no effects and none missing"
)
_LATENT = Requirement(lambda spec: not spec.reducible, "effects, counts or missing responses")
_GROUPS = Requirement(
    _has_groups_alone,
    "a complete Gaussian response with independent group effects, and any errors within groups",
)
DE_LEEUW = ("augmentation", "augmentation-2", "em")
REQUIREMENTS = {
    "fit": {"ml": _ANY, "map": _ANY, "reml": _GAUSSIAN, "least-squares": _LATTICE}
    | dict.fromkeys(DE_LEEUW, _GROUPS),
    "cov": {"observed": _ANY, "expected": _LATTICE, "robust": _LATTICE},
    "sample": {"nuts": _ANY, "exact": _LATTICE, "laplace": _LATENT},
}


def available(spec: Spec, choice: str) -> tuple[str, ...]:
    """The values of fit's method, of its cov or of sample's method that this model can take."""
    return tuple(name for name, need in REQUIREMENTS[choice].items() if need.is_met(spec))


def require(spec: Spec, choice: str, value: str) -> None:
    argument, allowed = "cov" if choice == "cov" else "method", available(spec, choice)
    if isinstance(value, str) and value in REQUIREMENTS[choice] and value not in allowed:
        raise InputError(
            f"{argument}={value!r} is not available for this model: it needs "
            f"{REQUIREMENTS[choice][value].models}. Use one of {', '.join(map(repr, allowed))}."
        )
    choose(argument, value, allowed, "not available for this model")
