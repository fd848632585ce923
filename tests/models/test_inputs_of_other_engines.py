"""What users bring, in the multilevel and count models."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:.*(bound|zero|singular)")
BUILDERS = {
    "multilevel": lambda f, *a, **o: bp.Multilevel(f + " + (1 | g)", *a, errors="sar", **o),
    "poisson": lambda f, *a, **o: bp.CAR(f, *a, family="poisson", **o),
    "binomial": lambda f, *a, **o: bp.SpatialError(f, *a, family="binomial", trials=500, **o),
}


@pytest.fixture(params=BUILDERS)
def fit(request):
    return lambda *arguments, **options: BUILDERS[request.param](*arguments, **options).fit()


@pytest.fixture
def table():
    data, links = dense.random_map(60, islands=1)
    data.index = [f"{1001 + 2 * i:05}" for i in range(60)]
    data["g"] = (3 * data.X).astype(int) + 3 * (data.Y > 0.5)
    data["y"] = np.random.default_rng(0).poisson(np.exp(2.5 + 0.25 * data.y + 0.3 * np.sin(data.g)))
    return data, bp.Weights(links, data.index)


def test_rows_are_matched_by_id(fit, table):
    data, weights = table
    shuffled = data.sort_values("x").reset_index(names="code").astype({"code": int})
    found, expected = fit("y ~ x", shuffled, weights, id="code"), fit("y ~ x", data, weights)
    assert list(found.params) == pytest.approx(list(expected.params), rel=1e-4)
    assert list(found.resid.index) == list(shuffled.code)
    assert "islands" in str(found.summary())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.iloc[1:], "01001"),
        (lambda d: d.rename(index={"01003": "01001"}), "01001.*repeated"),
        (lambda d: d.assign(x=d.x.mask(d.index == "01005")), r"x \(id 01005\)"),
        (lambda d: d.assign(y=d.y.mask(d.index == "01005", np.inf)), r"y \(id 01005\)"),
        (lambda d: d.assign(z=d.x / 3 + 1), "z is collinear with Intercept, x"),
        (lambda d: d.assign(z=d.z.astype(object).mask(d.index == "01005", "n.d.")), "n.d..*01005"),
        (lambda d: d.assign(y=0), "constant|no events"),
    ],
)
def test_bad_tables_are_refused_by_name(fit, table, change, message):
    with pytest.raises(bp.InputError, match=message):
        fit("y ~ x + z", change(table[0]), table[1])


def test_dropping_missing_units_equals_fitting_the_subset(fit, table):
    data, weights = table
    kept = data.drop("01005")
    with pytest.warns(bp.SpatialWarning, match="Dropped 1"):
        found = fit("y ~ x", data.assign(x=kept.x), weights, missing="drop")
    assert found.llf == pytest.approx(fit("y ~ x", kept, weights.subset(kept.index)).llf)


@pytest.mark.parametrize("change", [lambda x: x * 1e9, lambda x: x + 1e8], ids=["unit", "origin"])
def test_a_columns_unit_and_origin_do_not_matter(fit, table, change):
    data, weights = table
    plain, moved = (fit("y ~ x", d, weights) for d in (data, data.assign(x=change(data.x))))
    assert moved.converged
    for found, expected in ((moved.params, plain.params), (moved.bse, plain.bse)):
        assert found["rho"] == pytest.approx(expected["rho"], rel=1e-4)
    assert moved.tvalues["x"] == pytest.approx(plain.tvalues["x"], rel=1e-4)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 0 + x", "yield ~ kind + `floor area` + año"])
def test_small_and_awkward_formulas(fit, table, formula):
    data, weights = table
    more = {"yield": data.y, "floor area": data.x, "año": data.z, "kind": ["a", "b"] * 30}
    assert fit(formula, data.assign(**more), weights).converged


def test_the_callers_table_is_not_changed(fit, table):
    data, weights = table
    before = data.copy()
    fit("y ~ x", data, weights, durbin=True)
    pd.testing.assert_frame_equal(data, before)
