from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayespar as bp
from tests import dense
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
