"""The profile likelihood of any model, and the intervals that it gives."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from bayespar._analysis.ratios import term_columns
from bayespar._errors import InputError, examples, warn
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.estimator import Estimator, verify_around
from bayespar._estimate.maximise import maximise
from bayespar._estimate.requirements import require_likelihood
from bayespar._likelihood import ReducedLikelihood
from bayespar._likelihood.base import Fixed
from bayespar._precision.region import MARGIN, inner_bounds, until_verified
from bayespar._spec.charts import deepest_point
from bayespar._spec.parameters import Spatial

_WIDTH = 5.0
"""A profile spans this many standard errors on each side, unless the region ends first."""
_SHORT = 1e-3
"""It stops this share of the way from the estimate short of the edge, where it plunges."""


class Profile:
    """The likelihood with some parameters given and the others estimated again.

    Those in `fixed`, which the fit took as known, stay so.
    """

    def __init__(self, estimator: Estimator, fixed: Fixed) -> None:
        require_likelihood(estimator.spec, "Profiles")
        self.spec, self.likelihood, self.fixed = estimator.spec, estimator.likelihood, fixed
        self.estimator, self.best = estimator, estimator.maximum_given(fixed)

    def _given(self, given: Fixed) -> np.ndarray:
        """The best parameters."""
        spec, likelihood, fixed = self.spec, self.likelihood, {**self.fixed, **given}
        if not isinstance(likelihood, ReducedLikelihood):
            return maximise(likelihood, fixed, starts=[self.best.params]).params
        if set(spec.spatial) <= set(fixed) and spec.places["sigma2"].start not in fixed:
            # Nothing is left that lacks a closed form.
            return likelihood.at_theta(
                np.array([fixed[j] for j in spec.spatial]), fixed, unbiased=False
            )
        return maximise(likelihood, fixed).params

    def _verified(self, locate: Callable[[], np.ndarray]) -> np.ndarray:
        """Rows of parameters, found again until the approximations hold at them."""
        return until_verified(
            locate, lambda rows: self.spec.region.verify(rows[:, self.spec.spatial])
        )[0]

    def _position(self, name: object) -> int:
        spec = self.spec
        # Without terms, sigma2 is a function of the other estimates.
        names = [
            n
            for j, n in enumerate(spec.names[: -1 if spec.reducible else None])
            if j not in self.fixed
        ]
        if not isinstance(name, str) or name not in names:
            raise InputError(f"{name!r} cannot be profiled. Use one of {examples(names, most=12)}.")
        return spec.names.index(name)

    def _range(self, j: int) -> np.ndarray:
        """The least and greatest values that parameter j can take."""
        spec = self.spec
        parameter = next(p for p in spec.parameters if j < spec.places[p.name].stop)
        own = j - spec.places[parameter.name].start
        if not isinstance(parameter, Spatial):
            share = spec.names[j] in spec.shares
            signed = parameter.name == "beta" or spec.names[j].startswith("cov[")
            return np.array([-np.inf if signed else 0.0, 1 - MARGIN if share else np.inf])
        if not parameter.curved:
            return inner_bounds(parameter.precision.bounds)[own]
        rays = (deepest_point(parameter.precision, {own: sign}) for sign in (-1.0, 1.0))
        return np.array([ray[own] / parameter.precision.reach(ray) * (1 - 1e-7) for ray in rays])

    def _error(self, j: int, ends: np.ndarray) -> float:
        """A standard error, or on a bound something of that size."""
        error = float(np.linalg.norm(self.best.axes[j]))
        if error > 0:
            return error
        guess = np.concatenate(
            [p.first_guess(self.likelihood.scale()) for p in self.spec.parameters]
        )
        size = np.ptp(ends) if np.isfinite(ends).all() else abs(guess[j]) or self.likelihood.scale()
        return float(size / np.sqrt(len(self.spec.seen)))

    def _span(self, j: int, count: int) -> np.ndarray:
        """Values around the estimate, which is one of them."""
        centre, ends = self.best.params[j], self._range(j)
        limits = centre + (1 - _SHORT) * (ends - centre)
        low, high = np.clip(centre + _WIDTH * self._error(j, ends) * np.array([-1, 1]), *limits)
        values = np.linspace(low, high, count)
        values[np.argmin(np.abs(values - centre))] = centre
        return values

    def _surface(self, places: Sequence[int], count: int) -> np.ndarray:
        spec, rows = self.spec, []
        for values in itertools.product(*(self._span(j, count) for j in places)):
            params = self.best.params.copy()
            params[places] = values
            if spec.region.admits(params[spec.spatial] * (1 + 1e-8)):
                rows.append(self._given(dict(zip(places, values, strict=True))))
        if not spec.region.approximate:
            return np.array(rows)
        # The corners of a wide grid are far from anything that an inference rests on.
        llf = np.array(list(map(LogLikelihood(self.likelihood), rows)))
        grid = np.array(rows)[llf > llf.max() - _WIDTH**2][:, places]
        return self._verified(
            lambda: np.array([self._given(dict(zip(places, v, strict=True))) for v in grid])
        )

    def _submodels(
        self, without: bool | str | Sequence[str], with_lags: bool, j: int
    ) -> dict[str, "Profile"]:
        """Each delete-one submodel, on this likelihood and so on this log-determinant."""
        if without is False:
            return {}
        terms = {
            name: columns
            for name, columns in term_columns(self.spec.design, with_lags).items()
            if not {j, *self.fixed} & set(columns)
        }
        if not terms:
            raise InputError("No term is left to drop: each is fixed or profiled. Omit without=.")
        names = list(terms) if without is True else list(np.ravel(np.array(without, object)))
        if unknown := [name for name in names if not isinstance(name, str) or name not in terms]:
            raise InputError(
                f"without= names {examples(unknown)}, which cannot be left out. Use True, or some "
                f"of {examples(terms, most=12)}."
            )
        return {
            name: Profile(self.estimator, {**self.fixed, **dict.fromkeys(terms[name], 0.0)})
            for name in names
        }

    def _lines(
        self, j: int, values: ArrayLike | None, count: int, submodels: Sequence["Profile"]
    ) -> list[np.ndarray]:
        """Rows of parameters along parameter j: this model's, and then each submodel's."""
        models = [self, *submodels]
        if values is not None:
            line = _checked(values, self.spec.names[j], self._range(j))
        elif submodels:
            spans = np.concatenate([own._span(j, count) for own in models])
            peaks = [own.best.params[j] for own in models]
            line = np.union1d(np.linspace(spans.min(), spans.max(), count), peaks)
        else:
            line = self._span(j, count)
        rows = self._verified(
            lambda: np.array([own._given({j: v}) for own in models for v in line])
        )
        return np.split(rows, len(models))

    def table(
        self,
        parameter: str | None,
        values: ArrayLike | None,
        points: int | None,
        without: bool | str | Sequence[str] = False,
        with_lags: bool = False,
    ) -> pd.DataFrame:
        """Along one parameter, with any submodels; or the surface over two spatial ones."""
        spec, restricted = self.spec, dict[str, np.ndarray]()
        if with_lags and without is False:
            raise InputError("with_lags=True says how terms are left out. Add without=True.")
        places = [j for j in spec.spatial if j not in self.fixed]
        names = [spec.names[j] for j in places]
        if parameter is None and not places:
            raise InputError(
                "This model has no spatial parameter to profile. Use a spatial model, or name "
                "another parameter."
            )
        if parameter is None and len(places) == 2 and values is None and without is False:
            rows = self._surface(places, points or (31 if spec.reducible else 11))
            scores = {f"score[{name}]": j for j, name in zip(places, names, strict=True)}
        elif parameter is None and len(places) > 1:
            raise InputError(f"Say which parameter to profile: one of {examples(names, most=12)}.")
        else:
            j = self._position(names[0] if parameter is None else parameter)
            count = points or (21 if not spec.reducible else 101 if places == [j] else 41)
            submodels = self._submodels(without, bool(with_lags), j)
            rows, *others = self._lines(j, values, count, list(submodels.values()))
            restricted = dict(zip(submodels, others, strict=True))
            scores = {"score": j}
            places = places if j in places else [j, *places]
        table = pd.DataFrame(rows[:, places], columns=[spec.names[j] for j in places])
        likelihood = LogLikelihood(self.likelihood)
        table["llf"], slopes = zip(*map(likelihood.with_score, rows), strict=True)
        table[list(scores)] = np.array(slopes)[:, list(scores.values())]
        if spec.reducible:
            jacobian = (
                spec.dependence.log_jacobian(rows[:, spec.spatial]) - spec.dependence.constant
            )
            table["penalty"] = np.exp(-2 * jacobian / spec.nobs)
        for name, own in restricted.items():
            table[f"without {name}"] = list(map(likelihood, own))
        return table

    def _end(self, j: int, side: int, z: float) -> tuple[np.ndarray, bool]:
        """The parameters at one end of an interval, and whether that is the end of the range."""
        likelihood, ends = LogLikelihood(self.likelihood), self._range(j)
        floor = likelihood(self.best.params) - z**2 / 2

        def excess(value: float) -> float:
            return float(np.fmax(likelihood(self._given({j: value})) - floor, -1e6))

        value, open_ended = _crossing(
            excess, self.best.params[j], z * self._error(j, ends), ends[side]
        )
        params = self._given({j: value}) if np.isfinite(value) else self.best.params.copy()
        params[j] = value
        return params, open_ended

    def intervals(self, parameters: str | Sequence[str] | None, z: float) -> pd.DataFrame:
        """The values at which each profile lies z^2 / 2 below its maximum."""
        spec, unbounded = self.spec, dict[str, bool]()
        if parameters is None:
            free = [j for j in range(len(spec.names)) if j not in self.fixed]
            chosen = [j for j in free if j in spec.spatial] or [
                j for j in free if j < len(spec.design.names)
            ]
            parameters = [spec.names[j] for j in chosen]
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        places = [self._position(name) for name in names]
        verify_around(spec, self.best, 1.2 * z)

        def locate() -> np.ndarray:
            ends = [[self._end(j, side, z) for side in (0, 1)] for j in places]
            unbounded.update(
                {name: low[1] or high[1] for name, (low, high) in zip(names, ends, strict=True)}
            )
            return np.reshape(
                [params for pair in ends for params, _ in pair], (-1, len(spec.names))
            )

        lower, upper = (
            self._verified(locate)[np.arange(2 * len(places)), np.repeat(places, 2).astype(int)]
            .reshape(-1, 2)
            .T
        )
        if cut := [name for name in unbounded if unbounded[name]]:
            warn(
                f"The interval for {examples(cut)} ends at the bound of the allowed region, where "
                "the likelihood is still high."
            )
        return pd.DataFrame(
            {"estimate": self.best.params[places], "lower": lower, "upper": upper}, names
        )


def _checked(values: ArrayLike, name: str, ends: np.ndarray) -> np.ndarray:
    found = np.asarray(pd.to_numeric(np.ravel(values), errors="coerce"), float)
    if not len(found) or not ((ends[0] <= found) & (found <= ends[1])).all():
        raise InputError(
            f"values must be numbers strictly between {ends[0]:.6g} and {ends[1]:.6g}, the range "
            f"of {name} in which the model is valid."
        )
    return found


def _crossing(
    excess: Callable[[float], float], centre: float, step: float, limit: float
) -> tuple[float, bool]:
    """Where `excess` falls through 0 on the way to `limit`, and whether it never did."""
    inner = centre
    for length in step * 1.5 ** np.arange(60):
        outer = centre + np.sign(limit - centre) * length
        if last := length >= abs(limit - centre):
            outer = limit
        if excess(outer) < 0:
            return brentq(excess, inner, outer, xtol=1e-7 * step), False
        if last:
            break
        inner = outer
    return limit, True
