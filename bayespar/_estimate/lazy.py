"""Arrays of a posterior that are computed when they are read."""

import traceback
from collections.abc import Callable, Iterator
from types import FrameType

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayespar._errors import InputError, warn

_READ_VALUES = 250_000_000
_WEIGH_REPLICATES = ("loo_pit", "loo_expectations", "loo_score", "loo_influence")

ByUnit = Callable[[np.ndarray], np.ndarray]
"""From the positions of some units to their values, (chains * draws, units)."""


def unit_blocks(units: int, draws: int, values: int = 1_000_000) -> list[slice]:
    """Runs of units that hold about this many values each."""
    width = max(values // draws, 1)
    return [slice(first, first + width) for first in range(0, units, width)]


class _Lazy(BackendArray):
    shape: tuple[int, ...]
    guard: "Guard | None" = None

    def __deepcopy__(self, _: object) -> "_Lazy":
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        for frame, _ in traceback.walk_stack(None) if self.guard else ():
            if self.guard and frame.f_globals.get("__name__", "").startswith("arviz"):
                self.guard(frame)
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple) -> np.ndarray:
        raise NotImplementedError

    def variable(self, *dimensions: str) -> xr.Variable:
        return xr.Variable(("chain", "draw", *dimensions), indexing.LazilyIndexedArray(self))


class OnDemand(_Lazy):
    """A (chain, draw, unit) array over the units at `positions`, which computes those asked for."""

    remedy = "bayespar.loo, bayespar.compare or model.save, which work in chunks or leave them out"

    def __init__(
        self, function: ByUnit, positions: np.ndarray, shape: tuple[int, ...], dtype: type = float
    ) -> None:
        self.function, self.positions = function, positions
        self.shape, self.dtype = (*shape, len(positions)), np.dtype(dtype)

    def _read(self, key: tuple) -> np.ndarray:
        chains, draws, units = (
            np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)
        )
        rows = np.add.outer(chains * self.shape[1], draws)
        if rows.size * units.size > _READ_VALUES:
            raise InputError(
                f"These values would take {rows.size * units.size * 8e-9:.1f} GB at once. Use "
                f"{self.remedy}; or select fewer units or draws."
            )
        found = np.empty((rows.size, units.size), self.dtype)
        self._fill(found, np.ravel(rows), self.positions[np.atleast_1d(units)])
        return found.reshape(rows.shape + units.shape)

    def _fill(self, found: np.ndarray, draws: np.ndarray, units: np.ndarray) -> None:
        for block in unit_blocks(len(units), self.shape[0] * self.shape[1]):
            found[:, block] = self.function(units[block])[draws]


ByDraw = Callable[[np.ndarray], Iterator[tuple[np.ndarray, np.ndarray]]]
"""From the numbers of some draws to blocks of them: their places, and all their values."""


class EffectsOnDemand(OnDemand):
    """The same, where a draw is made whole. It is the sum of the runs that begin at `firsts`."""

    remedy = "model.term_effects or model.relative_risks, or ArviZ with var_names=model.var_names"

    def __init__(self, draw: ByDraw, firsts: list[int], size: int, shape: tuple[int, ...]) -> None:
        self.draw, self.firsts, self.positions = draw, firsts, np.arange(size)
        self.shape, self.dtype = (*shape, size), np.dtype(float)

    def _fill(self, found: np.ndarray, draws: np.ndarray, units: np.ndarray) -> None:
        for places, values in self.draw(draws) if found.size else ():
            found[places] = sum(values[:, first + units] for first in self.firsts)


Guard = Callable[[FrameType], None]
"""Looks at one of ArviZ's functions that is reading an array, and warns if it would mislead."""


class Guarded(_Lazy):
    """An array, or a function that gives it, which some of ArviZ's functions would misuse.

    They answer with no sign of that, so the moment of reading is the one place to say so.
    """

    def __init__(
        self,
        values: np.ndarray | Callable[[], np.ndarray],
        shape: tuple[int, ...],
        guard: Guard | None,
    ) -> None:
        self.values, self.guard, self.shape, self.dtype = values, guard, shape, np.dtype(float)

    def _read(self, key: tuple) -> np.ndarray:
        found = (self.values() if callable(self.values) else self.values).reshape(self.shape)
        for axis, part in reversed(list(enumerate(key))):
            found = found[(slice(None),) * axis + (part,)]
        return found


def against_summed_densities(frame: FrameType) -> None:
    """Power-scaling takes the sum of the pointwise log-likelihood for the joint one."""
    if frame.f_code.co_name.startswith(("psense", "plot_psense")):
        warn(
            "ArviZ's sensitivity to the prior is right here, but not that to the likelihood, "
            "or the diagnosis: it sums densities that are each given the other units. Use "
            "model.sensitivity(posterior)."
        )


def against_other_replicates(frame: FrameType) -> None:
    """Replicates must be given what the densities are given. Ours record their seed."""
    if frame.f_code.co_name in _WEIGH_REPLICATES:
        replicates = getattr(frame.f_locals.get("data"), "children", {}).get("posterior_predictive")
        if replicates is not None and "seed" not in replicates.attrs:
            warn(
                f"{frame.f_code.co_name} is not valid here: it needs draws of each unit given the "
                "others, and this posterior_predictive holds other draws. Use the one that "
                "sample() returns, and keep PyMC's apart with extend_inferencedata=False."
            )
