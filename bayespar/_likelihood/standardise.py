"""The change of variable in which NUTS samples beta and a count model's effects s together.

    (beta, s) = centre + B Colour(z)

leaves z near N(0, I) whatever the variances are. The factorised matrix is the precision of
(beta, s) given the variances and a Gaussian stand-in for the responses. So this is the centred form
where the data are strong and the non-centred one where they are weak, and it undoes the intercept's
ridge with a field. Any choice here gives the right posterior; a good one gives it quickly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from bayespar._algebra.constraints import Constraints
from bayespar._algebra.data import Data, Numeric, pack, prefixed
from bayespar._graph.sparse_ops import Colour, matrix_data, times
from bayespar._logdet import factorise

_UPDATES = 30_000
"""A factorisation with this few updates is kept whole."""
_SMALLEST = 0.03
"""In a larger one, fill is dropped where it is a partial correlation below this."""
_BORDER = 24
"""Past this many coefficients a large factor leaves out their dense rows, as if `settled`."""
_FLOOR = 0.01


class Expansion(NamedTuple):
    """The responses' log-density to second order, about `beta` and `effects`.

    eta = offset + x `triangle` beta + a s. `first` and `second` are the slopes in eta.
    """

    beta: np.ndarray
    effects: np.ndarray
    x: np.ndarray
    triangle: np.ndarray
    a: sparse.csr_array
    first: np.ndarray
    second: np.ndarray


def faint_prior(at: Expansion, constraints: Constraints) -> sparse.csr_array:
    """A precision for constrained effects, a thousandth of the data's, to hold their level."""
    shares, information = constraints.matrix.power(2), at.a.power(2).T @ at.second
    each = (shares @ information).clip(1e-3 * information.mean() if len(information) else 0)
    return sparse.diags_array(1e-3 * (each @ (shares > 0)), format="csr")


def standardise(z: Numeric, weights: Numeric, data: Data) -> tuple[Numeric, Numeric]:
    """(beta, s) and the log-Jacobian, where the precision of s is sum_t weights_t terms_t."""
    values = pt.dot(data.math.with_one(weights), data("factor_terms", 2))
    x, jacobian, _ = Colour()(values, z, data("pattern", 1, "uint32"), data("floors", 1))
    return data("centre", 1) + times(data.within("shear"), x), jacobian + data("shear_logdet")


def _eliminate(
    precision: sparse.csr_array,
) -> tuple[np.ndarray, sparse.coo_array, np.ndarray, bool]:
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
    at: Expansion,
    summands: Sequence[sparse.csr_array],
    weights: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
    constraints: Constraints,
    settled: bool,
) -> dict[str, object]:
    """What `standardise` asks for. `prior` is the precision of beta, and that times its mean.

    B shears the effects along their mode's slope in beta, and whitens beta. So at these `weights`
    the two are independent, and nothing is lost by cutting the factor. The effects move freely
    along any constraints, which `constrain` then imposes. If `settled`, the weights hardly vary.
    """
    beta, effects, x, triangle, a, first, second = at
    k, m, inverse = len(beta), len(effects), np.linalg.inv(triangle)
    none = sparse.csr_array((m, m))
    own = sum((weight * term for weight, term in zip(weights, summands, strict=True)), none)
    faint, shift = faint_prior(at, constraints), np.zeros((m, k))
    of_effects = sparse.csr_array(a.T @ (a * second[:, None]) + faint)
    if m:
        shift = -factorise(own + of_effects, symmetric=True).solve(a.T @ (second[:, None] * x))
    moved, of_beta = x + a @ shift, inverse.T @ prior[0] @ inverse
    of_gamma = moved.T @ (second[:, None] * moved) + of_beta + shift.T @ (faint @ shift)
    root = np.linalg.cholesky(of_gamma + shift.T @ (own @ shift)).T
    axes = np.linalg.inv(root)
    structure = sum((abs(term) for term in summands), abs(a).T @ abs(a))
    # The faint copy keeps entries that happen to be zero at this point.
    order, lower, pivots, whole = _eliminate(
        sparse.csr_array(own + of_effects + 1e-100 * structure)
    )
    shift, moved = shift @ axes, moved @ axes

    size = m + k
    border = np.arange(0 if whole or (k <= _BORDER and not settled) else m, size)[:, None] * (
        size + 1
    )
    corner = (border + np.arange(m, size))[border // (size + 1) < np.arange(m, size)]
    diagonal = np.arange(size) * (size + 1)
    inner = lower.col.astype(np.int64) * (size + 1) + lower.row
    keys = np.unique(np.concatenate([inner, corner, diagonal + np.arange(size), diagonal + size]))
    pattern = _updates(keys, size)

    def values(
        term: sparse.csr_array, cross: np.ndarray, block: np.ndarray, pulls: list[np.ndarray]
    ) -> np.ndarray:
        """One term of the precision in the new variables, with its pull as a last row."""
        left = sparse.vstack([sparse.csr_array(term)[order][:, order], cross[order].T])
        right = sparse.csr_array(np.vstack([np.zeros((m, k)), block]))
        last = sparse.csr_array(np.append(pulls[0][order], pulls[1])[None])
        matrix = sparse.vstack([sparse.hstack([left, right]), last], format="csr")
        return matrix[pattern["below"], pattern["owners"]]

    pull = first @ moved + (prior[1] - prior[0] @ beta) @ inverse @ axes
    cross = a.T @ (second[:, None] * moved) + faint @ shift
    terms = [values(of_effects, cross, axes.T @ of_gamma @ axes, [a.T @ first, pull])]
    for term in summands:
        pull = -(term @ effects)
        terms.append(values(term, term @ shift, shift.T @ (term @ shift), [pull, pull @ shift]))

    placed = sparse.eye_array(m, format="csc")[:, order]
    shear = sparse.block_array([[sparse.coo_array((k, m)), inverse @ axes], [placed, shift]])
    return prefixed("shear", matrix_data(shear)) | {
        "pattern": pack(*(pattern[name] for name in ("starts", "below", "steps", "updates"))),
        "shear_logdet": -np.linalg.slogdet(root @ triangle)[1],
        "centre": np.append(beta, effects),
        "factor_terms": np.array(terms),
        # A cut factorisation can lose a pivot, where a whole one cannot.
        "floors": (0 if whole else _FLOOR) * np.append(pivots, np.ones(k)),
        # The marginal covariance of `triangle @ beta` is the square of this.
        "inverse_root": axes,
    }
