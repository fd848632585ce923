"""The weights of a panel's rows: each period's links, and none between periods."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._weights import origins
from bayespar._weights.matrix import frozen
from bayespar._weights.scaling import Scaled, scaled
from bayespar._weights.weights import Weights


class Stacked(Weights):
    """diag(W_1, ..., W_T), with its rows in any order.

    Period t has the weights `blocks[which[t]]`, or no links where that is None, and their units
    are the rows `places[t]`.
    """

    def __init__(
        self,
        blocks: Sequence[Weights | None],
        which: Sequence[int],
        places: Sequence[np.ndarray],
        ids: pd.Index,
    ) -> None:
        self.blocks, self.which, self.places = tuple(blocks), tuple(which), tuple(places)
        self._ids, self._positional, self._unnamed, self._maybe_positions = ids, False, 0, False
        self._origin = origins.by_period([block._origin for block in self.blocks if block])
        self._forget()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Stacked, (self.blocks, self.which, self.places, self._ids)

    @classmethod
    def _adopt(  # type: ignore[override]
        cls, links: sparse.csr_array, ids: pd.Index | None, origin: str = origins.UNKNOWN
    ) -> Weights:
        return Weights._adopt(links, ids, origin)

    @property
    def single(self) -> Weights | None:
        """The weights of every period, if they have the same."""
        return self.blocks[0] if len(self.blocks) == 1 else None

    @cached_property
    def _links(self) -> sparse.csr_array:
        return self.stack([block and block.sparse for block in self.blocks])

    def _scaled_in_parts(self, scale: str) -> Scaled:
        each = [None if block is None else scaled(block, scale) for block in self.blocks]
        linked, balance = [own for own in each if own], np.ones(self.n)
        for j, rows in zip(self.which, self.places, strict=True):
            if (own := each[j]) is not None and own.balance is not None:
                balance[rows] = own.balance
        radii = [own.radius for own in linked if own.radius is not None]
        return Scaled(
            scale,
            self.stack([own and own.matrix for own in each]),
            balance if all(own.balance is not None for own in linked) else None,
            max(radii) if len(radii) == len(linked) else None,
        )

    def stack(self, matrices: Sequence[sparse.csr_array | None]) -> sparse.csr_array:
        """The rows' matrix, from one for each of `blocks`."""
        pairs = zip(self.which, self.places, strict=True)
        each = [(matrix, rows) for j, rows in pairs if (matrix := matrices[j]) is not None]
        starts = np.zeros(self.n + 1, np.int64)
        for matrix, rows in each:
            starts[rows + 1] = np.diff(matrix.indptr)
        starts = np.cumsum(starts)
        starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        values, columns = np.empty(starts[-1]), np.empty(starts[-1], starts.dtype)
        for matrix, rows in each:
            moves = np.repeat(starts[rows] - matrix.indptr[:-1], np.diff(matrix.indptr))
            at = moves + np.arange(matrix.nnz)
            values[at], columns[at] = matrix.data, rows[matrix.indices]
        found = sparse.csr_array((values, columns, starts), (self.n, self.n))
        found.sort_indices()
        return frozen(found)
