"""The multilevel model: group effects, with errors that depend on each other within groups."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespar._columns import as_table
from bayespar._design import Design
from bayespar._design.calls import on_map
from bayespar._design.places import names_columns, unit_points
from bayespar._design.rows import require_column, unit_ids, with_index_columns
from bayespar._errors import InputError, choose, require_count
from bayespar._estimate.estimator import Estimator
from bayespar._models import arguments
from bayespar._models.model import Model
from bayespar._precision.links import cut, inverse_distance
from bayespar._spec.censoring import read_censored
from bayespar._spec.checks import checked_spec
from bayespar._spec.errors import innermost
from bayespar._spec.families import check_family
from bayespar._spec.options import HIGHEST_ORDER, ORDERS, SERIES, SPATIAL, Options, series_name
from bayespar._weights import Points, as_weights

_LATENT = ("iid", "sar", "car", "dcar")
_GAUSSIAN_ONLY = ("order", "per_group", "covariance", "group_weights", "eigenvectors")


class Multilevel(Model):
    """y_j = X_j beta + Z_j b_j + e_j, with b_j ~ N(0, G) and e_j ~ N(0, sigma2 Lambda_j(rho)).

    The formula's terms such as `(1 + x | site)` give Z, and `errors` gives Lambda within each of
    the innermost groups j. Besides its usual methods, `fit` has de Leeuw, Berk, Zheng and Xiong's
    methods "augmentation", "augmentation-2" and "em", whose fits have a `history`. Every Gaussian
    fit has `group_cov`, which is G, and `group_effects`.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: object = None,
        *,
        errors: str = "iid",
        family: str = "gaussian",
        id: str | None = None,
        scale: str | None = None,
        durbin: bool | Sequence[str] = False,
        priors: str | Mapping[str, object] | None = None,
        missing: str = "raise",
        logdet: str = "auto",
        case_weights: object = None,
        coords: Any = None,
        geographic: bool | None = None,
        order: str | None = None,
        per_group: str | Sequence[str] = (),
        covariance: Any = "general",
        group_weights: object = None,
        group_errors: str = "sar",
        eigenvectors: int | None = None,
        trials: str | int | None = None,
        censored: tuple[str | float, str | float] | None = None,
        context: Mapping[str, object] | None = None,
    ) -> None:
        """The arguments that are not listed here are those of `Model`.

        Parameters
        ----------
        weights
            One graph of all the units. A Gaussian model cuts it to the groups, then scales it.
        errors
            "iid"; in space "sar", "car", "lag" or "simar"; in order "ar1", "ma1", "random_walk",
            or higher orders such as "ar2", "ma3" and "arma(2,1)". With another `family`, a latent
            field on the whole graph: "sar", "car" or "dcar".
        scale
            The default is "row"; "doubly" with `coords`; and "symmetric" where W must be.
        coords, geographic
            In place of weights, two column names or points, for inverse distance within groups.
        order
            The column that orders each group's series. The default is the order of the rows.
        per_group
            "rho", "sigma2" or both, to give each of the innermost groups its own. "scale", in
            place of "sigma2", also multiplies G by the group's sigma2 over the groups' mean.
        covariance
            The form of G: "general", "diagonal", "scalar", or a list of matrices T for
            G = sum_s omega_s T_s. A dict gives one form for each grouping.
        group_weights, group_errors
            Weights between the outermost groups, whose effects are then a "sar" or "car" field.
        eigenvectors
            Replace W by this many of its eigenvectors in each group, as random coefficients.
        """
        choose("group_errors", group_errors, ("sar", "car"))
        check_family(family, trials)
        data, gaussian = as_table(data), family == "gaussian"
        if gaussian:
            errors = _read_errors(errors)
        else:
            choose("errors", errors, _LATENT)
        separate = per_group if isinstance(per_group, list | tuple | set) else [str(per_group)]
        options = Options(
            *(family, trials, priors, logdet),
            lag=errors == "lag",
            errors="iid" if errors == "lag" else errors,
            coords=list(coords) if names_columns(coords) else None,
            geographic=geographic,
            within_groups=gaussian,
            order=order,
            per_group=tuple(dict.fromkeys(separate)),
            covariance=covariance,
            group_weights=None if group_weights is None else as_weights(group_weights),
            group_errors=group_errors,
            eigenvectors=eigenvectors,
            censored=read_censored(censored, family),
        )
        _require_consistent(errors, formula, weights, coords, options)
        named = {"coords": options.coords or [], "order": [] if order is None else [order]}
        for argument, names in named.items():
            for name in names:
                require_column(with_index_columns(data), name, argument)
        built = gaussian and coords is not None
        if scale is None:
            symmetric = errors == "simar" or eigenvectors is not None
            scale = "doubly" if built else "symmetric" if symmetric else "row"
        design, options = arguments.read_design(
            *(formula, data, weights, options),
            missing=missing,
            keep=[name for names in named.values() for name in names],
            lagged=durbin not in (False, None),
            id=id,
            scale=scale,
            durbin=False if gaussian else durbin,
            case_weights=case_weights,
            context=context,
        )
        points = None
        if built or errors == "dcar":
            points = unit_points(
                coords, geographic, with_index_columns(data), unit_ids(data, id), design.ids
            )
            options = replace(
                options, geographic=points.geographic, points=None if built else points
            )
        if gaussian:
            design, options = _linked_within_groups(design, options, points)
            # The terms are lagged within groups, which are known only now.
            design = design if durbin in (False, None) else design.with_durbin(durbin)
        self._estimator = Estimator(checked_spec(design, options))

    @property
    def _title(self) -> str:
        return "Multilevel model"

    @property
    def _kind(self) -> str:
        options = self._spec.options
        errors = "lag" if options.lag else options.errors
        own = self._title, options.family, errors, options.group_errors, self._design.scale
        return ", ".join(own) + ", scaled effects" * ("scale" in options.per_group)

    def _facts(self) -> list[tuple[str, str]]:
        latent = [("Latent field", self._spec.options.errors)] * (self._spec.family is not None)
        return super()._facts() + latent


