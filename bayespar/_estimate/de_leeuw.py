"""The block relaxations of de Leeuw, Berk, Zheng and Xiong (2003), sections 6 and 7.

Each replaces the deviance by a function that touches it at the current parameters and lies above
it elsewhere. One iteration lowers that function in each block of parameters in turn, so the
likelihood never falls. With mu the effects' conditional mean, C their conditional covariance,
r = A y - X beta - Z mu and R the errors' covariance, all three hold r' R^-1 r + mu' G^-1 mu, and:

    augmentation     tr(V_old^-1 (Z G Z' + R))                          (48)
    augmentation-2   log|R| + log|G| + tr(C (G^-1 + Z' R^-1 Z))         (69)
    em               the same, but C does not scale with the variance   (85)

The paper writes G and R as multiples of sigma2, so its step in sigma2 scales both.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bayespar._errors import InputError
from bayespar._estimate.coordinates import LogLikelihood
from bayespar._estimate.estimator import verify_around
from bayespar._estimate.maximise import Maximum, assess
from bayespar._likelihood import MarginalLikelihood
from bayespar._likelihood.system import Solver
from bayespar._precision import links
from bayespar._precision.arma import Arma, from_partials, to_partials
from bayespar._precision.region import inner_bounds, until_verified
from bayespar._spec.covariance import Covariance, root_of
from bayespar._spec.terms import loadings, starts

RELAXED = 0.01
"""How far these algorithms, which converge linearly, may stop short, in standard errors."""
MOST_ITERATIONS = 5000
_GAIN = 1e-10
_MOST_PROBED = 30_000_000


class _Relaxation:
    """The steps of one algorithm, on sums over the rows."""

    def __init__(self, likelihood: MarginalLikelihood, method: str) -> None:
        self.spec = spec = likelihood.spec
        if any(map(spec.is_scaled, spec.terms)):
            raise InputError(f'method="{method}" does not fit per_group="scale". Use "ml".')
        self.method, self.first, self.probes = method, method == "augmentation", None
        self.x = spec.design.x @ spec.coefficients.change
        self.columns, self.z = loadings(spec.terms, len(self.x))
        pairs = np.broadcast_arrays(self.columns[:, :, None], self.columns[:, None, :])
        self.solver = Solver(likelihood.system, *(part.ravel() for part in pairs))
        self.pairs = self.solver.pattern.places(*pairs)
        if self.first and spec.dependence.errors.size and spec.groups is not None:
            if len(self.x) * np.bincount(spec.groups[0]).max() > _MOST_PROBED:
                raise InputError(
                    'method="augmentation" needs a dense block for each group, and these are too '
                    'large. Use "augmentation-2", "em" or "ml".'
                )
            self.probes = links.probes(spec.groups[0])

    def step(self, params: np.ndarray) -> np.ndarray:
        spec, dependence, values = self.spec, self.spec.dependence, self.spec.working(params)
        factor, theta, groups = self.solver.at(params), spec.split(params)[1], spec.variance_of
        u, inverse = factor.stationary_point()[: starts(spec.terms)[-1]], factor.inverse(border=1)
        z = self.z @ block_diag(*(term.root(values) for term in spec.terms))
        old, cov = values["sigma2"][groups], inverse[self.pairs]
        spread = np.einsum("iab,ib->ia", cov, z)
        eta = spec.trend(params) + (z * u[self.columns]).sum(axis=1)

        # Weighted least squares for y - Z mu: (54) and (88), with the variances as weights.
        weighted = dependence.error_precision_times(theta, self.x) / old[:, None]
        move = np.linalg.solve(
            weighted.T @ self.x, (dependence.filter(theta, spec.design.y) - eta) @ weighted
        )
        eta = eta + self.x @ move

        def moments(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Each row's part of r' Q r, and of tr(C Z' Q Z)."""
            errors = dependence.filter(theta, spec.design.y) - eta
            both = dependence.error_precision_times(theta, np.column_stack([errors, z]))
            return errors * both[:, 0], (spread * both[:, 1:]).sum(axis=1)

        # (53), or (90), whose trace is the number of effects.
        (squares, explained), extra = moments(theta), len(u) * (self.method == "em")
        scale = ((squares / old).sum() + u @ u + extra) / (len(old) + extra)
        carried = 1.0 if self.method == "em" else 0.0 if self.first else scale
        growth = np.ones(len(values["sigma2"]))
        if len(growth) > 1:
            total = np.bincount(groups, (squares + carried * explained) / old) / scale
            sizes = np.bincount(groups)
            growth = (
                np.sqrt(total / (sizes - np.bincount(groups, explained / old)))
                if self.first
                else total / sizes
            )
        new = values | {"beta": values["beta"] + move, "sigma2": values["sigma2"] * scale * growth}
        new["group_cov"] = self._components(values, u, inverse, scale, carried)
        for part, _ in dependence.parts:
            trace = self._trace(theta, z, cov / old[:, None, None], growth[groups])

            def loss(
                rho: np.ndarray, owners: np.ndarray = part.owners, trace: _Loss = trace
            ) -> np.ndarray:
                squares, explained = moments(rho)
                return trace(rho) + np.bincount(
                    owners, (squares + carried * explained) / new["sigma2"][groups]
                )

            if isinstance(part, Arma):
                new[part.variable] = _partial_steps(loss, theta, part)
            else:
                new[part.variable] = _newton_step(loss, theta, part.bounds)
        return spec.natural(new)

    def _components(
        self,
        values: dict[str, np.ndarray],
        u: np.ndarray,
        inverse: np.ndarray,
        scale: float,
        carried: float,
    ) -> np.ndarray:
        """Each G is updated on columns of mean square 1, where its roots are well scaled."""
        found = []
        for term, first in zip(self.spec.terms, starts(self.spec.terms), strict=False):
            own = first + np.arange(term.size).reshape(len(term.levels), -1)
            count = len(term.levels)
            root = term.covariance.sizes[:, None] * term.root(values)
            old = scale * term.components(values)
            cov = inverse[self.solver.pattern.places(own[:, :, None], own[:, None, :])].sum(axis=0)
            squares = root @ (u[own].T @ u[own] + carried * cov) @ root.T
            if self.first:
                back = np.linalg.pinv(root)
                information = back.T @ (count * np.eye(len(root)) - cov) @ back / scale
                found.append(_balance(term.covariance, old, information, squares))
            else:
                found.append(_match(term.covariance, old, squares / count))
        return np.concatenate(found)

    def _trace(
        self, theta: np.ndarray, z: np.ndarray, cov: np.ndarray, growth: np.ndarray
    ) -> "_Loss":
        """What stands for the log-determinant, as a function of rho, for each rho."""
        (part, _), probes = self.spec.dependence.parts[0], self.probes
        if probes is None:
            return lambda rho: -2 * part.log_jacobians(rho)
        # tr(V^-1 R) = tr(Q Lambda) - tr(C Z' Q Lambda Q Z) / sigma2, for the old Q and C.
        both = part.precision_times(theta, np.hstack([z, probes]))
        left = np.hstack([-np.einsum("ia,iab->ib", both[:, : z.shape[1]], cov), probes])
        return lambda rho: np.bincount(
            part.owners, growth * (left * part.covariance_times(rho, both)).sum(axis=1)
        )


