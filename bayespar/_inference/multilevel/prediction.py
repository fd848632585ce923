"""Group effects and predictions, with what is unknown of the parameters carried through."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from bayespar._errors import InputError, warn
from bayespar._inference.uncertainty import COLUMNS, Estimated, Uncertainty, mixture_quantile
from bayespar._logdet import factorise
from bayespar._structures.multilevel.effects import root_of
from bayespar._structures.multilevel.errors import Errors
from bayespar._structures.multilevel.marginal import Point
from bayespar._structures.multilevel.process import Process

Normal = Callable[[Point], tuple[np.ndarray, np.ndarray]]
"""From a point that has components to the means and variances of some quantities."""
_DRAWS = 500
_QUANTILES_UP_TO = 5_000_000
_STEP = 1e-4


def summarise(process: Process, normal: Normal, known: Uncertainty, alpha: float) -> np.ndarray:
    """`COLUMNS` of each quantity: by the delta method, or over evenly spaced posterior draws."""
    half, levels = ndtri(1 - alpha / 2), (alpha / 2, 1 - alpha / 2)
    if isinstance(known, Estimated):
        params, cov = known.points[0], np.nan_to_num(known.cov)
        mean, variance = normal(process.working(params))
        errors = np.sqrt(np.diag(cov))
        scaled = cov / np.outer(*[np.where(errors > 0, errors, 1)] * 2)
        values, vectors = np.linalg.eigh(scaled)
        kept = values > 1e-14
        for axis in (errors[:, None] * vectors[:, kept] * np.sqrt(values[kept])).T:
            moved = normal(process.working(params + _STEP * axis))[0]
            variance = variance + ((moved - mean) / _STEP) ** 2
        sd = np.sqrt(np.maximum(variance, 0))
        if known.unknown(list(range(len(process.design.names)))):
            warn("The fit lacks valid standard errors, so these have no intervals. Use sample().")
            sd = sd * np.nan
        return np.column_stack([mean, sd, mean - half * sd, mean + half * sd])
    chosen = np.unique(np.linspace(0, len(known.points) - 1, _DRAWS).astype(int))
    first = normal(process.working(known.points[0]))[0]
    sums, each = np.zeros((2, len(first))), []
    for params in known.points[chosen]:
        mean, variance = normal(process.working(params))
        sums += mean - first, variance + (mean - first) ** 2
        if len(chosen) * len(first) <= _QUANTILES_UP_TO:
            each.append((mean, variance))
    shift, square = sums / len(chosen)
    mean, sd = first + shift, np.sqrt(np.maximum(square - shift**2, 0))
    table = np.column_stack([mean, sd, mean - half * sd, mean + half * sd])
    if each:
        means, variances = np.transpose(each, (1, 0, 2))
        table[:, 2:] = np.quantile(means, levels, axis=0).T
        if (wide := (variances > 0).all(axis=0)).any():
            centres, widths = (a[:, wide] / sd[wide] for a in (means - mean, np.sqrt(variances)))
            for column, level in zip((2, 3), levels, strict=True):
                table[wide, column] = mean[wide] + sd[wide] * mixture_quantile(
                    centres, widths, level
                )
    return table


def group_effects(process: Process, known: Uncertainty, alpha: float) -> pd.DataFrame:
    """The table of `Model.group_effects`."""
    marginal, tiers = process.marginal, process.effects.tiers[::-1]
    orders = [np.argsort(tier.terms[0].grouping.codes[tier.members]) for tier in tiers]
    changes = [tier.change for tier in tiers]

    def normal(point: Point) -> tuple[np.ndarray, np.ndarray]:
        moments = marginal.at(point, point.roots).moments(point.coefficients)[::-1]
        means, variances = [], []
        for level, order, change in zip(moments, orders, changes, strict=True):
            q = len(change)
            means.append(-level.mean[order, :q] @ change.T)
            variances.append(((change @ level.cov[order, :q, :q]) * change).sum(axis=2))
        return np.concatenate(means, axis=None), np.concatenate(variances, axis=None)

    index = [
        pd.MultiIndex.from_product([[tier.name], tier.labels[order], tier.effects])
        for tier, order in zip(tiers, orders, strict=True)
    ]
    rows = index[0].append(index[1:]).set_names(["grouping", "group", "effect"])
    return pd.DataFrame(summarise(process, normal, known, alpha), rows, list(COLUMNS))


def fitted_units(process: Process, kind: str) -> Normal:
    """The fitted units, each given the others; or as in `fittedvalues`, with that noise."""
    marginal, y = process.marginal, process.design.y

    def normal(point: Point) -> tuple[np.ndarray, np.ndarray]:
        if kind == "fitted":
            variances = point.sigma2[process.sigma_of][process.effects.cells]
            precision = process.errors.innovation_precision(marginal.by_group(point.rho))
            return y - process.residuals(point), variances / precision
        error, variance = process.conditionals(point, marginal)
        return y - error, variance

    return normal


@dataclass(frozen=True, eq=False)
class Scene:
    """The fitted units followed by those to predict.

    For each level, `codes` gives the units' groups, the fitted groups keeping their numbers, or
    their places among correlated groups. `cells` does so for the errors. `errors` covers every
    unit if the new ones are linked, and is None if they are not.
    """

    x: np.ndarray
    offset: np.ndarray
    z: np.ndarray
    codes: list[np.ndarray]
    cells: np.ndarray
    case_weights: np.ndarray
    errors: Errors | None


def other_units(process: Process, scene: Scene, kind: str) -> Normal:
    """Units that were not fitted, or with `kind` "group" or "trend" a part of their mean.

    With b = L u for L L' = G, the new responses and u have a joint normal distribution given y,
    whose precision is sparse.
    """
    design, effects, marginal = process.design, process.effects, process.marginal
    old, total, k = len(design.y), len(scene.x), len(design.names)
    white, origin = process.whiten(scene.x), scene.offset + scene.x @ process.shift[:k]
    fresh = np.arange(old, total)

    def loadings(point: Point) -> tuple[Any, Any]:
        """Z L, and the precision of u."""
        blocks, priors = [], []
        levels = scene.codes, effects.tier_columns, marginal.covariances(point.roots)
        for codes, columns, cov in zip(*levels, strict=True):
            prior, q = sparse.eye_array(codes.max() + 1), len(cov)
            if process.field is not None and codes is scene.codes[-1]:
                prior = process.field.precision(point.rho_group)
            entries = (scene.z[:, columns] @ root_of(cov)).ravel()
            places, starts = (codes[:, None] * q + np.arange(q)).ravel(), q * np.arange(total + 1)
            blocks.append(sparse.csr_array((entries, places, starts), (total, prior.shape[0] * q)))
            priors.append(sparse.kron(prior, sparse.eye_array(q)))
        return sparse.hstack(blocks, format="csr"), sparse.block_diag(priors, format="csr")

    def noise(point: Point) -> tuple[Any, Any]:
        """A, and the errors' precision."""
        cells, errors = scene.cells, scene.errors
        added = (0, cells.max() + 1 - len(process.sigma_of))
        sigma2 = np.pad(point.sigma2[process.sigma_of], added, constant_values=point.sigma2.mean())
        rho = marginal.by_group(point.rho)
        if errors is not None:
            common = point.rho.mean() if len(point.rho) else errors.fixed
            rho = np.pad(np.where(marginal.rho_of < 0, common, rho), added, constant_values=common)
            lag, precision = errors.filter(rho), errors.precision(rho)
        else:
            errors = process.errors
            each = errors.mean_variance(rho) if kind == "conditional" else np.ones(len(rho))
            each = np.pad(each, added, constant_values=np.average(each, weights=errors.sizes))
            alone = sparse.diags_array(scene.case_weights[old:] / each[cells[old:]])
            lag = sparse.block_diag([errors.filter(rho), sparse.eye_array(len(fresh))], "csr")
            precision = sparse.block_diag([errors.precision(rho), alone], "csr")
        return lag, sparse.diags_array(1 / sigma2[cells]) @ precision

    def normal(point: Point) -> tuple[np.ndarray, np.ndarray]:
        trend = origin + white @ point.coefficients
        if kind == "trend":
            return trend[old:], np.zeros(len(fresh))
        (loaded, prior), (lag, precision) = loadings(point), noise(point)
        columns = sparse.hstack([lag[:, fresh], -loaded], format="csr")
        weighted = columns.T @ precision
        system = weighted @ columns + sparse.block_diag(
            [sparse.csr_array((len(fresh),) * 2), prior]
        )
        try:
            factor = factorise(sparse.csr_array((system + system.T) / 2), symmetric=True)
        except np.linalg.LinAlgError:
            raise InputError(
                "With the new units' links, rho lies outside the region in which the model is "
                'valid. Use a scale that keeps the range of rho, such as "row".'
            ) from None
        gap = trend - lag @ np.append(design.y, trend[old:])
        mean = trend[old:] + factor.solve(weighted @ gap)[: len(fresh)]
        variance = factor.inverse_diagonal()[: len(fresh)]
        return mean, variance - (1 / precision.diagonal()[old:] if kind == "group" else 0)

    return normal
