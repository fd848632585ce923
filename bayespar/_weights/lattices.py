"""Neighbours that touch: the cells of a grid and the steps of a series."""

from numbers import Integral

import numpy as np
from scipy import sparse

from bayespar._errors import InputError, choose
from bayespar._weights.matrix import both_ways, from_pairs
from bayespar._weights.sizes import check_size


def check_count(name: str, value: object) -> int:
    """Refuse anything but a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name}={value!r} is not valid. Use a whole number, 1 or more.")
    return int(value)


def grid(rows: int, cols: int, rule: str) -> sparse.csr_array:
    """Link cells across their sides (rook), their corners (bishop) or both (queen)."""
    choose("rule", rule, ("rook", "queen", "bishop"))
    n = check_count("rows", rows) * check_count("cols", cols)
    check_size(n, n * (8 if rule == "queen" else 4), "The grid", "Use fewer cells.")
    cell = np.arange(n, dtype=np.int32).reshape(rows, cols)
    sides = [(cell[:, :-1], cell[:, 1:]), (cell[:-1], cell[1:])]
    corners = [(cell[:-1, :-1], cell[1:, 1:]), (cell[:-1, 1:], cell[1:, :-1])]
    pairs = {"rook": sides, "bishop": corners, "queen": sides + corners}[rule]
    first, second = (np.concatenate(end, axis=None) for end in zip(*pairs, strict=True))
    return both_ways(first, second, 1, n)


def series(n: int) -> sparse.csr_array:
    """Link each step to the one before."""
    n = check_count("n", n)
    check_size(n, n - 1, "The series", "Use fewer steps.")
    return from_pairs(np.arange(1, n), np.arange(n - 1), 1, n)
