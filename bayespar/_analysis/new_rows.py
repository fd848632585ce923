"""From a user's new rows to the model of the fitted and the new ones together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespar._columns import as_table
from bayespar._design import Design, Grouping
from bayespar._design.calls import term_columns
from bayespar._design.places import unit_points
from bayespar._design.rows import read_case_weights
from bayespar._errors import InputError
from bayespar._precision.links import cut, inverse_distance
from bayespar._spec.errors import innermost
from bayespar._spec.options import SERIES, Options
from bayespar._spec.spec import Spec
from bayespar._weights import Points, Weights, align, as_points, as_weights
from bayespar._weights.ids import is_row_numbers, match, show
from bayespar._weights.named import Named, parts_like
from bayespar._weights.points import geometry_of


@dataclass(frozen=True, eq=False)
class NewRows:
    """A table of units, with the arguments of `predict` that describe them."""

    data: pd.DataFrame
    id: str | None = None
    weights: Any = None
    error_weights: Any = None
    coords: Any = None
    case_weights: Any = None
    durbin_weights: object = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", as_table(self.data))


def row_precisions(design: Design, rows: NewRows, needed: bool) -> np.ndarray:
    if rows.case_weights is None and needed and (design.case_weights != 1).any():
        raise InputError(
            "The model has case weights, so the new units need them too. Pass case_weights=, as "
            "a column of the data or an array."
        )
    values = read_case_weights(rows.data, rows.case_weights)
    if not np.isfinite(values).all():
        raise InputError("Some of case_weights are missing. Give a positive number for each row.")
    return values


def joint_weights(
    given: object, name: str, fitted: Weights, design: Design, ids: pd.Index
) -> Weights:
    """Weights over the fitted units and then the new ones."""
    if given is None:
        raise InputError(
            f"The units {show(ids[fitted.n :])} are new, so their neighbours are needed. Pass "
            f"{name}= over the old and the new units together."
        )
    if isinstance(fitted, Named):
        parts, each = parts_like(fitted, given, name), fitted.parts.items()
        return Named({k: joint_weights(parts[k], name, own, design, ids) for k, own in each})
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


def _joint_grouping(grouping: Grouping, fitted: pd.DataFrame, frame: pd.DataFrame) -> Grouping:
    """The fitted groups keep their numbers."""
    labels = grouping.term.labels_like(fitted, frame)
    codes = grouping.levels.astype(object).get_indexer(labels)
    more, new = labels[codes < 0].factorize()
    codes[codes < 0] = len(grouping.levels) + more
    levels = grouping.levels.append(new.infer_objects()) if len(new) else grouping.levels
    z = np.vstack([grouping.z, grouping.encode(frame)])
    return replace(grouping, codes=np.append(grouping.codes, codes), levels=levels, z=z)


def _joint_frame(
    design: Design, frame: pd.DataFrame, absorb: Sequence[str], optional: list[str]
) -> pd.DataFrame:
    """The columns that place a row in a term, and those of `optional` that the new rows have."""
    needed = [*term_columns(design.formula), *absorb]
    if absent := [name for name in needed if name not in frame]:
        raise InputError(f"The data have no column {show(pd.Index(absent))}. Add it.")
    names = list(dict.fromkeys([*needed, *(name for name in optional if name in frame)]))
    old, new = (pd.DataFrame(table[names]) for table in (design.frame, frame))
    for name in names:
        if getattr(old[name].dtype, "ordered", False):
            new[name] = (
                new[name]
                .astype(object)
                .where(new[name].isin(old[name].cat.categories))
                .astype(old[name].dtype)
            )
    if new.isna().any(axis=None):
        raise InputError(
            f"Some of {', '.join(names)} are missing, or are categories that were not fitted. "
            "Fill them in."
        )
    both = pd.concat([old, new])
    return both if both.index.is_unique else both.reset_index(drop=True)


def joint_design(spec: Spec, frame: pd.DataFrame, case_weights: np.ndarray) -> Design:
    """The fitted rows and then these, which have no response. Nothing is linked or lagged yet."""
    design, options = spec.design, spec.options
    x, offset = design.encode(frame, spec.family is not None and spec.family.link == "log")
    optional = [*(options.coords or ()), *filter(None, [options.order])] if spec.groups else []
    return replace(
        design,
        y=np.append(design.y, np.full(len(frame), np.nan)),
        x=np.vstack([design.unlagged, x]),
        offset=np.append(design.offset, offset),
        case_weights=np.append(design.case_weights, case_weights),
        frame=_joint_frame(design, frame, options.absorb, optional),
        weights=None,
        groups=tuple(_joint_grouping(grouping, design.frame, frame) for grouping in design.groups),
    )


def joint_options(spec: Spec) -> Options:
    """Those under which the new rows leave the terms' scales, knots and constraints as fitted."""
    return replace(spec.options, fitted_rows=len(spec.design.y), censored=None)


