"""Fitted rates, exceedance probabilities and predicted responses, given all that was observed."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse
from scipy.special import ndtr, ndtri

from bayespar._errors import InputError, examples
from bayespar._graph.laplace import by_rows
from bayespar._inference.latent.pointwise import Sampled, integrate
from bayespar._inference.latent.responses import read_trials
from bayespar._inference.latent.standardise import sensitivity
from bayespar._inference.nuts import Settings
from bayespar._inference.posterior import unit_blocks
from bayespar._inference.uncertainty import COLUMNS
from bayespar._progress import progress

if TYPE_CHECKING:
    from bayespar._inference.latent.engine import LatentEngine

_REPLICATES = 2000
_MISMATCH = "This is not a result of this model. Pass what its fit() or sample() returned."


def columns(posterior: Any, names: list[str]) -> np.ndarray:
    """These variables of a posterior side by side, with one row for each draw."""
    if not all(name in posterior["posterior"].data_vars for name in names):
        raise InputError(_MISMATCH)
    arrays = [posterior["posterior"][name].transpose("chain", "draw", ...) for name in names]
    count = posterior["posterior"].sizes["chain"] * posterior["posterior"].sizes["draw"]
    return np.hstack([np.zeros((count, 0)), *(a.to_numpy().reshape(count, -1) for a in arrays)])


@dataclass(frozen=True, eq=False)
class Rows:
    """Units to predict. `unknown` holds each group term's z where the group is new, else 0."""

    ids: pd.Index
    x: np.ndarray
    offset: np.ndarray
    trials: np.ndarray
    a: sparse.csr_array
    unknown: list[np.ndarray]

    def __getitem__(self, at: np.ndarray) -> "Rows":
        arrays = self.x[at], self.offset[at], self.trials[at], self.a[at]
        return Rows(self.ids[at], *arrays, [z[at] for z in self.unknown])


def _rows(engine: "LatentEngine", data: Any, id: str | None) -> Rows:
    design, layout = engine.design, engine.layout
    if data is None:
        known = [0 * g.z for g in design.groups]
        return Rows(design.ids, design.x, design.offset, engine.trials, layout.a, known)
    frame, units = design.read_rows(data, id)
    ids = frame.index
    if (engine.field or design.lagged) and (units < 0).any():
        raise InputError(
            f"The units {examples(ids[units < 0])} are not on this model's map. Add them to the "
            "data and the weights with a missing response, and fit again: they are then predicted."
        )
    x, offset = design.encode(frame)
    if design.lagged:
        everywhere = design.unlagged.copy()
        everywhere[units] = x
        x = design.with_lags(everywhere, design.weights)[units]
    groups, unknown = [], []
    for g in design.groups:
        labels = g.term.labels_like(design.frame, frame)
        codes, z = g.levels.astype(object).get_indexer(labels), g.encode(frame)
        groups.append((np.maximum(codes, 0), z * (codes >= 0)[:, None]))
        unknown.append(z * (codes < 0)[:, None])
    if np.ndim(engine.given_trials):
        raise InputError("New rows need their trials. Give trials= as the name of a column.")
    a = by_rows(*layout.rows(units, groups), layout.size)
    return Rows(ids, x, offset, read_trials(engine.given_trials, frame), a, unknown)


