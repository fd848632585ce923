import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    """A parabola in age on 100 units, whose whole numbers all fit in a byte."""
    i = np.arange(100)
    table = pd.DataFrame(
        {
            "age": 18 + i * 7 % 72,
            "size": 40 + i * 11 % 83,
            "x": np.round(8 * np.sin(1.7 * i)) / 4,
            "z": 1.5 + np.cos(0.3 * i),
            "g": np.array(list("abc"))[i % 3],
            "k": i % 4,
            "old": i % 7 < 3,
            "urban": i % 5 < 2,
        }
    )
    return table.assign(y=0.02 * (table["age"] - 50) ** 2 + np.cos(2.9 * i**2))
