"""M = L D L' by dense blocks, compiled: the factor, solves and the selected inverse.

A block is a run of columns with the same rows beneath it, so its arithmetic is a matrix product.
Block s has the columns `firsts[s]` to `firsts[s + 1]`. Its rows, which open with those columns, are
`rows[ends[s] : ends[s + 1]]`, and its values are held column by column from `offsets[s]`.
`layout` packs (firsts, ends, rows, offsets, owners), where `owners` gives each column's block.
"""

import numpy as np

from bayespar._jit import jit

_compile = jit(error_model="numpy", nogil=True, fastmath={"reassoc", "contract"})
_PRODUCT_FROM = 1500
"""An update with fewer operations than this does not repay a call to BLAS."""
_STRIP = 128


@_compile
def _multiply(left: np.ndarray, right: np.ndarray, space: np.ndarray) -> np.ndarray:
    """left right', held in `space`."""
    (height, depth), width = left.shape, len(right)
    product = space[: height * width].reshape(height, width)
    if height * depth * width >= _PRODUCT_FROM and depth > 1:
        np.dot(left, right.T, product)
        return product
    for i in range(height):
        for j in range(width):
            total = 0.0
            for k in range(depth):
                total += left[i, k] * right[j, k]
            product[i, j] = total
    return product


@_compile
def _locate(wanted: np.ndarray, among: np.ndarray, found: np.ndarray) -> None:
    """The places of some sorted rows among others."""
    place = 0
    for i in range(len(wanted)):
        while among[place] != wanted[i]:
            place += 1
        found[i] = place


@_compile
def _unit_inverse(block: np.ndarray, space: np.ndarray) -> np.ndarray:
    """The inverse of the unit lower triangle whose transpose opens a block."""
    width = len(block)
    inverse = space[: width * width].reshape(width, width)
    for i in range(width):
        for j in range(width):
            inverse[i, j] = 1.0 if i == j else 0.0
        for k in range(i):
            ratio = block[k, i]
            for j in range(k + 1):
                inverse[i, j] -= ratio * inverse[k, j]
    return inverse


@_compile
def _transposed(matrix: np.ndarray, first: int, space: np.ndarray) -> np.ndarray:
    """The columns from `first` on, as rows."""
    width, count = len(matrix), matrix.shape[1] - first
    found = space[: count * width].reshape(count, width)
    for i in range(count):
        for k in range(width):
            found[i, k] = matrix[k, first + i]
    return found


@_compile
def factorise(values: np.ndarray, layout: np.ndarray, tallest: int) -> None:
    """Overwrite M with D on the diagonal and L beneath it. Each block updates later ones."""
    firsts, ends = layout[layout[0] : layout[1]], layout[layout[1] : layout[2]]
    rows, offsets = layout[layout[2] : layout[3]], layout[layout[3] : layout[4]]
    owners, places = layout[layout[4] : layout[5]], np.empty(tallest, np.uint64)
    space = np.empty((4, tallest * _STRIP))
    for s in range(len(firsts) - 1):
        width, height = np.int64(firsts[s + 1] - firsts[s]), np.int64(ends[s + 1] - ends[s])
        block, rest = values[offsets[s] : offsets[s + 1]].reshape(width, height), height - width
        for k in range(width):
            for i in range(k + 1, width):
                ratio = block[k, i] / block[k, k]
                for j in range(np.uint64(i), np.uint64(width)):
                    block[i, j] -= ratio * block[k, j]
                block[k, i] = ratio
        # Beneath the triangle, L D and then L.
        inverse = _unit_inverse(block, space[0])
        scaled = _multiply(_transposed(block, width, space[1]), inverse, space[2])
        lower = space[1, : rest * width].reshape(rest, width)
        for i in range(rest):
            for k in range(width):
                block[k, width + i] = lower[i, k] = scaled[i, k] / block[k, k]
        beneath, target = rows[ends[s] + width : ends[s + 1]], np.int64(-1)
        for top in range(0, rest, _STRIP):
            product = _multiply(scaled[top : top + _STRIP], lower[top:], space[3])
            for i in range(top, top + len(product)):
                if owners[beneath[i]] != target:
                    target = np.int64(owners[beneath[i]])
                    _locate(beneath[i:], rows[ends[target] : ends[target + 1]], places[i:])
                length = ends[target + 1] - ends[target]
                column = values[offsets[target] + (beneath[i] - firsts[target]) * length :]
                own, at = product[i - top, i - top :], places[i:]
                for j in range(len(own)):
                    column[at[j]] -= own[j]


