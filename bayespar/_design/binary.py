"""A response with two ordered labels, as Stata and SPSS store one, is 0 and 1."""

import pandas as pd

from bayespar._columns import ZERO_ONE_LABELS, holds_text
from bayespar._errors import warn


def code_response(frame: pd.DataFrame, response: str, data: pd.DataFrame) -> None:
    """Put 0 for the lower label and 1 for the higher in `frame`, a private copy of `data`.

    A survey may as well store 1 for yes and 2 for no. So this warns, unless the file that `data`
    came from stored these very labels as 0 and 1.
    """
    name = response.strip("`")
    if name not in frame.columns or not isinstance(dtype := frame[name].dtype, pd.CategoricalDtype):
        return
    levels = dtype.categories
    if not (dtype.ordered and len(levels) == 2 and holds_text(pd.Series(levels))):
        return
    if data.attrs.get(ZERO_ONE_LABELS, {}).get(name) != list(levels):
        warn(
            f"The response {name} is taken as 0 for {levels[0]!r} and 1 for {levels[1]!r}, by the "
            f"order of its levels. To choose, write {response} == {levels[1]!r} or "
            f"{response} == {levels[0]!r} before the ~."
        )
    frame[name] = frame[name].cat.codes.astype(float).where(frame[name].notna())
