"""The general model, and all that can be asked of it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from bayespar._analysis import effects, risks
from bayespar._analysis.by_variable import by_variable
from bayespar._analysis.directions import anisotropy, rotation_profile, with_isotropy
from bayespar._analysis.horizons import Horizon, impacts_at
from bayespar._analysis.panel_tests import panel_tests
from bayespar._analysis.predict import predict
from bayespar._analysis.profiles import Profile
from bayespar._analysis.ratios import likelihood_ratios
from bayespar._analysis.residual_tests import Tests
from bayespar._analysis.sensitivity import sensitivity
from bayespar._analysis.uncertainty import Sampled
from bayespar._columns import as_table
from bayespar._design import Design
from bayespar._design.rows import unit_ids
from bayespar._errors import InputError, choose, require_count, warn
from bayespar._estimate.clustered import read_groups
from bayespar._estimate.cov_options import CovOptions, Table
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.fit import YU_DE_JONG_LEE, estimate
from bayespar._estimate.nuts import Seed, Settings
from bayespar._estimate.sample import pymc_model, sample
from bayespar._models import arguments, describe
from bayespar._models.panels import PanelReader, with_effects
from bayespar._models.results import (
    Given,
    Result,
    as_fixed,
    as_vector,
    fixed_in,
    is_posterior,
    require_same_response,
    uncertainty,
)
from bayespar._models.saving import save
from bayespar._models.shocks import GivenShocks
from bayespar._progress import showing
from bayespar._results.assumptions import for_result, refuse_moments
from bayespar._results.fit import Fit, normal_quantile
from bayespar._spec.censoring import read_censored
from bayespar._spec.checks import checked_spec
from bayespar._spec.options import Options
from bayespar._spec.spec import Spec
from bayespar._spec.variables import Priors
from bayespar._weights import Weights


class Model:
    """A y = offset + X beta + sum_j Z_j b_j + e, or with a `family`, y given that sum without e.

    A is I - rho W with `lag`, and `errors` names the dependence of e. The formula gives X and the
    terms: group effects such as `(1 + x | g)`; the fields `bym2(area)`, `icar`, `leroux`, `car`,
    `dcar` and `sar`, where the column `area` holds each row's id in the weights, and which take
    `time=year` and `by=x`; the series `ar1(t)`, `rw1(t)` and `rw2(t)`; and the smooth `s(x)`. The
    other classes are presets of this one.
    """

    __module__ = "bayespar"
    _table: Table | None = None

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: object = None,
        *,
        family: str = "gaussian",
        lag: bool = False,
        errors: str = "iid",
        id: str | None = None,
        scale: str = "row",
        durbin: bool | Sequence[str] = False,
        priors: str | Mapping[str, object] | None = None,
        missing: str = "raise",
        logdet: str = "auto",
        case_weights: str | ArrayLike | None = None,
        trials: str | int | None = None,
        censored: tuple[str | float, str | float] | None = None,
        context: Mapping[str, object] | None = None,
        covariance: Any = "general",
        error_weights: object = None,
        coords: object = None,
        directions: int | str = 2,
        rotation: float = 0.0,
        region: str = "full",
        geographic: bool | None = None,
        time: str | None = None,
        effects: str | None = None,
        absorb: str | Sequence[str] | None = None,
        dynamic: bool = False,
        period_weights: Mapping[object, object] | None = None,
        durbin_weights: object = None,
    ) -> None:
        """Match the rows of `data` to `weights` by id, and evaluate the formula.

        Parameters
        ----------
        formula
            Such as `"log(y) ~ x + C(g) + offset(z) + car(area)"`, in formulaic's language.
        weights
            `Weights`, a matrix, or a libpysal `Graph` or `W`. A lag, spatial errors and `durbin`
            need one row for each of its units. A field takes any number, or none. A dict such as
            `{"near": w1, "trade": w2}` gives a lag or "sar" errors `rho[near]` and `rho[trade]`.
        family
            "gaussian", "poisson", "negative_binomial", "binomial", "bernoulli",
            "zero_inflated_poisson" or "zero_inflated_negative_binomial". With these counts,
            `errors` is a latent field on the log or logit scale, and a unit whose response is
            missing, or whose exposure is zero, keeps its place. "probit", "tobit" (censored below
            at 0) and "student" (Student-t shocks) take a lag and "sar" errors as "gaussian" does.
            A probit or tobit then has them in its latent response, and has `sample` but no `fit`.
        lag
            Whether the response is lagged. The errors are then "iid" or "sar".
        errors
            "iid", "sar", "car", "dcar" or "sma".
        id
            The column that holds the rows' ids. The default is the index.
        scale
            "row", "symmetric", "doubly", "spectral" or "none".
        durbin
            True, or a list of terms, to add their spatial lags.
        priors
            None for weak priors scaled to the data, "diffuse", or a dict of single priors.
        missing
            "raise"; "drop", to leave incomplete units out of the data and the weights; or
            "integrate", to keep a unit whose response is missing in its place.
        logdet
            "auto", "eigen", "sparse" or "stochastic".
        case_weights
            A column or array w: the variance of unit i's own error is sigma2 / w_i.
        trials
            For "binomial", the column of totals, or one number for all units.
        censored
            The least and the greatest count that a missing response can have, such as one that was
            suppressed: two columns, or two numbers. A missing bound is no bound.
        context
            Your own functions and values for the formula, by name, such as `{"f": f, "k": 3}`.
        covariance
            The form of the group effects' covariance, as in `Multilevel`.
        error_weights
            With a lag and "sar" errors, other weights for the errors.
        coords, directions, rotation, region, geographic
            As in `DCAR`. For `dcar(area)`, `coords` is points indexed by the weights' ids, or two
            columns whose means give each area's place.
        time
            The column of periods, which makes this a panel of (`id`, `time`) pairs in any order.
            If some are absent, `missing="drop"` says that those units did not exist then.
        effects
            In a panel: "unit", "time" or "twoway" fixed effects, by Lee and Yu's transformation;
            or random effects of the units, which are independent ("random") or depend on each
            other as the errors do ("kkp"). The default pools the periods.
        absorb
            Columns with a fixed effect for each level: the fit of `+ C(tract)`, unlisted.
        dynamic
            Whether to add y and W y of the period before, as `rho_time` and `rho_space_time`.
        period_weights
            In place of `weights`, a dict of each period's.
        durbin_weights
            Other weights by which `durbin` lags the terms.
        """
        data = as_table(data)
        options = Options(family, trials, priors, logdet, lag, errors, covariance=covariance)
        options = replace(options, directions=directions, rotation=rotation, region=region)
        options = replace(options, censored=read_censored(censored, family))
        given = {"error_weights": error_weights, "coords": coords, "geographic": geographic}
        links = period_weights if weights is None else weights
        arguments.require_consistent(type(self).__name__, formula, options, links, **given)
        options = with_effects(options, effects, absorb, time)
        panel = PanelReader.of(data, id, time, period_weights, dynamic, missing)
        if dynamic and (family != "gaussian" or errors == "sma"):
            raise InputError(
                'dynamic=True is for a Gaussian response, with errors other than "sma".'
            )
        design, options = arguments.read_design(
            *(formula, data, weights, options),
            missing=missing,
            panel=panel,
            context=context,
            id=id,
            scale=scale,
            durbin=durbin,
            durbin_weights=durbin_weights,
            case_weights=case_weights,
        )
        options = arguments.with_places(design, options, data, id, coords, geographic, panel)
        if error_weights is not None:
            others = arguments.matched_error_weights(error_weights, design, data, id, panel)
            options = replace(options, error_weights=others)
        arguments.require_use_of_several(design, options)
        self._estimator = Estimator(checked_spec(design, options))
        # pandas copies on write, so this costs nothing, and later changes do not reach it.
        self._table = Table(data.copy(deep=False), panel.pairs if panel else unit_ids(data, id))

    @classmethod
    def _of(cls, spec: Spec) -> Self:
        """A model of this class, without evaluating a formula."""
        model = object.__new__(cls)
        model._estimator = Estimator(spec)
        return model

    def _with_response(self, y: np.ndarray) -> Self:
        """The same model for other values of the response."""
        return self._of(self._spec.with_response(y))

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value for name, value in self.__dict__.items() if name not in ("pymc", "_table")
        }

    @property
    def _spec(self) -> Spec:
        return self._estimator.spec

    @property
    def _design(self) -> Design:
        return self._spec.design

    @property
    def _name(self) -> str:
        return describe.name(self._spec)

    @property
    def _title(self) -> str:
        return describe.title(self._spec)

    @property
    def _kind(self) -> str:
        """What gives the parameters their meaning, apart from their names."""
        options = self._spec.options
        effects = filter(None, [options.effects, *(f"absorb {name}" for name in options.absorb)])
        return ", ".join((self._title, options.family, self._design.scale, *effects))

    def _facts(self) -> list[tuple[str, str]]:
        return describe.facts(self._spec)

    def __repr__(self) -> str:
        return "\n".join([self._name, *(f"  {label}: {text}" for label, text in self._facts())])

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._design.formula

    @property
    def weights(self) -> Weights | None:
        """The raw weights: in the order of the data's rows, or as given if only fields use them.

        A panel's are those of its units. With `period_weights` they are those of its rows.
        """
        panel = self._design.panel
        weights = (panel and panel.weights) or self._design.weights
        return self._spec.options.unit_weights if weights is None else weights

    @property
    def priors(self) -> Priors:
        """The prior of each parameter. Print it to read them."""
        with self._estimator.working():
            return self._estimator.priors

    @property
    def var_names(self) -> list[str]:
        """A posterior's variables that are parameters, for ArviZ's `var_names=`."""
        return [parameter.name for parameter in self._spec.parameters if parameter.names]

    @cached_property
    def pymc(self) -> pm.Model:
        """The `pm.Model`, whose observed variable is `y`."""
        with self._estimator.working():
            return pymc_model(self._estimator)

    def fit(
        self,
        cov: str = "observed",
        *,
        method: str = "ml",
        fixed: Given | None = None,
        groups: str | ArrayLike | None = None,
        bandwidth: float | None = None,
        neighbours: int | None = None,
        coords: object = None,
        geographic: bool | None = None,
    ) -> Fit:
        """argmax log p(y | parameters), by PyTensor's optimiser on the model's graph.

        `cov` is "observed", for standard errors from the Hessian, "expected", for Fisher's
        information, or "robust" to heteroskedasticity. `method="reml"` integrates the coefficients
        out, and "map" adds the log prior. "least-squares", "durbin-two-step" and "cochrane-orcutt"
        leave out the Jacobian, which is inconsistent. `Multilevel` names further methods. `fixed`
        holds parameters at given values, as in `{"rho": 0.9}`. Warnings are `SpatialWarning`s.

        `cov="cluster"` allows any dependence within `groups`: a column, or a Series by id, and by
        default a panel's units. "driscoll-kraay" allows any within a period, and between periods
        up to `bandwidth` apart. `method="yu-de-jong-lee"` corrects a dynamic panel's direct fit.

        `method="gmm"` is two-stage least squares for a lag and for `[x ~ z]`, and moments for
        spatial errors. It has no likelihood. Without spatial errors it takes, as `OLS` does,
        `cov="HC0"` to "HC3", and "hac" for any dependence between places at `coords` that are
        within `bandwidth`, or among the nearest `neighbours`. If `geographic`, that is kilometres.
        """
        options = CovOptions(cov, groups, bandwidth, neighbours, coords, geographic, self._table)
        with self._estimator.working():
            known = as_fixed(self._spec, fixed)
            found = estimate(self._estimator, method, options, known)
        for warning in found.warnings:
            warn(warning)
        return Fit(self, found, method, "expected" if method == YU_DE_JONG_LEE else cov)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        random_seed: Seed = None,
        progressbar: bool = True,
        method: str = "nuts",
        *,
        tune: int | None = None,
        target_accept: float | None = None,
    ) -> xr.DataTree:
        """Draws from p(parameters | y), as an ArviZ DataTree.

        Its `log_likelihood` and `posterior_predictive` are of each unit given all the others, so
        `arviz.loo` and its kin are leave-one-out. Divergences, R-hat above 1.01 and a small
        effective sample size are raised as `SpatialWarning`. `tune` and `target_accept` go to NUTS.
        `method="exact"` gives independent draws by numerical integration, for up to two spatial
        parameters. For a model with effects or counts, `method="laplace"` gives them by a nested
        approximation, which measures its own error and warns where that is large. Both put
        `log_marginal_likelihood` among the posterior's attributes.
        """
        settings = Settings(draws, chains, random_seed, progressbar, tune, target_accept)
        with self._estimator.working(), showing(progressbar):
            posterior = sample(self._estimator, method, settings)
        lines = "\n".join(f"{label}: {text}" for label, text in self._facts())
        posterior["posterior"].attrs |= {
            "model": self._title,
            "kind": self._kind,
            "description": lines,
        }
        return posterior

    def simulate(
        self,
        params: Result | Given,
        draws: int = 1,
        random_seed: Seed = None,
        *,
        shocks: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """New responses y ~ p(y | params): one row for each unit, one column for each draw.

        `params` is a fit, or a dict or Series with a value for every parameter, and all draws then
        share one factorisation. Given a posterior, each response takes one of its draws at random,
        at the cost of a factorisation each. The response in the data is not used, except for
        fixed effects and a dynamic panel's first period.

        `shocks` replaces the standard normal (or t) variates behind the errors, which the model
        still scales and filters. Each column is a draw. A Series or DataFrame is matched by id,
        and an array is in the order of the rows. Random effects are still drawn. Counts and
        logits have no such errors.
        """
        require_count("draws", draws, 1)
        rng, spec = Settings(random_seed=random_seed).generator(), self._spec
        if shocks is not None:
            given = GivenShocks(spec, shocks, draws)
            if not is_posterior(params):
                return given.responses(as_vector(spec, params), rng)
            return given.responses(rng.choice(uncertainty(self, params).points, given.count), rng)
        if is_posterior(params):
            points = rng.choice(uncertainty(self, params).points, int(draws))
            values = np.vstack([spec.simulate(point, rng, 1) for point in points])
        else:
            values = spec.simulate(as_vector(spec, params), rng, int(draws))
        return pd.DataFrame(values.T, index=self._design.ids).rename_axis(columns="draw")

    def predict(
        self,
        result: Result | Given,
        data: pd.DataFrame | None = None,
        weights: object = None,
        *,
        kind: str | None = None,
        alpha: float = 0.05,
        id: str | None = None,
        **options: object,
    ) -> pd.DataFrame:
        """p(y_i | the other observed units): a table by id of `mean`, `sd`, `lower` and `upper`.

        The intervals miss with probability `alpha`, and include the uncertainty of the
        parameters. For fitted units, `.attrs["mspe"]` is the mean squared error of prediction.

        Parameters
        ----------
        result
            A fit, a posterior, or a dict of parameters, which are then taken as known.
        data
            New units, fitted units with changed terms, or a panel's later periods.
            The default is the fitted units.
        weights
            For new units: the links of the old and the new units together, matched by id. Terms
            need none: a new row takes the effects of its area, period or group. In `Multilevel`,
            new units may do without links, or take them from the model's `coords` or `order`.
        kind
            "conditional", the default, is the best predictor above. "fitted" is the fit's
            `fittedvalues`, and "marginal" is y with no response observed. "mean" is E[y],
            "trend" is offset + X beta, and "change" is E[y] under `data` less E[y] as fitted;
            the intervals of these three leave out the noise. A model with terms has "group", for
            X beta + Z b without the noise, in place of "marginal". Probit, tobit and Student's
            models have "mean", their default, "trend" and "change".
        id
            The column of `data` that holds the ids. The default is the model's own, or the index.
        options
            `error_weights`, `durbin_weights`, `coords` and `case_weights` for new units, where the
            model has them.
            A count family takes `threshold` and `random_seed`, and adds each unit's `rate`.
        """
        normal_quantile(alpha)
        options |= {} if weights is None else {"weights": weights}
        with self._estimator.working():
            known = lambda small_sample: uncertainty(self, result, small_sample)  # noqa: E731
            return predict(self._estimator, known, data, id, kind, alpha, options)

    def impacts(
        self,
        result: Result | Given,
        alpha: float = 0.05,
        per_unit: bool = False,
        *,
        horizon: Horizon = "short",
        by: str = "term",
        at: Mapping[str, object] | None = None,
        groups: str | ArrayLike | None = None,
    ) -> pd.DataFrame:
        """S = (I - rho W)^-1 (beta I + gamma W): the derivatives of E[y] in each term.

        `direct` is the mean of the diagonal of S, `total` its mean row sum, and `indirect` their
        difference. Each has columns such as `total_sd`, `total_lower` and `total_upper`, for an
        interval that misses with probability `alpha`. `result` is a fit, a posterior, or a dict
        of parameters. With `per_unit` the rows are (term, unit), and `emitted` is what a change
        at that unit does to all the others. With a count family, these are on the link's scale.
        Each row holds the other terms fixed, and a heading says so if some share a variable.

        `by="variable"` follows each of the data's columns through all the terms that read it, to
        the response's scale. A number has its average derivative, and a factor a contrast of each
        level with the reference. Columns such as `total_z` and `total_p` are added. `at` first
        gives every unit some values, as in `{"age": [20, 40]}`. `groups`, a column
        or a Series by id, averages within each group.

        In a dynamic panel, `horizon` is "short", for the period of a change; a number of periods
        after a change that lasts; "long", for their limit; or a list, for a table by horizon.
        """
        normal_quantile(alpha)
        choose("by", by, ("term", "variable"))
        if by == "term" and not (at is None and groups is None):
            raise InputError('at= and groups= are for by="variable". Add that.')
        if by == "variable" and per_unit:
            raise InputError(
                'per_unit=True is for by="term". Use groups=, or predict(kind="change").'
            )
        with self._estimator.working():
            known = uncertainty(self, result)
            options = CovOptions(groups=groups, table=self._table)
            rows = None if groups is None else read_groups(self._spec, options)
            own = partial(by_variable, self._estimator, known, alpha, at=at, groups=rows)
            return impacts_at(
                self._spec, known, alpha, bool(per_unit), horizon, own if by == "variable" else None
            )

    def group_effects(self, result: Result | Given, alpha: float = 0.05) -> pd.DataFrame:
        """p(b | y): a table of `mean`, `sd`, `lower` and `upper` by grouping, group and effect.

        For a fit or a posterior it includes the uncertainty of the parameters; a fit of counts
        includes only that of the coefficients. A dict or Series, such as `fit.params`, is taken
        as known. With a count family, the effects are on the link's scale.
        """
        normal_quantile(alpha)
        with self._estimator.working():
            return effects.group_effects(self._estimator, uncertainty(self, result), alpha)

    def term_effects(self, result: Result | Given, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """p(b | y) for a term such as "car(area)": `mean`, `sd`, `lower` and `upper` by unit.

        Units without rows are there too. A field in time is by unit and period, and "s(x)" is its
        curve at 101 values of x. The name of a panel's unit or period, or of a column in `absorb`,
        gives its effects; those of a second column are measured from its first level.
        The rest is as in `group_effects`.
        """
        normal_quantile(alpha)
        with self._estimator.working():
            return effects.term_effects(self._estimator, uncertainty(self, result), term, alpha)

    def rate_ratios(
        self, result: Result | Given, alpha: float = 0.05, *, per: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """exp(beta per): each term's `ratio` of rates, or for a logit of odds, with an interval.

        It is the estimate, or the posterior median. `per` gives a term another step than 1, as in
        `{"pm10": 10}`. A field can absorb a covariate that varies smoothly, so `without_field` and
        its interval come from the same model without its fields, by maximum likelihood.
        """
        normal_quantile(alpha)
        with self._estimator.working():
            return risks.rate_ratios(self._spec, uncertainty(self, result), alpha, per)

    def relative_risks(
        self,
        result: Result | Given,
        alpha: float = 0.05,
        *,
        threshold: float = 1.0,
        reference: float | None = None,
    ) -> pd.DataFrame:
        """risk = rate / reference, and adjusted = exp(b - mean(b)): a table by row.

        `reference` is by default the overall observed rate. Pass 1 where the exposure is the cases
        expected at an outside standard. b is all that the terms add apart from covariates, so
        `adjusted` is the risk that those leave unexplained; on a logit link it is a ratio of odds.
        Each is a mean, with columns such as `risk_sd`, `risk_lower` and `risk_upper`, and
        `risk_exceedance` for the probability that it is above `threshold`.
        """
        normal_quantile(alpha)
        with self._estimator.working():
            known = uncertainty(self, result)
            return risks.relative_risks(self._estimator, known, alpha, threshold, reference)

    def anisotropy(self, result: Result | Given, alpha: float = 0.05) -> pd.DataFrame:
        """delta(a) = delta[mean] + strength cos 2(a - angle), under `directions="smooth"`.

        The rows are `angle`, the axis of strongest dependence in degrees anticlockwise from east,
        and `strength`. Each has `mean`, `sd`, `lower` and `upper`. The angle's interval may pass
        0 or 180. A fit's table has the likelihood-ratio test of isotropy as its heading, and rules
        out no angle unless that rejects. A posterior's strength is positive in every draw, so its
        interval is no such test.
        """
        normal_quantile(alpha)
        with self._estimator.working():
            table = anisotropy(self._spec, uncertainty(self, result), alpha)
            if not isinstance(result, Fit) or fixed_in(self._spec, result) or self._spec.adjusted:
                return table
            require_same_response(self, result)
            return for_result(with_isotropy(table, self._estimator, alpha), result)

    def _profile(self, fit: Result) -> Profile:
        refuse_moments(fit, "Profiles")
        require_same_response(self, fit)
        return Profile(self._estimator.restarted(), fixed_in(self._spec, fit))

    def profile(
        self,
        fit: Result,
        parameter: str | None = None,
        *,
        values: ArrayLike | None = None,
        points: int | None = None,
        without: bool | str | Sequence[str] = False,
        with_lags: bool = False,
    ) -> pd.DataFrame:
        """llf(rho) = max log p(y | rho, the rest), by maximum likelihood however `fit` was found.

        The columns are the spatial parameters, `llf`, its slope `score`, whose root is Tonmoy's
        equation, and for a lattice model Hepple's `penalty` K = |I - rho W|^(-2/n). The rows are
        `values`, or `points` values within five standard errors. With two spatial parameters they
        are the admissible points of a grid, unless `parameter` names one to follow. That may be a
        coefficient or a term's variance too.

        `without` names terms, or is True for all. Each adds a column such as `without x`: the llf
        of the model that lacks that term, or `with_lags` its Durbin lag too. The default rows then
        span every submodel's profile, and include each one's maximum.

        For a DCAR's sectors, `parameter="rotation"` fits again at each angle, and adds the
        likelihood-ratio `statistic` and `pvalue` of equal deltas there.
        """
        if points is not None:
            require_count("points", points, 3)
        with self._estimator.working():
            if parameter == "rotation" and parameter not in self._spec.names:
                if self._profile(fit).fixed or without:
                    raise InputError("The profile over rotation takes no fixed= and no without=.")
                return for_result(rotation_profile(self._spec, values, points), fit)
            return self._profile(fit).table(parameter, values, points, without, with_lags)

    def profile_intervals(
        self, fit: Result, parameters: str | Sequence[str] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """{value : 2 (llf - profile(value)) < chi2(1 - alpha)}: `estimate`, `lower` and `upper`.

        `parameters` may name coefficients and terms' variances too; the default is the spatial
        parameters. Unlike `conf_int`, these intervals stay inside the admissible region.
        """
        with self._estimator.working():
            table = self._profile(fit).intervals(parameters, normal_quantile(alpha))
        return for_result(table, fit, "Profile intervals")

    def lr_table(self, fit: Result, *, with_lags: bool = False) -> pd.DataFrame:
        """2 (llf - restricted llf) for each term and each simpler dependence, with all refitted.

        A row named for a term or a spatial parameter sets it to zero; `with_lags` drops each term
        together with its Durbin lag. "common factor", "equal deltas" and "isotropy" appear where
        they apply. The columns are `statistic`, `df`, `pvalue`, the restricted `llf` and spatial
        parameters, and the statistic's numerical `error`. The tests are by maximum likelihood and
        assume equal variances, however `fit` was found, and the table says so where that matters.
        """
        refuse_moments(fit, "Likelihood ratios")
        require_same_response(self, fit)
        with self._estimator.working():
            table = likelihood_ratios(self._estimator, fixed_in(self._spec, fit), bool(with_lags))
        return for_result(table, fit, "Likelihood ratios")

    def _tests(self, result: Result, *settings: Any) -> Tests:
        refuse_moments(result, "These tests of the residuals")
        require_same_response(self, result)
        if fixed_in(self._spec, result):
            warn("These tests hold at the maximum over all parameters, so fixed= was set aside.")
        return Tests(self._estimator, *settings)

    def diagnostics(
        self,
        result: Result,
        weights: object = None,
        *,
        alternative: str = "greater",
        simulations: int = 99,
        random_seed: Seed = 0,
    ) -> pd.DataFrame:
        """Moran's I = (n / S0) e'We / e'e, and the other residual tests valid for this model.

        The columns are `statistic`, `df`, `z`, `pvalue`, `exact`, which says whether the p-value
        holds in small samples, and each test's `alternative`. `OLS` has Hepple's s and every
        Lagrange multiplier test, for Durbin terms too; the chi-squared tests are always two-sided.
        `alternative` is the side of I and s: "greater", "less" or "two-sided". `weights` replaces
        the model's own in the tests. Models with terms, counts or missing responses have Moran's I
        alone, ranked among `simulations` responses that are drawn from the model and fitted again.
        """
        with self._estimator.working():
            tests = self._tests(result, weights, alternative, simulations, random_seed)
            return for_result(tests.diagnostics(), result)

    def correlogram(
        self,
        result: Result,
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
        """Moran's I of the residuals between units that are 1, 2, ..., `orders` links apart.

        The columns are `order`, `direction`, `links`, `moran`, its `expected` value and `sd`
        under the fitted model, `z`, `pvalue`, `exact` and `alternative`. With `directions` above 1
        the pairs are split into sectors as in `DCAR`, by `coords` (points, or two columns that the
        formula uses), else by the model's own places. The rest is as in `diagnostics`.
        """
        with self._estimator.working():
            tests = self._tests(result, weights, alternative, simulations, random_seed)
            return for_result(
                tests.correlogram(orders, directions, rotation, coords, geographic), result
            )

    def panel_tests(self) -> pd.DataFrame:
        """Tests of which effects a panel needs: `statistic`, `df`, `pvalue` and each one's `null`.

        The first are Baltagi, Song and Koh's signed scores for random unit effects and for spatial
        errors, in the regression on this model's terms with no lag. The last is `hausman`, of this
        model under fixed and under random unit effects. Any other effects stay in all of them.
        """
        with self._estimator.working():
            return panel_tests(self._spec)

    def sensitivity(self, posterior: xr.DataTree) -> pd.DataFrame:
        """How far each parameter moves as p(parameters) or p(y | parameters) is raised to a power.

        It is `arviz.psense_summary` on the joint likelihood. Called directly, that sums densities
        which are each given the other units, so only its `prior` column is right.
        """
        require_same_response(self, posterior)
        if not isinstance(known := uncertainty(self, posterior), Sampled):
            raise InputError("Sensitivity is of a posterior. Pass what sample() returned.")
        with self._estimator.working():
            return sensitivity(self._estimator, posterior, known)

    def save(self, result: Result, path: str | os.PathLike[str]) -> None:
        """Write a fit or a posterior, with this model and its data, to a NetCDF file.

        `bayespar.load` reads it back, and `arviz.from_netcdf` opens a posterior directly. A file
        at `path` is replaced, but only once the new one is complete.
        """
        save(self, result, path)
