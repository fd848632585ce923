"""A penalised spline as independent random coefficients (Eilers and Marx 1996; Wood 2017)."""

import numpy as np
from scipy.interpolate import BSpline


class Smooth:
    """f(x) = columns(x) @ u with u ~ N(0, sigma2 I), beside a straight line that has no penalty.

    Cubic B-splines on even knots have a penalty on the second differences of their coefficients.
    Over the `fitted` values f has no level and no slope, and mean square sigma2. Beyond them it
    goes on in a straight line.
    """

    def __init__(self, fitted: np.ndarray, count: int) -> None:
        self.low, self.width = fitted.min(), np.ptp(fitted)
        differences = np.diff(np.eye(count), 2, axis=0)
        knots = np.arange(-3, count + 1) / (count - 3)
        self._spline, self._line = BSpline(knots, np.linalg.pinv(differences), 3), np.zeros((2, 1))
        self._size = 1.0
        self._line = np.linalg.lstsq(self._straight(fitted), self.columns(fitted))[0]
        self._size = float(np.sqrt((self.columns(fitted) ** 2).sum(axis=1).mean()))

    def _straight(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(x)), (x - self.low) / self.width])

    def columns(self, x: np.ndarray) -> np.ndarray:
        straight = self._straight(x)
        inside = np.clip(straight[:, 1], 0, 1)
        curves = self._spline(inside) + (straight[:, 1] - inside)[:, None] * self._spline(inside, 1)
        return (curves - straight @ self._line) / self._size
