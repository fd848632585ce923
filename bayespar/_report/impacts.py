"""Which impacts the command line, reports and tables show, and how they are laid out."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from bayespar._analysis.by_variable import KINDS
from bayespar._analysis.horizons import Horizon
from bayespar._design import Design
from bayespar._design.calls import term_calls
from bayespar._errors import InputError, collecting_warnings, examples, warn
from bayespar._models.model import Model
from bayespar._models.results import Result
from bayespar._report.tables import number_format
from bayespar._results.summary import format_number

ON_RESPONSE = ("response", "identity")
_PARTS = {"estimate": "", "sd": "_sd", "lower": "_lower", "upper": "_upper", "z": "_z", "p": "_p"}
_FACTOR = re.compile(r"C\(\s*(`[^`]*`|[^,()]+?)\s*(?:,.*)?\)")
# Past these sizes the table by variable can take many times as long as the fit.
_MOST_ROWS, _MOST_WORK = 20_000, 200_000_000


def reaches_others(model: Model) -> bool:
    """Whether a change at one unit moves the mean of another."""
    return bool(model._spec.options.lag or model._design.lagged)


def _is_plain(design: Design, term: str) -> bool:
    """Whether it is a number as the data have it, or a factor measured from a reference level."""
    factor = _FACTOR.fullmatch(term)
    column = factor[1] if factor else term
    if not {column, column.strip("`")} & set(design.frame.columns):
        return False
    names = [design.names[j] for j in design.terms[term]]
    return names == [term] or all(name.startswith(f"{term}[T.") for name in names)


def variables_differ(model: Model) -> bool:
    """Whether the table by variable can say anything that the table by term does not."""
    design = model._design
    terms = [term for term, own in design.terms.items() if design.names[own[0]] != "Intercept"]
    varying = any(call.by or call.kind == "s" for call in term_calls(design.formula))
    random = any(name != "Intercept" for group in design.groups for name in group.names)
    curved = model._spec.options.family not in ("gaussian", "student")
    return (
        varying
        or random
        or bool(design.shared_variables)
        or any(curved or not _is_plain(design, term) for term in terms)
    )


def by_term(model: Model, result: Result, alpha: float, horizon: Horizon = "short") -> pd.DataFrame:
    """The table of `Model.impacts`, unless it would only repeat the coefficients."""
    if not reaches_others(model) and horizon == "short":
        raise InputError("No term reaches other units, so each impact is the term's coefficient.")
    if not len(table := model.impacts(result, alpha, horizon=horizon)):
        raise InputError("The model has no terms besides the intercept.")
    return table


def by_variable(
    model: Model, result: Result, alpha: float, horizon: Horizon = "short"
) -> pd.DataFrame:
    """The table by variable, unless it would be costly or would leave out part of an effect."""
    (rows, columns), spec = model._design.x.shape, model._spec
    if horizon not in ("short", "long"):
        raise InputError("They are only for the short and the long run.")
    solved = spec.options.lag or spec.terms or horizon == "long"
    if (solved and rows > _MOST_ROWS) or rows * columns**2 > _MOST_WORK:
        raise InputError(
            "On a model of this size they can take far longer than the fit. In Python, "
            'impacts(by="variable") gives them.'
        )
    with collecting_warnings() as said:
        table = model.impacts(result, alpha, horizon=horizon, by="variable")
    if said and not np.isnan(table["total_sd"]).all():
        raise InputError(" ".join(said))
    if table["total"].isna().any():
        raise InputError(said[0] if said else "Some are not defined.")
    for message in said:
        warn(message)
    table.attrs["local"] = not reaches_others(model) and horizon == "short"
    return table


def chosen_impacts(
    model: Model, result: Result, alpha: float, horizon: Horizon = "short"
) -> pd.DataFrame:
    """The table by variable where it differs from that by term and can be had, or else that one.

    All else follows from the table: its index's name, its `attrs`, and any `_z` and `_p` columns.
    """
    if variables_differ(model):
        with suppress(InputError):
            return by_variable(model, result, alpha, horizon)
    return by_term(model, result, alpha, horizon)


def kinds_in(table: pd.DataFrame) -> tuple[str, ...]:
    """Where no term reaches other units, the total is all that there is to show."""
    return ("total",) if table.attrs.get("local") else KINDS


def meaning(table: pd.DataFrame) -> str:
    """What the impacts of one period are."""
    rises = "a term rises by 1"
    if table.index.names[-1] == "variable":
        rises = "a variable rises by 1, through all its terms, or a factor leaves its reference"
    text = f"The average change in the expected response when {rises}"
    if table.attrs.get("local"):
        return f"{text}. None of it reaches other units."
    return f"{text}: at the unit itself (direct), by way of other units (indirect) and in all."


def caveats(table: pd.DataFrame) -> str:
    """How a table by term could be misread."""
    text = ""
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

    shown = pd.DataFrame(
        {k: [cell(row, k) for _, row in table.iterrows()] for k in kinds_in(table)}
    )
    if (table["per"] != 1).any():
        shown.insert(0, "per", [step_name(step) for step in table["per"]])
    return shown.set_axis(table.index)


def legend(table: pd.DataFrame, fitted: bool) -> str:
    """How to read `readable`."""
    spread = "Standard errors" if fitted else "Posterior standard deviations"
    text = f"{spread} are in parentheses, above {100 - 100 * table.attrs['alpha']:g}% intervals."
    if "p" in table.attrs:
        text += f" p is {table.attrs['p']}."
    if (table["per"] != 1).any():
        text += ' Each row is multiplied by the rise in the column "per".'
    return text
