"""A change in the units of y, X or W changes a result only as dimensional analysis says."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tests.invariance.models import cases
from tests.invariance.results import SAME_PROBLEM, assert_same, baseline, ignore_warnings, result_of
from tests.invariance.world import original

pytestmark = ignore_warnings

FACTORS = pytest.mark.parametrize("factor", [3e6, pytest.param(7e-7, marks=pytest.mark.slow)])


def power_of_y(name):
    """Dependence has no units, a variance has those of y squared, and the rest have y's."""
    if name.startswith(("rho", "delta")):
        return 0
    return 2 if name.startswith(("sigma2", "var[", "cov[")) else 1


def power_of_x(name):
    """A slope is per unit of x, and its variance is per unit squared."""
    return -len(re.findall(r"\bx\b", name)) * (2 if name.startswith(("var[", "sigma2")) else 1)


def rescaled(result, factor, power):
    factors = factor ** result.params.index.map(power).to_numpy(float)
    return replace(result, params=result.params * factors, bse=result.bse * factors)


def integrated(row, result):
    """The coefficients that the likelihood integrates out, which restricted likelihood does."""
    names = result.params.index if row.fit.get("method") == "reml" else []
    return [name for name in names if power_of_y(name) == 1]


@cases(lambda row: row.gaussian)
@FACTORS
def test_units_of_y(row, factor):
    data, before = original().data, baseline(row)
    data = data.assign(y=data["y"] * factor, patchy=data["patchy"] * factor)
    expected = replace(
        rescaled(before, factor, power_of_y),
        llf=before.llf - (before.nobs - len(integrated(row, before))) * np.log(factor),
        predictions=before.predictions * factor,
    )
    assert_same(result_of(row, replace(original(), data=data)), expected, SAME_PROBLEM)


@cases()
@FACTORS
def test_units_of_x(row, factor):
    world, before = original(), baseline(row)
    data, new = (table.assign(x=table["x"] * factor) for table in (world.data, world.new))
    shift = sum(map(power_of_x, integrated(row, before))) * np.log(factor)
    expected = replace(rescaled(before, factor, power_of_x), llf=before.llf + shift)
    assert_same(result_of(row, replace(world, data=data, new=new)), expected, SAME_PROBLEM)


@cases(lambda row: row.weights)
@FACTORS
def test_units_of_the_weights(row, factor):
    expected = rescaled(baseline(row), factor, lambda name: name in row.grow_with_weights)
    assert_same(result_of(row, replace(original(), strength=factor)), expected, SAME_PROBLEM)
