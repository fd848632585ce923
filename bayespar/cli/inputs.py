"""From files and flags to a table and weights whose ids match."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError, collecting_warnings, examples, warn
from bayespar._io import find_column, read_table
from bayespar._io.missing import MissingCodes
from bayespar._io.names import NoColumnError, as_text, is_named, tidy
from bayespar._io.typed import decimals_in_text
from bayespar._io.values import ColumnError
from bayespar._weights import Weights, align
from bayespar._weights.ids import locate, match
from bayespar.cli.messages import say

_RULES = {
    "queen": "queen",
    "rook": "rook",
    "knn": "knn:8",
    "earlier": "earlier:8",
    "delaunay": "delaunay",
    "distance": "distance or distance:2.5",
    "grid": "grid:20x25 or grid:20x25:queen",
    "series": "series",
}
READING = ("text", "missing", "decimal", "sep", "encoding", "header", "skip", "sheet", "layer")
_OWN_FLAGS = {
    "file": ("values", "positions", "weights_encoding", "add_islands", "subset"),
    "queen": ("snap",),
    "rook": ("snap",),
    "knn": ("decay", "ties"),
    "earlier": ("decay", "times", "window"),
    "delaunay": ("ties",),
    "distance": ("power",),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags among these that the user gave."""
    found = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in found.items() if value is not None}


def refuse_flags(args: Namespace, names: Iterable[str], reason: str) -> None:
    """A flag that would do nothing is more likely a mistake than a wish."""
    if unused := given(args, names):
        raise InputError(f"{flag(next(iter(unused)))} {reason}.")


def kind_of(source: str) -> str:
    """The name of the rule that builds the weights, or "file"."""
    name = source.partition(":")[0].lower()
    if name in _RULES:
        return name
    if Path(source).suffix or Path(source).is_file():
        return "file"
    raise InputError(
        f"The weights {source!r} are neither a file nor a rule. Give a file such as a .gal or "
        f".csv, or one of: {', '.join(_RULES.values())}."
    )


def kinds_of(args: Namespace, sources: dict[str, str]) -> dict[str, str]:
    """The kind of each set of weights, refusing flags that belong to none of them."""
    kinds = {name: kind_of(source) for name, source in sources.items()}
    for name in (name for names in _OWN_FLAGS.values() for name in names):
        owners = [kind for kind, names in _OWN_FLAGS.items() if name in names]
        if set(owners).isdisjoint(kinds.values()):
            refuse_flags(args, [name], f"is only for {' or '.join(owners)} weights. Leave it out")
    if "earlier" in kinds.values() and args.times is None:
        raise InputError("earlier weights need times. Name their column with --times.")
    if not kinds:
        refuse_flags(args, ("symmetric",), "needs --weights")
    return kinds


def read_inputs(
    args: Namespace, path: str | None, sources: dict[str, str], areas: Sequence[str] = ()
) -> tuple[Any, dict[str, Weights]]:
    """The table, if there is one, and each set of weights in its row order.

    With the columns `areas`, `--weights` links the areas that they name, and not the rows.
    """
    kinds = kinds_of(args, sources)
    files = {name: read_weights(args, sources[name]) for name in sources if kinds[name] == "file"}
    # These link groups, not rows.
    found = {name: files.pop(name) for name in ("group_weights",) if name in files}
    of_areas = files.pop("weights", None) if areas else None
    keys = [str(w.ids.name) for w in files.values() if w.ids.name is not None]
    if path is None:
        refuse_flags(args, (*READING, "id", "coords", "add_islands", "subset"), "needs a table")
    units = next((w.ids for w in files.values() if not w.positional), None)
    data = None if path is None else read_data(args, path, keys[0] if keys else None, units)
    for name, source in sources.items():
        if name in found:
            weights = found[name]
        elif areas and name == "weights":
            assert data is not None
            weights = area_weights(args, of_areas, source, data, areas)
        elif name not in files:
            weights = build_weights(args, source, data)
        else:
            weights = files[name] if data is None else matched(args, files[name], source, data)
        found[name] = both_ways(args, weights)
    return data, found


def both_ways(args: Namespace, weights: Weights) -> Weights:
    """max(B, B'), if `--symmetric` asks for it."""
    if not args.symmetric:
        return weights
    weights._require_names()
    links = weights.sparse.maximum(weights.sparse.T)
    ids = None if weights.positional else weights.ids
    return Weights._adopt(links, ids, f"{weights._origin}, made symmetric")


def read_weights(args: Namespace, source: str) -> Weights:
    try:
        return Weights.read(
            source, encoding=args.weights_encoding, **given(args, ("values", "positions"))
        )
    except InputError as error:
        raise InputError(str(error).replace("encoding=", "--weights-encoding ")) from None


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
    for side in (parts.predictors, *(bar.effects.text for bar in parts.groups)):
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


