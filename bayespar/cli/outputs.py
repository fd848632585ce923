"""What a command gives back: text or JSON, and files that appear whole or not at all."""

import json
import math
import os
import signal
from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError
from bayespar._io import atomic_path
from bayespar._io.atomic import flush_to_disk, writable
from bayespar._io.writing import require_no_other_layers
from bayespar._weights.writing import WRITTEN_SUFFIXES
from bayespar.cli.messages import say
from bayespar.cli.signals import on_interrupt

_SUFFIXES = {
    "report": (".html", ".htm"),
    "table": (".tex", ".docx", ".html", ".htm", ".md"),
    "save": (".nc",),
    "output": (".csv", ".tsv", ".gpkg"),
    "term_effects": (".csv", ".tsv"),
}
_INPUTS = ("data", "files", "saved", "weights", "error_weights", "durbin_weights", "group_weights")


@dataclass(frozen=True)
class Answer:
    """The text to print, the same as data, and for each file a function that writes it."""

    text: str
    record: dict[str, Any]
    files: Mapping[str, Callable[[Path], Any]] = field(default_factory=dict)
    converged: bool = True

    def write_files(self) -> None:
        """Put the files in place once all are complete. Ctrl-C here cleans up before it stops."""
        with on_interrupt(signal.default_int_handler), ExitStack() as stack:
            for path, write in self.files.items():
                temporary = stack.enter_context(atomic_path(path))
                write(temporary)
                flush_to_disk(temporary)
        for path in self.files:
            say(f"Wrote {path}")


def check_outputs(args: Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something."""
    given = [getattr(args, name, None) or [] for name in _INPUTS]
    given = [list(own.values()) if isinstance(own, dict) else own for own in given]
    given.append([path for _, path in getattr(args, "period_weights", None) or ()])
    inputs = [Path(p).expanduser() for g in given for p in ([g] if isinstance(g, str) else g)]
    targets: list[Path] = []
    for name, suffixes in _SUFFIXES.items():
        if (path := getattr(args, name, None)) is None:
            continue
        suffixes = WRITTEN_SUFFIXES if args.command == "weights" else suffixes
        target, flag = writable(path), "--" + name.replace("_", "-")
        if any(os.path.exists(p) and target.exists() and target.samefile(p) for p in inputs):
            raise InputError(f"{flag} {path} is an input, which is never replaced. Rename it.")
        if not {target.suffix.lower(), Path(path).suffix.lower()} <= set(suffixes):
            raise InputError(f"{flag} {path} must end in {' or '.join(suffixes)}.")
        if target in targets:
            raise InputError(f"{flag} {path} is also another output. Rename one.")
        if target.exists() and not args.overwrite:
            raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")
        if target.suffix.lower() == ".gpkg":
            require_no_other_layers(target)
        targets.append(target)


def require_shapes(path: str | None, data: pd.DataFrame) -> None:
    """A GeoPackage is refused as soon as the table is known to have no places."""
    if path and path.lower().endswith(".gpkg") and not getattr(data, "active_geometry_name", None):
        raise InputError(
            f"{path} needs shapes, and the table has none. Give --coords X,Y, or write a .csv file."
        )


def with_shapes(table: pd.DataFrame, data: pd.DataFrame, path: str) -> pd.DataFrame:
    """The table by unit, with the data's geometry if it is bound for a GeoPackage."""
    if not path.lower().endswith(".gpkg"):
        return table
    import geopandas

    shapes = geopandas.GeoDataFrame(data).geometry
    return geopandas.GeoDataFrame(table, geometry=shapes.loc[table.index])


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame) and value.index.nlevels > 1:
        value = {key: rows.droplevel(0) for key, rows in value.groupby(level=0, sort=False)}
    elif isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | int) else str(value)


def as_json(record: dict[str, Any]) -> str:
    """Strict JSON: a table is an object of its rows, and a number that is not finite is null."""
    return json.dumps(_plain(record), indent=2, allow_nan=False)
