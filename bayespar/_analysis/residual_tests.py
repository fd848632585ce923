"""The tables of `Model.diagnostics` and `Model.correlogram`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._analysis import diagnostics
from bayespar._analysis.moran import moran_matrix
from bayespar._design.panel import stack
from bayespar._design.places import panel_points, points_by_id, unit_points
from bayespar._errors import InputError, choose, require_count
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.nuts import Seed, Settings
from bayespar._precision.dcar import sectors
from bayespar._spec.spec import Spec
from bayespar._spec.terms import by_rows
from bayespar._weights import Points, Weights, align, as_weights, bearings, scaled
from bayespar._weights.named import Named
from bayespar._weights.orders import neighbour_orders


@dataclass(frozen=True)
class Tests:
    """Tests of one model's residuals, on `weights` or else on its own."""

    estimator: Estimator
    weights: object
    alternative: str
    simulations: int
    random_seed: Seed

    def __post_init__(self) -> None:
        choose("alternative", self.alternative, ("greater", "less", "two-sided"))

    def _links(self) -> tuple[Weights | None, sparse.csr_array | None]:
        """The weights and, if they are on a field's units, S such that S r totals each one's rows.

        S divides by the root of the count, so every unit's total has about the same variance.
        """
        spec, design = self.estimator.spec, self.estimator.spec.design
        if self.weights is None:
            units = spec.options.unit_weights
            if design.weights is not None or units is None:
                return design.weights, None
            codes = spec.area_codes
            return units, sparse.csr_array(
                by_rows(codes[:, None], np.bincount(codes)[codes, None] ** -0.5, units.n).T
            )
        weights = as_weights(self.weights)
        if (panel := design.panel) is not None:
            return stack([weights] * len(panel.periods), panel, "drop"), None
        if len(design.dropped) and weights.n > len(design.ids) and not weights.positional:
            weights = weights.subset(design.ids)
        if not weights.sparse.nnz:
            raise InputError("The weights have no links. Build them with a wider rule.")
        return align(weights, design.ids), None

    def _ratio_rows(
        self, matrices: list[sparse.csr_array], totals: sparse.csr_array | None
    ) -> list[diagnostics.Row]:
        if self.estimator.spec.plain:
            return diagnostics.ratio_rows(
                diagnostics.at_maximum(self.estimator), matrices, self.alternative
            )
        require_count("simulations", self.simulations, 0)
        rng = Settings(random_seed=self.random_seed).generator()
        return diagnostics.simulated_rows(
            self.estimator, matrices, totals, self.alternative, self.simulations, rng
        )

    def diagnostics(self) -> pd.DataFrame:
        spec, (weights, totals), rows = self.estimator.spec, self._links(), {}
        matrix = None if weights is None else scaled(weights, spec.design.scale).matrix
        if spec.plain:
            rows = diagnostics.lattice_tests(self.estimator, matrix, self.alternative)
        elif matrix is not None:
            (rows["Moran's I"],) = self._ratio_rows([moran_matrix(matrix)], totals)
        if not rows:
            raise InputError("This model has no weights to test its residuals on. Pass weights=.")
        columns = ["statistic", "df", "z", "pvalue", "exact"]
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), columns)
        sides = np.where(table["df"].isna(), self.alternative, "two-sided")
        return self._headed(table.assign(alternative=sides))

    def _headed(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.weights is None and isinstance(self.estimator.spec.design.weights, Named):
            return table.rename_axis(columns="on the links of any matrix")
        return table

    def correlogram(
        self, orders: int, directions: int, rotation: float, coords: object, geographic: bool | None
    ) -> pd.DataFrame:
        require_count("orders", orders, 1)
        require_count("directions", directions, 1)
        (weights, totals), places, labels, matrices = self._links(), None, [], []
        if weights is None:
            raise InputError("A correlogram needs neighbours. Pass weights=.")
        if directions > 1 and totals is None:
            places = _places(self.estimator.spec, coords, geographic)
        elif directions > 1:
            places = _places_of_units(self.estimator.spec, weights, coords, geographic)
        for order, ring in enumerate(neighbour_orders(weights.sparse, orders), 1):
            for direction, links in _by_direction(ring, places, directions, rotation):
                labels.append({"order": order, "direction": direction, "links": links.nnz})
                shares = 1 / np.maximum(links.sum(axis=1), 1)
                matrices.append(moran_matrix(sparse.diags_array(shares) @ links))
        if not matrices:
            raise InputError("No linked units lie at distinct places. Check coords and weights.")
        columns = ["statistic", "expected", "sd", "z", "pvalue", "exact"]
        table = pd.DataFrame(self._ratio_rows(matrices, totals), columns=columns)
        table = pd.DataFrame(labels).join(table.rename(columns={"statistic": "moran"}))
        return self._headed(table.assign(alternative=self.alternative))


def _places_of_units(
    spec: Spec, weights: Weights, coords: object, geographic: bool | None
) -> Points:
    if coords is not None:
        return points_by_id(coords, geographic, weights)
    if spec.options.unit_points is None:
        raise InputError(
            "Directions need the units' places. Pass coords=, indexed by the weights' ids."
        )
    return spec.options.unit_points


def _places(spec: Spec, coords: Any, geographic: bool | None) -> Points:
    design, options = spec.design, spec.options
    named = isinstance(coords, tuple | list) and all(isinstance(name, str) for name in coords)
    if options.points is not None and (
        coords is None or (named and list(coords) == options.coords)
    ):
        return options.points
    if named and not set(coords) <= set(design.frame.columns):
        raise InputError(
            "The model keeps only the columns that it uses. Pass the columns themselves: "
            f"coords=data[{list(coords)!r}]."
        )
    if coords is None and not getattr(design.frame, "active_geometry_name", None):
        raise InputError('Directions need the units\' places. Pass coords=data[["x", "y"]].')
    if design.panel is not None:
        return panel_points(coords, geographic, design.frame, design.ids, design.panel)
    return unit_points(coords, geographic, design.frame, design.ids, design.ids)


def _by_direction(
    ring: sparse.csr_array, places: Points | None, directions: int, rotation: float
) -> Iterator[tuple[str, sparse.csr_array]]:
    """The pairs in each sector that has any. Units at one place have no direction."""
    if places is None:
        yield "all", ring
        return
    pairs = ring.tocoo()
    angles = bearings(places, pairs.row, pairs.col)
    sector, names = sectors(np.nan_to_num(angles), directions, rotation)
    for k, name in enumerate(names):
        if (own := (sector == k) & ~np.isnan(angles)).any():
            ends = pairs.row[own], pairs.col[own]
            yield name, sparse.csr_array((pairs.data[own], ends), ring.shape)