def build_weights(args: Namespace, source: str, data: Any) -> Weights:
    """The weights that a rule such as `knn:8` gives."""
    rule, _, detail = source.lower().partition(":")
    if data is None and rule != "grid":
        raise InputError(f"{rule} weights are built from a table. Name the table too.")
    try:
        if rule == "grid":
            size, _, moves = detail.partition(":")
            rows, cols = map(int, size.split("x"))
        elif rule in ("knn", "earlier", "distance"):
            number: Any = int(detail) if rule != "distance" else float(detail) if detail else None
            if number is not None and not number > 0:
                raise ValueError
        elif detail:
            raise ValueError
    except ValueError:
        raise InputError(f"Cannot read the weights {source!r}. Write {_RULES[rule]}.") from None
    if rule in ("grid", "series"):
        made = Weights.grid(rows, cols, moves or "rook") if detail else Weights.series(len(data))
        made = Weights(made.scaled("none"))
        return made if data is None else _by_position(made, data)
    shaped = bool(getattr(data, "active_geometry_name", None))
    if rule in ("queen", "rook"):
        if not shaped:
            raise InputError(
                f"{rule} weights need polygons, and the table has none. Use a .gpkg, .shp or "
                ".geojson file, or --weights knn:8 or delaunay with --coords X,Y."
            )
        # Beside projected shapes, --geographic can only be about the columns of --coords.
        projected = data.crs is not None and data.crs.is_projected
        geographic = None if projected else args.geographic
        return Weights.contiguity(data, rule, snap=args.snap, geographic=geographic)
    if not (shaped or args.coords):
        raise InputError(f"{rule} weights need places. Name two columns with --coords X,Y.")
    places = coordinates(args, data) if args.coords else data
    options = given(args, ("geographic", *_OWN_FLAGS.get(rule, ())))
    if rule == "earlier":
        return Weights.earlier(places, read_times(data, options.pop("times")), number, **options)
    if rule == "delaunay":
        return Weights.delaunay(places, **options)
    return (Weights.knn if rule == "knn" else Weights.distance)(places, number, **options)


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


def _by_position(weights: Weights, data: pd.DataFrame) -> Weights:
    if weights.n != len(data):
        raise InputError(
            f"The table has {len(data):,} rows and the weights {weights.n:,} units. These weights "
            "follow the order of the rows, so the two must be equal."
        )
    return Weights(weights, data.index)


def matched(args: Namespace, weights: Weights, source: str, data: pd.DataFrame) -> Weights:
    """A file's weights in the table's order, by position only where the file or the user says."""
    name, key = Path(source).name, weights.ids.name
    if weights.positional:
        if args.positions is None:
            warn(
                f"{name} has no ids, so it is matched to the rows by position. The table must be "
                "in the order in which the weights were built."
            )
        return _by_position(weights, data)
    if data.index.name is None:
        raise InputError(_ask_for_id(weights, name, data))
    if key is not None:
        rivals = [c for c in data.columns if tidy(c).casefold() == tidy(key).casefold()]
        if rivals and (match(data.index, pd.Index(data[rivals[0]])) != range(len(data))).any():
            raise InputError(
                f"{name} says that its ids are those of the column {key}, which differ from those "
                f"of --id {data.index.name}. Use --id {rivals[0]}, or correct its first line."
            )
    if args.add_islands:
        weights = Weights.read(
            source, values=args.values, encoding=args.weights_encoding, ids=data.index
        )
    if args.subset:
        weights = weights.subset(data.index)
    return align(weights, data.index)


def area_weights(
    args: Namespace, file: Weights | None, source: str, data: pd.DataFrame, columns: Sequence[str]
) -> Weights:
    """Weights between the areas that these columns name: a file's, or those of a rule."""
    own, *others = (pd.Index(data[provide(data, name)]) for name in columns)
    if kind_of(source) == "earlier":
        raise InputError(
            f"earlier weights link rows that each have a time, and a field on {own.name} links "
            "areas. Use a rule such as knn:8, or a file."
        )
    if kind_of(source) in ("grid", "series") or (file is not None and file.positional):
        if own.has_duplicates or own.hasnans:
            raise InputError(
                f"The weights {source} follow the order of the rows, but {own.name} has several "
                "rows to an area. Give them the areas' ids first: `bayespar weights AREAS "
                f"--weights {source} --id {own.name} --output areas.gal`."
            )
        table = data.set_axis(own)
        return (
            build_weights(args, source, table)
            if file is None
            else matched(args, file, source, table)
        )
    if file is None:
        return build_weights(args, source, _area_table(args, data[own.notna()], own.dropna()))
    if args.add_islands or args.subset:
        used = own.append(others).dropna().unique()
        ids = file.ids.append(used[match(file.ids, used) < 0])
        if args.add_islands:
            file = Weights.read(source, values=args.values, encoding=args.weights_encoding, ids=ids)
        if args.subset:
            file = file.subset(file.ids[np.unique(locate(file.ids, used))])
    key = tidy(str(file.ids.name)).casefold()
    for rival in (c for c in data.columns if c not in columns and tidy(c).casefold() == key):
        theirs = match(file.ids, pd.Index(data[rival]))
        if (theirs >= 0).all() and (theirs != match(file.ids, own)).any():
            warn(
                f"{Path(source).name} says that its ids are those of the column {rival}, which "
                f"differ from those of {own.name}. Check that the formula names the right column."
            )
    return file


def _area_table(args: Namespace, data: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """One row for each area: the union of its rows' shapes, and the mean of their `--coords`."""
    from bayespar._areas import places_by_area

    table = pd.DataFrame(index=labels.unique())
    if args.coords:
        table = places_by_area(coordinates(args, data), labels)
    if not getattr(data, "active_geometry_name", None):
        return table
    import geopandas

    return geopandas.GeoDataFrame(table, geometry=places_by_area(data, labels))


def _ask_for_id(weights: Weights, name: str, data: pd.DataFrame) -> str:
    fitting = []
    for column, values in data.items():
        if values.dtype.name != "geometry" and values.is_unique and not values.hasnans:
            try:
                hits = (match(weights.ids, pd.Index(values)) >= 0).sum()
            except InputError:
                continue
            fitting += [column] * bool(hits == min(weights.n, len(data)))
    key = weights.ids.name
    cause = f"has ids from a column {key}, which the table lacks" if key else "names no id column"
    hint = f" (its ids fit {examples(fitting)})" if fitting else ""
    return (
        f"{name} {cause}. Name the table's id column with --id{hint}. If the file's ids are row "
        "numbers, say where they start, with --positions 1 or --positions 0."
    )
