"""Fitted rates, exceedance probabilities and predicted responses, given all that was observed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from bayespar._analysis.new_rows import NewRows, joint_design
from bayespar._analysis.normals import Predictor
from bayespar._analysis.uncertainty import COLUMNS, Estimated, Sampled, Uncertainty
from bayespar._errors import InputError, examples
from bayespar._estimate.lazy import unit_blocks
from bayespar._likelihood import LaplaceLikelihood
from bayespar._likelihood.effects import DrawnEffects, integrate
from bayespar._progress import progress
from bayespar._spec.responses import read_trials
from bayespar._spec.spec import FIELD, Spec, make_terms
from bayespar._spec.terms import Term, design_matrix, starts

_REPLICATES = 2000


def _new_rows(spec: Spec, rows: NewRows) -> tuple[Predictor, pd.DataFrame]:
    """Their terms may have levels that the model's own lack."""
    design, count = spec.design, len(spec.design.y)
    frame, units = design.read_rows(rows.data, rows.id)
    field = [term for term in spec.terms if term.variable == FIELD]
    if (field or design.lagged) and (units < 0).any():
        raise InputError(
            f"The units {examples(frame.index[units < 0])} are not on this model's map. Add them "
            "to the data and the weights with a missing response, and fit again: they are then "
            "predicted."
        )
    joint = joint_design(spec, frame, np.ones(len(frame)))
    x, others = joint.x[count:], make_terms(joint, replace(spec.options, errors="iid"))
    if design.lagged:
        everywhere = design.unlagged.copy()
        everywhere[units] = x
        x = design.with_lags(everywhere, design.weights)[units]
    terms = [*(term.on_rows(np.append(np.arange(count), units)) for term in field), *others]
    return Predictor(x, joint.offset[count:], terms), frame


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


Source = Callable[[slice], _Normal | _Drawn]
"""From a block of rows to their eta."""


def _of_terms(drawn: DrawnEffects, terms: list[Term], noise: np.ndarray) -> np.ndarray | float:
    """Draws of what the terms add to their rows. New levels take `noise`, by term."""
    total, fitted = 0.0, drawn.spec.terms
    for old, term, first, white in zip(fitted, terms, starts(fitted), noise, strict=False):
        codes, share = term.codes, np.ones((1, len(term.codes)))
        if len(term.levels) > len(old.levels):
            known = term.levels.get_indexer(old.levels)
            codes = pd.Index(known).get_indexer(codes)
            theta = drawn.values.get(term.between.variable, drawn.params[:, :0])
            share = np.ones((len(drawn.params), len(codes)))
            new = codes < 0
            codes[new], share[:, new] = term.between.extrapolation(theta, known, term.codes[new])
            covariance = old.covariance.matrix(old.components(drawn.values))
            variance = np.einsum("ia,dab,ib->di", term.z, covariance, term.z) * (1 - share**2)
            total = total + np.sqrt(variance) * white[:, None]
        own = replace(old, codes=codes, z=term.z)
        total = total + share * drawn.times(design_matrix([own], len(codes)), first)
    return total


def eta_source(spec: Spec, known: Uncertainty, rows: Predictor, rng: np.random.Generator) -> Source:
    """The terms of `rows` cover the fitted rows and then these."""
    count, k = len(spec.design.y), rows.x.shape[1]
    terms = [term.on_rows(slice(count, None)) for term in rows.terms]
    if isinstance(known, Sampled):
        drawn = DrawnEffects(spec, known.points, known.effects)
        noise = rng.standard_normal((len(terms), len(known.points)))
        return lambda block: _Drawn(
            drawn.trend(rows.x[block], rows.offset[block])
            + _of_terms(drawn, [term.on_rows(block) for term in terms], noise)
        )
    assert isinstance(known, Estimated)
    params, cov = known.points[0], known.cov[:k, :k]
    if not np.isfinite([*params, *np.diag(cov)]).all():
        raise InputError("These estimates or their errors are not finite. Use sample() instead.")
    likelihood = LaplaceLikelihood(
        replace(spec, terms=tuple(t.on_rows(slice(count)) for t in rows.terms))
    )
    mean, variance, slopes = likelihood.integral.on_rows(
        likelihood.point(params), terms, len(rows.x)
    )
    slopes = rows.x + slopes @ spec.coefficients.inverse_change
    mean = mean + rows.offset + rows.x @ params[:k]
    variance = np.maximum(variance + ((slopes @ cov) * slopes).sum(axis=1), 0)
    return lambda block: _Normal(mean[block], variance[block])


