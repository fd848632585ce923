"""The engine of the Gaussian multilevel models."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespar._design import Design
from bayespar._design.rank import require_noise
from bayespar._graph.program import Program
from bayespar._inference import nuts
from bayespar._inference.engine import Engine, Estimate, contains_mean
from bayespar._inference.lattice import LatticeEngine
from bayespar._inference.multilevel import maximum as ml
from bayespar._inference.multilevel.algorithms import ALGORITHMS, relax
from bayespar._inference.multilevel.mode import posterior_mode
from bayespar._inference.multilevel.nesting import contains_lattice, contains_process
from bayespar._inference.multilevel.prediction import group_effects
from bayespar._inference.multilevel.priors import PriorModel
from bayespar._inference.optimise import Maximum, derivatives
from bayespar._inference.posterior import build_posterior
from bayespar._inference.uncertainty import Estimated, Uncertainty
from bayespar._priors import Priors
from bayespar._structures.multilevel.dense_errors import Spectral
from bayespar._structures.multilevel.marginal import Point
from bayespar._structures.multilevel.process import Process

_RELAXED = 0.01
"""How far the paper's algorithms, which converge linearly, may stop short, in standard errors."""
_WINDOW_VALUES = 25_000_000
_PUBLIC = ("beta", "rho", "sigma2", "group_cov", "rho_group")


