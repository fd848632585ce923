"""A Gaussian model whose effects and missing responses are integrated out exactly.

    log p(y) = log|A| + log|Q| / 2 - n/2 log sigma2 + sum_j q_j log|Q_j| / 2 - (log|P| + r) / 2,

less a constant, where the `System` is M = [[P, b], [b', c]] and r = c - b' P^-1 b. The restricted
likelihood (REML) integrates beta out too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayespar._algebra.data import Data, Numeric, prefixed
from bayespar._graph.compile import Tensors
from bayespar._graph.model import ResponseForm, log_jacobian
from bayespar._graph.ops import Delegated, GaussianIntegral
from bayespar._likelihood.base import Fixed, IntegratedForm, Likelihood, whitening_data
from bayespar._likelihood.pointwise import NormalPointwise
from bayespar._likelihood.system import Factors, Functionals, Solver, System
from bayespar._logdet import factorise
from bayespar._spec.checks import require_information
from bayespar._spec.parameters import Spatial
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Values, design_matrix, effects_from, starts
from bayespar._spec.variables import Priors

_WINDOW_VALUES = 12_000_000


@dataclass(frozen=True)
class MarginalForm(IntegratedForm):
    factors: Factors
    by_blocks: bool
    profiling: int = 0
    """How many more integrals turn that over absorbed effects into a maximum."""

    def log_likelihood(self, values: Values, data: Tensors) -> Numeric:
        factors, total = self.factors, data("constant")
        if self.by_blocks:
            total += Delegated()(factors(values, data), data.opaque("solver"))
        else:
            arrays = data("whole", 1, "uint32"), data("real", 1)
            total += GaussianIntegral()(factors(values, data), *arrays)
        for j, sign in enumerate((-1, 1)[: self.profiling]):
            own = data.within(f"profiling{j}")
            arrays = own("whole", 1, "uint32"), own("real", 1)
            total += sign * GaussianIntegral()(factors(values, data), *arrays)
        if factors.lag is not None:
            total += log_jacobian(factors.lag, values, data.within("lag"))
        # Where M holds the errors' covariance, its determinant holds theirs.
        if not factors.inverted:
            total += log_jacobian(factors.errors, values, data.within("errors"))
            total -= (data("half_counts", 1) * pt.log(factors.noise(values, data))).sum()
        if factors.scaled:
            total += data("scaled_effects") * pt.log(factors.scales(values, data)).sum()
        for j, term in enumerate(factors.terms):
            if term.between.variables:
                total += term.shape.size * log_jacobian(
                    term.between, values, data.within(f"term{j}")
                )
        return total

    def level_variance(self, values: Values, data: Data) -> Numeric:
        """About the variance of the rows' mean: sum_j G_j[0, 0] / (1' Q_j 1), and the errors'."""
        math, factors = data.math, self.factors
        noise = values["sigma2"].mean()
        if factors.inverted:
            total = noise * data("errors.sums", 1)[0]
        else:
            phi = factors.errors.coefficients(values, data.within("errors"))
            total = noise / math.abs((phi * data("errors.sums", 1)).sum())
        for j, term in enumerate(factors.terms):
            own = data.within(f"term{j}")
            sums = (term.between.coefficients(values, own) * own("sums", 1)).sum()
            total = total + own("level") * term.root(values, own)[0, 0] ** 2 / math.abs(sums)
        return total

    def standardise(
        self, z: Numeric, values: Values, data: Tensors
    ) -> tuple[dict[str, Numeric], Numeric]:
        """The first axis moves every row's mean alike, and lengthens as the terms do so too."""
        precision = data("level_share") / self.level_variance(values, data) + data("level_prior")
        stretch = 1 + data("is_level", 1) * (precision**-0.5 - 1)
        beta = data("centre", 1) + pt.dot(data("axes", 2), stretch * z)
        if self.factors.lag is not None:
            beta += pt.dot(values[str(self.factors.lag.variable)], data("centre_slopes", 2))
        return {"beta": beta}, pt.log(stretch).sum() + data("beta.log_volume")


