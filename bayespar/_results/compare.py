"""Compare models of one response, by likelihood or by leave-one-out."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc

from bayespar._errors import InputError, examples, warn
from bayespar._estimate.posterior import NO_LOO, derived_effects
from bayespar._estimate.requirements import FOILS
from bayespar._precision.base import same
from bayespar._progress import progress
from bayespar._results.assumptions import (
    is_robust,
    mark_not_robust,
    refuse_moments,
    warn_not_robust,
)
from bayespar._results.fit import Fit
from bayespar._spec.families import FAMILIES
from bayespar._spec.nesting import contains

_CHUNK = 5_000_000
"""How many values of the pointwise log-likelihood are held at once."""


def _response(result: Fit | xr.DataTree) -> tuple[str, pd.Series]:
    if isinstance(result, Fit):
        design = result._spec.design
        return design.response, pd.Series(design.y, design.labels.astype(str)).iloc[
            result._spec.seen
        ]
    if "posterior" in result.children and (reason := result["posterior"].attrs.get(NO_LOO)):
        raise InputError(f"Leave-one-out is not valid for this model. {reason}")
    if not {"observed_data", "log_likelihood"} <= set(result.children):
        raise InputError(
            "A posterior lacks its observed data or log-likelihood. Pass what sample() returned."
        )
    observed = next(iter(result["observed_data"].data_vars.values()))
    name = result["posterior"].attrs.get("response", observed.name)
    return name, pd.Series(observed.to_numpy().ravel(), observed.to_series().index.map(str))


def require_one_response(results: Mapping[str, Any]) -> None:
    (first, (name, y)), *others = ((label, _response(result)) for label, result in results.items())
    for label, (other_name, other) in others:
        if len(other) != len(y) or not other.index.isin(y.index).all():
            cause = f"different units ({len(y):,} and {len(other):,})"
        elif not np.allclose(
            other.reindex(y.index), y, rtol=0, atol=1e-9 * y.std(), equal_nan=True
        ):
            cause = f"different responses ({name} and {other_name}, whose values differ)"
        else:
            continue
        raise InputError(
            f"The models {first!r} and {label!r} are of {cause}, so their likelihoods cannot be "
            "compared. Fit both to the same response on the same units."
        )


def _measure(result: Fit | xr.DataTree) -> str | None:
    """What the likelihood is: a "probability" or a "density". None for another's posterior."""
    kind = result.model._kind if isinstance(result, Fit) else result["posterior"].attrs.get("kind")
    if kind is None:
        return None
    return next((FAMILIES[n].measure for n in kind.split(", ") if n in FAMILIES), "density")


def _mark_mixed_measures(
    table: pd.DataFrame, results: Mapping[str, Fit | xr.DataTree]
) -> pd.DataFrame:
    """Add a `likelihood` column, and warn, if densities are ranked beside probabilities."""
    measures = {label: _measure(result) for label, result in results.items()}
    example = {measure: label for label, measure in measures.items()}
    if len(kinds := sorted(filter(None, example))) < 2:
        return table
    warn(
        f"The likelihood of {example[kinds[0]]!r} is a {kinds[0]}, and that of "
        f"{example[kinds[1]]!r} a {kinds[1]}, so their ranking is not valid. A Gaussian "
        "density stands for a count's probability only if its standard deviation is well above 1. "
        "Compare rows with the same `likelihood`, or compare errors of prediction."
    )
    return table.assign(likelihood=[measures[label] for label in table.index])


def _contains(outer: Fit, inner: Fit) -> bool:
    """Whatever the outer fit holds fixed, the inner one must hold at the same value."""
    held = all(
        name in inner._estimate.fixed and inner.params[name] == outer.params[name]
        for name in outer._estimate.fixed
    )
    return held and contains(outer._spec, inner._spec)


def _effects(fit: Fit, *removals: str) -> set[str]:
    """The columns whose effects are absorbed in these ways, or in any."""
    each = fit._spec.absorbed.classes if fit._spec.absorbed else ()
    return {own.name for own in each if not removals or own.removal in removals}


