"""The tape against PyTensor's own evaluation of the same model."""

import numpy as np
import pytest

import bayespar as bp
from bayespar._graph.gradient import Gradient, TapeGradient, compile_gradient, split
from bayespar._graph.program import unconstrain
from tests import dense

HEAVY_TAILS = {"x": bp.Prior("StudentT", nu=3, sigma=2), "sigma": bp.Prior("HalfNormal", sigma=3)}


def compiled(name, **options):
    data, links = dense.random_map(islands=1)
    model = dense.model(name, "y ~ x + z", data, links, **options)
    program, start = model._engine.posterior(whole=True)
    parts = unconstrain(program.kind)(program.values, start)
    shapes = [part.shape for part in parts]
    return model.pymc, compile_gradient(program, shapes), shapes, np.concatenate(parts, axis=None)


def assert_agrees(model, gradient, shapes, centre):
    logp, dlogp = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp(mode="FAST_COMPILE")
    for x in centre + np.random.default_rng(0).standard_normal((5, len(centre))):
        point = dict(zip((v.name for v in model.value_vars), split(x, shapes), strict=True))
        value, slope = gradient(x)
        assert value == pytest.approx(logp(point), abs=1e-8)
        assert slope == pytest.approx(dlogp(point), abs=1e-7)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in dense.MODELS),
        ("DCAR", {"directions": 3, "priors": {"delta": bp.Prior("Normal", sigma=0.5)}}),
        ("DCAR", {"region": "box"}),
        ("CAR", {"priors": HEAVY_TAILS}),
    ],
)
def test_tape_equals_the_models_logp_and_gradient(name, options):
    model, gradient, shapes, centre = compiled(name, **options)
    assert isinstance(gradient, TapeGradient)
    assert_agrees(model, gradient, shapes, centre)


@pytest.mark.slow
def test_pytensors_backend_takes_over_from_an_op_that_the_tape_lacks(monkeypatch):
    monkeypatch.setattr("bayespar._graph.tape._FUSED", {})
    model, gradient, shapes, centre = compiled("SpatialLag")
    assert type(gradient) is Gradient
    assert_agrees(model, gradient, shapes, centre)


def test_the_gradients_data_do_not_grow_with_the_map():
    sizes = []
    for side in (40, 80):
        x, y = np.random.default_rng(0).standard_normal((2, side**2))
        model = bp.SpatialError(
            "y ~ x", dense.pd.DataFrame({"x": x, "y": y}), bp.Weights.grid(side, side, "queen")
        )
        program, _ = model._engine.posterior()
        sizes.append(sum(np.size(value) for value in program.values.values()))
    assert max(sizes) < 600
