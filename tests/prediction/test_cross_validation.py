import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit

import bayespar as bp
from tests import dense
from tests.latent import twins
from tests.multilevel import twin
from tests.prediction import cases


@pytest.fixture(scope="module")
def world():
    data, links = dense.random_map(60)
    return data, cases.named(links)


@pytest.mark.parametrize(("name", "buffer"), [("SpatialLag", 0), ("SpatialLag", 1), ("DCAR", 0)])
def test_each_block_is_predicted_by_a_fit_that_never_saw_it(world, name, buffer):
    data, weights = world
    links, halves = weights.sparse.toarray(), pd.cut(data["X"], 3, labels=list("abc"))
    model = dense.model(name, "y ~ x", data, weights, durbin=True)
    found = bp.cross_validate(model, halves.iloc[::-1], buffer=buffer).predictions.loc[name]
    block = (halves == "a").to_numpy()
    hidden = block | (buffer * links @ block > 0)
    kept = data[~hidden]
    params = dense.model(name, "y ~ x", kept, weights.subset(kept.index), durbin=True).fit().params
    x, p = data["x"].to_numpy(), params.to_numpy()
    eta = p[0] + p[1] * x + p[2] * dense.standardise(links) @ x
    normal = dense.moments(name, links, data[["X", "Y"]].to_numpy(), eta, p[3:-1], p[-1])
    mean, variance = cases.conditional(*normal, data["y"].to_numpy(), np.flatnonzero(hidden))
    assert (found["block"][block] == "a").all()
    np.testing.assert_allclose(found["mean"][block], mean[block[hidden]], atol=1e-6)
    assert (found["sd"][block] ** 2 > variance[block[hidden]]).all()


@pytest.mark.parametrize("name", twin.ERRORS)
def test_a_multilevel_block_is_kriged_from_its_groups_and_neighbours(name):
    data, links = twin.table()
    data = data.sort_values("t")
    links = links[np.ix_(data.index, data.index)]
    weights, block = bp.Weights(links, data.index), ((data.g == 4) | (data.X > 0.8)).to_numpy()

    def model(rows):
        return bp.Multilevel(twin.FORMULA, rows, weights.subset(rows.index), errors=name)

    with warnings.catch_warnings():
        # With so few groups, some folds have a singular covariance.
        warnings.simplefilter("ignore", bp.SpatialWarning)
        labels = np.where(block, 0, 1 + data.t % 4)
        found = bp.cross_validate(model(data), labels).predictions.loc["Multilevel"][block]
        p = model(data[~block]).fit().params
    level, both, slope = p[list(twin.COMPONENTS)]
    spread, noise = twin.errors(name, data, links, p.get("rho", 0))
    cov = twin.effects(data, np.array([[level, both], [both, slope]])) + p["sigma2"] * noise
    normal = spread @ twin.design(data) @ p.to_numpy()[:4], spread @ cov @ spread.T
    mean, sd = twin.condition(*normal, data.y, block)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-6)
    assert (found["sd"] > sd).all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_are_scored_by_their_own_mass_and_gaps_are_not_scored(family):
    data, links = twins.table()
    whole, labels = twins.Twin(family, data, links), np.arange(len(data)) % 4
    found = bp.cross_validate(whole.model, labels).predictions.loc[whole.name]
    assert found.index.equals(data.index[whole.seen])
    block, response = (labels == 0) & whole.seen, whole.model.formula.split()[0]
    blind = twins.Twin(family, data.assign(**{response: data[response].mask(block)}), links)
    fit = blind.model.fit()
    table = fit.predict()[block]
    np.testing.assert_allclose(found.loc[data.index[block], "mean"], table["mean"], rtol=1e-6)
    link = np.log if family == "poisson" else logit
    ends = link(table[["rate_lower", "rate_upper"]].to_numpy().T) + whole.offset[block]
    np.testing.assert_allclose(ends.mean(axis=0), blind.laplace(fit.params)[1][block], atol=1e-5)
    z = np.linspace(-8, 8, 4001)[:, None]
    eta = ends.mean(axis=0) + z * np.ptp(ends, axis=0) / (2 * stats.norm.ppf(0.975))
    mass = twins.law(family, eta, whole.trials[block]).pmf(whole.y[block])
    expected = np.log(np.trapezoid(mass * stats.norm.pdf(z), z, axis=0))
    np.testing.assert_allclose(found.loc[data.index[block], "log_density"], expected, atol=1e-4)


def test_one_unit_a_block_gives_the_press_of_least_squares():
    data, _ = dense.random_map(12)
    x = np.column_stack([np.ones(12), data["x"]])
    hat = x @ np.linalg.pinv(x)
    errors = (data["y"] - hat @ data["y"]) / (1 - np.diag(hat))
    found = bp.cross_validate(bp.OLS("y ~ x", data), range(12))
    scores = found.scores.loc["OLS"]
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert scores["mae"] == pytest.approx(np.abs(errors).mean())
    density = stats.norm.logpdf(errors, scale=found.predictions["sd"])
    assert scores["log_score"] == pytest.approx(density.mean())


def test_blocks_are_compact_and_equal_in_any_row_order():
    weights, i = bp.Weights.grid(8, 8), np.arange(64)
    data = pd.DataFrame({"y": np.cos(2.9 * i**2), "X": i % 8, "Y": i // 8})
    shuffled = data.sample(frac=1, random_state=0)
    models = {"shuffled": bp.OLS("y ~ 1", shuffled, weights), "plain": bp.OLS("y ~ 1", data)}
    found = bp.cross_validate(models, 4, coords=data[["X", "Y"]])
    quadrants = (data["X"] // 4 + 2 * (data["Y"] // 4)).groupby(found.blocks).unique()
    assert sorted(np.concatenate(quadrants.to_list())) == [0, 1, 2, 3]
    np.testing.assert_allclose(*found.scores.to_numpy())
    labels = bp.cross_validate(models, 4).blocks.sort_index().to_numpy()
    start, end = weights.sparse.nonzero()
    assert np.bincount(labels).tolist() == [16] * 4
    assert (labels[start] == labels[end]).mean() > 0.7


@pytest.mark.parametrize(
    "pool",
    [
        lambda: ThreadPoolExecutor(2),
        pytest.param(lambda: ProcessPoolExecutor(1, get_context("spawn")), marks=pytest.mark.slow),
    ],
)
def test_an_executor_changes_nothing(world, pool):
    model = bp.SpatialLag("y ~ x", *world)
    with pool() as executor:
        found = bp.cross_validate(model, 3, executor=executor)
    pd.testing.assert_frame_equal(found.predictions, bp.cross_validate(model, 3).predictions)


def test_mistaken_requests_name_their_remedy(world):
    data, weights = world
    model, east = bp.OLS("y ~ x", data, weights), data["X"] > 0.7
    for models, options, message in (
        (model, {"blocks": 1}, "from 2 to 60"),
        (model, {"blocks": [0, 1]}, "label for every unit"),
        (model, {"buffer": -1}, "whole number"),
        (model, {"blocks": 2, "buffer": 60}, "buffer"),
        (model, {"coords": ("X", "Y")}, "coords=data"),
        (bp.OLS("y ~ x", data), {}, "coords="),
        ({}, {}, "Give a model"),
        ({"a": model, "b": bp.OLS("z ~ x", data)}, {}, "another response"),
        (bp.OLS("y ~ east", data.assign(east=east)), {"blocks": east}, "without block"),
    ):
        with pytest.raises(bp.InputError, match=message):
            bp.cross_validate(models, **options)
