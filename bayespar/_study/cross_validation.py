"""Cross-validation by spatial blocks: fit without a block, then predict it from the rest."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._design.rank import require_full_rank
from bayespar._errors import InputError, SpatialWarning, warn
from bayespar._inference.lattice import LatticeEngine
from bayespar._inference.predictors import predict
from bayespar._models.scenes import places, whole_scene
from bayespar._parallel import run_tasks
from bayespar._results.fit import normal_quantile
from bayespar._threads import blas_threads
from bayespar._weights import Points, locate


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """`scores` has a row for each model, best first, and `predictions` one for each (model, unit).

    `blocks` gives each unit's block.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    blocks: pd.Series

    def __repr__(self) -> str:
        title = f"Cross-validation of {len(self.blocks):,} units in {self.blocks.nunique()} blocks"
        return f"{title}\n{self.scores}"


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


def _blocks(blocks: Any, coords: Any, models: list[Any]) -> pd.Series:
    ids = models[0]._design.ids
    if isinstance(blocks, Integral):
        if not 2 <= int(blocks) <= len(ids):
            raise InputError(
                f"blocks={blocks} must be from 2 to {len(ids):,}, the number of units."
            )
        found = (places(model, coords, ids) for model in models)
        points = next((each[0] for each in found if each is not None), None)
        links = _links(models) if points is None else None
        return pd.Series(_compact_blocks(int(blocks), ids, points, links), ids, name="block")
    if isinstance(blocks, pd.Series):
        blocks = blocks.to_numpy()[locate(blocks.index, ids)]
    if np.shape(blocks) != (len(ids),) or pd.isna(list(blocks)).any() or len(set(blocks)) < 2:
        raise InputError(
            "blocks must be a number of blocks, or a label for every unit, such as data['region'], "
            "with at least two different labels."
        )
    return pd.Series(np.asarray(blocks), ids, name="block")


def _links(models: list[Any]) -> sparse.csr_array:
    """The links of the first model that has any, both ways, in the first model's order."""
    for model in models:
        if model.weights is not None:
            links = model.weights.subset(models[0]._design.ids).sparse
            return sparse.csr_array(links + links.T)
    raise InputError("No model has weights. Pass coords= or labels for the blocks, with buffer=0.")


def _without(model: Any, kept: np.ndarray) -> Any:
    """The model on these units alone, as if the others had never been in the data."""
    design, options = model._design, dict(model._options)
    ids = design.ids[kept]
    weights = None if design.weights is None else design.weights.subset(ids)
    x = design.with_lags(design.unlagged[kept], weights)
    require_full_rank(x, design.names)
    vectors = {name: getattr(design, name)[kept] for name in ("y", "offset", "case_weights")}
    smaller = replace(design, x=x, weights=weights, frame=design.frame[kept], **vectors)
    if options.get("error_weights") is not None:
        options["error_weights"] = options["error_weights"].subset(ids)
    if (points := options.get("points")) is not None:
        options["points"] = Points(points.xy[kept], ids, points.geographic)
    return object.__new__(type(model))._assemble(smaller, **options)


def _fold(
    shared: Any, task: tuple[Any, Any, np.ndarray, np.ndarray]
) -> tuple[pd.DataFrame, list[str]]:
    """One block's predictions by one model, and the doubts about them."""
    (models, alpha), (name, block, scored, hidden) = shared, task
    model = models[name]
    design = model._design
    kept = np.ones(len(design.y), bool)
    kept[hidden] = False
    scene = replace(whole_scene(model), y=np.where(kept, design.y, np.nan), rows=hidden)
    with warnings.catch_warnings(record=True) as caught, blas_threads(len(kept)):
        warnings.simplefilter("always", SpatialWarning)
        try:
            smaller = _without(model, kept)
            known = smaller._uncertainty(smaller.fit(), small_sample=True)
            table = predict(smaller._engine, scene, known, "conditional", alpha)
        except InputError as error:
            raise InputError(
                f"The model {name!r} fails without block {block}. {error} Smaller blocks may help."
            ) from None
    table = table.set_axis(design.ids[hidden]).loc[design.ids[scored]]
    table.insert(0, "observed", design.y[scored])
    table.insert(0, "block", block)
    return table, [str(w.message) for w in caught if w.category is SpatialWarning]


