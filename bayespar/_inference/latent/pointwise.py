"""Each unit's density with its own effects integrated out, for leave-one-out.

Given its own effect a response says little about the rest, and importance sampling fails. Given
only the other units' effects, eta_i is normal, so the integral has one dimension.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from bayespar._design import Design
from bayespar._families import Family
from bayespar._inference.latent.layout import Layout

_NODES = 21


def integrate(
    family: Family,
    y: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    trials: np.ndarray,
    dispersion: np.ndarray,
) -> np.ndarray:
    """log E p(y | eta) for eta ~ N(mean, variance), by Gauss-Hermite nodes about the mode."""
    given, deviation = (trials, dispersion), np.sqrt(variance)

    def density(z: np.ndarray) -> np.ndarray:
        return family.kernel(y, mean + deviation * z, *given) - z**2 / 2

    # Newton's method starts from a guess that the response alone would make.
    guess = family.predictor((y + 0.5) / (1 if family.link == "log" else trials + 1))
    second = family.slopes(y, guess, *given)[1]
    z = deviation * second * (guess - mean) / (1 + variance * second)
    for _ in range(50):
        first, second, _ = family.slopes(y, mean + deviation * z, *given)
        step = (deviation * first - z) / (1 + variance * second)
        z = z + step / np.maximum(1, np.abs(step) * deviation)
        if np.abs(step * np.sqrt(1 + variance * second)).max() < 0.05:
            break
    width, peak, total = (1 + variance * second) ** -0.5, density(z), 0.0
    with np.errstate(over="ignore"):
        for node, weight in zip(*hermegauss(_NODES), strict=True):
            total = total + weight * np.exp(density(z + width * node) - peak + node**2 / 2)
    return family.constant(y, *given) + peak + np.log(total * width / np.sqrt(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Sampled:
    """Draws of the parameters and of the effects, one row each."""

    design: Design
    layout: Layout
    trials: np.ndarray
    params: np.ndarray
    effects: np.ndarray

    def times(self, rows: sparse.csr_array) -> np.ndarray:
        """Each draw of the effects times each row, reading only the effects that these use."""
        used = np.unique(rows.indices)
        return (rows[:, used] @ self.effects[:, used].T).T

    def eta(self, units: np.ndarray) -> np.ndarray:
        trend = (
            self.design.offset[units] + self.layout.split(self.params)[0] @ self.design.x[units].T
        )
        return trend + self.times(self.layout.a[units])

    @cached_property
    def _field_terms(self) -> list[sparse.csr_array]:
        return [
            sparse.csr_array(term) for term in self.layout.terms[: self.layout.dependence.size + 2]
        ]

    def log_density(self, units: np.ndarray) -> np.ndarray:
        """log p(y_i | parameters, the effects that other responses share), (draws, units)."""
        layout, design, mean = self.layout, self.design, self.eta(units)
        variance, (_, theta, variances) = np.zeros_like(mean), layout.split(self.params)
        if layout.field:
            weights = np.column_stack([np.ones(len(theta)), theta, theta[:, 0] ** 2])
            own = weights @ [term.diagonal()[units] for term in self._field_terms]
            for weight, term in zip(weights.T, self._field_terms, strict=True):
                mean -= weight[:, None] * self.times(term[units]) / own
            variance += variances[:, :1] / own
        each = zip(layout.groups, layout.starts, layout.covariances(self.params), strict=True)
        for g, start, covariance in each:
            counts = np.bincount(g.codes, ~np.isnan(design.y))
            z = g.z[units] * (counts[g.codes[units]] == 1)[:, None]
            columns = start + g.codes[units, None] * z.shape[1] + np.arange(z.shape[1])
            mean -= (self.effects[:, columns] * z).sum(axis=-1)
            variance += np.einsum("ia,dab,ib->di", z, covariance, z)
        family, y = layout.components.family, design.y[units]
        given = self.trials[units], layout.dispersion(self.params)[:, None]
        if not variance.any():
            return family.constant(y, *given) + family.kernel(y, mean, *given)
        return integrate(family, y, mean, variance, *given)
