"""From a user's new or changed rows to the units on which a lattice prediction is made."""

import numpy as np
import pandas as pd

from bayespar._analysis.multiplier import lag_alone
from bayespar._analysis.new_rows import NewRows, joint_design, on_the_map, row_precisions
from bayespar._analysis.predictors import LatticeRows
from bayespar._design import Design
from bayespar._errors import InputError
from bayespar._precision import Dependence, Precision
from bayespar._spec.spec import Spec
from bayespar._weights import Weights, align, as_weights
from bayespar._weights.ids import show
from bayespar._weights.named import Named


def _encode(design: Design, frame: pd.DataFrame) -> np.ndarray:
    return np.column_stack(design.encode(frame))


def _with_lags(design: Design, plain: np.ndarray, weights: Weights | None) -> np.ndarray:
    """[X, WX, offset] from [X, offset]."""
    return np.column_stack([design.with_lags(plain[:, :-1], weights), plain[:, -1]])


def changed_rows(spec: Spec, rows: NewRows) -> LatticeRows:
    """The fitted units, with the differences that these rows make to their columns."""
    design = spec.design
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
    return LatticeRows(lag_alone(spec)[0], columns, design.y, np.arange(len(design.y)))


def _same_links(given: object, fitted: Weights | None) -> bool:
    if fitted is None or isinstance(fitted, Named):
        return False
    given = as_weights(given)
    return given.n == fitted.n and not (align(given, fitted.ids).sparse != fitted.sparse).nnz


def changed_terms(design: Design, frame: pd.DataFrame, at: np.ndarray) -> pd.Index:
    """The ids of the rows that were fitted, at `at`, with other values of the terms."""
    old = at >= 0
    plain = np.column_stack([design.unlagged, design.offset])[at[old]]
    return frame.index[old][
        ~np.isclose(_encode(design, frame)[old], plain, 1e-9, 1e-12).all(axis=1)
    ]


def refuse_changed(ids: pd.Index) -> None:
    if len(ids):
        raise InputError(
            f"The units {show(ids)} were fitted, with other values of the terms. "
            'For the effect of changing them use kind="change" or kind="mean". If they are new '
            "units, give them ids of their own."
        )


def require_fitted_links(design: Design, rows: NewRows) -> None:
    if rows.weights is not None and not _same_links(rows.weights, design.weights):
        raise InputError(
            "weights= is for new units, but every id in the data was fitted. Give new units "
            "ids of their own, or leave weights= out."
        )


def lattice_rows(spec: Spec, rows: NewRows, kind: str) -> tuple[LatticeRows, pd.Index]:
    """The fitted units with these rows added or put in their place, and the ids to report."""
    design, dependence = spec.design, spec.dependence
    frame, at = design.read_rows(rows.data, rows.id)
    ids, given, new = frame.index, _encode(design, frame), at < 0
    noisy = kind not in ("trend", "mean")
    spatial = dependence.size if noisy else kind == "mean" and dependence.lag is not None
    if not (spatial or design.lagged):
        alone = Dependence(Precision(row_precisions(design, rows, noisy)))
        y = np.full(len(ids), 0.0 if kind == "fitted" else np.nan)
        return LatticeRows(alone, given, y, np.arange(len(ids))), ids
    if dependence.size and kind in ("conditional", "fitted"):
        refuse_changed(changed_terms(design, frame, at))
    plain = np.column_stack([design.unlagged, design.offset])
    plain[at[~new]] = given[~new]
    if not new.any():
        require_fitted_links(design, rows)
        return LatticeRows(dependence, _with_lags(design, plain, design.weights), design.y, at), ids
    if kind == "fitted":
        raise InputError(
            'kind="fitted" uses the responses of all neighbours, which new units lack. Use '
            'kind="conditional".'
        )
    joint = joint_design(spec, frame[new], row_precisions(design, rows, noisy)[new])
    wider, added = on_the_map(spec, joint, rows, ids), np.arange(len(design.y), len(joint.y))
    columns = _with_lags(wider.design, np.vstack([plain, given[new]]), wider.design.weights)
    return LatticeRows(wider.dependence, columns, joint.y, added), ids[new]
