"""The models that must be invariant. A new model joins every test by adding one `Row`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pytest

import bayespar as bp
from tests.invariance.world import PLACE, World


class Sometimes(str):
    """The reason for a fault that a run may miss, as it may a race, so that a pass is no error."""


@dataclass(frozen=True, eq=False)
class Row:
    """How to build and fit one model to a `World`, whose columns `world.original` lists.

    Attributes
    ----------
    formula, options
        The model's arguments. The formula, or any option, may be a function of the world. The
        column x, whose units change, must enter as it stands.
    weights
        Whose links the model takes: "rows", "areas" or None.
    fit, predict
        The arguments of `fit`, and the further ones that `predict` needs for new rows.
    grow_with_weights
        The parameters that are proportional to the links, as a CAR model's variance is.
    quick_sample
        Whether it samples without a long compilation. Otherwise its sampling tests are slow.
    costly
        Whether a fit takes long enough that the tests of threads, earlier calls and modes are slow.
    faults
        Why it is known to fail a test, by any part of that test's id.
    """

    model: type
    formula: str | Callable[[World], str]
    weights: str | None = "rows"
    options: Mapping[str, object] = field(default_factory=dict)
    fit: Mapping[str, object] = field(default_factory=dict)
    predict: Mapping[str, object] = field(default_factory=dict)
    grow_with_weights: tuple[str, ...] = ()
    quick_sample: bool = False
    costly: bool = False
    faults: Mapping[str, str | None] = field(default_factory=dict)

    @property
    def gaussian(self):
        return self.options.get("family", "gaussian") == "gaussian"

    def build(self, world):
        def given(value):
            return value(world) if callable(value) else value

        options = {name: given(value) for name, value in self.options.items()}
        return self.model(given(self.formula), world.data, world.weights(self.weights), **options)


TERMS = "x + I(age**2) + I(z - z.mean()) + kind"
Y, COUNT = f"y ~ {TERMS}", f"{TERMS} + offset(log(total))"
DIRECTIONS = {"coords": tuple(PLACE), "rotation": lambda world: world.rotation}
POISSON, WEIGHTED, SIGMA2 = {"family": "poisson"}, {"case_weights": "total"}, ("sigma2",)
SPARED = {"float32": None}
ROUNDING = {"each_mode[-O": Sometimes("Seeded draws differ between processes by about 1e-10.")}

MODELS = {
    "ols": Row(bp.OLS, Y, None, faults=SPARED),
    "lag": Row(bp.SpatialLag, Y, quick_sample=True),
    "durbin": Row(bp.SpatialLag, Y, options={"durbin": True}),
    "error": Row(bp.SpatialError, Y, options=WEIGHTED, fit={"cov": "expected"}, predict=WEIGHTED),
    "sac": Row(bp.SAC, Y),
    "sma": Row(bp.SMA, Y, costly=True),
    "car": Row(bp.CAR, Y, grow_with_weights=SIGMA2),
    "dcar": Row(bp.DCAR, Y, options=DIRECTIONS, grow_with_weights=SIGMA2, faults=ROUNDING),
    "multilevel_iid": Row(bp.Multilevel, f"{Y} + (1 + x | area)", None),
    "multilevel_sar": Row(bp.Multilevel, f"{Y} + (1 | area)", options={"errors": "sar"}),
    "multilevel_ar1": Row(
        bp.Multilevel, f"{Y} + (1 | area)", None, {"errors": "ar1", "order": "t"}
    ),
    "multilevel_per_group": Row(
        bp.Multilevel,
        f"{Y} + (1 | area)",
        options={"errors": "sar", "per_group": "sigma2"},
        costly=True,
    ),
    "poisson_car": Row(
        bp.CAR, f"count ~ {COUNT}", options=POISSON, grow_with_weights=SIGMA2, faults=ROUNDING
    ),
    "negative_binomial_groups": Row(
        bp.Multilevel,
        f"spread ~ {COUNT} + (1 | area)",
        None,
        {"family": "negative_binomial"},
        costly=True,
        faults=SPARED,
    ),
    "binomial_error": Row(
        bp.SpatialError,
        f"successes ~ {TERMS}",
        options={"family": "binomial", "trials": "total"},
        costly=True,
    ),
    "bernoulli": Row(bp.OLS, f"ill ~ {TERMS}", None, {"family": "bernoulli"}, faults=SPARED),
}


FAULTS = {
    "float32": "The priors' variables take PyTensor's floatX, and the graph is in float64.",
    "from_threads": Sometimes("Threads share the storage of one compiled function."),
    "test_intervals_of_counts": "They are simulated from one random stream for all the rows.",
}
"""As a row's `faults`, for every row that does not give None in place of the reason."""


def cases(applies=lambda row: True, slow=lambda row: False):
    """Run a test for each row that it `applies` to, as the argument `row`."""
    chosen = [
        pytest.param(row, id=name, marks=[pytest.mark.slow] * slow(row))
        for name, row in MODELS.items()
        if applies(row)
    ]
    return pytest.mark.parametrize("row", chosen)
