"""Each response of a `Shocks` family, given the other latent responses.

Moving z_i by d moves the shocks to e + d b, where b is column i of B. So d has a density
proportional to prod_j f(e_j + d b_j), over the few rows j in which b is not zero.
"""

from functools import cached_property

import numpy as np

from bayespar._likelihood.filters import Filters
from bayespar._likelihood.pointwise import Pointwise, streams
from bayespar._spec.families import Limited


class _GivenShocks(Pointwise):
    """`latent` has a row for each of the `draws`, with the hidden responses if any were sampled."""

    def __init__(self, filters: Filters, draws: np.ndarray, latent: np.ndarray) -> None:
        self.filters, self.spec, self.draws, self.latent = filters, filters.spec, draws, latent

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.filters.weights(self.draws)

    def _responses(self, rows: np.ndarray) -> np.ndarray:
        """z, with a row for each draw or one for all. One that was not sampled does not matter."""
        z = np.nan_to_num(self.spec.design.y[None, rows])
        if not self.spec.augmented:
            return z
        z, own = z.repeat(len(self.draws), axis=0), np.isin(rows, self.spec.hidden)
        z[:, own] = self.latent[:, np.searchsorted(self.spec.hidden, rows[own])]
        return z

    def _columns(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b and e, each (draws, entries), and where each unit's entries start and the last end."""
        filters, (starts, rows, values) = self.filters, self.filters.links
        lengths = (starts[units + 1] - starts[units]).astype(int)
        ends = np.append(0, np.cumsum(lengths))
        entries = np.repeat(starts[units] - ends[:-1], lengths) + np.arange(ends[-1])
        touched, places = np.unique(rows[entries], return_inverse=True)
        known, own = np.split(self._weights, [filters.known.shape[1]], axis=1)
        matrices = [matrix[touched] for matrix in filters.matrices]
        used = np.unique(np.concatenate([matrix.indices for matrix in matrices]))
        shocks, z = known @ filters.known[touched].T, self._responses(used)
        for weight, matrix in zip(own.T, matrices, strict=True):
            shocks += weight[:, None] * (matrix[:, used] @ z.T).T
        return own @ values[:, entries], shocks[:, places], ends


class LimitedPointwise(_GivenShocks):
    """Normal shocks make z_i normal. No hidden z is y's own, so this serves leave-one-out."""

    @property
    def family(self) -> Limited:
        assert isinstance(self.spec.family, Limited)
        return self.spec.family

    def moments(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of z_i."""
        b, shocks, ends = self._columns(units)
        precision, pull = (np.add.reduceat(b * own, ends[:-1], axis=1) for own in (b, shocks))
        return self._responses(units) - pull / precision, precision**-0.5

    def log_density(self, units: np.ndarray) -> np.ndarray:
        return self.family.log_density(self.spec.design.y[units], *self.moments(units))

    def replicates(self, units: np.ndarray, seed: int) -> np.ndarray:
        mean, sd = self.moments(units)
        noise = np.column_stack([rng.standard_normal(len(mean)) for rng in streams(units, seed)])
        return self.family.shown(mean + sd * noise)


class StudentPointwise(_GivenShocks):
    """With neighbours, a product of Student densities is normalised by quadrature."""

    def _integrate(self, units: np.ndarray, chances: np.ndarray | None) -> np.ndarray:
        """The log-density of d = 0, or the quantiles of d at these chances."""
        (b, shocks, ends), nu = self._columns(units), self.draws[:, -1]
        if not self.spec.dependence.size:
            from scipy.stats import t

            if chances is None:
                return t.logpdf(shocks, nu[:, None]) + np.log(b)
            return (t.ppf(chances, nu[:, None]) - shocks) / b
        from bayespar._likelihood.student_products import integrate

        found = np.full((len(b), len(units)), np.nan) if chances is None else chances
        integrate(*map(np.ascontiguousarray, (b, shocks, ends, nu)), found)
        return found

    def log_density(self, units: np.ndarray) -> np.ndarray:
        return self._integrate(units, None)

    def replicates(self, units: np.ndarray, seed: int) -> np.ndarray:
        chances = np.column_stack([rng.random(len(self.draws)) for rng in streams(units, seed)])
        return self.spec.design.y[units] + self._integrate(units, chances)