class MarginalLikelihood(Likelihood):
    def __init__(self, spec: Spec, restricted: bool = False) -> None:
        super().__init__(spec)
        self.restricted = restricted

    @cached_property
    def system(self) -> System:
        return System(self.spec, self.restricted)

    @cached_property
    def with_whole_effects(self) -> System:
        return System(self.spec, self.restricted, True) if self.spec.absorbed else self.system

    @cached_property
    def _profiling(self) -> list[Solver]:
        return self.system.profiling()

    @cached_property
    def _log_volume(self) -> float:
        """log|D'D| / 2 of the absorbed effects that are integrated, as their contrasts have it."""
        absorbed = self.spec.absorbed and self.spec.absorbed.only("contrasts", "flat")
        if absorbed is None:
            return 0.0
        dummies = absorbed.dummies()[self.spec.seen]
        return factorise(dummies.T @ dummies, symmetric=True).logdet / 2

    @property
    def form(self) -> MarginalForm:
        return MarginalForm(self.system.factors, self.system.by_blocks, len(self._profiling))

    def data(self) -> dict[str, object]:
        spec, system = self.spec, self.system
        constant = sum(term.z.shape[1] * term.between.constant for term in spec.terms)
        constant += 0 if system.factors.inverted else spec.dependence.errors.constant
        removed = spec.absorbed.count("contrasts", "flat") if spec.absorbed else 0
        constant -= (len(spec.seen) - removed - system.border + 1) / 2 * np.log(2 * np.pi)
        if self.restricted:
            constant -= np.log(np.abs(np.diag(spec.coefficients.inverse_change))).sum()
        own: dict[str, object] = {
            "constant": constant + self._log_volume,
            "half_counts": (np.bincount(spec.variance_of) - removed) / 2,
            "scaled_effects": sum(term.z.shape[1] for term in spec.terms if spec.is_scaled(term)),
        }
        for j, solver in enumerate(self._profiling):
            own |= prefixed(f"profiling{j}", solver.integral_data)
        own |= {"solver": system.solver} if system.by_blocks else system.solver.integral_data
        return system.data() | own

    def compilable(self) -> tuple[MarginalForm, dict[str, object]]:
        by_columns = (
            Solver(self.system, for_tape=True).integral_data if self.system.by_blocks else {}
        )
        return replace(self.form, by_blocks=False), self.data() | by_columns

    def scale(self) -> float:
        return float(np.sqrt(self.system.variance))

    def starts(self, fixed: Fixed, priors: Priors | None) -> list[np.ndarray]:
        """Least squares, with its variance shared between the errors and uncorrelated effects."""
        spec = self.spec
        require_information(spec)
        width = sum(term.z.shape[1] for term in spec.terms)
        start = np.concatenate(
            [p.first_guess(self.scale() / np.sqrt(2 * width or 1)) for p in spec.parameters]
        )
        start[spec.places["sigma2"]] *= max(width, 1)
        start[spec.places["beta"]] = spec.coefficients.change @ self.system.data()["least_squares"]
        for part, _ in spec.dependence.parts:
            start[spec.places[part.variable]] = 0
        if spec.lag is None or spec.region.size == spec.lag.size:
            found = [start]
            for parameter in spec.parameters:
                for value in parameter.starts() if isinstance(parameter, Spatial) else ():
                    found.append(start.copy())
                    found[-1][spec.places[parameter.name]] = value
            return found
        # A lag and other dependence can each take the other's place, which gives two peaks.
        other, lag = start.copy(), spec.places[spec.lag.variable]
        other[spec.spatial] = np.concatenate(
            [1.4 * spec.parameter(p.variable).first_guess(1) for p, _ in spec.region.parts]
        )
        start[lag] = other[lag]
        other[lag] *= -0.5
        return [start, other]

    @cached_property
    def _with_flat_beta(self) -> System:
        return self.system if self.restricted else System(self.spec, restricted=True)

    def coefficients_given(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Generalised least squares for beta's working value, given the other parameters.

        Returns the estimate, its covariance, and its slope in each parameter of a lag.
        """
        spec, (mean, precision) = self.spec, self.normal_equations(params)
        lag = range(0) if spec.lag is None else range(len(params))[spec.places[spec.lag.variable]]
        slopes = np.zeros((len(lag), len(mean)))
        for slope, j in zip(slopes, lag, strict=True):
            step = -1e-4 * np.copysign(spec.lag.unit, params[j])  # type: ignore[union-attr]
            beside = params + step * (np.arange(len(params)) == j)
            slope[:] = (self.normal_equations(beside)[0] - mean) / step
        return mean, np.linalg.inv(precision), slopes

    def normal_equations(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same estimate and its precision, from one factorisation."""
        spec, system = self.spec, self._with_flat_beta
        own, data = np.arange(system.size - system.border, system.size - 1), Data(system.data())
        factor = system.solver.at(params)
        shift = (
            0 if spec.lag is None else params[spec.places[spec.lag.variable]] @ data("lag_slopes")
        )
        # beta is eliminated last, so the end of the factor is that of its precision.
        lower = np.tril(factor.values[factor.pattern.places(own[:, None], own)], -1) + np.eye(
            len(own)
        )
        mean = factor.stationary_point()[own] + data("least_squares") - shift
        return mean, lower * factor.pivots[own] @ lower.T

    def _level_data(self) -> dict[str, object]:
        errors = self.spec.dependence.errors
        sums = np.zeros(
            len(errors.coefficients(np.zeros(errors.size), Data(errors.coefficient_data())))
        )
        for middle, coefficient, outer, _ in errors.summands():
            ones = np.ones(middle.shape[0]) if outer is None else outer.sum(axis=1)
            np.add.at(sums, np.broadcast_to(coefficient, len(ones)), ones * (middle @ ones))
        inverted = errors.sums_to_covariance
        found: dict[str, object] = {"errors.sums": sums / len(errors.diagonal) ** (2 * inverted)}
        for j, term in enumerate(self.spec.all_terms):
            sums = np.array([summand.middle.sum() for summand in term.between.summands()])
            # A term that sums to zero has no level of its own, and an absorbed one no variance.
            free = not term.constraints.number and j < len(self.spec.terms)
            found[f"term{j}.sums"] = sums if free else np.eye(len(sums))[0]
            found[f"term{j}.level"] = free * term.z[:, 0].mean() ** 2
        return found

    def posterior(
        self, params: np.ndarray, priors: Priors
    ) -> tuple[ResponseForm, dict[str, object]]:
        spec, change = self.spec, self.spec.coefficients.change
        mean, cov, slopes = self.coefficients_given(params)
        means, weights = priors.normal_stand_in(float(params[spec.places["sigma2"]].mean()))
        rows, own = priors.rows @ change, np.linalg.inv(cov)
        precision = own + rows.T @ (weights[:, None] * rows)
        centre = change @ np.linalg.solve(precision, own @ mean + (weights * means) @ rows)
        slopes = (change @ np.linalg.solve(precision, own @ slopes.T)).T
        # X R^-1 has the intercept first, so the triangle's first axis moves it alone.
        axes = change @ np.linalg.inv(np.linalg.cholesky(precision).T)
        is_level = (np.arange(len(axes)) == 0) & ("Intercept" in spec.design.names[:1])
        share = float(np.diag(own)[is_level].sum() / (np.diag(precision)[is_level].sum() or 1))
        form, data = self.compilable()
        data |= self._level_data() | whitening_data(centre, axes)
        variance = self.form.level_variance(spec.working(params), Data(data))
        lag = params[spec.places[spec.lag.variable]] if spec.lag else np.zeros(0)
        data |= {"level_share": share * variance, "level_prior": 1 - share, "is_level": is_level}
        data |= {"centre": centre - lag @ slopes, "centre_slopes": slopes, "axes": axes}
        return form, data | {"standardised_size": len(axes)}

    @cached_property
    def missing_responses(self) -> Functionals:
        return self.system.missing_responses()

    @cached_property
    def each_given_the_rest(self) -> Functionals:
        return self.system.each_given_the_rest()

    def absorbed_effects(self, params: np.ndarray) -> np.ndarray:
        """D mu for each row, by generalised least squares."""
        spec, u = self.spec, self.with_whole_effects.solver.at(params).stationary_point()
        own = spec.all_terms[len(spec.terms) :]
        effects = effects_from(own, spec.working(params), u[starts(spec.terms)[-1] :])
        return design_matrix(own, len(spec.design.y)) @ effects

    def residuals(self, params: np.ndarray) -> np.ndarray:
        spec, system = self.spec, self.with_whole_effects
        u, y = system.solver.at(params).stationary_point(), system.y.copy()
        effects = effects_from(spec.all_terms, spec.working(params), u)
        if len(system.missing):
            y[system.missing] += next(self.missing_responses.at(params[None], False))[0][0]
        eta = spec.trend(params) + design_matrix(spec.all_terms, len(y)) @ effects
        found = spec.dependence.innovations(spec.split(params)[1], y, eta)
        return np.where(np.isnan(spec.design.y), np.nan, found)

    def pointwise(self, params: np.ndarray, effects: np.ndarray) -> NormalPointwise:
        return _MarginalPointwise(self, params)


class _MarginalPointwise(NormalPointwise):
    """Each draw costs a pass over all the units, so the units after those asked for are kept."""

    def __init__(self, likelihood: MarginalLikelihood, draws: np.ndarray) -> None:
        super().__init__(likelihood.spec, draws)
        self.likelihood, self._kept = likelihood, (np.zeros(0, int), np.zeros((2, len(draws), 0)))

    def moments(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept, found = self._kept
        if not np.isin(units, kept).all():
            seen = self.spec.seen
            kept = np.union1d(units, seen[seen >= units.min()][: _WINDOW_VALUES // len(self.draws)])
            blocks = []
            for pull, base, explained in self.likelihood.each_given_the_rest.at(self.draws):
                variance = 1 / (base - explained)[:, kept]
                blocks.append(np.stack([pull[:, kept] * variance, variance]))
            self._kept = kept, (found := np.concatenate(blocks, axis=1))
        error, variance = found[:, :, np.searchsorted(kept, units)]
        return error, variance
