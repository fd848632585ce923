"""Predictions of probit, tobit and Student responses: E[y] given the terms, and its uncertainty."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bayespar._analysis.lattice_rows import changed_rows, lattice_rows
from bayespar._analysis.new_rows import NewRows
from bayespar._analysis.predictors import LatticeRows, lattice_predictions
from bayespar._analysis.uncertainty import COLUMNS, Sampled, Uncertainty
from bayespar._errors import InputError, warn
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.lazy import unit_blocks
from bayespar._likelihood.conditionals import LimitedPointwise
from bayespar._likelihood.filters import unit_variances
from bayespar._spec.families import Limited, Probit
from bayespar._spec.spec import Spec

KINDS = ("mean", "trend", "change")
_INVALID = (
    "The spatial parameters lie outside the region in which the model is valid on the weights of "
    'the old and new units together. Use scale="row".'
)


def kinds_of(spec: Spec) -> tuple[str, ...]:
    """The first is the default."""
    return (*KINDS, "conditional") if spec.augmented and not spec.complete else KINDS


def _summary(draws: np.ndarray, alpha: float) -> np.ndarray:
    ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0), *ends])


class _Expectation:
    """E[y] on some rows, less that under the columns `before` if there are any."""

    def __init__(self, spec: Spec, rows: LatticeRows, before: np.ndarray | None) -> None:
        assert isinstance(spec.family, Limited)
        self.spec, self.family, self.rows = spec, spec.family, rows
        self.columns = (
            rows.columns if before is None else np.hstack([before + rows.columns, before])
        )
        self.width, self.is_change = rows.columns.shape[1], before is not None

    def multipliers(self, theta: np.ndarray, noise: bool = True) -> np.ndarray:
        """Those of (beta, 1) in the latent means, and then the variance over sigma2."""
        dependence = self.rows.dependence
        means, variances = dependence.spread(theta, self.columns), unit_variances(dependence, theta)
        return np.column_stack([means, variances])[self.rows.rows]

    def _coefficients(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([points[:, : self.width - 1], np.ones(len(points))])

    def _of(self, means: list[np.ndarray], sd: np.ndarray) -> np.ndarray:
        after, *before = (self.family.expected(mean, sd) for mean in means)
        return after - sum(before)

    def _parts(self) -> list[slice]:
        return [slice(j, j + self.width) for j in range(0, self.columns.shape[1], self.width)]

    def over_draws(self, known: Sampled, alpha: float) -> tuple[np.ndarray, float]:
        """`COLUMNS`, and the error of interpolating between a few values of theta."""
        surface = known.surface(self.multipliers, self.spec.spatial, self.spec.dependence, True)
        assert surface.weights is not None and surface.noise is not None
        points, found = known.points[:: surface.step], []
        mixed = surface.weights[:, :, None] * self._coefficients(points)[:, None, :]
        mixed, scaled = mixed.reshape(len(points), -1), self.family.sigma2(points)[:, None]
        for block in unit_blocks(len(self.rows.rows), len(points)):
            values = surface.values[:, block].transpose(0, 2, 1)
            means = [mixed @ values[:, part].reshape(mixed.shape[1], -1) for part in self._parts()]
            sd = np.sqrt(np.abs(scaled * surface.weights @ surface.noise[:, block]))
            found.append(_summary(self._of(means, sd), alpha))
        return np.vstack(found), surface.error

    def by_delta_method(self, known: Uncertainty, alpha: float) -> np.ndarray:
        """`COLUMNS`. The interval is made on a scale on which it cannot leave the range of y."""

        def table(scale: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
            def normal(points: np.ndarray, _: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
                for point, own in zip(points, self._coefficients(points), strict=True):
                    found = self.multipliers(point[self.spec.spatial])
                    means = [found[:, part] @ own for part in self._parts()]
                    sd = np.sqrt(self.family.sigma2(point) * found[:, -1])
                    yield scale(self._of(means, sd), means[0], sd)[None], 0 * sd[None]

            return known.average(normal, alpha)

        found = table(lambda expected, mean, sd: expected)
        if self.is_change:
            return found
        if isinstance(self.family, Probit):
            found[:, 2:] = self.family.rate(table(lambda expected, mean, sd: mean / sd)[:, 2:])
        else:
            found[:, 2:] = np.exp(table(lambda expected, *_: np.log(expected + 1e-300))[:, 2:])
        return found


def _expected(
    spec: Spec, rows: LatticeRows, known: Uncertainty, kind: str, alpha: float
) -> pd.DataFrame:
    if spec.spatial and len(rows.y) > len(spec.design.y):
        known = known.within(rows.admits(known.points[:, spec.spatial], kind), _INVALID)
    if kind == "change":
        own = LatticeRows(spec.dependence, rows.columns, rows.y, rows.rows)
        expectation = _Expectation(spec, own, LatticeRows.of(spec).columns)
    else:
        expectation = _Expectation(spec, rows, None)
    if isinstance(known, Sampled):
        values, error = expectation.over_draws(known, alpha)
    else:
        values, error = expectation.by_delta_method(known, alpha), 0.0
    if known.unknown(list(range(len(spec.names)))):
        warn("The fit lacks valid standard errors, so these have no intervals. Use sample().")
        values[:, 1:] = np.nan
    table = pd.DataFrame(values, columns=list(COLUMNS))
    table.attrs = {"kind": kind, "alpha": alpha, "uncertainty": known.description, "error": error}
    return table


def _missing_responses(estimator: Estimator, known: Uncertainty, alpha: float) -> pd.DataFrame:
    """p(y_i | all that were observed), from the draws of the latent responses."""
    spec, rows = estimator.spec, np.flatnonzero(estimator.spec.unobserved)
    if not (isinstance(known, Sampled) and known.effects.size):
        raise InputError(
            'kind="conditional" needs draws of the latent responses. Pass a posterior that holds '
            '"latent", as one with fewer draws does.'
        )
    given = estimator.likelihood.pointwise(known.points, known.effects)
    assert isinstance(given, LimitedPointwise)
    found = []
    for block in unit_blocks(len(rows), len(known.points)):
        draws = given.family.shown(known.effects[:, np.searchsorted(spec.hidden, rows[block])])
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
        mean = given.family.expected(*given.moments(rows[block])).mean(axis=0)
        found.append(np.column_stack([mean, draws.std(axis=0), *ends]))
    table = pd.DataFrame(np.vstack(found), spec.design.ids[rows], list(COLUMNS))
    table.attrs = {"kind": "conditional", "alpha": alpha, "uncertainty": known.description}
    return table


def expected_responses(
    estimator: Estimator, known: Uncertainty, rows: NewRows | None, kind: str, alpha: float
) -> pd.DataFrame:
    """The table of `Model.predict`."""
    spec, design = estimator.spec, estimator.spec.design
    limited = isinstance(spec.family, Limited) and kind != "trend"
    if kind == "conditional":
        if rows is not None:
            raise InputError(
                'kind="conditional" is for the fitted units whose response is missing. Add the new '
                "ones to the data and the weights with a missing response, and sample again."
            )
        return _missing_responses(estimator, known, alpha)
    units, ids = LatticeRows.of(spec), design.ids
    if rows is not None and kind == "change":
        units = changed_rows(spec, rows)
    elif rows is not None:
        if design.panel is not None and (design.read_rows(rows.data, rows.id)[1] < 0).any():
            raise InputError(
                f'A panel of family="{spec.options.family}" predicts only the rows that it has. '
                "Build a model of the later periods, and give its predict() these parameters."
            )
        units, ids = lattice_rows(spec, rows, "marginal" if limited else kind)
    table = (_expected if limited else lattice_predictions)(spec, units, known, kind, alpha)
    table.attrs["scale"] = (
        "latent" if kind == "trend" and spec.options.family != "student" else "response"
    )
    if rows is None and kind == "mean":
        table.attrs["mspe"] = float(np.nanmean((design.y - table["mean"].to_numpy()) ** 2))
    return table.set_axis(ids)
