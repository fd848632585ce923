"""A design is counted before it is built."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayespar as bp

CAPPED = """
import resource, numpy as np, pandas as pd, bayespar as bp
data, model = pd.DataFrame({"y": np.arange(100_000.0), "g": np.arange(100_000) % 5000}), bp.OLS
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
try:
    model("y ~ C(g)", data)
except bp.InputError as error:
    print(error)
"""


def refusal(formula, data):
    """The message, which must come before 100 MB are used."""
    model = bp.OLS
    tracemalloc.start()
    try:
        with pytest.raises(bp.InputError) as caught:
            model(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    assert len(str(caught.value)) < 400
    return str(caught.value)


@pytest.mark.parametrize("term", ["C(g)", "C(g, contr.poly)", "bs(g, df=50000)", "poly(g, 50000)"])
def test_a_wide_term_is_named(term):
    data = pd.DataFrame({"y": np.arange(100_000.0), "g": np.arange(100_000) % 50_000})
    assert f"{term} brings the design to 50,000 columns" in refusal(f"y ~ {term}", data)


@pytest.mark.parametrize("operator", "*:")
@pytest.mark.parametrize(("levels", "cause"), [("abc", "531,441 columns"), ("ab", "12 factors")])
def test_a_twelve_way_interaction_is_named(operator, levels, cause):
    names, rng = [f"f{j}" for j in range(12)], np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list(levels), (5000, 12)), columns=names).assign(y=1.0)
    message = refusal("y ~ " + operator.join(names), data)
    assert ":".join(names) in message and cause in message


@pytest.mark.parametrize(
    ("pattern", "operator", "count", "cause"),
    [
        ("{}", "+", 3000, "There are 50 units, but x49"),
        ("I({})", "+", 3000, "too many operations"),
        ("{}", "*", 30, "more than 10,000 terms"),
        ("({})**12", "+", 30, "more than 10,000 terms"),
    ],
)
def test_a_long_formula_is_refused(pattern, operator, count, cause):
    names = [f"x{j}" for j in range(count)]
    data = pd.DataFrame(np.ones((50, count + 1)), columns=["y", *names])
    assert cause in refusal("y ~ " + pattern.format(operator.join(names)), data)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_cap_on_memory_is_respected():
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert "C(g) brings the design to 5,000 columns of 100,000 rows" in done.stdout, done.stderr
