"""Monte Carlo studies of the estimators."""

import os
import secrets
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd

from bayespar._errors import InputError, choose, examples, warn
from bayespar._estimate.fit import check_method
from bayespar._estimate.nuts import Settings
from bayespar._estimate.requirements import available
from bayespar._models.model import Model
from bayespar._models.results import as_fixed, as_vector
from bayespar._parallel import each_result, run_tasks
from bayespar._progress import progress
from bayespar._study.checkpoint import Checkpoint
from bayespar._study.replication import Candidate, Outcome, Plan, replicate
from bayespar._study.results import StudyResult
from bayespar._weights.lattices import check_count


def _candidate(label: Any, given: Any, generator: Model) -> Candidate:
    model, options = given if isinstance(given, tuple) and len(given) == 2 else (given, {})
    if not (isinstance(label, str) and isinstance(model, Model) and isinstance(options, Mapping)):
        raise InputError(
            f"models[{label!r}] is not a model under a name. Write {{'car': model}}, or "
            "{'car': (model, {'cov': 'expected'})} to pass arguments to fit()."
        )
    allowed = {"method": available(model._spec, "fit"), "cov": available(model._spec, "cov")}
    options = dict(options)
    fixed = as_fixed(model._spec, options.pop("fixed", None))
    for name, value in options.items():
        choose("An argument of fit", name, [*allowed, "fixed"])
        choose(name, value, allowed[name])
    if fixed:
        check_method(
            model._spec, options.get("method", "ml"), options.get("cov", "observed"), fixed
        )
        # Plain numbers by name, however they were given, since a checkpoint hashes them.
        options["fixed"] = {model._spec.names[j]: value for j, value in fixed.items()}
    ours, theirs = generator._design, model._design
    rows = ours.ids.get_indexer(theirs.ids)
    if len(odd := theirs.ids[rows < 0].append(ours.ids[~ours.ids.isin(theirs.ids)])):
        raise InputError(
            f"{label!r} and the generating model have different units (id "
            f"{examples(odd, len(odd))}). Build both from the same rows."
        )
    if theirs.response.strip("`") != ours.response.strip("`"):
        raise InputError(
            f"{label!r} explains {theirs.response}, but the generating model draws "
            f"{ours.response}. Give both formulas the same left side."
        )
    return Candidate(model, options, rows)


def _seed(given: Any) -> int:
    rng = Settings(random_seed=given).generator()
    if given is None:
        return secrets.randbits(53)
    return int(given if isinstance(given, Integral) else rng.integers(2**53))


class Study:
    """y_r ~ p(y | params) for r = 0, ..., replications - 1, and each model's fit to each y_r.

    Parameters
    ----------
    generator
        The model that draws the responses. Those in the data are not used, so zeros will do.
    params
        A fit, or a dict or Series with a value for each of the generator's parameters.
    models
        The models to fit, by name; by default the generator. A pair such as
        `(model, {"method": "reml", "fixed": {"rho": 0.5}})` passes arguments to `fit`.
    random_seed
        Replication r depends on this and r alone. Without one, a seed is drawn, or taken from
        the checkpoint that a run resumes.
    """

    __module__ = "bayespar"

    def __init__(
        self,
        generator: Model,
        params: Any,
        models: Mapping[str, Any] | None = None,
        replications: int = 500,
        *,
        random_seed: Any = None,
    ) -> None:
        if not isinstance(generator, Model):
            raise InputError(
                f"The generator must be a model, such as CAR(...), not {type(generator).__name__}. "
                "To draw from a fit, use Study(fit.model, fit)."
            )
        models = {type(generator).__name__: generator} if models is None else models
        if not isinstance(models, Mapping) or not models:
            raise InputError('models must be a dict of models by name, such as {"car": model}.')
        candidates = {label: _candidate(label, given, generator) for label, given in models.items()}
        self._replications = check_count("replications", replications)
        self._seeded = random_seed is not None
        self._plan = Plan(
            generator, as_vector(generator._spec, params), candidates, _seed(random_seed)
        )
        # Parameters outside the model's region are refused now, not counted as failures.
        self.response(0)

    @property
    def random_seed(self) -> int:
        """The seed that gives this study again."""
        return self._plan.seed

    def response(self, replication: int) -> pd.Series:
        """y_r by id, for looking into one replication."""
        if not isinstance(replication, Integral) or not 0 <= replication < self._replications:
            raise InputError(
                f"replication={replication!r} must be a whole number from 0 to "
                f"{self._replications - 1}."
            )
        design = self._plan.generator._design
        # As a task, it waits its turn if another thread is using the same model.
        (y,) = run_tasks(Plan.response, self._plan, [int(replication)], progressbar=False)
        return pd.Series(y, design.ids, name=design.response)

    def run(
        self,
        executor: Any = None,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        progressbar: bool = True,
    ) -> StudyResult:
        """Run the replications here, or on a `concurrent.futures` executor or a Dask client.

        Each finished replication is added to the file `checkpoint`, and those that it already
        holds are not run again. Fits that fail are counted, and raise one `SpatialWarning`.
        """
        finished: dict[int, list[Outcome]] = {}
        with ExitStack() as stack:
            append = None
            if checkpoint is not None:
                file = Checkpoint(checkpoint)
                plan = self._plan
                if not self._seeded and file.seed is not None:
                    plan = replace(plan, seed=file.seed)
                finished, self._plan = file.resume(plan), plan
                append = stack.enter_context(file.appending())
            left = [r for r in range(self._replications) if r not in finished]
            resumed = self._replications - len(left)
            label = f"Replications after the {resumed:,} resumed" if resumed else "Replications"
            advance = stack.enter_context(progress(label, len(left), progressbar))
            results = each_result(replicate, self._plan, left, executor=executor)
            for place, outcomes in stack.enter_context(closing(results)):
                finished[left[place]] = outcomes
                if append:
                    append(left[place], outcomes)
                advance()
        result = StudyResult(self._plan, [finished[r] for r in range(self._replications)])
        if failures := result._failure_notes():
            warn(f"Some fits failed, so the figures rest on the others. {' '.join(failures[:3])}")
        return result

    def __repr__(self) -> str:
        return (
            f"Study of {self._replications:,} replications from {self._plan.generator._name}, "
            f"fitting {examples(self._plan.candidates)} (random_seed={self.random_seed})"
        )