def _read_errors(errors: str) -> str:
    """The one spelling of a Gaussian model's `errors`."""
    text = errors.replace(" ", "") if isinstance(errors, str) else ""
    if not (found := re.fullmatch(r"ar(\d+)|ma(\d+)|arma\((\d+),(\d+)\)", text)):
        series = "ar1", "ma1", "random_walk", "ar2", "ma2", "arma(2,1)"
        choose("errors", errors, ("iid", *SPATIAL, *series))
        return errors
    name = series_name(int(found[1] or found[3] or 0), int(found[2] or found[4] or 0))
    if name not in SERIES:
        raise InputError(
            f"errors={errors!r} needs an order of at least 1, and none above {HIGHEST_ORDER}. "
            'Use one such as "ar2" or "arma(1,1)", or "iid".'
        )
    return name


def _linked_within_groups(
    design: Design, options: Options, points: Points | None
) -> tuple[Design, Options]:
    """The design with inverse distances from these points, or else with its weights cut."""
    if not design.groups:
        raise InputError(
            "The formula has no group effects. Add one, such as (1 | group), or use OLS, "
            "SpatialError, SpatialLag or CAR."
        )
    if (groups := innermost(design.groups)) is None:
        return design, options
    if options.errors in ORDERS:
        _require_long_series(options.errors, groups[0][~np.isnan(design.y)])
    if points is not None:
        return replace(design, weights=inverse_distance(points, groups[0])), options
    if design.weights is None:
        return design, options
    within = cut(design.weights, groups[0])
    links_cut = int(design.weights.sparse.nnz - within.sparse.nnz)
    return replace(design, weights=within), replace(options, links_cut=links_cut)


def _require_long_series(errors: str, groups: np.ndarray) -> None:
    """`groups` holds that of each response."""
    count, longest = sum(ORDERS[errors]), np.bincount(groups, minlength=1).max()
    if longest <= count:
        raise InputError(
            f'errors="{errors}" has {count} coefficients, which needs a group with more responses '
            f"than that. The largest has {longest}. Use a lower order."
        )


def _require_consistent(
    errors: str, formula: str, weights: object, coords: object, options: Options
) -> None:
    """Refuse an argument that the rest would leave without effect, or a missing one."""
    gaussian = options.family == "gaussian"
    if any(call.kind == "dcar" for call in on_map(formula)):
        raise InputError("Multilevel has no arguments for the directions of dcar(). Use Model.")
    if not gaussian:
        for name in (name for name in _GAUSSIAN_ONLY if name in options.changed()):
            raise InputError(f'{name}= is for family="gaussian". Leave it out.')
        if coords is not None and errors != "dcar":
            raise InputError(
                'With this family, coords= is for errors="dcar". Pass weights instead.'
            )
    elif coords is not None and weights is not None:
        raise InputError("coords= builds the weights within groups. Pass it or weights, not both.")
    if errors in (*SPATIAL, "dcar") and weights is None and not (gaussian and coords is not None):
        other = ', or coords=("x", "y") for inverse distance within groups' * gaussian
        raise InputError(f'errors="{errors}" needs neighbours. Pass weights{other}.')
    if options.order is not None and errors not in SERIES:
        raise InputError('order= is for a series, such as errors="ar1" or "ma2". Leave it out.')
    if options.eigenvectors is not None:
        if errors not in ("simar", "sar", "car"):
            raise InputError('eigenvectors= is for errors="simar", "sar" or "car". Leave it out.')
        require_count("eigenvectors", options.eigenvectors, 1)
    if errors in ORDERS and "rho" in options.per_group:
        raise InputError(
            f'The groups share the coefficients of errors="{errors}". Leave "rho" out of '
            'per_group, or use "ar1" or "ma1".'
        )
    for name in options.per_group:
        has_rho = errors not in ("iid", "random_walk")
        choose("per_group", name, ("sigma2", "scale", *["rho"] * has_rho))
    if {"sigma2", "scale"} <= set(options.per_group):
        raise InputError('per_group="scale" gives each group its sigma2 too. Keep one of the two.')
