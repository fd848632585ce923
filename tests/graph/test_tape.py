"""The tape against PyMC's own evaluation of the model that users see."""

import numpy as np
import pymc as pm
import pytest

import bayespar as bp
from bayespar._estimate.sample import posterior_program
from bayespar._graph.compile import Function
from bayespar._graph.gradient import PythonGradient, TapeGradient, compile_gradient
from bayespar._graph.sampler import sampler_graph, sampler_start
from tests import dense

HEAVY_TAILS = {"x": bp.Prior("StudentT", nu=3, sigma=2), "sigma": bp.Prior("HalfNormal", sigma=3)}
UNUSUAL = {
    "x": bp.Prior("Logistic", mu=0, s=2),
    "z": pm.SkewNormal.dist(alpha=2),
    "rho": pm.LogitNormal.dist(0, 1),
    "sigma": pm.Mixture.dist([0.5, 0.5], [pm.Gamma.dist(2, 1), pm.Weibull.dist(3, 1)]),
}
DATA, LINKS = dense.random_map(islands=1)
DATA = DATA.assign(g=DATA.index % 5, h=DATA.index % 4, t=DATA.index // 5, area=DATA.index // 2)
DATA["count"] = np.random.default_rng(0).poisson(np.exp(1 + 0.3 * DATA["y"]))
DATA["patchy"] = DATA["y"].mask(DATA.index % 7 == 0)
PLACES = DATA[["X", "Y"]]
MODELS = {
    **{
        name: lambda name=name: dense.model(name, "y ~ x + z", DATA, LINKS) for name in dense.MODELS
    },
    "three directions": lambda: dense.model(
        "DCAR", "y ~ x", DATA, LINKS, directions=3, priors={"delta": bp.Prior("Normal", sigma=0.5)}
    ),
    "box": lambda: dense.model("DCAR", "y ~ x + z", DATA, LINKS, region="box"),
    "heavy tails": lambda: bp.CAR("y ~ x + z", DATA, LINKS, priors=HEAVY_TAILS),
    "unusual priors": lambda: bp.CAR("y ~ x + z", DATA, LINKS, priors=UNUSUAL),
    "crossed": lambda: bp.SpatialLag("y ~ x + (x | g) + (1 | h)", DATA, LINKS),
    "per group": lambda: bp.Multilevel(
        "y ~ x + (1 | g)", DATA, errors="simar", coords=("X", "Y"), per_group=("rho", "sigma2")
    ),
    "missing": lambda: bp.SMA("patchy ~ x", DATA, LINKS, missing="integrate"),
    "fields": lambda: bp.Model("y ~ x + dcar(area) + ar1(t)", DATA, LINKS, coords=PLACES),
    "counts": lambda: bp.Model(
        "count ~ x + sar(area) + ar1(t) + (x | g)", DATA, LINKS, family="negative_binomial"
    ),
    "field in time": lambda: bp.Model("y ~ x + leroux(area, time=h) + s(z, k=5)", DATA, LINKS),
    "suppressed": lambda: bp.Model(
        "I(count.mask(count < 3)) ~ x + (1 | g)",
        DATA,
        family="zero_inflated_poisson",
        censored=(0, 2),
    ),
}


def compiled(model):
    program = posterior_program(model._estimator, whole=True)
    parts = sampler_start(program)
    return compile_gradient(program, list(map(len, parts))), np.concatenate(parts)


def assert_agrees(model, gradient, centre):
    """The sampler's density is PyMC's times the Jacobian of whatever change of variable it uses."""
    graph, names = model.pymc, [variable.name for variable in model.pymc.free_RVs]
    values = {variable: variable.type(variable.name) for variable in graph.free_RVs}
    terms = pm.logprob.conditional_logp(values | {graph["y"]: graph.rvs_to_values[graph["y"]]})
    logp, eye = sum(term.sum() for term in terms.values()), np.eye(len(centre))
    for x in centre + 0.5 * np.random.default_rng(0).standard_normal((3, len(centre))):
        near = gradient.record(x + 1e-5 * np.vstack([0 * x, eye, -eye]))
        flat = np.column_stack([near[name].reshape(1 + 2 * len(x), -1) for name in names])
        jacobian = np.linalg.slogdet(np.subtract(*np.split(flat[1:], 2)) / 2e-5)[1]
        at = {value: near[value.name][0] for value in values.values()}
        value, slope = gradient(x)
        assert value == pytest.approx(logp.eval(at, mode="FAST_COMPILE") + jacobian, abs=1e-6)
        differences = [(gradient(x + h)[0] - gradient(x - h)[0]) / 2e-5 for h in 1e-5 * eye]
        assert slope == pytest.approx(differences, rel=1e-6, abs=1e-6)
    # The same gradient by PyTensor itself, to rounding error.
    program = posterior_program(model._estimator, whole=True)
    own, ends = sampler_graph(program.kind), np.cumsum(list(map(len, sampler_start(program))))
    expected = Function(own.inputs, [own.logp, *own.gradients])(
        program.values, *np.split(x, ends[:-1])
    )
    assert value == pytest.approx(expected[0], abs=1e-8)
    assert slope == pytest.approx(np.concatenate(expected[1:]), abs=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_tape_equals_the_models_logp_and_gradient(name):
    model = MODELS[name]()
    gradient, centre = compiled(model)
    assert isinstance(gradient, TapeGradient)
    assert_agrees(model, gradient, centre)


def test_long_vectors_take_their_own_instructions_to_the_same_answer(monkeypatch):
    priors = {"rho[bym2(area)]": bp.Prior("PC", u=0.5, alpha=0.5)}
    model = bp.Model(
        "count ~ x + bym2(area) + rw2(t)", DATA, LINKS, family="poisson", priors=priors
    )
    program = posterior_program(model._estimator)
    own, parts = sampler_graph(program.kind), sampler_start(program)
    parts = [part + np.random.default_rng(0).normal(0, 0.5, len(part)) for part in parts]
    expected = Function(own.inputs, [own.logp, *own.gradients])(program.values, *parts)
    for length in (10_000, 8):
        for module in ("instructions", "trace"):
            monkeypatch.setattr(f"bayespar._graph.tape.{module}.LONG", length)
        value, slope = compile_gradient(program, list(map(len, parts)))(np.concatenate(parts))
        assert np.append(value, slope) == pytest.approx(np.concatenate(expected, None), abs=1e-7)


@pytest.mark.slow
def test_pytensors_backend_takes_over_from_an_op_that_the_tape_lacks(monkeypatch, capsys):
    monkeypatch.setattr("bayespar._graph.tape.machine.KERNELS", {})
    model = MODELS["SpatialLag"]()
    gradient, centre = compiled(model)
    assert type(gradient) is PythonGradient
    assert "one core" in capsys.readouterr().err
    assert_agrees(model, gradient, centre)


def test_other_numbers_in_priors_and_data_need_no_other_graph():
    def kind(data, links, **priors):
        return posterior_program(bp.CAR("y ~ x + z", data, links, priors=priors)._estimator).kind

    first = kind(DATA, LINKS, x=pm.StudentT.dist(3, sigma=2), sigma=pm.Weibull.dist(2, 1))
    other = kind(
        *dense.random_map(50, 3), z=pm.StudentT.dist(7, sigma=1), sigma=pm.Weibull.dist(3, 4)
    )
    assert first == other != kind(DATA, LINKS)


def test_the_gradients_data_do_not_grow_with_the_map():
    sizes = []
    for side in (40, 80):
        x, y = np.random.default_rng(0).standard_normal((2, side**2))
        model = bp.SpatialError(
            "y ~ x", dense.pd.DataFrame({"x": x, "y": y}), bp.Weights.grid(side, side, "queen")
        )
        program = posterior_program(model._estimator)
        sizes.append(sum(np.size(value) for value in program.values.values()))
    assert max(sizes) < 600
