"""NUTS on a model's graph, by nutpie."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bayespar._errors import InputError
from bayespar._graph.program import Program, gradient_function, unconstrain
from bayespar._progress import notice

_PROBED_BELOW = 200


@dataclass(frozen=True)
class Settings:
    """What the user asked of a sampler."""

    draws: int = 1000
    chains: int = 4
    random_seed: Any = None
    progressbar: bool = True
    tune: int | None = None
    target_accept: float | None = None

    def __post_init__(self) -> None:
        for name in ("draws", "chains", "tune"):
            value = getattr(self, name)
            if (name, value) != ("tune", None) and (not isinstance(value, Integral) or value < 1):
                raise InputError(f"{name}={value!r} must be a whole number of at least 1.")
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise InputError(f"target_accept={self.target_accept!r} must lie between 0 and 1.")
        if not isinstance(self.random_seed, np.random.Generator):
            self.generator()

    def generator(self) -> np.random.Generator:
        try:
            return np.random.default_rng(self.random_seed)
        except (TypeError, ValueError):
            raise InputError(
                f"random_seed={self.random_seed!r} must be a whole number of at least 0, or a Generator."
            ) from None


@dataclass(frozen=True)
class Draws:
    """Each variable's draws and each statistic of the sampler, as (chain, draw, ...)."""

    values: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]


def _evaluator(program: Program, shapes: list[tuple[int, ...]]) -> Callable[[np.ndarray], Any]:
    """The compiled function of a flat point, called without PyTensor's wrapper."""
    function, _ = gradient_function(program.kind)
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    point = np.zeros(ends[-1])
    views = [
        part.reshape(shape) for part, shape in zip(np.split(point, ends[:-1]), shapes, strict=True)
    ]
    # Numba compiles again for a read-only array, so every array is a writeable copy.
    arguments = (*views, *(array.copy() for array in function.arrays(program.values)))
    kernel = function.compiled.vm.jit_fn

    def evaluate(x: np.ndarray) -> Any:
        point[:] = x
        return kernel(*arguments)

    return evaluate


def _spreads(
    logp: Callable[[np.ndarray], tuple[float, np.ndarray]], centre: np.ndarray
) -> np.ndarray:
    """Conditional standard deviations, at most 1, so that chains start apart but not far out."""
    if len(centre) > _PROBED_BELOW:
        return np.full(len(centre), 0.1)
    base = logp(centre)[1]
    bends = np.array(
        [base[j] - logp(centre + step)[1][j] for j, step in enumerate(1e-4 * np.eye(len(centre)))]
    )
    return np.fmax(np.abs(bends) / 1e-4, 1.0) ** -0.5


def sample(program: Program, start: Mapping[str, Any], settings: Settings) -> Draws:
    """Run the chains from around `start`, which holds each free variable's value."""
    known = gradient_function.cache_info().misses
    _, names = gradient_function(program.kind)
    if gradient_function.cache_info().misses > known and settings.progressbar:
        notice("Compiling the sampler. This is slow once for each kind of model, then cached.")
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    parts = unconstrain(program.kind)(program.values, start)
    shapes, centre = [part.shape for part in parts], np.concatenate(parts, axis=None)
    first = 1 + len(shapes)

    def make_logp() -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        evaluate = _evaluator(program, shapes)

        def logp(x: np.ndarray) -> tuple[float, np.ndarray]:
            found = evaluate(x)
            return float(found[0]), np.concatenate(found[1:first], axis=None)

        return logp

    def make_expand(*_: Any) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        evaluate = _evaluator(program, shapes)
        return lambda x: {"values": np.concatenate(evaluate(x)[first:], axis=None)}

    recorded = _evaluator(program, shapes)(centre)[first:]
    spreads = _spreads(make_logp(), centre)
    compiled = from_pyfunc(
        len(centre),
        make_logp,
        make_expand,
        [np.dtype("float64")],
        [(sum(value.size for value in recorded),)],
        ["values"],
        make_initial_point_fn=lambda seed: (
            centre + spreads * np.random.default_rng(seed).uniform(-2, 2, len(centre))
        ),
    )
    # The gradient is called through Python, so a second thread would only queue for its lock.
    running = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune or 500,
        chains=settings.chains,
        cores=1,
        seed=int(settings.generator().integers(2**63)),
        target_accept=settings.target_accept or 0.9,
        progress_bar=settings.progressbar,
        save_warmup=False,
        blocking=False,
    )
    try:
        trace = running.wait()
    except BaseException:
        running.cancel()
        raise
    ends = np.cumsum([value.size for value in recorded])[:-1]
    columns = np.split(
        trace["posterior"]["values"].to_numpy().reshape(settings.chains, settings.draws, -1),
        ends,
        axis=-1,
    )
    values = {
        n: c.reshape(c.shape[:2] + v.shape)
        for n, c, v in zip(names, columns, recorded, strict=True)
    }
    stats = trace["sample_stats"]
    return Draws(values, {ours: stats[theirs].to_numpy() for theirs, ours in _STATS.items()})


_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}
