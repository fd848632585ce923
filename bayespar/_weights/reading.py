"""From a weights file to `Weights`: the checks and choices that all formats share."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bayespar._errors import InputError, choose, warn
from bayespar._io.text import existing_file
from bayespar._weights import origins
from bayespar._weights.align import align_ids
from bayespar._weights.formats import parse
from bayespar._weights.ids import as_index, plain, show
from bayespar._weights.listing import WHOLE, Listing
from bayespar._weights.matrix import from_pairs
from bayespar._weights.sizes import check_size, too_large

if TYPE_CHECKING:
    from bayespar._weights.weights import Weights


def read(
    cls: type[Weights],
    path: str | os.PathLike[str],
    values: str | None,
    positions: int | None,
    ids: Any,
    encoding: str | None,
) -> Weights:
    """Do the work of `Weights.read`."""
    choose("values", values, (None, "weights", "distances", "links"))
    choose("positions", positions, (None, 0, 1))
    file = existing_file(path)
    try:
        listing = parse(file, encoding)
    except MemoryError:
        raise too_large(file) from None
    header = listing.header
    _check_pairs(file, listing)
    data = _weights_of(file, listing, values)
    ids = None if ids is None else as_index(ids)
    n = header.units or (len(listing.ids) if ids is None else max(len(ids), len(listing.ids)))
    first = header.positions if positions is None else positions
    if first is None:
        links = from_pairs(listing.rows, listing.cols, data, len(listing.ids))
        weights = cls._adopt(links, listing.ids.rename(header.key))
        weights._unnamed = n - weights.n
        weights._key_from_file = header.key is not None
        weights._maybe_positions = header.key is None and ids is None
    else:
        place, n = _row_numbers(file, listing, first, header.units or (None if ids is None else n))
        weights = cls._adopt(from_pairs(place[listing.rows], place[listing.cols], data, n), None)
    binary = (weights.sparse.data == 1).all()
    meaning = "links" if binary else values or header.meaning or "weights"
    weights._origin = origins.file(file, meaning)
    if listing.edge_list and values is None:
        _warn_of_one_way(file, weights)
    if ids is None:
        # A header's count catches a misspelt id, and repeating the file's own meaning confirms it.
        if header.units is None and (values is None or values != header.meaning):
            _warn_of_spellings(file, weights.ids)
        return weights
    return cls(weights, ids) if weights.positional else align_ids(weights, ids)


def _refuse(file: Path, listing: Listing, bad: np.ndarray, message: str) -> NoReturn:
    link = int(np.argmax(bad))
    start, end = listing.ids[listing.rows[link]], listing.ids[listing.cols[link]]
    where = f"{file.name}, {listing.place} {listing.lines[link]}"
    raise InputError(f"{where}: the link from {start} to {end} {message}")


def _check_pairs(file: Path, listing: Listing) -> None:
    rows, cols, declared = listing.rows, listing.cols, listing.header.units
    check_size(len(listing.ids), len(rows), file.name)
    if declared is not None and len(listing.ids) > declared:
        message = f"goes beyond the {declared:,} units that the header counts. Correct one of them."
        _refuse(file, listing, np.maximum(rows, cols) >= declared, message)
    pairs = rows.astype(np.int64) * len(listing.ids) + cols
    # Sorting needs far less memory than a hash table, which only a bad file then pays for.
    if not np.diff(np.sort(pairs)).all():
        _refuse(file, listing, pd.Index(pairs).duplicated(), "is repeated. Keep just one.")


def _weights_of(file: Path, listing: Listing, meaning: str | None) -> np.ndarray:
    """Return each link's weight. A zero from a unit to itself only says that the unit exists."""
    values = np.ones(len(listing.rows)) if listing.values is None else listing.values
    if (bad := (values < 0) | ~np.isfinite(values)).any():
        _refuse(file, listing, bad, "is negative, infinite or missing. Correct its value.")
    between = listing.rows != listing.cols
    if (bad := ~between & (values != 0)).any():
        if file.suffix.lower() != ".kwt":
            _refuse(file, listing, bad, "is on the diagonal. A unit cannot be its own neighbour.")
        warn(f"{file.name}: the kernel's diagonal was dropped, as no unit is its own neighbour.")
    meaning = meaning or listing.header.meaning
    if meaning is None and len(used := values[between]) and used.min() != used.max():
        raise InputError(
            f"{file.name} has values from {used.min():g} to {used.max():g}, and does not say what "
            'they are. GeoDa writes distances. Use values="weights" to take them as they are, '
            'values="distances" to weight by 1 / distance, or values="links" to ignore them.'
        )
    if meaning == "distances":
        if listing.values is None:
            raise InputError(f'{file.name} has no distances. Leave out values="distances".')
        if (bad := between & (values < 1e-300)).any():
            _refuse(file, listing, bad, 'has distance 0, which has no inverse. Use values="links".')
        return np.divide(1, values, out=np.zeros(len(values)), where=between)
    return values * between if meaning == "weights" else between.astype(float)


def _row_numbers(file: Path, listing: Listing, first: int, n: int | None) -> tuple[np.ndarray, int]:
    """Return the row that each id stands for, and the number of rows."""
    ids = listing.ids
    problem = f"{file.name}: with positions={first}, ids must be distinct row numbers from {first}"
    if ids.dtype.kind != "i" and (bad := ~ids.str.fullmatch(WHOLE)).any():
        raise InputError(f"{problem}, unlike {show(ids[bad])}. Leave out positions=.")
    place = ids.astype(np.int64).to_numpy() - first
    n = int(place.max()) + 1 if n is None else n
    check_size(n, len(listing.rows), file.name, "Leave out positions= if the ids are keys.")
    if (bad := (place < 0) | (place >= n) | pd.Index(place).duplicated()).any():
        raise InputError(f"{problem} to {n - 1 + first}, unlike {show(ids[bad])}. Check the start.")
    return place, n


def _warn_of_spellings(file: Path, ids: pd.Index) -> None:
    """Kent and KENT, or 7 and 7.0, would be two units, each with a part of the links."""
    if ids.dtype.kind == "i":
        return
    keys = plain(ids if ids.str.isascii().all() else ids.str.normalize("NFKC"))
    keys = keys.str.lower().str.replace(r"\.(\D|$)", r"\1", regex=True)
    if not keys.is_unique:
        twins = ids[keys == keys[keys.duplicated()][0]]
        warn(
            f"{file.name} has ids that differ only in zeros, case or a full stop, such as "
            f"{twins[0]!r} and {twins[1]!r}, and they count as different units. Spell each unit "
            "one way, or confirm them all with Weights.read(path, ids=...)."
        )


def _warn_of_one_way(file: Path, weights: Weights) -> None:
    """Network software lists each pair once, which would silently halve the neighbours."""
    links = weights.sparse
    if np.diff(links.indptr).max() > 1 and links.multiply(links.T).nnz == 0:
        warn(
            f"{file.name} lists no link in both directions, so the weights are one-way. If each "
            "pair is meant both ways, use Weights(w.sparse + w.sparse.T, w.ids); if not, "
            'values="weights" confirms it.'
        )
