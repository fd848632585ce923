"""Which impacts the command line, reports and tables show, and how they are laid out."""

import numpy as np
import pandas as pd

from bayespar._analysis.horizons import Horizon
from bayespar._errors import InputError, examples
from bayespar._models.model import Model
from bayespar._models.results import Result
from bayespar._report.tables import number_format
from bayespar._results.summary import format_number

KINDS = ("direct", "indirect", "total")
ON_RESPONSE = ("response", "identity")
_PARTS = {"estimate": "", "sd": "_sd", "lower": "_lower", "upper": "_upper", "z": "_z", "p": "_p"}


def chosen_impacts(
    model: Model, result: Result, alpha: float, horizon: Horizon = "short"
) -> pd.DataFrame:
    """The table of `Model.impacts` to lead with, unless it would only repeat the coefficients.

    All else follows from the table: its index's name, its `attrs`, and any `_z` and `_p` columns.
    """
    if not (model._spec.options.lag or model._design.lagged) and horizon == "short":
        raise InputError("No term reaches other units, so each impact is the term's coefficient.")
    if not len(table := model.impacts(result, alpha, horizon=horizon)):
        raise InputError("The model has no terms besides the intercept.")
    return table


def meaning(table: pd.DataFrame) -> str:
    """What the impacts of one period are."""
    text = (
        f"The average change in the expected response when a {table.index.names[-1]} rises by 1: "
        "at the unit itself (direct), by way of other units (indirect) and in all."
    )
    if (scale := table.attrs["scale"]) not in ON_RESPONSE:
        text += f" They are on the {scale} scale."
    if shared := table.attrs.get("shared_variables"):
        text += (
            f" Each holds the other terms fixed, so none is the whole effect of {examples(shared)}."
        )
    return text


def by_kind(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each term and kind of impact, as the JSON has them."""
    parts = {name: end for name, end in _PARTS.items() if "total" + end in table}
    labels = table.index.to_frame().to_numpy()
    rows = {
        (*label, kind): {name: row[kind + end] for name, end in parts.items()}
        for label, (_, row) in zip(labels, table.iterrows(), strict=True)
        for kind in KINDS
    }
    return pd.DataFrame.from_dict(rows, "index")


def _step(model: Model, name: str) -> float:
    """1, or the power of ten below the standard deviation of a very large or small variable."""
    design = model._design
    if name in design.names:
        values = design.x[:, design.names.index(name)]
    elif name in design.frame and pd.api.types.is_numeric_dtype(design.frame[name]):
        values = design.frame[name].to_numpy(float)
    else:
        return 1.0
    spread = float(np.nanstd(values))
    if not spread or 0.01 <= spread < 100 or np.isin(values, (0, 1)).all():
        return 1.0
    return 10.0 ** int(np.floor(np.log10(spread)))


def rescaled(table: pd.DataFrame, model: Model) -> pd.DataFrame:
    """The impacts of a rise by `per`, which is a step of the size that each variable takes."""
    steps = np.array([_step(model, name) for name in table.index.get_level_values(-1)])
    sizes = [kind + _PARTS[part] for kind in KINDS for part in ("estimate", "sd", "lower", "upper")]
    return table.assign(per=steps, **{name: table[name] * steps for name in sizes})


def step_name(step: float) -> str:
    return f"{step:,.0f}" if step >= 1 else np.format_float_positional(step)


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """A `rescaled` table as text, with one row for each variable."""
    form = number_format(table[list(KINDS)], table[[f"{kind}_sd" for kind in KINDS]])

    def cell(row: pd.Series, kind: str) -> str:
        estimate, sd, lower, upper, _, p = (row.get(kind + end, np.nan) for end in _PARTS.values())
        if not sd > 0:
            return f"{estimate:{form}}"
        test = "" if np.isnan(p) else f", p {'= ' * int(p >= 0.001)}{format_number(p, 'p')}"
        return f"{estimate:{form}} ({sd:{form}})\n{lower:{form}} to {upper:{form}}{test}"

    shown = pd.DataFrame({k: [cell(row, k) for _, row in table.iterrows()] for k in KINDS})
    if (table["per"] != 1).any():
        shown.insert(0, "per", [step_name(step) for step in table["per"]])
    return shown.set_axis(table.index)


def legend(table: pd.DataFrame, fitted: bool) -> str:
    """How to read `readable`."""
    spread = "Standard errors" if fitted else "Posterior standard deviations"
    text = f"{spread} are in parentheses, above {100 - 100 * table.attrs['alpha']:g}% intervals."
    if (table["per"] != 1).any():
        text += ' Each row is multiplied by the rise in the column "per".'
    return text
