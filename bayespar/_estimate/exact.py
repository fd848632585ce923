"""Hepple's Bayesian route: the posterior of up to two spatial parameters, by quadrature."""

from typing import cast

import numpy as np

from bayespar._errors import InputError
from bayespar._estimate.conjugate import Conjugate
from bayespar._estimate.quadrature import FAR, Grid, locate, share, unshare
from bayespar._likelihood import ReducedLikelihood
from bayespar._logdet import JointDeterminant
from bayespar._precision import Precision
from bayespar._precision.chebyshev import squeeze
from bayespar._precision.region import until_verified
from bayespar._spec.convex import normaliser
from bayespar._spec.prior import Prior, is_proper, log_density, log_mass, support
from bayespar._spec.spec import Spec
from bayespar._spec.variables import Priors

_TOLERANCE = 2e-4
_PROMISED = 5e-3
_MOST_POINTS = 150_000


class _Box:
    """Coordinates in which a box of parameters is the whole of R^K."""

    periodic = False

    def __init__(self, likelihood: ReducedLikelihood, priors: Priors) -> None:
        dependence = likelihood.spec.dependence
        self.bounds, self.priors = dependence.bounds, list[tuple[Prior, float]]()
        for part, place in dependence.parts:
            ends = part.bounds[0] if np.isfinite(part.bounds).all() else part.determinant.interval
            self.bounds[place] = ends = support(prior := priors[part.variable], *ends)
            self.priors += [(prior, log_mass(prior, *ends))] * part.size
        self.ends = np.tile([-FAR, FAR], (dependence.size, 1))
        if (window := likelihood.reduced.window) is not None:
            known = squeeze(window[2] + window[3] * np.array([-1.0, 1.0]), *window[:2])
            self.ends[0] = unshare(np.clip((known - self.bounds[0, 0]) / np.ptp(self.bounds), 0, 1))

    def place(self, u: np.ndarray, drawing: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """theta at coordinates (m, K), and the log of the prior's density in those coordinates."""
        fraction, slope = share(u)
        widths = np.ptp(self.bounds, axis=1)
        theta, logs = self.bounds[:, 0] + widths * fraction, (slope + np.log(widths)).sum(axis=1)
        for column, (prior, mass) in zip(theta.T, self.priors, strict=True):
            logs = logs - mass + log_density(prior, column)
        return theta, logs


class _Fan:
    """Coordinates for a convex region in the plane: an angle, then the share of the way out."""

    periodic = True

    def __init__(self, part: Precision, prior: Prior, peak: np.ndarray) -> None:
        determinant = cast(JointDeterminant, part.determinant)
        self.gauge, self.prior = determinant.gauge, prior
        self.log_mass = normaliser(determinant.whole_region(), prior)[0]
        towards = np.arctan2(*peak[::-1])
        self.ends = np.array([[towards - np.pi, towards + np.pi], [-FAR, FAR]])
        self._known: dict[float, float] = {}

    def _edge(self, angles: np.ndarray) -> np.ndarray:
        """The point of the region's edge at each angle."""
        distinct, places = np.unique(angles, return_inverse=True)
        rays = np.column_stack([np.cos(distinct), np.sin(distinct)])
        for angle, ray in zip(distinct, rays, strict=True):
            if angle not in self._known:
                self._known[angle] = float(self.gauge(ray))
        return (rays / np.array([self._known[angle] for angle in distinct])[:, None])[places]

    def place(self, u: np.ndarray, drawing: bool = False) -> tuple[np.ndarray, np.ndarray]:
        angles, (fraction, slope) = u[:, 0], share(u[:, 1])
        if drawing and len(u) > 257:
            # Each point of the edge costs an eigenvalue. Short chords lie just inside the region.
            knots = np.linspace(angles.min(), angles.max(), 257)
            edge = np.column_stack([np.interp(angles, knots, end) for end in self._edge(knots).T])
        else:
            edge = self._edge(angles)
        theta = fraction[:, None] * edge
        prior = log_density(self.prior, theta).sum(axis=1) - self.log_mass
        return theta, prior + slope + np.log(fraction * (edge**2).sum(axis=1))


class Integral:
    """p(y) = integral of p(y | theta) p(theta), under the log-determinant as it now stands.

    With two parameters, each value of the first has its own grid for the second, which follows
    a ridge or a curved edge wherever it goes. `error` is the relative error of p(y).
    """

    inner: Grid
    chart: _Box | _Fan

    def __init__(self, likelihood: ReducedLikelihood, priors: Priors) -> None:
        self.dependence = dependence = likelihood.spec.dependence
        self.conjugate = Conjugate(likelihood.reduced, priors)
        if curved := [part for part, _ in dependence.parts if part.curved and part.size == 2]:
            self.chart = _Fan(
                curved[0], priors[curved[0].variable], likelihood.peaks({}, None)[0].theta
            )
        else:
            self.chart = _Box(likelihood, priors)
        if not dependence.size:
            self.log_value = float(self._density(np.zeros((1, 0)))[0])
            self.error = float(self._errors[0])
            return
        self._inner_count = 17
        ends = locate(self._outer_density, self.chart.ends[:1], 33)
        count, self._inner_count = (257 if dependence.size == 1 else 65), 49
        while True:
            self.outer = Grid.of(self._outer_density, ends, count)
            (value,), (along,) = self.outer.integral()
            weights = self.outer.heights[0] / self.outer.heights.sum()
            across = 0.0 if dependence.size == 1 else weights @ self.inner.integral()[1]
            if max(along, across) < _TOLERANCE or self._errors.size > _MOST_POINTS / 2:
                break
            if along > across:
                count = 2 * count - 1
            else:
                self._inner_count = 2 * self._inner_count - 1
        whole_turn = self.chart.periodic and np.array_equal(ends, self.chart.ends[:1])
        tails = 0.0 if whole_turn else self.outer.beyond()[0]
        if dependence.size == 2:
            tails += weights @ self.inner.beyond()
            heights = self.inner.heights
            weights = (weights[:, None] * heights / heights.sum(axis=1, keepdims=True)).ravel()
        self.log_value = float(value)
        self.error = float(along + across + tails + weights @ np.nan_to_num(self._errors))

    def _density(self, u: np.ndarray) -> np.ndarray:
        theta, prior = self.chart.place(u)
        value, self._errors = self.conjugate.log_density(theta)
        blocks = np.array_split(theta, 1 + len(theta) // 1000)
        return value + prior + np.concatenate([self.dependence.log_jacobian(b) for b in blocks])

    def _outer_density(self, first: np.ndarray) -> np.ndarray:
        if self.dependence.size == 1:
            return self._density(first.T)[None]

        def density(second: np.ndarray) -> np.ndarray:
            u = np.stack(np.broadcast_arrays(first.T, second), axis=2)
            return self._density(u.reshape(-1, 2)).reshape(second.shape)

        ends = locate(density, np.tile(self.chart.ends[1], (first.size, 1)), 17)
        self.inner = Grid.of(density, ends, self._inner_count)
        return self.inner.integral()[0][None]

    def theta(self, chances: np.ndarray) -> np.ndarray:
        """Uniform numbers (m, K) as draws of theta: the first, then the second given the first."""
        if not self.dependence.size:
            return chances
        u = [self.outer.quantiles(np.zeros(len(chances), int), chances[:, 0])]
        if self.dependence.size == 2:
            nodes = self.outer.points[0]
            rows = np.clip(np.searchsorted(nodes, u[0]) - 1, 0, len(nodes) - 2)
            part = (u[0] - nodes[rows]) / (nodes[1] - nodes[0])
            # Mixing the quantiles of two neighbouring rows, not the rows, keeps a ridge narrow.
            low, high = (self.inner.quantiles(at, chances[:, 1]) for at in (rows, rows + 1))
            u.append(low + part * (high - low))
        return self.chart.place(np.column_stack(u), drawing=True)[0]


def integrate(
    likelihood: ReducedLikelihood, priors: Priors, chances: np.ndarray | None = None
) -> tuple[Integral, np.ndarray, list[str]]:
    """The integral, draws of theta from these uniform numbers, and any warnings.

    Approximations are verified where the draws lie and far into the tails, and the integral is
    taken again until that changes nothing.
    """
    dependence, size = likelihood.spec.dependence, likelihood.spec.dependence.size
    if size > 2:
        raise InputError(
            f"Integration serves up to two spatial parameters, and this model has {size}. "
            'Use sample(method="nuts").'
        )
    if dependence.approximate:
        likelihood.verified_peaks({}, None, 1.0 if dependence.errors.window is None else 7.0)
    chances = np.zeros((0, size)) if chances is None else chances
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])[:, :size]
    tails = share(np.arcsinh(np.vstack([0 * ring[:1], 1.5 * ring, 4.5 * ring])))[0]

    def refine(integral: Integral) -> bool:
        return dependence.approximate and (
            dependence.verify(integral.theta(np.vstack([tails, chances])))
            or _widen(likelihood, integral)
        )

    integral, verified = until_verified(lambda: Integral(likelihood, priors), refine)
    theta, warnings = integral.theta(chances), []
    if not verified:
        warnings.append("The posterior kept leaving the range where the likelihood was verified.")
    for part, _ in dependence.parts:
        integral.error += abs(part.power) * part.determinant.error
        if integral.chart.periodic and part.determinant.method != "eigen":
            # The region's area, which normalises the prior, is known only this well.
            integral.error += 2e-3
    if not integral.error < _PROMISED:
        warnings.append(
            f"The posterior was integrated with a relative error of {integral.error:.1g}. "
            'Compare it with method="nuts".'
        )
    return integral, theta, warnings


def _widen(likelihood: ReducedLikelihood, integral: Integral) -> bool:
    """Move a moving average's window outwards if it cuts the posterior short."""
    window = likelihood.reduced.window
    if window is None or integral.outer.beyond()[0] < 1e-7:
        return False
    steps = np.where(integral.outer.heights[0, [0, -1]] > 1e-8, [-1.5, 1.5], 0)
    wanted = squeeze(window[2] + window[3] * np.append(0, steps), *window[:2])
    dependence = likelihood.spec.dependence
    return dependence.verify(np.clip(wanted, *dependence.bounds[0])[:, None])


def improper(spec: Spec, priors: Priors) -> list[str]:
    """The parameters whose priors have no normalising constant."""
    spatial = [part.variable for part, _ in spec.region.parts]
    flat = [f"the effects of {own.name}" for own in spec.absorbed.classes] if spec.absorbed else []
    return [name for name, p in priors.items() if name not in spatial and not is_proper(p)] + flat
