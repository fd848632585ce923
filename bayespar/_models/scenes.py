"""From a user's new or changed rows to the units on which a prediction is made."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespar._columns import as_table
from bayespar._design import Design
from bayespar._design.design import read_case_weights
from bayespar._errors import InputError
from bayespar._inference.impacts import lag_alone
from bayespar._inference.predictors import Scene
from bayespar._structures import Dependence, Structure
from bayespar._weights import Points, Weights, align, as_points, as_weights, locate
from bayespar._weights.ids import is_row_numbers, match, show
from bayespar._weights.points import geometry_of


@dataclass(frozen=True, eq=False)
class Rows:
    """A table of units, with the arguments of `predict` that describe them."""

    data: pd.DataFrame
    id: str | None = None
    weights: Any = None
    error_weights: Any = None
    coords: Any = None
    case_weights: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", as_table(self.data))


def whole_scene(model: Any) -> Scene:
    """The units that were fitted, as they are."""
    design = model._design
    columns = np.column_stack([design.x, design.offset])
    return Scene(model._engine.dependence, columns, design.y, np.arange(len(design.y)))


def places(model: Any, coords: Any, ids: pd.Index) -> tuple[Points, Any] | None:
    """The points of these units and their shapes, if any, from `coords` or else from the model."""
    if coords is None and model is not None:
        frame = model._design.frame
        coords = model._options.get("points") if geometry_of(frame) is None else frame
    if coords is None:
        return None
    if isinstance(coords, tuple | list) and all(isinstance(name, str) for name in coords):
        raise InputError(
            f"The table is not at hand here, so pass the columns: coords=data[{list(coords)}]."
        )
    points, shapes = as_points(coords), geometry_of(coords)
    if points.ids is not None:
        # A model built with id= has left the index of the user's table behind.
        named = shapes is not None and ids.name in getattr(coords, "columns", ())
        rows = locate(pd.Index(coords[ids.name]) if named else points.ids, ids)
    elif len(points.xy) == len(ids):
        rows = np.arange(len(ids))
    else:
        raise InputError(
            f"coords has {len(points.xy):,} points for {len(ids):,} units. Give one for each."
        )
    own = None if shapes is None else shapes.iloc[rows]
    return Points(points.xy[rows], ids, points.geographic), own


def _encode(design: Design, frame: pd.DataFrame) -> np.ndarray:
    return np.column_stack(design.encode(frame))


def _with_lags(design: Design, plain: np.ndarray, weights: Weights | None) -> np.ndarray:
    """[X, WX, offset] from [X, offset]."""
    return np.column_stack([design.with_lags(plain[:, :-1], weights), plain[:, -1]])


def changed_scene(model: Any, rows: Rows) -> Scene:
    """The fitted units, with the differences that these rows make to their columns."""
    design = model._design
    frame, at = design.read_rows(rows.data, rows.id)
    ids = frame.index
    if (at < 0).any():
        raise InputError(
            f'kind="change" is for fitted units, and {show(ids[at < 0])} are not among them. '
            "Give the changed rows under their own ids."
        )
    before = design.frame.iloc[at].set_axis(ids)
    if not rows.data.columns.isin(before.columns).any():
        raise InputError(
            f"The data have none of the model's columns. Give some of {show(before.columns)}."
        )
    after = before.assign(**{name: frame[name] for name in before if name in frame})
    plain = np.zeros((len(design.y), design.unlagged.shape[1] + 1))
    plain[at] = _encode(design, after) - np.column_stack([design.unlagged, design.offset])[at]
    columns = _with_lags(design, plain, design.weights)
    return Scene(lag_alone(model._engine)[0], columns, design.y, np.arange(len(design.y)))


def row_precisions(design: Design, rows: Rows, needed: bool) -> np.ndarray:
    if rows.case_weights is None and needed and (design.case_weights != 1).any():
        raise InputError(
            "The model has case weights, so the new units need them too. Pass case_weights=, as "
            "a column of the data or an array."
        )
    values = read_case_weights(rows.data, rows.case_weights)
    if not np.isfinite(values).all():
        raise InputError("Some of case_weights are missing. Give a positive number for each row.")
    return values


def _same_links(given: Weights, fitted: Weights) -> bool:
    return given.n == fitted.n and not (align(given, fitted.ids).sparse != fitted.sparse).nnz


def joint_weights(given: Any, name: str, fitted: Weights, design: Design, ids: pd.Index) -> Weights:
    """Weights over the fitted units and then the new ones."""
    if given is None:
        raise InputError(
            f"The units {show(ids[fitted.n :])} are new, so their neighbours are needed. Pass "
            f"{name}= over the old and the new units together."
        )
    weights = as_weights(given)
    if weights.positional:
        # Rows held out of one matrix keep their row numbers, and the old links prove it.
        if weights.n == len(ids) and is_row_numbers(ids):
            numbered = weights.subset(ids)
            if not (numbered.sparse[: fitted.n, : fitted.n] != fitted.sparse).nnz:
                return numbered
    elif len(design.dropped):
        idle = match(weights.ids, design.dropped[match(ids, design.dropped) < 0])
        weights = weights.subset(weights.ids.delete(idle[idle >= 0]))
    return align(weights, ids)


def _joint_points(model: Any, rows: Rows, ids: pd.Index, new: pd.Index) -> Points:
    from bayespar._models.lattice import unit_points

    old, data = model._options["points"], rows.data
    coords = model._options["coords"] if rows.coords is None else rows.coords
    shapes = geometry_of(model._design.frame)
    own = shapes is not None and np.array_equal(as_points(shapes, old.geographic).xy, old.xy)
    if coords is None and not own:
        raise InputError("The new units' places are needed. Pass coords=, as for the model.")
    if coords is None and shapes.crs is not None and getattr(data, "crs", None) is not None:
        data = data.to_crs(shapes.crs)
    added = unit_points(coords, old.geographic, data, ids, new)
    return Points(np.vstack([old.xy, added.xy]), old.ids.append(new), old.geographic)


def _joint_dependence(model: Any, joint: Design, rows: Rows, ids: pd.Index) -> Dependence:
    design, options = model._design, model._options | {"logdet": "auto"}
    if (fitted := options.get("error_weights")) is not None:
        options["error_weights"] = joint_weights(
            rows.error_weights, "error_weights", fitted, design, joint.ids
        )
    if options.get("points") is not None:
        options["points"] = _joint_points(model, rows, ids, joint.ids[len(design.y) :])
    return type(model)._dependence(joint, options)


def scene_of(model: Any, rows: Rows, kind: str) -> tuple[Scene, pd.Index]:
    """The fitted units with these rows added or put in their place, and the ids to report."""
    design, dependence = model._design, model._engine.dependence
    for name, option in (("error_weights", "error_weights"), ("coords", "points")):
        if getattr(rows, name) is not None and model._options.get(option) is None:
            raise InputError(f"This model was built without {name}. Leave {name}= out.")
    frame, at = design.read_rows(rows.data, rows.id)
    ids, given, new = frame.index, _encode(design, frame), at < 0
    noisy = kind not in ("trend", "mean")
    spatial = dependence.size if noisy else kind == "mean" and dependence.lag is not None
    if not (spatial or design.lagged):
        alone = Dependence(Structure(row_precisions(design, rows, noisy)))
        y = np.full(len(ids), 0.0 if kind == "fitted" else np.nan)
        return Scene(alone, given, y, np.arange(len(ids))), ids
    plain = np.column_stack([design.unlagged, design.offset])
    changed = ~np.isclose(given[~new], plain[at[~new]], rtol=1e-9, atol=1e-12).all(axis=1)
    if changed.any() and dependence.size and kind in ("conditional", "fitted"):
        raise InputError(
            f"The units {show(ids[~new][changed])} were fitted, with other values of the terms. "
            'For the effect of changing them use kind="change" or kind="mean". If they are new '
            "units, give them ids of their own."
        )
    plain[at[~new]] = given[~new]
    if not new.any():
        if rows.weights is not None and not _same_links(as_weights(rows.weights), design.weights):
            raise InputError(
                "weights= is for new units, but every id in the data was fitted. Give new units "
                "ids of their own, or leave weights= out."
            )
        columns = _with_lags(design, plain, design.weights)
        return Scene(dependence, columns, design.y, at), ids
    if kind == "fitted":
        raise InputError(
            'kind="fitted" uses the responses of all neighbours, which new units lack. Use '
            'kind="conditional".'
        )
    every = design.ids.append(ids[new])
    joint = replace(
        design,
        y=np.append(design.y, np.full(new.sum(), np.nan)),
        case_weights=np.append(design.case_weights, row_precisions(design, rows, noisy)[new]),
        frame=pd.DataFrame(index=every),
        weights=joint_weights(rows.weights, "weights", design.weights, design, every),
    )
    columns = _with_lags(design, np.vstack([plain, given[new]]), joint.weights)
    wider = _joint_dependence(model, joint, rows, ids)
    return Scene(wider, columns, joint.y, np.arange(len(design.y), len(every))), ids[new]
