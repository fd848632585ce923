"""Posterior probabilities of models, and so of weights."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayespar._errors import InputError, examples, warn
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.exact import improper, integrate
from bayespar._estimate.nested_laplace import approximate
from bayespar._likelihood import ReducedLikelihood
from bayespar._models.model import Model
from bayespar._progress import progress


def _same(a: pd.Series, b: pd.Series) -> bool:
    close = {"rtol": 1e-12, "atol": 1e-9 * a.std(), "equal_nan": True}
    return len(a) == len(b) and np.allclose(b.reindex(a.index), a, **close)


def _by_id(estimator: Estimator, values: np.ndarray) -> pd.Series:
    return pd.Series(values, estimator.spec.design.labels.astype(str)).iloc[estimator.spec.seen]


def _unnormalised(estimator: Estimator) -> dict[str, pd.Series | None]:
    """Each parameter with an improper prior, and its column if it is a coefficient."""
    columns = dict(zip(estimator.spec.design.names, estimator.spec.design.x.T, strict=True))
    return {
        "sigma2" if name == "sigma" and name not in columns else name: _by_id(
            estimator, columns[name]
        )
        if name in columns
        else None
        for name in improper(estimator.spec, estimator.priors)
    }


def _flat_effects(estimator: Estimator) -> set[tuple[str, str]]:
    absorbed = estimator.spec.absorbed
    return {(own.name, own.removal) for own in absorbed.classes} if absorbed else set()


def _require_comparable(estimators: Mapping[str, Estimator]) -> None:
    (first, one), *others = estimators.items()
    ours = _unnormalised(one)
    for label, other in others:
        if not _same(_by_id(one, one.spec.design.y), _by_id(other, other.spec.design.y)):
            raise InputError(
                f"The models {first!r} and {label!r} are of different responses or units, so they "
                "cannot be compared. Build both for the same response on the same units."
            )
        if (one.spec.family is None) != (other.spec.family is None):
            raise InputError(
                f"Of {first!r} and {label!r}, one has a density and one a probability, so they "
                "cannot be compared. Give both a family for counts, or neither."
            )
        if _flat_effects(one) != _flat_effects(other):
            raise InputError(
                f"The Bayes factor of {first!r} and {label!r} is arbitrary: their fixed effects "
                "differ, or have flat priors on different scales. Give both the same effects=, or "
                "use random effects."
            )
        theirs = _unnormalised(other)
        if unshared := [
            name
            for name in ours | theirs
            if (name in ours) != (name in theirs)
            or (ours[name] is not None and not _same(ours[name], theirs[name]))
        ]:
            raise InputError(
                f"The Bayes factor of {first!r} and {label!r} is arbitrary: the improper prior on "
                f"{examples(unshared)} is not common to both, so its constant does not cancel. "
                "Use the default priors, or give those parameters proper ones."
            )


def _marginal_likelihood(estimator: Estimator) -> tuple[np.ndarray, list[str]]:
    """Its logarithm with that one's error, and any warnings."""
    if isinstance(estimator.likelihood, ReducedLikelihood):
        integral, _, warnings = integrate(estimator.likelihood, estimator.priors)
        return np.array([integral.log_value, integral.error]), warnings
    *_, warnings, found = approximate(estimator, 1000, np.random.default_rng(0))
    return np.array([found["log_marginal_likelihood"], found["integration_error"]]), warnings


def model_probabilities(
    models: Mapping[str, Model], prior: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """p(model | y), proportional to p(model) p(y | model), with the most probable first.

    `models` maps names to models of one response. Each is integrated as by
    `sample(method="exact")`, or by "laplace" if it has effects or counts. `prior` maps the same
    names to weights, which are equal by default. The columns are `probability`, `prior`,
    `log_marginal_likelihood` and its numerical `error`. Improper priors are allowed only where
    every model has the same ones on the same columns.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError('Give a dict of models by name, such as {"lag": lag, "error": error}.')
    estimators = {}
    for label, model in models.items():
        if not isinstance(model, Model):
            raise InputError(f"{label!r} is not a model. Pass models, not their results.")
        if model._spec.shocks is not None:
            raise InputError(
                f'{label!r} has family="{model._spec.options.family}", whose marginal likelihood '
                "is not computed. Compare posteriors by leave-one-out, with bayespar.compare."
            )
        if model._spec.adjusted:
            raise InputError(
                f"{label!r} has an adjusted likelihood, which gives no probability to the data. "
                "Compare forecasts instead."
            )
        estimators[label] = model._estimator.restarted().integrated()
    given = dict.fromkeys(models, 1.0) if prior is None else prior
    known = isinstance(given, Mapping | pd.Series) and set(given.keys()) == set(models)
    odds = np.array(pd.to_numeric([given[n] for n in models] if known else [0], "coerce"), float)
    if not (np.isfinite(odds) & (odds > 0)).all():
        raise InputError(f"prior must give a positive number for each of {examples(models)}.")
    _require_comparable(estimators)
    rows = []
    with progress("Marginal likelihoods", len(estimators)) as advance:
        for label, estimator in estimators.items():
            with estimator.working():
                row, warnings = _marginal_likelihood(estimator)
            for warning in warnings:
                warn(f"{label!r}: {warning}")
            rows.append(row)
            advance()
    logs, errors = np.transpose(rows)
    columns = {"probability": softmax(logs + np.log(odds)), "prior": odds / odds.sum()}
    table = pd.DataFrame(columns | {"log_marginal_likelihood": logs, "error": errors}, list(models))
    return table.iloc[np.argsort(-logs - np.log(odds), kind="stable")]
