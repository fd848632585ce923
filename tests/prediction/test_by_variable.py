"""Impacts by variable, against differences of the expected response."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import bayespar as bp
from tests import dense
from tests.panels import twin

N = 48
DATA, LINKS = dense.random_map(N, seed=6, islands=1)
RNG = np.random.default_rng(1)
DATA = DATA.assign(kind=np.array(["b", "a", "c"])[np.arange(N) % 3], g=np.arange(N) // 6)
DATA["y"] += DATA["x"] ** 2 + np.sin(2.0 * DATA["g"]) * (1 + DATA["z"])
DATA["count"] = RNG.poisson(DATA["w"] * np.exp(1 + 0.4 * DATA["x"] + np.sin(2.0 * DATA["g"])))
DATA["ill"] = 1 * (RNG.random(N) < expit(DATA["x"]))
W, EYE, KINDS = dense.standardise(LINKS), np.eye(N), ["direct", "indirect", "total"]
TERMS = "x + I(x**2) + log(w) + x:z + kind"


def columns(data):
    x, dummies = data["x"], [data["kind"] == level for level in "bc"]
    return np.column_stack([x**0, x, x**2, np.log(data["w"]), *dummies, x * data["z"]])


NAMES = ["Intercept", "x", "I(x ** 2)", "log(w)", "kind[T.b]", "kind[T.c]", "x:z"]


def linear_mean(params, data):
    x, lags = columns(data), params.reindex([f"W.{name}" for name in NAMES], fill_value=0)
    return np.linalg.solve(EYE - params.get("rho", 0) * W, x @ params[NAMES] + W @ x @ lags)


def differences(expected, data, name, rows=slice(None), step=1e-5):
    """The mean direct, indirect and total change in `expected`, for a variable or a level."""
    name, _, level = name.rstrip("]").partition("[T.")
    ends = (level, "a") if level else (data[name] + step, data[name] - step)

    def change(moved):
        to, origin = (data.assign(**{name: data[name].mask(moved, end)}) for end in ends)
        return np.asarray(expected(to) - expected(origin)) / (1 if level else 2 * step)

    direct = np.array([change(moved)[i] for i, moved in enumerate(EYE > 0)])[rows].mean()
    total = change(np.ones(N, bool))[rows].mean()
    return np.array([direct, total - direct, total])


@pytest.fixture(scope="module")
def fit():
    return bp.SpatialLag(f"y ~ {TERMS}", DATA, LINKS, durbin=True).fit()


def test_derivatives_and_contrasts(fit):
    table = fit.impacts(by="variable")
    assert set(table.index) == {"x", "w", "z", "kind[T.b]", "kind[T.c]"}
    for name, row in table.iterrows():
        expected = differences(lambda data: linear_mean(fit.params, data), DATA, name)
        assert row[KINDS].to_numpy() == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_errors_are_by_the_delta_method(fit):
    def impacts(params):
        return differences(lambda data: linear_mean(params, data), DATA, "x", step=1e-2)

    steps = np.diag(1e-4 * fit.bse)
    slopes = np.array(
        [(impacts(fit.params + d) - impacts(fit.params - d)) / (2 * d.sum()) for d in steps]
    )
    sd, row = (
        np.sqrt(np.diag(slopes.T @ fit.cov_params() @ slopes)),
        fit.impacts(by="variable").loc["x"],
    )
    assert row[[f"{kind}_sd" for kind in KINDS]].to_numpy() == pytest.approx(sd, rel=1e-3)
    assert row["total_z"] == pytest.approx(row["total"] / sd[2], rel=1e-3)
    assert row["indirect_p"] == pytest.approx(2 * norm.sf(abs(row["indirect"]) / sd[1]), rel=1e-2)


def test_at_chosen_values_and_by_group(fit):
    table = fit.impacts(by="variable", at={"x": [-1, 0.5], "kind": "c"}, groups=DATA["g"] % 2)
    assert table.index.names == ["variable", "x", "kind", "g"]
    data, rows = DATA.assign(x=0.5, kind="c"), (DATA["g"] % 2 == 1).to_numpy()
    for name in ("x", "z"):
        expected = differences(lambda data: linear_mean(fit.params, data), data, name, rows)
        assert table.loc[(name, 0.5, "c", 1), KINDS].to_numpy() == pytest.approx(expected, rel=1e-5)


def test_plain_terms_have_the_table_by_term():
    model = bp.SpatialLag("y ~ x + kind", DATA, LINKS, durbin=["x"])
    for result in (model.fit(), model.sample(300, 2, 1, False, "exact")):
        terms = model.impacts(result)
        found = model.impacts(result, by="variable").loc[terms.index, terms.columns]
        assert found.to_numpy() == pytest.approx(terms.to_numpy(), rel=1e-3)


def test_a_posteriors_p_is_twice_its_smaller_tail():
    model = bp.OLS("y ~ X", DATA)
    posterior = model.sample(500, 2, 1, False, "exact")
    above = float((posterior["posterior"]["beta"].sel(term="X") > 0).mean())
    found = model.impacts(posterior, by="variable").loc["X", "total_p"]
    assert found == pytest.approx(2 * min(above, 1 - above))


@pytest.mark.parametrize(
    ("response", "options", "mean"),
    [
        ("count", {"family": "poisson"}, np.exp),
        ("count", {"family": "negative_binomial"}, np.exp),
        ("count", {"family": "zero_inflated_poisson"}, np.exp),
        ("count", {"family": "binomial", "trials": 40}, lambda eta: 40 * expit(eta)),
        ("ill", {"family": "bernoulli"}, expit),
    ],
)
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_families_are_on_the_responses_scale(response, options, mean):
    model = bp.OLS(f"{response} ~ {TERMS} + offset(log(w))", DATA, LINKS, durbin=["x"], **options)
    params = model.fit().params
    params["zero_inflation"] = 0.2 * ("inflated" in options["family"])
    table = model.impacts(params[model.fit().params.index], by="variable")

    def expected(data):
        return (1 - params["zero_inflation"]) * mean(linear_mean(params, data) + np.log(data["w"]))

    for name in ("x", "w", "kind[T.c]"):
        found = table.loc[name, KINDS].to_numpy()
        assert found == pytest.approx(differences(expected, DATA, name), rel=1e-4, abs=1e-8)


@pytest.mark.parametrize(
    "formula",
    ["y ~ bs(x, df=5)", "y ~ s(x, k=6)", "y ~ z + (1 + z | g)", "count ~ s(x, k=6) + (1 | g)"],
)
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_splines_and_effects_follow_the_predictions(formula):
    counted, name = formula.startswith("count"), "z" if "z" in formula else "x"
    model = bp.Model(formula, DATA, family="poisson" if counted else "gaussian")
    params, kind = model.fit().params, None if counted else "mean" if "bs" in formula else "group"
    ends = [(DATA[name] + step).clip(DATA[name].min(), DATA[name].max()) for step in (-1e-5, 1e-5)]
    low, high = (model.predict(params, DATA.assign(**{name: x}), kind=kind)["mean"] for x in ends)
    found = model.impacts(params, by="variable").loc[name, "total"]
    assert found == pytest.approx(
        ((high - low) / (ends[1] - ends[0])).mean(), rel=5e-3 if counted else 1e-4
    )


def test_a_random_slope_adds_its_own_uncertainty():
    model = bp.SpatialLag("y ~ z + (0 + z | g)", DATA, LINKS)
    params = model.fit().params
    a, dummies = EYE - params["rho"] * W, twin.dummies(DATA["g"])
    z, (sigma2, variance) = dummies * DATA[["z"]].to_numpy(), params.iloc[-2:]
    cov = np.linalg.inv(z.T @ z / sigma2 + np.eye(8) / variance)
    b = cov @ z.T @ (a @ DATA["y"] - params["Intercept"] - params["z"] * DATA["z"]) / sigma2
    weights = np.linalg.inv(a).mean(axis=0) @ dummies
    row = model.impacts(params, by="variable").loc["z"]
    assert row["total"] == pytest.approx(weights @ (params["z"] + b))
    assert row["total_sd"] == pytest.approx(np.sqrt(weights @ cov @ weights))


@pytest.mark.parametrize("method", ["nuts", "laplace"])
@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_a_count_posterior_agrees_with_the_fit(method):
    model = bp.Model("count ~ x + (1 | g)", DATA, family="poisson")
    found = model.impacts(model.sample(400, 2, 1, False, method), by="variable").loc["x"]
    expected = model.fit().impacts(by="variable").loc["x"]
    assert abs(found["total"] - expected["total"]) < 0.3 * expected["total_sd"]
    assert found["total_sd"] == pytest.approx(expected["total_sd"], rel=0.15)


def test_the_long_run_of_a_square():
    data = twin.table(12)
    options = {"id": "unit", "time": "year", "effects": "unit", "dynamic": True}
    fit = bp.SpatialLag("y ~ x + I(x**2) + z + year", data, twin.WEIGHTS, **options).fit()
    p, later = fit.params, data[data["year"] > 2000].groupby("unit")["x"].mean().to_numpy()
    a = (1 - p["rho_time"]) * np.eye(twin.N) - (
        p["rho"] + p["rho_space_time"]
    ) * twin.WEIGHTS.scaled()
    s = np.linalg.inv(a) * (p["x"] + 2 * p["I(x ** 2)"] * later)
    row = fit.impacts(by="variable", horizon="long").loc["x"]
    assert [row["direct"], row["total"]] == pytest.approx([np.diag(s).mean(), s.sum() / twin.N])


def test_a_number_in_c_is_a_factor_with_its_own_reference():
    fit = bp.OLS("y ~ C(g, contr.treatment(3))", DATA).fit()
    means = DATA.groupby("g")["y"].mean()
    expected = {f"g[T.{g}]": mean - means[3] for g, mean in means.drop(3).items()}
    assert fit.impacts(by="variable")["total"].to_dict() == pytest.approx(expected)


def test_steps_and_missing_derivatives_are_said_aloud():
    with pytest.warns(bp.SpatialWarning, match="only in steps"):
        fit = bp.OLS("y ~ g + I(g > 3)", DATA).fit()
        assert fit.impacts(by="variable").loc["g", "total"] == pytest.approx(fit.params["g"])
    with pytest.warns(bp.SpatialWarning, match="no derivative in g"):
        assert bp.OLS("y ~ sqrt(g)", DATA).fit().impacts(by="variable").isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "column"}, "variable"),
        ({"by": "term", "at": {"x": 1}}, 'by="variable"'),
        ({"per_unit": True}, "groups="),
        ({"at": {"X": 1}}, "no term reads"),
        ({"at": [1]}, "values by variable"),
        ({"at": {"x": []}}, "no values"),
        ({"at": {"kind": "d"}}, "not seen"),
        ({"at": {"w": -1}}, "missing or infinite"),
        ({"groups": pd.Series([1, 2])}, "index"),
    ],
)
def test_bad_requests_are_refused(fit, options, message):
    with pytest.raises(bp.InputError, match=message):
        fit.impacts(**({"by": "variable"} | options))


def test_a_column_that_gives_effects_or_trials_has_no_row():
    absorbed = bp.OLS("y ~ x:C(g)", DATA, absorb="g").fit(method="reml")
    trials = bp.OLS(
        "ill ~ x + n", DATA.assign(n=1 + DATA["g"]), family="binomial", trials="n"
    ).fit()
    for fit, name in ((absorbed, "g"), (trials, "n")):
        with pytest.warns(bp.SpatialWarning, match="only a part of its impact"):
            assert list(fit.impacts(by="variable").index) == ["x"]
        with pytest.raises(bp.InputError, match="cannot move"), pytest.warns(bp.SpatialWarning):
            fit.impacts(by="variable", at={name: 3})


def test_a_chosen_exposure_counts_rows_that_had_none():
    data = DATA.assign(**{name: DATA[name].mask(DATA["g"] == 0, 0) for name in ("w", "count")})
    fit = bp.OLS("count ~ x + offset(log(w))", data, family="poisson").fit()
    slopes = fit.params["x"] * np.exp(fit.params["Intercept"] + fit.params["x"] * data["x"])
    for at, expected in ((None, slopes * data["w"]), ({"w": 1}, slopes)):
        assert fit.impacts(by="variable", at=at)["total"].iloc[0] == pytest.approx(expected.mean())


def test_an_interaction_that_is_switched_off_is_no_step():
    fit = bp.OLS("y ~ x * high", DATA.assign(high=DATA["g"] > 3)).fit()
    table = fit.impacts(by="variable", at={"high": [False, True]})
    assert table.loc["x", "total"].to_numpy() == pytest.approx(
        np.cumsum(fit.params[["x", "x:high"]])
    )
