"""From `Weights` to a file that keeps their ids, islands and every digit."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from bayespar._errors import InputError
from bayespar._io import atomic_path
from bayespar._io.cells import matches, words_of
from bayespar._io.names import as_text
from bayespar._io.writing import write_delimited
from bayespar._weights.gal import gal_lines
from bayespar._weights.ids import check_ids, show
from bayespar._weights.listing import LAYER_OF_POSITIONS, LAYER_OF_WEIGHTS, join_columns
from bayespar._weights.matrix import row_of_links

if TYPE_CHECKING:
    from bayespar._weights.weights import Weights

WRITTEN_SUFFIXES = (".gal", ".gwt", ".mtx", ".csv", ".tsv")
_SPACE = r"[\pZ\x00-\x1f\x{85}]"


def write(weights: Weights, path: str | os.PathLike[str]) -> None:
    """Do the work of `Weights.write`."""
    target = Path(path).expanduser()
    suffix, links, n = target.suffix.lower(), weights.sparse, weights.n
    if suffix not in WRITTEN_SUFFIXES:
        raise InputError(f"Cannot write {target.name}. Use one of {', '.join(WRITTEN_SUFFIXES)}.")
    ids = _spelled(weights, suffix)
    words = words_of(ids)
    layer = LAYER_OF_POSITIONS if weights.positional else LAYER_OF_WEIGHTS
    key = re.sub(r"\W+", "_", str(weights.ids.name or "unknown"))
    if suffix == ".gal":
        if (links.data != 1).any():
            raise InputError(
                "A GAL file holds only links, and would lose these weights' values. Write a .gwt "
                "file, or drop the values with Weights(w.sparse > 0, w.ids)."
            )
        _write_lines(target, f"0 {n} {layer} {key}", gal_lines(links, words))
    elif suffix == ".mtx":
        banner = "%%MatrixMarket matrix coordinate real general"
        names = [] if weights.positional else "%id " + ids
        entries = join_columns(row_of_links(links) + 1, links.indices + 1, links.data)
        _write_lines(target, "\n".join([banner, *names, f"{n} {n} {links.nnz}"]), entries)
    else:
        rows, cols, values = _pairs(links)
        if suffix == ".gwt":
            entries = join_columns(words.take(rows), words.take(cols), values)
            _write_lines(target, f"0 {n} {layer} {key}", entries)
        else:
            table = pd.DataFrame({"from": ids[rows], "to": ids[cols], "weight": values})
            write_delimited(table, target)


def _spelled(weights: Weights, suffix: str) -> pd.Index:
    """Return the ids as text, refusing those that would not read back."""
    weights._require_names()
    # An edge list has no header to say that its ids are positions, so they must match a default
    # index. The other formats count from 1.
    shift = weights.positional and suffix not in (".csv", ".tsv")
    ids = as_text(weights.ids + 1 if shift else weights.ids)
    check_ids(ids, "the weights, once written as text")
    pattern = _SPACE if suffix in (".gal", ".gwt") else rf"^{_SPACE}|{_SPACE}$|[\x00-\x1f]"
    if (bad := matches(words_of(ids), f"(?s)|.*(?:{pattern}).*")).any():
        raise InputError(
            f"A {suffix} file cannot hold the ids {show(ids[bad].map(repr))}. Ids cannot be empty "
            "or padded, and only .csv, .tsv and .mtx files allow spaces within them."
        )
    return ids


def _pairs(links: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the links, and each island as a zero from itself to itself, as libpysal does."""
    islands = np.flatnonzero(np.diff(links.indptr) == 0)
    at = links.indptr[islands]
    return (
        np.insert(row_of_links(links), at, islands),
        np.insert(links.indices, at, islands),
        np.insert(links.data, at, 0),
    )


def _write_lines(target: Path, header: str, lines: pa.Array) -> None:
    with atomic_path(target) as temporary, temporary.open("w", encoding="utf-8", newline="") as out:
        out.write(header + "\n")
        for start in range(0, len(lines), 100_000):
            out.write("\n".join(lines[start : start + 100_000].to_pylist()) + "\n")
