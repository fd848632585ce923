"""The nearest earlier neighbours of Pace, Barry, Clapp and Rodriguez (1998).

    B[i, j] = decay^(l - 1)  when j is the l-th nearest of {j : 0 < t_i - t_j <= window}

In time order that set is a range of positions, and any range is a union of O(log n) blocks
[b 2^m, (b + 1) 2^m). Each block gets one KD-tree, which serves all the units that need it.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from bayespar._columns import settle, without_categories
from bayespar._errors import InputError, warn
from bayespar._io.names import find_column
from bayespar._weights.ids import check_ids, is_row_numbers, match, show
from bayespar._weights.lattices import check_count
from bayespar._weights.matrix import from_pairs
from bayespar._weights.neighbours import BYTES_PER_RANK, QUERY_CELLS, check_decay, sites
from bayespar._weights.points import Points, as_points, geometry_of
from bayespar._weights.sizes import check_size

Window = float | timedelta | np.timedelta64 | None

# Up to this size, measuring every distance in a block is quicker than building its tree.
_SMALL_BLOCK = 32


def dated_points(
    points: pd.DataFrame | pd.Series | ArrayLike,
    times: str | pd.Series | ArrayLike,
    geographic: bool | None,
) -> tuple[Points, pd.Series]:
    """Return the places, and their times in the same order."""
    if isinstance(times, str):
        if not isinstance(points, pd.DataFrame):
            raise InputError(
                f"times={times!r} names a column, but the points are not a pandas DataFrame. Pass "
                "the times themselves."
            )
        name = find_column(list(points.columns), times)
        times = points[name]
        if geometry_of(points) is None:
            points = points.drop(columns=name)
    places = as_points(points, geographic)
    n = len(places.xy)
    if not pd.api.types.is_list_like(times) or np.shape(times) != (n,):
        raise InputError(
            f"The times have shape {np.shape(times)}, and there are {n:,} points. Give one time "
            "for each point."
        )
    if not isinstance(times, pd.Series):
        return places, pd.Series(times).set_axis(range(n) if places.ids is None else places.ids)
    if places.ids is None:
        labels = times.index
        if labels.is_unique and is_row_numbers(labels) and not labels.is_monotonic_increasing:
            warn(
                "The times' index is a shuffled 0 to n - 1, and the points have no ids, so they "
                "are matched by position. Give the points as a DataFrame, or the times as an array."
            )
        return places, times
    check_ids(places.ids, "the points")
    check_ids(times.index, "the times")
    rows = match(times.index, places.ids)
    if (unmatched := (rows < 0) | pd.Index(rows).duplicated()).any():
        raise InputError(
            f"The index of the times lacks the points {show(places.ids[unmatched])}. Index both by "
            "the same ids, or if they are in the same order, pass times.array."
        )
    return places, times.iloc[rows]


def nearest_earlier(
    points: Points, times: pd.Series, k: int, decay: float, window: Window
) -> sparse.csr_array:
    """Give the l-th nearest earlier point the weight decay^(l - 1), up to l = k."""
    n, k, decay = len(points.xy), check_count("k", k), check_decay(decay)
    times = _checked_times(times)
    clock, reach = _clock(times), _reach(times, window)
    by_place, new = sites(points)
    # In this order the higher position wins a tie: the later time, then the lower x, y and id.
    backwards = np.lexsort((-np.arange(n), clock[by_place]))
    order, site = by_place[backwards], np.cumsum(new)[backwards]
    first, stop = _eligible(clock[order], reach)
    if not stop.any():
        raise InputError(
            "All the points have the same time, so none is earlier than another. Check the times, "
            "or use Weights.knn."
        )
    if not (most := int((stop - first).max())):
        raise InputError("No point has an earlier one within the window. Use a longer window.")
    check_size(n, n * min(k, most), f"k={k}", per_link=BYTES_PER_RANK)
    nearest = _Nearest(points.cartesian()[order], site, min(k, most), points.noise())
    for size, units, starts in _blocks(first, stop):
        nearest.search(size, units, starts)
    row, rank = np.nonzero(np.isfinite(nearest.distance))
    return from_pairs(order[row], order[nearest.found[row, rank]], decay**rank, n)


def _checked_times(times: pd.Series) -> pd.Series:
    """Return numbers, datetimes, durations, Periods or ordered categories, with none missing."""
    if (missing := times.isna().to_numpy()).any():
        raise InputError(
            f"Times are missing for {show(times.index[missing])}. Fill or drop those rows."
        )
    times = settle(times)
    if isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered:
        return times
    times = without_categories(times).infer_objects()
    if times.dtype == object and pd.api.types.infer_dtype(times) in ("date", "datetime"):
        zoned = {isinstance(time, datetime) and time.tzinfo is not None for time in times}
        if len(zoned) > 1:
            raise InputError("Only some of the times have a time zone. Give one to all, or none.")
        times = pd.to_datetime(times, utc=zoned.pop())
    if times.dtype.kind == "f" and (infinite := np.isinf(times.to_numpy())).any():
        raise InputError(
            f"Times are infinite for {show(times.index[infinite])}. Correct or drop those rows."
        )
    if times.dtype.kind in "iufMm" or isinstance(times.dtype, pd.PeriodDtype):
        return times
    if (text := next((time for time in times if isinstance(time, str)), None)) is not None:
        raise InputError(
            f"The times are text, such as {text!r}, whose order in time is not known. Convert "
            "them with pandas.to_datetime(..., format=...), or to numbers or ordered categories."
        )
    raise InputError(
        f"The times are of type {times.dtype}, such as {times.iloc[0]!r}. Convert them all to one "
        "of: numbers, datetimes, Periods of one frequency or ordered categories."
    )


def _clock(times: pd.Series) -> np.ndarray:
    """Return floats as they are, and any other times as exact counts from the first."""
    if times.dtype.kind == "f":
        return times.to_numpy()
    if isinstance(times.dtype, pd.CategoricalDtype):
        times = times.cat.codes
    ticks = times.to_numpy() if times.dtype.kind in "iu" else times.array.asi8
    # Unsigned differences hold any span of signed counts.
    return ticks.astype(np.uint64) - ticks.min().astype(np.uint64)


def _reach(times: pd.Series, window: Window) -> float:
    """Return the window in the units of `_clock`."""
    if window is None:
        return np.inf
    if isinstance(times.dtype, pd.CategoricalDtype):
        raise InputError(
            "A window needs distances in time, and categories have only an order. Give the times "
            "as numbers or dates, or leave the window out."
        )
    duration = isinstance(window, timedelta | np.timedelta64)
    if times.dtype.kind in "Mm":
        uneven = isinstance(window, np.timedelta64) and (
            np.datetime_data(window.dtype)[0] in ("generic", "M", "Y")
        )
        if not duration or uneven or not pd.Timedelta(window) > pd.Timedelta(0):
            raise InputError(
                f"window={window} is not valid for dates. Use a positive length of time, such as "
                "pandas.Timedelta(days=90)."
            )
        return pd.Timedelta(window) // pd.Timedelta(1, times.dt.unit)
    if duration or isinstance(window, bool) or not (isinstance(window, Real) and float(window) > 0):
        raise InputError(
            f"The window {window!r} is not valid for times of type {times.dtype}. Use a positive "
            "number, in their own units."
        )
    return float(window) * (times.dt.freq.n if isinstance(times.dtype, pd.PeriodDtype) else 1)


def _eligible(clock: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """For sorted times, return each unit's range [first, stop) of j with 0 < t_i - t_j <= reach."""
    if clock.dtype.kind == "f":
        # Rounding must not put 0.1 outside a window of 0.3 before 0.4.
        oldest = clock - reach - 4 * np.finfo(float).eps * (np.abs(clock) + reach)
    else:
        oldest = clock - np.minimum(clock, np.uint64(min(reach, int(clock[-1]))))
    return np.searchsorted(clock, oldest), np.searchsorted(clock, clock)


