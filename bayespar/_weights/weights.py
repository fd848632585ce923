"""The `Weights` class."""

import os
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from bayespar._errors import InputError
from bayespar._weights import blocks, kernels, lattices, neighbours, orders, origins
from bayespar._weights.combining import combine
from bayespar._weights.ids import as_index, check_ids, locate, show
from bayespar._weights.labelled import labelled, origin_of
from bayespar._weights.matrix import checked, frozen, is_symmetric, unpack, with_values
from bayespar._weights.points import as_points

if TYPE_CHECKING:
    from bayespar._weights.scaling import Scaled


class Weights:
    """Links between units: B[i, j] > 0 when j is a neighbour of i, and B[i, i] = 0.

    Weights are immutable and hold the raw links; a model scales them. `matrix` is a SciPy or
    NumPy matrix, a square DataFrame, or a libpysal `Graph` or `W`. `ids` names its rows in order,
    in place of any labels that it has. Models match data to weights by id, and by position only
    when the weights have no ids.
    """

    __module__ = "bayespar"
    # Whether the name of the ids is a column that a file's header asks for.
    _key_from_file = False
    _origin = origins.UNKNOWN

    def __init__(self, matrix: Any, ids: Any = None) -> None:
        if isinstance(matrix, Weights):
            matrix._require_names()
            links, labels = matrix.sparse.copy(), None if matrix.positional else matrix.ids
            self._origin = matrix._origin
        else:
            links, labels = unpack(matrix)
            self._origin = origin_of(matrix) or origins.MATRIX
        self._hold(links, labels if ids is None else as_index(ids))

    def _hold(self, links: csr_array, ids: pd.Index | None) -> None:
        n = links.shape[0]
        self._positional = ids is None
        self._ids = pd.RangeIndex(n) if ids is None else ids
        if len(self._ids) != n:
            raise InputError(f"There are {len(self._ids):,} ids for {n:,} units. Give one each.")
        check_ids(self._ids, "the weights")
        self._links = checked(links, self._ids)
        # Islands that a file counts in its header but never names.
        self._unnamed = 0
        # Whether a file left it open that its ids are row numbers.
        self._maybe_positions = False
        self._forget()

    def _forget(self) -> None:
        self._cache: dict[Any, Any] = {}
        self._shared: dict[Any, Any] = {}
        self._aligned: tuple[pd.Index, Weights] | None = None
        self._aligned_by_key: tuple[np.ndarray, Weights] | None = None

    @classmethod
    def _adopt(cls, links: csr_array, ids: pd.Index | None, origin: str = origins.UNKNOWN) -> Self:
        """Wrap a matrix and ids that nobody else holds, without a copy."""
        weights = cls.__new__(cls)
        weights._hold(links, ids)
        weights._origin = origin
        return weights

    def _scaled_in_parts(self, scale: str) -> "Scaled | None":
        """W, for weights that are made of others."""
        return None

    def _require_names(self) -> None:
        if self._unnamed:
            raise InputError(
                "These weights have islands without ids, which their file left out. Name every "
                "unit with Weights.read(path, ids=...)."
            )

    def __getstate__(self) -> dict[str, Any]:
        caches = ("_cache", "_shared", "_aligned", "_aligned_by_key")
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        frozen(self._links)
        self._forget()

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        values: str | None = None,
        positions: int | None = None,
        ids: Any = None,
        encoding: str | None = None,
    ) -> "Weights":
        """Read a file of links or a matrix.

        It may be GAL, GWT, KWT, Matrix Market (.mtx), ArcGIS (.swm, .dbf), MATLAB (.mat, .dat),
        Stata's spmat text, GeoBUGS, or an edge list or full matrix (.csv, .tsv, .txt).

        Ids stay text. `values` says what a file's third column holds: "weights", "distances"
        (the weight is 1 / distance) or "links" (every weight is 1). A GWT file needs it unless
        its values are all equal. `positions=0` or `1` says that the ids are row numbers counted
        from there, and gives positional weights. `ids` lists every unit, which supplies the
        islands that the file leaves out.
        """
        from bayespar._weights.reading import read

        return read(cls, path, values, positions, ids, encoding)

    @classmethod
    def contiguity(
        cls,
        frame: pd.DataFrame | pd.Series,
        rule: str = "queen",
        *,
        snap: float | None = None,
        geographic: bool | None = None,
    ) -> Self:
        """Link polygons that share a point ("queen") or a stretch of border ("rook").

        Gaps and overlaps the size of rounding error are ignored, and so are those up to `snap`,
        in the units of the coordinates. Without `snap`, narrow gaps that split the map get a
        warning. Geographic polygons also meet across the date line.
        """
        from bayespar._weights.contiguity import contiguity

        links = contiguity(frame, rule, snap, geographic)
        return cls._adopt(links, as_index(frame.index), origins.contiguity(rule, snap))

    @classmethod
    def shared_border(
        cls,
        frame: pd.DataFrame | pd.Series,
        *,
        snap: float | None = None,
        geographic: bool | None = None,
    ) -> Self:
        """B[i, j] = the length of the border that polygons i and j share.

        Lengths are in the units of the coordinates, or in great-circle kilometres if those are
        geographic. Outlines within `snap` of each other count as one border, as in `contiguity`.
        Polygons that overlap by more have none there, and get a warning.
        """
        from bayespar._weights.lengths import border_lengths

        links, on_globe = border_lengths(frame, snap, geographic)
        return cls._adopt(links, as_index(frame.index), origins.shared_border(on_globe, snap))

    @classmethod
    def knn(
        cls,
        points: Any,
        k: int,
        decay: float = 1,
        symmetric: bool = False,
        *,
        ties: str = "break",
        geographic: bool | None = None,
    ) -> Self:
        """B[i, j] = decay^(l - 1) when j is the l-th nearest point to i, for l = 1, ..., k.

        `symmetric=True` takes max(B, B'). With `ties="break"`, equally distant points are ranked
        by x, then y, then id, so row order does not matter. With `ties="keep"` they share the
        best of their ranks, so a unit may have more than k neighbours.
        """
        places = as_points(points, geographic)
        links = neighbours.nearest(places, k, decay, symmetric, ties)
        return cls._adopt(links, places.ids, origins.nearest(places, k, decay, symmetric, ties))

    @classmethod
    def earlier(
        cls,
        points: pd.DataFrame | pd.Series | ArrayLike,
        times: str | pd.Series | ArrayLike,
        k: int,
        decay: float = 1,
        *,
        window: float | timedelta | np.timedelta64 | None = None,
        geographic: bool | None = None,
    ) -> Self:
        """B[i, j] = decay^(l - 1) when j is the l-th nearest to i with t_j < t_i, for l <= k.

        Points with the same time t are never linked, so B is triangular in time order and
        log|I - rho W| = 0 (Pace, Barry, Clapp and Rodriguez 1998). The first points have fewer
        than k neighbours, or none. Equally distant points are ranked by the later time, then as
        in `knn`.

        `times` is a Series that is matched to the points by its index, an array, or the name of
        a column of `points`. It holds numbers, datetimes, Periods or ordered categories. `window`
        also requires t_i - t_j <= window: a timedelta for datetimes, and a number for numbers or
        Periods.
        """
        from bayespar._weights.earlier import dated_points, nearest_earlier

        places, when = dated_points(points, times, geographic)
        links = nearest_earlier(places, when, k, decay, window)
        return cls._adopt(links, places.ids, origins.earlier(places, k, decay, window))

    @classmethod
    def delaunay(cls, points: Any, *, ties: str = "break", geographic: bool | None = None) -> Self:
        """Link points that share an edge of the Delaunay triangulation.

        Units at one location are linked to each other, and share that location's neighbours.
        Four or more points on one empty circle, as on a grid, have several triangulations.
        `ties="break"` takes one, and `ties="keep"` the links of them all, which stay the same
        when the map is moved or turned.
        """
        places = as_points(points, geographic)
        links = neighbours.delaunay(places, ties)
        return cls._adopt(links, places.ids, origins.delaunay(places, ties))

    @classmethod
    def distance(
        cls,
        points: Any,
        threshold: float | None = None,
        power: float = 0,
        *,
        geographic: bool | None = None,
    ) -> Self:
        """B[i, j] = d^-power for points at a distance d <= threshold.

        Geographic distances are great-circle kilometres. Without a threshold, a band (`power=0`)
        is the narrowest that leaves no islands, and inverse distance links every pair.
        """
        places = as_points(points, geographic)
        links, reach = neighbours.within(places, threshold, power)
        return cls._adopt(links, places.ids, origins.band(places, threshold, power, reach))

    @classmethod
    def kernel(
        cls,
        points: pd.DataFrame | pd.Series | ArrayLike,
        bandwidth: float | None = None,
        *,
        k: int | None = None,
        kernel: str = "triangular",
        geographic: bool | None = None,
    ) -> Self:
        """B[i, j] = K(d / h) for points at a distance d <= h, where K(0) = 1.

        `kernel` is "triangular", "epanechnikov", "bisquare", "tricube", "gaussian" or "uniform".
        h is `bandwidth`, in kilometres for geographic points. With `k` instead, a unit's neighbours
        are its k nearest and any that tie with them, and its h is the distance to the next point.
        """
        places = as_points(points, geographic)
        links = kernels.kernel_links(places, bandwidth, k, kernel)
        return cls._adopt(links, places.ids, origins.kernel(places, bandwidth, k, kernel))

    @classmethod
    def block(cls, groups: pd.Series | ArrayLike) -> Self:
        """B[i, j] = 1 for every two units of one group. A unit alone in its group is an island.

        `groups` is a column such as `data["region"]`, whose index gives the ids, or an array.
        """
        codes, ids = blocks.read_groups(groups)
        links = blocks.block(codes)
        origin = origins.block(getattr(groups, "name", None), int(codes.max()) + 1)
        return cls._adopt(links, ids, origin)

    @classmethod
    def grid(cls, rows: int, cols: int, rule: str = "rook") -> Self:
        """Link the cells of a grid by "rook", "queen" or "bishop". Cell (r, c) is r * cols + c."""
        links = lattices.grid(rows, cols, rule)
        return cls._adopt(links, pd.RangeIndex(rows * cols), origins.grid(rows, cols, rule))

    @classmethod
    def series(cls, n: int) -> Self:
        """B[i, i - 1] = 1: the backshift of a time series, with ids 0 to n - 1."""
        return cls._adopt(lattices.series(n), pd.RangeIndex(n), origins.SERIES)

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self._ids)

    @property
    def ids(self) -> pd.Index:
        """The units' ids in row order; 0 to n - 1 for positional weights."""
        return self._ids.view()

    @property
    def description(self) -> str:
        """How the weights were built, in one sentence. A model's `scale` is applied after that."""
        return f"{self._origin}."

    @property
    def positional(self) -> bool:
        """Whether the weights have no ids, and so are matched to data by position."""
        return self._positional

    @property
    def sparse(self) -> csr_array:
        """The raw links B, read-only. Use `.copy()` for a matrix to change."""
        links = labelled(
            with_values(self._links, self._links.data.view()), self._ids, self._positional
        )
        links.has_canonical_format = True
        return links

    @property
    def islands(self) -> pd.Index:
        """The ids of the units that have no neighbours."""
        return self._ids[np.diff(self._links.indptr) == 0]

    @property
    def symmetric(self) -> bool:
        """Whether B = B'."""
        if "symmetric" not in self._shared:
            self._shared["symmetric"] = is_symmetric(self._links)
        return self._shared["symmetric"]

    def scaled(self, scale: str = "row") -> csr_array:
        """A copy of W, the links under a model's `scale`.

        `W @ x` goes by position, and refuses a Series in another order. `lag` goes by id.
        """
        from bayespar._weights.scaling import scaled

        matrix = scaled(self, scale).matrix.copy()
        origin = self._origin if scale == "none" else origins.scaled(self._origin, scale)
        return labelled(matrix, self._ids, self._positional, origin)

    def lag(
        self, values: pd.Series | pd.DataFrame | ArrayLike, scale: str = "row"
    ) -> pd.Series | pd.DataFrame | np.ndarray:
        """The spatial lag W x, which for `scale="row"` is the mean over each unit's neighbours.

        A Series or DataFrame is matched to the units by its index, and the result has its rows
        in the same order. An array must be in the order of `ids`. An island's lag is 0.
        """
        from bayespar._weights.lag import spatial_lag

        return spatial_lag(self, values, scale)

    def subset(self, ids: Any) -> Self:
        """Keep these units, in this order, and the links among them.

        Positional weights take row numbers, and the result has those numbers as its ids.
        """
        wanted = as_index(ids)
        if wanted.dtype.kind == "b":
            raise InputError("subset takes ids, not a mask. Use weights.subset(weights.ids[mask]).")
        keep = locate(self._ids, wanted)
        origin = origins.cut(self._origin, self.n + self._unnamed, len(keep))
        return self._adopt(self._links[keep][:, keep], self._ids[keep], origin)

    def higher_order(self, k: int, *, up_to: bool = False) -> Self:
        """B[i, j] = 1 where the shortest path from i to j has k links, or with `up_to` at most k.

        Paths follow the direction of the links, and ignore their values.
        """
        links = orders.higher_order(self._links, k, up_to)
        return self._on_same_units(links, origins.higher_order(self._origin, k, up_to))

    def __add__(self, other: "Weights") -> Self:
        """B + C, of the raw links. The two must have the same units, which are matched by id."""
        return self._combined(other, "sum") if isinstance(other, Weights) else NotImplemented

    def union(self, other: "Weights") -> Self:
        """max(B, C): the links of either, matched by id."""
        return self._combined(other, "union")

    def intersection(self, other: "Weights") -> Self:
        """B where C > 0: the links that the other has too, with the values that they have here."""
        return self._combined(other, "intersection")

    def difference(self, other: "Weights") -> Self:
        """B where C = 0: the links that the other lacks, with the values that they have here."""
        return self._combined(other, "difference")

    def _combined(self, other: "Weights", rule: str) -> Self:
        other = as_weights(other)
        links = combine(self, other, rule)
        return self._on_same_units(links, origins.combined(self._origin, other._origin, rule))

    def _on_same_units(self, links: csr_array, origin: str) -> Self:
        """Other links, with all that a file said of these ids."""
        result = self._adopt(links, None if self._positional else self._ids, origin)
        result._unnamed, result._maybe_positions = self._unnamed, self._maybe_positions
        result._key_from_file = self._key_from_file
        return result

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a GAL, GWT, Matrix Market (.mtx) or edge list (.csv, .tsv) file, by suffix."""
        from bayespar._weights.writing import write

        write(self, path)

    def describe(self) -> pd.Series:
        """Count units, links, neighbours, islands and connected components."""
        from scipy.sparse.csgraph import connected_components

        counts = np.diff(self._links.indptr)
        facts = {
            "units": self.n + self._unnamed,
            "links": self._links.nnz,
            "fewest neighbours": 0 if self._unnamed else int(counts.min()),
            "mean neighbours": self._links.nnz / (self.n + self._unnamed),
            "most neighbours": int(counts.max()),
            "islands": len(self.islands) + self._unnamed,
            "components": int(connected_components(self._links, directed=False)[0]) + self._unnamed,
            "symmetric": self.symmetric,
            "binary": bool((self._links.data == 1).all()),
        }
        return pd.Series(facts, dtype=object, name="weights")

    def __repr__(self) -> str:
        parts = [f"{self.n:,} units", f"{self._links.nnz:,} links"]
        parts.append("symmetric" if self.symmetric else "asymmetric")
        for count, kind in ((len(self.islands), "island"), (self._unnamed, "unnamed island")):
            if count:
                parts.append(f"{count:,} {kind}{'s' * (count > 1)}")
        labels = "no ids" if self._positional else f"ids {show(self._ids)}"
        return f"<Weights: {', '.join(parts)}; {labels}>"


def description_under(weights: Weights, scale: str | None) -> str:
    """The weights' description with a model's scaling, if it applies one."""
    return weights.description if scale is None else f"{origins.scaled(weights._origin, scale)}."


def as_weights(source: Any) -> Weights:
    """Return `Weights` unchanged, read a path, and wrap anything else."""
    if isinstance(source, Weights):
        return source
    return Weights.read(source) if isinstance(source, str | os.PathLike) else Weights(source)
