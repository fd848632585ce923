"""The engine of counts and binary responses."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespar._design import Design
from bayespar._errors import InputError, choose
from bayespar._families import FAMILIES, check_family
from bayespar._graph.gaussian import jacobian_data
from bayespar._graph.laplace import LAPLACE_DATA, Integral, integral
from bayespar._graph.latent import Latent, matrix_data
from bayespar._graph.priors import Spatial
from bayespar._graph.program import Data, Program
from bayespar._graph.sparse_ops import register_kernels
from bayespar._inference import nuts
from bayespar._inference.edges import points_around
from bayespar._inference.engine import Engine, Estimate, contains_mean
from bayespar._inference.latent import prediction, results
from bayespar._inference.latent.layout import Layout
from bayespar._inference.latent.pointwise import Sampled
from bayespar._inference.latent.priors import latent_priors, normal_stand_in, scale_priors
from bayespar._inference.latent.responses import check_response, read_trials, require_overlap
from bayespar._inference.latent.search import approach, escape, settle, spatial_axes
from bayespar._inference.latent.standardise import sensitivity, standardising_data
from bayespar._inference.optimise import Maximum, derivatives
from bayespar._inference.posterior import Pointwise
from bayespar._inference.uncertainty import Uncertainty
from bayespar._priors import Priors, is_proper, support
from bayespar._structures import Structure

_LARGE = 1000
_ROUNDS = 12
"""The most times that the log-determinant is refined around a moving answer."""


class LatentEngine(Engine):
    """link(E[y]) = offset + X beta + field + group effects.

    `trials` is the name of a column of `design.frame`, or the totals themselves. Inside, a point
    is that of `Components`; a fit reports variances and covariances in place of its scales.
    """

    def __init__(
        self,
        design: Design,
        field: Structure | None,
        family: str,
        priors: Any = None,
        trials: Any = None,
    ) -> None:
        choose("family", family, FAMILIES)
        if not np.ndim(trials):
            check_family(family, trials)
        self.design, self.field, self.family = design, field, FAMILIES[family]
        self.given_priors, self.given_trials = priors, trials
        self.trials = read_trials(trials, design.frame)
        check_response(design, self.family, self.trials)
        self.seen = np.flatnonzero(~np.isnan(design.y))
        self.layout = Layout(design, field, self.family)
        self._priors = latent_priors(design, self.layout, priors, self._level)

    @property
    def names(self) -> list[str]:
        return [*self.design.names, *self.layout.dependence.names, *self.layout.variance_names]

    @property
    def priors(self) -> Priors:
        return self._priors

    def with_design(self, design: Design) -> "LatentEngine":
        return LatentEngine(
            design,
            self.field and self.field.restarted(),
            self.family.name,
            self.given_priors,
            self.given_trials,
        )

    def contains(self, other: Engine) -> bool:
        return (
            isinstance(other, LatentEngine)
            and self.family.link == other.family.link
            and self.family.dispersed >= other.family.dispersed
            and np.array_equal(self.trials, other.trials)
            and contains_mean(self.design, other.design)
            and (not other.field or bool(self.field and self.field.contains(other.field)))
            and set(other.layout.group_names) <= set(self.layout.group_names)
        )

    @cached_property
    def _level(self) -> float:
        """About the intercept of a model with nothing else but the offset."""
        y, offset = self.design.y[self.seen], self.design.offset[self.seen]
        if self.family.link == "log":
            return float(np.log(y.sum() + 0.5) - np.logaddexp.reduce(offset))
        share = (y.sum() + 0.5) / (self.trials[self.seen].sum() + 1)
        return float(self.family.predictor(share) - offset.mean())

    @cached_property
    def _data(self) -> dict[str, Any]:
        """The data of the likelihood. X is `basis` times `triangle`, so its scale cannot matter."""
        design, layout, seen = self.design, self.layout, self.seen
        basis, triangle = np.linalg.qr(design.x[seen])
        return layout.data | {
            "response": design.y[seen],
            "trials": self.trials[seen],
            "offset": design.offset[seen],
            "basis": np.ascontiguousarray(basis) * np.sqrt(len(seen)),
            "triangle": triangle / np.sqrt(len(seen)),
            "columns": layout.columns[seen],
            "loadings": layout.loadings[seen],
        }

    def integral(self, point: np.ndarray) -> tuple[Integral, np.ndarray]:
        """The integral over the effects, and the point in its terms."""
        k, data = len(self.design.names), self._data
        found = integral(self.layout.components, [data[name] for name, _, _ in LAPLACE_DATA])
        return found, np.append(data["triangle"] @ point[:k], point[k:])

    def _bounds(self, priors: bool) -> np.ndarray:
        bounds = self.layout.dependence.bounds
        if self.field and priors:
            bounds[:] = support(self.priors[self.field.variable], *bounds[0])
        return bounds

    def _program(self, marginal: bool, priors: bool, whole: bool = False) -> Program:
        """The graph, with all its data but those of its changes of variable."""
        layout, spatial = self.layout, None
        form, values = jacobian_data(layout.dependence)
        if self.field:
            prior = self.priors[self.field.variable] if priors else None
            spatial, more = Spatial.of(self.field, prior, whole)
            values |= more
        others, more = scale_priors(layout, self.priors)
        values |= more | self._data | self.priors.coefficient_arrays()
        values["scale_units"] = 0.1 * layout.scale_units
        unusual = (self.priors.other_coefficients(), others) if priors else ((), ())
        return Program(Latent(layout.components, spatial, form, marginal, *unusual), values)

    def _marginal(self, point: np.ndarray, priors: bool) -> Program:
        """The Laplace graph, with beta whitened as it would be at this point."""
        program, (found, inner) = self._program(True, priors), self.integral(point)
        mode, inverse = found.mode(inner), np.linalg.inv(self._data["triangle"])
        dispersion = self.layout.components.dispersion(self.layout.components.split(point)[2])
        second = self.family.slopes(found.y, mode.eta, found.trials, dispersion)[1]
        moved = found.x + found.a @ sensitivity(found, mode, found.x, second)
        precision = found.x.T @ (second[:, None] * moved)
        precision += inverse.T @ normal_stand_in(self.priors)[0] @ inverse if priors else 0
        sizes, turn = np.linalg.eigh(precision)
        axes = inverse @ turn
        scale = np.exp(np.linalg.slogdet(axes)[1] / max(len(axes), 1))
        guess = {"centre": point[: len(axes)], "axes": axes / scale}
        guess["precisions"] = np.maximum(sizes, 1e-6) / scale**2
        return Program(program.kind, dict(program.values) | guess)

    def _first(self, priors: bool) -> np.ndarray:
        """A point with the overall rate everywhere, and moderate variances."""
        data, bounds = self._data, self._bounds(priors)
        beta = np.linalg.solve(data["triangle"], self._level * data["basis"].mean(axis=0))
        theta = np.zeros(0)
        if self.field:
            theta = np.full(len(bounds), 0.5 / self.field.reach(np.ones(len(bounds))))
            inside = (bounds[:, 0] < theta) & (theta < bounds[:, 1])
            theta[~inside] = bounds[~inside].mean(axis=1)
        rest = 0.3 * self.layout.scale_units, np.zeros(self.layout.components.partials)
        return np.concatenate([beta, theta, *rest])

    def _typical(self, priors: bool) -> np.ndarray:
        """A point within the bulk of the posterior, or one near the likelihood's maximum."""
        flat = [not (priors and is_proper(self.priors[term])) for term in self.design.names]
        require_overlap(self.design, self.family, self.trials, np.array(flat, bool))
        point = self._first(priors)
        return approach(self._marginal(point, priors), point, priors, priors)

    def _cover(self, point: np.ndarray, axes: np.ndarray, width: float) -> bool:
        """Verify the log-determinant to `width` standard errors. True if anything changed."""
        dependence, theta = self.layout.dependence, self.layout.components.split(point)[1]
        return dependence.approximate and dependence.cover(
            points_around(dependence, theta, axes, width)
        )

    def _maximum(self, priors: bool) -> Maximum:
        point, bounds = self._typical(priors), self._bounds(priors)
        for _ in range(_ROUNDS):
            program = self._marginal(point, priors)
            near = approach(program, point, priors, False)
            if (better := escape(program, self.layout, near, bounds, priors)) is not None:
                near = approach(program, better, priors, False)
            found = settle(program, self.layout, near, bounds, priors)
            if not self._cover(found.point, found.axes[self.layout.components.places[1]], 1.0):
                return found
        return replace(found, distance=np.inf)

    def fit(self, method: str, cov: str) -> Estimate:
        if len(self.seen) <= len(self.design.names) and method == "ml":
            raise InputError(
                f"There are {len(self.seen)} responses for {len(self.design.names)} coefficients. "
                "Use fewer terms."
            )
        found = self._maximum(method == "map")
        if method == "map":
            program, still = self._marginal(found.point, True), np.zeros((len(found.point), 1))
            found = replace(found, value=derivatives(program, found.point, still)[0])
        return results.estimate(self, found)

    @cached_property
    def _centre(self) -> np.ndarray:
        point = self._typical(True)
        if self.layout.dependence.approximate:
            self._cover(point, spatial_axes(self._marginal(point, True), self.layout, point), 6.0)
        return point

    def posterior(self, whole: bool = False) -> tuple[Program, dict[str, Any]]:
        """The graph with its effects, and the free variables' values from which to start."""
        register_kernels()
        point, layout, data = self._centre, self.layout, self._data
        program, x, k = (
            self._program(False, True, whole),
            self.design.x[self.seen],
            layout.coefficients,
        )
        values = dict(program.values) | standardising_data(
            layout, *self.integral(point), data["triangle"], normal_stand_in(self.priors)
        )
        # Each symmetric K_t enters by its upper triangle, below a first term that is empty.
        term, row, column = data["entries"][:, (upper := data["entries"][1] <= data["entries"][2])]
        size, entries = k + layout.size, data["entry_values"][upper] * (1 + (row < column))
        shape = ((len(layout.terms) + 1) * size, size)
        terms = sparse.coo_array((entries, ((term + 1) * size + k + row, k + column)), shape)
        values |= matrix_data("terms", terms)
        values |= matrix_data("design", sparse.hstack([sparse.coo_array(x), layout.a[self.seen]]))
        values |= {
            "coefficients": k,
            "effects_constant": layout.size * np.log(2 * np.pi) / 2,
            "constant": replace(self.family, dispersed=False).constant(
                data["response"], data["trials"], 0
            ),
            "layout": layout,
            "response_dims": ("unit" if len(self.seen) == layout.units else "observed_unit",),
        }
        start = program.kind.unpack(point, Data(values)) | {"effects": values["centre"]}
        return Program(program.kind, values), start

    @property
    def coords(self) -> dict[str, Any]:
        layout, ids = self.layout, self.design.ids
        found = {"term": list(self.design.names), "unit": ids}
        optional = {
            "observed_unit": ids[self.seen] if len(self.seen) < len(ids) else [],
            "direction": list(layout.dependence.errors.labels),
            "component": layout.group_names,
            "effect": layout.effect_labels,
        }
        return found | {name: labels for name, labels in optional.items() if len(labels)}

    def pymc(self) -> Any:
        return self.posterior(whole=True)[0].model(self.coords)

    def sample(self, method: str, settings: nuts.Settings) -> Any:
        dependence, doubts = self.layout.dependence, []
        # With many effects the posterior is nearly normal, and longer steps are safe.
        accept = settings.target_accept or (0.8 if len(self.seen) > _LARGE and self.field else 0.9)
        settings = replace(settings, tune=settings.tune or 300, target_accept=accept)
        for _ in range(_ROUNDS):
            found = nuts.sample(*self.posterior(), settings)
            if not dependence.approximate:
                break
            theta = found.values[dependence.errors.variable].reshape(-1, dependence.size)
            if not dependence.cover(theta):
                break
        else:
            doubts.append(
                "The draws kept leaving the range in which the log-determinant was verified."
            )
        return results.tree(self, found, doubts, settings.generator())

    def draws(self, posterior: Any) -> np.ndarray:
        spatial = [self.field.variable, "sigma2"] if self.field else []
        others = ["group_cov"] * bool(self.design.groups) + ["dispersion"] * self.family.dispersed
        return prediction.columns(posterior, ["beta", *spatial, *others])

    def log_densities(self, posterior: Any) -> Pointwise:
        names = [name for name in ("field", "group_effects") if name in posterior["posterior"]]
        draws = self.draws(posterior), prediction.columns(posterior, names)
        return Sampled(self.design, self.layout, self.trials, *draws).log_density

    def residuals(self, params: np.ndarray) -> np.ndarray:
        found, point = self.integral(self.layout.point(params))
        residuals = np.full(len(self.design.y), np.nan)
        residuals[self.seen] = found.y - found.trials * self.family.rate(found.mode(point).eta)
        return residuals

    def simulate(self, params: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        layout, design = self.layout, self.design
        effects = layout.draw(layout.point(params), rng, count)
        eta = design.offset + design.x @ layout.split(params)[0] + (layout.a @ effects.T).T
        return self.family.draw(rng, eta, self.trials, layout.dispersion(params))

    def predict(self, result: Any, data: Any, **options: Any) -> pd.DataFrame:
        return prediction.predict(self, result, data, **options)

    def group_effects(self, result: Any, known: Uncertainty, alpha: float) -> pd.DataFrame:
        return prediction.group_effects(self, result, alpha)