@_compile
def solve_lower(factor: np.ndarray, layout: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with (L D)^-1 x."""
    firsts, ends = layout[layout[0] : layout[1]], layout[layout[1] : layout[2]]
    rows, offsets, work = layout[layout[2] : layout[3]], layout[layout[3] :], np.empty(len(x))
    for s in range(len(firsts) - 1):
        own = rows[ends[s] : ends[s + 1]]
        for i in range(len(own)):
            work[i] = x[own[i]]
        for k in range(firsts[s + 1] - firsts[s]):
            column, value = factor[offsets[s] + k * len(own) :], work[k]
            for i in range(np.uint64(k + 1), np.uint64(len(own))):
                work[i] -= column[i] * value
            work[k] = value / column[k]
        for i in range(len(own)):
            x[own[i]] = work[i]


@_compile
def solve_upper(factor: np.ndarray, layout: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with L^-T x."""
    firsts, ends = layout[layout[0] : layout[1]], layout[layout[1] : layout[2]]
    rows, offsets, work = layout[layout[2] : layout[3]], layout[layout[3] :], np.empty(len(x))
    for s in range(len(firsts) - 2, -1, -1):
        own = rows[ends[s] : ends[s + 1]]
        for i in range(len(own)):
            work[i] = x[own[i]]
        for k in range(np.int64(firsts[s + 1] - firsts[s]) - 1, -1, -1):
            column, total = factor[offsets[s] + k * len(own) :], 0.0
            for i in range(np.uint64(k + 1), np.uint64(len(own))):
                total += column[i] * work[i]
            x[own[k]] = work[k] = work[k] - total


@_compile
def invert(factor: np.ndarray, layout: np.ndarray, tallest: int, count: int) -> None:
    """Overwrite the factor with the inverse Z of M's first `count` rows, by Takahashi's recurrence.

    For a block's columns J and the rows R beneath, with Y = L[R, J] L[J, J]^-1:
    Z[R, J] = -Z[R, R] Y, and Z[J, J] = (L[J, J] D L[J, J]')^-1 - Y' Z[R, J].
    """
    firsts, ends = layout[layout[0] : layout[1]], layout[layout[1] : layout[2]]
    rows, offsets = layout[layout[2] : layout[3]], layout[layout[3] : layout[4]]
    owners, places = layout[layout[4] : layout[5]], np.empty(tallest, np.uint64)
    space, gathered = np.empty((5, tallest * _STRIP)), np.empty(tallest * tallest)
    for s in range(len(firsts) - 2, -1, -1):
        width, height = np.int64(firsts[s + 1] - firsts[s]), np.int64(ends[s + 1] - ends[s])
        block, rest = factor[offsets[s] : offsets[s + 1]].reshape(width, height), height - width
        beneath, target = rows[ends[s] + width : ends[s + 1]], np.int64(-1)
        known = gathered[: rest * rest].reshape(rest, rest)
        for i in range(rest):
            if owners[beneath[i]] != target:
                target = np.int64(owners[beneath[i]])
                _locate(beneath[i:], rows[ends[target] : ends[target + 1]], places[i:])
            length = ends[target + 1] - ends[target]
            column = factor[offsets[target] + (beneath[i] - firsts[target]) * length :]
            own, at = known[i, i:], places[i:]
            for j in range(len(own)):
                own[j] = column[at[j]]
        # Mirrored in tiles, which stay in the cache.
        for top in range(0, rest, 16):
            for j in range(top, rest):
                for i in range(top, min(top + 16, j)):
                    known[j, i] = known[i, j]
        inverse = _transposed(_unit_inverse(block, space[0]), 0, space[1])
        pulled = _multiply(inverse, _transposed(block, width, space[0]), space[2])
        spread = _multiply(pulled, known, space[3])
        scaled = _transposed(_transposed(inverse, 0, space[4]), 0, space[0])
        for k in range(width):
            weight = 1 / block[k, k] if firsts[s] + k < count else 0.0
            for i in range(width):
                scaled[i, k] *= weight
        corner, more = _multiply(scaled, inverse, space[4]), _multiply(pulled, spread, space[0])
        for k in range(width):
            for j in range(width):
                block[k, j] = corner[k, j] + more[k, j]
            for j in range(rest):
                block[k, width + j] = -spread[k, j]
