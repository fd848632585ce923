"""The result of `model.fit()`."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayespar._analysis.directions import axis_facts
from bayespar._analysis.effects import group_covariances
from bayespar._analysis.goodness import RSquared, r_squared, variance_inflation
from bayespar._analysis.horizons import Horizon
from bayespar._analysis.wald import linear_combinations, wald_test
from bayespar._errors import InputError, warn
from bayespar._estimate.fit import YU_DE_JONG_LEE
from bayespar._estimate.nuts import Seed
from bayespar._estimate.requirements import GMM, HC
from bayespar._estimate.result import Estimate
from bayespar._estimate.yu_de_jong_lee import with_direct_units
from bayespar._results.plug_in import Column, PlugIn, of_fit
from bayespar._results.summary import Summary
from bayespar._spec.spec import FIELD

if TYPE_CHECKING:
    from bayespar._models.model import Model

_METHODS = {
    "ml": "maximum likelihood",
    "reml": "restricted maximum likelihood (REML)",
    "map": "posterior mode",
    "least-squares": "least squares without the Jacobian (inconsistent)",
    "durbin-two-step": "Durbin's two steps (inconsistent)",
    "cochrane-orcutt": "Cochrane and Orcutt's iteration (inconsistent)",
    "yu-de-jong-lee": "Yu, de Jong and Lee's correction of maximum likelihood",
    "gmm": "generalised moments",
    "gmm-reweighted": "generalised moments, weighted at both steps",
}
_COVARIANCES = {
    "observed": "observed information (Hessian)",
    "expected": "expected information",
    "robust": "robust to heteroskedasticity",
    **{name: f"robust to heteroskedasticity ({name})" for name in HC},
    "cluster": "clustered",
    "hac": "spatial HAC, robust to dependence between near places",
    "driscoll-kraay": "Driscoll and Kraay's, robust to dependence over space and time",
}


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval that misses with probability alpha."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha={alpha!r} must lie between 0 and 1. Use 0.05 for a 95% interval.")
    return float(ndtri(1 - alpha / 2))


class Fit(PlugIn):
    """Estimates and their uncertainty, under statsmodels' names.

    `model` is the model that was fitted, and `method` and `cov_type` say how.
    """

    __module__ = "bayespar"

    def __init__(self, model: "Model", estimate: Estimate, method: str, cov_type: str) -> None:
        self.model, self.method, self.cov_type = model, method, cov_type
        self._estimate, self._spec = estimate, model._spec

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._spec.names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then the spatial parameters, then the variance."""
        return self._series(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. One that would not be valid, as on a bound or if fixed, is NaN."""
        return self._series(np.sqrt(np.diag(self._estimate.cov)))

    @property
    def tvalues(self) -> pd.Series:
        """z = estimate / standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """2 P(Z > |z|), for the test that each parameter is zero."""
        return self._series(2 * ndtr(-np.abs(self.tvalues.to_numpy())))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        names = self._spec.names
        return pd.DataFrame(self._estimate.cov, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate -+ z(1 - alpha / 2) standard errors, in columns 0 and 1 as in statsmodels."""
        half = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def wald_test(self, hypothesis: str | Sequence[str]) -> pd.Series:
        """(R b - r)' (R V R')^-1 (R b - r) for linear restrictions such as "a = b, c = 0".

        V is `cov_params()`. A term's name stands for all its coefficients. The result has the
        chi-squared `statistic`, `df`, `pvalue` and the `null`. The text is never run as code.
        """
        return wald_test(self._spec, self._estimate, hypothesis)

    def linear_combination(
        self, expressions: str | Sequence[str], alpha: float = 0.05
    ) -> pd.DataFrame:
        """c' b with the variance c' V c, for each of some expressions such as "a + 2 * b, c - a".

        The columns are `estimate`, `std_error`, `z`, `pvalue`, `lower` and `upper`.
        """
        return linear_combinations(self._spec, self._estimate, expressions, normal_quantile(alpha))

    def vif(self) -> pd.DataFrame:
        """1 / (1 - R_j^2) for each term, or Fox and Monette's form for one of `df` columns.

        `se_factor` is vif^(1 / (2 df)). It describes X, less any fixed effects, and ignores rho.
        """
        return variance_inflation(self._spec)

    @cached_property
    def _r_squared(self) -> RSquared:
        return r_squared(self.model._estimator, self._estimate, self.method)

    @property
    def rsquared(self) -> float:
        """1 - SSE / SST for least squares, within any fixed effects. Elsewhere it is NaN."""
        return self._r_squared.ordinary

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, with each sum of squares over its degrees of freedom."""
        return self._r_squared.adjusted

    @property
    def pseudo_rsquared(self) -> float:
        """corr(y, X beta + rho W y)^2, where there is no `rsquared`. The summary names its form."""
        return self._r_squared.pseudo

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, with all constants. For REML it is restricted.

        In a dynamic panel with unit effects it is the adjusted objective. A fit by moments has
        none, and gives NaN with a warning, as its `aic` and `bic` do.
        """
        if self._by_moments:
            warn(
                f'A fit by method="{self.method}" has no likelihood, so its llf, aic and bic are '
                "NaN. Judge its terms by their standard errors."
            )
        return float(self._estimate.llf)

    @property
    def _by_moments(self) -> bool:
        return self.method in GMM

    @property
    def nobs(self) -> int:
        """The number of responses, censored ones too; or under `effects=`, of their contrasts."""
        return (with_direct_units(self._spec) if self.method == YU_DE_JONG_LEE else self._spec).nobs

    @property
    def _estimated(self) -> int:
        effects = self._spec.absorbed.count("direct") if self._spec.absorbed else 0
        return len(self._spec.names) - len(self._estimate.fixed) + effects

    @property
    def _deviance(self) -> float:
        return np.nan if self._spec.adjusted else -2 * self.llf

    @property
    def aic(self) -> float:
        """-2 llf + 2 p, where p counts every parameter that was estimated, the variance too.

        Absorbed effects count. An adjusted likelihood has none, and gives NaN.
        """
        return self._deviance + 2 * self._estimated

    @property
    def bic(self) -> float:
        """-2 llf + p log n."""
        return self._deviance + float(np.log(self.nobs)) * self._estimated

    @property
    def converged(self) -> bool:
        """Whether the gradient vanishes and the Hessian is negative definite, bounds aside."""
        return bool(self._estimate.converged)

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self.model._estimator.likelihood.residuals(self._estimate.params)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`: what neither the terms nor the neighbours explain."""
        return pd.Series(self._residuals, self._spec.design.ids, name="resid", copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The trend plus what the neighbours add to it, such as X beta + rho W y."""
        return (self._spec.design.y - self.resid).rename("fitted")

    def _objective(self) -> list[tuple[str, str]]:
        if self._by_moments:
            return [("Likelihood", "none, so no AIC or likelihood ratios")]
        if self._spec.adjusted:
            text = f"{self.llf:.3f}, which is no likelihood and has no AIC"
            return [("Adjusted objective", text)] * bool(np.isfinite(self.llf))
        label = "Restricted log-lik." if self.method == "reml" else "Log-likelihood"
        return [(label, f"{self.llf:.3f}, AIC {self.aic:.3f}, BIC {self.bic:.3f}")]

    @property
    def _method_name(self) -> str:
        if self._spec.adjusted and self.method == "ml":
            return "adjusted likelihood"
        if self._by_moments and not self._spec.dependence.errors.size:
            return "two-stage " * ("first_stage" in self._estimate.extras) + "least squares"
        return _METHODS.get(self.method, self.method)

    @property
    def _covariance_name(self) -> str:
        if self._by_moments and self.cov_type == "observed":
            return "classical, for one variance"
        return _COVARIANCES.get(self.cov_type, self.cov_type)

    def _require_admissible(self) -> None:
        """Moments, unlike a likelihood, can give parameters at which there is no model."""
        if not self._estimate.extras.get("admissible", True):
            raise InputError(
                "This fit's estimate lies outside the admissible interval, so it has no impacts or "
                "predictions. Its summary says more."
            )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, how it was fitted, and a table of estimates with 1 - alpha intervals."""
        interval = self.conf_int(alpha)
        table = pd.DataFrame(
            {"estimate": self.params, "std. error": self.bse, "z": self.tvalues, "p": self.pvalues}
        )
        table[f"{50 * alpha:g}%"], table[f"{100 - 50 * alpha:g}%"] = interval[0], interval[1]
        # Zero is the bound of a variance or a share, where the z test does not hold.
        table.loc[table.index.str.startswith(("sigma2", "var[", "dispersion")), ["z", "p"]] = np.nan
        table.loc[self._spec.shares + ["nu"] * ("nu" in self._spec.places), ["z", "p"]] = np.nan
        facts = [
            *self.model._facts(),
            *self._estimate.facts,
            *axis_facts(self._spec, self._estimate.params),
            *[("Fixed", ", ".join(self._estimate.fixed))] * bool(self._estimate.fixed),
            ("Standard errors", self._covariance_name),
            *self._objective(),
            *self._r_squared.facts,
            *[("Converged", "yes" if self.converged else "NO")] * (not self._by_moments),
        ]
        title = f"{self.model._name}, by {self._method_name}"
        return Summary(title, facts, table, (*self._estimate.warnings, *self._estimate.notes))

    @cached_property
    def _column(self) -> Column:
        return of_fit(self)

    @cached_property
    def _tables(self) -> dict[str, Callable[[], object]]:
        """What some models add to a fit, by name. Each is computed when it is first read."""
        model, spec, found = self.model, self._spec, dict[str, Callable[[], object]]()
        if spec.design.groups:
            found["group_cov"] = lambda: group_covariances(spec, self._estimate.params)
            found["group_effects"] = lambda: model.group_effects(self)
        if any(term.variable == FIELD for term in spec.terms):
            found["field"] = lambda: model.term_effects(self, FIELD)
        return {name: cache(make) for name, make in found.items()}

    def __getattr__(self, name: str) -> Any:
        """`group_cov`, `group_effects`, a count model's `field`, or an algorithm's `history`.

        A fit by moments has `first_stage`, `overidentification` and `admissible`.
        """
        if "_estimate" in self.__dict__ and not name.startswith("_"):
            if name in self._estimate.extras:
                return copy.deepcopy(self._estimate.extras[name])
            if name in self._tables:
                return copy.deepcopy(self._tables[name]())
        raise AttributeError(f"This fit has no attribute {name!r}.")

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_tables"}

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._tables, *self._estimate.extras]

    def impacts(
        self,
        alpha: float = 0.05,
        per_unit: bool = False,
        *,
        horizon: Horizon = "short",
        by: str = "term",
        at: Mapping[str, object] | None = None,
        groups: str | ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The direct, indirect and total effect of each term or variable: see `Model.impacts`."""
        return self.model.impacts(
            self, alpha, per_unit, horizon=horizon, by=by, at=at, groups=groups
        )

    def predict(
        self,
        data: pd.DataFrame | None = None,
        weights: object = None,
        *,
        kind: str | None = None,
        alpha: float = 0.05,
        id: str | None = None,
        **options: object,
    ) -> pd.DataFrame:
        """p(y_i | the other observed units), for fitted or new units: see `Model.predict`."""
        return self.model.predict(self, data, weights, kind=kind, alpha=alpha, id=id, **options)

    def simulate(
        self, draws: int = 1, random_seed: Seed = None, *, shocks: ArrayLike | None = None
    ) -> pd.DataFrame:
        """New responses at these estimates, one column for each draw: see `Model.simulate`."""
        return self.model.simulate(self, draws, random_seed, shocks=shocks)

    def term_effects(self, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """The effects of a term such as "car(area)", or a panel's: see `Model.term_effects`."""
        return self.model.term_effects(self, term, alpha)

    def rate_ratios(
        self, alpha: float = 0.05, *, per: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """exp(beta per), with and without any field: see `Model.rate_ratios`."""
        return self.model.rate_ratios(self, alpha, per=per)

    def relative_risks(
        self, alpha: float = 0.05, *, threshold: float = 1.0, reference: float | None = None
    ) -> pd.DataFrame:
        """Each row's risk, whole and adjusted for covariates: see `Model.relative_risks`."""
        return self.model.relative_risks(self, alpha, threshold=threshold, reference=reference)

    def profile(
        self,
        parameter: str | None = None,
        *,
        values: ArrayLike | None = None,
        points: int | None = None,
        without: bool | str | Sequence[str] = False,
        with_lags: bool = False,
    ) -> pd.DataFrame:
        """The log-likelihood along a parameter, the rest estimated again: see `Model.profile`."""
        return self.model.profile(
            self, parameter, values=values, points=points, without=without, with_lags=with_lags
        )

    def anisotropy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The axis and the strength of smooth directions: see `Model.anisotropy`."""
        return self.model.anisotropy(self, alpha)

    def profile_intervals(
        self, parameters: str | Sequence[str] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Intervals from the profile likelihood: see `Model.profile_intervals`."""
        return self.model.profile_intervals(self, parameters, alpha=alpha)

    def lr_table(self, *, with_lags: bool = False) -> pd.DataFrame:
        """A likelihood-ratio test of each term and each dependence: see `Model.lr_table`."""
        return self.model.lr_table(self, with_lags=with_lags)

    def diagnostics(
        self,
        weights: object = None,
        *,
        alternative: str = "greater",
        simulations: int = 99,
        random_seed: Seed = 0,
    ) -> pd.DataFrame:
        """Moran's I and the other valid tests of the residuals: see `Model.diagnostics`."""
        return self.model.diagnostics(
            self, weights, alternative=alternative, simulations=simulations, random_seed=random_seed
        )

    def correlogram(
        self,
        orders: int = 5,
        *,
        directions: int = 1,
        rotation: float = 0.0,
        coords: object = None,
        geographic: bool | None = None,
        weights: object = None,
        alternative: str = "two-sided",
        simulations: int = 99,
        random_seed: Seed = 0,
    ) -> pd.DataFrame:
        """Moran's I of the residuals at 1, 2, ... links apart: see `Model.correlogram`."""
        return self.model.correlogram(
            self,
            orders,
            directions=directions,
            rotation=rotation,
            coords=coords,
            geographic=geographic,
            weights=weights,
            alternative=alternative,
            simulations=simulations,
            random_seed=random_seed,
        )

    def panel_tests(self) -> pd.DataFrame:
        """Baltagi, Song and Koh's tests, and Hausman's: see `Model.panel_tests`."""
        return self.model.panel_tests()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this fit, with its model and data, to a NetCDF file: see `Model.save`."""
        self.model.save(self, path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