def _blocks(first: np.ndarray, stop: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Cut each range into blocks, and yield (size, units, where each one's block starts).

    The largest come first: they hold most of the neighbours, which shortens the later searches.
    """
    for level in reversed(range(int((stop - first).max()).bit_length())):
        size = 2**level
        low, high = -(-first // size), stop // size
        # Blocks low to high - 1 lie in the range, and only an odd end is in no larger block.
        for end, block in ((low, low), (high, high - 1)):
            if len(units := np.flatnonzero((low < high) & (end % 2 == 1))):
                yield size, units, block[units] * size


class _Nearest:
    """Each unit's k nearest so far, in order. An empty place has an infinite distance."""

    def __init__(self, xyz: np.ndarray, site: np.ndarray, k: int, noise: float) -> None:
        self.xyz, self.site, self.k, self.noise = xyz, site, k, noise
        self.distance = np.full((len(xyz), k), np.inf)
        self.found = np.zeros((len(xyz), k), np.int32)

    def search(self, size: int, units: np.ndarray, starts: np.ndarray) -> None:
        """Offer each unit the block of this size at its start. The starts are sorted."""
        if size > _SMALL_BLOCK:
            edges = np.flatnonzero(np.diff(starts, prepend=-1))
            for start, group in zip(starts[edges], np.split(units, edges[1:]), strict=True):
                self._search_tree(group, self._candidates(start, size))
            return
        for part in self._parts(np.arange(len(units)), size):
            found = starts[part, None] + np.arange(size)
            step = self.xyz.take(found, axis=0) - self.xyz[units[part], None]
            self._merge(units[part], np.sqrt(np.einsum("ijk,ijk->ij", step, step)), found)

    def _parts(self, units: np.ndarray, width: int) -> list[np.ndarray]:
        rows = max(QUERY_CELLS // (width + self.k), 1)
        return [units[start : start + rows] for start in range(0, len(units), rows)]

    def _candidates(self, start: int, size: int) -> np.ndarray:
        """Only a block's last k units at a location can win a tie, however crowded it is."""
        block = start + np.argsort(self.site[start : start + size], kind="stable")
        site, keep = self.site[block], np.ones(size, bool)
        keep[: -self.k] = site[: -self.k] != site[self.k :]
        return block[keep]

    def _search_tree(self, units: np.ndarray, candidates: np.ndarray) -> None:
        """Look further until the rest of the block is too far to enter the k nearest, or to tie."""
        from scipy.spatial import KDTree

        tree = KDTree(self.xyz[candidates], balanced_tree=False)
        # Queries that follow each other across the map find the tree in the cache.
        pending = units[np.argsort(self.site[units])]
        width = 2 if np.isfinite(self.distance[units, -1]).all() else self.k + 1
        while len(pending):
            width, unsettled = min(width, len(candidates)), []
            for part in self._parts(pending, width):
                distance, found = tree.query(self.xyz[part], range(1, width + 1))
                bound = self.distance[part, -1]
                if width >= self.k:
                    bound = np.minimum(bound, distance[:, self.k - 1])
                settled = (distance[:, -1] > bound + self.noise) | (width == len(candidates))
                self._merge(part[settled], distance[settled], candidates[found[settled]])
                unsettled.append(part[~settled])
            pending, width = np.concatenate(unsettled), max(2 * width, self.k + 1)

    def _merge(self, units: np.ndarray, distance: np.ndarray, found: np.ndarray) -> None:
        """Keep the best k of old and new. Of distances within rounding, the higher position."""
        near = distance.min(axis=1) <= self.distance[units, -1] + self.noise
        units = units[near]
        distance = np.hstack([self.distance[units], distance[near]])
        found = np.hstack([self.found[units], found[near]])
        row, order = np.arange(len(units))[:, None], np.argsort(distance, axis=1)
        distance, found = distance[row, order], found[row, order]
        level = np.zeros(found.shape, np.int64)
        np.cumsum(distance[:, 1:] > distance[:, :-1] + self.noise, axis=1, out=level[:, 1:])
        best = np.argsort(level * len(self.xyz) - found, axis=1, kind="stable")[:, : self.k]
        self.distance[units], self.found[units] = distance[row, best], found[row, best]
