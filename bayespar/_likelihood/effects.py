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
from bayespar._spec.counts import Counts
from bayespar._spec.families import Extras
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Term, by_rows, design_matrix, starts

_NODES = 21


def integrate(counts: Counts, mean: np.ndarray, variance: np.ndarray, extras: Extras) -> np.ndarray:
    """log E p(y | eta) for eta ~ N(mean, variance), by Gauss-Hermite nodes about the mode."""
    deviation = np.sqrt(variance)

    def density(z: np.ndarray) -> np.ndarray:
        return counts.log_density(mean + deviation * z, extras) - z**2 / 2

    # Newton's method starts from a guess that the response alone would make.
    guess = counts.guess() + 0 * mean
    second = np.maximum(counts.slopes(guess, extras)[1], 0)
    z = deviation * second * (guess - mean) / (1 + variance * second)
    for _ in range(50):
        first, second, _ = counts.slopes(mean + deviation * z, extras)
        precision = 1 + variance * np.maximum(second, 0)
        step = (deviation * first - z) / precision
        z = z + step / np.maximum(1, np.abs(step) * deviation)
        if np.abs(step * np.sqrt(precision)).max() < 0.05:
            break
    width, peak, total = precision**-0.5, density(z), 0.0
    with np.errstate(over="ignore"):
        for node, weight in zip(*hermegauss(_NODES), strict=True):
            total = total + weight * np.exp(density(z + width * node) - peak + node**2 / 2)
    return peak + np.log(total * width / np.sqrt(2 * np.pi))


def replicate(
    spec: Spec,
    units: np.ndarray,
    seed: int,
    mean: np.ndarray,
    variance: np.ndarray,
    params: np.ndarray,
) -> np.ndarray:
    """Responses (draws, units) where eta is normal, with a row of `params` for each draw."""
    assert spec.family is not None
    extras = Extras(*map(np.squeeze, spec.family.extras(params)))
    each = zip(streams(units, seed), mean.T, variance.T, spec.trials[units], strict=True)
    return np.column_stack(
        [spec.family.draw(rng, rng.normal(m, np.sqrt(v)), n, extras) for rng, m, v, n in each]
    )


