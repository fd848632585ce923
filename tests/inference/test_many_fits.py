from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests import dense


@pytest.mark.parametrize("logdet", ["eigen", "sparse"])
def test_each_autoregression_equals_its_own_lag_model(logdet):
    data, links = dense.random_map(60, directed=True, islands=1)
    table = bp.autoregress(data[["y", "x", "X"]].assign(x=data["x"] + 1e6), links, logdet=logdet)
    for name, row in table.iterrows():
        model = bp.SpatialLag(f"{name} ~ 1", data.assign(x=data["x"] + 1e6), links)
        fit = model.fit()
        np.testing.assert_allclose(row[["Intercept", "rho", "sigma2"]], fit.params, rtol=1e-4)
        np.testing.assert_allclose(row[["Intercept_se", "rho_se"]], fit.bse[:2], rtol=1e-3)
        assert row["llf"] == pytest.approx(fit.llf, abs=1e-3)
        assert row["lr"] == pytest.approx(model.lr_table(fit).loc["rho", "statistic"], abs=1e-3)


def test_responses_are_matched_by_id_and_bad_columns_are_named():
    data, weights = bp.datasets.used_cars()
    shuffled = data.sort_values("price").reset_index()
    pd.testing.assert_frame_equal(
        bp.autoregress(shuffled, weights, id="state"), bp.autoregress(data, weights)
    )
    for message, bad in {
        "state are not numbers": shuffled.set_index(data.index),
        "gap have missing": data.assign(gap=np.nan),
        "one are constant": data.assign(one=0.1),
        "no ids": data.to_numpy(),
    }.items():
        with pytest.raises(bp.InputError, match=message):
            bp.autoregress(bad, weights)


def test_search_ranks_the_reference_fits(reference):
    data, _ = bp.datasets.columbus()
    table = bp.search_weights(dense.COLUMBUS, data, ("X", "Y"), k=[1, 2, 3])
    assert list(table["k"]) == [2, 3, 1]
    wanted = [reference[f"columbus_lag_knn{k}"]["llf"] for k in table["k"]]
    np.testing.assert_allclose(table["llf"], wanted, rtol=1e-7)


def test_search_gives_the_same_table_on_an_executor():
    data, _ = bp.datasets.columbus()
    options = {"model": bp.CAR, "k": [1, 4], "decay": [0.5, 1], "durbin": True}
    table = bp.search_weights(dense.COLUMBUS, data.reset_index(), id="NEIG", **options)
    with ThreadPoolExecutor(1) as pool:
        other = bp.search_weights(dense.COLUMBUS, data, executor=pool, **options)
    pd.testing.assert_frame_equal(table, other)
    row = table.query("decay == 0.5").squeeze()
    weights = bp.Weights.knn(data, 4, 0.5, symmetric=True)
    assert row["llf"] == pytest.approx(bp.CAR(dense.COLUMBUS, data, weights, durbin=True).fit().llf)
    assert len(table) == 3


@pytest.mark.parametrize("bad", [{"k": 49}, {"k": []}, {"decay": [0]}, {"model": "lag"}])
def test_search_refuses_bad_candidates_before_fitting(bad):
    with pytest.raises(bp.InputError, match=f"{next(iter(bad))}="):
        bp.search_weights(dense.COLUMBUS, bp.datasets.columbus()[0], **bad)
