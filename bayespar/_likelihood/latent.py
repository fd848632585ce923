"""The precision P = K + C' diag(weights) C of a count model's effects u, on its sparse pattern.

The terms add C u to eta, where C = Z Lambda and u ~ N(0, K^-1) within any constraints. Both come
from a `point`, which joins beta's working value; for each term, the entries of Lambda and then the
coefficients of its precision; and last the family's own parameters.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bayespar._algebra.pattern import Factor, pattern_of
from bayespar._spec.terms import Term, by_rows, constraints_of, loadings, starts

Pairs = tuple[np.ndarray, np.ndarray]


def pairs_of(columns: np.ndarray) -> Pairs:
    """Every pair of each row's effects, (rows, width, width)."""
    a, b = np.broadcast_arrays(columns[:, :, None], columns[:, None, :])
    return a, b


class LatentPrecision:
    """P for the terms as `count` rows see them. Its inverse is known at `wanted` too.

    The terms' part of a point begins at `place`.
    """

    def __init__(self, terms: Sequence[Term], count: int, place: int, wanted: Pairs | None = None):
        self.columns, self.z = loadings(terms, count)
        self.size, constraints = int(starts(terms)[-1]), constraints_of(terms)
        roots, prior, width = [np.zeros((3, 0), int)], [np.zeros((4, 0))], 0
        for term, first in zip(terms, starts(terms), strict=False):
            entries, q = np.transpose(term.covariance.shape.pattern), term.z.shape[1]
            roots.append(np.vstack([width + entries, place + np.arange(entries.shape[1])]))
            place, width = place + entries.shape[1], width + q
            for summand in term.between.summands():
                own = sparse.kron(sparse.tril(summand.middle), sparse.eye_array(q), "coo")
                factors = np.full(own.nnz, place)
                prior.append(np.stack([first + own.row, first + own.col, factors, own.data]))
                place += 1
        self._roots, (*places, self._values) = np.hstack(roots), np.hstack(prior)
        self._rows, self._columns, self._factors = (own.astype(np.int64) for own in places)
        self._halves = self._values / (1 + (self._rows == self._columns))
        *tied, self._ties = constraints.entries(self.size)
        self._lower = a, b = np.tril_indices(width)
        held = [(self._rows, self._columns), tied, (self.columns[:, a], self.columns[:, b])]
        rows, columns = (np.concatenate(ends, axis=None) for ends in zip(*held, strict=True))
        more = (np.zeros(0, int),) * 2 if wanted is None else wanted
        every = np.append(rows, more[0]), np.append(columns, more[1])
        self.pattern = pattern_of(self.size + constraints.number, *every, constraints)
        self._places = self.pattern.places(rows, columns)

    @cached_property
    def _pair_places(self) -> np.ndarray:
        return self.pattern.places(*pairs_of(self.columns))

    def root(self, point: np.ndarray) -> np.ndarray:
        """Each term's Lambda, along a diagonal."""
        found = np.zeros((self.z.shape[1],) * 2)
        found[self._roots[0], self._roots[1]] = point[self._roots[2]]
        return found

    def loadings(self, point: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """C, as its values at `columns` and as a matrix."""
        values = self.z @ self.root(point)
        return values, by_rows(self.columns, values, self.size)

    def prior_times(self, point: np.ndarray, u: np.ndarray) -> np.ndarray:
        """K u."""
        halves, rows, columns = point[self._factors] * self._halves, self._rows, self._columns
        lower = np.bincount(rows, halves * u[columns], self.size)
        return lower + np.bincount(columns, halves * u[rows], self.size)

    def factorise(self, point: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Factor:
        """Raises `LinAlgError` unless P is positive definite."""
        a, b = self._lower
        added = weights[:, None] * values[:, a] * values[:, b]
        entries = np.concatenate([point[self._factors] * self._values, self._ties, added], None)
        summed = np.bincount(self._places, entries, len(self.pattern))
        factor = Factor(self.pattern, summed.astype(float, copy=False))
        if not np.isfinite(factor.logdet):
            raise np.linalg.LinAlgError("The effects' precision is not positive definite.")
        return factor

    def covariances(self, inverse: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Those of each row's C u with its own effects, from P's `inverse` on the pattern."""
        return np.einsum("iab,ib->ia", inverse[self._pair_places], values)

    def gradient(
        self,
        length: int,
        inverse: np.ndarray,
        outer: Sequence[Pairs],
        of_values: np.ndarray,
    ) -> np.ndarray:
        """In a point of this length: that of -tr(K S) / 2, and that which C's values pass on.

        S is P's `inverse`, plus (a b' + b a') / 2 for each pair of vectors in `outer`.
        """
        rows, columns = self._rows, self._columns
        each = inverse[self._places[: len(rows)]]
        for a, b in outer:
            each = each + (a[rows] * b[columns] + b[rows] * a[columns]) / 2
        found = -np.bincount(self._factors, each * self._halves, length).astype(float)
        found[self._roots[2]] = (self.z.T @ of_values)[self._roots[0], self._roots[1]]
        return found
