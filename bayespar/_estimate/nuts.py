"""NUTS on a model's graph, by nutpie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from bayespar._errors import InputError
from bayespar._graph.gradient import compile_gradient
from bayespar._graph.model import Program
from bayespar._graph.sampler import sampler_start

if TYPE_CHECKING:
    from pyarrow import RecordBatch

_PROBED_BELOW = 200
Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Settings:
    """What the user asked of a sampler."""

    draws: int = 1000
    chains: int = 4
    random_seed: Seed = None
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
                f"random_seed={self.random_seed!r} must be a whole number of at least 0, "
                "or a Generator."
            ) from None


@dataclass(frozen=True)
class Draws:
    """Each variable's draws and each statistic of the sampler, as (chain, draw, ...)."""

    values: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]


def _spreads(
    logp: Callable[[np.ndarray], tuple[float, np.ndarray]], centre: np.ndarray
) -> np.ndarray:
    """Conditional standard deviations, at most 1, so that chains start apart but not far out."""
    if len(centre) > _PROBED_BELOW:
        return np.full(len(centre), 0.1)
    base = logp(centre)[1]
    curvatures = np.array(
        [base[j] - logp(centre + step)[1][j] for j, step in enumerate(1e-4 * np.eye(len(centre)))]
    )
    return np.fmax(np.abs(curvatures) / 1e-4, 1.0) ** -0.5


def sample(program: Program, settings: Settings) -> Draws:
    """Run the chains from around the start that the program's data hold."""
    from bayespar._jit import announce_compiling

    parts = sampler_start(program)
    centre = np.concatenate(parts)
    with announce_compiling():
        gradient = compile_gradient(program, list(map(len, parts)))
        if not np.isfinite(gradient(centre)[0]):
            raise InputError(
                "The posterior has no density at the best fit. Check that the priors allow it."
            )
        spreads = _spreads(gradient, centre)
        compiled = gradient.for_nutpie(
            len(centre),
            lambda seed: centre + spreads * np.random.default_rng(seed).uniform(-2, 2, len(centre)),
        )
    import nutpie

    running = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune or 500,
        chains=settings.chains,
        cores=gradient.threads,
        seed=int(settings.generator().integers(2**63)),
        target_accept=settings.target_accept or 0.9,
        progress_bar=settings.progressbar,
        save_warmup=False,
        blocking=False,
        return_raw_trace=True,
    )
    try:
        chains, stats = running.wait().get_arrow_trace()
    except BaseException:
        running.cancel()
        raise
    found = gradient.record(_column(chains, "point", settings.draws).reshape(-1, len(centre)))
    shape = settings.chains, settings.draws
    values = {name: value.reshape(shape + value.shape[1:]) for name, value in found.items()}
    return Draws(values, {ours: _column(stats, name, shape[1]) for name, ours in _STATS.items()})


def _column(chains: Sequence["RecordBatch"], name: str, draws: int) -> np.ndarray:
    """Its last `draws` values in each chain, which follow those of tuning."""
    import pyarrow

    columns = (pyarrow.array(chain.column(name))[-draws:] for chain in chains)
    flat = (column.flatten() if name == "point" else column for column in columns)
    return np.stack([column.to_numpy(zero_copy_only=False) for column in flat])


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
