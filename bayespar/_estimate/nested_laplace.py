"""Independent draws by a nested approximation, in the manner of Rue, Martino and Chopin (2009).

Given the other parameters z, beta and the effects are integrated out: exactly for a Gaussian
response, and else by `Propagation`. That gives p(z | y) at a few points, from which an `Emulator`
gives it everywhere. Each draw of z is followed by one of beta. The effects are left to `Mixture`.
"""

from typing import NamedTuple

import numpy as np

from bayespar._errors import InputError
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.emulator import Emulator, find_mode, interpolation, nearest
from bayespar._estimate.estimator import Estimator
from bayespar._estimate.unconstrained import Unconstrained
from bayespar._likelihood import LaplaceLikelihood, MarginalLikelihood
from bayespar._likelihood.coefficients import CoefficientPriors, Coefficients
from bayespar._likelihood.components import Sites
from bayespar._likelihood.propagation import Propagation
from bayespar._precision.region import until_verified
from bayespar._progress import progress
from bayespar._spec.convex import normaliser
from bayespar._spec.priors import within_priors
from bayespar._spec.spec import Spec
from bayespar._spec.terms import starts

MOST_PARAMETERS = 20
_STEP, _TAILS = 1e-5, 5.0
_SMALL, _MOST_EQUATIONS = 3000, 600
_FINE, _COARSE, _MISMATCH = 0.015, 0.04, 0.02
"""How closely the emulator must foresee log p(z | y), and how nearly the sites must be settled."""
_POOR_SHIFT, _POOR_SKEWNESS, _POOR_FIT, _FEW_BINARY = 0.2, 0.5, 0.2, 5


class _Point(NamedTuple):
    z: np.ndarray
    value: float
    beta: Coefficients


class _Posterior:
    """log p(z, y) and its gradient. `points` keeps what each evaluation found of beta."""

    def __init__(self, estimator: Estimator) -> None:
        self.spec, self.space = estimator.spec, Unconstrained(estimator.spec, estimator.priors)
        self.points: list[_Point] = []
        self.checking, self.skewness, self.unsettled = False, 0.0, 0.0
        self.tolerance = 1.0
        self.neglected: list[tuple[np.ndarray, float]] = []
        self.advance = lambda: None

    def _around(self, z: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, Coefficients]:
        """log p(y | z) at each row of params. The first is z's, and the rest lie beside it."""
        raise NotImplementedError

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        self.advance()
        near = np.vstack([z, z + _STEP * np.eye(len(z)), z - _STEP * np.eye(len(z))])
        try:
            with np.errstate(all="ignore"):
                values, beta = self._around(z, self.space.params(near))
                values = values + self.space.log_prior(near)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(z))
        if not np.isfinite(values).all():
            return -np.inf, np.zeros(len(z))
        self.points.append(_Point(z, values[0], beta))
        return values[0], (values[1 : len(z) + 1] - values[len(z) + 1 :]) / (2 * _STEP)


class _GaussianPosterior(_Posterior):
    def __init__(self, estimator: Estimator) -> None:
        super().__init__(estimator)
        self.likelihood = MarginalLikelihood(self.spec, restricted=True)
        self.priors = CoefficientPriors(estimator.priors, self.spec.coefficients.change)

    def _with_priors(self, params: np.ndarray) -> tuple[float, Coefficients]:
        """What beta's priors add to the restricted likelihood, in which they are flat."""
        mean, precision = self.likelihood.normal_equations(params)
        sigma2 = float(params[self.spec.places["sigma2"]].mean())
        beta = self.priors.posterior(precision, precision @ mean, sigma2)
        gap, flat = (
            beta.mean - mean,
            len(mean) * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1],
        )
        return beta.log_volume - self.priors.log_change - (gap @ precision @ gap + flat) / 2, beta

    def _around(self, z: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, Coefficients]:
        value, score = LogLikelihood(self.likelihood).with_score(params[0])
        # The priors' part changes slowly, so one long difference along each axis is enough.
        steps = 1e-3 * np.eye(len(z) + 1, len(z), -1)
        (added, beta), *beside = map(self._with_priors, self.space.params(z + steps))
        slopes = np.array([own - added for own, _ in beside]) * _STEP / 1e-3
        self.skewness = max(self.skewness, beta.misfit * self.checking)
        return value + added + (params - params[0]) @ score + np.r_[0, slopes, -slopes], beta


