"""A result does not depend on threads, earlier calls, or the modes of Python and PyTensor."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from tests.invariance.models import MODELS, cases
from tests.invariance.process import everything, ratios
from tests.invariance.results import (
    SAME_NUMBERS,
    assert_same,
    assert_same_draws,
    baseline,
    draws_of,
    fitted,
    ignore_warnings,
    result_of,
)
from tests.invariance.world import RESPONSES, original

pytestmark = ignore_warnings

serial = cache(everything)

only_the_lag_is_quick = cases(slow=lambda row: row is not MODELS["lag"])


def another_world():
    """The same shapes with other numbers, which is what a shared buffer or cache would confuse."""
    data = original().data
    turned = {name: data[name].to_numpy()[::-1] for name in [*RESPONSES, "total", "x"]}
    return replace(original(), data=data.assign(**turned), strength=2.0)


def assert_same_ratios(found, expected):
    if expected is not None:
        pd.testing.assert_series_equal(found, expected, rtol=SAME_NUMBERS, atol=SAME_NUMBERS)


def at_once(*calls, beside):
    """Run each call on a thread of its own, while another repeats `beside`, in very short turns."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(calls)) as pool:
            running = [pool.submit(call) for call in calls]
            while not all(future.done() for future in running):
                beside()
            return [future.result() for future in running]
    finally:
        sys.setswitchinterval(interval)


@only_the_lag_is_quick
def test_fits_from_threads(row):
    """Two threads share one new model, while a third fits its like to other data."""
    expected, table, _ = serial(row, False)
    model, other = row.build(original()), row.build(another_world())

    def result():
        return result_of(row, original(), model.fit(**row.fit))

    first, tests = at_once(
        result, lambda: ratios(row, model.fit(**row.fit)), beside=lambda: other.fit(**row.fit)
    )
    assert_same_ratios(tests, table)
    assert_same(first, expected, SAME_NUMBERS)


@cases()
def test_earlier_calls(row):
    model = row.build(original())
    model.fit(**row.fit).predict()
    fitted(row, another_world()).predict()
    assert_same(result_of(row, original(), model.fit(**row.fit)), baseline(row), SAME_NUMBERS)


@only_the_lag_is_quick
def test_seeded_draws_from_threads_and_after_other_calls(row):
    expected = draws_of(row.build(original()))
    model, other = fitted(row, original()).model, row.build(another_world())
    found = at_once(
        lambda: draws_of(model), lambda: draws_of(model), beside=lambda: draws_of(other)
    )
    for draws in found:
        assert_same_draws(draws, expected)
    assert_same(result_of(row, original(), model.fit(**row.fit)), baseline(row), SAME_NUMBERS)


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """Results from a new process. Its `mode` may name -O, PyTensor's float32, or both."""

    @cache
    def run(mode, *requests):
        path = tmp_path_factory.mktemp("process") / "results"
        single = "floatX=float32" * ("float32" in mode)
        flags = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), single]))
        python = [sys.executable, *["-O"] * ("-O" in mode)]
        done = subprocess.run(
            [*python, "-m", "tests.invariance.process", path, *requests],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTENSOR_FLAGS": flags},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return pickle.loads(path.read_bytes())

    return run


def assert_same_elsewhere(row, results, sample):
    (found,) = (value for name, value in results.items() if MODELS[name] is row)
    assert not isinstance(found, str), found
    result, table, draws = serial(row, sample)
    assert_same(found[0], result, SAME_NUMBERS)
    assert_same_ratios(found[1], table)
    assert_same_draws(found[2], draws)


@cases(lambda row: not row.costly, slow=lambda row: True)
def test_optimised_python_with_float32(row, elsewhere):
    # The reverse order gives each model other earlier calls than it had in this process.
    quick = [
        name + "+draws" * (name == "lag") for name, r in reversed(MODELS.items()) if not r.costly
    ]
    assert_same_elsewhere(row, elsewhere("-O float32", *quick), row is MODELS["lag"])


@cases(slow=lambda row: True)
@pytest.mark.parametrize("mode", ["-O", "float32"])
def test_seeded_draws_in_each_mode(row, mode, elsewhere):
    (name,) = (name for name, other in MODELS.items() if other is row)
    assert_same_elsewhere(row, elsewhere(mode, f"{name}+draws"), True)