def _require_likelihoods(fits: Mapping[str, Fit]) -> None:
    """Contrasts are other data than the responses, and an adjusted likelihood is none at all."""
    first = next(iter(fits))
    for label, fit in fits.items():
        refuse_moments(fit, f"{label!r} cannot be ranked. AIC and likelihood ratios")
        if fit._spec.adjusted:
            raise InputError(
                f"{label!r} is a dynamic panel with unit effects, whose objective is no likelihood "
                "and has no AIC. Judge its terms by their standard errors, or compare forecasts."
            )
        if _effects(fit, "contrasts") != _effects(fits[first], "contrasts"):
            raise InputError(
                f"{first!r} and {label!r} have different effects=, so their likelihoods are of "
                "different contrasts of the data. Give the effects in absorb=, whose likelihood is "
                "of the data themselves; or compare posteriors, or use panel_tests()."
            )


def _has_same_mean(a: Fit, b: Fit) -> bool:
    """The same columns of X in any order, the same offset, and the same lag."""
    ours, theirs = (fit._spec.design for fit in (a, b))
    rows = theirs.labels.astype(str).get_indexer(ours.labels.astype(str))
    columns = pd.Index(theirs.names).get_indexer(ours.names)
    if len(ours.names) != len(theirs.names) or (columns < 0).any() or _effects(a) != _effects(b):
        return False
    lags = [fit._spec.lag for fit in (a, b)]
    if lags[0] is None or lags[1] is None:
        alike = lags[0] is lags[1]
    else:
        pairs = zip(lags[0].matrices, lags[1].matrices, strict=False)
        alike = lags[0].size == lags[1].size and all(same(a, b[rows][:, rows]) for a, b in pairs)
    both = np.column_stack([theirs.x[:, columns], theirs.offset])[rows]
    return alike and np.allclose(np.column_stack([ours.x, ours.offset]), both, rtol=1e-9, atol=0)


def _require_comparable_reml(fits: Mapping[str, Fit]) -> None:
    """REML is the likelihood of the residuals from one mean, so another mean has other data."""
    first = next((label for label, fit in fits.items() if fit.method == "reml"), None)
    for label, fit in fits.items() if first is not None else ():
        if fit.method != "reml":
            raise InputError(
                f"{first!r} is a REML fit and {label!r} is not, so their likelihoods cannot be "
                "compared. Fit both by the same method."
            )
        if not _has_same_mean(fits[str(first)], fit):
            raise InputError(
                f"{first!r} and {label!r} are REML fits with different means, so their "
                'likelihoods cannot be compared. Fit both with method="ml".'
            )


def _compare_fits(fits: Mapping[str, Fit]) -> pd.DataFrame:
    _require_likelihoods(fits)
    _require_comparable_reml(fits)
    rows: dict[str, dict[str, Any]] = {}
    for label, fit in fits.items():
        if fit.method in ("map", *FOILS) or not fit.converged:
            warn(
                f"{label!r} is not at the maximum of its likelihood, "
                "so its AIC and tests are not valid."
            )
        size = fit._estimated
        rows[label] = {"llf": fit.llf, "parameters": size, "aic": fit.aic, "bic": fit.bic}
        nested = [
            (other._estimated, other.llf, name)
            for name, other in fits.items()
            if other._estimated < size and _contains(fit, other)
        ]
        if nested:
            smaller, llf, name = max(nested, key=lambda found: found[:2])
            ratio = max(2 * (fit.llf - llf), 0.0)
            rows[label] |= {
                "against": name,
                "lr": ratio,
                "lr_df": size - smaller,
                "lr_pvalue": chdtrc(size - smaller, ratio),
            }
    columns = ["llf", "parameters", "aic", "bic", "against", "lr", "lr_df", "lr_pvalue"]
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)
    if any(map(is_robust, fits.values())):
        table = mark_not_robust(table)
        if table["lr"].notna().any():
            warn_not_robust("Likelihood ratios")
    return table.sort_values("aic", kind="stable")