class _CountPosterior(_Posterior):
    def __init__(self, estimator: Estimator) -> None:
        super().__init__(estimator)
        assert isinstance(estimator.likelihood, LaplaceLikelihood)
        self.likelihood = estimator.likelihood
        self.propagation = Propagation(self.likelihood, estimator.priors)
        self._sites: list[tuple[np.ndarray, Sites]] = []
        self._probes: tuple[np.ndarray, np.ndarray] | None = None

    def _around(self, z: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, Coefficients]:
        if self._sites:
            sites = self._sites[
                -1 - nearest(np.array([at for at, _ in self._sites[::-1]]), z[None])[0]
            ][1]
        else:
            sites = self.propagation.first_sites(params[0])
        found = self.propagation.at(params[0], sites, self.tolerance)
        self._sites.append((z, found.renewed))
        if self.checking:
            self._probes = self._probes or found.probes()
            term, skewness = found.neglected(*self._probes)
            if not self.neglected:
                of_beta = found.skewness_of(self.spec.coefficients.change)
                self.skewness = max(skewness, found.beta.misfit, *np.abs(of_beta))
                self.unsettled = found.mismatch
            self.neglected.append((z, term))
        points = self.likelihood.point(params)
        changes = (points - points[0]) @ found.gradient
        return found.value + changes + _log_normalisers(self.spec, params), found.beta


def _log_normalisers(spec: Spec, params: np.ndarray) -> np.ndarray:
    """log|K| / 2."""
    total = np.full(len(params), sum(t.z.shape[1] * t.between.constant for t in spec.terms), float)
    for term in spec.terms:
        for factor, copies in term.between.factors:
            if factor.size:
                each = map(factor.log_jacobians, params[:, spec.places[factor.variable]])
                total += term.z.shape[1] * copies * np.array([own.sum() for own in each])
    return total


class Approximated(NamedTuple):
    """Draws of the free variables and of the parameters, with log p(y | parameters) at each."""

    values: dict[str, np.ndarray]
    params: np.ndarray
    log_likelihood: np.ndarray
    warnings: list[str]
    attributes: dict[str, object]


def _start(estimator: Estimator) -> np.ndarray:
    spec, likelihood, priors = estimator.spec, estimator.likelihood, estimator.priors
    if spec.family is None:
        return estimator.centre
    return within_priors(spec, priors, likelihood.starts({}, priors)[0], likelihood.scale())


def _emulated(posterior: _Posterior, z: np.ndarray) -> Emulator:
    spec, space, size = posterior.spec, posterior.space, len(z)
    found = [z]

    def climb() -> tuple[np.ndarray, np.ndarray]:
        found[0], axes = find_mode(posterior, found[0], 0.05)
        return found[0], axes

    def verify(mode: tuple[np.ndarray, np.ndarray]) -> bool:
        ends = mode[0] + _TAILS * np.vstack([mode[1].T, -mode[1].T, np.zeros(size)])
        return spec.region.verify(space.params(ends)[:, spec.spatial])

    posterior.checking, posterior.tolerance = False, 1.0
    centre, axes = until_verified(climb, verify)[0]
    posterior.points, posterior.neglected = [], []
    posterior.checking, posterior.tolerance = True, _MISMATCH
    emulator = Emulator(posterior, centre, axes)
    posterior.checking = False
    # A large model's posterior is nearly normal, and each of its points is costly.
    units = len(spec.seen) + starts(spec.terms)[-1]
    most = min(np.clip(3e6 / units, 4 * size, 30 * size), _MOST_EQUATIONS / (size + 1))
    emulator.refine(_FINE if units < _SMALL else _COARSE, int(most))
    return emulator


