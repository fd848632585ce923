"""A Gaussian model with nothing to integrate out, on data reduced to a size free of n:

log p(y) = log|A| + log|Q| / 2 - n/2 log(2 pi sigma2) - q(beta, theta) / (2 sigma2).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayespar._algebra.data import Numeric
from bayespar._errors import InputError
from bayespar._graph.compile import Tensors
from bayespar._graph.gaussian import SpatialNormal
from bayespar._graph.model import ResponseForm
from bayespar._graph.ops import JointLogDet, LogDet, Quadratic
from bayespar._likelihood import whitening
from bayespar._likelihood.base import (
    ONLY_FIXED_RESPONSES,
    Fixed,
    IntegratedForm,
    Likelihood,
    whitening_data,
)
from bayespar._likelihood.marginal import MarginalLikelihood
from bayespar._likelihood.pointwise import LatticePointwise, NormalPointwise
from bayespar._likelihood.search import COARSE, Peak, exact_peak, grid_search, rough_axes
from bayespar._precision import Reduced
from bayespar._precision.region import until_verified
from bayespar._spec.checks import require_information
from bayespar._spec.parameters import Spatial
from bayespar._spec.spec import Spec
from bayespar._spec.terms import Values
from bayespar._spec.variables import Priors

RIVAL = 6.0
"""A peak this far below the highest, in log-likelihood, is worth no climb."""


@dataclass(frozen=True)
class ReducedForm(IntegratedForm):
    """Lag, error and CAR models differ only in their data. A `series` is a moving average's.

    Errors on several matrices are `crossed`: their sum of squares has products of two parameters.
    """

    spatial: tuple[str, ...]
    banded: bool
    series: bool
    crossed: bool
    has_hessian = True

    def theta(self, values: Values) -> Numeric:
        parts = [values[name] for name in self.spatial]
        return parts[0] if len(parts) == 1 else pt.concatenate(parts or [pt.zeros(0)])

    def log_likelihood(self, values: Values, data: Tensors) -> Numeric:
        theta, sigma2 = self.theta(values), values["sigma2"][0]
        point = pt.concatenate(
            [values["beta"], _chebyshev(theta[0], data) if self.series else theta]
        )
        squares = Quadratic()(point, data("left", 3), data("right", 3))
        total = data("constant") - data("half_count") * pt.log(sigma2) - squares / (2 * sigma2)
        if self.banded:
            return total + data("power") * JointLogDet()(theta, data("bands", 3))
        if self.spatial:
            return total + LogDet()(theta, data("nodes", 2, "complex128"), data("weights", 1))
        return total

    def standardise(
        self, z: Numeric, values: Values, data: Tensors
    ) -> tuple[dict[str, Numeric], Numeric]:
        """beta = centre + axes z / sqrt(precisions), given theta and sigma2. |det axes| is 1."""
        theta, sigma2 = self.theta(values), values["sigma2"][0]

        def polynomial(name: str) -> Numeric:
            if not self.spatial:
                return data(name, 1)
            linear, square = data(f"{name}_linear", 2), data(f"{name}_square", 2)
            squares = (theta[:, None] * theta[None, :]).ravel() if self.crossed else theta**2
            return data(name, 1) + pt.dot(linear, theta) + pt.dot(square, squares)

        precisions = pt.abs(polynomial("curvature")) / sigma2 + data("prior_precisions", 1)
        step = polynomial("score") / (sigma2 * precisions) + z / pt.sqrt(precisions)
        beta = polynomial("centre") + pt.dot(data("axes", 2), step)
        return {"beta": beta}, -pt.log(precisions).sum() / 2


def _chebyshev(rho: Numeric, data: Tensors) -> Numeric:
    """T_1, T_2, ... at rho's place in the window: the symbolic twin of `Reduced.basis`."""
    window = data("window", 1)
    s = pt.log((rho - window[0]) / (window[1] - rho)) / 2
    position = pt.clip((s - window[2]) / window[3], -1 + 1e-12, 1 - 1e-12)
    return pt.cos(data("degrees", 1) * pt.arccos(position))


