"""The user's table, and the columns that flags name in it."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from bayespar._errors import InputError, collecting_warnings
from bayespar._io import find_column, read_table
from bayespar._io.missing import MissingCodes
from bayespar._io.names import NoColumnError, as_text, is_named, tidy
from bayespar._io.typed import decimals_in_text
from bayespar._io.values import ColumnError
from bayespar.cli.flags import given
from bayespar.cli.messages import say

READING = ("text", "missing", "decimal", "sep", "encoding", "header", "skip", "sheet", "layer")


def read_data(
    args: Namespace, path: str, key: str | None = None, units: pd.Index | None = None
) -> pd.DataFrame:
    """The table, indexed by `--id`, or else by the column `key` if it has one.

    Ids with value labels are their numbers, or their labels if only those are among `units`.
    """
    options = given(args, READING)
    if options.get("sep") in ("tab", "\\t"):
        options["sep"] = "\t"
    flags = given(args, ("formula", "case_weights", "trials", "order", "times", "time")).values()
    used = {
        tidy(n).casefold() for n in [*names_in(" + ".join(flags)), *flags, *(args.coords or ())]
    }
    key = args.id or key
    while True:
        try:
            data = read_table(path, key, **options)
            break
        except NoColumnError:
            if args.id or not key:
                raise
            key = None
        except ColumnError as error:
            # A flaw in a column that nothing reads cannot change the answer.
            if error.column.casefold() in used:
                raise
            options["text"] = [*options.get("text", ()), error.column]
        except InputError as error:
            if "time" in args and "is repeated in column" in str(error):
                raise InputError(f"{error} For a panel, name its periods with --time.") from None
            raise
    if key and units is not None and _only_names(units, data.index):
        options["text"] = [*options.get("text", ()), key]
        with collecting_warnings():
            data.index = read_table(path, key, **options).index
    _provide_numbers(args, data, path, used - {tidy(n).casefold() for n in args.text or ()})
    if key and not args.id:
        say(f"Rows are matched to units by the column {data.index.name}.")
    if args.coords and not getattr(data, "active_geometry_name", None) and _wants_shapes(args):
        import geopandas

        points = geopandas.points_from_xy(*coordinates(args, data).to_numpy().T)
        crs = "EPSG:4326" if args.geographic else None
        name = "geometry" + "_" * ("geometry" in data.columns)
        data = geopandas.GeoDataFrame(data.assign(**{name: points}), geometry=name, crs=crs)
    return data


def _only_names(units: pd.Index, ids: pd.Index) -> bool:
    """Whether the ids are all numbers, and none of the units is."""
    numbers = [pd.to_numeric(index, errors="coerce") for index in (ids[:100], units[:100])]
    return bool(pd.notna(numbers[0]).all() and pd.isna(numbers[1]).all())


def _provide_numbers(args: Namespace, data: pd.DataFrame, path: str, used: set[str]) -> None:
    """Convert what a user of Python would: decimals stored as text, and a labelled response."""
    formula = getattr(args, "formula", None) or ""
    wanted = [name for name in data.columns if name.casefold() in used]
    if all(pd.api.types.is_numeric_dtype(data[name]) for name in wanted):
        return
    response, labels = _roles(formula, data.columns)
    for name in wanted:
        values = data[name]
        if values.dtype == "str" and name.casefold() not in labels:
            numbers = decimals_in_text(
                name, values, lambda row: f"{Path(path).name}, row {row + 1}"
            )
            if numbers is not None:
                say(f"The column {name} is stored as text, and is read as numbers.")
                data[name] = MissingCodes(args.missing or ()).blank(numbers)
        elif values.dtype == "category" and is_named(name, response):
            values = values.cat.remove_unused_categories()
            levels = values.cat.categories
            if values.cat.ordered and len(levels) == 2 and levels.dtype == "str":
                say(f"The response {name} is 0 for {levels[0]!r} and 1 for {levels[1]!r}.")
                data[name] = values.cat.codes.astype(float).where(values.notna())


def _roles(formula: str, columns: pd.Index) -> tuple[str | None, set[str]]:
    """A formula's response, and the names that it uses as labels, in lower case."""
    if not formula:
        return None, set()
    from bayespar._design.calls import on_map
    from bayespar._design.formula import split_formula
    from bayespar._design.terms import Side
    from bayespar._design.text_columns import used_as_labels

    parts = split_formula(formula)
    labels = {name for bar in parts.groups for level in bar.levels for name in level}
    labels |= {call.column for call in on_map(formula)}
    for side in (parts.predictors, parts.instruments, *(bar.effects.text for bar in parts.groups)):
        labels |= used_as_labels(Side.parse(side, {*columns, *names_in(formula)}), ())
    return parts.response.strip("`"), {tidy(name).casefold() for name in labels}


def names_in(formula: str) -> list[str]:
    """Whatever may be a column in a formula."""
    if not formula:
        return []
    # The formula's parser is slow to load, and `bayespar weights` has no use for it.
    from bayespar._design.formula import columns_in

    return columns_in(formula)


def _wants_shapes(args: Namespace) -> bool:
    """Points are drawn in reports and written to GeoPackages, now or from a saved model."""
    output = getattr(args, "output", None) or ""
    return bool(given(args, ("report", "save", "saved"))) or output.lower().endswith(".gpkg")


def coordinates(args: Namespace, data: pd.DataFrame) -> pd.DataFrame:
    """The two columns of `--coords`."""
    names = [provide(data, name) for name in args.coords]
    if words := [name for name in names if not pd.api.types.is_numeric_dtype(data[name])]:
        raise InputError(f"The coordinate {words[0]!r} is not a column of numbers. Check --coords.")
    return pd.DataFrame(data[names])


def provide(data: pd.DataFrame, name: str) -> str:
    """Give the table a column spelled exactly `name`, from one that differs in case or padding.

    The id column counts too, as numbers if that loses nothing.
    """
    if name not in data.columns:
        key = [] if data.index.name in (None, *data.columns) else [data.index.name]
        found = find_column([*data.columns, *key], name)
        if found in key:
            numbers = pd.Index(pd.to_numeric(data.index, errors="coerce"))
            data[name] = numbers if as_text(numbers).equals(data.index) else data.index
        else:
            data[name] = data[found]
    return name


def read_times(data: pd.DataFrame, name: str) -> pd.Series:
    """The column of `--times`. Text is read as dates only in ISO 8601, which has one meaning."""
    values = data[provide(data, name)]
    if values.dtype != "str":
        return values
    text = values.str.strip()
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    if (bad := text.notna() & (dates.isna() | ~text.str.match(r"\d{4}-\d\d"))).any():
        raise InputError(
            f"The column {name} holds {text[bad].iloc[0]!r}, which is no date in the order year, "
            "month, day. Write all its dates as 2024-01-31, or give numbers."
        )
    if text.dropna().str.contains(r"[T ].*[-+Z]").nunique() > 1:
        raise InputError(f"Only some times in {name} have a time zone. Give one to all, or none.")
    return dates
