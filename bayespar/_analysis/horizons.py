"""A dynamic panel's impacts, some periods after a change that lasts:

    sum_(s = 0)^h S^s A^-1 (beta I + gamma W),

whose limit replaces A by (1 - tau) I - (rho + eta) W.
"""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from bayespar._analysis.impacts import as_table, impacts, term_positions
from bayespar._analysis.uncertainty import Uncertainty
from bayespar._errors import InputError
from bayespar._precision import Simultaneous
from bayespar._spec.dynamics import STABLE, Dynamics
from bayespar._spec.spec import Spec

type Horizon = str | int | Sequence[str | int] | range
_LONGEST, _BLOCK, _SOLVED_DRAWS = 10_000, 250, 500


def _read(horizon: Horizon) -> list[float]:
    each = [horizon] if isinstance(horizon, str) or not np.iterable(horizon) else list(horizon)
    named = {"short": 0.0, "long": np.inf}
    for one in each or [""]:
        whole = (
            isinstance(one, Integral) and not isinstance(one, bool) and 0 <= int(one) <= _LONGEST
        )
        if not (whole or (isinstance(one, str) and one in named)):
            raise InputError(
                f'horizon={horizon!r} must be "short", "long", a number of periods after the '
                f"change from 0 to {_LONGEST:,}, or a list of these."
            )
    return [named[one] if isinstance(one, str) else float(one) for one in each]


def _sums(points: np.ndarray, omega: np.ndarray, steps: float) -> np.ndarray:
    """(1 + phi + ... + phi^h) / (1 - rho omega), (m, J)."""
    rho, tau, eta = points.T[:, :, None]
    gap = 1 - rho * omega
    phi = (tau + eta * omega) / gap
    if np.isinf(steps):
        return 1 / (gap * (1 - phi))
    near = np.abs(1 - phi) < 1e-9
    return np.where(near, steps + 1, (1 - phi ** int(steps + 1)) / np.where(near, 1, 1 - phi)) / gap


class _Multipliers:
    """Those of beta and gamma in the mean diagonal and the mean row sum, (m, 2, 2)."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.spectrum = dynamics, dynamics.spectrum()
        matrix = None if dynamics.lag is None else dynamics.lag.matrix
        self.sums = sums = np.zeros(dynamics.units) if matrix is None else matrix.sum(axis=1)
        # Row-standardised weights, islands and all, have their row sums as an eigenvector.
        self.closed = matrix is None or np.allclose(matrix @ sums, sums.max() * sums, 1e-13, 0)
        self.closed = self.closed and bool(np.isclose(sums[sums > 0], sums.max()).all())

    def __call__(self, points: np.ndarray, steps: float) -> np.ndarray:
        omega, weights = self.spectrum.nodes[:, 0], self.spectrum.weights / self.dynamics.units
        direct = (_sums(points, omega, steps) @ (weights * [omega**0, omega]).T).real
        if self.closed:
            linked, top = np.mean(self.sums > 0), self.sums.max()
            shares = np.array([[linked, linked * top], [1 - linked, 0]])
            total = _sums(points, np.array([top, 0.0]), steps) @ shares
        else:
            total = np.array([self._solved(point, steps) for point in points])
        return np.stack([direct, total], axis=1)

    def _solved(self, point: np.ndarray, steps: float) -> np.ndarray:
        dynamics, columns = self.dynamics, np.column_stack([np.ones(len(self.sums)), self.sums])
        if np.isinf(steps):
            rho, tau, eta = point
            return dynamics.spread(np.array([(rho + eta) / (1 - tau)]), columns).mean(0) / (1 - tau)
        total = last = dynamics.spread(point, columns)
        for _ in range(int(steps)):
            total = total + (last := dynamics.step(point, last))
        return total.mean(axis=0)


def _stable(dynamics: Dynamics, known: Uncertainty) -> Uncertainty:
    roots = dynamics.largest_root(dynamics.point(known.points))
    where = (
        f"its largest root is {roots[0]:.4f}" if len(roots) == 1 else "its largest root passes 1"
    )
    return known.within(
        roots < STABLE,
        f"The system is not stable where {where}, so a lasting change has no long-run impact. Give "
        "a number of periods as the horizon.",
    )


def long_run(
    spec: Spec, known: Uncertainty
) -> tuple[Uncertainty, Simultaneous | None, Callable[[np.ndarray], tuple[np.ndarray, float]]]:
    """The stable points, the rows' lag, and the rho and factor that make it the long-run one."""
    dynamics, design = spec.dynamics, spec.design
    assert dynamics is not None
    lag = None
    if design.weights is not None:
        lag = Simultaneous(design.weights, design.scale, "auto", design.case_weights)

    def at(params: np.ndarray) -> tuple[np.ndarray, float]:
        rho, tau, eta = dynamics.point(params)
        return np.full(int(lag is not None), (rho + eta) / (1 - tau)), 1 / (1 - tau)

    return _stable(dynamics, known), lag, at


def _at_horizon(spec: Spec, known: Uncertainty, alpha: float, steps: float) -> pd.DataFrame:
    dynamics, terms = spec.dynamics, term_positions(spec.design)
    assert dynamics is not None
    known = _stable(dynamics, known) if np.isinf(steps) else known
    dynamics.verify(dynamics.point(known.points))
    multipliers = _Multipliers(dynamics)
    pairs = np.zeros((len(spec.names), len(terms), 2))
    for row, own in enumerate(terms):
        pairs[own, row, range(len(own))] = 1

    def normal(params: np.ndarray, _: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for block in np.array_split(params, 1 + len(params) // _BLOCK):
            each = multipliers(dynamics.point(block), steps)
            direct, total = np.einsum("mkc,mp,ptc->kmt", each, block, pairs, optimize=True)
            found = np.stack([direct, total - direct, total], axis=2).reshape(len(block), -1)
            yield found, 0 * found

    most = len(known.points) if multipliers.closed else _SOLVED_DRAWS
    values = known.average(normal, alpha, most).reshape(len(terms), 1, 3, -1)
    return as_table(spec, known, values, dynamics.positions, alpha, dynamics.lag)


def impacts_at(
    spec: Spec,
    known: Uncertainty,
    alpha: float,
    per_unit: bool,
    horizon: Horizon,
    by_variable: Callable[[float], pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """The table of `Model.impacts`: by term, unless a function gives it by variable."""
    steps, several = _read(horizon), np.iterable(horizon) and not isinstance(horizon, str)
    if any(steps) and spec.dynamics is None:
        raise InputError(
            "Without dynamic=True a change has its whole impact at once. Leave horizon= out."
        )
    if per_unit and (any(steps) or several):
        raise InputError('per_unit=True is for horizon="short". Leave one of them out.')
    if by_variable is not None and not set(steps) <= {0, np.inf}:
        raise InputError('by="variable" takes horizon="short" or "long". Use those, or by="term".')

    def by_term(own: float) -> pd.DataFrame:
        return (
            _at_horizon(spec, known, alpha, own) if own else impacts(spec, known, alpha, per_unit)
        )

    tables = list(map(by_variable or by_term, steps))
    table = tables[0]
    if several:
        table = pd.concat(tables, keys=pd.Index(list(horizon), name="horizon"))  # type: ignore[arg-type]
        table.attrs = tables[0].attrs
    elif spec.dynamics is not None:
        own = {0: "short run", np.inf: "long run"}.get(steps[0], f"after {steps[0]:g} periods")
        table.columns.name = "; ".join(filter(None, [own, table.columns.name]))
    return table
