"""The result of `model.fit()`."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespar._errors import InputError
from bayespar._inference.engine import Estimate
from bayespar._results.summary import Summary

_METHODS = {
    "ml": "maximum likelihood",
    "map": "posterior mode",
    "least-squares": "least squares without the Jacobian (inconsistent)",
}
_COVARIANCES = {
    "observed": "observed information (Hessian)",
    "expected": "expected information",
    "robust": "robust to heteroskedasticity",
}


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval that misses with probability alpha."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha={alpha!r} must lie between 0 and 1. Use 0.05 for a 95% interval.")
    return float(ndtri(1 - alpha / 2))


class Fit:
    """Estimates and their uncertainty, under statsmodels' names.

    `model` is the model that was fitted, and `method` and `cov_type` say how.
    """

    __module__ = "bayespar"

    def __init__(self, model: Any, estimate: Estimate, method: str, cov_type: str) -> None:
        self.model, self.method, self.cov_type = model, method, cov_type
        self._estimate, self._engine = estimate, model._engine

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._engine.names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then the spatial parameters, then the variance."""
        return self._series(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. One that would not be valid, as on a bound, is NaN."""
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
        names = self._engine.names
        return pd.DataFrame(self._estimate.cov, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate -+ z(1 - alpha / 2) standard errors, in columns 0 and 1 as in statsmodels."""
        half = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, with all its constants."""
        return float(self._estimate.llf)

    @property
    def nobs(self) -> int:
        """The number of units with a response."""
        return int((~np.isnan(self._engine.design.y)).sum())

    @property
    def aic(self) -> float:
        """-2 llf + 2 p, where p counts every parameter, the variance too."""
        return -2 * self.llf + 2 * self._engine.degrees_of_freedom

    @property
    def bic(self) -> float:
        """-2 llf + p log n."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._engine.degrees_of_freedom

    @property
    def converged(self) -> bool:
        """Whether the gradient vanishes and the Hessian is negative definite, bounds aside."""
        return bool(self._estimate.converged)

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self._engine.residuals(self._estimate.params)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`: what neither the terms nor the neighbours explain."""
        return pd.Series(self._residuals, self._engine.design.ids, name="resid", copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The trend plus what the neighbours add to it, such as X beta + rho W y."""
        return (self._engine.design.y - self.resid).rename("fitted")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, how it was fitted, and a table of estimates with 1 - alpha intervals."""
        interval = self.conf_int(alpha)
        table = pd.DataFrame(
            {"estimate": self.params, "std. error": self.bse, "z": self.tvalues, "p": self.pvalues}
        )
        table[f"{50 * alpha:g}%"], table[f"{100 - 50 * alpha:g}%"] = interval[0], interval[1]
        # Zero is the bound of a variance, where the z test does not hold.
        table.loc[table.index.str.startswith(("sigma2", "var[", "dispersion")), ["z", "p"]] = np.nan
        facts = [
            *self.model._facts(),
            *self._estimate.facts,
            ("Standard errors", _COVARIANCES.get(self.cov_type, self.cov_type)),
            ("Log-likelihood", f"{self.llf:.3f}, AIC {self.aic:.3f}, BIC {self.bic:.3f}"),
            ("Converged", "yes" if self.converged else "NO"),
        ]
        title = f"{self.model._title}, by {_METHODS.get(self.method, self.method)}"
        return Summary(title, facts, table, (*self._estimate.doubts, *self._estimate.notes))

    def impacts(self, **options: Any) -> pd.DataFrame:
        """Short for `model.impacts(fit)`."""
        return self.model.impacts(self, **options)

    def predict(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Short for `model.predict(fit)`."""
        return self.model.predict(self, *arguments, **options)

    def save(self, path: Any, **options: Any) -> None:
        """Short for `model.save(fit, path)`."""
        self.model.save(self, path, **options)

    def __getattr__(self, name: str) -> Any:
        """What one family of models adds, such as `group_cov`."""
        extras = self.__dict__["_estimate"].extras if "_estimate" in self.__dict__ else {}
        if name not in extras:
            raise AttributeError(f"This fit has no attribute {name!r}.")
        return copy.deepcopy(extras[name])

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._estimate.extras]

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
