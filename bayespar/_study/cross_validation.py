"""Cross-validation by spatial blocks: fit without a block, then predict it from the rest."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError, collecting_warnings, examples, warn
from bayespar._estimate.panels import leave_one_out_refusal
from bayespar._models.model import Model
from bayespar._parallel import run_tasks
from bayespar._results.fit import normal_quantile
from bayespar._study.blocks import block_labels, shared_links
from bayespar._study.held_out import held_out
from bayespar._threads import blas_threads


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """`scores` has a row for each model, best first, and `predictions` one for each (model, unit).

    `blocks` gives each unit's block.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    blocks: pd.Series

    def __repr__(self) -> str:
        what = "rows" if self.blocks.index.nlevels > 1 else "units"
        title = f"Cross-validation of {len(self.blocks):,} {what} in {self.blocks.nunique()} blocks"
        return f"{title}\n{self.scores}"


def _fold(
    shared: Any, task: tuple[Any, Any, np.ndarray, np.ndarray]
) -> tuple[pd.DataFrame, list[str]]:
    """One block's predictions by one model, and the warnings about them."""
    (models, alpha), (name, block, scored, hidden) = shared, task
    model = models[name]
    design = model._design
    mask = np.zeros(len(design.y), bool)
    mask[hidden] = True
    with collecting_warnings() as said, blas_threads(len(mask)):
        try:
            table = held_out(model, mask, alpha)
        except InputError as error:
            raise InputError(
                f"The model {name!r} fails without block {block}. {error} Smaller blocks may help."
            ) from None
    table = table.loc[design.ids[scored]]
    table.insert(0, "observed", design.y[scored])
    table.insert(0, "block", block)
    return table, said


def _scores(table: pd.DataFrame) -> dict[str, float]:
    y = table["observed"]
    error = y - table["mean"]
    return {
        "rmse": float(np.sqrt((error**2).mean())),
        "mae": error.abs().mean(),
        "log_score": table["log_density"].mean(),
        "coverage": y.between(table["lower"], table["upper"]).mean(),
    }


def _named(models: Any) -> dict[Any, Any]:
    named = dict(models) if isinstance(models, Mapping) else {type(models).__name__: models}
    if not named or not all(hasattr(model, "_spec") for model in named.values()):
        raise InputError("Give a model, or a dict of models by name. For a fit, give fit.model.")
    first = next(iter(named.values()))._design
    for name, model in named.items():
        if reason := leave_one_out_refusal(model._spec):
            raise InputError(f"{name!r} cannot be cross-validated. {reason}")
        y = pd.Series(model._design.y, model._design.ids)
        same = len(y) == len(first.y) and y.index.isin(first.ids).all()
        if not (same and np.array_equal(y.reindex(first.ids), first.y, equal_nan=True)):
            raise InputError(
                f"{name!r} has other units or another response than the first model, so their "
                "scores cannot be compared. Build them on the same data."
            )
    return named


def _require_known_effects(name: object, model: Model, block: object, hidden: np.ndarray) -> None:
    """Refuse a block that hides every response of a level with a fixed effect."""
    absorbed, left = model._spec.absorbed, np.setdiff1d(model._spec.seen, hidden)
    for own in absorbed.classes if absorbed else ():
        if len(lost := own.levels.delete(np.unique(own.codes[left]))):
            raise InputError(
                f"Block {block} hides every row of {own.name} {examples(lost, len(lost))}, so "
                f"{name!r} knows nothing of their fixed effects. Give blocks= labels that split "
                f"each {own.name}'s rows among several blocks, or use random effects."
            )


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

    The result's `scores` are the root mean squared and mean absolute errors, the mean log
    density, and the `coverage` of the 1 - alpha intervals. Its `predictions` hold each unit's.
    Units whose response is missing are not scored.

    Parameters
    ----------
    models
        A model, or a dict of them by name. All are given the same blocks.
    blocks
        A number of compact blocks of equal size, or a label for each unit as a Series by id.
        A panel's are blocks of whole units. With fixed unit effects they are runs of periods, at
        most one for each; and with two-way effects, blocks of units that take turns by period.
        Its labels are by unit, by period or by both.
    coords
        The places that shape the blocks. The default is the geometry, or else the neighbour graph.
    buffer
        Also hide the units within this many links of the block. Where the weights link
        areas, that is every row of the block's areas and of those around them.
    executor
        A `concurrent.futures` executor or a Dask client, on which to run the fits.
    """
    normal_quantile(alpha)
    if not isinstance(buffer, Integral) or buffer < 0:
        raise InputError(f"buffer={buffer!r} must be a whole number of links, such as 0 or 1.")
    named = _named(models)
    labels = block_labels(blocks, coords, list(named.values()))
    links = shared_links(list(named.values())) if buffer else None
    order = {name: model._design.ids.get_indexer(labels.index) for name, model in named.items()}
    tasks, seen = [], ~np.isnan(next(iter(named.values()))._design.y)
    for block, scored in labels.groupby(labels, sort=False).indices.items():
        hidden = scored if links is None else links.around(scored, int(buffer))
        if len(hidden) == len(labels):
            raise InputError(f"Block {block} and its buffer hold every unit. Use a smaller buffer.")
        if len(scored := scored[seen[scored]]):
            tasks += [(name, block, at[scored], at[hidden]) for name, at in order.items()]
    for name, block, _, hidden in tasks:
        _require_known_effects(name, named[name], block, hidden)
    options = {"executor": executor, "label": "Cross-validation", "progressbar": progressbar}
    done = run_tasks(_fold, (named, alpha), tasks, **options)
    tables = {}
    for name in named:
        own = [result for task, result in zip(tasks, done, strict=True) if task[0] == name]
        tables[name] = pd.concat(table for table, _ in own).loc[labels.index[seen]]
        if firsts := [messages[0] for _, messages in own if messages]:
            warn(f"{len(firsts)} of the {len(own)} fits of {name!r} raised doubts. {firsts[0]}")
    scores = pd.DataFrame([_scores(table) for table in tables.values()], pd.Index(list(tables)))
    predictions = pd.concat(tables, names=["model", *(n or "unit" for n in labels.index.names)])
    return CrossValidation(scores.sort_values("rmse").rename_axis("model"), predictions, labels)
