"""Sample a spatial probit or tobit: NUTS for the parameters, and Gibbs sweeps for latent responses.

Sweeps are cheap and each moves the parameters only a little, so a draw is kept after several.
Tuning chooses how many.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bayespar._errors import InputError
from bayespar._estimate import sweeps
from bayespar._estimate.nuts import Draws, Settings
from bayespar._estimate.sweeps import Map, Metric, State
from bayespar._graph.given import GradientGiven
from bayespar._graph.model import Program, program
from bayespar._graph.sampler import unconstrained_start
from bayespar._jit import announce_compiling
from bayespar._likelihood.augmented import WEIGHTS, AugmentedLikelihood
from bayespar._precision.region import until_verified
from bayespar._progress import progress
from bayespar._spec.priors import start_data, within_priors
from bayespar._spec.spec import LATENT
from bayespar._spec.variables import Priors

KEPT_LATENT = 100_000_000
"""Past this many draws times hidden responses, those are left out of the posterior."""
SWEEPS = "sweeps"
"""The statistic that says how many lie between two draws."""
_TUNE, _ACCEPT = 300, 0.9
_RATES = (0.3, 0.1, 0.05, 0.02, 0.01)
"""How fast the step size moves in each round of tuning."""
_DRAWS_FOR_ONE, _MOST_SWEEPS = 2.5, 100
"""The draws that should make one effective draw, and the most sweeps that a draw may take."""
_PILOT = (25, 50, 100, 200, 400)
_WORK_PER_CALL, _FIXED_WORK = 3e7, 5e3
"""Compiled code cannot be interrupted, so its calls are short. Work is counted in entries of B."""


class Run(NamedTuple):
    """Each chain's draws: (chain, draw, ...)."""

    points: np.ndarray
    latent: np.ndarray
    stats: np.ndarray


