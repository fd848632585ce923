"""What to say of a panel's fit or posterior."""

import numpy as np

from bayespar._errors import examples
from bayespar._estimate.maximise import Maximum
from bayespar._spec.dynamics import STABLE
from bayespar._spec.effects import irregularity, singletons
from bayespar._spec.spec import Spec

_SHORT_ERRORS = 0.95
"""Standard errors that fall below this share of their size are warned of, and not only noted."""
_ADJUSTMENT_ERROR = 0.1

Messages = tuple[list[tuple[str, str]], list[str], list[str]]
"""Facts, warnings and notes."""


def direct_messages(spec: Spec, cov: str) -> Messages:
    """Maximum likelihood takes no account of the degrees of freedom that effects use up."""
    absorbed = spec.absorbed
    if absorbed is None or not (count := absorbed.count("direct")):
        return [], [], []
    left = 1 - count / spec.nobs
    cause = f"Maximum likelihood estimates the {count:,} effects directly"
    if absorbed.discounted:
        cause += f", since {irregularity(spec.design, spec.options)}"
    text = f"{cause}. That leaves sigma2 about {1 - left:.0%} too small"
    short = cov in ("observed", "expected", "robust")
    text += f", and the standard errors {1 - left**0.5:.0%}" * short
    text += '. method="reml" and sample() allow for them.'
    if left**0.5 < _SHORT_ERRORS and short and not spec.design.dynamic:
        return [], [text], []
    return [], [], [text] * (left < 0.98)


def dynamic_messages(spec: Spec, found: Maximum, cov: np.ndarray) -> Messages:
    if (dynamics := spec.dynamics) is None:
        return [], [], []
    point, warnings = dynamics.point(found.params), []
    root = float(dynamics.largest_root(point))
    facts = [
        ("Largest root", f"{root:.4f}, so the system is {'' if root < STABLE else 'NOT '}stable")
    ]
    if spec.adjusted and not found.converged:
        warnings.append(
            "The adjusted likelihood has no maximum inside the region where the system is stable, "
            "as happens near a unit root or in a small panel. These estimates are the best on its "
            "edge, where the system is not stable and there are no standard errors. Use sample(), "
            "add time effects or a trend, or model the response's differences."
        )
    elif root >= STABLE:
        warnings.append(
            f"The system is not stable: its largest root is {root:.4f}. A shock never dies away, "
            "so there are no long-run impacts, and the standard errors are not valid. Add time "
            "effects or a trend, or model the response's differences."
        )
    if spec.adjusted and (errors := dynamics.score_errors(point)).any():
        own = dynamics.point(np.diag(np.sqrt(np.abs(np.diag(np.nan_to_num(cov)))))).sum(axis=0)
        moves = np.abs(dynamics.point(dynamics.point(np.nan_to_num(cov)).T)) @ errors
        shift = float((moves[own > 0] / own[own > 0]).max(initial=0))
        facts.append(("Adjustment", f"on the fitted spectrum, within {shift:.0e} standard errors"))
        if shift > _ADJUSTMENT_ERROR:
            warnings.append(
                f"The fitted spectrum may move the adjusted estimates by {shift:.1g} standard "
                'errors. logdet="eigen" is exact if the weights are small enough.'
            )
    return facts, warnings, []


def unstable_draws(spec: Spec, draws: np.ndarray) -> list[str]:
    """Warnings for a posterior that reaches the edge of stability, or lies beyond it."""
    if (dynamics := spec.dynamics) is None:
        return []
    roots = dynamics.largest_root(dynamics.point(draws))
    if spec.adjusted and np.mean(roots >= STABLE - 0.1 * roots.std()) > 0.02:
        return [
            "The draws reach the edge of the region where the system is stable, which cuts the "
            "posterior short. The data do not rule out a unit root, and long-run impacts have no "
            "mean."
        ]
    if (share := np.mean(roots >= STABLE)) > 0.01:
        return [
            f"The system is not stable in {share:.0%} of the draws, so long-run impacts are in "
            "doubt. Add time effects or a trend, or model the response's differences."
        ]
    return []


def leave_one_out_refusal(spec: Spec) -> str | None:
    """Why no row can be predicted from all the others, if that is so."""
    if spec.design.dynamic:
        return (
            "Each response of a dynamic panel is also a regressor of the next period, so it cannot "
            "be left out alone. Fit the earlier periods, and compare forecasts of the later ones."
        )
    if spec.absorbed is not None and len(alone := singletons(spec.absorbed, spec.seen)):
        return (
            f"The levels {examples(alone, len(alone))} have one response each, and without it "
            "nothing is known of their fixed effects. They add nothing to the fit, so drop them "
            "from every model; or use random effects."
        )
    return None
