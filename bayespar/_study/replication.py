"""One replication of a study: draw a response, and fit every model to it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayespar._errors import collecting_warnings
from bayespar._threads import blas_threads


class Outcome(NamedTuple):
    """One fit, in types that JSON keeps exactly. `error` is empty if the fit can be used."""

    params: list[float]
    errors: list[float]
    scores: list[float]
    """The log-likelihood, AIC and BIC."""
    error: str
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model to fit, the arguments of its `fit`, and the generator's row for each of its units."""

    model: Any
    options: dict[str, Any]
    rows: np.ndarray

    def failure(self, message: str) -> Outcome:
        missing = [np.nan] * len(self.model._spec.names)
        return Outcome(missing, missing, [np.nan] * 3, message, [])

    def fit(self, response: np.ndarray) -> Outcome:
        # A unit that the model leaves unobserved stays so.
        y = np.where(self.model._spec.unobserved, np.nan, response[self.rows])
        with collecting_warnings() as said:
            try:
                fit = self.model._with_response(y).fit(**self.options)
            except MemoryError:
                # That says nothing about the replication, so a checkpoint must not keep it.
                raise
            except Exception as error:
                return self.failure(f"{type(error).__name__}: {error}")
        return Outcome(
            fit._estimate.params.tolist(),
            np.sqrt(np.diag(fit._estimate.cov)).tolist(),
            [np.nan] * 3 if fit._by_moments else [fit.llf, fit.aic, fit.bic],
            "" if fit.converged else "The optimiser did not converge.",
            said,
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to run any replication."""

    generator: Any
    params: np.ndarray
    candidates: dict[str, Candidate]
    seed: int

    def response(self, replication: int) -> np.ndarray:
        """Each replication has a stream of its own, so who runs it, and when, cannot matter."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(replication,)))
        with blas_threads(len(self.generator._design.y)):
            return self.generator._spec.simulate(self.params, rng, 1)[0]


def replicate(plan: Plan, replication: int) -> list[Outcome]:
    """Each candidate's outcome on one simulated response."""
    try:
        response = plan.response(replication)
    except (ValueError, ArithmeticError) as error:
        message = f"The response could not be drawn. {type(error).__name__}: {error}"
        return [candidate.failure(message) for candidate in plan.candidates.values()]
    return [candidate.fit(response) for candidate in plan.candidates.values()]
