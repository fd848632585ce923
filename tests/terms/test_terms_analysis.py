"""What can be asked of any fit works for models with terms, and agrees with dense twins."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._errors import collecting_warnings
from tests.terms.twin import CASES, COUNTS, GAUSSIAN, PEOPLE, X, best_given, term_covariance

SOME = ["car", "groups and lag", "missing lag", "Poisson series and groups"]


def conditional(mean, cov, y, i):
    seen = np.flatnonzero(~np.isnan(y) & (np.arange(len(y)) != i))
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen, i])
    return mean[i] + gain @ (y - mean)[seen], np.sqrt(cov[i, i] - gain @ cov[seen, i])


@pytest.mark.parametrize("name", GAUSSIAN)
def test_each_row_is_predicted_from_all_the_others(name, fitted):
    case, fit = GAUSSIAN[name], fitted(name)
    moments = case.moments(fit.params)
    expected = [conditional(*moments, case.y, i) for i in range(90)]
    table = fit.model.predict(fit.params)
    assert table[["mean", "sd"]].to_numpy() == pytest.approx(np.array(expected), abs=1e-5)
    assert (fit.predict()["sd"] >= table["sd"] - 1e-9).all()


@pytest.mark.parametrize("name", GAUSSIAN)
def test_new_rows_are_predicted_as_in_the_model_of_all_rows(name, fitted):
    case, params, whole = GAUSSIAN[name], fitted(name).params, GAUSSIAN[name].model()
    old, new = PEOPLE[:-4], PEOPLE[-4:].drop(columns=case.response)
    if case.errors == "OLS":
        table = case.model(old).predict(params, new)
    else:
        options = case.options | ({"coords": ("X", "Y")} if case.errors == "DCAR" else {})
        model = type(whole)(case.formula, old, whole.weights.subset(old.index), **options)
        table = model.predict(params, new, whole.weights)
    y = np.where(np.arange(90) < 86, case.y, np.nan)
    expected = [conditional(*case.moments(params), y, i) for i in range(86, 90)]
    assert table[["mean", "sd"]].to_numpy() == pytest.approx(np.array(expected), abs=1e-5)


@pytest.mark.parametrize("term", ["sar(area)", "ar1(t)"])
def test_a_terms_effects_cover_levels_that_have_no_rows(term, fitted):
    case, fit = GAUSSIAN["sar and series"], fitted("sar and series")
    (mean, cov), (own, places) = case.moments(fit.params), term_covariance(term, fit.params)
    gain = np.linalg.solve(cov, own[places]).T
    table = fit.model.term_effects(fit.params, term)
    assert len(table) > len(set(places))
    assert table["mean"].to_numpy() == pytest.approx(gain @ (case.y - mean), abs=1e-8)
    assert table["sd"].to_numpy() ** 2 == pytest.approx(np.diag(own - gain @ own[places]), abs=1e-8)


def test_a_counts_field_is_its_mode_and_gives_new_rows_their_rates(fitted):
    case, fit = COUNTS["Poisson car"], fitted("Poisson car")
    effects = fit.model.term_effects(fit.params, "car(area)")
    assert effects["mean"][PEOPLE["area"]].to_numpy() == pytest.approx(case.laplace(fit.params)[1])
    new = pd.DataFrame({"x": [0.5, 0.5], "area": [3, 19]}, ["known", "empty"])
    eta = effects.loc[new["area"]] + [fit.params["Intercept"] + 0.5 * fit.params["x"], 0, 0, 0]
    expected = np.exp(eta["mean"] + eta["sd"] ** 2 / 2).to_numpy()
    assert fit.model.predict(fit.params, new)["rate"].to_numpy() == pytest.approx(expected)


def test_a_series_of_counts_is_forecast_with_fading_memory(fitted):
    case, params = COUNTS["Poisson series and groups"], fitted("Poisson series and groups").params
    model = bp.Model("count ~ x + ar1(t)", PEOPLE, **case.options)
    params = params.drop("var[Intercept | g]")
    last = model.term_effects(params, "ar1(t)").loc[12]
    share = params["rho[ar1(t)]"] ** np.array([1, 3])
    variance = share**2 * last["sd"] ** 2 + params["sigma2[ar1(t)]"] * (1 - share**2)
    expected = np.exp(params["Intercept"] + share * last["mean"] + variance / 2)
    table = model.predict(params, pd.DataFrame({"x": 0.0, "t": [13, 15]}, [900, 901]))
    assert table["rate"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("name", SOME)
def test_profiles_and_ratios_are_the_dense_twins_restricted_maxima(name, fitted):
    case, fit = CASES[name], fitted(name)
    rho = next(n for n in fit.params.index if n.startswith("rho"))
    with collecting_warnings():
        table, ends = fit.lr_table(), fit.profile_intervals().loc[rho]
    for row in ("x", rho):
        best = best_given(case.log_likelihood, fit.params, **{row: 0.0})
        assert table.loc[row, "statistic"] == pytest.approx(2 * (fit.llf - best), abs=1e-3)
    assert fit.profile(values=[0.0])["llf"].item() == pytest.approx(best, abs=1e-4)
    if ends["lower"] > -0.95:
        best = best_given(case.log_likelihood, fit.params, **{rho: ends["lower"]})
        assert 2 * (fit.llf - best) == pytest.approx(3.8415, abs=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_refits_and_predicts_the_same(name, fitted, tmp_path):
    (fit := fitted(name)).save(tmp_path / "fit.nc")
    with collecting_warnings():
        again = bp.load(tmp_path / "fit.nc")
        assert again.model.fit().llf == pytest.approx(fit.llf, abs=1e-8)
        pd.testing.assert_frame_equal(again.predict(), fit.predict())
    assert repr(again) == repr(fit)


@pytest.mark.parametrize("name", ["car", "crossed", "missing lag", "Poisson car"])
def test_cross_validation_predicts_each_fold_from_a_fit_without_it(name):
    case, folds = CASES[name], pd.Series(np.arange(90) // 45)
    blind = PEOPLE.assign(**{case.response: PEOPLE[case.response].mask(folds == 0)})
    with collecting_warnings():
        found = bp.cross_validate(case.model(), folds, progressbar=False).predictions
        params = (
            case.model(blind, **({} if case.options else {"missing": "integrate"})).fit().params
        )
    if name in COUNTS:
        expected = case.model(blind).predict(case.model(blind).fit(fixed=params))["mean"][:45]
        assert np.log(found["mean"].to_numpy()[:45] / expected).abs().max() < 0.1
        return
    y, rows = blind[case.response].to_numpy(), np.flatnonzero(~np.isnan(case.y[:45]))
    expected = [conditional(*case.moments(params), y, i)[0] for i in rows]
    assert found["mean"].to_numpy()[: len(rows)] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["dcar", "sar and series", "missing, groups and SAC"])
def test_simulated_responses_have_the_dense_moments(name, fitted):
    mean, cov = GAUSSIAN[name].moments(fitted(name).params)
    draws = fitted(name).simulate(20_000, random_seed=0).to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(cov), draws - mean[:, None])
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(20_000)
    assert np.abs(np.cov(white) - np.eye(90)).max() < 6 / np.sqrt(20_000)


def test_a_lags_impacts_and_residual_tests_allow_for_groups(fitted):
    case, fit = GAUSSIAN["groups and lag"], fitted("groups and lag")
    slopes = np.linalg.inv(case.filter(fit.params)) * fit.params["x"]
    expected = np.trace(slopes) / 90, slopes.sum() / 90
    assert fit.impacts().loc["x", ["direct", "total"]].to_numpy() == pytest.approx(expected)
    assert fit.predict(kind="mean")["mean"].to_numpy() == pytest.approx(
        np.linalg.solve(case.filter(fit.params), X @ fit.params.iloc[:2])
    )
    assert 0.05 < fit.diagnostics(simulations=19)["pvalue"].item() <= 1


def test_fields_on_maps_of_different_sizes_are_compared_but_not_nested(fitted):
    fewer = fitted("car").model.weights.subset(range(18))
    other = bp.Model("y ~ x + car(area)", PEOPLE, fewer).fit(fixed={"rho[car(area)]": 0.1})
    assert bp.compare({"all": fitted("car"), "fewer": other})["against"].isna().all()


def test_morans_i_is_by_area_whichever_term_comes_first():
    data, weights = PEOPLE.assign(t=np.arange(90) % 20), CASES["car"].model().weights
    with collecting_warnings():
        first, second = (
            bp.Model(f"y ~ x + {terms}", data, weights).fit().diagnostics(simulations=19)
            for terms in ("car(area) + ar1(t)", "ar1(t) + car(area)")
        )
    assert first["statistic"].item() == pytest.approx(second["statistic"].item(), abs=1e-5)