class ReducedLikelihood(Likelihood):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._reduced: Reduced | None = None

    @property
    def reduced(self) -> Reduced:
        """The reduced data, made again if the errors have moved their window."""
        dependence = self.spec.dependence
        window = dependence.errors.window
        if self._reduced is None or (window is not None and np.any(self._reduced.window != window)):
            self._reduced = dependence.reduce(require_information(self.spec))
        return self._reduced

    @property
    def form(self) -> ReducedForm:
        dependence = self.spec.dependence
        errors, names = dependence.errors, tuple(part.variable for part, _ in dependence.parts)
        banded = bool(errors.labels) and errors.determinant.spectrum is None
        return ReducedForm(names, banded, errors.window is not None, len(errors.filters) > 1)

    def data(self) -> dict[str, object]:
        dependence, reduced = self.spec.dependence, self.reduced
        # The Op's Hessian squares its columns, so it takes orthogonal ones.
        change = np.eye(reduced.left.shape[2])
        change[: reduced.coefficients, : reduced.coefficients] = self.spec.coefficients.change
        found = {
            "left": reduced.left @ change,
            "right": reduced.right @ change,
            "half_count": reduced.nobs / 2,
            "constant": dependence.constant - reduced.nobs / 2 * np.log(2 * np.pi),
            "window": reduced.window,
            "degrees": np.arange(1.0, len(reduced.left)),
        }
        if (spectrum := dependence.spectrum()) is None:
            return found | (dependence.jacobian_data(dependence.errors) if dependence.size else {})
        return found | {"nodes": spectrum.nodes.astype(complex), "weights": spectrum.weights}

    def scale(self) -> float:
        reduced = self.reduced
        # The triangle's last row is what least squares leaves of y.
        return float(
            np.linalg.norm(reduced.left[0, reduced.coefficients :, -1]) / reduced.nobs**0.5
        )

    def _holding(self, fixed: Fixed) -> Reduced:
        k = len(self.spec.design.names)
        return self.reduced.holding({j: value for j, value in fixed.items() if j < k})

    def peaks(self, fixed: Fixed, priors: Priors | None, tolerance: float = COARSE) -> list[Peak]:
        """The highest peaks in theta, within any priors' bounds."""
        spec, bounds = self.spec, None
        if priors is not None and spec.spatial:
            bounds = np.vstack(
                [p.bounds(priors) for p in spec.parameters if isinstance(p, Spatial)]
            )
        beside = self._exact_peaks.get(frozenset(fixed.items()))
        reduced, known = self._holding(fixed), self._known_theta(fixed)
        return grid_search(spec.dependence, reduced, bounds, known, tolerance, beside)

    def _known_theta(self, fixed: Fixed) -> dict[int, float]:
        return {at: fixed[j] for at, j in enumerate(self.spec.spatial) if j in fixed}

    @cached_property
    def _exact_peaks(self) -> dict[frozenset[tuple[int, float]], np.ndarray]:
        """For each set of fixed values, what `exact_peak` found."""
        return {}

    def at_theta(self, theta: np.ndarray, fixed: Fixed, unbiased: bool = True) -> np.ndarray:
        """The parameters, with beta and sigma2 by generalised least squares."""
        reduced, k = self._holding(fixed), len(self.spec.design.names)
        (free,), squares = reduced.concentrate(theta[None])
        beta = np.array([fixed.get(j, 0.0) for j in range(k)])
        beta[[j for j in range(k) if j not in fixed]] = free
        return np.concatenate([beta, theta, squares / (reduced.nobs - unbiased * len(free))])

    def starts(self, fixed: Fixed, priors: Priors | None) -> list[np.ndarray]:
        best, *others = self.peaks(fixed, priors)
        rivals = [peak for peak in others if peak.value > best.value - RIVAL]
        return [self.at_theta(peak.theta, fixed) for peak in (best, *rivals)]

    def verified_peaks(
        self, fixed: Fixed, priors: Priors | None, width: float, tolerance: float = COARSE
    ) -> list[Peak]:
        """`peaks`, with the approximations verified to `width` standard errors of the highest."""
        dependence = self.spec.dependence

        def refine(peaks: list[Peak]) -> bool:
            if not dependence.approximate:
                return False
            theta, key = peaks[0].theta, frozenset(fixed.items())
            reduced, known = self._holding(fixed), self._known_theta(fixed)
            if key not in self._exact_peaks and (
                found := exact_peak(dependence, reduced, theta, known)
            ):
                self._exact_peaks[key] = found[0]
                dependence.verify_around(*found, width)
                return True
            axes = rough_axes(dependence, reduced, theta)
            axes[list(known)] = 0
            return dependence.verify_around(theta, axes, width)

        return until_verified(lambda: self.peaks(fixed, priors, tolerance), refine)[0]

    def prepare(self, fixed: Fixed, priors: Priors | None) -> None:
        if self.spec.dependence.approximate:
            # A little wider than the maximum will ask, since the start lies beside it.
            self.verified_peaks(fixed, priors, 1.3)

    def posterior(
        self, params: np.ndarray, priors: Priors
    ) -> tuple[ResponseForm, dict[str, object]]:
        _, theta, sigma2 = self.spec.split(params)
        own = whitening.whitening_data(
            self.spec.dependence, self.reduced, theta, float(sigma2), priors
        )
        squares = np.outer(theta, theta).ravel() if self.form.crossed else theta**2
        curvature = (
            own["curvature"] + own["curvature_linear"] @ theta + own["curvature_square"] @ squares
        )
        axes = own["axes"] / np.sqrt(np.abs(curvature) / sigma2 + own["prior_precisions"])
        fixed = whitening_data(own["centre"] + own["centre_linear"] @ theta, axes)
        return self.form, self.data() | own | fixed | {"standardised_size": len(axes)}

    def at_any_response(self, y: Numeric, values: Values) -> Numeric:
        """The log-likelihood of a symbolic response, by sparse products."""
        spec = self.spec
        if not spec.plain:
            raise InputError(ONLY_FIXED_RESPONSES)
        eta = spec.design.offset + pt.dot(spec.design.x @ spec.coefficients.change, values["beta"])
        density = SpatialNormal("SpatialNormal", spec.dependence)
        return density.logp(y, eta, self.form.theta(values), values["sigma2"][0])

    def residuals(self, params: np.ndarray) -> np.ndarray:
        spec = self.spec
        theta, y = spec.split(params)[1], spec.design.y
        return spec.dependence.within()(spec.dependence.innovations(theta, y, spec.trend(params)))

    def pointwise(self, params: np.ndarray, effects: np.ndarray) -> NormalPointwise:
        if self.spec.absorbed is not None and not self.spec.absorbed.balanced:
            return MarginalLikelihood(self.spec).pointwise(params, effects)
        return LatticePointwise(self.spec, params)
