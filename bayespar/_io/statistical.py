"""Files of Stata, SPSS and SAS: the stored values, and apart from them their labels."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bayespar._io import limits
from bayespar._io.labels import Labels
from bayespar._io.stored import optional_library, reading

_READSTAT = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_MONTHS = {"m": 1, "q": 3, "h": 6}
_PER_YEAR = {"c": 366 * 86_400_000, "d": 366, "w": 52, "m": 12, "q": 4, "h": 2}


def stata(file: Path) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """Read a Stata file, once its count of rows proves possible."""
    with reading(file, "a Stata file"), pd.read_stata(file, iterator=True) as reader:
        columns = len(reader.variable_labels())
        # pandas has no public count of rows, nor a list of each column's format and labels.
        rows, formats, label_sets = reader._nobs, reader._fmtlist, reader._lbllist
        limits.check_table(rows, columns, file.name)
        if rows * columns > file.stat().st_size:
            raise ValueError(f"it is too short for the {rows:,} rows that it declares")
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        defined = reader.value_labels()
        labels: dict[str, Labels] = {}
        for name, display, label_set in zip(list(frame), formats, label_sets, strict=True):
            if label_set in defined:
                labels[name] = {float(code): word for code, word in defined[label_set].items()}
            elif unit := re.match(r"%-?(?:t([cdwmqh])|d)", display):
                frame[name] = _dates(frame[name], unit[1] or "d")
        return frame, labels


def _dates(elapsed: pd.Series, unit: str) -> pd.Series:
    """Stata counts from 1960. A count that is thousands of years away stays a number."""
    if elapsed.dtype.kind not in "iuf":
        return elapsed
    values = elapsed.to_numpy(float)
    if (np.abs(values) > 1900 * _PER_YEAR[unit]).any():
        return elapsed
    count, start = np.floor(np.nan_to_num(values)).astype(np.int64), np.datetime64("1960-01")
    if unit == "w":
        # Every year has 52 weeks, of which the first starts on 1 January.
        dates = start + (count // 52 * 12).astype("m8[M]") + (count % 52 * 7).astype("m8[D]")
    elif unit in _MONTHS:
        dates = start + (count * _MONTHS[unit]).astype("m8[M]")
    else:
        dates = start + count.astype("m8[ms]" if unit == "c" else "m8[D]")
    dates = dates.astype("M8[ms]" if unit == "c" else "M8[s]")
    return pd.Series(dates, index=elapsed.index).mask(np.isnan(values))


def spss_or_sas(file: Path, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """Read an SPSS or SAS file. The values that it declares to be missing are missing."""
    suffix = file.suffix.lower()
    read = getattr(optional_library("pyreadstat", "spss-sas", file), _READSTAT[suffix])
    options = {"encoding": encoding} if encoding else {}
    with reading(file, "an SPSS or SAS file"):
        if suffix == ".xpt" and file.stat().st_size % 80:
            raise ValueError("it ends in the middle of a record")
        _, about = read(file, metadataonly=True, **options)
        rows = about.number_rows or 0
        limits.check_table(rows, about.number_columns, file.name)
        if suffix == ".sav" and rows * about.number_columns > file.stat().st_size:
            raise ValueError(f"it is too short for the {rows:,} rows that it declares")
        if suffix == ".zsav":
            size = 8 * rows * about.number_columns
            limits.check_unpacked(size, file.name, "Save it as .sav.")
        frame, about = read(file, dates_as_pandas_datetime=True, **options)
        if len(frame) < rows:
            raise ValueError(f"it has {len(frame):,} of the {rows:,} rows that it declares")
    labels = about.variable_value_labels
    return frame, {name: labels[name] for name in labels if frame[name].dtype.kind in "iuf"}
