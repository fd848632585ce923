"""The lattice models. Each class names one dependence."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayespar._columns import as_table
from bayespar._design import Design, build_design
from bayespar._design.design import require_column, unit_ids
from bayespar._errors import InputError, choose
from bayespar._families import check_family
from bayespar._inference.engine import Engine
from bayespar._inference.lattice import LatticeEngine
from bayespar._logdet import METHODS
from bayespar._models.base import Model
from bayespar._structures import (
    Conditional,
    Dependence,
    Directional,
    MovingAverage,
    Simultaneous,
    Structure,
)
from bayespar._weights import Points, Weights, align, as_points, as_weights, locate


class LatticeModel(Model):
    """The arguments that all lattice models share."""

    _latent_title: str | None = None
    """The title with a family other than the Gaussian, or None where those have no meaning."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any = None,
        *,
        id: str | None = None,
        scale: str = "row",
        durbin: bool | Sequence[str] = False,
        priors: Any = None,
        missing: str = "raise",
        logdet: str = "auto",
        case_weights: Any = None,
        family: str = "gaussian",
        trials: str | int | None = None,
        context: Mapping[str, object] | None = None,
    ) -> None:
        """Match the rows of `data` to `weights` by id, and evaluate the formula.

        Parameters
        ----------
        formula
            Such as `"log(y) ~ x + C(g) + offset(z)"`, in formulaic's language.
        weights
            `Weights`, a matrix, or a libpysal `Graph` or `W`.
        id
            The column that holds the units' ids. The default is the index.
        scale
            "row", "symmetric", "doubly", "spectral" or "none".
        durbin
            True, or a list of terms, to add their spatial lags.
        priors
            None for weak priors scaled to the data, "diffuse", or a dict of single priors.
        missing
            "raise", or "drop" to leave incomplete units out of the data and the weights.
        logdet
            "auto", "eigen", "sparse" or "stochastic".
        case_weights
            A column or array w: the variance of unit i's own error is sigma2 / w_i.
        family
            "gaussian"; or, for `OLS`, `SpatialError`, `CAR` and `DCAR`, "poisson",
            "negative_binomial", "binomial" or "bernoulli". The errors are then a latent field
            on the log or logit scale, the formula may hold group effects such as `(1 | g)`, and
            a unit whose response is missing keeps its place.
        trials
            For "binomial", the column of totals, or one number for all units.
        context
            Your own functions and values for the formula, by name, such as `{"f": f, "k": 3}`.
        """
        choose("logdet", logdet, METHODS)
        keep = check_family(family, trials)
        if family != "gaussian" and self._latent_title is None:
            raise InputError(
                f'{type(self).__name__} has no form for family="{family}", which needs a latent '
                "field. Use SpatialError, CAR or DCAR, with durbin=True for the neighbours' terms."
            )
        data = as_table(data)
        ids = unit_ids(data, id)
        for name in keep:
            require_column(data, name, "trials")
        if weights is None and not isinstance(self, OLS):
            raise InputError(
                f"{type(self).__name__} needs weights. Build them with bayespar.Weights."
            )
        design = build_design(
            formula,
            data,
            weights,
            id=id,
            scale=scale,
            durbin=durbin,
            missing=missing,
            case_weights=case_weights,
            keep=keep,
            unobserved=family != "gaussian",
            context=context,
        )
        self._assemble(
            design,
            priors=priors,
            logdet=logdet,
            family=family,
            trials=trials,
            **self._own_options(design, data, ids),
        )

    def _own_options(self, design: Design, data: pd.DataFrame, ids: pd.Index) -> dict[str, Any]:
        """What this class adds to the options, cut to the units of the design."""
        return {}

    def _make_engine(self, design: Design) -> Engine:
        options = self._options
        if options.get("family", "gaussian") != "gaussian":
            from bayespar._inference.latent import LatentEngine

            errors = self._dependence(design, options).errors
            self._title = self._latent_title or self._title
            field = errors if errors.size else None
            return LatentEngine(
                design, field, options["family"], options["priors"], trials=options["trials"]
            )
        if design.groups:
            raise InputError("The formula has group effects, such as (1 | g). Use Multilevel.")
        return LatticeEngine(design, self._dependence(design, options), options["priors"])

    @classmethod
    def _dependence(cls, design: Design, options: dict[str, Any]) -> Dependence:
        raise NotImplementedError


def _arguments(design: Design, options: dict[str, Any]) -> tuple[Any, ...]:
    return design.weights, design.scale, options["logdet"], design.case_weights


class OLS(LatticeModel):
    """y = X beta + e, with independent errors. With `durbin`, the model of lagged X (SLX).

    The variance is the maximum-likelihood one, SSE / n, as in every other model.
    """

    _title = "Linear model"
    _latent_title = "Generalised linear model"

    @classmethod
    def _dependence(cls, design: Design, options: dict[str, Any]) -> Dependence:
        return Dependence(Structure(design.case_weights))


class SpatialLag(LatticeModel):
    """y = rho W y + X beta + e. With `durbin`, the mixed or spatial Durbin model."""

    _title = "Spatial lag model"

    @classmethod
    def _dependence(cls, design: Design, options: dict[str, Any]) -> Dependence:
        return Dependence(
            Structure(design.case_weights), Simultaneous(*_arguments(design, options))
        )


