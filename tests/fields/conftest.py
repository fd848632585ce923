from functools import cache

import pytest

from bayespar._errors import collecting_warnings
from tests.fields.twin import CASES


@pytest.fixture(scope="session")
def fitted():
    """From a case's name to its fit. Some lie on a bound, which is no concern of these tests."""

    @cache
    def fit(name):
        with collecting_warnings():
            return CASES[name].model().fit()

    return fit


@pytest.fixture(scope="session")
def approximated():
    """From a case's name to its model and its posterior by the nested approximation."""

    @cache
    def sample(name):
        model = CASES[name].model()
        with collecting_warnings():
            return model, model.sample(500, method="laplace", random_seed=1)

    return sample
