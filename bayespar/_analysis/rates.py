"""Fitted rates, exceedance probabilities and predicted responses, given all that was observed."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from bayespar._analysis.linear_predictor import (
    Mixed,
    Source,
    block_height,
    eta_source,
    fitted_source,
)
from bayespar._analysis.new_rows import NewRows, joint_design, joint_options
from bayespar._analysis.normals import Predictor
from bayespar._analysis.uncertainty import COLUMNS, Uncertainty
from bayespar._errors import InputError, examples
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.lazy import unit_blocks
from bayespar._likelihood.effects import integrate
from bayespar._progress import progress
from bayespar._spec.families import Extras, Family
from bayespar._spec.responses import read_trials
from bayespar._spec.spec import FIELD, Spec, make_terms


def _new_rows(spec: Spec, rows: NewRows) -> tuple[Predictor, pd.DataFrame]:
    """Their terms cover the fitted rows and then these, with levels that the model may lack."""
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
    x, others = joint.x[count:], make_terms(joint, replace(joint_options(spec), errors="iid"))
    if design.lagged:
        everywhere = design.unlagged.copy()
        everywhere[units] = x
        x = design.with_lags(everywhere, design.weights)[units]
    terms = [*(term.on_rows(np.append(np.arange(count), units)) for term in field), *others]
    return Predictor(x, joint.offset[count:], terms), frame


def _within_rate(family: Family, offset: np.ndarray) -> np.ndarray:
    """A count's offset is its log exposure. Any other is part of the rate."""
    return offset if family.link == "logit" else np.zeros(len(offset))


def rate_predictions(
    estimator: Estimator,
    known: Uncertainty,
    rows: NewRows | None,
    alpha: float,
    threshold: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A new response at each unit, and its rate: per unit of exposure, or per trial."""
    spec, family = estimator.spec, estimator.spec.family
    assert family is not None
    top = np.inf if family.link == "log" else 1
    if threshold is not None and not (isinstance(threshold, Real) and 0 < float(threshold) < top):
        raise InputError(f"threshold={threshold!r} must be a rate between 0 and {top}.")
    if rows is None:
        offset, frame = spec.design.offset, spec.design.frame
        source = fitted_source(estimator, known, _within_rate(family, offset))
    else:
        ((x, offset, terms), frame), count = _new_rows(spec, rows), len(spec.design.y)
        own = Predictor(
            x, _within_rate(family, offset), [t.on_rows(slice(count, None)) for t in terms]
        )
        wider = [term.on_rows(slice(count)) for term in terms]
        source = eta_source(estimator, known, own, wider=wider, seed=rng)
    trials = read_trials(spec.options.trials, frame)
    return _table(family, known, source, offset, trials, alpha, threshold, rng).set_axis(
        frame.index
    )


def held_out_counts(
    spec: Spec, blind: Spec, known: Uncertainty, units: np.ndarray, alpha: float
) -> pd.DataFrame:
    """Predictions for units whose responses the `blind` fit lacked, with their `log_density`."""
    family = spec.family
    assert family is not None
    offset, terms = spec.design.offset[units], [term.on_rows(units) for term in blind.terms]
    rows = Predictor(spec.design.x[units], _within_rate(family, offset), terms)
    eta = (source := eta_source(Estimator(blind), known, rows))(slice(None))
    assert isinstance(eta, Mixed)
    mean, extras = eta.mean[0] + offset - rows.offset, family.extras(known.points[0])
    density = integrate(spec.counts[units], mean, eta.variance[0], extras)
    rng = np.random.default_rng(0)
    table = _table(family, known, source, offset, spec.trials[units], alpha, None, rng)
    return table[list(COLUMNS)].assign(log_density=density)


def _table(
    family: Family,
    known: Uncertainty,
    source: Source,
    offset: np.ndarray,
    totals: np.ndarray,
    alpha: float,
    threshold: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    levels, state = np.array([alpha / 2, 1 - alpha / 2]), rng.bit_generator.state
    names = [*COLUMNS, "rate", "rate_sd", "rate_lower", "rate_upper"]
    names += ["exceedance"] * (threshold is not None)
    table, exposures = np.empty((len(names), len(offset))), offset - _within_rate(family, offset)
    blocks = unit_blocks(len(offset), block_height(known))
    with progress("Predicting", len(blocks)) as advance:
        for block in blocks:
            eta, trials, exposure = source(block), totals[block], exposures[block]
            given = eta.nodes + exposure, trials, family.extras(eta.params)
            mean = eta.weights @ (means := family.mean(*given))
            variance = eta.weights @ (family.variance(*given) + (means - mean) ** 2)
            draws, params = eta.draws
            replicates, extras = (
                np.empty(draws.shape),
                Extras(*map(np.squeeze, family.extras(params))),
            )
            for row, own in enumerate((draws + exposure).T):
                # Every row has the same random numbers, so that no other row can affect it.
                rng.bit_generator.state = state
                replicates[:, row] = family.draw(rng, own, trials[row], extras)
            table[:, block] = [
                mean,
                np.sqrt(variance),
                *np.quantile(replicates, levels, axis=0, method="inverted_cdf"),
                *eta.summary(alpha, family.rate).T,
                *([] if threshold is None else [eta.above(family.predictor(threshold))]),
            ]
            advance()
    return pd.DataFrame(table.T, columns=names)
