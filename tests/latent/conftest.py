from functools import cache

import pytest

import bayespar as bp
from tests.latent import twins


@cache
def _fitted(family):
    twin = twins.Twin(family, *twins.table())
    return twin, twin.model.fit()


@pytest.fixture(params=list(twins.CASES))
def fitted(request):
    """A dense twin of each family, with its model's fit."""
    return _fitted(request.param)


@pytest.fixture
def sids():
    return bp.datasets.nc_sids()
