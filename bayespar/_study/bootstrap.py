"""The parametric bootstrap: a study in which the estimates play the truth."""

import os
from typing import Any

import numpy as np
import pandas as pd

from bayespar._errors import InputError, choose, examples, warn
from bayespar._results.fit import Fit, normal_quantile
from bayespar._results.summary import Summary
from bayespar._study.results import StudyResult
from bayespar._study.study import Study
from bayespar._weights.lattices import check_count


class Bootstrap:
    """The spread of estimates t* from responses drawn at the estimates t of `fit`.

    `draws` has a row for each replication, which is NaN if its fit failed, and `study` holds the
    details. The column of a fixed parameter is NaN.
    """

    def __init__(self, fit: Fit, study: StudyResult) -> None:
        self.fit, self.study = fit, study
        rows = study.estimates
        self.draws, self._errors = (
            pd.DataFrame(
                rows[name].mask(rows["failed"]).to_numpy().reshape(-1, len(fit.params)),
                columns=fit.params.index,
            ).rename_axis("replication")
            for name in ("estimate", "se")
        )
        self._fixed = list(fit._estimate.fixed)
        # A value that was given has no sampling distribution, as it has no standard error.
        self.draws[self._fixed] = np.nan

    @property
    def params(self) -> pd.Series:
        """t, the estimates from the data."""
        return self.fit.params

    @property
    def bias(self) -> pd.Series:
        """mean(t*) - t."""
        return self.draws.mean() - self.params

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of t*."""
        return self.draws.std()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of t*."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Intervals from the alpha / 2 and 1 - alpha / 2 quantiles q, in columns 0 and 1.

        "percentile" is q(t*), which stays in the admissible region but repeats any bias. "basic" is
        t - q(t* - t), and "studentized" is t - se q((t* - t) / se*); both correct the bias.
        """
        choose("method", method, ("percentile", "basic", "studentized"))
        normal_quantile(alpha)
        pivots, scale = self.draws - self.params, 1.0 if method == "percentile" else -1.0
        if method == "studentized":
            pivots, scale = pivots / self._errors, -self.fit.bse.to_numpy()
            if lost := int((pivots.count() < self.draws.count()).sum()):
                warn(
                    f"The intervals of {lost} parameters leave out replications with no standard "
                    'error, such as those on a bound. Use method="percentile".'
                )
        if (self.draws.drop(columns=self._fixed).count().min() + 1) * alpha < 2 - 1e-9:
            warn(
                f"There are too few replications for alpha={alpha:g}, so the intervals are too "
                f"short. Use at least {np.ceil(2 / alpha) - 1:.0f}, and better ten times that."
            )
        # The k-th smallest of B values has k / (B + 1) of their distribution below it.
        ends = [
            np.quantile(own.dropna(), [alpha / 2, 1 - alpha / 2], method="weibull")
            if own.count()
            else [np.nan] * 2
            for _, own in pivots.items()
        ]
        limits = self.params.to_numpy() + scale * np.array(ends).T
        return pd.DataFrame(np.sort(limits.T), index=self.params.index)

    def summary(self, alpha: float = 0.05, method: str = "percentile") -> Summary:
        """The estimates with their bootstrap bias, standard errors and intervals."""
        interval = self.conf_int(alpha, method)
        table = pd.DataFrame({"estimate": self.params, "bias": self.bias, "std. error": self.bse})
        table[f"{50 * alpha:g}%"], table[f"{100 - 50 * alpha:g}%"] = interval[0], interval[1]
        count = f"{len(self.draws):,}, of which {self.study.fits['failed'].sum():,} failed"
        facts = [
            *self.fit.model._facts(),
            *[("Method", "restricted maximum likelihood (REML)")] * (self.fit.method == "reml"),
            *[("Fixed", ", ".join(self._fixed))] * bool(self._fixed),
            ("Replications", f"{count} (random_seed={self.study.random_seed})"),
            ("Intervals", method),
        ]
        title = f"{self.fit.model._name}, parametric bootstrap"
        return Summary(title, facts, table, self.study._notes())

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def bootstrap(
    fit: Fit,
    replications: int = 999,
    *,
    random_seed: Any = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> Bootstrap:
    """t*_r = the estimates from y*_r ~ p(y | t), where t are those of `fit`.

    Each response is fitted as the data were. The result has `bias`, `bse`, `cov_params()`,
    `conf_int()`, `summary()` and `draws`. The other arguments are those of `Study` and its `run`.
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"bootstrap takes the result of model.fit(), not {type(fit).__name__}. A posterior "
            "already holds its own uncertainty."
        )
    if not fit.converged:
        raise InputError("The fit did not converge, so it is no basis for drawing. Mend it first.")
    if check_count("replications", replications) < 2:
        raise InputError("One replication has no spread. Use several hundred.")
    fixed = fit.params[list(fit._estimate.fixed)]
    if len(held := fit.params.index[fit.bse.isna()].drop(fixed.index, errors="ignore")):
        warn(f"The bootstrap is not reliable for {examples(held)}, on a bound. Use sample().")
    if fit.cov_type in ("cluster", "hac", "driscoll-kraay"):
        raise InputError(
            f'The bootstrap draws independent innovations, which cov="{fit.cov_type}" does not '
            "assume. Bootstrap a fit without cov=, or keep that fit's own standard errors."
        )
    if fit._spec.design.instruments:
        raise InputError(
            "The bootstrap draws errors that are independent of every term, so none would be "
            "endogenous. Keep the fit's own standard errors."
        )
    options = {"method": fit.method, "cov": fit.cov_type, "fixed": fixed}
    models = {type(fit.model).__name__: (fit.model, options)}
    study = Study(fit.model, fit, models, replications, random_seed=random_seed)
    return Bootstrap(fit, study.run(executor, checkpoint=checkpoint, progressbar=progressbar))
