"""Cutting a map into blocks."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._areas import areas_of, unit_places
from bayespar._design.panel import Panel
from bayespar._design.places import places
from bayespar._errors import InputError
from bayespar._models.model import Model
from bayespar._weights import Points, locate


def _along(units: np.ndarray, points: Points | None, links: sparse.csr_array) -> np.ndarray:
    """The units in order along their longest side, or through the graph from one end of it."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if points is None:
        return units[reverse_cuthill_mckee(links[units][:, units])]
    own = points.cartesian()[units]
    return units[np.lexsort(own.T[np.argsort(np.ptp(own, axis=0), kind="stable")])]


def _compact_blocks(count: int, ids: pd.Index, points: Points | None, links: Any) -> np.ndarray:
    """Blocks of equal size, by cutting across the longest side again and again."""
    labels, pending = np.zeros(len(ids), int), [(np.argsort(ids.astype(str)), 0, count)]
    while pending:
        units, first, parts = pending.pop()
        labels[units] = first
        if parts > 1:
            units, half = _along(units, points, links), parts // 2
            cut = len(units) * half // parts
            pending += [(units[:cut], first, half), (units[cut:], first + half, parts - half)]
    return labels


def _blocks_of_units(count: int, coords: object, panel: Panel, models: list[Model]) -> np.ndarray:
    """Compact blocks of a panel's units."""
    units = panel.units
    if not 2 <= count <= len(units):
        raise InputError(f"blocks={count} must be from 2 to {len(units):,}, the number of units.")
    for model in models:
        if model._design.panel and (found := places(None, unit_places(model._spec, coords), units)):
            return _compact_blocks(count, units, found[0], None)
    graph = shared_links(models)
    entries = np.ones(len(graph.codes)), (panel.unit_codes, graph.codes)
    member = sparse.csr_array(entries, (len(units), len(graph.ids)))
    return _compact_blocks(count, units, None, sparse.csr_array(member @ graph.links @ member.T))


def _panel_blocks(count: int, coords: object, panel: Panel, models: list[Model]) -> np.ndarray:
    """Blocks of rows that leave every fixed effect of a unit or a period some responses."""
    fixed = {own.name for m in models if m._spec.absorbed for own in m._spec.absorbed.classes}
    if panel.units.name in fixed and panel.periods.name not in fixed and count >= 2:
        periods = len(panel.periods)
        return panel.period_codes * min(count, periods) // periods
    if panel.units.name in fixed and count == 2:
        raise InputError(
            "Two blocks that take turns would leave two-way effects with no row to join them. Use "
            "blocks=3 or more."
        )
    labels = _blocks_of_units(count, coords, panel, models)[panel.unit_codes]
    return (labels + panel.period_codes) % count if panel.units.name in fixed else labels


def _panel_labels(labels: pd.Series, panel: Panel) -> np.ndarray:
    """Each row's label, from labels by unit, by period or by both."""
    index, names = labels.index, (panel.units.name, panel.periods.name)
    if index.nlevels > 1:
        index = index.swaplevel() if tuple(index.names) == names[::-1] else index
        return labels.to_numpy()[locate(index, panel.pairs)]
    if index.name == names[1]:
        return labels.to_numpy()[locate(index, panel.periods)][panel.period_codes]
    if len(labels) >= len(panel.unit_codes):
        raise InputError(
            "A panel's blocks are matched by unit, by period or by both. Index them so, as in "
            f"data.set_index({list(names)})['region']."
        )
    return labels.to_numpy()[locate(index, panel.units)][panel.unit_codes]


def block_labels(blocks: Any, coords: Any, models: list[Any]) -> pd.Series:
    """Each unit's block, from a number of blocks or from the user's labels."""
    ids, panel = models[0]._design.ids, models[0]._design.panel
    if panel is not None and isinstance(blocks, Integral):
        return pd.Series(_panel_blocks(int(blocks), coords, panel, models), ids, name="block")
    if panel is not None and isinstance(blocks, pd.Series):
        blocks = _panel_labels(blocks, panel)
    if isinstance(blocks, Integral):
        if not 2 <= int(blocks) <= len(ids):
            raise InputError(
                f"blocks={blocks} must be from 2 to {len(ids):,}, the number of units."
            )
        found = (places(model, coords, ids) for model in models)
        points = next((each[0] for each in found if each is not None), None)
        if points is not None:
            return pd.Series(_compact_blocks(int(blocks), ids, points, None), ids, name="block")
        graph = shared_links(models)
        used, codes = np.unique(graph.codes, return_inverse=True)
        if len(used) < int(blocks):
            raise InputError(f"blocks={blocks} is more than the {len(used):,} areas with rows.")
        labels = _compact_blocks(int(blocks), graph.ids[used], None, graph.links[used][:, used])
        return pd.Series(labels[codes], ids, name="block")
    if isinstance(blocks, pd.Series):
        blocks = blocks.to_numpy()[locate(blocks.index, ids)]
    if np.shape(blocks) != (len(ids),) or pd.isna(list(blocks)).any() or len(set(blocks)) < 2:
        raise InputError(
            "blocks must be a number of blocks, or a label for every unit, such as data['region'], "
            "with at least two different labels."
        )
    return pd.Series(np.asarray(blocks), ids, name="block")


class Graph(NamedTuple):
    """Links both ways between the units `ids`, and the unit of each of the first model's rows."""

    links: sparse.csr_array
    ids: pd.Index
    codes: np.ndarray

    def around(self, rows: np.ndarray, steps: int) -> np.ndarray:
        """The rows whose units lie within this many links of those of `rows`."""
        units = np.unique(self.codes[rows])
        for _ in range(steps):
            units = np.union1d(units, self.links[units].indices)
        return np.flatnonzero(np.isin(self.codes, units))


def shared_links(models: list[Any]) -> Graph:
    """The links of the first model that has any, which may join areas and not rows."""
    ids = models[0]._design.ids
    for model in models:
        if (areas := areas_of(model._spec)) is not None:
            links, codes = areas.weights.sparse, areas.codes[model._design.ids.get_indexer(ids)]
            return Graph(sparse.csr_array(links + links.T), areas.ids, codes)
        if model.weights is not None:
            rows = model._design.weights if model._design.panel else model.weights
            links = rows.subset(ids).sparse
            return Graph(sparse.csr_array(links + links.T), ids, np.arange(len(ids)))
    raise InputError("No model has weights. Pass coords= or labels for the blocks, with buffer=0.")
