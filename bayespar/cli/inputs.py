"""From files and flags to a table and weights whose ids match."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError, examples, warn
from bayespar._io.names import tidy
from bayespar._weights import Weights, align
from bayespar._weights.ids import locate, match
from bayespar.cli.flags import given, refuse_flags
from bayespar.cli.rules import (
    block_column,
    build_weights,
    by_position,
    kind_of,
    kinds_of,
    require_one_group,
)
from bayespar.cli.table import READING, coordinates, provide, read_data


def weights_sources(args: Namespace, names: Iterable[str]) -> dict[str, str]:
    """The file or rule of each of these flags, or of each of its matrices, as "weights:near"."""
    found = dict[str, str]()
    for name, value in given(args, names).items():
        parts = value if isinstance(value, dict) else {"": value}
        found |= {name + f":{part}" * (len(parts) > 1): own for part, own in parts.items()}
    return found


def by_flag(found: dict[str, Weights]) -> dict[str, Weights | dict[str, Weights]]:
    """Weights under the keys of `weights_sources`, as the library's arguments take them."""
    several = dict[str, dict[str, Weights]]()
    for key, weights in found.items():
        name, _, part = key.partition(":")
        several.setdefault(name, {})[part] = weights
    return {name: parts.get("", parts) for name, parts in several.items()}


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


def matched(args: Namespace, weights: Weights, source: str, data: pd.DataFrame) -> Weights:
    """A file's weights in the table's order, by position only where the file or the user says."""
    name, key = Path(source).name, weights.ids.name
    if weights.positional:
        if args.positions is None:
            warn(
                f"{name} has no ids, so it is matched to the rows by position. The table must be "
                "in the order in which the weights were built."
            )
        return by_position(weights, data)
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
        rows, labels = data[own.notna()], own.dropna()
        require_one_group(rows, labels, source)
        if block_column(source):
            return build_weights(args, source, rows.set_axis(labels)[~labels.duplicated()])
        return build_weights(args, source, _area_table(args, rows, labels))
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
