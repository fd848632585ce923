"""GAL files: a header, then for each unit a line `id count` and a line of its neighbours."""

from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from bayespar._weights.tokens import Listing, Tokens, encode, fail


def read_gal(file: Path, text: bytes) -> Listing:
    """Parse a GAL file. An island's empty line of neighbours is optional."""
    tokens = Tokens(file, text)
    declared, key = tokens.header()
    records, lists = _split(tokens)
    if len(records) > declared:
        tokens.fail(
            records[declared],
            f"the header counts {declared:,} units, and this is one more. Correct the header.",
        )
    is_list = np.zeros(len(tokens.lines), dtype=bool)
    is_list[lists] = True
    neighbours = tokens.words.filter(np.repeat(is_list, tokens.counts))
    ids, (units, cols) = encode(tokens.column(records, 0), neighbours)
    if len(again := np.flatnonzero(units != np.arange(len(units)))):
        message = f"unit {ids[units[again[0]]]} has a second record. Remove one."
        tokens.fail(records[again[0]], message)
    lines = np.repeat(tokens.lines[lists].astype(np.int32), tokens.counts[lists])
    if len(unknown := np.flatnonzero(cols >= len(records))):
        message = f"neighbour {ids[cols[unknown[0]]]} has no record. Add one, or correct the id."
        fail(file, lines[unknown[0]], message)
    rows = np.repeat(np.searchsorted(records, lists - 1).astype(np.int32), tokens.counts[lists])
    return Listing(ids.rename(key), rows, cols, None, lines, declared, key is not None)


def _split(tokens: Tokens) -> tuple[np.ndarray, np.ndarray]:
    """Tell records from lists of neighbours, and check that their counts agree."""
    body = np.arange(1, len(tokens.lines))
    last = tokens.words.take(tokens.starts[body] + tokens.counts[body] - 1)
    zero = pc.equal(last, "0").to_numpy(zero_copy_only=False)
    # A line that ends in 0 is an island's record or a list with unit 0 last. Either way a record
    # follows it, and records and lists alternate until the next such line.
    restart = np.maximum.accumulate(np.where(np.append(True, zero)[:-1], body, 0))
    is_record = (body - restart) % 2 == 0
    records = body[is_record]
    whole = pc.match_substring_regex(last, "^(0|[1-9][0-9]{0,9})$")
    stated = pc.if_else(whole, last, "-1").cast("int64").to_numpy()[is_record]
    listed = np.append(tokens.counts, 0)[records + 1]
    malformed = (tokens.counts[records] != 2) | (stated < 0)
    if len(bad := np.flatnonzero(malformed | ((stated > 0) & (stated != listed)))):
        index, words = records[bad[0]], tokens.line(records[bad[0]])
        if malformed[bad[0]]:
            tokens.fail(
                index,
                f"expected an id and its number of neighbours, found {' '.join(words)!r:.60}. "
                "Correct the line; ids cannot contain spaces.",
            )
        if index + 1 == len(tokens.lines):
            tokens.fail(index, f"the file ends before the neighbours of {words[0]}. Save it again.")
        tokens.fail(
            index + 1,
            f"unit {words[0]} should have {words[1]} neighbours according to line "
            f"{tokens.lines[index]}, and {listed[bad[0]]} are listed. Correct one of the lines.",
        )
    return records, body[~is_record]
