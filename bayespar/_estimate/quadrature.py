"""Many one-dimensional densities at once: find their mass, integrate them, and draw from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

LogDensity = Callable[[np.ndarray], np.ndarray]
"""From points (rows, m) to their log-densities, with one density for each row."""

DEPTH = 18.0
"""A density is followed until its logarithm has fallen by this much."""
FAR = 3.03
"""The end of the range of `share`, 1e-9 of an interval short of its bound."""
_NOTHING = -1e250


def share(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tanh-sinh map onto (0, 1) and its log-derivative.

    A density that lies against a bound, or rises towards it, becomes a smooth bump in u.
    """
    s = 2 * np.sinh(u)
    return expit(s), log_expit(s) + log_expit(-s) + np.log(2 * np.cosh(u))


def unshare(fraction: np.ndarray) -> np.ndarray:
    """The inverse of `share`, within its range."""
    with np.errstate(divide="ignore"):
        return np.clip(np.arcsinh(np.log(fraction / (1 - fraction)) / 2), -FAR, FAR)


def _simpson(values: np.ndarray) -> np.ndarray:
    """The mean height of each row."""
    ends = values[:, 0] + values[:, -1]
    total = ends + 4 * values[:, 1::2].sum(axis=1) + 2 * values[:, 2:-1:2].sum(axis=1)
    return total / (3 * (values.shape[1] - 1))


@dataclass(frozen=True)
class Grid:
    """Log-densities at 4 j + 1 evenly spaced points, (rows, m)."""

    points: np.ndarray
    logs: np.ndarray

    @classmethod
    def of(cls, density: LogDensity, ends: np.ndarray, count: int) -> "Grid":
        points = np.linspace(ends[:, 0], ends[:, 1], count, axis=1)
        with np.errstate(all="ignore"):
            logs = density(points)
        return cls(points, np.where(np.isfinite(logs), logs, _NOTHING))

    @property
    def heights(self) -> np.ndarray:
        """Each density as a share of its greatest value."""
        return np.exp(self.logs - self.logs.max(axis=1, keepdims=True))

    def integral(self) -> tuple[np.ndarray, np.ndarray]:
        """The log of each integral, and its relative change when half of the points are dropped."""
        heights = self.heights
        mean, width = _simpson(heights), self.points[:, -1] - self.points[:, 0]
        error = np.abs(_simpson(heights[:, ::2]) / mean - 1)
        return self.logs.max(axis=1) + np.log(mean * width), error

    def beyond(self) -> np.ndarray:
        """About the share of each integral that lies past the ends, if the density goes on."""
        heights = self.heights
        return (heights[:, 0] + heights[:, -1]) / heights.sum(axis=1)

    def quantiles(self, rows: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Invert the distribution function of each named row, log-linear between the points."""
        logs = np.maximum(self.logs - self.logs.max(axis=1, keepdims=True), -300)
        rises = np.diff(logs, axis=1)
        rises = np.where(np.abs(rises) < 1e-9, 1e-9, rises)
        masses = np.exp(logs[:, :-1]) * np.expm1(rises) / rises
        masses /= masses.sum(axis=1, keepdims=True)
        above = masses.cumsum(axis=1)
        # One sorted array serves all rows, once each is lifted by its number.
        lifted = (above + np.arange(len(above))[:, None]).ravel()
        cells = np.searchsorted(lifted, rows + chances) - rows * above.shape[1]
        at = rows, np.clip(cells, 0, above.shape[1] - 1)
        inside = np.clip(1 - (above[at] - chances) / masses[at], 1e-12, 1 - 1e-12)
        step = self.points[rows, 1] - self.points[rows, 0]
        return self.points[at] + step * np.log1p(inside * np.expm1(rises[at])) / rises[at]


def locate(density: LogDensity, ends: np.ndarray, count: int) -> np.ndarray:
    """Narrow each interval, (rows, 2), to where its density has mass."""
    for _ in range(30):
        grid = Grid.of(density, ends, count)
        padded = np.pad(grid.logs, ((0, 0), (1, 1)), mode="reflect")
        falls = grid.logs - padded[:, :-2], grid.logs - padded[:, 2:]
        # A narrow peak between two points may stand as far above them as they do above the next.
        hidden = np.where(np.minimum(*falls) >= 0, np.maximum(*falls), 0)
        kept = grid.logs + hidden > grid.logs.max(axis=1, keepdims=True) - DEPTH
        first, last = kept.argmax(axis=1) - 1, count - kept[:, ::-1].argmax(axis=1)
        places = np.clip(np.column_stack([first, last]), 0, count - 1)
        ends = np.take_along_axis(grid.points, places, axis=1)
        if (np.ptp(places, axis=1) > 0.45 * count).all():
            break
    return ends
