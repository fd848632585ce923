"""Rows that are (unit, period) pairs, and their weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayespar._columns import settle_ids
from bayespar._errors import InputError, examples, warn
from bayespar._weights import Stacked, Weights, align, as_weights, origins, scaled
from bayespar._weights.ids import as_index, is_row_numbers, match

LAGS = ("rho_time", "rho_space_time")
"""The coefficients of y and of W y in the period before."""


@dataclass(frozen=True, eq=False)
class Panel:
    """Each row's place among the `units` and the `periods`, which are both in order.

    `weights` are those of the units, where they were given for all periods.
    A dynamic model has the `initial` responses, of the period before its first, and its `lags`.
    """

    units: pd.Index
    periods: pd.Index
    unit_codes: np.ndarray
    period_codes: np.ndarray
    initial: np.ndarray | None = None
    lags: tuple[str, ...] = ()
    weights: Weights | None = None

    @classmethod
    def of(cls, pairs: pd.MultiIndex) -> "Panel":
        """pandas' own removal of unused levels would put the rest in the rows' order."""
        used = [
            np.bincount(c, minlength=n) > 0
            for c, n in zip(pairs.codes, pairs.levshape, strict=True)
        ]
        codes = ((np.cumsum(kept) - 1)[own] for kept, own in zip(used, pairs.codes, strict=True))
        return cls(pairs.levels[0][used[0]], pairs.levels[1][used[1]], next(codes), next(codes))

    @property
    def pairs(self) -> pd.MultiIndex:
        levels, codes = [self.units, self.periods], [self.unit_codes, self.period_codes]
        names = [level.name for level in levels]
        return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)

    @property
    def balanced(self) -> bool:
        return len(self.unit_codes) == len(self.units) * len(self.periods)

    @cached_property
    def places(self) -> list[np.ndarray]:
        """The rows of each period, in the order of their units."""
        if self.balanced:
            rows = np.empty((len(self.periods), len(self.units)), np.intp)
            rows[self.period_codes, self.unit_codes] = np.arange(rows.size)
            return list(rows)
        order = np.lexsort([self.unit_codes, self.period_codes])
        return np.split(order, np.cumsum(np.bincount(self.period_codes))[:-1])

    def locate(self, table: pd.DataFrame, id: str | None) -> tuple[pd.MultiIndex, np.ndarray]:
        """The pairs of another table's rows, spelt as here, and their places here, or -1."""
        time, id = self.periods.name, id or (self.units.name if self.units.name in table else None)
        if not len(table) or time not in table or not (id is None or id in table):
            raise InputError(
                f"The data must have rows, with their unit in {id or self.units.name} and their "
                f"period in {time}."
            )
        given = Panel.of(read_pairs(table, id, time))
        units, at = _spelt_as(self.units, given.units)
        periods, when = _spelt_as(self.periods, given.periods)
        at, when = at[given.unit_codes], when[given.period_codes]
        own = pd.Index(self.unit_codes * len(self.periods) + self.period_codes)
        found = np.where((at < 0) | (when < 0), -1, own.get_indexer(at * len(self.periods) + when))
        return replace(given, units=units, periods=periods).pairs, found

    def earlier_columns(self, y: np.ndarray, weights: Weights | None, scale: str) -> np.ndarray:
        """The columns of `lags`."""
        assert self.initial is not None
        before, rows = np.empty(len(y)), np.array(self.places)
        before[rows] = np.vstack([self.initial, y[rows[:-1]]])
        lagged = [] if weights is None else [scaled(weights, scale).matrix @ before]
        return np.column_stack([before, *lagged])


