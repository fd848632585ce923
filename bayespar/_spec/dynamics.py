"""y_t = S y_(t-1) + A^-1 (the rest), where S = A^-1 (tau I + eta W).

S has the roots phi(omega) = (tau + eta omega) / (1 - rho omega), for the eigenvalues omega of W.
"""

from functools import cached_property

import numpy as np

from bayespar._algebra.lancaster import lancaster_derivatives, lancaster_series
from bayespar._design import Design
from bayespar._logdet import Spectrum
from bayespar._precision import Dependence, Simultaneous
from bayespar._weights import Stacked

STABLE = 1 - 1e-6
"""A root this large is 1, but for the margin that keeps a search inside its bounds."""


class Dynamics:
    """One period of a dynamic panel. `lag` holds its W, unless the model has no weights.

    A `point` is (rho, tau, eta), with 0 for any that the model lacks.
    """

    def __init__(self, design: Design, dependence: Dependence, logdet: str) -> None:
        assert design.panel is not None
        self.places, self.absorbed = np.array(design.panel.places), dependence.absorbed
        self.initial, (self.periods, self.units) = design.panel.initial, self.places.shape
        self.lag, count, lags = None, len(design.names), len(design.dynamic)
        self.has_rho = dependence.lag is not None
        self.positions = [*[count] * self.has_rho, *range(count - lags, count)]
        """Those of the point's entries among the parameters, as far as the model has them."""
        if isinstance(dependence.lag, Simultaneous):
            self.lag = dependence.lag.on_units()
        elif isinstance(design.weights, Stacked) and design.weights.single is not None:
            self.lag = Simultaneous(
                design.weights.single, design.scale, logdet, np.ones(self.units)
            )

    def point(self, params: np.ndarray) -> np.ndarray:
        """From parameters (..., p)."""
        found, first = np.zeros((*params.shape[:-1], 3)), int(not self.has_rho)
        found[..., first : first + len(self.positions)] = params[..., self.positions]
        return found

    @property
    def ends(self) -> np.ndarray:
        """The least and the greatest real eigenvalue of W. phi is monotone between them."""
        return np.zeros(1) if self.lag is None else 1 / self.lag.bounds[0]

    def end_roots(self, point: np.ndarray) -> np.ndarray:
        return _roots(point, self.ends)

    def largest_root(self, point: np.ndarray) -> np.ndarray:
        """max|phi| at points (..., 3). The system is stable below `STABLE`."""
        nodes = self.ends
        if self.lag is not None and not (self.lag.approximate or self.lag.determinant.error):
            own = self.spectrum().nodes[:, 0]
            nodes = np.append(nodes, own[own.imag != 0])
        return np.abs(_roots(point, nodes)).max(axis=-1)

    def spectrum(self, contrasts: bool = False) -> Spectrum:
        """That of W with all its zeros. `contrasts` between units lose the constant vector's."""
        own = Spectrum(np.zeros((0, 1)), np.zeros(0))
        own = own if self.lag is None else self.lag.determinant.spectrum or own
        nodes, weights = [*own.nodes[:, 0], 0.0], [*own.weights, self.units - own.weights.sum()]
        if contrasts and self.absorbed and self.absorbed.with_role("time", "contrasts"):
            nodes.append(0.0 if self.lag is None else self.lag.matrix[[0]].sum())
            weights.append(-1.0)
        return Spectrum(np.array(nodes)[:, None], np.array(weights))

    @cached_property
    def series(self) -> np.ndarray:
        return lancaster_series(self.periods)

    def verify(self, points: np.ndarray) -> bool:
        """Verify a fitted spectrum for sums of powers of phi. True if anything changed.

        Their generating function is log|A - z (tau I + eta W)|, which is W's own log-determinant
        at (rho + z eta) / (1 - z tau), but for a term that is known.
        """
        if self.lag is None or not self.lag.approximate:
            return False
        points = np.reshape(points, (-1, 3))
        rho, tau, eta = points[np.abs(self.end_roots(points)).max(axis=1) < 1].T
        each = np.concatenate([(rho + z * eta) / (1 - z * tau) for z in (-1, 0, 1)])
        return bool(len(each)) and self.lag.verify(np.array([[each.min()], [each.max()]]))

    def score_errors(self, point: np.ndarray) -> np.ndarray:
        """How far a fitted spectrum may leave the adjustment's gradient wrong, (3,)."""
        if self.lag is None or not self.lag.approximate:
            return np.zeros(3)
        nodes = self.spectrum().nodes
        each = [lancaster_derivatives(point, n[None], np.ones(1), self.series, 1)[1] for n in nodes]
        return self.lag.determinant.error_of_sums((np.array(each[:-1]) - each[-1]).T)

    def spread(self, point: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A^-1 values, for one period's vector or columns."""
        return values if self.lag is None else self.lag.solve(point[:1], values)

    def step(self, point: np.ndarray, y: np.ndarray) -> np.ndarray:
        """S y."""
        lagged = 0 if self.lag is None else self.lag.matrix @ y
        return self.spread(point, point[1] * y + point[2] * lagged)

    def carry_forward(self, point: np.ndarray, static: np.ndarray) -> np.ndarray:
        """Responses (count, n), from what they would be with no earlier ones."""
        assert self.initial is not None
        y, last = static.T.copy(), self.initial[:, None]
        for rows in self.places:
            y[rows] = last = y[rows] + self.step(point, last)
        return y.T


def _roots(point: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    rho, tau, eta = (point[..., j, None] for j in range(3))
    return (tau + eta * nodes) / (1 - rho * nodes)
