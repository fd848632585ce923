"""The profile likelihood of a Gaussian lattice model, and the intervals that it gives."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize

from bayespar._errors import InputError, examples, warn
from bayespar._inference.concentrated import ROUNDS, scores, spread, summit, verify
from bayespar._inference.lattice import LatticeEngine
from bayespar._inference.start import inner_bounds, newton, profile, search

_WIDTH = 5.0
"""A profile spans this many standard errors on each side, unless the region ends first."""
_SHORT = 1e-3
"""It stops this share of the way from the estimate short of the edge, where it plunges."""


def _is_curved(engine: LatticeEngine) -> bool:
    return not np.isfinite(engine.dependence.bounds).all()


def _extremes(engine: LatticeEngine, j: int) -> np.ndarray:
    """Two points just inside the region, at which theta_j is least and greatest."""
    dependence = engine.dependence
    ends = np.tile(engine.peak.theta, (2, 1))
    if not _is_curved(engine):
        ends[:, j] = inner_bounds(dependence.bounds)[j]
        return ends
    for end, sign in zip(ends, (-1.0, 1.0), strict=True):
        rest = np.zeros(dependence.size - 1)
        if len(rest):
            rest = minimize(
                lambda rest, sign=sign: dependence.reach(np.insert(rest, j, sign)),
                rest,
                method="Powell",
                options={"xtol": 1e-3, "ftol": 1e-7},
            ).x
        ray = np.insert(rest, j, sign)
        end[:] = ray / dependence.reach(ray) * (1 - 1e-7)
    return ends


def _given(engine: LatticeEngine, j: int, value: float, ends: np.ndarray) -> np.ndarray:
    """The best theta with theta_j = value."""
    dependence, best = engine.dependence, engine.peak.theta
    if dependence.size == 1:
        return np.array([value])
    if dependence.errors.labels:
        # The region is convex, so the line from the estimate to an extreme stays inside it.
        end = ends[int(value > best[j])]
        start = best + (end - best) * (value - best[j]) / ((end - best)[j] or 1.0)
        bounds = inner_bounds(dependence.bounds)
        start[j] = bounds[j] = value
        return newton(dependence, engine.reduced, start, bounds)
    bounds = dependence.bounds
    bounds[j] = value
    found = search(dependence, engine.reduced, bounds)
    found[j] = value
    return found


def _verified(engine: LatticeEngine, locate: Callable[[], np.ndarray]) -> np.ndarray:
    """Points (m, K), found again until the approximations hold at them."""
    for _ in range(ROUNDS):
        points = locate()
        if not (engine.dependence.approximate and engine.dependence.cover(points)):
            break
    return points


def _span(engine: LatticeEngine, j: int, ends: np.ndarray, count: int) -> np.ndarray:
    """Values of theta_j around the estimate, which is one of them."""
    found = engine.peak
    centre = found.theta[j]
    error = np.linalg.norm(spread(engine.dependence, engine.reduced, found)[j])
    error = error or np.ptp(ends[:, j]) / np.sqrt(engine.reduced.nobs)
    limits = centre + (1 - _SHORT) * (ends[:, j] - centre)
    low, high = np.clip(centre + _WIDTH * error * np.array([-1, 1]), *limits)
    values = np.linspace(low, high, count)
    values[np.argmin(np.abs(values - centre))] = centre
    return values


def _checked(values: Any, name: str, ends: np.ndarray) -> np.ndarray:
    found = np.asarray(pd.to_numeric(np.ravel(values), errors="coerce"), float)
    if not len(found) or not ((ends[0] <= found) & (found <= ends[1])).all():
        raise InputError(
            f"values must be numbers strictly between {ends[0]:.6g} and {ends[1]:.6g}, the range "
            f"of {name} in which the model is valid."
        )
    return found


def _position(name: Any, names: Sequence[str]) -> int:
    if not isinstance(name, str) or name not in names:
        raise InputError(f"{name!r} cannot be profiled. Use one of {examples(names, most=12)}.")
    return list(names).index(name)


def _surface(engine: LatticeEngine, count: int) -> np.ndarray:
    lines = [_span(engine, j, _extremes(engine, j), count) for j in range(2)]
    grid = np.array(list(itertools.product(*lines)))
    return grid[[engine.dependence.admits(point * (1 + 1e-8)) for point in grid]]


def profile_table(
    engine: LatticeEngine, parameter: str | None, values: Any, points: int | None
) -> pd.DataFrame:
    """The profile along one spatial parameter, or the surface over two."""
    dependence, names = engine.dependence, engine.dependence.names
    if not names:
        raise InputError("This model has no spatial parameter to profile. Use a spatial model.")
    if parameter is None and len(names) == 2 and values is None:
        grid = _surface(engine, points or 31)
        if dependence.approximate:
            # The corners of a wide grid are far from anything that an inference rests on.
            llf = profile(dependence, engine.reduced, grid)
            grid = grid[llf > llf.max() - _WIDTH**2]
        theta = _verified(engine, lambda: grid)
        shown = {f"score[{name}]": j for j, name in enumerate(names)}
    elif parameter is None and len(names) > 1:
        raise InputError(f"Say which parameter to profile: one of {examples(names, most=12)}.")
    else:
        j = _position(names[0] if parameter is None else parameter, names)
        ends = _extremes(engine, j)
        if values is None:
            line = _span(engine, j, ends, points or (101 if len(names) == 1 else 41))
        else:
            line = _checked(values, names[j], ends[:, j])
        theta = _verified(engine, lambda: np.array([_given(engine, j, v, ends) for v in line]))
        shown = {"score": j}
    reduced = engine.reduced
    table = pd.DataFrame(theta, columns=names)
    table["llf"] = profile(dependence, reduced, theta)
    table[list(shown)] = scores(dependence, reduced, theta)[:, list(shown.values())]
    jacobian = dependence.log_jacobian(theta) - dependence.errors.constant
    table["penalty"] = np.exp(-2 * jacobian / reduced.nobs)
    return table


def _crossing(
    excess: Callable[[float], float], centre: float, step: float, limit: float
) -> tuple[float, bool]:
    """Where `excess` falls through 0 on the way to `limit`, and whether it never did."""
    inner = centre
    for length in step * 1.5 ** np.arange(60):
        outer = centre + np.sign(limit - centre) * length
        if last := length >= abs(limit - centre):
            outer = limit
        if excess(outer) < 0:
            return brentq(excess, inner, outer, xtol=1e-8 * step), False
        if last:
            break
        inner = outer
    return limit, True


def _spatial_end(engine: LatticeEngine, j: int, side: int, z: float) -> tuple[np.ndarray, bool]:
    dependence, reduced, found = engine.dependence, engine.reduced, engine.peak
    ends, floor = _extremes(engine, j), profile(dependence, reduced, found.theta[None]) - z**2 / 2

    def excess(value: float) -> float:
        theta = _given(engine, j, value, ends)[None]
        return max(float((profile(dependence, reduced, theta) - floor)[0]), -1e6)

    error = np.linalg.norm(spread(dependence, reduced, found)[j]) or 1 / reduced.nobs
    value, open_ended = _crossing(excess, found.theta[j], z * float(error), ends[side, j])
    return np.append(value, _given(engine, j, value, ends)), open_ended


def _coefficient_end(engine: LatticeEngine, j: int, side: int, z: float) -> tuple[np.ndarray, bool]:
    dependence, reduced, found = engine.dependence, engine.reduced, engine.peak
    floor = profile(dependence, reduced, found.theta[None])[0] - z**2 / 2

    def best(value: float) -> Any:
        # A fixed coefficient is an offset, which the reduced data can take from the response.
        change = np.eye(reduced.left.shape[2])
        change[j, -1] = -value
        moved = replace(reduced, left=reduced.left @ change, right=reduced.right @ change)
        return summit(dependence, moved.select(np.delete(range(reduced.coefficients), j).tolist()))

    error = np.linalg.norm(reduced.whitener[j]) * np.sqrt(found.point[-1])
    value, open_ended = _crossing(
        lambda value: best(value).value - floor, found.point[j], z * error, (-np.inf, np.inf)[side]
    )
    return np.append(value, found.theta if open_ended else best(value).theta), open_ended


def profile_intervals(engine: LatticeEngine, parameters: Any, z: float) -> pd.DataFrame:
    """The values at which each profile lies z^2 / 2 below its maximum."""
    dependence, k = engine.dependence, len(engine.design.names)
    if parameters is None:
        parameters = dependence.names or engine.design.names
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    places = [_position(name, engine.names[:-1]) for name in names]
    verify(dependence, engine.reduced, engine.peak, 1.2 * z)
    for _ in range(ROUNDS):
        ends = [
            _coefficient_end(engine, j, side, z) if j < k else _spatial_end(engine, j - k, side, z)
            for j in places
            for side in (0, 1)
        ]
        points = np.array([point for point, _ in ends]).reshape(-1, 1 + dependence.size)
        if not (dependence.approximate and dependence.cover(points[:, 1:])):
            break
    unbounded = np.array([flag for _, flag in ends]).reshape(-1, 2).any(axis=1)
    if unbounded.any():
        warn(
            f"The interval for {examples(np.array(names)[unbounded])} ends at the bound of the "
            "allowed region, where the likelihood is still high."
        )
    lower, upper = points[:, 0].reshape(-1, 2).T
    return pd.DataFrame(
        {"estimate": engine.peak.point[places], "lower": lower, "upper": upper}, index=names
    )
