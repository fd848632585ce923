"""Giving a loaded design the means to read new rows."""

from dataclasses import replace

import numpy as np

from bayespar._design import Design
from bayespar._design.formula import Encoder, split_formula
from bayespar._design.groups import parse_group_term
from bayespar._errors import InputError
from bayespar._storage.inert import is_inert


def restore_encoders(design: Design, formula: str | None) -> Design:
    """Learn the encoders again from the stored table, and check them against the stored numbers.

    The caller's `formula` is trusted. The stored one is used only if it is inert.
    """
    if formula is not None:
        if (restored := _from_formula(design, formula)) is None:
            raise InputError(
                f"The formula {formula!r} does not reproduce the saved model, whose formula is "
                f"{design.formula!r}. Give the formula that was fitted."
            )
        return restored
    stored = [design.encoder, *design.offset_encoders, *(g.encoder for g in design.groups)]
    texts = [e.text for e in stored if e is not None and is_inert(e.text, design.frame.columns)]
    if len(texts) < len(stored):
        return design
    try:
        return _checked(design, [Encoder.learn(text, design.frame) for text in texts]) or design
    except InputError:
        return design


def _from_formula(design: Design, formula: str) -> Design | None:
    frame = design.frame
    response, predictors, offsets, groups = split_formula(formula)
    terms = [term for text in groups for term in parse_group_term(text, frame.columns)]
    if [term.columns for term in terms] != [group.term.columns for group in design.groups]:
        return None
    if not _same(Encoder.learn_column(response, frame)[1], design.y):
        return None
    learnt = [Encoder.learn(predictors, frame)]
    learnt += [Encoder.learn_column(text, frame) for text in offsets]
    return _checked(design, learnt + [Encoder.learn(term.effects, frame) for term in terms])


def _checked(design: Design, learnt: list[tuple[Encoder, np.ndarray]]) -> Design | None:
    """`learnt` holds the predictors, then the offsets, then the effects of each grouping."""
    cut = len(learnt) - len(design.groups)
    (encoder, x), offsets, effects = learnt[0], learnt[1:cut], learnt[cut:]
    offset = sum((values.ravel() for _, values in offsets), np.zeros(len(x)))
    pairs = list(zip(design.groups, effects, strict=True))
    if not (
        _same(x, design.unlagged)
        and _same(offset, design.offset)
        and all(_same(z, group.z) for group, (_, z) in pairs)
    ):
        return None
    return replace(
        design,
        encoder=encoder,
        offset_encoders=tuple(found for found, _ in offsets),
        groups=tuple(replace(group, encoder=found) for group, (found, _) in pairs),
    )


def _same(found: np.ndarray, stored: np.ndarray) -> bool:
    """Equal but for the rounding of another machine or library version."""
    if found.shape != stored.shape:
        return False
    slack = 1e-10 * np.nanmax(np.abs(stored), axis=0)
    return bool(np.isclose(found, stored, rtol=0, atol=slack, equal_nan=True).all())
