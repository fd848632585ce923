"""A search over nearest-neighbour weights."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayespar._areas import last_rows
from bayespar._columns import as_table
from bayespar._design.calls import on_map
from bayespar._design.context import Context
from bayespar._design.formula import names_in
from bayespar._design.panel import Panel
from bayespar._design.places import panel_points, unit_points
from bayespar._design.rows import require_column, unit_ids, with_index_columns
from bayespar._errors import InputError, collecting_warnings, warn
from bayespar._models.model import Model
from bayespar._models.panels import PanelReader
from bayespar._models.presets import CAR, DCAR, SpatialLag
from bayespar._parallel import run_tasks
from bayespar._weights import Weights
from bayespar._weights.ids import match


def _fit(shared: dict[str, Any], item: tuple[int, float]) -> dict[str, Any]:
    weights = Weights.knn(shared["points"], *item, symmetric=shared["symmetric"])
    with collecting_warnings() as said:
        fit = shared["model"](shared["formula"], shared["data"], weights, **shared["options"]).fit()
    params = fit.params.iloc[len(fit.model._design.names) :]
    return {
        "k": item[0],
        "decay": item[1],
        "llf": fit.llf,
        "aic": fit.aic,
        **params[params.index.str.startswith(("rho", "delta"))],
        "converged": fit.converged,
        "warnings": " ".join(said),
    }


def _candidates(k: Any, decay: Any, units: int) -> list[tuple[int, float]]:
    counts, rates = (list(v) if np.iterable(v) else [v] for v in (k, decay))
    if not counts or not all(isinstance(v, Integral) and 1 <= int(v) < units for v in counts):
        raise InputError(f"k={k!r} must hold whole numbers of neighbours, from 1 to {units - 1}.")
    if not rates or not all(isinstance(v, Real) and 0 < float(v) <= 1 for v in rates):
        raise InputError(f"decay={decay!r} must hold numbers above 0 and at most 1.")
    # A single neighbour has nothing to decay over.
    pairs = ((int(count), float(rate) if count > 1 else 1.0) for count in counts for rate in rates)
    return list(dict.fromkeys(pairs))


def search_weights(
    formula: str,
    data: pd.DataFrame,
    coords: Any = None,
    *,
    model: Any = SpatialLag,
    k: Any = range(1, 11),
    decay: Any = 1.0,
    symmetric: bool | None = None,
    geographic: bool | None = None,
    executor: Any = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """llf(k, decay), where the l-th of k nearest neighbours has weight decay^(l - 1). Best first.

    `model`, a class, is fitted with `options` for every pair from `k` and `decay`. `coords` is a
    pair of column names, or points; the default is the data's geometry. The links are made
    `symmetric` by default only for CAR and DCAR. `executor` may be an executor or a Dask client.
    With `time=`, the data are a long table, and the links join its units, each at one place.

    The columns are `k`, `decay`, `llf`, `aic`, `lr` (twice the fall in llf from the best), the
    spatial parameters, `converged` and `warnings`. `Weights.knn` builds the weights of any row.
    """
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise InputError(f"model={model!r} must be a class, such as bayespar.SpatialError.")
    for name in {"weights", "period_weights"} & set(options):
        raise InputError(f"The search builds the weights from coords. Leave {name}= out.")
    if options.get("dynamic") and options.get("effects") in ("unit", "twoway"):
        raise InputError(
            "A dynamic panel with unit effects has no likelihood by which to rank weights. Search "
            "without dynamic=True, or compare the candidates' forecasts of later periods."
        )
    data = as_table(data)
    if "context" in options:
        options["context"] = Context(options["context"]).only(names_in(formula))
    id = options.get("id")
    if (long := PanelReader.of(data, id, options.get("time"), None, False, "raise")) is None:
        ids = unit_ids(data, id)
        points, codes = unit_points(coords, geographic, data, ids, ids), np.arange(len(ids))
    else:
        panel = Panel.of(long.pairs)
        ids, codes = panel.units, panel.unit_codes
        points = panel_points(coords, geographic, long.data, long.pairs, panel)
        points = replace(points, xy=points.xy[last_rows(panel)], ids=ids)
    fields, table = on_map(formula), with_index_columns(data)
    for call in fields:
        require_column(table, call.column, f"{call.kind}()")
        if (match(ids, pd.Index(table[call.column])) != codes).any():
            raise InputError(
                f"The search links rows, but {call.text} needs links between areas. Build each "
                "candidate with Weights.knn on the areas' places, and rank the fits with compare."
            )
    kinds = {options.get("errors"), *(call.kind for call in fields)}
    if issubclass(model, DCAR) or "dcar" in kinds:
        options |= {"coords": coords, "geographic": geographic}
    if symmetric is None:
        symmetric = issubclass(model, CAR | DCAR) or bool(kinds & {"car", "dcar"})
    shared = {"formula": formula, "data": data, "points": points, "model": model}
    rows = run_tasks(
        _fit,
        shared | {"symmetric": symmetric, "options": options},
        _candidates(k, decay, len(ids)),
        executor=executor,
        label="Weights",
        progressbar=progressbar,
    )
    table = pd.DataFrame(rows).sort_values("llf", ascending=False, kind="stable", ignore_index=True)
    table.insert(4, "lr", 2 * (table["llf"].max() - table["llf"]))
    if len(doubtful := table["warnings"][table["warnings"] != ""]):
        warn(
            f"{len(doubtful)} of {len(table)} fits gave warnings, which the table holds. "
            f"The first: {doubtful.iloc[0]}"
        )
    return table
