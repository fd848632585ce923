"""What every model can do, whatever its likelihood."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from bayespar._design import Design
from bayespar._errors import InputError, choose, examples, warn
from bayespar._inference.engine import Engine
from bayespar._inference.nuts import Settings
from bayespar._models.inference import InferenceMethods
from bayespar._models.output import OutputMethods
from bayespar._models.prediction import PredictionMethods
from bayespar._priors import Priors
from bayespar._results.fit import Fit
from bayespar._threads import blas_threads
from bayespar._weights import Weights

_NOT_HERE = "not available for this model"


class Model(InferenceMethods, PredictionMethods, OutputMethods):
    """A design, the options that shape its dependence, and the engine that these give.

    A subclass's constructor evaluates the formula and calls `_assemble`. The design and the
    options are all that is needed to make the model again, on these units or others.
    """

    _title: str
    _engine: Engine

    def _assemble(self, design: Design, **options: Any) -> Self:
        self._options = options
        self._engine = self._make_engine(design)
        return self

    def _make_engine(self, design: Design) -> Engine:
        raise NotImplementedError

    @property
    def _design(self) -> Design:
        return self._engine.design

    @property
    def _kind(self) -> str:
        """What gives the parameters their meaning, apart from their names."""
        chosen = (self._options.get(name) for name in ("family", "errors", "group_errors"))
        return ", ".join(filter(None, (self._title, *chosen, self._design.scale)))

    def _remade(self, design: Design, **changes: Any) -> Self:
        """A model of this class for another design, with some options changed."""
        return object.__new__(type(self))._assemble(design, **self._options | changes)

    def _with_response(self, y: np.ndarray) -> Self:
        """The same model for other values of the response, sharing everything else."""
        other = copy.copy(self)
        other.__dict__.pop("pymc", None)
        other._engine = self._engine.with_design(self._design.with_response(y))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "pymc"}

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._design.formula

    @property
    def weights(self) -> Weights | None:
        """The raw weights, in the order of the data's rows."""
        return self._design.weights

    @property
    def priors(self) -> Priors:
        """The prior of each parameter. Print it to read them."""
        return self._engine.priors

    @cached_property
    def pymc(self) -> Any:
        """The `pm.Model`, whose observed variable is `y`."""
        return self._engine.pymc()

    def fit(self, cov: str = "observed", *, method: str = "ml") -> Fit:
        """argmax log p(y | parameters), by PyTensor's optimiser on the model's graph.

        `cov` is "observed", for standard errors from the Hessian, "expected", for Fisher's
        information, or "robust" to heteroskedasticity. `method="map"` adds the log prior, and
        "least-squares" leaves out the Jacobian, which is inconsistent. `Multilevel` has further
        methods. Doubts are raised as `SpatialWarning`.
        """
        choose("method", method, self._engine.fit_methods, _NOT_HERE)
        choose("cov", cov, self._engine.covariances, _NOT_HERE)
        if method == "map" and cov != "observed":
            raise InputError(
                f'cov="{cov}" ignores the priors. Use cov="observed" with method="map".'
            )
        with blas_threads(len(self._design.y)):
            estimate = self._engine.fit(method, cov)
        if not estimate.converged:
            doubt = (
                "The optimiser did not converge, so do not trust these estimates. "
                "Simplify the model, or use sample()."
            )
            estimate = replace(estimate, doubts=(doubt, *estimate.doubts))
        for doubt in estimate.doubts:
            warn(doubt)
        return Fit(self, estimate, method, cov)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        random_seed: Any = None,
        progressbar: bool = True,
        method: str = "nuts",
        *,
        tune: int | None = None,
        target_accept: float | None = None,
    ) -> Any:
        """Draws from p(parameters | y), as an ArviZ DataTree.

        Its `log_likelihood` is each unit's density given all the others, so `arviz.loo` is
        leave-one-out. Divergences, R-hat above 1.01 and a small effective sample size are raised
        as `SpatialWarning`. `tune` and `target_accept` go to NUTS. `method="exact"` gives
        independent draws by numerical integration, for up to two spatial parameters.
        """
        choose("method", method, self._engine.sample_methods, _NOT_HERE)
        settings = Settings(draws, chains, random_seed, progressbar, tune, target_accept)
        with blas_threads(len(self._design.y)):
            posterior = self._engine.sample(method, settings)
        posterior["posterior"].attrs |= {"model": self._title, "kind": self._kind}
        return posterior

    def simulate(self, params: Any, draws: int = 1, random_seed: Any = None) -> pd.DataFrame:
        """New responses y ~ p(y | params): one row for each unit, one column for each draw.

        `params` is a fit, or a dict or Series with a value for every parameter, and all draws then
        share one factorisation. Given a posterior, each response takes one of its draws at random,
        at the cost of a factorisation each. The response in the data is not used.
        """
        if not isinstance(draws, Integral) or draws < 1:
            raise InputError(f"draws={draws!r} must be a whole number of at least 1.")
        rng = Settings(random_seed=random_seed).generator()
        if "posterior" in getattr(params, "children", ()):
            self._uncertainty(params)
            points = rng.choice(self._engine.draws(params), int(draws))
            values = np.vstack([self._engine.simulate(point, rng, 1) for point in points])
        else:
            values = self._engine.simulate(self._vector(params), rng, int(draws))
        return pd.DataFrame(values.T, index=self._design.ids).rename_axis(columns="draw")

    def _vector(self, params: Any) -> np.ndarray:
        """Parameters given by name, in the engine's order."""
        given, names = params.params if isinstance(params, Fit) else params, self._engine.names
        if not isinstance(given, Mapping | pd.Series) or set(given.keys()) != set(names):
            raise InputError(
                f"Give a fit of this model, or one value for each of {examples(names, most=20)}."
            )
        values = pd.to_numeric(
            pd.Series({name: given[name] for name in names}), errors="coerce"
        ).astype(float)
        variances = values.index.str.startswith("sigma2")
        if len(bad := values.index[~np.isfinite(values) | (variances & (values < 0))]):
            raise InputError(f"{examples(bad)} must be finite, and a variance cannot be negative.")
        return values.to_numpy()

    def _facts(self) -> list[tuple[str, str]]:
        """The lines that open a summary."""
        design = self._design
        units = f"{len(design.y):,}" + (
            f" ({len(design.dropped):,} dropped for missing values)" if len(design.dropped) else ""
        )
        facts = [
            ("Formula", design.formula),
            ("Units", units + (", with case weights" if (design.case_weights != 1).any() else "")),
        ]
        if design.lagged:
            facts.insert(1, ("Durbin terms", ", ".join(design.names[-len(design.lagged) :])))
        if design.weights is not None:
            text = f'{design.weights.sparse.nnz:,} links, scale "{design.scale}"'
            if len(islands := design.weights.islands):
                text += (
                    f"; {len(islands):,} without neighbours (islands): "
                    f"{examples(islands, len(islands))}"
                )
            facts.append(("Weights", text))
        return facts

    def __repr__(self) -> str:
        return "\n".join([self._title, *(f"  {label}: {text}" for label, text in self._facts())])
