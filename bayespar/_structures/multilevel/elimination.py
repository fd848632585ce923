"""Integrate nested group effects out of each group's cross-products, one level at a time.

A group's matrix is S = C' R^-1 C, for its errors' covariance R and the columns C = [Z, rest],
where Z carries the effects b ~ N(0, G). Integrating b out leaves

    S_rest - S_zr' K S_zr,  with K = (I + G S_zz)^-1 G,

and adds log|I + G S_zz| to the log-determinant. G may be singular. The results are summed over
the groups of the next level, whose own Z leads the rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Level(NamedTuple):
    """One level's groups, once their effects are integrated out.

    Given the weights w of the later columns, the effects are N(shift w, cov), and G^-1 times
    their mean is `pull` w. `parents` numbers each group's group in the next level. Correlated
    groups are one large group, in which `slots` places each one's columns.
    """

    cov: np.ndarray
    shift: np.ndarray
    pull: np.ndarray
    information: np.ndarray
    parents: np.ndarray
    slots: np.ndarray | None


class Moments(NamedTuple):
    """The posterior of one level's weights w = (-effects of this and outer levels, -beta, 1).

    `scores` is G^-1 times each group's mean effects, and `information` is Z' V^-1 Z.
    """

    mean: np.ndarray
    cov: np.ndarray
    scores: np.ndarray
    information: np.ndarray


@dataclass(frozen=True, eq=False)
class Eliminated:
    """[X, y]' V^-1 [X, y] as `top`, log|V| - log|R| as `logdet`, and the levels, inner first."""

    top: np.ndarray
    logdet: float
    levels: list[Level]

    def coefficients(self) -> np.ndarray:
        """Generalised least squares."""
        k = len(self.top) - 1
        ridge = 1e-14 * np.trace(self.top[:k, :k]) * np.eye(k)
        return np.linalg.solve(self.top[:k, :k] + ridge, self.top[:k, k])

    def moments(self, coefficients: np.ndarray, spread: np.ndarray | None = None) -> list[Moments]:
        """Each level's posterior, inner first, given coefficients with the covariance `spread`."""
        mean, cov = np.append(-coefficients, 1.0)[None], np.zeros((1, *self.top.shape))
        if spread is not None:
            cov[0, :-1, :-1] = spread
        found = []
        for level in reversed(self.levels):
            outer, known = mean[level.parents][:, :, None], cov[level.parents]
            q, cross = level.cov.shape[1], -level.shift @ known
            mean = np.concatenate([-level.shift @ outer, outer], axis=1)[:, :, 0]
            cov = np.empty((*mean.shape, mean.shape[1]))
            cov[:, :q, :q] = level.cov - cross @ level.shift.mT
            cov[:, :q, q:], cov[:, q:, :q], cov[:, q:, q:] = cross, cross.mT, known
            if (slots := level.slots) is not None:
                mean, cov = mean[0][slots], cov[0][slots[:, :, None], slots[:, None, :]]
            information = level.information - level.pull @ known @ level.pull.mT
            found.append(Moments(mean, cov, (level.pull @ outer)[:, :, 0], information))
        return found[::-1]


def eliminate(
    matrices: np.ndarray,
    covariances: list[np.ndarray],
    parents: list[np.ndarray],
    between: np.ndarray | None = None,
) -> Eliminated:
    """Each level has a G and sorted `parents`. `between` correlates the outermost groups."""
    levels, logdet = [], 0.0
    for depth, (cov, above) in enumerate(zip(covariances, parents, strict=True), 1):
        slots = None
        if between is not None and depth == len(parents):
            matrices, slots = _join(matrices, len(cov))
            cov, above = np.kron(between, cov), above[:1]
        q = len(cov)
        own, cross = matrices[:, :q, :q], matrices[:, :q, q:]
        system = np.eye(q) + cov @ own
        inverse = np.linalg.inv(system)
        logdet += np.linalg.slogdet(system)[1].sum()
        pull = inverse.mT @ cross
        shift = cov @ pull
        levels.append(Level(inverse @ cov, shift, pull, inverse.mT @ own, above, slots))
        starts = np.searchsorted(above, np.arange(above[-1] + 1))
        matrices = np.add.reduceat(matrices[:, q:, q:] - cross.mT @ shift, starts)
    return Eliminated(matrices[0], logdet, levels)


def _join(matrices: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray]:
    """All the groups as one, with a Z that holds each group's effects in turn."""
    count, width = matrices.shape[:2]
    shared = np.tile(count * q + np.arange(width - q), (count, 1))
    slots = np.hstack([np.arange(count * q).reshape(count, q), shared])
    joined = np.zeros((count * q + width - q,) * 2)
    np.add.at(joined, (slots[:, :, None], slots[:, None, :]), matrices)
    return joined[None], slots