class DrawnEffects(Pointwise):
    """Draws of the parameters and of all the terms' effects, one row each."""

    def __init__(self, spec: Spec, params: np.ndarray, effects: np.ndarray) -> None:
        assert spec.family is not None
        self.spec, self.params, self.effects = spec, params, effects
        self.values, self.extras = spec.working(params), spec.family.extras(params)

    def times(self, rows: sparse.csr_array, first: int = 0) -> np.ndarray:
        """Each draw of the effects from `first` on times each row, reading only those in use."""
        used = np.unique(rows.indices)
        return (rows[:, used] @ self.effects[:, first + used].T).T

    def trend(self, x: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return offset + self.params[:, : x.shape[1]] @ x.T

    def eta(self, rows: np.ndarray) -> np.ndarray:
        """The linear predictor as it was drawn."""
        design, terms = self.spec.design, [term.on_rows(rows) for term in self.spec.terms]
        trend = self.trend(design.x[rows], design.offset[rows])
        return trend + self.times(design_matrix(terms, len(rows)))

    @cached_property
    def _summands(self) -> list[list[sparse.csr_array]]:
        return [[summand.middle for summand in term.between.summands()] for term in self.spec.terms]

    def given_others(self, number: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of what one term adds to some rows, given its other levels."""
        term, first = self.spec.terms[number].on_rows(rows), starts(self.spec.terms)[number]
        codes, q = term.codes, term.z.shape[1]
        phi = term.form.between.coefficients(self.values, Data(term.data()))
        links = [matrix[codes] for matrix in self._summands[number]]
        diagonals = [matrix[np.arange(len(codes)), codes] for matrix in links]
        own, mean = phi @ np.array(diagonals), np.zeros((len(self.params), len(codes)))
        # Only a term with one effect for each level has links between levels.
        for weight, matrix, diagonal in zip(phi.T, links, diagonals, strict=True) if q == 1 else ():
            others = matrix - by_rows(codes[:, None], diagonal[:, None], matrix.shape[1])
            mean -= weight[:, None] * self.times(others, first) * term.z[:, 0]
        covariance = term.covariance.matrix(term.components(self.values))
        variance = np.einsum("ia,dab,ib->di", term.z, covariance, term.z) / own
        if not term.constraints.number:
            return mean / own, variance
        return self._within_constraints(number, rows, mean / own, variance)

    @cached_property
    def _along_constraints(self) -> dict[int, "_Levels"]:
        terms = enumerate(self.spec.terms)
        return {j: _Levels(self, term) for j, term in terms if term.constraints.number}

    def _within_constraints(
        self, number: int, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A level moves along e - N' N e, which keeps the constraints and shifts its fellows.

        The prior along that line is as if there were none. The other responses feel the small
        shift, and are taken to second order in it.
        """
        term, levels = self.spec.terms[number].on_rows(rows), self._along_constraints[number]
        z, own = (
            term.z[:, 0],
            self.times(design_matrix([term], len(rows)), starts(self.spec.terms)[number]),
        )
        first, second, _ = self.spec.counts[rows].slopes(self.eta(rows), self.extras)
        ties = levels.ties[term.codes]
        share = ties.power(2).sum(axis=1)
        scale = np.divide(1, z, out=np.zeros(len(z)), where=z != 0)
        slope = (ties @ levels.first.T).T * scale - first * share
        bend = (levels.squares(ties) @ levels.second.T).T * scale**2 - second * share**2
        shrunk = variance / (1 + variance * np.maximum(bend, 0))
        step = (mean - own) / (1 + variance * np.maximum(bend, 0)) - shrunk * slope
        return own + (1 - share) * step, (1 - share) ** 2 * shrunk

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
        for j, (term, first, alone) in enumerate(
            zip(terms, starts(terms), self._alone, strict=False)
        ):
            shared = term.on_rows(units[~alone[units]])
            mean[:, ~alone[units]] += self.times(design_matrix([shared], len(shared.z)), first)
            if alone[units].any():
                more, variance_of_own = self.given_others(j, units[alone[units]])
                mean[:, alone[units]] += more
                variance[:, alone[units]] += variance_of_own
        return mean, variance

    def log_density(self, units: np.ndarray) -> np.ndarray:
        (mean, variance), counts = self._eta(units), self.spec.counts[units]
        if not variance.any():
            return counts.log_density(mean, self.extras)
        return integrate(counts, mean, variance, self.extras)

    def replicates(self, units: np.ndarray, seed: int) -> np.ndarray:
        return replicate(self.spec, units, seed, *self._eta(units), self.params)


class _Levels:
    """The log-likelihood's slope and minus its Hessian in a term's constrained sums, at each draw.

    `ties` is N', and `second` lists the entries of the Hessian that `squares` does.
    """

    def __init__(self, drawn: DrawnEffects, term: Term) -> None:
        spec, self.ties = drawn.spec, sparse.csr_array(term.constraints.matrix.T)
        self.first, self.second = np.zeros((2, len(drawn.params), self.ties.shape[1]))
        self.second = np.hstack([self.second, self.second])
        for rows in np.array_split(spec.seen, 1 + len(spec.seen) * len(drawn.params) // 1_000_000):
            first, second, _ = spec.counts[rows].slopes(drawn.eta(rows), drawn.extras)
            ties = sparse.csr_array(self.ties[term.codes[rows]] * term.z[rows])
            self.first += first @ ties
            self.second += second @ self.squares(ties, both_ways=True)

    @staticmethod
    def squares(ties: sparse.csr_array, both_ways: bool = False) -> sparse.csr_array:
        """Each row's squares, and then its products with the next entry. It has at most two."""
        following = ties @ sparse.eye_array(ties.shape[1], k=-1)
        return sparse.hstack([ties.power(2), (1 + both_ways) * ties * following], "csr")
