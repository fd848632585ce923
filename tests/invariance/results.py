"""What a user gets from a model, and what it means for two such results to agree."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import count

import numpy as np
import pandas as pd
import pytest

from tests.invariance.world import STEPS, original

SAME_NUMBERS = 1e-9
"""For the same problem, where only rounding may differ. It is in standard errors."""
SAME_PROBLEM = 1e-4
"""For the problem in another order or other units, where the optimiser may stop elsewhere."""

# Small data raise doubts, such as about cut links or short chains, which other tests cover.
ignore_warnings = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")


@dataclass(frozen=True, eq=False)
class Result:
    """`predictions` are of the fitted units, each from the others, and of the new ones."""

    params: pd.Series
    bse: pd.Series
    llf: float
    nobs: int
    predictions: pd.DataFrame


def fitted(row, world):
    return row.build(world).fit(**row.fit)


def predict_new(row, fit, world):
    """The new rows, with their links to the old ones if the model's links are between rows."""
    if row.panel:
        # A later period needs every unit, and an effect of its own that time effects leave unknown.
        later = world.data[world.data["t"] == 1].assign(t=STEPS)
        return None if row.options["effects"] == "twoway" else fit.predict(later)
    if row.weights != "rows":
        return fit.predict(world.new, **row.predict)
    # A latent field on the rows has no new places: they are fitted, with a missing response.
    if not row.gaussian:
        return None
    options = {name: own(world) if callable(own) else own for name, own in row.predict.items()}
    return fit.predict(world.new, row.links(world.weights("all")), **options)


def smooth(row, predictions):
    """Leave out a count's interval, whose ends are whole numbers and have a test of their own."""
    return predictions if row.gaussian else predictions.drop(columns=["lower", "upper"])


def result_of(row, world, fit=None):
    fit = fit or fitted(row, world)
    assert fit.converged
    predictions = smooth(row, pd.concat([fit.predict(), predict_new(row, fit, world)]))
    # A sector is named for its angles, which turn with the map, so here it gets a number.
    sector = count()
    names = [re.sub(r"\d+-\d+(?=\])", lambda _: str(next(sector)), n) for n in fit.params.index]
    return Result(
        fit.params.set_axis(names), fit.bse.set_axis(names), fit.llf, fit.nobs, predictions
    )


@cache
def original_fit(row):
    return fitted(row, original())


@cache
def baseline(row):
    """The result on the original table. A comparison of NaN with NaN would prove nothing."""
    result = result_of(row, original(), original_fit(row))
    assert np.isfinite(result.bse).all() and np.isfinite(result.predictions["mean"]).all()
    assert np.isfinite(result.llf) or row.fit["method"] == "gmm"
    return result


def draws_of(model):
    """A short seeded posterior, by variable. A model with instruments has none."""
    if model._design.instruments:
        return {}
    posterior = model.sample(50, 2, random_seed=7, progressbar=False, tune=100).posterior
    return {name: values.to_numpy() for name, values in posterior.data_vars.items()}


def assert_same_predictions(found, expected, tolerance):
    assert sorted(found.index) == sorted(expected.index)
    found, size = found.loc[expected.index, expected.columns], expected["mean"].abs().mean()
    np.testing.assert_allclose(found / size, expected / size, rtol=tolerance, atol=tolerance)


def assert_same(found, expected, tolerance):
    names = expected.params.index
    assert sorted(found.params.index) == sorted(names)
    moved = (found.params[names] - expected.params) / expected.bse
    assert (moved.abs() <= tolerance).all(), f"In standard errors:\n{moved}"
    np.testing.assert_allclose(found.bse[names], expected.bse, rtol=tolerance)
    assert found.llf == pytest.approx(expected.llf, rel=0, abs=min(tolerance, 1e-6), nan_ok=True)
    assert found.nobs == expected.nobs
    assert_same_predictions(found.predictions, expected.predictions, tolerance)


def assert_same_draws(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=SAME_NUMBERS, err_msg=name)
