"""Doubly stochastic scaling: diag(r) B diag(c) with every row and column summing to 1."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph, linalg

from bayespar._errors import InputError, examples, warn
from bayespar._weights.ids import show
from bayespar._weights.matrix import row_of_links, with_values

if TYPE_CHECKING:
    from bayespar._weights.weights import Weights

_REMEDY = 'Use scale="symmetric" or "row".'


def doubly_stochastic(weights: Weights) -> np.ndarray:
    """Return the scaled value of each link. Units with no link either way are left out.

    A unit with a single neighbour takes all of that neighbour's weight, and most maps have one.
    The links that this starves get 0, their limit under repeated rescaling, with a warning.
    """
    links = weights.sparse
    used = np.flatnonzero(links.sum(axis=0) + links.sum(axis=1))
    core = links[used][:, used]
    core.sort_indices()
    kept = _in_some_matching(core, weights.ids[used])
    core.data *= kept
    core.eliminate_zeros()
    if not weights.symmetric:
        core = sparse.block_array([[None, core], [core.T, None]], format="csr")
        core.sort_indices()
    values = np.zeros(links.nnz)
    values[kept] = _equilibrate(core)[: kept.sum()]
    return values


def _in_some_matching(core: sparse.csr_array, ids: pd.Index) -> np.ndarray:
    """Mark the links that are part of a perfect matching. Only they can keep any weight."""
    owner = csgraph.maximum_bipartite_matching(core, perm_type="row")
    if (owner < 0).any():
        raise InputError(
            'scale="doubly" does not exist for these weights: the units cannot each be given a '
            f"different neighbour (left over: {show(ids[owner < 0])}), so rows and columns "
            f"cannot all sum to 1. {_REMEDY}"
        )
    label = csgraph.connected_components(core[owner], connection="strong")[1]
    rows, cols = row_of_links(core), core.indices
    kept = label[np.argsort(owner)[rows]] == label[cols]
    if len(lost := np.flatnonzero(~kept)):
        pairs = examples((f"({ids[rows[k]]}, {ids[cols[k]]})" for k in lost), len(lost))
        warn(
            f'scale="doubly" drops the links {pairs}: rows and columns cannot all sum to 1 '
            f"while they have any weight. {_REMEDY[:-1]} to keep them."
        )
    return kept


def _equilibrate(matrix: sparse.csr_array) -> np.ndarray:
    """Find x with unit row sums in a_ij exp(x_i + x_j), for symmetric A, by Newton's method.

    Rescaling rows and columns in turn takes of the order of n sweeps on a lattice.
    """
    rows, cols = row_of_links(matrix), matrix.indices
    current = matrix
    for _ in range(5):
        root = np.sqrt(current.sum(axis=1))
        current = with_values(matrix, current.data / (root[rows] * root[cols]))
    for _ in range(200):
        sums = current.sum(axis=1)
        error = np.abs(sums - 1).max()
        if error < 1e-13:
            return current.data
        # The ridge keeps the Hessian regular on bipartite graphs.
        hessian = current + sparse.diags_array(sums + 1e-12)
        step = linalg.cg(hessian, 1 - sums, rtol=min(0.1, max(error, 1e-4)), maxiter=5000)[0]
        change = step[rows] + step[cols]
        # The quadratic model holds only while no link changes by more than a factor of about e.
        change /= max(1, np.abs(change).max())
        current = with_values(matrix, current.data * np.exp(change))
    raise InputError(
        f'scale="doubly" did not converge: a row sum is still {error:.1g} from 1. {_REMEDY}'
    )
