"""Reading weights files."""

import os
from typing import Any

from bayespar._io.text import existing_file, read_text
from bayespar._weights.gal import read_gal
from bayespar._weights.matrix import from_pairs
from bayespar._weights.weights import Weights


def read(
    path: str | os.PathLike[str], values: Any, positions: Any, ids: Any, encoding: Any
) -> Weights:
    file = existing_file(path)
    listing = read_gal(file, read_text(file, encoding))
    return Weights._adopt(from_pairs(listing.rows, listing.cols, 1, len(listing.ids)), listing.ids)
