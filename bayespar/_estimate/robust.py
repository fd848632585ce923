"""The sandwich covariance under independent innovations with unequal variances."""

import numpy as np

from bayespar._errors import InputError, examples
from bayespar._estimate.forms import Forms, probes
from bayespar._estimate.maximise import Maximum
from bayespar._estimate.requirements import HC
from bayespar._progress import progress
from bayespar._spec.spec import Spec


def require_innovations(spec: Spec, cov: str) -> None:
    """Refuse a model whose errors are not a filter of independent innovations."""
    if spec.dependence.errors.couplings:
        raise InputError(
            f'cov="{cov}" lets independent innovations have any variances, and a conditional '
            "autoregression has no such innovations. Give known variances with case_weights=, "
            "or use SpatialError."
        )
    if (cov == "robust" or cov in HC) and spec.has_unit_effects:
        raise InputError(
            f'With an effect for each unit, cov="{cov}" is inconsistent unless the periods are '
            'many. Use cov="cluster", which allows unequal variances too.'
        )


def robust_covariance(
    spec: Spec, found: Maximum
) -> tuple[np.ndarray, list[tuple[str, str]], list[str]]:
    """H^-1 V H^-1, with facts and warnings, for the observed information H.

    Each score is e' B e / 2 + b' e less its mean. With e_i^2 for the variance of e_i,

        V = sum_i s_i s_i' + sum_(i != j) e_i^2 e_j^2 B_ij B_ij' / 2,

    where s_i = b_i e_i + B_ii (e_i^2 - 1) / 2. The second sum is what White's form leaves out.
    """
    forms, k = Forms(spec, found.params), len(spec.design.names)
    e, spatial = forms.residuals, forms.scores()[:-1]
    size, scale = len(spatial), np.abs(e)[:, None]
    pairs, diagonals = np.zeros((size, size)), np.zeros((2, size, len(e)))
    blocks, count = probes(len(e), 16)
    with progress("Robust standard errors") as advance:
        for z in blocks if size else ():
            weighted = np.stack([scale * form.times(scale * z) for form in spatial])
            pairs += np.tensordot(weighted, weighted, ((1, 2), (1, 2))) / 2
            products = np.stack([z * form.times(z) for form in spatial])
            half = z.shape[1] // 2
            for at, part in enumerate((products[:, :, :half], products[:, :, -half:])):
                diagonals[at] += part.sum(axis=2) * z.shape[1] / half if count else products.sum(2)
            advance()

    # Two independent estimates of the diagonals, so that their noise is never squared.
    axes, sides = found.axes, []
    x = forms.linear_parts(spec, axes)
    for diagonal in diagonals:
        own = diagonal.T @ axes[k:-1] + axes[-1] / forms.sigma2
        sides.append(x * e[:, None] + own * (e[:, None] ** 2 - 1) / 2)
    pairs -= (diagonals[0] * e**4) @ diagonals[1].T / 2
    middle = sides[0].T @ sides[1] + axes[k:-1].T @ pairs @ axes[k:-1]
    cov = axes @ ((middle + middle.T) / 2) @ axes.T
    facts = [("Sandwich", f"traces by {count} random probes")] if count and size else []
    return cov, facts, _bias_warnings(spec, found, cov, diagonals.mean(axis=0), e)


def _bias_warnings(
    spec: Spec, found: Maximum, cov: np.ndarray, diagonals: np.ndarray, e: np.ndarray
) -> list[str]:
    """A score has mean 0 only if the variances are unrelated to its B_ii, and no sandwich helps."""
    place = slice(len(spec.design.names), -1)
    centred = diagonals - diagonals.mean(axis=1, keepdims=True)
    each = found.cov[place, place] @ (centred * (e**2 - 1) / 2)
    bias, noise = np.abs(each.sum(axis=1)), np.linalg.norm(each, axis=1)
    biased = (bias > 0.5 * np.sqrt(np.abs(np.diag(cov)[place]))) & (bias > 3 * noise)
    if not biased.any():
        return []
    return [
        "The variances go with the units' places in the graph, which biases "
        f"{examples(np.array(spec.dependence.names)[biased])} by more than half a standard "
        "error. Robust standard errors do not allow for that. Model them with case_weights=."
    ]
