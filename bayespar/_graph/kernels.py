"""Numba kernels of the fused Ops.

That of a smooth f returns f and adds its gradient to `gradient`, which starts at zero. They are
plain loops, which compile several times faster than array expressions. PyTensor's cache is keyed by
`VERSION`: raise it with every edit. Numba renews the tape's cache only when `tape/machine.py`
changes, so touch that too.
"""

import math

import numba
import numpy as np

from bayespar._algebra.distance import HALVINGS, LOGITS, NEWTON_STEPS

VERSION = 6
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)
"""Unsigned indices spare Numba its test for negative ones."""
_jit = numba.njit(
    error_model="numpy",
    fastmath={"reassoc", "contract", "arcp"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


@_jit
def logdet(x: np.ndarray, gradient: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> float:
    value = 0.0
    for j in range(len(weights)):
        real, imaginary = 1.0, 0.0
        for k in range(len(x)):
            real -= x[k] * nodes[j, k].real
            imaginary -= x[k] * nodes[j, k].imag
        square = real * real + imaginary * imaginary
        value += weights[j] * math.log(square)
        for k in range(len(x)):
            slope = real * nodes[j, k].real + imaginary * nodes[j, k].imag
            gradient[k] -= weights[j] * slope / square
    return value / 2


@_jit
def logdet_by_group(
    x: np.ndarray, gradient: np.ndarray, nodes: np.ndarray, weights: np.ndarray, owners: np.ndarray
) -> float:
    value = 0.0
    for j in range(len(weights)):
        own = slice(owners[j], owners[j] + 1)
        value += logdet(x[own], gradient[own], nodes[j : j + 1], weights[j : j + 1])
    return value


@_jit
def lancaster(
    x: np.ndarray, gradient: np.ndarray, nodes: np.ndarray, weights: np.ndarray, series: np.ndarray
) -> float:
    total = 0.0
    for j in range(len(weights)):
        omega = nodes[j, 0]
        gap = 1 - x[0] * omega
        inverse = gap.conjugate() * (1 / (gap.real * gap.real + gap.imag * gap.imag))
        phi, value, slope = (x[1] + x[2] * omega) * inverse, 0j, 0j
        for t in range(len(series) - 1, -1, -1):
            slope, value = slope * phi + value, value * phi + series[t]
        total, slope = total + weights[j] * value.real, weights[j] * slope * inverse
        gradient[0] += (slope * phi * omega).real
        gradient[1] += slope.real
        gradient[2] += (slope * omega).real
    return total


@_jit
def quadratic(x: np.ndarray, gradient: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
    terms, rows, columns = left.shape
    count, value = columns - 1, 0.0
    for i in range(rows):
        a, b = 0.0, 0.0
        for t in range(terms):
            phi = x[count + t - 1] if t else 1.0
            for c in range(columns):
                v = -x[c] if c < count else 1.0
                a += phi * v * left[t, i, c]
                b += phi * v * right[t, i, c]
        value += a * b
        for t in range(terms):
            phi = x[count + t - 1] if t else 1.0
            for c in range(columns):
                slope = b * left[t, i, c] + a * right[t, i, c]
                if c < count:
                    gradient[c] -= phi * slope
                if t:
                    gradient[count + t - 1] += (-x[c] if c < count else 1.0) * slope
    return value


@_jit
def _eliminate(band: np.ndarray) -> float:
    """Overwrite a band with L D of its L D L'. Returns log|matrix|, or -inf if it is indefinite."""
    n, width = band.shape
    value = 0.0
    for j in range(n):
        column, reach = band[j], min(width, n - j)
        if not column[0] > 0:
            return -np.inf
        value += math.log(column[0])
        for d in range(1, reach):
            ratio, target, source = column[d] / column[0], band[j + d], column[d:]
            for e in range(reach - d):
                target[e] -= ratio * source[e]
    return value


@_jit
def joint_logdet(x: np.ndarray, gradient: np.ndarray, bands: np.ndarray) -> float:
    """A banded L D L', then the inverse within the band by Takahashi's recurrence."""
    count, n, width = bands.shape
    factor, inverse = np.empty((n, width)), np.empty((n, 2 * width))
    for j in range(n):
        for d in range(width):
            factor[j, d] = 0.0 if d else 1.0
        for k in range(count):
            for d in range(width):
                factor[j, d] -= x[k] * bands[k, j, d]
    value = _eliminate(factor)
    if value == -np.inf:
        return value
    # inverse[j, width + d] is the inverse at (j, j + d), for d of either sign.
    for j in range(n - 1, -1, -1):
        below, reach, pivot = factor[j, 1:], min(width, n - j), 1 / factor[j, 0]
        diagonal = pivot
        for d in range(1, reach):
            entry, known = 0.0, inverse[j + d, width - d + 1 :]
            for e in range(reach - 1):
                entry -= below[e] * known[e]
            entry *= pivot
            inverse[j, width + d] = inverse[j + d, width - d] = entry
            diagonal -= factor[j, d] * pivot * entry
        inverse[j, width] = diagonal
        for k in range(count):
            total = -bands[k, j, 0] * diagonal / 2
            for d in range(reach):
                total += bands[k, j, d] * inverse[j, width + d]
            gradient[k] -= 2 * total
    return value


@_jit
def _largest_eigenvalue(matrix: np.ndarray) -> float:
    """Householder's reduction, in place, then bisection. The answer errs upwards by rounding."""
    size = len(matrix)
    work = np.empty((2, size))
    upper = 1e-300
    for j in range(size):
        v, p, rest = matrix[j, j + 1 :], work[0], size - j - 1
        square = 0.0
        for a in range(rest):
            square += v[a] * v[a]
        work[1, j] = square
        upper = max(upper, abs(matrix[j, j]) + 2 * math.sqrt(square))
        if rest < 2 or square < 1e-290:
            continue
        norm = math.copysign(math.sqrt(square), v[0])
        half = square + norm * v[0]
        v[0] += norm
        along = 0.0
        for a in range(rest):
            row, total = matrix[j + 1 + a, j + 1 :], 0.0
            for b in range(rest):
                total += row[b] * v[b]
            p[a] = total / half
            along += p[a] * v[a]
        for a in range(rest):
            p[a] -= along / (2 * half) * v[a]
        for a in range(rest):
            row, first, second = matrix[j + 1 + a, j + 1 :], v[a], p[a]
            for b in range(rest):
                row[b] -= first * p[b] + second * v[b]
    lower, upper = -2 * upper, 2 * upper
    for _ in range(42):
        middle, pivot = (lower + upper) / 2, 1.0
        for j in range(size):
            pivot = middle - matrix[j, j] - (work[1, j - 1] / pivot if j else 0.0)
            if not pivot > 0:
                break
        lower, upper = (lower, middle) if pivot > 0 else (middle, upper)
    return upper


@_jit
def gauge(x: np.ndarray, gradient: np.ndarray, region: np.ndarray) -> float:
    """The largest eigenvalue alone, with its vector by inverse iteration: a fifth of `eigh`."""
    count, size, width = region.shape
    if width == 1:
        top, face = -np.inf, 0
        for i in range(size):
            total = 0.0
            for k in range(count):
                total += x[k] * region[k, i, 0]
            if total > top:
                top, face = total, i
        for k in range(count):
            gradient[k] += region[k, face, 0]
        return top
    matrix, band, vector = np.empty((size, size)), np.empty((size, size)), np.empty((1, size))[0]
    scale = 1e-100
    for i in range(size):
        for j in range(size):
            matrix[i, j] = 0.0
        for k in range(count):
            for j in range(size):
                matrix[i, j] += x[k] * region[k, i, j]
        for j in range(i, size):
            band[i, j - i] = -matrix[i, j]
            scale = max(scale, abs(matrix[i, j]))
    shift = _largest_eigenvalue(matrix) + 1e-11 * scale
    for i in range(size):
        band[i, 0] += shift
        vector[i] = math.sin(1.0 + i * i)
    if _eliminate(band) == -np.inf:
        return np.nan
    for _ in range(3):
        for j in range(size):
            vector[j] /= band[j, 0]
            for d in range(1, size - j):
                vector[j + d] -= band[j, d] * vector[j]
        for j in range(size - 1, -1, -1):
            total = 0.0
            for d in range(1, size - j):
                total += band[j, d] * vector[j + d]
            vector[j] -= total / band[j, 0]
        for j in range(size):
            vector[j] *= 1e-11 * scale
    value, square = 0.0, 0.0
    for i in range(size):
        square += vector[i] * vector[i]
    for k in range(count):
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += region[k, i, j] * vector[j]
            gradient[k] += total * vector[i] / square
        value += x[k] * gradient[k]
    return value


@_jit
def share_at(x: np.ndarray, gradient: np.ndarray, shifts: np.ndarray, counts: np.ndarray) -> float:
    logit, step, rho = (LOGITS[0] + LOGITS[1]) / 2, (LOGITS[1] - LOGITS[0]) / 4, 0.0
    for turn in range(HALVINGS + NEWTON_STEPS + 1):
        rho, square, slope = 1 / (1 + math.exp(-logit)), 0.0, 0.0
        for j in range(len(shifts)):
            each = rho * shifts[j]
            square += counts[j] * (each - math.log1p(each))
            slope += counts[j] * each * shifts[j] / (1 + each)
        gap, gradient[0] = x[0] * x[0] - square, 2 * math.sqrt(square) / slope
        logit += math.copysign(step, gap) if turn < HALVINGS else gap / (slope * rho * (1 - rho))
        logit, step = min(max(logit, LOGITS[0]), LOGITS[1]), step / 2
    return rho


@_jit
def colour(
    values: np.ndarray,
    z: np.ndarray,
    pattern: np.ndarray,
    floors: np.ndarray,
    x: np.ndarray,
    jacobian: np.ndarray,
    f: np.ndarray,
) -> None:
    """See `Colour`. The last three arrays are its outputs."""
    starts, rows = pattern[pattern[0] : pattern[1]], pattern[pattern[1] : pattern[2]]
    steps, updates = pattern[pattern[2] : pattern[3]], pattern[pattern[3] : pattern[4]]
    size, inverse, product = len(z), np.empty(len(z)), 1.0
    for p in range(len(values)):
        f[p] = values[p]
    for j in range(size):
        inverse[j] = ratio = 1 / max(abs(f[starts[j]]), floors[j])
        for t in range(np.uint64(steps[j]), np.uint64(steps[j + 1])):
            at = _THREE * t
            f[updates[at]] -= f[updates[at + _ONE]] * f[updates[at + _TWO]] * ratio
    for j in range(size):
        x[j] = z[j] * math.sqrt(inverse[j])
    for j in range(size - 1, -1, -1):
        last = np.uint64(starts[j + 1]) - _ONE
        total = -f[last]
        for p in range(np.uint64(starts[j]) + _ONE, last):
            total += f[p] * x[rows[p]]
        x[j] -= total * inverse[j]
        # A logarithm for each pivot would cost as much as all the rest.
        product *= inverse[j]
        if not 1e-100 < product < 1e100 or j == 0:
            jacobian[0], product = jacobian[0] + math.log(product) / 2, 1.0


@_jit
def colour_pullback(
    of_x: np.ndarray,
    of_jacobian: np.ndarray,
    x: np.ndarray,
    f: np.ndarray,
    z: np.ndarray,
    pattern: np.ndarray,
    floors: np.ndarray,
    of_f: np.ndarray,
    of_z: np.ndarray,
) -> None:
    """`colour` in reverse. The last two arrays are the outputs."""
    starts, rows = pattern[pattern[0] : pattern[1]], pattern[pattern[1] : pattern[2]]
    steps, updates = pattern[pattern[2] : pattern[3]], pattern[pattern[3] : pattern[4]]
    size, inverse, of_inverse = len(z), np.empty(len(z)), np.empty(len(z))
    for j in range(size):
        of_z[j], inverse[j] = of_x[j], max(abs(f[starts[j]]), floors[j])
    for j in range(size):
        inverse[j] = 1 / inverse[j]
    for j in range(size):
        owed, last = of_z[j], np.uint64(starts[j + 1]) - _ONE
        share, total = owed * inverse[j], -f[last]
        of_f[last] = share
        for p in range(np.uint64(starts[j]) + _ONE, last):
            total += f[p] * x[rows[p]]
            of_f[p] = -share * x[rows[p]]
            of_z[rows[p]] -= share * f[p]
        of_inverse[j] = -owed * total
    for j in range(size):
        of_z[j] *= math.sqrt(inverse[j])
        of_inverse[j] += (of_z[j] * z[j] + of_jacobian[0]) / (2 * inverse[j])
    for j in range(size - 1, -1, -1):
        ratio, total = inverse[j], of_inverse[j]
        for t in range(np.uint64(steps[j]), np.uint64(steps[j + 1])):
            at = _THREE * t
            share, a, b = of_f[updates[at]], updates[at + _ONE], updates[at + _TWO]
            of_f[a] -= share * ratio * f[b]
            of_f[b] -= share * ratio * f[a]
            total -= share * f[a] * f[b]
        pivot = f[starts[j]]
        of_f[starts[j]] = -total * ratio * math.copysign(ratio, pivot) * (abs(pivot) > floors[j])
