"""Clustered and Driscoll-Kraay errors against dense forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayespar as bp
from bayespar._estimate import forms
from tests.panels.twin import CASES, ERROR, LAG, UNITS, WEIGHTS, Case, by_row, dummies, table
from tests.studies import panels

pytestmark = pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
OWN = {
    "ols": CASES["ols pooled"],
    "lag twoway": Case(LAG | {"effects": "twoway"}, ("unit", "year")),
    "error unit": CASES["error unit"],
    "error absorbed": Case(ERROR | {"absorb": "batch"}, (), ("batch",)),
    "unbalanced lag": CASES["unbalanced lag"],
}


def dense_scores(case, groups):
    """Each group's own score, and the G_gh of each parameter's form."""
    params, w, data = case.fit.params, by_row(case.links), case.data
    eye, sd, y = np.eye(len(w)), np.sqrt(params["sigma2"]), data["y"].to_numpy()
    own = eye - params.get("rho", 0) * w
    a, b = (own if key in case.options else eye for key in ("lag", "errors"))
    x = data[["x", "z"]].assign(Intercept=1.0)
    x = x[[name for name in params.index if name in x]]
    d, c = (
        linalg.orth(b @ case.columns((*case.contrasts, *case.direct))),
        case.columns(case.contrasts),
    )
    within, keep = eye - d @ d.T, eye - c @ c.T
    e = within @ b @ (a @ y - x.to_numpy() @ params[x.columns].to_numpy()) / sd
    linear = list((within @ b @ x.to_numpy() / sd).T)
    quadratic = [0 * eye] * len(linear)
    if "rho" in params:
        g = w @ np.linalg.inv(own)
        linear.append(within @ g @ (a @ y / sd - e) * ("lag" in case.options))
        quadratic.append(keep @ (g + g.T) @ keep)
    linear, quadratic = [*linear, 0 * e], [*quadratic, keep / sd**2]
    sums = dummies(groups)
    pairs = np.array([(sums.T * e) @ form @ (sums.T * e).T for form in quadratic])
    traces = np.array([np.diag(form) for form in quadratic]) @ sums
    return (np.array(linear) * e) @ sums + (np.einsum("agg->ag", pairs) - traces) / 2, pairs


@pytest.mark.parametrize("case", OWN.values(), ids=OWN)
def test_clustered_errors(case):
    scores, pairs = dense_scores(case, case.data["unit"])
    pairs, bread, count = (
        pairs * (1 - np.eye(len(UNITS))),
        case.fit.cov_params().to_numpy(),
        len(UNITS),
    )
    middle = (scores @ scores.T + np.einsum("agh,bgh->ab", pairs, pairs) / 2) * count / (count - 1)
    with pytest.warns(bp.SpatialWarning, match="With 14 clusters"):
        found = case.fit.model.fit("cluster").cov_params()
    np.testing.assert_allclose(found, bread @ middle @ bread, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("case", OWN.values(), ids=OWN)
def test_driscoll_and_kraays_errors(case):
    (scores, pairs), bread = dense_scores(case, case.data["year"]), case.fit.cov_params().to_numpy()
    # Contrasts over time move part of each period's form off the diagonal.
    scores = scores + (pairs * (1 - np.eye(5))).sum(axis=2) / 2
    middle = scores @ linalg.toeplitz([1, 2 / 3, 1 / 3, 0, 0]) @ scores.T
    with pytest.warns(bp.SpatialWarning, match="5 periods alone"):
        found = case.fit.model.fit("driscoll-kraay", bandwidth=2).cov_params()
    np.testing.assert_allclose(found, bread @ middle @ bread, rtol=1e-5, atol=1e-10)


def test_random_probes_agree_with_exact_traces(monkeypatch):
    data, links = panels.dynamic_panel(300, 3, np.random.default_rng(1))
    model = bp.SpatialLag("y ~ x", data, links, effects="twoway", **panels.PANEL)
    exact = [model.fit(cov) for cov in ("cluster", "expected")]
    monkeypatch.setattr(forms, "_EXACT_BELOW", 0)
    monkeypatch.setattr(forms, "_BLOCK_VALUES", 40_000)
    for fit in exact:
        found = model.fit(fit.cov_type)
        assert "random probes" in repr(found) and "random probes" not in repr(fit)
        np.testing.assert_allclose(found.bse, fit.bse, rtol=0.03)


def test_clusters_are_matched_by_id_however_they_are_given():
    data, model = table(), CASES["durbin unit"].fit.model
    by_pair, by_unit = (data.set_index(keys)["size"] for keys in (["unit", "year"], "unit"))
    expected = model.fit("cluster", method="gmm", groups=data["size"].to_numpy()).bse
    for groups in (by_pair[::-1], by_unit[::-1], by_unit.groupby(level=0).first()):
        found = model.fit("cluster", method="gmm", groups=groups).bse
        pd.testing.assert_series_equal(found, expected)
    with pytest.raises(bp.InputError, match="matched to the rows by its index"):
        model.fit("cluster", groups=data["size"])
    one = data[data["year"] == 2000].set_index("unit")
    fit = bp.SpatialLag("y ~ x", one, WEIGHTS).fit
    robust = fit("robust").bse * np.sqrt(len(one) / (len(one) - 1))
    np.testing.assert_allclose(fit("cluster", groups=np.arange(len(one))).bse, robust)


@pytest.mark.slow
@pytest.mark.parametrize("model", [bp.SpatialLag, bp.SpatialError])
def test_clustered_intervals_cover_under_serial_dependence(model):
    found = panels.sandwich_coverage(model, "cluster", 100, 8, 300, 1)
    assert (found.loc["cluster"] > 0.91).all() and (found.loc["observed"] < 0.88).all()
