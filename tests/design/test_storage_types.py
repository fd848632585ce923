"""How a column is stored does not change a result, wherever the column is used."""

from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayespar as bp
from bayespar._design import build_design

WHOLE = ["int8", "uint8", "int16", "int32", "uint64", "Int8", "UInt8", "Int64", "float16"]
WHOLE += ["float32", "Float32", "int8[pyarrow]", "float[pyarrow]", "object", "Sparse[int8]"]
WHOLE += ["decimal", "arrow decimal"]
TEXT = ["object", "string[python]", "string[pyarrow]", "large_string[pyarrow]", "category"]
TEXT += [pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))]


def stored(column, kind):
    if kind not in ("decimal", "arrow decimal"):
        return column.astype(kind)
    decimals = column.map(lambda value: Decimal(int(value)))
    return decimals if kind == "decimal" else decimals.astype(pd.ArrowDtype(pa.decimal128(9, 2)))


@pytest.mark.parametrize("kind", WHOLE)
def test_arithmetic_is_that_of_real_numbers(data, kind):
    a, s = data["age"].to_numpy(float), data["size"].to_numpy(float)
    table = data.assign(age=stored(data["age"], kind), size=stored(data["size"], kind))
    design = build_design(
        "age * size ~ I(age - size) + I(age**2) + np.square(size) + log(age) + age:size"
        " + offset(-age * 100)",
        table,
    )
    assert_allclose(design.x[:, 1:].T, [a - s, a**2, s**2, np.log(a), a * s], rtol=1e-15)
    assert_allclose(design.y, a * s, rtol=0)
    assert_allclose(design.offset, -100 * a, rtol=0)
    assert_allclose(design.encode(table.iloc[:5].set_axis(list("vwxyz")))[0], design.x[:5])


@given(
    st.lists(st.integers(1, 2**40), min_size=6, max_size=6, unique=True),
    st.sampled_from(["a**4", "a * a * a", "np.power(a, 3)", "a.pow(5)", "a**-1", "(a * a).abs()"]),
)
def test_wide_integers_do_not_wrap_around(values, text):
    table = pd.DataFrame({"a": values, "y": range(6)})
    expected = eval(text, {"np": np, "a": table["a"].astype(float)})
    assert_allclose(build_design(f"y ~ offset({text})", table).offset, expected, rtol=1e-12)


@pytest.mark.parametrize("kind", [bool, "boolean", "bool[pyarrow]", object, "int8"])
def test_truth_values_add_up_as_numbers(data, kind):
    table = data.astype({"old": kind, "urban": kind})
    design = build_design("y ~ I(old + urban) + I(old - urban) + I(old & urban)", table)
    a, b = data["old"].to_numpy(float), data["urban"].to_numpy(float)
    assert_allclose(design.x[:, 1:].T, [a + b, a - b, a * b])


@pytest.mark.parametrize("kind", TEXT, ids=str)
def test_text_is_a_factor_with_sorted_levels(data, kind):
    table = data.iloc[::-1].astype({"g": kind})
    fit, means = bp.OLS("y ~ 0 + g", table).fit(), data.groupby("g")["y"].mean()
    assert list(fit.params.index[:3]) == ["g[a]", "g[b]", "g[c]"]
    assert_allclose(fit.params[:3], means)


def test_arithmetic_on_a_categorical_uses_its_values_and_not_its_codes(data):
    table = data.astype({"age": "int8"}).astype({"age": "category"})
    design = build_design("age ~ I(age**2) + log(age)", table)
    age = data["age"].to_numpy(float)
    assert_allclose([design.y, *design.x[:, 1:].T], [age, age**2, np.log(age)])


def _every_role(table):
    """Models in which each argument that names a column is used."""
    grid = bp.Weights(bp.Weights.grid(10, 10).sparse, ids=range(100))
    shared = {"id": "unit", "case_weights": "size"}
    models = [
        bp.DCAR("y ~ age", table, grid, coords=("east", "north"), **shared),
        bp.Multilevel("y ~ age + (1 | k)", table, errors="ar1", order="unit", **shared),
        bp.OLS("k ~ age + offset(-log(size))", table, id="unit", family="binomial", trials="size"),
    ]
    fits = [model.fit() for model in models]
    trend = fits[0].predict(table[:3], kind="trend")["mean"]
    return np.concatenate([*([fit.llf, *fit.params] for fit in fits), trend])


