"""Each unit's density with its own effects integrated out, for leave-one-out.

Given its own effect a response says little about the rest, and importance sampling fails. Given
only the other units' effects, eta_i is normal, so the integral has one dimension.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from bayespar._algebra.data import Data
from bayespar._likelihood.pointwise import Pointwise, streams
from bayespar._spec.families import Family
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term, by_rows, design_matrix, starts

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


class DrawnEffects(Pointwise):
    """Draws of the parameters and of all the terms' effects, one row each."""

    def __init__(self, spec: Spec, params: np.ndarray, effects: np.ndarray) -> None:
        assert spec.family is not None
        self.spec, self.family, self.params, self.effects = spec, spec.family, params, effects
        self.values = spec.working(params)

    def times(self, rows: sparse.csr_array, first: int = 0) -> np.ndarray:
        """Each draw of the effects from `first` on times each row, reading only those in use."""
        used = np.unique(rows.indices)
        return (rows[:, used] @ self.effects[:, first + used].T).T

    def trend(self, x: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return offset + self.params[:, : x.shape[1]] @ x.T

    def given_others(self, term: Term, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of what a term adds to its rows, given its other levels.

        The term's effects begin at `first`, and are taken from the draws.
        """
        codes, q = term.codes, term.z.shape[1]
        phi = term.form.between.coefficients(self.values, Data(term.data()))
        rows = [summand.middle[codes] for summand in term.between.summands()]
        diagonals = [matrix[np.arange(len(codes)), codes] for matrix in rows]
        own, mean = phi @ np.array(diagonals), np.zeros((len(self.params), len(codes)))
        # Only a term with one effect for each level has links between levels.
        for weight, matrix, diagonal in zip(phi.T, rows, diagonals, strict=True) if q == 1 else ():
            others = matrix - by_rows(codes[:, None], diagonal[:, None], matrix.shape[1])
            mean -= weight[:, None] * self.times(others, first) * term.z[:, 0]
        covariance = term.covariance.matrix(term.components(self.values))
        return mean / own, np.einsum("ia,dab,ib->di", term.z, covariance, term.z) / own

    @cached_property
    def _alone(self) -> list[np.ndarray]:
        """For each term, the rows that are their level's only response."""
        seen, terms = self.spec.seen, self.spec.terms
        return [np.bincount(t.codes[seen], minlength=len(t.levels))[t.codes] == 1 for t in terms]

    def _eta(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of eta, given the effects that other responses share."""
        design, terms = self.spec.design, self.spec.terms
        mean = self.trend(design.x[units], design.offset[units])
        variance = np.zeros_like(mean)
        for term, first, alone in zip(terms, starts(terms), self._alone, strict=False):
            own, shared = term.on_rows(units[alone[units]]), term.on_rows(units[~alone[units]])
            mean[:, ~alone[units]] += self.times(design_matrix([shared], len(shared.z)), first)
            if len(own.z):
                more, variance_of_own = self.given_others(own, first)
                mean[:, alone[units]] += more
                variance[:, alone[units]] += variance_of_own
        return mean, variance

    def log_density(self, units: np.ndarray) -> np.ndarray:
        (mean, variance), y = self._eta(units), self.spec.design.y[units]
        given = self.spec.trials[units], self.spec.dispersion(self.params)[:, None]
        if not variance.any():
            return self.family.constant(y, *given) + self.family.kernel(y, mean, *given)
        return integrate(self.family, y, mean, variance, *given)

    def replicates(self, units: np.ndarray, seed: int) -> np.ndarray:
        (mean, variance), dispersion = self._eta(units), self.spec.dispersion(self.params)
        each = zip(streams(units, seed), mean.T, variance.T, self.spec.trials[units], strict=True)
        return np.column_stack(
            [
                self.family.draw(rng, rng.normal(m, np.sqrt(v)), n, dispersion)
                for rng, m, v, n in each
            ]
        )
