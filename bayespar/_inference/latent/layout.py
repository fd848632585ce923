"""Where each Gaussian effect of a latent model lies: the field, then each group term by level."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._design import Design
from bayespar._design.groups import Grouping
from bayespar._errors import InputError, examples
from bayespar._families import Family
from bayespar._graph.components import Components, pairs
from bayespar._graph.laplace import by_rows
from bayespar._structures import Dependence, Structure

ZERO = 1e-6
"""A scale this small a part of its unit stands for zero, where the precision would be infinite."""
EDGE = 1 - 1e-6
"""Likewise, a correlation that stands for 1."""


def entry_name(group: Grouping, a: int, b: int) -> str:
    """The name of an entry of a group term's covariance."""
    if a != b:
        return f"cov[{group.names[b]}, {group.names[a]} | {group.name}]"
    return f"var[{group.names[a]} | {group.name}]"


class Layout:
    """The effects s, with eta = offset + X beta + A s and precision sum_t phi_t K_t."""

    def __init__(self, design: Design, field: Structure | None, family: Family) -> None:
        self.field, self.groups, self.units = field, design.groups, len(design.y)
        self.dependence = Dependence(field or Structure(np.ones(self.units)))
        self.coefficients = len(design.names)
        shapes = tuple((len(g.names), g.term.correlated and len(g.names) > 1) for g in self.groups)
        self.components = Components(family, self.dependence.size, shapes)
        sizes = [self.units * bool(field), *(len(g.levels) * len(g.names) for g in self.groups)]
        self.starts, self.size = np.cumsum(sizes)[:-1], sum(sizes)
        self.pairs = [pairs(*shape) for shape in shapes]
        self.group_names = [
            entry_name(g, *pair)
            for g, own in zip(self.groups, self.pairs, strict=True)
            for pair in own
        ]
        self.variance_names = [
            *["sigma2"] * bool(field),
            *self.group_names,
            *["dispersion"] * family.dispersed,
        ]
        self.columns, self.loadings = self.rows(
            np.arange(self.units), [(g.codes, g.z) for g in self.groups]
        )
        self._check(design)

    def _check(self, design: Design) -> None:
        names = pd.Index([*design.names, *self.variance_names])
        if not len(names):
            raise InputError("The formula has nothing to estimate. Add a term, such as 1.")
        if names.has_duplicates:
            raise InputError(
                f"{examples(names[names.duplicated()])} would name two parameters. Rename that "
                "column, or remove the repeated group effect."
            )
        seen = ~np.isnan(design.y)
        for g in self.groups:
            if len(np.unique(g.codes[seen])) < 2:
                raise InputError(
                    f"{g.name} has one group with responses, so its variance cannot be estimated. "
                    "Remove the term."
                )
            if not g.names or np.linalg.matrix_rank(g.z[seen]) < len(g.names):
                raise InputError(
                    f"The effects of {g.name} ({g.term.effects}) are empty or collinear. Write "
                    f"them as (1 + x | {g.name}), with terms that vary."
                )

    def rows(
        self, units: np.ndarray, groups: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns and values of A, both (n, q), given each group term's codes and z."""
        width = int(bool(self.field))
        columns, loadings = [units[:, None][:, :width]], [np.ones((len(units), width))]
        for start, (codes, z) in zip(self.starts, groups, strict=True):
            columns.append(start + codes[:, None] * z.shape[1] + np.arange(z.shape[1]))
            loadings.append(z)
        return np.hstack(columns).astype(np.int64), np.hstack(loadings)

    @cached_property
    def a(self) -> sparse.csr_array:
        return by_rows(self.columns, self.loadings, self.size)

    @cached_property
    def terms(self) -> list[sparse.coo_array]:
        """The K_t, in the order of `Components.weights`."""
        placed: list[tuple[int, Any]] = []
        if field := self.field:
            own = sparse.diags_array(field.diagonal)
            rest = [*(-c for c in field.couplings), sparse.coo_array(own.shape)]
            if field.filters:
                (w,) = field.filters
                rest = [-(own @ w + w.T @ own), w.T @ own @ w]
            placed = [(0, term) for term in (own, *rest)]
        for start, g, free in zip(self.starts, self.groups, self.pairs, strict=True):
            for a, b in free:
                block = np.zeros((len(g.names),) * 2)
                block[a, b] = block[b, a] = 1
                placed.append((start, sparse.kron(sparse.eye_array(len(g.levels)), block, "coo")))
        found = [(start, sparse.coo_array(term)) for start, term in placed]
        shape = (self.size, self.size)
        return [sparse.coo_array((t.data, (t.row + s, t.col + s)), shape) for s, t in found]

    @cached_property
    def scale_units(self) -> np.ndarray:
        """For each scale, the value that moves eta by about 1."""
        field = [[np.sqrt(self.field.diagonal.mean())]] if self.field else []
        groups = [(g.z**2).mean(axis=0) ** -0.5 for g in self.groups]
        return np.concatenate([*field, *groups, np.ones(int(self.components.family.dispersed))])

    @property
    def scale_names(self) -> list[str]:
        """The variance whose root each scale is."""
        return [name for name in self.variance_names if not name.startswith("cov[")]

    def partial_entries(self) -> list[tuple[Grouping, int, int]]:
        """The group term and the two effects of each partial correlation."""
        each = zip(self.groups, self.pairs, strict=True)
        return [(g, a, b) for g, own in each for a, b in own if a != b]

    @cached_property
    def data(self) -> dict[str, Any]:
        """The K_t, and how many times each scale and partial correlation enters log|K|."""
        entries = [np.stack([np.full(k.nnz, t), k.row, k.col]) for t, k in enumerate(self.terms)]
        counts = [self.units] * bool(self.field)
        counts += [len(g.levels) for g in self.groups for _ in g.names]
        return {
            "entries": np.hstack([np.zeros((3, 0), np.int64), *entries]),
            "entry_values": np.concatenate([[], *(k.data for k in self.terms)]),
            "scale_counts": counts + [0] * self.components.family.dispersed,
            "partial_counts": [len(g.levels) for g, _, _ in self.partial_entries()],
        }

    def report(self, point: Any) -> np.ndarray:
        """The parameters of a fit, from a point; either may have a last axis of draws."""
        beta, theta, scales, partials = self.components.split(point)
        return np.array([*beta, *theta, *self.components.variances(scales, partials)])

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """beta, theta and the variances, from parameters (..., p)."""
        k, size = self.coefficients, self.dependence.size
        return params[..., :k], params[..., k : k + size], params[..., k + size :]

    def dispersion(self, params: np.ndarray) -> np.ndarray:
        return params[..., -1] * self.components.family.dispersed

    def covariances(self, params: np.ndarray) -> list[np.ndarray]:
        """Each group term's covariance, (..., q, q)."""
        values = iter(np.moveaxis(self.split(params)[2], -1, 0)[bool(self.field) :])
        found = [np.zeros((*params.shape[:-1], len(g.names), len(g.names))) for g in self.groups]
        for matrix, own in zip(found, self.pairs, strict=True):
            for a, b in own:
                matrix[..., a, b] = matrix[..., b, a] = next(values)
        return found

    def point(self, params: np.ndarray) -> np.ndarray:
        """The inverse of `report`, which refuses values that give no model."""
        beta, theta, variances = self.split(params)
        self.dependence.require_admissible(theta)
        squares = variances[[name in self.scale_names for name in self.variance_names]]
        if (squares < 0).any():
            raise InputError("A variance or a dispersion is negative. Give values of at least 0.")
        partials = []
        for g, own, matrix in zip(self.groups, self.pairs, self.covariances(params), strict=True):
            sizes = np.sqrt(np.maximum(np.diag(matrix), 1e-150))
            correlations = matrix / np.outer(sizes, sizes)
            np.fill_diagonal(correlations, 1 + 1e-10)
            if np.linalg.eigvalsh(correlations)[0] <= 0:
                raise InputError(
                    f"The covariance of the effects of {g.name} is not positive semi-definite. "
                    "Make the covariances smaller."
                )
            root = np.linalg.cholesky(correlations)
            partials += [root[a, b] / np.linalg.norm(root[a, b:]) for a, b in own if a != b]
        scales = np.maximum(np.sqrt(squares), ZERO * self.scale_units)
        return np.concatenate([beta, theta, scales, np.clip(partials, -EDGE, EDGE)])

    def draw(self, rest: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Effects from their prior, (count, size), given a point, which may lack its beta."""
        _, theta, scales, partials = self.components.split(rest)
        found = [np.zeros((count, 0))]
        if self.field:
            zero = np.zeros(self.units)
            found.append(self.dependence.draw(theta, zero, scales[0] ** 2, rng, count))
        for g, entries in zip(self.groups, self.components.roots(scales, partials), strict=True):
            root = np.zeros((len(g.names),) * 2)
            root[tuple(np.transpose(list(entries)))] = list(entries.values())
            noise = rng.standard_normal((count, len(g.levels), len(root)))
            found.append((noise @ root.T).reshape(count, -1))
        return np.hstack(found)

    @property
    def effect_index(self) -> pd.MultiIndex:
        rows = [(g.name, at, name) for g in self.groups for at in g.levels for name in g.names]
        return pd.MultiIndex.from_tuples(rows, names=["grouping", "group", "effect"])

    @property
    def effect_labels(self) -> list[str]:
        return [f"{n} | {g.name}[{at}]" for g in self.groups for at in g.levels for n in g.names]

    def variables(self, effects: Any, variances: Any, stack: Any) -> dict[str, tuple[Any, Any]]:
        """The dimensions and values of what a posterior holds, but for the spatial parameters.

        `effects` is (beta, s) along its last axis, and `stack` joins scalars along a new one.
        """
        k, first = self.coefficients, int(bool(self.field))
        end = k + first * self.units
        found = {"beta": (("term",), effects[..., :k])}
        if self.field:
            found |= {"sigma2": ((), variances[0]), "field": (("unit",), effects[..., k:end])}  # type: ignore[dict-item]
        if self.groups:
            own = variances[first : first + len(self.group_names)]
            found["group_cov"] = ("component",), stack(list(own), axis=-1)
            found["group_effects"] = ("effect",), effects[..., end:]
        if self.components.family.dispersed:
            found["dispersion"] = (), variances[-1]  # type: ignore[assignment]
        return found
