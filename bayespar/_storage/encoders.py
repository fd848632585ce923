"""Giving a loaded design the means to read new rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayespar._design import Design
from bayespar._design.context import Context, is_plain
from bayespar._design.encoder import Encoder
from bayespar._design.formula import names_in, split_formula
from bayespar._design.groups import group_terms
from bayespar._errors import InputError, examples
from bayespar._storage.inert import is_inert

_ROUNDING = {"float16": 2e-3, "float32": 1e-5}


def restore_encoders(
    design: Design, formula: str | None, context: Mapping[str, object] | None = None
) -> Design:
    """Learn the encoders again from the stored table, and check them against the stored numbers.

    The caller's `formula` and `context` are trusted. The stored formula is used only if it is
    inert, and if all that it took from a context was plain values.
    """
    slots = [design.encoder, *design.offset_encoders, *(g.encoder for g in design.groups)]
    stored = [encoder for encoder in slots if encoder is not None]
    saved = {name: value for encoder in stored for name, value in encoder.context.items()}
    values = {name: value for name, value in saved.items() if is_plain(value)}
    if formula is not None:
        given = {**values, **Context(context)}
        if lost := [name for name in saved if name not in given and name in names_in(formula)]:
            raise InputError(f"A file does not hold {examples(lost)}. Pass context= too.")
        if (restored := _from_formula(design, formula, given)) is None:
            remedy = "Give the formula that was fitted."
            if formula == design.formula:
                remedy = (
                    "Check any context=. Otherwise the release that saved it evaluated it "
                    "wrongly, as when integers overflowed, so fit the model again."
                )
            raise InputError(
                f"The formula {formula!r} does not reproduce the saved model, whose formula is "
                f"{design.formula!r}. {remedy}"
            )
        return restored
    if context:
        raise InputError(
            "A formula from a file is not given your functions. Pass formula= with context=, if "
            f"you trust it: {design.formula!r}."
        )
    known = [*design.frame.columns, *values]
    inert = all(is_inert(encoder.text, known) for encoder in stored)
    if len(stored) < len(slots) or len(values) < len(saved) or not inert:
        return design
    try:
        learnt = [Encoder.learn(encoder.text, design.frame, values) for encoder in stored]
    except InputError:
        return design
    return _checked(design, learnt) or design


def _from_formula(design: Design, formula: str, context: Mapping[str, object]) -> Design | None:
    frame, parts = design.frame, split_formula(formula)
    terms = [term for bar in parts.groups for term in group_terms(bar, frame.columns)]
    if [term.columns for term in terms] != [group.term.columns for group in design.groups]:
        return None
    if not _same(Encoder.learn_column(parts.response, frame, context)[1], design.y, design):
        return None
    learnt = [Encoder.learn(parts.predictors, frame, context)]
    learnt += [Encoder.learn_column(text, frame, context) for text in parts.offsets]
    learnt += [Encoder.learn(term.effects, frame, context) for term in terms]
    return _checked(design, learnt)


def _checked(design: Design, learnt: list[tuple[Encoder, np.ndarray]]) -> Design | None:
    """`learnt` holds the predictors, then the offsets, then the effects of each grouping."""
    cut = len(learnt) - len(design.groups)
    (encoder, x), offsets, effects = learnt[0], learnt[1:cut], learnt[cut:]
    offset = sum((values.ravel() for _, values in offsets), np.zeros(len(x)))
    pairs = list(zip(design.groups, effects, strict=True))
    if not (
        _same(replace(design, encoder=encoder).own_columns(x), design.unlagged, design)
        and _same(offset, design.offset, design)
        and all(_same(z, group.z, design) for group, (_, z) in pairs)
    ):
        return None
    return replace(
        design,
        encoder=encoder,
        offset_encoders=tuple(found for found, _ in offsets),
        groups=tuple(replace(group, encoder=found) for group, (found, _) in pairs),
    )


def _same(found: np.ndarray, stored: np.ndarray, design: Design) -> bool:
    """Equal but for the rounding of another machine or library version."""
    if found.shape != stored.shape:
        return False
    # A stored table with narrow columns is from a release that computed in their precision.
    numeric = (dtype for dtype in design.frame.dtypes if dtype.kind in "iuf")
    types = (np.result_type(f"{dtype.kind}{dtype.itemsize}", np.float16) for dtype in numeric)
    rounding = max((_ROUNDING.get(kind.name, 0.0) for kind in types), default=0.0)
    slack = max(rounding, 1e-10) * np.nanmax(np.abs(stored), axis=0)
    return bool(np.isclose(found, stored, rtol=0, atol=slack, equal_nan=True).all())
