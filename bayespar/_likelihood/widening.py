"""Artificial ends of the interval of rho: move them out of the likelihood's way, or say so.

I - rho W is singular only at the reciprocals of W's real eigenvalues. Acyclic links have none,
and directed rings may have no negative one, so the true interval is unbounded. A search and a
uniform prior need an end all the same.
"""

from collections.abc import Callable

import numpy as np

from bayespar._precision import Dependence, Precision, Region

_NEGLIGIBLE = 12.0
"""The fall in log-likelihood, about five standard errors, past which an end does no harm."""
_PILE_WIDTH, _PILE_SHARE = 0.25, 0.01

Profile = Callable[[np.ndarray], np.ndarray]
"""The profile log-likelihood at each row of theta."""


def widen_region(dependence: Dependence, theta: np.ndarray, profile: Profile) -> None:
    """Move each artificial end that cuts the likelihood off, given its maximum within them."""
    for part, place in dependence.parts:
        if not part.artificial.any() or part.window is not None:
            continue

        def along(rho: np.ndarray, at: int = place.start) -> np.ndarray:
            points = np.tile(theta, (len(rho), 1))
            points[:, at] = rho
            return profile(points)

        rho = theta[place]
        for end in part.bounds[0, part.artificial]:
            if along(np.array([end * (1 - 1e-7)]))[0] > along(rho)[0] - _NEGLIGIBLE:
                _move_end(part, end, bool(rho[0] / end > 1 - 1e-6), along)


def _move_end(part: Precision, end: float, holds_estimate: bool, along: Profile) -> None:
    if part.approximate:
        part.use_eigenvalues()
        return
    acyclic = part.artificial.all()
    # Round a single cycle rho and 1 / rho give errors with the same correlations, so there the
    # likelihood beyond the end mirrors that within it.
    if not (holds_estimate or acyclic) and part.determinant.method == "closed form":
        return
    # With cycles the likelihood levels off as rho falls, so a far end would hold all the prior.
    trials = end * 2 ** np.arange(0, 40 if acyclic else 4, 0.125)
    if part.determinant.error:
        # Widening undoes the compression of the spectrum, which fails beyond the end.
        part.widen(trials[:1, None])
    values = along(trials)
    last = np.flatnonzero(values >= values.max() - _NEGLIGIBLE)[-1]
    if last + 1 < len(trials):
        part.widen(trials[last + 1, None, None])
    elif holds_estimate:
        part.widen(2 * trials[np.argmax(values), None, None])


def artificial_bound(part: Precision, rho: float) -> str | None:
    """If the end of the interval on rho's side is artificial, what to tell the user about it."""
    side = int(rho > 0)
    if not part.artificial[side]:
        return None
    cause = (
        'the last eigenvalue of these directed weights was not found. logdet="eigen" finds it'
        if part.determinant.method in ("sparse", "stochastic")
        else "the model is valid beyond it. Check the sign and the scale of the weights"
    )
    return f"The bound {part.bounds[0, side]:.4g} is artificial: {cause}."


def piled_draws(region: Region, draws: np.ndarray) -> list[str]:
    """Warnings for draws of theta, (m, K), that an artificial bound has cut off."""
    warnings = []
    for part, place in region.parts:
        if not part.artificial.any():
            continue
        rho = draws[:, place.start]
        for end in part.bounds[0, part.artificial]:
            if np.mean(np.abs(rho - end) < _PILE_WIDTH * rho.std()) > _PILE_SHARE:
                warnings.append(
                    f"The draws of {part.variable} pile up on a bound, which cuts the posterior "
                    f"short. {artificial_bound(part, end)}"
                )
    return warnings
