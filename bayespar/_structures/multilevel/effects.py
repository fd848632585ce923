"""The group effects of a formula: how they nest, and the form of their covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayespar._design import Grouping
from bayespar._design.rank import require_full_rank
from bayespar._errors import InputError, choose, examples

FORMS = ("general", "diagonal", "scalar")


def root_of(matrix: np.ndarray, power: float = 0.5) -> np.ndarray:
    """A power of a symmetric matrix, whose negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-15 * values[-1]
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


class Term:
    """One term's covariance G = sum_c params_c T_c, and its form in working coordinates.

    The working columns are `z @ change`. Their effects have covariance sum_c components_c
    basis[c], and params = natural @ components. A general covariance has the entries of a
    Cholesky factor as its roots. Otherwise a root is the square root of its component, or the
    component itself (`signed`) where T_c is not positive semidefinite.
    """

    def __init__(self, grouping: Grouping, form: Any) -> None:
        self.grouping, z, effects = grouping, grouping.z, grouping.names
        q, by = len(effects), f" | {grouping.name}]"
        if not q:
            raise InputError(f"The effects of {grouping.name} have no terms. Write (1 | group).")
        require_full_rank(z, tuple(f"{name} | {grouping.name}" for name in effects))
        self.form = form if isinstance(form, str) else "linear"
        sizes = np.sqrt((z**2).mean(axis=0))
        self.change = np.diag(1 / sizes)
        self.rows, self.columns = np.tril_indices(q)
        if self.form == "general":
            if "Intercept" in effects:
                first = effects.index("Intercept")
                sizes = np.where(np.arange(q) == first, 1.0, z.std(axis=0))
                self.change = np.diag(1 / sizes)
                self.change[first] = np.where(np.arange(q) == first, 1.0, -z.mean(axis=0) / sizes)
            self._general(effects, by)
            return
        if self.form == "diagonal":
            matrices = np.array([np.diag(row) for row in np.eye(q)])
            self.names = [f"var[{name}{by}" for name in effects]
        elif self.form == "scalar":
            matrices, self.names = np.eye(q)[None], [f"var[{' + '.join(effects)}{by}"]
        else:
            matrices = _checked(form, q, grouping.name)
        self.matrices, count = matrices, len(matrices)
        spectra = np.linalg.eigvalsh(matrices)
        self.signed = spectra[:, 0] < -1e-12 * spectra[:, -1]
        if self.form == "linear":
            labels = (
                list(form) if isinstance(form, Mapping) else [f"T{c + 1}" for c in range(count)]
            )
            kinds = np.where(self.signed, "cov", "var")
            self.names = [f"{kind}[{n}{by}" for kind, n in zip(kinds, labels, strict=True)]
            if np.linalg.matrix_rank(matrices[~self.signed].sum(axis=0)) < q:
                raise InputError(
                    f"The positive semidefinite matrices for {grouping.name} must sum to a "
                    "positive definite one. Add the identity, or leave out effects."
                )
        working = matrices * np.outer(sizes, sizes)
        norms = np.abs(working).max(axis=(1, 2))
        self.basis, self.natural = working / norms[:, None, None], np.diag(1 / norms)
        self.rows = self.columns = np.arange(count)
        self.squares = np.zeros((count,) * 3)
        self.squares[self.rows, self.rows, self.rows] = ~self.signed

    def _general(self, effects: Sequence[str], by: str) -> None:
        rows, columns, eye = self.rows, self.columns, np.eye(len(effects))
        self.names = [
            f"var[{effects[i]}{by}" if i == j else f"cov[{effects[j]}, {effects[i]}{by}"
            for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
        ]
        units = eye[rows][:, :, None] * eye[columns][:, None, :]
        self.matrices = self.basis = np.maximum(units, units.mT)
        self.natural = (self.change @ self.basis @ self.change.T)[:, rows, columns].T
        half = (rows[:, None] == rows)[:, :, None] & (columns[:, None] == rows)[:, None, :]
        half = 1.0 * (half & (columns[:, None] == columns))
        self.squares, self.signed = (half + half.mT) / 2, np.zeros(len(rows), bool)

    def roots(self, components: np.ndarray) -> np.ndarray:
        """Roots that give these components."""
        if self.form != "general":
            return np.where(self.signed, components, np.sqrt(np.abs(components)))
        lower = np.linalg.qr(root_of(self.basis.T @ components), mode="r").T
        return (lower * np.where(np.diag(lower) < 0, -1, 1))[self.rows, self.columns]


def _checked(given: Any, q: int, name: str) -> np.ndarray:
    try:
        matrices = np.array(list(given.values() if isinstance(given, Mapping) else given), float)
    except (TypeError, ValueError):
        matrices = np.zeros(0)
    if matrices.shape[1:] != (q, q) or not np.isfinite(matrices).all():
        raise InputError(
            f"covariance= for {name} must be one of {examples(map(repr, FORMS))}, or a list of "
            f"{q} x {q} matrices of finite numbers."
        )
    if not np.allclose(matrices, matrices.mT):
        raise InputError(f"The matrices for {name} are not symmetric. Use (T + T') / 2.")
    if np.linalg.matrix_rank(matrices.reshape(len(matrices), -1)) < len(matrices):
        raise InputError(f"One matrix for {name} is a combination of the others. Leave it out.")
    return (matrices + matrices.mT) / 2


