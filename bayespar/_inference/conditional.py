"""Each unit's distribution given all the others, at many values of the parameters."""

from functools import cached_property

import numpy as np

from bayespar._design import Design
from bayespar._structures import Dependence


class Conditionals:
    """y_i | y_-i ~ N(y_i - g_i / P_ii, sigma2 / P_ii), with P = A' Q A and g = A' Q (A y - eta).

    g and P_ii are interpolated in theta between a few nodes, exactly unless the errors are a
    moving average. Any block of units then costs two matrix products for all draws.
    """

    def __init__(self, design: Design, dependence: Dependence, draws: np.ndarray) -> None:
        """`draws` has one row of (beta, theta, sigma2) for each value of the parameters."""
        self.design, self.dependence, self.draws = design, dependence, draws

    @cached_property
    def _factors(self) -> tuple[np.ndarray, ...]:
        design, dependence, k = self.design, self.dependence, self.design.x.shape[1]
        columns = dependence.columns(design.x, design.y, design.offset)
        nodes, weights = dependence.interpolation(self.draws[:, k:-1])
        products = [
            dependence.filter(t, dependence.error_precision_times(t, columns), True) for t in nodes
        ]
        diagonals = np.column_stack([dependence.precision_diagonal(t) for t in nodes])
        v = np.column_stack([-self.draws[:, : columns.shape[1] - 1], np.ones(len(weights))])
        mixed = (weights[:, :, None] * v[:, None, :]).reshape(len(v), -1)
        return mixed, np.hstack(products), weights, diagonals

    def moments(self, units: slice | np.ndarray = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The error of the conditional mean, and the conditional variance, (draws, units)."""
        mixed, products, weights, diagonals = self._factors
        precision = weights @ diagonals[units].T
        return mixed @ products[units].T / precision, self.draws[:, -1:] / precision

    def log_density(self, units: slice | np.ndarray) -> np.ndarray:
        """log p(y_i | y_-i), (draws, units)."""
        error, variance = self.moments(units)
        return -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
