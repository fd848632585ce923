"""A costly smooth function at thousands of draws, from its values at a few of them."""

from collections.abc import Callable
from itertools import combinations_with_replacement, count

import numpy as np

from bayespar._progress import progress

_WANTED = 1e-4
_MOST_NODES = 150
MOST_VALUES = 100_000_000


def _in_unit_box(points: np.ndarray) -> np.ndarray:
    """The points on their principal axes, each scaled to [-1, 1]. Flat axes are left out."""
    turned, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    turned = turned[:, sizes > 1e-12 * np.linalg.norm(points)]
    return np.clip(2 * (turned - turned.min(axis=0)) / np.ptp(turned, axis=0) - 1, -1, 1)


def interpolate(
    function: Callable[[int], np.ndarray], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Values (T, n, c) and weights (m, T) with function(i) = weights[i] @ values, and the error.

    `function(i)` is an (n, c) array that is smooth in `points[i]`. The nodes are discrete Leja
    points, so each is one of the draws and lies in the admissible region, whatever its shape.
    Each degree's nodes check the polynomial before it. The error is the last such miss, as a
    share of how far the column typically moves: its range would be set by draws beside a pole.
    """
    angles = np.arccos(_in_unit_box(points))
    size = angles.shape[1]
    nodes, values, weights = [0], [function(0)], np.ones((len(points), 1))
    moves, error, distinct = [], 0.0, len(np.unique(points, axis=0))
    floor = 1e-6 * np.abs(values[0]).max(axis=0) + 1e-300
    with progress("Solves over the posterior") as advance:
        for degree in count(1):
            misses = []
            for axes in combinations_with_replacement(range(size), degree):
                term = np.cos(angles * np.bincount(axes, minlength=size)).prod(axis=1)
                left = term - weights @ term[nodes]
                node = int(np.abs(left).argmax())
                if abs(left[node]) < 1e-11:
                    continue
                value = function(node)
                guess = sum(w * v for w, v in zip(weights[node], values, strict=True))
                misses.append(np.abs(value - guess).max(axis=0))
                moves.append(np.abs(value - values[0]).max(axis=0))
                left /= left[node]
                weights = np.column_stack([weights - np.outer(left, weights[node]), left])
                nodes.append(node)
                values.append(value)
                advance()
            if len(nodes) >= distinct:
                return np.stack(values), weights, 0.0
            if misses:
                typical = np.maximum(np.median(moves, axis=0), floor)
                error = float((np.max(misses, axis=0) / typical).max())
            full = len(nodes) > _MOST_NODES or len(nodes) * values[0].size > MOST_VALUES
            if not misses or (degree > 1 and (error < _WANTED or full)):
                break
    return np.stack(values), weights, error
