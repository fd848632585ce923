"""`fit(method="gmm")`: two-stage least squares, and for spatial errors its generalised form.

1. Two stages give delta and the residuals u.
2. The moments of u give the errors' rho.
3. Two stages on the filtered equation give delta again.
4. Under unequal variances, the new residuals' moments give rho again, now weighted efficiently.

Nothing here needs a determinant or a factorisation.
"""

from dataclasses import dataclass

import numpy as np

from bayespar._errors import InputError
from bayespar._estimate import instrument_tests as tests
from bayespar._estimate.admissible import complaint
from bayespar._estimate.error_moments import ErrorMoments
from bayespar._estimate.meat import Meat
from bayespar._estimate.result import Estimate
from bayespar._estimate.two_stage import Equation, TwoStage
from bayespar._spec.spec import Spec

_SINGULAR = 1e-10
"""On some maps, such as equal blocks, the two moments are one."""


@dataclass(frozen=True, eq=False)
class ErrorSolution:
    """rho, M u, and the moments as `polynomials` in rho. Estimating delta adds `linear' e`."""

    moments: ErrorMoments
    rho: float
    lagged: np.ndarray
    polynomials: np.ndarray
    linear: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return np.array([1, self.rho, self.rho**2]) @ self.polynomials

    @property
    def slopes(self) -> np.ndarray:
        return np.array([0, 1, 2 * self.rho]) @ self.polynomials


@dataclass(frozen=True, eq=False)
class Solution:
    """delta, with the `stage`, the regressors and the residuals as the last rho filters them."""

    coefficients: np.ndarray
    stage: TwoStage
    z: np.ndarray
    residuals: np.ndarray
    errors: ErrorSolution | None = None


