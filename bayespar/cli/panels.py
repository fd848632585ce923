"""A long table, whose rows are (unit, period) pairs, and the weights of its units."""

from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from bayespar._errors import InputError, examples
from bayespar._weights import Weights
from bayespar.cli import inputs
from bayespar.cli.flags import refuse_flags
from bayespar.cli.rules import build_weights, kind_of, kinds_of, require_one_group
from bayespar.cli.table import coordinates, provide, read_data, read_times


def read_panel(
    args: Namespace, path: str | None, sources: dict[str, str], areas: Sequence[str] = ()
) -> tuple[pd.DataFrame, dict[str, Weights]]:
    """As `read_inputs`, with weights between the units. It sets `args.id` to their column."""
    if path is None:
        raise InputError("--time is for a long table. Name the table, and give --weights.")
    by_period = {source: source for _, source in getattr(args, "period_weights", None) or ()}
    kinds = kinds_of(args, sources | by_period)
    if "earlier" in kinds.values():
        raise InputError(
            "earlier weights link rows that each have their own place and time, which is no "
            "panel. Leave --time out, or use a rule such as knn:8."
        )
    files = {n: inputs.read_weights(args, s) for n, s in sources.items() if kinds[n] == "file"}
    keys = [str(w.ids.name) for w in files.values() if w.ids.name is not None and not areas]
    if not (args.id or keys):
        raise InputError("A panel needs each row's unit. Name its column with --id.")
    args.id = args.id or keys[0]
    data, found = read_long(args, path), {}
    for name, source in sources.items():
        file = files.get(name)
        if areas and name == "weights":
            weights = inputs.area_weights(args, file, source, data, areas)
        else:
            if kinds[name] in ("grid", "series") or (file is not None and file.positional):
                _require_one_order(data[args.id], source)
            placed = kinds[name] not in ("file", "grid", "series", "block")
            units = _units(args, data, placed)
            require_one_group(data, pd.Index(data[args.id]), source)
            weights = (
                build_weights(args, source, units)
                if file is None
                else inputs.matched(args, file, source, units)
            )
        found[name] = inputs.both_ways(args, weights)
    return data, found


def read_long(args: Namespace, path: str) -> pd.DataFrame:
    """The table, with the columns `--id` and `--time`. Ids keep their spelling, such as 01001."""
    data = read_data(
        Namespace(**vars(args) | {"id": None, "text": [*(args.text or ()), args.id]}), path
    )
    units, periods = (data[provide(data, name)] for name in (args.id, args.time))
    if units.dtype == "str" and units.str.fullmatch(r"0|[1-9][0-9]{0,17}").all():
        data[args.id] = units.astype("int64")
    # 2001-02 could be a month or a financial year, so only whole dates are read as dates.
    if periods.dtype == "str" and periods.dropna().str.match(r"\s*\d{4}-\d\d-\d\d").all():
        data[args.time] = read_times(data, args.time).dt.tz_localize(None)
    return data


def period_weights(args: Namespace) -> dict[str, Weights]:
    """The weights of `--period-weights`, by period. Each file is read once."""
    refuse_flags(
        args, ("weights", "add_islands", "subset"), "cannot be combined with --period-weights"
    )
    sources = dict(args.period_weights)
    if len(sources) < len(args.period_weights):
        raise InputError("--period-weights names a period twice. Give each one file.")
    read = {}
    for source in dict.fromkeys(sources.values()):
        if kind_of(source) != "file":
            raise InputError(f"--period-weights takes files, and {source} is a rule.")
        read[source] = inputs.both_ways(args, inputs.read_weights(args, source))
    return {period: read[source] for period, source in sources.items()}


def _require_one_order(units: pd.Series, source: str) -> None:
    if not units.drop_duplicates().is_monotonic_increasing:
        raise InputError(
            f"The weights {source} have no ids, and the units do not appear in the table in their "
            "sorted order, so either order could be theirs. Give the weights ids first: `bayespar "
            f"weights UNITS --weights {source} --id {units.name} --output units.gal`."
        )


def _units(args: Namespace, data: pd.DataFrame, placed: bool) -> pd.DataFrame:
    """Each unit's first row. If weights are built from places, its other rows must agree."""
    ids = pd.Index(data[args.id])
    if ids.hasnans:
        raise InputError(f"{args.id} is missing in some rows. Give every row its unit.")
    if placed:
        places = coordinates(args, data) if args.coords else pd.DataFrame(index=data.index)
        if getattr(data, "active_geometry_name", None):
            places = places.assign(_shape=data.geometry.to_wkb())
        distinct = ids[~places.assign(_unit=ids).duplicated().to_numpy()]
        if len(moved := distinct[distinct.duplicated()].unique()):
            raise InputError(
                f"The units {examples(moved, len(moved))} have different places in different "
                "periods. Give each one place, or give --weights a file."
            )
    return data.set_axis(ids)[~ids.duplicated()].drop(columns=args.id)
