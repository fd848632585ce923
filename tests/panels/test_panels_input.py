"""What a panel refuses, and what it must not guess."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests.panels.twin import CHANGING, ISLAND, UNITS, WEIGHTS, table

DATA = table()
DYNAMIC, UNIT = {"dynamic": True}, {"effects": "unit"}
ADJUSTED = {"dynamic": True, "effects": "twoway"}


def build(data=DATA, formula="y ~ x", weights=WEIGHTS, kind=bp.SpatialLag, **options):
    return kind(formula, data, weights, **{"id": "unit", "time": "year"} | options)


def dated(values):
    return DATA.assign(year=pd.Series(values).take(DATA["year"] - 2000).array)


REFUSALS = {
    r"u\d+', 200\d\) are repeated": {"data": pd.concat([DATA, DATA[:1]])},
    "two different models.*did not exist.*not seen": {"data": DATA[1:]},
    "choose between two different models": {"data": DATA.assign(y=DATA["y"].mask(DATA["x"] > 2))},
    "needs its row with its covariates": {"data": DATA[1:], "missing": "integrate"},
    "time is missing in row 1": {"data": DATA.assign(year=DATA["year"][1:])},
    "one value, so this is no panel": {"data": DATA[DATA["year"] == 2000]},
    "no unit is seen twice": {"id": None},
    "missing from the weights": {"data": DATA.replace({"unit": {"u01": "elsewhere"}})},
    "either order could be theirs": {"weights": WEIGHTS.sparse.toarray()},
    "effects= is for a panel": {"time": None, **UNIT},
    "dynamic=True is for a panel": {"time": None, **DYNAMIC},
    "effects.*is unknown": {"effects": "within"},
    "effects of unit absorb size, east": {"formula": "y ~ x + size + east", **UNIT},
    "effects of year absorb year": {"formula": "y ~ x + year", "effects": "time"},
    "taken out, I.* is collinear with x": {"formula": "y ~ x + I(x + size)", **UNIT},
    "asked for twice": {"absorb": "unit", **UNIT},
    "absorb='tract' is not a column": {"absorb": "tract"},
    "Absorb a column with fewer levels": {"absorb": "z"},
    'same sum.*effects="unit" with absorb=\\["year"\\]': {"weights": ISLAND, "effects": "twoway"},
    "which this model lacks": {"effects": "kkp"},
    "kkp.*unbalanced": {"data": DATA[1:], "missing": "drop", "effects": "kkp", "kind": bp.CAR},
    'no form for errors="sma"': {"kind": bp.SMA, **UNIT},
    "Gaussian response": {"kind": bp.CAR, "family": "poisson", **UNIT},
    "u01 of unit have no response": {
        "data": DATA.assign(y=DATA["y"].mask(DATA["unit"] == "u01")), "missing": "integrate", **UNIT
    },
    "and not both": {"period_weights": CHANGING},
    "no weights for 2001": {"weights": None, "period_weights": {2000: WEIGHTS}},
    "different places": {"kind": bp.DCAR, "coords": ("x", "north")},
    "gap in year between 2001 and 2003": {"data": DATA[DATA["year"] != 2002], **DYNAMIC},
    "gap in year between 2020-02": {
        "data": dated(pd.to_datetime([f"2020-0{m}-01" for m in (1, 2, 4, 5, 6)])), **DYNAMIC
    },
    "holds text": {"data": dated([f"1/{m}/2020" for m in range(8, 13)]), **DYNAMIC},
    "needs two more": {"data": DATA[DATA["year"] < 2002], **DYNAMIC},
    "every unit in every period": {"data": DATA[1:], "missing": "drop", **DYNAMIC},
    "weights change by period": {"weights": None, "period_weights": CHANGING, **DYNAMIC},
    "takes no random effects": {"effects": "random", **DYNAMIC},
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_its_cause(message):
    with pytest.raises(bp.InputError, match=message):
        build(**REFUSALS[message])


LATER = table(6).query("year == 2005")
QUESTIONS = {
    "fit y perfectly": lambda: build(DATA.assign(y=DATA["east"]), **UNIT).fit(),
    "inconsistent unless the periods are many": lambda: build(**UNIT).fit("robust"),
    "groups= is for": lambda: build().fit(groups="unit"),
    "whole number of periods": lambda: build().fit("driscoll-kraay", bandwidth=9),
    "needs the periods' order": lambda: build(dated(list("abcde"))).fit("driscoll-kraay"),
    "a dynamic panel with unit effects": lambda: build().fit(method="yu-de-jong-lee"),
    "not available for the adjusted": lambda: build(**ADJUSTED).fit("cluster"),
    "ratios need a likelihood": lambda: build(**ADJUSTED).fit().lr_table(),
    "has no AIC": lambda: bp.compare({"a": build(**ADJUSTED).fit()}),
    "different contrasts": lambda: bp.compare({"a": build().fit(), "b": build(**UNIT).fit()}),
    "their fixed effects": lambda: bp.model_probabilities({"a": build(), "b": build(**UNIT)}),
    "another model": lambda: build(effects="twoway").impacts(build(**UNIT).fit()),
    "whole impact at once": lambda: build().fit().impacts(horizon="long"),
    "horizon=-1": lambda: build(**DYNAMIC).fit().impacts(horizon=-1),
    "nothing is known of those of 2005": lambda: build(effects="twoway").fit().predict(LATER),
    "rows for 13 of the 14 units": lambda: build().fit().predict(LATER[1:]),
    "new in a period that": lambda: build(DATA[1:], missing="drop").fit().predict(DATA[:1]),
    "steps all 14 units on from 2004": lambda: build(**DYNAMIC).fit().predict(LATER[1:]),
    "gap in year": lambda: build(**DYNAMIC).fit().predict(LATER.assign(year=2006)),
    'effects="unit" first': lambda: bp.hausman(build(effects="random").fit(), build(**UNIT).fit()),
    "differ only": lambda: bp.hausman(build(effects="twoway").fit(), build(effects="random").fit()),
}  # fmt: skip


@pytest.mark.parametrize("message", QUESTIONS)
def test_a_question_without_a_valid_answer_is_refused(message):
    with pytest.raises(bp.InputError, match=message):
        QUESTIONS[message]()


@pytest.mark.parametrize(
    "values",
    [
        [1990, 1995, 2000, 2005, 2010],
        pd.date_range("2020-01-31", periods=5, freq="ME"),
        pd.date_range("2020-03-20", periods=5, freq="W", tz="Europe/London"),
        pd.period_range("2019Q3", periods=5, freq="Q"),
        pd.Categorical(list("zyxwv"), list("zyxwv"), ordered=True),
    ],
    ids=["every five years", "month ends", "weeks", "quarters", "categories"],
)
def test_any_evenly_spaced_periods_give_the_same_dynamics(values, tmp_path):
    fit = build(dated(values), **ADJUSTED).fit()
    pd.testing.assert_series_equal(fit.params, build(**ADJUSTED).fit().params)
    data, last = dated(values), DATA["year"] == 2004
    build(data[~last], **DYNAMIC).fit().save(tmp_path / "fit.nc")
    expected = build(DATA[~last], **DYNAMIC).fit().predict(DATA[last])
    np.testing.assert_allclose(bp.load(tmp_path / "fit.nc").predict(data[last]), expected)


def test_the_index_may_hold_the_pairs_and_the_first_period_needs_no_covariates():
    expected = build(**ADJUSTED).fit()
    data = DATA.assign(x=DATA["x"].mask(DATA["year"] == 2000))
    for keys in (["year", "unit"], "unit"):
        fit = build(data.set_index(keys), id=None, **ADJUSTED).fit()
        pd.testing.assert_series_equal(fit.resid, expected.resid)
    assert list(expected.model.weights.ids) == list(UNITS)


def test_a_period_whose_weights_lack_a_unit_says_that_it_did_not_exist():
    gone = (DATA["unit"] == "u05") & (DATA["year"] == 2001)
    weights = dict.fromkeys(range(2000, 2005), WEIGHTS) | {2001: WEIGHTS.subset(UNITS.drop("u05"))}
    stated = build(DATA[~gone], weights=None, period_weights=weights).fit()
    assert stated.llf == pytest.approx(build(DATA[~gone], missing="drop").fit().llf)


def test_a_negative_hausman_statistic_is_shown_as_such():
    # With effects this much like x, the random fit's sigma2 is far above the fixed one's.
    data = DATA.assign(y=DATA["y"] + 2 * DATA.groupby("unit")["x"].transform("mean"))
    fixed, random = (build(data, effects=effects).fit() for effects in ("unit", "random"))
    with pytest.warns(bp.SpatialWarning, match="negative"):
        found = bp.hausman(fixed, random)
    names = ["x", "rho"]
    a, b = (fit.model.fit("expected").cov_params().loc[names, names] for fit in (fixed, random))
    gap = (fixed.params - random.params)[names].to_numpy()
    assert found["statistic"] == pytest.approx(gap @ np.linalg.solve(a - b, gap))
    assert found["statistic"] < 0 and np.isnan(found["pvalue"])


def test_leave_one_out_is_refused_where_a_level_has_one_row():
    model = build(
        DATA.assign(batch=DATA["batch"].mask(DATA["x"] == DATA["x"].max(), 9)), absorb="batch"
    )
    with pytest.raises(bp.InputError, match="levels 9 have one response"):
        bp.loo(model.sample(method="exact", progressbar=False))