def _scores(table: pd.DataFrame) -> dict[str, float]:
    y = table["observed"]
    error = y - table["mean"]
    density = -0.5 * (np.log(2 * np.pi * table["sd"] ** 2) + (error / table["sd"]) ** 2)
    return {
        "rmse": float(np.sqrt((error**2).mean())),
        "mae": error.abs().mean(),
        "log_score": density.mean(),
        "coverage": y.between(table["lower"], table["upper"]).mean(),
    }


def _named(models: Any) -> dict[Any, Any]:
    named = dict(models) if isinstance(models, Mapping) else {type(models).__name__: models}
    if not named or not all(hasattr(model, "_assemble") for model in named.values()):
        raise InputError("Give a model, or a dict of models by name. For a fit, give fit.model.")
    first = next(iter(named.values()))._design
    for name, model in named.items():
        if not isinstance(model._engine, LatticeEngine):
            raise InputError(
                f"Cross-validation by blocks is for Gaussian lattice models, and {name!r} is not "
                "one. Use bayespar.loo on its posterior."
            )
        y = pd.Series(model._design.y, model._design.ids)
        if len(y) != len(first.y) or not np.array_equal(y.reindex(first.ids), first.y):
            raise InputError(
                f"{name!r} has other units or another response than the first model, so their "
                "scores cannot be compared. Build them on the same data."
            )
    return named


def cross_validate(
    models: Any,
    blocks: Any = 10,
    *,
    coords: Any = None,
    buffer: int = 0,
    alpha: float = 0.05,
    executor: Any = None,
    progressbar: bool = True,
) -> CrossValidation:
    """p(y_block | the other units), from a maximum-likelihood fit that never saw the block.

    The result's `scores` are the root mean squared and mean absolute errors, the mean normal log
    density, and the `coverage` of the 1 - alpha intervals. Its `predictions` hold each unit's.

    Parameters
    ----------
    models
        A Gaussian lattice model, or a dict of them by name. All are given the same blocks.
    blocks
        A number of compact blocks of equal size, or a label for each unit as a Series by id.
    coords
        The places that shape the blocks. The default is the geometry, or else the neighbour graph.
    buffer
        Also hide the units within this many links of the block.
    executor
        A `concurrent.futures` executor or a Dask client, on which to run the fits.
    """
    normal_quantile(alpha)
    if not isinstance(buffer, Integral) or buffer < 0:
        raise InputError(f"buffer={buffer!r} must be a whole number of links, such as 0 or 1.")
    named = _named(models)
    labels = _blocks(blocks, coords, list(named.values()))
    links = _links(list(named.values())) if buffer else None
    order = {name: model._design.ids.get_indexer(labels.index) for name, model in named.items()}
    tasks = []
    for block, scored in labels.groupby(labels, sort=False).indices.items():
        hidden = scored
        for _ in range(buffer if links is not None else 0):
            hidden = np.union1d(hidden, links[hidden].indices)
        if len(hidden) == len(labels):
            raise InputError(f"Block {block} and its buffer hold every unit. Use a smaller buffer.")
        tasks += [(name, block, at[scored], np.sort(at[hidden])) for name, at in order.items()]
    options = {"executor": executor, "label": "Cross-validation", "progressbar": progressbar}
    done = run_tasks(_fold, (named, alpha), tasks, **options)
    tables = {}
    for name in named:
        own = [result for task, result in zip(tasks, done, strict=True) if task[0] == name]
        tables[name] = pd.concat(table for table, _ in own).loc[labels.index]
        if doubts := [messages[0] for _, messages in own if messages]:
            warn(f"{len(doubts)} of the {len(own)} fits of {name!r} raised doubts. {doubts[0]}")
    scores = pd.DataFrame([_scores(table) for table in tables.values()], pd.Index(list(tables)))
    predictions = pd.concat(tables, names=["model", labels.index.name or "unit"])
    return CrossValidation(scores.sort_values("rmse").rename_axis("model"), predictions, labels)
