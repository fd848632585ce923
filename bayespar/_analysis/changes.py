"""What a change in one of the user's variables does to the columns of a model.

The columns multiply (beta, 1, b): they are X without its lags, the offset, and each term's Z.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._design import Design
from bayespar._design.calls import term_calls
from bayespar._design.encoder import Encoder
from bayespar._design.new_rows import column_like
from bayespar._errors import InputError, examples, warn
from bayespar._spec.called import loadings_at
from bayespar._spec.spec import Spec
from bayespar._spec.terms import design_matrix

_STEP = 1e-5
_MOST_LEVELS = 200


class Change(NamedTuple):
    """A derivative of the columns, `to`; or how far they move at two levels, `to` and `origin`.

    It is not `defined` where some unit has no derivative.
    """

    name: str
    to: sparse.csr_array
    origin: sparse.csr_array | None = None
    defined: bool = True

    @property
    def difference(self) -> sparse.csr_array:
        return self.to if self.origin is None else sparse.csr_array(self.to - self.origin)


def _encoders(design: Design) -> list[Encoder]:
    found = [own for own in (design.encoder, *(g.encoder for g in design.groups)) if own]
    for encoder in found:
        if encoder.coding is None:
            # That of a loaded model says how to allow it.
            encoder(design.frame)
    return found


def _read_by_terms(design: Design) -> list[str]:
    names = [name for encoder in _encoders(design) for name in encoder.columns]
    names += [call.by for call in term_calls(design.formula) if call.by is not None]
    return list(dict.fromkeys(names))


def _held(spec: Spec) -> set[object]:
    """The columns that also give each row its effects or its trials, which no change follows."""
    design, calls = spec.design, term_calls(spec.design.formula)
    found: set[object] = {name for grouping in design.groups for name in grouping.term.columns}
    found |= {name for call in calls if call.kind != "s" for name in (call.column, call.time)}
    found |= {own.name for own in spec.absorbed.classes} if spec.absorbed else set()
    found |= {design.panel.units.name} if design.panel and spec.options.effects else set()
    return found | {spec.options.trials}


def variables(spec: Spec) -> list[str]:
    """The columns whose changes can be followed."""
    names, held = _read_by_terms(spec.design), _held(spec)
    lines = {call.column for call in term_calls(spec.design.formula) if call.kind == "rw2"}
    if lost := [name for name in names if name in held - lines]:
        warn(
            f"{examples(lost)} also gives each row its effects or its trials, so its terms are "
            "only a part of its impact, and it has no row here. See its effects' own table."
        )
    return [name for name in names if name not in held]


def columns_at(spec: Spec, frame: pd.DataFrame) -> sparse.csr_array:
    """The columns, if the fitted rows had these values. A row with no exposure has offset 0."""
    x, offset = spec.design.encode(frame, zero_exposure=True)
    terms = [replace(term, z=loadings_at(term, spec.design, frame)) for term in spec.terms]
    plain = np.column_stack([x, np.where(np.isfinite(offset), offset, 0)])
    return sparse.hstack([sparse.csr_array(plain), design_matrix(terms, len(x))], "csr")


def _with(frame: pd.DataFrame, name: str, value: object) -> pd.DataFrame:
    return frame.assign(
        **{
            name: column_like(
                frame[name],
                pd.Series(
                    np.asarray(value)[()] if isinstance(value, np.ndarray) else value, frame.index
                ),
            )
        }
    )


def settings(spec: Spec, at: object) -> Iterator[tuple[tuple[object, ...], pd.DataFrame]]:
    """Each combination of the values in `at`, with the table in which every row has them."""
    if not isinstance(at, Mapping):
        raise InputError('at= takes values by variable, as in at={"age": [20, 40]}.')
    design = spec.design
    known = [*_read_by_terms(design), *(n for own in design.offset_encoders for n in own.columns)]
    if held := [name for name in at if name in _held(spec)]:
        raise InputError(
            f"{examples(held)} gives each row its effects or its trials, which at= cannot move. "
            "Use groups= to average within its values."
        )
    if unknown := [name for name in at if name not in known]:
        raise InputError(
            f"at= names {examples(unknown)}, which no term reads. Use some of "
            f"{examples(dict.fromkeys(known), most=12)}."
        )
    lists = [list(own) if pd.api.types.is_list_like(own) else [own] for own in at.values()]
    if not all(lists) or any(pd.api.types.is_list_like(one) for own in lists for one in own):
        raise InputError("at= has a variable with no values, or a nested list. Give a flat one.")
    for values in product(*lists):
        frame = pd.DataFrame(design.frame)
        for name, value in zip(at, values, strict=True):
            frame = _with(frame, name, value)
        yield values, frame


def _levels(design: Design, name: str) -> list[object] | None:
    """Those of a factor, with its reference first; None for a number."""
    column, encoders = design.frame[name], _encoders(design)
    if column.dtype.kind in "iuf":
        coded = (
            len(levels)
            for coding in (own.coding for own in encoders if own.coding)
            for label, levels in coding.levels.items()
            if name in coding.side.factors[label].variables
        )
        if column.nunique() not in coded:
            return None
    levels = column.drop_duplicates().sort_values().tolist()
    names = [own for encoder in encoders for own in encoder.names if name in own]
    unnamed = [level for level in levels if not any(f"[T.{level}]" in own for own in names)]
    first = unnamed[0] if len(unnamed) == 1 else levels[0]
    return [first, *(level for level in levels if level != first)]


def _slopes(spec: Spec, frame: pd.DataFrame, name: str, share: float) -> sparse.csr_array:
    """Central differences, which keep within the fitted range, since a spline may end there."""
    fitted, x = spec.design.frame[name].to_numpy(float), frame[name].to_numpy(float)
    size = fitted.std() or abs(fitted[0]) or 1.0
    step = share * (np.minimum(x, size) if min(fitted.min(), x.min()) > 0 else size)
    ends = np.array([x - step, x + step])
    if np.ptp(fitted):
        ends = np.where(
            (x < fitted.min()) | (x > fitted.max()), ends, ends.clip(fitted.min(), fitted.max())
        )
    low, high = (columns_at(spec, frame.assign(**{name: end})) for end in ends)
    return sparse.csr_array(sparse.diags_array(1 / (ends[1] - ends[0])) @ (high - low))


def _is_rough(spec: Spec, frame: pd.DataFrame, name: str, slopes: sparse.csr_array) -> np.ndarray:
    """Where the `slopes` of X and the offset depend on the step, as beside a jump or a pole."""
    count = spec.design.unlagged.shape[1] + 1
    fine, wide = (
        own[:, :count].toarray() for own in (slopes, _slopes(spec, frame, name, 8 * _STEP))
    )
    return np.abs(fine - wide) > 0.05 * (np.abs(fine) + np.abs(wide) + np.abs(fine).mean(axis=0))


def _has_slope(spec: Spec, name: str, columns: list[int]) -> bool:
    """Whether these columns have one at any of the fitted rows."""
    slopes = _slopes(spec, frame := pd.DataFrame(spec.design.frame), name, _STEP)
    return bool(
        slopes[:, columns].toarray()[~_is_rough(spec, frame, name, slopes)[:, columns]].any()
    )


def _derivative(spec: Spec, frame: pd.DataFrame, name: str) -> Change:
    design, slopes = spec.design, _slopes(spec, frame, name, _STEP)
    count = design.unlagged.shape[1]
    rough = _is_rough(spec, frame, name, slopes)
    steps = np.zeros(slopes.shape[1], bool)
    for term in design.terms_of(name):
        own = list(design.terms[term])
        observed = design.unlagged[:, own]
        # A term with fewer values than its variable, and no slope, is a step function of it.
        few = len(np.unique(observed, axis=0)) < design.frame[name].nunique()
        if few and np.ptp(observed, axis=0).any() and not _has_slope(spec, name, own):
            steps[own] = True
            warn(
                f"{term} changes with {name} only in steps, which a derivative leaves out. For "
                'their effect, make them a column of its own, or use predict(kind="change").'
            )
    if (bad := rough[:, ~steps[: count + 1]].any(axis=1)).any():
        ids = examples(design.ids[bad], int(bad.sum()))
        warn(
            f"The formula has no derivative in {name} at the units {ids}, so it has no average "
            "impact. Choose values with at=, or use a smoother term."
        )
    slopes = sparse.csr_array(slopes @ sparse.diags_array(1.0 * ~steps))
    return Change(name, slopes, defined=not bad.any())


def changes(
    spec: Spec, names: list[str], frame: pd.DataFrame, base: sparse.csr_array
) -> Iterator[Change]:
    """Of each variable, from the values in `frame`, whose columns are `base`."""
    for name in names:
        if (levels := _levels(spec.design, name)) is None:
            yield _derivative(spec, frame, name)
        elif len(levels) > _MOST_LEVELS:
            warn(f"{name} has over {_MOST_LEVELS} levels, so its contrasts are left out.")
        else:
            origin, *others = (columns_at(spec, _with(frame, name, own)) - base for own in levels)
            for level, to in zip(levels[1:], others, strict=True):
                yield Change(f"{name}[T.{level}]", sparse.csr_array(to), sparse.csr_array(origin))