_Loss = Callable[[np.ndarray], np.ndarray]


def _newton_step(loss: _Loss, rho: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """One for each rho, halved until it lowers that rho's own part of the loss."""
    gap = 1e-4 * np.abs(bounds - rho[:, None]).min(axis=1)
    below, here, above = loss(rho - gap), loss(rho), loss(rho + gap)
    curvature = np.maximum(np.abs(above - 2 * here + below), 1e-300)
    step = np.clip(rho - gap * (above - below) / (2 * curvature), *inner_bounds(bounds).T) - rho
    for _ in range(30):
        worse = ~(loss(rho + step) <= here + 1e-14 * np.abs(here))
        if not worse.any():
            break
        step[worse] /= 2
    return rho + step * ~worse


def _partial_steps(loss: _Loss, theta: np.ndarray, part: Arma) -> np.ndarray:
    """One in each partial autocorrelation in turn, which keeps the series stable."""
    partials = to_partials(theta, part.p, part.q)
    for at in np.eye(part.size, dtype=bool):

        def along(value: np.ndarray, at: np.ndarray = at) -> np.ndarray:
            return loss(from_partials(np.where(at, value, partials), part.p, part.q))

        partials[at] = _newton_step(along, partials[at], np.array([[-1.0, 1.0]]))
    return from_partials(partials, part.p, part.q)


def _scaled_basis(form: Covariance) -> np.ndarray:
    return form.basis * np.outer(form.sizes, form.sizes)


def _balance(form: Covariance, old: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """argmin tr(A G) + tr(G^-1 B): (59) and (61)."""
    if form.shape.pairs:
        # This is (59) with the roots taken of A, which stays regular when B does not.
        half, inverse = root_of(a), root_of(a, -0.5)
        return form.components(
            inverse @ root_of(half @ b @ half) @ inverse / np.outer(form.sizes, form.sizes)
        )
    if form.shape.diagonal:
        basis = _scaled_basis(form)
        traces = (np.linalg.pinv(basis, hermitian=True) * b).sum(axis=(1, 2))
        return np.sqrt(traces / np.maximum((basis * a).sum(axis=(1, 2)), 1e-300))
    return _descend(form, old, b, lambda g, _: ((a * g).sum(), a))


def _match(form: Covariance, old: np.ndarray, b: np.ndarray) -> np.ndarray:
    """argmin log|G| + tr(G^-1 B): (72) and (92)."""
    if form.shape.pairs:
        return form.components(b / np.outer(form.sizes, form.sizes))
    if form.shape.diagonal:
        inverse = np.linalg.pinv(_scaled_basis(form), hermitian=True)
        return (inverse * b).sum(axis=(1, 2)) / (form.basis > 0).sum(axis=(1, 2))
    return _descend(form, old, b, lambda g, inverse: (np.linalg.slogdet(g)[1], inverse))


def _descend(
    form: Covariance,
    old: np.ndarray,
    b: np.ndarray,
    first: Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]],
) -> np.ndarray:
    """Lower first(G) + tr(G^-1 B) over a linear family, which has no closed form: (63)."""
    sizes, basis = np.abs(old / form.units**2).max() * form.units**2, _scaled_basis(form)

    def components(roots: np.ndarray) -> np.ndarray:
        return sizes * np.where(form.signed, roots, roots**2)

    def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
        g = basis.T @ components(roots)
        if np.linalg.eigvalsh(g)[0] <= 0:
            return np.inf, np.zeros(len(roots))
        inverse = np.linalg.inv(g)
        value, slope = first(g, inverse)
        slope = (basis * (slope - inverse @ b @ inverse)).sum(axis=(1, 2))
        return value + (inverse * b).sum(), sizes * slope * np.where(form.signed, 1, 2 * roots)

    start = np.where(form.signed, old / sizes, np.sqrt(np.abs(old / sizes)))
    with np.errstate(all="ignore"):
        found = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-7})
    return components(found.x) if found.fun <= loss(start)[0] else old


def _relax(likelihood: MarginalLikelihood, method: str) -> tuple[Maximum, pd.DataFrame]:
    points, value = likelihood.starts({}, None)[:1], LogLikelihood(likelihood)
    algorithm, values = _Relaxation(likelihood, method), [value(points[0])]
    while len(values) <= MOST_ITERATIONS and (len(values) == 1 or values[-1] - values[-2] > _GAIN):
        points.append(algorithm.step(points[-1]))
        values.append(value(points[-1]))
    history = pd.DataFrame(
        np.column_stack([values, points]), columns=["llf", *likelihood.spec.names]
    )
    return assess(likelihood, points[-1]), history.rename_axis("iteration")


def relaxed_maximum(likelihood: MarginalLikelihood, method: str) -> tuple[Maximum, pd.DataFrame]:
    """Where an algorithm stops, and the log-likelihood and parameters at every iteration."""
    (found, history), verified = until_verified(
        lambda: _relax(likelihood, method),
        lambda last: verify_around(likelihood.spec, last[0], 2.0),
    )
    return found if verified else replace(found, distance=np.inf), history
