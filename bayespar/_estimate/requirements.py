"""What each method needs of a model. The manual's table is this one."""

from collections.abc import Callable
from typing import NamedTuple

from bayespar._errors import InputError, choose, examples
from bayespar._spec.effects import UNIT_VARIANCE
from bayespar._spec.spec import Spec


class Requirement(NamedTuple):
    is_met: Callable[[Spec], bool]
    models: str


def _has_groups_alone(spec: Spec) -> bool:
    plain = all(term.grouping is not None and not term.between.size for term in spec.terms)
    within = spec.absorbed is None and (spec.groups is not None or not spec.dependence.size)
    return spec.family is None and spec.complete and bool(spec.terms) and plain and within


def _has_fixed_effects_alone(spec: Spec) -> bool:
    return spec.family is None and spec.complete and not spec.terms and not spec.adjusted


def _has_moments(spec: Spec) -> bool:
    own = all(term.variance == UNIT_VARIANCE for term in spec.terms)
    panel = own and bool(spec.design.panel or spec.absorbed) and spec.options.errors != "sma"
    return _has_fixed_effects_alone(spec) or (spec.family is None and panel and not spec.adjusted)


def _has_linear_scores(spec: Spec) -> bool:
    canonical = spec.options.family in ("poisson", "binomial", "bernoulli")
    plain = canonical and not spec.terms and not spec.censored.any()
    return plain or _has_fixed_effects_alone(spec)


def _has_moment_estimator(spec: Spec) -> bool:
    static = spec.options.family == "gaussian" and not spec.design.dynamic and spec.groups is None
    errors = spec.dependence.errors
    filtered = spec.options.errors == "sar" and errors.size == 1 and spec.absorbed is None
    return static and _has_fixed_effects_alone(spec) and (spec.options.errors == "iid" or filtered)


_ANY = Requirement(lambda spec: True, "any model")
_STATIC = Requirement(
    lambda spec: spec.family is None and not spec.design.dynamic,
    "a Gaussian response and no dynamics",
)
_LATTICE = Requirement(
    lambda spec: spec.reducible and not spec.adjusted,
    "a Gaussian response with no effects and none missing, or with fixed effects that one "
    "projection removes",
)
_FILTERED = Requirement(
    lambda spec: (
        _LATTICE.is_met(spec) and spec.options.errors == "sar" and spec.dependence.size == 1
    ),
    'SAR errors on one matrix and no lag, in a model that takes "least-squares"',
)
_FIXED = Requirement(
    _has_fixed_effects_alone, "a Gaussian response with no random effects and none missing"
)
_SANDWICH = Requirement(
    _has_linear_scores,
    "a Gaussian response with no random effects and none missing, or a Poisson or logit regression "
    "with none",
)
_GMM = Requirement(
    _has_moment_estimator,
    "a complete Gaussian response with no random effects or dynamics, and either independent "
    "errors, or SAR errors on one matrix and no fixed effects",
)
_MOMENTS = Requirement(
    _has_moments, "a Gaussian response with no effects and none missing, or a panel's effects"
)
_PERIODS = Requirement(
    lambda spec: spec.design.panel is not None and _FIXED.is_met(spec),
    "a panel with a Gaussian response, no random effects and none missing",
)
_ADJUSTED = Requirement(lambda spec: spec.adjusted, "a dynamic panel with unit effects")
_LATENT = Requirement(
    lambda spec: not (spec.reducible or spec.shocks), "effects, counts or missing responses"
)
_GROUPS = Requirement(
    _has_groups_alone,
    "a complete Gaussian response with independent group effects, and any errors within groups",
)
DE_LEEUW = ("augmentation", "augmentation-2", "em")
MULTISTAGE = ("durbin-two-step", "cochrane-orcutt")
FOILS = ("least-squares", *MULTISTAGE)
"""Hepple's inconsistent estimators, which leave out the Jacobian."""
GMM = ("gmm", "gmm-reweighted")
HC = ("HC0", "HC1", "HC2", "HC3")
REQUIREMENTS = {
    "fit": {"ml": _ANY, "map": _ANY, "reml": _STATIC, "least-squares": _LATTICE}
    | dict.fromkeys(MULTISTAGE, _FILTERED)
    | dict.fromkeys(DE_LEEUW, _GROUPS)
    | {"yu-de-jong-lee": _ADJUSTED}
    | dict.fromkeys(GMM, _GMM),
    "cov": {"observed": _ANY, "expected": _MOMENTS}
    | dict.fromkeys(("robust", *HC, "cluster", "hac"), _SANDWICH)
    | {"driscoll-kraay": _PERIODS},
    "sample": {"nuts": _ANY, "exact": _LATTICE, "laplace": _LATENT},
}


def available(spec: Spec, choice: str) -> tuple[str, ...]:
    """The values of fit's method, of its cov or of sample's method that this model can take."""
    met = (name for name, need in REQUIREMENTS[choice].items() if need.is_met(spec))
    endogenous = spec.design.instruments is not None and choice != "cov"
    return tuple(name for name in met if name in GMM or not endogenous)


def require_exogenous(spec: Spec) -> None:
    """Refuse any use of the likelihood of a model that has an endogenous term."""
    if (instruments := spec.design.instruments) is None:
        return
    remedy = 'Use fit(method="gmm").'
    if not _GMM.is_met(spec):
        remedy = f'Only fit(method="gmm") takes instruments, and it needs {_GMM.models}.'
    raise InputError(
        f"{examples(instruments.endogenous)} is endogenous, and the likelihood would take it as "
        f"exogenous, so this model has no maximum-likelihood fit and no posterior. {remedy}"
    )


def require(spec: Spec, choice: str, value: str) -> None:
    argument, allowed = "cov" if choice == "cov" else "method", available(spec, choice)
    if choice != "cov" and not (isinstance(value, str) and value in allowed):
        require_exogenous(spec)
    if spec.adjusted and choice == "cov" and value != "observed":
        raise InputError(
            f"cov={value!r} is not available for the adjusted likelihood, which is consistent only "
            'if the errors are independent over time, with one variance. Use cov="observed".'
        )
    if isinstance(value, str) and value in REQUIREMENTS[choice] and value not in allowed:
        raise InputError(
            f"{argument}={value!r} is not available for this model: it needs "
            f"{REQUIREMENTS[choice][value].models}. Use one of {', '.join(map(repr, allowed))}."
        )
    choose(argument, value, allowed, "not available for this model")


def require_likelihood(spec: Spec, what: str) -> None:
    """Refuse something, named in the plural, that an adjusted likelihood does not give."""
    if spec.adjusted:
        raise InputError(
            f"{what} need a likelihood, and that of a dynamic panel with unit effects is adjusted. "
            "Use the fit's standard errors, bootstrap(), or sample()."
        )