class SpatialError(LatticeModel):
    """y = X beta + u, u = rho W u + e. With `durbin`, the Durbin error model."""

    _title = "Spatial error model"
    _latent_title = "Latent spatial error field"

    @classmethod
    def _dependence(cls, design: Design, options: dict[str, Any]) -> Dependence:
        return Dependence(Simultaneous(*_arguments(design, options)))


class SMA(LatticeModel):
    """y = X beta + u, u = (I + rho W) e: the spatial moving average."""

    _title = "Spatial moving average model"

    @classmethod
    def _dependence(cls, design: Design, options: dict[str, Any]) -> Dependence:
        return Dependence(MovingAverage(*_arguments(design, options)))


class CAR(LatticeModel):
    """y ~ N(X beta, sigma2 (diag(m) - rho B)^-1), where m holds the row sums of the links B.

    With a scale other than "row" the precision is (I - rho C) / sigma2, for the scaled links C.
    The weights must be symmetric. An island has variance sigma2.
    """

    _title = "Conditional autoregression (CAR)"
    _latent_title = "Latent CAR field"

    @classmethod
    def _dependence(cls, design: Design, options: dict[str, Any]) -> Dependence:
        return Dependence(Conditional(*_arguments(design, options)))


class SAC(LatticeModel):
    """y = rho W y + X beta + u, u = rho_error M u + e. With `durbin`, the general nesting model.

    M is `error_weights`, by default the same as W. The other arguments are those of `SpatialLag`.
    """

    _title = "Spatial lag and error model (SAC)"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any,
        *,
        error_weights: Any = None,
        **shared: Any,
    ) -> None:
        self._given = error_weights
        super().__init__(formula, data, weights, **shared)

    def _own_options(self, design: Design, data: pd.DataFrame, ids: pd.Index) -> dict[str, Any]:
        given = self.__dict__.pop("_given")
        if given is None:
            return {"error_weights": None}
        weights = align(as_weights(given), ids, data)
        return {"error_weights": weights.subset(design.ids) if len(design.dropped) else weights}

    @classmethod
    def _dependence(cls, design: Design, options: dict[str, Any]) -> Dependence:
        weights, scale, logdet, case_weights = _arguments(design, options)
        other: Weights = weights if options["error_weights"] is None else options["error_weights"]
        errors = Simultaneous(other, scale, logdet, case_weights, variable="rho_error")
        return Dependence(errors, Simultaneous(weights, scale, logdet, case_weights))


class DCAR(LatticeModel):
    """y ~ N(X beta, sigma2 (diag(m) - sum_k delta_k B_k)^-1), with the links split by direction.

    `coords` is a pair of column names, or points; the default is the data's geometry. Columns
    are planar unless `geographic=True`. The half-circle is cut into `directions` equal sectors,
    starting `rotation` degrees anticlockwise from east. `region` is "full", for every delta that
    gives a valid model, or "box", for Kyung and Ghosh's max|delta| < 1. The other arguments are
    those of `CAR`.
    """

    _title = "Directional conditional autoregression (DCAR)"
    _latent_title = "Latent directional CAR field"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any,
        *,
        coords: Any = None,
        directions: int = 2,
        rotation: float = 0.0,
        region: str = "full",
        geographic: bool | None = None,
        **shared: Any,
    ) -> None:
        self._given = (
            coords,
            geographic,
            {"directions": directions, "rotation": rotation, "region": region},
        )
        super().__init__(formula, data, weights, **shared)

    def _own_options(self, design: Design, data: pd.DataFrame, ids: pd.Index) -> dict[str, Any]:
        coords, geographic, sectors = self.__dict__.pop("_given")
        columns = list(coords) if names_columns(coords) else None
        return {
            "points": unit_points(coords, geographic, data, ids, design.ids),
            "coords": columns,
            **sectors,
        }

    @classmethod
    def _dependence(cls, design: Design, options: dict[str, Any]) -> Dependence:
        own = (options[name] for name in ("points", "directions", "rotation", "region"))
        return Dependence(Directional(*_arguments(design, options), *own))


def names_columns(coords: Any) -> bool:
    return (
        isinstance(coords, tuple | list)
        and len(coords) == 2
        and all(isinstance(c, str) for c in coords)
    )


def unit_points(
    coords: Any, geographic: bool | None, data: pd.DataFrame, ids: pd.Index, kept: pd.Index
) -> Points:
    """The places of the kept units, from two column names, points, or the data's geometry."""
    rows = ids.get_indexer(kept)
    if names_columns(coords):
        for name in coords:
            require_column(data, name, "coords")
        return as_points(pd.DataFrame(data[list(coords)]).iloc[rows].set_axis(kept), geographic)
    if coords is None:
        if not getattr(data, "active_geometry_name", None):
            raise InputError(
                'The units\' places are needed. Pass coords=("x", "y"), or a GeoDataFrame.'
            )
        return as_points(data.geometry.iloc[rows].set_axis(kept), geographic)
    points = as_points(coords, geographic)
    if points.ids is not None and not points.ids.equals(data.index):
        rows = locate(points.ids, kept)
    elif len(points.xy) != len(data):
        raise InputError(
            f"coords has {len(points.xy):,} points for {len(data):,} rows. Give one for each row."
        )
    return replace(points, xy=points.xy[rows], ids=kept)
