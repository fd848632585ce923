"""The compiled loop of data augmentation (Albert and Chib 1993; LeSage and Pace 2009, chapter 10).

A sweep draws each hidden latent response from its truncated normal. The parameters then take a
step of NUTS on their graph given those, and a probit's latent scale moves (Liu and Sabatti 2000).
The loop knows nothing of the parameters or their priors: it has the graph's `evaluate`, which takes
a point x followed by C' C, and gives logp, its gradient in x, and the weights v.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from bayespar._jit import jit

STATS: dict[str, type] = {
    **dict.fromkeys(("diverging", "reached_max_treedepth"), bool),
    **dict.fromkeys(("tree_depth", "n_steps"), int),
    **dict.fromkeys(("acceptance_rate", "step_size", "energy", "lp"), float),
}
"""The first two hold if they do in any of a draw's sweeps. The others are of its last step."""
_DEPTH, _DIVERGENCE, _SCALE_TRIALS = 8, 1000.0, 3
_inner = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_summing = numba.njit(
    error_model="numpy",
    fastmath={"reassoc", "contract"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)

Evaluate = Callable[[int, np.int64, np.int64, np.int64, int], int]
"""The C signature of the tape's machine."""


class Map(NamedTuple):
    """`Links`, the stacked B_t by rows, and the `hidden` rows with their `sides`.

    `scaled` is how many of x's last entries grow with z, or -1 if the data fix the scale of z.
    """

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    row_starts: np.ndarray
    row_columns: np.ndarray
    row_values: np.ndarray
    hidden: np.ndarray
    sides: np.ndarray
    scaled: int


class State(NamedTuple):
    """`point` is x and then C' C, `columns` is C', and each block has a `log_step`."""

    point: np.ndarray
    z: np.ndarray
    columns: np.ndarray
    log_step: np.ndarray


class Metric(NamedTuple):
    """NUTS moves blocks of x in turn: `order`, cut at `ends`.

    It takes base + J' C' C J as a block's precision, where J is the derivative of v with that block
    at its `centre`, by differences of `steps`. So it follows z and the other blocks.
    """

    order: np.ndarray
    ends: np.ndarray
    centre: np.ndarray
    steps: np.ndarray
    base: np.ndarray


@_inner
def _above(rng: np.random.Generator, least: float) -> float:
    """A standard normal above `least`, by rejection: in the tail, Robert's (1995)."""
    if least < 0.5:
        while True:
            x = rng.standard_normal()
            x = abs(x) if least > 0 else x
            if not x <= least:
                return x
    rate = (least + math.sqrt(least * least + 4)) / 2
    while True:
        x = least + rng.standard_exponential() / rate
        if not 2 * rng.standard_exponential() < (x - rate) ** 2:
            return x


@_summing
def _combine(weights: np.ndarray, first: int, rows: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] = 0.0
    for t in range(len(rows)):
        weight, row = weights[first + t], rows[t]
        for i in range(len(total)):
            total[i] += weight * row[i]


@_summing
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_inner
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@_inner
def _draw_latent(
    rng: np.random.Generator, links: Map, z: np.ndarray, b: np.ndarray, shocks: np.ndarray
) -> None:
    """Each hidden z in turn, where b holds B's entries. The shocks are kept up to date."""
    starts, rows, hidden, sides = links.starts, links.rows, links.hidden, links.sides
    for h in range(len(hidden)):
        i, side, precision, pull = hidden[h], sides[h], 0.0, 0.0
        for p in range(starts[i], starts[i + 1]):
            precision += b[p] * b[p]
            pull += b[p] * shocks[rows[p]]
        root = math.sqrt(precision)
        index = z[i] * root - pull / root
        new = index + (side * _above(rng, -side * index) if side else rng.standard_normal())
        move, z[i] = new / root - z[i], new / root
        for p in range(starts[i], starts[i + 1]):
            shocks[rows[p]] += b[p] * move


@_inner
def _reduce(links: Map, state: State, size: int) -> None:
    """The columns of C that hold z, and their part of C' C."""
    (count, n), z, columns = state.columns.shape, state.z, state.columns
    starts, places, values = links.row_starts, links.row_columns, links.row_values
    first = count - len(links.values)
    for t in range(first, count):
        for i in range(n):
            total, row = 0.0, np.uint64((t - first) * n + i)
            for p in range(starts[row], starts[row + np.uint64(1)]):
                total += values[p] * z[places[p]]
            columns[t, i] = total
        for s in range(t + 1):
            total = _dot(columns[s], columns[t])
            state.point[size + s * count + t] = state.point[size + t * count + s] = total


@_inner
def _logp(evaluate: Evaluate, table: int, point: np.ndarray, found: np.ndarray) -> float:
    address = np.int64(found.ctypes.data)
    evaluate(len(point), np.int64(point.ctypes.data), address + 8, address, table)
    return found[0]


@_inner
def _factorise(
    evaluate: Evaluate,
    table: int,
    metric: Metric,
    free: np.ndarray,
    point: np.ndarray,
    found: np.ndarray,
) -> np.ndarray:
    """The lower Cholesky factor of the metric of x[free]. It does not depend on their values."""
    size, trial, root = len(metric.centre), point.copy(), np.empty((len(free), len(free)))
    count = len(found) - 1 - size
    jacobian, product = np.empty((len(free), count)), np.empty(count)
    for j in free:
        trial[j] = metric.centre[j]
    _logp(evaluate, table, trial, found)
    weights = found[1 + size :].copy()
    for a, j in enumerate(free):
        trial[j] += metric.steps[j]
        _logp(evaluate, table, trial, found)
        trial[j] = metric.centre[j]
        for s in range(count):
            jacobian[a, s] = (found[1 + size + s] - weights[s]) / metric.steps[j]
        for s in range(count):
            product[s] = _dot(point[size + s * count : size + (s + 1) * count], jacobian[a])
        for b in range(a + 1):
            whole = metric.base[j, free[b]] + _dot(product, jacobian[b])
            left = whole - _dot(root[a, :b], root[b, :b])
            root[a, b] = left / root[b, b] if b < a else math.sqrt(max(left, 1e-14 * whole))
    return root


@_inner
def _whitened(root: np.ndarray, free: np.ndarray, found: np.ndarray, force: np.ndarray) -> None:
    """L^-1 times the gradient in x[free]."""
    for a in range(len(root)):
        force[a] = (found[1 + free[a]] - _dot(root[a, :a], force[:a])) / root[a, a]


@_inner
def _turns(path: np.ndarray, left: int, right: int) -> bool:
    """Whether the momentum at either end points back along the path between them."""
    first, second = 0.0, 0.0
    for a in range(path.shape[2]):
        gap = path[right, 0, a] - path[left, 0, a]
        first, second = first + gap * path[left, 1, a], second + gap * path[right, 1, a]
    return first < 0 or second < 0


@_inner
def _nuts(
    rng: np.random.Generator,
    evaluate: Evaluate,
    table: int,
    point: np.ndarray,
    found: np.ndarray,
    free: np.ndarray,
    root: np.ndarray,
    step: float,
    stats: np.ndarray,
) -> None:
    """One multinomial transition (Hoffman and Gelman 2014; Betancourt 2017), in q = L' (x - x0).

    `path` holds each leapfrog's position, momentum and force, from its middle outwards.
    """
    size, middle = len(free), 2**_DEPTH
    path = np.empty((2 * middle + 1, 3, size))
    origin, move = point[: free.max() + 1].copy(), np.empty(size)
    best, candidate = origin.copy(), origin.copy()
    logp = _logp(evaluate, table, point, found)
    _whitened(root, free, found, path[middle, 2])
    for a in range(size):
        path[middle, 0, a], path[middle, 1, a] = 0.0, rng.standard_normal()
    energy = chosen = own_energy = _dot(path[middle, 1], path[middle, 1]) / 2 - logp
    left, right, weight, depth, steps, accepted, ended = middle, middle, 1.0, 0, 0, 0.0, False
    while not ended and depth < _DEPTH:
        way, own_weight = 1 if rng.random() < 0.5 else -1, 0.0
        at, signed = right if way > 0 else left, way * step
        for leaf in range(1, 2**depth + 1):
            old, at, steps = path[at], at + way, steps + 1
            new = path[at]
            for a in range(size):
                new[1, a] = old[1, a] + signed / 2 * old[2, a]
                move[a] = new[0, a] = old[0, a] + signed * new[1, a]
            for a in range(size - 1, -1, -1):
                move[a] /= root[a, a]
                for b in range(a):
                    move[b] -= root[a, b] * move[a]
                point[free[a]] = origin[free[a]] + move[a]
            logp = _logp(evaluate, table, point, found)
            _whitened(root, free, found, new[2])
            for a in range(size):
                new[1, a] += signed / 2 * new[2, a]
            error = _dot(new[1], new[1]) / 2 - logp - energy
            if not abs(error) < _DIVERGENCE:
                stats[0], ended = 1.0, True
                break
            own = math.exp(min(-error, 600.0))
            own_weight, accepted = own_weight + own, accepted + min(own, 1.0)
            if rng.random() * own_weight <= own:
                _copy(point, candidate)
                own_energy = energy + error
            span = 2
            while not ended and leaf % span == 0:
                other = at - way * (span - 1)
                ended, span = _turns(path, min(at, other), max(at, other)), 2 * span
            if ended:
                break
        depth += 1
        if not ended:
            if rng.random() * weight < own_weight:
                _copy(candidate, best)
                chosen = own_energy
            left, right, weight = min(left, at), max(right, at), weight + own_weight
            ended = _turns(path, left, right)
    _copy(best, point)
    stats[1], stats[2], stats[3] = max(stats[1], 0.0 if ended else 1.0), depth, steps
    stats[4], stats[5], stats[6] = accepted / steps, step, chosen


@_inner
def _rescale(
    rng: np.random.Generator,
    evaluate: Evaluate,
    table: int,
    links: Map,
    state: State,
    found: np.ndarray,
    size: int,
) -> None:
    """Metropolis steps that multiply z and beta by one factor, along which sweeps are slowest."""
    (count, n), point, trial = state.columns.shape, state.point, state.point.copy()
    logp, first, whole = _logp(evaluate, table, point, found), count - len(links.values), 1.0
    for _ in range(_SCALE_TRIALS):
        log_factor = 2.4 * rng.standard_normal() / math.sqrt(2 * n)
        factor = math.exp(log_factor)
        for a in range(size - links.scaled, size):
            trial[a] = factor * point[a]
        for s in range(count):
            for t in range(count):
                own = (factor if s >= first else 1.0) * (factor if t >= first else 1.0)
                trial[size + s * count + t] = own * point[size + s * count + t]
        new = _logp(evaluate, table, trial, found)
        if logp - new - (n + links.scaled) * log_factor < rng.standard_exponential():
            _copy(trial, point)
            logp, whole = new, whole * factor
    for i in range(n):
        state.z[i] *= whole
    for t in range(first, count):
        for i in range(n):
            state.columns[t, i] *= whole


@jit(error_model="numpy", nogil=True)
def advance(
    rng: np.random.Generator,
    evaluate: Evaluate,
    table: int,
    links: Map,
    metric: Metric,
    state: State,
    sweeps: int,
    target: float,
    rate: float,
    points: np.ndarray,
    latent: np.ndarray,
    stats: np.ndarray,
) -> None:
    """Fill each row of `points`, `latent` and `stats` after that many `sweeps`.

    The logarithm of the step size moves at `rate` towards the `target` share of acceptances.
    """
    size, point = len(metric.centre), state.point
    found = np.empty(1 + size + len(state.columns))
    b, shocks = np.empty(len(links.rows)), np.empty(len(state.z))
    _logp(evaluate, table, point, found)
    for draw in range(len(points)):
        own = stats[draw]
        own[0] = own[1] = 0.0
        for _ in range(sweeps):
            _combine(found, len(found) - len(links.values), links.values, b)
            _combine(found, 1 + size, state.columns, shocks)
            _draw_latent(rng, links, state.z, b, shocks)
            _reduce(links, state, size)
            for block in range(len(metric.ends) - 1):
                free = metric.order[metric.ends[block] : metric.ends[block + 1]]
                root = _factorise(evaluate, table, metric, free, point, found)
                step = math.exp(state.log_step[block])
                _nuts(rng, evaluate, table, point, found, free, root, step, own)
                state.log_step[block] += rate * (own[4] - target)
            if links.scaled >= 0:
                _rescale(rng, evaluate, table, links, state, found, size)
            own[7] = _logp(evaluate, table, point, found)
        _copy(point, points[draw])
        for h in range(latent.shape[1]):
            latent[draw, h] = state.z[links.hidden[h]]