@pytest.fixture
def places(data):
    i = np.arange(100)
    extra = {"unit": i, "east": i % 10 * 13, "north": i // 10 * 13, "y": data["y"] + 9 * data["k"]}
    return data.assign(**extra)[["y", "age", "size", "k", "unit", "east", "north"]]


@pytest.mark.parametrize("kind", ["int8", "UInt8", "float32", "int8[pyarrow]", "arrow decimal"])
def test_ids_groups_places_weights_and_trials_pass_the_same_gate(places, kind):
    table = places.assign(**{name: stored(places[name], kind) for name in places if name != "y"})
    assert_allclose(_every_role(table), _every_role(places), rtol=1e-12)


@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_tables_of_other_libraries_are_read(places, library):
    narrow = pa.Table.from_pandas(places.astype({"age": "int8", "size": "uint8"}))
    table = narrow if library == "pyarrow" else pytest.importorskip("polars").from_arrow(narrow)
    assert_allclose(_every_role(table), _every_role(places), rtol=1e-12)


@pytest.mark.parametrize(
    ("first", "kind"),
    [(2**62, "int64"), (2**63, "uint64"), (2**62, "int64[pyarrow]"), (10**25, "decimal")],
)
def test_huge_ids_and_levels_stay_distinct(data, first, kind):
    ids = pd.Series([first + i for i in range(100)], dtype=object)
    table = data.assign(unit=stored(ids, kind), code=stored(ids[data["k"]], kind).array)
    design = build_design("y ~ 0 + C(code) + (1 | code)", table, id="unit")
    assert [int(unit) for unit in design.ids] == list(ids)
    assert design.names == tuple(f"C(code)[{first + k}]" for k in range(4))
    assert_allclose(design.x, np.eye(4)[data["k"]])
    assert list(design.groups[0].codes) == list(data["k"])


@pytest.mark.parametrize("kind", ["Int8", "int8[pyarrow]", "Float32", object])
def test_a_gap_is_missing_in_every_type(data, kind):
    table = data.astype({"age": kind})
    table.loc[7, "age"] = None
    with pytest.raises(bp.InputError, match=r"age \(id 7\)"):
        bp.OLS("y ~ I(age**2)", table)
    with pytest.warns(bp.SpatialWarning, match="Dropped 1"):
        design = build_design("y ~ I(age**2)", table, missing="drop")
    assert_allclose(design.x[:, 1], data["age"].drop(7) ** 2)


def test_the_callers_table_keeps_its_types(data):
    table = data.astype({"age": "int8", "g": "string"})
    before = table.copy()
    bp.OLS("y ~ age + g", table, context={"own": data["z"]}).fit().predict(table)
    pd.testing.assert_frame_equal(table, before)


def test_a_type_that_arrow_lacks_is_refused(data):
    polars = pytest.importorskip("polars")
    table = polars.from_pandas(data).with_columns(polars.col("age").cast(polars.Int128))
    with pytest.raises(bp.InputError, match="cast it to 64-bit"):
        bp.OLS("y ~ age", table)


def _saved_with_narrow_arithmetic(text, table, column, path):
    """A file as releases wrote it that computed in a column's own type."""
    model = bp.OLS(text, table)
    x = np.column_stack([np.ones(len(table)), column])
    design = replace(model._design, x=x, frame=table[["y", "age"]])
    bp.OLS._of(replace(model._spec, design=design)).fit().save(path)
    return path


@pytest.mark.parametrize("kind", ["int8", "int16", "float32"])
def test_a_file_rounded_in_a_narrow_type_still_reads_new_rows(data, tmp_path, kind):
    table = data.astype({"age": kind})
    path = tmp_path / "fit.nc"
    fit = bp.load(_saved_with_narrow_arithmetic("y ~ log(age)", table, np.log(table["age"]), path))
    found = fit.predict(pd.DataFrame({"age": [200]}, ["p"]), kind="trend")["mean"]
    assert_allclose(found, fit.params[:2] @ [1, np.log(200)])


def test_a_file_in_which_integers_overflowed_must_be_fitted_again(data, tmp_path):
    table, text = data.astype({"age": "int8"}), "y ~ I(age**2)"
    path = _saved_with_narrow_arithmetic(text, table, table["age"] ** 2, tmp_path / "fit.nc")
    with pytest.raises(bp.InputError, match="fit the model again"):
        bp.load(path, formula=text)


def test_what_is_no_table_is_refused():
    with pytest.raises(bp.InputError, match="polars or Arrow table, not dict"):
        bp.OLS("y ~ 1", {"y": [1, 2, 3]})
