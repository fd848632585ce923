"""What each method of `Model.fit` returns."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """`warnings` are raised and are lines of the summary; `notes` are only the latter.

    `facts` describe the computation, `extras` holds what one method adds, such as its `history`,
    and `fixed` names the parameters that were not estimated.
    """

    params: np.ndarray
    cov: np.ndarray
    llf: float
    converged: bool
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    extras: dict[str, object] = field(default_factory=dict)
    fixed: tuple[str, ...] = ()
