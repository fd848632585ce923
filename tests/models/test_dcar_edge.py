"""DCAR on the sparse path, with a response so smooth that its estimate lies beside the edge."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespar as bp

pytestmark = pytest.mark.filterwarnings("ignore:delta.* the bound of the allowed region")


def models(seed, formula="y ~ x"):
    """The same model by a fitted spectrum, and by a banded factorisation at every point."""
    rng = np.random.default_rng(seed)
    points = rng.random((900, 2)) * [3, 1]
    data = pd.DataFrame(points, columns=["east", "north"]).assign(x=rng.normal(size=900))
    trend = np.sin(4 * data.east + 2 * data.north) + data.east * np.cos(5 * data.north)
    data["y"] = trend + 0.05 * (data.x + rng.normal(size=900))
    data["group"] = np.arange(900) % 12
    w = bp.Weights.delaunay(points, geographic=False)
    places = {"coords": ("east", "north"), "geographic": False}
    return [bp.DCAR(formula, data, w, logdet=method, **places) for method in ("sparse", "eigen")]


@pytest.mark.parametrize("seed", [0, 2])
def test_the_maximum_is_the_exact_one(seed):
    found, exact = (model.fit() for model in models(seed))
    assert found.converged
    assert_allclose(found.llf, exact.llf, atol=1e-3)
    assert_allclose((found.params - exact.params) / exact.bse, 0, atol=0.01)
    assert_allclose(found.bse, exact.bse, rtol=0.01)


@pytest.mark.slow
def test_so_is_that_with_one_direction_held():
    found, exact = (model.fit(fixed={"delta[0-90]": 1.01}) for model in models(3))
    assert_allclose(found.llf, exact.llf, atol=1e-3)
    assert_allclose(found.params["delta[90-180]"], exact.params["delta[90-180]"], atol=1e-6)


@pytest.mark.filterwarnings("ignore::bayespar.SpatialWarning")
def test_a_search_by_the_spectrum_alone_is_right_or_says_so():
    model, exact = models(0, "north ~ x + (1 | group)")
    found = model.fit()
    try:
        error = abs(found.llf - exact.fit(fixed=found.params.to_dict()).llf)
    except bp.InputError:
        error = np.inf
    said = "too near the edge" in " ".join(str(found.summary()).split())
    assert said == (error > 0.01)
    assert not (said and found.converged)