def _coefficients(
    posterior: _Posterior, weights: np.ndarray, points: list[_Point], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of beta and their log-densities, from moments that `weights` interpolate."""
    change, roots = posterior.spec.coefficients.change, np.array([p.beta.root for p in points])
    scales = np.diagonal(roots, axis1=1, axis2=2)
    logs, white = weights @ np.log(scales), rng.standard_normal((len(weights), len(change)))
    beta = weights @ np.array([point.beta.mean for point in points])
    for weight, shape in zip(weights.T, roots / scales[:, None], strict=True):
        beta += weight[:, None] * ((white * np.exp(logs)) @ shape.T)
    densities = -(logs + white**2 / 2 + np.log(2 * np.pi) / 2).sum(axis=1)
    return beta @ change.T, densities - np.linalg.slogdet(change)[1]


def approximate(estimator: Estimator, count: int, rng: np.random.Generator) -> Approximated:
    spec = estimator.spec
    posterior = (_GaussianPosterior if spec.family is None else _CountPosterior)(estimator)
    if (space := posterior.space).size > MOST_PARAMETERS:
        raise InputError(
            f'method="laplace" integrates over at most {MOST_PARAMETERS} parameters besides the '
            f'coefficients, and this model has {space.size}. Use method="nuts".'
        )
    start = [space.of(_start(estimator)[None])[0]]

    def attempt() -> tuple[Emulator, tuple[np.ndarray, np.ndarray, float, float]]:
        emulator = _emulated(posterior, start[0])
        start[0] = emulator.centre
        return emulator, emulator.draw(rng, count)

    with progress("Points of the posterior") as posterior.advance:
        try:
            (emulator, (z, logp, evidence, error)), verified = until_verified(
                attempt,
                lambda found: spec.region.verify(space.params(found[1][0])[:, spec.spatial]),
            )
        except np.linalg.LinAlgError:
            raise InputError(
                'This posterior has no normal approximation. Use method="nuts", or firmer priors.'
            ) from None
    points = [point for point in posterior.points if point.value > emulator.peak - 15]
    known = emulator.whitened(np.reshape([point.z for point in points], (len(points), space.size)))
    beta, densities = _coefficients(
        posterior, interpolation(known, emulator.whitened(z)), points, rng
    )
    params = space.params(z)
    params[:, spec.places["beta"]] = beta
    regions = (variable for variable in space.variables if variable.region)
    evidence -= sum(normaliser(v.region(True), v.priors[0])[0] for v in regions if v.region)
    attributes, warnings = _accuracy(posterior, emulator, error, verified)
    attributes["log_marginal_likelihood"] = evidence
    (of_beta,) = spec.coefficients.variables(estimator.priors)
    sigma2 = params[:, spec.places["sigma2"].start] if spec.coefficients.conjugate else 1.0
    prior = space.log_prior(z) + of_beta.log_density(beta, sigma2).sum(axis=1)
    likelihood = logp + densities - prior
    return Approximated({"beta": beta} | space.values(z), params, likelihood, warnings, attributes)


def _accuracy(
    posterior: _Posterior, emulator: Emulator, error: float, verified: bool
) -> tuple[dict[str, object], list[str]]:
    """What was measured of the errors, and a warning if they are large."""
    spec, shift, term = posterior.spec, 0.0, 0.0
    if posterior.neglected:
        z, terms = zip(*posterior.neglected, strict=True)
        w = emulator.whitened(np.reshape(z, (len(z), posterior.space.size)))
        term, *slopes = np.linalg.lstsq(np.column_stack([np.ones(len(w)), w]), np.array(terms))[0]
        shift = float(np.linalg.norm(slopes))
    seen = spec.seen
    binary = (
        spec.family is not None and spec.family.link == "logit" and spec.trials[seen].max() == 1
    )
    rows = min((len(seen) / len(np.unique(t.codes[seen])) for t in spec.terms), default=np.inf)
    skewed = f"a coefficient or an effect has a skewness of {posterior.skewness:.1f}"
    unlearnt = emulator.error > _POOR_FIT or error > 0.05
    unsettled, sparse = posterior.unsettled > 10 * _MISMATCH, binary and rows < _FEW_BINARY
    faults = {
        "binary responses say too little about each effect for it to be normal": sparse,
        f"the variances may be off by {shift:.1f} standard deviations": shift > _POOR_SHIFT,
        f"{skewed}, which the draws lack": posterior.skewness > _POOR_SKEWNESS,
        "the posterior of the variances and correlations has a shape that was not learnt": unlearnt,
        "the normal distribution of the effects did not settle": unsettled,
        "the draws kept leaving the range in which the log-determinant was verified": not verified,
    }
    found = "; ".join(fault for fault, holds in faults.items() if holds)
    warnings = [
        f'The Laplace approximation may be poor here: {found}. Use NUTS: sample(method="nuts").'
    ]
    attributes: dict[str, object] = {
        "sampling_method": "laplace",
        "approximation_error": shift + emulator.error,
        "neglected_skewness": posterior.skewness,
        "integration_error": abs(term) + emulator.error + error,
    }
    return attributes, warnings * bool(found)