class Approximate:
    """The effects given y, as a normal about their mode that allows for the error of beta."""

    def __init__(self, engine: "LatentEngine", params: np.ndarray, cov: np.ndarray) -> None:
        layout, k = engine.layout, engine.layout.coefficients
        point = layout.point(params)
        self.integral, inner = engine.integral(point)
        self.mode, self.beta = self.integral.mode(inner), params[:k]
        given = (
            self.integral.trials,
            layout.components.dispersion(layout.components.split(point)[2]),
        )
        second = engine.family.slopes(self.integral.y, self.mode.eta, *given)[1]
        self.shift = sensitivity(self.integral, self.mode, engine.design.x[engine.seen], second)
        self.cov = cov[:k, :k]

    def _of_beta(self, slopes: np.ndarray) -> np.ndarray:
        return np.maximum(((slopes @ self.cov) * slopes).sum(axis=1), 0)

    def _variances(self, a: sparse.csr_array) -> np.ndarray:
        """The diagonal of A P^-1 A'."""
        if not self.integral.size:
            return np.zeros(a.shape[0])
        factor, wanted = self.mode.factor, (abs(a).T @ abs(a)).tocoo()
        entries = factor.inverse_at(wanted.row, wanted.col, often=True)
        inverse = sparse.csr_array((entries, (wanted.row, wanted.col)), wanted.shape)
        return ((a @ inverse) * a).sum(axis=1)

    def effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each effect."""
        own = self._variances(sparse.eye_array(self.integral.size, format="csr"))
        return self.mode.effects, own + self._of_beta(self.shift)

    def eta(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each row's linear predictor, but for new groups' effects."""
        mean = rows.offset + rows.x @ self.beta + rows.a @ self.mode.effects
        return mean, self._variances(rows.a) + self._of_beta(rows.x + rows.a @ self.shift)


def _new_groups(engine: "LatentEngine", rows: Rows, params: np.ndarray, block: slice) -> Any:
    """The variance that the effects of groups never seen add to eta."""
    each = zip(rows.unknown, engine.layout.covariances(params), strict=True)
    return sum(
        np.einsum("ia,...ab,ib->...i", z[block], cov, z[block]) for z, cov in each if z.any()
    )


class _Normal:
    """Some units' eta under a fit. Moments come from `nodes` and `weights`."""

    def __init__(self, mean: np.ndarray, variance: np.ndarray) -> None:
        self.mean, self.deviation = mean, np.sqrt(variance)
        nodes, weights = hermegauss(40)
        self.nodes, self.weights = mean + self.deviation * nodes[:, None], weights / weights.sum()

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.mean + self.deviation * ndtri(levels)[:, None]

    def above(self, limit: np.ndarray) -> np.ndarray:
        return ndtr((self.mean - limit) / np.maximum(self.deviation, 1e-150))

    @cached_property
    def draws(self) -> np.ndarray:
        return self.quantiles((np.arange(_REPLICATES) + 0.5) / _REPLICATES)


class _Drawn:
    """Some units' eta under a posterior."""

    def __init__(self, draws: np.ndarray) -> None:
        self.draws = self.nodes = draws
        self.weights = np.full(len(draws), 1 / len(draws))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.quantile(self.draws, levels, axis=0)

    def above(self, limit: np.ndarray) -> np.ndarray:
        return (self.draws > limit).mean(axis=0)


def _source(
    engine: "LatentEngine", result: Any, rows: Rows, rng: np.random.Generator
) -> tuple[Any, np.ndarray]:
    """A function from a block of rows to their eta, and the parameters, one row for each draw."""
    layout = engine.layout
    if isinstance(result, xr.DataTree):
        names = ["field"] * bool(engine.field) + ["group_effects"] * bool(layout.groups)
        params, effects = engine.draws(result), columns(result, names)
        if (params.shape[1], effects.shape[1]) != (len(engine.names), layout.size):
            raise InputError(_MISMATCH)
        sampled = Sampled(engine.design, layout, engine.trials, params, effects)

        def drawn(block: slice) -> _Drawn:
            eta = rows.offset[block] + layout.split(params)[0] @ rows.x[block].T
            eta = eta + sampled.times(rows.a[block])
            if np.any(variance := _new_groups(engine, rows, params, block)):
                eta += np.sqrt(variance) * rng.standard_normal(eta.shape)
            return _Drawn(eta)

        return drawn, params
    given = getattr(result, "params", result)
    params = np.array([given[name] for name in engine.names], float)
    cov = np.zeros((len(params),) * 2) if given is result else result.cov_params().to_numpy()
    if not np.isfinite([*params, *np.diag(cov)[: layout.coefficients]]).all():
        raise InputError("These estimates or their errors are not finite. Use sample() instead.")
    mean, variance = Approximate(engine, params, cov).eta(rows)
    variance = variance + _new_groups(engine, rows, params, slice(None))
    return lambda block: _Normal(mean[block], variance[block]), params[None]