def _spelt_as(known: pd.Index, values: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The values, with any that are `known` in that spelling, and their places among those."""
    at = match(
        *(
            pd.Index(np.asarray(own)) if hasattr(own, "categories") else own
            for own in (known, values)
        )
    )
    spelt = values.astype(object).to_numpy(copy=True)
    spelt[at >= 0] = known.astype(object)[at[at >= 0]]
    return pd.Index(list(spelt), name=known.name), at


def in_order(values: pd.Series | pd.Index, what: str) -> tuple[np.ndarray, pd.Index]:
    """Codes, and the distinct values in an order that the rows' order does not affect."""
    codes, found = pd.factorize(values)
    if (codes < 0).any():
        rows = examples(np.flatnonzero(codes < 0) + 1, int((codes < 0).sum()))
        raise InputError(f"The {what} is missing in row {rows}. Give every row its {what}.")
    if not getattr(found.dtype, "ordered", False):
        found = settle_ids(as_index(found)).infer_objects()
    try:
        order = found.argsort()
    except TypeError:
        order = found.map(str).argsort()
    return np.argsort(order)[codes], found[order].rename(values.name)


def read_pairs(table: pd.DataFrame, id: str | None, time: str) -> pd.MultiIndex:
    """Each row's unit and period. `table` has its index's named levels as columns."""
    if id == time:
        raise InputError(f"id= and time= both name {time}. Give id= the column of the units.")
    if id is not None:
        units = table[id]
    elif len(others := [j for j, name in enumerate(table.index.names) if name != time]) == 1:
        units = table.index.get_level_values(others[0])
    else:
        raise InputError("A panel needs each row's unit. Name its column with id=.")
    (unit_codes, ids), (period_codes, periods) = (
        in_order(units, "id"),
        in_order(table[time], "time"),
    )
    panel = Panel(ids.rename(ids.name or "unit"), periods, unit_codes, period_codes)
    keys = unit_codes * len(periods) + period_codes
    if (np.diff(np.sort(keys)) == 0).any():
        twice = panel.pairs[pd.Index(keys).duplicated()].unique()
        raise InputError(
            f"The pairs of unit and period {examples(twice, len(twice))} are repeated in the data. "
            "Keep one row for each, or use periods that tell them apart."
        )
    return panel.pairs


def steps_of(periods: pd.Index, needs: str) -> np.ndarray:
    """Where periods that are in order lie on a line. Nothing is guessed from text."""
    if getattr(periods.dtype, "ordered", False):
        return np.asarray(periods.codes, float)
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float)
    if periods.inferred_type in ("date", "datetime", "datetime64"):
        dates = pd.DatetimeIndex(periods).tz_localize(None)
        if (dates == dates.normalize()).all() and (
            dates.is_month_end.all() or dates.day.nunique() == 1
        ):
            return np.asarray(12.0 * dates.year + dates.month)
        return np.asarray((dates - pd.Timestamp(0)) / pd.Timedelta(seconds=1))
    if periods.dtype.kind not in "iuf":
        raise InputError(
            f"{needs} needs the periods' order, and {periods.name} holds text, such as "
            f"{periods[0]!r}. Convert it to numbers, to dates with pandas.to_datetime(..., "
            "format=...), or to ordered categories."
        )
    return periods.to_numpy(float)


def require_consecutive(periods: pd.Index, needs: str) -> None:
    """Refuse periods that are not in order and evenly spaced."""
    gaps = np.diff(steps_of(periods, needs))
    step = 1 if getattr(periods.dtype, "ordered", False) else np.abs(gaps).min()
    if len(odd := np.flatnonzero(np.abs(gaps - step) > 1e-6 * step)):
        raise InputError(
            f"{needs} needs evenly spaced periods, and there is a gap in {periods.name} between "
            f"{periods[odd[0]]} and {periods[odd[0] + 1]}. Use a stretch without gaps; or if these "
            "do follow each other, number the periods 1, 2, 3, ..."
        )


def unit_weights(given: object, panel: Panel, table: pd.DataFrame) -> Weights:
    """Weights in the order of the panel's units, whose rows are those of `table`."""
    weights, units = as_weights(given), panel.units
    appearance = pd.unique(panel.unit_codes)
    if weights.positional and not is_row_numbers(units) and (np.diff(appearance) < 0).any():
        raise InputError(
            "The weights have no ids, and the units do not appear in the data in their sorted "
            "order, so either order could be theirs. Use Weights(matrix, ids=...)."
        )
    rows = np.empty(len(units), np.intp)
    rows[panel.unit_codes] = np.arange(len(table))
    return align(weights, units, table.iloc[rows])


