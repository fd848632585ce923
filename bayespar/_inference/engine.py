"""What the public models ask of whatever computes their likelihood."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayespar._design import Design
from bayespar._inference.nuts import Settings
from bayespar._inference.posterior import Pointwise
from bayespar._priors import Priors
from bayespar._structures import Simultaneous


@dataclass(frozen=True)
class Estimate:
    """A maximum. `doubts` become warnings and lines of the summary; `notes` only the latter.

    `facts` describe the computation, and `extras` holds what one family adds, such as `group_cov`.
    """

    params: np.ndarray
    cov: np.ndarray
    llf: float
    converged: bool
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    extras: dict[str, Any] = field(default_factory=dict)


class Engine:
    """One family of likelihoods, on one design."""

    design: Design
    lag: Simultaneous | None = None
    """The weights W in y = rho W y + ..., where the response is lagged."""
    fit_methods: tuple[str, ...] = ("ml", "map")
    covariances: tuple[str, ...] = ("observed",)
    sample_methods: tuple[str, ...] = ("nuts",)

    @property
    def names(self) -> list[str]:
        """The parameters of a fit, coefficients first."""
        raise NotImplementedError

    @property
    def degrees_of_freedom(self) -> int:
        """The number of parameters that AIC and BIC count."""
        return len(self.names)

    @property
    def priors(self) -> Priors:
        raise NotImplementedError

    def pymc(self) -> Any:
        """The `pm.Model`."""
        raise NotImplementedError

    def fit(self, method: str, cov: str) -> Estimate:
        raise NotImplementedError

    def sample(self, method: str, settings: Settings) -> Any:
        """The posterior, as a DataTree."""
        raise NotImplementedError

    def draws(self, posterior: Any) -> np.ndarray:
        """A posterior's draws, with one column for each of `names`."""
        raise NotImplementedError

    def log_densities(self, posterior: Any) -> Pointwise:
        """From the positions of some units to log p(y_i | y_-i) at each of a posterior's draws."""
        raise NotImplementedError

    def residuals(self, params: np.ndarray) -> np.ndarray:
        """The response less its fitted values."""
        raise NotImplementedError

    def simulate(self, params: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """New responses, (count, n)."""
        raise NotImplementedError

    def predict(self, result: Any, data: Any, **options: Any) -> Any:
        """A table of `mean`, `sd`, `lower` and `upper` by unit, for the fitted or new units."""
        raise NotImplementedError

    def group_effects(self, result: Any, known: Any, alpha: float) -> Any:
        """The like table by grouping, group and effect. `known` is the result's `Uncertainty`."""
        raise NotImplementedError

    def with_design(self, design: Design) -> "Engine":
        """The same model, sharing its caches, for another response on the same units."""
        raise NotImplementedError

    def contains(self, other: "Engine") -> bool:
        """Whether the other model is this one with some parameters restricted."""
        return False


def contains_mean(outer: Design, inner: Design) -> bool:
    """Whether the outer design can give every mean that the inner one can."""
    if not outer.ids.equals(inner.ids):
        return False
    wanted = np.column_stack([inner.x, inner.offset - outer.offset])
    basis = np.linalg.qr(outer.x).Q
    left = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
    return bool((left <= 1e-7 * np.linalg.norm(wanted, axis=0)).all())