def linked(joint: Design, weights: Weights | None, options: Options) -> Spec:
    joint = replace(joint, weights=weights, x=joint.with_lags(joint.x, weights))
    return Spec.of(joint, replace(options, logdet="auto"))


def _joint_points(spec: Spec, rows: NewRows, ids: pd.Index, new: pd.Index) -> Points:
    old, data = spec.options.points, rows.data
    assert old is not None and old.ids is not None
    coords = spec.options.coords if rows.coords is None else rows.coords
    shapes = geometry_of(spec.design.frame)
    own = shapes is not None and np.array_equal(as_points(shapes, old.geographic).xy, old.xy)
    if coords is None and not own:
        raise InputError("The new units' places are needed. Pass coords=, as for the model.")
    if coords is None and shapes.crs is not None and getattr(data, "crs", None) is not None:
        data = data.to_crs(shapes.crs)
    added = unit_points(coords, old.geographic, data, ids, new)
    return Points(np.vstack([old.xy, added.xy]), old.ids.append(new), old.geographic)


def on_the_map(spec: Spec, joint: Design, rows: NewRows, ids: pd.Index) -> Spec:
    """The joint model where the links run over the whole map. `ids` are those of all the `rows`."""
    design, options = spec.design, joint_options(spec)
    weights, durbin = (
        own and joint_weights(getattr(rows, name), name, own, design, joint.ids)
        for name in ("weights", "durbin_weights")
        for own in [getattr(design, name)]
    )
    joint = replace(joint, durbin_weights=durbin)
    if (fitted := options.error_weights) is not None:
        others = joint_weights(rows.error_weights, "error_weights", fitted, design, joint.ids)
        options = replace(options, error_weights=others)
    if options.points is not None:
        options = replace(
            options, points=_joint_points(spec, rows, ids, joint.ids[len(design.y) :])
        )
    return linked(joint, weights, options)


def joint_groups(spec: Spec, joint: Design) -> tuple[np.ndarray, pd.Index]:
    """The innermost groups of the fitted and the new rows."""
    if (groups := innermost(joint.groups)) is None:
        raise InputError("The new rows put one group inside two others. Correct their labels.")
    return groups


def within_groups(spec: Spec, joint: Design, rows: NewRows, fitted: pd.Index) -> Spec | None:
    """The joint model where links keep within groups, or None if the new rows have no links.

    `fitted` are the ids among the new rows' that the model has already.
    """
    design, options, groups = spec.design, joint_options(spec), joint_groups(spec, joint)[0]
    placed = [str(n) for n in (*(options.coords or ()), options.order) if n in joint.frame]
    if options.errors in SERIES and options.order not in placed:
        # Such rows can have lagged terms, but no place in a series.
        options = replace(options, errors="iid", per_group=())
    if rows.weights is not None:
        if len(fitted):
            raise InputError(
                f"weights= is for new units, but {show(fitted)} were fitted. Give new units ids "
                "of their own, or leave weights= out."
            )
        if design.weights is None:
            raise InputError("This model was built without weights. Leave weights= out.")
        weights = cut(
            joint_weights(rows.weights, "weights", design.weights, design, joint.ids), groups
        )
        return linked(joint, weights, options)
    located = bool(options.coords) and set(options.coords or ()) <= set(placed)
    if not located and (design.lagged or options.order not in placed):
        return None
    if joint.frame[placed].assign(_group=groups).duplicated().any():
        raise InputError(
            f"Some rows have the same {', '.join(placed)} as another unit of their group. Leave "
            "data out to predict the fitted units, or drop those columns for units without links."
        )
    if not located:
        return linked(joint, None, options)
    points = as_points(joint.frame[options.coords], options.geographic)
    return linked(joint, inverse_distance(points, groups), options)


def carried_over(source: Spec, target: Spec) -> np.ndarray:
    """M, such that `params @ M` are the target's. A new group takes the others' mean."""
    found, places = np.zeros((len(source.names), len(target.names))), pd.Index(source.names)
    for parameter in target.parameters:
        at = np.arange(len(target.names))[target.places[parameter.name]]
        known, block = places.get_indexer(parameter.names), source.places[parameter.name]
        found[known[known >= 0], at[known >= 0]] = 1
        found[block, at[known < 0]] = 1 / max(block.stop - block.start, 1)
    return found
