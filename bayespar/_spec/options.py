"""All that shapes a model besides its design."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import product

from bayespar._spec.covariance import Form
from bayespar._weights import Points, Weights

SPATIAL = ("sar", "car", "lag", "simar")
FIXED_EFFECTS = {"unit": ("unit",), "time": ("time",), "twoway": ("unit", "time")}
RANDOM_EFFECTS = ("random", "kkp")
HIGHEST_ORDER = 12


def series_name(p: int, q: int) -> str:
    """How `errors` spells ARMA(p, q)."""
    return f"arma({p},{q})" if p and q else f"ar{p}" if p else f"ma{q}"


ORDERS = {
    series_name(p, q): (p, q) for p, q in product(range(HIGHEST_ORDER + 1), repeat=2) if p + q > 1
}
"""The orders of each series that has several parameters."""
SERIES = ("ar1", "ma1", "random_walk", *ORDERS)


@dataclass(frozen=True, eq=False)
class Options:
    """A model's arguments, checked and matched to its units. Most are named as `Model` names them.

    With `within_groups`, the lag and the errors link only rows of one innermost group. `points`
    are the rows' places and `coords` the columns that held them. `unit_weights` and `unit_points`
    describe the units of fields such as `car(area)`, which need not be the rows. `links_cut`
    counts the links between groups that were left out. Where new rows follow the fitted ones, the
    first `fitted_rows` alone set a term's periods, knots and scale.
    """

    family: str = "gaussian"
    trials: str | int | None = None
    priors: object = None
    logdet: str = "auto"
    lag: bool = False
    errors: str = "iid"
    error_weights: Weights | None = None
    points: Points | None = None
    coords: list[str] | None = None
    geographic: bool | None = None
    directions: int | str = 2
    rotation: float = 0.0
    region: str = "full"
    within_groups: bool = False
    order: str | None = None
    per_group: tuple[str, ...] = ()
    covariance: Form | Mapping[str, Form] = "general"
    group_weights: Weights | None = None
    group_errors: str = "sar"
    eigenvectors: int | None = None
    unit_weights: Weights | None = None
    unit_points: Points | None = None
    links_cut: int = 0
    censored: tuple[str | float, str | float] | None = None
    fitted_rows: int | None = None
    effects: str | None = None
    absorb: tuple[str, ...] = ()

    def changed(self) -> dict[str, object]:
        """Those that do not have their defaults, so that old files need no new option."""
        each = ((field.name, getattr(self, field.name), field.default) for field in fields(self))
        return {n: v for n, v, default in each if type(v) is not type(default) or v != default}
