"""The derivatives of E[y] in a term: S = A^-1 (beta I + gamma W), with A = I - rho W.

Since A^-1 = I + rho H for H = A^-1 W, every impact is beta and gamma times a summary of H.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._analysis.uncertainty import COLUMNS, Surface, Uncertainty
from bayespar._design import Design
from bayespar._errors import InputError, examples, warn
from bayespar._precision import Dependence, Precision, Simultaneous
from bayespar._precision.base import same
from bayespar._spec.spec import Spec
from bayespar._weights import scaled


def lag_alone(spec: Spec) -> tuple[Dependence, list[int]]:
    """The part of the dependence that moves the mean, and the place of its rho, if it has one."""
    if spec.lag is not None and spec.lag.labels:
        raise InputError(
            "This model has a rho for each group, so it has no single table of impacts. Fit it "
            "with one rho for all groups."
        )
    place = [] if spec.lag is None else [spec.places[spec.lag.variable].start]
    return Dependence(Precision(spec.design.case_weights), spec.dependence.lag), place


def scale_of(spec: Spec) -> str:
    """The scale on which the mean is linear: "response", or a count family's link."""
    return "response" if spec.family is None else spec.family.link


def _sums(lag: Simultaneous, rho: float, transpose: bool = False) -> np.ndarray:
    """The row sums of H, or its column sums."""
    matrix = lag.matrix.T if transpose else lag.matrix
    sums = matrix.sum(axis=1)
    # Row-standardised weights, islands and all, have their row sums as an eigenvector.
    if np.allclose(matrix @ sums, sums.max() * sums, rtol=1e-13, atol=0):
        return sums / (1 - rho * sums.max())
    return lag.resolvent.solve(rho, sums, transpose)


def _diagonal(lag: Simultaneous, rho: float) -> np.ndarray:
    """The diagonal of H, which is (diag A^-1 - 1) / rho and vanishes with rho."""
    if abs(rho) * lag.matrix.max() < 1e-9:
        return np.zeros(lag.matrix.shape[0])
    return (lag.resolvent.factor(rho).inverse_diagonal() - 1) / rho


def _durbin_matrix(spec: Spec) -> sparse.csr_array:
    design = spec.design
    if not design.lagged or design.weights is None:
        return sparse.csr_array((len(design.y),) * 2)
    matrix = scaled(design.weights, design.scale).matrix
    if spec.lag is None or spec.lag.matrix is matrix or same(matrix, spec.lag.matrix):
        return matrix
    raise InputError(
        "The response and the terms are lagged by different weights, so their impacts do not "
        "combine. Give weights that link only units of the same group."
    )


def _surface(spec: Spec, known: Uncertainty, per_unit: bool) -> Surface:
    """Pairs of multipliers of beta and gamma: direct, indirect, total and, per unit, emitted."""
    (region, place), durbin = lag_alone(spec), _durbin_matrix(spec)
    lag = region.lag if isinstance(region.lag, Simultaneous) else None
    units = len(spec.design.y)
    if lag is not None and not per_unit:
        lag.verify(known.points[:, place])

    def multipliers(theta: np.ndarray, _: bool) -> np.ndarray:
        rho = float(theta.sum())
        if lag is None:
            own, rows, columns = np.zeros(units), durbin.sum(axis=1), durbin.sum(axis=0)
        elif per_unit:
            own, rows, columns = _diagonal(lag, rho), _sums(lag, rho), _sums(lag, rho, True)
        else:
            # The slope of log|A| is -tr H.
            own, rows = -lag.determinant.gradient(theta) / units, _sums(lag, rho)
        if per_unit:
            parts = [(1, own), (0, rows - own), (1, rows), (0, columns - own)]
        else:
            parts = [(1, own.mean()), (0, rows.mean() - own.mean()), (1, rows.mean())]
        return np.column_stack([side for unit, h in parts for side in (unit + rho * h, h)])

    return known.surface(multipliers, place, region)


def term_positions(design: Design) -> list[list[int]]:
    """For each row of the table, the place of its beta and then of any gamma."""
    plain = design.unlagged.shape[1]
    terms = [j for j in range(plain) if design.names[j] != "Intercept"]
    return [[j, plain + design.lagged.index(j)] if j in design.lagged else [j] for j in terms]


def impacts(spec: Spec, known: Uncertainty, alpha: float, per_unit: bool) -> pd.DataFrame:
    """Those within one period."""
    terms, surface = term_positions(spec.design), _surface(spec, known, per_unit)
    values = np.empty((len(terms), surface.values.shape[1], 3 + per_unit, len(COLUMNS)))
    for row, own in enumerate(terms):
        for k in range(3 + per_unit):
            pair = surface.select(range(2 * k, 2 * k + len(own)))
            values[row, :, k] = known.summarise(pair, own, alpha)
    traced = None if per_unit else spec.lag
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
    return table
