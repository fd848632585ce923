"""From a user's new rows to the units on which a multilevel prediction is made."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError
from bayespar._inference.multilevel.prediction import Scene
from bayespar._models.scenes import Rows, joint_weights, row_precisions
from bayespar._structures.multilevel.links import cut, inverse_distance
from bayespar._structures.multilevel.process import SPATIAL, Process, group_places, make_errors
from bayespar._weights import Weights, as_points
from bayespar._weights.ids import show


def fitted_scene(process: Process) -> Scene:
    """The fitted units, and then each of them again as a new unit without links."""
    design, effects = process.design, process.effects
    codes = [tier.codes for tier in effects.tiers]
    if process.field is not None:
        codes[-1] = process.places[codes[-1]]
    arrays = design.x, design.offset, effects.z, effects.cells, design.case_weights, *codes
    x, offset, z, cells, precisions, *codes = (np.concatenate([a, a]) for a in arrays)
    return Scene(x, offset, z, codes, cells, precisions, None)


def _links(
    process: Process, rows: Rows, frame: pd.DataFrame, cells: np.ndarray, seen: np.ndarray
) -> tuple[pd.DataFrame | None, Weights | None]:
    """A table of all the units and their weights, or no table if the new ones have no links."""
    design, options = process.design, process.options
    placed = [name for name in (*(options["coords"] or ()), options["order"]) if name in frame]
    located = options["coords"] and set(options["coords"]) <= set(placed)
    if rows.weights is None and not (located or options["order"] in placed):
        return None, None
    if rows.weights is not None and (seen >= 0).any():
        raise InputError(
            f"weights= is for new units, but {show(frame.index[seen >= 0])} were fitted. Give new "
            "units ids of their own, or leave weights= out."
        )
    if frame[placed].isna().any(axis=None):
        raise InputError(
            f"Some of {', '.join(placed)} are missing. Fill them in, or drop the column."
        )
    both = pd.concat([design.frame[placed], frame[placed]])
    if rows.weights is not None:
        if design.weights is None:
            raise InputError("This model was built without weights. Leave weights= out.")
        return both, cut(
            joint_weights(rows.weights, "weights", design.weights, design, both.index), cells
        )
    if both.assign(_cell=cells).duplicated().any():
        raise InputError(
            f"Some rows have the same {', '.join(placed)} as another unit of their group. Leave "
            "data out to predict the fitted units, or drop those columns for units without links."
        )
    both = both if both.index.is_unique else both.reset_index(drop=True)
    if not located:
        return both, None
    return both, inverse_distance(as_points(both[options["coords"]], options["geographic"]), cells)


def new_scene(process: Process, rows: Rows, kind: str) -> tuple[Scene, pd.Index]:
    """The fitted units and then these rows, and the ids to report."""
    design, effects, options = process.design, process.effects, process.options
    frame, seen = design.read_rows(rows.data, rows.id)
    x, offset = design.encode(frame)
    codes: list[Any] = []
    for tier in effects.tiers:
        labels = tier.terms[0].grouping.term.labels_like(design.frame, frame)
        found = tier.labels.astype(object).get_indexer(labels)
        found[found < 0] = len(tier.members) + labels[found < 0].factorize()[0]
        codes.append(np.append(tier.codes, found))
    cells = codes[0]
    for inner, outer in pairwise(codes):
        if len(np.unique(inner * len(outer) + outer)) > inner.max() + 1:
            raise InputError("The new rows put one group inside two others. Correct their labels.")
    if process.field is not None:
        places = group_places(process.field.weights, labels.unique().infer_objects())
        added = places[labels.unique().get_indexer(labels)]
        codes[-1] = np.append(process.places[effects.tiers[-1].codes], added)

    noisy = kind == "conditional"
    precisions = np.append(design.case_weights, row_precisions(design, rows, noisy))
    linked = noisy and options["errors"] != "iid"
    both, weights = (
        _links(process, rows, frame, cells, seen) if linked or design.lagged else (None, None)
    )
    if weights is None and (design.lagged or (noisy and process.errors.lagged)):
        raise InputError(
            "This model's mean depends on the neighbours. Pass weights= over the old and the new "
            "units together."
        )
    errors = None
    if linked and both is not None and (options["errors"] in SPATIAL or options["order"] in both):
        plain = dict(options) | {"per_group": ()}
        errors = make_errors(plain, cells, both, weights, design.scale, precisions)
    x = design.with_lags(np.vstack([design.unlagged, x]), weights)
    z = np.hstack([term.grouping.encode(frame) @ term.change for term in effects.terms])
    z, offset = np.vstack([effects.z, z]), np.append(design.offset, offset)
    return Scene(x, offset, z, codes, cells, precisions, errors), frame.index
