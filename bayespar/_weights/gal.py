"""GAL files: a header, then for each unit a line `id count` and a line of its neighbours."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from bayespar._io.cells import Cells, fail, mask, matches
from bayespar._weights.listing import Listing, encode, expect, join_columns, join_rows, read_header


def read_gal(file: Path, text: bytes) -> Listing:
    """Parse a GAL file. An island's empty line of neighbours is optional."""
    cells = Cells.from_words(file, text, comment=None)
    header, body = read_header(cells), cells[1:]
    is_record = _find_records(body)
    if is_record.all():
        body.fail(0, "no unit has a neighbour, so the weights have no links. Build them again.")
    records, lists = body[is_record], body[~is_record]
    if header.units is not None and len(records) > header.units:
        message = f"the header counts {header.units:,} units, and this is one more. Correct it."
        records.fail(header.units, message)
    neighbours = cells.words.filter(np.repeat(np.append(False, ~is_record), cells.counts))
    ids, units, cols = encode(records.column(0), neighbours)
    if len(again := np.flatnonzero(units != np.arange(len(units)))):
        records.fail(again[0], f"unit {ids[units[again[0]]]} has a second record. Remove one.")
    lines = np.repeat(lists.lines, lists.counts)
    if len(unknown := np.flatnonzero(cols >= len(records))):
        message = f"neighbour {ids[cols[unknown[0]]]} has no record. Add one, or correct the id."
        fail(file, lines[unknown[0]], message)
    owners = np.cumsum(is_record, dtype=np.int32)[~is_record] - 1
    return Listing(header, ids, np.repeat(owners, lists.counts), cols, None, lines)


def _find_records(body: Cells) -> np.ndarray:
    """Tell records from lists of neighbours, and check that their counts agree."""
    index, last = np.arange(len(body)), body.words.take(body.starts + body.counts - 1)
    # A line that ends in 0 is an island's record or a list with unit 0 last. Either way a record
    # follows it, and records and lists alternate until the next such line.
    restarts = np.append(True, mask(pc.equal(last, "0"))[:-1])
    is_record = (index - np.maximum.accumulate(index * restarts)) % 2 == 0
    well_formed = (body.counts == 2) & matches(last, "0|[1-9][0-9]{0,9}")
    stated = pc.if_else(well_formed, last, "0").cast("int64").to_numpy()
    listed = np.append(body.counts[1:], 0)
    if len(bad := np.flatnonzero(is_record & (~well_formed | ((stated > 0) & (stated != listed))))):
        at = bad[0]
        layout = "an id, without spaces, and its number of neighbours"
        expect(body[at : at + 1], well_formed[at : at + 1], layout)
        body.fail(
            min(at + 1, len(body) - 1),
            f"unit {body.row(at)[0]} has {listed[at]} neighbours listed, but line "
            f"{body.lines[at]} counts {stated[at]}. Correct one or the other.",
        )
    return is_record


def gal_lines(links: sparse.csr_array, ids: pa.Array) -> pa.Array:
    """Return each unit's two lines."""
    records = join_columns(ids, np.diff(links.indptr))
    return join_columns(records, join_rows(ids.take(links.indices), links.indptr), sep="\n")
