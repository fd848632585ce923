"""From x = (beta, effects) as `standardise` gives them, to effects s that meet N s = 0.

The levels l = N x are taken out by kriging: x - V l, with V = P^-1 N' (N P^-1 N')^-1 and P the
precision of x. On a connected map that just moves the field's level into the intercept. The levels
become spare variables with a normal density of their own, which leaves the posterior as it is. The
map is a shear, so it has no Jacobian.

V and the levels' variances are exact at one value of the parameters. Elsewhere they follow them as
springs in series would: each term yields in proportion to its variance, and the data stay as stiff.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from bayespar._algebra.constraints import Constraints
from bayespar._algebra.data import Data, Numeric, prefixed
from bayespar._algebra.pattern import Symmetric
from bayespar._graph.sparse_ops import matrix_data, times
from bayespar._likelihood.standardise import Expansion, faint_prior

_NEGLIGIBLE = 1e-6
_TURNED_UP_TO = 64
"""This few levels are taken along the axes of their precision, which makes V dense."""


def constrain(joined: Numeric, weights: Numeric, data: Data) -> tuple[Numeric, Numeric]:
    """(beta, s), and the log-density of the spare levels."""
    sums = times(data.within("sums"), joined)
    levels = times(data.within("turn"), sums)
    looseness = 1 / pt.dot(data("stiffness", 2), weights)
    variances = data("data_share", 1) + pt.dot(data("term_shares", 2), looseness)
    shear = looseness[data("owners", 1, "int64")] * times(data.within("shear"), levels / variances)
    scaled = (levels - data("centre", 1)) / pt.sqrt(variances)
    squares = pt.dot(scaled, times(data.within("precision"), scaled))
    density = data("constant") - (squares + pt.log(variances).sum()) / 2
    return joined - times(data.within("back"), sums) - shear, density


def _kriging(
    at: Expansion, prior: sparse.csr_array, of_beta: np.ndarray, constraints: Constraints
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray]:
    """V's rows for the effects and for the working beta; the levels' and beta's precisions."""
    count, size, coupled = constraints.number, prior.shape[0], at.a.T @ (at.second[:, None] * at.x)
    whole = prior + at.a.T @ (at.a * at.second[:, None]) + faint_prior(at, constraints)
    factor = Symmetric(whole, constraints).factorise()
    slopes, pulls = np.split(
        factor.solve(np.vstack([-coupled, np.zeros((count, len(of_beta)))])), [size]
    )
    of_beta = of_beta + at.x.T @ (at.second[:, None] * at.x) + coupled.T @ slopes
    beta, parts, precision = np.linalg.solve(of_beta, pulls.T), [], np.empty((count, count))
    for first in range(0, count, 64):
        # With the multipliers' rows on the right, this gives V over minus the levels' precision.
        own, right = (
            slice(first, first + 64),
            np.eye(size + count, min(64, count - first), -size - first),
        )
        moves, precision[:, own] = np.split(factor.solve(right), [size])
        moves += slopes @ beta[:, own]
        parts.append(
            sparse.csc_array(moves * (np.abs(moves) > _NEGLIGIBLE * np.abs(moves).max(axis=0)))
        )
    return sparse.hstack(parts, "csr"), beta, -precision - pulls @ beta, of_beta


def constraining_data(
    at: Expansion,
    summands: Sequence[Sequence[sparse.csr_array]],
    weights: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
    constraints: Constraints,
    firsts: np.ndarray,
) -> dict[str, object]:
    """What `constrain` asks for. Each term has its `summands`, and its effects begin at `firsts`.

    `prior` is as in `standardising_data`, whose "inverse_root" this replaces.
    """
    k, tied, count = len(at.beta), constraints.matrix, constraints.number
    of_term, change = (
        np.repeat(np.arange(len(summands)), list(map(len, summands))),
        np.linalg.inv(at.triangle),
    )
    priors = [
        sum(weight * matrix for weight, matrix in zip(weights[of_term == j], own, strict=True))
        for j, own in enumerate(summands)
    ]
    moves, beta, precision, of_beta = _kriging(
        at, sum(priors), change.T @ prior[0] @ change, constraints
    )
    pull = (at.a.T @ at.first - sum(priors) @ at.effects) @ moves
    pull += (at.first @ at.x + (prior[1] - prior[0] @ at.beta) @ change) @ beta
    turn = sparse.eye_array(count, format="csr")
    if count <= _TURNED_UP_TO:
        turn = sparse.csr_array(np.linalg.eigh(precision)[1].T)
    moves, precision = moves @ turn.T, turn @ precision @ turn.T
    shares = np.column_stack([(moves * (own @ moves)).sum(axis=0) for own in priors])
    shares = np.clip(shares / np.diag(precision)[:, None], 0, 1)
    shear, nothing = moves - tied.T @ (tied @ moves), sparse.csr_array((k, count))
    shear = shear * (abs(shear) > _NEGLIGIBLE * abs(moves).max())
    traces = np.array([matrix.trace() for own in summands for matrix in own])
    traces = traces * (of_term == np.arange(len(summands))[:, None])
    found: dict[str, object] = {
        "stiffness": traces / (traces @ weights)[:, None],
        "term_shares": shares,
        "data_share": np.maximum(1 - shares.sum(axis=1), _NEGLIGIBLE),
        "owners": np.repeat([0, *range(len(summands))], [k, *np.diff(firsts)]),
        "centre": np.linalg.solve(precision, turn @ pull),
        "constant": (np.linalg.slogdet(precision)[1] - count * np.log(2 * np.pi)) / 2,
    }
    matrices = {
        "sums": sparse.hstack([nothing.T, tied]),
        "turn": turn,
        "precision": precision,
        "back": sparse.vstack([sparse.csr_array(change @ beta), tied.T]),
        "shear": sparse.vstack([nothing, shear - tied.T @ (tied @ shear)]),
    }
    for name, matrix in matrices.items():
        found |= prefixed(name, matrix_data(matrix))
    root = np.linalg.inv(np.linalg.cholesky(of_beta).T)
    return prefixed("constraints", found) | {"inverse_root": root}
