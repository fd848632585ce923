"""Group effects in a formula: `(1 + x | g)`, `(1 + x || g)` and `(1 | outer / inner)`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import pandas as pd

from bayespar._design.encoder import Encoder
from bayespar._design.tree import Bar
from bayespar._errors import InputError, examples
from bayespar._weights.ids import match, show


@dataclass(frozen=True)
class GroupTerm:
    """The text of one term's effects, and the columns whose combinations are its groups."""

    effects: str
    columns: tuple[str, ...]
    correlated: bool = True

    def _require_columns(self, frame: pd.DataFrame) -> None:
        if absent := [name for name in self.columns if name not in frame.columns]:
            raise InputError(f"The data have no column {examples(absent)} to group by. Add it.")

    def labels(self, frame: pd.DataFrame) -> pd.Index:
        """Each row's group. A nested group's label is `outer:inner`."""
        self._require_columns(frame)
        if len(self.columns) == 1:
            return pd.Index(np.asarray(frame[self.columns[0]]))
        first, *rest = (frame[name].astype(str) for name in self.columns)
        return pd.Index(first.str.cat(rest, sep=":"))

    def labels_like(self, fitted: pd.DataFrame, new: pd.DataFrame) -> pd.Index:
        """The new rows' groups, spelt as the fitted ones are, so that 1.0 and "1" are 1."""
        self._require_columns(new)
        spelt = {}
        for name in self.columns:
            if (gaps := new[name].isna()).any():
                raise InputError(
                    f"{name} is missing for {show(new.index[gaps])}. Give a known group, or any "
                    "new label for a new one."
                )
            known, given = (pd.Index(np.asarray(frame[name])) for frame in (fitted, new))
            known, distinct = known.unique(), given.unique()
            found = match(known, distinct)[distinct.get_indexer(given)]
            spelt[name] = np.where(found < 0, given.astype(object), known[found].astype(object))
        return self.labels(pd.DataFrame(spelt, dtype=object))


@dataclass(frozen=True, eq=False)
class Grouping:
    """Unit i has the effects z[i] @ b[codes[i]], where b has one row for each of `levels`."""

    term: GroupTerm
    codes: np.ndarray
    levels: pd.Index
    z: np.ndarray
    names: tuple[str, ...]
    encoder: Encoder | None = None

    @property
    def name(self) -> str:
        return ":".join(self.term.columns)

    @classmethod
    def learn(
        cls, term: GroupTerm, frame: pd.DataFrame, context: Mapping[str, object] | None = None
    ) -> "Grouping":
        encoder, z = Encoder.learn(term.effects, frame, context)
        codes, levels = term.labels(frame).factorize(sort=True)
        return cls(term, codes, levels.rename(":".join(term.columns)), z, encoder.names, encoder)

    def subset(self, kept: np.ndarray) -> "Grouping":
        """These units, and the groups that still have any."""
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return replace(self, codes=codes, levels=self.levels[used], z=self.z[kept])

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """z for other rows."""
        assert self.encoder is not None
        z = self.encoder(frame)
        if (gaps := ~np.isfinite(z).all(axis=1)).any():
            raise InputError(
                f"The effects of {self.name} have missing or infinite values for "
                f"{show(frame.index[gaps])}. Fill them in, or leave those rows out."
            )
        return z


def group_terms(bar: Bar, columns: pd.Index) -> list[GroupTerm]:
    """The terms that `(effects | groups)` stands for, outermost first."""
    if absent := [name for level in bar.levels for name in level if name not in columns]:
        raise InputError(
            f"{bar.text} groups by {absent[0]!r}, which is not a column of the data. "
            f"Use one of {examples(columns, most=12)}."
        )
    nested = accumulate(bar.levels, lambda outer, inner: outer + inner)
    return [GroupTerm(bar.effects.text, names, bar.correlated) for names in nested]