def after_fitted(spec: Spec, terms: list[Term]) -> list[Term]:
    """Terms as some rows see them, put after the fitted rows as `eta_source` asks."""
    return [
        replace(own, codes=np.append(own.codes, term.codes), z=np.vstack([own.z, term.z]))
        for own, term in zip(spec.terms, terms, strict=True)
    ]


def _own_rows(spec: Spec, units: np.ndarray) -> Predictor:
    terms = after_fitted(spec, [term.on_rows(units) for term in spec.terms])
    return Predictor(spec.design.x[units], spec.design.offset[units], terms)


def summarise_eta(eta: _Normal | _Drawn, alpha: float) -> np.ndarray:
    """`COLUMNS`."""
    mean = eta.weights @ eta.nodes
    sd = np.sqrt(eta.weights @ (eta.nodes - mean) ** 2)
    return np.column_stack([mean, sd, *eta.quantiles(np.array([alpha / 2, 1 - alpha / 2]))])


def rate_predictions(
    spec: Spec,
    known: Uncertainty,
    rows: NewRows | None,
    alpha: float,
    threshold: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A new response at each unit, and its rate: per unit of exposure, or per trial."""
    assert spec.family is not None
    top = np.inf if spec.family.link == "log" else 1
    if threshold is not None and not (isinstance(threshold, Real) and 0 < float(threshold) < top):
        raise InputError(f"threshold={threshold!r} must be a rate between 0 and {top}.")
    if rows is None:
        predictor, frame = _own_rows(spec, np.arange(len(spec.design.y))), spec.design.frame
    else:
        predictor, frame = _new_rows(spec, rows)
    source = eta_source(spec, known, predictor, rng)
    trials = read_trials(spec.options.trials, frame)
    table = _table(spec, known, source, predictor.offset, trials, alpha, threshold, rng)
    return table.set_axis(frame.index)


def held_out_counts(
    spec: Spec, known: Uncertainty, units: np.ndarray, y: np.ndarray, alpha: float
) -> pd.DataFrame:
    """Predictions for units whose responses y the fit lacked, with the `log_density` of those."""
    assert spec.family is not None
    rows, rng, trials = _own_rows(spec, units), np.random.default_rng(0), spec.trials[units]
    eta = (source := eta_source(spec, known, rows, rng))(slice(None))
    assert isinstance(eta, _Normal)
    density = integrate(
        spec.family, y, eta.mean, eta.deviation**2, trials, spec.dispersion(known.points)
    )
    table = _table(spec, known, source, rows.offset, trials, alpha, None, rng)
    return table[list(COLUMNS)].assign(log_density=density)


def _table(
    spec: Spec,
    known: Uncertainty,
    source: Source,
    offset: np.ndarray,
    totals: np.ndarray,
    alpha: float,
    threshold: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    family, dispersion = spec.family, spec.dispersion(known.points)[:, None]
    assert family is not None
    levels, state = np.array([alpha / 2, 1 - alpha / 2]), rng.bit_generator.state
    names = [*COLUMNS, "rate", "rate_sd", "rate_lower", "rate_upper"]
    names += ["exceedance"] * (threshold is not None)
    table = np.empty((len(names), len(offset)))
    blocks = unit_blocks(len(offset), max(len(known.points), _REPLICATES))
    with progress("Predicting", len(blocks)) as advance:
        for block in blocks:
            eta, trials = source(block), totals[block]
            exposure = offset[block] * (family.link == "log")
            rates, size = family.rate(eta.nodes - exposure), trials * np.exp(exposure)
            rate = eta.weights @ rates
            spread = eta.weights @ (rates - rate) ** 2
            noise = eta.weights @ family.variance(eta.nodes, trials, dispersion)
            replicates = np.empty(eta.draws.shape)
            for row, own in enumerate(eta.draws.T):
                # Every row has the same random numbers, so that no other row can affect it.
                rng.bit_generator.state = state
                replicates[:, row] = family.draw(rng, own, trials[row], dispersion[:, 0])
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
    return pd.DataFrame(table.T, columns=names)
