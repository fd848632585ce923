"""Which stored formulas may be evaluated."""

import pandas as pd
import pytest

from bayespar._storage.inert import is_inert

COLUMNS = pd.Index(["x", "z", "g", "yield", "a b", "income (USD)", "print", "\uff50rint"])


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "0 + x * z + x:g - 1",
        "(x + z)**2",
        "log(x) + np.sqrt(z) + I(x**2 / 3 - z) + {x * z}",
        "poly(x, 2) + bs(z, df=4) + center(x) + scale(z)",
        "C(g, contr.treatment(base='b')) + C(g, Treatment('a')) + C(g, levels=['a', 'b'])",
        "yield + log(`a b`) + `income (USD)` + Q('a b') + I(g == 'a') + I((x > 0) & (z < 1))",
    ],
)
def test_arithmetic_on_columns_is_inert(text):
    assert is_inert(text, COLUMNS)


@pytest.mark.parametrize(
    "text",
    [
        "print(x)",
        "`print`(x)",
        "I(x.mean())",
        "I(x.T)",
        "np.load('a.npy')",
        "log(__import__('math').pi)",
        "I((x)(z))",
        "I(x[0])",
        "I([x for x in z])",
        "I(lambda: x)",
        "I(*x)",
        "C(g, **z)",
        "center(x, _state=z)",
        "C(g, \uff50rint)",
        "C(g, levels=['a\"b'])",
        "I(f'{x}')",
        "x | z",
        "x +* (",
    ],
)
def test_anything_else_is_not(text):
    assert not is_inert(text, COLUMNS)
