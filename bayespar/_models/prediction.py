"""Impacts and prediction, as methods of every model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError, choose
from bayespar._inference.engine import Engine
from bayespar._inference.impacts import impacts, lag_alone
from bayespar._inference.lattice import LatticeEngine
from bayespar._inference.predictors import KINDS, predict
from bayespar._inference.uncertainty import Estimated, Sampled, Uncertainty
from bayespar._models.scenes import Rows, changed_scene, scene_of, whole_scene
from bayespar._results.fit import Fit, normal_quantile
from bayespar._threads import blas_threads


class PredictionMethods:
    """Questions about a model's response."""

    _engine: Engine
    _title: str
    _kind: Any
    _vector: Callable[[Any], np.ndarray]

    def _uncertainty(self, result: Any, small_sample: bool = False) -> Uncertainty:
        """What a fit, a posterior or given values say of this model's parameters."""
        engine = self._engine
        if isinstance(result, Mapping | pd.Series) and not hasattr(result, "children"):
            params = self._vector(result)
            if isinstance(engine, LatticeEngine):
                engine.dependence.require_admissible(engine.split(params)[1])
            else:
                region, place = lag_alone(engine)
                region.require_admissible(params[place])
            return Estimated(params)
        if isinstance(result, Fit):
            if result.model._kind == self._kind and result._engine.names == engine.names:
                freedom = result.nobs, max(result.nobs - len(engine.names) + 1, 1)
                estimate = result._estimate
                return Estimated(estimate.params, estimate.cov, freedom if small_sample else None)
        elif "posterior" in getattr(result, "children", ()):
            group = result["posterior"]
            terms = tuple(group.coords["term"].to_numpy()) if "term" in group.coords else ()
            labels = group.attrs.get("model", self._title), group.attrs.get("kind", self._kind)
            if (*labels, terms) == (self._title, self._kind, engine.design.names):
                draws = engine.draws(result)
                if draws.shape[1] == len(engine.names):
                    return Sampled(draws)
        else:
            raise InputError(
                f"The result is a {type(result).__name__}. Give what fit() or sample() returned, "
                "or a dict with a value for every parameter."
            )
        raise InputError("The result is of another model. Give a fit or a posterior of this one.")

    def impacts(self, result: Any, alpha: float = 0.05, per_unit: bool = False) -> pd.DataFrame:
        """S = (I - rho W)^-1 (beta I + gamma W): the derivatives of E[y] in each term.

        `direct` is the mean of the diagonal of S, `total` its mean row sum, and `indirect` their
        difference. Each has columns such as `total_sd`, `total_lower` and `total_upper`, for an
        interval that misses with probability `alpha`. `result` is a fit, a posterior, or a dict
        of parameters. With `per_unit` the rows are (term, unit), and `emitted` is what a change
        at that unit does to all the others. With a count family, these are on the link's scale.
        """
        normal_quantile(alpha)
        with blas_threads(len(self._engine.design.y)):
            return impacts(self._engine, self._uncertainty(result), alpha, bool(per_unit))

    def group_effects(self, result: Any, alpha: float = 0.05) -> pd.DataFrame:
        """p(b | y): a table of `mean`, `sd`, `lower` and `upper` by grouping, group and effect.

        For a fit or a posterior it includes the uncertainty of the parameters; a fit of counts
        includes only that of the coefficients. A dict or Series, such as `fit.params`, is taken
        as known. With a count family, the effects are on the link's scale.
        """
        normal_quantile(alpha)
        if not self._engine.design.groups:
            raise InputError("The formula has no group effects. Add one, such as (1 | group).")
        return self._engine.group_effects(result, self._uncertainty(result), alpha)

    def predict(
        self,
        result: Any,
        data: pd.DataFrame | None = None,
        weights: Any = None,
        *,
        kind: str | None = None,
        alpha: float = 0.05,
        id: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """p(y_i | the other observed units): a table by id of `mean`, `sd`, `lower` and `upper`.

        The intervals miss with probability `alpha`, and include the uncertainty of the
        parameters. For fitted units, `.attrs["mspe"]` is the mean squared error of prediction.

        Parameters
        ----------
        result
            A fit, a posterior, or a dict of parameters, which are then taken as known.
        data
            New units, or fitted units with changed terms. The default is the fitted units.
        weights
            For new units: the links of the old and the new units together, matched by id.
        kind
            "conditional", the default, is the best predictor above. "fitted" is the fit's
            `fittedvalues`, and "marginal" is y with no response observed. "mean" is E[y],
            "trend" is offset + X beta, and "change" is E[y] under `data` less E[y] as fitted;
            the intervals of these three leave out the noise.
        id
            The column of `data` that holds the ids. The default is the model's own, or the index.
        options
            `error_weights`, `coords` and `case_weights` for new units, where the model has them.
        """
        engine, design = self._engine, self._engine.design
        normal_quantile(alpha)
        if not isinstance(engine, LatticeEngine) and kind != "change":
            self._uncertainty(result)
            given = {"weights": weights, "kind": kind}
            options |= {name: value for name, value in given.items() if value is not None}
            return engine.predict(result, data, alpha=alpha, id=id, **options)
        kind = "conditional" if kind is None else kind
        choose("kind", kind, KINDS)
        for name in options:
            choose("option", name, ("error_weights", "coords", "case_weights"))
        if (data is None or kind == "change") and (options or weights is not None):
            name = next(iter(options), "weights")
            raise InputError(
                f"{name}= describes new units. Pass their rows as data, or leave it out."
            )
        known = self._uncertainty(result, small_sample=kind != "change")
        if data is None:
            if kind == "change":
                raise InputError('kind="change" needs the changed rows. Pass them as data.')
            scene, ids = whole_scene(self), design.ids
        elif kind == "change":
            scene, ids = changed_scene(self, Rows(data, id)), design.ids
        else:
            scene, ids = scene_of(self, Rows(data, id, weights, **options), kind)
        with blas_threads(len(scene.y)):
            table = predict(engine, scene, known, kind, alpha).set_axis(ids)
        if data is None:
            table.attrs["mspe"] = float(np.mean((design.y - table["mean"].to_numpy()) ** 2))
        return table
