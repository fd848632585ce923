"""Static panels against the dense mean and covariance of y."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayespar as bp
from bayespar._likelihood import system
from tests.panels.twin import (
    BOTH,
    CASES,
    DCAR,
    ERROR,
    LAG,
    NEAREST,
    POINTS,
    UNITS,
    WEIGHTS,
    Case,
    N,
    T,
    dummies,
    slopes,
    table,
)

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def some(*names):
    return pytest.mark.parametrize("case", [CASES[name] for name in names], ids=names)


@every_case
def test_the_fit_is_the_dense_maximum_with_both_informations(case):
    fit = case.fit
    params, errors = fit.params, fit.bse.to_numpy()
    assert fit.converged and np.isfinite(errors).all()
    assert fit.llf == pytest.approx(case.llf(params), abs=1e-7)
    assert fit.nobs == len(case.observed(params)[0])
    axes = np.linalg.cholesky(fit.cov_params())

    def llf(step):
        return case.llf(params + axes @ step)

    # Along these axes the Hessian is -I, which random directions test at a fraction of the cost.
    assert np.abs(slopes(llf, 0 * errors, np.full(len(errors), 1e-3))).max() < 1e-4
    for ray in np.random.default_rng(0).normal(size=(4, len(errors))) * 2e-3:
        curvature = llf(ray) + llf(-ray) - 2 * llf(0 * ray)
        assert curvature == pytest.approx(-ray @ ray, rel=2e-3)
    expected = np.linalg.inv(case.information(params))
    np.testing.assert_allclose(fit.model.fit("expected").bse, np.sqrt(np.diag(expected)), rtol=1e-5)


@every_case
def test_each_row_is_predicted_from_the_others_without_its_own_say_in_the_effects(case):
    params, rows = case.fit.params, [0, 4, 17]
    mean, variance = np.transpose([case.given_the_rest(params, row) for row in rows])
    found = case.fit.model.predict(params).iloc[rows]
    np.testing.assert_allclose(found[["mean", "sd"]].T, [mean, np.sqrt(variance)], rtol=1e-6)
    seen = case.seen[rows]
    likelihood = case.fit.model._estimator.likelihood
    error, own = likelihood.pointwise(np.outer([1, 0.9, 0.8], params), None).moments(
        np.array(rows)[seen]
    )
    np.testing.assert_allclose(error[0], (case.data["y"].iloc[rows] - mean)[seen], rtol=1e-6)
    np.testing.assert_allclose(own[0], variance[seen], rtol=1e-6)


@pytest.mark.parametrize("options", [LAG, ERROR, LAG | ERROR, DCAR], ids=str)
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_absorbing_in_a_cross_section_is_the_fit_with_dummies(options, method):
    data = table().assign(east=lambda d: d["east"] + d["year"] + d["x"] / 9).reset_index(drop=True)
    weights = bp.Weights.delaunay(data[["east", "north"]], geographic=False)
    absorbed = bp.Model("y ~ x + z", data, weights, absorb=["unit", "batch"], **options)
    listed = bp.Model("y ~ x + z + C(unit) + C(batch)", data, weights, **options)
    ours, theirs = absorbed.fit(method=method), listed.fit(method=method)
    names = ours.params.index
    np.testing.assert_allclose(ours.params, theirs.params[names], rtol=2e-5)
    np.testing.assert_allclose(ours.bse, theirs.bse[names], rtol=1e-4)
    np.testing.assert_allclose(ours.resid, theirs.resid, atol=1e-4)
    if method == "ml":
        assert (ours.llf, ours.aic) == pytest.approx((theirs.llf, theirs.aic), abs=1e-6)
        shared = ours.lr_table().index
        np.testing.assert_allclose(
            ours.lr_table()["statistic"], theirs.lr_table().loc[shared, "statistic"], atol=1e-5
        )
        effects, own = ours.term_effects("batch"), [f"C(batch)[T.{j}]" for j in (1, 2, 3)]
        np.testing.assert_allclose(effects["mean"], [0, *theirs.params[own]], atol=1e-5)
        np.testing.assert_allclose(effects["sd"], [0, *theirs.bse[own]], rtol=1e-3, atol=1e-9)
        old, new = data[:-3], data[-3:]
        blind = data.assign(y=old["y"])
        found, expected = (
            bp.Model(
                "y ~ x + z", table, links, absorb=["unit", "batch"], missing="integrate", **options
            )
            for table, links in ((old, weights.subset(old.index)), (blind, weights))
        )
        pd.testing.assert_frame_equal(
            found.predict(ours.params, new, weights),
            expected.predict(ours.params)[-3:],
            check_index_type=False,
        )


def test_lee_and_yus_unit_effects_are_the_direct_ones_with_wider_intervals():
    lee_yu = CASES["error unit"].fit.term_effects("unit")
    direct = Case(ERROR | {"absorb": "unit"}).fit.term_effects("unit")
    assert list(lee_yu.index) == list(UNITS)
    np.testing.assert_allclose(lee_yu["mean"], direct["mean"], rtol=1e-5)
    np.testing.assert_allclose(lee_yu["sd"], direct["sd"] * np.sqrt(T / (T - 1)), rtol=1e-4)


def test_reml_allows_for_the_effects_of_an_unbalanced_panel_and_keeps_rho():
    case = CASES["unbalanced lag"]
    with pytest.warns(bp.SpatialWarning, match="unbalanced.*standard errors 16%.*reml"):
        direct = case.model().fit()
    fit, rows = case.model().fit(method="reml"), len(case.data)
    assert fit.params["rho"] == pytest.approx(direct.params["rho"], abs=0.1 * direct.bse["rho"])
    share = rows / (rows - (N + T - 1) - 2)
    held = case.model().fit(method="reml", fixed={"rho": direct.params["rho"]})
    assert held.params["sigma2"] == pytest.approx(direct.params["sigma2"] * share, rel=1e-6)


@some("sac twoway", "car kkp", "unbalanced lag", "changing error", "dcar unit")
def test_simulated_responses_have_the_models_moments(case):
    params, draws = case.fit.params, 4000
    y = case.fit.simulate(draws, random_seed=1).to_numpy()
    mean, cov, spread = case.moments(params)
    d = case.columns((*case.contrasts, *case.direct))
    mean = mean + spread @ d @ d.T @ np.linalg.solve(spread, case.data["y"] - mean)
    sd = np.sqrt(np.diag(cov))
    assert np.abs((y.mean(axis=1) - mean) / sd).max() < 4.5 / np.sqrt(draws)
    assert np.abs((np.cov(y) - cov) / np.outer(sd, sd)).max() < 6 / np.sqrt(draws)


@some("durbin pooled", "durbin unit", "error random", "sac kkp", "dcar unit", "dcar kkp")
def test_a_later_period_is_predicted_as_a_missing_one_is(case):
    data, params = case.data, case.fit.params
    later = data["year"] == data["year"].max()
    model = case.model(data[~later])
    found = model.predict(params, data[later].drop(columns="y"))
    blind = Case(case.options, (), case.contrasts)
    blind.__dict__["data"] = data.assign(y=data["y"].mask(later))
    expected = [blind.given_the_rest(params, row) for row in np.flatnonzero(later)]
    assert list(found.index) == list(data[later].set_index(list(BOTH)).index)
    np.testing.assert_allclose(np.c_[found["mean"], found["sd"] ** 2], expected, rtol=1e-6)


@some("durbin twoway", "changing durbin", "unbalanced lag")
def test_impacts_average_over_the_rows(case):
    params, w = case.fit.params, case.links / case.links.sum(axis=1, keepdims=True)
    each = case.moments(params)[2] @ (params["x"] * np.eye(len(w)) + params.get("W.x", 0) * w)
    found = case.fit.impacts().loc["x", ["direct", "total"]]
    np.testing.assert_allclose(found, [np.diag(each).mean(), each.sum(axis=1).mean()], rtol=1e-8)
    np.testing.assert_allclose(case.fit.impacts(per_unit=True)["direct"][: len(w)], np.diag(each))
    changed = case.data[:1].assign(x=case.data["x"][:1] + 1)
    np.testing.assert_allclose(
        case.fit.predict(changed, kind="change")["mean"], each[:, 0], atol=1e-9
    )


@some("sac twoway", "sac kkp", "dcar kkp", "dcar twoway", "durbin unit")
def test_likelihood_ratios_are_those_of_the_restricted_models(case):
    ratios, fit = case.fit.lr_table()["llf"], case.fit
    simpler = {"rho_error": LAG | {"effects": case.options["effects"].replace("kkp", "random")}}
    simpler |= {"equal deltas": {"errors": "car", "effects": case.options["effects"]}}
    simpler |= {"common factor": ERROR | {"effects": "unit"}}
    (name,) = simpler.keys() & set(ratios.index)
    assert ratios[name] == pytest.approx(Case(simpler[name]).fit.llf, abs=1e-5)
    assert ratios["x"] == pytest.approx(fit.model.fit(fixed={"x": 0}).llf, abs=1e-5)


@some("sac twoway", "dcar kkp", "changing durbin", "unseen lag", "lag, three absorbed")
def test_a_fit_survives_saving_and_pickling(case, tmp_path):
    case.fit.save(tmp_path / "fit.nc")
    for fit in (bp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(case.fit))):
        assert repr(fit) == repr(case.fit)
        pd.testing.assert_series_equal(fit.model.fit().params, case.fit.params)
        pd.testing.assert_frame_equal(fit.predict(case.data[:3]), case.fit.predict()[:3])


@pytest.mark.parametrize(
    "options", [LAG, ERROR | {"effects": "kkp"}, DCAR | {"effects": "unit"}], ids=str
)
def test_a_fitted_spectrum_serves_every_period(options):
    exact, fitted = (Case(options | {"logdet": way}).fit for way in ("eigen", "sparse"))
    np.testing.assert_allclose(fitted.params, exact.params, rtol=1e-4)
    assert f"in each of {T} periods" in dict(fitted._estimate.facts)["Log-determinant"]


@pytest.mark.parametrize("effects", ["random", "kkp", "unit"])
def test_elimination_in_blocks_gives_the_same_fit(effects, monkeypatch):
    case = Case(ERROR | {"effects": effects}, gaps="integrate")
    expected = case.fit
    monkeypatch.setattr(system, "_LINKED_FROM", 0)
    fit = case.model().fit()
    assert fit.model._estimator.likelihood.form.by_blocks
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-6)


def test_the_errors_may_have_their_own_weights_and_places_may_be_by_unit():
    own = Case(LAG | ERROR | {"effects": "unit", "error_weights": NEAREST})
    held = own.model().fit(fixed={"rho": 0})
    assert held.llf == pytest.approx(Case(ERROR | {"effects": "unit"}, weights=NEAREST).fit.llf)
    by_unit = Case(DCAR | {"coords": POINTS[::-1]}).fit
    assert by_unit.llf == pytest.approx(CASES["dcar pooled"].fit.llf)


def test_a_panel_of_counts_has_the_random_effects_of_a_group():
    data = table().assign(y=lambda d: np.round(np.exp(d["y"] / 4)))
    options = {"family": "poisson", "id": "unit", "time": "year"}
    ours = bp.OLS("y ~ x", data, effects="random", **options).fit()
    assert ours.llf == pytest.approx(bp.OLS("y ~ x + (1 | unit)", data, family="poisson").fit().llf)
    assert bp.CAR("y ~ x", data, WEIGHTS, **options).fit().predict().index.names == list(BOTH)


def test_fixed_effects_combine_with_random_ones_as_their_contrasts_do():
    case = CASES["error unit"]
    fit = bp.SpatialError(
        "y ~ x + z + (1 | year)", case.data, WEIGHTS, id="unit", time="year", effects="unit"
    ).fit()
    y, mean, cov, *_ = case.observed(fit.params)
    z = linalg.null_space(case.columns(["unit"]).T).T @ dummies(case.data["year"])
    dense = stats.multivariate_normal(mean, cov + fit.params.iloc[-1] * z @ z.T)
    assert fit.llf == pytest.approx(dense.logpdf(y), abs=1e-7)
