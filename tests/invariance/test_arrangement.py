"""A result does not depend on the order of rows, where the map lies, or what else is predicted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.invariance.models import cases
from tests.invariance.results import (
    SAME_NUMBERS,
    SAME_PROBLEM,
    assert_same,
    assert_same_predictions,
    baseline,
    ignore_warnings,
    original_fit,
    result_of,
    smooth,
)
from tests.invariance.world import PLACE, original

pytestmark = ignore_warnings

NO_COUNTS = ("bernoulli", "probit", "tobit", "student")


@cases()
@pytest.mark.parametrize("weights", ["kept", pytest.param("reordered", marks=pytest.mark.slow)])
def test_order_of_rows(row, weights):
    world = original()
    given = {kind: world.weights(kind) for kind in ("rows", "areas", "all")}
    shuffled = replace(
        world,
        data=world.data.sample(frac=1, random_state=1),
        new=world.new[::-1],
        given=given if weights == "kept" else None,
    )
    assert_same(result_of(row, shuffled), baseline(row), SAME_PROBLEM)


# Smooth directions turn with the map, which has a test of its own.
@cases(lambda row: row.weights and "directions" not in row.options)
@pytest.mark.parametrize("degrees", [37.0, pytest.param(250.0, marks=pytest.mark.slow)])
def test_rigid_motion(row, degrees):
    def moved(table):
        places = (table[PLACE] @ [1, 1j]) * np.exp(1j * np.radians(degrees)) + (5e5 - 4e6j)
        return table.assign(east=np.real(places), north=np.imag(places))

    world = replace(
        original(), data=moved(original().data), new=moved(original().new), rotation=degrees
    )
    assert_same(result_of(row, world), baseline(row), SAME_PROBLEM)


def alone_and_together(fit, rows, **options):
    alone = pd.concat(fit.predict(rows.loc[[unit]], **options) for unit in rows.index)
    return alone, fit.predict(rows, **options)


@cases(lambda row: row.gaussian and not row.options.keys() & {"durbin", "time", "absorb"})
def test_trend_of_new_rows_alone_and_together(row):
    """A lagged term rightly depends on the neighbours among the rows."""
    tables = alone_and_together(original_fit(row), original().new, kind="trend")
    assert_same_predictions(*tables, SAME_NUMBERS)


@cases(lambda row: not row.options.get("dynamic"))
def test_predictions_alone_and_together(row):
    """Linked new rows rightly affect each other, so a model of linked rows gets fitted ones."""
    world = original()
    rows = world.data[::50] if row.weights == "rows" or row.panel else world.new
    tables = alone_and_together(original_fit(row), rows, **row.predict)
    assert_same_predictions(*(smooth(row, table) for table in tables), SAME_NUMBERS)


@cases(lambda row: not row.gaussian and row.options["family"] not in NO_COUNTS)
def test_intervals_of_counts(row):
    fit, data = original_fit(row), original().data
    assert_same_predictions(fit.predict(data[::-2]), fit.predict(data)[::-2], SAME_NUMBERS)
