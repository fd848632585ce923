"""A result as one column of a regression table, and the attributes by which maketables reads it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespar._estimate.requirements import FOILS
from bayespar._spec.spec import FIELD, Spec

if TYPE_CHECKING:
    from bayespar._models.model import Model
    from bayespar._results.fit import Fit

type Statistic = str | int | float

STATISTICS = {
    "N": "Observations",
    "n_clusters": "Clusters",
    "r2": "R²",
    "pseudo_r2": "Pseudo R²",
    "fstat_1st": "First-stage F",
    "overidentification": "Overidentification p",
    "ll": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "se_type": "Standard errors",
}
"""Labels by key, with maketables' keys where it has one. Any other key is its own label."""

_ESTIMATORS = {
    "ml": "ML",
    "reml": "REML",
    "gmm": "GMM",
    "gmm-reweighted": "reweighted GMM",
    "map": "posterior mode",
}
_COVARIANCES = {"observed": "Hessian", "expected": "information", "hac": "spatial HAC"}
_ROLES = {"sar": "errors", "car": "CAR", "sma": "SMA", "simar": "SIMAR"}
_PLAIN = {
    "rho_time": "rho (time)",
    "rho_space_time": "rho (space and time)",
    "rho_group": "rho (groups)",
    "sigma2_unit": "sigma2 (units)",
}


class PlugIn:
    """maketables' plug-in attributes, for a class that has a `_column`."""

    @property
    def _column(self) -> "Column":
        raise NotImplementedError

    def to_list(self) -> list["Column"]:
        """This result as `maketables.ETable` reads it.

        ETable asks for this first. Without it, whatever has `params`, `bse` and `pvalues` is taken
        for a result of statsmodels, and its plug-in attributes are not read.
        """
        return [self._column]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._column.estimates.copy()

    @property
    def __maketables_depvar__(self) -> str:
        return self._column.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._column.absorbed) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._column.statistics)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(STATISTICS)

    def __maketables_stat__(self, key: str) -> Statistic | None:
        return self._column.statistics.get(key)


@dataclass(frozen=True, eq=False)
class Column(PlugIn):
    """`estimates` has maketables' b, se, t, p, ci95l and ci95u, in the order of the parameters."""

    response: str
    estimates: pd.DataFrame
    statistics: Mapping[str, Statistic]
    absorbed: tuple[str, ...] = ()

    @property
    def _column(self) -> "Column":
        return self


def row_names(spec: Spec) -> list[str]:
    """The parameters' names, such that a row of several models holds one thing.

    A lag's rho and the errors' must not share a row. Brackets and underscores go as well, since
    maketables reads the first as a factor's level and LaTeX the second as a subscript.
    """
    options, found = spec.options, list[str]()
    errors = _ROLES.get(options.errors, options.errors.replace("_", " ").upper())
    roles = {"rho": "lag" if options.lag else errors, "rho_error": errors}
    roles |= {"sigma2": "field"} if any(term.name == FIELD for term in spec.terms) else {}
    for parameter in spec.parameters[1:]:
        for name in parameter.names:
            head, _, rest = name.partition("[")
            details = [roles.get(head, ""), rest.removesuffix("]").replace("][", ", ")]
            inside = ", ".join(filter(None, details))
            head = "rho" if head == "rho_error" else _PLAIN.get(head, head.replace("_", " "))
            found.append(f"{head} ({inside})" if inside else head)
    design = spec.design
    return [_PLAIN[name] if name in design.dynamic else name for name in design.names] + found


def column_of(
    model: "Model", estimates: pd.DataFrame, statistics: Mapping[str, Statistic | None]
) -> Column:
    """With the rows named, and without the statistics that this result does not have."""
    spec = model._spec
    given = {"Model": model._name, "N": len(spec.seen), **statistics}
    return Column(
        re.sub(r"^`([^`]*)`$", r"\1", spec.design.response),
        estimates.set_axis(row_names(spec)),
        {
            key: value
            for key, value in given.items()
            if value is not None and (isinstance(value, str) or np.isfinite(value))
        },
        tuple(own.name for own in (spec.absorbed.classes if spec.absorbed else ())),
    )


def _of_instruments(extras: Mapping[str, object]) -> dict[str, Statistic | None]:
    """The weakest first stage, and the test of the spare instruments."""
    first, spare = extras.get("first_stage"), extras.get("overidentification")
    found = dict[str, Statistic | None]()
    if isinstance(first, pd.DataFrame):
        found["fstat_1st"] = float(first["conditional_F"].min())
    if isinstance(spare, pd.DataFrame):
        found["overidentification"] = spare["pvalue"].get("instruments")
    return found


def of_fit(fit: "Fit") -> Column:
    # The summary leaves out the tests that do not hold, such as a variance's.
    estimates = fit.summary().table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
    estimate, adjusted = fit._estimate, fit._spec.adjusted
    statistics: dict[str, Statistic | None] = {
        "n_clusters": dict(estimate.facts).get("Clusters", "").partition(" ")[0] or None,
        "r2": getattr(fit, "rsquared", None),
        "pseudo_r2": getattr(fit, "pseudo_rsquared", None),
        **_of_instruments(estimate.extras),
    }
    if np.isfinite(estimate.llf) and not adjusted:
        if fit.method == "reml":
            statistics["Restricted log-likelihood"] = fit.llf
        elif fit.method not in ("map", *FOILS):
            statistics |= {"ll": fit.llf, "aic": fit.aic, "bic": fit.bic}
    covariances = _COVARIANCES | ({"observed": "classical"} if fit._by_moments else {})
    method = _ESTIMATORS.get(fit.method, fit.method)
    statistics |= {
        "Estimator": "adjusted ML" if adjusted and fit.method == "ml" else method,
        "se_type": covariances.get(fit.cov_type, fit.cov_type),
        "Converged": None if fit.converged else "NO",
    }
    return column_of(fit.model, estimates, statistics)
