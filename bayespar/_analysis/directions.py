"""What a DCAR says of direction: its axis and strength, and how much rests on where north is."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, ndtri

from bayespar._analysis.ratios import with_equal_deltas
from bayespar._analysis.uncertainty import COLUMNS, Estimated, Surface, Uncertainty
from bayespar._errors import InputError, examples, warn
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.requirements import require_likelihood
from bayespar._precision import Directional, Region
from bayespar._progress import progress
from bayespar._spec.spec import Spec

_ROTATIONS = 12


def directional_parts(spec: Spec) -> list[Directional]:
    """The errors and the fields that depend on two or more directions."""
    parts = [part for part, _ in spec.region.parts if isinstance(part, Directional)]
    return [part for part in parts if part.size > 1]


def _only(spec: Spec) -> Directional:
    if len(parts := directional_parts(spec)) != 1:
        raise InputError(
            f"This is of one DCAR or dcar() term with two or more directions, and the model has "
            f"{len(parts)}. Fit one that has."
        )
    return parts[0]


def _places(spec: Spec, part: Directional) -> list[int]:
    return list(range(len(spec.names))[spec.places[part.variable]])


def by_direction(spec: Spec, known: Uncertainty, alpha: float, angles: np.ndarray) -> pd.DataFrame:
    """`COLUMNS` of a link's coefficient at each of the angles, in degrees."""
    part = _only(spec)
    loadings, places = part.loadings(angles).toarray(), _places(spec, part)
    surface: Surface = known.surface(lambda *_: loadings, [], Region())
    values = known.summarise(surface, places, alpha)
    if known.unknown(places):
        values[:, 1:] = np.nan
    return pd.DataFrame(values, pd.Index(angles, name="angle"), list(COLUMNS))


def _polar(points: np.ndarray, centre: complex) -> np.ndarray:
    """The angle, within 90 degrees of the centre's, and the strength of cos + i sin."""
    angle = np.degrees(np.angle(centre)) / 2 % 180
    return np.stack([angle + np.degrees(np.angle(points * np.conj(centre))) / 2, np.abs(points)])


def _from_ellipse(centre: complex, cov: np.ndarray, z: float) -> np.ndarray:
    """Intervals that hold each value which a Wald test of it does not reject."""
    values, vectors = np.linalg.eigh(cov)
    root, turn = vectors * np.sqrt(np.abs(values)), np.linspace(0, 2 * np.pi, 3601)
    rim = _polar(centre + z * np.array([1, 1j]) @ root @ [np.cos(turn), np.sin(turn)], centre)
    estimate, ends = _polar(np.array(centre), centre), np.column_stack([rim.min(1), rim.max(1)])
    if np.ptp(ends[0]) > 90:
        # The ellipse holds zero, so no direction is ruled out.
        ends[0], ends[1, 0] = estimate[0] + np.array([-90, 90]), 0
    axes = np.array([[-centre.imag, centre.real], [centre.real, centre.imag]]) / (abs(centre) or 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        sd = np.linalg.norm(axes @ root, axis=1) * [np.degrees(0.5) / np.abs(centre), 1]
    return np.column_stack([estimate, sd, ends])


def anisotropy(spec: Spec, known: Uncertainty, alpha: float) -> pd.DataFrame:
    """The table of `Model.anisotropy`."""
    if not (part := _only(spec)).smooth:
        raise InputError('Sectors have no axis of their own. Fit with directions="smooth".')
    places = _places(spec, part)[1:]
    points = known.points[:, places] @ np.array([1, 1j])
    if isinstance(known, Estimated):
        cov = np.nan_to_num(known.cov[np.ix_(places, places)])
        values = _from_ellipse(points[0], cov, ndtri(1 - alpha / 2))
        values[:, 1:] = np.nan if known.unknown(places) else values[:, 1:]
    else:
        draws = _polar(points, points.mean())
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=1)
        values = np.column_stack([draws.mean(axis=1), draws.std(axis=1), *ends])
    table = pd.DataFrame(values, ["angle", "strength"], list(COLUMNS))
    table.attrs = {"alpha": alpha, "uncertainty": known.description}
    return table


def is_smooth(spec: Spec) -> bool:
    """Whether the model has one set of directions, and those are smooth."""
    return [part.smooth for part in directional_parts(spec)] == [True]


def axis_facts(spec: Spec, params: np.ndarray) -> list[tuple[str, str]]:
    """A line for a fit's summary, if the model has smooth directions."""
    if not is_smooth(spec):
        return []
    angle, strength = anisotropy(spec, Estimated(params), 0.05)["mean"]
    return [("Strongest at", f"{angle:.0f} degrees, by {strength:.3g}; anisotropy() tests that")]


def _isotropic_llf(spec: Spec) -> float:
    return Estimator(with_equal_deltas(spec.restarted(), _only(spec))).maximum.llf


def with_isotropy(table: pd.DataFrame, estimator: Estimator, alpha: float) -> pd.DataFrame:
    """A fit's `anisotropy`, which rules nothing out unless the likelihood ratio rejects a CAR.

    Beside the region's edge the Hessian alone would claim a direction that the likelihood does not.
    """
    statistic = 2 * (estimator.maximum.llf - _isotropic_llf(estimator.spec))
    table.attrs["isotropy_pvalue"] = pvalue = float(chdtrc(2, max(statistic, 0)))
    if pvalue >= alpha:
        table.loc["angle", ["lower", "upper"]] = table.loc["angle", "mean"] + np.array([-90, 90])
        table.loc["strength", "lower"] = 0.0
    return table.rename_axis(columns=f"isotropy: p = {pvalue:.2g}")


def rotation_profile(spec: Spec, values: ArrayLike | None, points: int | None) -> pd.DataFrame:
    """The best fit at each rotation of the sectors, with its likelihood ratio against the CAR."""
    require_likelihood(spec, "Profiles")
    if (part := _only(spec)).smooth:
        raise InputError('directions="smooth" turns with the map, so it has no rotation to choose.')
    turns = np.arange(count := points or _ROTATIONS) * 180 / part.size / count
    turns = turns if values is None else pd.to_numeric(np.ravel(values), errors="coerce")
    if not len(turns) or not np.isfinite(turns).all():
        raise InputError("values must be angles in degrees, such as [0, 15, 30].")
    equal, rows, empty = _isotropic_llf(spec), [], []
    with progress("Turning the sectors", len(turns)) as advance:
        for turn in map(float, turns):
            try:
                turned = Spec.of(spec.design, replace(spec.options, rotation=turn))
            except InputError:
                empty.append(f"{turn:g}")
                continue
            best = Estimator(turned).maximum
            if not best.converged or best.held[turned.spatial].any():
                warn(f"At rotation {turn:g} the fit is on a bound or did not converge.")
            rows.append([turn, *best.params[_places(spec, part)], best.llf])
            advance()
    if empty:
        warn(f"Some sector has no links at the rotations {examples(empty)}, which are left out.")
    names = ["rotation", *(f"{part.variable}[sector {k + 1}]" for k in range(part.size)), "llf"]
    table = pd.DataFrame(rows, columns=names, dtype=float)
    table["statistic"] = (2 * (table["llf"] - equal)).clip(lower=0)
    table["pvalue"] = chdtrc(part.size - 1, table["statistic"])
    return table.rename_axis(columns="the least p is no test")
