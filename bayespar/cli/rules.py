"""Weights that a rule such as `knn:8` builds from a table."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from bayespar._errors import InputError, examples
from bayespar._weights import Weights
from bayespar.cli.flags import given, refuse_flags
from bayespar.cli.table import coordinates, provide, read_times

_RULES = {
    "queen": "queen, queen:2 or queen:1-2",
    "rook": "rook, rook:2 or rook:1-2",
    "knn": "knn:8",
    "earlier": "earlier:8",
    "delaunay": "delaunay, delaunay:2 or delaunay:1-2",
    "distance": "distance or distance:2.5",
    "grid": "grid:20x25 or grid:20x25:queen",
    "series": "series",
    "border": "border",
    "kernel": "kernel:2.5 or kernel:2.5:gaussian",
    "kernel-knn": "kernel-knn:8 or kernel-knn:8:bisquare",
    "block": "block:COLUMN",
}
_FILE_FIRST = ("border", "kernel", "kernel-knn", "block")
"""A file of one of these names is read, and not taken for the rule."""
_ORDERS = re.compile(r"(1-)?([1-9][0-9]{0,3})")
_OWN_FLAGS = {
    "file": ("values", "positions", "weights_encoding", "add_islands", "subset"),
    "queen": ("snap",),
    "rook": ("snap",),
    "border": ("snap",),
    "knn": ("decay", "ties"),
    "earlier": ("decay", "times", "window"),
    "delaunay": ("ties",),
    "distance": ("power",),
}


def block_column(source: str) -> str | None:
    """The column that a rule such as `block:region` reads."""
    return source.partition(":")[2] or None if kind_of(source) == "block" else None


def require_one_group(data: pd.DataFrame, units: pd.Index, source: str) -> None:
    """Refuse a block rule whose column varies among the rows of a unit or an area."""
    if (column := block_column(source)) is None:
        return
    counts = data[provide(data, column)].groupby(units.to_numpy()).nunique(dropna=False)
    if len(mixed := counts.index[counts > 1]):
        raise InputError(
            f"{column} varies among the rows of {units.name} {examples(mixed, len(mixed))}. Give "
            "each one group, or give the weights as a file."
        )


def kind_of(source: str) -> str:
    """The name of the rule that builds the weights, or "file"."""
    name = source.partition(":")[0].lower()
    if name in _RULES and not (name in _FILE_FIRST and Path(source).is_file()):
        return name
    if Path(source).suffix or Path(source).is_file():
        return "file"
    raise InputError(
        f"The weights {source!r} are neither a file nor a rule. Give a file such as a .gal or "
        f".csv, or one of: {'; '.join(_RULES.values())}."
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


def build_weights(args: Namespace, source: str, data: Any) -> Weights:
    """The weights that a rule such as `knn:8` gives."""
    rule, _, detail = source.lower().partition(":")
    if rule in ("queen", "rook", "delaunay") and (orders := _ORDERS.fullmatch(detail)):
        first = build_weights(args, rule, data)
        return first.higher_order(int(orders[2]), up_to=bool(orders[1]))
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
        elif rule in ("kernel", "kernel-knn"):
            size, _, shape = detail.partition(":")
            number = float(size) if rule == "kernel" else int(size)
            if not number > 0:
                raise ValueError
        elif bool(detail) != (rule == "block"):
            raise ValueError
    except ValueError:
        raise InputError(f"Cannot read the weights {source!r}. Write {_RULES[rule]}.") from None
    if rule in ("grid", "series"):
        made = Weights.grid(rows, cols, moves or "rook") if detail else Weights.series(len(data))
        made = Weights(made.scaled("none"))
        return made if data is None else by_position(made, data)
    if column := block_column(source):
        return Weights.block(data[provide(data, column)])
    shaped = bool(getattr(data, "active_geometry_name", None))
    if rule in ("queen", "rook", "border"):
        if not shaped:
            raise InputError(
                f"{rule} weights need polygons, and the table has none. Use a .gpkg, .shp or "
                ".geojson file, or --weights knn:8 or delaunay with --coords X,Y."
            )
        # Beside projected shapes, --geographic can only be about the columns of --coords.
        projected = data.crs is not None and data.crs.is_projected
        geographic = None if projected else args.geographic
        if rule == "border":
            return Weights.shared_border(data, snap=args.snap, geographic=geographic)
        return Weights.contiguity(data, rule, snap=args.snap, geographic=geographic)
    if not (shaped or args.coords):
        raise InputError(f"{rule} weights need places. Name two columns with --coords X,Y.")
    places = coordinates(args, data) if args.coords else data
    options = given(args, ("geographic", *_OWN_FLAGS.get(rule, ())))
    if rule == "earlier":
        return Weights.earlier(places, read_times(data, options.pop("times")), number, **options)
    if rule == "delaunay":
        return Weights.delaunay(places, **options)
    if rule in ("kernel", "kernel-knn"):
        options["bandwidth" if rule == "kernel" else "k"] = number
        return Weights.kernel(places, kernel=shape or "triangular", **options)
    return (Weights.knn if rule == "knn" else Weights.distance)(places, number, **options)


def by_position(weights: Weights, data: pd.DataFrame) -> Weights:
    if weights.n != len(data):
        raise InputError(
            f"The table has {len(data):,} rows and the weights {weights.n:,} units. These weights "
            "follow the order of the rows, so the two must be equal."
        )
    return Weights(weights, data.index)
