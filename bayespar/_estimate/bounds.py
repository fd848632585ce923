"""What to say of estimates at or near a bound, and of a second peak."""

import numpy as np

from bayespar._errors import examples
from bayespar._estimate.maximise import Maximum
from bayespar._likelihood.base import Fixed
from bayespar._likelihood.reduced import RIVAL
from bayespar._likelihood.widening import artificial_bound
from bayespar._precision import Precision
from bayespar._spec.freedom import bound_warning
from bayespar._spec.spec import Spec

_NEAR = 0.01
_NEAR_EQUAL = 2.0
"""A second peak this close, in log-likelihood, lies within a 95% profile interval."""


def bound_messages(
    spec: Spec, found: Maximum, errors: np.ndarray, fixed: Fixed
) -> tuple[list[str], list[str]]:
    """What to warn of, and what merely to note."""
    warnings, notes = list[str](), list[str]()
    for part, _ in spec.region.parts:
        at = spec.places[part.variable]
        if found.idle[at].any():
            warnings.append(
                f"With no field, {part.variable} cannot be estimated. Ignore its value."
            )
        elif not set(range(at.start, at.stop)) <= set(fixed):
            warning, note = _edge_message(spec, part, found.params[at], errors[at], found.held[at])
            warnings, notes = warnings + warning, notes + note
    if (rival := found.rival) is not None and rival.value > found.value - RIVAL:
        where = examples(f"{spec.names[j]} = {rival.params[j]:.3g}" for j in spec.spatial)
        remedy = (
            'sample(method="exact") weighs both' if spec.reducible else "Compare them with fixed="
        )
        (warnings if rival.value > found.value - _NEAR_EQUAL else notes).append(
            f"The likelihood has a second peak, {found.value - rival.value:.2f} lower, at "
            f"{where}. The standard errors describe the higher one alone. {remedy}."
        )
    if "nu" in spec.places and found.held[spec.places["nu"]].any():
        warnings.append(bound_warning(found.params[spec.places["nu"]][0]))
    return warnings + _variance_warnings(spec, found, fixed), notes


def _variance_warnings(spec: Spec, found: Maximum, fixed: Fixed) -> list[str]:
    zero, singular = found.held & (found.params == 0), []
    zero[spec.spatial] = False
    for term in spec.terms:
        first = spec.places[term.variance].start + term.first
        own = [j for j in range(first, first + len(term.covariance.names)) if j not in fixed]
        if term.covariance.signed.any() and found.invalid[own].all() and found.params[own].any():
            zero[own] = False
            singular.append(term.name)
    warnings = []
    if zero.any():
        names = np.array(spec.names)[zero]
        warnings.append(
            f"Estimated at zero: {examples(names)}. While {names[0]} is estimated at zero, on the "
            "bound of its range, it has no valid standard error. Leave that part of the model "
            "out, or use sample()."
        )
    if singular:
        warnings.append(
            f"The covariance of the effects of {examples(dict.fromkeys(singular))} is singular: "
            "some combination of them has a variance estimated at zero. On that bound there are "
            "no valid standard errors. Use fewer effects, (... || group), or sample()."
        )
    return warnings


def _edge_message(
    spec: Spec, part: Precision, theta: np.ndarray, errors: np.ndarray, held: np.ndarray
) -> tuple[list[str], list[str]]:
    remedy = artificial_bound(part, theta[0]) or (
        'Try region="full".' if part.box else part.on_bound
    )
    if held.any():
        names = np.array(part.names)[held]
        return [
            f"{' and '.join(names) if len(names) < 3 else examples(names)} reached the bound of "
            "the allowed region. There is no valid standard error on a bound, and the others take "
            f"the value as known. {remedy}"
        ], []
    outward = np.nan_to_num(errors) * np.sign(theta)
    if all(part.admits(theta + step) for step in np.diag(1.96 * outward)):
        return [], []
    reach = part.reach(theta)
    # An error of gap / sqrt(power) means that one pole, not the data, stopped the climb.
    pole = theta + 1.02 * np.sqrt(abs(part.power)) * outward
    against = reach > 1 - _NEAR or (reach > 0.85 and part.size == 1 and not part.admits(pole))
    # Each of many small groups has a pole of its own, so there that is no sign of trouble.
    if against and not (spec.groups is not None and spec.family is None):
        return [
            f"{part.variable} lies against the bound of the allowed region, where its standard "
            f"error and p-value are not valid. Use sample(). {remedy}"
        ], []
    return [], [
        f"The interval for {part.variable} crosses the edge of the admissible region. "
        "The posterior respects the edge."
    ]


def misfit_message(misfit: float) -> str:
    """What to say of a maximum at which a factorisation contradicts the approximation."""
    fault = f"its log-likelihood is wrong by {misfit:.2g}"
    return (
        "The estimate lies too near the edge of its region for the approximate log-determinant: "
        f"{fault if np.isfinite(misfit) else 'it is in fact just outside'}, so do not trust it. "
        'Add the trend that the formula leaves out, or use logdet="eigen".'
    )
