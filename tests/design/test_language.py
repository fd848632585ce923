"""What a formula means, and what is said of R's habits."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayespar as bp
from bayespar._design import build_design, formula
from bayespar._design.encoder import Encoder
from bayespar._design.formula import columns_in, split_formula

_RNG = np.random.default_rng(0)
CROSSED = pd.DataFrame(
    {name: _RNG.normal(size=80) for name in "uv"}
    | {"a": _RNG.choice(list("pqr"), 80), "b": _RNG.choice(list("st"), 80)}
)
TERMS = st.recursive(
    st.sampled_from(["u", "v", "a", "b", "I(u * v)", "C(a, contr.sum)", "poly(u, 2)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+*:/"), inner)
        | st.builds("({} + {})**2".format, inner, inner)
    ),
    max_leaves=4,
)


@given(st.sampled_from(["", "0 + ", "-1 + "]), TERMS, st.sampled_from(["", " - u", " - 1", " + 1"]))
def test_terms_are_coded_as_formulaic_codes_them(start, terms, end):
    text = f"{start}v + {terms}{end}"
    expected = formulaic.model_matrix(text, CROSSED)
    encoder, x = Encoder.learn(text, CROSSED)
    assert encoder.names == tuple(expected.columns)
    assert_allclose(x, expected.to_numpy(float))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(age^2)", lambda age: age**2),
        ("I(3 * age^2 + 1)", lambda age: 3 * age**2 + 1),
        ("I(-age^2)", lambda age: -(age**2)),
        ("log(age^-0.5)", lambda age: -np.log(age) / 2),
        ("{age^2}", lambda age: age**2),
        ("I((age > 30) ^ (age > 60))", lambda age: (age > 30) & (age <= 60)),
        ("exp10(age / 50)", lambda age: 10 ** (age / 50)),
    ],
)
def test_a_caret_inside_a_call_is_a_power(data, text, expected):
    assert_allclose(build_design(f"y ~ {text}", data).x[:, 1], expected(data["age"]))


def test_a_caret_is_a_power_in_the_response_and_the_offset_but_not_in_text(data):
    table = data.assign(g=data["g"].replace("a", "a^2"), **{"m^2": data["z"]})
    design = build_design("age^2 ~ I(g == 'a^2') + log(`m^2`) + offset(k^2)", table)
    assert_allclose([design.y, design.offset], [data["age"] ** 2, data["k"] ** 2])
    assert_allclose(design.x[:, 1:].T, [data["g"] == "a", np.log(data["z"])])


@pytest.mark.parametrize("text", ["age**2", "age^2", "age:age", "age*age", "(1 + age^2 | g)"])
def test_a_square_that_would_vanish_is_pointed_out(data, text):
    with pytest.warns(bp.SpatialWarning, match=re.escape("I(age**2)")):
        build_design(f"y ~ age + {text}", data)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("y ~ factor(k)", "C(g)"),
        ("y ~ as.factor(k)", "C(g)"),
        ("y ~ ns(age, 3)", "cr(x, df=4"),
        ("cbind(k, size - k) ~ x", "trials="),
        ("y ~ .", "List the terms"),
        ("y ~ . - age", "List the terms"),
        ("y ~ lag(x)", "durbin="),
        ("y ~ poly(x, 2, raw=TRUE)", "Write True"),
        ("y ~ ifelse(x > 0, 1, 0)", "np.where"),
        ("y ~ age^0.5", "I(age**0.5)"),
        ("y ~ age / 100", "I(x / 100)"),
        ("y ~ I(old ^ urban)", "a != b"),
        ("y ~ x | g", "(1 + x | group)"),
        ("y ~ x * offset(z)", "on its own"),
        ("y ~ x - (1 | g)", "on its own"),
        ("y ~ offset(z, x)", "one argument"),
        ("y ~ x +", "ends early"),
        ("y ~ x z", "operator is missing"),
        ("y ~ Age", "Did you mean 'age'"),
        ("y ~ mine(x)", "context="),
    ],
)
def test_a_refusal_names_our_spelling(data, text, remedy):
    with pytest.raises(bp.InputError, match=re.escape(remedy)):
        bp.OLS(text, data)


@pytest.mark.parametrize("lifted", ["offset(z)", "(1 | g)", "offset (z) + (1 | g)"])
@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0 + age + x + {} - x", ("age",)),
        ("age - 1 + x + {} - x", ("age",)),
        ("{} - 1 + age", ("age",)),
        ("0 + {} + age + 1", ("Intercept", "age")),
        ("age * x + {} - age:x", ("Intercept", "age", "x")),
        ("{}", ("Intercept",)),
    ],
)
def test_lifting_a_term_leaves_the_others_as_they_were(data, text, names, lifted):
    assert build_design("y ~ " + text.format(lifted), data).names == names


def test_a_call_is_lifted_with_its_arguments_and_columns(data, monkeypatch):
    monkeypatch.setattr(formula, "LIFTED", ("offset", "car"))
    text = "y ~ 0 + car(g, by=log(z), k=3) + x"
    (call,) = split_formula(text).calls
    assert (call.name, call.arguments, call.keywords) == ("car", ("g",), {"by": "log(z)", "k": "3"})
    design = build_design(text, data)
    assert design.names == ("x",)
    assert set(design.frame) == {"y", "x", "g", "z"}


@pytest.mark.parametrize("spelling", ["I(age**2)", "I(age ** 2)", "I( age^2 )"])
def test_durbin_finds_a_term_however_it_is_spelt(data, spelling):
    grid = bp.Weights.grid(10, 10)
    design = build_design("y ~ I(age**2) + x:z", data, grid, durbin=[spelling, "z:x"])
    own = np.column_stack([data["age"] ** 2, data["x"] * data["z"]])
    links = grid.sparse.toarray()
    assert_allclose(design.x[:, 3:], links @ own / links.sum(axis=1, keepdims=True))


def test_the_design_says_which_terms_share_a_variable(data):
    design = build_design("y ~ age + I(age^2) + x * g + z + offset(z) + (1 + z | k)", data)
    expected = {"age": ("age", "I(age ** 2)"), "x": ("x", "x:g"), "g": ("g", "x:g")}
    assert design.shared_variables == expected


@pytest.mark.parametrize("name", ["a b", "a.b", "class", "C", "é", "2x", "a:b", "a~b", "a|b"])
def test_a_column_may_have_any_name(data, name):
    design = build_design(f"y ~ `{name}` + log(`{name}`) + C(k)", data.rename(columns={"z": name}))
    assert_allclose(design.x[:, 1:3].T, [data["z"], np.log(data["z"])])


def test_functions_and_keywords_are_not_taken_for_columns():
    text = "np.log(y) ~ bs(`a b`, df=4) + I(g == 1) + Q('c d')"
    assert columns_in(text) == ["y", "a b", "g", "c d"]


@pytest.mark.parametrize("model", [bp.SpatialLag, bp.SAC])
@pytest.mark.filterwarnings("ignore:The likelihood has a second peak")
def test_rows_are_matched_by_the_key_that_a_weights_file_names(data, tmp_path, model):
    grid, path = bp.Weights.grid(10, 10), tmp_path / "grid.gal"
    grid.write(path)
    path.write_text("0 100 layer KEY\n" + path.read_text().split("\n", 1)[1])
    shuffled = data.rename_axis("KEY").sort_values("z").reset_index()
    read = bp.Weights.read(path)
    options = {"error_weights": read} if model is bp.SAC else {}
    found = model("y ~ z", shuffled, read, **options).fit()
    assert_allclose(found.llf, model("y ~ z", data, grid).fit().llf)
