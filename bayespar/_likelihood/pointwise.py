"""Each unit's distribution given all the others, at many values of the parameters."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayespar._spec.spec import Spec


class Pointwise:
    """p(y_i | y_-i, parameters) at each draw. Results are (draws, units), for positions `units`."""

    def log_density(self, units: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def replicates(self, units: np.ndarray, seed: int) -> np.ndarray:
        """Draws from the same distributions, as checks by leave-one-out need."""
        raise NotImplementedError


def streams(units: np.ndarray, seed: int) -> Iterator[np.random.Generator]:
    """One for each unit, so that its draws do not depend on which others are asked for."""
    return (np.random.default_rng([seed, unit]) for unit in units.tolist())


class NormalPointwise(Pointwise):
    """That of a Gaussian response, where `draws` has a row of parameters for each draw."""

    def __init__(self, spec: Spec, draws: np.ndarray) -> None:
        self.spec, self.draws = spec, draws

    def moments(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y_i less its conditional mean, and the conditional variance."""
        raise NotImplementedError

    def log_density(self, units: np.ndarray) -> np.ndarray:
        error, variance = self.moments(units)
        return -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)

    def replicates(self, units: np.ndarray, seed: int) -> np.ndarray:
        error, variance = self.moments(units)
        noise = np.column_stack([rng.standard_normal(len(error)) for rng in streams(units, seed)])
        return self.spec.design.y[units] - error + np.sqrt(variance) * noise


class LatticePointwise(NormalPointwise):
    """y_i | y_-i ~ N(y_i - g_i / P_ii, sigma2 / P_ii), with P = A' Q A and g = A' Q (A y - eta).

    g and P_ii are interpolated in theta between a few nodes, exactly unless the errors are a
    moving average. Any block of units then costs two matrix products for all draws. A balanced
    panel's fixed effects are integrated out of Q, so a row has no say in its own effects.
    """

    def _at(self, theta: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A' Q columns, and the diagonal of P. A panel's effects are already out of the columns."""
        dependence, absorbed = self.spec.dependence, self.spec.absorbed
        products = dependence.filter(theta, dependence.error_precision_times(theta, columns), True)
        diagonal = dependence.precision_diagonal(theta)
        if absorbed is not None and (periods := absorbed.with_role("time")):
            pull = dependence.error_precision_times(theta, np.ones(len(columns)))
            # Where Q is singular along a period's level, that level adds nothing.
            if (total := pull.sum() / len(periods.levels)) > 1e-12 * diagonal.mean():
                pull = dependence.filter(theta, pull, True)
                levels = periods.dummies().T @ dependence.error_precision_times(theta, columns)
                products = products - pull[:, None] * levels[periods.codes] / total
                diagonal = diagonal - pull**2 / total
        if absorbed is not None and (units := absorbed.with_role("unit")):
            diagonal = diagonal * (1 - len(units.levels) / len(columns))
        return products, diagonal

    @cached_property
    def _factors(self) -> tuple[np.ndarray, ...]:
        design, dependence, k = self.spec.design, self.spec.dependence, len(self.spec.design.names)
        columns = dependence.columns(design.x, design.y, design.offset)
        nodes, weights = dependence.interpolation(self.draws[:, k:-1])
        each = [self._at(theta, columns) for theta in nodes]
        products, diagonals = [own[0] for own in each], np.column_stack([own[1] for own in each])
        v = np.column_stack([-self.draws[:, : columns.shape[1] - 1], np.ones(len(weights))])
        mixed = (weights[:, :, None] * v[:, None, :]).reshape(len(v), -1)
        return mixed, np.hstack(products), weights, diagonals

    def moments(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mixed, products, weights, diagonals = self._factors
        precision = weights @ diagonals[units].T
        return mixed @ products[units].T / precision, self.draws[:, -1:] / precision
