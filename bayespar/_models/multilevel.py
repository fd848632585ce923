"""The multilevel model: group effects, with errors that depend on each other within groups."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespar._columns import as_table
from bayespar._design import Design, build_design
from bayespar._design.design import require_column, unit_ids, with_index_columns
from bayespar._errors import InputError, choose
from bayespar._families import check_family
from bayespar._inference.engine import Engine
from bayespar._inference.multilevel import prediction
from bayespar._inference.multilevel.engine import MultilevelEngine
from bayespar._inference.uncertainty import COLUMNS, Estimated, Uncertainty
from bayespar._logdet import METHODS
from bayespar._models.base import Model
from bayespar._models.lattice import CAR, DCAR, OLS, SpatialError, names_columns, unit_points
from bayespar._models.multilevel_scenes import fitted_scene, new_scene
from bayespar._models.scenes import Rows
from bayespar._results.fit import normal_quantile
from bayespar._structures.multilevel.effects import nest
from bayespar._structures.multilevel.links import cut, inverse_distance
from bayespar._structures.multilevel.process import SERIES, SPATIAL, Process
from bayespar._threads import blas_threads
from bayespar._weights import as_weights

_LATENT: dict[str, Any] = {"iid": OLS, "sar": SpatialError, "car": CAR, "dcar": DCAR}
_GAUSSIAN_DEFAULTS = {
    "order": None,
    "per_group": (),
    "covariance": "general",
    "group_weights": None,
    "eigenvectors": None,
}


class Multilevel(Model):
    """y_j = X_j beta + Z_j b_j + e_j, with b_j ~ N(0, G) and e_j ~ N(0, sigma2 Lambda_j(rho)).

    The formula's terms such as `(1 + x | site)` give Z, and `errors` gives Lambda within each of
    the innermost groups j. Besides "ml" and "map", `fit` has de Leeuw, Berk, Zheng and Xiong's
    methods "augmentation", "augmentation-2" and "em", whose fits have a `history`. Every Gaussian
    fit has `group_cov`, which is G, and `group_effects`.
    """

    _title = "Multilevel model"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any = None,
        *,
        errors: str = "iid",
        family: str = "gaussian",
        id: str | None = None,
        scale: str | None = None,
        durbin: bool | Sequence[str] = False,
        priors: Any = None,
        missing: str = "raise",
        logdet: str = "auto",
        case_weights: Any = None,
        coords: Any = None,
        geographic: bool | None = None,
        order: str | None = None,
        per_group: str | Sequence[str] = (),
        covariance: Any = "general",
        group_weights: Any = None,
        group_errors: str = "sar",
        eigenvectors: int | None = None,
        trials: str | int | None = None,
        context: Mapping[str, object] | None = None,
    ) -> None:
        """The arguments that are not listed here are those of `SpatialError`.

        Parameters
        ----------
        weights
            One graph of all the units. A Gaussian model cuts it to the groups, then scales it.
        errors
            "iid"; in space "sar", "car", "lag" or "simar"; in order "ar1", "ma1" or
            "random_walk". With another `family`, a latent field on the whole graph: "sar", "car"
            or "dcar".
        scale
            The default is "row"; "doubly" with `coords`; and "symmetric" where W must be.
        coords, geographic
            In place of weights, two column names or points, for inverse distance within groups.
        order
            The column that orders each group's series. The default is the order of the rows.
        per_group
            "rho", "sigma2" or both, to give each of the innermost groups its own.
        covariance
            The form of G: "general", "diagonal", "scalar", or a list of matrices T for
            G = sum_s omega_s T_s. A dict gives one form for each grouping.
        group_weights, group_errors
            Weights between the outermost groups, whose effects are then a "sar" or "car" field.
        eigenvectors
            Replace W by this many of its eigenvectors in each group, as random coefficients.
        """
        choose("logdet", logdet, METHODS)
        choose("group_errors", group_errors, ("sar", "car"))
        data = as_table(data)
        keep, gaussian, ids = check_family(family, trials), family == "gaussian", unit_ids(data, id)
        data = with_index_columns(data)
        choose("errors", errors, ("iid", *SPATIAL, *SERIES) if gaussian else _LATENT)
        options: dict[str, Any] = {
            "order": order,
            "per_group": (per_group,) if isinstance(per_group, str) else _listed(per_group),
            "covariance": copy.deepcopy(covariance),
            "group_weights": None if group_weights is None else as_weights(group_weights),
            "eigenvectors": eigenvectors,
        }
        _require_consistent(errors, gaussian, weights, coords, options)
        columns = list(coords) if names_columns(coords) else None
        named = {"trials": keep, "coords": columns or [], "order": [order] * (order is not None)}
        for argument, names in named.items():
            for name in names:
                require_column(data, name, argument)
        built = gaussian and coords is not None
        if scale is None:
            symmetric = errors == "simar" or eigenvectors is not None
            scale = "doubly" if built else "symmetric" if symmetric else "row"
        shared: dict[str, Any] = {
            "id": id,
            "scale": scale,
            "keep": [n for each in named.values() for n in each],
        }
        design = build_design(
            formula,
            data,
            weights,
            durbin=False if gaussian else durbin,
            missing=missing,
            case_weights=case_weights,
            unobserved=not gaussian,
            context=context,
            **shared,
        )
        if built or errors == "dcar":
            points = unit_points(coords, geographic, data, ids, design.ids)
            geographic = points.geographic
        if errors == "dcar":
            options |= {"points": points, "directions": 2, "rotation": 0.0, "region": "full"}
        if gaussian:
            cells = _cells(design)
            if built or design.weights is not None:
                within = inverse_distance(points, cells) if built else cut(design.weights, cells)  # type: ignore[arg-type]
                design = replace(design, weights=within)
            if durbin is not False and durbin is not None:
                # The terms are lagged within groups, which are known only now.
                design = design.with_durbin(durbin)
        options |= {"errors": errors, "family": family, "trials": trials, "priors": priors}
        options |= {"logdet": logdet, "coords": columns, "geographic": geographic}
        self._assemble(design, group_errors=group_errors, **options)

    def _make_engine(self, design: Design) -> Engine:
        options = self._options
        if options["family"] == "gaussian":
            return MultilevelEngine(Process(design, options))
        from bayespar._inference.latent import LatentEngine

        errors = _LATENT[options["errors"]]._dependence(design, options).errors
        field = errors if errors.size else None
        return LatentEngine(
            design, field, options["family"], options["priors"], trials=options["trials"]
        )

    def _facts(self) -> list[tuple[str, str]]:
        facts, options = super()._facts(), self._options
        if not isinstance(self._engine, MultilevelEngine):
            return [*facts, ("Latent field", options["errors"])]
        tiers, text = self._engine.process.effects.tiers, options["errors"]
        for tier in tiers[::-1]:
            sizes = np.bincount(tier.codes)
            counts = f"{len(sizes):,} of {sizes.min():,} to {sizes.max():,} units"
            forms = " and ".join(dict.fromkeys(term.form for term in tier.terms))
            facts.append(("Groups", f"{tier.name}: {counts}, {forms} covariance"))
        if options["errors"] != "iid":
            text += f" within {tiers[0].name}"
        if options["errors"] in SERIES:
            text += f", in the order of {options['order'] or 'the rows'}"
        if options["per_group"]:
            text += f"; {' and '.join(options['per_group'])} for each group"
        facts.append(("Errors", text))
        if (between := options["group_weights"]) is not None:
            links = f'{between.sparse.nnz:,} links, scale "row"'
            facts.append(("Between groups", f"{options['group_errors']} on {links}"))
        return facts

    def _uncertainty(self, result: Any, small_sample: bool = False) -> Uncertainty:
        given = isinstance(result, Mapping | pd.Series) and not hasattr(result, "children")
        if not (given and isinstance(self._engine, MultilevelEngine)):
            return super()._uncertainty(result, small_sample)
        params, process = self._vector(result), self._engine.process
        process.require_admissible(process.working(params))
        return Estimated(params)

    def predict(
        self,
        result: Any,
        data: pd.DataFrame | None = None,
        weights: Any = None,
        *,
        kind: str | None = None,
        alpha: float = 0.05,
        id: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """p(y_i | the observed units): a table by id of `mean`, `sd`, `lower` and `upper`.

        Without `data`, each fitted unit is predicted from the others. Rows of `data` are new
        units, of known or new groups. They borrow from their neighbours' errors if they have
        links: `weights` over the old and new units together, or the model's own `coords` or
        `order` columns. `kind` is "conditional" for that; "group" for X beta + Z b and "trend"
        for X beta, both without the noise; "fitted" for `fittedvalues`; or "change", as in other
        models. The one option is `case_weights`.
        """
        engine = self._engine
        if not isinstance(engine, MultilevelEngine) or kind == "change":
            return super().predict(result, data, weights, kind=kind, alpha=alpha, id=id, **options)
        normal_quantile(alpha)
        kind, process, ids = kind or "conditional", engine.process, engine.design.ids
        choose("kind", kind, ("conditional", "group", "trend", *(["fitted"] * (data is None))))
        for name in options:
            choose("option", name, ("case_weights",))
        if data is not None:
            scene, ids = new_scene(process, Rows(data, id, weights, **options), kind)
            normal = prediction.other_units(process, scene, kind)
        elif options or weights is not None:
            raise InputError(
                "weights= and case_weights= describe new units. Pass their rows as data."
            )
        elif kind in ("conditional", "fitted"):
            normal = prediction.fitted_units(process, kind)
        else:
            normal = prediction.other_units(process, fitted_scene(process), kind)
        with blas_threads(len(engine.design.y)):
            values = prediction.summarise(process, normal, self._uncertainty(result), alpha)
        table = pd.DataFrame(values, ids, list(COLUMNS))
        if data is None:
            table.attrs["mspe"] = float(np.mean((engine.design.y - values[:, 0]) ** 2))
        return table


def _listed(given: Any) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(given)) if isinstance(given, list | tuple | set) else (given,)


def _cells(design: Design) -> np.ndarray:
    if not design.groups:
        raise InputError(
            "The formula has no group effects. Add one, such as (1 | group), or use OLS, "
            "SpatialError, SpatialLag or CAR."
        )
    return nest(design.groups)[0][1]


def _require_consistent(
    errors: str, gaussian: bool, weights: Any, coords: Any, options: dict[str, Any]
) -> None:
    """Refuse an argument that the rest would leave without effect, or a missing one."""
    if not gaussian:
        for name, default in _GAUSSIAN_DEFAULTS.items():
            if type(options[name]) is not type(default) or options[name] != default:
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
    if options["order"] is not None and errors not in SERIES:
        raise InputError('order= is for errors="ar1", "ma1" or "random_walk". Leave it out.')
    if options["eigenvectors"] is not None and errors not in ("simar", "sar", "car"):
        raise InputError('eigenvectors= is for errors="simar", "sar" or "car". Leave it out.')
    for name in options["per_group"]:
        choose("per_group", name, ("sigma2", *(["rho"] * (errors not in ("iid", "random_walk")))))
