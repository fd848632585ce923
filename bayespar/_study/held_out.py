"""Predictions for some of a model's units, from a fit that never saw their responses."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespar._inference.lattice import LatticeEngine
from bayespar._inference.multilevel.engine import MultilevelEngine
from bayespar._inference.predictors import predict
from bayespar._models.scenes import whole_scene
from bayespar._structures.multilevel.process import SERIES
from bayespar._weights import Points

_ROW = "(row)"


def held_out(model: Any, hidden: np.ndarray, alpha: float) -> pd.DataFrame:
    """`mean`, `sd`, `lower`, `upper` and the response's `log_density`, for the masked units."""
    engine, y = model._engine, model._design.y
    if not isinstance(engine, LatticeEngine | MultilevelEngine):
        from bayespar._inference.latent import prediction

        # A latent field needs no cutting: a unit without a response keeps its place.
        blind, units = model._with_response(np.where(hidden, np.nan, y)), np.flatnonzero(hidden)
        units = units[~np.isnan(y[units])]
        return prediction.held_out(blind._engine, blind.fit(), units, y[units], alpha)
    table = (_lattice if isinstance(engine, LatticeEngine) else _multilevel)(model, hidden, alpha)
    z = (y[hidden] - table["mean"]) / table["sd"]
    return table.assign(log_density=-0.5 * (np.log(2 * np.pi * table["sd"] ** 2) + z**2))


def _lattice(model: Any, hidden: np.ndarray, alpha: float) -> pd.DataFrame:
    design, changes = model._design.subset(~hidden), {}
    if (others := model._options.get("error_weights")) is not None:
        changes["error_weights"] = others.subset(design.ids)
    if (points := model._options.get("points")) is not None:
        changes["points"] = Points(points.xy[~hidden], design.ids, points.geographic)
    smaller, scene = model._remade(design, **changes), whole_scene(model)
    scene = replace(scene, y=np.where(hidden, np.nan, scene.y), rows=np.flatnonzero(hidden))
    known = smaller._uncertainty(smaller.fit(), small_sample=True)
    table = predict(smaller._engine, scene, known, "conditional", alpha)
    return table.set_axis(model._design.ids[hidden])


def _multilevel(model: Any, hidden: np.ndarray, alpha: float) -> pd.DataFrame:
    design, order = model._design, model._options["order"]
    if model._options["errors"] in SERIES and order is None:
        # The hidden rows need the places in their series that the table's order gave them.
        order = _ROW
        design = replace(design, frame=design.frame.assign(**{order: range(len(hidden))}))
    fit = model._remade(design.subset(~hidden), order=order).fit()
    rows, precisions = design.frame[hidden], design.case_weights[hidden]
    return fit.predict(rows, design.weights, alpha=alpha, case_weights=precisions)
