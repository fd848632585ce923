"""Fits, effects, forecasts and draws of the fields, against their dense twins."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from scipy.stats import chi2

import bayespar as bp
from bayespar._errors import collecting_warnings
from tests.fields.twin import AREAS, CASES, LATER, ROWS, WEIGHTS, kernel
from tests.terms.twin import derivatives

WITH_TERMS = [name for name, case in CASES.items() if case.terms]


def inside(fit):
    """The estimates, with every variance and share away from its bounds."""
    p = fit.params
    p[p.index.str.startswith("sigma2")] = p.filter(like="sigma2").clip(0.05)
    return p.mask(p.index.str.startswith("rho"), p.clip(0.2, 0.8))


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_dense_likelihoods_maximum_with_its_curvature(name, fitted):
    fit, case = fitted(name), CASES[name]
    assert fit.converged
    assert fit.llf == pytest.approx(case.log_likelihood(fit.params), abs=1e-5)
    root = np.linalg.cholesky(cov := fit.cov_params().dropna(how="all").dropna(axis=1))
    for axis in (*root.T[-3:], root.sum(axis=1) / np.sqrt(len(root))):
        step = pd.Series(0.002 * axis, cov.index).reindex(fit.params.index, fill_value=0)
        up, down = (case.log_likelihood(fit.params + s * step) for s in (1, -1))
        assert (up - down) / 0.004 == pytest.approx(0, abs=3e-3)
        assert (2 * fit.llf - up - down) / 4e-6 == pytest.approx(1, abs=2e-2)


@pytest.mark.parametrize("name", ["icar with and without time", "Poisson bym2 in time"])
def test_dense_blocks_give_the_same_fit(name, fitted, monkeypatch):
    expected = fitted(name)
    monkeypatch.setattr("bayespar._algebra.pattern._BLOCKS_FROM", 0)
    monkeypatch.setattr("bayespar._likelihood.system._BLOCKS_FROM", 0)
    with collecting_warnings():
        fit = CASES[name].model().fit()
    assert fit.llf == pytest.approx(expected.llf, abs=1e-7)
    assert fit.bse.to_numpy() == pytest.approx(expected.bse.to_numpy(), rel=1e-3, nan_ok=True)


def test_reml_is_at_the_maximum_of_the_dense_integral():
    case = CASES["icar and walk"]
    fit = case.model().fit(method="reml")

    def restricted(p):
        x, cov = case.columns(p).to_numpy(), case.covariance(p) + p["sigma2"] * np.eye(len(ROWS))
        information = x.T @ np.linalg.solve(cov, x)
        p = p.copy()
        p.iloc[:2] = np.linalg.solve(information, x.T @ np.linalg.solve(cov, ROWS["y"]))
        return case.log_likelihood(p) + np.log(2 * np.pi) - np.linalg.slogdet(information)[1] / 2

    assert fit.llf == pytest.approx(restricted(fit.params), abs=1e-6)
    errors = fit.bse.mask(np.arange(len(fit.bse)) < 2)
    assert derivatives(restricted, fit.params, errors)[0] == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize("name", WITH_TERMS)
def test_each_terms_table_is_its_dense_distribution_given_y(name, fitted):
    fit, case = fitted(name), CASES[name]
    p = inside(fit)
    for term in case.terms:
        table = fit.model.term_effects(p, term)
        levels = table.index.to_frame(index=False).assign(x=1.0)
        mean, variance = case.given_y(
            p, kernel(term, p, levels, ROWS), np.diag(kernel(term, p, levels, levels))
        )
        if term.startswith(("s(", "rw2")):
            (column,) = table.index.names
            middle = ROWS["v"].mean() if column == "v" else 2003.5
            mean = mean + p[column] * (levels[column] - middle)
        assert table["mean"].to_numpy() == pytest.approx(mean, abs=1e-6)
        assert table["sd"].to_numpy() == pytest.approx(np.sqrt(variance), abs=1e-6)


@pytest.mark.parametrize("name", WITH_TERMS)
def test_later_periods_and_empty_areas_are_predicted_as_the_dense_model_would(name, fitted):
    fit, case = fitted(name), CASES[name]
    p = inside(fit)
    mean, variance = case.given_y(
        p, case.covariance(p, LATER), np.diag(case.covariance(p, LATER, LATER))
    )
    mean = mean + case.trend(p, LATER) - case.counted * np.log(LATER["size"].to_numpy())
    if case.family == "gaussian":
        table = fit.model.predict(p, LATER)
        assert table["mean"].to_numpy() == pytest.approx(mean)
        assert table["sd"].to_numpy() == pytest.approx(np.sqrt(variance + p["sigma2"]))
        return
    ends = fit.model.predict(p, LATER)[["rate_lower", "rate_upper"]].to_numpy()
    ends = np.log(ends if case.counted else ends / (1 - ends))
    expected = mean[:, None] + np.outer(np.sqrt(variance), ndtri([0.025, 0.975]))
    assert ends == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", [n for n in WITH_TERMS if CASES[n].family == "gaussian"])
def test_simulated_responses_have_the_dense_moments(name, fitted):
    case, p, count = CASES[name], inside(fitted(name)), 20_000
    draws = fitted(name).model.simulate(p, count, random_seed=1).to_numpy()
    root = np.linalg.cholesky(case.covariance(p) + p["sigma2"] * np.eye(len(ROWS)))
    white = np.linalg.solve(root, draws - case.trend(p)[:, None])
    assert np.abs(white @ white.T / count - np.eye(len(ROWS))).max() < 6 / np.sqrt(count)


def test_inflated_counts_have_their_textbook_moments(fitted):
    fit, count = fitted("inflated and dispersed alone"), 20_000
    mu, pi, alpha = (
        np.exp(CASES["inflated and dispersed alone"].trend(fit.params)),
        *fit.params[-2:],
    )
    mean, variance = (1 - pi) * mu, (1 - pi) * mu * (1 + mu * (alpha + pi))
    table, draws = fit.model.predict(fit.params), fit.simulate(count, random_seed=1)
    assert table["mean"].to_numpy() == pytest.approx(mean)
    assert table["sd"].to_numpy() == pytest.approx(np.sqrt(variance))
    assert fit.fittedvalues.to_numpy() == pytest.approx(mean)
    assert np.abs(draws.mean(axis=1) - mean).div(np.sqrt(variance / count)).max() < 4.5
    assert (draws.var(axis=1) / variance).mean() == pytest.approx(1, abs=0.01)


def test_an_area_with_no_expected_cases_is_one_with_no_response():
    case, empty = CASES["Poisson slopes and walk"], ROWS["area"] == 5
    with collecting_warnings():
        zero = case.model(
            ROWS.assign(size=ROWS["size"].mask(empty, 0), count=ROWS["count"].mask(empty, 0))
        ).fit()
        missing = case.model(ROWS.assign(count=ROWS["count"].mask(empty))).fit()
    assert (zero.llf, zero.nobs) == pytest.approx((missing.llf, missing.nobs))
    table = zero.predict()
    assert table["rate"].to_numpy() == pytest.approx(missing.predict()["rate"].to_numpy())
    assert not table.loc[empty, ["mean", "sd", "upper"]].to_numpy().any()
    assert "Zero exposure" in repr(zero)
    assert not zero.simulate(3)[empty].to_numpy().any()
    with pytest.raises(bp.InputError, match="exposure is 0"):
        case.model(ROWS.assign(size=ROWS["size"].mask(empty, 0)))


def test_simulated_counts_are_suppressed_as_the_real_ones_were():
    data = ROWS.assign(count=ROWS["count"].mask(ROWS["count"].between(1, 4)))
    spec = bp.Model("count ~ x", data, family="poisson", censored=(1, 4))._spec
    y = np.where(np.arange(len(ROWS)) == 6, np.nan, np.arange(len(ROWS)) % 7)
    other = spec.with_response(y)
    assert not spec.censored[6]
    assert np.array_equal(other.censored, (y >= 1) & (y <= 4))
    assert np.array_equal(np.flatnonzero(other.unobserved), [6])


def test_a_share_is_tested_on_its_bound(fitted):
    fit, name = fitted("Poisson bym2 in time"), "rho[bym2(area)]"
    row = fit.lr_table().loc[name]
    assert row["llf"] == pytest.approx(fit.model.fit(fixed={name: 0}).llf)
    assert row["pvalue"] == pytest.approx(chi2(1).sf(row["statistic"]) / 2)
    assert np.isnan(fit.summary().table.loc[name, "p"])


def test_comparison_knows_which_fields_contain_which():
    def fit(term):
        with collecting_warnings():
            return bp.Model(f"y ~ x + {term}", ROWS, WEIGHTS if "(area" in term else None).fit()

    terms = {
        "icar": "icar(area)",
        "iid": "(1 | area)",
        "leroux": "leroux(area)",
        "bym2": "bym2(area)",
    }
    fits = {name: fit(term) for name, term in terms.items()}

    def against(a, b):
        return bp.compare({a: fits[a], b: fits[b]})["against"].astype(object).fillna("")[a]

    assert (against("bym2", "icar"), against("bym2", "iid")) == ("icar", "iid")
    assert (against("leroux", "iid"), against("leroux", "icar")) == ("iid", "")


def test_censuses_ten_years_apart_are_one_step_each(fitted):
    fit = fitted("Poisson car in time")
    other = CASES["Poisson car in time"].model(ROWS.assign(t=10 * ROWS["t"])).fit()
    assert other.params.to_numpy() == pytest.approx(fit.params.to_numpy())
    assert len(other.term_effects("car(area)")) == AREAS * 6
    with pytest.raises(bp.InputError, match="steps of 10"):
        other.predict(LATER.assign(t=20075))


ONE_WAY = bp.Weights(np.eye(AREAS, k=1), np.arange(AREAS))
POISSON = {"family": "poisson"}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ icar(area)", {"weights": ONE_WAY}, "go both ways"),
        ("y ~ bym2(area, scaled=False)", {}, "takes by=, time="),
        ("y ~ rw2(t, by=x)", {}, "one column alone"),
        ("y ~ icar(area, by=log(size))", {}, "not a column"),
        ("y ~ icar(area, by=word)", {}, "needs finite numbers"),
        ("y ~ icar(area, time=v)", {}, "whole numbers"),
        ("y ~ icar(area, time=one)", {}, "needs from 2"),
        ("y ~ icar(area, by=one)", {}, "is constant"),
        ("y ~ s(v, k=2)", {}, "from 4 to 100"),
        ("y ~ s(flag)", {}, "4 distinct values"),
        ("y ~ bym2(area, by=x) + bym2(area, by=x)", {}, "would name two parameters"),
        ("y ~ bym2(area)", {"data": ROWS[ROWS["t"] == 2004]}, r"Use icar\(area\)"),
        ("y ~ x", {"censored": (1, 4)}, "is for counts"),
        ("hidden_count ~ x", POISSON | {"censored": "low_count"}, "two columns or two numbers"),
        ("hidden_count ~ x", POISSON | {"censored": (4, 1)}, "at most its upper bound"),
        ("hidden_count ~ x", POISSON | {"censored": (0, 4.5)}, "needs counts"),
        ("hidden_count ~ x", POISSON | {"censored": ("word", 4)}, "needs numbers in word"),
        ("hidden_count ~ x", POISSON | {"censored": (1, 1e9)}, "Narrow them"),
        (
            "y ~ leroux(area)",
            {"priors": {"rho[leroux(area)]": bp.Prior("PC", u=0.5, alpha=0.5)}},
            "cannot have",
        ),
    ],
)
def test_a_term_or_a_bound_with_no_meaning_is_refused(formula, options, message):
    data = options.get("data", ROWS).assign(word="a", one=1, flag=lambda rows: rows["x"] > 0)
    with pytest.raises(bp.InputError, match=message):
        bp.Model(
            formula,
            **{"weights": WEIGHTS if "(area" in formula else None} | options | {"data": data},
        )


@pytest.mark.parametrize(("term", "rho"), [("bym2(area)", -0.1), ("leroux(area)", 1.0)])
def test_a_share_outside_its_range_is_refused(term, rho):
    with pytest.raises(bp.InputError, match="between 0 and 1"):
        bp.Model(f"y ~ {term}", ROWS, WEIGHTS).fit(fixed={f"rho[{term}]": rho})
