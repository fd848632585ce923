"""The derivatives of E[y] in a term: S = A^-1 (beta I + gamma V), with A = I - rho W."""

import numpy as np
import pandas as pd

from bayespar._analysis.multiplier import Multiplier, lag_alone
from bayespar._analysis.uncertainty import COLUMNS, Surface, Uncertainty
from bayespar._design import Design
from bayespar._errors import examples, warn
from bayespar._precision import Precision
from bayespar._spec.families import Limited
from bayespar._spec.spec import Spec


def scale_of(spec: Spec) -> str:
    """The scale on which the mean is linear: "response", or a count family's link."""
    return "response" if spec.family is None else spec.family.link


def _surface(spec: Spec, known: Uncertainty, multiplier: Multiplier, per_unit: bool) -> Surface:
    """Pairs of multipliers of beta and gamma: direct, indirect, total and, per unit, emitted."""
    region, place = lag_alone(spec)
    if multiplier.is_traced and not per_unit:
        region.parts[0][0].verify(known.points[:, place])

    def multipliers(rho: np.ndarray, _: bool) -> np.ndarray:
        rows = multiplier.sums(rho, axis=1)
        if per_unit:
            own = multiplier.diagonals(rho)
            return np.hstack([own, rows - own, rows, multiplier.sums(rho, axis=0) - own])
        own, rows = multiplier.mean_diagonals(rho), rows.mean(axis=0)
        return np.concatenate([own, rows - own, rows])[None]

    return known.surface(multipliers, place, region)


def term_positions(design: Design) -> list[list[int]]:
    """For each row of the table, the place of its beta and then of any gamma."""
    plain = design.unlagged.shape[1]
    terms = [j for j in range(plain) if design.names[j] != "Intercept"]
    return [[j, plain + design.lagged.index(j)] if j in design.lagged else [j] for j in terms]


def impacts(spec: Spec, known: Uncertainty, alpha: float, per_unit: bool) -> pd.DataFrame:
    """Those within one period."""
    terms, multiplier = term_positions(spec.design), Multiplier.of(spec)
    surface = _surface(spec, known, multiplier, per_unit)
    values = np.empty((len(terms), surface.values.shape[1], 3 + per_unit, len(COLUMNS)))
    for row, own in enumerate(terms):
        for k in range(3 + per_unit):
            pair = surface.select(range(2 * k, 2 * k + len(own)))
            values[row, :, k] = known.summarise(pair, own, alpha)
    traced = spec.lag if multiplier.is_traced and not per_unit else None
    return as_table(spec, known, values, surface.place, alpha, traced, surface.error)


def as_table(
    spec: Spec,
    known: Uncertainty,
    values: np.ndarray,
    place: list[int],
    alpha: float,
    traced: Precision | None,
    error: float = 0.0,
) -> pd.DataFrame:
    """From values (terms, units or 1, kinds, columns), which rest on the parameters at `place`."""
    design, kinds = spec.design, ["direct", "indirect", "total", "emitted"][: values.shape[2]]
    if known.unknown([*range(len(design.names)), *place]):
        values[..., 1:] = np.nan
        warn("The fit lacks valid standard errors, so the impacts have no intervals. Use sample().")
    index = pd.Index([design.names[own[0]] for own in term_positions(design)], name="term")
    if "emitted" in kinds and design.panel is None:
        index = pd.MultiIndex.from_product([index, design.ids.rename(design.ids.name or "unit")])
    elif "emitted" in kinds:
        rows = np.tile(np.arange(len(design.y)), len(index))
        pairs = (design.ids.get_level_values(level)[rows] for level in (0, 1))
        index = pd.MultiIndex.from_arrays([index.repeat(len(design.y)), *pairs])
    flat = values.reshape(-1, len(kinds), len(COLUMNS))
    table = pd.DataFrame(flat[:, :, 0], index, kinds)
    for k, kind in enumerate(kinds):
        table[[f"{kind}_{name}" for name in COLUMNS[1:]]] = flat[:, k, 1:]
    table.attrs = {"alpha": alpha, "uncertainty": known.description, "error": error}
    table.attrs["scale"] = scale_of(spec)
    if traced is not None:
        table.attrs["trace"] = traced.determinant.describe()
    if shared := design.shared_variables:
        # A heading is printed with the table, as an attribute would not be.
        table.attrs["shared_variables"] = shared
        table.columns.name = f"by term, not by variable: {examples(shared, most=3)} in several"
    if isinstance(spec.family, Limited):
        latent = 'on the latent response; by="variable" gives those on the observed one'
        table.columns.name = "; ".join(filter(None, [latent, table.columns.name]))
    return table
