"""Several non-negative matrices that may be directed and share links.

With a(v) the greatest real part of an eigenvalue of sum_k v_k W_k, the model holds where a < 1.
That set need not be convex, so the region is a polytope within it, with corners on its edge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from .._progress import progress
from .fitted import Fitted
from .joint import LIGHT_BELOW, Ray, Rule, Several
from .lanczos import probe
from .region import directions, spread_out
from .traces import exact_traces, traces_along, with_moments
from .values import Pencil, Values

_DENSE_UP_TO = 120
_MARGIN = 0.03
"""The most by which a short run is taken to fall short of the last eigenvalue."""
_FARTHEST = 5.0
"""No corner lies farther out than this many times the distance that is always safe."""


class Arnoldi:
    """The projection H of a matrix M on the span of z, M z, M^2 z, ..., for a random z."""

    def __init__(self, matrix: sp.csr_array, seed: int, steps: int) -> None:
        self.size = size = matrix.shape[0]
        basis, self._hessenberg = np.empty((steps + 1, size)), np.zeros((steps + 1, steps))
        basis[0] = probe(size, seed)
        for j in range(steps):
            vector, column = matrix @ basis[j], self._hessenberg[:, j]
            before = length = np.linalg.norm(vector)
            for _ in range(2):
                column[: j + 1] += (parts := basis[: j + 1] @ vector)
                vector -= parts @ basis[: j + 1]
                length, last = np.linalg.norm(vector), length
                if length > 0.1 * last:
                    break
            if length <= 1e-10 * before:
                self._hessenberg = self._hessenberg[: j + 2, : j + 1]
                break
            column[j + 1], basis[j + 1] = length, vector / length

    def quadrature(self, share: float) -> Rule:
        """Nodes and weights with sum w g(x) near n z' g(M) z, from this share of the steps."""
        steps = self._hessenberg.shape[1]
        steps = int(share * steps) if self._hessenberg[-1, -1] else steps
        values, vectors = np.linalg.eig(self._hessenberg[:steps, :steps])
        weights = vectors[0] * np.linalg.lstsq(vectors, np.eye(steps)[0], rcond=1e-14)[0]
        return values.astype(complex), self.size * weights

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest real parts of H's eigenvalues, and those pairs' residuals."""
        values, vectors = np.linalg.eig(self._hessenberg[:-1])
        at = [np.argmin(values.real), np.argmax(values.real)]
        return values.real[at], np.abs(self._hessenberg[-1, -1] * vectors[-1, at])


class Edge(NamedTuple):
    """a(direction) is about `least` or more, and `most` or less."""

    direction: np.ndarray
    least: float
    most: float


def polytope(edges: Sequence[Edge], radii: np.ndarray) -> np.ndarray:
    """Faces x, (m, K), of a region x . theta < 1 that holds no point known to be past the edge.

    It always holds sum_k |theta_k| radii_k < 1, where the model is valid whatever the matrices.
    """
    v, least, most = (np.array(column) for column in zip(*edges, strict=True))
    safe, axes = np.abs(v) @ radii, np.vstack([np.diag(1 / radii), -np.diag(1 / radii)])
    most = np.maximum(most, safe / _FARTHEST)
    while True:
        planes = ConvexHull(np.vstack([v / most[:, None], axes]) * radii).equations
        faces = np.unique((planes[:, :-1] / -planes[:, -1:]).round(12), axis=0) * radii
        reach = v @ faces.T
        if not (past := reach.max(axis=1) < np.minimum(least, safe) * (1 - 1e-9)).any():
            return faces
        # The true edge bends inwards here, so the corners of each face that passes it move in.
        for at in np.flatnonzero(past):
            face = np.argmax(reach[at])
            corners, excess = reach[:, face] > most * (1 - 1e-6), least[at] / reach[at, face]
            most = np.where(corners, np.minimum(most * np.clip(excess, 1.001, 1.2), safe), most)


class SeveralDirected(Several):
    """`radii` bound the matrices' norms, in one norm for all."""

    def __init__(
        self,
        matrices: Sequence[sp.csr_array],
        pencil: Pencil,
        values: Values | None,
        probes: int,
        radii: np.ndarray,
    ) -> None:
        self._begin(pencil, exact_traces(matrices, symmetric=False), probes)
        self._radii, self._edges, size = radii, list[Edge](), matrices[0].shape[0]
        sums = np.array([matrix.sum(axis=1) for matrix in matrices])
        # If so, the constant is an eigenvector, and its eigenvalue is known in every direction.
        self._stochastic = bool(np.allclose(sums, radii[:, None], rtol=1e-10, atol=0))
        light = size < LIGHT_BELOW
        self._steps = 60 if light else 24
        total = self._count**2 * (4 if size < 2_000 else 2 if light else 1)
        lines = spread_out(directions(self._count, 256), total, lines=True)
        self._add_rays(lines / radii, self._steps)
        Fitted.__init__(self, values)

    @property
    def region(self) -> np.ndarray:
        return self._faces.T[:, :, None]

    def whole_region(self) -> np.ndarray:
        return self.region

    def _edge(self, v: np.ndarray, found: float, residual: float) -> Edge:
        level, safe = float(v @ self._radii), float(np.abs(v) @ self._radii)
        ceiling = level if found <= level + 1e-9 * safe else safe
        least = max(found, level) if self._stochastic else found
        return Edge(v, least, max(least, min(found + min(residual, _MARGIN * safe), ceiling)))

    def _add_rays(self, lines: np.ndarray, steps: int) -> None:
        shares, edges, rays = (1.0, 0.75, 0.5, 0.375), [], []
        with progress("Probing the spectrum", len(lines) * self._probes) as advance:
            for v in lines:
                matrix, rules = self._pencil(v), {share: list[Rule]() for share in shares}
                for seed in range(self._probes):
                    if matrix.shape[0] <= _DENSE_UP_TO:
                        x = np.linalg.eigvals(matrix.toarray()).astype(complex)
                        ends, residuals = np.sort(x.real)[[0, -1]], np.zeros(2)
                        each = [(x, np.ones(len(x)))] * len(shares)
                    else:
                        run = Arnoldi(matrix, seed, min(steps, matrix.shape[0] - 1))
                        ends, residuals = run.ends()
                        moments = traces_along(self._traces, v)
                        each = [
                            (x, with_moments(x, w, moments)) for x, w in map(run.quadrature, shares)
                        ]
                    for share, rule in zip(shares, each, strict=True):
                        rules[share].append(rule)
                    advance()
                edges += [self._edge(-v, -ends[0], residuals[0])]
                edges += [self._edge(v, ends[1], residuals[1])]
                rays.append(Ray(v, np.zeros(2), rules))
        self._edges = [*self._edges, *edges]
        self._faces = polytope(self._edges, self._radii)
        self._rays = [
            Ray(v, np.array([-self.gauge(-v), self.gauge(v)]), ray.rules)
            for ray in (*self._rays, *rays)
            for v in [ray.direction]
        ]

    def widen(self, points: ArrayLike) -> None:
        """Find the edge in the directions of the points, which may lie between two corners."""
        many = np.reshape(points, (-1, self._count))
        with self._revisions:
            self._probe(many / np.linalg.norm(many, axis=1, keepdims=True), 1e-3)
            self._rebuild()
            self._revisions.report(changed=True)

    def _probe(self, units: np.ndarray, gap: float) -> None:
        steps = int(np.clip(4 / np.sqrt(gap), self._steps, 4 * self._steps))
        self._add_rays(spread_out(units, self._count + 1), steps)

    def _trials(
        self, points: np.ndarray, corners: np.ndarray, narrow: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        # On a small map an estimate's errors are as wide as a larger one's whole posterior.
        return super()._trials(points, corners, narrow or len(points) <= 2 * self._count + 1)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Every third node leaves the real plane, by less the nearer it lies to the rim."""
        (nodes, masses), rng = super()._nodes(), np.random.default_rng(0)
        corners = np.array([edge.direction for edge in self._edges])
        depths = 1 - (nodes @ (corners / self.gauge(corners)[:, None]).T).max(axis=1)
        heights = (
            np.clip(depths, 0, 0.5) * rng.random(len(nodes)) * (np.arange(len(nodes)) % 3 == 0)
        )
        towards = self._faces[rng.integers(len(self._faces), size=len(nodes))]
        nodes = nodes + 1j * heights[:, None] * towards
        if not self._stochastic:
            return nodes, masses
        return np.vstack([nodes, self._radii]), np.append(masses, 1.0)
