"""A multilevel model's distribution of the response, unit by unit."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, solve_triangular

from bayespar._design import Design
from bayespar._errors import InputError, examples
from bayespar._structures import Conditional, Simultaneous
from bayespar._structures.base import OneMatrix
from bayespar._structures.multilevel import links
from bayespar._structures.multilevel.dense_errors import MovingSeries, Spectral
from bayespar._structures.multilevel.effects import Effects, root_of
from bayespar._structures.multilevel.errors import (
    Autoregressive,
    ConditionalErrors,
    Errors,
    Lagged,
    RandomWalk,
)
from bayespar._structures.multilevel.marginal import Marginal, Point
from bayespar._weights import Weights, scaled
from bayespar._weights.ids import match

SPATIAL = ("sar", "car", "lag", "simar")
SERIES = ("ar1", "ma1", "random_walk")
_SPECTRAL = {"simar": (-1, 1), "car": (1, -1), "sar": (1, -2)}
_MOST_CORRELATED = 4000
_UNBOUNDED = 1e12


def make_errors(
    options: Mapping[str, Any],
    cells: np.ndarray,
    frame: pd.DataFrame,
    weights: Weights | None,
    scale: str,
    case_weights: np.ndarray,
) -> Errors:
    """The errors that the options name, for the units of `frame`."""
    name, rank, per_group = (
        options["errors"],
        options["eigenvectors"],
        "rho" in options["per_group"],
    )
    if name == "iid":
        return Errors(cells, case_weights)
    if name in SERIES:
        if cells.max() + 1 == len(cells):
            raise InputError(
                f'Every group has one unit, so errors="{name}" has no series to model.'
            )
        ranks = _ranks(frame, options["order"], cells)
        weights, scale = Weights(links.backshift(cells, ranks)), "none"
    assert weights is not None
    weights = links.cut(weights, cells)
    if name == "ma1":
        return MovingSeries(cells, case_weights, ranks, per_group)
    if name == "simar" or rank is not None:
        if rank is not None and (
            isinstance(rank, bool) or not isinstance(rank, int | np.integer) or rank < 1
        ):
            raise InputError(f"eigenvectors={rank!r} must be a whole number of at least 1.")
        matrix = scaled(weights, scale).matrix
        rank = None if rank is None else int(rank)
        return Spectral(cells, case_weights, matrix, _SPECTRAL[name], rank, per_group)
    arguments = weights, scale, options["logdet"], case_weights
    if name == "car":
        return ConditionalErrors(cells, Conditional(*arguments), per_group)
    if name == "random_walk":
        return RandomWalk(cells, Simultaneous(*arguments))
    return (Lagged if name == "lag" else Autoregressive)(cells, Simultaneous(*arguments), per_group)


def _ranks(frame: pd.DataFrame, order: str | None, cells: np.ndarray) -> np.ndarray:
    if order is None:
        return np.arange(len(frame))
    column = frame[order]
    if column.dtype.kind not in "iufmM" and not getattr(column.dtype, "ordered", False):
        raise InputError(
            f"order={order!r} must hold numbers, dates or ordered categories. Convert it."
        )
    ranks = column.factorize(sort=True)[0]
    if (tied := pd.Index(cells * len(cells) + ranks).duplicated(keep=False)).any():
        raise InputError(
            f"The units {examples(frame.index[tied], int(tied.sum()))} share a value of {order} "
            "within their group, so they have no order. Keep one row for each step."
        )
    return ranks


def group_places(weights: Weights, labels: pd.Index) -> np.ndarray:
    """Where each group stands in the weights between groups."""
    found = match(weights.ids, labels)
    if (found < 0).any():
        raise InputError(
            f"group_weights has no id for the groups {examples(labels[found < 0])}. Give it the "
            "groups' labels as ids, and include every group that is fitted or predicted."
        )
    return found


class Process:
    """A y = offset + X beta + Z b + e, for one design and its options.

    The public parameters are `shift + change @ (coefficients, rho, sigma2, components,
    rho_group)`, where the bracket is a `Point` that has components in place of its roots.
    """

    def __init__(self, design: Design, options: Mapping[str, Any]) -> None:
        self.design, self.options = design, options
        self.effects = effects = Effects(design.groups, options["covariance"])
        units = design.frame, design.weights, design.scale, design.case_weights
        self.errors = make_errors(options, effects.cells, *units)
        self.separate = "sigma2" in options["per_group"]
        self.sigma_of = np.arange(len(self.errors.sizes)) * self.separate
        self._require_replicates()
        self.field: OneMatrix | None = None
        self.places = np.zeros(0, int)
        if (between := options["group_weights"]) is not None:
            if between.n * len(effects.tiers[-1].effects) > _MOST_CORRELATED:
                raise InputError(
                    f"Correlated groups need dense algebra, for at most {_MOST_CORRELATED:,} "
                    "groups times effects. Use fewer groups or effects."
                )
            kind = Conditional if options["group_errors"] == "car" else Simultaneous
            self.field = kind(between, "row", "eigen", np.ones(between.n))
            self.places = group_places(between, effects.tiers[-1].labels)

    def _require_replicates(self) -> None:
        tier, sizes = self.effects.tiers[0], self.errors.sizes
        few = sizes <= len(tier.effects)
        told_apart = self.options["group_weights"] is not None and len(self.effects.tiers) == 1
        if few.all() and np.ptp(self.design.case_weights) == 0 and not told_apart:
            raise InputError(
                f"No group of {tier.name} has more units than effects, so the effects cannot be "
                "told from the errors. Use fewer effects, or larger groups."
            )
        if self.separate and few.any():
            raise InputError(
                f"The groups {examples(tier.labels[few])} have no more units than effects, so they "
                'cannot have a variance of their own. Leave them out, or "sigma2" out of per_group.'
            )

    def require_noise_within(self) -> None:
        """Refuse a response that the terms and the effects can reproduce exactly."""
        marginal, errors = self.marginal, self.errors
        if (errors.sizes <= len(self.effects.tiers[0].effects)).all():
            return
        matrices = marginal.products(np.zeros(len(errors.sizes)))[0] / errors.diagonal.mean()
        # Effects of nearly unbounded variance take all that they can.
        wide = [_UNBOUNDED * np.eye(q) for q in marginal.widths]
        left = marginal.eliminate(matrices, wide)
        weights = np.append(-left.coefficients(), 1.0)
        if weights @ left.top @ weights < 10 / _UNBOUNDED * matrices[:, -1, -1].sum():
            raise InputError(
                f"The terms and the group effects fit {self.design.response} perfectly, so its "
                "likelihood has no maximum. If it is constant within groups, use one row for each."
            )

    def with_design(self, design: Design) -> "Process":
        """The same structures for another response."""
        other = Process.__new__(Process)
        other.__dict__ = {k: v for k, v in vars(self).items() if k not in ("_reduced", "shift")}
        other.design = design
        return other

    @property
    def rho_labels(self) -> list[Any]:
        """The groups that have a rho of their own."""
        separate = "rho" in self.options["per_group"]
        return list(self.effects.tiers[0].labels[self.errors.rho_of >= 0]) if separate else []

    @cached_property
    def names(self) -> list[str]:
        rho = [f"rho[{label}]" for label in self.rho_labels] or ["rho"] * self.errors.count
        labels = self.effects.tiers[0].labels if self.separate else []
        sigma2 = [f"sigma2[{label}]" for label in labels] or ["sigma2"]
        between = ["rho_group"] * (self.field is not None)
        return [*self.design.names, *rho, *sigma2, *self.effects.names, *between]

    @property
    def bounds(self) -> np.ndarray:
        """The range of each rho, then of rho_group."""
        return np.vstack([self.errors.bounds, *([self.field.bounds] if self.field else [])])

    @cached_property
    def triangle(self) -> np.ndarray:
        """R, such that the columns of X R^-1 are orthogonal with mean square 1."""
        return np.linalg.qr(self.design.x, mode="r") / np.sqrt(len(self.design.y))

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """X R^-1."""
        return solve_triangular(self.triangle, x.T, trans="T").T if x.shape[1] else x

    @cached_property
    def change(self) -> np.ndarray:
        k = len(self.triangle)
        middle = np.eye(self.errors.count + self.sigma_of.max() + 1)
        last = np.eye(int(self.field is not None))
        return block_diag(self.whiten(np.eye(k)), middle, self.effects.natural, last)

    @cached_property
    def inverse_change(self) -> np.ndarray:
        found, at = np.eye(len(self.change)), self.marginal.split(np.arange(len(self.change)))
        found[np.ix_(at.coefficients, at.coefficients)] = self.triangle
        found[np.ix_(at.roots, at.roots)] = np.linalg.inv(self.effects.natural)
        return found

    @cached_property
    def shift(self) -> np.ndarray:
        """Least squares, which is taken out of y so that its size costs no precision."""
        design = self.design
        white = self.whiten(design.x).T @ (design.y - design.offset) / len(design.y)
        return self.change[:, : len(white)] @ white

    @cached_property
    def _reduced(self) -> tuple[np.ndarray, dict[str, Any]]:
        design, errors = self.design, self.errors
        rest = design.y - design.offset - design.x @ self.shift[: len(design.names)]
        columns = np.column_stack([self.effects.z, self.whiten(design.x), rest])
        between = np.zeros((3, 0, 0))
        if self.field is not None:
            low, zero, high = (self.field.precision(np.array([t])).toarray() for t in (-1, 0, 1))
            between = np.stack([zero, (high - low) / 2, (high + low) / 2 - zero])
        arrays = {
            "rows": np.zeros((0, 0)),
            "row_cells": np.zeros(0, int),
            "row_values": np.zeros(0),
            "power": np.zeros(()),
            "fixed": np.array(errors.fixed),
            "constant": np.array(np.log(errors.diagonal).sum() / 2),
            "sizes": errors.sizes,
            "rho_of": errors.rho_of,
            "sigma_of": self.sigma_of,
            "between": between,
            "places": self.places,
        }
        return columns, arrays | errors.reduce(columns, design.y) | self.effects.arrays()

    @property
    def columns(self) -> np.ndarray:
        """[Z, X, y] in working coordinates."""
        return self._reduced[0]

    @property
    def marginal(self) -> Marginal:
        """The reduced data, with the log-determinant as it now stands."""
        spectrum = zip(
            ("nodes", "node_weights", "node_owners"), self.errors.spectrum(), strict=True
        )
        return Marginal(bounds=self.bounds, **self._reduced[1], **dict(spectrum))

    def working(self, params: np.ndarray) -> Point:
        """Public parameters (..., p) as a point that has components in place of its roots."""
        return self.marginal.split((params - self.shift) @ self.inverse_change.T)

    def require_admissible(self, point: Point) -> None:
        """Refuse values that a user gave outside the region."""
        rho, (lower, upper) = np.concatenate([point.rho, point.rho_group]), self.bounds.T
        if len(outside := np.flatnonzero((rho <= lower) | (rho >= upper))):
            j = outside[0]
            raise InputError(
                f"rho = {rho[j]} lies outside the region in which the model is valid. Keep it "
                f"between {lower[j]:.4g} and {upper[j]:.4g}."
            )
        for tier, cov in zip(
            self.effects.tiers, self.marginal.covariances(point.roots), strict=True
        ):
            if np.linalg.eigvalsh(cov)[0] < -1e-8 * np.abs(cov).max():
                raise InputError(
                    f"The covariance of the effects of {tier.name} is not positive semidefinite. "
                    "Use variances of at least 0, and correlations between -1 and 1."
                )

    def draw(self, point: Point, rng: np.random.Generator, count: int) -> np.ndarray:
        """Responses (count, n), each with new effects. The point has components."""
        design, effects, marginal = self.design, self.effects, self.marginal
        rho = marginal.by_group(point.rho)
        noise = self.errors.colour(rho, rng.standard_normal((count, len(design.y))).T)
        total = np.sqrt(point.sigma2[self.sigma_of][effects.cells, None]) * noise
        covariances = marginal.covariances(point.roots)
        for tier, columns, cov in zip(
            effects.tiers, effects.tier_columns, covariances, strict=True
        ):
            if self.field is not None and tier is effects.tiers[-1]:
                white = rng.standard_normal((len(self.field.diagonal), count * len(cov)))
                white = self.field.colour(point.rho_group, white)[self.places]
            else:
                white = rng.standard_normal((len(tier.members), count * len(cov)))
            each = white.reshape(-1, count, len(cov))[tier.codes]
            total += np.einsum("ia,ida->id", effects.z[:, columns] @ root_of(cov), each)
        rest = self.columns[:, effects.z.shape[1] :] @ np.append(-point.coefficients, 1.0)
        return self.errors.spread(rho, (design.y - rest)[:, None] + total).T

    def _errors(self, point: Point, marginal: Marginal) -> tuple[np.ndarray, ...]:
        """Each group's rho, the errors at the effects' means, and those effects' covariances."""
        rho, y, width = marginal.by_group(point.rho), self.design.y, self.effects.z.shape[1]
        inner = marginal.at(point, point.roots).moments(point.coefficients)[0]
        errors = np.einsum("ic,ic->i", self.columns, inner.mean[self.effects.cells])
        return rho, errors + (self.errors.filter_times(rho, y) - y), inner.cov[:, :width, :width]

    def residuals(self, point: Point) -> np.ndarray:
        """What neither the terms, the group effects nor the neighbours explain."""
        rho, errors, _ = self._errors(point, self.marginal)
        return self.errors.innovations(rho, errors)

    def conditionals(self, point: Point, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """y_i - E[y_i | y_-i] and its variance, with the effects integrated out."""
        rho, errors, cov = self._errors(point, marginal)
        cells = self.effects.cells
        variances = point.sigma2[self.sigma_of][cells]
        both = self.errors.precision_times(rho, np.column_stack([errors, self.effects.z]))
        both = self.errors.filter_times(rho, both, transpose=True) / variances[:, None]
        explained = np.einsum("ia,iab,ib->i", both[:, 1:], cov[cells], both[:, 1:])
        precision = self.errors.precision_diagonal(rho) / variances - explained
        return both[:, 0] / precision, 1 / precision
