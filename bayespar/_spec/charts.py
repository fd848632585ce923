"""The coordinates in which the optimiser moves each kind of parameter, and their bounds."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayespar._precision import Precision


class Move(NamedTuple):
    """Other coordinates for one parameter, and which of them are then held on a bound."""

    t: np.ndarray
    held: np.ndarray


@dataclass(eq=False)
class Chart:
    """The optimiser's coordinates t for one parameter, whose entries `fixed` are known.

    `data` is what the parameter's domain asks for, and `scale` a likely size of an effect.
    """

    names: Sequence[str]
    fixed: Mapping[int, float]
    scale: float
    data: dict[str, object] = field(default_factory=dict)

    def fold(self, natural: np.ndarray) -> np.ndarray:
        """Coordinates that give about this value, and exactly its fixed entries."""
        raise NotImplementedError

    def steps(self, t: np.ndarray) -> np.ndarray:
        """For each coordinate, roughly a standard error or less."""
        raise NotImplementedError

    def axes(self, t: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The directions in which t may move, as columns."""
        return np.diag(self.steps(t))[:, ~(held | self.is_fixed)]

    def onto_bounds(
        self, t: np.ndarray, held: np.ndarray
    ) -> Iterator[Callable[[np.ndarray], Move]]:
        """For each bound that is near, a function that moves coordinates onto it."""
        return iter(())

    def off_bounds(self, t: np.ndarray, held: np.ndarray) -> Iterator[np.ndarray]:
        """Coordinates a little way inside each bound that is held."""
        return iter(())

    def without_errors(self, t: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The entries that have no valid standard error."""
        return held | self.is_fixed

    @cached_property
    def is_fixed(self) -> np.ndarray:
        return np.isin(np.arange(len(self.names)), list(self.fixed))

    def with_fixed(self, natural: np.ndarray) -> np.ndarray:
        return np.array([self.fixed.get(j, value) for j, value in enumerate(natural)], float)


def _setting(j: int, value: float) -> Callable[[np.ndarray], Move]:
    return lambda t: Move(np.where(at := np.arange(len(t)) == j, value, t), at)


@dataclass(eq=False)
class Linear(Chart):
    """Coefficients on orthogonal columns, of which there are `rows` values each."""

    change: np.ndarray = field(kw_only=True)
    inverse_change: np.ndarray = field(kw_only=True)
    rows: int = field(kw_only=True)

    def fold(self, natural: np.ndarray) -> np.ndarray:
        t = self.inverse_change @ natural
        if not self.fixed:
            return t
        # The least change of the fitted values that gives the fixed ones.
        rows, at = self.change[self.is_fixed], self.is_fixed
        sizes = np.linalg.norm(rows, axis=1)
        gaps = (self.with_fixed(natural) - natural)[at]
        return t + np.linalg.lstsq(rows / sizes[:, None], gaps / sizes, rcond=1e-15)[0]

    def axes(self, t: np.ndarray, held: np.ndarray) -> np.ndarray:
        free = self.inverse_change[:, ~self.is_fixed]
        basis = np.linalg.qr(free).Q if self.fixed else np.eye(len(t))
        return basis * self.scale / np.sqrt(self.rows)


@dataclass(eq=False)
class Sine(Chart):
    """An interval as the sine of t. `counts` values inform each entry."""

    bounds: np.ndarray = field(kw_only=True)
    counts: np.ndarray = field(kw_only=True)

    def __post_init__(self) -> None:
        for j, value in self.fixed.items():
            self.bounds[j] = value
        self.middle, self.half = self.bounds.mean(axis=1), np.ptp(self.bounds, axis=1) / 2
        self.data |= {"middle": self.middle, "half": self.half}

    def fold(self, natural: np.ndarray) -> np.ndarray:
        shares = (natural - self.middle) / np.where(self.is_fixed, np.inf, self.half)
        # On a fold the gradient vanishes, so the optimiser could never leave it.
        return np.arcsin(np.clip(shares, -1 + 1e-8, 1 - 1e-8))

    def steps(self, t: np.ndarray) -> np.ndarray:
        return np.minimum(self.counts**-0.5, np.maximum(np.abs(np.cos(t)) / 2, 1e-4))

    def onto_bounds(
        self, t: np.ndarray, held: np.ndarray
    ) -> Iterator[Callable[[np.ndarray], Move]]:
        for j in np.flatnonzero((np.abs(np.cos(t)) < 0.05) & ~held).tolist():
            yield _setting(j, np.sign(np.sin(t[j])) * np.pi / 2)

    def off_bounds(self, t: np.ndarray, held: np.ndarray) -> Iterator[np.ndarray]:
        for j in np.flatnonzero(held & (np.abs(np.cos(t)) < 1e-9)).tolist():
            yield _setting(j, 0.99 * t[j])(t).t


@dataclass(eq=False)
class Inside(Chart):
    """A convex region as it is."""

    precision: Precision = field(kw_only=True)

    def fold(self, natural: np.ndarray) -> np.ndarray:
        t = self.with_fixed(natural)
        if not self.fixed or self.precision.admits(t):
            return t
        centre = deepest_point(self.precision, self.fixed)
        while not self.precision.admits(t) and not np.allclose(t, centre):
            t = (t + centre) / 2
        return (t + centre) / 2

    def steps(self, t: np.ndarray) -> np.ndarray:
        step = self.precision.unit / np.sqrt(len(self.precision.diagonal))
        while step > 1e-12 and not self.precision.admits(t * (1 + 2 * step / self.precision.unit)):
            step /= 4
        return np.full(len(t), step)

    def onto_bounds(
        self, t: np.ndarray, held: np.ndarray
    ) -> Iterator[Callable[[np.ndarray], Move]]:
        if not held.all() and not self.precision.admits(t * (1 + 1e-6)):
            yield lambda t: Move(t, ~self.is_fixed)


def deepest_point(precision: Precision, fixed: Mapping[int, float]) -> np.ndarray:
    """The point with these entries that lies farthest inside a convex region."""
    from scipy.optimize import minimize

    point = np.array([fixed.get(j, 0.0) for j in range(precision.size)])
    free = [j for j in range(precision.size) if j not in fixed]

    def reach(rest: np.ndarray) -> float:
        point[free] = rest
        return float(precision.reach(point))

    if free:
        options = {"xtol": 1e-3, "ftol": 1e-7}
        reach(minimize(reach, point[free], method="Powell", options=options).x)
    return point


@dataclass(eq=False)
class Root(Chart):
    """A variance as the square of t. The fields are those of `Variance`."""

    unit: float = field(kw_only=True)
    counts: np.ndarray = field(kw_only=True)
    may_vanish: bool = field(kw_only=True)

    def fold(self, natural: np.ndarray) -> np.ndarray:
        least = (1e-3 * self.scale * self.unit) ** 2
        return np.sqrt(self.with_fixed(np.where(natural > 0, natural, least)))

    def steps(self, t: np.ndarray) -> np.ndarray:
        floor = 0.1 * self.scale * self.unit * self.may_vanish
        return (np.abs(t) + floor) / np.sqrt(2 * self.counts)

    def onto_bounds(
        self, t: np.ndarray, held: np.ndarray
    ) -> Iterator[Callable[[np.ndarray], Move]]:
        near = (np.abs(t) < 0.1 * self.scale * self.unit) & ~held & ~self.is_fixed
        return (_setting(j, 0.0) for j in np.flatnonzero(near & self.may_vanish).tolist())

    def off_bounds(self, t: np.ndarray, held: np.ndarray) -> Iterator[np.ndarray]:
        small = 0.02 * self.scale * self.unit
        return (_setting(j, small)(t).t for j in np.flatnonzero(held).tolist())
