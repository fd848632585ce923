from functools import cache

import pytest

from bayespar._errors import collecting_warnings
from tests.terms.twin import CASES


@pytest.fixture(scope="session")
def fitted():
    """From a case's name to its fit. Some lie on a bound, which is no concern of these tests."""

    @cache
    def fit(name):
        with collecting_warnings():
            return CASES[name].model().fit()

    return fit