def _inverse(variance: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(variance, _SINGULAR, hermitian=True)


class _SpatialErrors:
    """Steps 2 to 4."""

    def __init__(self, equation: Equation, moments: ErrorMoments) -> None:
        self.equation, self.moments = equation, moments
        self.lagged_y, self.lagged_z = moments.lag(equation.y), moments.lag(equation.z)

    def filtered(self, rho: float) -> tuple[TwoStage, np.ndarray]:
        z = self.equation.z - rho * self.lagged_z
        return TwoStage(self.equation.y - rho * self.lagged_y, z, self.equation.basis), z

    def residuals(self, stage: TwoStage, rho: float = 0.0) -> np.ndarray:
        u = self.equation.y - self.equation.z @ stage.coefficients
        return u - rho * self.moments.lag(u) if rho else u

    def linear(self, stage: TwoStage, z: np.ndarray, e: np.ndarray, rho: float = 0.0) -> np.ndarray:
        """Through the stage that gave the moments their residuals. With rho, it was unfiltered."""
        if self.equation.basis is None:
            return np.zeros((len(e), 2))
        found = stage.influence(-2 * z.T @ self.moments.times(e))
        return self.moments.unfilter(rho, found) if rho else found

    def weighted(self, polynomials: np.ndarray, e: np.ndarray, linear: np.ndarray) -> float:
        """rho, with each moment weighted by its precision under any variances."""
        if np.isnan(linear).any():
            raise InputError(
                "The first estimate of the errors' rho is too near the edge, or beyond it, for "
                'its moments to be weighted. Use method="gmm".'
            )
        scores = linear * e[:, None]
        variance = self.moments.pairs(e**2) + scores.T @ scores
        return self.moments.best(polynomials, _inverse(variance))

    def solve(self, first: TwoStage, robust: bool, reweighted: bool) -> Solution:
        polynomials = self.moments.polynomials(self.residuals(first))
        rho = self.moments.best(polynomials, np.eye(2))
        if reweighted:
            e, z = self.residuals(first, rho), self.equation.z - rho * self.lagged_z
            rho = self.weighted(polynomials, e, self.linear(first, z, e, rho))
        stage, z = self.filtered(rho)
        e, u, last = self.residuals(stage, rho), self.residuals(stage), stage
        if robust:
            polynomials = self.moments.polynomials(u)
            rho = self.weighted(polynomials, e, self.linear(stage, z, e))
            (last, z), e = self.filtered(rho), self.residuals(stage, rho)
        linear = self.linear(last, z, e) if robust else self.linear(first, z, e, rho)
        spatial = ErrorSolution(self.moments, rho, self.moments.lag(u), polynomials, linear)
        return Solution(stage.coefficients, last, z, e, spatial)


def _joint_covariance(
    spec: Spec, found: Solution, freedom: int, meat: Meat | None
) -> tuple[np.ndarray, list[str]]:
    """That of delta, any two moments and e'e / freedom, with warnings.

    Row i adds linear_i e_i + diagonal_i (e_i^2 - sigma2) to them, and pairs of rows add to the
    moments alone.
    """
    e, errors, count = found.residuals, found.errors, len(found.coefficients)
    linear, diagonal = found.stage.influence(), np.full((len(e), 1), 1 / freedom)
    if errors is not None:
        linear = np.hstack([linear, errors.linear])
        diagonal = np.hstack([errors.moments.diagonals, diagonal])
    sigma2, squares, warnings = e @ e / freedom, e**2 - np.mean(e**2), []
    if meat is None:
        cov = np.zeros((count + diagonal.shape[1],) * 2)
        cov[:-1, count:] = np.mean(e * squares) * (linear.T @ diagonal)
        cov += cov.T
        cov[:-1, :-1] += sigma2 * (linear.T @ linear)
        cov[count:, count:] += np.mean(squares**2) * (diagonal.T @ diagonal)
    else:
        linear *= meat.corrected(spec, e, count, found.stage.leverage)[:, None]
        scores = np.column_stack([linear, squares / freedom])
        cov = meat.of(scores)
        warnings = [*meat.warnings, *meat.repaired(cov, scores, count)]
    if errors is not None:
        variances = np.full(len(e), sigma2) if meat is None else e**2
        cov[count:-1, count:-1] += errors.moments.pairs(variances)
    return cov, warnings


def _errors_influence(errors: ErrorSolution, variance: np.ndarray, robust: bool) -> np.ndarray:
    """The derivative of rho in the two moments."""
    slopes = errors.slopes
    weighted = _inverse(variance) @ slopes if robust else slopes
    return -weighted / (slopes @ weighted)


def _errors_test(errors: ErrorSolution, variance: np.ndarray) -> tuple[float, int]:
    """Of the combination of the two moments that rho does not move."""
    slopes = errors.slopes
    spare = np.array([slopes[1], -slopes[0]]) / np.linalg.norm(slopes)
    if (size := spare @ variance @ spare) <= _SINGULAR * np.trace(variance):
        return np.nan, 0
    return float((spare @ errors.values) ** 2 / size), 1


def _covariance(found: Solution, joint: np.ndarray, freedom: int, robust: bool) -> np.ndarray:
    """That of the parameters. sigma2 moves with delta and rho, through the residuals."""
    count, errors, regressors = len(found.coefficients), found.errors, found.residuals @ found.z
    change = np.eye(len(joint))
    if errors is not None:
        change = np.delete(change, count, axis=0)
        variance = joint[count:-1, count:-1]
        change[count, count:-1] = _errors_influence(errors, variance, robust)
        regressors = np.append(regressors, found.residuals @ errors.lagged)
    change[-1] -= 2 * regressors @ change[:-1] / freedom
    cov = change @ np.nan_to_num(joint) @ change.T
    variances = np.diag(joint)
    unknown = (change != 0) @ np.isnan(variances) | (np.diag(cov) < 0)
    cov[unknown] = cov[:, unknown] = np.nan
    return (cov + cov.T) / 2


def moment_estimate(spec: Spec, meat: Meat | None, reweighted: bool = False) -> Estimate:
    """Without a `meat`, the innovations have one variance. `reweighted` repeats step 2."""
    equation, part, robust = Equation.of(spec), spec.dependence.errors, meat is not None
    first = TwoStage(equation.y, equation.z, equation.basis)
    if part.size:
        found = _SpatialErrors(equation, ErrorMoments(part, robust)).solve(
            first, robust, reweighted
        )
    else:
        residuals = equation.y - equation.z @ first.coefficients
        found = Solution(first.coefficients, first, equation.z, residuals)
    e, count, freedom = found.residuals, len(equation.names), len(equation.y) - equation.effects
    params = np.r_[found.coefficients, [found.errors.rho] if found.errors else [], e @ e / freedom]
    joint, warnings = _joint_covariance(spec, found, freedom, meat)
    facts, rows, extras = list[tuple[str, str]](), {}, dict[str, object]()
    if equation.basis is not None:
        extras["first_stage"] = strength = tests.first_stage(equation, meat)
        own, weak = tests.strength_messages(strength)
        excluded = equation.basis.shape[1] - equation.exogenous
        facts = [("Instruments", f"{excluded:,} outside the model: {equation.sources}"), *own]
        rows["instruments"] = tests.overidentification(found.stage.spare(), e, params[-1], meat)
        warnings = weak + warnings
    if found.errors is not None:
        rows["errors"] = _errors_test(found.errors, joint[count:-1, count:-1])
        if np.isnan(joint).any():
            warnings.append(f"So near the edge, {part.variable} has no standard error.")
    extras["overidentification"] = table = tests.overidentification_table(rows)
    facts += [*tests.overidentification_facts(table, robust), *(meat.facts if meat else ())]
    theta = spec.split(params)[1]
    outside = [text for own, at in spec.dependence.parts if (text := complaint(own, theta[at]))]
    extras["admissible"] = not outside
    cov = _covariance(found, joint, freedom, robust)
    return Estimate(params, cov, np.nan, True, (*outside, *warnings), (), tuple(facts), extras)
