"""The predictors of a Gaussian lattice model, each linear in (beta, 1) given theta.

With eta = offset + X beta, y has mean A^-1 eta and precision P / sigma2, where P = A' Q A.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._analysis.impacts import scale_of
from bayespar._analysis.multiplier import lag_alone
from bayespar._analysis.uncertainty import COLUMNS, ONE, Uncertainty
from bayespar._errors import examples, warn
from bayespar._logdet import NotPositiveDefinite, factorise
from bayespar._precision import Conditional, Dependence, MovingAverage, Precision
from bayespar._precision.base import rows_times
from bayespar._precision.one_matrix import OneMatrix
from bayespar._spec.spec import Spec

KINDS = ("conditional", "fitted", "marginal", "mean", "trend", "change")
_INVALID = (
    "The spatial parameters lie outside the region in which the model is valid on the weights "
    'of the old and new units together. Use scale="row", and for a DCAR region="box".'
)

Moments = tuple[np.ndarray, np.ndarray | None]
"""The multipliers of (beta, 1) in a predictor, and its variance over sigma2 if that was asked."""


@dataclass(frozen=True, eq=False)
class LatticeRows:
    """Units with their dependence, `columns` = [X, offset], and y, which is NaN where unknown.

    `rows` are the units to report. The conditional predictor reports all that are unknown, or
    some of those that are known.
    """

    dependence: Dependence
    columns: np.ndarray
    y: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, spec: Spec, rows: np.ndarray | None = None) -> "LatticeRows":
        """A model's own units, as they are."""
        design = spec.design
        rows = np.arange(len(design.y)) if rows is None else rows
        return cls(spec.dependence, np.column_stack([design.x, design.offset]), design.y, rows)

    def trend(self, theta: np.ndarray, noise: bool) -> Moments:
        """eta."""
        return self.columns[self.rows], None

    def mean(self, theta: np.ndarray, noise: bool) -> Moments:
        """A^-1 eta, with the diagonal of P^-1."""
        dependence = self.dependence
        mean = dependence.spread(theta, self.columns)[self.rows]
        if not noise:
            return mean, None
        if isinstance(dependence.errors, MovingAverage):
            return mean, dependence.errors.covariance(theta).diagonal()[self.rows]
        return mean, factorise(dependence.precision(theta), True).inverse_diagonal()[self.rows]

    def _gap(self, theta: np.ndarray) -> np.ndarray:
        """eta - A y, with zero for each unknown response."""
        gap = self.columns.copy()
        gap[:, -1] -= self.dependence.filter(theta, np.nan_to_num(self.y))
        return gap

    def fitted(self, theta: np.ndarray, noise: bool) -> Moments:
        """y less its innovation, with the variance of that innovation."""
        errors = self.dependence.errors
        mean = errors.innovations(self.dependence.of_errors(theta), self._gap(theta))
        mean[:, -1] += self.y
        return mean[self.rows], 1 / errors.diagonal[self.rows]

    def conditional(self, theta: np.ndarray, noise: bool) -> Moments:
        """y_N | the rest ~ N(y_N + P_NN^-1 [A' Q (eta - A y)]_N, sigma2 P_NN^-1).

        N is all of the unknown units, or where there are none each unit in turn.
        """
        dependence, unknown = self.dependence, np.isnan(self.y)
        if unknown.any() and isinstance(dependence.errors, MovingAverage):
            return self._kriged(dependence.errors.covariance(theta), noise)
        pull = dependence.error_precision_times(theta, self._gap(theta))
        pull = dependence.filter(theta, pull, transpose=True)
        if not unknown.any():
            variance = 1 / dependence.precision_diagonal(theta)
            mean = rows_times(variance, pull)
            mean[:, -1] += self.y
            return mean[self.rows], variance[self.rows]
        factor = factorise(dependence.precision(theta)[self.rows][:, self.rows], True)
        return factor.solve(pull[self.rows]), factor.inverse_diagonal() if noise else None

    def _kriged(self, covariance: sparse.csr_array, noise: bool) -> Moments:
        """The same distribution from a sparse covariance C, whose inverse is dense."""
        seen = np.flatnonzero(~np.isnan(self.y))
        cross = covariance[self.rows][:, seen]
        # The variance needs C_OO^-1 between any two old units beside one new unit. Negligible
        # entries put those pairs in the pattern on which the inverse is computed.
        factor = factorise(covariance[seen][:, seen] + 1e-40 * (cross.T @ cross != 0), True)
        gap = self._gap(np.zeros(0))[seen]
        mean = self.columns[self.rows] - cross @ factor.solve(gap)
        if not noise:
            return mean, None
        explained = (cross @ factor.selected_inverse()).multiply(cross).sum(axis=1)
        return mean, covariance.diagonal()[self.rows] - explained

    def admits(self, theta: np.ndarray, kind: str) -> np.ndarray:
        """Whether the model holds here at each row of theta, which was estimated elsewhere."""
        inside = np.ones(len(theta), bool)
        for part, place in self.dependence.parts:
            # A CAR's conditional needs only the new units' own block to be positive definite.
            if kind == "conditional" and isinstance(part, Conditional):
                continue
            assert isinstance(part, OneMatrix)
            # The exact region costs eigenvalues, so the largest row sum is tried first.
            sizes, radii = np.abs(theta[:, place]), [m.sum(axis=1).max() for m in part.matrices]
            if (
                np.max(sizes @ radii if radii[1:] else sizes * (part.scaled.radius or radii[0]))
                >= 1
            ):
                inside &= part.is_valid(theta[:, place])
        return inside


def lattice_predictions(
    spec: Spec, rows: LatticeRows, known: Uncertainty, kind: str, alpha: float
) -> pd.DataFrame:
    """`COLUMNS` for some rows, from a model that may have been fitted to others."""
    count, noisy = len(spec.design.names), kind in ("conditional", "fitted", "marginal")
    if noisy:
        region, place = spec.dependence, list(range(count, len(spec.names) - 1))
    elif kind == "trend":
        region, place = Dependence(Precision(spec.design.case_weights)), []
    else:
        region, place = lag_alone(spec)
        rows = replace(rows, dependence=Dependence(region.errors, rows.dependence.lag))
    if place and len(rows.y) > len(spec.design.y):
        known = known.within(rows.admits(known.points[:, place], kind), _INVALID)
    if held := known.unknown([*range(count), *place]):
        warn(
            f"The fit has no valid standard error for {examples(spec.names[j] for j in held)}, "
            "so these intervals take the estimate as known and are too narrow. Use sample()."
        )
    predictor = getattr(rows, "mean" if kind in ("marginal", "change") else kind)

    def quantity(theta: np.ndarray, noise: bool) -> np.ndarray:
        mean, variance = predictor(theta, noise)
        return np.column_stack([mean, variance]) if noise else mean

    try:
        surface = known.surface(quantity, place, region, noisy)
    except NotPositiveDefinite:
        known = known.within(rows.dependence.reach(known.points[:, place]) < 1, _INVALID)
        surface = known.surface(quantity, place, region, noisy)
    table = pd.DataFrame(known.summarise(surface, [*range(count), ONE], alpha), columns=COLUMNS)
    table.attrs = {"kind": kind, "alpha": alpha, "uncertainty": known.description}
    table.attrs |= {"error": surface.error, "scale": scale_of(spec)}
    return table
