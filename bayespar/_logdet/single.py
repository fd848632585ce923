"""One large matrix."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from .error_model import ErrorModel
from .fitted import Fitted
from .guess import Guess
from .values import Values


class Single(Fitted):
    """log|I - rho W| on an interval."""

    def __init__(self, guess: Guess, values: Values | None) -> None:
        self.guess = guess
        super().__init__(values)

    def fork(self) -> Self:
        other = super().fork()
        other.guess = self.guess.fork()
        return other

    def widen(self, points: ArrayLike) -> None:
        with self._revisions:
            if self._sharpen(np.reshape(points, (-1, 1))):
                self._rebuild()
                self._revisions.report(changed=True)

    def _guess(self, share: float = 1.0) -> ErrorModel:
        low, high = 1 / self.guess.ends
        self.interval, self.artificial = (float(low), float(high)), self.guess.unfound
        return self.guess.error_model(share)

    def _sharpen(self, points: np.ndarray) -> bool:
        return self.guess.sharpen(points)

    def _reach(self, points: np.ndarray) -> np.ndarray:
        return (points * self.guess.ends).max(axis=1)

    def _is_verified(self, points: np.ndarray) -> bool:
        return not self.guess.can_sharpen(points) and super()._is_verified(points)

    def _shared_points(self, chosen: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The nearest points of a grid in the logit, with 6 to 12 steps across the trials."""
        low, high = self.interval
        places, span = (np.log((rho - low) / (high - rho)) for rho in (chosen, trials))
        step = 2 ** np.floor(np.log2(np.clip(np.ptp(span) / 6, 1e-12, 0.125)))
        rounded = low + (high - low) * expit(step * np.round(places / step))
        # A value that is known already would teach nothing.
        taken = [point[0] for point, _, _ in self._known]
        for at, point in enumerate(rounded):
            rounded[at] = chosen[at] if point[0] in taken else point
            taken.append(rounded[at, 0])
        return rounded

    def _fill(self, corners: np.ndarray) -> np.ndarray:
        # f is about equally smooth everywhere in the logit of rho's place in the interval.
        low, high = self.interval
        extremes = np.array([corners.min(), corners.max()])
        first, last = np.log((extremes - low) / (high - extremes))
        shares = (1 - np.cos(np.linspace(0, np.pi, 33 + 16 * int(last - first)))) / 2
        return low + (high - low) * expit(first + (last - first) * shares)[:, None]
