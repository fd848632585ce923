"""What the plots share: axes, colours, plain text, and the model behind a result."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespar._design.calls import on_map
from bayespar._errors import InputError, examples
from bayespar._models.model import Model
from bayespar._models.results import uncertainty
from bayespar._results.fit import Fit
from bayespar._weights import Weights, as_weights
from bayespar._weights.ids import locate
from bayespar._weights.named import Named

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 1}
MANY = 5_000
"""Past this many marks, they are binned or rasterised so that vector files stay small."""


def axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def colours(count: int) -> list[Any]:
    """One colour for each direction. Many go round a wheel, as directions do."""
    from matplotlib import colormaps

    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(colormaps["hsv"](np.arange(count) / count))


def plain(text: object) -> str:
    """A user's text, which matplotlib would otherwise read as mathematics between dollars."""
    return str(text).replace("$", r"\$")


def at_ml(result: object) -> str:
    """What a label adds where a REML fit is shown by something that rests on the likelihood."""
    return " (by ML, not REML)" if isinstance(result, Fit) and result.method == "reml" else ""


def model_of(result: Any, model: Any) -> Any:
    """The model that was given, or a fit's own."""
    model = result.model if model is None and isinstance(result, Fit) else model
    if not hasattr(model, "_spec"):
        raise InputError("Give a fit, or a posterior together with its model, as model=.")
    return model


def weights_named(own: Weights | None, given: object) -> Weights | None:
    """A model's own weights, the one of them that `given` names, or else those given."""
    if given is None:
        return own
    if isinstance(own, Named) and isinstance(given, str):
        if given in own.parts:
            return own.parts[given]
        if not Path(given).suffix:
            raise InputError(f"No matrix is named {given!r}. Use one of {examples(own.parts)}.")
    return as_weights(given)


def residuals_of(result: Any, model: Any) -> np.ndarray:
    """The residuals at the estimate, or at the posterior mean."""
    points = uncertainty(model, result).points
    if isinstance(result, Fit) and result.model is model:
        return result.resid.to_numpy()
    return model._estimator.likelihood.residuals(points.mean(axis=0))


def by_unit(values: Any, ids: pd.Index) -> np.ndarray:
    """Numbers in the order of the ids: a Series by id, with NaN for the rest, or one each."""
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The values are not all numbers. Give one numeric column.") from None
    if isinstance(values, pd.Series):
        ordered = np.full(len(ids), np.nan)
        ordered[locate(ids, values.index)] = numbers
        numbers = ordered
    if numbers.shape != (len(ids),) or not np.isfinite(numbers).any():
        raise InputError(
            f"Give a Series indexed by id, or {len(ids):,} numbers, one for each unit."
        )
    return np.where(np.isfinite(numbers), numbers, np.nan)


def periods_of(model: Model) -> pd.Series | None:
    """Each row's period, in a panel or if a field changes in time."""
    if (design := model._design).panel is not None:
        return pd.Series(design.ids.get_level_values(1), design.ids)
    time = next((call.time for call in on_map(model.formula) if call.time), None)
    return None if time is None else design.frame[time]


def in_period(values: pd.Series, model: Model, period: object) -> pd.Series:
    """Values by row, with those of other periods missing and the period in their name."""
    if period is None:
        return values
    if (periods := periods_of(model)) is None or not (own := periods == period).any():
        known = "Leave it out" if periods is None else f"Use one of {examples(periods.unique())}"
        raise InputError(f"No row of a field in time or a panel has period={period!r}. {known}.")
    return values.where(own).rename(f"{values.name}, {period_name(period)}")


def period_name(period: object) -> str:
    """A date is written without its midnight."""
    return str(period).removesuffix(" 00:00:00")
