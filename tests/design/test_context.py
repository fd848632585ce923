"""The caller's own functions and values, in a model and in its file."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespar as bp
from bayespar._design import build_design

NEW = pd.DataFrame({"age": [10, 80]}, ["p", "q"])


def hinge(values, knot):
    return np.maximum(values - knot, 0)


def trend(fit):
    return fit.predict(NEW, kind="trend")["mean"]


def expected(data):
    return np.polyval(np.polyfit(hinge(data["age"], 50), data["y"], 1), [0, 30])


def test_functions_and_values_serve_every_part_of_a_formula(data):
    context = {"f": hinge, "knot": 50}
    text = "f(size, knot) ~ f(age, knot) + offset(knot * z) + (0 + f(age, 30) | g)"
    design = build_design(text, data, context=context)
    assert_allclose(design.y, hinge(data["size"], 50))
    assert_allclose(design.x[:, 1], hinge(data["age"], 50))
    assert_allclose(design.offset, 50 * data["z"])
    assert_allclose(design.groups[0].z[:, 0], hinge(data["age"], 30))


def test_nothing_is_taken_from_the_callers_scope(data):
    with pytest.raises(bp.InputError, match="context="):
        bp.OLS("y ~ hinge(age, 50)", data)


def test_a_column_comes_before_a_value_of_the_same_name(data):
    assert_allclose(build_design("y ~ z", data, context={"z": 3}).x[:, 1], data["z"])


def test_a_series_is_matched_to_the_rows_by_its_index(data):
    design = build_design("y ~ own", data, context={"own": data["z"].sort_values()})
    assert_allclose(design.x[:, 1], data["z"])


def test_later_changes_to_a_value_have_no_effect(data):
    knots = [50]
    fit = bp.OLS("y ~ f(age, knots[0])", data, context={"f": hinge, "knots": knots}).fit()
    knots[0] = 0
    assert_allclose(trend(fit), expected(data))


def test_a_model_with_a_lambda_can_go_to_another_process(data):
    model = bp.OLS("y ~ f(age)", data, context={"f": lambda v: hinge(v, 50), "unused": pytest})
    assert_allclose(trend(pickle.loads(pickle.dumps(model)).fit()), expected(data))


def test_a_context_must_be_a_mapping(data):
    with pytest.raises(bp.InputError, match="must be a mapping"):
        bp.OLS("y ~ age", data, context=[hinge])


def test_plain_values_are_saved(data, tmp_path):
    fit = bp.OLS("y ~ np.maximum(age - knot, 0)", data, context={"knot": 50}).fit()
    fit.save(tmp_path / "fit.nc")
    assert_allclose(trend(bp.load(tmp_path / "fit.nc")), expected(data))


@pytest.mark.parametrize("name", ["f", "log"])
def test_functions_are_not_saved_and_run_only_when_given_again(data, tmp_path, name):
    text, path = f"y ~ {name}(age, knot)", tmp_path / "fit.nc"
    fit = bp.OLS(text, data, context={name: hinge, "knot": 50}).fit()
    fit.save(path)
    loaded = bp.load(path)
    assert_allclose(loaded.params, fit.params)
    with pytest.raises(bp.InputError, match=f"Give {name}.* in context="):
        trend(loaded)
    with pytest.raises(bp.InputError, match="Pass context= too"):
        bp.load(path, formula=text)
    with pytest.raises(bp.InputError, match="Pass formula= with context="):
        bp.load(path, context={name: hinge})
    with pytest.raises(bp.InputError, match="does not reproduce"):
        bp.load(path, formula=text, context={name: np.minimum})
    assert_allclose(trend(bp.load(path, formula=text, context={name: hinge})), expected(data))
