"""Refuse a design that holds no information about some parameter."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from bayespar._errors import InputError, examples
from bayespar._threads import blas_threads

# A column is lost when what is new in it is rounding error of its size, or a vanishing part of
# its spread. The two tests keep x + 1e8 while refusing x / 3 + 1.
_OF_SIZE = 1e-12
_OF_SPREAD = 1e-8
_BLOCK_ROWS = 4096


def triangle(*columns: np.ndarray, roots: np.ndarray | None = None) -> np.ndarray:
    """The R of diag(roots) [columns] = Q R, taken in blocks of rows so that nothing is copied."""
    found, width = [], sum(own.shape[1] for own in columns)
    height = max(_BLOCK_ROWS, width**2)
    with blas_threads(width**2):
        for first in range(0, len(columns[0]), height):
            rows = slice(first, first + height)
            block = np.hstack([own[rows] for own in columns])
            found.append(np.linalg.qr(block if roots is None else roots[rows, None] * block, "r"))
        return found[0] if len(found) == 1 else np.linalg.qr(np.vstack(found), "r")


def _length(column: np.ndarray) -> float:
    """Without BLAS, whose threads cost more than they save here."""
    return float(np.sqrt(np.square(column).sum()))


def vanished(left: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Whether all that is `left` of each column is rounding error of the `whole`."""
    sizes = [(_length(own), own.std() * np.sqrt(len(own))) for own in whole.T]
    least = np.reshape(sizes, (-1, 2)) @ [_OF_SIZE, _OF_SPREAD]
    return np.array([_length(own) for own in left.T]) <= least


def first_dependent(
    columns: np.ndarray, of_spread: float = _OF_SPREAD
) -> tuple[int, list[int]] | None:
    """The first column that earlier ones determine, and those earlier ones."""
    if not columns.shape[1]:
        return None
    root = triangle(columns)
    size = np.linalg.norm(root, axis=0)
    spread = np.array([own.std() for own in columns.T]) * np.sqrt(len(columns))
    lost = np.flatnonzero(np.abs(np.diag(root)) <= _OF_SIZE * size + of_spread * spread)
    if not len(lost):
        return None
    j = int(lost[0])
    shares = np.abs(solve_triangular(root[:j, :j], root[:j, j])) * size[:j] if j else size[:0]
    return j, np.flatnonzero(shares > 1e-7 * size[j]).tolist()


def require_full_rank(x: np.ndarray, names: Sequence[str]) -> None:
    """Name the columns of a collinear set."""
    if len(x) <= x.shape[1]:
        raise InputError(
            f"There are {len(x)} units for {x.shape[1]} coefficients. "
            "Use fewer terms, or more units than coefficients."
        )
    if found := first_dependent(x):
        name, others = names[found[0]], [names[i] for i in found[1]]
        if not others:
            raise InputError(f"The column {name} is zero for every unit. Remove it.")
        remedy = "Remove one of them"
        if name.startswith("W."):
            remedy += ", or list the terms to lag in durbin="
        raise InputError(
            f"The column {name} is collinear with {examples(others, most=10)}. {remedy}."
        )


def require_noise(columns: np.ndarray, response: str, parameters: int) -> None:
    """Refuse a response, the last of the columns, that leaves nothing to estimate a variance."""
    y = columns[:, -1]
    if len(y) <= parameters:
        raise InputError(
            f"There are {len(y)} units for {parameters} parameters and a variance. "
            "Use fewer terms, or more units."
        )
    if np.ptp(y) <= 1e-15 * np.abs(y).max():
        raise InputError(f"The response {response} is constant. Use one that varies.")
    if found := first_dependent(columns, of_spread=0.0):
        raise InputError(
            f"The model fits {response} perfectly, so its likelihood has no maximum. "
            "Remove the terms that were computed from the response."
            if found[0] == columns.shape[1] - 1
            else f"The spatial lag of {response} is collinear with the terms. "
            "Remove the terms that were computed from the response."
        )
