"""New rows are coded as the fitted ones were, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespar as bp
from bayespar._design import build_design


def new_rows(data, rows):
    return data.iloc[rows].set_axis(1000 + np.arange(len(rows)))


@pytest.mark.parametrize(
    "text",
    [
        "I(age - age.mean())",
        "I((z - np.mean(z)) / np.std(z))",
        "I(z / max(z))",
        "I(z / len(z))",
        "I(z > z.median())",
        "C(np.digitize(z, np.quantile(z, [0.3, 0.6])))",
        "I(g.map(z.groupby(g).mean()))",
        "I(center(z)**2):g",
        "scale(log(z - z.min() + 1))",
        "bs(z, df=5) + poly(age, 3)",
        "C(k, contr.sum) * old",
        "x + offset(z - z.mean())",
    ],
)
@pytest.mark.parametrize("rows", [[4], [9, 2, 2], list(range(99, -1, -1))], ids=len)
def test_a_row_is_coded_as_it_was_fitted_whatever_comes_with_it(data, text, rows):
    design = build_design(f"y ~ {text}", data)
    x, offset = design.encode(new_rows(data, rows))
    assert_allclose(x, design.x[rows], atol=1e-12)
    assert_allclose(offset, design.offset[rows], atol=1e-12)


def test_a_summary_keeps_its_fitted_value(data):
    fit = bp.OLS("y ~ I(age - age.mean())", data).fit()
    found = fit.predict(pd.DataFrame({"age": [0, 200]}, ["p", "q"]), kind="trend")["mean"]
    assert_allclose(found, np.polyval(np.polyfit(data["age"], data["y"], 1), [0, 200]))


OWN = {
    "demean": lambda v: v - v.mean(),
    "unit": lambda v: (v - v.min()) / (v.max() - v.min()),
    "trim": lambda v: v.clip(upper=v.quantile(0.9)),
}


@pytest.mark.parametrize(
    "text",
    [
        "z.rank()",
        "np.cumsum(z)",
        "z.shift(fill_value=0)",
        "z.groupby(g).transform('mean')",
        "z.rolling(3, min_periods=1).mean()",
        "np.arange(len(z))",
        "C(g.factorize()[0])",
        *(f"{name}(z)" for name in OWN),
    ],
)
@pytest.mark.parametrize("rows", [[4], [8, 3, 50]], ids=len)
def test_a_term_that_looks_at_other_rows_is_refused_for_new_ones(data, text, rows):
    fit = bp.OLS(f"y ~ {{{text}}}", data, context=OWN).fit()
    with pytest.raises(bp.InputError, match="looks at other rows"):
        fit.predict(new_rows(data, rows), kind="trend")
    same = fit.predict(data.iloc[rows], kind="trend")["mean"]
    assert_allclose(same, fit.fittedvalues.iloc[rows])


@pytest.mark.parametrize("given", [[2, 0], [2.0, 0.0], ["2", "0"], pd.Categorical([2, 0], [2, 0])])
@pytest.mark.parametrize(("text", "kind"), [("k", "category"), ("C(k)", int), ("C(k)", str)])
def test_levels_are_matched_by_value(data, text, kind, given):
    fit = bp.OLS(f"y ~ {text}", data.astype({"k": kind})).fit()
    found = fit.predict(pd.DataFrame({"k": given}, ["p", "q"]), kind="trend")["mean"]
    assert_allclose(found, data.groupby("k")["y"].mean()[[2, 0]])


def test_numbers_given_as_a_categorical_stay_numbers(data):
    design = build_design("y ~ age", data)
    x, _ = design.encode(pd.DataFrame({"age": pd.Categorical([70, 20])}))
    assert_allclose(x[:, 1], [70, 20])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"g": ["d"], "age": [3]}, "has not seen: 'd' in g"),
        ({"g": [1], "age": [3]}, "has not seen: 1.* in g"),
        ({"g": [None], "age": [3]}, "missing or infinite values in g"),
        ({"g": ["a"], "age": ["old"]}, "age was fitted as numbers"),
        ({"g": ["a"]}, "names 'age'"),
    ],
)
def test_rows_unlike_the_fitted_ones_are_refused(data, columns, message):
    with pytest.raises(bp.InputError, match=message):
        bp.OLS("y ~ g + age", data).fit().predict(pd.DataFrame(columns, ["p"]), kind="trend")
