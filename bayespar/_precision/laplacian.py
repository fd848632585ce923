"""A map's graph Laplacian R, and its eigenvalues or a short spectrum that stands in for them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayespar._algebra.constraints import Constraints
from bayespar._algebra.pattern import Symmetric
from bayespar._errors import InputError, examples, warn
from bayespar._logdet.eigen import Blocks
from bayespar._progress import progress
from bayespar._weights import Weights

_MOST_NODES = 600
_SHIFT_STEP, _NODE_STEP, _CHECKS = 0.7, 0.1, 5
_PROMISED = 1e-3


class Laplacian(NamedTuple):
    """R = diag(number of neighbours) - links. Each component of two or more units sums to zero."""

    matrix: sparse.csr_array
    components: np.ndarray
    constraints: Constraints

    @property
    def islands(self) -> np.ndarray:
        return self.matrix.diagonal() == 0


def laplacian(weights: Weights) -> Laplacian:
    """Every link counts as 1."""
    links = sparse.csr_array(weights.sparse != 0).astype(float)
    if not links.nnz:
        raise InputError("The weights have no links. Build them with a wider rule, or use (1 | g).")
    rows, columns = (links > links.T).nonzero()
    if len(rows):
        ids = weights.ids
        one_way = (f"{ids[i]} to {ids[j]}" for i, j in zip(rows, columns, strict=True))
        raise InputError(
            "This field needs links that go both ways, but the links "
            f"{examples(one_way, len(rows), most=3)} have none in return. Use contiguity, or "
            "Weights.knn(..., symmetric=True)."
        )
    components = connected_components(links, directed=False)[1]
    sizes, units = np.bincount(components), np.arange(weights.n)
    sums = sparse.csr_array((sizes[components] ** -0.5, (components, units)))[sizes > 1]
    matrix = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
    return Laplacian(matrix, components, Constraints(sums, np.arange(sums.shape[0])))


def map_facts(weights: Weights) -> list[tuple[str, str]]:
    uneven = np.ptp(weights.sparse.data) > 0
    return [("Links", "each counts as 1 in this field, whatever its weight")] * bool(uneven)


class Eigenvalues(NamedTuple):
    """The positive eigenvalues mu of R, as sum_j weights_j log(c + nodes_j) for any c >= 0.

    `error` is that of the sum, at values of c to which it was not fitted.
    """

    nodes: np.ndarray
    weights: np.ndarray
    error: float = 0.0

    def describe(self) -> str:
        if not self.error:
            return "all eigenvalues, exact"
        return f"fitted over the whole range, error {self.error:.0e}"


def positive_eigenvalues(
    matrix: sparse.csr_array, constraints: Constraints, exact: bool = False
) -> Eigenvalues:
    """Those of a semidefinite matrix whose null space the constraints span, but for empty rows."""
    used = matrix.diagonal() > 0
    matrix, constraints = matrix[used][:, used], constraints.on(used)
    blocks = Blocks(matrix, symmetric=True)
    if exact or (blocks.are_quick and matrix.shape[0] <= _MOST_NODES):
        values = np.sort(blocks.eigenvalues())[constraints.number :]
        return Eigenvalues(values, np.ones(len(values)))
    found = _fitted(Symmetric(matrix, constraints), matrix)
    if found.error > _PROMISED:
        warn(
            f"The field's log-determinant is only verified to {found.error:.1g}, and the "
            'log-likelihood shares that error. logdet="eigen" is exact if the map is small enough.'
        )
    return found


def _fitted(shifted: Symmetric, matrix: sparse.csr_array) -> Eigenvalues:
    """Positive weights on a ladder of nodes, fitted to factorisations of R + c I.

    The sum is analytic in log c, so its error falls geometrically with the step between them.
    """
    from scipy.optimize import nnls

    factor = shifted.factorise()
    count, trace = matrix.shape[0] - len(factor.pattern.multipliers), matrix.diagonal().sum()
    inverse_trace = factor.variances().sum()
    # The least eigenvalue is above 1 / tr R^+, and the greatest at most twice the diagonal.
    low, high = -np.log(inverse_trace), np.log(2 * matrix.diagonal().max())
    nodes = np.exp(np.linspace(low, high, int((high - low) / _NODE_STEP) + 2))
    fitted = np.arange(low - 1, high + 2, _SHIFT_STEP)
    checked = fitted[np.linspace(2, len(fitted) - 2, _CHECKS).astype(int)] + _SHIFT_STEP / 2
    shifts, values = np.exp(np.append(fitted, checked)), []
    with progress("Exact log-determinants", len(shifts)) as advance:
        for shift in shifts:
            values.append(shifted.factorise(shift).logdet - count * np.log1p(shift))
            advance()
    moments = np.ones(len(nodes)), nodes, np.log(nodes), nodes[0] / nodes
    rows = np.vstack([*moments, np.log((shifts[:, None] + nodes) / (1 + shifts[:, None]))])
    wanted = np.array([count, trace, factor.logdet, nodes[0] * inverse_trace, *values])
    weights = nnls(rows[:-_CHECKS], wanted[:-_CHECKS], maxiter=200 * len(nodes))[0]
    error = float(np.abs(rows @ weights - wanted).max())
    return Eigenvalues(nodes[weights > 0], weights[weights > 0], max(error, 1e-12))
