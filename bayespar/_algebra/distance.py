"""d(rho)^2 = sum_j counts_j [rho shifts_j - log(1 + rho shifts_j)], and its inverse."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

LOGITS = (-25.0, 20.0)
"""The range of the inverse. Beyond it, rho is 0 or 1 for every purpose."""
HALVINGS, NEWTON_STEPS = 14, 3


def distance[T](rho: T, shifts: T, counts: T, log1p: Callable[[T], T] = np.log1p) -> T:  # type: ignore[assignment]
    """For arrays or tensors."""
    each = rho[..., None] * shifts  # type: ignore[index]
    return ((counts * (each - log1p(each))).sum(axis=-1) + 1e-100) ** 0.5


def square_slope(rho: np.ndarray, shifts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The derivative of d^2."""
    each = rho[..., None] * shifts
    return (each * shifts / (1 + each)) @ counts


def share_at(d: np.ndarray, shifts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """rho, by bisection in its logit and then Newton's method."""
    logit, step = np.full(np.shape(d), np.mean(LOGITS)), np.ptp(LOGITS) / 4
    for _ in range(HALVINGS):
        logit, step = logit + step * np.sign(d - distance(expit(logit), shifts, counts)), step / 2
    for _ in range(NEWTON_STEPS):
        rho = expit(logit)
        slope = square_slope(rho, shifts, counts) * rho * (1 - rho)
        logit = np.clip(logit + (d**2 - distance(rho, shifts, counts) ** 2) / slope, *LOGITS)
    return expit(logit)
