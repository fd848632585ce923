"""CHOLMOD through cvxopt, shielded from that package's global options and its integer types."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock
from types import ModuleType

import numpy as np
import scipy.sparse as sp

_LOCK = RLock()


@contextmanager
def _with_default_options() -> Iterator[ModuleType]:
    """cvxopt reads one dictionary at every call, and other code may ask there for L D L'."""
    from cvxopt import cholmod

    with _LOCK:
        theirs, cholmod.options = cholmod.options, {}
        try:
            yield cholmod
        finally:
            cholmod.options = theirs


def factorise_lower(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int, analysis: object
) -> object:
    """L L' from the entries of a lower triangle. It overwrites `analysis`, if there is one."""
    from cvxopt import matrix, spmatrix

    # On Windows cvxopt takes no buffer of 64-bit integers.
    where = matrix(rows.astype(np.int32)), matrix(columns.astype(np.int32))
    lower = spmatrix(matrix(values), *where, (size, size))
    with _with_default_options() as cholmod:
        factor = cholmod.symbolic(lower) if analysis is None else analysis
        cholmod.numeric(lower, factor)
    return factor


def diagonal(factor: object) -> np.ndarray:
    """The diagonal of L."""
    with _with_default_options() as cholmod:
        return np.array(cholmod.diag(factor)).ravel()


def solve(factor: object, b: np.ndarray, *systems: int) -> np.ndarray:
    """Solve CHOLMOD's numbered systems in turn: 0 is A, 5 is L', and 8 undoes the ordering."""
    from cvxopt import matrix

    result = matrix(np.asfortranarray(b))
    with _with_default_options() as cholmod:
        for system in systems:
            cholmod.solve(factor, result, sys=system)
    return np.array(result)


def take_lower(factor: object) -> sp.csc_array:
    """L itself. Reading it out destroys the factor."""
    from cvxopt import matrix

    with _with_default_options() as cholmod:
        parts = cholmod.getfactor(factor).CCS
    # Indices leave as doubles, whose buffers are the same on every platform.
    starts, rows, values = (np.array(matrix(part, tc="d")).ravel() for part in parts)
    return sp.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)))
