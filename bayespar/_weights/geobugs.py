"""GeoBUGS adjacency: `list(num = c(...), adj = c(...), weights = c(...))`, read as text only."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayespar._errors import InputError
from bayespar._io.cells import fail, matches
from bayespar._weights.listing import NUMBER, WHOLE, Listing, positional

_COMMENT = rb"#[^\n]*"


def is_geobugs(text: bytes) -> bool:
    """Whether a file starts as R's `list(` does."""
    return bool(
        re.match(rb'(?:\s|#[^\n]*+)*+(?:[\w."]+\s*(?:<-|=)\s*)?(?:structure\()?list\s*\(', text)
    )


def read_geobugs(file: Path, text: bytes) -> Listing:
    """Unit i has the next `num[i]` neighbours of `adj`, counted from 1."""
    text = re.sub(_COMMENT, b"", text)
    counts, ends = (_vector(file, text, name, WHOLE) for name in ("num", "adj"))
    if counts is None or ends is None:
        raise InputError(
            f"{file.name} lacks num = c(...) or adj = c(...). Export the adjacency matrix again."
        )
    values = _vector(file, text, "weights", NUMBER)
    stated = re.search(rb"\bsumNumNeigh\s*=\s*([0-9]{1,10})", text)
    lengths = {"the sum of num": int(counts.sum()), "adj": len(ends)}
    lengths |= {} if values is None else {"weights": len(values)}
    lengths |= {"sumNumNeigh": int(stated[1])} if stated else {}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{length:,} by {name}" for name, length in lengths.items())
        raise InputError(f"{file.name} counts its links as {found}. Correct them to agree.")
    n = len(counts)
    rows = np.repeat(np.arange(n), counts.astype(np.int64))
    if len(bad := np.flatnonzero((ends < 1) | (ends > n))):
        raise InputError(
            f"{file.name}, unit {rows[bad[0]] + 1}: neighbour {ends[bad[0]]:.0f} is not a number "
            f"from 1 to {n}. Correct adj."
        )
    return positional(n, rows, ends.astype(np.int64) - 1, values, rows + 1, "unit")


def _vector(file: Path, text: bytes, name: str, pattern: str) -> np.ndarray | None:
    """Return the numbers of `name = c(...)`, or None if the file has no such name."""
    named = re.search(rb"(?<![\w.])%b\s*=\s*" % name.encode(), text)
    if named is None:
        return None
    line = text.count(b"\n", 0, named.start()) + 1
    found = re.compile(rb"c\s*\(([^()]*)\)").match(text, named.end())
    if found is None:
        fail(file, line, f"expected {name} = c(...) with plain numbers. Write them out.")
    words = pc.split_pattern(pa.array([found[1].decode()], pa.large_string()), ",").flatten()
    # R marks whole numbers with L. GeoBUGS leaves a lone comma for an island.
    words = pc.utf8_rtrim(pc.utf8_trim_whitespace(words), "L")
    words = words.filter(pc.not_equal(words, ""))
    if not (good := matches(words, pattern)).all():
        word = words[int(np.argmin(good))].as_py()
        fail(file, line, f"expected numbers in {name}, found {word!r:.40}. Correct it.")
    return words.cast(pa.float64()).to_numpy()
