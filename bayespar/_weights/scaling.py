"""From raw links B to the matrix W that a model uses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, choose
from bayespar._weights.ids import show
from bayespar._weights.matrix import frozen, is_symmetric, reverse_values, row_of_links, with_values

if TYPE_CHECKING:
    from bayespar._weights.weights import Weights

SCALES = ("row", "symmetric", "doubly", "spectral", "none")


@dataclass(frozen=True, eq=False)
class Scaled:
    """Scaled weights W, with read-only arrays.

    `balance` is a positive vector m with diag(m) W symmetric, or None if there is none.
    `radius` is the spectral radius of W where it is known without an eigenvalue solver.
    """

    name: str
    matrix: sparse.csr_array
    balance: np.ndarray | None
    radius: float | None


def scaled(weights: Weights, scale: str) -> Scaled:
    """Return W: D^-1 B, D^-1/2 B D^-1/2, doubly stochastic, B / radius(B), or B.

    D holds the row sums of B. Islands keep their empty rows.
    """
    choose("scale", scale, SCALES)
    if ("scaled", scale) not in weights._cache and (found := weights._scaled_in_parts(scale)):
        weights._cache["scaled", scale] = found
    if ("scaled", scale) not in weights._cache:
        values, radius = _values(weights, scale)
        matrix = with_values(weights.sparse, values)
        if not values.all():
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        balance = _balance(weights, matrix, scale)
        if balance is not None:
            balance.flags.writeable = False
        weights._cache["scaled", scale] = Scaled(scale, frozen(matrix), balance, radius)
    return weights._cache["scaled", scale]


def _values(weights: Weights, scale: str) -> tuple[np.ndarray, float | None]:
    links = weights.sparse
    rows, sums = row_of_links(links), links.sum(axis=1)
    if scale == "row":
        return links.data / sums[rows], _stochastic_radius(links)
    if scale == "symmetric":
        if len(ends := np.unique(links.indices[sums[links.indices] == 0])):
            raise InputError(
                f'scale="symmetric" does not exist for these weights: {show(weights.ids[ends])} '
                'are neighbours of other units but have none of their own. Use scale="row".'
            )
        root = np.sqrt(sums)
        return links.data / (root[rows] * root[links.indices]), 1.0
    if scale == "doubly":
        from bayespar._weights.doubly import doubly_stochastic

        return doubly_stochastic(weights), 1.0
    radius = None
    if np.ptp(sums[sums > 0]) <= 1e-14 * sums.max():
        radius = _stochastic_radius(links)
        radius = None if radius is None else radius * float(sums.max())
    if scale == "none":
        return links.data, radius
    if "raw radius" not in weights._shared:
        weights._shared["raw radius"] = _perron_root(weights) if radius is None else radius
    if weights._shared["raw radius"] == 0:
        raise InputError(
            'scale="spectral" does not exist for these weights: their links form no cycle, so '
            'every eigenvalue is 0. Use scale="row" or "none".'
        )
    return links.data / weights._shared["raw radius"], 1.0


def _strong_components(links: sparse.csr_array) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    return connected_components(links, connection="strong")[1]


def _stochastic_radius(links: sparse.csr_array) -> float | None:
    """The radius of D^-1 B: 1 if some set of units keeps all its weight, 0 without cycles."""
    if np.diff(links.indptr)[links.indices].all():
        return 1.0
    label = _strong_components(links)
    start, end = label[row_of_links(links)], label[links.indices]
    if (start != end).all():
        return 0.0
    return 1.0 if len(np.setdiff1d(start, start[start != end])) else None


def _perron_root(weights: Weights) -> float:
    """The largest eigenvalue of B, which for non-negative B is real and is the radius."""
    from scipy.sparse import linalg

    links = weights.sparse
    # Links between strong components change no eigenvalue, and make the problem ill-conditioned.
    label = _strong_components(links)
    inside = label[row_of_links(links)] == label[links.indices]
    if not inside.any():
        return 0.0
    links = with_values(links, links.data * inside)
    if weights.n <= 100:
        return float(np.linalg.eigvals(links.toarray()).real.max())
    solve, which = (linalg.eigsh, "LA") if weights.symmetric else (linalg.eigs, "LR")
    options = {"k": 1, "v0": np.ones(weights.n), "return_eigenvectors": False, "tol": 1e-12}
    try:
        return float(solve(links, which=which, maxiter=60, **options)[0].real)
    except linalg.ArpackError:
        # Regular lattices crowd eigenvalues at the top, just under the largest row sum.
        above = links.sum(axis=1).max() * (1 + 1e-9)
        return float(solve(links.tocsc(), sigma=above, **options)[0].real)


def _balance(weights: Weights, matrix: sparse.csr_array, scale: str) -> np.ndarray | None:
    if scale != "row" and (weights.symmetric or is_symmetric(matrix)):
        return np.ones(weights.n)
    counts, sums = np.diff(matrix.indptr), weights.sparse.sum(axis=1)
    even = np.allclose(matrix.data * np.repeat(counts, counts), 1, rtol=1e-12, atol=0)
    # A regular graph is still symmetric once row-standardised, and must act as its binary form.
    if weights.symmetric and not (even and np.allclose(sums[counts > 0], 1)):
        return np.where(counts > 0, sums, 1.0)
    reverse = reverse_values(matrix)
    if reverse is None:
        return None
    return np.maximum(counts, 1.0) if even else _recover_balance(matrix, reverse)


def _recover_balance(matrix: sparse.csr_array, reverse: np.ndarray) -> np.ndarray | None:
    """Solve m_i w_ij = m_j w_ji along a spanning forest, then test it on every link."""
    from scipy.sparse import csgraph

    n, rows, cols = matrix.shape[0], row_of_links(matrix), matrix.indices
    count, label = csgraph.connected_components(matrix, directed=False)
    # One extra node, linked to a unit of each component, lets a single search span them all.
    ends = np.append(cols, np.unique(label, return_index=True)[1])
    starts = np.append(matrix.indptr, len(ends))
    rooted = sparse.csr_array((np.ones(len(ends)), ends, starts), shape=(n + 1, n + 1))
    parent = csgraph.breadth_first_order(rooted, n)[1]
    parent[n] = n
    step = np.log(reverse) - np.log(matrix.data)
    log_m, on_tree = np.zeros(n + 1), parent[rows] == cols
    log_m[rows[on_tree]] = step[on_tree]
    # Pointer doubling sums every path to the root in log(depth) passes.
    while (parent != n).any():
        log_m, parent = log_m + log_m[parent], parent[parent]
    if not np.allclose(log_m[rows] - log_m[cols], step, rtol=0, atol=1e-10):
        return None
    top = np.full(count, -np.inf)
    np.maximum.at(top, label[rows], log_m[rows] + np.log(matrix.data))
    balance = np.exp(log_m[:n] - np.where(np.isfinite(top), top, 0)[label])
    return balance if balance.min() > 1e-200 else None
