"""Maximise a graph with PyTensor's optimiser, and check the answer against its Hessian."""

from dataclasses import dataclass

import numpy as np

from bayespar._graph.program import Program, natural_functions

_TOLERANCE = 1e-4
"""How far Newton's method may still want to move, in standard errors."""
_ATTEMPTS = 6


@dataclass(frozen=True)
class Maximum:
    """A point, the objective there, and axes R with R R' the inverse of minus its Hessian.

    The axes are NaN where the Hessian is not negative definite. `distance` is the length of the
    last Newton step in standard errors.
    """

    point: np.ndarray
    value: float
    axes: np.ndarray
    distance: float

    @property
    def converged(self) -> bool:
        return bool(self.distance < _TOLERANCE)

    @property
    def cov(self) -> np.ndarray:
        return self.axes @ self.axes.T


def derivatives(
    program: Program, point: np.ndarray, axes: np.ndarray, priors: bool = False
) -> tuple[float, np.ndarray, np.ndarray]:
    """The objective at a point, with its gradient and Hessian along the given axes."""
    _, function = natural_functions(program.kind, priors)
    value, gradient, hessian = function(program.values, point, axes, np.zeros(axes.shape[1]))
    return float(value), gradient, (hessian + hessian.T) / 2


def maximise(
    program: Program, start: np.ndarray, axes: np.ndarray, priors: bool = False
) -> Maximum:
    """Maximise over `start + axes @ step`, where each axis is roughly a standard error long.

    A parameter that no axis moves stays fixed. The Hessian is taken along the axes, where it is
    well conditioned however the columns are scaled; a linear change of variable is exact.
    """
    search, _ = natural_functions(program.kind, priors)
    point = start
    for attempt in range(_ATTEMPTS + 1):
        value, gradient, hessian = derivatives(program, point, axes, priors)
        if not np.isfinite([value, gradient.sum(), hessian.sum()]).all():
            return Maximum(point, value, axes * np.nan, np.inf)
        curvatures, turn = np.linalg.eigh(-hessian)
        turn = turn / np.sqrt(np.maximum(np.abs(curvatures), 1e-14 * np.abs(curvatures).max()))
        axes, newton = axes @ turn, gradient @ turn
        distance = float(np.linalg.norm(newton)) if curvatures.min() > 0 else np.inf
        if attempt and distance < _TOLERANCE:
            # A line search stalls on rounding error in the value before the gradient runs out.
            return Maximum(point + axes @ newton, value + distance**2 / 2, axes, distance)
        if attempt < _ATTEMPTS:
            first = newton if distance < 0.01 else np.zeros_like(newton)
            (step,) = search(program.values, point, axes, first)
            point = point + axes @ np.nan_to_num(step)
    return Maximum(point, value, axes if np.isfinite(distance) else axes * np.nan, distance)
