"""New rows of a panel, or of a model with absorbed effects, joined to the fitted ones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayespar._analysis.new_rows import (
    NewRows,
    joint_design,
    joint_options,
    linked,
    on_the_map,
    row_precisions,
)
from bayespar._design.panel import Panel, in_order, stack
from bayespar._errors import InputError, examples
from bayespar._spec.spec import Spec
from bayespar._weights import Points, Stacked, Weights, as_weights
from bayespar._weights.ids import match, show
from bayespar._weights.named import Named, parts_like


def with_new_rows(
    spec: Spec, rows: NewRows, frame: pd.DataFrame, new: np.ndarray, noisy: bool
) -> Spec:
    """The model of the fitted rows and then those of `frame` that are `new`, with no response."""
    design, added = spec.design, frame[new]
    added = _with_fitted_levels(spec, added)
    joint = joint_design(spec, added, row_precisions(design, rows, noisy)[new])
    options = joint_options(spec)
    if (panel := design.panel) is None:
        if design.weights is None and design.durbin_weights is None:
            return linked(joint, None, options)
        return on_the_map(spec, joint, rows, frame.index)
    if len(old := added.index[added.index.get_level_values(1).isin(panel.periods)]):
        raise InputError(
            f"{show(old)} are new in a period that was fitted, so they change its neighbours. Fit "
            'with those rows, a missing response and missing="integrate".'
        )
    wider = joint_panel(panel, added.index)
    joint = replace(joint, panel=wider, frame=joint.frame.set_axis(wider.pairs))
    weights = None
    if design.weights is not None:
        weights = _later(design.weights, panel, wider, rows.weights or panel.weights, "weights")
    elif rows.weights is not None:
        raise InputError("This model's rows have no weights. Leave weights= out.")
    if (own := options.error_weights) is not None:
        others = _later(own, panel, wider, rows.error_weights, "error_weights")
        options = replace(options, error_weights=others)
    if (own := design.durbin_weights) is not None:
        others = _later(own, panel, wider, rows.durbin_weights, "durbin_weights")
        joint = replace(joint, durbin_weights=others)
    if options.points is not None:
        options = replace(options, points=_places(options.points, panel, wider))
    return linked(joint, weights, options)


def _with_fitted_levels(spec: Spec, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with each absorbed column as it was spelt. A new level has no known effect."""
    panel = spec.design.panel
    for own in spec.absorbed.classes if spec.absorbed else ():
        in_index = panel is not None and own.name in frame.index.names
        if not in_index and own.name not in frame:
            raise InputError(f"The data have no column {own.name}. Add it.")
        codes, levels = in_order(
            frame.index.get_level_values(own.name) if in_index else frame[own.name], own.name
        )
        at = match(*(pd.Index(np.asarray(each)) for each in (own.levels, levels)))
        if len(lost := levels[at < 0]):
            raise InputError(
                f"{own.name} has a fixed effect for each level, and nothing is known of those of "
                f"{examples(lost, len(lost))}. Use a trend for later periods, and random effects "
                "for new units or groups."
            )
        frame = frame.assign(**{own.name: own.levels[at[codes]]})
    return frame


def joint_panel(panel: Panel, pairs: pd.MultiIndex) -> Panel:
    """The fitted rows, and then these."""
    each = []
    for j, (levels, codes) in enumerate(
        [(panel.units, panel.unit_codes), (panel.periods, panel.period_codes)]
    ):
        values = pairs.get_level_values(j)
        if getattr(levels.dtype, "ordered", False) and values.isin(levels.categories).all():
            values = values.astype(levels.dtype)
        each.append(in_order(levels[codes].append(values).rename(levels.name), str(levels.name)))
    (unit_codes, units), (period_codes, periods) = each
    return Panel(units, periods, unit_codes, period_codes)


def _later(fitted: Weights, panel: Panel, wider: Panel, given: object, name: str) -> Weights:
    """Each fitted period keeps its weights, and each new one has those `given`, or the same."""
    if isinstance(fitted, Named):
        parts = parts_like(fitted, given, name) if given is not None else {}
        each_part = fitted.parts.items()
        return Named({k: _later(own, panel, wider, parts.get(k), name) for k, own in each_part})
    assert isinstance(fitted, Stacked)
    if (given := fitted.single if given is None and name != "weights" else given) is None:
        raise InputError(f"The weights change by period. Pass the new periods' as {name}=.")
    weights, each = as_weights(given), list[Weights | None]()
    for at, period, rows in zip(
        panel.periods.get_indexer(wider.periods), wider.periods, wider.places, strict=True
    ):
        each.append(weights if at < 0 else fitted.blocks[fitted.which[at]])
        if at < 0 and len(rows) < weights.n:
            raise InputError(
                f"Period {period} has rows for {len(rows):,} of the {weights.n:,} units, and each "
                f"depends on its neighbours. Give all, or pass {name}= of those that will exist."
            )
    return stack(each, wider, "raise")


def _places(points: Points, panel: Panel, wider: Panel) -> Points:
    if len(lost := wider.units[(at := panel.units.get_indexer(wider.units)) < 0]):
        raise InputError(f"A DCAR needs the places of {show(lost)}. Fit it with those units.")
    xy = np.empty((len(panel.units), 2))
    xy[panel.unit_codes] = points.xy
    return Points(xy[at[wider.unit_codes]], wider.pairs, points.geographic)
