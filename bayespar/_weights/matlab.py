"""MATLAB's weights: a matrix in a .mat file, and the lines of `row column value` in a .dat file."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, examples
from bayespar._io.cells import Cells, matches
from bayespar._io.names import as_text
from bayespar._io.stored import reading
from bayespar._weights.listing import NUMBER, Header, Listing, expect, numbers, positional
from bayespar._weights.sizes import check_size

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def read_mat(file: Path, encoding: str | None) -> Listing:
    """Read the only square matrix, or the one called W. No other variable is loaded."""
    from scipy.io import matlab

    with reading(file, "a MATLAB file"), file.open("rb") as stream:
        if matlab.matfile_version(stream)[0] == 2:
            raise InputError(
                f"{file.name} is in MATLAB's version 7.3 format. Save it with save(..., '-v7')."
            )
        variables = matlab.whosmat(stream)
        square = [
            (name, int(shape[0]), kind)
            for name, shape, kind in variables
            if len(shape) == 2 and shape[0] == shape[1] > 1 and kind not in _NOT_NUMBERS
        ]
        if len(square) > 1:
            square = [variable for variable in square if variable[0] == "W"]
        if len(square) != 1:
            held = [f"{name} ({' by '.join(map(str, shape))})" for name, shape, _ in variables]
            raise InputError(
                f"{file.name} holds {examples(held) or 'nothing'}. Save one square matrix, or "
                "call the weights W."
            )
        name, n, kind = square[0]
        # A full matrix takes 8 bytes a cell, twice over while it is unpacked. A logical one may
        # be sparse, which the listing does not say.
        cells = 0 if kind in ("sparse", "logical") else n * n
        check_size(n, cells // 3, file.name, "Save it as a sparse matrix.")
        matrix = matlab.loadmat(stream, variable_names=[name], spmatrix=False)[name]
        if matrix.dtype.kind not in "biuf":
            raise InputError(f"{file.name}: {name} is complex. Give real, non-negative numbers.")
        if sparse.issparse(matrix):
            if matrix.format == "csc":
                matrix.check_format(full_check=True)
        else:
            check_size(n, int(np.count_nonzero(matrix)), file.name)
            matrix = matrix.astype(matrix.dtype.newbyteorder("="), copy=False)
        links = sparse.coo_array(matrix)
    return positional(n, links.row, links.col, links.data.astype(float), links.row + 1, "row")


def is_triplets(cells: Cells) -> bool:
    """Whether every line is three numbers. Leading zeros belong to keys, which stay text."""
    if (cells.counts != 3).any() or not matches(cells.words, NUMBER).all():
        return False
    return not any(matches(cells.column(place), "0[0-9]+|[0-9]{16,}").any() for place in (0, 1))


def read_triplets(cells: Cells) -> Listing:
    """Parse `row column value`, where MATLAB writes row 2 as 2.0000 or 2.0000000e+00."""
    ends = np.array([numbers(cells, 0), numbers(cells, 1)])
    whole = ((ends == np.floor(ends)) & (np.abs(ends) < 2**53)).all(axis=0)
    expect(cells, whole, "a row and a column that are whole numbers")
    ids, codes = np.unique(ends, return_inverse=True)
    header, values = Header(meaning="weights"), numbers(cells, 2)
    return Listing(header, as_text(pd.Index(ids)), codes[0], codes[1], values, cells.lines)
