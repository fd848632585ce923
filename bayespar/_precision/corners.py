"""The set of spatial parameters on which a user asks for the log-determinant to be verified."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from bayespar._errors import InputError


def corners(within: ArrayLike | None, size: int) -> np.ndarray | None:
    """The corners (m, K) of a set with some volume. Two points are opposite corners of a box."""
    if within is None:
        return None
    try:
        points = np.asarray(within, float).reshape(-1, size)
        usable = size == 1 or np.ndim(within) == 1 or np.shape(within)[-1] == size
    except (TypeError, ValueError):
        usable = False
    if not usable or len(points) < 2 or not np.isfinite(points).all():
        raise InputError(
            f"within= must hold two or more corners, each a row of {size} finite "
            f"number{'s' * (size > 1)}: the least and the greatest values, for example."
        )
    if len(points) == 2:
        points = np.array(list(product(*points.T)))
    if np.linalg.matrix_rank(points - points[0], rtol=1e-9) < size:
        raise InputError(
            "The corners in within= enclose nothing. Give two that differ in every parameter, "
            "as the opposite corners of a box, or more that do not lie on one line or plane."
        )
    return points
