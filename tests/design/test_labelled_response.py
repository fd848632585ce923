"""A response with two ordered labels is 0 and 1, and a coding that may surprise is named."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp

X = np.random.default_rng(0).normal(size=30)
ILL = (X + np.random.default_rng(1).normal(size=30) > 0).astype(int)
EXPECTED = np.polyfit(X, ILL, 1)[::-1]


def written(folder, suffix, codes, labels):
    data, path = pd.DataFrame({"ill": codes, "x": X}), folder / f"survey{suffix}"
    if suffix == ".dta":
        data.to_stata(path, write_index=False, value_labels={"ill": labels})
    else:
        write = pytest.importorskip("pyreadstat").write_sav
        write(data, path, variable_value_labels={"ill": labels})
    return bp.read_table(path)


def coefficients(data, formula="ill ~ x", **options):
    return bp.OLS(formula, data, **options).fit().params[["Intercept", "x"]].to_numpy()


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_labels_on_zero_and_one_change_nothing(tmp_path, suffix):
    data = written(tmp_path, suffix, ILL, {0: "well", 1: "sick", 9: "not asked"})
    assert coefficients(data) == pytest.approx(EXPECTED)
    assert coefficients(data, "ill == 'sick' ~ x") == pytest.approx(EXPECTED)
    assert data["ill"].dtype == "category"


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_one_for_yes_and_two_for_no_gets_a_warning(tmp_path, suffix):
    data = written(tmp_path, suffix, 2 - ILL, {1: "yes", 2: "no"})
    with pytest.warns(bp.SpatialWarning, match="0 for 'yes' and 1 for 'no'"):
        assert coefficients(data) == pytest.approx([1, 0] - EXPECTED)


def test_levels_reordered_after_reading_get_a_warning(tmp_path):
    data = written(tmp_path, ".dta", ILL, {0: "no", 1: "yes"})
    data["ill"] = data["ill"].cat.reorder_categories(["yes", "no"])
    with pytest.warns(bp.SpatialWarning, match="0 for 'yes' and 1 for 'no'"):
        coefficients(data)


def test_a_missing_label_is_a_gap(tmp_path):
    data = written(tmp_path, ".dta", ILL, {0: "no", 1: "yes"})
    data.loc[0, "ill"] = None
    with pytest.warns(bp.SpatialWarning, match="Dropped 1"):
        found = coefficients(data, missing="drop")
    assert found == pytest.approx(np.polyfit(X[1:], ILL[1:], 1)[::-1])


def test_a_saved_fit_of_a_labelled_response_predicts(tmp_path):
    data = written(tmp_path, ".dta", ILL, {0: "no", 1: "yes"})
    bp.OLS("ill ~ x", data).fit().save(tmp_path / "fit.nc")
    found = bp.load(tmp_path / "fit.nc").predict(data, kind="trend")["mean"]
    assert found.to_numpy() == pytest.approx(EXPECTED[0] + EXPECTED[1] * X)


@pytest.mark.parametrize(
    ("levels", "ordered", "formula"),
    [
        (["no", "yes"], False, "ill ~ x"),
        (["no", "yes", "maybe"], True, "ill ~ x"),
        (["no", "yes"], True, "x ~ offset(ill)"),
    ],
)
def test_other_factors_are_no_numbers(levels, ordered, formula):
    data = pd.DataFrame({"ill": pd.Categorical.from_codes(ILL, levels, ordered), "x": X})
    with pytest.raises(bp.InputError, match="one column of numbers"):
        bp.OLS(formula, data)
