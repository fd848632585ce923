"""`bayespar predict` from a saved file, against dense conditional normals."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp

FIT = 'fit old.csv --formula "CRIME ~ INC + HOVAL" --save m.nc --json'


@pytest.fixture
def data(run):
    data = pd.read_csv("columbus.csv")
    data.head(45).to_csv("old.csv", index=False)
    data.tail(4).drop(columns="CRIME").rename(columns=str.lower).to_csv("new.csv", index=False)
    return data


def conditional_mean(data, links, params):
    a = np.eye(49) - params["rho"] * links / links.sum(axis=1, keepdims=True)
    trend = params["Intercept"] + params["INC"] * data["INC"] + params["HOVAL"] * data["HOVAL"]
    mean, precision = np.linalg.solve(a, trend), a.T @ a
    gap = (data["CRIME"] - mean)[:45]
    return mean[45:] - np.linalg.solve(precision[45:, 45:], precision[45:, :45] @ gap)


def means(done):
    return [row["mean"] for row in done.json["predictions"].values()]


def test_new_units_join_by_a_weights_file(run, data):
    params = run(f"{FIT} --weights columbus.gal --subset").json["params"]
    assert "--weights" in run("predict m.nc new.csv").error
    done = run("predict m.nc new.csv --weights columbus.gal --json")
    links = bp.datasets.columbus()[1].sparse.toarray()
    assert list(done.json["predictions"]) == ["46", "47", "48", "49"]
    np.testing.assert_allclose(means(done), conditional_mean(data, links, params), rtol=1e-6)


@pytest.mark.parametrize("key", ["--id NEIG", ""])
def test_new_units_join_by_the_rule_of_the_fit(run, data, key):
    params = run(f"{FIT} --weights knn:3 --coords X,Y {key}").json["params"]
    assert "does not give" in run("predict m.nc new.csv --weights knn:4 --coords X,Y").error
    done = run("predict m.nc new.csv --weights knn:3 --coords X,Y --output p.gpkg --json")
    links = bp.Weights.knn(data[["X", "Y"]], 3).sparse.toarray()
    np.testing.assert_allclose(means(done), conditional_mean(data, links, params), rtol=1e-6)
    np.testing.assert_allclose(bp.read_table("p.gpkg").geometry.x, data["X"][45:])


def test_a_change_everywhere_is_the_total_impact(run, data):
    params = run(f"{FIT} --weights columbus.gal --subset").json["params"]
    data.head(45).assign(INC=data["INC"] + 1)[["NEIG", "INC"]].to_csv("more.csv", index=False)
    found = means(run("predict m.nc more.csv --kind change --json"))
    np.testing.assert_allclose(found, params["INC"] / (1 - params["rho"]), rtol=1e-6)


def test_a_formula_with_code_must_be_typed_again(run, data):
    formula = '--formula "CRIME ~ np.clip(INC, 5, 20)"'
    params = run(f"fit old.csv {formula} --model ols --save m.nc --json").json["params"]
    assert "mean squared error" in run("predict m.nc").out
    assert "run again with --formula" in run("predict m.nc new.csv").error
    intercept, slope, _ = params.values()
    found = means(run(f"predict m.nc new.csv {formula} --json"))
    np.testing.assert_allclose(found, intercept + slope * data["INC"][45:].clip(5, 20))
