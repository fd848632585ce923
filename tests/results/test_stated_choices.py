"""A table says which side, which variances and which kind of likelihood it rests on."""

import numpy as np
import pytest
from scipy import stats

import bayespar as bp
from bayespar._report.findings import further
from bayespar._report.tables import as_text
from tests import dense


def columbus(name):
    return getattr(bp, name)(dense.COLUMBUS, *bp.datasets.columbus())


@pytest.mark.parametrize("method", ["lr_table", "profile_intervals"])
def test_likelihood_inference_on_a_robust_fit_says_that_it_is_not_robust(method):
    model = columbus("SpatialLag")
    plain = getattr(model, method)(model.fit())
    with pytest.warns(bp.SpatialWarning, match="assume equal variances.*robust"):
        table = getattr(model, method)(model.fit("robust"))
    assert "not robust" in str(table) and "robust" not in str(plain)
    assert list(table) == list(plain)
    np.testing.assert_allclose(table, plain)


def test_residual_tests_and_comparisons_of_a_robust_fit_say_so_too():
    model = columbus("SpatialLag")
    fit = model.fit("robust")
    for table in (model.diagnostics(fit), model.correlogram(fit, 1), bp.compare({"lag": fit})):
        assert "not robust" in str(table)
    assert "not robust" in as_text(further(model, fit)["diagnostics"].table)
    with pytest.warns(bp.SpatialWarning, match="Likelihood ratios assume equal variances"):
        bp.compare({"lag": fit, "ols": columbus("OLS").fit()})


@pytest.mark.parametrize("side", [None, "less", "two-sided"])
def test_each_residual_test_names_the_side_of_its_p_value(side):
    model = columbus("SpatialLag")
    fit, options = model.fit(), {"alternative": side} if side else {}
    table, rings = model.diagnostics(fit, **options), model.correlogram(fit, 1, **options)
    assert list(table["alternative"]) == [side or "greater", *["two-sided"] * 3]
    assert list(rings["alternative"]) == [side or "two-sided"]
    for row in (table.loc["Moran's I"], rings.iloc[0]):
        above = stats.norm.sf(row["z"])
        tails = {"greater": above, "less": 1 - above, "two-sided": 2 * min(above, 1 - above)}
        assert row["pvalue"] == pytest.approx(tails[row["alternative"]])


@pytest.mark.filterwarnings("ignore:Leave-one-out")
@pytest.mark.parametrize("how", ["fit", pytest.param("sample", marks=pytest.mark.slow)])
def test_a_density_is_not_silently_ranked_beside_probabilities(how):
    data, _ = dense.random_map(60)
    data["y"] = (data["y"] > data["y"].median()).astype(int)
    options = {"random_seed": 1, "progressbar": False} if how == "sample" else {}
    models = {f: bp.OLS("y ~ x", data, family=f) for f in ("gaussian", "poisson", "bernoulli")}
    results = {name: getattr(model, how)(**options) for name, model in models.items()}
    with pytest.warns(bp.SpatialWarning, match="'gaussian' is a density.*a probability"):
        table = bp.compare(results)
    wanted = {"gaussian": "density", "poisson": "probability", "bernoulli": "probability"}
    assert table["likelihood"].to_dict() == wanted
    del results["gaussian"]
    assert "likelihood" not in bp.compare(results)