def loo(posterior: xr.DataTree) -> Any:
    """sum_i log p(y_i | y_-i), by Pareto-smoothed importance sampling: `arviz.loo` in chunks.

    It returns ArviZ's result with pointwise values, and never holds draws x units in memory. Units
    for which it is unreliable are named in a `SpatialWarning`.
    """
    if isinstance(posterior, Fit):
        raise InputError("Leave-one-out is of a posterior. Pass what sample() returned.")
    _response(posterior)
    return _named_loo(posterior, "this model")


def _named_loo(posterior: xr.DataTree, label: str) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        score = _chunked_loo(posterior)
    shapes = score.pareto_k.to_series()
    if len(high := shapes[shapes > score.good_k].sort_values(ascending=False)):
        units = examples((f"{unit} ({shape:.2f})" for unit, shape in high.items()), len(high))
        warn(
            f"Leave-one-out for {label} is only rough at units that sway the posterior, whose "
            f"Pareto k is above {score.good_k:.2g}: {units}. Look at those units."
        )
    return score


def _chunked_loo(posterior: xr.DataTree) -> Any:
    import arviz as az

    terms = next(iter(posterior["log_likelihood"].data_vars.values()))
    if terms.size <= _CHUNK or "unit" not in terms.dims:
        return az.loo(posterior, pointwise=True)
    draws = terms.sizes["chain"] * terms.sizes["draw"]
    own = [
        name for name in posterior["posterior"].data_vars if name not in derived_effects(posterior)
    ]
    sizes = az.ess(posterior, method="mean", var_names=own).data_vars.values()
    efficiency = (
        np.concatenate([*sizes], axis=None).mean() / draws if terms.sizes["chain"] > 1 else 1.0
    )
    blocks = np.array_split(np.arange(terms.sizes["unit"]), terms.size // _CHUNK + 1)
    parts = []
    with progress("Leave-one-out", len(blocks)) as advance:
        for block in blocks:
            tree = xr.DataTree.from_dict(
                {"log_likelihood": terms.isel(unit=block).load().to_dataset()}
            )
            parts.append(replace(az.loo(tree, pointwise=True, reff=efficiency), log_weights=None))
            advance()
    each = xr.concat([part.elpd_i for part in parts], "unit")
    return replace(
        parts[0],
        elpd=float(each.sum()),
        se=float(np.sqrt(each.size * each.var(ddof=1))),
        p=sum(part.p for part in parts),
        n_data_points=each.size,
        warning=any(part.warning for part in parts),
        elpd_i=each,
        pareto_k=xr.concat([part.pareto_k for part in parts], "unit"),
    )


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """Rank fits by AIC = -2 llf + 2 p, or posteriors by leave-one-out density, best first.

    For fits the columns are `llf`, `parameters`, `aic` and `bic`. Where a model contains another,
    `lr`, `lr_df` and `lr_pvalue` test it `against` the largest such. For posteriors the table is
    that of `arviz.compare`. All models must be of the same response on the same units. If some
    are Gaussian and some discrete, a `likelihood` column and a warning say which do not compare.
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError(
            'compare takes a dict of results by name, such as {"car": fit, "dcar": other}.'
        )
    if not any(all(isinstance(r, kind) for r in results.values()) for kind in (Fit, xr.DataTree)):
        raise InputError("compare takes all fits, from fit(), or all posteriors, from sample().")
    require_one_response(results)
    fitted = isinstance(next(iter(results.values())), Fit)
    table = _compare_fits(results) if fitted else _compare_posteriors(results)
    return _mark_mixed_measures(table, results)


def _compare_posteriors(posteriors: Mapping[str, xr.DataTree]) -> pd.DataFrame:
    import arviz as az

    scores = {label: _named_loo(posterior, repr(label)) for label, posterior in posteriors.items()}
    first = next(iter(scores.values())).elpd_i
    for label, score in scores.items():
        # ArviZ pairs the units by position.
        if "unit" in first.dims:
            order = (
                score.elpd_i["unit"]
                .to_index()
                .astype(str)
                .get_indexer(first["unit"].to_index().astype(str))
            )
            moved = {
                name: getattr(score, name).isel(unit=order).assign_coords(unit=first["unit"])
                for name in ("elpd_i", "pareto_k")
            }
            scores[label] = replace(score, **moved)
    return az.compare(scores, round_to="none")
