"""What R-hat, the effective sample size and divergences say against some draws."""

import numpy as np

from bayespar._errors import examples
from bayespar._estimate.nuts import Draws

_WATCHED = 25
"""How many entries of a long variable get the full checks: those that look worst."""


def _worst(values: np.ndarray) -> np.ndarray:
    """From (chain, draw, entry), those whose half-chains disagree most or that move most slowly."""
    if values.shape[2] <= 2 * _WATCHED:
        return values
    halves = np.concatenate([half.mean(axis=1) for half in np.array_split(values, 2, axis=1)])
    variances = np.maximum(values.var(axis=(0, 1)), 1e-300)
    jumps = sum((np.diff(chain, axis=0) ** 2).mean(axis=0) for chain in values) / variances
    chosen = np.argsort(halves.var(axis=0) / variances)[-_WATCHED:], np.argsort(jumps)[:_WATCHED]
    return values[..., np.union1d(*chosen)]


def convergence_warnings(found: Draws) -> list[str]:
    if "diverging" not in found.stats:
        return []
    from arviz_stats.base import array_stats

    warnings = []
    chains, draws = found.stats["diverging"].shape
    if count := int(found.stats["diverging"].sum()):
        warnings.append(
            f"{count} of {chains * draws} draws diverged, so the posterior may be biased. "
            "Raise target_accept, or use firmer priors."
        )
    if draws < 4:
        return [*warnings, "There are too few draws to check convergence. Take more draws."]
    axes = {"chain_axis": 0, "draw_axis": 1}
    varying = {
        name: _worst(v.reshape(chains, draws, v[0, 0].size)) for name, v in found.values.items()
    }
    varying = {name: v[..., np.ptp(v, axis=(0, 1)) > 0] for name, v in varying.items()}
    varying = {name: v for name, v in varying.items() if v.size}
    if not varying:
        return [*warnings, "The chains never moved. Check the model and its priors."]
    rhat = {name: np.max(array_stats.rhat(v, **axes)) for name, v in varying.items() if chains > 1}
    if high := [f"{name} ({value:.3f})" for name, value in rhat.items() if not value < 1.01]:
        warnings.append(
            f"The chains disagree: R-hat is above 1.01 for {examples(high)}. "
            "Take more draws, or raise tune."
        )
    sizes = {name: np.min(array_stats.ess(v, **axes)) for name, v in varying.items()}
    if low := [
        f"{name} ({value:.0f})" for name, value in sizes.items() if not value >= 100 * chains
    ]:
        warnings.append(
            f"The effective sample size is below 100 a chain for {examples(low)}. Take more draws."
        )
    return warnings
