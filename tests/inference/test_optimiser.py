"""PyTensor's optimiser finds each maximum, and a second peak or mode is said aloud."""

import numpy as np
import pandas as pd
import pytest

import bayespar as bp
from bayespar._errors import collecting_warnings
from bayespar._graph import objective
from tests import dense
from tests.terms.twin import CASES

MODELS = {
    name: lambda name=name: dense.model(name, dense.COLUMBUS, *bp.datasets.columbus())
    for name in dense.MODELS
} | {name: CASES[name].model for name in ("crossed", "missing lag", "Poisson car")}


@pytest.fixture
def without_optimiser(monkeypatch):
    """PyTensor's `minimize` returns its start."""
    monkeypatch.setattr(objective, "minimize", lambda loss, start, **_: (start + 0 * loss, None))
    monkeypatch.setattr(objective, "optimiser", objective.optimiser.__wrapped__)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_fails_without_pytensors_optimiser(name, request):
    best = MODELS[name]().fit()
    request.getfixturevalue("without_optimiser")
    with pytest.warns(bp.SpatialWarning) as heard:
        stuck = MODELS[name]().fit()
    assert "did not converge" in str(heard[0].message)
    assert best.converged > stuck.converged
    assert stuck.llf < best.llf - 1e-3


@pytest.fixture(scope="module")
def two_peaks():
    """With a weak x, the lag and the errors can swap roles."""
    n, rng = 1000, np.random.default_rng(1)
    weights = bp.Weights.knn(np.random.default_rng(2).random((n, 2)), 6, symmetric=True)
    w, x = weights.scaled().toarray(), rng.normal(size=n)
    errors = np.linalg.solve(np.eye(n) + 0.7 * w, rng.normal(size=n))
    y = np.linalg.solve(np.eye(n) - 0.9 * w, 1 + 0.02 * x + errors)
    return bp.SAC("y ~ x", pd.DataFrame({"y": y, "x": x}), weights)


def test_a_second_peak_of_similar_height_is_reported(two_peaks):
    with pytest.warns(bp.SpatialWarning, match="second peak"):
        two_peaks.fit()


def test_nuts_weighs_two_modes_rightly_or_says_that_it_did_not(two_peaks):
    """Quadrature puts 12% of the mass above 0.2."""
    with collecting_warnings() as heard:
        rho = two_peaks.sample(random_seed=1, progressbar=False)["posterior"]["rho"]
    warned = any("two modes" in str(message) for message in heard)
    assert warned == (abs(float((rho > 0.2).mean()) - 0.12) > 0.05)