class MultilevelEngine(Engine):
    """A y = offset + X beta + Z b + e, with the effects b integrated out."""

    def __init__(self, process: Process) -> None:
        self.process, self.design = process, process.design
        self._prior_model = PriorModel(process, process.options["priors"])
        self.fit_methods = ("ml", "map", *(ALGORITHMS if process.field is None else ()))
        if process.errors.lagged:
            self.lag = process.errors.structure  # type: ignore[attr-defined]

    @property
    def names(self) -> list[str]:
        return self.process.names

    def with_design(self, design: Design) -> "MultilevelEngine":
        return MultilevelEngine(self.process.with_design(design))

    def contains(self, other: Engine) -> bool:
        if not contains_mean(self.design, other.design):
            return False
        if isinstance(other, LatticeEngine):
            return contains_lattice(self.process.errors, other.dependence)
        return isinstance(other, MultilevelEngine) and contains_process(self.process, other.process)

    def residuals(self, params: np.ndarray) -> np.ndarray:
        return self.process.residuals(self.process.working(params))

    def simulate(self, params: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        point = self.process.working(params)
        self.process.require_admissible(point)
        return self.process.draw(point, rng, count)

    def _require_noise(self) -> None:
        design = self.design
        require_noise(design.x, design.y - design.offset, design.response, len(self.names) - 1)
        self.process.require_noise_within()

    @cached_property
    def _best(self) -> Maximum:
        self._require_noise()
        return ml.maximum(self.process)

    @cached_property
    def priors(self) -> Priors:
        sigma2 = self.process.marginal.split(self._best.point).sigma2
        return self._prior_model.priors(float(np.median(sigma2)))

    def _program(self) -> tuple[Program, dict[str, np.ndarray]]:
        ml.cover(self.process, self._best.point, self._best.axes, 6.0)
        return self._prior_model.program(self.priors, self.process.marginal.split(self._best.point))

    @property
    def coords(self) -> dict[str, Any]:
        process = self.process
        found = {
            "term": list(self.design.names),
            "unit": self.design.ids,
            "component": process.effects.names,
            "effect": [entry.name for entry in self._prior_model.sds],
            "correlation": [entry.name for entry in self._prior_model.partials],
            "weight": [entry.name for entry in self._prior_model.weights],
            "linked_group": process.rho_labels,
            "group": list(process.effects.tiers[0].labels) if process.separate else [],
        }
        return {name: labels for name, labels in found.items() if len(labels) or name == "term"}

    def pymc(self) -> Any:
        program, design = self._program()[0], self.design
        whole = {"y": design.y, "offset": design.offset, "process": self.process}
        return Program(program.kind, dict(program.values) | whole).model(self.coords)

    def _facts(self) -> list[tuple[str, str]]:
        process, errors, facts = self.process, self.process.errors, []
        if errors.count == 1:
            facts.append(("Range of rho", "{:.4g} to {:.4g}".format(*errors.bounds[0])))
        if process.field is not None:
            facts.append(("Range of rho_group", "{:.4g} to {:.4g}".format(*process.bounds[-1])))
        if errors.shared is not None:
            facts += [
                *errors.shared.facts(),
                ("Log-determinant", errors.shared.determinant.describe()),
            ]
        if isinstance(errors, Spectral) and (rank := process.options["eigenvectors"]):
            text = f"{rank} a group, which hold {errors.share:.1%} of the sum of squares of W"
            facts.append(("Eigenvectors", text))
        return facts

    def _relaxed(self, method: str) -> tuple[Maximum, pd.DataFrame]:
        """Where one of the paper's algorithms stops, judged by the graph's derivatives."""
        process = self.process
        self._require_noise()
        for _ in range(ml.ROUNDS):
            x, history = relax(process, method, ml.first_guess(process))
            axes = ml.free_axes(process, x)
            if settled := not ml.cover(process, x, axes, 2.0):
                break
        value, gradient, hessian = derivatives(ml.likelihood(process), x, axes)
        curvatures, turn = np.linalg.eigh(-hessian)
        if not (settled and curvatures.min() > 0):
            return Maximum(x, value, axes * np.nan, np.inf), history
        turn = turn / np.sqrt(curvatures)
        return Maximum(x, value, axes @ turn, float(np.linalg.norm(gradient @ turn))), history

    def _mode(self) -> tuple[Maximum, np.ndarray]:
        for _ in range(ml.ROUNDS):
            found, held = posterior_mode(self._prior_model, *self._program())
            if not ml.cover(self.process, found.point, found.axes, 1.0):
                return found, held
        return replace(found, distance=np.inf), held

    def fit(self, method: str, cov: str) -> Estimate:
        process, counted, held, advice = self.process, [], None, []
        extras: dict[str, Any] = {}
        if method in ALGORITHMS:
            found, extras["history"] = self._relaxed(method)
            counted.append(("Iterations", f"{len(extras['history']) - 1:,}"))
        elif method == "map" and not self._prior_model.diffuse:
            found, held = self._mode()
        else:
            found = self._best
        converged = found.distance < _RELAXED if method in ALGORITHMS else found.converged
        x = ml.snapped(process, found, _RELAXED if method in ALGORITHMS else 1e-4)
        if method in ALGORITHMS and not converged:
            advice.append(f'"{method}" is slow where a variance is near zero. Try method="ml".')
        doubts, invalid = ml.bound_doubts(
            process, x, ml.on_bound(process, x) if held is None else held
        )

        marginal, roots = process.marginal, ml.positions(process)[3]
        working, axes = x.copy(), found.axes.copy()
        working[roots] = marginal.components(x[roots])
        axes[roots] = (2 * marginal.squares @ x[roots] + np.diag(marginal.signed)) @ axes[roots]
        params, axes = process.shift + process.change @ working, process.change @ axes
        matrix = axes @ axes.T
        matrix[invalid] = matrix[:, invalid] = np.nan

        tables = process.effects.tables(params[roots])
        extras["group_cov"] = tables if len(tables) > 1 else next(iter(tables.values()))
        known = Estimated(params, np.nan_to_num(matrix))
        extras["group_effects"] = group_effects(process, known, 0.05)
        notes = tuple(ml.edge_notes(process, x, np.sqrt(np.diag(matrix))))
        facts = tuple(self._facts() + counted)
        return Estimate(
            params, matrix, found.value, converged, (*doubts, *advice), notes, facts, extras
        )

    def draws(self, posterior: Any) -> np.ndarray:
        group = posterior["posterior"].to_dataset().transpose("chain", "draw", ...)
        return _stack({name: group[name].to_numpy() for name in _PUBLIC if name in group})

    def sample(self, method: str, settings: nuts.Settings) -> Any:
        doubts, structure = [], self.process.errors.shared
        for _ in range(ml.ROUNDS):
            program, start = self._program()
            found = nuts.sample(program, program.kind.free(start), settings)  # type: ignore[attr-defined]
            if structure is None or not structure.approximate:
                break
            if not structure.cover(found.values["rho"].reshape(-1, 1)):
                break
        else:
            doubts.append(
                "The draws kept leaving the range in which the log-determinant was verified."
            )
        kept = {name: found.values[name] for name in _PUBLIC if name in found.values}
        dims = {"beta": ("term",), "group_cov": ("component",), "group_sd": ("effect",)}
        dims |= {"group_partial": ("correlation",), "group_weight": ("weight",)}
        dims |= {"rho": ("linked_group",)} if self.process.rho_labels else {}
        dims |= {"sigma2": ("group",)} if self.process.separate else {}
        pointwise = self.pointwise(_stack(kept))
        return build_posterior(
            found, self.design, self.coords, dims, pointwise, self._facts(), doubts
        )

    def group_effects(self, result: Any, known: Uncertainty, alpha: float) -> pd.DataFrame:
        return group_effects(self.process, known, alpha)

    def log_densities(self, posterior: Any) -> "_Pointwise":
        return self.pointwise(self.draws(posterior))

    def pointwise(self, draws: np.ndarray) -> "_Pointwise":
        """From the positions of some units to log p(y_i | y_-i) at each draw."""
        return _Pointwise(self.process, draws)


def _stack(values: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.hstack([v.reshape(v.shape[0] * v.shape[1], v[0, 0].size) for v in values.values()])


class _Pointwise:
    """Each draw costs a pass over all the units, so the units after those asked for are kept."""

    def __init__(self, process: Process, draws: np.ndarray) -> None:
        self.process, self.draws = process, draws
        self._units, self._values = np.zeros(0, int), np.zeros((len(draws), 0))

    def __call__(self, units: np.ndarray) -> np.ndarray:
        process = self.process
        if not np.isin(units, self._units).all():
            end = min(units.min() + _WINDOW_VALUES // len(self.draws), len(process.design.y))
            kept, marginal = np.union1d(units, np.arange(units.min(), end)), process.marginal
            values = np.empty((len(self.draws), len(kept)))
            for row, *point in zip(values, *process.working(self.draws), strict=True):
                error, variance = process.conditionals(Point(*point), marginal)
                row[:] = -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)[kept]
            self._units, self._values = kept, values
        return self._values[:, np.searchsorted(self._units, units)]
