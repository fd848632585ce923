"""What `effects` and `absorb` add to a model, and what they cannot stand beside."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayespar._design import Design
from bayespar._design.absorbed import Absorbed, Classes
from bayespar._design.panel import in_order
from bayespar._design.rank import first_dependent, vanished
from bayespar._errors import InputError, examples
from bayespar._precision import Dependence, Precision
from bayespar._precision.dependence import has_equal_row_sums
from bayespar._precision.one_matrix import OneMatrix
from bayespar._spec.options import FIXED_EFFECTS, RANDOM_EFFECTS, Options
from bayespar._spec.terms import Term, field_term
from bayespar._weights import Stacked
from bayespar._weights.named import parts_of

UNIT_VARIANCE = "sigma2_unit"


def irregularity(design: Design, options: Options) -> str | None:
    """Why a panel's periods are not copies of one cross-section, if they are not."""
    panel = design.panel
    assert panel is not None
    if not panel.balanced:
        return "the panel is unbalanced"
    used = options.lag or options.errors != "iid" or design.dynamic
    each = (*parts_of(design.weights), *parts_of(options.error_weights)) if used else ()
    if any(isinstance(weights, Stacked) and weights.single is None for weights in each):
        return "the weights change by period"
    if (design.case_weights != design.case_weights[panel.places[0]][panel.unit_codes]).any():
        return "the case weights change by period"
    return "some responses are missing" if np.isnan(design.y).any() else None


def make_absorbed(design: Design, options: Options) -> Absorbed | None:
    """A panel's fixed effects, and then the columns of `absorb`."""
    roles, found = FIXED_EFFECTS.get(options.effects or "", ()), dict[object, Classes]()
    if not (roles or options.absorb):
        return None
    regular, own = False, {}
    if (panel := design.panel) is not None:
        regular = irregularity(design, options) is None
        units = Classes(panel.units.name, panel.unit_codes, panel.units, "unit", "direct")
        periods = Classes(panel.periods.name, panel.period_codes, panel.periods, "time", "direct")
        own = {c.name: c if regular else c._replace(role=None) for c in (units, periods)}
        for classes in (c for c in (units, periods) if c.role in roles):
            found[classes.name] = (
                classes._replace(removal="contrasts") if regular else own[classes.name]
            )
    for name in options.absorb:
        if name in found:
            raise InputError(f"The effects of {name} are asked for twice. Remove it from absorb=.")
        found[name] = own.get(name) or Classes(
            name, *in_order(design.frame[name], name), None, "direct"
        )
    return Absorbed(tuple(found.values()), discounted=bool(roles) and not regular)


def flat_terms(absorbed: Absorbed) -> tuple[Term, ...]:
    """The absorbed effects as terms that have no precision, on the scale of the errors."""
    found = []
    for own, pinned in zip(absorbed.classes, absorbed.pinned, strict=True):
        term = field_term(own.name, own.codes, own.levels, Precision(1.0 * pinned), "sigma2")
        found.append(replace(term, z=1.0 * ~pinned[own.codes, None], pinned=pinned))
    return tuple(found)


def unit_terms(design: Design, options: Options, errors: Precision) -> tuple[Term, ...]:
    """A panel's random effects. Kapoor, Kelejian and Prucha's depend as the errors do."""
    if (panel := design.panel) is None or options.effects not in RANDOM_EFFECTS:
        return ()
    between = Precision(np.ones(len(panel.units)))
    if options.effects == "kkp":
        reason = irregularity(design.with_response(np.nan_to_num(design.y)), options)
        if reason is not None:
            raise InputError(
                f"effects=\"kkp\" filters the units' effects as it does every period's errors, but "
                f'{reason}. Use effects="random".'
            )
        first = Precision(errors.diagonal[panel.places[0]])
        between = errors.on_units() if isinstance(errors, OneMatrix) else first
    term = field_term(panel.units.name, panel.unit_codes, panel.units, between, UNIT_VARIANCE)
    return (replace(term, variable="unit_effects"),)


def require_estimable(design: Design, dependence: Dependence) -> None:
    """Refuse absorbed effects that leave a term, or one of their own, without information."""
    absorbed, seen = dependence.absorbed, ~np.isnan(design.y)
    assert absorbed is not None
    names = " and ".join(str(own.name) for own in absorbed.classes)
    if not seen.all():
        _require_responses(absorbed, seen, names)
    if seen.sum() <= absorbed.count() + len(design.names):
        raise InputError(
            f"There are {seen.sum():,} responses for {absorbed.count():,} effects of {names} and "
            f"{len(design.names)} coefficients. Absorb a column with fewer levels."
        )
    _require_contrasts(dependence)
    rows = slice(None) if seen.all() else seen
    x = absorbed.within(1.0 * seen)(design.x)[rows]
    if (lost := vanished(x, design.x[rows])).any():
        raise InputError(
            f"The effects of {names} absorb {examples(np.array(design.names)[lost], most=12)}, "
            "which nothing then tells apart from them. Remove each from the formula"
            + (', or use effects="random".' if design.panel else ".")
        )
    if found := first_dependent(x):
        others = examples([design.names[j] for j in found[1]], most=10)
        raise InputError(
            f"With the effects of {names} taken out, {design.names[found[0]]} is collinear with "
            f"{others}. Remove one of them."
        )


def _require_responses(absorbed: Absorbed, seen: np.ndarray, names: str) -> None:
    for own in absorbed.classes:
        if len(empty := own.levels[np.bincount(own.codes, seen, len(own.levels)) == 0]):
            raise InputError(
                f"{examples(empty, len(empty))} of {own.name} have no response, so their effects "
                'cannot be estimated. Leave them out, or use effects="random" or (1 | group).'
            )
    known = Absorbed(tuple(own._replace(codes=own.codes[seen]) for own in absorbed.classes))
    if known.count() < absorbed.count():
        raise InputError(
            f"Only rows without a response join some levels of {names} to the rest, so those "
            'rows cannot be predicted. Leave them out, or use missing="drop".'
        )


def _require_contrasts(dependence: Dependence) -> None:
    """Differences between units are free of the periods' effects only if W keeps a constant."""
    absorbed = dependence.absorbed
    if absorbed is None or not (periods := absorbed.with_role("time", "contrasts")):
        return
    if any(not (part.couplings or has_equal_row_sums(part)) for part, _ in dependence.parts):
        other = 'effects="unit"' if absorbed.with_role("unit", "contrasts") else "no effects="
        raise InputError(
            "Lee and Yu's transformation for time effects needs every row of W to have the same "
            f'sum, as with scale="row" and no islands. Use {other} with absorb=["{periods.name}"], '
            "which estimates the time effects directly, with a bias of order 1 / units."
        )


def singletons(absorbed: Absorbed, seen: np.ndarray) -> pd.Index:
    """The levels that have one response, which their effect then fits whatever it is."""
    each = (
        own.levels[np.bincount(own.codes[seen], minlength=len(own.levels)) == 1]
        for own in absorbed.classes
    )
    return pd.Index([level for levels in each for level in levels], tupleize_cols=False)
