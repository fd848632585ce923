"""Several weights on the same units, each with a name."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, examples
from bayespar._weights.matrix import frozen
from bayespar._weights.origins import UNKNOWN
from bayespar._weights.weights import Weights, as_weights

MOST = 4
"""Beyond this many, a log-determinant takes thousands of factorisations to verify."""


class Named(Weights):
    """The `parts`, whose rows are in one order. As weights of its own, it has the links of any."""

    def __init__(self, parts: Mapping[str, Weights]) -> None:
        self.parts, first = dict(parts), next(iter(parts.values()))
        self._ids, self._positional = first.ids, first.positional
        self._unnamed, self._maybe_positions = 0, False
        self._origin = "; ".join(f"{name}: {part._origin}" for name, part in parts.items())
        self._forget()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Named, (self.parts,)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {part!r}" for name, part in self.parts.items())

    @classmethod
    def _adopt(  # type: ignore[override]
        cls, links: sparse.csr_array, ids: pd.Index | None, origin: str = UNKNOWN
    ) -> Weights:
        return Weights._adopt(links, ids, origin)

    @cached_property
    def _links(self) -> sparse.csr_array:
        first, *others = (sparse.csr_array(part.sparse) for part in self.parts.values())
        found = sparse.csr_array(sum(others, first))
        found.sort_indices()
        return frozen(
            sparse.csr_array((np.ones(found.nnz), found.indices, found.indptr), found.shape)
        )

    def subset(self, ids: object) -> "Named":
        return Named({name: part.subset(ids) for name, part in self.parts.items()})


def are_several(given: object) -> bool:
    """Whether this is a dict of two or more weights, or was made from one."""
    return isinstance(given, Named) or (isinstance(given, Mapping) and len(given) > 1)


def parts_of(weights: Weights | None) -> list[Weights]:
    """Each matrix: none, one or several."""
    if isinstance(weights, Named):
        return list(weights.parts.values())
    return [] if weights is None else [weights]


def parts_like(fitted: Named, given: object, argument: str) -> Mapping[str, object]:
    """Other weights, which must have the same names."""
    parts = given.parts if isinstance(given, Named) else given
    if not isinstance(parts, Mapping) or set(parts) != set(fitted.parts):
        raise InputError(f"{argument}= must be a dict with the names {examples(fitted.parts)}.")
    return parts


def each_of(given: object, function: Callable[[Weights], Weights] = as_weights) -> Weights:
    """A function of some weights, or of each in a dict. For a dict, it must order the rows."""
    if not isinstance(given, Named | Mapping):
        return function(as_weights(given))
    parts, found = given.parts if isinstance(given, Named) else given, {}
    if not 0 < len(parts) <= MOST or not all(isinstance(name, str) and name for name in parts):
        raise InputError(
            f'A dict of weights takes up to {MOST} names, as in {{"near": w1, "trade": w2}}. For '
            "lists of neighbours build Weights first, and for a panel's years use period_weights=."
        )
    for name, part in parts.items():
        try:
            found[name] = function(as_weights(part))
        except InputError as error:
            raise InputError(f"In the weights {name!r}: {error}") from None
    return Named(found) if len(found) > 1 else next(iter(found.values()))
