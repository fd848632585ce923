"""The tables of a finished study."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from bayespar._estimate.requirements import FOILS
from bayespar._results.fit import normal_quantile
from bayespar._study.replication import Outcome, Plan

_NOT_MAXIMA = ("map", *FOILS, "reml")
"""Methods whose log-likelihood is not the maximum that AIC and BIC need to rank any two models."""
_TIE = 1e-7
_SHOWN = 8


class StudyResult:
    """Every fit of a study, and what they say about each estimator.

    `estimates` has a row for each replication, model and parameter, and `fits` one for each
    replication and model. A fit that raised an error or did not converge has `failed` set.
    """

    def __init__(self, plan: Plan, finished: Sequence[Sequence[Outcome]]) -> None:
        generator = plan.generator
        self.random_seed, self._count, self._title = plan.seed, len(finished), generator._name
        self._truth = pd.Series(plan.params, generator._spec.names)
        self._rivals = [
            label
            for label, candidate in plan.candidates.items()
            if candidate.options.get("method") not in _NOT_MAXIMA
        ]
        names = {label: c.model._spec.names for label, c in plan.candidates.items()}
        outcomes = [outcome for replication in finished for outcome in replication]
        keys: dict[str, Any] = {
            "replication": np.repeat(np.arange(self._count), len(names)),
            "model": list(names) * self._count,
        }
        scores = np.array([outcome.scores for outcome in outcomes]).T
        self.fits = pd.DataFrame(
            keys
            | dict(zip(("llf", "aic", "bic"), scores, strict=True))
            | {
                "failed": [bool(outcome.error) for outcome in outcomes],
                "error": [outcome.error for outcome in outcomes],
                "warnings": [tuple(outcome.warnings) for outcome in outcomes],
            }
        )
        sizes = [len(outcome.params) for outcome in outcomes]
        self.estimates = pd.DataFrame(
            {name: np.repeat(values, sizes) for name, values in keys.items()}
            | {
                "parameter": [name for own in names.values() for name in own] * self._count,
                "estimate": [value for outcome in outcomes for value in outcome.params],
                "se": [value for outcome in outcomes for value in outcome.errors],
                "failed": np.repeat(self.fits["failed"].to_numpy(), sizes),
            }
        )

    def _chosen(self, criterion: str) -> pd.Series:
        usable = self.fits[self.fits["model"].isin(self._rivals)]
        values = usable.assign(value=usable[criterion].mask(usable["failed"]))
        wide = values.pivot(index="replication", columns="model", values="value").dropna()
        best = wide.le(wide.min(axis=1) + _TIE, axis=0)
        shares = best.div(best.sum(axis=1), axis=0).mean().astype(float)
        return shares if len(self._rivals) > 1 else shares * np.nan

    @property
    def models(self) -> pd.DataFrame:
        """By model: how often AIC and BIC choose it, and how many fits `failed` or `warned`.

        The shares are of the replications in which no rival failed, and a tie is split. Only
        maximum-likelihood fits are rivals.
        """
        warned = self.fits["warnings"].map(bool) & ~self.fits["failed"]
        counts = self.fits.assign(warned=warned).groupby("model", sort=False)[["failed", "warned"]]
        table = counts.sum()
        for place, criterion in enumerate(("aic", "bic")):
            table.insert(place, f"chosen_{criterion}", self._chosen(criterion))
        return table

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """bias = mean(estimate) - true, and more, by model and parameter, over the usable fits.

        `true` is the generator's parameter of the same name. `spread` is the standard deviation of
        the estimates, and `bias_se` = spread / sqrt(fits) the Monte Carlo error of the bias.
        `mean_se`, and the `coverage` of the 1 - alpha Wald interval, rest on the `intervals` fits
        that have a standard error. The columns of `models` follow.
        """
        rows = self.estimates
        estimate, se = (rows[name].mask(rows["failed"]) for name in ("estimate", "se"))
        true = rows["parameter"].map(self._truth)
        miss = estimate - true
        covered = (miss.abs() <= normal_quantile(alpha) * se).astype(float)
        columns = {"true": true, "estimate": estimate, "se": se, "square": miss**2}
        groups = pd.DataFrame(columns | {"covered": covered.mask((miss + se).isna())}).groupby(
            [rows["model"], rows["parameter"]], sort=False
        )
        means, counts, spread = groups.mean(), groups.count(), groups["estimate"].std()
        table = pd.DataFrame(
            {
                "true": groups["true"].first(),
                "mean": means["estimate"],
                "bias": means["estimate"] - groups["true"].first(),
                "bias_se": spread / np.sqrt(counts["estimate"]),
                "spread": spread,
                "rmse": np.sqrt(means["square"]),
                "mean_se": means["se"],
                "coverage": means["covered"],
                "intervals": counts["se"],
            }
        )
        return table.join(self.models, on="model")

    @property
    def problems(self) -> pd.DataFrame:
        """Each kind of failure and warning: its count, and the first replication that had it."""
        fits = self.fits
        warned = fits[~fits["failed"]].explode("warnings").dropna(subset="warnings")
        rows = pd.concat(
            [
                fits[fits["failed"]].rename(columns={"error": "message"}).assign(kind="failure"),
                warned.rename(columns={"warnings": "message"}).assign(kind="warning"),
            ],
            ignore_index=True,
        )
        # Messages that differ only in the values that they quote are of one kind.
        rows["pattern"] = (
            rows["message"].astype(str).str.replace(r"-?\d+\.\d+(e[-+]?\d+)?", "", regex=True)
        )
        table = rows.groupby(["model", "kind", "pattern"], sort=False).agg(
            count=("replication", "nunique"),
            first=("replication", "min"),
            message=("message", "first"),
        )
        return table.reset_index().drop(columns="pattern")

    def _notes(self) -> list[str]:
        problems = self.problems
        notes = [
            f"{model}: {kind} in {count:,} of {self._count:,} fits, first in {first}. {text}"
            for model, kind, count, first, text in problems.head(_SHOWN).itertuples(index=False)
        ]
        more = len(problems) - _SHOWN
        return notes + [f"There are {more:,} more kinds in `problems`."] * (more > 0)

    def _failure_notes(self) -> list[str]:
        failed = self.fits[self.fits["failed"]]
        return [
            f"{model}: {len(own):,} of {self._count:,}, first with: {own['error'].iloc[0]}"
            for model, own in failed.groupby("model", sort=False)
        ]

    def _parts(self) -> tuple[str, list[pd.DataFrame]]:
        title = f"{self._count:,} replications from {self._title}, random_seed={self.random_seed}"
        return title, [self.table().loc[:, :"intervals"], self.models.dropna(axis=1, how="all")]

    def __repr__(self) -> str:
        title, tables = self._parts()
        texts = [table.to_string(float_format="{:.4g}".format, na_rep="") for table in tables]
        return "\n\n".join([title, *texts, "\n".join(f"* {n}" for n in self._notes())]).rstrip()

    def _repr_html_(self) -> str:
        title, tables = self._parts()
        texts = "".join(t.to_html(float_format="{:.4g}".format, na_rep="") for t in tables)
        notes = "".join(f"<p><em>{escape(note)}</em></p>" for note in self._notes())
        return f"<div><p><strong>{escape(title)}</strong></p>{texts}{notes}</div>"
