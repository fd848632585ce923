"""The data of `Standardise`: a Gaussian stand-in for the posterior, and its sparse pattern.

Any choice here gives the right posterior; a good one gives it quickly.
"""

from typing import Any

import numpy as np
from scipy import sparse

from bayespar._graph.laplace import Integral, Mode
from bayespar._graph.latent import matrix_data
from bayespar._inference.latent.layout import Layout

_UPDATES = 30_000
"""A factorisation with this few updates is kept whole."""
_SMALLEST = 0.03
"""In a larger one, fill is dropped where it is a partial correlation below this."""
_BORDER = 8
"""Past this many coefficients, a large factor leaves out their dense rows."""
_FLOOR = 0.01


def sensitivity(integral: Integral, mode: Mode, x: np.ndarray, second: np.ndarray) -> np.ndarray:
    """G = -P^-1 A' H X: how the mode of the effects moves with beta."""
    return -mode.factor.solve(integral.a.T @ (second[:, None] * x))


def _eliminate(precision: sparse.csr_array) -> tuple[np.ndarray, Any, np.ndarray, bool]:
    """An order, the factor's pattern below its diagonal, its pivots, and whether that is whole."""
    if not precision.shape[0]:
        return np.zeros(0, int), sparse.coo_array((0, 0)), np.zeros(0), True
    import qdldl

    upper = sparse.csc_matrix(sparse.triu(precision))
    lower, pivots, order = qdldl.Solver(upper, upper=True).factors()
    whole = (np.diff(lower.indptr) ** 2.0).sum() / 2 < _UPDATES
    lower = sparse.coo_array(lower)
    sizes = np.abs(lower.data) * np.sqrt(pivots[lower.col] / pivots[lower.row])
    lower.data = (whole | (sizes > _SMALLEST)).astype(float)
    own = sparse.csr_array(precision, copy=True)
    own.data[:] = 1
    return order, sparse.coo_array(lower + sparse.tril(own[order][:, order], -1)), pivots, whole


def _updates(keys: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """The pattern that `Colour` takes, from each entry's column * (size + 1) + row, in order."""
    owners, below = np.divmod(keys, size + 1)
    starts = np.searchsorted(owners, np.arange(size + 1))
    # Each entry under the diagonal pairs with itself and with those beneath it.
    counts = np.where(
        (below > owners) & (below < size), starts[owners + 1] - np.arange(len(keys)), 0
    )
    a = np.repeat(np.arange(len(keys)), counts)
    b = a + np.arange(len(a)) - np.repeat(np.cumsum(counts) - counts, counts)
    wanted = below[a] * (size + 1) + below[b]
    target = np.searchsorted(keys, wanted)
    updates = np.column_stack([target, a, b])[keys[target] == wanted]
    steps = np.searchsorted(updates[:, 1], starts)
    return {"owners": owners, "below": below, "starts": starts, "steps": steps, "updates": updates}


def standardising_data(
    layout: Layout,
    integral: Integral,
    point: np.ndarray,
    triangle: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
) -> dict[str, Any]:
    """Expand the responses' density about the mode at `point`, whose beta belongs to `integral.x`.

    That is X times the inverse of `triangle`. `prior` is the precision of beta, and that times
    its mean. B shears the effects along G and whitens beta, so at `point` the two are independent
    and nothing is lost by cutting the factor.
    """
    k, m, parts = layout.coefficients, layout.size, layout.components
    gamma, _, scales, _ = parts.split(point)
    mode, inverse = integral.mode(point), np.linalg.inv(triangle)
    given = integral.trials, parts.dispersion(scales)
    first, second, _ = parts.family.slopes(integral.y, mode.eta, *given)
    beta, shift = inverse @ gamma, sensitivity(integral, mode, integral.x, second)
    a, own = integral.a, integral.precision(point)
    moved, of_beta = integral.x + a @ shift, inverse.T @ prior[0] @ inverse
    of_gamma = moved.T @ (second[:, None] * moved) + of_beta
    root = np.linalg.cholesky(of_gamma + shift.T @ (own @ shift)).T
    axes = np.linalg.inv(root)
    of_effects = sparse.csr_array(a.T @ (a * second[:, None]))
    structure = sum((abs(term) for term in layout.terms), abs(a).T @ abs(a))
    # The faint copy keeps entries that happen to be zero at this point.
    order, lower, pivots, whole = _eliminate(
        sparse.csr_array(own + of_effects + 1e-100 * structure)
    )
    shift, moved = shift @ axes, moved @ axes

    size = m + k
    border = np.arange(0 if whole or k <= _BORDER else m, size)[:, None] * (size + 1)
    corner = (border + np.arange(m, size))[border // (size + 1) < np.arange(m, size)]
    diagonal = np.arange(size) * (size + 1)
    inner = lower.col.astype(np.int64) * (size + 1) + lower.row
    keys = np.unique(np.concatenate([inner, corner, diagonal + np.arange(size), diagonal + size]))
    pattern = _updates(keys, size)

    def values(effects: Any, cross: np.ndarray, block: np.ndarray, pulls: list[Any]) -> np.ndarray:
        """One term of the precision in the new variables, with its pull as a last row."""
        left = sparse.vstack([sparse.csr_array(effects)[order][:, order], cross[order].T])
        right = sparse.csr_array(np.vstack([np.zeros((m, k)), block]))
        last = sparse.csr_array(np.append(pulls[0][order], pulls[1])[None])
        matrix = sparse.vstack([sparse.hstack([left, right]), last], format="csr")
        return matrix[pattern["below"], pattern["owners"]]

    pull = first @ moved + (prior[1] - prior[0] @ beta) @ inverse @ axes
    cross = a.T @ (second[:, None] * moved)
    terms = [values(of_effects, cross, axes.T @ of_gamma @ axes, [a.T @ first, pull])]
    for term in map(sparse.csr_array, layout.terms):
        pull = -(term @ mode.effects)
        terms.append(values(term, term @ shift, shift.T @ (term @ shift), [pull, pull @ shift]))

    placed, back = sparse.eye_array(m, format="csc")[:, order], root @ triangle
    shear = sparse.block_array([[sparse.coo_array((k, m)), inverse @ axes], [placed, shift]])
    unshear = sparse.block_array(
        [[-shift[order] @ back, placed.T], [back, sparse.coo_array((k, m))]]
    )
    return {
        **pattern,
        **matrix_data("shear", shear),
        **matrix_data("unshear", unshear),
        "shear_logdet": -np.linalg.slogdet(back)[1],
        "centre": np.append(beta, mode.effects),
        "factor_terms": np.array(terms),
        # A cut factorisation can lose a pivot, where a whole one cannot.
        "floors": (0 if whole else _FLOOR) * np.append(pivots, np.ones(k)),
    }
