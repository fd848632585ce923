"""Nodes that crowd towards both ends of a spectrum, and the transfer of a spectrum onto them."""

import numpy as np
from scipy.special import expit

from .regression import features, ridge

_SPACING = 0.4  # in the logit; the error of the representation is about exp(-pi^2 / spacing)


class Ladder:
    """x(u) = a + (b - a) / (1 + exp(-u)) at evenly spaced u, with a and b themselves.

    `finest` holds the least distance of a rung from a and from b, as shares of b - a. Each of
    `angles` adds an arc of complex nodes at that imaginary part of u.
    """

    def __init__(
        self, ends: np.ndarray, finest: np.ndarray, angles: tuple[float, ...] = ()
    ) -> None:
        self.ends = ends
        first, last = np.log(np.clip(finest, 1e-8, 1e-2)) * [1, -1]
        self._steps = np.arange(first - 1, last + 1, 0.25)
        spacing = _SPACING * (1.25 if angles else 1)
        self.rungs = np.linspace(first, last, int((last - first) / spacing) + 1)
        shares = [np.concatenate([[0], expit(self.rungs), [1]])]
        self.places = np.concatenate([[first - spacing], self.rungs, [last + spacing]])
        self.real = self.places.size
        for angle in angles:
            reach = 3.0 if angle > 2 else 7.0
            places = np.arange(max(first, -reach), reach, spacing)
            shares.append(1 / (1 + np.exp(-places - 1j * angle)))
            self.places = np.append(self.places, places)
        self.nodes = (ends[0] + (ends[1] - ends[0]) * np.concatenate(shares))[:, None]
        self.nodes[self.real - 1] = ends[1]

    def place(self, values: np.ndarray) -> np.ndarray:
        """The real part of u for each value, held to the ladder."""
        distances = np.abs(values - self.ends[:, None]) + 1e-300
        places = np.log(distances[0]) - np.log(distances[1])
        return np.clip(places, self.places[0], self.places[self.real - 1])

    def _snap(self, values: np.ndarray) -> np.ndarray:
        """Move values that lie beyond the last rung to the end itself."""
        places = self.place(values)
        values = np.where(places < self.rungs[0], self.ends[0], values)
        return np.where(places > self.rungs[-1], self.ends[1], values)

    def share_out(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Split each weight between the two real nodes beside its value."""
        at = np.interp(self.place(values), self.places[: self.real], np.arange(self.real))
        below = np.minimum(at.astype(int), self.real - 2)
        both = np.append(below, below + 1)
        parts = np.append(weights * (below + 1 - at), weights * (at - below))
        return np.bincount(both, parts, len(self.nodes))

    def smooth(self, weights: np.ndarray) -> np.ndarray:
        """The mass near each node, blurred over a few rungs."""
        kernel = np.exp(-np.abs(self.places[:, None] - self.places))
        return kernel / kernel.sum(axis=0) @ np.abs(weights)

    def grid(self, offset: float = 0.0) -> np.ndarray:
        """Values of rho, (m, 1), that resolve every rung. Another offset falls between them."""
        low, high = 1 / self.ends
        shares = expit(self._steps + 0.25 * offset)
        return (low + (high - low) * shares)[:, None]

    def transfer(
        self, spectra: list[tuple[np.ndarray, np.ndarray]], slack: float, at_ends: float = 0
    ) -> np.ndarray:
        """Weights (P, J) that give each spectrum's f, to about `slack` times the total mass.

        `at_ends` adds to that mass beside the last rungs.
        """
        grid = self.grid()
        spectra = [(self._snap(values), weights) for values, weights in spectra]
        rough = np.array([self.share_out(*spectrum) for spectrum in spectra])
        scale = self.smooth(rough.mean(axis=0)) + 0.1
        design = features(grid, self.nodes)
        gaps = np.array([evaluate(grid, *spectrum) for spectrum in spectra]) - rough @ design.T
        # Mass among the last rungs cannot be matched there, and trying gives wild weights.
        beyond = np.minimum(self._steps - self.rungs[0], self.rungs[-1] - self._steps)
        noise = slack * (scale.sum() + at_ends * np.exp(-2 * beyond))
        return rough + scale * ridge(design * scale / noise[:, None], gaps / noise)


def evaluate(points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """sum_j w_j log|1 - rho x_j| at points (m, 1), in pieces that bound the memory."""
    pieces = (slice(at, at + 4096) for at in range(0, values.size, 4096))
    return np.sum([features(points, values[at, None]) @ weights[at] for at in pieces], axis=0)