@dataclass(frozen=True, eq=False)
class Tier:
    """The terms that share one set of groups. `codes` numbers these in the order of nesting."""

    terms: list[Term]
    codes: np.ndarray

    @property
    def name(self) -> str:
        return self.terms[0].grouping.name

    @property
    def effects(self) -> list[str]:
        return [name for term in self.terms for name in term.grouping.names]

    @cached_property
    def members(self) -> np.ndarray:
        """A unit of each group."""
        return np.unique(self.codes, return_index=True)[1]

    @property
    def labels(self) -> pd.Index:
        grouping = self.terms[0].grouping
        return grouping.levels[grouping.codes[self.members]]

    @property
    def change(self) -> np.ndarray:
        return block_diag(*(term.change for term in self.terms))


def nest(groups: Sequence[Grouping]) -> list[tuple[list[int], np.ndarray]]:
    """For each level, inner first, the positions of its terms and each unit's group."""
    found: list[tuple[list[int], np.ndarray]] = []
    outer = np.zeros(len(groups[0].codes), int)
    for position in sorted(range(len(groups)), key=lambda j: len(groups[j].levels)):
        count = len(groups[position].levels)
        keys, codes = np.unique(outer * count + groups[position].codes, return_inverse=True)
        if len(keys) > count:
            a, b = groups[found[-1][0][0]].name, groups[position].name
            raise InputError(
                f"The groups of {a} and {b} are crossed, and only nested groups can be fitted. If "
                f"labels repeat within each {a}, write (1 | {a} / {b}); or use a factor, C({a})."
            )
        if found and count == outer.max() + 1:
            found[-1][0].append(position)
        else:
            found.append(([position], codes))
            outer = codes
    return found[::-1]


def _forms(groups: Sequence[Grouping], covariance: Any) -> list[Any]:
    names = [grouping.name for grouping in groups]
    if isinstance(covariance, Mapping):
        if unknown := [name for name in covariance if name not in names]:
            raise InputError(
                f"covariance= names {examples(unknown)}, which the formula does not group by. "
                f"Use {examples(dict.fromkeys(names))}."
            )
        given = [covariance.get(name, "general") for name in names]
    else:
        given = [covariance] * len(groups)
    for position, (grouping, form) in enumerate(zip(groups, given, strict=True)):
        if isinstance(form, str):
            choose("covariance", form, FORMS)
            if form == "general" and not grouping.term.correlated:
                given[position] = "diagonal"
    return given


class Effects:
    """Every term, in levels from the innermost out. The arrays join the terms' in that order."""

    def __init__(self, groups: Sequence[Grouping], covariance: Any) -> None:
        forms = _forms(groups, covariance)
        self.tiers = [
            Tier([Term(groups[j], forms[j]) for j in members], codes)
            for members, codes in nest(groups)
        ]
        self.terms = [term for tier in self.tiers for term in tier.terms]
        self.names = [name for term in self.terms for name in term.names]
        for tier in self.tiers:
            if len(tier.members) < 2:
                raise InputError(f"{tier.name} has one group. Leave its term out, or add groups.")
            if len(set(tier.effects)) < len(tier.effects):
                raise InputError(
                    f"Two terms give the groups of {tier.name} the same effect, so the data cannot "
                    "tell them apart. Remove one, or write (0 + x | group) for a slope alone."
                )
        self.z = np.hstack([term.grouping.z @ term.change for term in self.terms])
        self.natural = block_diag(*(term.natural for term in self.terms))
        self.signed = np.concatenate([term.signed for term in self.terms])
        self.places = _runs([len(term.names) for term in self.terms])
        self.columns = _runs([len(term.change) for term in self.terms])
        self.tier_columns = _runs([len(tier.effects) for tier in self.tiers])

    @property
    def cells(self) -> np.ndarray:
        """Each unit's innermost group."""
        return self.tiers[0].codes

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields of `Marginal` that describe the effects."""
        count, width = len(self.names), self.z.shape[1]
        squares, basis = np.zeros((count,) * 3), np.zeros((count, width, width))
        for term, place, columns in zip(self.terms, self.places, self.columns, strict=True):
            squares[place, place, place], basis[place, columns, columns] = term.squares, term.basis
        outer = [tier.codes for tier in self.tiers[1:]] + [np.zeros(len(self.z), int)]
        parents = [codes[tier.members] for tier, codes in zip(self.tiers, outer, strict=True)]
        return {
            "widths": np.array([len(tier.effects) for tier in self.tiers]),
            "parents": np.concatenate(parents),
            "squares": squares,
            "signed": self.signed.astype(float),
            "basis": basis,
        }

    def roots(self, components: np.ndarray) -> np.ndarray:
        """Roots that give these components."""
        each = zip(self.terms, self.places, strict=True)
        return np.concatenate([term.roots(components[place]) for term, place in each])

    def tables(self, params: np.ndarray) -> dict[str, pd.DataFrame]:
        """Each level's G, outermost first, from the covariance parameters."""
        each = (t.matrices.T @ params[at] for t, at in zip(self.terms, self.places, strict=True))
        found = [
            pd.DataFrame(block_diag(*(next(each) for _ in tier.terms)), tier.effects, tier.effects)
            for tier in self.tiers
        ]
        return {tier.name: table for tier, table in zip(self.tiers[::-1], found[::-1], strict=True)}


def _runs(sizes: Sequence[int]) -> list[slice]:
    return [slice(int(end) - n, int(end)) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