class Chains:
    """Chains that start around some parameters, one for each generator."""

    def __init__(
        self,
        likelihood: AugmentedLikelihood,
        priors: Priors,
        params: np.ndarray,
        generators: Sequence[np.random.Generator],
    ) -> None:
        spec, (form, data) = likelihood.spec, likelihood.given_latent()
        kind, values = program(spec, form, priors)
        own = Program(kind, values | start_data(spec, priors, params) | data)
        slopes = np.asarray(data["lag_slopes"])
        beta = spec.working(params)["beta"] + slopes @ params[spec.spatial[: slopes.shape[1]]]
        parts = [*unconstrained_start(own), beta]
        self.graph = GradientGiven(own, list(map(len, parts)), "gram", WEIGHTS)
        x, self.gram = np.concatenate(parts), np.asarray(data["gram"])
        if not np.isfinite(self.graph(x, self.gram)[0]):
            raise InputError("The posterior has no density at the start. Check the priors.")
        self.generators, filters, z = generators, likelihood.filters, likelihood.first_latent()
        self.map = Map(
            *filters.links,
            filters.stacked.indptr.astype(np.uint32),
            filters.stacked.indices.astype(np.uint32),
            filters.stacked.data,
            spec.hidden.astype(np.uint32),
            likelihood.hidden_sides,
            -1 if likelihood.family.own_names else len(beta),
        )
        self.units = np.append(np.ones(len(x) - len(beta)), 0 * beta + likelihood.scale())
        self.errors = np.arange(spec.dependence.size)[slopes.shape[1] :]
        self.metric, columns = self._metric_at(x), filters.columns(z).T
        spreads = self.units * min(4 / np.sqrt(len(z)), 1)
        self.states = [
            State(
                np.append(x + spreads * rng.uniform(-1, 1, len(x)), self.gram),
                z.copy(),
                columns.copy("C"),
                np.log([0.5, 0.5]),
            )
            for rng in generators
        ]

    def _metric_at(self, x: np.ndarray) -> Metric:
        """Its base is the curvature of all but |C v|^2 / 2, made positive.

        Strong spatial errors hide the intercept, and the two then form a funnel. So the errors'
        parameters are a block of their own.
        """
        steps, gradient = 1e-4 * self.units, lambda at: self.graph(at, 0 * self.gram)[1]
        rows = np.array([gradient(x - step) - gradient(x + step) for step in np.diag(steps)])
        curvature = (rows / steps[:, None] + rows.T / steps) / 4
        sizes = np.sqrt(np.abs(np.diag(curvature)))
        sizes = np.outer(*[np.where(sizes > 0, sizes, 1 / self.units)] * 2)
        values, vectors = np.linalg.eigh(curvature / sizes)
        order = np.append(self.errors, np.setdiff1d(np.arange(len(x)), self.errors))
        ends = np.unique([0, len(self.errors), len(x)])
        return Metric(order, ends, x, steps, sizes * ((vectors * np.abs(values)) @ vectors.T))

    def run(
        self,
        draws: int,
        each: int,
        target: float = _ACCEPT,
        rate: float = 0.0,
        keep: bool = False,
        advance: Callable[[], None] = lambda: None,
    ) -> Run:
        """Draws that are `each` sweeps apart. `keep` asks for their latent responses too."""
        shape, size = (len(self.states), draws), len(self.units)
        widths = size, len(self.map.hidden) * keep, len(sweeps.STATS)
        found, stopped = Run(*(np.empty((*shape, width)) for width in widths)), threading.Event()
        block = max(int(_WORK_PER_CALL / (each * (self.map.values.size + _FIXED_WORK))), 1)

        def one(chain: int) -> None:
            graph = self.graph.function, self.graph.table
            given = self.generators[chain], *graph, self.map, self.metric, self.states[chain]
            for first in range(0, draws, block):
                if stopped.is_set():
                    return
                outputs = [own[chain, first : first + block] for own in found]
                sweeps.advance(*given, each, target, rate, *outputs)
                for _ in outputs[0]:
                    advance()

        threads = min(self.graph.gradient.threads or os.cpu_count() or 1, shape[0])
        with announce_compiling(), ThreadPoolExecutor(threads) as pool:
            try:
                list(pool.map(one, range(shape[0])))
            finally:
                stopped.set()
        return found

    def adapt(self, found: Run) -> None:
        """Take the metric where the later of these draws lie.

        The errors' parameters are taken as near the middle of their interval as they come, since
        their density is narrowest there.
        """
        later = found.points[:, found.points.shape[1] // 2 :].reshape(-1, len(self.units))
        x = later.mean(axis=0)
        x[self.errors] = np.clip(0, *np.quantile(later[:, self.errors], [0.02, 0.98], axis=0))
        self.metric = self._metric_at(x)

    def values(self, found: Run) -> dict[str, np.ndarray]:
        """The model's variables at these draws."""
        shape = found.points.shape[:2]
        each = self.graph.gradient.record(found.points.reshape(-1, len(self.units)))
        return {n: own.reshape(shape + own.shape[1:]) for n, own in each.items() if n != WEIGHTS}


def _sweeps_for_a_draw(each: int, points: np.ndarray) -> int:
    """From draws that were `each` apart. A chain that is still on its way looks too slow."""
    from arviz_stats.base import array_stats

    if points.shape[1] < 10:
        return each
    effective = np.min(array_stats.ess(points, chain_axis=0, draw_axis=1, method="mean"))
    growth = np.fmin(points[..., 0].size / effective / _DRAWS_FOR_ONE, 4)
    return int(min(np.ceil(each * growth), _MOST_SWEEPS))


def sample(
    likelihood: AugmentedLikelihood, priors: Priors, centre: np.ndarray, settings: Settings
) -> Draws:
    """`tune` counts draws, as `draws` does."""
    generators = settings.generator().integers(2**63, size=settings.chains)
    chains = Chains(likelihood, priors, centre, list(map(np.random.default_rng, generators)))
    tune, target, each = int(settings.tune or _TUNE), float(settings.target_accept or _ACCEPT), 4
    keep = settings.chains * settings.draws * len(likelihood.spec.hidden) <= KEPT_LATENT
    with progress("Sampling", settings.chains * (tune + settings.draws)) as advance:
        for rate, part in zip(_RATES, np.array_split(np.arange(tune), len(_RATES)), strict=True):
            if len(part):
                chains.adapt(found := chains.run(len(part), each, target, rate, advance=advance))
                each = _sweeps_for_a_draw(each, found.points)
        found = chains.run(int(settings.draws), each, target, keep=keep, advance=advance)
    stats: dict[str, np.ndarray] = {
        name: found.stats[..., j].astype(kind)
        for j, (name, kind) in enumerate(sweeps.STATS.items())
    }
    values = chains.values(found) | ({LATENT: found.latent} if keep else {})
    return Draws(values, stats | {SWEEPS: np.full(found.points.shape[:2], each)})


def pilot_centre(likelihood: AugmentedLikelihood, priors: Priors, width: float) -> np.ndarray:
    """The mean of a short chain, with the approximations verified to `width` deviations of it."""
    spec = likelihood.spec
    start = likelihood.flat_start({}, priors, "give them proper priors")
    start = within_priors(spec, priors, start, likelihood.scale())

    def attempt() -> np.ndarray:
        chains = Chains(likelihood, priors, start, [np.random.default_rng(0)])
        for length, rate in zip(_PILOT, _RATES, strict=True):
            chains.adapt(found := chains.run(length, 1, rate=rate))
        values = chains.values(found)
        return np.hstack([values[p.name].reshape(length, -1) for p in spec.parameters])

    def refine(draws: np.ndarray) -> bool:
        start[:], theta = draws.mean(axis=0), draws[:, spec.spatial]
        axes = (theta - theta.mean(axis=0)).T / np.sqrt(len(theta))
        return spec.region.verify_around(theta.mean(axis=0), axes, width)

    until_verified(attempt, refine)
    return start