def predict(
    engine: "LatentEngine",
    result: Any,
    data: Any,
    alpha: float = 0.05,
    id: str | None = None,
    threshold: float | None = None,
    random_seed: Any = 0,
    **unknown: Any,
) -> pd.DataFrame:
    """A new response at each unit, and its rate: per unit of exposure, or per trial."""
    family = engine.family
    if unknown:
        raise InputError(
            f'{examples(unknown)} has no meaning for family="{family.name}". Its predictions take '
            "alpha, id, threshold and random_seed. To predict a new place, fit with its "
            "response missing."
        )
    top = np.inf if family.link == "log" else 1
    if threshold is not None and not (isinstance(threshold, Real) and 0 < float(threshold) < top):
        raise InputError(f"threshold={threshold!r} must be a rate between 0 and {top}.")
    rows, rng = _rows(engine, data, id), Settings(random_seed=random_seed).generator()
    return _table(engine, rows, *_source(engine, result, rows, rng), alpha, threshold, rng)


def held_out(
    engine: "LatentEngine", fit: Any, units: np.ndarray, y: np.ndarray, alpha: float
) -> pd.DataFrame:
    """Predictions for units whose responses y the fit lacked, with the `log_density` of those."""
    rows, rng = _rows(engine, None, None)[units], np.random.default_rng(0)
    source, params = _source(engine, fit, rows, rng)
    eta, dispersion = source(slice(None)), engine.layout.dispersion(params)
    density = integrate(engine.family, y, eta.mean, eta.deviation**2, rows.trials, dispersion)
    table = _table(engine, rows, source, params, alpha, None, rng)
    return table[list(COLUMNS)].assign(log_density=density)


def group_effects(engine: "LatentEngine", result: Any, alpha: float) -> pd.DataFrame:
    """Each group's effects on the scale of the link."""
    layout, index = engine.layout, engine.layout.effect_index
    count = len(index)
    picks = sparse.eye_array(count, layout.size, k=layout.size - count, format="csr")
    none, known = np.zeros(count), [np.zeros((count, 0))] * len(layout.groups)
    rows = Rows(index, np.zeros((count, layout.coefficients)), none, none, picks, known)
    effects = _source(engine, result, rows, np.random.default_rng(0))[0](slice(None))
    mean = effects.weights @ effects.nodes
    sd = np.sqrt(effects.weights @ (effects.nodes - mean) ** 2)
    ends = effects.quantiles(np.array([alpha / 2, 1 - alpha / 2]))
    return pd.DataFrame(np.column_stack([mean, sd, *ends]), index, list(COLUMNS))


def _table(
    engine: "LatentEngine",
    rows: Rows,
    source: Any,
    params: np.ndarray,
    alpha: float,
    threshold: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    family = engine.family
    dispersion, levels = (
        engine.layout.dispersion(params)[:, None],
        np.array([alpha / 2, 1 - alpha / 2]),
    )
    names = [*COLUMNS, "rate", "rate_sd", "rate_lower", "rate_upper"]
    names += ["exceedance"] * (threshold is not None)
    table = np.empty((len(names), len(rows.ids)))
    blocks = unit_blocks(len(rows.ids), max(len(params), _REPLICATES))
    with progress("Predicting", len(blocks)) as advance:
        for block in blocks:
            eta, trials = source(block), rows.trials[block]
            exposure = rows.offset[block] * (family.link == "log")
            rates, size = family.rate(eta.nodes - exposure), trials * np.exp(exposure)
            rate = eta.weights @ rates
            spread = eta.weights @ (rates - rate) ** 2
            noise = eta.weights @ family.variance(eta.nodes, trials, dispersion)
            replicates = family.draw(rng, eta.draws, trials, dispersion)
            table[:, block] = [
                size * rate,
                np.sqrt(size**2 * spread + noise),
                *np.quantile(replicates, levels, axis=0, method="inverted_cdf"),
                rate,
                np.sqrt(spread),
                *family.rate(eta.quantiles(levels) - exposure),
                *([] if threshold is None else [eta.above(family.predictor(threshold) + exposure)]),
            ]
            advance()
    return pd.DataFrame(table.T, rows.ids, names)
