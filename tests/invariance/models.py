"""The models that must be invariant. A new model joins every test by adding one `Row`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pytest

import bayespar as bp
from tests.invariance.world import PLACE, World


@dataclass(frozen=True, eq=False)
class Row:
    """How to build and fit one model to a `World`, whose columns `world.original` lists.

    Attributes
    ----------
    formula, options
        The model's arguments. The formula, or any option, may be a function of the world. The
        column x, whose units change, must enter as it stands.
    weights
        Whose links the model takes: "rows", "areas" or None. In a panel, the areas are the units.
    links
        From those links to the model's `weights`.
    fit, predict
        The arguments of `fit`, and the further ones that `predict` needs for new rows.
    grow_with_weights
        The parameters that are proportional to the links, as a CAR model's variance is.
    costly
        Whether a fit takes long enough that its tests are marked slow.
    """

    model: type
    formula: str | Callable[[World], str]
    weights: str | None = "rows"
    options: Mapping[str, object] = field(default_factory=dict)
    fit: Mapping[str, object] = field(default_factory=dict)
    predict: Mapping[str, object] = field(default_factory=dict)
    grow_with_weights: tuple[str, ...] = ()
    costly: bool = False
    links: Callable[[bp.Weights | None], object] = lambda weights: weights

    @property
    def gaussian(self):
        return self.options.get("family", "gaussian") == "gaussian"

    @property
    def panel(self):
        return "time" in self.options

    def build(self, world):
        def given(value):
            return value(world) if callable(value) else value

        options = {name: given(value) for name, value in self.options.items()}
        weights = self.links(world.weights(self.weights))
        return self.model(given(self.formula), world.data, weights, **options)


def two_rings(weights):
    return {"first": weights, "second": weights.higher_order(2)}


TERMS = "x + I(age**2) + I(z - z.mean()) + kind"
Y, COUNT = f"y ~ {TERMS}", f"{TERMS} + offset(log(total))"
DIRECTIONS = {"coords": tuple(PLACE), "rotation": lambda world: world.rotation}
POISSON, WEIGHTED, SIGMA2 = {"family": "poisson"}, {"case_weights": "total"}, ("sigma2",)
PANEL = {"id": "area", "time": "t"}

MODELS = {
    "ols": Row(bp.OLS, Y, None),
    "lag": Row(bp.SpatialLag, Y),
    "durbin": Row(bp.SpatialLag, Y, options={"durbin": True}),
    "error": Row(bp.SpatialError, Y, options=WEIGHTED, fit={"cov": "expected"}, predict=WEIGHTED),
    "sac": Row(bp.SAC, Y),
    "sma": Row(bp.SMA, Y, costly=True),
    "car": Row(bp.CAR, Y, grow_with_weights=SIGMA2),
    "dcar": Row(bp.DCAR, Y, options=DIRECTIONS, grow_with_weights=SIGMA2),
    "multilevel_iid": Row(bp.Multilevel, f"{Y} + (1 + x | area)", None),
    "multilevel_sar": Row(bp.Multilevel, f"{Y} + (1 | area)", options={"errors": "sar"}),
    "multilevel_ar1": Row(
        bp.Multilevel, f"{Y} + (1 | area)", None, {"errors": "ar1", "order": "t"}
    ),
    "multilevel_arma": Row(
        bp.Multilevel,
        f"{Y} + (1 | area)",
        None,
        {"errors": "arma(1,1)", "order": "t"},
        costly=True,
    ),
    "multilevel_scaled": Row(
        bp.Multilevel, f"{Y} + (1 | area)", None, {"per_group": "scale"}, costly=True
    ),
    "multilevel_per_group": Row(
        bp.Multilevel,
        f"{Y} + (1 | area)",
        options={"errors": "sar", "per_group": "sigma2"},
        costly=True,
    ),
    "poisson_car": Row(bp.CAR, f"count ~ {COUNT}", options=POISSON, grow_with_weights=SIGMA2),
    "negative_binomial_groups": Row(
        bp.Multilevel,
        f"spread ~ {COUNT} + (1 | area)",
        None,
        {"family": "negative_binomial"},
        costly=True,
    ),
    "binomial_error": Row(
        bp.SpatialError,
        f"successes ~ {TERMS}",
        options={"family": "binomial", "trials": "total"},
        costly=True,
    ),
    "bernoulli": Row(bp.OLS, f"ill ~ {TERMS}", None, {"family": "bernoulli"}),
    "probit": Row(bp.OLS, f"ill ~ {TERMS}", None, {"family": "probit"}),
    "tobit": Row(bp.OLS, f"I(y * (y > 0)) ~ {TERMS}", None, {"family": "tobit"}, costly=True),
    "student_lag": Row(
        bp.SpatialLag, f"count ~ {TERMS}", options={"family": "student"}, costly=True
    ),
    "crossed": Row(bp.Model, f"{Y} + (1 | area) + (1 | crew)", None),
    "groups_and_lag": Row(bp.Model, f"{Y} + (1 | area)", options={"lag": True}, costly=True),
    "reml": Row(bp.SpatialError, Y, fit={"method": "reml"}, costly=True),
    "missing": Row(
        bp.SpatialLag, f"patchy ~ {TERMS}", options={"missing": "integrate"}, costly=True
    ),
    "sar_term": Row(bp.Model, f"{Y} + sar(area)", "areas", costly=True),
    "car_term_counts": Row(
        bp.Model,
        f"count ~ {COUNT} + car(area)",
        "areas",
        POISSON,
        grow_with_weights=("sigma2[car(area)]",),
        costly=True,
    ),
    "dcar_term": Row(
        bp.Model,
        f"{Y} + dcar(area)",
        "areas",
        DIRECTIONS,
        grow_with_weights=("sigma2[dcar(area)]",),
        costly=True,
    ),
    "ar1_counts": Row(bp.Model, f"count ~ {COUNT} + ar1(t)", None, POISSON, costly=True),
    "bym2_counts": Row(
        bp.Model, f"spread ~ {COUNT} + bym2(area, time=t)", "areas", POISSON, costly=True
    ),
    "space_time": Row(
        bp.Model, f"count ~ {COUNT} + leroux(area, time=t)", "areas", POISSON, costly=True
    ),
    "absorbed": Row(bp.SpatialLag, Y, options={"absorb": ["area", "crew"]}),
    "absorbed_error": Row(
        bp.SpatialError,
        Y,
        options={"absorb": "area"},
        fit={"cov": "cluster", "groups": "area"},
        costly=True,
    ),
    "panel_fixed": Row(
        bp.SpatialLag, Y, "areas", PANEL | {"effects": "unit", "durbin": ["x"]}, {"cov": "cluster"}
    ),
    "panel_twoway": Row(
        bp.CAR, Y, "areas", PANEL | {"effects": "twoway"}, grow_with_weights=SIGMA2, costly=True
    ),
    "panel_kkp": Row(bp.SpatialError, Y, "areas", PANEL | {"effects": "kkp"}, costly=True),
    "panel_unbalanced": Row(
        bp.SpatialLag,
        f"patchy ~ {TERMS}",
        "areas",
        PANEL | {"effects": "random", "missing": "drop"},
        costly=True,
    ),
    "panel_dynamic": Row(
        bp.SpatialLag, Y, "areas", PANEL | {"effects": "unit", "dynamic": True}, costly=True
    ),
    "moments": Row(bp.SAC, Y, fit={"method": "gmm"}),
    "instrumented": Row(
        bp.SAC, "y ~ x + kind + [z ~ I(age**2) + count]", fit={"method": "gmm", "cov": "robust"}
    ),
    "hac": Row(
        bp.SpatialLag, Y, fit={"method": "gmm", "cov": "hac", "coords": PLACE, "bandwidth": 6}
    ),
    "smooth": Row(
        bp.DCAR,
        Y,
        options={"coords": tuple(PLACE), "directions": "smooth"},
        grow_with_weights=SIGMA2,
        costly=True,
    ),
    "two_lags": Row(bp.SpatialLag, Y, links=two_rings, costly=True),
    "two_errors": Row(bp.SpatialError, Y, links=two_rings, costly=True),
    "durbin_weights": Row(
        bp.SpatialLag,
        Y,
        options={"durbin": ["x"], "durbin_weights": lambda w: w.weights("rows").higher_order(2)},
        predict={"durbin_weights": lambda w: w.weights("all").higher_order(2)},
        costly=True,
    ),
    "curve": Row(bp.Model, "y ~ x + s(crew, k=5) + (1 | area)", None, costly=True),
    "varying_slope": Row(
        bp.Model,
        "y ~ x + icar(area) + icar(area, by=x) + rw2(crew)",
        "areas",
        costly=True,
    ),
    "suppressed": Row(
        bp.Model,
        f"suppressed ~ {COUNT} + icar(area) + rw1(t)",
        "areas",
        {"family": "zero_inflated_poisson", "censored": (1, 4)},
        costly=True,
    ),
}


def cases(applies=lambda row: True, slow=lambda row: row.costly):
    """Run a test for each row that it `applies` to, as the argument `row`."""
    chosen = [
        pytest.param(row, id=name, marks=[pytest.mark.slow] * slow(row))
        for name, row in MODELS.items()
        if applies(row)
    ]
    return pytest.mark.parametrize("row", chosen)
