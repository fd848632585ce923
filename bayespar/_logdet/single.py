"""One large matrix."""

import numpy as np
from scipy.special import expit

from .belief import Belief
from .fitted import Fitted
from .guess import Guess
from .values import Values


class Single(Fitted):
    """log|I - rho W| on an interval."""

    def __init__(self, guess: Guess, values: Values | None) -> None:
        self.guess = guess
        super().__init__(values)

    def _guess(self, share: float = 1.0) -> Belief:
        low, high = 1 / self.guess.ends
        self.interval = float(low), float(high)
        return self.guess.belief(share)

    def _sharpen(self, points: np.ndarray) -> bool:
        return self.guess.sharpen(points)

    def _reach(self, points: np.ndarray) -> np.ndarray:
        return (points * self.guess.ends).max(axis=1)

    def _is_covered(self, points: np.ndarray) -> bool:
        return not self.guess.can_sharpen(points) and super()._is_covered(points)

    def _fill(self, corners: np.ndarray) -> np.ndarray:
        # f is about equally smooth everywhere in the logit of rho's place in the interval.
        low, high = self.interval
        extremes = np.array([corners.min(), corners.max()])
        first, last = np.log((extremes - low) / (high - extremes))
        shares = (1 - np.cos(np.linspace(0, np.pi, 33 + 16 * int(last - first)))) / 2
        return low + (high - low) * expit(first + (last - first) * shares)[:, None]
