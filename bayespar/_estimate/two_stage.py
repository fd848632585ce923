"""Two-stage least squares, delta = (Z' P Z)^-1 Z' P y, where P projects on the instruments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from bayespar._design.rank import require_noise, triangle, vanished
from bayespar._errors import InputError, examples
from bayespar._precision.base import Linear
from bayespar._spec.spec import Spec
from bayespar._weights import scaled

_NEW = 1e-10
"""A column adds nothing if no more than this share of its length is new."""


def _independent(root: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The columns that add something to those before them."""
    kept, basis = list[int](), np.zeros((len(root), 0))
    for j, column in enumerate(root.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > _NEW * sizes[j]:
            kept.append(j)
            basis = np.column_stack([basis, column / length])
    return kept


def orthonormal(columns: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """A basis built from left to right. `sizes` are the lengths that set the rounding error."""
    if not columns.shape[1]:
        return columns
    root = triangle(columns)
    kept = _independent(root, np.linalg.norm(root, axis=0) if sizes is None else sizes)
    change = np.zeros((columns.shape[1], len(kept)))
    change[kept] = solve_triangular(np.linalg.qr(root[:, kept], "r"), np.eye(len(kept)))
    return columns @ change


@dataclass(frozen=True, eq=False)
class Equation:
    """y = Z delta + u, with Z = [X, W_1 y, ...], less any effects and times the root case weights.

    `basis` spans the instruments, and starts with the exogenous columns of Z. It is None where no
    column is `endogenous`. `sources` says in words what the instruments are.
    """

    y: np.ndarray
    z: np.ndarray
    names: list[str]
    endogenous: list[int]
    basis: np.ndarray | None
    sources: str
    effects: int

    @classmethod
    def of(cls, spec: Spec) -> Self:
        design, lags = spec.design, () if spec.lag is None else spec.lag.filters
        names = spec.names[: len(design.names) + len(lags)]
        effects = spec.absorbed.count() if spec.absorbed else 0
        transform, rest = _transform(spec), design.y - design.offset
        both = transform(np.column_stack([design.x, *(w @ design.y for w in lags), rest]))
        if effects and vanished(both[:, -1:], (rest * design.case_weights**0.5)[:, None]).any():
            raise InputError(
                f"The absorbed effects fit {design.response} perfectly. Use a response that varies "
                "within their levels."
            )
        require_noise(both, design.response, len(spec.names) - 1 + effects)
        named = design.instruments.endogenous if design.instruments else ()
        own = [design.names.index(name) for name in named]
        own += [design.unlagged.shape[1] + at for at, j in enumerate(design.lagged) if j in own]
        endogenous = [*own, *range(len(design.names), len(names))]
        basis, sources = None, ""
        if endogenous:
            columns, sources = _instruments(spec, own, lags)
            sizes = np.sqrt(np.einsum("ij,ij,i->j", columns, columns, design.case_weights))
            basis = orthonormal(transform(columns), sizes)
        found = cls(both[:, -1], both[:, :-1], names, endogenous, basis, sources, effects)
        found._require_instruments()
        return found

    @property
    def exogenous(self) -> int:
        return len(self.names) - len(self.endogenous)

    def _require_instruments(self) -> None:
        if self.basis is None:
            return
        rows, count = self.basis.shape
        if count + self.effects >= rows:
            raise InputError(
                f"There are as many instruments as the {rows:,} rows can hold, so two stages are "
                "least squares, which is inconsistent. Use fewer terms or instruments."
            )
        z = self.z[:, self.endogenous]
        moved = self.basis[:, self.exogenous :].T @ z
        if len(_independent(moved, np.sqrt(np.einsum("ij,ij->j", z, z)))) < z.shape[1]:
            names = examples(self.names[j] for j in self.endogenous)
            raise InputError(
                f"The instruments do not identify {names}. Each endogenous column needs one that "
                f"is not in the model already and is related to it, and there are {len(moved)} for "
                f"{z.shape[1]}. Add instruments in [x ~ z1 + z2]; a lag takes its own from the "
                "neighbours' covariates, so it needs a covariate that varies."
            )


def _transform(spec: Spec) -> Linear:
    weights, within = spec.design.case_weights, spec.dependence.within()
    if (weights == 1).all():
        return within
    return lambda columns: np.sqrt(weights)[:, None] * within(columns)


def _instruments(
    spec: Spec, endogenous: list[int], lags: Sequence[sparse.csr_array]
) -> tuple[np.ndarray, str]:
    """[X, W X, W W X] for each W, where X holds all that is exogenous. No constant is lagged."""
    design = spec.design
    outside = [] if design.instruments is None else [design.instruments.z]
    sources = [] if design.instruments is None else [examples(design.instruments.names, most=8)]
    if outside and set(endogenous) & set(design.lagged):
        weights = design.durbin_weights or design.weights
        assert weights is not None
        outside.append(scaled(weights, design.scale).matrix @ outside[0])
        sources.append("their spatial lags")
    blocks = [np.delete(design.x, endogenous, axis=1), *outside]
    if lags:
        # The offset moves the mean, as a covariate does.
        own = np.column_stack([*blocks, design.offset])
        own = np.ascontiguousarray(own[:, (own != own[0]).any(axis=0)])
        once = [w @ own for w in lags]
        blocks += [*once, *(w @ lagged for w in lags for lagged in once)]
        sources.append("the first and second spatial lags of all that is exogenous")
    return np.hstack(blocks), "; ".join(sources)


class TwoStage:
    """The fit of y on z, with instruments that `basis` spans. Without any, it is least squares."""

    def __init__(self, y: np.ndarray, z: np.ndarray, basis: np.ndarray | None) -> None:
        self.basis = orthonormal(z) if basis is None else basis
        if self.basis.shape[1] < (count := z.shape[1]):
            raise InputError(
                'The errors\' filter leaves the terms collinear. Use method="ml", or fewer terms.'
            )
        turn, root = np.linalg.qr(self.basis.T @ z, "complete")
        self._fitted, self._spare = turn[:, :count], turn[:, count:]
        self._solver = solve_triangular(root[:count], self._fitted.T) if count else turn.T[:0]
        self.coefficients = self._solver @ (self.basis.T @ y)

    def influence(self, mixtures: np.ndarray | None = None) -> np.ndarray:
        """The columns whose products with y are the coefficients, or some `mixtures` of them."""
        return self.basis @ (self._solver.T if mixtures is None else self._solver.T @ mixtures)

    def leverage(self) -> np.ndarray:
        """That of the second stage."""
        return np.square(self.basis @ self._fitted).sum(axis=1)

    def spare(self) -> np.ndarray:
        """A basis of the instruments that the fit leaves over, with which to test it."""
        return self.basis @ self._spare