def weights_by_period(given: Mapping[object, object], periods: pd.Index) -> list[Weights]:
    """Those of `period_weights` for each of the periods."""
    if len(lost := periods[(at := _spelt_as(pd.Index(list(given)), periods)[1]) < 0]):
        raise InputError(
            f"period_weights= has no weights for {examples(lost, len(lost))}. Give some for every "
            f"value of {periods.name}."
        )
    each = list(given.values())
    read = {id(source): as_weights(source) for source in each}
    return [read[id(each[j])] for j in at]


def _refuse_absent(absent: list[tuple[object, object]], count: int, missing: str) -> None:
    cause = f"The panel is unbalanced: it has no row for {examples(absent, count)}."
    if missing == "integrate":
        raise InputError(
            f'{cause} missing="integrate" keeps a unit in its place, which needs its row with its '
            "covariates and a missing response. Add those rows. If the units did not exist, use "
            'missing="drop", or leave them out of that period in period_weights=.'
        )
    raise InputError(
        f"{cause} There are two different models. If the unit did not exist then, pass "
        'missing="drop": its links are cut for that period, and the rest scaled again. If it '
        "existed and its response was not seen, add its row with its covariates and a missing "
        'response, and pass missing="integrate": it then still affects its neighbours.'
    )


def stack(each: Sequence[Weights | None], panel: Panel, missing: str) -> Stacked:
    """The weights of the rows, from those of each period. Units without a row are cut out."""
    blocks, which, known = list[Weights | None](), [], dict[object, int]()
    absent, count = list[tuple[object, object]](), 0
    for weights, period, rows in zip(each, panel.periods, panel.places, strict=True):
        codes = panel.unit_codes[rows]
        key = id(weights), None if panel.balanced else codes.tobytes()
        if key not in known:
            block, gone = _for_units(weights, panel.units[codes], period)
            absent, count = absent + [(unit, period) for unit in gone[:5]], count + len(gone)
            same = (j for j, other in enumerate(blocks) if _equal(other, block))
            known[key] = next(same, len(blocks))
            blocks += [block] * (known[key] == len(blocks))
        elif weights is not None:
            count += weights.n - len(rows)
        which.append(known[key])
    if count and missing != "drop":
        _refuse_absent(absent, count, missing)
    if not any(blocks):
        raise InputError("No period has two linked units. Check the ids and the weights.")
    if count:
        _note_new_islands(each, [blocks[j] for j in which], panel)
    return Stacked(blocks, which, panel.places, panel.pairs)


def _equal(a: Weights | None, b: Weights | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.ids.equals(b.ids) and not (a.sparse != b.sparse).nnz


def _for_units(
    weights: Weights | None, units: pd.Index, period: object
) -> tuple[Weights | None, list]:
    """The weights of these units in their order, and the weights' other ids."""
    if weights is None:
        return None, []
    if weights.n <= len(units) or weights.positional:
        try:
            return align(weights, units), []
        except InputError as error:
            raise InputError(f"In period {period}: {error}") from None
    if len(lost := units[(at := match(weights.ids, units)) < 0]):
        raise InputError(
            f"The weights of period {period} lack {examples(lost, len(lost))}. Add them, or drop "
            "those rows."
        )
    links, origin = weights.sparse[at][:, at], origins.cut(weights._origin, weights.n, len(at))
    return Weights._adopt(links, units, origin) if links.nnz else None, list(weights.ids.delete(at))


def _note_new_islands(
    before: Sequence[Weights | None], after: list[Weights | None], panel: Panel
) -> None:
    new = []
    for old, block, period, rows in zip(before, after, panel.periods, panel.places, strict=True):
        alone = panel.units[panel.unit_codes[rows]] if block is None else block.islands
        if old is not None and len(alone):
            new += [(unit, period) for unit in alone[match(old.islands, alone) < 0]]
    if new:
        warn(
            f"With the absent units cut out, these have no neighbours: {examples(new, len(new))}. "
            "Their spatial lag is 0 in that period, which can pull rho towards 0."
        )
