"""Draws as a DataTree that ArviZ reads as it is, with warnings about their quality."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayespar._design import Design
from bayespar._errors import InputError, examples, warn
from bayespar._inference.nuts import Draws

STORED_VALUES = 5_000_000
"""Past this many draws times units, the pointwise log-likelihood is computed when it is read."""
_READ_VALUES = 250_000_000

Pointwise = Callable[[np.ndarray], np.ndarray]
"""From the positions of some units to their log-densities, (chains * draws, units)."""


class _OnDemand(BackendArray):
    """A (chain, draw, unit) array that computes the units that are asked for."""

    def __init__(self, pointwise: Pointwise, shape: tuple[int, int, int]) -> None:
        self.pointwise, self.shape, self.dtype = pointwise, shape, np.dtype(float)

    def __deepcopy__(self, _: Any) -> "_OnDemand":
        return self

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chains, draws, units = (
            np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)
        )
        rows = np.add.outer(chains * self.shape[1], draws)
        if rows.size * units.size > _READ_VALUES:
            raise InputError(
                "The pointwise log-likelihood would take "
                f"{rows.size * units.size * 8e-9:.1f} GB at "
                "once. Use bayespar.loo, bayespar.compare or model.save, which work in chunks or "
                "leave it out; or select fewer units or draws."
            )
        flat = np.atleast_1d(units)
        found = np.empty((*rows.shape, len(flat)))
        for block in unit_blocks(len(flat), self.shape[0] * self.shape[1]):
            found[..., block] = self.pointwise(flat[block])[rows]
        return found.reshape(rows.shape + units.shape)


def unit_blocks(units: int, draws: int, values: int = 1_000_000) -> list[slice]:
    """Runs of units that hold about this many values each."""
    width = max(values // draws, 1)
    return [slice(first, first + width) for first in range(0, units, width)]


def sampling_doubts(found: Draws) -> list[str]:
    """What R-hat, the effective sample size and divergences say against the draws."""
    if not found.stats:
        return []
    from arviz_stats.base import array_stats

    doubts = []
    chains, draws = found.stats["diverging"].shape
    if count := int(found.stats["diverging"].sum()):
        doubts.append(
            f"{count} of {chains * draws} draws diverged, so the posterior may be biased. "
            "Raise target_accept, or use firmer priors."
        )
    if draws < 4:
        return [*doubts, "There are too few draws to check convergence. Take more draws."]
    axes = {"chain_axis": 0, "draw_axis": 1}
    varying = {name: v.reshape(chains, draws, -1) for name, v in found.values.items()}
    varying = {name: v[..., np.ptp(v, axis=(0, 1)) > 0] for name, v in varying.items()}
    varying = {name: v for name, v in varying.items() if v.size}
    if not varying:
        return [*doubts, "The chains never moved. Check the model and its priors."]
    rhat = {name: np.max(array_stats.rhat(v, **axes)) for name, v in varying.items() if chains > 1}
    if high := [f"{name} ({value:.3f})" for name, value in rhat.items() if not value < 1.01]:
        doubts.append(
            f"The chains disagree: R-hat is above 1.01 for {examples(high)}. "
            "Take more draws, or raise tune."
        )
    sizes = {name: np.min(array_stats.ess(v, **axes)) for name, v in varying.items()}
    if low := [
        f"{name} ({value:.0f})" for name, value in sizes.items() if not value >= 100 * chains
    ]:
        doubts.append(
            f"The effective sample size is below 100 a chain for {examples(low)}. Take more draws."
        )
    return doubts


def build_posterior(
    found: Draws,
    design: Design,
    coords: Mapping[str, Any],
    dims: Mapping[str, tuple[str, ...]],
    pointwise: Pointwise,
    facts: Sequence[tuple[str, str]],
    doubts: Sequence[str] = (),
) -> xr.DataTree:
    """The groups posterior, sample_stats, observed_data and log_likelihood.

    Units whose response is missing are left out of the last two.
    """
    chains, draws = next(iter(found.values.values())).shape[:2]
    axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
    known = {name: _labels(values) for name, values in coords.items()} | axes

    def group(arrays: Mapping[str, Any]) -> xr.Dataset:
        variables = {
            name: (("chain", "draw", *dims.get(name, ())), v) for name, v in arrays.items()
        }
        used = {dim for names, _ in variables.values() for dim in names}
        return xr.Dataset(
            variables, {name: labels for name, labels in known.items() if name in used}
        )

    seen = np.flatnonzero(~np.isnan(design.y))
    shape, units = (chains, draws, len(seen)), {"unit": known["unit"][seen]}
    terms: Any = indexing.LazilyIndexedArray(_OnDemand(_Subset(pointwise, seen), shape))
    variable = xr.Variable(("chain", "draw", "unit"), terms)
    if np.prod(shape) <= STORED_VALUES:
        variable.load()
    doubts = [*doubts, *sampling_doubts(found)]
    groups = {
        "posterior": group(dict(sorted(found.values.items(), key=lambda item: item[0] != "beta"))),
        "observed_data": xr.Dataset({"y": ("unit", design.y[seen])}, units),
        "log_likelihood": xr.Dataset({"y": variable}, axes | units),
    }
    if found.stats:
        groups["sample_stats"] = group(found.stats)
    groups["posterior"].attrs = {
        "inference_library": "bayespar",
        "formula": design.formula,
        "response": design.response,
        "computation": "\n".join(f"{label}: {text}" for label, text in facts),
        "warnings": "\n".join(doubts),
    }
    for doubt in doubts:
        warn(doubt)
    return xr.DataTree.from_dict(groups)


class _Subset:
    """A pointwise function of some units. Unlike a closure, it can be sent to another process."""

    def __init__(self, pointwise: Pointwise, positions: np.ndarray) -> None:
        self.pointwise, self.positions = pointwise, positions

    def __call__(self, units: np.ndarray) -> np.ndarray:
        return self.pointwise(self.positions[units])


def _labels(values: Any) -> np.ndarray:
    """Numbers, or else plain text, which NetCDF can store."""
    index = pd.Index(values)
    return (
        index.to_numpy()
        if index.dtype.kind in "iuf"
        else np.array([str(v) for v in index], dtype=str)
    )
