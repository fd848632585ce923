import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from bayespar._estimate.fit import estimate
from tests import dense
from tests.studies.common import lattice

TRUTH = {"Intercept": 1.0, "X": -1.0, "rho": 0.5, "sigma2": 2.0}
PLAIN = {"Intercept": 1.0, "X": -1.0, "sigma2": 2.0}


@pytest.fixture(scope="module")
def grid():
    return lattice(6)


@pytest.fixture(scope="module")
def car(grid):
    return bp.CAR("y ~ X", *grid)


def same(first, second):
    pd.testing.assert_frame_equal(first.estimates, second.estimates, check_exact=True)
    pd.testing.assert_frame_equal(first.fits, second.fits, check_exact=True)


@pytest.mark.slow
def test_least_squares_has_the_bias_spread_coverage_and_choices_of_theory(grid):
    data, n, count = grid[0], 36, 400
    models = {"true": bp.OLS("y ~ X", data), "wide": bp.OLS("y ~ X + Y", data)}
    table = bp.Study(models["true"], PLAIN, models, count, random_seed=1).run().table(alpha=0.2)
    slope, variance = table.loc["true", "X"], table.loc["true", "sigma2"]

    def near(share):
        return pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / count))

    spread = np.sqrt(2 / (n * data["X"].var(ddof=0)))
    assert slope["bias"] == pytest.approx(0, abs=4 * spread / np.sqrt(count))
    assert slope["spread"] == pytest.approx(spread, rel=4 / np.sqrt(2 * count))
    assert slope["mean_se"] == pytest.approx(spread * stats.chi(n - 2).mean() / 6, rel=0.02)
    # SSE / n is short by k / n, and so are the intervals that use it.
    assert variance["bias"] == pytest.approx(-2 * 2 / n, abs=4 * variance["bias_se"])
    half = stats.norm.ppf(0.9) * np.sqrt((n - 2) / n)
    assert slope["coverage"] == near(1 - 2 * stats.t(n - 2).sf(half))
    for column, penalty in (("chosen_aic", 2), ("chosen_bic", np.log(n))):
        assert slope[column] == near(stats.f(1, n - 3).cdf((n - 3) * np.expm1(penalty / n)))
    assert table.loc[("wide", "Y"), ["true", "bias", "rmse", "coverage"]].isna().all()


def test_the_table_is_that_of_a_plain_loop_over_the_responses(grid, car):
    study = bp.Study(car, TRUTH, {"car": (car, {"cov": "expected"})}, 12, random_seed=2)
    data, weights = grid
    models = (bp.CAR("y ~ X", data.assign(y=study.response(r)), weights) for r in range(12))
    fits = [model.fit(cov="expected") for model in models]
    rho, se = np.transpose([(fit.params["rho"], fit.bse["rho"]) for fit in fits])
    result = study.run()
    expected = {
        "true": 0.5,
        "mean": rho.mean(),
        "bias": rho.mean() - 0.5,
        "bias_se": stats.sem(rho),
        "spread": rho.std(ddof=1),
        "rmse": np.sqrt(np.mean((rho - 0.5) ** 2)),
        "mean_se": se.mean(),
        "coverage": np.mean(np.abs(rho - 0.5) < stats.norm.ppf(0.75) * se),
        "intervals": 12,
    }
    assert dict(result.table(0.5).loc[("car", "rho"), :"intervals"]) == pytest.approx(expected)
    assert list(result.fits["bic"]) == pytest.approx([fit.bic for fit in fits])


