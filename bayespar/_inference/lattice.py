"""The engine of the Gaussian lattice models."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayespar._design import Design
from bayespar._design.rank import require_noise
from bayespar._errors import InputError
from bayespar._graph.gaussian import jacobian_data
from bayespar._graph.lattice import Lattice
from bayespar._graph.priors import Spatial, Variance
from bayespar._graph.program import Program, mode_finder, unconstrain
from bayespar._inference import exact, nuts
from bayespar._inference.concentrated import ROUNDS, Peak, peak, summit, verify_at_maximum
from bayespar._inference.conditional import Conditionals
from bayespar._inference.edges import bound_doubts, on_bound, points_around
from bayespar._inference.engine import Engine, Estimate, contains_mean
from bayespar._inference.information import expected_information
from bayespar._inference.least_squares import INCONSISTENT, WithoutJacobian
from bayespar._inference.optimise import Maximum, derivatives, maximise
from bayespar._inference.posterior import Pointwise, build_posterior
from bayespar._inference.region import piled_draws, settle_region
from bayespar._inference.robust import require_innovations, robust_covariance
from bayespar._inference.spatial_priors import default_spatial_priors, spatial_families
from bayespar._inference.start import inner_bounds, search
from bayespar._inference.whitening import whitening_data
from bayespar._priors import (
    POSITIVE,
    REAL,
    Prior,
    Priors,
    overrides,
    rounded,
    support,
    weak_coefficients,
)
from bayespar._structures import Dependence, Reduced


class LatticeEngine(Engine):
    """A y = offset + X beta + u, with natural parameters (beta, theta, sigma2)."""

    fit_methods = ("ml", "map", "least-squares")
    covariances = ("observed", "expected", "robust")
    sample_methods = ("nuts", "exact")

    def __init__(self, design: Design, dependence: Dependence, priors: Any = None) -> None:
        self.design, self.dependence, self.given_priors = design, dependence, priors
        self.lag = dependence.lag
        variance = (*POSITIVE, "LogFlat")
        families = {"beta": (*REAL, "ScaledNormal"), "sigma2": variance, "sigma": variance}
        self._overrides = overrides(priors, design.names, families | spatial_families(dependence))
        self._reduced: Reduced | None = None

    @cached_property
    def _checked(self) -> bool:
        """Refuse a response with no information. Simulating needs none, so this waits for a fit."""
        design = self.design
        columns = self.dependence.columns(design.x, design.y, design.offset)
        require_noise(columns[:, :-1], columns[:, -1], design.response, len(self.names) - 1)
        return True

    @property
    def names(self) -> list[str]:
        return [*self.design.names, *self.dependence.names, "sigma2"]

    def with_design(self, design: Design) -> "LatticeEngine":
        return LatticeEngine(design, self.dependence.restarted(), self.given_priors)

    def contains(self, other: Engine) -> bool:
        return (
            isinstance(other, LatticeEngine)
            and contains_mean(self.design, other.design)
            and self.dependence.contains(other.dependence)
        )

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """beta, theta and sigma2, from parameters (..., p)."""
        k = len(self.design.names)
        return params[..., :k], params[..., k:-1], params[..., -1]

    def residuals(self, params: np.ndarray) -> np.ndarray:
        beta, theta, _ = self.split(params)
        return self.dependence.innovations(theta, self.design.y, self.trend(beta))

    def trend(self, beta: np.ndarray) -> np.ndarray:
        """eta = offset + X beta."""
        return self.design.offset + self.design.x @ beta

    def simulate(self, params: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        beta, theta, sigma2 = self.split(params)
        self.dependence.require_admissible(theta)
        return self.dependence.draw(theta, self.trend(beta), sigma2, rng, count)

    @property
    def reduced(self) -> Reduced:
        """The reduced data, made again if the structure has moved its window."""
        window = self.dependence.errors.window
        if self._reduced is None or not np.array_equal(self._reduced.window, window):  # type: ignore[arg-type]
            _ = self._checked
            self._reduced = self.dependence.reduce(self.design.x, self.design.y, self.design.offset)
        return self._reduced

    def likelihood(self) -> Program:
        """The graph with the data of its likelihood alone."""
        (form, values), reduced = jacobian_data(self.dependence), self.reduced
        white = reduced.whitened
        values |= {"left": white.left, "right": white.right, "root": reduced.root}
        values["nobs"] = reduced.nobs
        values |= {"coefficients": reduced.coefficients, "window": reduced.window}
        values["degrees"] = np.arange(1, len(reduced.left))
        spatial = tuple(
            Spatial(part.variable, bool(part.labels)) for part, _ in self.dependence.parts
        )
        return Program(Lattice(spatial, form, reduced.window is not None), values)

    def _climb(
        self, program: Program, start: np.ndarray, bounds: np.ndarray, priors: bool
    ) -> Maximum:
        reduced, sigma2 = self.reduced, start[-1]
        k, n = reduced.coefficients, reduced.nobs
        theta = start[k:-1]
        axes = np.diag(
            np.concatenate(
                [np.zeros(k), self.dependence.units * n**-0.5, [sigma2 * (2 / n) ** 0.5]]
            )
        )
        axes[:k, :k] = reduced.whitener * np.sqrt(sigma2)
        if reduced.lags:
            # rho and beta move together along a ridge, which is narrow when the noise is small.
            left = reduced.left[0]
            ridge = reduced.whitener @ (reduced.whitened.left[0, :, :k].T @ left[:, k])
            axes[k, k] = min(
                axes[k, k], np.sqrt(sigma2) / np.linalg.norm(left[:, k] - left[:, :k] @ ridge)
            )
            axes[:k, k] = -ridge * axes[k, k]
        held = np.concatenate(
            [np.zeros(k, bool), on_bound(self.dependence, reduced, theta, bounds), [False]]
        )
        return maximise(program, start, axes[:, ~held], priors)

    def cover(self, found: Maximum, width: float) -> bool:
        """Verify the approximations to `width` standard errors. True if anything changed."""
        if not self.dependence.approximate:
            return False
        place = slice(-1 - self.dependence.size, -1)
        return self.dependence.cover(
            points_around(self.dependence, found.point[place], found.axes[place], width)
        )

    @cached_property
    def _best(self) -> Maximum:
        """The maximum of the likelihood."""

        verify_at_maximum(self.dependence, lambda: self.reduced)

        def climb() -> Maximum:
            start = summit(self.dependence, self.reduced).point
            return self._climb(self.likelihood(), start, self.dependence.bounds, False)

        return self._verified(climb)

    def _verified(self, climb: Callable[[], Maximum]) -> Maximum:
        """Climb again until the log-determinant is verified around the answer."""
        for _ in range(ROUNDS):
            if not self.cover(found := climb(), 1.0):
                return found
        return replace(found, distance=np.inf)

    @cached_property
    def peak(self) -> Peak:
        """The maximum, compiling nothing: the graph's if that is known, else the closed form's."""
        if "_best" not in self.__dict__:
            return peak(self.dependence, lambda: self.reduced)
        best = self._best
        held = self.split(~best.axes.any(axis=1))[1]
        return Peak(best.point, self.split(best.point)[1], best.value, held)

    @cached_property
    def priors(self) -> Priors:
        design, terms = self.design, self.design.names
        settle_region(self.dependence, lambda: self.peak)
        if isinstance(self.given_priors, str) and self.given_priors == "diffuse":
            each = dict.fromkeys(terms, Prior("Flat"))
            return Priors(
                each | default_spatial_priors(self.dependence) | {"sigma2": Prior("LogFlat")}, terms
            )
        y = design.y - design.offset
        # A lag scales the intercept by 1 - rho, so it may lie anywhere from 0 to twice the mean.
        level = y.std() + (abs(y.mean()) if self.dependence.lag else 0)
        each = weak_coefficients(design.x, terms, y.mean(), 10 * y.std(), 10 * level)
        each |= default_spatial_priors(self.dependence)
        if not {"sigma", "sigma2"} & set(self._overrides):
            each["sigma2"] = Prior("InverseGamma", alpha=1, beta=rounded(self.peak.point[-1]))
        centred = "Intercept" in terms and "Intercept" not in self._overrides and len(terms) > 1
        return Priors(each | self._overrides, terms, design.x.mean(axis=0) if centred else None)

    @property
    def prior_bounds(self) -> np.ndarray:
        """The bounds of theta that both the model and the priors allow, (K, 2)."""
        bounds = self.dependence.bounds
        for part, place in self.dependence.parts:
            bounds[place] = support(self.priors[part.variable], *part.bounds[0])
        return bounds

    def posterior(self, whole: bool = False) -> tuple[Program, dict[str, Any]]:
        """The graph with its priors, and the free variables' values from which to start."""
        self.cover(self._best, 6.0)
        reduced, priors, bounds = self.reduced, self.priors, self.prior_bounds
        _, theta, sigma2 = self.split(self._best.point)
        if (bounds != self.dependence.bounds).any():
            theta = search(self.dependence, reduced, bounds)
        # A transform puts a bound at infinity, so the start stays a little way inside.
        widths = np.nan_to_num(np.ptp(bounds, axis=1), posinf=0.0)[:, None]
        inside = np.clip(theta, *(bounds + widths * [1, -1] / (10 * reduced.nobs)).T)
        theta = inside / max(1.0, float(self.dependence.reach(inside)) / (1 - 1e-6))
        variance, own = Variance.of(priors, sigma2)
        values: dict[str, Any] = dict(self.likelihood().values) | own
        values |= priors.coefficient_arrays()
        values |= whitening_data(self.dependence, reduced, theta, sigma2, values)
        start = {"beta": values["centre"] + values["centre_slope"] @ theta} | variance.value(
            variance.start(sigma2)
        )
        spatial = []
        for part, place in self.dependence.parts:
            form, more = Spatial.of(part, priors[part.variable], whole)
            spatial.append(form)
            values |= more
            start[part.variable] = theta[place] if form.vector else theta[place][0]
        form_of_jacobian = jacobian_data(self.dependence)[0]
        kind = Lattice(
            tuple(spatial),
            form_of_jacobian,
            reduced.window is not None,
            variance,
            priors.other_coefficients(),
        )
        return Program(kind, values), start

    @property
    def coords(self) -> dict[str, Any]:
        labels = self.dependence.errors.labels
        return {"term": list(self.design.names), "unit": self.design.ids} | (
            {"direction": list(labels)} if labels else {}
        )

    def pymc(self) -> Any:
        program, _ = self.posterior(whole=True)
        design = self.design
        whole = {
            "x": design.x,
            "y": design.y,
            "offset": design.offset,
            "dependence": self.dependence,
        }
        return Program(program.kind, dict(program.values) | whole).model(self.coords)

    def _mode(self) -> Maximum:
        program, start = self.posterior()
        unconstrained = unconstrain(program.kind)(program.values, start)
        point = self._stack(mode_finder(program.kind)(program.values, unconstrained), 0)[0]
        # The search only approaches a bound, so a parameter very near one is held.
        bounds, theta = self.prior_bounds, self.split(point)[1]
        inner = inner_bounds(bounds)
        for end in (0, 1):
            np.copyto(
                theta,
                inner[:, end],
                where=np.abs(theta - bounds[:, end]) < 1e-5 * self.dependence.units,
            )
        return self._climb(program, point, bounds, True)

    def fit(self, method: str, cov: str) -> Estimate:
        if method == "least-squares":
            return self._least_squares(cov)
        if cov == "robust":
            require_innovations(self)
        found = self._best if method == "ml" else self._verified(self._mode)
        params, matrix, llf, facts = found.point, found.cov, found.value, self.dependence.facts()
        if method == "map":
            llf = derivatives(self.likelihood(), params, np.zeros((len(params), 1)))[0]
        held = ~found.axes.any(axis=1)
        biases: tuple[str, ...] = ()
        if cov == "expected":
            matrix, fact = self._expected_covariance(params, held)
            facts += fact
        elif cov == "robust" and np.isfinite(matrix).all():
            matrix, fact, biases = robust_covariance(self, found)
            facts += fact
        matrix[held] = matrix[:, held] = np.nan
        theta, spread = self.split(params)[1], self.split(np.sqrt(np.abs(np.diag(matrix))))[1]
        doubts, notes = bound_doubts(self.dependence, theta, spread, self.split(held)[1])
        return Estimate(params, matrix, llf, found.converged, doubts + biases, notes, tuple(facts))

    def _least_squares(self, cov: str) -> Estimate:
        if cov != "observed":
            raise InputError("An inconsistent estimate has no standard errors. Leave cov= out.")
        foil = WithoutJacobian.of(self.dependence)
        found = LatticeEngine(self.design, foil).peak
        llf = found.value + float(self.dependence.log_jacobian(found.theta)) - foil.errors.constant
        doubts = [INCONSISTENT]
        if found.held.any():
            doubts.append("The sum of squares is least on the bound of the region, or beyond it.")
        unknown = np.full((len(found.point),) * 2, np.nan)
        return Estimate(found.point, unknown, llf, True, tuple(doubts), (), tuple(foil.facts()))

    def _expected_covariance(
        self, params: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[str, str]]]:
        beta, theta, sigma2 = self.split(params)
        change = np.eye(len(params))
        change[: len(beta), : len(beta)] = self.reduced.whitener
        information, error = expected_information(
            self.dependence, self.design.x @ self.reduced.whitener, self.trend(beta), theta, sigma2
        )
        sizes = np.sqrt(np.diag(information))[~held]
        change = change[:, ~held] / sizes
        inverse = np.linalg.inv(information[np.ix_(~held, ~held)] / np.outer(sizes, sizes))
        facts = (
            [("Information", f"traces by random probes, relative error {error:.0e}")]
            if error
            else []
        )
        return change @ inverse @ change.T, facts

    def _stack(self, values: Mapping[str, Any], leading: int) -> np.ndarray:
        names = ["beta", *(part.variable for part, _ in self.dependence.parts), "sigma2"]
        count = int(np.prod(np.shape(values["sigma2"])[:leading]))
        return np.hstack(
            [np.reshape(values[name], (count, np.size(values[name]) // count)) for name in names]
        )

    def draws(self, posterior: Any) -> np.ndarray:
        group = posterior["posterior"].to_dataset().transpose("chain", "draw", ...)
        return self._stack({name: group[name].to_numpy() for name in group.data_vars}, 2)

    def sample(self, method: str, settings: nuts.Settings) -> Any:
        self = self.with_design(self.design) if self.dependence.adaptive else self
        if method == "exact":
            return exact.sample(self, settings)
        doubts = []
        for _ in range(ROUNDS):
            found = nuts.sample(*self.posterior(), settings)
            theta = self.split(self._stack(found.values, 2))[1]
            if not (self.dependence.approximate and self.dependence.cover(theta)):
                break
        else:
            doubts.append(
                "The draws kept leaving the range in which the log-determinant was verified."
            )
        return self.tree(found, doubts)

    def log_densities(self, posterior: Any) -> Pointwise:
        return Conditionals(self.design, self.dependence, self.draws(posterior)).log_density

    def tree(self, found: nuts.Draws, doubts: list[str]) -> Any:
        """Draws as a DataTree, with each unit's density given the others."""
        pointwise = Conditionals(
            self.design, self.dependence, self._stack(found.values, 2)
        ).log_density
        doubts = doubts + piled_draws(self.dependence, self.split(self._stack(found.values, 2))[1])
        dims = {"beta": ("term",), "delta": ("direction",)}
        return build_posterior(
            found, self.design, self.coords, dims, pointwise, self.dependence.facts(), doubts
        )
