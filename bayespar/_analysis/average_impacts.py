"""Impacts by variable: each unit's E[y], when its own value changes and when every unit's does.

If the change moves the terms' part of the mean by b_i and their lags' by g_i, the mean moves by

    S = A^-1 (diag(b) + V diag(g)),

and a family carries that to the response's scale. `direct` and `total` are averages over units.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._analysis.changes import Change
from bayespar._analysis.effect_draws import count_effects, gaussian_moments
from bayespar._analysis.horizons import long_run
from bayespar._analysis.multiplier import Multiplier, lag_alone
from bayespar._analysis.uncertainty import Uncertainty
from bayespar._estimate.estimator import Estimator
from bayespar._likelihood.filters import unit_variances
from bayespar._precision import Region
from bayespar._precision.base import Linear
from bayespar._spec.families import Limited
from bayespar._spec.spec import Spec

_WORK, _FEWEST_DRAWS, _SOLVED_DRAWS = 200_000_000, 200, 500


class _Impacts:
    """Of some changes from `frame` and its columns `base`, averaged by `means`, (groups, n).

    Columns multiply v = (all of beta, 1, the effects). Results are by change, group and kind.
    """

    error = 0.0

    def __init__(
        self,
        estimator: Estimator,
        frame: pd.DataFrame,
        base: sparse.csr_array,
        each: Sequence[Change],
        means: sparse.csr_array,
    ) -> None:
        self.estimator, self.spec = estimator, estimator.spec
        self.frame, self.base, self.changes, self.means = frame, base, each, means
        self.multiplier, design = Multiplier.of(self.spec), self.spec.design
        self.count, plain = len(design.names), design.unlagged.shape[1]
        shape = base.shape[1], base.shape[1] + self.count - plain
        own, lagged = np.arange(shape[0]), np.array(design.lagged, int)
        places = own + (self.count - plain) * (own >= plain)
        self._own = sparse.csr_array((np.ones(len(own)), (own, places)), shape)
        ends = lagged, plain + np.arange(len(lagged))
        self._lagged = sparse.csr_array((np.ones(len(lagged)), ends), shape)

    def split(self, columns: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The multipliers of v in b and in g."""
        return columns @ self._own, columns @ self._lagged

    def joined(self, columns: sparse.csr_array) -> sparse.csr_array:
        """Those in b + V g."""
        own, lagged = self.split(columns)
        return sparse.csr_array(own + self.multiplier.durbin @ lagged)

    def table(self, known: Uncertainty, alpha: float) -> np.ndarray:
        """`COLUMNS` and p, in the period of the changes."""
        raise NotImplementedError

    def long_run_table(self, known: Uncertainty, alpha: float) -> np.ndarray:
        """The same where a dynamic panel comes to rest."""
        raise NotImplementedError

    def most_draws(self, values: int) -> int:
        return max(_WORK // max(values, 1), _FEWEST_DRAWS)


def _by_kind(direct: np.ndarray, total: np.ndarray) -> np.ndarray:
    return np.stack([direct, total - direct, total], axis=1)


class _Linear(_Impacts):
    """Every impact is a row of G(rho) times v."""

    @cached_property
    def _moves(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        return [self.split(change.difference) for change in self.changes]

    @cached_property
    def _has_effects(self) -> bool:
        return any(own[:, self.count + 1 :].count_nonzero() for own, _ in self._moves)

    @cached_property
    def _is_even(self) -> bool:
        """Whether all units change alike and count alike, so that only mean diagonals matter."""
        if self._has_effects or self.means.shape[0] > 1:
            return False
        each = (own[:, : self.count + 1].toarray() for own, _ in self._moves)
        return all((np.ptp(own, axis=0) <= 1e-8 * np.abs(own[0])).all() for own in each)

    def rows(self, multiplier: Multiplier, rho: np.ndarray, exact: bool) -> np.ndarray:
        diagonals = multiplier.diagonals(rho).T if exact else multiplier.mean_diagonals(rho)
        received = multiplier.solve(rho, self.means.T.toarray(), transpose=True)
        weights = [self.means * own for own in diagonals]
        passed, found = multiplier.durbin.T @ received, []
        for own, lagged in self._moves:
            direct = (weights[0] @ own + weights[1] @ lagged).toarray()
            found.append(_by_kind(direct, received.T @ own + passed.T @ lagged))
        width = None if self._has_effects else self.count + 1
        return np.reshape(found, (-1, found[0].shape[-1]))[:, :width]

    def _moments(
        self, params: np.ndarray, rows: np.ndarray, _: int
    ) -> tuple[np.ndarray, np.ndarray]:
        mean = rows[:, : self.count + 1] @ np.append(params[: self.count], 1.0)
        if not self._has_effects:
            return mean, 0 * mean
        shift, variance = gaussian_moments(self.estimator, params, rows[:, self.count + 1 :])
        return mean + shift, variance

    def table(self, known: Uncertainty, alpha: float) -> np.ndarray:
        (region, place), exact = lag_alone(self.spec), not self._is_even
        if self.multiplier.is_traced and not exact:
            region.parts[0][0].verify(known.points[:, place])
        surface = known.surface(
            lambda rho, _: self.rows(self.multiplier, rho, exact), place, region
        )
        most = _SOLVED_DRAWS if self._has_effects else len(known.points)
        self.error = max(surface.error, most**-0.5 * (most < len(known.points)))
        return known.through(surface, self._moments, alpha, most)

    def long_run_table(self, known: Uncertainty, alpha: float) -> np.ndarray:
        known, lag, at = long_run(self.spec, known)
        multiplier = Multiplier(lag, self.multiplier.durbin)

        def moments(params: np.ndarray, _: np.ndarray, draw: int) -> tuple[np.ndarray, np.ndarray]:
            rho, factor = at(params)
            return self._moments(params, factor * self.rows(multiplier, rho, True), draw)

        self.error = _FEWEST_DRAWS**-0.5 * (len(known.points) > _FEWEST_DRAWS)
        nothing = known.surface(lambda *_: np.ones((1, 1)), [], Region())
        return known.through(nothing, moments, alpha, _FEWEST_DRAWS)


class _Curved(_Impacts):
    """E[y_i] is a function of the mean m_i, as for counts, which have no lag."""

    def _expected(self, params: np.ndarray, mean: np.ndarray) -> np.ndarray:
        family = self.spec.family
        assert family is not None
        return family.mean(mean, self._trials, family.extras(params))

    @cached_property
    def _trials(self) -> np.ndarray:
        """A row with no exposure has none."""
        offset = self.spec.design.encode(self.frame, zero_exposure=True)[1]
        return (self.spec.trials * np.isfinite(offset))[:, None]

    @cached_property
    def _sides(self) -> list[sparse.csr_array]:
        return [side for own in self.changes for side in (own.to, own.origin) if side is not None]

    @cached_property
    def _columns(self) -> tuple[sparse.csr_array, list[tuple[sparse.csr_array, ...]]]:
        each = [(self.split(side)[0], self.joined(side)) for side in self._sides]
        return self.joined(self.base), each

    def _impacts(
        self, expected: Linear, mean: np.ndarray, shifts: Iterator[np.ndarray]
    ) -> np.ndarray:
        """From the mean (n, m), and for each side its own and its total shift, (2, n, m)."""
        slope, found = None, []
        for change in self.changes:
            if change.origin is not None:
                to, origin = (expected(mean + next(shifts)) for _ in range(2))
                moved = to - origin
            else:
                if slope is None:
                    low, high = (expected(mean + step) for step in (-1e-5, 1e-5))
                    slope = (high - low) / 2e-5
                moved = slope * next(shifts)
            found.append(_by_kind(self.means @ moved[0], self.means @ moved[1]))
        return np.reshape(found, (-1, mean.shape[1]))

    def table(self, known: Uncertainty, alpha: float) -> np.ndarray:
        (base, sides), size = self._columns, self.means.shape[1] * (1 + len(self.changes))
        most = self.most_draws(20 * size)
        effects, self.error = count_effects(self.estimator, known, most)

        def moments(params: np.ndarray, _: np.ndarray, draw: int) -> tuple[np.ndarray, np.ndarray]:
            b = effects(params, draw)
            v = np.vstack([np.tile(np.append(params[: self.count], 1.0)[:, None], b.shape[1]), b])
            shifts = (np.stack([own @ v, total @ v]) for own, total in sides)
            values = self._impacts(partial(self._expected, params), base @ v, shifts)
            return values.mean(axis=1), values.var(axis=1)

        nothing = known.surface(lambda *_: np.ones((1, 1)), [], Region())
        return known.through(nothing, moments, alpha, most)


class _Latent(_Curved):
    """A probit or tobit, whose E[y_i] depends on the latent response's sd too."""

    def table(self, known: Uncertainty, alpha: float) -> np.ndarray:
        (base, sides), spec, family = self._columns, self.spec, self.spec.family
        assert isinstance(family, Limited)
        totals = [base, *(total for _, total in sides)]
        used = [np.unique(own.indices) for own in totals]
        columns = np.hstack([own[:, at].toarray() for own, at in zip(totals, used, strict=True)])
        moves, lags = [self.split(side) for side in self._sides], len(lag_alone(spec)[1])

        def solved(theta: np.ndarray, _: bool) -> np.ndarray:
            variances, rho = unit_variances(spec.dependence, theta), theta[:lags]
            spread = self.multiplier.diagonals(rho), self.multiplier.solve(rho, columns)
            return np.column_stack([np.log(variances), *spread])

        def moments(params: np.ndarray, there: np.ndarray, _: int) -> tuple[np.ndarray, np.ndarray]:
            logs, own, beside, *blocks = np.hsplit(there, np.cumsum([1, 1, 1, *map(len, used)]))
            v = np.append(params[: self.count], 1.0)[:, None]
            # The unit of the mean is each row's sd, whatever the response is measured in.
            sd = np.sqrt(family.sigma2(params) * np.exp(logs))
            mean, *each = (block @ v[at] / sd for block, at in zip(blocks, used, strict=False))
            shifts = (
                np.stack([(own * (b @ v) + beside * (g @ v)) / sd, total])
                for (b, g), total in zip(moves, each, strict=True)
            )
            values = self._impacts(lambda z: family.expected(z * sd, sd), mean, shifts)[:, 0]
            return values, 0 * values

        surface = known.surface(solved, spec.spatial, spec.dependence)
        most = self.most_draws(surface.values.size // 10 + 20 * len(columns) * len(sides))
        self.error = max(surface.error, most**-0.5 * (most < len(known.points)))
        return known.through(surface, moments, alpha, most)


def impacts_of(spec: Spec) -> type[_Impacts]:
    """The way to average them for this family."""
    if isinstance(spec.family, Limited):
        return _Latent
    return _Linear if spec.family is None or spec.shocks else _Curved