def test_responses_have_the_moments_of_the_generating_model(grid, car):
    data, weights = grid
    study = bp.Study(car, TRUTH, replications=1000, random_seed=3)
    y = np.array([study.response(r) for r in range(1000)])
    eta = 1 - data["X"].to_numpy()
    mean, cov = dense.moments(
        "CAR", weights.sparse.toarray(), data[["X", "Y"]].values, eta, [0.5], 2
    )
    white = np.linalg.solve(np.linalg.cholesky(cov), (y - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(1000)
    assert np.abs(np.cov(white) - np.eye(36)).max() < 5.5 / np.sqrt(1000)


def test_a_replication_depends_on_its_seed_and_number_alone(car):
    short = bp.Study(car, TRUTH, replications=3).run()
    long = bp.Study(car, TRUTH, replications=6, random_seed=short.random_seed).run()
    pd.testing.assert_frame_equal(short.fits, long.fits[:3], check_exact=True)
    other = bp.Study(car, TRUTH, replications=3, random_seed=short.random_seed + 1).run()
    assert len({*long.fits["llf"], *other.fits["llf"]}) == 9


@pytest.mark.parametrize("name", ["SpatialLag", "CAR", "DCAR"])
def test_threads_and_copies_give_identical_results(grid, name):
    model = dense.model(name, "y ~ X", *grid)
    own = {"delta[0-90]": 0.2, "delta[90-180]": 0.7} if name == "DCAR" else {"rho": 0.5}
    study = bp.Study(model, PLAIN | own, replications=12, random_seed=4)
    result = study.run()
    with ThreadPoolExecutor(4) as threads:
        same(study.run(threads), result)
    same(pickle.loads(pickle.dumps(study)).run(), pickle.loads(pickle.dumps(result)))


def test_an_adaptive_log_determinant_makes_order_matter_far_less_than_a_standard_error(grid):
    def run(logdet, first=()):
        model = bp.SpatialError("y ~ X", *lattice(20), logdet=logdet)
        for rho in first:
            bp.Study(model, TRUTH | {"rho": rho}, replications=2, random_seed=0).run()
        return bp.Study(model, TRUTH, replications=5, random_seed=5).run().estimates

    exact = run("eigen")
    for found in (run("sparse"), run("sparse", first=(-0.6, 0.9))):
        assert ((found["estimate"] - exact["estimate"]).abs() < 0.01 * exact["se"]).all()


def test_models_in_another_row_order_are_matched_by_id(grid):
    data, weights = grid[0], bp.Weights(grid[1], ids=range(36))
    shuffled = data.sample(frac=1, random_state=0)
    models = {"a": bp.CAR("y ~ X", data, weights), "b": bp.CAR("y ~ X", shuffled, weights)}
    table = bp.Study(models["a"], TRUTH, models, 4, random_seed=6).run().table()
    pd.testing.assert_frame_equal(table.loc["a"], table.loc["b"])
    assert (table["chosen_aic"] == 0.5).all()


def test_estimates_on_a_bound_are_counted_and_have_no_interval(grid):
    box = dense.model("DCAR", "y ~ X", *grid, region="box")
    truth = PLAIN | {"delta[0-90]": 0.97, "delta[90-180]": -0.97}
    result = bp.Study(box, truth, replications=15, random_seed=7).run()
    deltas = result.estimates.query("parameter.str.startswith('delta')")
    bound = deltas[deltas["estimate"].abs() > 1 - 1e-6]
    problems = result.problems.query("message.str.contains('reached the bound')")
    assert 0 < bound["replication"].nunique() == problems["count"].sum()
    assert result.table()["intervals"].sum() == 15 * 5 - len(bound)
    assert result.models.loc["DCAR", "warned"] >= problems["count"].sum()
    assert "reached the bound" in repr(result)


def test_failures_are_counted_shown_and_left_out_of_the_figures(grid, car, monkeypatch):
    def fragile(estimator, *arguments):
        first, spatial = estimator.spec.design.y[0], "rho" in estimator.spec.names
        if spatial and first > 0.5:
            raise np.linalg.LinAlgError(f"Singular <at> {first:.3f}")
        return replace(estimate(estimator, *arguments), converged=not spatial or first > -0.5)

    monkeypatch.setattr("bayespar._models.model.estimate", fragile)
    study = bp.Study(car, TRUTH, {"car": car, "ols": bp.OLS("y ~ X", grid[0])}, 20, random_seed=8)
    first = np.array([study.response(r).iloc[0] for r in range(20)])
    good = np.abs(first) < 0.5
    with pytest.warns(bp.SpatialWarning, match=f"car: {(~good).sum()} of 20"):
        result = study.run()
    assert list(result.models["failed"]) == [(~good).sum(), 0]
    failures = result.problems.query("kind == 'failure'").sort_values("message")
    assert list(failures["count"]) == [(first > 0.5).sum(), (first < -0.5).sum()]
    assert list(failures["first"]) == [np.argmax(first > 0.5), np.argmax(first < -0.5)]
    rho = result.estimates.query("parameter == 'rho'")["estimate"].to_numpy()
    assert result.table().loc[("car", "rho"), "mean"] == pytest.approx(rho[good].mean())
    aic = result.fits["aic"].to_numpy().reshape(20, 2)[good]
    assert result.models.loc["car", "chosen_aic"] == pytest.approx(np.mean(aic[:, 0] < aic[:, 1]))
    assert "Singular <at>" in repr(result)
    assert "Singular &lt;at&gt;" in result._repr_html_()


def test_a_study_in_which_every_fit_fails_still_prints(grid):
    ols = bp.OLS("y ~ X", grid[0])
    with pytest.warns(bp.SpatialWarning, match="3 of 3"):
        result = bp.Study(ols, PLAIN | {"sigma2": 1e-60}, {"a": ols, "b": ols}, 3).run()
    assert result.table()[["mean", "coverage", "chosen_aic"]].isna().all(axis=None)
    assert "InputError" in repr(result)


def test_fits_that_are_not_maxima_of_the_likelihood_are_never_chosen(grid):
    error = bp.SpatialError("y ~ X", *grid)
    models = {"ml": error, "ls": (error, {"method": "least-squares"})}
    models["ols"] = bp.OLS("y ~ X", grid[0])
    chosen = bp.Study(error, TRUTH, models, 3, random_seed=9).run().models["chosen_aic"]
    assert list(chosen.isna()) == [False, True, False]
    assert chosen.sum() == pytest.approx(1)


def test_progress_is_shown_unless_it_is_turned_off(car, capsys, monkeypatch):
    monkeypatch.setattr("bayespar._progress._QUIET_SECONDS", -1)
    study = bp.Study(car, TRUTH, replications=2)
    study.run(progressbar=False)
    assert not capsys.readouterr().err
    study.run()
    assert "2 of 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda car, data: {"generator": "car"}, "must be a model"),
        (lambda car, data: {"params": PLAIN}, "one value for each"),
        (lambda car, data: {"params": TRUTH | {"rho": 1.2}}, "outside the region"),
        (lambda car, data: {"models": [car]}, "dict of models"),
        (lambda car, data: {"models": {}}, "dict of models"),
        (lambda car, data: {"models": {"a": bp.CAR}}, "not a model"),
        (lambda car, data: {"models": {"a": (car, {"method": "gmm"})}}, "gmm"),
        (lambda car, data: {"models": {"a": (car, {"tol": 1})}}, "tol"),
        (lambda car, data: {"models": {"a": bp.OLS("y ~ X", data[1:])}}, "different units"),
        (lambda car, data: {"models": {"a": bp.OLS("Y ~ X", data)}}, "same left side"),
        (lambda car, data: {"replications": 0}, "whole number"),
        (lambda car, data: {"replications": 2.5}, "whole number"),
        (lambda car, data: {"random_seed": -1}, "random_seed"),
    ],
)
def test_a_study_that_cannot_run_is_refused_at_once(grid, car, change, message):
    with pytest.raises(bp.InputError, match=message):
        bp.Study(**({"generator": car, "params": TRUTH} | change(car, grid[0])))
