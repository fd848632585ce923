"""Tests and profiles, as methods of every model."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._errors import InputError, choose, warn
from bayespar._inference import diagnostics, profiles, ratios
from bayespar._inference.engine import Engine
from bayespar._inference.lattice import LatticeEngine
from bayespar._inference.moran import moran_matrix, neighbour_orders
from bayespar._inference.nuts import Settings
from bayespar._results.assumptions import is_robust, mark_not_robust, warn_not_robust
from bayespar._results.fit import Fit, normal_quantile
from bayespar._structures.directional import sectors
from bayespar._threads import blas_threads
from bayespar._weights import Weights, align, as_weights, bearings, scaled

_ALTERNATIVES = ("greater", "less", "two-sided")


def _require_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name}={value!r} must be a whole number of at least {least}.")


def _for_result(table: pd.DataFrame, result: object, warn_of: str | None = None) -> pd.DataFrame:
    """Mark a table that ignores the robust covariance which the result was fitted with."""
    if not is_robust(result):
        return table
    if warn_of:
        warn_not_robust(warn_of)
    return mark_not_robust(table)


class InferenceMethods:
    """Questions about a model's parameters and residuals.

    Each takes a fit or a posterior of this model. Their theory holds at the maximum of the
    likelihood, so that is where they are computed, however the result was found.
    """

    _engine: Engine
    _options: dict[str, Any]
    _remade: Callable[..., Any]
    _uncertainty: Callable[..., Any]

    def _require_own(self, result: Any) -> None:
        """Refuse what is not a fit or a posterior of this model and this response."""
        y = self._engine.design.y
        if isinstance(result, Fit):
            theirs = result._engine.design.y
        elif "observed_data" in getattr(result, "children", ()):
            theirs = result["observed_data"]["y"].to_numpy()
        else:
            raise InputError("Pass what this model's fit() or sample() returned.")
        self._uncertainty(result)
        if not np.array_equal(y[~np.isnan(y)], theirs[~np.isnan(theirs)]):
            raise InputError("That result is of another response. Ask the model that gave it.")

    def _maximum(self, result: Any) -> Any:
        """The maximum-likelihood `Estimate` of an engine that has no closed forms."""
        if isinstance(result, Fit) and result.method == "ml":
            return result._estimate
        return self._engine.fit("ml", "observed")

    def _profiled(self, fit: Any) -> LatticeEngine:
        self._require_own(fit)
        if not isinstance(self._engine, LatticeEngine):
            raise InputError(
                "The profile likelihood is for Gaussian lattice models, whose other parameters "
                "have closed forms. Use lr_table() for tests, and sample() for intervals."
            )
        return self._engine

    def profile(
        self,
        fit: Any,
        parameter: str | None = None,
        *,
        values: Any = None,
        points: int | None = None,
    ) -> pd.DataFrame:
        """llf(rho) = log|I - rho W| - n/2 (log(2 pi SSE(rho) / n) + 1), at the best beta.

        The columns are the spatial parameters, `llf`, its slope `score`, whose root is Tonmoy's
        equation, and Hepple's `penalty` K = |I - rho W|^(-2/n). The rows are `values`, or
        `points` values within five standard errors. With two spatial parameters they are the
        admissible points of a grid, unless `parameter` names one to follow while the rest are
        estimated again.
        """
        if points is not None:
            _require_count("points", points, 3)
        with blas_threads(len(self._engine.design.y)):
            return profiles.profile_table(self._profiled(fit), parameter, values, points)

    def profile_intervals(
        self, fit: Any, parameters: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """{value : 2 (llf - profile(value)) < chi2(1 - alpha)}: `estimate`, `lower` and `upper`.

        `parameters` may name coefficients too; the default is the spatial parameters. Unlike
        `conf_int`, these intervals stay inside the admissible region.
        """
        z = normal_quantile(alpha)
        with blas_threads(len(self._engine.design.y)):
            table = profiles.profile_intervals(self._profiled(fit), parameters, z)
        return _for_result(table, fit, "Profile intervals")

    def lr_table(self, fit: Any, *, with_lags: bool = False) -> pd.DataFrame:
        """2 (llf - restricted llf) for each term and each simpler dependence, with all refitted.

        A row named for a term or a spatial parameter sets it to zero; `with_lags` drops each term
        together with its Durbin lag. "common factor" and "equal deltas" appear where they apply.
        The columns are `statistic`, `df`, `pvalue` and the restricted `llf`. Gaussian lattice
        models add the restricted spatial parameters, and the statistic's numerical `error`.
        The tests assume equal variances even if the fit is robust, and the table then says so.
        """
        self._require_own(fit)
        engine = self._engine
        with blas_threads(len(engine.design.y)):
            if isinstance(engine, LatticeEngine):
                table = ratios.lattice_ratios(engine, bool(with_lags))
                return _for_result(table, fit, "Likelihood ratios")
            rows = {}
            for name, other in self._restricted(bool(with_lags)):
                estimate = other.fit("ml", "observed")
                if not estimate.converged:
                    warn(f"The fit without {name} did not converge, so its ratio may be too large.")
                df = engine.degrees_of_freedom - other.degrees_of_freedom
                rows[name] = {"df": df, "llf": estimate.llf}
            return ratios.ratio_table(rows, self._maximum(fit).llf)

    def _restricted(self, with_lags: bool) -> Iterator[tuple[str, Engine]]:
        """This model without each term, and with independent errors if it contains those."""
        engine = self._engine

        def make(design: Any, **changes: Any) -> Engine:
            return self._remade(design, priors=None, **changes)._engine

        for name, columns in ratios.term_columns(engine.design, with_lags).items():
            yield name, make(ratios.without_columns(engine.design, columns))
        options = self._options
        if options.get("family") == "gaussian" and options.get("errors", "iid") != "iid":
            each = tuple(name for name in options["per_group"] if name != "rho")
            other = make(engine.design, errors="iid", order=None, per_group=each, eigenvectors=None)
            if engine.contains(other) and other.degrees_of_freedom < engine.degrees_of_freedom:
                yield "rho", other

    def _tested_weights(self, weights: Any) -> Weights | None:
        design = self._engine.design
        if weights is None:
            return design.weights
        weights = as_weights(weights)
        if len(design.dropped) and weights.n > len(design.ids) and not weights.positional:
            weights = weights.subset(design.ids)
        if not weights.sparse.nnz:
            raise InputError("The weights have no links. Build them with a wider rule.")
        return align(weights, design.ids)

    def _ratio_rows(
        self, result: Any, matrices: list[Any], alternative: str, simulations: int, seed: Any
    ) -> list[dict[str, Any]]:
        engine = self._engine
        if isinstance(engine, LatticeEngine):
            return diagnostics.ratio_rows(diagnostics.at_maximum(engine), matrices, alternative)
        _require_count("simulations", simulations, 0)
        rng, best = Settings(random_seed=seed).generator(), self._maximum(result).params
        return diagnostics.simulated_rows(engine, best, matrices, alternative, simulations, rng)

    def diagnostics(
        self,
        result: Any,
        weights: Any = None,
        *,
        alternative: str = "greater",
        simulations: int = 99,
        random_seed: Any = 0,
    ) -> pd.DataFrame:
        """Moran's I = (n / S0) e'We / e'e, and the other residual tests valid for this model.

        The columns are `statistic`, `df`, `z`, `pvalue`, `exact`, which says whether the p-value
        holds in small samples, and each test's `alternative`. `OLS` has Hepple's s and every
        Lagrange multiplier test, and the chi-squared tests are always two-sided.
        `alternative` is the side of I and s: "greater", "less" or "two-sided". `weights` replaces
        the model's own in the tests. Multilevel and count models have Moran's I alone, ranked
        among `simulations` responses that are drawn from the model and fitted again.
        """
        self._require_own(result)
        choose("alternative", alternative, _ALTERNATIVES)
        engine, tested = self._engine, self._tested_weights(weights)
        matrix = None if tested is None else scaled(tested, engine.design.scale).matrix
        rows = {}
        with blas_threads(len(engine.design.y)):
            if isinstance(engine, LatticeEngine):
                rows = diagnostics.lattice_tests(engine, matrix, alternative)
            elif matrix is not None:
                (rows["Moran's I"],) = self._ratio_rows(
                    result, [moran_matrix(matrix)], alternative, simulations, random_seed
                )
        if not rows:
            raise InputError("This model has no weights to test its residuals on. Pass weights=.")
        columns = ["statistic", "df", "z", "pvalue", "exact"]
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="test"), columns)
        table["alternative"] = np.where(table["df"].isna(), alternative, "two-sided")
        return _for_result(table, result)

    def correlogram(
        self,
        result: Any,
        orders: int = 5,
        *,
        directions: int = 1,
        rotation: float = 0.0,
        coords: Any = None,
        geographic: bool | None = None,
        weights: Any = None,
        alternative: str = "two-sided",
        simulations: int = 99,
        random_seed: Any = 0,
    ) -> pd.DataFrame:
        """Moran's I of the residuals between units that are 1, 2, ..., `orders` links apart.

        The columns are `order`, `direction`, `links`, `moran`, its `expected` value and `sd`
        under the fitted model, `z`, `pvalue`, `exact` and `alternative`. With `directions` above 1
        the pairs are split into sectors as in `DCAR`, by `coords` (points, or two columns that the
        formula uses), else by the model's own places. The rest is as in `diagnostics`.
        """
        self._require_own(result)
        choose("alternative", alternative, _ALTERNATIVES)
        _require_count("orders", orders, 1)
        _require_count("directions", directions, 1)
        if (tested := self._tested_weights(weights)) is None:
            raise InputError("A correlogram needs neighbours. Pass weights=.")
        places = self._places(coords, geographic) if directions > 1 else None
        labels, matrices = [], []
        for order, ring in enumerate(neighbour_orders(tested.sparse, orders), 1):
            for direction, links in _by_direction(ring, places, directions, rotation):
                labels.append({"order": order, "direction": direction, "links": links.nnz})
                shares = 1 / np.maximum(links.sum(axis=1), 1)
                matrices.append(moran_matrix(sparse.diags_array(shares) @ links))
        if not matrices:
            raise InputError("No linked units lie at distinct places. Check coords and weights.")
        with blas_threads(len(self._engine.design.y)):
            rows = self._ratio_rows(result, matrices, alternative, simulations, random_seed)
        columns = ["statistic", "expected", "sd", "z", "pvalue", "exact"]
        table = pd.DataFrame(rows, columns=columns).rename(columns={"statistic": "moran"})
        return _for_result(pd.DataFrame(labels).join(table).assign(alternative=alternative), result)

    def _places(self, coords: Any, geographic: bool | None) -> Any:
        from bayespar._models.lattice import unit_points

        design = self._engine.design
        if coords is None and self._options.get("points") is not None:
            return self._options["points"]
        if isinstance(coords, tuple | list) and all(isinstance(name, str) for name in coords):
            if list(coords) == self._options.get("coords"):
                return self._options["points"]
            if not set(coords) <= set(design.frame.columns):
                raise InputError(
                    "The model keeps only the columns that it uses. Pass the columns themselves: "
                    f"coords=data[{list(coords)!r}]."
                )
        if coords is None and not getattr(design.frame, "active_geometry_name", None):
            raise InputError('Directions need the units\' places. Pass coords=data[["x", "y"]].')
        return unit_points(coords, geographic, design.frame, design.ids, design.ids)


def _by_direction(
    ring: sparse.csr_array, places: Any, directions: int, rotation: float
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
