"""M = L D L' on a fixed sparse pattern, compiled: the factor, solves and the selected inverse.

M is held by the columns of its lower triangle, each starting with its diagonal. `pattern` packs
(starts, rows, row_starts, row_places, row_columns), where the last three list L by rows. Numba
renews its disk cache only when this file changes, so whatever calls these loops is kept here.
"""

import math

import numpy as np

from bayespar._jit import jit

_compile = jit(error_model="numpy", nogil=True, fastmath={"reassoc", "contract"})


@_compile
def factorise(values: np.ndarray, pattern: np.ndarray) -> None:
    """Overwrite M with D on the diagonal and L beneath it. Each column takes from earlier ones."""
    starts, rows = pattern[pattern[0] : pattern[1]], pattern[pattern[1] : pattern[2]]
    row_starts, places = pattern[pattern[2] : pattern[3]], pattern[pattern[3] : pattern[4]]
    columns, work = pattern[pattern[4] : pattern[5]], np.empty(len(starts))
    for j in range(len(starts) - 1):
        for p in range(starts[j], starts[j + 1]):
            work[rows[p]] = values[p]
        for t in range(row_starts[j], row_starts[j + 1]):
            ratio = values[places[t]] * values[starts[columns[t]]]
            for p in range(places[t], starts[columns[t] + 1]):
                work[rows[p]] -= ratio * values[p]
        inverse = 1 / work[j]
        for p in range(starts[j], starts[j + 1]):
            values[p] = work[rows[p]] * inverse
        values[starts[j]] = work[j]


@_compile
def solve_lower(factor: np.ndarray, pattern: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with (L D)^-1 x."""
    starts, rows = pattern[pattern[0] : pattern[1]], pattern[pattern[1] : pattern[2]]
    for j in range(len(x)):
        for p in range(starts[j] + 1, starts[j + 1]):
            x[rows[p]] -= factor[p] * x[j]
        x[j] /= factor[starts[j]]


@_compile
def solve_upper(factor: np.ndarray, pattern: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with L^-T x."""
    starts, rows = pattern[pattern[0] : pattern[1]], pattern[pattern[1] : pattern[2]]
    for j in range(len(x) - 1, -1, -1):
        total = x[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            total -= factor[p] * x[rows[p]]
        x[j] = total


@_compile
def invert(factor: np.ndarray, pattern: np.ndarray, count: int) -> None:
    """Overwrite the factor with the inverse Z of M's first `count` rows, by Takahashi's recurrence.

    With R the rows of column j: Z[R, j] = -Z[R, R] L[R, j], Z[j, j] = 1 / d_j - L[R, j]' Z[R, j].
    """
    starts, rows = pattern[pattern[0] : pattern[1]], pattern[pattern[1] : pattern[2]]
    column, found = np.empty(len(starts)), np.empty(len(starts))
    for j in range(len(starts)):
        column[j] = found[j] = 0.0
    for j in range(len(starts) - 2, -1, -1):
        first, stop = starts[j] + 1, starts[j + 1]
        for p in range(first, stop):
            column[rows[p]], found[rows[p]] = factor[p], 0.0
        for p in range(first, stop):
            k, own = rows[p], factor[p]
            total = factor[starts[k]] * own
            for q in range(starts[k] + np.uint32(1), starts[k + 1]):
                total += factor[q] * column[rows[q]]
                found[rows[q]] += factor[q] * own
            found[k] += total
        diagonal = 1 / factor[starts[j]] if j < count else 0.0
        for p in range(first, stop):
            diagonal += factor[p] * found[rows[p]]
            factor[p], column[rows[p]] = -found[rows[p]], 0.0
        factor[starts[j]] = diagonal


@_compile
def gaussian_integral(
    p: np.ndarray, gradient: np.ndarray, whole: np.ndarray, real: np.ndarray
) -> float:
    """f = -(log|P| + c - b' P^-1 b) / 2 for M(p) = [[P, b], [b', c]]. Adds df/dp to `gradient`.

    df = -tr(S dM) / 2, where S = x x' + P^-1 and x = (-P^-1 b, 1). `whole` packs the pattern and
    an `Assembly`; `real` holds the sign that each pivot of P must have, then the assembly's values.
    """
    starts, rows = whole[whole[0] : whole[1]], whole[whole[1] : whole[2]]
    table, ends = whole[whole[5] : whole[6]], whole[whole[6] : whole[7]]
    terms, count = whole[whole[7] : whole[8]], len(starts) - 2
    coefficients = real[count:]
    monomials, values, x = np.empty(len(table) // 4), np.empty(len(rows)), np.empty(count + 1)
    for m in range(len(monomials)):
        at = 4 * m
        monomials[m] = p[table[at]] * p[table[at + 1]] * p[table[at + 2]] * p[table[at + 3]]
    for place in range(len(values)):
        total = 0.0
        for e in range(ends[place], ends[place + 1]):
            total += coefficients[e] * monomials[terms[e]]
        values[place] = total
    factorise(values, whole)
    deviance = values[starts[count]]
    for j in range(count):
        pivot, x[j] = real[j] * values[starts[j]], 0.0
        if not pivot > 0:
            return -np.inf
        deviance += math.log(pivot)
    x[count] = 1.0
    solve_upper(values, whole, x)
    invert(values, whole, count)
    for m in range(len(monomials)):
        monomials[m] = 0.0
    for j in range(count + 1):
        for place in range(starts[j], starts[j + 1]):
            weight = (values[place] + x[j] * x[rows[place]]) * (0.5 if rows[place] == j else 1.0)
            for e in range(ends[place], ends[place + 1]):
                monomials[terms[e]] -= weight * coefficients[e]
    for m in range(len(monomials)):
        a, b, c, d = table[4 * m], table[4 * m + 1], table[4 * m + 2], table[4 * m + 3]
        first, second = monomials[m] * p[c] * p[d], monomials[m] * p[a] * p[b]
        gradient[a] += first * p[b]
        gradient[b] += first * p[a]
        gradient[c] += second * p[d]
        gradient[d] += second * p[c]
    return -deviance / 2
